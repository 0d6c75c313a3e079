"""Conversion of tables with fixed bounds, and of records with an income band, to `Brackets`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from incomeabc.data.columns import FILE
from incomeabc.data.grouped import arrangement, shares
from incomeabc.data.grouped.arrangement import GroupColumns, build_group_columns
from incomeabc.data.grouped.labels import Bounds, is_band_coding, parse_band_bounds
from incomeabc.data.inputs import Inputs
from incomeabc.data.micro import MAX_EXCLUDED_SHARE, reject_invalid_weights
from incomeabc.data.rows import WEIGHT_KEY, ColumnRequest, UnitRows
from incomeabc.data.types import Brackets
from incomeabc.errors import SpecError, UnitError
from incomeabc.io.cells import is_nonresponse_label, strip_code_prefix
from incomeabc.io.sheet import normalize_name
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.diagnostics import compute_kish_ess
from incomeabc.spec.data import DataSpec

_SHARE_NAME = re.compile(r"(?i)percent|pct|%|share|proportion")
_BAND = "data.band"


def build_brackets(rows: UnitRows, spec: DataSpec) -> Brackets:
    groups = build_group_columns(rows, spec)
    return _build_from_counts(groups, *_read_counts(groups, spec))


def _build_from_counts(groups: GroupColumns, count: Floats, is_counted: bool) -> Brackets:
    rows = groups.rows
    limits = arrangement.compute_edges(groups)
    overall_mean = rows.get_positive_constant("data.overall_mean")
    means = groups.columns.get("mean")
    if means is not None and np.isnan(means).all() and limits is not None:
        rows.add_diagnostic("data.blank_bracket_means")
        means = None
    if means is not None:
        groups.reject_groups((count > 0) & ~np.isfinite(means), "`mean` is missing or infinite.")
        means = np.where(count > 0, means, np.nan)
        if limits is not None:
            arrangement.check_means(groups, means, limits, 0.0)
        groups.reject_groups(
            np.append(False, means[1:] < np.fmax.accumulate(means)[:-1]),
            "this bracket is poorer than the one before it. List the poorest first.",
        )
        if overall_mean is not None:
            implied = float(np.nansum(count * means) / count.sum())
            arrangement.check_overall_mean(groups, implied, overall_mean)
    if limits is not None:
        count, limits, means = _resolve_outer_edges(groups, count, limits, means)
        if overall_mean is not None and means is None:
            _check_mean_range(groups, count, limits, overall_mean)
    if np.count_nonzero(count) < 2:
        raise UnitError(
            f"{groups.locate(0)}: fewer than two of the unit's brackets hold anyone. If each row "
            "is a unit, list its columns under `count`; otherwise check `by`."
        )
    if empty_count := int(np.count_nonzero(count == 0)):
        rows.add_diagnostic("data.empty_brackets", count=empty_count, bracket_count=len(count))
    sample_size = rows.get_positive_constant("data.n")
    return Brackets(count, limits, means, overall_mean, sample_size, is_counted)


def _read_counts(groups: GroupColumns, spec: DataSpec) -> tuple[Floats, bool]:
    """Return each bracket's size, and whether the sizes are counts rather than shares."""
    name = "count" if spec.count else "population_share"
    count = groups.columns[name] + 0.0
    if name in groups.cumulative:
        count = shares.compute_increments(count, spec.cumulative == "from-top").copy()
        reason = f"the running total of `{name}` falls here. See `cumulative`."
        groups.reject_groups(count < 0, reason)
    if name == "population_share":
        return shares.normalize_shares(count, name, groups.rows)[0], False
    total, column = float(count.sum()), str(spec.count[0])
    if total == 0:
        raise UnitError(f"{groups.locate(0)}: every `count` of the unit is zero.")
    is_normalized = min(abs(total - 1), abs(total / 100 - 1)) < 0.01
    has_share_name = bool(_SHARE_NAME.search(column))
    if has_share_name and not is_normalized and total < 200:
        groups.rows.add_diagnostic("data.incomplete_percentages", column=column, total=total)
    if spec.cumulative is None and len(count) > 5 and not np.count_nonzero(count[1:] <= count[:-1]):
        groups.rows.add_diagnostic("data.increasing_counts")
    is_share = has_share_name or (is_normalized and bool((count % 1).any()))
    return count, not is_share


def _resolve_outer_edges(
    groups: GroupColumns, count: Floats, limits: Floats, means: Floats | None
) -> tuple[Floats, Floats, Floats | None]:
    """Set an open bottom edge to 0 (-inf with heavy losses) and an open top edge to inf."""
    groups.reject_groups(np.isnan(limits[1:-1]), "the bracket's bound is missing.")
    if np.isfinite(limits[-1]):
        groups.rows.add_diagnostic("data.closed_top_bracket", upper=float(limits[-1]))
    else:
        limits[-1] = np.inf
    if not np.isfinite(limits[0]):
        limits[0] = -np.inf if _has_heavy_losses(count, limits, means) else min(0.0, limits[1])
    is_narrow = (limits[2:] <= limits[1:-1]) & (limits[2:] != 0)  # zeros may follow losses
    groups.reject_groups(is_narrow, "this bracket has no width.", offset=1)
    if limits[0] == limits[1] and len(count) > 1:
        groups.rows.add_diagnostic("data.zero_bracket_merged")
    while len(count) > 1 and (limits[0] == limits[1] or limits[1] == limits[2]):
        merged = count[0] + count[1]
        if means is not None:
            mean = np.nansum(count[:2] * means[:2]) / merged if merged else np.nan
            means = np.append(mean, means[2:])
        count, limits = np.append(merged, count[2:]), np.delete(limits, 1)
    return count, limits, means


def _has_heavy_losses(count: Floats, limits: Floats, means: Floats | None) -> bool:
    """Return whether the loss brackets and the first positive one have a negative mean."""
    if means is None or limits[1] > 0:
        return False
    merged = 1 + int((limits[1:] <= 0).sum())
    return bool(np.nansum(count[:merged] * means[:merged]) < 0)


def _check_mean_range(
    groups: GroupColumns, count: Floats, limits: Floats, overall_mean: float
) -> None:
    """Check that `overall_mean` lies between the weighted means of the lower and upper `limits`."""
    occupied = count > 0
    share = count[occupied] / count.sum()
    min_mean, max_mean = float(share @ limits[:-1][occupied]), float(share @ limits[1:][occupied])
    if not 0.9 * min_mean <= overall_mean <= 1.1 * max_mean:
        raise UnitError(
            f"{groups.locate(0)}: `overall_mean` is {overall_mean:.6g}, but the brackets allow "
            f"only {min_mean:.6g} to {max_mean:.6g}. Are both in the same currency and period?"
        )
    if not min_mean <= overall_mean <= max_mean:
        means = {"overall_mean": overall_mean, "min_mean": min_mean, "max_mean": max_mean}
        groups.rows.add_diagnostic("data.overall_mean_out_of_range", **means)


def build_band_requests(spec: DataSpec) -> dict[str, ColumnRequest]:
    assert spec.band is not None
    columns = {_BAND: ColumnRequest(spec.band, "text")}
    for name in ("weight", "overall_mean", "n"):
        if (value := getattr(spec, name)) is not None:
            columns[f"data.{name}"] = ColumnRequest(value)
    return columns


def reject_band_codes_as_income(inputs: Inputs) -> None:
    """Raise SpecError if `data.income` holds band codes, unless CASE or IF recodes them."""
    income = inputs.spec.income
    if not isinstance(income, str) or inputs.spec.value_labels == "ignore":
        return
    sheets = [sheet for sheet in inputs.all_sheets if sheet.value_labels]
    if not sheets or re.search(r"(?i)\b(CASE|IF)\b", income):
        return
    names = set(map(normalize_name, [income, *re.findall(r"[\w.]+", income)]))
    for sheet in sheets:
        for column, labels in sheet.value_labels.items():
            if normalize_name(column) in names and is_band_coding(labels):
                raise SpecError(
                    f"the labels of {column} in {sheet.path.name} show that it holds codes of "
                    f"bands, not amounts. Write `band: {column}` in place of `income`.",
                    "data.income",
                )


def build_band_brackets(rows: UnitRows, spec: DataSpec, inputs: Inputs) -> Brackets:
    weight = rows.weight
    names, label_index, declared_labels = _read_band_labels(rows, spec, inputs)
    bands = parse_band_bounds([*names, *declared_labels], spec.decimal)
    for name in names:
        if name not in bands and any(map(str.isdigit, name)) and not is_nonresponse_label(name):
            raise UnitError(
                f"cannot read bounds from '{name:.60}' in {spec.band}. `band` needs labels such as "
                "'5,000 to 9,999'. If this one means no answer, list it under `missing`."
            )
    is_band = np.array([name in bands for name in names])[label_index]
    answered = rows.selected & is_band
    reject_invalid_weights(rows, answered)
    if not weight[answered].any():
        raise UnitError("no row has a band and a positive weight.")
    _report_unanswered(rows, names, label_index, rows.selected & ~is_band)

    # The effective size, which is the number of records if their weights are equal.
    size = compute_kish_ess(weight[answered])
    totals = np.bincount(label_index[answered], weight[answered], len(names))
    counts = dict.fromkeys(bands.values(), 0.0)
    for name, total in zip(names, totals, strict=True):
        if name in bands:
            counts[bands[name]] += total
    groups = _build_band_groups(rows, counts, {bounds: name for name, bounds in bands.items()})
    sizes = {"count": int(answered.sum()), "band_count": len(groups)}
    if WEIGHT_KEY in rows:
        rows.add_diagnostic("data.weighted_band_counts", effective_size=float(size), **sizes)
    else:
        rows.add_diagnostic("data.band_counts", **sizes)
    brackets = _build_from_counts(groups, groups.columns["count"], is_counted=True)
    return replace(brackets, n=brackets.n or size)


def _read_band_labels(
    rows: UnitRows, spec: DataSpec, inputs: Inputs
) -> tuple[list[str], np.ndarray, list[str]]:
    """Return the labels in use, each row's index into them, and the files' declared labels."""
    pairs = np.column_stack([rows[FILE], np.where(rows.selected, rows[_BAND], -1)])
    distinct, label_index = np.unique(pairs, axis=0, return_inverse=True)
    names: list[str] = []
    declared_labels: list[str] = []
    for (file, _), text in zip(distinct, rows.decode_texts(_BAND, distinct[:, 1]), strict=True):
        labels = _get_value_labels(spec, inputs, file)
        declared_labels += [
            label for label in labels.values() if label not in (*declared_labels, *spec.missing)
        ]
        name = labels.get(text, text)
        names.append("" if {text, name} & set(spec.missing) else name)
    return names, label_index.ravel(), declared_labels


def _get_value_labels(spec: DataSpec, inputs: Inputs, file: int) -> dict[str, str]:
    """Map each code, as text, to its label. Labels are per `file`, since bands change by wave."""
    for sheet in (inputs.sheets[file], *(sheets[0] for _, sheets in inputs.joins)):
        if column := sheet.find_column(str(spec.band)):
            labels = sheet.value_labels.get(column, {})
            return {
                f"{code:.15g}": strip_code_prefix(label, code) for code, label in labels.items()
            }
    return {}


def _report_unanswered(
    rows: UnitRows, names: Sequence[str], label_index: np.ndarray, unanswered: np.ndarray
) -> None:
    if not (count := int(unanswered.sum())):
        return
    share = float(np.nansum(rows.weight[unanswered]) / np.nansum(rows.weight[rows.selected]))
    answers = [f"'{names[index]:.40}'" for index in np.unique(label_index[unanswered])[:8]]
    rows.add_diagnostic(
        "data.missing_bands_dropped", count=count, weight_share=share, answers=answers
    )
    if share > MAX_EXCLUDED_SHARE:
        rows.add_diagnostic("data.high_missing_share", weight_share=share)


def _build_band_groups(
    rows: UnitRows, counts: dict[Bounds, float], names: Mapping[Bounds, str]
) -> GroupColumns:
    """Build groups in ascending order, filling gaps between bands with empty brackets."""
    ends = sorted(counts)
    for (_, end), (start, _) in pairwise(ends):
        if start - end > 1:
            counts[end, start] = 0.0
    ends = sorted(counts)
    lower, upper = np.array(ends).T
    count = np.array([counts[bounds] for bounds in ends])
    columns = {"lower": lower, "upper": upper, "count": count}
    return GroupColumns(
        rows, columns, lambda index: f"the band '{names.get(ends[index])}'", np.arange(len(ends))
    )
