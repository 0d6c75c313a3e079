"""The source of a fit's measures: its stored draws, its distribution, or a model average."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from incomeabc.distributions.draws import DistributionDraws, StackedDraws
from incomeabc.distributions.ensemble import (
    Ensemble,
    MeasureResults,
    NoDistributionError,
    ScalarDraws,
    get_evenly_spaced_indices,
)
from incomeabc.measures.catalogue import Measure
from incomeabc.measures.summary import (
    DEFAULT_INTERVALS,
    Intervals,
    Quantity,
)
from incomeabc.numerics.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class MeasureSource:
    """The part of `FittedDistribution` that tables and model averages use."""

    load: Callable[[], Ensemble]  # called on first use, since it may compile or draw
    title: str = ""
    has_scale: bool = True
    poverty_line: float | None = None
    intervals: Intervals = DEFAULT_INTERVALS
    # The fit's summary rows and their draws, which may be more accurate than the curves.
    rows: Mapping[str, Quantity] = field(default_factory=dict)
    stored_draws: Mapping[str, ScalarDraws] = field(default_factory=dict)
    is_reranked: bool = False  # income shares in `rows` follow `rank_by`; the curves do not

    @cached_property
    def ensemble(self) -> Ensemble:
        return self.load()

    def estimate_measures(self, measures: Sequence[Measure], line: float | None) -> MeasureResults:
        """Return each measure's draws or estimate. See `explain_unavailable` for omissions."""
        stored = {
            measure.name: self.stored_draws[measure.name]
            for measure in measures
            if measure.name in self.stored_draws and self.has_row(measure, line)
        }
        remaining = [
            measure
            for measure in measures
            if measure.name not in stored and self._is_applicable(measure, line)
        ]
        if not remaining:
            return stored
        try:
            return {**stored, **self.ensemble.estimate_measures(remaining, line)}
        except NoDistributionError:
            return stored

    def has_row(self, measure: Measure, line: float | None) -> bool:
        """Return whether the stored summary has `measure` at the poverty line `line`."""
        return measure.name in self.rows and (not measure.needs_line or line == self.poverty_line)

    def explain_unavailable(self, measure: Measure, line: float | None) -> str:
        if not self._is_applicable(measure, line) and not (self.is_reranked and measure.is_share):
            if self.has_scale:
                return "there is no poverty line. Give --poverty-line, or `poverty_line` in Python"
            return "the fit uses shares alone, and knows no currency"
        key = "poverty_line" if measure.needs_line else "extra"
        return f"the records are needed, and a run stores none. Set `measures.{key}` and fit again"

    def _is_applicable(self, measure: Measure, line: float | None) -> bool:
        if measure.needs_line:
            return self.has_scale and line is not None
        if measure.is_share:
            return not self.is_reranked
        return self.has_scale or not measure.in_currency


@dataclass(frozen=True, eq=False)
class ModelAverageEnsemble(Ensemble):
    probabilities: Sequence[float]
    members: Sequence[MeasureSource]

    def estimate_measures(self, measures: Sequence[Measure], line: float | None) -> MeasureResults:
        results, mixed = [member.estimate_measures(measures, line) for member in self.members], {}
        for name in (measure.name for measure in measures):
            entries = (result.get(name) for result in results)
            parts = [entry for entry in entries if isinstance(entry, ScalarDraws)]
            if len(parts) == len(results):
                values = np.concatenate([draws.values.ravel() for draws in parts])
                weights = list(map(_scale_weights, parts, self.probabilities, strict=True))
                mixed[name] = ScalarDraws(values[None], np.concatenate(weights))
        return mixed

    def sample_draws(self, max_draws: int) -> DistributionDraws:
        parts = [member.ensemble.sample_draws(max_draws) for member in self.members]
        return self._concatenate_draws(parts, max_draws)

    def sample_central_draws(self, max_draws: int) -> DistributionDraws | None:
        centres = [member.ensemble.sample_central_draws(max_draws) for member in self.members]
        parts = list(filter(None, centres))
        return self._concatenate_draws(parts, max_draws) if len(parts) == len(centres) else None

    def _concatenate_draws(
        self, parts: Sequence[DistributionDraws], max_draws: int
    ) -> DistributionDraws:
        ends = np.round(max_draws * np.cumsum(self.probabilities) / sum(self.probabilities))
        selected = [
            draws.select_draws(get_evenly_spaced_indices(len(draws), quota))
            for draws, quota in zip(parts, np.diff(ends.astype(int), prepend=0), strict=True)
            if quota
        ]
        return StackedDraws(selected)


def _scale_weights(draws: ScalarDraws, total: float) -> Floats:
    weights = np.ones(draws.values.size) if draws.weights is None else draws.weights
    return total * weights / weights.sum()
