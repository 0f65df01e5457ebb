"""A detector by its name, folder or file. Plug-ins join through the entry point group `lightning_fit.detectors`."""

import warnings
from pathlib import Path

from lightning_fit.common.errors import InputWarning
from lightning_fit.datasets.downloads.blazepose import Unavailable
from lightning_fit.experiment.registry import Registry
from lightning_fit.fitting.detectors.base import Detector

DEFAULT_DETECTOR = "blazepose"

DETECTORS: Registry[Detector] = Registry(
    "detector", "lightning_fit.detectors", {"blazepose": "fitting.detectors.blazepose:BlazePose"}
)


def load_detector(detector: str | Path | Detector | None = None) -> Detector:
    """A detector of people and their landmarks.

    Args:
        detector: `blazepose` (the default), a folder of its `.tflite` files, `landmarks`, a run folder or checkpoint
            of that method, or a plug-in's name. If BlazePose cannot be fetched, `landmarks` stands in, with a warning.
    """
    if isinstance(detector, Detector):
        return detector
    name, alone = str(detector or DEFAULT_DETECTOR), False
    if name in DETECTORS.names():
        try:
            return DETECTORS[name]()
        except Unavailable as error:
            message = f"{error} The landmarks model is used in its place, and is much less accurate on real pictures."
            warnings.warn(message, InputWarning, stacklevel=2)
            name, alone = "landmarks", True
    elif any((folder := Path(name).expanduser()).glob("*.tflite")):
        from lightning_fit.fitting.detectors.blazepose import BlazePose

        return BlazePose(folder)
    from lightning_fit.fitting.landmarks import LandmarkDetector  # loads timm

    return LandmarkDetector.load(name, guide=None if alone else "auto")
