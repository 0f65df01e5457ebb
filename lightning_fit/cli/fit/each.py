"""`--each`: many takes in one process. A record beside the outputs lets a second call do only what is left."""

import hashlib
import json
import os
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import typer

from lightning_fit.common.errors import InputError, explain
from lightning_fit.common.files import atomic_path, check_version, natural_key
from lightning_fit.common.wording import counted

FORMAT_VERSION = 1

_OURS = "lightning-fit-"
_NAME = "{name}"
_COLUMNS = ("input_used", "error_mm", "held_out_error_mm", "height_m", "slide_mm_s", "hover_mm")


class Takes(NamedTuple):
    """What counts as one take in a folder."""

    command: str
    files: str
    """Suffixes, between spaces."""
    folders: str = ""
    """A subfolder is one take if it holds files with these suffixes. Any other is searched for takes."""

    @property
    def record(self) -> str:
        """Each command has its own, so that one's outputs can be the takes of the next."""
        return f"{_OURS}{self.command}.json"


_VIDEOS = ".mp4 .mov .m4v .avi .mkv .webm .mpg .mpeg .mts .wmv .gif"
_PICTURES = ".png .jpg .jpeg .bmp .tif .tiff .webp"
_TAKES = (
    Takes("convert", ".bvh .amc .npz .pkl .npy .pt .glb .gltf .vrm .vrma .fbx"),
    Takes("depth", ".npy .png .ply .obj", ".npy .png .ply .obj"),
    Takes("face", f".json .npy .npz .pts {_VIDEOS}", ".json .pts .txt"),
    Takes("hmd", ".csv .tsv .json .jsonl .ndjson .bsor"),
    Takes("keypoints", ".json .npz .npy .csv", ".json .txt"),
    Takes("mesh", ".obj .ply .npy .npz", ".obj .ply"),
    Takes("multiview", "", f".json .npz .csv .txt {_VIDEOS} {_PICTURES}"),
    Takes("points", ".c3d .trc .csv .tsv .json .jsonl .npz .npy", ".json"),
    Takes("scan", ".obj .ply", ".obj .ply .png"),
    Takes("video", _VIDEOS, _PICTURES),
)
TAKES = {takes.command: takes for takes in _TAKES}


def find_takes(folder: Path, takes: Takes, written: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """In natural order, without hidden files and without what `--each` has written."""
    for path in sorted(folder.iterdir(), key=natural_key):
        if path.name.startswith((".", _OURS)) or path.resolve() in written:
            continue
        if not path.is_dir():
            if path.suffix.lower() in takes.files.split():
                yield path
            continue
        within = written | _written(path, takes)
        if takes.folders and any(find_takes(path, Takes(takes.command, takes.folders), within)):
            yield path
        elif not path.is_symlink():
            yield from find_takes(path, takes, within)


def _written(folder: Path, takes: Takes) -> frozenset[Path]:
    entries = _read_record(folder / takes.record).values()
    return frozenset((folder / path).resolve() for entry in entries for path in entry["outputs"])


class Batch:
    """The takes of one call, and where each one's outputs go.

    Args:
        folder: What `--each` names. It holds the takes, or where `inputs` name them, receives the outputs.
        inputs: Takes, or one folder of them.
        out: Each a folder for .npz files, a suffix such as `.glb`, or a path in which `{name}` stands for a take.
    """

    def __init__(self, folder: Path, inputs: Sequence[Path], out: Sequence[Path], takes: Takes) -> None:
        if not inputs and not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give --each the folder that holds the takes.")
        default = folder if inputs else folder / "fits"
        self.patterns = [_pattern(path, default) for path in out or [Path(".npz")]]
        self.folder = next(parent for parent in self.patterns[0].parents if _NAME not in str(parent))
        self.record_path = self.folder / takes.record
        self.record = _read_record(self.record_path)

        root = folder if not inputs else inputs[0] if len(inputs) == 1 and inputs[0].is_dir() else None
        written = _written(self.folder, takes)
        found = inputs if root is None else find_takes(root, takes, written)
        paths = [path for path in dict.fromkeys(found) if path.resolve() not in written]
        if not paths:
            raise InputError(f"{root or folder} holds no takes ({takes.files or 'a folder for each'}). Check the path.")
        whole = {path: path.absolute() if root else path.parent.resolve() / path.name for path in paths}
        base = root.absolute() if root else os.path.commonpath([path.parent for path in whole.values()])
        names = {path: whole[path].relative_to(base) for path in paths}
        stems = Counter(name.with_suffix("") for name in names.values())
        self.takes = {
            (name if stems[name.with_suffix("")] > 1 or path.is_dir() else name.with_suffix("")).as_posix(): path
            for path, name in names.items()
        }
        sources = {path.resolve() for path in paths}
        for path in (path for name in self.takes for path in self.outputs(name) if path.resolve() in sources):
            raise InputError(f"{path} is one of the takes, and would be overwritten. Write to another folder.")

    def outputs(self, name: str) -> list[Path]:
        return [Path(str(pattern).replace(_NAME, name)) for pattern in self.patterns]

    def run(self, work: Callable[[Path, list[Path]], dict[str, Any]], settings: object, as_json: bool) -> None:
        """Call `work` on each take that is not done with these `settings`, and report. It returns the summary."""
        for number, (name, source) in enumerate(self.takes.items(), start=1):
            stamp, earlier = _stamp(source, settings, self.outputs(name)), self.record.get(name, {})
            done = earlier.get("stamp") == stamp and earlier["status"] != "failed"
            done = done and all((self.folder / path).exists() for path in earlier["outputs"])
            typer.echo(f"[{number}/{len(self.takes)}] {name!r}{' is done already' * done}", err=True)
            if not done:
                entry = {"input": str(source), "stamp": stamp} | _attempt(work, source, self.outputs(name))
                # Relative paths let the folder be moved. Earlier outputs are remembered, so that none becomes a take.
                fresh = [os.path.relpath(Path(path).resolve(), self.folder.resolve()) for path in entry["outputs"]]
                kept = [path for path in earlier.get("outputs", []) if (self.folder / path).exists()]
                self.record[name] = entry | {"outputs": list(dict.fromkeys([*fresh, *kept]))}
                _write(self.record_path, json.dumps({"format_version": FORMAT_VERSION, "takes": self.record}))
        self._report(as_json)

    def _report(self, as_json: bool) -> None:
        from lightning_fit.experiment.report.tables import Table, plain_console

        table = self.record_path.with_suffix(".csv")
        entries = {name: self.record[name] for name in self.takes}
        columns = [key for key in _COLUMNS if any(key in entry.get("quality", {}) for entry in entries.values())]
        rows = [
            [name, entry["status"], entry.get("samples"), *map(entry.get("quality", {}).get, columns), _note(entry)]
            for name, entry in entries.items()
        ]
        headings = ["take", "status", "frames", *columns, "note"]
        _write(table, Table(headings, rows).csv())
        if as_json:
            takes = [
                {"take": name}
                | {key: value for key, value in entry.items() if key != "stamp"}
                | {"outputs": [os.path.normpath(self.folder / path) for path in entry["outputs"]]}
                for name, entry in entries.items()
            ]
            typer.echo(json.dumps({"format_version": FORMAT_VERSION, "takes": takes}, indent=2))
        else:
            Table(headings, [[*row[:-1], _shortened(str(row[-1]))] for row in rows]).print(plain_console())
            typer.echo(f"Wrote {table}")
        if failed := sum(entry["status"] == "failed" for entry in entries.values()):
            raise InputError(
                f"{failed} of {counted(len(entries), 'take')} failed; {table} says why. "
                "Run the same command again to retry them."
            )


def _pattern(path: Path, default: Path) -> Path:
    text = str(path).replace("*", _NAME).replace("{}", _NAME).replace("{stem}", _NAME)
    if _NAME in text:
        return Path(text)
    if path.is_dir() or not (path.suffix or path.name.startswith(".")):
        return path / f"{_NAME}.npz"
    if not path.suffix:
        return (path.parent if path.parent.parts else default) / f"{_NAME}{path.name}"
    return path.with_suffix("") / f"{_NAME}{path.suffix}"


def _read_record(path: Path) -> dict[str, dict[str, Any]]:
    from lightning_fit.common.text import read_json  # loads NumPy, which --help does without

    if not path.exists():
        return {}
    record = read_json(path)
    takes = record.get("takes") if isinstance(record, dict) else None
    if not isinstance(takes, dict) or not all(
        isinstance(entry, dict) and "status" in entry and isinstance(entry.get("outputs"), list)
        for entry in takes.values()
    ):
        raise InputError(f"{path} is damaged. Delete it, and every take is done again.")
    check_version(record.get("format_version"), FORMAT_VERSION, path)
    return takes


def file_state(path: Path) -> list[tuple[int, int]]:
    """The size and the time of change of a file, or of all the files in a folder."""
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [(file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file()]


def _stamp(source: Path, *settings: object) -> str:
    return hashlib.sha256(repr((file_state(source), settings)).encode(errors="replace")).hexdigest()[:16]


def _attempt(work: Callable[[Path, list[Path]], dict[str, Any]], source: Path, out: list[Path]) -> dict[str, Any]:
    try:
        summary = work(source, out)
    except Exception as error:  # An unexpected error in one take must not end the whole batch.
        if (message := explain(error)) is None:
            traceback.print_exc()
            message = f"{source}: {type(error).__name__}: {error}"
        typer.echo(f"error: {message}", err=True)
        return {"status": "failed", "error": message, "outputs": []}
    return summary | {"status": "warning" if summary["warnings"] else "ok"}


def _note(entry: dict[str, Any]) -> str:
    notes = [entry["error"]] if "error" in entry else entry.get("warnings", [])
    return " ".join(note.removeprefix(entry.get("input", "")).lstrip(":, ") for note in notes)


def _shortened(text: str) -> str:
    return text if len(text) <= 70 else f"{text[:67]}..."


def _write(path: Path, text: str) -> None:
    with atomic_path(path) as staged:
        staged.write_text(text, encoding="utf-8")
