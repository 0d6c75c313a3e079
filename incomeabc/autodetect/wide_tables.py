"""Candidate specs for a table with a row per unit and a column per group or bracket."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from incomeabc.autodetect.candidate_spec import CandidateSpec
from incomeabc.autodetect.profile import (
    BOUND_HINTS,
    COMMON_GROUP_COUNTS,
    GroupSeries,
    TableProfile,
    detect_hints,
    is_increasing,
    iter_equal_groups,
    match_share_total,
)
from incomeabc.autodetect.table_keys import (
    add_unit_statistics,
    find_bracket_warnings,
    parse_bracket_edges,
)

_MIN_ROW_SHARE = 0.8  # the other rows may be invalid
_NON_GROUP_HINTS = {"mean", "median", "total", "count", "gini", "unit", "id", "n", "upper", "other"}


def iter_wide_candidates(profile: TableProfile) -> Iterator[CandidateSpec]:
    for candidate, run in (*_iter_bracket_candidates(profile), *_iter_group_candidates(profile)):
        if (by := profile.find_row_keys(run)) is not None:
            unused = [name for name in profile.numbers if name not in (*run, *by)]
            yield from add_unit_statistics(CandidateSpec({"by": by}) + candidate, profile, unused)


def _iter_bracket_candidates(profile: TableProfile) -> Iterator[tuple[CandidateSpec, list[str]]]:
    headers = [name for name in profile.numbers if parse_bracket_edges([name]) is not None]
    if len(headers) > 2 and (edges := parse_bracket_edges(headers)) is not None:
        keys = {"kind": "brackets", "count": headers, "label": "header"}
        warnings = find_bracket_warnings(detect_hints(headers[0]), edges, "the header")
        yield CandidateSpec(keys, 4, warnings, "counts in brackets"), headers


def _iter_group_candidates(profile: TableProfile) -> Iterator[tuple[CandidateSpec, list[str]]]:
    numbered_columns: set[str] = set()
    for numbers, run in _iter_numbered_runs(profile):
        for candidate, columns in _iter_numbered_candidates(profile, numbers, run):
            numbered_columns.update(columns)
            yield CandidateSpec({"kind": "groups"}, 3) + candidate, columns
    for run in _iter_increasing_runs(profile):
        if not numbered_columns.intersection(run):
            run_hints = frozenset().union(*map(profile.get_hints, run))
            names_end = profile.get_hints(run[-1]) & {"quantile", "end"}
            has_top = names_end and not run_hints & BOUND_HINTS
            for candidate in _iter_equal_candidates(profile, run):
                is_confirmed = "income_share" in candidate.keys or has_top
                reason = "nothing says that the columns are groups"
                candidate = candidate.add_warning(reason, not is_confirmed)
                yield CandidateSpec({"kind": "groups"}, 3 if is_confirmed else 1) + candidate, run


def _iter_numbered_runs(profile: TableProfile) -> Iterator[tuple[list[float], list[str]]]:
    runs: dict[tuple[str, str], dict[float, str]] = defaultdict(dict)
    for name in profile.numbers:
        if match := re.fullmatch(r"(\D*)([0-9]+(?:\.[0-9]+)?)(?:st|nd|rd|th)?(\D*)", name):
            runs[match[1].casefold(), match[3].casefold()][float(match[2])] = name
    for run in runs.values():
        if len(run) > 2:
            yield sorted(run), [run[number] for number in sorted(run)]


def _iter_numbered_candidates(
    profile: TableProfile, numbers: list[float], run: list[str]
) -> Iterator[tuple[CandidateSpec, list[str]]]:
    steps = np.diff([0, *numbers])
    if (series := _find_typical_series(profile, run)) is None:
        if numbers == list(range(1, len(run) + 1)):  # the richest group may be numbered 1
            yield from ((item, run) for item in _iter_equal_candidates(profile, run[::-1]))
        return
    if (steps[1:] == 1).all() and numbers[0] <= 2:
        extended = run if match_share_total(series.values) else _extend_run(profile, run)
        added = [name for name in extended if name not in run]
        are_ends = all(
            "end" in detect_hints(name) and not re.search("[0-9]", name) for name in added
        )
        for candidate in _iter_equal_candidates(profile, extended):
            yield candidate.add_support(0.5 * (bool(added) and are_ends)), extended
        if added and numbers[0] == 1:
            candidates = _iter_equal_candidates(profile, run)
            yield from ((item, run) for item in candidates if "upper" in item.keys)
    elif numbers[-1] == 100 and np.ptp(steps) == 0:
        yield from ((item, run) for item in _iter_equal_candidates(profile, run))
    elif numbers[0] > 0 and 50 < numbers[-1] < 100:
        ranks = CandidateSpec({"lower_rank": [round(number / 100, 8) for number in numbers]})
        cuts = series.assign_role("cut", "lower", "thresholds at percentiles")
        yield (ranks + cuts).add_warning("these may be shares", series.values[-1] < 100), run


def _iter_equal_candidates(profile: TableProfile, run: list[str]) -> Iterator[CandidateSpec]:
    if (series := _find_typical_series(profile, run)) is not None:
        for candidate in iter_equal_groups(series, series.hints):
            # Prefer deciles to quintiles, and amounts to thresholds.
            has_amounts = candidate.keys.keys() & {"mean", "income_share"}
            has_means = bool(has_amounts and len(run) > 4 and "mean" in series.hints)
            yield candidate.add_support(2 * (len(run) >= 9) + 0.25 * has_means)


def _find_typical_series(profile: TableProfile, run: list[str]) -> GroupSeries | None:
    """Return a typical row of the columns `run`, or None unless most rows increase."""
    rows = np.column_stack([profile.numbers[name][:300] for name in run])
    rows = rows[np.isfinite(rows).all(axis=1)]
    increasing = [row for row in rows if is_increasing(row)]
    if not increasing or len(increasing) < _MIN_ROW_SHARE * len(rows):
        return None
    with np.errstate(all="ignore"):
        typical = np.argsort([row[-1] / row[-2] for row in increasing])[len(increasing) // 2]
    shared = frozenset.intersection(*map(profile.get_hints, run[1:-1]))
    return GroupSeries(run, shared, increasing[typical])


def _is_next_group(profile: TableProfile, poorer: str, richer: str) -> bool:
    """Return whether the column `richer` is moderately above `poorer` in most rows."""
    low, high = profile.numbers[poorer], profile.numbers[richer]
    is_finite = np.isfinite(low + high)
    is_next = (high >= low) & (high < 15 * abs(low))
    return bool(is_finite.any() and np.mean(is_next[is_finite]) >= _MIN_ROW_SHARE)


def _extend_run(profile: TableProfile, run: list[str]) -> list[str]:
    """Extend `run` by similar unnumbered columns at either end, as in q1 to q4 and top."""
    names = list(profile.numbers)
    shared = profile.get_hints(run[0])

    def get_neighbour(index: int) -> list[str]:
        neighbours = names[max(index, 0) : index + 1]
        unused = [name for name in neighbours if name not in run]
        return [
            name for name in unused if not (profile.get_hints(name) - shared) & _NON_GROUP_HINTS
        ]

    first, last = run[0], run[-1]
    below = [n for n in get_neighbour(names.index(first) - 1) if _is_next_group(profile, n, first)]
    above = [n for n in get_neighbour(names.index(last) + 1) if _is_next_group(profile, last, n)]
    below = below if re.search(r"(?<![0-9])0?2(?![0-9])", run[0]) else []
    extended = [*below, *run, *above]
    if len(extended) in COMMON_GROUP_COUNTS[1:] or (below and len(extended) in COMMON_GROUP_COUNTS):
        return extended
    return run


def _iter_increasing_runs(profile: TableProfile) -> Iterator[list[str]]:
    run: list[str] = []
    for name in profile.numbers:
        # The top 5% is part of the group before it.
        is_part = re.search(r"(?i)top\W*(0\.1|1|5)\W*(%|per|$)", name)
        is_group = not is_part and not profile.get_hints(name) & {"gini", "unit", "id", "n"}
        if run and not (is_group and _is_next_group(profile, run[-1], name)):
            if len(run) > 3:
                yield run
            run = []
        run += [name] * is_group
    if len(run) > 3:
        yield run
