"""What every fit returns."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ParamSpec

import numpy as np
from jaxtyping import Bool

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.experiment.results import FORMAT_VERSION
from lightning_fit.exporting.clip import Observations
from lightning_fit.fitting.quality.judge import judge
from lightning_fit.fitting.quality.report import Diagnostics, Quality, QualityWarning
from lightning_fit.formats.meshes import MeshSequence
from lightning_fit.geometry.precision import exact_products

__all__ = ["Diagnostics", "FitResult", "Observations", "noted_warnings", "records_warnings"]

Arguments = ParamSpec("Arguments")

_FITTING = ContextVar("fitting", default=False)


@dataclass(frozen=True, eq=False)
class FitResult:
    """A fitted motion, how well it matches the input, and what was wrong with that input."""

    motion: Motion | MeshSequence
    """In metres with Y up: the parameters of `body`, or bare meshes."""
    body: BodyModel | None
    """None where the result is bare meshes."""
    model: str
    """The name of the model or method that made the fit."""
    metrics: dict[str, float]
    """Distances from the input, not from a ground truth. Names carry their unit."""
    protocol: dict[str, str] = field(default_factory=dict)
    """The settings that the metrics depend on."""
    observations: Observations | None = None
    """What was fitted to, for previews and the viewer."""
    warnings: tuple[str, ...] = ()
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    """What the fit passes to the quality checks."""
    quality: Quality | None = None
    """The quality report, with `ok`, `measures` and `findings`. Every `fit_*` function and `convert` fills it in."""
    people: tuple["FitResult", ...] = ()
    """Everyone's own result, in one world, where several people were fitted. `motion` is then the first one's."""
    person: int | None = None
    """For one of `people`: the number that `--person` takes for them."""
    first_frame: int = 0
    """For one of `people`: where their motion starts on the clock that all share."""
    present: Bool[np.ndarray, " frames"] | None = None
    """For one of `people`: the frames of their motion in which they are there. By default, all."""

    @classmethod
    def together(cls, people: Sequence["FitResult"]) -> "FitResult":
        """One result for several people, each with `person` and `first_frame`. Metrics are means over all frames."""
        metrics = {}
        for name in dict.fromkeys(name for one in people for name in one.metrics):
            values, frames = zip(*((p.metrics[name], len(p.motion)) for p in people if name in p.metrics), strict=True)
            metrics[name] = float(np.average(values, weights=frames))
        notes = tuple(dict.fromkeys(note for one in people for note in one.warnings))
        return replace(people[0], metrics=metrics, warnings=notes, quality=None, people=tuple(people))

    def judged(self) -> "FitResult":
        """With `quality` filled in. For several people it holds everyone's findings, and the first one's measures."""
        if not self.people:
            return replace(
                self, quality=judge(self.motion, self.body, self.diagnostics, self.present, self.first_frame)
            )
        people = tuple(one.judged() for one in self.people)
        reports = [one.quality or Quality() for one in people]
        findings = tuple(
            replace(found, message=f"person {place if one.person is None else one.person}: {found.message}")
            for place, (one, report) in enumerate(zip(people, reports, strict=True))
            for found in report.findings
        )
        return replace(self, people=people, quality=Quality(reports[0].measures, findings))

    def save(
        self,
        *paths: str | Path,
        rig: str | Path | None = None,
        rig_joints: Mapping[str, str] | None = None,
        smpl_layout: bool = False,
    ) -> list[Path]:
        """Write the fit in the format of each suffix, and give what was written.

        Args:
            paths: Such as `walk.npz`, `walk.glb` and `walk.mp4`. Nothing is put in place until all are whole.
            rig: A character's file, whose skeleton gets the motion.
            rig_joints: The rig's name for any of the body's joints that is not recognised.
            smpl_layout: Write an .npz with the keys and shapes that SMPL's tools expect.
        """
        from lightning_fit.exporting import clip
        from lightning_fit.exporting.write import export  # loads the renderer and the video encoder

        people = [
            clip.Performer(one.motion, one.first_frame, f"person{number}", one.observations, one.present)
            for place, one in enumerate(self.people)
            if isinstance(one.motion, Motion)
            for number in [place if one.person is None else one.person]
        ]
        options: dict[str, Any] = {"rig": rig, "rig_joints": rig_joints, "smpl_layout": smpl_layout, "people": people}
        return export(self.motion, self.body, paths, self.observations, **{k: v for k, v in options.items() if v})

    def summary(self) -> dict[str, Any]:
        """Plain values for JSON, under the keys that an evaluation's result has. `samples` counts frames."""
        people = [
            {"person": one.person, "first_frame": int(one.first_frame)}
            | {key: value for key, value in one.summary().items() if key in ("samples", "metrics", "quality")}
            for one in self.people
        ]
        return {
            "format_version": FORMAT_VERSION,
            "model": self.model,
            "protocol": ({} if self.body is None else {"body": self.body.name}) | self.protocol,
            "samples": len(self.motion),
            "metrics": {name: float(value) if math.isfinite(value) else None for name, value in self.metrics.items()},
            "fps": float(self.motion.fps),
            "warnings": list(self.warnings),
            **({} if self.quality is None else {"quality": self.quality.summary()}),
            **({"people": people} if people else {}),
        }


@contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """A list that, once the block ends, holds the text of its `InputWarning`s. They are then raised as usual."""
    notes: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            yield notes
    finally:
        for warning in caught:
            if issubclass(warning.category, InputWarning):
                if str(warning.message) in notes:
                    continue
                notes.append(str(warning.message))
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


def records_warnings(fit: Callable[Arguments, FitResult]) -> Callable[Arguments, FitResult]:
    """Make a fitting function judge its result, refuse nonsense, and keep every warning in the result.

    A fit that another one calls is a step on the way, and is not judged.
    """

    @functools.wraps(fit)
    def recorded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> FitResult:
        outer = _FITTING.set(True)
        try:
            with noted_warnings() as notes, exact_products():
                result = fit(*args, **kwargs)
                if outer.old_value is not True:
                    result = result.judged()
                    _announce(result.quality or Quality(), next(iter([*args, kwargs.get("source")])))
        finally:
            _FITTING.reset(outer)
        return replace(result, warnings=tuple(dict.fromkeys([*result.warnings, *notes])))

    return recorded


def _announce(quality: Quality, source: object) -> None:
    name = source if isinstance(source, str | Path) else "The fit"
    for found in quality.findings:
        if found.fatal:
            raise InputError(f"{name}: {found.message}")
    for found in quality.findings:
        warnings.warn(f"{name}: {found.message}", QualityWarning, stacklevel=3)
