"""Export of corrected records: the frame, raking to the survey's margins, and validation."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy  # loads `linalg` on first use
from scipy import sparse

from incomeabc.data.types import Microdata
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import UnitError
from incomeabc.measures.sample import Sample
from incomeabc.measures.summary import Quantity
from incomeabc.numerics.arrays import Floats, Ints

_TOLERANCE = 1e-9  # of a variable's absolute total
_MAX_STEPS, _MAX_HALVINGS = 60, 30
# Each band of corrected income keeps its population and income. The standard top groups come first,
# since a cut is made only where it leaves enough records on both sides.
_CUTS = (0.9, 0.99, 0.95, 0.999, 0.5, 0.995, 0.9999, *np.arange(98, 0, -2) / 100)
_MIN_BAND_SIZE = 10
_MAX_CONSTRAINTS = 2000
UNCALIBRATED = "uncalibrated_weight"
_MIN_DONOR_COUNT = 20
_COLLISION_SUFFIX = "_source"
_MAX_GINI_GAP = 0.005
_MAX_WEIGHT_FACTOR = 10.0


@np.errstate(over="ignore", invalid="ignore")
def rake_weights(weight: Floats, variables: sparse.csr_array, totals: Floats) -> Floats | None:
    """Rake `weight` to `totals`, or return None if no positive weights reproduce them.

    `variables` has a row per record, and may be collinear. The result is weight·exp(variables·λ),
    with λ by Newton's method (Deville and Särndal, 1992).
    """
    size = np.maximum(abs(variables).T @ weight, np.abs(totals))
    size[size == 0] = 1.0
    variables, totals = variables @ sparse.diags_array(1 / size), totals / size
    for _ in range(_MAX_STEPS):
        residuals = totals - variables.T @ weight
        if np.abs(residuals).max() < _TOLERANCE:
            return weight
        hessian = (variables.T @ sparse.diags_array(weight) @ variables).toarray()
        scale = np.sqrt(hessian.diagonal()) + 1e-100
        inverse = scipy.linalg.pinvh(hessian / np.outer(scale, scale), rtol=1e-12)
        step = inverse @ (residuals / scale) / scale
        change = variables @ step
        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            # The rise in the dual objective, written so that a small one is not lost in rounding.
            nonlinear_term = weight @ (np.expm1(length * change) - length * change)
            if length * (residuals @ step) > 1.1 * nonlinear_term:
                break
        else:
            return None
        weight = weight * np.exp(length * change)
    return None


class _Constraint(NamedTuple):
    name: str
    variables: sparse.csr_array  # a row per corrected record
    totals: Floats


def rake_to_margins(records: Microdata, source: Ints, income: Floats, weight: Floats) -> Floats:
    """Rake `weight` to the survey's margins and total, or raise `UnitError` if infeasible.

    `source` indexes the respondent whose columns each corrected record has.
    """
    weight = weight * records.weight.sum() / weight.sum()
    income_bands, margins = _build_income_bands(income, weight), _build_margins(records, source)
    if (count := sum(margin.totals.size for margin in margins)) > _MAX_CONSTRAINTS:
        raise UnitError(
            f"`measures.corrected_margins` has {count:,} categories in all, over the limit of "
            f"{_MAX_CONSTRAINTS:,}. Merge some."
        )
    if (calibrated := _rake_constraints(weight, [income_bands, *margins])) is not None:
        return calibrated
    infeasible = [
        margin.name
        for margin in margins
        if _rake_constraints(weight, [income_bands, margin]) is None
    ]
    names = ", ".join(infeasible) or ", ".join(margin.name for margin in margins) + " together"
    raise UnitError(
        f"no positive weights give the survey's margins of {names} and keep the corrected "
        "distribution. A margin that follows income closely must change with it. Take it out of "
        "`measures.corrected_margins` or `measures.corrected_totals`, or merge its categories."
    )


def _rake_constraints(weight: Floats, constraints: Sequence[_Constraint]) -> Floats | None:
    variables = sparse.hstack([constraint.variables for constraint in constraints], format="csr")
    totals = np.concatenate([constraint.totals for constraint in constraints])
    return rake_weights(weight, variables, totals)


def _build_margins(records: Microdata, source: Ints) -> list[_Constraint]:
    assert records.carried is not None
    variables = {
        name: _build_indicators(column.codes) for name, column in records.carried.margins.items()
    }
    for name, values in records.carried.totals.items():
        variables[f"the total of {name}"] = sparse.csr_array(values[:, None])
    return [
        _Constraint(k, matrix[source], matrix.T @ records.weight) for k, matrix in variables.items()
    ]


def _build_income_bands(income: Floats, weight: Floats) -> _Constraint:
    order = np.argsort(income, kind="stable")
    sorted_income, ranks = income[order], np.cumsum(weight[order]) / weight.sum()
    counts = np.r_[0, np.cumsum(weight[order] > 0)]
    starts = [0, income.size]
    for start in sorted_income.searchsorted(sorted_income[ranks.searchsorted(_CUTS)]):
        if np.abs(counts[starts] - counts[start]).min() >= _MIN_BAND_SIZE:
            starts.append(start)
    band = np.sort(sorted_income[starts[2:]]).searchsorted(income, "right")
    indicators = [_build_indicators(band), _build_indicators(band, income)]
    variables = sparse.hstack(indicators, format="csr")
    return _Constraint("income", variables, variables.T @ weight)


def _build_indicators(codes: Ints, values: Floats | None = None) -> sparse.csr_array:
    values = np.ones(codes.size) if values is None else values
    return sparse.csr_array((values, (np.arange(codes.size), codes)))


def build_corrected_frame(
    records: Microdata, income: Floats, weight: Floats, imputation: int | None = None
) -> pl.DataFrame:
    """Build the export. `income` and `weight` list the respondents in order, then added rows.

    An added row has no id, reported income or survey weight. Its other columns are a donor's.
    """
    count, passthrough = records.income.size, records.carried
    reported = {**(records.ids or {}), "income": records.income, "weight": records.weight}
    frame = pl.DataFrame(reported).select(pl.all().extend_constant(None, income.size - count))
    frame = frame.with_columns(
        corrected_income=income, corrected_weight=weight, added=np.arange(income.size) >= count
    )
    if imputation is not None:
        frame = frame.with_columns(imputation=pl.lit(imputation))
    if passthrough is None:
        return frame
    if passthrough.imputation is not None:
        frame = frame.with_columns(imputation=pl.lit(passthrough.imputation))
    source = np.r_[np.arange(count), _select_donors(records.income, weight[:count], income[count:])]
    if passthrough.margins or passthrough.totals:
        calibrated = pl.Series("corrected_weight", rake_to_margins(records, source, income, weight))
        frame = frame.with_columns(calibrated, pl.Series(UNCALIBRATED, weight))
    duplicates = [
        name
        for name, values in reported.items()
        if _has_equal_column(passthrough.columns, name, values)
    ]
    others = passthrough.columns.drop(*duplicates, *(records.ids or ()), strict=False)
    if not others.width:
        return frame
    return frame.hstack(others[source].rename(_resolve_collisions(others.columns, frame.columns)))


def _has_equal_column(columns: pl.DataFrame, name: str, values: Any) -> bool:
    return name in columns and np.array_equal(columns[name].to_numpy(), values)


def _select_donors(reported: Floats, weight: Floats, added: Floats) -> Ints:
    """Sample the richest respondents systematically by `weight`, matched to `added` by rank."""
    start = reported.searchsorted(reported[-min(max(added.size, _MIN_DONOR_COUNT), reported.size)])
    cumulative = np.cumsum(weight[start:])
    ranks = (np.argsort(np.argsort(added, kind="stable")) + 0.5) / max(added.size, 1)
    return start + cumulative.searchsorted(ranks * cumulative[-1])


def _resolve_collisions(names: list[str], reserved: list[str]) -> dict[str, str]:
    used, renamed = {*names, *reserved}, {}
    for name in filter(reserved.__contains__, names):
        renamed[name] = name
        while renamed[name] in used:
            renamed[name] += _COLLISION_SUFFIX
        used.add(renamed[name])
    return renamed


def summarize_export(copies: Sequence[pl.DataFrame]) -> dict[str, float]:
    """Return the `info` entries that `check_export` needs, so that it reads no records."""
    summary = {"export_gini": float(np.mean([compute_export_gini(records) for records in copies]))}
    if UNCALIBRATED in copies[0].columns:
        summary["export_factor"] = max(map(_compute_max_factor, copies))
    return summary


def check_export(
    summary: Mapping[str, Any], quantities: Sequence[Quantity], mismatch_code: str
) -> tuple[list[Quantity], list[Diagnostic]]:
    """Return a row for the export's Gini, if there is an export, and any warnings.

    `mismatch_code` is the warning for records that do not reproduce the fit's Gini.
    """
    if (export_gini := summary.get("export_gini")) is None:
        return [], []
    reported, warnings = next(row.estimate for row in quantities if row.name == "gini"), []
    if reported is not None and abs(export_gini - reported) > _MAX_GINI_GAP:
        warnings.append(make_diagnostic(mismatch_code, export_gini=export_gini, gini=reported))
    if (factor := summary.get("export_factor", 1.0)) > _MAX_WEIGHT_FACTOR:
        warnings.append(make_diagnostic("fit.extreme_calibration_factor", factor=factor))
    return [Quantity("corrected_microdata_gini", export_gini)], warnings


def compute_export_gini(records: pl.DataFrame) -> float:
    income, weight = (records[name].to_numpy() for name in ("corrected_income", "corrected_weight"))
    return build_sorted_sample(income, weight).gini


def build_sorted_sample(income: Floats, weight: Floats) -> Sample:
    order = np.argsort(income, kind="stable")
    return Sample(income[order], weight[order])


def _compute_max_factor(records: pl.DataFrame) -> float:
    after, before = (records[name].to_numpy() for name in ("corrected_weight", UNCALIBRATED))
    factors = (after / after.sum())[before > 0] / (before / before.sum())[before > 0]
    return float(max(factors.max(), 1 / max(factors.min(), 1e-300)))
