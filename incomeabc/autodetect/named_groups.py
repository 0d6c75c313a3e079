"""Candidate specs for groups labelled by rank, such as the bottom 50% and the top 1%."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from incomeabc.autodetect.candidate_spec import CandidateSpec, format_column, format_in_condition
from incomeabc.autodetect.profile import BOUND_HINTS, TableProfile, detect_hints, is_year_column
from incomeabc.autodetect.table_keys import add_unit_statistics, warn_if_statistics
from incomeabc.data.grouped.labels import (
    is_equal_partition,
    is_exhaustive,
    parse_named_ranks,
    parse_rank_label,
)
from incomeabc.numerics.arrays import Floats

_MAX_LABELS = 2000
_KINDS = frozenset({"mean", "median", "share", "count", "total", *BOUND_HINTS})


def iter_named_candidates(profile: TableProfile) -> Iterator[CandidateSpec]:
    for run, kind_hints in _iter_label_sets(list(profile.numbers)):
        values = np.column_stack([profile.numbers[name] for name in run])
        if (by := profile.find_row_keys(run)) is not None:
            condition = _format_not_null(run[0], values[:, 0])
            base = CandidateSpec({"by": by, "label": "header", "filter": condition})
            unused = [key for key in profile.numbers if key not in by and not parse_rank_label(key)]
            for candidate in _iter_amount_specs(run, run, values, kind_hints):
                yield from add_unit_statistics(base + candidate, profile, unused)
    for name in profile.texts[:6]:
        levels = profile.get_codes(name).drop_nulls().unique(maintain_order=True).to_list()
        for labels, kind_hints in _iter_label_sets(levels[:_MAX_LABELS]):
            has_others = len(labels) < len(levels)
            yield from _iter_row_candidates(profile, name, labels, kind_hints, has_others)


def _iter_label_sets(labels: list[str]) -> Iterator[tuple[list[str], frozenset[str]]]:
    """Yield each set of `labels` for one statistic that spans both tails, with its hints."""
    kinds: dict[frozenset[str], list[str]] = defaultdict(list)
    for label in labels:
        if (rank_range := parse_rank_label(label)) and rank_range.size < 100:
            hints = detect_hints(label.replace("%", "").replace("percent", ""))
            kinds[hints & _KINDS].append(label)
    for kind_hints, names in kinds.items():
        ends = parse_named_ranks(names)
        if ends is None or len(np.unique(ends, axis=0)) < len(ends) or is_equal_partition(ends):
            continue
        sides = {rank_range.side for name in names if (rank_range := parse_rank_label(name))}
        if "bottom" in sides and len(names) > 1:
            yield [names[index] for index in np.lexsort(ends.T[::-1])], kind_hints


def _iter_row_candidates(
    profile: TableProfile,
    label: str,
    labels: list[str],
    kind_hints: frozenset[str],
    has_others: bool,
) -> Iterator[CandidateSpec]:
    if (by := profile.find_row_keys([label], label_column=label)) is None:
        return
    rows = profile.get_codes(label).is_in(labels).fill_null(False).to_numpy()
    base = warn_if_statistics(CandidateSpec({"by": by, "label": label}), profile)
    for name, column in profile.numbers.items():
        values = column[rows]
        if name not in by and np.isfinite(values).any() and not is_year_column(values):
            label_condition = format_in_condition(label, labels) if has_others else ""
            condition = " AND ".join(
                filter(None, [label_condition, _format_not_null(name, values)])
            )
            hints = kind_hints | profile.get_hints(name)
            for candidate in _iter_amount_specs(name, labels, values, hints):
                yield base.add_keys(filter=condition) + candidate


def _format_not_null(name: str, values: Floats) -> str:
    """Return a filter for blank `values`, since databases also list years without a survey."""
    return f"{format_column(name)} IS NOT NULL" if np.isnan(values).any() else ""


def _iter_amount_specs(
    columns: str | list[str], labels: list[str], values: Floats, kind_hints: frozenset[str]
) -> Iterator[CandidateSpec]:
    if kind_hints & {"count", "median", *BOUND_HINTS}:
        return
    # Support ranks quintiles with tail groups over quintiles, and deciles over a few groups.
    base = CandidateSpec({"kind": "groups"}, 7 if len(labels) > 5 else 5)
    if np.nanmax(values) < 100 and "mean" not in kind_hints:
        ends = parse_named_ranks(labels)
        # The sum of an exhaustive set of shares confirms them.
        is_confirmed = "share" in kind_hints or (ends is not None and is_exhaustive(ends))
        shares = CandidateSpec({"income_share": columns}, description="shares of named groups")
        yield base + shares.add_warning(
            "nothing says that the figures are shares", not is_confirmed
        )
    else:
        means = base + CandidateSpec({"mean": columns}, description="means of named groups")
        yield means.add_warning("the figures may be totals or thresholds", "mean" not in kind_hints)
