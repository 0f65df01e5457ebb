"""SMPL+H's skeleton on Anny's mesh: where the joints go, what they move, and the way into the T-pose.

Tables describe the left side and the midline; the right side is their mirror image.
"""

import re

import roma
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from lightning_fit.bodies.joints import JOINT_NAMES, OPEN_PARENTS
from lightning_fit.bodies.layouts import FINGERS
from lightning_fit.bodies.open_body.source import AnnySource, Figures
from lightning_fit.geometry.kinematics import KinematicTree
from lightning_fit.geometry.rotations import from_rotvec, rotate

NAMES, TREE = JOINT_NAMES["open"], OPEN_PARENTS
PELVIS = (0.0, -0.22, 0.03)
"""Where SMPL has its root at rest, which AMASS translations count on."""
FLIP = torch.tensor([-1.0, 1.0, 1.0])
MIRRORED = [NAMES.index(re.sub("^(left|right)", lambda m: "right" if m[0] == "left" else "left", n)) for n in NAMES]

Orientations = Float[Tensor, "figures joints 3 3"]
Joints = Float[Tensor, "figures joints 3"]
Vertices = Float[Tensor, "figures vertices 3"]

_PHALANGES = {f"left_{name}{n}": f"finger{k}-{n}.L" for k, name in enumerate(FINGERS, 1) for n in (1, 2, 3)}

# A joint is a blend of Anny's bone heads plus an offset, which moves it to where SMPL has it.
_PLACES: dict[str, tuple[dict[str, float], tuple[float, float, float]]] = {
    "pelvis": ({"root": 1}, (0, 0.012, 0.008)),
    "spine1": ({"spine04": 0.5, "spine03": 0.5}, (0, 0, 0.012)),
    "spine2": ({"spine02": 0.85, "spine01": 0.15}, (0, 0, 0.018)),
    "spine3": ({"spine02": 0.35, "spine01": 0.65}, (0, 0, 0.05)),
    "neck": ({"neck01": 1}, (0, -0.012, -0.003)),
    "head": ({"head": 1}, (0, -0.03, 0)),
    "left_eye": ({"eye.L": 1}, (0, 0, 0)),
    "left_hip": ({"upperleg01.L": 1}, (-0.025, -0.028, 0.012)),
    "left_knee": ({"lowerleg01.L": 1}, (0.002, -0.022, -0.005)),
    "left_ankle": ({"foot.L": 1}, (0, -0.004, 0)),
    "left_foot": ({"toe3-1.L": 1}, (-0.002, -0.004, -0.02)),
    "left_collar": ({"clavicle.L": 0.5, "shoulder01.L": 0.5}, (0.008, -0.03, -0.005)),
    "left_shoulder": ({"upperarm01.L": 1}, (-0.003, 0, 0)),
    "left_elbow": ({"lowerarm01.L": 1}, (0, 0, 0)),
    "left_wrist": ({"wrist.L": 1}, (0, 0, 0)),
    **{joint: ({bone: 1}, (0, 0, 0)) for joint, bone in _PHALANGES.items()},
}

# Which joints inherit a bone's skinning weights. A bone that is not listed follows its parent.
_OWNERS: dict[str, dict[str, float]] = {
    "root": {"pelvis": 1},
    "spine04": {"pelvis": 0.4, "spine1": 0.6},
    "spine03": {"spine1": 0.85, "spine2": 0.15},
    "spine02": {"spine2": 0.7, "spine3": 0.3},
    "spine01": {"spine3": 1},
    "neck01": {"neck": 1},
    "neck03": {"neck": 0.6, "head": 0.4},
    "head": {"head": 1},
    "eye.L": {"left_eye": 1},
    "upperleg01.L": {"left_hip": 1},
    "lowerleg01.L": {"left_knee": 1},
    "foot.L": {"left_ankle": 1},
    **{f"toe{toe}-1.L": {"left_foot": 1} for toe in range(1, 6)},
    "clavicle.L": {"spine3": 0.3, "left_collar": 0.7},
    "shoulder01.L": {"left_collar": 0.7, "left_shoulder": 0.3},
    "upperarm01.L": {"left_shoulder": 1},
    "lowerarm01.L": {"left_elbow": 1},
    "wrist.L": {"left_wrist": 1},
    **{bone: {joint: 1} for joint, bone in _PHALANGES.items()},
}

# The T-pose, in which limbs are only nearly straight, as SMPL's are. The trunk is turned by fixed rotation vectors.
_TURNS = {
    "pelvis": (0.0, 0, 0),
    "spine1": (-0.08, 0, 0),
    "neck": (-0.02, 0, 0),
    "head": (0.0, 0, 0),
    "left_collar": (-0.08, 0.1, 0.2),
    "left_ankle": (0, 0.1, 0),
}
# A limb is aimed: the line to its child gets this direction.
_AIMS = {
    "left_hip": ("left_knee", (0.05, -1, -0.02)),
    "left_knee": ("left_ankle", (-0.03, -1, -0.1)),
    "left_shoulder": ("left_elbow", (1, -0.05, -0.09)),
    "left_elbow": ("left_wrist", (1, 0.03, -0.01)),
    "left_wrist": ("left_middle1", (1, -0.05, -0.04)),
}
_FINGER_AIMS = {
    "thumb": ((0.6, -0.02, 0.8), (0.8, -0.17, 0.57), (0.82, -0.15, 0.55)),
    "index": ((1, 0.02, 0.08), (1, -0.08, 0), (1, -0.08, 0)),
    "middle": ((1, 0, -0.14), (1, -0.08, -0.16), (1, -0.08, -0.16)),
    "ring": ((1, 0.02, -0.2), (1, -0.05, -0.28), (1, -0.08, -0.28)),
    "pinky": ((1, -0.05, -0.65), (1, -0.1, -0.65), (1, -0.1, -0.65)),
}
_ELBOW_HINGE = (0, -1, 0)
_ACROSS_KNUCKLES = (0.26, 0.09, 1)


class OpenRig:
    """Poses Anny's figures with our joints, by dual quaternions, which keep the volume of a bent limb."""

    def __init__(self, source: AnnySource) -> None:
        self.tree = KinematicTree(TREE)
        bones = source.bone_names
        self._blends, self._offsets = torch.zeros(len(NAMES), len(bones)), torch.zeros(len(NAMES), 3)
        for name, (blend, offset) in _PLACES.items():
            self._offsets[NAMES.index(name)] = torch.tensor(offset)
            for bone, share in blend.items():
                self._blends[NAMES.index(name), bones.index(bone)] = share

        owners = torch.zeros(len(bones), len(NAMES))
        for index, (bone, parent) in enumerate(zip(bones, source.bone_parents, strict=True)):
            shares = _OWNERS.get(bone.replace(".R", ".L"))
            if shares is None:
                owners[index] = owners[parent]
                continue
            for name, share in shares.items():
                joint = NAMES.index(name)
                owners[index, MIRRORED[joint] if bone.endswith(".R") else joint] = share
        weights = source.bone_weights @ owners
        weights = weights + weights[source.mirror][:, MIRRORED]
        # Game engines skin with four joints a vertex: keeping to that makes an exported rig exact.
        weights = weights * (weights > weights.topk(5).values[:, -1:])
        self.weights: Float[Tensor, "vertices joints"] = normalize(weights, p=1)

    def joints(self, figures: Figures) -> Joints:
        left = self._blends @ figures.bone_heads + self._offsets
        return _mirror_right(left, FLIP)

    def t_pose(self, figures: Figures) -> Orientations:
        """The world rotation of each joint that takes each figure to the T-pose."""
        at = dict(zip(NAMES, self.joints(figures).unbind(1), strict=True))
        aims = dict(_AIMS)
        for finger, directions in _FINGER_AIMS.items():
            at[f"left_{finger}4"] = figures.vertices[:, self.fingertip(figures, finger)].mean(dim=1)
            aims |= {f"left_{finger}{n}": (f"left_{finger}{n + 1}", directions[n - 1]) for n in (1, 2, 3)}
        hinge = torch.linalg.cross(at["left_elbow"] - at["left_shoulder"], at["left_wrist"] - at["left_elbow"])
        rolls = {
            "left_shoulder": (hinge, _ELBOW_HINGE),
            "left_elbow": (hinge, _ELBOW_HINGE),
            "left_wrist": (at["left_index1"] - at["left_pinky1"], _ACROSS_KNUCKLES),
        }

        turns: list[Tensor] = []
        for name, parent in zip(NAMES, TREE, strict=True):
            if name in _TURNS:
                turn = from_rotvec(torch.tensor(_TURNS[name])).expand(len(hinge), 3, 3)
            elif name in aims:
                child, direction = aims[name]
                bone, aim = at[child] - at[name], _like(hinge, direction)
                if name in rolls:
                    axis, goal = rolls[name]
                    turn = _frame(aim, _like(hinge, goal)) @ _frame(bone, axis).mT
                else:
                    turn = _swing(rotate(turns[parent], bone), aim) @ turns[parent]
            else:
                turn = turns[parent]
            turns.append(turn)
        return _mirror_right(torch.stack(turns, dim=1), FLIP[:, None] * FLIP)

    def fingertip(self, figures: Figures, finger: str) -> Tensor:
        """The few vertices at the very end of a left finger."""
        joint = NAMES.index(f"left_{finger}3")
        reach = (figures.vertices[0] - self.joints(figures)[0, joint]).norm(dim=-1)
        return (reach * (self.weights[:, joint] > 0.5)).topk(12).indices

    def pose(self, figures: Figures, orientations: Orientations) -> tuple[Vertices, Joints]:
        """The figures under the given world rotations, with the pelvis at `PELVIS`."""
        rest = self.joints(figures)
        bones = rotate(self.tree.of_parents(orientations), self.tree.bones(rest))
        joints = self.tree.ancestors @ bones - rest[:, :1] + torch.tensor(PELVIS)
        shifts = joints - rotate(orientations, rest)

        real = roma.rotmat_to_unitquat(orientations)
        for joint, parent in enumerate(TREE[1:], 1):  # q and -q are one rotation: blend the short way round.
            real[:, joint] *= torch.where((real[:, joint] * real[:, parent]).sum(-1, keepdim=True) < 0, -1, 1)
        dual = roma.quat_product(torch.nn.functional.pad(shifts, (0, 1)), real)
        real, dual = self.weights @ real, self.weights @ dual
        length = real.norm(dim=-1, keepdim=True)
        shift = roma.quat_product(dual / length, roma.quat_conjugation(real / length))[..., :3]
        turned = roma.quat_action(real / length, figures.vertices.expand_as(shift), is_normalized=True)
        return turned + shift, joints


def _mirror_right(values: Tensor, signs: Tensor) -> Tensor:
    """Per-joint values with the right side replaced by the left's mirror image."""
    right = [joint for joint, name in enumerate(NAMES) if name.startswith("right")]
    values[:, right] = values[:, MIRRORED][:, right] * signs
    return values


def _like(vectors: Tensor, values: tuple[float, ...]) -> Tensor:
    return vectors.new_tensor(values).expand_as(vectors)


def _frame(first: Float[Tensor, "n 3"], second: Float[Tensor, "n 3"]) -> Float[Tensor, "n 3 3"]:
    return roma.special_gramschmidt(torch.stack([first, second], dim=-1))


def _swing(start: Float[Tensor, "n 3"], end: Float[Tensor, "n 3"]) -> Float[Tensor, "n 3 3"]:
    """The smallest rotation from one direction to another."""
    start, end = normalize(start), normalize(end)
    halfway = torch.cat([torch.linalg.cross(start, end), 1 + (start * end).sum(-1, keepdim=True)], dim=-1)
    return roma.unitquat_to_rotmat(normalize(halfway))
