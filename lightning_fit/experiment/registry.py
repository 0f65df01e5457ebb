"""Names of methods and data sets. A class is imported only when its name is used.

A config file can name nothing but these, so loading one never runs code of its choosing. An
installed package adds names through the entry-point groups ``lightning_fit.methods`` and
``lightning_fit.data``; a script or notebook calls ``METHODS.add``.
"""

import difflib
from collections.abc import Iterable
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from lightning_fit.common.errors import InputError

if TYPE_CHECKING:
    from lightning_fit.datasets.base import DataModule
    from lightning_fit.methods.base import Method

T = TypeVar("T")


class Registry(Generic[T]):
    """Built-in names first, then added classes, then entry points."""

    def __init__(self, kind: str, group: str, package: str, built_in: dict[str, str]) -> None:
        self.kind = kind
        self.group = group
        self.built_in = {name: EntryPoint(name, f"{package}.{path}", group) for name, path in built_in.items()}
        self.added: dict[str, type[T]] = {}

    def add(self, name: str, component: type[T]) -> None:
        """Make a class available under ``name`` in this process."""
        if name in self.built_in:
            raise InputError(f"{name!r} is the name of a built-in {self.kind}. Choose another.")
        self.added[name] = component

    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.built_in, *self.added, *sorted(entry_points(group=self.group).names)]))

    def __getitem__(self, name: str) -> type[T]:
        if name in self.built_in:
            return self.built_in[name].load()
        if name in self.added:
            return self.added[name]
        for entry in entry_points(group=self.group, name=name):
            return entry.load()
        raise InputError(f"There is no {self.kind} called {name!r}. {suggest(name, self.names())}")


def suggest(unknown: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known name, or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(unknown.lower(), known, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(known) or '(none)'}."


METHODS: "Registry[Method[Any, Any]]" = Registry(
    "method",
    "lightning_fit.methods",
    "lightning_fit.methods",
    {
        "hmd": "fitter.hmd:HmdFitter",
        "hmd-temporal": "fitter.temporal:TemporalHmdFitter",
        "keypoints": "fitter.keypoints:KeypointFitter",
        "face": "fitter.face:FaceFitter",
        "hmd-lbfgs": "fitter.hmd_lbfgs:HmdLbfgs",
        "face-lm": "fitter.face_lm:FaceLm",
        "acap": "acap.module:Acap",
    },
)

BASELINES = ("hmd-lbfgs", "face-lm")
"""The built-in methods that are not trainable, known here so that ``list`` need not import them."""

DATA_SETS: "Registry[DataModule[Any]]" = Registry(
    "data set",
    "lightning_fit.data",
    "lightning_fit.datasets",
    {
        "sampled": "sampled:SampledData",
        "cmu": "cmu:CmuData",
        "amass": "amass:AmassData",
        "3dpw": "threedpw:ThreeDPWData",
        "faces": "faces:FaceData",
        "bodies": "mesh_bodies:BodyMeshData",
        "meshes": "mesh_folders:MeshFolderData",
    },
)
