"""The measures of a survey or of a domain of it, with their design-based variances.

A `Statistic` propagates its sampling error through any formula. With replicate weights, it is
computed under each replicate. Otherwise it holds each record's influence, which formulas propagate
by the chain rule (Deville 1999).
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from incomeabc.data.types import Microdata
from incomeabc.errors import UnitError
from incomeabc.measures.catalogue import Measure, evaluate_measures
from incomeabc.measures.design import DesignVariance
from incomeabc.measures.integrals import RELATIVE_LINE, Integrals
from incomeabc.measures.linearisation import Linearisation, compute_woodruff_interval
from incomeabc.measures.sample import Sample
from incomeabc.numerics.arrays import Floats, Ints

_STEP = 1e-6  # relative, for the derivatives of formulas
_FGT_POWERS = {"headcount": 0, "poverty_gap": 1, "poverty_severity": 2}


class DesignEstimate(NamedTuple):
    value: float  # NaN if it does not exist
    variance: float  # NaN if the design gives none


@dataclass(frozen=True)
class Statistic:
    values: Floats  # in the full sample, and then in each replicate
    influence: Floats  # per record, with a weighted mean of zero; empty where there are replicates

    @property
    def value(self) -> float:
        return float(self.values[0])

    def __add__(self, other: Statistic) -> Statistic:
        return Statistic(self.values + other.values, self.influence + other.influence)

    def __sub__(self, other: Statistic) -> Statistic:
        return Statistic(self.values - other.values, self.influence - other.influence)

    def __truediv__(self, other: Statistic) -> Statistic:
        return combine_statistics(np.divide, self, other)


@np.errstate(all="ignore")
def combine_statistics(formula: Callable[..., Floats], *parts: Statistic) -> Statistic:
    """Apply the elementwise `formula`, which takes one array per statistic, to `parts`."""
    values, influence = formula(*(part.values for part in parts)), np.zeros_like(parts[0].influence)
    for index, part in enumerate(parts if influence.size else ()):
        step = _STEP * (abs(part.value) or 1.0)
        perturbed = [np.full(2, statistic.value) for statistic in parts]
        perturbed[index] += (-step, step)
        influence += np.diff(formula(*perturbed)) / (2 * step) * part.influence
    return Statistic(values, influence)


def sum_statistics(parts: Iterable[Statistic]) -> Statistic:
    """Sum `parts` over subgroups. One that is empty in a replicate contributes zero there."""
    result = None
    for part in parts:
        values = np.append(part.value, np.nan_to_num(part.values[1:], posinf=0.0, neginf=0.0))
        part = Statistic(values, part.influence)
        result = part if result is None else result + part
    assert result is not None
    return result


class Ranking:
    """Records ordered by `key`. Tied records share their ranks equally."""

    def __init__(self, key: Floats) -> None:
        self.level = np.unique(key, return_inverse=True)[1]

    def sum_above_minus_below(self, amounts: Floats) -> Floats:
        """Return, per record, the sum of `amounts` ranked above it minus the sum below it."""
        totals = np.bincount(self.level, amounts)
        return (totals.sum() - 2 * np.cumsum(totals) + totals)[self.level]


class SurveyStatistics:
    """One imputation's records, as a source of statistics."""

    def __init__(self, records: Microdata) -> None:
        self.records, self.share = records, records.weight / records.weight.sum()
        self.variance = DesignVariance(records.weight, records.design)

    @np.errstate(all="ignore")
    def estimate_mean(self, values: np.ndarray) -> Statistic:
        value = float(self.share @ values)
        return self.build_statistic(value, values - value)

    def build_statistic(self, value: float, influence: Floats) -> Statistic:
        """Build a statistic whose error is that of the weighted mean of `influence`."""
        if (replication := self.variance.replication) is None:
            return Statistic(np.array([value]), influence)
        deviations = replication.compute_deviations(lambda records: influence[records, None])[:, 0]
        return Statistic(value + np.append(0.0, deviations), np.empty(0))

    def estimate_concentration(
        self, values: Floats, ranking: Ranking, mask: np.ndarray | float = 1.0
    ) -> Statistic:
        """Estimate 2·cov(values, rank), the concentration index times the mean.

        Only pairs of records in `mask` count, which gives a subgroup's within term of the Gini.
        """
        share = self.share * mask
        terms = -values * ranking.sum_above_minus_below(share)
        value = float(share @ terms)
        influence = mask * (terms + ranking.sum_above_minus_below(share * values)) - 2 * value
        return self.build_statistic(value, influence)

    @np.errstate(all="ignore")
    def compute_estimates(self, statistics: Mapping[str, Statistic]) -> dict[str, DesignEstimate]:
        values = np.column_stack([statistic.values for statistic in statistics.values()])
        if replication := self.variance.replication:
            covariance = replication.compute_estimate_covariance(values[0], values[1:])
        else:
            columns = [statistic.influence for statistic in statistics.values()]
            covariance = self.variance.compute_covariance(
                lambda records: np.column_stack([column[records] for column in columns])
            )
        estimates = np.where(np.isfinite(values[0]), values[0], np.nan)
        rows = map(DesignEstimate, estimates, covariance.diagonal(), strict=True)
        return dict(zip(statistics, rows, strict=True))


def compute_direct_estimates(
    records: Microdata, measures: Sequence[Measure], line: float | None
) -> dict[str, DesignEstimate]:
    """Estimate `measures` from one imputation, using its poverty lines and `rank_by` if set.

    Raise UnitError if the design gives no variance.
    """
    variance = DesignVariance(records.weight, records.design)
    linearisation = Linearisation(measures, variance, _get_poverty_lines(records, line))
    values, variances = linearisation.estimate_measures(Sample(records.income, records.weight))
    names = [measure.name for measure in measures]
    estimates = dict(zip(names, map(DesignEstimate, values, variances, strict=True), strict=True))
    if records.rank_by is not None:
        survey = SurveyStatistics(records)
        estimates |= survey.compute_estimates(_compute_ranked_statistics(survey, measures))
    return estimates


def compute_direct_influence(
    records: Microdata, measures: Sequence[Measure], line: float | None
) -> Floats:
    """Return the records × measures array of influence values."""
    variance = DesignVariance(records.weight, records.design)
    linearisation = Linearisation(measures, variance, _get_poverty_lines(records, line))
    influence = linearisation.compute_influence(Sample(records.income, records.weight))
    if records.rank_by is not None:
        survey = SurveyStatistics(replace(records, design=None))
        ranked = _compute_ranked_statistics(survey, measures)
        for column, measure in enumerate(measures):
            if measure.name in ranked:
                influence[:, column] = ranked[measure.name].influence
    return influence


def _get_poverty_lines(records: Microdata, line: float | None) -> Floats | float | None:
    return line if records.lines is None else records.lines


def _compute_ranked_statistics(
    survey: SurveyStatistics, measures: Sequence[Measure]
) -> dict[str, Statistic]:
    """Return income shares and the concentration index, with records ordered by `rank_by`."""
    income, key = survey.records.income, survey.records.rank_by
    assert key is not None
    ranking, mean = Ranking(key), survey.estimate_mean(income)
    shares = np.append(0.0, np.cumsum(np.bincount(ranking.level, survey.share)))
    amounts = np.append(0.0, np.cumsum(np.bincount(ranking.level, survey.share * income)))

    def compute_income_below(rank: float) -> Statistic:
        # The mean income at the boundary is the curve's slope over ±2 standard errors of `rank`.
        bandwidth = 2 * np.sqrt(rank * (1 - rank) / survey.records.effective_size)
        ranks = np.clip([rank - bandwidth, rank, rank + bandwidth], 0.0, 1.0)
        low, value, high = np.interp(ranks, shares, amounts)
        is_below = np.clip((rank - shares[:-1]) / np.maximum(np.diff(shares), 1e-300), 0.0, 1.0)
        terms = (income - (high - low) / (ranks[2] - ranks[0])) * is_below[ranking.level]
        return survey.build_statistic(value, terms - survey.share @ terms)

    def evaluate_share(measure: Measure, mean: Floats, *below: Floats) -> Floats:
        unused = np.nan * mean
        curve = dict(zip(measure.required_integrals.ranks, below, strict=True))
        integrals = Integrals(mean, unused, unused, unused, income_below=curve)
        return evaluate_measures([measure], integrals)[measure.name]

    statistics = {}
    for measure in measures:
        if measure.is_share:
            below = map(compute_income_below, measure.required_integrals.ranks)
            formula = partial(evaluate_share, measure)
            statistics[measure.name] = combine_statistics(formula, mean, *below)
    return statistics | {"concentration": survey.estimate_concentration(income, ranking) / mean}


def combine_imputations(
    imputations: Sequence[Mapping[str, DesignEstimate]],
) -> dict[str, DesignEstimate]:
    """Return the mean estimates, with the variance U + (1 + 1/m)·B (Rubin 1987)."""
    count = len(imputations)
    if count == 1:
        return dict(imputations[0])
    combined = {}
    for name in dict.fromkeys(name for estimates in imputations for name in estimates):
        rows = [estimates.get(name, (np.nan, np.nan)) for estimates in imputations]
        values, variances = np.array(rows).T
        variance = variances.mean() + (1 + 1 / count) * values.var(ddof=1)
        combined[name] = DesignEstimate(float(values.mean()), float(variance))
    return combined


def compute_imputation_share(
    imputations: Sequence[Mapping[str, DesignEstimate]], name: str
) -> float:
    """Return the share of the variance of `name` that is due to imputation."""
    combined = combine_imputations([{name: estimates[name]} for estimates in imputations])
    total = combined[name].variance
    sampling = np.mean([estimates[name].variance for estimates in imputations])
    return float(1 - sampling / total) if total > 0 else 0.0


class DomainEstimator:
    """The precomputed statistics shared by all subgroups of one imputation."""

    def __init__(
        self, survey: SurveyStatistics, measures: Sequence[Measure], line: float | None
    ) -> None:
        self._survey, self._measures, self._line = survey, measures, line
        records = survey.records
        self._income = income = records.income
        sample = Sample(income, records.weight)
        median = float(sample.quantile(np.array(0.5)))
        self._is_at_risk = income < RELATIVE_LINE * median
        # As for the whole survey, the line moves across the median's interval (Woodruff 1952).
        is_below = 1.0 * (income <= min(median, np.nextafter(income[-1], -np.inf)))
        rank, variance = survey.compute_estimates({"": survey.estimate_mean(is_below)})[""]
        bounds, width = compute_woodruff_interval(sample, rank, np.sqrt(variance))
        low, high = RELATIVE_LINE * bounds
        self._crossing = ((low <= income) & (income < high)) / width
        self._rank_influence = is_below - rank
        self._shortfalls: dict[str, Floats] = {}
        if (lines := _get_poverty_lines(records, line)) is not None:
            gap = 1 - income / lines
            self._shortfalls = {name: (gap > 0) * gap**power for name, power in _FGT_POWERS.items()}
        self._totals = {
            "income_share": survey.estimate_mean(income),
            "arpr_contribution": self._compute_at_risk(np.ones(income.size)),
        }
        for name, shortfall in self._shortfalls.items():
            self._totals[f"{name}_contribution"] = survey.estimate_mean(shortfall)

    def estimate_domain(self, members: Ints) -> dict[str, DesignEstimate]:
        """Estimate for `members`. If all are in one cluster, only shares have a variance."""
        survey, indicator = self._survey, np.zeros(self._income.size)
        indicator[members] = 1.0
        population, at_risk = survey.estimate_mean(indicator), self._compute_at_risk(indicator)
        parts = [survey.estimate_mean(self._income * indicator), at_risk]
        parts += [survey.estimate_mean(gap * indicator) for gap in self._shortfalls.values()]
        pairs = zip(self._totals.items(), parts, strict=True)
        shares = {name: part / total for (name, total), part in pairs}
        estimates = survey.compute_estimates(
            {"population_share": population, **shares, "arpr": at_risk / population}
        )
        domain = survey.records.select_domain(members)
        try:
            direct = compute_direct_estimates(domain, self._measures, self._line)
        except UnitError:
            unclustered = replace(domain, design=None)
            direct = compute_direct_estimates(unclustered, self._measures, self._line)
            direct["arpr"] = estimates["arpr"]
            return estimates | {name: row._replace(variance=np.nan) for name, row in direct.items()}
        return direct | estimates

    def _compute_at_risk(self, indicator: Floats) -> Statistic:
        """Return the population share in `indicator` and below the survey's relative line."""
        share, counted = self._survey.share, indicator * self._is_at_risk
        value, slope = float(share @ counted), share @ (indicator * self._crossing)
        return self._survey.build_statistic(value, counted - value - slope * self._rank_influence)
