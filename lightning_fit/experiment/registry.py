"""Names of methods and data sets. A class is imported only when its name is used.

A config file can name nothing but these, so loading one never runs code of its choosing. An
installed package adds names through the entry-point groups ``lightning_fit.methods`` and
``lightning_fit.data``; a script or notebook calls ``METHODS.add``. So do the Python files that the
user lists in ``LIGHTNING_FIT_PLUGINS``, which a sweep's trials and a cluster's jobs inherit.
"""

import difflib
import importlib
import os
import sys
from collections.abc import Iterable
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from lightning_fit.common.errors import InputError

if TYPE_CHECKING:
    from lightning_fit.datasets.base import DataModule
    from lightning_fit.methods.base import Method

T = TypeVar("T")


class Registry(Generic[T]):
    """Built-in names first, then added classes, then entry points."""

    def __init__(self, kind: str, group: str, built_in: dict[str, str]) -> None:
        self.kind = kind
        self.group = group
        self.built_in = {name: EntryPoint(name, f"lightning_fit.{path}", group) for name, path in built_in.items()}
        self.added: dict[str, type[T]] = {}

    def add(self, name: str, component: type[T]) -> None:
        """Make a class available under ``name`` in this process."""
        if name in self.built_in:
            raise InputError(f"{name!r} is the name of a built-in {self.kind}. Choose another.")
        self.added[name] = component

    def names(self) -> list[str]:
        _import_plugins()
        return list(dict.fromkeys([*self.built_in, *self.added, *sorted(entry_points(group=self.group).names)]))

    def __getitem__(self, name: str) -> type[T]:
        if name in self.built_in:
            return self.built_in[name].load()
        _import_plugins()
        if name in self.added:
            return self.added[name]
        for entry in entry_points(group=self.group, name=name):
            return entry.load()
        raise InputError(f"There is no {self.kind} called {name!r}. {suggest(name, self.names())}")


def _import_plugins() -> None:
    """Each file becomes a module under its own name, so that spawned processes can unpickle its classes."""
    for entry in filter(None, os.environ.get("LIGHTNING_FIT_PLUGINS", "").split(os.pathsep)):
        path = Path(entry).expanduser().resolve()
        if path.suffix != ".py" or not path.is_file():
            raise InputError(f"LIGHTNING_FIT_PLUGINS names {entry}, which is not a Python file. Correct the path.")
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        found = getattr(importlib.import_module(path.stem), "__file__", None)
        if found is None or not path.samefile(found):
            raise InputError(f"The plugin {entry} has the name of another module. Rename the file.")


def suggest(unknown: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known name, or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(unknown.lower(), known, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(known) or '(none)'}."


METHODS: "Registry[Method[Any, Any]]" = Registry(
    "method",
    "lightning_fit.methods",
    {
        "hmd": "methods.fitter.hmd.module:HmdFitter",
        "hmd-temporal": "methods.fitter.hmd.temporal:TemporalHmdFitter",
        "hmd-sequence": "methods.fitter.hmd.sequence_module:HmdSequence",
        "avatarposer": "methods.baselines.avatarposer:AvatarPoser",
        "keypoints": "methods.fitter.keypoints.module:KeypointFitter",
        "keypoints-sequence": "methods.fitter.keypoints.sequence_module:KeypointSequence",
        "face": "methods.fitter.face.module:FaceFitter",
        "hmd-lbfgs": "methods.fitter.hmd.lbfgs:HmdLbfgs",
        "face-lm": "methods.fitter.face.lm:FaceLm",
        "acap": "methods.acap.module:Acap",
        "landmarks": "methods.landmarks.module:LandmarkRegressor",
        "multiview": "methods.multiview.module:MultiviewFit",
        "npm": "methods.npm.module:Npm",
        "depth-skinned": "methods.baselines.depth_skinned:SkinnedDepthFit",
        "mocap": "methods.mocap.module:Mocap",
        "mocap-direct": "methods.mocap.direct:DirectOptimisation",
        "mocap-keypoints": "experiment.keypoint_baseline:KeypointBaseline",
    },
)

BASELINES = ("hmd-lbfgs", "face-lm", "multiview", "depth-skinned", "mocap-direct", "mocap-keypoints")
"""The built-in methods that are not trainable, known here so that ``list`` need not import them."""

DATA_SETS: "Registry[DataModule[Any]]" = Registry(
    "data set",
    "lightning_fit.data",
    {
        "sampled": "datasets.sampled:SampledData",
        "cmu": "datasets.motion.cmu:CmuData",
        "amass": "datasets.motion.amass:AmassData",
        "corpus": "tools.corpus.data:CorpusData",
        "3dpw": "datasets.threedpw.data:ThreeDPWData",
        "faces": "datasets.faces:FaceData",
        "bodies": "datasets.meshes.generated:BodyMeshData",
        "meshes": "datasets.meshes.folders:MeshFolderData",
        "landmarks": "datasets.landmarks.generated:LandmarkData",
        "landmark-folder": "datasets.landmarks.folders:LandmarkFolderData",
        "clothed": "datasets.deforming.bodies:ClothedData",
        "amass-meshes": "datasets.deforming.bodies:AmassMeshData",
        "hands": "datasets.deforming.hands:HandData",
        "cape": "datasets.deforming.cape:CapeData",
        "deforming4d": "datasets.deforming.files:Deforming4DData",
        "deforming": "datasets.deforming.files:DeformingFolderData",
        "clips": "datasets.video.generated:SynthClipData",
        "detected-clips": "tools.detected_clips:DetectedClipData",
        "surreal": "datasets.video.surreal:SurrealData",
        "h36m": "datasets.video.h36m:H36mData",
    },
)
