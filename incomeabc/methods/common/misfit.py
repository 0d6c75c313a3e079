"""Checks for practically significant misfit, from a summary's rows.

A large survey rejects every family, so a test alone is uninformative. Each check here bounds the
effect on the measures.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.measures.summary import Quantity

SIGNIFICANCE_LEVEL = 0.01  # of the chi-square test
_GINI_GAP, _SHARE_GAP, _RELATIVE_GAP = 0.005, 0.01, 0.05  # tolerances
_GINI_ERROR = 0.01  # the maximum that misfit may add to the Gini's standard error
_COMPARED = ("median", "top10_share", "bottom40_share", "headcount")

type RowsByName = Mapping[str, Quantity]
type Finding = tuple[str, dict[str, Any]]  # a diagnostic's code and parameters


def check_misfit(
    quantities: Sequence[Quantity], advice: Diagnostic, *, corrects: bool, n: float | None = None
) -> list[Diagnostic]:
    """Return at most one warning, for the clearest evidence of misfit.

    `advice` ends the warning. A fit that `corrects` for the missing rich is compared only in its
    `observed_*` rows.
    """
    rows = {row.name: row for row in quantities if row.estimate is not None}
    findings = [
        *_check_gini_bounds(rows),
        *_check_sample_measures(rows, corrects),
        *_check_income_shares(rows, n),
        *_check_overdispersion(rows),
    ]
    if not findings:
        return []
    code, parameters = findings[0]
    return [make_diagnostic(code, advice=str(advice), **parameters)]


def _get_estimate(rows: RowsByName, name: str, default: float = math.nan) -> float:
    estimate = rows[name].estimate if name in rows else None
    return default if estimate is None else estimate


def _get_interval(row: Quantity) -> tuple[float, float]:
    """Return the interval of `row`, or its estimate twice if it has none."""
    assert row.estimate is not None
    if row.lower is None or row.upper is None:
        return row.estimate, row.estimate
    return row.lower, row.upper


def _check_gini_bounds(rows: RowsByName) -> Iterator[Finding]:
    if "observed_gini" not in rows or "gini_lower_bound" not in rows:
        return
    fitted = rows["observed_gini"]
    low = _get_estimate(rows, "gini_lower_bound")
    high = _get_estimate(rows, "gini_upper_bound", math.inf)
    lower, upper = _get_interval(fitted)
    if max(low - upper, lower - high) > (_GINI_GAP if lower == upper else 0.0):
        parameters = {"gini": fitted.estimate, "lower": lower, "upper": upper, "minimum": low}
        subject = "gini" if lower == upper else "gini_interval"
        if high < math.inf:
            yield f"fit.{subject}_outside_bounds", parameters | {"maximum": high}
        else:
            yield f"fit.{subject}_below_bound", parameters


def _check_sample_measures(rows: RowsByName, corrects: bool) -> Iterator[Finding]:
    pairs = {"gini": "observed_gini", "mean": "observed_mean"}
    pairs |= {name: name for name in _COMPARED if not corrects}
    for name, fitted_name in pairs.items():
        if fitted_name not in rows or f"sample_{name}" not in rows:
            continue
        fitted, sample = _get_estimate(rows, fitted_name), _get_estimate(rows, f"sample_{name}")
        noise = rows[fitted_name].sd or 0.0
        if name == "gini":
            tolerance = _GINI_GAP + 3 * noise
        else:
            noise = max(noise, rows[f"sample_{name}"].sd or 0.0)
            min_tolerance = _GINI_GAP if name == "headcount" else 0.0
            tolerance = max(_RELATIVE_GAP * abs(sample), 3 * noise, min_tolerance)
        if abs(fitted - sample) > tolerance:
            label = "Gini" if name == "gini" else name
            yield "fit.measure_misfit", {"measure": label, "fitted": fitted, "sample": sample}


def _check_income_shares(rows: RowsByName, n: float | None) -> Iterator[Finding]:
    gap = 0.0
    if _get_estimate(rows, "chi_square_p") < SIGNIFICANCE_LEVEL:
        gaps = [
            abs(
                _get_estimate(rows, name) - _get_estimate(rows, name.replace("predicted", "sample"))
            )
            for name in rows
            if name.startswith("predicted_share_")
        ]
        gap = max(gaps, default=0.0)
    elif "largest_share_gap" in rows and n:
        # ABC has no test. A cumulative share's error is about the Gini over the root of n.
        noise = _get_estimate(rows, "observed_gini") / math.sqrt(n)
        gap = max_gap if (max_gap := _get_estimate(rows, "largest_share_gap")) > 3 * noise else 0.0
    if gap > _SHARE_GAP:
        yield "fit.income_share_misfit", {"percentage_points": 100 * gap}


def _check_overdispersion(rows: RowsByName) -> Iterator[Finding]:
    """Check the misfit's effect on the Gini's error, since counts alone give no sample Gini.

    As in quasi-likelihood, variances grow by the chi-square over its degrees of freedom.
    """
    has_sample_gini = "gini_lower_bound" in rows or "sample_gini" in rows
    is_rejected = _get_estimate(rows, "chi_square_p") < SIGNIFICANCE_LEVEL
    if has_sample_gini or "observed_gini" not in rows or not is_rejected:
        return
    excess = _get_estimate(rows, "chi_square") / _get_estimate(rows, "chi_square_df")
    added = (rows["observed_gini"].sd or 0.0) * math.sqrt(excess - 1)
    if added > _GINI_ERROR:
        yield "fit.overdispersion", {"dispersion": excess, "gini_error": added}
