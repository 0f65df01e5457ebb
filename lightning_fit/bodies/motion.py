"""One person's motion: what readers, retargeting and fits give, and what writers take."""

from dataclasses import dataclass, field

from jaxtyping import Bool, Float
from numpy import ndarray

CONTACT_NAMES = ("left_heel", "left_toe", "right_heel", "right_toe")


@dataclass(frozen=True, eq=False, kw_only=True)
class Motion:
    """Parameters of a body over time, Y up. As in SMPL, the root turns about the rest pelvis and is then translated."""

    poses: Float[ndarray, "frames joints 3"]
    """Parent-relative rotation vectors, in the order of the body's joints."""
    translation: Float[ndarray, "frames 3"]
    """In metres."""
    betas: Float[ndarray, "betas"] | Float[ndarray, "frames betas"]
    """One shape, or one a row where the rows are different people."""
    fps: float
    """Frames a second."""
    body: str = "open"
    """What `load_body` takes."""
    gender: str = "neutral"
    face_identity: Float[ndarray, "face_identity"] | None = None
    """Coefficients of the head's shape, if they were fitted."""
    expression: Float[ndarray, "frames expression"] | None = None
    """Weights of the body's expressions, if they were fitted."""
    contacts: Bool[ndarray, "frames 4"] | None = None
    """Whether each of `CONTACT_NAMES` rests on something. None where that is not known."""
    extras: dict[str, ndarray] = field(default_factory=dict)
    """Arrays stored beside the motion, such as `keypoints` or `annotation_id`."""

    def __len__(self) -> int:
        return len(self.poses)
