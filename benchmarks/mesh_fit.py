"""Pose and shape from vertices, against smplfitter."""

import importlib
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.inputs import BATCH, draw_poses, smplh_body, smplh_folder
from benchmarks.timing import Bench, Comparison, Contender, race
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import require
from lightning_fit.fitting.mesh.fit import fit_mesh
from lightning_fit.fitting.mesh_estimate import MeshEstimator
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec

_PER_JOINT = 2
_RIVAL_ITERATIONS, _OUR_ITERATIONS = 1, 2
"""The rival's fastest setting, and the fewest with which we are as accurate."""

_NOISE, _RIVAL_MESHES = 0.005, 16
_RIVAL_VERTICES, _RIVAL_STEPS = (4096, None), (1, 2, 3)
"""The settings among which the rival's best is sought. None is every vertex."""

Fit = tuple[Tensor, Tensor, Tensor]
"""Rotation vectors, translation and betas."""


def fit_mesh_vs_smplfitter(bench: Bench) -> Comparison:
    """`fit_mesh` as it is called with no settings, on noisy meshes without joints. Neither side's set-up is timed.

    Among the rival's settings that are no more accurate than ours, it gets the cheapest that comes within 5% of the
    most accurate, on its fastest back end. It needs 3 GB for all the meshes and is no faster a mesh that way, so it is
    timed on 16 of them, and that time is scaled.
    """
    require("smplfitter", "bench")
    body = BodyModel(smplh_body()).to(bench.device)
    poses, translation, betas = draw_poses(bench, body.data)
    truth = body.pose(from_rotvec(poses), translation, betas).vertices()
    meshes = truth + _NOISE * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0)).to(truth)

    def ours() -> Fit:
        motion = fit_mesh(meshes, body=body).motion
        assert isinstance(motion, Motion)
        return truth.new_tensor(motion.poses), truth.new_tensor(motion.translation), truth.new_tensor(motion.betas)

    def error(fit: Fit) -> float:
        vertices = body.pose(from_rotvec(fit[0]), *fit[1:]).vertices()
        return 1000 * float((vertices - truth[: len(vertices)]).norm(dim=-1).mean())

    # Back ends, and then settings from the cheapest to the dearest, are compared on a few of the meshes.
    order, few = torch.randperm(body.num_vertices, generator=torch.Generator().manual_seed(0)), meshes[:4]
    subsets = [order[:count].sort().values.to(bench.device) for count in _RIVAL_VERTICES]
    trials = [
        Contender(name, partial(Smplfitter(name, body, subsets[-1]), few[:2], None), error) for name in _backends(bench)
    ]
    backend = min(race(replace(bench, seconds=0), trials), key=lambda timing: timing.milliseconds).name
    fitters = [Smplfitter(backend, body, ids) for ids in subsets]
    settings = sorted(product(fitters, _RIVAL_STEPS), key=lambda setting: len(setting[0].ids) * setting[1])
    errors = {(fitter, steps): error(fitter(few, None, steps)) for fitter, steps in settings}
    mine = error(ours())
    least = min((value for value in errors.values() if value >= mine), default=max(errors.values()))
    fitter, steps = next(setting for setting, value in errors.items() if value <= 1.05 * least)

    name = f"smplfitter.{backend}, {len(fitter.ids):,} vertices, {steps} iterations"
    theirs = Contender(name, partial(fitter, meshes[:_RIVAL_MESHES], None, steps), error)
    us, rival = race(bench, [Contender("lightning_fit", ours, error), theirs])
    rival = replace(rival, milliseconds=rival.milliseconds * len(meshes) / _RIVAL_MESHES)
    work = f"fit_mesh on {BATCH} meshes with {1000 * _NOISE:g} mm of noise"
    return Comparison(work, "mean over all vertices, mm", us, rival, 2, us.error <= rival.error)


def mesh_fit_vs_smplfitter(bench: Bench) -> Comparison:
    """`MeshEstimator` alone. Both read the joints and the same few vertices. The fastest back end counts."""
    require("smplfitter", "bench")
    body = BodyModel(smplh_body()).to(bench.device)
    poses, translation, betas = draw_poses(bench, body.data)
    posed = body.pose(from_rotvec(poses), translation, betas)
    meshes, estimator = posed.vertices(), MeshEstimator(body, _PER_JOINT, with_joints=True)

    def ours() -> Fit:
        fit = estimator(meshes, posed.joints, _OUR_ITERATIONS)
        return to_rotvec(fit.rotations), fit.translation, fit.betas

    def error(fit: Fit) -> float:
        vertices = body.pose(from_rotvec(fit[0]), *fit[1:]).vertices()
        return 1000 * float((vertices - meshes).norm(dim=-1).mean())

    contenders = [Contender("lightning_fit", ours, error)]
    for backend in _backends(bench):
        fitter = Smplfitter(backend, body, estimator.vertex_ids.unique())
        contenders.append(Contender(f"smplfitter.{backend}", partial(fitter, meshes, posed.joints), error))
    us, *rivals = race(bench, contenders)
    rival = min(rivals, key=lambda timing: timing.milliseconds)
    work = f"pose and shape of {BATCH} meshes"
    return Comparison(work, "mean over all vertices, mm", us, rival, 2, us.error <= rival.error)


def _backends(bench: Bench) -> tuple[str, ...]:
    return ("nb", "np", "pt") if bench.device.type == "cpu" else ("pt",)


class Smplfitter:
    """One of its back ends, on a subset of the vertices."""

    def __init__(self, backend: str, body: BodyModel, ids: Tensor) -> None:
        self.ids, self.backend, self.in_torch = ids, backend, backend == "pt"
        if backend == "nb":
            threads = torch.get_num_threads()
            require("numba", "bench").set_num_threads(threads)
            torch.set_num_threads(threads)  # starting Numba resets the OpenMP pool that the two share
        module = importlib.import_module(f"smplfitter.{backend}")
        model = module.BodyModel(
            "smplh16",
            model_root=smplh_folder().name,
            num_betas=body.num_betas,
            vertex_subset=ids.cpu().numpy(),
            joint_regressor_post_lbs=_joint_regressor(body, ids),
        )
        self.fitter = module.BodyFitter(model).to(ids.device) if self.in_torch else module.BodyFitter(model)

    @torch.no_grad()
    def __call__(self, meshes: Tensor, joints: Tensor | None, iterations: int = _RIVAL_ITERATIONS) -> Fit:
        targets: list[Any] = [meshes.index_select(1, self.ids), *([] if joints is None else [joints])]
        targets = targets if self.in_torch else [target.numpy() for target in targets]
        options: dict[str, Any] = {"num_iter": iterations, "beta_regularizer": 0.0, "requested_keys": ["pose_rotvecs"]}
        if self.backend == "nb" and joints is not None:
            # Numba's back end regresses joints from the subset even when they are given, unless it has a starting pose.
            options["initial_pose_rotvecs"] = np.zeros((len(joints), joints[0].numel()), np.float32)
        fit = self.fitter.fit(*targets, **options)
        poses, translation, betas = (
            torch.as_tensor(fit[key]).float() for key in ("pose_rotvecs", "trans", "shape_betas")
        )
        return poses.unflatten(1, (-1, 3)), translation, betas


def _joint_regressor(body: BodyModel, ids: Tensor) -> np.ndarray:
    """Joints from the noisy vertices of a posed body, by ridge regression on random poses and shapes."""
    generator = torch.Generator().manual_seed(0)
    poses, betas = (
        torch.randn(256, *shape, generator=generator) for shape in ((body.num_joints, 3), (body.num_betas,))
    )
    posed = body.pose(from_rotvec(0.4 * poses.to(ids.device)), None, betas.to(ids.device))
    # The last row, heavily weighted, makes each joint's weights sum to one.
    vertices, joints = (
        torch.nn.functional.pad(points.mT.flatten(0, 1).cpu().double(), (0, 0, 0, 1), value=1e3)
        for points in (posed.points(body.select(ids)), posed.joints)
    )
    ridge = len(vertices) * _NOISE**2 * torch.eye(len(vertices))
    return (torch.linalg.solve(vertices @ vertices.T + ridge, joints).T @ vertices).float().numpy()
