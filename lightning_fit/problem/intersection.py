"""The intersection term: how deep spheres inside the body sink into one another.

Each sphere spans two vertices of the skin, so it follows the shape as well as the pose. A sphere on one vertex has no
radius: those are the eyelids, which Wood et al. keep out of the eyeballs. The others keep limbs apart.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from lightning_fit.bodies.layouts import SIDES
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.parts import PART_NAMES, body_template
from lightning_fit.problem.priors import is_whole
from lightning_fit.problem.sites import Sites, per_body
from lightning_fit.problem.terms import Posed
from lightning_fit.solvers.linear import matvec
from lightning_fit.solvers.terms import Assembled, Block

_LIMBS = {
    "forearm": ("elbow", "wrist", (0.1, 0.4, 0.7, 0.95)),
    "hand": ("elbow", "wrist", (1.2,)),
    "thigh": ("hip", "knee", (0.4, 0.65, 0.9)),
    "shin": ("knee", "ankle", (0.2, 0.45, 0.7, 0.95)),
}
"""The two joints on whose line a part's spheres lie, and how far along it."""
_TRUNK = ("pelvis", "abdomen", "chest")
_FIRMNESS = 0.85
"""The share of an inscribed radius that does not give way, as flesh does."""
_LID_VERTICES = 24
_LIMB_SIGMA, _EYE_SIGMA = 0.01, 0.001  # metres


def self_intersection(posed: Posed) -> Iterator[Assembled]:
    if not (weight := posed.config.prior.intersection) or posed.stage.coarse:
        return
    if is_whole(posed.body):
        yield limb_intersections(posed.body).term(posed, _LIMB_SIGMA / weight**0.5)
    if posed.free.columns("expression") and (eyes := eye_intersections(posed.body)):
        yield eyes.term(posed, _EYE_SIGMA / weight**0.5)


class Sphere(NamedTuple):
    ends: tuple[int, int]
    radius: float


class Intersections:
    """Pairs of spheres that must not overlap more than they do at rest."""

    def __init__(self, body: BodyModel, spheres: Sequence[Sphere], pairs: Sequence[tuple[int, int]]) -> None:
        ends = body.select([end for sphere in spheres for end in sphere.ends])
        self.sites, rest = Sites(body, ends), ends.template
        spans = (rest[::2] - rest[1::2]).norm(dim=-1)
        self.ratios = rest.new_tensor([sphere.radius for sphere in spheres]) / spans.clamp_min(1e-6)
        """Each radius over the distance between the sphere's ends."""
        self.pairs = torch.tensor(pairs, device=rest.device)
        self.slack = self._overlaps(rest[None])[0].relu()

    def depths(self, posed: PosedBody) -> Float[Tensor, "batch pairs"]:
        """In metres, and zero for spheres that are clear of each other."""
        return (self._overlaps(self.sites.positions(posed)) - self.slack).relu()

    def term(self, posed: Posed, sigma: float) -> Assembled:
        """The sum of squared depths, in units of `sigma` metres."""
        depths = self.depths(posed.skeleton) / sigma

        def blocks() -> Iterator[Block]:
            if not (most := int(depths.count_nonzero(dim=1).max())):
                return
            values, chosen = depths.topk(most, dim=1)
            rates = self._rates(posed.points(self.sites), chosen) * (values > 0)[..., None, None] / sigma
            (patch,), touching = self.sites.patches, rates.ne(0).any(dim=3).flatten(0, 1).any(dim=0).nonzero()[:, 0]
            rates, jacobians = rates[:, :, touching].flatten(2), patch.jacobians(posed.skeleton, posed.free, touching)
            rows = torch.cat([rates[frames] @ jacobian.flatten(1, 2) for frames, jacobian in jacobians])
            yield Block(posed.indices(patch.columns(posed.free)), rows.mT @ rows, matvec(rows.mT, values))

        return Assembled(depths.square().sum(-1), blocks)

    def _overlaps(self, ends: Float[Tensor, "batch ends 3"]) -> Float[Tensor, "batch pairs"]:
        first, second = ends[:, ::2], ends[:, 1::2]
        centres, radii = (first + second) / 2, self.ratios * (first - second).norm(dim=-1)
        return radii[:, self.pairs].sum(-1) - centres[:, self.pairs].diff(dim=2)[:, :, 0].norm(dim=-1)

    def _rates(
        self, ends: Float[Tensor, "batch ends 3"], chosen: Int[Tensor, "batch chosen"]
    ) -> Float[Tensor, "batch chosen ends 3"]:
        """The derivative of the chosen pairs' overlaps in every end."""
        first, second = ends[:, ::2], ends[:, 1::2]
        one, other = nn.functional.one_hot(self.pairs[chosen], len(self.ratios)).to(ends).unbind(2)
        apart = nn.functional.normalize((one - other) @ (first + second), dim=-1)
        by_centre = (other - one)[..., None] * apart[:, :, None] / 2
        growth = self.ratios[:, None] * nn.functional.normalize(first - second, dim=-1)
        by_radius = (one + other)[..., None] * growth[:, None]
        return torch.stack([by_centre + by_radius, by_centre - by_radius], dim=3).flatten(2, 3)


@per_body
def limb_intersections(body: BodyModel) -> Intersections:
    """Each arm against the trunk, the head, the legs and the other arm, and the legs against each other."""
    skin, parts = body.data.template, body_template(body).parts
    joints = dict(zip(body.joint_names, body.joint_template.numpy(force=True), strict=True))

    def inscribed(place: Float[np.ndarray, " 3"], within: Sequence[str]) -> Sphere:
        """From the skin in front of a place to the skin behind it. At rest, every limb lies across that line."""
        members = np.flatnonzero(np.isin(parts, [PART_NAMES.index(part) for part in within]))
        aside, depth = np.linalg.norm(skin[members, :2] - place[:2], axis=1), skin[members, 2]
        near = aside <= max(np.sort(aside)[:4].max(), 0.04)
        middle = (depth[near].min() + depth[near].max()) / 2
        front, back = (
            int(members[np.where(half, aside, np.inf).argmin()]) for half in (depth > middle, depth <= middle)
        )
        clearance = np.linalg.norm(skin - (skin[front] + skin[back]) / 2, axis=1).min()
        return Sphere((front, back), _FIRMNESS * float(clearance))

    crown, hips = skin[:, 1].max(), (joints["left_hip"] + joints["right_hip"]) / 2
    owned = [("trunk", inscribed(np.array([0, crown - 0.07, 0]), ["head"]))]
    for side, sign in zip(SIDES, (1, -1), strict=True):
        for share in (0.0, 0.22, 0.44, 0.66):
            place = hips + share * (joints["neck"] - hips) + (0.055 * sign, 0, 0)
            owned.append(("trunk", inscribed(place, _TRUNK)))
        for part, (start, end, shares) in _LIMBS.items():
            a, b, limb = (
                joints[f"{side}_{start}"],
                joints[f"{side}_{end}"],
                "leg" if part in ("thigh", "shin") else "arm",
            )
            owned += [(f"{side}_{limb}", inscribed(a + share * (b - a), [f"{side}_{part}"])) for share in shares]
    owners, spheres = zip(*owned, strict=True)
    hinged = [{"trunk", f"{side}_leg"} for side in SIDES]
    pairs = [(i, j) for (i, a), (j, b) in combinations(enumerate(owners), 2) if a != b and {a, b} not in hinged]
    return Intersections(body, spheres, pairs)


@per_body
def eye_intersections(body: BodyModel) -> Intersections | None:
    """The skin round each eye against its eyeball, for a body that has eyeballs and a face that moves."""
    skin, spheres, pairs = body.data.template, list[Sphere](), list[tuple[int, int]]()
    if "left_eye" not in body.joint_names or not body.num_expression:
        return None
    for side in SIDES:
        on_ball = body.data.weights[:, body.joint_names.index(f"{side}_eye")] > 0.5
        ball = np.flatnonzero(on_ball)
        if len(ball) < 12:
            return None
        ends = int(ball[skin[ball, 0].argmin()]), int(ball[skin[ball, 0].argmax()])
        offsets = skin - skin[list(ends)].mean(axis=0)
        distances = np.linalg.norm(offsets, axis=1)
        radius = float(np.median(distances[ball]))
        lids = np.flatnonzero(
            ~on_ball & (distances > radius) & (distances < 1.4 * radius) & (offsets[:, 2] > radius / 2)
        )
        lids = lids[:: len(lids) // _LID_VERTICES + 1].tolist()
        pairs += product([len(spheres)], range(len(spheres) + 1, len(spheres) + 1 + len(lids)))
        spheres += [Sphere(ends, radius), *(Sphere((lid, lid), 0.0) for lid in lids)]
    return Intersections(body, spheres, pairs) if pairs else None
