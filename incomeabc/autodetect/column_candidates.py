"""Candidate roles for each column of a long table: bound, size or amount."""

from collections.abc import Iterator
from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np

from incomeabc.autodetect.candidate_spec import CandidateSpec
from incomeabc.autodetect.profile import (
    BOUND_HINTS,
    GroupSeries,
    has_round_values,
    is_increasing,
    is_integral,
    is_lorenz,
    match_share_total,
    match_total,
)
from incomeabc.autodetect.table_keys import find_bracket_warnings
from incomeabc.data.grouped.shares import MAX_TOP_SHARE, infer_share_total
from incomeabc.numerics.arrays import Floats


class BoundCandidate(NamedTuple):
    candidate: CandidateSpec
    lower: Floats
    upper: Floats
    columns: tuple[GroupSeries, ...]
    is_paired: bool  # both ends are given, so the rows are brackets


class GroupLayout(NamedTuple):
    """Properties of the groups inferred from a column of labels or row numbers."""

    base: CandidateSpec
    column: str | None
    hints: frozenset[str]
    numbers: Floats | None = None  # of consecutively numbered groups
    sizes: Floats | None = None
    bounds: BoundCandidate | None = None
    ranks: GroupSeries | None = None
    is_reversed: bool = False


class SizeCandidate(NamedTuple):
    candidate: CandidateSpec
    values: Floats
    series: GroupSeries | None
    form: str  # count, share, running (from the bottom), above (from the top), rank or given


class AmountCandidate(NamedTuple):
    candidate: CandidateSpec
    means: Floats  # for shares, up to a factor
    series: GroupSeries
    form: str  # mean, total or share
    is_top_share: bool = False  # top brackets are wide and skewed


def iter_bound_candidates(columns: list[GroupSeries]) -> Iterator[BoundCandidate]:
    undated = [item for item in columns if "dated" not in item.hints or item.hints & BOUND_HINTS]
    increasing = [
        item for item in undated if is_increasing(item.values[1:-1]) or len(item.values) <= 3
    ]
    paired = []
    for low, high in permutations(increasing, 2):
        gap, width = low.values[1:] - high.values[:-1], (high.values - low.values)[1:-1]
        if ((gap >= 0) & (gap <= 1)).all() and (width > 2 * gap[1:]).all():
            lower = np.nan_to_num(low.values, nan=-np.inf)
            upper = np.nan_to_num(high.values, nan=np.inf)
            warnings = find_bracket_warnings(low.hints | high.hints, lower, low.title)
            keys = {"lower": low.columns, "upper": high.columns}
            paired += [low.title, high.title]
            yield BoundCandidate(CandidateSpec(keys, 3, warnings), lower, upper, (low, high), True)
    for series in (column for column in increasing if column.title not in paired):
        values = series.values
        warnings = find_bracket_warnings(series.hints, values, series.title)
        base = CandidateSpec(support=0.5 * has_round_values(values), warnings=warnings)
        if is_increasing(values[1:]) and not values[0] > values[1]:
            lower = np.nan_to_num(values, nan=-np.inf)
            starts_at_zero = lower[0] <= 1 < lower[1] / 10
            candidate = series.assign_role("lower", "lower", support=1.0 * starts_at_zero) + base
            yield BoundCandidate(candidate, lower, np.append(lower[1:], np.inf), (series,), False)
        if is_increasing(values[:-1]) and not values[-1] < values[-2] and values[0] != 0:
            upper = np.nan_to_num(values, nan=np.inf, posinf=np.inf)
            is_open = np.isinf(upper[-1])
            candidate = series.assign_role("upper", "upper", support=1.0 * is_open) + base
            yield BoundCandidate(candidate, np.append(-np.inf, upper[:-1]), upper, (series,), False)


def iter_size_candidates(
    layout: GroupLayout, columns: list[GroupSeries]
) -> Iterator[SizeCandidate]:
    if layout.sizes is not None:
        if layout.numbers is None:
            yield SizeCandidate(CandidateSpec(support=3), layout.sizes, None, "given")
        return
    if layout.ranks is not None:
        steps = np.diff(layout.ranks.values, append=1.0)
        candidate = CandidateSpec({"lower_rank": layout.ranks.columns}, 3)
        yield SizeCandidate(candidate, steps, None, "rank")
        return
    complete = [column for column in columns if (column.values >= 0).all() and column.values.any()]
    for series in complete:
        values, name = series.values, series.columns
        steps = np.diff(values)
        as_count = series.assign_role("size", "count")
        if "money" in series.hints and "count" not in series.hints:
            as_count = as_count.add_support(-0.5)
        is_shares = match_share_total(values) or match_total(values[-1], 0.002)
        if is_shares and any(_is_income_share(values, column.values) for column in complete):
            continue
        # Ranks such as 0.99 and 0.999 approach the total without reaching it.
        is_near_total = len(values) > 2 and match_total(values[-2], 0.011)
        ends_below_total = values[-1] < 1 or 50 < values[-1] < 100
        is_below_total = (values[0] == 0 or is_near_total) and ends_below_total
        could_be_running = (steps >= 0).all() and not is_below_total
        if match_share_total(values):
            is_income = {"money", "share"} <= series.hints and "count" not in series.hints
            candidate = series.assign_role("size", "population_share", support=1)
            candidate = candidate.add_warning(
                f"{name} may be shares of income", is_income, penalty=2
            )
            yield SizeCandidate(candidate, values, series, "share")
        elif could_be_running and (total := match_total(values[-1], 0.002)):
            candidate = CandidateSpec({"population_share": name}, 2)
            yield SizeCandidate(candidate, np.diff(values, prepend=0.0) / total, series, "running")
        elif (steps <= 0).all() and (total := match_total(values[0], 0.002)):
            candidate = CandidateSpec({"population_share": name, "cumulative": "from-top"}, 1)
            yield SizeCandidate(candidate, -np.diff(values, append=0.0) / total, series, "above")
        else:
            is_rank = (steps > 0).all() and (0.5 <= values[-1] < 1 or 50 <= values[-1] < 100)
            if is_rank and not series.hints & {"money", "mean", "age", "count"}:
                total = 1 if values[-1] < 1 else 100
                is_certain = "quantile" in series.hints or total == 1 or is_integral(values[:-3])
                candidate = CandidateSpec({"lower_rank": name}, 3 if is_certain else 0)
                candidate = candidate.add_warning(f"{name} may be no ranks", not is_certain)
                yield SizeCandidate(candidate, np.diff(values / total, append=1.0), series, "rank")
            elif (steps < 0).any() or not any(
                np.allclose(values, np.cumsum(column.values), rtol=1e-3) for column in complete
            ):
                yield from _iter_count_candidates(series, as_count, complete)


def _is_income_share(values: Floats, population: Floats) -> bool:
    """Return whether `values` are income shares, given the `population` shares."""
    if match_share_total(values) and match_share_total(population) and population.all():
        ratio = values / population
        return is_increasing(ratio) and bool(ratio[-1] > 2 * ratio[0])
    is_cumulative = all(
        is_increasing(shares) and match_total(shares[-1], 0.002) for shares in (values, population)
    )
    if not is_cumulative or np.allclose(
        values / values[-1], population / population[-1], atol=0.002
    ):
        return False
    return is_lorenz(values, np.diff(population, prepend=0.0))


def _iter_count_candidates(
    series: GroupSeries, candidate: CandidateSpec, others: list[GroupSeries]
) -> Iterator[SizeCandidate]:
    values, steps = series.values, np.diff(series.values)
    parts = [item.values for item in others if (item.values <= values).all() and item is not series]
    if len(parts) > 1 and np.allclose(sum(parts), values, rtol=0.005):
        candidate = candidate.add_support(1.5)  # the sum of the subgroup columns
    has_cumulative_hint = "running" in series.hints
    yield SizeCandidate(candidate.add_support(-has_cumulative_hint), values, series, "count")
    if len(values) > 3 and (steps > 0).all():
        from_bottom = candidate.add_support(has_cumulative_hint).add_keys(cumulative=True)
        yield SizeCandidate(from_bottom, np.diff(values, prepend=0.0), series, "running")
    if len(values) > 3 and (steps < 0).all():
        from_top = candidate.add_support(has_cumulative_hint).add_keys(cumulative="from-top")
        yield SizeCandidate(from_top, -np.diff(values, append=0.0), series, "above")


def iter_amount_candidates(
    sizes: SizeCandidate, columns: list[GroupSeries]
) -> Iterator[AmountCandidate]:
    occupied = sizes.values > 0
    size = np.where(occupied, sizes.values, np.nan)
    is_noncumulative = "cumulative" not in sizes.candidate.keys
    for series in columns:
        values, bonus = series.values, series.money_bonus
        if not np.isfinite(values[occupied]).all():
            continue
        if is_increasing(values) and _is_mean_above(values, sizes, columns):
            continue
        if top_shares := list(_iter_top_shares(series, sizes)):
            for amounts in top_shares:
                yield amounts._replace(candidate=amounts.candidate.add_support(2 + bonus))
            if "share" in series.hints:
                continue
        has_increasing_means = is_increasing((values / size)[occupied])
        if has_increasing_means and is_noncumulative and match_share_total(values):
            candidate = series.assign_role("share", "income_share", "shares of groups", 2 + bonus)
            yield AmountCandidate(candidate, values / size, series, "share")
        elif _is_cumulative_share(values, sizes):
            candidate = series.assign_role(
                "share", "income_share", "cumulative shares", 3.5 + bonus
            )
            if not match_total(values[-1], 0.002):
                candidate = candidate.add_keys(cumulative=True)
            if sizes.form == "rank":
                keys = {"population_share": sizes.candidate.keys["lower_rank"], "lower_rank": None}
                candidate = CandidateSpec(keys) + candidate
            yield AmountCandidate(candidate, np.full(len(values), np.nan), series, "share")
        else:
            if is_increasing(values[occupied]):
                support = bonus + 4 * has_matching_shares(values * sizes.values, columns)
                candidate = series.assign_role("mean", "mean", "means of groups", support)
                reason = f"{series.title} may be the mean of all above"
                candidate = candidate.add_warning(reason, "above" in series.hints)
                yield AmountCandidate(candidate, np.where(occupied, values, np.nan), series, "mean")
            if has_increasing_means and sizes.form == "count":
                candidate = series.assign_role("total", "mean", "totals of groups", bonus)
                yield AmountCandidate(candidate, values / size, series, "total")


def _iter_top_shares(series: GroupSeries, sizes: SizeCandidate) -> Iterator[AmountCandidate]:
    """Interpret `series` as shares above each rank, or of brackets that omit the bottom."""
    is_ranked = sizes.form == "rank"
    has_cumulative_sizes = sizes.form == "above" and "population_share" in sizes.candidate.keys
    if not (is_ranked or has_cumulative_sizes) or not (sizes.values > 0).all():
        return
    values, below = series.values, 1 - sizes.values.sum()
    as_share = partial(series.assign_role, "share", "income_share")
    cumulative = as_share("shares from the top").add_keys(cumulative="from-top")
    forms = [(-np.diff(values, append=0.0), cumulative.add_support("above" in series.hints))]
    if is_ranked and below > 1e-9 and "share" in series.hints:
        forms.append((values, as_share("shares of top groups")))
    for shares, candidate in forms:
        shares = shares / infer_share_total(shares.sum(), 1 - below)
        all_shares, population = shares, sizes.values
        if below > 1e-9:
            all_shares = np.append(1 - shares.sum(), shares)
            population = np.append(below, population)
        is_unequal = shares[-1] > 1.1 * population[-1]  # excludes population shares
        sums_to_one = abs(all_shares.sum() - 1) < 0.002 and shares.sum() <= MAX_TOP_SHARE
        if sums_to_one and is_unequal and is_increasing(all_shares / population):
            means = shares / sizes.values
            yield AmountCandidate(candidate, means, series, "share", is_top_share=True)


def _is_mean_above(values: Floats, sizes: SizeCandidate, columns: list[GroupSeries]) -> bool:
    """Return whether `values` are the from-top cumulative means of one of `columns`."""
    count_above = np.cumsum(sizes.values[::-1])
    return bool(count_above.all()) and any(
        np.allclose(
            np.cumsum((column.values * sizes.values)[::-1]) / count_above, values[::-1], rtol=0.02
        )
        for column in columns
        if not np.allclose(column.values, values, rtol=0.05)
    )


def has_matching_shares(incomes: Floats, columns: list[GroupSeries]) -> bool:
    """Return whether one of `columns` equals `incomes` normalised to shares."""
    shares = incomes / (incomes.sum() or np.nan)
    return any(
        (total := match_share_total(column.values))
        and np.allclose(column.values / total, shares, atol=0.002)
        for column in columns
        if not np.array_equal(column.values, incomes)
    )


def _is_cumulative_share(values: Floats, sizes: SizeCandidate) -> bool:
    if sizes.form == "rank" and sizes.series is not None:
        ranks = sizes.series.values
        total = 1 if ranks[-1] < 1 else 100
        return bool((values <= ranks).all() and values[-1] > 0.2 * total) and is_lorenz(
            np.append(values, total), np.diff(ranks, prepend=0.0, append=total)
        )
    is_complete = sizes.form != "above" and bool(match_total(values[-1], 0.002))
    return is_complete and is_lorenz(values, sizes.values)
