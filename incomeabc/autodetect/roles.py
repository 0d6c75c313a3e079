"""Consistent assignments of size, amount and bound roles to one unit's columns in a long table."""

import re
from collections.abc import Iterator

import numpy as np

from incomeabc.autodetect.candidate_spec import CandidateSpec, format_column
from incomeabc.autodetect.column_candidates import (
    AmountCandidate,
    BoundCandidate,
    GroupLayout,
    SizeCandidate,
    has_matching_shares,
    iter_amount_candidates,
    iter_bound_candidates,
    iter_size_candidates,
)
from incomeabc.autodetect.profile import (
    BOUND_HINTS,
    COMMON_GROUP_COUNTS,
    GroupSeries,
    has_round_values,
    is_increasing,
    is_integral,
    iter_equal_groups,
    match_share_total,
)
from incomeabc.numerics.arrays import Floats

_SCALES = (1, 1e3, 1e6, 1e9, 1e-3)  # totals are often in thousands, and so are counts
_MAX_UNLABELLED_ROWS = 130  # a longer sorted column without ranks or bounds is a sample


def iter_role_assignments(
    layout: GroupLayout, columns: list[GroupSeries]
) -> Iterator[CandidateSpec]:
    if not columns:
        return
    varying = [column for column in columns if np.nanmax(column.values) > np.nanmin(column.values)]
    bounds = [layout.bounds] if layout.bounds else list(iter_bound_candidates(varying))
    sized = [
        candidate
        for sizes in iter_size_candidates(layout, columns)
        for candidate in _iter_sized_assignments(
            layout, sizes, [c for c in varying if c is not sizes.series], bounds
        )
    ]
    equal = [] if layout.bounds else list(_iter_equal_assignments(layout, varying, bounds))
    for candidate in (*equal, *sized):
        if not _has_mixed_years(candidate):
            yield layout.base + candidate


def _has_mixed_years(candidate: CandidateSpec) -> bool:
    """Return whether the size and amount columns of `candidate` name different years."""
    keys = ("count", "population_share", "mean", "income_share")
    column_names = " ".join(str(candidate.keys.get(key)) for key in keys)
    return len(set(re.findall(r"(?<![0-9])(?:19|20)[0-9]{2}(?![0-9])", column_names))) > 1


def _iter_equal_assignments(
    layout: GroupLayout, columns: list[GroupSeries], bounds: list[BoundCandidate]
) -> Iterator[CandidateSpec]:
    """Yield candidates with equal groups, which only numbering or labels can confirm."""
    if layout.sizes is not None and layout.numbers is None:
        return
    base = CandidateSpec({"kind": "groups"})
    is_named = bool(layout.hints & {"quantile", "end"}) and "percents" not in layout.hints
    if layout.numbers is not None:
        base = base.add_support(3 + 1.5 * ("quantile" in layout.hints))
        base = base.add_warning(f"{layout.column} may number records", "id" in layout.hints)
        is_ascending = not layout.is_reversed and is_integral(layout.numbers)
        if layout.column and layout.sizes is None and is_ascending:
            base = base.add_keys(label=layout.column)
    else:
        base = base.add_support(3 + ("quantile" in layout.hints) if is_named else 0)
        base = base.add_warning("nothing says that the rows are equal groups", not is_named)
    for series in columns:
        is_linear = np.ptp(np.diff(series.values)) < 1e-9
        if is_linear and series.values[-1] <= 100 and not match_share_total(series.values):
            continue  # the groups' ranks
        if "median" in series.hints and "label" in base.keys and is_increasing(series.values):
            yield base + _propose_medians(layout, series)
        for candidate in iter_equal_groups(series, layout.hints):
            combined = base + candidate
            if "label" in combined.keys and combined.keys.keys() & {"lower", "upper"}:
                del combined.keys["label"]  # the thresholds give the order
            if "mean" in candidate.keys:
                combined = combined.add_support(3 * has_matching_shares(series.values, columns))
            yield combined
            if "mean" in candidate.keys and len(series.values) in COMMON_GROUP_COUNTS:
                for bound in bounds:
                    if _is_unassigned(series, bound) and _is_within_bounds(series.values, bound):
                        yield (combined + bound.candidate).add_support(4)


def _propose_medians(layout: GroupLayout, series: GroupSeries) -> CandidateSpec:
    """Interpret each numbered group's median as the threshold at its middle rank."""
    assert layout.numbers is not None
    assert layout.column is not None
    rank = f"({format_column(layout.column)} - {layout.numbers[0] - 0.5:g}) / {len(layout.numbers)}"
    keys = {"label": None, "lower_rank": rank, "lower": series.columns}
    return CandidateSpec(keys, description="medians of equal groups")


def _is_unassigned(series: GroupSeries | None, bounds: BoundCandidate) -> bool:
    return all(series is not column for column in bounds.columns)


def _is_within_bounds(means: Floats, bounds: BoundCandidate) -> bool:
    tolerance = 0.005 * np.abs(means)
    if ((means < bounds.lower - tolerance) | (means > bounds.upper + tolerance)).any():
        return False
    # Two years' means also interleave, but lie near the ends of the intervals.
    with np.errstate(all="ignore"):
        fractions = (means - bounds.lower) / (bounds.upper - bounds.lower)
    fractions = fractions[np.isfinite(fractions) & np.isfinite(bounds.upper)]
    return bounds.is_paired or not fractions.size or bool(0.25 < np.median(fractions) < 0.75)


def _iter_sized_assignments(
    layout: GroupLayout,
    sizes: SizeCandidate,
    columns: list[GroupSeries],
    bounds: list[BoundCandidate],
) -> Iterator[CandidateSpec]:
    bounds = [item for item in bounds if _is_unassigned(sizes.series, item)]
    is_even = sizes.series is not None and np.ptp(sizes.values) <= 0.05 * sizes.values.max()
    is_ranked = sizes.form in ("rank", "given") or (is_even and sizes.form != "count")
    # With numbered rows, a size column gets the same support as equal groups.
    bonus = 3.0 * (layout.numbers is not None and sizes.form != "rank")
    bonus += 1.5 * (is_even and "quantile" in layout.hints)
    for amounts in iter_amount_candidates(sizes, columns):
        if is_even and amounts.form == "mean" and layout.numbers is not None:
            continue  # read as equal groups already
        if np.ptp(sizes.values) == 0 and sizes.form == "count" and amounts.form != "total":
            continue
        is_bounded = False
        for item in bounds:
            if _is_unassigned(amounts.series, item) and (
                candidate := _match_bounds(sizes, amounts, item)
            ):
                is_bounded = True
                kind = "groups" if is_ranked or is_even or amounts.form == "share" else "brackets"
                kind = kind if item.is_paired or has_round_values(item.lower) else "groups"
                yield CandidateSpec({"kind": kind}, bonus) + candidate
        if not is_bounded or amounts.form == "mean":
            for candidate in _iter_unbounded_assignments(layout, sizes, amounts):
                yield candidate.add_support(bonus)
    if np.ptp(sizes.values) == 0 and not is_ranked:
        return
    for item in bounds:
        candidate = sizes.candidate + item.candidate
        if sizes.form == "rank" and not item.is_paired:
            if "lower" in item.candidate.keys:
                cuts = item.columns[0].assign_role("cut", "lower", "thresholds at ranks")
                base = CandidateSpec({"kind": "groups"}, item.columns[0].money_bonus)
                yield base + sizes.candidate + cuts
        elif is_ranked:
            base = CandidateSpec({"kind": "groups"}, bonus, description="thresholds of groups")
            yield base + candidate
        elif sizes.form != "above" or not item.is_paired or _has_cumulative_hint(sizes):
            is_ambiguous = not item.is_paired and item.candidate.support < 1
            reason = "nothing says which end of a bracket is given"
            base = CandidateSpec({"kind": "brackets"}, bonus, description="counts in brackets")
            yield base + candidate.add_warning(reason, is_ambiguous)


def _has_cumulative_hint(sizes: SizeCandidate) -> bool:
    is_share = "population_share" in sizes.candidate.keys
    return is_share or (sizes.series is not None and "running" in sizes.series.hints)


def _match_bounds(
    sizes: SizeCandidate, amounts: AmountCandidate, bounds: BoundCandidate
) -> CandidateSpec | None:
    """Return the candidate in which each group's mean lies within `bounds`, or None."""
    candidate = sizes.candidate + bounds.candidate + amounts.candidate
    if amounts.form == "share":
        with np.errstate(all="ignore"):
            is_positive = amounts.means > 0
            min_scale = (bounds.lower / amounts.means)[is_positive].max(initial=-np.inf)
            max_scale = (bounds.upper / amounts.means)[is_positive].min(initial=np.inf)
        is_possible = is_positive.any() and 0 < min_scale <= 1.03 * max_scale
        is_inside = is_possible and (
            bounds.is_paired
            or (amounts.is_top_share and "lower" in bounds.candidate.keys)
            or _is_within_bounds(amounts.means * np.sqrt(min_scale * max_scale), bounds)
        )
        is_the_mean = any(
            has_matching_shares(column.values * sizes.values, [amounts.series])
            for column in bounds.columns
        )
        return candidate.add_support(2) if is_inside and not is_the_mean else None
    if amounts.form == "mean":
        return candidate.add_support(4) if _is_within_bounds(amounts.means, bounds) else None
    for scale in _SCALES:
        if _is_within_bounds(scale * amounts.means, bounds):
            # The bounds confirm a total, so ignore its name. It usually follows its count.
            is_next = bool(sizes.series and amounts.series.position == sizes.series.position + 1)
            support = 4 + 0.5 * is_next - ("total" in amounts.series.hints)
            return candidate.add_support(support) + _propose_mean_expression(amounts, sizes, scale)
    return None


def _propose_mean_expression(
    amounts: AmountCandidate, sizes: SizeCandidate, scale: float = 1
) -> CandidateSpec:
    assert sizes.series is not None
    factor = "" if scale == 1 else f"{scale:.10g} * "
    total, count = format_column(amounts.series.title), format_column(sizes.series.title)
    return CandidateSpec({"mean": f"{factor}{total} / {count}"})


def _iter_unbounded_assignments(
    layout: GroupLayout, sizes: SizeCandidate, amounts: AmountCandidate
) -> Iterator[CandidateSpec]:
    candidate = CandidateSpec({"kind": "groups"}) + sizes.candidate + amounts.candidate
    series, count = amounts.series, len(sizes.values)
    if amounts.form == "share":
        yield candidate
        return
    if layout.bounds:
        yield candidate.add_warning(f"{series.title} does not lie within the brackets")
        return
    is_long = count > _MAX_UNLABELLED_ROWS and sizes.form in ("count", "above")
    if is_long and "mean" not in series.hints and amounts.form == "mean":
        return
    size_hints = sizes.series.hints if sizes.series else frozenset()
    reason = f"nothing says that {sizes.candidate.keys.get('count')} counts people"
    candidate = candidate.add_warning(reason, sizes.form == "count" and "count" not in size_hints)
    if amounts.form == "total":
        is_monotonic = is_increasing(series.values) or is_increasing(series.values[::-1])
        is_significant = count >= 8 and not is_monotonic
        note = "If the totals or counts are in thousands, multiply `mean` to suit."
        is_even = np.ptp(sizes.values) <= 0.05 * sizes.values.max()
        if is_even and layout.numbers is not None:  # totals and means fit equally well
            candidate = candidate.add_support(-sizes.candidate.support)
        is_unconfirmed = not (is_significant or is_even or "total" in series.hints)
        candidate = candidate.add_warning(
            f"{series.title} may be no total", is_unconfirmed, penalty=1
        )
        candidate += _propose_mean_expression(amounts, sizes)
        yield candidate + CandidateSpec(support=3 * is_significant, notes=(note,))
        return
    if sizes.form == "rank" and sizes.values.sum() < 1 - 1e-9 and "mean" not in series.hints:
        return  # percentile points
    is_frequency = "frequency" in size_hints and sizes.form == "count"
    if is_frequency and is_integral(sizes.values) and not series.hints & {"mean", *BOUND_HINTS}:
        keys = {
            "kind": "micro",
            "income": series.columns,
            "frequency": sizes.candidate.keys["count"],
        }
        support = candidate.support + 0.5
        frequency_spec = CandidateSpec(keys, support, candidate.warnings, "a frequency table")
        could_be_bounds = "money" not in series.hints or series.values[0] <= 0
        yield frequency_spec.add_warning(f"{series.title} may be bounds", could_be_bounds)
    could_be_bounds = has_round_values(series.values) or sizes.form == "rank"
    is_uncertain = "mean" not in series.hints and could_be_bounds
    yield candidate.add_warning(f"{series.title} may be bounds, and not means", is_uncertain)
