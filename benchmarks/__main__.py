"""The command line of the benchmarks."""

import platform
import statistics
import subprocess
import sys
import timeit
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import torch
import typer
from threadpoolctl import threadpool_limits

from benchmarks import headset, mesh_fit, posing, report, runs, training, video
from benchmarks.timing import Bench
from lightning_fit.common.errors import InputError
from lightning_fit.experiment.config import load_config


def help_seconds(bench: Bench) -> float:
    """By the wall clock, in a new process each time."""
    command = [sys.executable, "-m", "lightning_fit", "--help"]
    times = timeit.repeat(lambda: subprocess.run(command, check=True, capture_output=True), number=1, repeat=5)
    return statistics.median(times)


MEASUREMENTS: dict[str, Callable[[Bench], object]] = {
    "sparse_vs_smplx": posing.sparse_vs_smplx,
    "mesh_vs_smplx": posing.mesh_vs_smplx,
    "mesh_fit_vs_smplfitter": mesh_fit.mesh_fit_vs_smplfitter,
    "fit_mesh_vs_smplfitter": mesh_fit.fit_mesh_vs_smplfitter,
    "hmd_vs_lbfgs": headset.hmd_vs_lbfgs,
    "step_vs_smplx": posing.step_vs_smplx,
    "stream_vs_eager": headset.stream_vs_eager,
    "video_vs_detector": video.video_vs_detector,
    "startup": headset.startup,
    "streaming": headset.streaming,
    "training": training.training,
    "scaling": headset.scaling,
    "data_size": runs.data_size,
    "ddp": runs.ddp,
    "help": help_seconds,
}

app = typer.Typer(add_completion=False)


@app.command()
def main(
    overrides: Annotated[list[str] | None, typer.Argument(help="Such as data=cmu data.root=PATH.")] = None,
    only: Annotated[list[str] | None, typer.Option(help=f"Any of: {', '.join(MEASUREMENTS)}.", metavar="KEY")] = None,
    device: Annotated[str, typer.Option(help="Such as cpu, cuda or cuda:1.")] = "cpu",
    threads: Annotated[int, typer.Option(min=1, help="For every library.")] = 1,
    seconds: Annotated[float, typer.Option(min=0, help="How long each measurement repeats for.")] = Bench.seconds,
    cpu_time: Annotated[bool, typer.Option("--cpu-time", help="Count CPU time, for a busy machine.")] = False,
    compile: Annotated[bool, typer.Option(help="Also time the headset fitters through torch.compile.")] = True,
    as_json: Annotated[bool, typer.Option("--json/--markdown", help="What to print.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the ratios in this image.", dir_okay=False)] = None,
) -> None:
    """Time lightning_fit beside its rivals."""
    if unknown := [key for key in only or () if key not in MEASUREMENTS]:
        raise typer.BadParameter(
            f"there is no {unknown[0]}. Choose from {', '.join(MEASUREMENTS)}.", param_hint="--only"
        )
    if other := [key for key in overrides or () if not key.startswith(("data=", "data."))]:
        raise typer.BadParameter(f"{other[0]} is not a data key, and only the data can be changed.")
    bench = Bench(_device(device), seconds, cpu_time, tuple(overrides or ()), compile)
    if cpu_time and bench.device.type != "cpu":
        raise typer.BadParameter("it would leave out the device's time.", param_hint="--cpu-time")
    torch.set_num_threads(threads)
    results = {}
    try:
        setting = _describe(bench)
        with threadpool_limits(threads), redirect_stdout(sys.stderr):
            for key in only or MEASUREMENTS:
                print(f"measuring {key}", flush=True)
                results[key] = MEASUREMENTS[key](bench)
    except InputError as error:
        sys.exit(f"error: {error}")
    print((report.as_json if as_json else report.as_markdown)(results, setting))
    if plot:
        report.plot(results, plot)


def _device(name: str) -> torch.device:
    try:
        device = torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise typer.BadParameter(str(error).partition("\n")[0], param_hint="--device") from None
    if device.index is not None:
        torch.accelerator.set_device_index(device.index)  # the clock waits for the current device
    return device


def _describe(bench: Bench) -> str:
    module, info = torch.get_device_module(bench.device), Path("/proc/cpuinfo")
    if hasattr(module, "get_device_name"):
        hardware = module.get_device_name(bench.device)
    else:
        named = info.read_text().partition("model name")[2] if info.exists() else ""
        hardware = named.partition("\n")[0].strip("\t :") or platform.machine()
    clock, data = "CPU time" if bench.cpu_time else "wall clock", load_config("hmd", bench.overrides).data.name
    threads = f"{torch.get_num_threads()} thread{'s' * (torch.get_num_threads() > 1)}"
    return f"{hardware} (`{bench.device}`), {threads}, {clock}, torch {torch.__version__}, `{data}` motion"


if __name__ == "__main__":
    app()
