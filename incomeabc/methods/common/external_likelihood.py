"""The likelihood of external statistics, tax tables and rich lists, and a fit's residuals.

Each entry is the log of a threshold, or of a bracket's mean or share. Any model can evaluate their
likelihood for its draws.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logit, softmax

from incomeabc.data.types import RichList, TaxTable, Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.distributions.draws import DistributionDraws
from incomeabc.errors import UnitError
from incomeabc.measures.integrals import Integrals, RequiredIntegrals
from incomeabc.measures.summary import Quantity
from incomeabc.methods.common.inverse_mechanisms import TINY
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.spec.external import parse_amount_statistic, parse_lower_rank
from incomeabc.spec.root import Spec

THRESHOLD, MEAN, SHARE = range(3)
TABLE, RICH_LIST = "table", "rich_list"

# Shares of a table's error variance: common, correlated by rank, and independent.
_COMMON_SHARE, _CORRELATED_SHARE, _INDEPENDENT_SHARE = 0.5, 0.4, 0.1
_CORRELATION_LENGTH = 3.0  # in logits
_MIN_BRACKET_WIDTH = 0.3  # in logits. Narrower brackets are merged, since they share one error
_MIN_THRESHOLD_SPACING = 1.0  # in logits. Closer thresholds add only noise to the means
_TOP_GROUP_SIZE, _GROUP_GROWTH = 8, 2.5  # a list's first group size and its growth factor
_MIN_TOP_COUNT = 3  # this many of the richest people share one variance
_LIST_COMMON_SD = 0.5  # the sd common to all amounts, relative to that of one amount
_PRIOR_SLOPE, _PRIOR_WEIGHT = 0.65, 4.0  # prior inverse Pareto index; weight in entries
# The log ratio of true to listed rank at a list's end: the grid, and the prior mean.
_OMISSIONS, _PRIOR_OMISSION = np.linspace(0.0, 1.5, 61), 0.15
_USED_FRACTION = 0.6  # of a list's entries. Near its end, inclusion depends on the errors
StatisticsByName = Mapping[str, tuple[float, float]]  # the value and its standard error, by measure
_MAX_Z_SCORE = 2.0  # in standard errors of the statistic
_MAX_SOURCE_Z_SCORE = 3.5  # in standard errors of one entry, of which a source has dozens
_PREDICTIVE_QUANTILES = (0.01, 0.5, 0.99)  # of a source's predictive distribution
_ENTRY_LABELS = ("threshold at", "mean above", "share above")


@dataclass(frozen=True, eq=False)
class ExternalObservations:
    kind: Ints
    above: Floats  # the share of people above each entry's lower end
    beyond: Floats  # and above its upper end
    values: Floats
    errors: Floats  # their covariance
    source: np.ndarray  # TABLE or RICH_LIST
    grain: Floats  # one person's population share, if the source lists individuals

    @classmethod
    def from_sources(
        cls, table: TaxTable | None, rich_list: RichList | None
    ) -> ExternalObservations | None:
        parts = [] if table is None else [_convert_tax_table(table.select_trusted())]
        parts += [] if rich_list is None else [_convert_rich_list(rich_list)]
        return cls.concatenate_sources(parts) if parts else None

    @classmethod
    def concatenate_sources(cls, parts: Sequence[ExternalObservations]) -> Self:
        """Concatenate `parts`, whose errors are mutually independent."""
        columns = {
            field.name: [getattr(part, field.name) for part in parts] for field in fields(cls)
        }
        errors = block_diag(*columns.pop("errors"))
        return cls(errors=errors, **{k: np.concatenate(v) for k, v in columns.items()})

    def to_json(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name).tolist() for field in fields(self)}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(**{name: np.array(values) for name, values in stored.items()})

    @property
    def sources(self) -> list[str]:
        return list(dict.fromkeys(self.source.tolist()))

    @cached_property
    def cuts(self) -> Floats:
        """The population shares above all the entries' bounds, in descending order."""
        ends = np.unique(np.r_[self.above, self.beyond])[::-1]
        return ends[ends > 0]

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the entries about a smooth distribution."""
        return self.errors + self.compute_noise_covariance((self.above + self.beyond) / 2)

    def compute_noise_covariance(self, above: Floats) -> Floats:
        """Return the covariance of a finite population's log incomes about a smooth curve.

        Under a Pareto distribution, that of the jth and kth richest is slope² / max(j, k).
        """
        grain = self.grain.max()
        larger_share = np.maximum(np.maximum.outer(above, above), _MIN_TOP_COUNT * grain)
        return _PRIOR_SLOPE**2 * grain / larger_share

    def predict_from_cuts(self, quantiles: Floats, income_above: Floats, mean: Floats) -> Floats:
        """Return each draw's entries from `quantiles` and per capita `income_above` at `cuts`."""
        start, end = (np.searchsorted(-self.cuts, -ends) for ends in (self.above, self.beyond))
        income_above = np.pad(income_above, ((0, 0), (0, 1)))
        amounts = income_above[:, start] - income_above[:, end]
        means = amounts / np.maximum(self.above - self.beyond, TINY)
        entries = np.choose(self.kind, [quantiles[:, start], means, amounts / mean[:, None]])
        return np.log(np.maximum(entries, TINY))

    @cached_property
    def required_integrals(self) -> RequiredIntegrals:
        return RequiredIntegrals(tuple(np.maximum(1 - self.cuts, 1e-9).tolist()))

    def predict_entries(self, draws: DistributionDraws) -> Floats:
        """Return a row of entries for each of `draws`."""
        return self.predict_from_integrals(draws.compute_integrals(self.required_integrals, None))

    @np.errstate(all="ignore")
    def predict_from_integrals(self, integrals: Integrals) -> Floats:
        quantiles, below = (
            np.column_stack([part[rank] for rank in self.required_integrals.ranks])
            for part in (integrals.quantile, integrals.income_below)
        )
        return self.predict_from_cuts(quantiles, integrals.mean[:, None] - below, integrals.mean)


def compute_normal_log_density(residuals: Floats, covariance: Floats) -> Floats:
    """Return the log density of each row of `residuals` under a zero-mean normal distribution."""
    root = np.linalg.cholesky(covariance)
    squares = np.square(residuals @ np.linalg.inv(root).T).sum(axis=1)
    return -(squares + len(root) * math.log(2 * math.pi)) / 2 - np.log(root.diagonal()).sum()


def _convert_tax_table(table: TaxTable) -> ExternalObservations:
    logits = logit(np.clip(table.ranks, 1e-3, None))
    starts = _select_spaced_indices(logits, _MIN_BRACKET_WIDTH)
    above = 1 - table.ranks[starts]
    above_upper = np.r_[above[1:], 0.0]
    amounts = np.add.reduceat(np.diff(table.ranks, append=1.0) * table.mean, starts)
    means = amounts / (above - above_upper)
    shares = np.where(np.isnan(means), np.add.reduceat(table.share, starts), np.nan)
    lower = table.lower[starts]
    spaced_indices = _select_spaced_indices(logits[starts], _MIN_THRESHOLD_SPACING)
    is_redundant = ~np.isin(np.arange(lower.size), spaced_indices)
    lower[is_redundant & np.isfinite(means)] = np.nan
    values = np.r_[lower * table.ratio, means * table.ratio, shares]
    kind, is_present = np.repeat([THRESHOLD, MEAN, SHARE], above.size), values > 0
    kind, values = kind[is_present], np.log(values[is_present])
    above_upper = np.r_[above, above_upper, above_upper][is_present]
    above = np.tile(above, 3)[is_present]
    mid_logits = logit(np.clip(1 - (above + above_upper) / 2, 1e-3, None))
    distances = np.subtract.outer(mid_logits, mid_logits) / _CORRELATION_LENGTH
    rank_correlation = np.exp(-0.5 * distances**2)
    correlation = _COMMON_SHARE + _CORRELATED_SHARE * rank_correlation
    correlation += _INDEPENDENT_SHARE * np.eye(kind.size)
    in_currency = kind != SHARE
    covariance = table.sd**2 * correlation + table.ratio_sd**2 * np.outer(in_currency, in_currency)
    source = np.full(kind.size, TABLE)
    return ExternalObservations(kind, above, above_upper, values, covariance, source, 0 * above)


def _select_spaced_indices(logits: Floats, min_spacing: float) -> list[int]:
    indices = [0]
    for index in range(1, logits.size):
        if logits[index] - logits[indices[-1]] >= min_spacing:
            indices.append(index)
    return indices


def _convert_rich_list(rich_list: RichList) -> ExternalObservations:
    """Return the means of a few groups, at the ranks they would have in a complete list."""
    size = rich_list.amounts.size
    amounts = rich_list.amounts[: math.ceil(_USED_FRACTION * size)]
    group_count = 1 + max(round(math.log(amounts.size / _TOP_GROUP_SIZE, _GROUP_GROWTH)), 0)
    spaced = np.geomspace(amounts.size, min(_TOP_GROUP_SIZE, amounts.size), group_count)
    ends = spaced.round().astype(np.intp)[::-1]
    starts = np.r_[0, ends[:-1]]
    slope, omission, omission_sd = _estimate_slope_and_omission(amounts, np.r_[0, ends], size)
    totals, squares = (np.add.reduceat(amounts**power, starts) for power in (1, 2))
    above, above_upper = (k * np.exp(omission * k / size) for k in (ends, starts))
    omitted = slope * omission_sd * (starts + ends) / 2 / size
    errors = rich_list.sd**2 * (_LIST_COMMON_SD**2 + np.diag(squares / totals**2))
    errors += np.outer(omitted, omitted)
    # Errors move more people above any amount than below it.
    values = np.log(totals / (ends - starts)) - rich_list.sd**2 / (2 * slope)
    kind, source, grain = (
        np.full(group_count, value) for value in (MEAN, RICH_LIST, 1 / rich_list.population)
    )
    return ExternalObservations(
        kind, above * grain, above_upper * grain, values, errors, source, grain
    )


def _estimate_slope_and_omission(
    amounts: Floats, edges: Ints, size: int
) -> tuple[float, float, float]:
    """Return a list's inverse Pareto index, the omission at its end, and the omission's sd.

    Under a Pareto distribution, k·log(kth amount / next amount) is exponential with the slope as
    its mean. If the kth of K entries has the true rank k·exp(m·k/K), that mean is 1 + m·k/K times
    as large.
    """
    ranks = np.arange(1, amounts.size)
    spacings = ranks * -np.diff(np.log(amounts))
    # Sums over groups, since amounts are rounded and many are tied.
    group = np.searchsorted(edges, ranks, "right") - 1
    count, total, rank_sum = (np.bincount(group, weights) for weights in (None, spacings, ranks))
    inflation = 1 + np.outer(_OMISSIONS, rank_sum / np.maximum(count, 1) / size)
    sums = (total / inflation).sum(axis=1) + _PRIOR_WEIGHT * _PRIOR_SLOPE
    total_weight = ranks.size + _PRIOR_WEIGHT
    log_likelihoods = -np.log(inflation) @ count - total_weight * np.log(sums)
    probabilities = softmax(log_likelihoods - _OMISSIONS / _PRIOR_OMISSION)
    omission = float(probabilities @ _OMISSIONS)
    omission_sd = math.sqrt(probabilities @ (_OMISSIONS - omission) ** 2)
    return float(probabilities @ sums / total_weight), omission, omission_sd


def get_external_statistics(
    spec: Spec, unit: Unit, has_scale: bool = True
) -> dict[str, tuple[float, float]]:
    """Return the unit's external statistics with their standard errors, omitting missing ones."""
    statistics = {}
    for name in spec.external_statistics:
        value, sd = (unit.values.get(f"outside.{name}.{part}") for part in ("value", "sd"))
        if value is None:
            continue
        if sd is None or not sd > 0:
            raise UnitError(f"`outside.{name}.sd` must be a positive number.")
        if parse_amount_statistic(name) and not (has_scale and value > 0):
            raise UnitError(f"an outside {name} must be positive, and needs a survey with a mean.")
        if not parse_amount_statistic(name) and not 1 - parse_lower_rank(name) < value < 1:
            raise UnitError(f"`outside.{name}` is {value:g}. Give it as a fraction, such as 0.12.")
        statistics[name] = (value, sd)
    return statistics


def build_external_rows(
    statistics: StatisticsByName, quantities: Sequence[Quantity]
) -> list[Quantity]:
    """Return rows for each statistic, its fitted value in `quantities`, and their gap."""
    by_name = {row.name: row for row in quantities}
    rows = []
    for name, (value, sd) in statistics.items():
        fitted = by_name[name]
        cells = fitted.estimate, fitted.lower, fitted.upper
        gap, lower, upper = (None if cell is None else cell - value for cell in cells)
        rows += [
            Quantity(f"outside_{name}", value, sd),
            fitted._replace(name=f"outside_fitted_{name}"),
            Quantity(f"outside_gap_{name}", gap, fitted.sd, lower, upper),
        ]
    return rows


def is_significant_gap(gap: float, standard_error: float, *, max_z_score: float) -> bool:
    """Return whether a fit misses an external value by over `max_z_score` standard errors."""
    return abs(gap) > max_z_score * standard_error


def check_external_statistics(
    statistics: StatisticsByName, quantities: Sequence[Quantity]
) -> list[Diagnostic]:
    """Warn of each of `statistics` that its row in `quantities` misses."""
    estimates = {row.name: row.estimate for row in quantities}
    warnings = []
    for name, (value, sd) in statistics.items():
        if (fitted := estimates[name]) is None:
            warnings.append(make_diagnostic("fit.external_statistic_undefined", statistic=name))
        elif is_significant_gap(gap := fitted - value, sd, max_z_score=_MAX_Z_SCORE):
            code, z_score = "fit.external_statistic_missed", abs(gap) / sd
            warnings.append(
                make_diagnostic(code, statistic=name, value=value, fitted=fitted, z_score=z_score)
            )
    return warnings


def build_observations(unit: Unit, has_scale: bool = True) -> ExternalObservations | None:
    observed = ExternalObservations.from_sources(unit.tax_table, unit.rich_list)
    if observed and not has_scale and (observed.kind != SHARE).any():
        raise UnitError(
            f"`outside.{observed.sources[0]}` has amounts, but the survey has shares alone. Give "
            "its mean as `data.overall_mean`."
        )
    return observed


def compute_source_gaps(
    observed: ExternalObservations, draws: DistributionDraws
) -> tuple[dict[str, Floats], dict[str, Any]]:
    return compute_entry_gaps(observed, observed.predict_entries(draws))


@np.errstate(all="ignore")
def compute_entry_gaps(
    observed: ExternalObservations, fitted: Floats
) -> tuple[dict[str, Floats], dict[str, Any]]:
    """Return columns for the chains, and a JSON summary for `check_source_gaps`.

    A draw's gap from a source is the geometric mean of fitted over observed entries, minus one.
    """
    gaps, sds = fitted - observed.values, np.sqrt(observed.covariance.diagonal())
    median_gaps, columns, worst = np.nanmedian(gaps, axis=0), {}, {}
    for source in observed.sources:
        indices = np.flatnonzero(observed.source == source)
        columns[f"outside_gap_{source}"] = np.expm1(gaps[:, indices].mean(axis=1))
        largest, index = (
            indices[np.abs(values[indices]).argmax()] for values in (median_gaps, median_gaps / sds)
        )
        worst[source] = {
            "largest": float(np.expm1(median_gaps[largest])),
            "gap": float(np.expm1(median_gaps[index])),
            "z_score": float(abs(median_gaps[index]) / sds[index]),
            **_describe_entry(observed, index),
        }
    return columns, worst


def check_source_gaps(
    worst: Mapping[str, Mapping[str, Any]],
) -> tuple[list[Quantity], list[Diagnostic]]:
    """Return a row for each source's largest gap, and a warning for each significant gap."""
    rows = [
        Quantity(f"outside_largest_gap_{name}", item["largest"]) for name, item in worst.items()
    ]
    return rows, [
        make_diagnostic("fit.external_source_missed", source=name, **item)
        for name, item in worst.items()
        if is_significant_gap(item["z_score"], 1.0, max_z_score=_MAX_SOURCE_Z_SCORE)
    ]


def find_prior_data_conflicts(
    observed: ExternalObservations, draws: DistributionDraws
) -> dict[str, Any]:
    """Return, as JSON, the sources far from `draws`, which are not conditioned on them.

    Each is compared at its lowest entry, where the survey is most informative.
    """
    expected, conflicts = observed.predict_entries(draws), {}
    for source in observed.sources:
        index = int(np.argmax(np.where(observed.source == source, observed.above, 0.0)))
        lower, median, upper = np.nanquantile(expected[:, index], _PREDICTIVE_QUANTILES)
        value, margin = observed.values[index], 2 * np.sqrt(observed.covariance[index, index])
        # A table with incomes that are too low is rejected on reading.
        if value - margin > upper or (source == RICH_LIST and value + margin < lower):
            ratio = float(np.exp(value - median))
            conflicts[source] = _describe_entry(observed, index) | {"ratio": ratio}
    return conflicts


def build_conflict_warnings(conflicts: Mapping[str, Mapping[str, Any]]) -> list[Diagnostic]:
    """Warn of `conflicts`: a fit can match any source, even one in another currency."""
    code = "fit.external_source_conflict"
    return [
        make_diagnostic(
            code, source=name, direction="richer" if item["ratio"] > 1 else "poorer", **item
        )
        for name, item in conflicts.items()
    ]


def _describe_entry(observed: ExternalObservations, index: int) -> dict[str, Any]:
    return {"entry": _ENTRY_LABELS[observed.kind[index]], "rank": float(1 - observed.above[index])}
