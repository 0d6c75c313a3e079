"""Conversion of records with bracketed or missing amounts to `Censored` data."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from incomeabc.data import design, micro
from incomeabc.data.censored import regions
from incomeabc.data.censored.regions import find_interior_points
from incomeabc.data.columns import FILE
from incomeabc.data.rows import ColumnRequest, UnitRows
from incomeabc.data.suspect_incomes import find_suspect_amounts
from incomeabc.data.types import Censored, Covariates, FeasibleRegion
from incomeabc.errors import UnitError
from incomeabc.io.sheet import ROW
from incomeabc.numerics.arrays import Bools, Floats, Ints
from incomeabc.spec.censored import ComponentSpec
from incomeabc.spec.data import DataSpec
from incomeabc.text import format_count

_MAX_LISTED_ROWS = 200  # per conflict
MAX_CATEGORIES = 200
_MIN_HOUSEHOLD_COUNT = 10


class _Predictor(NamedTuple):
    key: str
    name: str
    is_categorical: bool


def build_censored_requests(spec: DataSpec) -> dict[str, ColumnRequest]:
    columns = regions.build_answer_requests(spec) | micro.build_record_requests(spec)
    for component in spec.components:
        for key, name, is_categorical in _list_predictors(spec, component):
            columns[key] = ColumnRequest(name, "text" if is_categorical else "any")
    return columns


def build_censored(rows: UnitRows, spec: DataSpec) -> Censored:
    weight, selected, ids = rows.weight, rows.selected, micro.map_id_keys(spec)
    micro.reject_invalid_weights(rows, selected)
    has_weight = np.isfinite(weight) & (weight > 0)
    masks = {"data.zero_weights_dropped": selected & ~has_weight}
    micro.report_exclusions(rows, np.where(has_weight, weight, 0.0), masks)
    in_use = selected & has_weight
    micro.reject_duplicate_ids(rows, spec, in_use)
    region, is_inconsistent = regions.read_answers(rows, spec, in_use)
    is_sampled = design.mark_sampled_rows(rows, has_weight, in_use)
    design_keys = [weight, *design.get_design_sort_keys(rows)]

    # Sort by portfolio, then by every other field, so that the file's order does not matter.
    predictors = [_list_predictors(spec, name) for name in spec.components]
    keys = [*(region.upper > 0).T, *region.lower.T, *region.upper.T, *region.floor.T]
    keys += [*region.ceiling.T, *region.coefficients.reshape(weight.size, -1).T, *design_keys]
    predictor_keys = dict.fromkeys(predictor.key for part in predictors for predictor in part)
    keys += [rows[key] for key in predictor_keys]
    used = _sort_indices(in_use, [*keys, *is_inconsistent.T, *(rows[key] for key in ids)])
    used, region, start = _resolve_contradictions(
        rows, spec, used, region.select_households(used), is_inconsistent[used], weight
    )
    if used.size < _MIN_HOUSEHOLD_COUNT:
        raise UnitError(
            f"only {format_count(used.size, 'household')} can be used, and the model needs "
            f"{_MIN_HOUSEHOLD_COUNT}. Check `filter` and `by`."
        )
    for name, component in spec.components.items():
        if component.amount is not None:
            amount = f"data.components.{name}.amount", str(component.amount)
            rows.suspect_values += find_suspect_amounts(rows, *amount, used, weight[used])
    is_sampled[used] = False
    order = np.concatenate([used, _sort_indices(is_sampled, design_keys)])
    labels: dict[str, np.ndarray] = {"row": rows[ROW][used].astype(np.int64)}
    if len(rows.table.files) > 1:
        labels["file"] = np.array(rows.table.files)[rows[FILE][used]]
    for key, name in ids.items():
        labels[name] = np.array(rows.decode_texts(key, rows[key][used]))
    covariates = [
        _build_covariates(rows, part, used, owners)
        for part, owners in zip(predictors, (region.upper > 0).T, strict=True)
    ]
    return Censored(
        tuple(spec.components),
        weight[used],
        region,
        start,
        tuple(covariates),
        design.build_design(rows, order, weight[order], used.size, spec),
        labels,
    )


def _list_predictors(spec: DataSpec, component: str) -> list[_Predictor]:
    sections: dict[str, DataSpec | ComponentSpec] = {
        "data": spec,
        f"data.components.{component}": spec.components[component],
    }
    predictors = {
        name: _Predictor(f"{key}.{kind}.{index}", name, kind == "categorical")
        for kind in ("covariates", "categorical")
        for key, section in sections.items()
        for index, name in enumerate(getattr(section, kind))
    }
    return list(predictors.values())


def _sort_indices(mask: Bools, keys: Sequence[np.ndarray]) -> Ints:
    return np.flatnonzero(mask)[np.lexsort([key[mask] for key in reversed(keys)])]


def _resolve_contradictions(
    rows: UnitRows,
    spec: DataSpec,
    used: Ints,
    region: FeasibleRegion,
    is_inconsistent: Bools,
    weight: Floats,
) -> tuple[Ints, FeasibleRegion, Floats]:
    """Apply `data.contradictions`; return the remaining indices, regions and interior points."""
    tightened, start, is_feasible = find_interior_points(region)
    has_conflict = ~is_feasible | is_inconsistent.any(1)
    if not has_conflict.any():
        return used, tightened, start
    is_violated = np.zeros(region.floor.shape, dtype=bool)
    is_violated[~is_feasible] = _find_conflicts(region.select_households(~is_feasible))
    names = [f"component '{name}'" for name in spec.components]
    names += [f"constraint '{name}'" for name in spec.constraints]
    count = int(has_conflict.sum())
    share = float(weight[used[has_conflict]].sum() / weight[used].sum())
    row_list = _describe_conflicts(rows, used, np.hstack([is_inconsistent, is_violated]), names)
    if spec.contradictions == "stop":
        subject = f"{format_count(count, 'household')} ({share:.2%} of the weight)"
        raise UnitError(
            f"the answers of {subject} contradict each other: {row_list}. Correct them, or set "
            "`data.contradictions` to `drop` those households or `relax` what conflicts."
        )
    should_drop = spec.contradictions == "drop"
    code = "data.contradictions_dropped" if should_drop else "data.contradictions_relaxed"
    rows.add_diagnostic(code, count=count, weight_share=share, locations=row_list)
    if share > micro.MAX_EXCLUDED_SHARE:
        rows.add_diagnostic("data.high_contradiction_share", weight_share=share)
    if should_drop:
        return used[~has_conflict], tightened.select_households(~has_conflict), start[~has_conflict]
    tightened, start, is_feasible = find_interior_points(region.select_constraints(~is_violated))
    if not is_feasible.all():
        location = rows.describe_row(int(used[~is_feasible].min()))
        raise UnitError(
            f"{location}: a bracket is too narrow beside the household's other amounts."
        )
    return used, tightened, start


def _build_covariates(
    rows: UnitRows, predictors: Sequence[_Predictor], used: Ints, owners: Bools
) -> Covariates:
    """Encode categories, blank included, as indicators against the mode among `owners`."""
    columns: dict[str, np.ndarray] = {}
    for key, name, _ in predictors if owners.any() else ():
        values = rows[key][used]
        if key not in rows.table.levels:
            blank = rows.expand_mask(used, owners & ~np.isfinite(values))
            advice = f"Fill it in, as with `COALESCE({name}, 0)`, or use `filter`."
            rows.reject_rows(blank, f"the covariate {name} is blank or infinite. {advice}")
            columns[name] = values
            continue
        codes, counts = design.count_categories(values[owners], name, MAX_CATEGORIES)
        codes = np.delete(codes, counts.argmax())
        for code, text in zip(codes, rows.decode_texts(key, codes), strict=True):
            columns[f"{name}={text or '(blank)'}"] = values == code
    matrix = np.array(list(columns.values()), dtype=float).reshape(-1, used.size)
    return Covariates(tuple(columns), np.where(owners, matrix, 0.0))


def _find_conflicts(region: FeasibleRegion) -> Bools:
    """Mark the constraints (by household) that conflict with brackets or earlier feasible ones."""
    is_feasible = np.zeros(region.floor.shape, dtype=bool)
    for constraint in range(region.floor.shape[1]):
        is_feasible[:, constraint] = True
        is_feasible[:, constraint] = find_interior_points(region.select_constraints(is_feasible))[2]
    return ~is_feasible


def _describe_conflicts(
    rows: UnitRows, positions: Ints, has_conflict: Bools, names: Sequence[str]
) -> str:
    """List source rows by conflict. Amounts are omitted, since results store the message."""
    parts = []
    for name, mask in zip(names, has_conflict.T, strict=True):
        by_file = defaultdict(list)
        indices = np.sort(positions[mask])
        for file, row in zip(rows[FILE][indices], rows[ROW][indices], strict=True):
            by_file[rows.table.files[file]].append(str(row))
        for file, numbers in by_file.items():
            omitted_count = len(numbers) - _MAX_LISTED_ROWS
            suffix = f" and {format_count(omitted_count, 'other')}" if omitted_count > 0 else ""
            noun = "row" if len(numbers) == 1 else "rows"
            listed = ", ".join(numbers[:_MAX_LISTED_ROWS])
            parts.append(f"{name} in {noun} {listed}{suffix} of {file}")
    return "; ".join(parts)
