"""Fetching Google's BlazePose models (Apache-2.0) out of Google's own packages on PyPI and npm.

Nothing in them is installed or run. Each model is read out of its archive, and kept only if its hash is right.
"""

import hashlib
import http.client
import os
import shutil
import tarfile
import tempfile
import urllib.request
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from lightning_fit.common.assets import cache_dir
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path

VARIABLE = "LIGHTNING_FIT_BLAZEPOSE"
"""Names a folder that already holds the models."""
OFFLINE = "LIGHTNING_FIT_OFFLINE"
"""When this is set, the models are not fetched on first use."""

_TIMEOUT_SECONDS = 20


class Unavailable(InputError):
    """BlazePose cannot be had on this machine just now."""


class Package(NamedTuple):
    url: str
    members: dict[str, str]
    """Each model's path in the archive, and its SHA-256."""


PACKAGES = (
    Package(
        "https://files.pythonhosted.org/packages/9f/99/5da7ae7f7e25847383bc2fe5a9adc7ce150dd371682f486c0666b407cad7/"
        "mediapipe-0.10.21-cp312-cp312-manylinux_2_28_x86_64.whl",
        {
            "mediapipe/modules/pose_detection/pose_detection.tflite": (
                "9ba9dd3d42efaaba86b4ff0122b06f29c4122e756b329d89dca1e297fd8f866c"
            ),
            "mediapipe/modules/holistic_landmark/hand_recrop.tflite": (
                "67d996ce96f9d36fe17d2693022c6da93168026ab2f028f9e2365398d8ac7d5d"
            ),
            "mediapipe/modules/hand_landmark/hand_landmark_full.tflite": (
                "11c272b891e1a99ab034208e23937a8008388cf11ed2a9d776ed3d01d0ba00e3"
            ),
            "mediapipe/modules/face_landmark/face_landmark.tflite": (
                "1055cb9d4a9ca8b8c688902a3a5194311138ba256bcc94e336d8373a5f30c814"
            ),
        },
    ),
    Package(
        "https://registry.npmjs.org/@mediapipe/pose/-/pose-0.5.1675469404.tgz",
        {"package/pose_landmark_heavy.tflite": "59e42d71bcd44cbdbabc419f0ff76686595fd265419566bd4009ef703ea8e1fe"},
    ),
)


def default_root() -> Path:
    """Where the models are looked for, and where `data download blazepose` puts them."""
    return Path(os.environ.get(VARIABLE) or cache_dir() / "downloads" / "blazepose").expanduser()


def find_models() -> Path:
    """The folder that the environment names, as it is. Otherwise the cache's, after fetching what it lacks."""
    root = default_root()
    if os.environ.get(VARIABLE):
        return root
    if os.environ.get(OFFLINE) and any(_missing(package, root) for package in PACKAGES):
        raise Unavailable(
            f"BlazePose is not in {root}, and {OFFLINE} is set. Run: lightning-fit data download blazepose."
        )
    return download(root)


def download(root: Path) -> Path:
    """Put into `root` each model that is absent or damaged. A package's archive that lies in `root` is not fetched."""
    for package in PACKAGES:
        if missing := _missing(package, root):
            local = root / PurePosixPath(package.url).name
            try:
                with local.open("rb") if local.is_file() else _fetch(package.url) as archive:
                    for member in missing:
                        content = _read_member(archive, member)
                        if hashlib.sha256(content).hexdigest() != package.members[member]:
                            source = local if local.is_file() else package.url
                            raise Unavailable(f"{source} does not hold BlazePose as published. Check any proxy.")
                        with atomic_path(root / PurePosixPath(member).name) as staged:
                            staged.write_bytes(content)
            except OSError as error:
                raise Unavailable(
                    f"Cannot write BlazePose to {root}: {error.strerror}. Choose another folder."
                ) from None
    return root


def _missing(package: Package, root: Path) -> list[str]:
    def is_whole(path: Path, digest: str) -> bool:
        return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == digest

    return [name for name, digest in package.members.items() if not is_whole(root / PurePosixPath(name).name, digest)]


def _fetch(url: str) -> IO[bytes]:
    archive = tempfile.TemporaryFile()  # noqa: SIM115 (the caller closes it)
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            shutil.copyfileobj(response, archive)
    except (OSError, http.client.HTTPException) as error:
        archive.close()
        raise Unavailable(
            f"BlazePose could not be fetched from {url} ({getattr(error, 'reason', error)}). With a network, run "
            f"'lightning-fit data download blazepose --root DIR', and set {VARIABLE}=DIR here."
        ) from None
    return archive


def _read_member(archive: IO[bytes], member: str) -> bytes:
    """Empty if the archive is damaged or lacks the member."""
    try:
        if zipfile.is_zipfile(archive):
            with zipfile.ZipFile(archive) as wheel:
                return wheel.read(member)
        archive.seek(0)
        with tarfile.open(fileobj=archive) as tar:
            file = tar.extractfile(member)
            return file.read() if file else b""
    except (KeyError, EOFError, zipfile.BadZipFile, tarfile.TarError, zlib.error):
        return b""
