"""The `parameters` section of a wandb sweep file.

Optuna has no normal, beta or weighted distribution, so the search never sees parameter values. It picks a *coordinate*
for each parameter: an index for unordered choices, otherwise a quantile in (0, 1), which the inverse of the
distribution function turns into a value. A uniform quantile gives exactly the distribution that the file asks for.

| Distribution | Keys | On a grid |
|---|---|---|
| `constant`, `categorical` | `value`; `values`, with optional `probabilities` | without `probabilities` |
| `int_uniform`, `uniform` | `min`, `max`. With no `distribution`, two whole numbers mean the first | `int_uniform` |
| `log_uniform_values`, `inv_log_uniform_values` | `min`, `max` | |
| `log_uniform`, `inv_log_uniform` | `min`, `max`, as natural logarithms | |
| `normal`, `log_normal` | `mu`, `sigma` | |
| `beta` | `a`, `b` | |
| `q_uniform` | `min`, `max` and a step `q` | from `min` to short of `max` |
| `q_log_uniform`, `q_log_uniform_values`, `q_normal`, `q_log_normal`, `q_beta` | as without `q_`, and `q` | |
"""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

from lightning_fit.experiment.yaml_schema import Section

MAX_GRID_VALUES = 100_000

_BOUNDED = (
    "uniform",
    "int_uniform",
    "log_uniform",
    "log_uniform_values",
    "inv_log_uniform",
    "inv_log_uniform_values",
)
_QUANTISED = ("q_uniform", "q_log_uniform", "q_log_uniform_values", "q_normal", "q_log_normal", "q_beta")
DISTRIBUTIONS = ("constant", "categorical", *_BOUNDED, "normal", "log_normal", "beta", *_QUANTISED)


@dataclass(frozen=True)
class Choice:
    """Equally likely values in no order. A constant is a choice of one."""

    values: Sequence[Any]

    def value(self, coordinate: float) -> Any:
        return self.values[int(coordinate)]


@dataclass(frozen=True)
class Distribution:
    """Values given by the inverse of a distribution function."""

    value: Callable[[float], Any]
    logarithmic: bool = False


Parameter = Choice | Distribution


def read_parameters(section: Section, grid: bool, prefix: str = "") -> dict[str, Parameter]:
    """Parameters by override key: nested `parameters` become dotted names. On a grid, all of them are choices."""
    parameters: dict[str, Parameter] = {}
    for name in section.entries:
        spec = section.section(name)
        if "parameters" in spec.entries:
            spec.allow("parameters")
            found = read_parameters(spec.section("parameters"), grid, f"{prefix}{name}.")
        else:
            found = {f"{prefix}{name}": _grid_parameter(spec) if grid else _parameter(spec)}
        if repeated := found.keys() & parameters.keys():
            raise section.error(f"sets '{min(repeated)}' twice", "Keep one of them.")
        parameters |= found
    if not parameters:
        raise section.error("is empty", "Add one, such as `seed: {values: [0, 1]}`.")
    return parameters


def _distribution_name(spec: Section) -> str:
    if "distribution" in spec.entries:
        return spec.choice("distribution", DISTRIBUTIONS)
    if "value" in spec.entries:
        return "constant"
    if "values" in spec.entries:
        return "categorical"
    if "min" in spec.entries or "max" in spec.entries:
        return "int_uniform" if all(isinstance(spec.number(key), int) for key in ("min", "max")) else "uniform"
    raise spec.error("has no values", "Give it `value`, `values`, `min` and `max`, or a `distribution`.")


def _parameter(spec: Section) -> Parameter:
    name = _distribution_name(spec)
    if name == "constant":
        spec.allow("distribution", "value")
        return Choice([spec.get("value", object)])
    if name == "categorical":
        return _categorical(spec)

    quantised = name in _QUANTISED
    inverse = _inverse_cdf(name.removeprefix("q_"), spec, ["distribution", "q"] if quantised else ["distribution"])
    try:
        inverse(1e-9), inverse(1 - 1e-9)
    except OverflowError:
        raise spec.error(
            "reaches numbers too large to hold", "Its bounds are exponents: try a `_values` form."
        ) from None
    if not quantised:
        return Distribution(inverse, "log" in name)
    step = spec.number("q", default=1, above=0)
    return Distribution(lambda quantile: _tidy(round(inverse(quantile) / step) * step), "log" in name)


def _categorical(spec: Section) -> Parameter:
    spec.allow("distribution", "values", "probabilities")
    values = spec.get("values", list)
    if not values:
        raise spec.error("has an empty list of values", "Add at least one.")
    if "probabilities" not in spec.entries:
        return Choice(values)
    weights = spec.get("probabilities", list)
    valid = len(weights) == len(values) and all(isinstance(weight, int | float) and weight >= 0 for weight in weights)
    if not valid or not math.isclose(sum(weights), 1, abs_tol=1e-6):
        raise spec.error("has invalid probabilities", "Give one for each value, none negative, with a sum of 1.")
    edges = list(itertools.accumulate(weights))[:-1]
    return Distribution(lambda quantile: values[bisect.bisect(edges, quantile)])


def _inverse_cdf(name: str, spec: Section, other_keys: list[str]) -> Callable[[float], float]:
    if name == "beta":
        from scipy.special import betaincinv

        spec.allow("a", "b", *other_keys)
        a, b = (spec.number(key, default=1, above=0) for key in "ab")
        return lambda quantile: float(betaincinv(a, b, quantile))

    if name in ("normal", "log_normal"):
        spec.allow("mu", "sigma", *other_keys)
        normal = NormalDist(spec.number("mu", default=0), spec.number("sigma", default=1, above=0))
        return normal.inv_cdf if name == "normal" else lambda quantile: math.exp(normal.inv_cdf(quantile))

    spec.allow("min", "max", *other_keys)
    if name == "int_uniform":
        integers = _integers(spec)
        return lambda quantile: integers.start + int(quantile * (integers.stop - integers.start))
    low, high = _bounds(spec, above=0 if name.endswith("_values") else -math.inf)
    if name == "uniform":
        return lambda quantile: low + quantile * (high - low)
    if name.endswith("_values"):  # The reciprocal of a log-uniform number is log-uniform, so `inv_` changes nothing.
        low, high = math.log(low), math.log(high)
    elif name == "inv_log_uniform":
        low, high = -high, -low
    return lambda quantile: math.exp(low + quantile * (high - low))


def _grid_parameter(spec: Section) -> Choice:
    parameter = _parameter(spec)
    if isinstance(parameter, Choice):
        return parameter
    name = _distribution_name(spec)
    if name not in ("int_uniform", "q_uniform"):
        raise spec.error("cannot be laid on a grid", "List plain `values`, or use `method: random`.")
    low, high = _bounds(spec)
    step = spec.number("q", default=1)
    steps = (high - low) / step
    if steps > MAX_GRID_VALUES:
        raise spec.error(f"has more than {MAX_GRID_VALUES:,} grid values", "Use `method: random`.")
    if name == "int_uniform":
        return Choice(_integers(spec))
    # As on wandb's server, a q_uniform grid starts at `min` and stops short of `max`.
    return Choice([_tidy(low + index * step) for index in range(max(1, math.ceil(steps)))])


def _bounds(spec: Section, above: float = -math.inf) -> tuple[float, float]:
    low, high = spec.number("min", above=above), spec.number("max", above=above)
    if low > high:
        raise spec.error(f"has min {low} above max {high}", "Swap them.")
    return low, high


def _integers(spec: Section) -> range:
    _bounds(spec)
    return range(spec.get("min", int), spec.get("max", int) + 1)


def _tidy(number: float) -> float:
    """A multiple of a step as a person would write it: 0.3, not 0.30000000000000004, and 64, not 64.0."""
    return int(number) if float(number).is_integer() else float(f"{number:.12g}")
