"""One body-fitting problem, which every kind of fit shares.

    fit = fit_sequence(body, [HeadsetPoses(positions, orientations), Keypoints2D(pixels, names, camera)], fps=30)
    export(fit.motion, body, ["take.glb"])

The names here are public. docs/problem.md explains them.
"""

from lightning_fit.geometry.cameras import Camera
from lightning_fit.problem.cleanup import clean
from lightning_fit.problem.config import FitConfig
from lightning_fit.problem.observations.depth import DepthPoints
from lightning_fit.problem.observations.headset import HeadsetPoses
from lightning_fit.problem.observations.keypoints import Keypoints2D
from lightning_fit.problem.observations.points import Points3D
from lightning_fit.problem.priors import NearEstimate
from lightning_fit.problem.sequence import SequenceFit, fit_frames, fit_sequence
from lightning_fit.problem.state import BodyState
from lightning_fit.problem.terms import Posed

__all__ = [
    "BodyState",
    "Camera",
    "DepthPoints",
    "FitConfig",
    "HeadsetPoses",
    "Keypoints2D",
    "NearEstimate",
    "Points3D",
    "Posed",
    "SequenceFit",
    "clean",
    "fit_frames",
    "fit_sequence",
]
