"""The most ordinary body shape that has a skeleton's bone lengths."""

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.retarget.names import SIDES

Joints = dict[str, Float[np.ndarray, "*frames 3"]]

# How far each measure may differ, in metres. Skeletons agree well on the length of a whole limb, less on where its
# middle joint is, and hardly at all on where the hips are.
_TOLERANCES = {
    "leg": 0.005,
    "arm": 0.015,
    "thigh": 0.03,
    "upper arm": 0.03,
    "trunk": 0.03,
    "hips": 0.06,
    "shoulders": 0.04,
}


def measure(joints: Joints) -> dict[str, float]:
    """Lengths that any skeleton has, as medians over frames and means over sides."""

    def length(vector: np.ndarray) -> float:
        return float(np.median(np.linalg.norm(vector, axis=-1)))

    def bone(start: str, end: str) -> float:
        return sum(length(joints[f"{side}_{end}"] - joints[f"{side}_{start}"]) for side in SIDES) / 2

    return {
        "leg": bone("hip", "knee") + bone("knee", "ankle"),
        "arm": bone("shoulder", "elbow") + bone("elbow", "wrist"),
        "thigh": bone("hip", "knee"),
        "upper arm": bone("shoulder", "elbow"),
        "trunk": length(np.mean([joints[f"{side}_shoulder"] - joints[f"{side}_hip"] for side in SIDES], axis=0)),
        "hips": length(joints["left_hip"] - joints["right_hip"]),
        "shoulders": length(joints["left_shoulder"] - joints["right_shoulder"]),
    }


def rest_joints(body: BodyModel, betas: Float[np.ndarray, " betas"]) -> Joints:
    """The shaped body's joints, by name."""
    template, basis = body.joint_template.numpy(force=True), body.joint_basis.numpy(force=True)
    return dict(zip(body.joint_names, template + basis[..., : len(betas)] @ betas, strict=True))


def fit_betas(body: BodyModel, lengths: dict[str, float]) -> Float[np.ndarray, " betas"]:
    """Least squares on the measures, with a unit Gaussian prior on the first 16 shape coefficients."""

    def residuals(betas: np.ndarray) -> np.ndarray:
        found = measure(rest_joints(body, betas))
        return np.concatenate([[(found[name] - lengths[name]) / slack for name, slack in _TOLERANCES.items()], betas])

    betas = least_squares(residuals, np.zeros(min(body.num_betas, 16))).x
    return np.pad(betas, (0, body.num_betas - len(betas))).astype(np.float32)
