"""Where shipped files and caches are."""

import os
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

import platformdirs

from lightning_fit.common.errors import InputError


def asset(name: str) -> Path:
    """A shipped file or folder, such as `configs/hmd.yaml`: inside the wheel, or beside the package in a checkout."""
    package = Path(str(resources.files("lightning_fit")))
    bundled = package / "assets"
    return (bundled if bundled.is_dir() else package.parent) / name


def shipped_or_file(choice: str | Path, shipped: Mapping[str, str], key: str) -> Path:
    """The asset that `choice` names, or else the user's file. `key` is what an error calls the setting."""
    if isinstance(choice, str) and choice in shipped:
        return asset(shipped[choice])
    if not (path := Path(choice).expanduser()).is_file():
        raise InputError(f"{key} is '{choice}', which is not a file. Give one, or use {' or '.join(shipped)}.")
    return path


def cache_dir() -> Path:
    """`LIGHTNING_FIT_CACHE`, or else the user's cache folder."""
    folder = Path(os.environ.get("LIGHTNING_FIT_CACHE") or platformdirs.user_cache_path("lightning_fit"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder
