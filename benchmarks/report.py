"""The measurements as JSON, Markdown and a plot."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.runs import ALONE
from benchmarks.timing import Comparison, Timing

Results = dict[str, Any]


def as_json(results: Results, setting: str) -> str:
    """Each ratio as a number under its key, and all that was measured under `details`."""
    comparisons = _comparisons(results)
    details = results | {key: asdict(c) | {"met": c.met} for key, c in comparisons.items()}
    ratios = {key: comparison.ratio for key, comparison in results.items() if hasattr(comparison, "ratio")}
    return json.dumps({**ratios, "setting": setting, "details": details}, default=asdict, indent=2)


def as_markdown(results: Results, setting: str) -> str:
    parts = [f"{setting}."]
    if comparisons := _comparisons(results):
        rows = [
            (f"`{key}`", c.work, f"**{c.ratio:.3g}**", f"{c.target:g}", "yes" if c.met else "no")
            for key, c in comparisons.items()
        ]
        parts.append(_table(("Key", "Work", "Times faster", "Target", "Met"), rows))
        rows = [
            (f"`{key}`", *_cells(side), c.error_unit)
            for key, c in comparisons.items()
            for side in (c.ours, *c.also, c.rival)
        ]
        parts.append(_table(("Key", "Who", "Median, ms", "Calls", "Peak MB", "Error", "Which is"), rows))
    if rates := results.get("training"):
        header = "Training", "Batch", "Samples/s", "Waiting for data", "Of matrix-product peak", "Gradients, MB"
        counts = "Operations", "Waits for the device", "Copies to it"
        rows = [
            (
                *(f"`{name}`", r.batch, f"{r.samples_per_second:,.0f}", f"{r.data_share:.1%}", f"{r.peak_share:.0%}"),
                *(f"{r.gradient_mb:.1f}", f"{r.operations:,}", r.synchronisations, r.host_copies),
            )
            for name, r in rates.items()
        ]
        parts.append(_table((*header, *counts), rows))
    if costs := results.get("scaling"):
        rows = [(f"{cost.frames:,}", f"{cost.seconds:.2f}", _megabytes(cost.peak_mb)) for cost in costs]
        parts.append(_table(("Frames through `hmd-temporal`", "Seconds", "Peak MB"), rows))
    if live := results.get("streaming"):
        header = "`HeadsetTracker.step`", "Median, ms", "99th percentile, ms", "Start, s", "From eager, mm"
        rows = [
            (name, f"{t.median_ms:.2f}", f"{t.p99_ms:.2f}", f"{t.start_seconds:.1f}", f"{t.difference_mm:.3f}")
            for name, t in live.items()
        ]
        parts.append(_table(header, rows))
    if runs := results.get("data_size"):
        rows = [
            (f"{r.frames:,}", f"{r.prepare_seconds:.1f}", f"{r.samples_per_second:,.0f}", _megabytes(r.peak_mb))
            for r in runs
        ]
        parts.append(_table(("Training frames of `hmd`", "Preparation, s", "Samples/s", "Peak MB"), rows))
    if ddp := results.get("ddp"):
        rows = [(name, f"{rate:,.0f}", f"{rate / ddp[ALONE]:.2f}") for name, rate in ddp.items()]
        parts.append(_table(("`train hmd`, one thread a process", "Samples/s", "Speed-up"), rows))
    if start := results.get("startup"):
        parts.append(
            f"`fit hmd` on two seconds: {start.seconds:.2f} s, which is {start.ratio:.2f} times `import torch`. "
            f"Peak MB: {_megabytes(start.peak_mb)}."
        )
    if seconds := results.get("help"):
        parts.append(f"`lightning-fit --help`: {seconds:.2f} s.")
    return "\n\n".join(parts)


def plot(results: Results, path: Path) -> None:
    comparisons = dict(reversed(_comparisons(results).items()))
    figure = Figure(figsize=(7, 1.1 + 0.4 * len(comparisons)), layout="constrained")
    axes = figure.subplots()
    for row, comparison in enumerate(comparisons.values()):
        axes.barh(row, comparison.ratio - 1, 0.6, left=1, color="#3b78b8" if comparison.met else "#d9a441")
        axes.vlines(comparison.target, row - 0.42, row + 0.42, color="black")
        end = comparison.ratio, row
        axes.annotate(f"{comparison.ratio:.3g}", end, (5, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(len(comparisons)), list(comparisons))
    axes.set(xscale="log", xlabel="times faster than the rival (black: target; yellow: not met)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def _comparisons(results: Results) -> dict[str, Comparison]:
    return {key: value for key, value in results.items() if isinstance(value, Comparison)}


def _cells(timing: Timing) -> tuple[object, ...]:
    slowest = "" if timing.p99_milliseconds is None else f" (99%: {timing.p99_milliseconds:.1f})"
    return (
        timing.name,
        f"{timing.milliseconds:,.1f}{slowest}",
        timing.calls,
        _megabytes(timing.peak_mb),
        f"{timing.error:.4g}",
    )


def _megabytes(peak: float | None) -> str:
    return "not measured" if peak is None else f"{peak:,.0f}"


def _table(header: tuple[str, ...], rows: list[Any]) -> str:
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
