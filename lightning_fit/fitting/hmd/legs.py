"""What a headset cannot see, and the network only guesses: whether the wearer sits, and which feet are planted.

Every decision here is a weight that changes continuously with its inputs. A live body therefore never pops, and two
runtimes that round differently do not drift apart.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.floor import sole_vertices
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.fitting.hmd.network import BODY, Wearer
from lightning_fit.geometry.rotations import from_6d, from_rotvec, to_6d
from lightning_fit.methods.fitter.hmd.history import LONGEST_GAP

Orientations = Float[Tensor, "frames 22 3 3"]
PerFrame = Float[Tensor, " frames"]

SEATED_HEIGHTS = (0.62, 0.86)
"""Of a sitter's headset, as shares of its height when they stand."""
_SITTING = {"pelvis": (-5, 0, 0), "spine1": (3, 0, 0), "spine2": (6, 0, 0), "spine3": (6, 0, 0)}
_SITTING |= {"neck": (8, 0, 0), "collar": (6, 0, 0)}
_SITTING |= {"hip": (-80, 0, 8), "knee": (2, 0, 0), "ankle": (0, 8, 0), "foot": (0, 8, 0)}
"""World rotation vectors, in degrees, of the trunk and the left leg of someone who sits facing +Z."""
_SEAT_SECONDS, _TRUNK_LENGTH = 2.0, 0.6

HOVERING = (0.08, 0.16)
"""A body whose lowest sole is under the first height belongs on the floor. Over the second, it is on something else."""
HEIGHT_COST = 5.0
"""In choosing the foot that bears the body, a metre of height counts as this many metres a second of speed."""
SWING_HEIGHT = 0.02
_SLOW, _SPEED_SECONDS = 0.3, 0.05
_HOLD_SECONDS, _RELEASE_SECONDS, _LONGEST_SHIFT = 5.0, 0.08, 0.3
"""How slowly a planted foot, and how quickly a free one, returns to the network's, and how far from it one may be."""
_HIPS, _KNEES, _ANKLES, _BALLS = (slice(first, first + 2) for first in (1, 4, 7, 10))


def ramp(values: Tensor, zero: Tensor | float, one: Tensor | float) -> Tensor:
    """From 0 at `zero` to 1 at `one`, and level beyond them."""
    return ((values - zero) / (one - zero)).clamp(0, 1)


def running_mean(values: Float[Tensor, "frames n"], kept: Float[Tensor, "frames #n"], last: Tensor) -> Tensor:
    """An exponential average that keeps the share `kept` of its previous value in each frame."""
    means = []
    for value, share in zip(values, kept, strict=True):
        last = torch.lerp(value, last, share)
        means.append(last)
    return torch.stack(means)


def _kept(gaps: PerFrame, seconds: float) -> Float[Tensor, "frames 1"]:
    return ((gaps / -seconds).exp() * (gaps <= LONGEST_GAP))[:, None]


class Seat:
    """Sits a wearer down while their head stays at a sitter's height and in one place.

    From a headset alone a chair and a crouch look alike, and the network flips between them.
    """

    STATE = ("mean",)

    def __init__(self, wearer: Wearer) -> None:
        self.eye_height, parts = wearer.eye_height, [name.rpartition("_")[2] for name in BODY_JOINTS]
        self.joints = [joint for joint, part in enumerate(parts) if part in _SITTING]
        turns = wearer.bones.new_tensor([_SITTING[parts[joint]] for joint in self.joints]).deg2rad()
        turns[[BODY_JOINTS[joint].startswith("right") for joint in self.joints], 1:] *= -1
        self.columns = to_6d(from_rotvec(turns)).view(-1, 2, 3)
        self.leaning = wearer.bones.new_tensor([parts[n].startswith(("spine", "neck", "collar")) for n in self.joints])[
            :, None, None
        ]
        self.mean = wearer.bones.new_zeros(5)

    def cues(self, head: Float[Tensor, "frames 3"], turn: Float[Tensor, "frames 3 3"]) -> Float[Tensor, "frames 5"]:
        """Whether the head is upright at a sitter's height, where it is over the floor, and where its left is."""
        share, (low, high) = head[:, 1:2] / self.eye_height + 0.04, SEATED_HEIGHTS
        posture = ramp(share, low - 0.06, low) * ramp(share, high + 0.03, high) * ramp(turn[:, 1, 1:2], 0.4, 0.7)
        return torch.cat([posture, head[:, ::2], turn[:, ::2, 0]], dim=1)

    def weight(self, cues: Float[Tensor, "frames 5"], means: Float[Tensor, "frames 5"]) -> PerFrame:
        """How surely the wearer sits, from the cues and their averages over a few seconds."""
        strayed = (cues[:, 1:3] - means[:, 1:3]).square().sum(dim=1)
        return ramp(means[:, 0], 0.6, 0.8) * ramp(4 * cues[:, 0], 0, 1) * ramp(strayed, 0.4**2, 0.25**2)

    def __call__(self, orientations: Orientations, cues: Float[Tensor, "frames 5"], gaps: PerFrame) -> Orientations:
        """The next frames, seated as far as their past says so."""
        means = running_mean(cues, _kept(gaps, _SEAT_SECONDS), self.mean)
        self.mean = means[-1]
        return self.sit(orientations, cues, means, self.weight(cues, means))

    def sit(
        self,
        orientations: Orientations,
        cues: Float[Tensor, "frames 5"],
        means: Float[Tensor, "frames 5"],
        weight: PerFrame,
    ) -> Orientations:
        """The legs face as the head does on average, and the spine leans from the head's average place to its own."""
        x, z = (means[:, 3:] * (means[:, 3:].square().sum(dim=1, keepdim=True) + 1e-6).rsqrt()).unbind(1)
        zero = torch.zeros_like(x)
        facing = torch.stack([x, zero, z, zero, zero + 1, zero, -z, zero, x], dim=1).view(-1, 1, 3, 3)
        lean = ((cues[:, 1:3] - means[:, 1:3]) / _TRUNK_LENGTH).clamp(-0.7, 0.7)
        lean = torch.stack([lean[:, 0], zero, lean[:, 1]], dim=1)[:, None, None]
        columns = self.columns @ facing
        columns = columns + self.leaning * columns[..., 1:2] * lean
        blended = from_6d(torch.lerp(to_6d(orientations[:, self.joints]), columns.flatten(2), weight[:, None, None]))
        return orientations.index_copy(1, torch.tensor(self.joints, device=weight.device), blended)


class Feet:
    """Puts the feet on the floor, and holds the planted ones still, by bending the legs alone."""

    STATE = ("points", "speeds", "shift")

    def __init__(self, wearer: Wearer) -> None:
        self.wearer, body, new = wearer, wearer.task.body, wearer.bones.new_zeros
        rest = body.pose(torch.eye(3).to(wearer.bones)[None], betas=wearer.betas)
        sole, ankles = rest.points(body.select(sole_vertices(body))), rest.joints[_ANKLES]
        self.soles = new(2, 2, 3)
        """The heel and the ball of each sole, in its ankle's frame."""
        self.soles[:, 1] = rest.joints[_BALLS] - ankles
        self.soles[:, 0, 2] = sole[:, 2].min() + 0.02 - ankles[:, 2]
        self.soles[..., 1] = (sole[:, 1].min() - ankles[:, 1])[:, None]
        self.thigh, self.shank = (wearer.bones[part].norm(dim=-1, keepdim=True) for part in (_KNEES, _ANKLES))
        self.points, self.speeds, self.shift = new(1, 5, 3), new(6), new(2, 3)

    def sole_points(
        self, orientations: Orientations, joints: Float[Tensor, "frames 22 3"]
    ) -> Float[Tensor, "frames 2 2 3"]:
        return joints[:, _ANKLES, None] + self.soles @ orientations[:, _ANKLES].mT

    def __call__(
        self, rotations: Float[Tensor, "frames joints 3 3"], translation: Float[Tensor, "frames 3"], gaps: PerFrame
    ) -> tuple[Float[Tensor, "frames joints 3 3"], Float[Tensor, "frames 4"]]:
        """The next frames' rotations, and the weight of each heel's and each toe's contact."""
        orientations, joints = self.wearer.task.trunk.tree(rotations[:, :BODY], self.wearer.bones)
        joints = joints + translation[:, None]
        soles = self.sole_points(orientations, joints)
        heights = soles[..., 1].amin(dim=2)
        lowest = heights.amin(dim=1, keepdim=True)
        grounded, clearance = ramp(lowest, *HOVERING[::-1]), heights - lowest

        # The steps of the pelvis, and of the point on which each foot would stand.
        points = torch.cat([soles.flatten(1, 2), joints[:, :1]], dim=1)
        steps = (points - torch.cat([self.points, points[:-1]])) * (gaps <= LONGEST_GAP)[:, None, None]
        on_toes = ramp(soles[:, :, 0, 1:2] - soles[:, :, 1, 1:2], -0.02, 0.02)
        slips = torch.lerp(steps[:, 0:4:2], steps[:, 1:4:2], on_toes)
        velocities = torch.cat([slips, steps[:, 4:]], dim=1)[..., ::2].flatten(1) / gaps[:, None]
        velocities = running_mean(velocities, _kept(gaps, _SPEED_SECONDS), self.speeds)
        speeds = velocities.view(-1, 3, 2).square().sum(dim=2).sqrt()
        slow = _SLOW + 0.5 * speeds[:, 2:]
        costs = speeds[:, :2] + HEIGHT_COST * clearance
        resting = ramp(speeds[:, :2], slow + _SLOW, slow) * ramp(clearance, 0.08, 0.04)
        planted = grounded * resting.maximum(ramp(costs.flip(1) - costs, -0.1, 0.2))

        kept = torch.lerp(_kept(gaps, _RELEASE_SECONDS), _kept(gaps, _HOLD_SECONDS), planted)[..., None]
        swing = (heights - grounded * lowest).clamp(min=SWING_HEIGHT)
        lift = swing * (1 - planted) - heights
        shifts, shift = [], self.shift
        for slip, share in zip(slips * planted[..., None], kept, strict=True):
            shift = (shift - slip) * share
            shift = shift * (shift.square().sum(dim=1, keepdim=True) / _LONGEST_SHIFT**2).clamp(min=1).rsqrt()
            shifts.append(shift)
        self.points, self.speeds, self.shift = points[-1:], velocities[-1], shift
        moves = torch.stack(shifts)
        moves = torch.cat([moves[..., :1], lift[..., None], moves[..., 2:]], dim=2)
        touching = ramp(soles[..., 1] - heights[..., None], 0.04, 0.02) * planted[..., None]
        return self.moved(rotations, orientations, joints, moves), touching.flatten(1)

    def moved(
        self,
        rotations: Float[Tensor, "frames joints 3 3"],
        orientations: Orientations,
        joints: Float[Tensor, "frames 22 3"],
        moves: Float[Tensor, "frames 2 3"],
    ) -> Float[Tensor, "frames joints 3 3"]:
        """Two-bone inverse kinematics: the rotations that move each ankle as far as it reaches, without turning it."""
        hips, knees, ankles = joints[:, _HIPS], joints[:, _KNEES], joints[:, _ANKLES]
        bones = torch.stack([knees - hips, ankles - knees], dim=1)
        reach = ankles + moves - hips
        length = _length(reach)
        along, length = reach / length, length.clamp(min=0.1).minimum(0.999 * (self.thigh + self.shank))
        pole = bones[:, 0] / self.thigh - bones[:, 1] / self.shank + 0.1 * orientations[:, _HIPS, :, 2]
        pole = pole - along * (pole * along).sum(dim=-1, keepdim=True)
        down = (length + (self.thigh**2 - self.shank**2) / length) / 2
        knee = down * along + (self.thigh**2 - down * down).clamp(min=0).sqrt() * pole / _length(pole)
        wanted = torch.stack([knee, length * along - knee], dim=1)

        # Two reflections make the least turn from each bone to its new direction.
        turned = torch.stack([orientations[:, _HIPS], orientations[:, _KNEES]], dim=1)
        for normal in (bones + wanted, wanted):
            normal = (normal / _length(normal))[..., None]
            turned = turned - 2 * normal * (normal.mT @ turned)
        parents = torch.cat([orientations[:, None, :1].expand(-1, 1, 2, 3, 3), turned], dim=1)
        local = (parents.mT @ torch.cat([turned, orientations[:, None, _ANKLES]], dim=1)).flatten(1, 2)
        return rotations.index_copy(1, torch.tensor([1, 2, 4, 5, 7, 8], device=local.device), local)


def _length(vectors: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 1"]:
    return (vectors.square().sum(dim=-1, keepdim=True) + 1e-12).sqrt()
