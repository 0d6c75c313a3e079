"""Checks that fail a unit before any method runs: suspect values, and degenerate samples."""

from dataclasses import replace

import numpy as np

from incomeabc.data.types import MIN_DISCLOSURE_COUNT, Censored, Microdata, Unit, UnitData
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.measures.sample import Sample
from incomeabc.methods.common.tables import to_groups
from incomeabc.numerics.diagnostics import compute_kish_ess

_MIN_RELIABLE_EFFECTIVE_SIZE = 10.0
_OVERRIDE_ADVICE = "If the data are right as they stand, set `data.suspect_values: keep`."


def check_unit(unit: Unit, keep_suspect_values: bool) -> Unit:
    """Return `unit` with an error in place of its data, or with warnings, if a check fails."""
    if unit.data is None:
        return unit
    if error := _find_size_error(unit.data):
        return replace(unit, data=None, error=error, warnings=())
    size = _compute_effective_size(unit.data)
    errors = [
        *dict.fromkeys(unit.suspect_values),
        *_check_weights(unit.data, size),
        *_check_losses(unit.data),
    ]
    if errors and not keep_suspect_values:
        return replace(unit, data=None, error=" ".join([*errors, _OVERRIDE_ADVICE]), warnings=())
    warnings = [*errors, *_check_effective_size(unit.data, size)]
    return replace(unit, warnings=(*warnings, *unit.warnings)) if warnings else unit


def _find_size_error(data: UnitData) -> str | None:
    if not isinstance(data, Microdata):
        return None
    count = min(np.count_nonzero(records.income > 0) for records in data.list_imputations())
    if count >= MIN_DISCLOSURE_COUNT:
        return None
    return (
        f"only {count} of the records in use {'has' if count == 1 else 'have'} a positive income, "
        f"and an estimate needs {MIN_DISCLOSURE_COUNT}. Check `data.by` and `data.filter`."
    )


def _compute_effective_size(data: UnitData) -> float:
    """Return Kish's effective sample size, or infinity for a table, which has no weights."""
    if not isinstance(data, Microdata | Censored):
        return np.inf
    return compute_kish_ess(data.weight / data.weight.max())


def _check_weights(data: UnitData, size: float) -> list[Diagnostic]:
    if not isinstance(data, Microdata | Censored):
        return []
    if size >= min(MIN_DISCLOSURE_COUNT, data.weight.size / 2):
        return []
    share = float(data.weight.max() / data.weight.sum())
    return [make_diagnostic("data.dominant_weight", weight_share=share, effective_size=size)]


def _check_losses(data: UnitData) -> list[Diagnostic]:
    """Only negative incomes can raise a Gini above 1."""
    if isinstance(data, Microdata):
        samples = [Sample(r.income, r.weight) for r in data.list_imputations() if r.income[0] < 0]
        code = "data.excessive_record_losses"
    elif isinstance(data, Censored):
        return []
    else:
        groups, code = to_groups(data, effective=False), "data.excessive_group_losses"
        has_losses = groups.income_share is not None and groups.income_share[0] < 0
        samples = [Sample(groups.means, groups.population_share)] if has_losses else []
    gini = max((sample.gini for sample in samples), default=0.0)
    if gini <= 1:
        return []
    return [make_diagnostic(code, gini=float(gini))]


def _check_effective_size(data: UnitData, size: float) -> list[Diagnostic]:
    if not isinstance(data, Microdata) or round(size, 1) >= _MIN_RELIABLE_EFFECTIVE_SIZE:
        return []
    return [make_diagnostic("data.small_effective_size", effective_size=size)]
