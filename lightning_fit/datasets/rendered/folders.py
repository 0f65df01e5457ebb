"""Folders of labelled pictures, whichever generator made them."""

from pathlib import Path

from lightning_fit.datasets.base import MissingDataError
from lightning_fit.formats.synthbody import SynthBody
from lightning_fit.synth.folder import MANIFEST, SynthFolder


def open_labelled(folder: str | Path) -> SynthFolder | SynthBody:
    """A folder of labelled pictures, which indexes to a `LabelledImage`.

    Args:
        folder: What `lightning-fit synth` wrote, or Microsoft's SynthBody.
    """
    folder = Path(folder).expanduser()
    if (folder / MANIFEST).is_file():
        return SynthFolder(folder)
    if SynthBody.holds(folder):
        return SynthBody(folder)
    found = f"holds neither {MANIFEST} nor pictures such as img_0000000_000.jpg" if folder.is_dir() else "is no folder"
    raise MissingDataError(f"{folder} {found}. Name the output of `lightning-fit synth`, or SynthBody's folder.")
