"""A body with a set of landmarks on it, and the priors of the fit. A plain module, made once for any number of fits."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.bodies.hands import finger_joints, relaxed_hands
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.landmark_sets import DENSE, SPARSE, LandmarkSet
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.priors import PRIOR_JOINTS, GmmPrior, load_gmm
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.multiview.hand_priors import hand_priors
from lightning_fit.methods.multiview.intersection import eye_intersections, limb_intersections
from lightning_fit.methods.multiview.patches import Patch, influences, patch_of, split_landmarks
from lightning_fit.methods.multiview.unknowns import CAMERA_FREEDOMS, Freedoms, coefficient_counts
from lightning_fit.solvers.state import Articulation

_MOST_COEFFICIENTS = (32, 64, 64)
_COARSE_DENSE = {"body": 26, "head": 3, "hand": 3}
"""How many of each side's dense landmarks the first stage reads."""
_DETAIL_POINTS = 20
"""With fewer landmarks on the fingers or the face than this, those stay at rest."""


@dataclass
class EnergyConfig:
    """The weights of the regularisers, against a data term in standard deviations. Zero leaves a term out."""

    body_identity: float = 1.0
    face_identity: float = 1.0
    expression: float = 1.0
    body_pose: float = 0.5
    hand_pose: float = 1.0
    intersection: float = 1.0
    body_blur: float = 0.05
    """Radians by which the body's mixture is widened in every direction."""
    hand_blur: float = 0.05
    outlier: float = 4.0
    """Standard deviations beyond which a landmark's pull fades."""


class LandmarkModel(nn.Module):
    """Everything about a fit that does not depend on the recording."""

    rest: Float[Tensor, "joints 3 3"]
    """The usual pose, with relaxed hands."""
    patches: Sequence[Patch]
    hand_priors: Sequence[GmmPrior]

    def __init__(self, body: BodyModel, landmarks: LandmarkSet, config: EnergyConfig) -> None:
        super().__init__()
        require_whole_body(body)
        for field in fields(config):
            least = 0.001 if field.name in ("outlier", "hand_blur") else 0
            if not least <= getattr(config, field.name) <= 1e6:
                raise InputError(f"method.energy.{field.name} must lie between {least} and 1,000,000.")
        self.body, self.landmarks, self.config = body, landmarks, config
        self.patches = cast(Sequence[Patch], nn.ModuleList(split_landmarks(body, landmarks)))
        self.coarse = patch_of(body, coarse_landmarks(landmarks), landmarks)
        self.body_prior = load_gmm(blur=config.body_blur)
        self.hand_priors = cast(Sequence[GmmPrior], nn.ModuleList(hand_priors(config.hand_blur)))
        self.limbs, self.eyes = limb_intersections(body), eye_intersections(body)

        rest = torch.zeros(body.num_joints, 3)
        rest[PRIOR_JOINTS] = self.body_prior.mean
        if fingers := finger_joints(body):
            rest[fingers] = torch.from_numpy(relaxed_hands())
        self.register_buffer("rest", from_rotvec(rest), persistent=False)
        self.to(body.joint_template.device)

        carried, facial = map(torch.cat, zip(*(influences(body, patch.points) for patch in self.patches), strict=True))
        self.sees_face = int(facial.sum()) >= _DETAIL_POINTS
        self.sees_detail = self.sees_face or int(carried[:, len(BODY_JOINTS) :].any(dim=1).sum()) >= _DETAIL_POINTS

    def points(self, posed: PosedBody) -> Float[Tensor, "batch points 3"]:
        """The landmarks, in their order."""
        order = torch.cat([patch.landmarks for patch in self.patches]).argsort()
        return torch.cat([posed.points(patch.points) for patch in self.patches], dim=1)[:, order]

    def freedoms(self, *, detail: bool, identity: bool, views: int = 0) -> Freedoms:
        """The 22 body joints. With `detail`, also whatever of the fingers and the face the landmarks show."""
        runs, first = [], 0
        for count, most in zip(coefficient_counts(self.body), _MOST_COEFFICIENTS, strict=True):
            runs.append(range(first, first + min(count, most)))
            first += count
        face, none = detail and self.sees_face, range(0)
        return Freedoms(
            self.body,
            self.body.num_joints if detail and self.sees_detail else len(BODY_JOINTS),
            betas=runs[0] if identity else none,
            face_identity=runs[1] if identity and face else none,
            expression=runs[2] if face else none,
            views=views,
        )

    def neutral(self, frames: int, views: int) -> Articulation:
        """The average person in the usual pose, at the origin."""
        size = 3 + sum(coefficient_counts(self.body)) + CAMERA_FREEDOMS * views
        return Articulation(self.rest.repeat(frames, 1, 1, 1), self.rest.new_zeros(frames, size))


def coarse_landmarks(landmarks: LandmarkSet) -> LandmarkSet:
    """About eighty landmarks from all over the body."""

    def wanted(name: str) -> bool:
        if name not in DENSE:
            return name in SPARSE or name.endswith("foot_tip")
        side, region, number = name.split("_")
        return int(number) < (2 if side == "mid" else _COARSE_DENSE[region])

    names = tuple(filter(wanted, landmarks))
    return LandmarkSet(names if len(names) >= 12 else landmarks.names[:: len(landmarks) // 80 + 1])
