"""The arrays that define a skinned model, as a loader returns them."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

OPEN_BODIES = ("open", "open-reduced")


@dataclass(frozen=True, eq=False, kw_only=True)
class BodyData:
    """A model in SMPL's form: blend shapes on a template, joints regressed from it, linear blend skinning."""

    name: str
    """What `load_body` takes to give this body again."""
    family: str
    """A key of `JOINT_NAMES`."""
    gender: str = "neutral"
    joint_names: tuple[str, ...]
    parents: tuple[int, ...]

    template: Float[ndarray, "vertices 3"]
    faces: Int[ndarray, "faces 3"]
    weights: Float[ndarray, "vertices joints"]
    joint_regressor: Float[ndarray, "joints vertices"]

    shape_basis: Float[ndarray, "vertices 3 betas"]
    face_basis: Float[ndarray, "vertices 3 face_identity"] | None = None
    expression_basis: Float[ndarray, "vertices 3 expression"] | None = None
    pose_basis: Float[ndarray, "vertices 3 pose_features"] | None = None
    """Correctives on the nine entries of R - I, row by row, of every joint but the root."""

    rest_joints: Float[ndarray, "joints 3"] | None = None
    joint_basis: Float[ndarray, "joints 3 coefficients"] | None = None
    """With `rest_joints`, replaces what the regressor gives. Columns: betas, face identity, expression."""

    groups: dict[str, Int[ndarray, "members"]] = field(default_factory=dict)
    """Vertex ids by name: `head`, `face`, `left_hand`, `left_foot` and their right twins.

    The open body also has `skin`, `tongue` and the eyes.
    """
    keypoints: dict[str, dict[int, float]] = field(default_factory=dict)
    """Named points as weights on columns: the vertices, then the joints."""
    uvs: Float[ndarray, "uvs 2"] | None = None
    uv_faces: Int[ndarray, "faces 3"] | None = None
    """Each triangle's corners in `uvs`, which has more rows than the mesh because of seams."""
    expression_names: tuple[str, ...] = ()
    """Given where expressions are blend shapes that run from 0 to 1; otherwise they are principal components."""
    hand_mean: Float[ndarray, "hands 45"] | None = None
    hand_components: Float[ndarray, "hands components 45"] | None = None
    """MANO's pose space, left hand first, where the file has it. Poses are never offset by it: zero is a flat hand."""

    @cached_property
    def identity(self) -> str:
        """What protocols call this body, such as `smplh-male-3fa9c01b22de`. It is the same wherever the file lies."""
        if self.name in OPEN_BODIES:
            return self.name
        digest = hashlib.sha256(repr(tuple(map(int, self.parents))).encode())
        bases = self.shape_basis, self.face_basis, self.expression_basis, self.pose_basis
        for array in (self.template, self.faces, self.weights, self.joint_regressor, *bases):
            digest.update(b"\0" if array is None else np.ascontiguousarray(array, dtype="<f4").tobytes())
        return f"{self.family}-{self.gender}-{digest.hexdigest()[:12]}"

    @property
    def part_labels(self) -> Int[ndarray, "vertices"]:
        """The joint that moves each vertex most."""
        return self.weights.argmax(axis=1)
