"""Fetching the CMU motion capture database from its site, in a way that survives being interrupted.

A file is written as `NAME.part` and renamed once it is whole, so a second run passes over what is finished and asks
the server for just the rest of what is not.
"""

import http.client
import itertools
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterable, Iterator
from http import HTTPStatus
from pathlib import Path

from filelock import FileLock, Timeout

from lightning_fit.common.assets import cache_dir
from lightning_fit.common.errors import InputError

URL = "http://mocap.cs.cmu.edu/subjects"
SUBJECTS = range(1, 145)
CREDIT = (
    "The data used in this project was obtained from mocap.cs.cmu.edu. "
    "The database was created with funding from NSF EIA-0196217."
)

_GAP = 12
"""Trial numbers have holes. This many absent trials in a row end a subject."""
_ATTEMPTS = 4
_RETRY_SECONDS = 2.0
_TIMEOUT_SECONDS = 60
_BLOCK = 1 << 16


def default_root() -> Path:
    """Where `data download cmu` puts the database, and where `data=cmu` looks for it."""
    return cache_dir() / "downloads" / "cmu"


def download(
    root: Path, subjects: Iterable[int] = SUBJECTS, url: str = URL, report: Callable[[Path], None] | None = None
) -> list[Path]:
    """Fetch each subject's skeleton and trials into `root/subjects/NN/`. Returns their files, old and new."""
    if not url.startswith(("http://", "https://")):
        raise InputError(f"'{url}' is not a web address. Give one that starts with http:// or https://.")
    files = []
    try:
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / ".download.lock", timeout=0):
            for subject in subjects:
                for path in _subject_files(root / "subjects" / f"{subject:02d}", f"{url.rstrip('/')}/{subject:02d}"):
                    files.append(path)
                    if report:
                        report(path)
    except Timeout:
        raise InputError(f"Another download is writing to {root}. Wait for it to end.") from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {root}: {error.strerror}. Free some space, or choose another folder."
        ) from None
    if not files:
        raise InputError(f"{url} has none of those subjects. Check the address and the numbers (CMU's are 1 to 144).")
    return files


def _subject_files(folder: Path, url: str) -> Iterator[Path]:
    skeleton = folder / f"{folder.name}.asf"
    if not _fetch(f"{url}/{skeleton.name}", skeleton):
        return
    yield skeleton
    absent = 0
    for trial in itertools.count(1):
        path = folder / f"{folder.name}_{trial:02d}.amc"
        absent = 0 if _fetch(f"{url}/{path.name}", path) else absent + 1
        if absent == _GAP:
            return
        if not absent:
            yield path


def _fetch(url: str, path: Path) -> bool:
    """Whether the file is here now; False if the server has no such file."""
    if path.exists():
        return True
    part = path.with_name(f"{path.name}.part")
    for attempt in range(_ATTEMPTS):
        time.sleep(_RETRY_SECONDS * attempt)
        try:
            _continue(url, part)
        except urllib.error.HTTPError as error:
            error.close()
            if error.code in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
                return False
            if error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                part.unlink()
            cause = f"the server answered {error.code}"
        except (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError) as error:
            cause = str(getattr(error, "reason", error))
        else:
            _check_content(url, part)
            part.replace(path)
            return True
    raise InputError(f"Could not fetch {url}: {cause}. What has arrived is kept: run the same command to go on.")


def _continue(url: str, part: Path) -> None:
    have = part.stat().st_size if part.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
        resumed = response.status == HTTPStatus.PARTIAL_CONTENT
        if resumed and not response.headers.get("Content-Range", "").startswith(f"bytes {have}-"):
            part.unlink(missing_ok=True)
            raise http.client.HTTPException("the server sent another part than was asked for")
        part.parent.mkdir(parents=True, exist_ok=True)
        with part.open("ab" if resumed else "wb") as file:
            while block := response.read1(_BLOCK):
                file.write(block)
        if response.length:
            raise http.client.HTTPException(f"the connection closed {response.length:,} bytes early")


def _check_content(url: str, part: Path) -> None:
    """A proxy or a sign-in page may answer every address with HTML."""
    with part.open("rb") as file:
        start = file.read(1 << 14).lstrip().lower()
    if start.startswith(b"<") or b"root" not in start:
        part.unlink()
        raise InputError(f"{url} is not motion capture data. Check the address, and any proxy or sign-in page.")
