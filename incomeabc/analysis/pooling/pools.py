"""Each pool as a fit with rows and a distribution, and its parts' shares and densities."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import polars as pl
lazy from scipy.ndimage import gaussian_filter1d

from incomeabc.analysis.pooling import coverage
from incomeabc.analysis.pooling.exact_table import ExactTable
from incomeabc.analysis.pooling.members import TOTAL_LABEL, Member, join_names, sum_population
from incomeabc.analysis.pooling.mixing import IncomeGrid
from incomeabc.analysis.pooling.plan import OVERRIDE_ADVICE, PoolPlan
from incomeabc.analysis.pooling.streaming import (
    MemberSampler,
    PoolMixture,
    build_income_grid,
    get_deflated_line,
    iter_mixtures,
    verify_seeded_fits,
)
from incomeabc.analysis.resummarize import expand_deciles
from incomeabc.analysis.selection import group_by
from incomeabc.data.types import PopulationEntry
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.distributions.draws import DistributionDraws
from incomeabc.distributions.ensemble import (
    Ensemble,
    MeasureResults,
    ScalarDraws,
    recompute_row,
    select_thinned_indices,
)
from incomeabc.distributions.fitted import FittedDistribution
from incomeabc.errors import InputError, SpecError
from incomeabc.measures.catalogue import Measure, select_measures
from incomeabc.measures.summary import Intervals, Quantity, summarize_draws
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.diagnostics import IntervalKind
from incomeabc.results.details import FitDetails
from incomeabc.results.fit import Fit
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.results.request import SummaryRequest
from incomeabc.text import to_decimal_key

_UNIT_DRAWS, _MIN_DRAWS, _MAX_DRAWS = 30_000, 120, 1000
_MAX_CACHED_CELLS = 2e7  # for totals, and again for other pools; the rest are recomputed
_DENSITY_DRAWS = 40
_DENSITY_SMOOTHING = 1.5  # in bins
_COMPONENT_SUFFIX = re.compile(r"_(within|between|overlap)(_.+)?$")
# The shortest interval of a few hundred draws covers too little.
_INTERVALS: IntervalKind = "equal-tailed"
_TOPS = {"share_of_top10": 0.9, "share_of_top1": 0.99}
_PERCENTILES = {"rank_of_p10": 0.1, "rank_of_p50": 0.5, "rank_of_p90": 0.9}
SHARES = ("population_share", "income_share", "share_of_poor", *_TOPS)
NAMES = (*SHARES, *_PERCENTILES)
_TOP_ROWS = [NAMES.index(name) for name in _TOPS]


@dataclass(frozen=True, eq=False)
class PoolEnsemble(Ensemble):
    plan: PoolPlan
    members: Sequence[Member]
    grid: IncomeGrid
    sampler: MemberSampler
    cached: PoolMixture | None

    @cached_property
    def mixture(self) -> PoolMixture:
        return self.cached or self._mix_members(self.sampler)

    def estimate_measures(self, measures: Sequence[Measure], line: float | None) -> MeasureResults:
        draws, centre = self.mixture.draws, self.mixture.centre
        assert draws is not None
        if all(map(draws.table.can_compute, measures)):
            estimates = centre.table.compute_measures(measures, None) if centre else {}
            return _attach_estimates(draws.table.compute_measures(measures, None), estimates)
        remixed = self._mix_members(replace(self.sampler, measures=measures, line=line))
        return _extract_draws(remixed)

    def sample_draws(self, max_draws: int) -> DistributionDraws:
        assert self.mixture.draws is not None
        indices = select_thinned_indices(self.sampler.count, max_draws)
        return self.mixture.draws.table.select_draws(indices)

    def sample_central_draws(self, max_draws: int) -> DistributionDraws | None:
        indices = select_thinned_indices(self.sampler.count, max_draws)
        return self.mixture.centre.table.select_draws(indices) if self.mixture.centre else None

    def _mix_members(self, sampler: MemberSampler) -> PoolMixture:
        return next(iter_mixtures(self.members, (), self.grid, sampler))


@dataclass(frozen=True)
class PoolFit(Fit):
    """A pool as a fit. `key` holds the `within` columns and `pool`."""

    pool: PoolEnsemble | None = field(default=None, repr=False)
    measure_draws: dict[str, ScalarDraws] = field(default_factory=dict, repr=False, compare=False)

    @property
    def measured_by(self) -> str | None:
        return self.pool.plan.measured_by if self.pool else None

    def load_distribution(
        self, reported: bool = False, outputs: Sequence[TaskOutput] | None = None
    ) -> FittedDistribution:
        self.require_result()
        pool, line, rows = self.pool, self.stored_line, self.quantities
        assert pool is not None
        return FittedDistribution(
            lambda: pool, self.title, True, line, self.intervals, rows, self.measure_draws
        )


def build_pool_fits(plans: Sequence[PoolPlan], request: SummaryRequest) -> list[PoolFit]:
    unit_count = sum(bool(member.surveys) for plan in plans for member in plan.members)
    count = plans[0].spec.draws or min(max(_UNIT_DRAWS // unit_count, _MIN_DRAWS), _MAX_DRAWS)
    request = replace(request, quantities=expand_deciles(request.quantities))
    verify_seeded_fits([member for plan in plans for member in plan.members])
    cell_counts: Counter[bool] = Counter()
    fits = []
    for plan in plans:
        line, has_line, line_warnings = _resolve_poverty_line(plan, request)
        extra = [*(plan.run_spec.get("measures") or {}).get("extra", ()), *request.quantities]
        measures = _resolve_measures(extra, has_line)
        seed, shared = plan.run_spec.get("seed", 1), plan.spec.common_errors
        sampler = MemberSampler(count + count % 2, seed, measures, line, shared)
        grid, plan_fits = build_income_grid(plan.members), []
        for pooled in iter_mixtures(plan.members, list(plan.spec.levels), grid, sampler):
            is_total = pooled.label == TOTAL_LABEL
            cell_counts[is_total] += 2 * count * grid.edges.size
            cached = pooled if cell_counts[is_total] < _MAX_CACHED_CELLS else None
            pool = PoolEnsemble(plan, pooled.members, grid, sampler, cached)
            plan_fits.append(_build_pool_fit(pool, pooled, request, line_warnings))
        fits += sorted(
            plan_fits, key=lambda f: (f.key["pool"] != TOTAL_LABEL, to_decimal_key(f.key["pool"]))
        )
    if not any(fit.result for fit in fits):
        raise InputError(str(fits[0].reason))
    _require_quantities(fits, request)
    return fits


def _build_pool_fit(
    pool: PoolEnsemble,
    pooled: PoolMixture,
    request: SummaryRequest,
    line_warnings: Sequence[Diagnostic],
) -> PoolFit:
    plan = pool.plan
    key = {**plan.key, "pool": pooled.label}
    fit = PoolFit(plan.run, plan.model, key, spec=plan.run_spec, request=request, pool=pool)
    warnings = list(coverage.iter_warnings(pooled, plan))
    if pooled.draws is None:
        return replace(fit, reason=" ".join(["no unit can be pooled.", *warnings]))
    currency_warnings = coverage.find_mixed_currencies(pooled.fitted, plan)
    if currency_warnings and plan.spec.suspect_values == "fail":
        return replace(fit, reason=" ".join([*currency_warnings, OVERRIDE_ADVICE]))
    warnings += [*currency_warnings, *line_warnings]
    details = FitDetails(intervals=_INTERVALS, poverty_line=pool.sampler.line)
    fit = replace(fit, result=FitResult("pool", (), details=details))
    measure_draws = _extract_draws(pooled)
    rows = {
        name: _summarize_row(name, draws, fit.intervals) for name, draws in measure_draws.items()
    }
    rows |= {row.name: row for row in coverage.compute_coverage_rows(pooled, plan)}
    notes = [*coverage.iter_notes(pooled, plan), *_explain_empty_rows(pooled, rows)]
    rows |= {name: Quantity(name, None) for name in request.quantities if name not in rows}
    result = FitResult("pool", list(rows.values()), [*warnings, *notes], details=details)
    # Its amounts are at a price level of one, so a comparison of pools deflates nothing further.
    is_converted = any(member.surveys[0].prices != 1 for member in pooled.fitted)
    entry = PopulationEntry(key, prices=1.0) if is_converted or plan.spec.prices else None
    outputs = partial(_to_outputs, measure_draws)
    return replace(
        fit, result=result, outputs=outputs, measure_draws=measure_draws, pool_entry=entry
    )


def _to_outputs(measure_draws: dict[str, ScalarDraws]) -> list[TaskOutput]:
    """Return `measure_draws` as one chain, from which changes in a component are computed."""
    chain = pl.DataFrame({name: draws.values[0] for name, draws in measure_draws.items()})
    return [TaskOutput([chain])]


def _summarize_row(name: str, draws: ScalarDraws, intervals: Intervals) -> Quantity:
    # A value that the tables fix, such as the mean, varies only by rounding error.
    if draws.values.max() - draws.values.min() <= 1e-9 * abs(draws.values[0, 0]) + 1e-14:
        return Quantity(name, float(draws.values.mean()))
    return recompute_row(name, None, draws, intervals, {})


def _extract_draws(pooled: PoolMixture) -> dict[str, ScalarDraws]:
    assert pooled.draws is not None
    return _attach_estimates(pooled.draws.values, pooled.centre.values if pooled.centre else {})


def _attach_estimates(
    draws: dict[str, Floats], centre: dict[str, Floats]
) -> dict[str, ScalarDraws]:
    def compute_estimate(name: str) -> float | None:
        return summarize_draws(name, centre[name][None], independent=True).estimate

    return {
        name: ScalarDraws(values[None], None, True, compute_estimate(name) if centre else None)
        for name, values in draws.items()
    }


def _explain_empty_rows(pooled: PoolMixture, rows: dict[str, Quantity]) -> Iterator[Diagnostic]:
    undefined = pooled.undefined_measures
    empty = [name for name in undefined if rows[name].estimate is None]
    for units, names in group_by(empty, lambda name: join_names(undefined[name], 3)).items():
        yield make_diagnostic("pooling.measures_undefined", quantities=sorted(names), units=units)


def _resolve_poverty_line(
    plan: PoolPlan, request: SummaryRequest
) -> tuple[float | None, bool, list[Diagnostic]]:
    """Return the common poverty line or None, whether every unit has a line, and any warnings."""
    if explicit_line := request.poverty_line or plan.spec.poverty_line:
        return explicit_line, True, []
    lines = {get_deflated_line(survey) for member in plan.members for survey in member.surveys}
    if len(lines) < 2:
        line = next(iter(lines), None)
        return line, line is not None, []
    if None in lines:
        return None, False, [make_diagnostic("pooling.poverty_line_missing")]
    return None, True, [make_diagnostic("pooling.poverty_lines_differ")]


def _resolve_measures(names: Sequence[str], has_line: bool) -> list[Measure]:
    non_measures = (*coverage.NAMES, "number_of_poor")
    names = [_COMPONENT_SUFFIX.sub("", name) for name in names if name not in non_measures]
    try:
        return select_measures(names, has_line=has_line)
    except SpecError as error:
        raise InputError(error.message) from None


def _require_quantities(fits: Sequence[PoolFit], request: SummaryRequest) -> None:
    available = {*coverage.NAMES, *(name for fit in fits for name in fit.measure_draws)}
    for name in request.quantities:
        if name not in available:
            hint = " It needs a line: give --poverty-line." * (not _COMPONENT_SUFFIX.search(name))
            raise InputError(f"the pools have no {name}.{hint}")


class UnitShares(NamedTuple):
    """Arrays with one row per entry of `NAMES`, and one column per draw."""

    draws: Floats
    centre: Floats

    def summarize_rows(self, level: float) -> Floats:
        """Return the estimate and its bounds at `level`, with one row per name."""
        estimates = self.centre.mean(axis=1)
        lower, upper = np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
        lower, upper = np.minimum(lower, estimates), np.maximum(upper, estimates)
        return np.column_stack([estimates, lower, upper])


class _PoolTotal:
    def __init__(self, table: ExactTable) -> None:
        self._table, self._integrals = table, table.compute_exact_integrals()
        self._thresholds = table.quantile(np.array(list(_TOPS.values())))

    @np.errstate(all="ignore")
    def compute_shares(self, unit: ExactTable, share: float) -> Floats:
        part, total = unit.compute_exact_integrals(), self._integrals
        nans = np.full(len(unit), np.nan)
        poor = part.poverty.share / total.poverty.share if part.poverty and total.poverty else nans
        above = (1 - unit.cdf(self._thresholds)) / (1 - np.array(list(_TOPS.values())))
        ranks = self._table.cdf(unit.quantile(np.array(list(_PERCENTILES.values()))))
        parts = [np.ones(len(unit)), part.mean / total.mean, poor, *above.T]
        return np.vstack([share * np.array(parts), ranks.T])


def iter_unit_shares(pool: PoolEnsemble) -> Iterator[tuple[Member | str, UnitShares | None]]:
    """Yield each member with its shares (None if excluded), then each label with its totals."""
    totals: dict[str, Floats] = {}
    for member, shares in zip(pool.members, _compute_member_shares(pool), strict=True):
        yield member, None if shares is None else UnitShares(*shares)
        if shares is not None:
            for label in member.list_pools(list(pool.plan.spec.levels))[1:]:
                totals[label] = totals.get(label, 0.0) + shares
    yield from _clear_ranks(totals)


def _compute_member_shares(pool: PoolEnsemble) -> list[Floats | None]:
    """Return each member's `UnitShares` fields as one array, or None if it is excluded."""
    mixed, sampler = pool.mixture, pool.sampler
    assert mixed.draws is not None
    total, centre = _PoolTotal(mixed.draws.table), _PoolTotal((mixed.centre or mixed.draws).table)
    population = sum_population(mixed.fitted)

    def compute_both_parts(member: Member) -> Floats:
        unit, share = sampler.sample_member(member), (member.population or 0.0) / population
        draws = total.compute_shares(unit.draws, share)
        shares = centre.compute_shares(unit.centre or unit.draws, share) if mixed.centre else draws
        return np.array([draws, shares])

    results = [compute_both_parts(member) if member.surveys else None for member in pool.members]
    # Normalise, since an atom at the pool's threshold changes the share above it.
    fitted = [shares for shares in results if shares is not None]
    top_total = sum(shares[:, _TOP_ROWS] for shares in fitted)
    for shares in fitted:
        with np.errstate(invalid="ignore"):
            shares[:, _TOP_ROWS] /= top_total
    return results


def _clear_ranks(totals: Mapping[str, Floats]) -> Iterator[tuple[str, UnitShares]]:
    for label, total in totals.items():
        total[:, len(SHARES) :] = np.nan
        yield label, UnitShares(*total)


def load_centre_draws(fit: PoolFit) -> DistributionDraws:
    return fit.load_distribution().with_draws(_DENSITY_DRAWS).centre


def compute_log_density(draws: DistributionDraws, edges: Floats) -> Floats:
    """Return the smoothed mean density of log income between consecutive `edges`."""
    shares = np.diff(draws.cdf(edges).mean(axis=0))
    return gaussian_filter1d(shares / np.diff(np.log(edges)), _DENSITY_SMOOTHING, mode="nearest")


def iter_part_densities(
    total: PoolFit, fits: Sequence[PoolFit], edges: Floats, max_count: int
) -> Iterator[tuple[str, Floats]]:
    """Yield the largest parts of `total`, each with its density times its population share."""
    pool, population = total.pool, total.get_estimate("population") or 1.0
    assert pool is not None
    if level := next(iter(pool.plan.spec.levels), None):
        parts = [fit for fit in fits if fit.result and fit.pool and fit.pool.plan is pool.plan]
        parts = [fit for fit in parts if fit.key["pool"].startswith(f"{level}=")]
        parts.sort(key=lambda fit: -(fit.get_estimate("population") or 0))
        for fit in parts[:max_count]:
            share = (fit.get_estimate("population") or 0.0) / population
            density = compute_log_density(load_centre_draws(fit), edges)
            yield fit.key["pool"].removeprefix(f"{level}="), share * density
        return
    members = sorted(pool.mixture.fitted, key=lambda member: -(member.population or 0))
    for member in members[:max_count]:
        unit = pool.sampler.sample_member(member)
        labels = [value for column, value in member.key.items() if column not in pool.plan.key]
        share = (member.population or 0.0) / population
        density = compute_log_density(unit.centre or unit.draws, edges)
        yield ", ".join(labels) or TOTAL_LABEL, share * density
