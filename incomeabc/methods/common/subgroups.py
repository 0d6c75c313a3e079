"""Subgroup estimates, their disclosure control, and decompositions, for any fit of records."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from incomeabc.data.types import MIN_DISCLOSURE_COUNT, Categories, Microdata, Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.measures import decompositions
from incomeabc.measures.catalogue import Measure
from incomeabc.measures.direct import (
    DesignEstimate,
    DomainEstimator,
    SurveyStatistics,
    combine_imputations,
)
from incomeabc.measures.summary import Quantity
from incomeabc.methods.common.protocol import Estimator, EstimatorWrapper
from incomeabc.methods.common.record_draws import MIN_TIED_CELL_SIZE
from incomeabc.methods.common.sample_rows import build_estimate_rows, select_record_measures
from incomeabc.numerics.arrays import Bools, Floats, Ints
from incomeabc.results.records import FitResult
from incomeabc.spec.root import Spec

MAX_WEIGHT_SHARE = 0.95  # a group's mean is nearly the income of a record with more of its weight
_MIN_RECORD_COUNT = 30
_MAX_LISTED_LABELS = 5
_SAMPLE_PREFIX = "sample_"
_DETAIL_KEYS = ("subgroups", "sources", "splits", "overlaps", "keeps_records", "is_reranked")

# Keyed by the `subgroup` column (empty for the full survey), and then by name.
Estimates = dict[str, dict[str, DesignEstimate]]


class Suppression(NamedTuple):
    """Flags for the labels of one column."""

    primary: Bools  # the subgroup's own rows would reveal a record
    suppressed: Bools  # those, and the complementary cells that prevent a subtraction


def choose_suppressed(records: Microdata) -> dict[str, Suppression]:
    """Return the suppression of each column of `records.subgroups`.

    A published group, less the published subgroups of another column that it contains, must leave
    no record or a group that could be published itself. Otherwise the smallest of those subgroups
    is suppressed too.
    """
    if not (columns := records.subgroups):
        return {}
    primary = {
        name: _is_disclosive(column.codes, records.income, records.weight, len(column.labels))
        for name, column in columns.items()
    }
    suppressed = {name: flags.copy() for name, flags in primary.items()}
    total = np.zeros(records.weight.size, dtype=np.int64), np.zeros(1, dtype=bool)
    # Finest first, since a complement within a small parent also protects the larger ones.
    names = sorted(columns, key=lambda name: -len(columns[name].labels))
    parents = [*((columns[name].codes, suppressed[name]) for name in names), total]
    has_changed = True
    while has_changed:
        has_changed = False
        for (name, column), (parent_codes, parent_suppressed) in product(columns.items(), parents):
            if parent_codes is not column.codes:
                has_changed |= _suppress_complements(
                    column.codes, suppressed[name], parent_codes, parent_suppressed, records
                )
    return {name: Suppression(primary[name], suppressed[name]) for name in columns}


def merge_suppressed(column: Categories, suppressed: Bools) -> Categories:
    """Return `column` with its suppressed subgroups as one, for decompositions."""
    if not suppressed.any():
        return column
    codes = np.where(suppressed, np.count_nonzero(~suppressed), np.cumsum(~suppressed) - 1)
    labels = [column.labels[index] for index in np.flatnonzero(~suppressed)]
    return Categories((*labels, ""), codes[column.codes])


def _is_disclosive(codes: Ints, income: Floats, weight: Floats, group_count: int) -> Bools:
    """Flag the non-empty groups that are too small, or that one record or household dominates."""
    is_nonzero = income != 0
    is_sparse = np.bincount(codes[is_nonzero], minlength=group_count) < MIN_TIED_CELL_SIZE
    selected = is_nonzero & is_sparse[codes]
    distinct_codes = np.unique(np.column_stack([codes[selected], income[selected]]), axis=0)[:, 0]
    distinct_counts = np.bincount(distinct_codes.astype(np.int64), minlength=group_count)
    has_few_incomes = (distinct_counts > 0) & (distinct_counts < MIN_DISCLOSURE_COUNT)
    sizes, max_weights = np.bincount(codes, minlength=group_count), np.zeros(group_count)
    np.maximum.at(max_weights, codes, weight)
    is_dominated = max_weights > MAX_WEIGHT_SHARE * np.bincount(codes, weight, group_count)
    return (sizes > 0) & ((sizes < MIN_DISCLOSURE_COUNT) | is_dominated | has_few_incomes)


def _suppress_complements(
    codes: Ints, suppressed: Bools, parent_codes: Ints, parent_suppressed: Bools, records: Microdata
) -> bool:
    """Update `suppressed` against one partition, `parent_codes`. Return whether it changed."""
    parent_of = np.zeros(suppressed.size, dtype=np.int64)
    parent_of[codes] = parent_codes
    is_nested = np.bincount(codes, parent_of[codes] != parent_codes, suppressed.size) == 0
    is_subtractable = is_nested & ~suppressed
    is_residual = ~is_subtractable[codes]
    income, weight = records.income[is_residual], records.weight[is_residual]
    is_exposed = _is_disclosive(parent_codes[is_residual], income, weight, parent_suppressed.size)
    sizes, has_changed = np.bincount(codes), False
    for parent in np.flatnonzero(is_exposed & ~parent_suppressed):
        candidates = np.flatnonzero(is_subtractable & (parent_of == parent))
        if candidates.size:
            suppressed[candidates[sizes[candidates].argmin()]] = has_changed = True
    return has_changed


def has_splits(unit: Unit) -> bool:
    data = unit.data
    if not isinstance(data, Microdata):
        return False
    parts = (data.subgroups, data.sources, data.income_before, data.rank_by, data.lines)
    return bool(unit.overlaps) or any(part is not None for part in parts)


def extract_sample_results(
    result: FitResult, drawn_names: Container[str]
) -> tuple[list[Quantity], dict[str, Any]]:
    """Return the model-independent rows and details, which a model average copies."""
    details = {key: getattr(result.details, key) for key in _DETAIL_KEYS}
    names = {row.name for row in result.quantities if row.name.startswith(_SAMPLE_PREFIX)}
    if details.get("keeps_records"):
        bare_names = {name.removeprefix(_SAMPLE_PREFIX) for name in names}
        names |= {name for name in bare_names if name not in drawn_names}
    names.update(details.get("splits", ()))
    return [row for row in result.quantities if row.name in names], details


class SubgroupEstimator(EstimatorWrapper):
    """A wrapper that adds sample-based rows, prefixed with `sample_` beside a model's."""

    def __init__(self, estimator: Estimator, spec: Spec, unit: Unit, keeps_records: bool) -> None:
        """`keeps_records` is whether the measures of `estimator` are the sample's."""
        super().__init__(estimator)
        self.spec, self.unit, self.keeps_records = spec, unit, keeps_records

    def _extend_result(self, result: FitResult) -> FitResult:
        records = self.unit.data
        assert isinstance(records, Microdata)
        line, prefix = self.unit.poverty_line, "" if self.keeps_records else _SAMPLE_PREFIX
        measures = select_record_measures(self.spec, records, line)
        undefined = {row.name for row in result.quantities if row.estimate is None}
        defined_names = [
            item.name for item in measures if _SAMPLE_PREFIX + item.name not in undefined
        ]
        surveys = records.list_imputations()
        suppressions = [choose_suppressed(survey) for survey in surveys]
        parts = [
            _estimate_splits(survey, measures, defined_names, line, flags)
            for survey, flags in zip(surveys, suppressions, strict=True)
        ]
        labels = dict.fromkeys(label for part in parts for label in part)
        estimates = {
            label: combine_imputations([part.get(label, {}) for part in parts]) for label in labels
        }
        rows = {
            label: build_estimate_rows(part, records, prefix) for label, part in estimates.items()
        }
        overall_rows = rows.pop("")
        if self.keeps_records:
            named = (row for row in result.quantities if row.name == "sample_concentration")
            overall_rows += [row._replace(name="concentration") for row in named]
        details: dict[str, Any] = {
            "subgroups": {label: [list(row) for row in part] for label, part in rows.items()},
            "sources": list(records.sources or ()),
            "splits": [row.name for row in overall_rows],
            "overlaps": [overlap._asdict() for overlap in self.unit.overlaps],
            "keeps_records": self.keeps_records,
            "is_reranked": self.keeps_records and records.rank_by is not None,
        }
        return replace(
            result,
            quantities=[*result.quantities, *overall_rows],
            diagnostics=[
                *result.diagnostics,
                *self._iter_warnings(records, estimates),
                *self._iter_notes(records, estimates, result, suppressions[0]),
            ],
            details=result.details.replace_fields(**{k: v for k, v in details.items() if v}),
        )

    def _iter_warnings(self, records: Microdata, estimates: Estimates) -> Iterator[Diagnostic]:
        ginis = {label: row["gini"].value for label, row in estimates.items() if "gini" in row}
        if labels := [label for label, gini in ginis.items() if gini + 1e-9 < 0 or gini + 1e-9 > 1]:
            yield make_diagnostic("survey.subgroup_gini_out_of_range", labels=_join_labels(labels))
        if records.rank_by is not None and not self.keeps_records:
            yield make_diagnostic("survey.rank_by_ignored")
        if records.lines is not None and not self.keeps_records:
            yield make_diagnostic("survey.record_lines_ignored")

    def _iter_notes(
        self,
        records: Microdata,
        estimates: Estimates,
        result: FitResult,
        suppressions: Mapping[str, Suppression],
    ) -> Iterator[Diagnostic]:
        if estimates[""] or records.subgroups:
            if not self.keeps_records:
                yield make_diagnostic("survey.subgroups_from_sample")
            elif result.method != "direct":
                yield make_diagnostic("survey.subgroup_normal_intervals")
        sizes = {label: members.size for label, members in records.list_subgroup_records().items()}
        if sizes:
            yield make_diagnostic("survey.subgroup_arpr_line")
        suppressed = [label for label in sizes if np.isnan(estimates[label]["mean"].value)]
        published = [label for label in sizes if label not in suppressed]
        complementary = [
            f"{name}={column.labels[code]}"
            for name, column in (records.subgroups or {}).items()
            for code in np.flatnonzero(suppressions[name].suppressed & ~suppressions[name].primary)
        ]
        if suppressed:
            yield make_diagnostic("survey.suppressed_subgroups_merged")
        if labels := _join_labels(label for label in suppressed if label not in complementary):
            yield make_diagnostic(
                "survey.primary_suppression",
                labels=labels,
                min_income_count=MIN_DISCLOSURE_COUNT,
                max_weight_share=MAX_WEIGHT_SHARE,
            )
        if labels := _join_labels(complementary):
            yield make_diagnostic("survey.complementary_suppression", labels=labels)
        if labels := _join_labels(label for label in published if sizes[label] < _MIN_RECORD_COUNT):
            yield make_diagnostic(
                "survey.small_subgroups", labels=labels, min_record_count=_MIN_RECORD_COUNT
            )
        variances = {label: estimates[label]["mean"].variance for label in published}
        if labels := _join_labels(label for label in published if np.isnan(variances[label])):
            yield make_diagnostic("survey.single_cluster_subgroups", labels=labels)


def _join_labels(labels: Iterable[str]) -> str:
    listed = list(labels)
    if omitted := listed[_MAX_LISTED_LABELS:]:
        listed[_MAX_LISTED_LABELS:] = [f"and {len(omitted)} more"]
    return "; ".join(listed)


def _estimate_splits(
    records: Microdata,
    measures: Sequence[Measure],
    defined_names: Sequence[str],
    line: float | None,
    suppressions: Mapping[str, Suppression],
) -> Estimates:
    """Return one imputation's estimates, decomposing only the measures in `defined_names`."""
    survey = SurveyStatistics(records)
    estimates: Estimates = {"": {}}
    if records.sources:
        for statistics in decompositions.decompose_by_source(survey, records.sources):
            estimates[""] |= survey.compute_estimates(statistics)
    if records.income_before is not None:
        statistics = decompositions.decompose_redistribution(survey, records.income_before)
        estimates[""] |= survey.compute_estimates(statistics)
    if not records.subgroups:
        return estimates
    for column, categories in records.subgroups.items():
        cell = estimates.setdefault(column if len(records.subgroups) > 1 else "", {})
        suppressed = suppressions[column].suppressed
        merged = merge_suppressed(categories, suppressed)
        for name in () if suppressed.all() else defined_names:
            statistics = decompositions.decompose_by_subgroup(survey, merged, name)
            if any(np.isfinite(statistic.value) for statistic in statistics.values()):
                cell |= survey.compute_estimates(statistics)
    domains = DomainEstimator(survey, measures, line)
    flags = np.concatenate([suppressions[column].suppressed for column in records.subgroups])
    empty = {measure.name: DesignEstimate(np.nan, np.nan) for measure in measures}
    subgroups = records.list_subgroup_records().items()
    for (label, members), is_suppressed in zip(subgroups, flags, strict=True):
        estimates[label] = dict(empty) if is_suppressed else domains.estimate_domain(members)
    return estimates
