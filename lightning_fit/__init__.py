"""Fit 3D humans to observations.

    import lightning_fit

    lightning_fit.fit_hmd("session.csv", height=1.8).save("session.glb")

The names in `__all__` are the public interface. Each is imported on first use, so that `import lightning_fit`, and
with it the command line, starts without torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_fit.bodies.load import load_body as load_body
    from lightning_fit.bodies.model import BodyModel as BodyModel
    from lightning_fit.bodies.motion import Motion as Motion
    from lightning_fit.common.errors import InputError as InputError
    from lightning_fit.common.errors import InputWarning as InputWarning
    from lightning_fit.datasets.rendered.folders import open_labelled as open_labelled
    from lightning_fit.experiment.checkpoints import load_model as load_model
    from lightning_fit.experiment.evaluation import evaluate as evaluate
    from lightning_fit.experiment.leaderboard.publish import leaderboard as leaderboard
    from lightning_fit.experiment.results import Result as Result
    from lightning_fit.experiment.sweep.runner import sweep as sweep
    from lightning_fit.experiment.training import train as train
    from lightning_fit.exporting.write import export as export
    from lightning_fit.fitting.depth.fit import fit_depth as fit_depth
    from lightning_fit.fitting.embedding.meshes import fit_mesh_embedding as fit_mesh_embedding
    from lightning_fit.fitting.embedding.meshes import interpolate_meshes as interpolate_meshes
    from lightning_fit.fitting.embedding.meshes import sample_bodies as sample_bodies
    from lightning_fit.fitting.embedding.meshes import transfer_pose as transfer_pose
    from lightning_fit.fitting.embedding.points import fit_joint_embedding as fit_joint_embedding
    from lightning_fit.fitting.embedding.points import fit_marker_embedding as fit_marker_embedding
    from lightning_fit.fitting.embedding.registration import register_scan as register_scan
    from lightning_fit.fitting.face.fit import fit_face as fit_face
    from lightning_fit.fitting.hmd.live import HeadsetTracker as HeadsetTracker
    from lightning_fit.fitting.hmd.recording import fit_hmd as fit_hmd
    from lightning_fit.fitting.keypoints.fit import fit_keypoints as fit_keypoints
    from lightning_fit.fitting.landmarks import LandmarkDetector as LandmarkDetector
    from lightning_fit.fitting.mesh.fit import fit_mesh as fit_mesh
    from lightning_fit.fitting.multiview.fit import fit_multiview as fit_multiview
    from lightning_fit.fitting.points.fit import fit_points as fit_points
    from lightning_fit.fitting.result import FitResult as FitResult
    from lightning_fit.fitting.scan.fit import fit_scan as fit_scan
    from lightning_fit.fitting.video.fit import fit_video as fit_video
    from lightning_fit.formats.motion_file import read_motion as read_motion
    from lightning_fit.tools.bodies import graft_face as graft_face
    from lightning_fit.tools.bodies import map_shapes as map_shapes
    from lightning_fit.tools.bodies import transfer_body as transfer_body
    from lightning_fit.tools.convert import convert as convert
    from lightning_fit.tools.mesh_dataset import build_mesh_dataset as build_mesh_dataset
    from lightning_fit.tools.npm import interpolate_npm as interpolate_npm
    from lightning_fit.tools.npm import transfer_npm as transfer_npm
    from lightning_fit.tools.synthesize import synthesize as synthesize

_MODULES = {
    "BodyModel": "bodies.model",
    "FitResult": "fitting.result",
    "HeadsetTracker": "fitting.hmd.live",
    "InputError": "common.errors",
    "InputWarning": "common.errors",
    "LandmarkDetector": "fitting.landmarks",
    "Motion": "bodies.motion",
    "Result": "experiment.results",
    "build_mesh_dataset": "tools.mesh_dataset",
    "convert": "tools.convert",
    "evaluate": "experiment.evaluation",
    "export": "exporting.write",
    "fit_depth": "fitting.depth.fit",
    "fit_face": "fitting.face.fit",
    "fit_hmd": "fitting.hmd.recording",
    "fit_joint_embedding": "fitting.embedding.points",
    "fit_keypoints": "fitting.keypoints.fit",
    "fit_marker_embedding": "fitting.embedding.points",
    "fit_mesh": "fitting.mesh.fit",
    "fit_mesh_embedding": "fitting.embedding.meshes",
    "fit_multiview": "fitting.multiview.fit",
    "fit_points": "fitting.points.fit",
    "fit_scan": "fitting.scan.fit",
    "fit_video": "fitting.video.fit",
    "graft_face": "tools.bodies",
    "interpolate_meshes": "fitting.embedding.meshes",
    "interpolate_npm": "tools.npm",
    "leaderboard": "experiment.leaderboard.publish",
    "load_body": "bodies.load",
    "load_model": "experiment.checkpoints",
    "map_shapes": "tools.bodies",
    "open_labelled": "datasets.rendered.folders",
    "read_motion": "formats.motion_file",
    "register_scan": "fitting.embedding.registration",
    "sample_bodies": "fitting.embedding.meshes",
    "sweep": "experiment.sweep.runner",
    "synthesize": "tools.synthesize",
    "train": "experiment.training",
    "transfer_body": "tools.bodies",
    "transfer_npm": "tools.npm",
    "transfer_pose": "fitting.embedding.meshes",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
