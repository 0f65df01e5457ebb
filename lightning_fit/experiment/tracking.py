"""Weights & Biases. Runs stay on this machine unless the user is logged in or asks otherwise.

wandb takes seconds to import, so that happens only when a run is started.
"""

import configparser
import netrc
import os
import re
import signal
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import numpy as np

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.experiment.jobs.slurm_task import job_is_ending
from lightning_fit.experiment.results import Result

if TYPE_CHECKING:
    import wandb

    from lightning_fit.methods.base import Preview

DEFAULT_PROJECT = "lightning-fit"
TRIAL_VARIABLE = "LIGHTNING_FIT_TRIAL"
"""Set for the trials of `lightning-fit sweep`, as ``WANDB_SWEEP_ID`` is for those of wandb's agent."""


def wandb_mode(asked: str = "auto") -> str:
    """``online``, ``offline`` or ``disabled``: what was asked, else ``WANDB_MODE``, else by login."""
    mode = os.environ.get("WANDB_MODE", "auto").lower() if asked == "auto" else asked
    if mode in ("auto", ""):
        return "online" if _logged_in() else "offline"
    return {"dryrun": "offline", "run": "online"}.get(mode, mode)


@contextmanager
def wandb_run(folder: Path, mode: str = "auto", **settings: Any) -> Iterator["wandb.Run | None"]:
    """A wandb run kept under ``folder``, or ``None`` when disabled. ``settings`` go to ``wandb.init``."""
    chosen = wandb_mode(mode)
    if chosen == "disabled":
        yield None
        return
    if chosen == "offline":
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # wandb would report its own crashes
        settings["mode"] = chosen
    else:
        # Left to itself, wandb also heeds the setting that `wandb offline` makes.
        settings.update(mode=None if mode == "auto" else mode, resume="allow")
    if not settings.get("project") and "WANDB_PROJECT" not in os.environ:
        settings["project"] = DEFAULT_PROJECT

    import wandb

    def start() -> "wandb.Run":
        options = wandb.Settings(console="off", quiet=True, silent=chosen == "offline")
        return wandb.init(dir=folder.absolute(), settings=options, reinit="create_new", **settings)

    if "WANDB_SWEEP_ID" in os.environ and settings.get("id") == os.environ.get("WANDB_RUN_ID"):
        settings.pop("id", None)  # the agent has chosen it, and wandb warns if it is given again
    try:
        run = start()
    except wandb.Error as error:
        raise InputError(f"wandb cannot start a run: {error} Run 'wandb login', or set wandb.mode=offline.") from None
    for name in ("log", "log_artifact"):
        setattr(run, name, _outliving_the_service(getattr(run, name)))
    run_id, offline, status, preempted = run.id, run.offline, 1, False
    try:  # as a context manager, the run would print a traceback for bad input or a stop signal
        yield run
        status = 0
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else 1
        preempted = _is_preemption(status)
        if not preempted and _is_early_stop(status):
            status = 0
            if "WANDB_SWEEP_ID" in os.environ:  # an agent counts every other status as a failure, and quits after a few
                raise SystemExit(0) from None
        raise
    finally:
        if not _finish(run, status, preempted) and not offline:
            if "WANDB_RUN_ID" not in os.environ:
                settings.setdefault("id", run_id)
            with suppress(wandb.Error):
                _finish(start(), status, preempted)


def _outliving_the_service(call: Callable[..., Any]) -> Callable[..., Any]:
    """SLURM's SIGTERM reaches wandb's service process too, which exits at once. The run must still finish its step."""

    def tolerant(*arguments: Any, **options: Any) -> Any:
        try:
            return call(*arguments, **options)
        except ConnectionError:
            message = "wandb's service process has ended, so the rest of this run is logged only to metrics.csv."
            warnings.warn(message, InputWarning, stacklevel=1)
            return None

    return tolerant


def _finish(run: "wandb.Run", status: int, preempted: bool) -> bool:
    """Whether wandb's service process was still there to be told. If not, the next run starts another."""
    import wandb

    try:
        if preempted:
            run.mark_preempting()  # the server gives such a trial to the next agent that asks
        run.finish(exit_code=status)
    except Exception:  # which kind depends on where the connection broke
        with suppress(Exception, SystemExit):
            wandb.teardown()
        return False
    return True


def _is_preemption(status: int) -> bool:
    """SLURM warns of the time limit with SIGUSR1. Its SIGTERM, unlike a sweep's, ends the whole job."""
    if status - 128 == getattr(signal, "SIGUSR1", None):
        return True
    return status - 128 == signal.SIGTERM and job_is_ending()


def _is_early_stop(status: int) -> bool:
    """wandb stops a trial with SIGTERM from its agent, or with SIGINT from within."""
    if "WANDB_SWEEP_ID" in os.environ:
        return status - 128 in (signal.SIGTERM, signal.SIGINT)
    return TRIAL_VARIABLE in os.environ and status - 128 == signal.SIGTERM


def log_images(run: "wandb.Run", key: str, images: dict[str, np.ndarray]) -> None:
    import wandb

    if images:
        run.log({key: [wandb.Image(image, caption=caption) for caption, image in images.items()]})


def log_objects(run: "wandb.Run", key: str, previews: Sequence["Preview"]) -> None:
    """The fits as glTF scenes, which can be turned around in the browser."""
    import trimesh
    import wandb

    with tempfile.TemporaryDirectory() as folder:
        objects = []
        for number, preview in enumerate(preview for preview in previews if preview.meshes):
            scene = trimesh.Scene()
            for vertices, faces, colour in preview.meshes:
                scene.add_geometry(trimesh.Trimesh(vertices, faces, vertex_colors=_bytes(colour), process=False))
            points = preview.points
            if points is not None and points.shape[-1] == 3 and np.isfinite(points).all(axis=-1).any():
                scene.add_geometry(trimesh.PointCloud(points[np.isfinite(points).all(axis=-1)]))
            path = Path(folder) / f"{number}.glb"
            scene.export(path)
            objects.append(wandb.Object3D(str(path), caption=preview.caption))
        if objects:
            run.log({key: objects})


def log_result(run: "wandb.Run", result: Result) -> None:
    """The metrics with their intervals, and the per-iteration curves, as tables."""
    import wandb

    rows = [[name, value, *result.intervals.get(name, (None, None))] for name, value in result.metrics.items()]
    tables = {"test/result": wandb.Table(columns=["metric", "mean", "low", "high"], data=rows)}
    points = [[name, step, value] for name, curve in result.curves.items() for step, value in enumerate(curve)]
    if points:
        tables["test/curves"] = wandb.Table(columns=["metric", "iteration", "mean"], data=points)
    run.log(tables)
    _outliving_the_service(run.summary.update)({"protocol": result.protocol, "samples": result.samples})


def log_model(run: "wandb.Run", name: str, files: Sequence[Path]) -> None:
    import wandb

    artifact = wandb.Artifact(re.sub(r"[^\w.-]", "-", name, flags=re.ASCII)[:100], type="model")
    for path in files:
        artifact.add_file(str(path))
    run.log_artifact(artifact)


def _bytes(colour: Any) -> np.ndarray:
    return (np.asarray(colour) * 255).round().astype(np.uint8)


def _saved_server() -> str:
    """``wandb login --host`` notes a private server in wandb's settings file."""
    settings = configparser.ConfigParser(interpolation=None)
    with suppress(configparser.Error, UnicodeError):
        settings.read(Path(os.environ.get("WANDB_CONFIG_DIR", "~/.config/wandb")).expanduser() / "settings")
    return settings.get("default", "base_url", fallback="https://api.wandb.ai")


def _logged_in() -> bool:
    """Whether there is a key in one of the places where ``wandb login`` and wandb's docs put it."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlsplit(os.environ.get("WANDB_BASE_URL") or _saved_server()).netloc
    named = os.environ.get("NETRC")
    for path in [named] if named else [Path.home() / ".netrc", Path.home() / "_netrc"]:
        try:
            return host in netrc.netrc(Path(path).expanduser()).hosts
        except (OSError, netrc.NetrcParseError):
            continue
    return False
