"""The `sample_*` quantities, computed directly from a unit's data without a model."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from incomeabc.data.types import Brackets, Groups, Microdata, Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.measures.catalogue import Measure, select_measures
from incomeabc.measures.design import (
    DesignVariance,
    compute_strata_factors,
    count_degrees_of_freedom,
)
from incomeabc.measures.direct import (
    DesignEstimate,
    combine_imputations,
    compute_direct_estimates,
    compute_imputation_share,
)
from incomeabc.measures.sample import Sample
from incomeabc.measures.summary import Quantity, build_normal_quantity, get_valid_range
from incomeabc.methods.common.summaries import build_atkinson_notes, build_clipping_notes
from incomeabc.methods.common.tables import to_groups
from incomeabc.spec.root import Spec
lazy from incomeabc.measures.bounds import compute_gini_lower_bound, compute_gini_upper_bound

_MIN_DEGREES = 30  # below this, Student's interval is over 4% wider than the normal one
_MIN_TAIL_RECORDS = 10


def compute_mean_and_gini(unit: Unit) -> tuple[float | None, float | None]:
    """Return the sample mean and Gini. A table's Gini is the piecewise linear lower bound."""
    data = unit.data
    if isinstance(data, Microdata):
        samples = [Sample(records.income, records.weight) for records in data.list_imputations()]
        mean, gini = np.mean([(sample.mean, sample.gini) for sample in samples], axis=0).tolist()
        return mean, gini
    if not isinstance(data, Groups | Brackets):
        return None, None
    groups = to_groups(data, effective=False)
    gini = None if groups.income_share is None else compute_gini_lower_bound(groups)
    return groups.overall_mean, gini


def check_design(unit: Unit) -> None:
    """Raise `UnitError` early if the design has no variance estimate, as with a single cluster."""
    for data in unit.data.list_imputations() if isinstance(unit.data, Microdata) else [unit.data]:
        if (design := getattr(data, "design", None)) is not None and design.replicates is None:
            compute_strata_factors(design)


def build_design_notes(variance: DesignVariance) -> list[Diagnostic]:
    return _check_degrees(variance.degrees_of_freedom)


def _check_degrees(degrees: int) -> list[Diagnostic]:
    if degrees >= _MIN_DEGREES:
        return []
    return [make_diagnostic("survey.few_degrees_of_freedom", degrees_of_freedom=int(degrees))]


def compute_sample_rows(spec: Spec, unit: Unit) -> tuple[list[Quantity], list[Diagnostic]]:
    """Return the unit's `sample_*` rows and notes on them."""
    if isinstance(unit.data, Microdata):
        return _compute_design_rows(spec, unit.data, unit.values.get("measures.poverty_line"))
    mean, gini = compute_mean_and_gini(unit)
    values = {"sample_mean": mean}
    if gini is not None and isinstance(unit.data, Groups | Brackets):
        values["gini_lower_bound"] = gini
        values["gini_upper_bound"] = compute_gini_upper_bound(to_groups(unit.data, effective=False))
    return [Quantity(name, value) for name, value in values.items() if value is not None], []


def select_record_measures(spec: Spec, records: Microdata, line: float | None) -> list[Measure]:
    has_line = line is not None or records.lines is not None
    return select_measures(spec.measures.extra, has_line=has_line)


def build_estimate_rows(
    estimates: Mapping[str, DesignEstimate], records: Microdata, prefix: str = ""
) -> list[Quantity]:
    """Return rows for `estimates`, with normal intervals clipped to each quantity's range."""
    has_losses = any(imputation.income[0] < 0 for imputation in records.list_imputations())
    rows = []
    for name, (value, variance) in estimates.items():
        limits = get_valid_range(name, has_losses)
        # When ranked by another variable, the top's share can be below the bottom's.
        if records.rank_by is not None and re.search(r"_share$|^lorenz|^palma|^s\d", name):
            limits = (-np.inf if has_losses else 0.0, np.inf)
        sd = np.sqrt(abs(variance))
        rows.append(build_normal_quantity(prefix + name, value, sd, limits=limits))
    return rows


def _compute_design_rows(
    spec: Spec, records: Microdata, line: float | None
) -> tuple[list[Quantity], list[Diagnostic]]:
    measures = select_record_measures(spec, records, line)
    estimates = [
        compute_direct_estimates(survey, measures, line) for survey in records.list_imputations()
    ]
    quantities = build_estimate_rows(combine_imputations(estimates), records, "sample_")
    notes = _check_degrees(count_degrees_of_freedom(records)) + build_clipping_notes(quantities)
    if undefined := [row.name for row in quantities if row.estimate is None]:
        notes.append(make_diagnostic("survey.undefined_for_nonpositive", undefined))
    notes += build_atkinson_notes(quantities)
    if len(estimates) > 1:
        share = float(compute_imputation_share(estimates, "gini"))
        notes.append(_build_imputation_note(len(estimates), share))
    return quantities, notes + _check_tail_counts(records, measures)


def _build_imputation_note(count: int, share: float) -> Diagnostic:
    if share**2 * _MIN_DEGREES <= count - 1:
        return make_diagnostic("survey.imputation_variance", variance_share=share)
    code, degrees = "survey.few_imputations", (count - 1) / share**2
    return make_diagnostic(
        code, variance_share=share, imputation_count=count, degrees_of_freedom=degrees
    )


def _check_tail_counts(records: Microdata, measures: Sequence[Measure]) -> list[Diagnostic]:
    ranks = np.cumsum(records.weight) / records.weight.sum()
    sparse_names = [
        f"sample_{measure.name}"
        for measure in measures
        for below in np.searchsorted(ranks, measure.required_integrals.ranks)
        if min(below, ranks.size - below) < _MIN_TAIL_RECORDS
    ]
    if not (names := list(dict.fromkeys(sparse_names))):
        return []
    return [make_diagnostic("survey.sparse_tail", names, min_record_count=_MIN_TAIL_RECORDS)]
