"""A unit's sampling design: strata, clusters and replicate weights (Wolter 2007).

Excluded records stay in the design, outside the domain.
"""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from incomeabc.data.inputs import Inputs
from incomeabc.data.rows import ColumnRequest, UnitRows
from incomeabc.data.types import Design, Links, Replicates
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import SpecError, UnitError, suggest_choice
from incomeabc.io.expression_parser import list_column_names, parse_expression
from incomeabc.io.sheet import normalize_name
from incomeabc.numerics.arrays import Bools, Floats, Ints
from incomeabc.spec.data import DataSpec, ReplicatesSpec
from incomeabc.text import to_natural_key

MAX_CATEGORIES = 1000  # per calibration variable
_STRATA, _CLUSTER, _FPC = "data.strata", "data.cluster", "data.fpc"
_CALIBRATION = "data.calibration"
_DESIGN_KEYS = (_STRATA, _CLUSTER, _FPC, _CALIBRATION)
_KEY = "data.replicates"
_TIMES = f"{_KEY}.times"


def build_design_requests(spec: DataSpec) -> dict[str, ColumnRequest]:
    columns = {
        f"{_CALIBRATION}.{index}": ColumnRequest(name, "any")
        for index, name in enumerate(spec.calibration)
    }
    for key, name in ((_STRATA, spec.strata), (_CLUSTER, spec.cluster)):
        if name is not None:
            columns[key] = ColumnRequest(name, "text")
    return columns if spec.fpc is None else columns | {_FPC: ColumnRequest(spec.fpc)}


def get_design_sort_keys(rows: UnitRows) -> list[np.ndarray]:
    """Return the design columns, which break ties between records of equal income and weight."""
    return [rows[key] for key in _list_design_keys(rows)]


def mark_sampled_rows(rows: UnitRows, has_weight: np.ndarray, in_use: np.ndarray) -> np.ndarray:
    """Mark the rows with a weight and all design values. Reject rows `in_use` that lack one."""
    is_sampled = has_weight
    for key in _list_design_keys(rows):
        blank = rows[key] < 0 if key in rows.table.levels else ~np.isfinite(rows[key])
        rows.reject_rows(in_use & blank, f"`{key}` is blank, but the sampling design requires it.")
        is_sampled = is_sampled & ~blank
    return is_sampled


def build_design(
    rows: UnitRows, order: Ints, weight: Floats, used_count: int, spec: DataSpec
) -> Design | None:
    """Build the design of the rows at `order`, of which the first `used_count` are in use."""
    keys = _list_design_keys(rows)
    if not keys and used_count == len(order):
        return None
    stratum, names = np.zeros(len(order), dtype=np.int64), [""]
    if _STRATA in rows:
        codes, stratum = np.unique(rows[_STRATA][order], return_inverse=True)
        names = rows.decode_texts(_STRATA, codes)
    cluster = np.arange(len(order))
    if _CLUSTER in rows:
        # Surveys often restart cluster numbers in each stratum.
        nested = stratum * len(rows.table.levels[_CLUSTER]) + rows[_CLUSTER][order]
        cluster = np.unique(nested, return_inverse=True)[1]
    calibration_keys = [key for key in keys if key.startswith(_CALIBRATION)]
    variables = [_build_regressors(rows, key, order) for key in calibration_keys]
    return Design(
        weight,
        stratum,
        cluster,
        np.arange(used_count),
        tuple(names),
        _compute_sampling_fraction(rows, order, stratum, cluster) if _FPC in rows else None,
        np.column_stack(variables) if variables else None,
        spec.lonely_cluster,
    )


def build_links(rows: UnitRows, used: Ints, ids: Sequence[str]) -> Links | None:
    """Build codes that match the rows at `used` across units. `ids` are the `data.id` keys."""

    def combine_codes(keys: Sequence[str]) -> Ints | None:
        code = np.zeros(len(used), dtype=np.int64)
        for key in keys:
            code = code * (len(rows.table.levels[key]) + 1) + rows[key][used]
        return code if keys else None

    clusters = [key for key in (_STRATA, _CLUSTER) if key in rows and _CLUSTER in rows]
    if not (rows.key and (ids or clusters)):
        return None
    return Links(combine_codes(ids), combine_codes(clusters))


def _list_design_keys(rows: UnitRows) -> list[str]:
    return [key for key in rows.table.arrays if key.startswith(_DESIGN_KEYS)]


def _build_regressors(rows: UnitRows, key: str, order: Ints) -> Floats:
    values = rows[key][order]
    if key not in rows.table.levels:
        return values.astype(float)
    categories, _ = count_categories(values, f"`{key}`", MAX_CATEGORIES)
    return (values[:, None] == categories).astype(float)


def count_categories(codes: np.ndarray, name: str, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct `codes` of the column `name` and their counts, for its indicators."""
    categories, counts = np.unique(codes, return_counts=True)
    if categories.size > limit:
        raise UnitError(
            f"{name} is text with {categories.size:,} categories, over the limit of {limit:,}. If "
            "it holds numbers, `column + 0` finds the bad cell."
        )
    return categories, counts


def _compute_sampling_fraction(rows: UnitRows, order: Ints, stratum: Ints, cluster: Ints) -> Floats:
    def reject_rows(is_invalid: np.ndarray, reason: str) -> None:
        rows.reject_rows(rows.expand_mask(order, is_invalid), reason)

    values = rows[_FPC][order]
    fpc = values[np.unique(stratum, return_index=True)[1]]
    reject_rows(values != fpc[stratum], "`fpc` must be the same throughout a stratum.")
    reject_rows(values < 0, "`fpc` is negative.")
    if fpc.max() <= 1:
        return fpc
    cluster_counts = np.bincount(stratum[np.unique(cluster, return_index=True)[1]])
    is_too_small = fpc < cluster_counts
    reject_rows(is_too_small[stratum], "`fpc` is below the stratum's number of sampled clusters.")
    return cluster_counts / fpc


def expand_replicate_patterns(inputs: Inputs) -> DataSpec:
    """Return `inputs.spec` with its replicate patterns replaced by the matching columns."""
    spec, replicates = inputs.spec, inputs.spec.replicates
    if replicates is None:
        return spec
    columns = _match_columns(replicates.columns, inputs, f"{_KEY}.columns")
    multiplicity = _match_columns(replicates.multiplicity, inputs, f"{_KEY}.multiplicity")
    count = len(columns)
    if count < 2:
        raise SpecError(f"only {columns[0]} matches, and a variance needs two.", f"{_KEY}.columns")
    scales = replicates.scale if isinstance(replicates.scale, tuple) else ()
    for key, parts in (("multiplicity", multiplicity), ("scale", scales)):
        if parts and len(parts) != count:
            message = f"there are {len(parts)} of these, for {count} replicate weights."
            raise SpecError(message, f"{_KEY}.{key}")
    expanded = replicates.model_copy(update={"columns": columns, "multiplicity": multiplicity})
    return spec.model_copy(update={"replicates": expanded})


def _match_columns(patterns: Sequence[str], inputs: Inputs, key: str) -> tuple[str, ...]:
    names = dict.fromkeys(name for sheet in inputs.all_sheets for name in sheet.columns)
    weight_columns = {normalize_name(str(inputs.spec.weight))}
    with suppress(SpecError):
        weight_columns.update(
            map(normalize_name, list_column_names(parse_expression(str(inputs.spec.weight))))
        )
    columns: list[str] = []
    for pattern in patterns:
        if "*" not in pattern:
            columns.append(pattern)
            continue
        regex = re.compile("(.*)".join(map(re.escape, pattern.split("*"))), re.IGNORECASE)
        # WGTP* may also match the full weight (WGTP or WGTP0) and flag columns.
        captures = {
            name: "".join(match.groups())
            for name in names
            if (match := regex.fullmatch(name)) and normalize_name(name) not in weight_columns
        }
        numbered = [name for name, text in captures.items() if re.fullmatch(r"[\W_]*\d+", text)]
        if not captures:
            advice = suggest_choice(pattern.replace("*", "1"), list(names))
            raise SpecError(f"no column matches '{pattern}'. {advice}", key)
        columns += sorted(numbered or captures, key=to_natural_key)
    if len(set(map(normalize_name, columns))) < len(columns):
        raise SpecError("a column is named twice.", key)
    return tuple(columns)


def build_replicate_requests(spec: ReplicatesSpec | None) -> dict[str, ColumnRequest]:
    if spec is None:
        return {}
    columns = {
        f"{_KEY}.{key}.{index}": ColumnRequest(name)
        for key in ("columns", "multiplicity")
        for index, name in enumerate(getattr(spec, key))
    }
    return columns if spec.times is None else columns | {_TIMES: ColumnRequest(spec.times)}


def read_replicate_weights(rows: UnitRows, spec: ReplicatesSpec, in_use: Bools) -> Floats:
    """Return rows × replicates in file order, validating only the rows `in_use`."""

    def read_matrix(key: str) -> Floats:
        return np.array([rows[f"{_KEY}.{key}.{index}"] for index in range(len(spec.columns))]).T

    values = read_matrix("columns")
    if spec.multiplicity:
        times = np.nan_to_num(read_matrix("multiplicity"), nan=0.0, posinf=np.inf)
        is_negative = (times < 0).any(axis=1)
        rows.reject_rows(in_use & is_negative, "a replicate's multiplicity is negative.")
        values = np.where(times > 0, values * times, 0.0)
    if _TIMES in rows:
        values *= rows[_TIMES][:, None]
    is_invalid = ~np.isfinite(values) & in_use[:, None]
    if is_invalid.any():
        name = spec.columns[np.nonzero(is_invalid)[1][0]]
        rows.reject_rows(
            is_invalid.sum(axis=1) > 0,
            f"the replicate weight {name} is missing or infinite. A record that a replicate leaves "
            "out has the weight 0.",
        )
    return values


def build_replicates(
    rows: UnitRows, spec: ReplicatesSpec, values: Floats, weight: Floats, used: Ints
) -> Replicates:
    """Build the replicates of the rows at `used`, whose full weights are `weight`."""
    values = np.ascontiguousarray(values[used])
    totals = values.sum(axis=0)
    if (totals <= 0).any():
        raise UnitError(
            f"the replicate {spec.columns[totals.argmin()]} gives no weight to the records in use, "
            "so they have no design-based error. Check `data.replicates`, `filter` and `by`."
        )
    about_mean = spec.centre == "mean" or (not spec.centre and spec.method in ("bootstrap", "scf"))
    scale = np.broadcast_to(_compute_variance_scale(spec), totals.size).copy()
    replicates = Replicates(values, scale, about_mean)
    columns = {"first_column": spec.columns[0], "last_column": spec.columns[-1]}
    if spec.method:
        rows.add_diagnostic(
            "data.replicate_method", count=totals.size, method=spec.method, **columns
        )
    else:
        rows.add_diagnostic("data.replicate_scale", count=totals.size, **columns)
    rows.suspect_values += _find_suspect_replicates(replicates, weight, totals, spec)
    return replicates


def _compute_variance_scale(spec: ReplicatesSpec) -> float | Floats:
    count = len(spec.columns)
    match spec.method:
        case "acs" | "cps" | "sdr":
            return 4 / count
        case "jackknife" | "jk1":
            return (count - 1) / count
        case "jk2":
            return 1.0
        case "brr" | "fay":
            return 1 / (count * (1 - (spec.rho or 0.0)) ** 2)
        case "bootstrap" | "scf":
            return 1 / (count - 1)
    return np.array(spec.scale, dtype=float)


def _find_suspect_replicates(
    replicates: Replicates, weight: Floats, totals: Floats, spec: ReplicatesSpec
) -> list[Diagnostic]:
    """Return a message unless `replicates` centre on `weight` with a relative spread near 1."""
    share = weight / weight.sum()
    # Income rank and log weight detect most systematic differences.
    probes = np.array([np.cumsum(share), np.log(weight)])
    deviations = probes @ replicates.weight / totals - (probes @ share)[:, None]
    if (np.abs(deviations.mean(axis=1)) > 3 * deviations.std(axis=1) + 1e-6).any():
        return [make_diagnostic("data.off_centre_replicates")]
    # A record's scaled squared deviations sum to about its squared weight.
    subsample = slice(None, None, max(1, weight.size // 2000))
    factors = replicates.weight[subsample] / totals / share[subsample, None]
    spread = np.sqrt(np.mean(np.square(factors - 1) @ replicates.scale))
    if 0.4 < spread < 1.8:
        return []
    key = "method" if spec.method else "scale"
    return [make_diagnostic("data.replicate_spread", spread=float(spread), key=key)]
