"""What every fit returns."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ParamSpec

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputWarning
from lightning_fit.experiment.results import FORMAT_VERSION
from lightning_fit.exporting.clip import Observations
from lightning_fit.formats.meshes import MeshSequence

__all__ = ["FitResult", "Observations", "noted_warnings", "records_warnings"]

Arguments = ParamSpec("Arguments")


@dataclass(frozen=True, eq=False)
class FitResult:
    """A fitted motion, how well it matches the input, and what was wrong with that input."""

    motion: Motion | MeshSequence
    body: BodyModel | None
    """None where the result is bare meshes."""
    model: str
    metrics: dict[str, float]
    """Distances from the input, not from a ground truth. Names carry their unit."""
    protocol: dict[str, str] = field(default_factory=dict)
    """The settings that the metrics depend on."""
    observations: Observations | None = None
    warnings: tuple[str, ...] = ()

    def save(self, *paths: str | Path) -> list[Path]:
        """Write the fit in the format of each suffix: .npz, .bvh, .glb, .obj, .ply, .png or .mp4."""
        from lightning_fit.exporting.write import export  # loads the renderer and the video encoder

        return export(self.motion, self.body, paths, self.observations)

    def summary(self) -> dict[str, Any]:
        """Plain values for JSON, under the keys that an evaluation's result has. `samples` counts frames."""
        return {
            "format_version": FORMAT_VERSION,
            "model": self.model,
            "protocol": ({} if self.body is None else {"body": self.body.name}) | self.protocol,
            "samples": len(self.motion),
            "metrics": {name: float(value) if math.isfinite(value) else None for name, value in self.metrics.items()},
            "fps": float(self.motion.fps),
            "warnings": list(self.warnings),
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
    """Make a fitting function keep, in its result, the warnings that it and its readers raise."""

    @functools.wraps(fit)
    def recorded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> FitResult:
        with noted_warnings() as notes:
            result = fit(*args, **kwargs)
        return replace(result, warnings=tuple(dict.fromkeys([*result.warnings, *notes])))

    return recorded
