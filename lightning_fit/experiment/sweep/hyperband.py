"""Early stopping by the rule of wandb's server, so that one sweep file means the same here and there.

Brackets lie at `min_iter` validations, `min_iter * eta` and so on, or at `max_iter / eta` and below for `s` brackets. A
trial is judged by its best value so far, or with `strict: true` by its value at the bracket.

Optuna's own hyperband pruner deals trials into separate brackets and has no `s` or `strict`, so it is not used.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from lightning_fit.experiment.yaml_schema import Section

_MAX_REPORTS = 10**9
_MAX_BRACKETS = 100


@dataclass(frozen=True)
class Hyperband:
    """At each bracket, counted in reports of the metric, only the best `1 / eta` of the trials go on."""

    brackets: tuple[int, ...]
    eta: float
    strict: bool

    @classmethod
    def read(cls, section: Section) -> Self:
        section.allow("type", "min_iter", "max_iter", "s", "eta", "strict")
        section.choice("type", ["hyperband"])
        eta = section.number("eta", default=3, above=1)
        if "max_iter" in section.entries:
            last, count = (section.number(key, above=0, kind=int) for key in ("max_iter", "s"))
            bracket, factor = last / eta, 1 / eta
        else:
            bracket, factor, count = section.number("min_iter", above=0, kind=int), eta, _MAX_BRACKETS
        brackets = []
        for _ in range(min(count, _MAX_BRACKETS)):
            if 1 - 1e-9 <= bracket <= _MAX_REPORTS:
                brackets.append(int(bracket + 1e-9))
            bracket *= float(factor)
        if not brackets:
            raise section.error("leaves no bracket", "Raise `max_iter` or lower `eta`.")
        return cls(tuple(sorted(brackets)), eta, section.get("strict", bool, False))

    def should_stop(self, losses: Sequence[float], all_losses: Sequence[Sequence[float]]) -> bool:
        """Judge a trial at the last bracket that it has reached. `all_losses` includes its own."""
        bracket = max((bracket for bracket in self.brackets if bracket <= len(losses)), default=0)
        if not bracket:
            return False
        rivals = sorted(other[bracket - 1] for other in all_losses if len(other) >= bracket)
        own = losses[bracket - 1] if self.strict else min(losses)
        return own > rivals[int(len(rivals) / self.eta)]
