"""Comparisons of two units, such as waves or countries, and the changes between them."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from incomeabc.analysis.pairing import (
    PAIR_COUNT,
    RANKS,
    Dependence,
    compute_normal_scores,
    compute_pairing,
    estimate_dependence,
    find_overlap,
)
from incomeabc.analysis.posterior import load_draws, to_measure_name
from incomeabc.analysis.selection import (
    count_years_between,
    find_wave_column,
    get_nested,
    group_by,
    has_series_break,
)
from incomeabc.distributions.ensemble import NoDistributionError, ScalarDraws
from incomeabc.distributions.fitted import FittedDistribution
from incomeabc.errors import InputError, suggest_choice
from incomeabc.growth.pairs import DistributionPair, NoScaleError
from incomeabc.measures.catalogue import find_measure
from incomeabc.measures.summary import Quantity, build_normal_quantity, has_normal_interval
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.diagnostics import compute_interval
from incomeabc.results.fit import Fit, Status
from incomeabc.text import to_decimal_key

_STATUSES_BY_SEVERITY = ("failed", "missing", "warning", "ok")
_FINGERPRINT_QUANTITIES = ("sample_mean", "sample_gini", "gini_lower_bound")
_SAME_DATA_NOTE = (
    "Two fits of the same data are not independent, so their difference has no interval."
)
_SERIES_BREAK_REASON = (
    "the two waves differ in `data.spell`. To compare them anyway, set `data.spell: 1` and run "
    "`fit` again."
)
SERIES_BREAK_NOTE = (
    f"A comparison across a break in the series is left empty, since {_SERIES_BREAK_REASON}"
)
_NOT_DEFLATED_NOTE = (
    "Amounts are not deflated, so growth includes any change in prices or currencies. Set "
    "`pool.prices` to allow for those."
)
_DEFLATED_NOTE = "Amounts are divided by `pool.prices`."
_SAME_PRICES_NOTE = "Where two units have the same `pool.prices`, nothing is deflated between them."
_NO_CLUSTERS_NOTE = (
    "A Pareto-tail fit's curves ignore any clusters, which makes their bounds too narrow."
)
_CORRECTIONS_NOTE = "Each unit's correction for the missing rich is taken as independent."


class NoPricesError(InputError):
    """Amounts are to be deflated, and a unit has no price level."""


class SeriesBreakError(InputError):
    """Two waves lie in different spells."""


# Errors that prevent one comparison without affecting the others.
COMPARISON_ERRORS = (NoDistributionError, NoScaleError, NoPricesError, SeriesBreakError)


@dataclass(frozen=True)
class FitComparison:
    before: Fit
    after: Fit
    column: str  # in which they differ
    values: tuple[str, str]  # of that column
    load: Callable[[str], FittedDistribution]  # by that value

    @property
    def has_series_break(self) -> bool:
        return has_series_break(self.before, self.after, self.column)

    @property
    def is_corrected(self) -> bool:
        return self.before.has_mechanism or self.after.has_mechanism

    @property
    def status(self) -> Status:
        """The worse of the fits' statuses, and at best `warning` across a series break."""
        best: Status = "warning" if self.has_series_break else "ok"
        return min(self.before.status, self.after.status, best, key=_STATUSES_BY_SEVERITY.index)

    @cached_property
    def pair(self) -> DistributionPair:
        if self.has_series_break:
            raise SeriesBreakError(f"there is a break in the series, since {_SERIES_BREAK_REASON}")
        before, after = map(self.load, self.values)
        is_same = has_same_data(self.before, self.after)
        first, second = self.prices or (1.0, 1.0)
        return DistributionPair(before, after, second / first, self.after.request.level, is_same)

    @property
    def prices(self) -> tuple[float, float] | None:
        entries = self.before.pool_entry, self.after.pool_entry
        first, second = (entry and entry.prices for entry in entries)
        if first and second:
            return first, second
        if first or second or get_nested(self.after.spec, "pool.prices"):
            raise NoPricesError(f"{(self.after if first else self.before).title} has no prices.")
        return None

    @property
    def lines(self) -> tuple[float, float] | None:
        """Each unit's poverty line in its own prices. With prices, the two are one real line."""
        first, second = self.before.poverty_line, self.after.poverty_line
        real = self.before.request.poverty_line or get_pool_poverty_line(self.before)
        if self.prices and first and not real:
            real = first / self.prices[0]
        if real:
            first, second = (real * prices for prices in self.prices or (1.0, 1.0))
        return (first, second) if first and second else None

    @property
    def years(self) -> int | None:
        return count_years_between(*self.values)

    @property
    def notes(self) -> list[str]:
        if self.pair.are_same_data:
            return [_SAME_DATA_NOTE]
        sample_note = "The samples are taken as independent."
        if overlap := find_overlap(self.before, self.after):
            sample_note = (
                f"The samples share {overlap.link}s, but are taken as independent here. So bounds "
                "are probably too wide, and dominance looks less certain than it is."
            )
        notes = [_DEFLATED_NOTE if self.prices else _NOT_DEFLATED_NOTE]
        if self.prices and self.pair.prices == 1 and self.after.require_result().method != "pool":
            notes.append(_SAME_PRICES_NOTE)
        notes.append(sample_note)
        if self.is_corrected:
            notes.append(_CORRECTIONS_NOTE)
        if self.after.details.groups:
            notes.append(_NO_CLUSTERS_NOTE)
        return [*notes, *self.pair.warnings]


def get_pool_poverty_line(fit: Fit) -> float | None:
    """Return `pool.poverty_line`, which applies to all units in deflated amounts."""
    return get_nested(fit.spec, "pool.poverty_line")


def build_comparisons(
    fits: Sequence[Fit], across: str | None
) -> tuple[str, Iterator[FitComparison]]:
    """Return the column in which `fits` are compared, and the comparisons.

    `across` is COLUMN, which compares consecutive values, or COLUMN=BASE. It defaults to the wave
    column.
    """
    across = across or find_wave_column(fits, None)
    if across is None:
        raise InputError("this layout compares units. Name their `by` column with --change.")
    column, has_base, base = (part.strip() for part in across.partition("="))

    def compare_series(members: Mapping[str, Fit]) -> Iterator[FitComparison]:
        base_pairs = [(base, label) for label in members if label != base]
        return iter_comparisons(members, column, base_pairs if has_base else pairwise(members))

    series = _group_series(fits, column, base if has_base else None)
    return column, (comparison for members in series for comparison in compare_series(members))


def _group_series(fits: Sequence[Fit], column: str, base: str | None) -> list[dict[str, Fit]]:
    """Group the fits that differ only in `column`, keyed by its values in natural order."""

    def get_label(fit: Fit) -> str:
        return fit.key.get(column, fit.run)

    def get_series_key(fit: Fit) -> Hashable:
        return fit.model, frozenset(item for item in fit.unit_id if item[0] != column)

    columns = dict.fromkeys([*(name for fit in fits for name in fit.key), "run"])
    if column not in columns:
        hint = suggest_choice(column, columns)
        raise InputError(f"--change: '{column}' is not a `by` column. {hint}")
    groups = group_by((fit for fit in fits if column in (*fit.key, "run")), get_series_key).values()
    values = dict.fromkeys(get_label(fit) for group in groups for fit in group)
    if base is not None and base not in values:
        raise InputError(f"--change: no unit has {column}={base}. {suggest_choice(base, values)}")
    series = []
    for group in groups:
        group.sort(key=lambda fit: to_decimal_key(get_label(fit)))
        # Runs that share a value are alternative fits, not one series.
        has_alternatives = len(set(map(get_label, group))) < len(group)
        parts = group_by(group, lambda fit: fit.run).values() if has_alternatives else [group]
        series += [{get_label(fit): fit for fit in part} for part in parts]
    series = [members for members in series if len(members) > 1]
    if not series:
        raise InputError(f"--change: no two fits of one model differ in {column} alone.")
    for members in series if base is not None else ():
        # A series that lacks `base` gets empty rows.
        template = next(iter(members.values()))
        members.setdefault(str(base), Fit(template.run, template.model, template.key))
    return series


def iter_comparisons(
    members: Mapping[str, Fit], column: str, pairs: Iterable[tuple[str, str]]
) -> Iterator[FitComparison]:
    """Yield a comparison for each of `pairs`, caching the draws of at most two units."""
    load = lru_cache(maxsize=2)(lambda label: members[label].load_distribution())
    for first, second in pairs:
        yield FitComparison(members[first], members[second], column, (first, second), load)


def has_same_data(before: Fit, after: Fit) -> bool:
    """Return whether two fits have the same key and the same sample statistics."""
    first, second = (
        {n: fit.get_estimate(n) for n in _FINGERPRINT_QUANTITIES if n in fit.quantities}
        for fit in (before, after)
    )
    return before.key == after.key and bool(first) and first == second


class Change(NamedTuple):
    estimate: float | None = None
    sd: float | None = None
    lower: float | None = None
    upper: float | None = None
    pr_rise: float | None = None  # the probability that it is positive


class ComparisonChanges(NamedTuple):
    comparison: FitComparison
    changes: dict[str, Change]  # by quantity
    notes: list[str]


class _Marginal(NamedTuple):
    row: Quantity
    points: Floats | None  # equally likely values in ascending order, if available
    is_normal: bool = False


def iter_changes(
    comparisons: Iterable[FitComparison], names: Sequence[str]
) -> Iterator[ComparisonChanges]:
    """Yield the changes in `names`. Only two units' draws are in memory at a time."""
    marginals: dict[int, dict[str, _Marginal]] = {}  # by id(fit), for the latest `fits`
    for comparison in comparisons:
        if comparison.has_series_break:
            yield ComparisonChanges(comparison, dict.fromkeys(names, Change()), [SERIES_BREAK_NOTE])
            continue
        before, after = fits = comparison.before, comparison.after
        marginals = {
            id(fit): marginals.get(id(fit)) or _build_marginals(fit, names) for fit in fits
        }
        changes, notes = {}, []
        for name in names:
            dependence = estimate_dependence(name, before, after)
            first, second = (marginals[id(fit)][name] for fit in fits)
            change = _summarize_difference(first, second, dependence, after)
            changes[name] = Change(change.estimate) if has_same_data(before, after) else change
            notes += [dependence.note, *_iter_caveats(name, before, after, changes[name])]
        yield ComparisonChanges(comparison, changes, notes)


def _build_marginals(fit: Fit, names: Sequence[str]) -> dict[str, _Marginal]:
    rows = [fit.quantities.get(name, Quantity(name, None)) for name in names]
    normal_rows = [row for row in rows if has_normal_interval(row, fit.request.level)]
    sampled_names = [row.name for row in rows if row.lower is not None and row not in normal_rows]
    draws_by_name = load_draws(fit, sampled_names, fit.poverty_line).values if sampled_names else {}
    marginals = {}
    for row in rows:
        draws = draws_by_name.get(row.name)
        if row in normal_rows:
            assert row.estimate is not None and row.sd is not None
            scores = compute_normal_scores()
            marginals[row.name] = _Marginal(row, row.estimate + row.sd * scores, is_normal=True)
        else:
            points = draws.compute_quantiles(RANKS) if isinstance(draws, ScalarDraws) else None
            marginals[row.name] = _Marginal(row, points)
    return marginals


def _summarize_difference(
    before: _Marginal, after: _Marginal, dependence: Dependence, fit: Fit
) -> Change:
    if before.row.estimate is None or after.row.estimate is None:
        return Change()
    change = after.row.estimate - before.row.estimate
    if before.points is None or after.points is None:
        return Change(change)
    first, second = before.row.sd or 0.0, after.row.sd or 0.0
    variance = first**2 + second**2 - 2 * dependence.correlation * first * second
    sd = dependence.sd or math.sqrt(max(variance, 0.0))
    if before.is_normal and after.is_normal:
        row = build_normal_quantity("", change, sd, fit.request.level)
        return Change(change, sd, row.lower, row.upper, float(ndtr(change / sd)) if sd else None)
    differences = after.points - before.points[compute_pairing(dependence.correlation)]
    if dependence.sd and (spread := differences.std()):
        differences = change + (differences - change) * dependence.sd / spread
    lower, upper = compute_interval(differences, None, *fit.intervals)
    if dependence.correlation:
        pr_rise = (differences > 0).mean()
    else:
        pr_rise = np.searchsorted(before.points, after.points).mean() / PAIR_COUNT  # over all pairs
    return Change(change, sd, lower, upper, float(pr_rise))


def _iter_caveats(name: str, before: Fit, after: Fit, change: Change) -> Iterator[str]:
    measure = find_measure(to_measure_name(name))
    if change.estimate is None:
        yield "A change is empty where either fit lacks the quantity."
    elif has_same_data(before, after):
        yield _SAME_DATA_NOTE
    elif change.sd is None:
        yield "A change has no interval where either estimate has none."
    if measure and measure.in_currency:
        yield "Amounts are compared as they are, with no allowance for prices or currencies."
    has_different_lines = before.poverty_line != after.poverty_line
    if measure and measure.needs_line and change.estimate and has_different_lines:
        yield "Poverty is measured at each unit's own line, and the lines differ."
