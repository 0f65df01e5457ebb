"""How far each vertex of a take is from a true one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.spatial import KDTree

from lightning_fit.common.errors import InputError
from lightning_fit.formats.meshes import Mesh
from lightning_fit.geometry.mesh import closest_points
from lightning_fit.geometry.procrustes import align
from lightning_fit.viewer.takes import PlayedTake

ALIGNMENTS = ("None", "Centre", "Procrustes")

_SLACK_FRAMES = 2


class Comparison(NamedTuple):
    truth: Mesh
    """Where it lies once it is aligned."""
    errors: Float[np.ndarray, " vertices"]
    measure: str


class ComparedTruth:
    """Frames are paired one to one where the counts agree, and otherwise by time. One true mesh serves all frames."""

    def __init__(self, take: PlayedTake, truth: PlayedTake) -> None:
        for one in (take, truth):
            if one.cast is not None and (one.cast.rows < 0).any():
                raise InputError(f"People come and go in {one.path}, so it cannot be compared. Fit one person alone.")
        self._step = 1.0 if truth.frames == take.frames else truth.fps / take.fps
        slack = _SLACK_FRAMES * max(self._step, 1)
        if truth.frames > 1 and abs(take.frames * self._step - truth.frames) > slack:
            raise InputError(
                f"{take.path} has {take.frames:,} frames at {take.fps:g} a second, and {truth.path} has "
                f"{truth.frames:,} at {truth.fps:g}. Give a truth with as many frames, or one that lasts as long."
            )
        # Bare meshes are compared in the axes that they were stored in, such as a depth camera's.
        if truth.to_upright is not None and take.to_upright is not None and np.array_equal(truth.to_upright, np.eye(4)):
            truth = replace(truth, to_upright=take.to_upright)
        self._truth = truth
        self.alignments = ALIGNMENTS if _correspond(take.mesh(0), truth.mesh(0)) else ALIGNMENTS[:2]

    def compare(self, mesh: Mesh, frame: int, alignment: str = "None") -> Comparison:
        """The truth is the one that moves, so that the mesh stays with its observations."""
        true = self._truth.mesh(min(round(frame * self._step), self._truth.frames - 1))
        paired, vertices = _correspond(mesh, true), true.vertices
        if alignment == "Procrustes" and paired:
            vertices = align(torch.tensor(vertices), torch.tensor(mesh.vertices)).numpy()
        elif alignment != "None":
            vertices = vertices + (_centre(mesh, paired) - _centre(true, paired))
        true = Mesh(vertices, true.faces)
        if paired:
            return Comparison(true, np.linalg.norm(mesh.vertices - vertices, axis=-1), "vertex to vertex")
        if len(true.faces):
            return Comparison(true, closest_points(mesh.vertices, *true).distances, "to the true surface")
        return Comparison(true, KDTree(vertices).query(mesh.vertices)[0], "to the nearest true point")


def _correspond(first: Mesh, second: Mesh) -> bool:
    alike = len(first.vertices) == len(second.vertices) and np.array_equal(first.faces, second.faces)
    return alike and len(first.faces) > 0


def _centre(mesh: Mesh, paired: bool) -> Float[np.ndarray, " 3"]:
    """Unlike meshes crowd their vertices in different places, so their bounding boxes are compared."""
    return mesh.vertices.mean(axis=0) if paired else (mesh.vertices.min(axis=0) + mesh.vertices.max(axis=0)) / 2
