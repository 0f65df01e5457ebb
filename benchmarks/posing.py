"""Posing a body, forward and backward, and a whole training step, against smplx."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from lightning.pytorch.utilities import move_data_to_device
from smplx.lbs import batch_rigid_transform, lbs
from torch import Tensor

from benchmarks.inputs import BATCH, Poses, draw_poses, smplh_body, with_dense_correctives
from benchmarks.timing import Bench, Comparison, Contender, race
from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.points import PointSet
from lightning_fit.experiment.config import Experiment, load_config
from lightning_fit.geometry.batch_last import batch_last
from lightning_fit.geometry.kinematics import KinematicTree
from lightning_fit.geometry.rotations import from_rotvec, rotate
from lightning_fit.methods.base import Method
from lightning_fit.methods.optim import make_optimizer

SPARSE_VERTICES = 512
_ROUNDING = 1e-4
"""A relative error that float32 accounts for."""
_CHECKED = 4
"""Samples that are posed again in float64."""

Surface = Callable[[Poses], tuple[Tensor, Tensor]]
"""From parameters to vertices and joints."""


class Smplx:
    """What `smplx.SMPLH.forward` does, without its bookkeeping."""

    def __init__(self, body: BodyData, device: torch.device, dtype: torch.dtype = torch.float32) -> None:
        correctives = body.pose_basis.reshape(body.template.size, -1).T
        arrays = body.template, body.shape_basis, correctives, body.joint_regressor, body.weights
        *tensors, weights = (torch.tensor(np.ascontiguousarray(array), dtype=dtype, device=device) for array in arrays)
        self.model = (*tensors, torch.tensor(body.parents), weights)

    def __call__(self, inputs: Poses, ids: Any = slice(None), pose2rot: bool = True) -> tuple[Tensor, Tensor]:
        vertices, joints = lbs(inputs.betas, inputs.poses, *self.model, pose2rot=pose2rot)
        return vertices[:, ids] + inputs.translation[:, None], joints + inputs.translation[:, None]


def sparse_vs_smplx(bench: Bench) -> Comparison:
    ids = torch.linspace(0, len(smplh_body().template) - 1, SPARSE_VERTICES).long()
    return _compare_posing(bench, ids, f"joints and {SPARSE_VERTICES} vertices", target=40)


def mesh_vs_smplx(bench: Bench) -> Comparison:
    return _compare_posing(bench, slice(None), "joints and the whole mesh", target=4)


def _compare_posing(bench: Bench, ids: Tensor | slice, work: str, target: float) -> Comparison:
    data = with_dense_correctives(smplh_body())
    body, inputs = BodyModel(data).to(bench.device), draw_poses(bench, data)
    points = body.mesh if isinstance(ids, slice) else body.select(ids)
    generator = torch.Generator().manual_seed(0)
    loads = [
        torch.randn(BATCH, size, 3, generator=generator).to(bench.device) for size in (len(points), body.num_joints)
    ]

    def ours(inputs: Poses) -> tuple[Tensor, Tensor]:
        posed = body.pose(from_rotvec(inputs.poses), inputs.translation, inputs.betas)
        return posed.points(points), posed.joints

    def few(tensors: Any) -> list[Tensor]:
        return [tensor.detach()[:_CHECKED].cpu().double() for tensor in tensors]

    precise = partial(Smplx(data, torch.device("cpu"), torch.float64), ids=ids)
    exact = few(_forward_and_backward(precise, Poses(*few(inputs)), few(loads)))

    def error(results: tuple[Tensor, ...]) -> float:
        return max(float((a - b).abs().max() / b.abs().max()) for a, b in zip(few(results), exact, strict=True))

    surfaces = {"lightning_fit": ours, "smplx": partial(Smplx(data, bench.device), ids=ids)}
    runs = {name: partial(_forward_and_backward, surface, inputs, loads) for name, surface in surfaces.items()}
    us, rival = race(bench, [Contender(name, run, error) for name, run in runs.items()])
    work = f"{work}, forward and backward, batch {BATCH}"
    return Comparison(work, "relative to float64", us, rival, target, us.error < _ROUNDING)


def _forward_and_backward(surface: Surface, inputs: Poses, loads: list[Tensor]) -> tuple[Tensor, ...]:
    inputs = Poses(*(field.detach().requires_grad_() for field in inputs))
    outputs = surface(inputs)
    return *outputs, *torch.autograd.grad(outputs, inputs, loads)


class SmplxBody(BodyModel):
    """A body whose vertices come from smplx, which poses them all to give any."""

    def __init__(self, data: BodyData, device: torch.device) -> None:
        super().__init__(data)
        self.smplx = Smplx(data, device)

    def select(self, vertex_ids: Any) -> PointSet:
        points = super().select(vertex_ids)
        points.register_buffer("ids", torch.as_tensor(vertex_ids, dtype=torch.long), persistent=False)
        return points

    def pose(self, *args: Any, **kwargs: Any) -> PosedBody:
        return _PosedBySmplx(**vars(super().pose(*args, **kwargs)))


@dataclass(frozen=True, eq=False)
class _PosedBySmplx(PosedBody):
    body: SmplxBody

    def points(self, point_set: PointSet) -> Float[Tensor, "*batch points 3"]:
        translation = self.joints[..., 0, :] - self.rest_joints[..., 0, :]
        inputs = Poses(self.rotations.flatten(0, -4), translation.flatten(0, -2), self.coefficients.flatten(0, -2))
        return self.body.smplx(inputs, point_set.ids, pose2rot=False)[0].unflatten(0, translation.shape[:-1])


def _smplx_kinematics(
    tree: KinematicTree, parents: Tensor, rotations: Tensor, offsets: Tensor
) -> tuple[Tensor, Tensor]:
    """`KinematicTree.chain` by smplx, which places the joints. The carried points follow them."""
    batch, count = rotations.shape[:-3], tree.num_joints
    bones, levers = offsets.expand(*batch, -1, -1).flatten(0, -3).tensor_split([count], dim=1)
    joints, transforms = batch_rigid_transform(rotations.flatten(0, -4), tree.ancestors @ bones, parents)
    orientations, carriers = transforms[..., :3, :3], tree.attachments[count : count + levers.shape[1]]
    carried = joints[:, carriers] + rotate(orientations[:, carriers], levers)
    return batch_last(orientations), batch_last(torch.cat([joints, carried], dim=1)[..., None])[:, 0]


class Stepper:
    """The work of one step of `train`, without Lightning's logging."""

    def __init__(self, config: Experiment, method: Method[Any, Any], device: torch.device) -> None:
        self.method, self.clip = method.to(device).train(), config.trainer.get("gradient_clip_val")
        self.optimizer = make_optimizer(method.parameters(), config.optim, fused=True)

    def __call__(self, batch: Any) -> Tensor:
        loss = torch.stack(list(self.method.losses(batch).values())).sum()
        self.optimizer.zero_grad()
        loss.backward()
        if self.clip:
            torch.nn.utils.clip_grad_norm_(self.method.parameters(), self.clip)
        self.optimizer.step()
        return loss.detach()


def step_vs_smplx(bench: Bench) -> Comparison:
    """Where the step needs only joints, the rival is let off with smplx's kinematics, and skins nothing."""
    config = load_config("hmd", bench.overrides)
    data = replace(load_body(config.body).data, rest_joints=None, joint_basis=None)  # smplx regresses its joints
    batch = move_data_to_device(config.build_data().draw(0), bench.device)
    steppers = {}
    for name, body in (("lightning_fit", BodyModel(data)), ("smplx", SmplxBody(data, bench.device))):
        torch.manual_seed(0)
        steppers[name] = Stepper(config, config.build_method(body), bench.device)
    for tree in steppers["smplx"].method.modules():
        if isinstance(tree, KinematicTree):
            tree.chain = partial(_smplx_kinematics, tree, torch.tensor(data.parents[: tree.num_joints]))

    def step(stepper: Stepper) -> Tensor:
        torch.manual_seed(0)
        return stepper(batch)

    us, rival = race(bench, [Contender(name, partial(step, stepper), float) for name, stepper in steppers.items()])
    work = f"one training step of `hmd`, batch {config.data.batch_size}"
    return Comparison(work, "loss of the first step", us, rival, 30, abs(us.error / rival.error - 1) < _ROUNDING)
