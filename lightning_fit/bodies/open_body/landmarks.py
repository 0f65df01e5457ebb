"""Named places on the open body's surface. They are model-labelled, on renders of the template."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.layouts import FINGERS
from lightning_fit.bodies.open_body.rig import NAMES

# iBUG's 68 points on the midline and the subject's left: point -> (vertex, the point that mirrors it).
_FACE = {
    **{8: (5209, 8), 9: (11866, 7), 10: (11869, 6), 11: (7601, 5), 12: (11817, 4), 13: (11819, 3), 14: (11815, 2)},
    **{15: (7557, 1), 16: (12319, 0), 22: (6985, 21), 23: (6964, 20), 24: (6963, 19), 25: (6965, 18), 26: (6971, 17)},
    **{27: (132, 27), 28: (131, 28), 29: (164, 29), 30: (294, 30), 33: (317, 33), 34: (7061, 32), 35: (7080, 31)},
    **{42: (6835, 39), 43: (11451, 38), 44: (6768, 37), 45: (11439, 36), 46: (6809, 41), 47: (7747, 40)},
    **{51: (466, 51), 52: (7203, 50), 53: (7154, 49), 54: (7167, 48), 55: (7150, 59), 56: (7225, 58), 57: (492, 57)},
    **{62: (474, 62), 63: (7245, 61), 64: (7188, 60), 65: (7263, 67), 66: (540, 66)},
}
_EAR = 12089
_FACE_ALIASES = {"eye_inner": 42, "eye_outer": 45, "mouth": 54}


def find_landmarks(
    template: Float[Tensor, "vertices 3"],
    joints: Float[Tensor, "joints 3"],
    weights: Float[Tensor, "vertices joints"],
    mirror: Int[Tensor, "vertices"],
) -> dict[str, tuple[int, int]]:
    """Each landmark as the midpoint of two vertices, which are one and the same except at the pupils."""

    def furthest(joint: str, direction: tuple[float, float, float] | Tensor, part: Tensor | bool = True) -> int:
        own = (weights[:, NAMES.index(joint)] > 0.5) & part
        return int(torch.where(own, template @ torch.as_tensor(direction, dtype=torch.float), -torch.inf).argmax())

    left = {name: _FACE[point][0] for name, point in _FACE_ALIASES.items()} | {"ear": _EAR}
    for finger in FINGERS:
        bone = joints[NAMES.index(f"left_{finger}3")] - joints[NAMES.index(f"left_{finger}2")]
        left[f"{finger}_tip"] = furthest(f"left_{finger}3", bone)
    left["big_toe"] = furthest("left_foot", (-0.2, 0.2, 1))
    left["small_toe"] = furthest("left_foot", (1, 0.2, 0.4))
    left["foot_tip"] = furthest("left_foot", (0.5, 0.2, 1))
    left["heel"] = furthest("left_ankle", (-0.1, -0.4, -1))

    single = {"nose": _FACE[30][0], "head_top": furthest("head", (0, 1, 0), template[:, 0].abs() < 1e-4)}
    for name, vertex in left.items():
        single |= {f"left_{name}": vertex, f"right_{name}": int(mirror[vertex])}
    for point, (vertex, opposite) in _FACE.items():
        single |= {f"face_{point}": vertex, f"face_{opposite}": int(mirror[vertex])}

    # The eyeball has a ring of eight vertices round its pole.
    ring = torch.where(weights[:, NAMES.index("left_eye")] > 0.5, template[:, 2], -torch.inf).topk(8).indices
    top = ring[0]
    bottom = ring[(template[ring] - template[top]).norm(dim=1).argmax()]
    left_pupil, right_pupil = (int(top), int(bottom)), (int(mirror[top]), int(mirror[bottom]))
    pupils = {"left_eye": left_pupil, "right_eye": right_pupil, "face_68": right_pupil, "face_69": left_pupil}
    return {name: (vertex, vertex) for name, vertex in single.items()} | pupils
