"""Comparison of a tax table with its survey: whether the two can be joined, and from which rank."""

import math
from dataclasses import dataclass, replace

import numpy as np

from incomeabc.data.rows import UnitRows
from incomeabc.data.types import RANK_TOLERANCE, Brackets, Groups, Microdata, TaxTable, UnitData
from incomeabc.errors import UnitError
from incomeabc.numerics.arrays import Floats
from incomeabc.spec.external import TaxTableSpec

_DEFAULT_SAMPLE_SIZE = 2000.0  # for tables without `n`; small, so that checks are lenient
_Z_SCORE = 4.25  # three standard errors, at a design effect of 2
_MAX_TOP_MEAN_RATIO = 2.0  # over the next group's mean; more may be due to a single record
_SLOPE_FACTOR = 0.75  # approximate decline of a lognormal's slope over its top decile
_MIDPOINTS = (np.arange(400) + 0.5) / 400
_KEY = TaxTableSpec.format_key
_DEFAULT_RANK = 0.8  # below it, tax tables lack non-filers and exempt income
_MAX_NON_FILER_RANK = 0.95  # the table must reach the survey's incomes by this rank
_MAX_SHORTFALL_SDS = 3.5  # in standard errors of the table
_COMPARISON_RANK = 0.92  # both sources are usually reliable near this rank
_MAX_RELIABLE_RANK, _TAIL_INDEX = 0.95, 1.5  # for extrapolating the survey
_MAX_SCALE_RATIO = 4.0  # larger than any difference of concept or coverage
_UNIT_FACTORS = {
    12: "months and years",
    52: "weeks and years",
    100: "cents",
    365: "days and years",
    1000: "thousands",
    12_000: "months and years, and thousands",
    1_000_000: "millions",
    1_000_000_000: "billions",
}


@dataclass(frozen=True)
class SurveyCurve:
    """Quantiles and group means of a survey. Each record is treated as a group."""

    ends: Floats  # each group's upper rank
    means: Floats | None  # each group's; relative to the overall mean if there are no knots
    knot_ranks: Floats  # ranks with a known positive income; empty if only shares exist
    knot_incomes: Floats
    size: float  # effective sample size
    is_records: bool = False

    @staticmethod
    def from_data(data: UnitData) -> SurveyCurve | None:
        """Build the curve, or return None for censored `data`, whose quantiles require a fit."""
        if isinstance(data, Microdata):
            share = data.weight / data.weight.sum()
            ends = np.cumsum(share)
            knots = _select_positive_knots(ends - share / 2, data.income)
            return SurveyCurve(ends, data.income, *knots, data.effective_size, is_records=True)
        if isinstance(data, Groups):
            means = None if data.income_share is None else data.means
            amounts = means if data.overall_mean else None
            return _build_grouped_curve(data.population_share, means, amounts, data.upper, data.n)
        if isinstance(data, Brackets):
            upper, means = None if data.bounds is None else data.bounds[1:-1], data.means
            return _build_grouped_curve(data.population_share, means, means, upper, data.n)
        return None

    @property
    def has_amounts(self) -> bool:
        return self.knot_ranks.size > 0

    def quantile(self, ranks: Floats) -> Floats:
        """Interpolate as Pareto between knots; zero below the first, constant above the last."""
        logs, depths = np.log(self.knot_incomes), _to_pareto_scale(self.knot_ranks)
        return np.exp(np.interp(_to_pareto_scale(ranks), depths, logs, -np.inf))

    def extend_quantile(self, ranks: Floats) -> Floats:
        """Like `quantile`, but extrapolate groups above the last knot at a reduced slope."""
        if self.is_records or self.knot_ranks.size < 2:
            return self.quantile(ranks)
        depths, logs = _to_pareto_scale(self.knot_ranks[-2:]), np.log(self.knot_incomes[-2:])
        slope = _SLOPE_FACTOR * (logs[1] - logs[0]) / max(depths[1] - depths[0], 1e-12)
        excess_depth = np.maximum(_to_pareto_scale(ranks) - depths[1], 0.0)
        return self.quantile(ranks) * np.exp(slope * excess_depth)

    def compute_share_above(self, incomes: Floats) -> Floats:
        """Return the share at or above `incomes`. For groups it is NaN beyond the knots."""
        if self.is_records and self.means is not None:
            below = np.append(0.0, self.ends)[self.means.searchsorted(incomes)]
            return np.where(np.isnan(incomes), np.nan, np.maximum(1 - below, 0.0))
        logs, depths = np.log(self.knot_incomes), _to_pareto_scale(self.knot_ranks)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.exp(-np.interp(np.log(incomes), logs, depths, np.nan, np.nan))

    def compute_min_rank(self, ranks: Floats) -> Floats:
        """Return Wilson's lower bound on the sample rank of each population rank in `ranks`."""
        z2_over_n = _Z_SCORE**2 / self.size
        half_width = np.sqrt(z2_over_n * ranks * (1 - ranks) + z2_over_n**2 / 4)
        return np.maximum((ranks + z2_over_n / 2 - half_width) / (1 + z2_over_n), 0.0)

    def compute_income_below(self, ranks: Floats) -> Floats:
        """Return the income below `ranks`, per member of the total population."""
        assert self.means is not None
        totals = np.cumsum(np.diff(self.ends, prepend=0.0) * self.means)
        return np.interp(ranks, np.append(0.0, self.ends), np.append(0.0, totals))

    def compute_top_mean(self, ranks: Floats) -> Floats:
        total = self.compute_income_below(np.ones(1))
        return (total - self.compute_income_below(ranks)) / (1 - ranks)

    def compute_min_top_mean(self, ranks: Floats) -> Floats:
        """Return a lower bound on the population mean above `ranks`, robust to outliers."""
        assert self.means is not None
        above = self.compute_min_rank(ranks[:, None] + (1 - ranks[:, None]) * _MIDPOINTS)
        top_mean = min(self.means[-1], _MAX_TOP_MEAN_RATIO * self.means[-2])
        means = np.append(self.means[:-1], top_mean)
        return means[self.ends[:-1].searchsorted(above)].mean(axis=1)


def _build_grouped_curve(
    share: Floats,
    means: Floats | None,
    amounts: Floats | None,
    upper: Floats | None,
    size: float | None,
) -> SurveyCurve:
    ends = np.cumsum(share)
    ranks, incomes = np.empty(0), np.empty(0)
    if upper is not None and np.isfinite(upper).any():
        ranks, incomes = ends[:-1], upper
    elif amounts is not None:
        # The top group's mean lies far above its median.
        ranks, incomes = (ends - share / 2)[:-1], amounts[:-1]
    if amounts is None and incomes.size:
        means = None  # relative means are not comparable with the thresholds
    filled = None if means is None else np.nan_to_num(means)
    knots = _select_positive_knots(ranks, incomes)
    return SurveyCurve(ends, filled, *knots, size or _DEFAULT_SAMPLE_SIZE)


def _select_positive_knots(ranks: Floats, incomes: Floats) -> tuple[Floats, Floats]:
    is_valid = np.isfinite(incomes) & (incomes > 0) & (ranks < 1 - 1e-12)
    return ranks[is_valid], np.maximum.accumulate(incomes[is_valid])


def _to_pareto_scale(ranks: Floats) -> Floats:
    """Return -log(1 - `ranks`), in which the log quantile of a Pareto distribution is linear."""
    return -np.log1p(-ranks)


def get_requested_rank(rows: UnitRows) -> float:
    """Return `trusted_from` as a fraction, or its default."""
    rank = rows.get_constant(_KEY("trusted_from"))
    return _DEFAULT_RANK if rank is None else rank / 100 if rank >= 1 else rank


def resolve_trusted_rank(table: TaxTable, survey: SurveyCurve | None, rows: UnitRows) -> TaxTable:
    """Return `table` with `trusted_from` set. Raise UnitError if it contradicts `survey`."""
    is_explicit = rows.get_constant(_KEY("trusted_from")) is not None
    first_rank = _find_first_usable_rank(table, get_requested_rank(rows), is_explicit)
    table = replace(table, trusted_from=first_rank)
    if survey and not np.isnan(_compute_comparison_points(table.select_trusted())[1]).all():
        if not survey.has_amounts:
            raise UnitError(
                "the tax table has amounts, but the survey has shares alone. Give "
                f"`data.overall_mean`, or only the table's `{_KEY('share')}`."
            )
        _require_same_unit(table.select_trusted(), survey)
        table = _skip_non_filers(table, survey)
    if survey and survey.means is not None:
        _require_richer_top(table.select_trusted(), survey)
    if table.trusted_from > first_rank:
        rows.add_diagnostic("external.trusted_rank_raised", rank=table.trusted_from)
    elif not is_explicit and first_rank > table.ranks[0]:
        rows.add_diagnostic("external.default_trusted_rank", rank=table.trusted_from)
    return table


def _find_first_usable_rank(table: TaxTable, requested_rank: float, is_explicit: bool) -> float:
    """Return the first rank, from `requested_rank` up, above which all values are positive."""
    values = np.array([table.lower, table.mean, table.share])
    has_income = np.cumsum((values <= 0).sum(axis=0)[::-1])[::-1] == 0
    usable = table.ranks[has_income & (values > 0).any(axis=0)]
    if not usable.size:
        raise UnitError("the tax table's top bracket has no positive threshold or income.")
    candidates = usable[usable >= requested_rank - RANK_TOLERANCE]
    if is_explicit and not candidates.size:
        raise UnitError(
            f"`{_KEY('trusted_from')}` is {requested_rank:g}, but the tax table's last bracket "
            f"starts at {usable[-1]:.6g}. Lower it."
        )
    return float(candidates[0] if candidates.size else usable[-1])


def _compute_comparison_points(table: TaxTable) -> tuple[Floats, Floats]:
    """Return a rank and an income, in the survey's concept, for each bracket of `table`.

    The income is the threshold, or else the mean, which is at least the bracket's median.
    """
    has_lower = ~np.isnan(table.lower)
    ranks = np.where(has_lower, table.ranks, table.ranks + table.population_share / 2)
    return ranks, table.ratio * np.where(has_lower, table.lower, table.mean)


def _compute_tolerance_factor(table: TaxTable) -> float:
    return math.exp(_MAX_SHORTFALL_SDS * math.hypot(table.sd, table.ratio_sd))


def _require_same_unit(table: TaxTable, survey: SurveyCurve) -> None:
    ranks, incomes = _compute_comparison_points(table)
    usable = np.flatnonzero(~np.isnan(incomes) & (survey.quantile(ranks) > 0))
    nearest = usable[np.argsort(np.abs(ranks[usable] - _COMPARISON_RANK))[:3]]
    if not nearest.size:
        return
    ranks, incomes = ranks[nearest], incomes[nearest]
    reliable_ranks = np.minimum(ranks, min(_MAX_RELIABLE_RANK, survey.knot_ranks[-1]))
    tail_factor = ((1 - reliable_ranks) / (1 - ranks)) ** (1 / _TAIL_INDEX)
    upper_bound = survey.quantile(reliable_ranks) * tail_factor
    lower_bound = survey.quantile(survey.compute_min_rank(ranks))
    with np.errstate(divide="ignore"):
        ratio = max(np.median(incomes / upper_bound), np.median(lower_bound / incomes))
    if not ratio > _MAX_SCALE_RATIO:
        return
    # Surveys under-cover the top, so the lowest rank gives the best estimate of the factor.
    index = int(ranks.argmin())
    survey_income = float(survey.quantile(ranks)[index])
    raise UnitError(
        f"the tax table seems to be in another currency or period: at rank {ranks[index]:.4g} it "
        f"has {incomes[index]:,.6g} and the survey {survey_income:,.6g}. "
        f"{_describe_likely_factor(incomes[index] / survey_income)} Multiply the table's amounts "
        f"with `{_KEY('scale')}`."
    )


def _describe_likely_factor(ratio: float) -> str:
    size = max(ratio, 1 / ratio)
    nearest = min(_UNIT_FACTORS, key=lambda factor: abs(math.log(size / factor)))
    if abs(math.log(size / nearest)) > math.log(1.7):
        return f"That is a factor of {size:,.3g}, perhaps an exchange rate."
    scale = f"1/{nearest}" if ratio > 1 else nearest
    return f"A factor of {nearest:,} is likely ({_UNIT_FACTORS[nearest]}), so a scale of {scale}."


def _skip_non_filers(table: TaxTable, survey: SurveyCurve) -> TaxTable:
    """Raise `trusted_from` above the ranks where non-filing puts `table` below `survey`."""
    trusted = table.select_trusted()
    ranks, incomes = _compute_comparison_points(trusted)
    upper_bound = incomes * _compute_tolerance_factor(table)
    survey_incomes = survey.extend_quantile(ranks)
    below_survey = np.flatnonzero(upper_bound < survey.quantile(survey.compute_min_rank(ranks)))
    if not below_survey.size:
        return table
    last = int(below_survey[-1])
    ranks_above = trusted.ranks[(upper_bound >= survey_incomes) & (ranks > ranks[last])]
    if not ranks_above.size or ranks_above[0] > _MAX_NON_FILER_RANK + RANK_TOLERANCE:
        evidence = f"at rank {ranks[last]:.4g} it has {incomes[last]:,.6g}"
        raise _build_shortfall_error(f"{evidence} and the survey {survey_incomes[last]:,.6g}")
    return replace(table, trusted_from=float(ranks_above[0]))


def _require_richer_top(table: TaxTable, survey: SurveyCurve) -> None:
    above = 1 - table.ranks
    lower_bound = survey.compute_min_top_mean(table.ranks) * above
    survey_top = survey.compute_top_mean(table.ranks) * above
    if np.isnan(table.share).all():
        template, parts = "a mean of {:,.6g}", table.ratio * table.mean * table.population_share
        divisor = above
    else:
        below = survey.compute_income_below(table.ranks)
        template, parts, divisor = "a share of {:.3g}", table.share, np.ones(above.size)
        lower_bound = lower_bound / (lower_bound + np.maximum(below, 1e-300))
        survey_top = survey_top / (survey_top + below)
    table_top = np.cumsum(parts[::-1])[::-1]
    for index in np.flatnonzero(table_top * _compute_tolerance_factor(table) < lower_bound)[:1]:
        table_text = template.format(table_top[index] / divisor[index])
        survey_text = template.format(survey_top[index] / divisor[index])
        evidence = f"it gives the richest {100 * above[index]:.4g}% {table_text}"
        raise _build_shortfall_error(f"{evidence}, and the survey {survey_text}")


def _build_shortfall_error(evidence: str) -> UnitError:
    return UnitError(
        f"the tax table is poorer than the survey, beyond sampling error and its `sd`: {evidence}. "
        "A correction only adds to the top. Check the currency, the year and the population. If "
        f"the table holds only higher up, raise `{_KEY('trusted_from')}`; if its concept of income "
        f"is narrower, give the survey's over the table's as `{_KEY('ratio')}`."
    )
