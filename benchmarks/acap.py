"""The figures and pictures of docs/acap.md that `lightning-fit eval acap` does not give.

python benchmarks/acap.py features
python benchmarks/acap.py fits --root CMU_FOLDER
python benchmarks/acap.py sheet docs/images/acap-samples.jpg
"""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import typer
from PIL import Image
from torch import Tensor

from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.markers import place_markers
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.parts import body_template
from lightning_fit.datasets.motion.base import MotionConfig, MotionData
from lightning_fit.datasets.motion.cmu import CmuData
from lightning_fit.datasets.sampled import SampledData
from lightning_fit.fitting.embedding.meshes import load_embedding, sample_bodies
from lightning_fit.fitting.points.names import match_points
from lightning_fit.geometry.cameras import project
from lightning_fit.geometry.mesh import nearest_vertices
from lightning_fit.geometry.procrustes import align
from lightning_fit.geometry.raycast import RayCaster
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.acap.fit_points import fit_joints, fit_markers
from lightning_fit.methods.acap.fit_scan import fit_scans
from lightning_fit.methods.acap.landmarks import landmark_regressor, surround
from lightning_fit.methods.acap.terms import CodePrior
from lightning_fit.metrics.surface import point_mesh_distances
from lightning_fit.solvers.icp import Scan
from lightning_fit.synth.preview import BLUE, GREY, contact_sheet, render_meshes
from lightning_fit.synth.view import View

LANDMARKS = ("nose", "mid_hip", *(f"{s}_{j}" for j in ("elbow", "wrist", "knee", "ankle") for s in ("left", "right")))
PAIRED = "FHD BHD SHO UPA ELB FRM WRA WRB FIN ASI PSI THI KNE TIB ANK HEE TOE"
PLUG_IN_GAIT = ("C7", "T10", "CLAV", "STRN", "RBAK", *(side + label for label in PAIRED.split() for side in "LR"))

app = typer.Typer(no_args_is_help=True)


def people(body: BodyModel, data: MotionData, split: str, count: int) -> PosedBody:
    """Random shapes in evenly spread poses, with the fingers at rest."""
    frames = data.eval_set(split, count)
    poses = torch.cat([batch.poses[batch.scored] for batch in map(frames.load, frames.chunks)])[:, :22]
    betas = torch.randn(count, body.num_betas, generator=torch.Generator().manual_seed(0)).clamp(-2.5, 2.5)
    return body.pose(from_rotvec(poses), betas=betas)


def millimetres(found: Tensor, true: Tensor) -> float:
    return 1000 * float((found - true).norm(dim=-1).mean())


@app.command()
def features(count: int = 16) -> None:
    """Round trip and CPU time on the full open body, one mesh at a time."""
    body = load_body("open")
    template = body_template(body)
    meshes = template.upright(people(body, SampledData(SampledData.Config("sampled"), body), "test", count).vertices())
    template.space.decode(template.features(meshes[0])[0])
    start = time.process_time()
    encoded = [template.features(mesh)[0] for mesh in meshes]
    middle = time.process_time()
    decoded = torch.stack([template.space.decode(each) for each in encoded])
    extract, decode = (1000 * seconds / count for seconds in (middle - start, time.process_time() - middle))
    print(f"round trip {millimetres(decoded, meshes):.2f} mm, extraction {extract:.0f} ms, decoding {decode:.1f} ms")


@app.command()
def fits(root: str | None = None, model: str = "acap", split: str = "test", count: int = 16, only: str = "") -> None:
    """Each kind of fit on generated observations of the full open body in CMU poses."""
    body, method = load_body("open"), load_embedding(model)
    embedding, template = method.embedding, method.embedding.template
    posed = people(body, CmuData(MotionConfig("cmu", root), body), split, count)
    meshes, rng = posed.vertices(), np.random.default_rng(0)
    true = meshes[:, nearest_vertices(template.vertices, body.data.template)]
    skin = body.data.faces[np.isin(body.data.faces, body.data.groups["skin"]).all(axis=1)]
    scans = [Scan.from_mesh(mesh.numpy(), skin) for mesh in meshes]
    points = torch.tensor(np.stack([scan.points[:5000] for scan in scans]))

    def noisy(values: Tensor, deviation: float) -> Tensor:
        return values + values.new_tensor(rng.normal(0, deviation, values.shape))

    def surfaces(observed: list[Scan], noise: float, free: bool = False) -> Tensor:
        marks = noisy(posed.points(keypoint_set(body, LANDMARKS)), noise)
        regressor = landmark_regressor(template, method.body, LANDMARKS)
        return fit_scans(
            embedding, CodePrior.learned(embedding), observed, regressor, marks, free_vertices=free
        ).vertices

    def depth(mesh: Tensor) -> Scan:
        camera, (x, y) = np.array([0, 0, 3.0]), np.mgrid[-0.45:0.45:0.003, -0.5:0.5:0.003].reshape(2, -1)
        rays = np.stack([x, y, -np.ones_like(x)], axis=1)
        hits = RayCaster(mesh.numpy(), body.data.faces).cast(camera[None], rays)
        return Scan.from_points(camera + rays[hits.ray] * rng.normal(hits.distance, 0.002)[:, None], camera)

    def markers() -> Tensor:
        names = match_points(PLUG_IN_GAIT, body, {}, "Plug-in Gait").names
        sites = place_markers(body, names)
        print(f"({len(names)} markers)")
        regressor = surround(template, place_markers(method.body, names).homes.numpy())
        return fit_markers(embedding, regressor, noisy(posed.points(sites.points), 0.005), 0).vertices(embedding)

    def joints() -> Tensor:
        names, focal, centre = LAYOUTS["coco17"], torch.full((2,), 1145.0), torch.full((2,), 500.0)
        seen = posed.points(keypoint_set(body, names)) * torch.tensor([1, -1, -1]) + torch.tensor([0, 0, 5])
        pixels, regressor = noisy(project(seen, focal, centre), 2), landmark_regressor(template, method.body, names)
        fitted = fit_joints(embedding, regressor, pixels, torch.ones(count, 17), focal, centre).vertices(embedding)
        print(f"(PA-MPJPE {millimetres(align(regressor @ fitted, seen), seen):.1f} mm)")
        return align(fitted, true)

    kinds: dict[str, Callable[[], Tensor]] = {
        "scan": lambda: surfaces(scans, 0.01),
        "free": lambda: surfaces(scans, 0.01, free=True),
        "depth": lambda: surfaces(list(map(depth, meshes)), 0.02),
        "markers": markers,
        "joints": joints,
    }
    for name in only.split(",") if only else kinds:
        rng, start = np.random.default_rng(0), time.process_time()
        fitted = kinds[name]()
        seconds = (time.process_time() - start) / count
        distance = 1000 * float(point_mesh_distances(points, fitted, method.template_faces).mean())
        print(f"{name}: MED {millimetres(fitted, true):.1f} mm, PMD {distance:.1f} mm, {seconds:.2f} s each")


@app.command()
def sheet(out: Path, model: str = "acap") -> None:
    """The first samples of two seeds, none passed over: a row of neutral shapes, then two of posed bodies."""
    view, images = View.framing(np.array([[-0.75, 0, 0], [0.75, 1.9, 0]]), (170, 210)), []
    for count, seed, neutral, colour in ((7, 1, True, GREY), (14, 0, False, BLUE)):
        meshes = sample_bodies(count, seed=seed, neutral=neutral, model=model).motion
        images += [render_meshes([(each, meshes.faces, colour)], view=view, floor=True) for each in meshes.vertices]
    Image.fromarray(contact_sheet(images, 7)).save(out, quality=88)


if __name__ == "__main__":
    app()
