"""A unit's groups as columns of equal length, poorest first, and the edges between them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from incomeabc.data.grouped import shares
from incomeabc.data.grouped.labels import (
    is_equal_partition,
    parse_label_bounds,
    parse_named_ranks,
    split_overlapping_groups,
)
from incomeabc.data.rows import ColumnRequest, UnitRows
from incomeabc.errors import SpecError, UnitError
from incomeabc.numerics.arrays import Floats
from incomeabc.spec.data import MAX_GROUPS, TOP_SHARES, DataSpec

_AMOUNTS = ("mean", "income_share", "count")
_BOUNDS = ("lower", "upper")
_PER_GROUP = (*_AMOUNTS, *_BOUNDS, "population_share", "lower_rank")
# The US Census Bureau's codes: -222222222 to -999999999.
SUPPRESSION_CODES = tuple(-111_111_111.0 * digit for digit in (2, 3, 5, 6, 8, 9))
_LABEL = "data.label"
_MISSING_KEY_ADVICE = "Is a column missing from `by`?"
_RANK_RANGE = re.compile(r"(?i)p?([0-9.]+) ?%? ?(?:p|[-–]|to) ?p?([0-9.]+) ?%?")
# Keyed by the lower and upper bounds, which the units of a file usually share.
_EDGE_CACHE: dict[bytes, Floats] = {}
_MAX_CACHE_SIZE = 64


@dataclass
class GroupColumns:
    rows: UnitRows
    columns: dict[str, Floats]  # by the key's name in `data`; NaN where blank
    locate: Callable[[int], str]  # describes a group's location, given its source index
    source_indices: np.ndarray  # each group's index before sorting
    cumulative: set[str] = field(default_factory=set)  # names of the cumulative columns

    def __len__(self) -> int:
        return len(self.source_indices)

    def select_groups(self, indices: np.ndarray) -> None:
        self.columns = {name: values[indices] for name, values in self.columns.items()}
        self.source_indices = self.source_indices[indices]

    def reject_groups(
        self, is_invalid: np.ndarray, reason: str | Callable[[int], str], offset: int = 0
    ) -> None:
        """Raise UnitError for the first group in `is_invalid`, which starts at group `offset`."""
        if np.count_nonzero(is_invalid):  # much faster than `any` on small arrays
            index = offset + int(is_invalid.argmax())
            text = reason if isinstance(reason, str) else reason(index)
            raise UnitError(f"{self.locate(int(self.source_indices[index]))}: {text}")


def is_wide(spec: DataSpec) -> bool:
    return any(len(getattr(spec, name)) > 1 for name in _PER_GROUP)


def build_group_requests(spec: DataSpec) -> dict[str, ColumnRequest]:
    columns = {
        key: ColumnRequest(value)
        for name in _PER_GROUP
        for key, value in _map_value_keys(spec, name).items()
    }
    for name in ("overall_mean", "n", *TOP_SHARES):
        if getattr(spec, name) is not None:
            columns[f"data.{name}"] = ColumnRequest(getattr(spec, name))
    if is_wide(spec):
        _check_lists(spec)
    elif spec.label is not None:
        columns[_LABEL] = ColumnRequest(spec.label, "text")
    return columns


def build_group_columns(rows: UnitRows, spec: DataSpec) -> GroupColumns:
    has_lists = is_wide(spec)
    groups, labels = _read_wide_table(rows, spec) if has_lists else _read_long_table(rows, spec)
    if len(groups) > MAX_GROUPS:
        raise UnitError(
            f"{len(groups):,} groups are over the limit of {MAX_GROUPS:,}. Is a column missing "
            "from `by`, or are these records (`income`)?"
        )
    is_separated = _apply_named_ranks(groups, labels, spec)
    for name, values in groups.columns.items():
        if np.count_nonzero(values <= SUPPRESSION_CODES[0]):
            reason = f"`{name}` holds the Census's code for a withheld figure."
            groups.reject_groups(np.isin(values, SUPPRESSION_CODES), reason)
        if name not in (*_BOUNDS, "mean"):
            groups.reject_groups(~np.isfinite(values), f"`{name}` is missing or infinite.")
        if name in ("count", "population_share", "lower_rank"):
            groups.reject_groups(values < 0, f"`{name}` is negative.")
        is_share = name in ("population_share", "income_share")
        if (spec.cumulative and (is_share or name == "count")) or (
            is_share and spec.cumulative is None and shares.is_cumulative(values)
        ):
            groups.cumulative.add(name)
            if spec.cumulative is None:
                rows.add_diagnostic("data.cumulative_column", key=name)
    if is_separated:
        return groups
    numbering = _read_labels(groups, labels, spec) if labels else None
    if not has_lists:
        _sort_groups(groups, numbering, spec)
    if _is_richest_first(groups):
        rows.add_diagnostic("data.descending_groups")
        groups.select_groups(np.arange(len(groups))[::-1])
    return groups


def _map_value_keys(spec: DataSpec, name: str) -> dict[str, float | str]:
    values = getattr(spec, name)
    if len(values) == 1:
        return {f"data.{name}": values[0]}
    return {f"data.{name}.{index}": value for index, value in enumerate(values)}


def _count_wide_groups(spec: DataSpec) -> int:
    """Count the groups of a wide table. Lists of bounds may omit their open end."""
    sizes = [len(getattr(spec, name)) for name in _PER_GROUP if name not in _BOUNDS]
    return max(sizes) if max(sizes) > 1 else max(len(spec.lower), len(spec.upper))


def _check_lists(spec: DataSpec) -> None:
    size = _count_wide_groups(spec)
    for name in _PER_GROUP:
        values = getattr(spec, name)
        valid_lengths = (0, size, size - 1) if name in _BOUNDS else (0, size)
        is_equal_share = name == "population_share" and len(values) == 1
        if len(values) not in valid_lengths and not is_equal_share:
            advice = " The unit's own mean is `overall_mean`." if name == "mean" else ""
            raise SpecError(
                f"with a row per unit and {size} groups, this must list {size} values, not "
                f"{len(values)}.{advice}",
                f"data.{name}",
            )
        columns = [value for value in values if isinstance(value, str)]
        if name in _AMOUNTS and len(set(columns)) < len(columns):
            raise SpecError("a column is listed twice.", f"data.{name}")
    if spec.label not in (None, "header"):
        message = "with a row per unit, labels are column names: write `label: header`."
        raise SpecError(message, _LABEL)


def _read_wide_table(rows: UnitRows, spec: DataSpec) -> tuple[GroupColumns, list[str]]:
    first, *others = rows.selected.nonzero()[0].tolist()
    if others:
        raise UnitError(
            f"{rows.describe_row(others[0])} repeats the key of {rows.describe_row(first)}, but a "
            "list of columns means a row per unit. Add the column that tells them apart to `by`."
        )
    size, columns = _count_wide_groups(spec), {}
    for name in _PER_GROUP:
        if not getattr(spec, name):
            continue
        values = [rows[key][first] for key in _map_value_keys(spec, name)]
        if name in _BOUNDS and len(values) == size - 1:
            values.insert(0 if name == "lower" else size, np.nan)
        columns[name] = np.array(values * size if len(values) == 1 else values)
    lists = (getattr(spec, name) for name in _PER_GROUP)
    names = [str(value) for value in next(values for values in lists if len(values) == size)]
    groups = GroupColumns(
        rows, columns, lambda index: f"{rows.describe_row(first)}, {names[index]}", np.arange(size)
    )
    return groups, names if spec.label else []


def _read_long_table(rows: UnitRows, spec: DataSpec) -> tuple[GroupColumns, list[str]]:
    selected = rows.selected.nonzero()[0]
    if filtered_count := len(rows.selected) - len(selected):
        rows.add_diagnostic("data.filtered_groups_dropped", count=filtered_count)
    columns = {name: rows[f"data.{name}"][selected] for name in _PER_GROUP if getattr(spec, name)}
    groups = GroupColumns(
        rows, columns, lambda index: rows.describe_row(selected[index]), np.arange(len(selected))
    )
    return groups, rows.decode_texts(_LABEL, rows[_LABEL][selected]) if _LABEL in rows else []


def _apply_named_ranks(groups: GroupColumns, labels: list[str], spec: DataSpec) -> bool:
    """Set sizes and order from labels such as Bottom 50% and Top 1%; return whether it applied."""
    keys = list(groups.columns)
    if keys not in (["mean"], ["income_share"]) or spec.cumulative or spec.kind != "groups":
        return False
    ends = parse_named_ranks(labels) if len(set(labels)) == len(labels) else None
    if ends is None or is_equal_partition(ends):
        return False
    key, values = keys[0], groups.columns[keys[0]]
    groups.reject_groups(~np.isfinite(values), f"`{key}` is missing or infinite.")
    sizes, values, source_indices = split_overlapping_groups(ends, values, key)
    groups.columns = {key: values, "population_share": sizes}
    groups.source_indices = groups.source_indices[source_indices]
    percentages = [f"{100 * size:g}%" for size in sizes]
    groups.rows.add_diagnostic("data.sizes_from_labels", sizes=percentages)
    return True


def _read_labels(groups: GroupColumns, labels: list[str], spec: DataSpec) -> Floats | None:
    """Add the bounds or ranks that the labels hold, or return their numbering, as in D1 to D10."""
    if len(set(labels)) < len(labels):
        is_repeat = np.array([label in labels[:index] for index, label in enumerate(labels)])
        label = labels[is_repeat.argmax()]
        groups.reject_groups(is_repeat, f"the group '{label}' is repeated. {_MISSING_KEY_ADVICE}")
    columns = groups.columns
    has_sizes = bool(columns.keys() & {"population_share", "count", "lower_rank"})
    ranks = _parse_rank_ranges(labels) if spec.kind == "groups" else None
    if ranks is not None:
        if not has_sizes:
            columns["population_share"] = ranks[:, 1] - ranks[:, 0]
        return ranks[:, 0]
    matches = [re.fullmatch(r"(\D*?)([0-9]{1,5})(?:st|nd|rd|th)?(\D*)", label) for label in labels]
    if all(matches) and len({(match[1], match[3]) for match in matches if match}) == 1:
        numbers = np.array([float(match[2]) for match in matches if match])
        if not has_sizes and len(numbers) > 2 and np.ptp(np.diff(np.sort(numbers))) > 0:
            raise UnitError(
                "the groups' labels skip a number, so the groups are not equal. Add the missing "
                "row, or give `population_share`."
            )
        if spec.kind == "groups" or columns.keys() & {*_BOUNDS, "mean"}:
            return numbers
    if not columns.keys() & set(_BOUNDS):
        try:
            bounds = parse_label_bounds(labels, spec.decimal)
            columns["lower"], columns["upper"] = np.array(bounds).T
        except UnitError:
            # Names such as Lowest and Second are fine when the incomes give the order.
            are_names = sum(any(map(str.isdigit, label)) for label in labels) < len(labels) / 2
            has_incomes = columns.keys() & {"mean", "income_share"}
            if not has_incomes or (spec.kind == "brackets" and not are_names):
                raise
    return None


def _parse_rank_ranges(labels: list[str]) -> Floats | None:
    """Parse percentile labels such as 0-10, ..., 90-100 or p0p50, or return None."""
    matches = [_RANK_RANGE.fullmatch(label) for label in labels]
    try:
        ranks = np.array([[float(match[1]), float(match[2])] for match in matches if match])
    except ValueError:
        return None
    return ranks if all(matches) and ranks.min() == 0 and ranks.max() == 100 else None


def _sort_groups(groups: GroupColumns, numbering: Floats | None, spec: DataSpec) -> None:
    """Sort `groups` by the first column that determines an order. The others break ties."""
    columns, keys = groups.columns, []
    for name, open_end in (("lower_rank", 0), ("lower", -np.inf), ("upper", np.inf)):
        if name in columns and np.count_nonzero(is_open := np.isnan(columns[name])) <= 1:
            keys.append(np.where(is_open, open_end, columns[name]))
    if keys and not np.count_nonzero(keys[0][1:] <= keys[0][:-1]):
        return  # already sorted, the common case
    if keys and len(groups) > 1:
        order = np.lexsort(keys[::-1])
        is_repeat = np.zeros(len(groups), dtype=bool)
        is_repeat[order[1:]] = np.all([key[order][1:] == key[order][:-1] for key in keys], axis=0)
        if spec.kind == "brackets" or "lower_rank" in columns:
            groups.reject_groups(is_repeat, f"this group is repeated. {_MISSING_KEY_ADVICE}")
    if numbering is not None:
        keys.append(numbering)
    direction = -1 if spec.cumulative == "from-top" else 1
    if not keys and columns.keys() == groups.cumulative == {"income_share"}:
        keys += _infer_order_with_losses(columns["income_share"], direction)
    keys += [
        direction * columns[name] for name in reversed(_PER_GROUP) if name in groups.cumulative
    ]
    is_ordered = bool(keys)
    if "mean" in columns:
        keys.append(columns["mean"])
    elif "income_share" in columns:
        keys.append(_compute_income_per_capita(groups))
    if not is_ordered and keys:
        _warn_if_stacked(groups, keys[0])
    groups.select_groups(np.lexsort([*columns.values(), *keys[::-1]]))


def _infer_order_with_losses(cumulative: Floats, direction: int) -> list[Floats]:
    """Return a key that keeps row order if `cumulative` implies ascending shares with losses."""
    for step in (1, -1):
        group_shares = np.diff(cumulative[::step][::direction], prepend=0.0)[::direction]
        if group_shares[0] < 0 and (np.diff(group_shares) >= -1e-9).all():
            return [step * np.arange(float(len(cumulative)))]
    return []


def _is_richest_first(groups: GroupColumns) -> bool:
    """Return whether every income column of `groups` is in descending order."""
    columns = groups.columns
    if groups.cumulative or "lower_rank" in columns or len(groups) < 3:
        return False
    outer_edges = {"lower": 0, "upper": -1}
    if any(
        np.isnan(columns[name][index]) for name, index in outer_edges.items() if name in columns
    ):
        return False  # the open ends indicate ascending order
    levels = [columns[name] for name in (*_BOUNDS, "mean") if name in columns]
    if "income_share" in columns:
        levels.append(_compute_income_per_capita(groups))
    return bool(levels) and all(_is_descending(level[np.isfinite(level)]) for level in levels)


def _is_descending(level: Floats) -> bool:
    steps = level[1:] - level[:-1]
    return int(np.count_nonzero(steps < 0)) > 1 and not np.count_nonzero(steps > 0)


def _compute_income_per_capita(groups: GroupColumns) -> Floats:
    columns = groups.columns
    size = columns.get("population_share", columns.get("count"))
    if size is None:
        return columns["income_share"]
    return columns["income_share"] / np.where(size > 0, size, np.inf)


def _warn_if_stacked(groups: GroupColumns, means: Floats) -> None:
    """Warn if `means` look like concatenated tables, which would pass every other check."""
    restarts = np.flatnonzero(np.diff(means) < 0) + 1
    lengths = np.diff([0, *restarts, len(means)])
    if len(restarts) and lengths.min() >= 4 and np.ptp(lengths) == 0:
        groups.rows.add_diagnostic(
            "data.stacked_tables",
            row_count=len(means),
            table_count=len(lengths),
            group_count=int(lengths[0]),
        )


def compute_edges(groups: GroupColumns) -> Floats | None:
    """Return K + 1 edges, NaN where unknown. Bounds like 9999/10000 give the rounder number."""
    if not groups.columns.keys() & {"lower", "upper"}:
        return None
    blank = np.full(len(groups), np.nan)
    lower, upper = groups.columns.get("lower", blank), groups.columns.get("upper", blank)
    cache_key = lower.tobytes() + upper.tobytes()
    if (cached := _EDGE_CACHE.get(cache_key)) is None:
        if len(_EDGE_CACHE) >= _MAX_CACHE_SIZE:
            _EDGE_CACHE.clear()
        cached = _EDGE_CACHE[cache_key] = _merge_bounds(groups, lower, upper)
    return cached.copy()


def _merge_bounds(groups: GroupColumns, lower: Floats, upper: Floats) -> Floats:
    groups.reject_groups(
        lower > upper,
        lambda index: f"the lower bound {lower[index]:g} is above the upper {upper[index]:g}.",
    )
    ends, starts = upper[:-1], lower[1:]
    with np.errstate(invalid="ignore"):
        gap, width = starts - ends, upper - lower
    # A gap as wide as the adjacent brackets is a missing bracket, at any scale.
    adjacent_widths = np.fmax(np.where(width[:-1] > 0, width[:-1], np.inf), 0), width[1:]
    is_missing_bracket = (gap > 1 + 1e-9) | ((gap > 0) & (gap > np.fmin(*adjacent_widths) / 2))
    groups.reject_groups(
        np.append(False, (gap < 0) | is_missing_bracket),
        lambda index: (
            f"this group starts at {lower[index]:g}, but the one below ends at "
            f"{upper[index - 1]:g}. "
            + ("Groups may not overlap." if gap[index - 1] < 0 else "Add the missing row.")
        ),
    )
    inner = np.where(np.isnan(starts) | _is_rounder(ends, starts), ends, starts)
    result = np.concatenate([lower[:1], inner, upper[-1:]])
    finite = np.isfinite(upper)
    if finite.any() and (upper[finite] % 100 == 99).all():
        result[1:] = np.where(finite, upper + 1, result[1:])
    groups.reject_groups(
        np.append(np.isinf(result[1:-1]), False), "only the top and bottom groups may be open."
    )
    running_max = np.fmax.accumulate(result)
    groups.reject_groups(
        result[1:] < running_max[:-1], "the bounds fall here. List the poorest group first."
    )
    return result + 0.0


def _is_rounder(ends: Floats, starts: Floats) -> np.ndarray:
    """Mark the `ends` that are rounder than `starts`: true for 10000/10001, not 9999/10000."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.round(starts / np.round(starts - ends, 9)) % 5 == 1


def check_means(
    groups: GroupColumns, means: Floats, limits: Floats, tolerance: Floats | float, advice: str = ""
) -> None:
    """Raise UnitError if one of `means` lies more than `tolerance` outside its `limits`."""

    def describe_mean(index: int) -> str:
        lower, upper = np.fmax(limits[index], -np.inf), np.fmin(limits[index + 1], np.inf)
        return (
            f"the group's mean, {means[index]:.8g}, lies outside its bounds, {lower:.8g} to "
            f"{upper:.8g}. Are both in the same currency and period?{advice}"
        )

    is_outside = (means < limits[:-1] - tolerance) | (means > limits[1:] + tolerance)
    groups.reject_groups(is_outside, describe_mean)


def check_overall_mean(groups: GroupColumns, implied_mean: float, stated_mean: float) -> None:
    """Warn if `implied_mean` differs from `stated_mean` by over 1%, and raise if by over 10%."""
    difference = abs(implied_mean / stated_mean - 1)
    if difference > 0.1:
        raise UnitError(
            f"{groups.locate(int(groups.source_indices[0]))}: the groups' means average "
            f"{implied_mean:.6g}, but `overall_mean` is {stated_mean:.6g}. Is a group missing, or "
            "the unit another?"
        )
    if difference > 0.01:
        groups.rows.add_diagnostic(
            "data.overall_mean_mismatch", implied_mean=implied_mean, overall_mean=stated_mean
        )
