"""Pose and shape from vertices, against smplfitter."""

import importlib
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.inputs import BATCH, draw_poses, smplh_body, smplh_folder
from benchmarks.timing import Bench, Comparison, Contender, race
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import require
from lightning_fit.fitting.mesh_estimate import MeshEstimator
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec

_PER_JOINT = 2
_RIVAL_ITERATIONS, _OUR_ITERATIONS = 1, 2
"""The rival's fastest setting, and the fewest with which we are as accurate."""

Fit = tuple[Tensor, Tensor, Tensor]
"""Rotation vectors, translation and betas."""


def mesh_fit_vs_smplfitter(bench: Bench) -> Comparison:
    """Both read the joints and the same few vertices. The rival's fastest back end counts."""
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
    for backend in ("nb", "np", "pt") if bench.device.type == "cpu" else ("pt",):
        fitter = Smplfitter(backend, body, estimator.vertex_ids.unique())
        contenders.append(Contender(f"smplfitter.{backend}", partial(fitter, meshes, posed.joints), error))
    us, *rivals = race(bench, contenders)
    rival = min(rivals, key=lambda timing: timing.milliseconds)
    work = f"pose and shape of {BATCH} meshes"
    return Comparison(work, "mean over all vertices, mm", us, rival, 2, us.error <= rival.error)


class Smplfitter:
    """One of its back ends, on a subset of the vertices."""

    def __init__(self, backend: str, body: BodyModel, ids: Tensor) -> None:
        self.ids, self.in_torch = ids, backend == "pt"
        if backend == "nb":
            threads = torch.get_num_threads()
            require("numba", "bench").set_num_threads(threads)
            torch.set_num_threads(threads)  # starting Numba resets the OpenMP pool that the two share
        # Numba's back end regresses joints from the subset even when they are given, unless it has a starting pose.
        rest = np.zeros((BATCH, 3 * body.num_joints), np.float32)
        self.options = {"initial_pose_rotvecs": rest} if backend == "nb" else {}
        self.options |= {"num_iter": _RIVAL_ITERATIONS, "beta_regularizer": 0.0, "requested_keys": ["pose_rotvecs"]}
        points, joints = (np.c_[x.cpu(), np.ones(len(x))] for x in (body.mesh.template[ids], body.joint_template))
        module = importlib.import_module(f"smplfitter.{backend}")
        model = module.BodyModel(
            "smplh16",
            model_root=smplh_folder().name,
            num_betas=body.num_betas,
            vertex_subset=ids.cpu().numpy(),
            joint_regressor_post_lbs=joints @ np.linalg.pinv(points),
        )
        self.fitter = module.BodyFitter(model).to(ids.device) if self.in_torch else module.BodyFitter(model)

    @torch.no_grad()
    def __call__(self, meshes: Tensor, joints: Tensor) -> Fit:
        targets: list[Any] = [meshes.index_select(1, self.ids), joints]
        targets = targets if self.in_torch else [target.numpy() for target in targets]
        fit = self.fitter.fit(*targets, **self.options)
        poses, translation, betas = (
            torch.as_tensor(fit[key]).float() for key in ("pose_rotvecs", "trans", "shape_betas")
        )
        return poses.unflatten(1, (-1, 3)), translation, betas
