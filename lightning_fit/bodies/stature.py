"""Body shapes from a tape measure."""

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.keypoints import keypoint_matrix
from lightning_fit.bodies.model import BodyModel


def betas_for_height(body: BodyModel, height: float, *, to_eyes: bool = False) -> Float[Tensor, " betas"]:
    """The likeliest shape that stands `height` metres tall, or has its eyes at that height."""
    mean, slope = height_line(body, to_eyes)
    return slope * (height - mean) / slope.square().sum()


def standing_height(body: BodyModel, betas: Float[Tensor, " betas"], *, to_eyes: bool = False) -> float:
    mean, slope = height_line(body, to_eyes)
    return float(mean + slope @ betas)


def height_line(body: BodyModel, to_eyes: bool = False) -> tuple[Float[Tensor, ""], Float[Tensor, " betas"]]:
    """Height is linear in the betas: its value at zero, and its gradient."""
    surface = torch.cat([body.mesh.template[:, 1:2], body.mesh.basis[:, 1, : body.num_betas]], dim=1)
    top, sole = surface[surface[:, 0].argmax()], surface[surface[:, 0].argmin()]
    if to_eyes:
        joints = torch.cat([body.joint_template[:, 1:2], body.joint_basis[:, 1, : body.num_betas]], dim=1)
        top = torch.tensor(keypoint_matrix(body, ["left_eye"])[0]).to(surface) @ torch.cat([surface, joints])
    return (top - sole)[0], (top - sole)[1:]
