"""Where shipped files and caches are."""

import os
from importlib import resources
from pathlib import Path

import platformdirs


def asset(name: str) -> Path:
    """A shipped file or folder, such as `configs/hmd.yaml`: inside the wheel, or beside the package in a checkout."""
    package = Path(str(resources.files("lightning_fit")))
    bundled = package / "assets"
    return (bundled if bundled.is_dir() else package.parent) / name


def cache_dir() -> Path:
    """`LIGHTNING_FIT_CACHE`, or else the user's cache folder."""
    folder = Path(os.environ.get("LIGHTNING_FIT_CACHE") or platformdirs.user_cache_path("lightning_fit"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder
