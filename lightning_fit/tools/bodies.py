"""Making new body models from the user's files, and mapping shapes between models."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from lightning_fit.bodies.body_file import write_body_file
from lightning_fit.bodies.graft import graft
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.shape_map import ShapeMap, shape_map
from lightning_fit.bodies.transfer import transfer
from lightning_fit.common.errors import InputError
from lightning_fit.formats.meshes import read_mesh
from lightning_fit.geometry.mesh import closest_points

_NEAR = 0.05
"""Metres from the template within which nine in ten of a new mesh's vertices must lie: room for clothes and hair."""


def transfer_body(
    body: str | Path, mesh: str | Path, out: str | Path, *, only: str | None = None, rigid: Collection[str] = ()
) -> BodyModel:
    """Give a body's skeleton, bases, weights and labels to another mesh.

    Args:
        body: `open`, `open-reduced`, or a model's file.
        mesh: An OBJ or PLY mesh that lies on the body's template, in metres.
        out: The .npz to write, which `load_body` reads.
        only: A vertex group that alone is read from, such as "skin".
        rigid: Groups that the betas move without deforming.
    """
    _check_output(out, body, mesh)
    model, (vertices, faces) = load_body(body), read_mesh(mesh)
    if not len(faces):
        raise InputError(f"{mesh} is a point cloud. Give a mesh with faces.")
    distance = np.quantile(closest_points(vertices, model.data.template, model.data.faces).distances, 0.9)
    if not distance < _NEAR:
        raise InputError(
            f"{mesh} does not lie on {model.name}: a tenth of it is {distance:.3g} m away or more. Model it around "
            f"the mesh that `lightning-fit body template` writes, in metres with Y up."
        )
    write_body_file(transfer(model, vertices, faces, only, [rigid] if isinstance(rigid, str) else rigid), out)
    return load_body(out)


def graft_face(body: str | Path, face: str | Path, out: str | Path) -> BodyModel:
    """Replace a body's head with a FLAME model.

    Args:
        body: `open`, `open-reduced`, or a model's file.
        face: FLAME's model file.
        out: The .npz to write, which `load_body` reads.
    """
    _check_output(out, body, face)
    write_body_file(graft(load_body(body), load_body(face)), out)
    return load_body(out)


def map_shapes(source: str | Path, target: str | Path) -> ShapeMap:
    """The function from the betas of one model to those of another: `map_shapes(female, neutral)(betas)`.

    Args:
        source: The body whose betas are given: `open`, or a model's file.
        target: The body whose betas are wanted.
    """
    return shape_map(load_body(source), load_body(target))


def _check_output(out: str | Path, *inputs: str | Path) -> None:
    out = Path(out)
    if out.suffix.lower() != ".npz" or out.is_dir():
        raise InputError(f"{out} would hold a body as a NumPy archive. Give a file name that ends in .npz.")
    if out.exists() and any(path.exists() and out.samefile(path) for path in (Path(p).expanduser() for p in inputs)):
        raise InputError(f"{out} would overwrite an input. Choose another name.")
