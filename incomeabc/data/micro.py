"""Construction of `Microdata`, with one policy for zero, negative and missing incomes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from incomeabc.data import attributes, design, equivalence, repeated_rows
from incomeabc.data.attributes import PassthroughReader
from incomeabc.data.rows import WEIGHT_KEY, ColumnRequest, UnitRows
from incomeabc.data.suspect_incomes import (
    find_suspect_amounts,
    find_suspect_incomes,
    find_suspect_weights,
    list_sources,
)
from incomeabc.data.types import Design, Microdata
from incomeabc.errors import UnitError
from incomeabc.numerics.arrays import Bools, Floats
from incomeabc.spec.data import DataSpec
from incomeabc.text import format_count

MAX_EXCLUDED_SHARE = 0.02  # excluding a larger share of the weight causes a warning
_INCOME, _REGION = "data.income", "data.region"


def build_record_requests(spec: DataSpec) -> dict[str, ColumnRequest]:
    """Return the requests for the design, the weight and the ids, which all records have."""
    columns = design.build_design_requests(spec)
    if spec.weight is not None:
        columns[WEIGHT_KEY] = ColumnRequest(spec.weight)
    return columns | {key: ColumnRequest(name, "text") for key, name in map_id_keys(spec).items()}


def map_id_keys(spec: DataSpec) -> dict[str, str]:
    """Map the spec key of each item of `data.id` to its column."""
    return {f"data.id.{index}": name for index, name in enumerate(spec.id)}


def build_micro_requests(spec: DataSpec) -> dict[str, ColumnRequest]:
    assert spec.income is not None
    columns = {_INCOME: ColumnRequest(spec.income, with_sources=True)} | build_record_requests(spec)
    if spec.region is not None:
        columns[_REGION] = ColumnRequest(spec.region, "text")
    columns |= design.build_replicate_requests(spec.replicates)
    columns |= equivalence.build_equivalence_requests(spec)
    columns |= attributes.build_attribute_requests(spec)
    return columns | repeated_rows.build_copy_requests(spec)


def build_microdata(
    rows: UnitRows, spec: DataSpec, passthrough: PassthroughReader | None = None
) -> Microdata:
    """Build a unit's records. With `passthrough`, keep their ids and other columns for export."""
    lines_vary = rows.is_varying(attributes.POVERTY_LINE)
    rows.suspect_values += repeated_rows.find_stacked_copies(rows)
    parts, surveys = repeated_rows.split_imputations(rows), []
    for label, part in parts.items():
        try:
            expanded = repeated_rows.expand_frequencies(part)
            surveys.append(_build_imputation(expanded, spec, passthrough, lines_vary))
        except UnitError as error:
            raise UnitError(f"in imputation {label}, {error}" if label else str(error)) from None
    if spec.imputation is not None:
        repeated_rows.report_imputations(rows, parts, surveys)
    return replace(surveys[0], other_imputations=tuple(surveys[1:]))


def _build_imputation(
    rows: UnitRows, spec: DataSpec, passthrough: PassthroughReader | None, lines_vary: bool
) -> Microdata:
    income = reported = rows[_INCOME] + 0.0  # no negative zero, which would sort either side of 0
    weight, selected = rows.weight, rows.selected
    reject_invalid_weights(rows, selected & (~np.isnan(income) | (weight < 0)))
    rows.reject_rows(selected & np.isinf(income), "the income is infinite. Is it divided by zero?")
    reject_duplicate_ids(rows, spec, selected)
    rows.suspect_values += find_suspect_weights(weight[selected & ~np.isnan(income)])
    scale = equivalence.compute_equivalence_scales(rows, spec, ~np.isnan(income))
    if spec.coding:
        income = equivalence.clip_incomes(rows, spec.coding, income, weight, scale)
    if scale:
        income, weight = income / scale.divisor, weight * scale.persons
    has_weight = np.isfinite(weight) & (weight > 0)
    in_use = _apply_income_policy(rows, income, np.where(has_weight, weight, 0.0), spec)
    region = None
    if _REGION in rows:
        region = rows[_REGION]
        rows.reject_rows(in_use & (region < 0), "`region` is blank.")
    attribute_keys = attributes.validate_attribute_keys(rows, spec, in_use, lines_vary)

    # Records in use come first. The others are ordered by weight and design columns only.
    is_sampled = design.mark_sampled_rows(rows, has_weight, in_use)
    keys = [np.where(in_use, income, np.inf), weight, *design.get_design_sort_keys(rows)]
    if region is not None:
        keys.append(np.where(in_use, region, 0))
    exported_ids = map_id_keys(spec) if passthrough else {}
    keys += [rows[key] for key in exported_ids]
    keys += [np.where(in_use, rows[key], 0) for key in attribute_keys]
    if spec.replicates:
        is_sampled = in_use  # a domain's replicates need no other record
        replicate_weights = design.read_replicate_weights(rows, spec.replicates, in_use)
        replicate_weights *= scale.persons[:, None] if scale else 1.0
        multipliers = np.sqrt(np.arange(2, replicate_weights.shape[1] + 2))
        keys.append((replicate_weights * multipliers).sum(axis=1))
    order = np.flatnonzero(is_sampled)[_sort_lexicographically([key[is_sampled] for key in keys])]
    used = order[: int(in_use.sum())]
    sorted_weight = weight[order]
    income, weight = income[used], sorted_weight[: len(used)]
    sample_design = design.build_design(rows, order, sorted_weight, len(used), spec)
    if spec.replicates:
        replicates = design.build_replicates(rows, spec.replicates, replicate_weights, weight, used)
        sample_design = sample_design or Design.build_independent(weight)
        sample_design = replace(sample_design, replicates=replicates)
    labels = {
        name: tuple(rows.decode_texts(key, rows[key][used])) for key, name in exported_ids.items()
    }
    divisor = scale.divisor[used] if scale else 1.0
    data = Microdata(
        income,
        weight,
        _build_group_ranks(spec.groups),
        sample_design,
        None if region is None else tuple(rows.decode_texts(_REGION, region[used])),
        labels or None,
        links=design.build_links(rows, used, list(map_id_keys(spec))),
        carried=passthrough.select_columns(rows, used) if passthrough else None,
        **attributes.build_attributes(rows, attribute_keys, used, income, weight, divisor),
    )
    repeated_rows.report_frequency_weights(rows, spec, weight)
    if spec.income_before is not None:
        before = attributes.INCOME_BEFORE, str(spec.income_before)
        rows.suspect_values += find_suspect_amounts(rows, *before, used, weight)
    if scale or spec.coding:  # detect codes and caps in the untransformed incomes
        reported_order = np.argsort(reported[used], kind="stable")
        used, weight = used[reported_order], weight[reported_order]
        income = reported[used]
    sources, top_code = list_sources(rows, _INCOME, used), rows.get_constant("model.top_code")
    rows.suspect_values += find_suspect_incomes(income, weight, sources, str(spec.income), top_code)
    _check_size_and_mean(data)
    return data


def reject_invalid_weights(rows: UnitRows, mask: Bools) -> None:
    """Raise UnitError if a row in `mask` has a negative, missing or infinite weight."""
    weight = rows.weight
    rows.reject_rows(mask & (weight < 0), "the weight is negative. Correct it, or use `filter`.")
    reason = "the weight is missing or infinite. Correct it, or exclude such rows with `filter`."
    rows.reject_rows(mask & ~np.isfinite(weight), reason)


def reject_duplicate_ids(rows: UnitRows, spec: DataSpec, mask: Bools) -> None:
    """Raise UnitError if two rows in `mask` have the same `data.id`."""
    if not spec.id:
        return
    ids = pl.DataFrame([rows[key][mask] for key in map_id_keys(spec)])
    is_repeated = rows.expand_mask(mask, ids.is_duplicated().to_numpy())
    reason = f"the key {', '.join(spec.id)} is repeated within the unit."
    if spec.kind == "micro" and not spec.imputation:
        reason += " If the rows are imputations, set `data.imputation`."
    rows.reject_rows(is_repeated, reason)


def report_exclusions(rows: UnitRows, weight: Floats, masks: Mapping[str, Bools]) -> None:
    """Note the filtered rows, then the rows in each of `masks`, which are keyed by note code.

    `weight` is zero where invalid. Raises UnitError if no selected row has a positive weight.
    """
    selected_total = weight[rows.selected].sum()
    if selected_total == 0:
        raise UnitError("no row has a positive weight.")

    def add_note(code: str, mask: Bools, total: float) -> None:
        if count := int(mask.sum()):
            rows.add_diagnostic(code, count=count, weight_share=float(weight[mask].sum() / total))

    add_note("data.filtered_rows_dropped", ~rows.selected, weight.sum())
    for code, mask in masks.items():
        add_note(code, mask, selected_total)


def _apply_income_policy(rows: UnitRows, income: Floats, weight: Floats, spec: DataSpec) -> Bools:
    """Return the mask of records in use, and note the weight share of each excluded category."""
    selected = rows.selected
    missing = selected & np.isnan(income)
    zero, negative = selected & (income == 0), selected & (income < 0)
    if spec.missing_income == "fail":
        rows.reject_rows(missing, "the income is missing, and `missing_income` is fail.")
    if spec.nonpositive == "fail":
        rows.reject_rows(zero | negative, "the income is not positive, and `nonpositive` is fail.")
    masks, dropped = {"data.missing_incomes_dropped": missing}, missing
    if spec.nonpositive == "keep":
        masks |= {"data.zero_incomes_kept": zero, "data.negative_incomes_kept": negative}
    else:
        masks |= {"data.zero_incomes_dropped": zero, "data.negative_incomes_dropped": negative}
        dropped = missing | zero | negative
    masks["data.zero_weights_dropped"] = selected & ~dropped & (weight == 0)
    report_exclusions(rows, weight, masks)
    share = float(weight[dropped].sum() / weight[selected].sum())
    if share > MAX_EXCLUDED_SHARE:
        drops_nonpositive = (dropped & ~missing).any()
        code = "data.high_nonpositive_share" if drops_nonpositive else "data.high_missing_share"
        rows.add_diagnostic(code, weight_share=share)
    in_use = selected & ~dropped & (weight > 0)
    if in_use.sum() < 2:
        raise UnitError(
            f"only {format_count(int(in_use.sum()), 'record')} of {len(selected):,} can be used. "
            "Check `income`, `filter` and `by`."
        )
    return in_use


def _sort_lexicographically(keys: Sequence[np.ndarray]) -> np.ndarray:
    """Return the indices that sort by `keys`, first key first, regardless of file order."""
    order = np.argsort(keys[0])
    tied, values = np.arange(len(order)), keys[0][order]
    # Re-sorting only the ties is several times faster than np.lexsort.
    for key in keys[1:]:
        is_new = np.append(True, values[1:] != values[:-1])
        is_tied = ~(is_new & np.append(is_new[1:], True))
        if not is_tied.any():
            break
        tied, run = tied[is_tied], np.cumsum(is_new[is_tied])
        values = run * len(tied) + np.unique(key[order[tied]], return_inverse=True)[1]
        tie_order = np.argsort(values)
        order[tied], values = order[tied[tie_order]], values[tie_order]
    return order


def _build_group_ranks(groups: int | tuple[float, ...] | None) -> Floats | None:
    if groups is None:
        return None
    return np.arange(1, groups + 1) / groups if isinstance(groups, int) else np.array(groups)


def _check_size_and_mean(data: Microdata) -> None:
    if data.ranks is not None and len(data.ranks) > len(data.income):
        raise UnitError(
            f"{len(data.income):,} records cannot fill {len(data.ranks):,} groups. Lower `groups`."
        )
    if data.income[0] <= 0 and data.income @ data.weight <= 0:
        raise UnitError("the mean income is not positive, so no income shares exist.")
