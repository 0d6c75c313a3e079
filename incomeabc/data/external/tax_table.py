"""Conversion of published tax table layouts to ranks, thresholds and means."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from incomeabc.data.external.matching import build_key_requests, get_required_constant
from incomeabc.data.external.survey_comparison import get_requested_rank
from incomeabc.data.grouped import arrangement, shares
from incomeabc.data.grouped.arrangement import GroupColumns
from incomeabc.data.grouped.labels import parse_label_bounds
from incomeabc.data.rows import ColumnRequest, UnitRows
from incomeabc.data.types import RANK_TOLERANCE, TaxTable
from incomeabc.errors import UnitError
from incomeabc.numerics.arrays import Floats
from incomeabc.spec.external import BRACKET_KEYS, INCOME_KEYS, TaxTableSpec

_KEY = TaxTableSpec.format_key
_PER_UNIT = ("population", "scale", "overall_mean", "trusted_from", "sd", "ratio", "ratio_sd")
_AMOUNTS = ("lower", "upper", "mean", "total", "top_mean")
_ROUNDING_TOLERANCE = 0.002  # relative order violation allowed in any table
_MAX_DISORDER_SDS = 5.0  # further violation allowed, in multiples of a stated `sd`
_MAX_COUNT_RATIO = 1.05  # the table's total count over the population
_MULTIPLE_TABLES_ADVICE = "If the file holds several tables, choose with `by`, `filter` or `rows`."


class _BracketIncomes(NamedTuple):
    mean: Floats
    share: Floats


def build_tax_table_requests(spec: TaxTableSpec) -> dict[str, ColumnRequest]:
    label = {} if spec.label is None else {"label": ColumnRequest(spec.label, "text")}
    return build_key_requests(spec, (*BRACKET_KEYS, *_PER_UNIT)) | label


def build_tax_table(
    rows: UnitRows, spec: TaxTableSpec, get_population: Callable[[], float]
) -> TaxTable | None:
    """Build the table with all its brackets trusted, or return None if its cells are blank."""
    groups = _read_tax_columns(rows, spec)
    if groups is None:
        return None
    sd = get_required_constant(rows, spec, "sd")
    stated_sd = sd if "sd" in spec.model_fields_set else 0.0
    tolerance = _ROUNDING_TOLERANCE + _MAX_DISORDER_SDS * stated_sd
    _sort_brackets(groups, spec)
    ranks, get_total = _compute_lower_ranks(groups, spec, get_population)
    incomes = _compute_bracket_incomes(groups, spec, ranks, get_total)
    lower = _compute_thresholds(groups, incomes.mean, tolerance)
    is_used = ranks >= min(get_requested_rank(rows), ranks[-1]) - RANK_TOLERANCE
    _check_bracket_means(groups, lower, np.where(is_used, incomes.mean, np.nan), tolerance)
    ratio_sd = rows.get_constant(_KEY("ratio_sd")) or 0.0
    if not 0 <= ratio_sd < 1:
        raise UnitError(f"`{_KEY('ratio_sd')}` is {ratio_sd:g}. Write 0.05 for 5%.")
    values = np.array([lower, *incomes])
    values[~np.isfinite(values)] = np.nan
    # Drop only leading blank brackets. Any other gives the upper rank of the previous one.
    first = int(np.isfinite(values).any(axis=0).argmax())
    lower, mean, share = values[:, first:]
    ratio = get_required_constant(rows, spec, "ratio")
    return TaxTable(ranks[first:], lower, mean, share, float(ranks[first]), sd, ratio, ratio_sd)


def _read_tax_columns(rows: UnitRows, spec: TaxTableSpec) -> GroupColumns | None:
    selected = np.flatnonzero(rows.selected)
    columns = {name: rows[_KEY(name)][selected] for name in BRACKET_KEYS if _KEY(name) in rows}
    groups = GroupColumns(rows, columns, rows.describe_row, selected)
    rank_key = "lower_rank" if "lower_rank" in columns else "count"
    has_rank = ~np.isnan(columns[rank_key])
    has_value = np.zeros(len(groups), dtype=bool)
    for name in columns.keys() - {"lower_rank", "count"}:
        has_value |= ~np.isnan(columns[name])
    if not (has_value.any() or (spec.label and has_rank.any())):
        return None
    groups.reject_groups(
        has_value & ~has_rank,
        f"`{rank_key}` is blank, so the bracket has no rank. Fill it in, or join it to the next.",
    )
    groups.select_groups(has_rank)
    for name, values in groups.columns.items():
        if name not in ("lower", "upper"):
            groups.reject_groups(np.isinf(values), f"`{name}` is infinite.")
        if name in ("count", "lower_rank"):
            groups.reject_groups(values < 0, f"`{name}` is negative.")
    if spec.label:
        labels = rows.decode_texts(_KEY("label"), rows[_KEY("label")][groups.source_indices])
        try:
            ends = np.array(parse_label_bounds(labels, spec.decimal))
        except UnitError as error:
            raise UnitError(f"{error} Leave out other rows with `filter` or `rows`.") from None
        if np.isfinite(ends[:, 1]).all():
            raise UnitError("no label is open at the top, so the richest bracket is missing.")
        groups.columns["lower"], groups.columns["upper"] = ends.T
    for name in groups.columns.keys() & set(_AMOUNTS):
        groups.columns[name] = groups.columns[name] * get_required_constant(rows, spec, "scale")
    return groups


def _sort_brackets(groups: GroupColumns, spec: TaxTableSpec) -> None:
    """Sort `groups` by income, but keep file order where a threshold may be mistyped."""
    columns = groups.columns
    means = _compute_sort_means(groups)
    bound = None
    if "lower" in columns:
        bound = np.nan_to_num(columns["lower"], nan=-np.inf, neginf=-np.inf)
    elif "upper" in columns:
        bound = np.nan_to_num(columns["upper"], nan=np.inf, posinf=np.inf)
    if "lower_rank" in columns:
        keys = [columns["lower_rank"]]
    elif spec.cumulative:
        keys = [-columns["count"]]
    elif bound is not None and spec.label:
        keys = [bound]
    elif means is not None and (bound is None or _is_monotone(means)):
        keys = [means] if bound is None else [means, bound]
    elif bound is not None and means is not None:
        keys = [np.where(means == 0, 0.0, bound), means]
    else:
        income_key = bound if bound is not None else _compute_income_key(groups)
        known = income_key[~np.isnan(income_key)]
        is_richest_first = (known[1:] < known[:-1]).sum() > (known[1:] > known[:-1]).sum()
        keys = [np.linspace(0, -1 if is_richest_first else 1, len(groups))]
    order = np.lexsort(keys[::-1])
    groups.select_groups(order)
    if "lower_rank" in columns or spec.label:
        is_repeat = np.append(False, keys[0][order][1:] == keys[0][order][:-1])
        groups.reject_groups(is_repeat, f"this bracket is repeated. {_MULTIPLE_TABLES_ADVICE}")


def _compute_income_key(groups: GroupColumns) -> Floats:
    """Return a sort key that increases with income, from the available income column."""
    columns = groups.columns
    if "top_share" in columns:
        return -columns["top_share"]
    for name in columns.keys() & {"mean", "top_mean"}:
        return columns[name]
    count = np.where(columns["count"] > 0, columns["count"], np.nan)
    return columns["total" if "total" in columns else "share"] / count


def _compute_sort_means(groups: GroupColumns) -> Floats | None:
    names = groups.columns.keys()
    if "count" not in names or not names & set(INCOME_KEYS):
        return None
    means = _compute_income_key(groups)
    return None if np.isnan(means).any() else means


def _is_monotone(values: Floats) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _compute_lower_ranks(
    groups: GroupColumns, spec: TaxTableSpec, get_population: Callable[[], float]
) -> tuple[Floats, Callable[[], float]]:
    """Return each bracket's lower rank, and a getter of the population that the ranks refer to."""
    columns = groups.columns
    if spec.cumulative:
        for name in columns.keys() & {"count", "total", "share"}:
            columns[name] = _subtract_next(columns[name])
    if "lower_rank" in columns:
        ranks = shares.to_fractions(columns["lower_rank"])
        groups.reject_groups(ranks >= 1, "`lower_rank` must be below 1 (or 100).")
        return ranks, get_population
    if not columns["count"].any():
        raise UnitError("every `count` of the tax table is zero.")
    if columns.keys() >= {"lower", "upper"}:
        _convert_bounds_to_thresholds(groups)  # first, since dropping empty brackets leaves gaps
    groups.select_groups(groups.columns["count"] > 0)
    count_above = np.cumsum(groups.columns["count"][::-1])[::-1]
    total = get_population()
    if count_above[0] > _MAX_COUNT_RATIO * total:
        raise UnitError(
            f"the tax table counts {count_above[0]:,.0f}, but the population is {total:,.0f}. "
            f"Both must count the same kind of unit: set `{_KEY('population')}`. "
            f"{_MULTIPLE_TABLES_ADVICE}"
        )
    if count_above[0] > total * (1 + RANK_TOLERANCE):
        total = float(count_above[0])
        groups.rows.add_diagnostic("external.population_from_tax_table", population=total)
    return np.maximum(1 - count_above / total, 0.0), lambda: total


def _subtract_next(from_top: Floats) -> Floats:
    return from_top - np.append(from_top[1:], 0.0)


def _compute_bracket_incomes(
    groups: GroupColumns, spec: TaxTableSpec, ranks: Floats, get_population: Callable[[], float]
) -> _BracketIncomes:
    columns, blank = groups.columns, np.full(len(groups), np.nan)
    width = np.diff(ranks, append=1.0)
    if "mean" in columns:
        return _BracketIncomes(columns["mean"], blank)
    if "top_mean" in columns:
        return _BracketIncomes(_subtract_next(columns["top_mean"] * (1 - ranks)) / width, blank)
    if "total" in columns:
        count = columns["count"] if "count" in columns else width * get_population()
        return _BracketIncomes(columns["total"] / np.where(count > 0, count, np.nan), blank)
    if not columns.keys() & {"share", "top_share"}:
        return _BracketIncomes(blank, blank)
    share = columns["share"] if "share" in columns else _subtract_next(columns["top_share"])
    coverage = np.sum(width, where=~np.isnan(share))
    share = share / shares.infer_share_total(np.nansum(share), coverage)
    from_top = np.cumsum(share[::-1])[::-1]
    groups.reject_groups(
        (from_top < (1 - ranks) * 0.97) | (from_top > shares.MAX_TOP_SHARE),
        lambda index: (
            f"the richest {100 * (1 - ranks[index]):.4g}% cannot hold {from_top[index]:.2%} of all "
            "income. Check the ranks, and whether the shares are `share` or `top_share`."
        ),
    )
    # A top share above 1 implies losses below the table, so its first rank must exceed 0.
    may_leave_losses = ranks[0] > 0 and ("top_share" in columns or spec.cumulative)
    if np.nansum(share) > 1.03 and np.nanmin(share) >= 0 and not may_leave_losses:
        raise UnitError(
            f"the tax table's shares sum to {np.nansum(share):.4g}. If each is of everyone from "
            f"its bracket up, give them as `{_KEY('top_share')}`."
        )
    if overall_mean := groups.rows.get_positive_constant(_KEY("overall_mean")):
        scale = get_required_constant(groups.rows, spec, "scale")
        return _BracketIncomes(share * overall_mean * scale / width, blank)
    return _BracketIncomes(blank, share)


def _convert_bounds_to_thresholds(groups: GroupColumns) -> None:
    """Replace `lower` and `upper` by thresholds, checking that no bracket is missing."""
    edges = arrangement.compute_edges(groups)
    assert edges is not None
    groups.columns["lower"] = edges[:-1]
    del groups.columns["upper"]


def _compute_thresholds(groups: GroupColumns, means: Floats, tolerance: float) -> Floats:
    if "upper" in groups.columns:
        _convert_bounds_to_thresholds(groups)
    lower = groups.columns.get("lower", np.full(len(groups), np.nan)).copy()
    # Some offices put serial numbers in the threshold column of zero-income brackets.
    is_dummy = (means == 0) & (lower > 0) & (np.cumsum(means > 0) == 0)
    if is_dummy.any():
        lower[is_dummy] = 0.0
        lower[np.flatnonzero(is_dummy)[-1] + 1 :][:1] = np.nan
        groups.rows.add_diagnostic("external.dummy_thresholds")
    running_max = np.fmax.accumulate(lower)
    with np.errstate(invalid="ignore"):
        is_decreasing = lower < running_max - tolerance * np.abs(running_max)
    groups.reject_groups(
        is_decreasing,
        lambda index: (
            f"the thresholds fall here, from {running_max[index]:,.8g} to {lower[index]:,.8g}. "
            "Look for a mistyped one, and check that ranks count from the poorest. "
            f"{_MULTIPLE_TABLES_ADVICE}"
        ),
    )
    if (lower < running_max).any():
        is_known = ~np.isnan(lower)
        lower[is_known] = np.sort(lower[is_known])
        groups.rows.add_diagnostic("external.thresholds_sorted")
    return lower


def _check_bracket_means(
    groups: GroupColumns, lower: Floats, means: Floats, tolerance: float
) -> None:
    margin = tolerance * np.abs(means) + _estimate_rounding_error(groups, means)
    advice = (
        f" Is it `mean` rather than `top_mean`? If the table is imprecise, raise `{_KEY('sd')}`."
    )
    arrangement.check_means(groups, means, np.append(lower, np.inf), margin, advice)
    groups.reject_groups(
        means + margin < np.fmax.accumulate(means - margin),
        "this bracket's mean is below that of a lower one. Look for a mistyped value, and check "
        "that ranks count from the poorest.",
    )


def _estimate_rounding_error(groups: GroupColumns, means: Floats) -> Floats:
    """Return the error in `means` that the rounding of published shares causes."""
    columns = groups.columns
    with np.errstate(divide="ignore", invalid="ignore"):
        for name in columns.keys() & {"share", "top_share"}:
            published = columns[name][~np.isnan(columns[name])]
            bracket_shares = columns[name] if name == "share" else _subtract_next(columns[name])
            step = shares.detect_rounding_step(published)
            return np.nan_to_num(step * np.abs(means / bracket_shares), nan=np.inf)
    return np.zeros(len(groups))
