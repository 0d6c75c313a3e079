"""Candidate specs for a table with a row per group: units, row order and column roles."""

from collections import defaultdict
from collections.abc import Iterator
from operator import attrgetter

import numpy as np

from incomeabc.autodetect import table_keys
from incomeabc.autodetect.candidate_spec import CandidateSpec, format_column, format_in_condition
from incomeabc.autodetect.column_candidates import BoundCandidate, GroupLayout
from incomeabc.autodetect.profile import (
    GroupSeries,
    TableProfile,
    detect_hints,
    is_year_column,
    match_share_total,
)
from incomeabc.autodetect.roles import iter_role_assignments
from incomeabc.autodetect.table_keys import add_unit_statistics, iter_unit_splits
from incomeabc.io.table_structure import TOTAL
from incomeabc.numerics.arrays import Floats, Ints

_MAX_COLUMNS = 30
_SUFFICIENT_SUPPORT = 3


def iter_long_candidates(profile: TableProfile) -> Iterator[CandidateSpec]:
    for split, units in iter_unit_splits(profile):
        by = split.keys["by"]
        by_keys: dict[str, list[CandidateSpec]] = defaultdict(list)
        for tried_count, rows in enumerate(units):
            if tried_count > len(units) / 2 and not by_keys:
                break
            # Several row orders may give the same keys; keep the highest support.
            proposed = sorted(_iter_unit_candidates(profile, rows, by), key=attrgetter("support"))
            for key, candidate in {repr(item.keys): item for item in proposed}.items():
                by_keys[key].append(candidate)
        consensus = [
            sorted(matches, key=lambda item: (-len(item.warnings), item.support))[len(matches) // 2]
            for matches in by_keys.values()
            if len(matches) > len(units) / 2
        ]
        if not consensus:
            continue
        constant = [
            name
            for name, values in profile.numbers.items()
            if name not in by and all(_is_constant(values[rows]) for rows in units)
        ]
        has_quantile_units = any("quantile" in profile.get_hints(name) for name in by)
        for candidate in consensus:
            candidate = candidate.add_warning(
                "its units are quantiles", has_quantile_units, penalty=2
            )
            yield from add_unit_statistics(split + candidate, profile, constant)
        if not has_quantile_units and any(
            item.support >= _SUFFICIENT_SUPPORT and not item.warnings for item in consensus
        ):
            return


def _is_constant(values: Floats) -> bool:
    return np.unique(values[np.isfinite(values)]).size == 1


def _iter_unit_candidates(
    profile: TableProfile, rows: Ints, by: list[str]
) -> Iterator[CandidateSpec]:
    is_total = np.zeros(len(rows), dtype=bool)
    for name in [name for name in profile.names[:10] if name not in by]:
        labels = profile.get_codes(name).gather(rows)
        matches = labels.str.contains(TOTAL).fill_null(False).to_numpy()
        is_total |= matches & (matches.sum() == 1)
    totals, rows = rows[is_total], rows[~is_total]
    if len(rows) < 2:
        return
    # Exclude columns that also increase across units: row numbers and sorted incomes.
    names = [
        name
        for name, values in profile.numbers.items()
        if name not in by
        and not (is_year_column(values) and np.ptp(values[np.isfinite(values)]) < 100)
        and not (by and (np.diff(values) >= 0).all())
    ][:_MAX_COLUMNS]
    for layout, order in _iter_layouts(profile, rows, by, names):
        columns = [
            GroupSeries(name, profile.get_hints(name), profile.numbers[name][order], position)
            for position, name in enumerate(names)
            if name != layout.column and np.isfinite(profile.numbers[name][order]).sum() > 1
        ]
        warning_spec = CandidateSpec(warnings=tuple(_iter_total_warnings(columns)))
        for candidate in iter_role_assignments(layout, columns):
            yield _compare_with_total(candidate, profile, order, totals) + warning_spec


def _iter_total_warnings(columns: list[GroupSeries]) -> Iterator[str]:
    """Yield a warning, for all candidates, if population percentages do not sum to 100."""
    percentages = [column for column in columns if {"share", "count"} <= column.hints]
    if len(percentages) != 1:
        return
    values = percentages[0].values
    if not match_share_total(values) and 60 < values.sum() < 120:
        total = f"{percentages[0].title} adds up to {values.sum():.6g}, not 100"
        yield f"{total}, so a row may be wrong or missing"


def _compare_with_total(
    candidate: CandidateSpec, profile: TableProfile, rows: Ints, totals: Ints
) -> CandidateSpec:
    name = candidate.keys.get("count")
    if name not in profile.numbers or "cumulative" in candidate.keys:
        return candidate
    actual_total = profile.numbers[name][rows].sum()
    stated_total = profile.total_row.get(name) if len(rows) == profile.height else None
    stated_total = profile.numbers[name][totals[0]] if len(totals) == 1 else stated_total
    if stated_total is None:
        return candidate
    reason = f"{name} adds up to {actual_total:,.6g}, not to its total"
    return candidate.add_warning(
        reason, abs(actual_total - stated_total) > 0.02 * stated_total, penalty=2
    )


def _iter_layouts(
    profile: TableProfile, rows: Ints, by: list[str], numeric: list[str]
) -> Iterator[tuple[GroupLayout, Ints]]:
    """Yield each layout that the labels allow, with a row order that may ascend in income."""
    label_hints: frozenset[str] = frozenset()
    has_positions = False
    for name in [name for name in profile.texts if name not in by][:6]:
        labels = profile.get_codes(name).gather(rows).fill_null("").to_list()
        if len(set(labels)) == len(labels):
            label_hints |= profile.get_hints(name)
            label_hints |= detect_hints(labels[0]) | detect_hints(labels[-1])
            label_hints |= {"percents"} if any("%" in label for label in labels) else set()
            for layout, order in _iter_label_layouts(name, labels, label_hints):
                has_positions |= layout.bounds is not None or layout.sizes is not None
                yield layout, rows[order]
    if has_positions or len(rows) < 3:
        return
    orders = [rows, rows[::-1]]
    for name in numeric[:6]:
        values = profile.numbers[name][rows]
        order = np.argsort(values)
        if np.array_equal(values[order] - values.min(), np.arange(len(rows))) and values.min() <= 1:
            layout = GroupLayout(CandidateSpec(), name, profile.get_hints(name), values[order])
            yield from _iter_both_directions(layout, rows[order])
            return
        is_distinct = np.unique(values).size == len(values)
        if is_distinct and profile.get_hints(name) & {"lower", "upper", "threshold", "quantile"}:
            orders.append(rows[order])
    for order in {permutation.tobytes(): permutation for permutation in orders}.values():
        yield GroupLayout(CandidateSpec(), None, label_hints), order


def _iter_both_directions(layout: GroupLayout, rows: Ints) -> Iterator[tuple[GroupLayout, Ints]]:
    yield layout, rows
    yield layout._replace(base=layout.base.add_support(-0.25), is_reversed=True), rows[::-1]


def _iter_label_layouts(
    name: str, labels: list[str], label_hints: frozenset[str]
) -> Iterator[tuple[GroupLayout, Ints]]:
    label = CandidateSpec({"label": name})
    if (ends := table_keys.parse_percentile_ranges(labels)) is not None:
        order = np.argsort(ends[:, 0])
        sizes = np.diff(ends[order, 1], prepend=0.0) / 100
        is_equal = np.ptp(sizes) < 1e-9
        numbers = np.arange(1.0, len(labels) + 1) if is_equal else None
        base = CandidateSpec() if is_equal else label
        yield GroupLayout(base, name, label_hints | {"quantile"}, numbers, sizes), order
        if "money" not in label_hints or "quantile" in label_hints:
            return
    if (edges := table_keys.parse_bracket_edges(labels)) is not None:
        order = np.lexsort(edges.T[::-1])
        warnings = table_keys.find_bracket_warnings(label_hints, edges, name)
        candidate = label + CandidateSpec(support=3, warnings=warnings)
        bounds = BoundCandidate(candidate, edges[order, 0], edges[order, 1], (), True)
        yield GroupLayout(CandidateSpec(), name, label_hints, bounds=bounds), order
        return
    for sequence in table_keys.iter_label_sequences(labels):
        rows, numbers, prefix = sequence
        base = CandidateSpec(support=0.75 * (len(rows) in (9, 10)))  # deciles before quintiles
        if len(rows) < len(labels):
            base = base.add_keys(filter=format_in_condition(name, [labels[row] for row in rows]))
        hints = label_hints | detect_hints(labels[rows[0]])
        are_ranks = all(labels[row][len(prefix) :].replace(".", "").isdigit() for row in rows)
        if np.array_equal(numbers, np.arange(1, len(numbers) + 1)):
            # A few percentiles at one end, such as P1 to P5, are not a complete table.
            is_partial = prefix.casefold() == "p" and len(numbers) < 99
            base = base.add_warning("these may be single percentiles", is_partial)
            yield from _iter_both_directions(GroupLayout(base, name, hints, numbers), rows)
        elif np.ptp(steps := np.diff([0, *numbers])) == 0 and 100 - numbers[-1] in (0, steps[0]):
            yield GroupLayout(base, name, hints | {"quantile"}, numbers / steps[0]), rows
        elif 50 < numbers[-1] < 100 and are_ranks:
            rank = f"CAST(SUBSTR({format_column(name)}, {len(prefix) + 1}) AS FLOAT) / 100"
            yield (
                GroupLayout(base, name, hints, ranks=GroupSeries(rank, hints, numbers / 100)),
                rows,
            )
