"""Finding a Blender to run, and installing one.

Blender's Python module wants one version of Python and an old NumPy, so it lives in an environment of its own.
"""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from filelock import FileLock

from lightning_fit.common.assets import cache_dir
from lightning_fit.common.errors import InputError

SETUP_COMMAND = "lightning-fit data download blender"
VARIABLE = "LIGHTNING_FIT_BLENDER"
REMEDY = f"Run `{SETUP_COMMAND}`, or set {VARIABLE} to the executable of Blender 4.5 or later."

_RELEASES = {"3.11": "bpy==4.5.*", "3.13": "bpy==5.2.*"}
"""The long-term release that is built for each version of Python."""
_UNFINISHED = "unfinished"


def find_blender(given: str | Path | None = None, purpose: object = "Cycles") -> Path:
    """The program that is given, or named by `LIGHTNING_FIT_BLENDER`, or else the one that was installed.

    It is a `blender` executable or a Python that has `bpy`. A folder is an environment that holds such a Python.
    """
    named = given or os.environ.get(VARIABLE)
    place = Path(named).expanduser() if named else cache_dir() / "blender"
    if (place / _UNFINISHED).exists():
        raise InputError(f"The installation of Blender in {place} was not finished. {REMEDY}")
    if program := shutil.which(_python_in(place) if place.is_dir() else place):
        return Path(program).absolute()
    if named:
        origin = "" if given else f", which {VARIABLE} names,"
        raise InputError(f"{named}{origin} is not Blender or a folder that it was installed in. {REMEDY}")
    raise InputError(f"{purpose} needs Blender, which is not installed in {place}. {REMEDY}")


def install_blender(folder: str | Path | None = None) -> Path:
    """Put `bpy` from PyPI in a new virtual environment, unless it is there already, and return the folder."""
    folder = Path(folder or cache_dir() / "blender").expanduser().absolute()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(cache_dir() / "blender.lock"):
        if not (folder / _UNFINISHED).exists() and folder.exists():
            if any(folder.glob("[Ll]ib/**/site-packages/bpy")):
                return folder
            if not folder.is_dir() or any(folder.iterdir()):
                raise InputError(f"{folder} holds something other than Blender. Choose an empty folder with --root.")
        python, release = _base_python()
        # An environment cannot be moved, so it is made in place and marked until it is whole.
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        (folder / _UNFINISHED).touch()
        try:
            if find_spec("pip"):
                _run(python, "-m", "venv", "--without-pip", folder)
                pip = [sys.executable, "-m", "pip", "--python", str(_python_in(folder))]
            else:
                _run(python, "-m", "venv", folder)
                pip = [str(_python_in(folder)), "-m", "pip"]
            _run(*pip, "install", "--no-input", "--no-compile", "--only-binary", ":all:", release)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        (folder / _UNFINISHED).unlink()
    return folder


def _python_in(environment: Path) -> Path:
    return environment / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def _base_python() -> tuple[str, str]:
    """A Python that `bpy` is built for, this one if possible, and the release that goes with it."""
    own = f"{sys.version_info.major}.{sys.version_info.minor}"
    if own in _RELEASES:
        return sys.executable, _RELEASES[own]
    for version, release in _RELEASES.items():
        if python := shutil.which(f"python{version}"):
            return python, release
    wanted = " or ".join(f"python{version}" for version in _RELEASES)
    raise InputError(
        f"Blender's Python module is not built for Python {own}. Put {wanted} on the PATH, "
        f"or install Blender itself and set {VARIABLE} to its executable."
    )


def _run(*command: str | Path) -> None:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        said = "\n".join((done.stderr.strip() or done.stdout.strip()).splitlines()[-4:])
        raise InputError(
            f"Blender could not be installed:\n{said}\nCheck the network and that 1.5 GB are free, and try again. "
            f"Or install Blender itself and set {VARIABLE} to its executable."
        )
