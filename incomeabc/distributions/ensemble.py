"""A method's draws of a distribution, and the estimates and intervals that follow from them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.distributions.draws import DistributionDraws, ScaledDraws
from incomeabc.errors import InputError
from incomeabc.measures.catalogue import Measure, find_measure
from incomeabc.measures.summary import (
    Intervals,
    Quantity,
    attach_interval,
    build_normal_quantity,
    can_have_losses,
    get_valid_range,
    has_normal_interval,
    replace_estimate,
    summarize_draws,
)
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.numerics.diagnostics import compute_interval

type MeasureResults = Mapping[str, ScalarDraws | Quantity]

GROUPED_RECORDS_CAVEAT = make_diagnostic("measures.computed_from_grouped_records")


class NoDistributionError(InputError):
    """The fit stored too little to give a distribution."""

    def __init__(self, title: str, reason: str) -> None:
        super().__init__(title, reason)
        self.title, self.reason = title, reason

    def __str__(self) -> str:
        return f"there is no distribution of {self.title}: {self.reason}"


class ScalarDraws(NamedTuple):
    values: Floats  # a row per chain
    weights: Floats | None = None  # of the pooled draws
    independent: bool = False
    estimate: float | None = None  # overrides the estimate from the draws

    def select_finite(self) -> tuple[Floats, Floats | None]:
        """Return the pooled finite draws and their weights."""
        is_finite = np.isfinite(self.values).ravel()
        weights = None if self.weights is None else self.weights[is_finite]
        return self.values.ravel()[is_finite], weights

    def compute_quantiles(self, ranks: Floats) -> Floats:
        values, weights = self.select_finite()
        if weights is None:
            return np.sort(values)[(ranks * values.size).astype(int)]
        order = np.argsort(values)
        return values[order][np.searchsorted(np.cumsum(weights[order]), ranks * weights.sum())]


def recompute_row(
    name: str,
    row: Quantity | None,
    source: ScalarDraws | Quantity | None,
    intervals: Intervals,
    fit_rows: Mapping[str, Quantity],
) -> Quantity:
    """Return the row `name` with `intervals`, or with no bounds if `source` cannot give them.

    A stored `row` keeps its estimate and sd, which some methods compute more accurately than the
    draws do. `fit_rows` determines whether incomes can be negative.
    """
    defined = [name for name, row in fit_rows.items() if row.estimate is not None]
    limits = get_valid_range(name, can_have_losses(defined))
    if isinstance(source, ScalarDraws):
        if row is None:
            values, weights, independent, estimate = source
            row = summarize_draws(name, values, weights, intervals, independent, limits=limits)
            return row if estimate is None else replace_estimate(row, estimate, limits)
        return attach_interval(row, compute_interval(*source.select_finite(), *intervals), limits)
    row = (row or source or Quantity(name, None))._replace(name=name)
    if row.estimate is not None and has_normal_interval(row):
        return build_normal_quantity(name, row.estimate, row.sd, intervals.level, limits=limits)
    return row._replace(lower=None, upper=None)


def compute_missing_share(source: ScalarDraws | Quantity) -> float:
    """Return the weighted share of draws in which the quantity is undefined."""
    if isinstance(source, Quantity):
        return float(source.estimate is None)
    is_missing = ~np.isfinite(source.values).ravel()
    return float(np.average(is_missing, weights=source.weights)) if is_missing.any() else 0.0


class Ensemble(ABC):
    caveat: Diagnostic | None = None  # a note on measures computed after the fit

    @abstractmethod
    def estimate_measures(self, measures: Sequence[Measure], line: float | None) -> MeasureResults:
        """Return each measure's draws, or its estimate and error. Omit unsupported ones."""

    @abstractmethod
    def sample_draws(self, max_draws: int) -> DistributionDraws:
        """Return at most `max_draws` representative, equally weighted draws."""

    def sample_central_draws(self, max_draws: int) -> DistributionDraws | None:
        """Return draws whose mean estimates a curve, or None to use `sample_draws`."""
        return None

    def compute_standard_errors(
        self, curve: Callable[[DistributionDraws], Floats]
    ) -> Floats | None:
        """Return the standard errors of `curve`, or None if its intervals come from draws."""
        return None

    @property
    def interval_warning(self) -> str:
        """Why the intervals would mislead, with the remedy. Empty if they are reliable."""
        return ""

    def check_draws(self, draws: DistributionDraws) -> str:
        return self.interval_warning


@dataclass(frozen=True)
class SampledEnsemble(Ensemble):
    """The concatenated draws of chains of equal length."""

    draws: DistributionDraws
    chains: int = 1
    weights: Floats | None = None
    independent: bool = True
    caveat: Diagnostic | None = None
    estimate: DistributionDraws | None = None  # set if `draws` give only its errors

    def estimate_measures(self, measures: Sequence[Measure], line: float | None) -> MeasureResults:
        estimates = self.estimate.compute_measures(measures, line) if self.estimate else {}
        return {
            name: ScalarDraws(
                values.reshape(self.chains, -1),
                self.weights,
                self.independent,
                float(estimates[name][0]) if estimates else None,
            )
            for name, values in self.draws.compute_measures(measures, line).items()
        }

    def sample_central_draws(self, max_draws: int) -> DistributionDraws | None:
        return self.estimate

    def sample_draws(self, max_draws: int) -> DistributionDraws:
        indices = select_thinned_indices(len(self.draws), max_draws, self.weights)
        return self.draws.select_draws(indices)


@dataclass(frozen=True)
class PointEstimate(Ensemble):
    """One distribution, or one per imputation, from a method that gives no errors."""

    draws: DistributionDraws
    caveat: Diagnostic | None = None

    def estimate_measures(self, measures: Sequence[Measure], line: float | None) -> MeasureResults:
        columns = self.draws.compute_measures(measures, line)
        return {
            name: build_normal_quantity(name, values.mean(), None)
            for name, values in columns.items()
        }

    def sample_draws(self, max_draws: int) -> DistributionDraws:
        return self.draws.select_draws(np.zeros(1, dtype=np.intp))

    def sample_central_draws(self, max_draws: int) -> DistributionDraws:
        return self.draws


class ScaledEnsemble(Ensemble):
    def __init__(self, original: Ensemble, factor: float) -> None:
        self.original, self.factor, self.caveat = original, factor, original.caveat

    def estimate_measures(self, measures: Sequence[Measure], line: float | None) -> MeasureResults:
        unscaled = self.original.estimate_measures(measures, line and line / self.factor)
        return scale_measures(unscaled, self.factor)

    def sample_draws(self, max_draws: int) -> DistributionDraws:
        return ScaledDraws(self.original.sample_draws(max_draws), self.factor)

    def sample_central_draws(self, max_draws: int) -> DistributionDraws | None:
        centre = self.original.sample_central_draws(max_draws)
        return None if centre is None else ScaledDraws(centre, self.factor)

    def compute_standard_errors(
        self, curve: Callable[[DistributionDraws], Floats]
    ) -> Floats | None:
        return self.original.compute_standard_errors(
            lambda draws: curve(ScaledDraws(draws, self.factor))
        )

    @property
    def interval_warning(self) -> str:
        return self.original.interval_warning

    def check_draws(self, draws: DistributionDraws) -> str:
        return self.original.check_draws(getattr(draws, "original", draws))


def scale_measures[Result: ScalarDraws | Quantity](
    results: Mapping[str, Result], factor: float
) -> dict[str, Result]:
    """Scale the measures in `results`. Drop other quantities, which would no longer apply."""
    measures = [measure for name in results if (measure := find_measure(name))]
    return {
        measure.name: _scale_result(results[measure.name], factor if measure.in_currency else 1.0)
        for measure in measures
    }


def _scale_result[Result: ScalarDraws | Quantity](result: Result, factor: float) -> Result:
    names = ("values", "estimate", "sd", "lower", "upper")
    present = {name: value for name in names if (value := getattr(result, name, None)) is not None}
    return result._replace(**{name: value * factor for name, value in present.items()})  # type: ignore[return-value]


def select_thinned_indices(count: int, max_draws: int, weights: Floats | None = None) -> Ints:
    """Select at most `max_draws` equally weighted indices by systematic resampling."""
    if weights is None:
        return get_evenly_spaced_indices(count, min(count, max_draws))
    ranks = (np.arange(max_draws) + 0.5) / max_draws
    return np.searchsorted(np.cumsum(weights), ranks * weights.sum())


def get_evenly_spaced_indices(count: int, size: int) -> Ints:
    """Return `size` indices below `count`, with repeats if `size` exceeds `count`."""
    return (2 * np.arange(size) + 1) * count // (2 * size)
