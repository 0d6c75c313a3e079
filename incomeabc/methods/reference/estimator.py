"""`bfm` and `vermeulen`: a point estimate for each imputation, and its export."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import polars as pl

from incomeabc.data.types import RANK_TOLERANCE, Brackets, Groups, Microdata, Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, Severity, make_diagnostic
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.errors import UnitError
from incomeabc.measures.integrals import RequiredIntegrals
from incomeabc.measures.sample import Sample
from incomeabc.measures.summary import Quantity, format_missing_note
from incomeabc.methods.common.context import FitContext
from incomeabc.methods.common.export import build_corrected_frame, check_export, summarize_export
from incomeabc.methods.common.protocol import Progress, ProgressGenerator, State
from incomeabc.methods.common.record_draws import tabulate_survey
from incomeabc.methods.common.tables import has_scale, to_groups
from incomeabc.methods.reference.bfm import reweight_and_replace
from incomeabc.methods.reference.splice import Splice, interpolate_brackets
from incomeabc.methods.reference.vermeulen import fit_pooled_tail
from incomeabc.numerics.arrays import Floats
from incomeabc.results.details import FitDetails
from incomeabc.results.posterior import QuantilePosterior
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.spec.root import Spec
from incomeabc.spec.sampler import SamplerSpec
lazy from incomeabc.methods.common.table_fit import GroupedGpFitter
lazy from incomeabc.models.grouped_gp.discrepancy import SURVEY

_SEED = 0  # for the draws that impute a table's means, so the estimate is deterministic
# bfmcorr's defaults: the minimum records in a bracket, and their maximum weight factor.
_MIN_RECORD_COUNT, _MAX_WEIGHT_FACTOR = 10, 5.0
_ADDED_ROW_COUNT = 12  # rows for the extreme top, each with half the weight of the previous one
_OBSERVED = ("gini", "mean", "top1_share", "top10_share")
_DEFAULT_SAMPLE_SIZE, _MAX_RECORD_COUNT = 10_000, 100_000  # records that represent a table
_DEFAULT_RANK = 0.95  # of Vermeulen's threshold
_MAX_MEAN_DECREASE = 0.02  # warn if the tail lowers the mean by more than this fraction
_MERGING_CODES = {
    "nowhere": "reference.no_merging_point",
    "extrapolated": "reference.merging_point_extrapolated",
}


def build_table_curve(spec: Spec, unit: Unit) -> TabulatedDraws:
    """Return the quantile function of the unit's table."""
    assert isinstance(unit.data, Groups | Brackets)
    groups = to_groups(unit.data, effective=False)
    ranks = np.r_[0.0, groups.ranks[:-1]]
    lower = np.full(ranks.size, np.nan)
    has_means = groups.income_share is not None
    if groups.upper is not None:
        lower[1:] = groups.upper
        has_means &= groups.overall_mean is not None
    means = groups.means if has_means else _estimate_group_means(spec, unit, groups.ranks)
    curve = interpolate_brackets(ranks, lower, np.maximum.accumulate(means))
    return replace(curve, from_means=True)


def build_quantile_records(curve: TabulatedDraws, count: int) -> Microdata:
    income = curve.quantile((np.arange(count) + 0.5) / count)[0]
    return Microdata(np.maximum.accumulate(income), np.ones(count))


def _estimate_group_means(spec: Spec, unit: Unit, ends: Floats) -> Floats:
    """Return the groups' means under the default method for tables."""
    default_spec = spec.model_copy(update={"sampler": SamplerSpec(), "outside": {}})
    draws = GroupedGpFitter(default_spec, unit).fit_table(_SEED, SURVEY)[2].survey
    means = draws.compute_integrals(RequiredIntegrals(), None).mean
    amounts = np.diff(draws.lorenz(ends), prepend=0.0) * means[:, None]
    return np.nanmedian(amounts, axis=0) / np.diff(ends, prepend=0.0)


def export_spliced_records(records: Microdata, splice: Splice, brackets: Floats) -> pl.DataFrame:
    """Return the corrected records. `brackets` are the ranks where the source's brackets start."""
    body_count, total = splice.income.size, records.weight.sum()
    top_shares = records.weight[body_count:] / total
    top = _reweight_top(records.income[body_count:], top_shares, splice, brackets)
    # The added rows represent one average record, or the entire top if it has no record.
    top_share = 1 - splice.rank
    absent = min(1 / records.income.size, top_share / 2) if top.size else top_share
    added = -np.diff(absent * 0.5 ** np.arange(_ADDED_ROW_COUNT), append=0.0)
    share = np.r_[top * (1 - absent / top_share), added]
    above = splice.compute_income_above(1 - np.cumsum(share[::-1])[::-1])
    income = np.r_[splice.income, -np.diff(above, append=0.0) / share]
    return build_corrected_frame(records, income, np.r_[splice.share, share] * total)


def _reweight_top(income: Floats, share: Floats, splice: Splice, brackets: Floats) -> Floats:
    """Return population shares. From the top down, a sparse bracket merges with the one below."""
    ranks = np.r_[splice.rank, brackets[brackets > splice.rank + RANK_TOLERANCE]]
    starts = np.r_[0, income.searchsorted(splice.top.quantile(ranks[1:])[0])]
    shares, stop, end = share.copy(), income.size, 1.0
    for index in range(ranks.size - 1, -1, -1):
        rows, mass = slice(starts[index], stop), end - ranks[index]
        survey_mass = share[rows].sum()
        if not index or (
            stop - starts[index] >= _MIN_RECORD_COUNT and mass <= _MAX_WEIGHT_FACTOR * survey_mass
        ):
            shares[rows] *= mass / (survey_mass or 1.0)
            stop, end = starts[index], ranks[index]
    return shares * (1 - splice.rank) / (shares.sum() or 1.0)


class SpliceResult(NamedTuple):
    splice: Splice
    rows: dict[str, float]  # specific to the method
    brackets: Floats = np.empty(0)  # the ranks at which the source's brackets start
    diagnostics: Sequence[Diagnostic] = ()


class ReferenceEstimator(ABC):
    method: ClassVar[str]

    def __init__(self, spec: Spec, unit: Unit) -> None:
        assert unit.data is not None
        self._context = FitContext(spec, unit, "peers", has_scale(unit.data))
        self._spec, self._unit, self._data = spec, unit, unit.data
        self._imputations = unit.data.list_imputations() if isinstance(unit.data, Microdata) else []

    @abstractmethod
    def _splice_survey(self, survey: Microdata) -> SpliceResult: ...

    @property
    @abstractmethod
    def _table_record_count(self) -> int: ...

    @property
    def task_count(self) -> int:
        return len(self._imputations) or 1

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        yield Progress(0.0)
        observed = [item for item in self._context.measures if item.name in _OBSERVED]
        if self._imputations:
            survey = self._imputations[index]
            reported = TabulatedDraws(*tabulate_survey(survey))
            observed_values = Sample(survey.income, survey.weight).compute_measures(observed)
        else:
            reported = build_table_curve(self._spec, self._unit)
            survey = build_quantile_records(reported, self._table_record_count)
            observed_values = {
                name: item[0] for name, item in reported.compute_measures(observed, None).items()
            }
        spliced = self._splice_survey(survey)
        exact = replace(spliced.splice.to_distribution(), from_means=reported.from_means)
        columns = exact.compute_measures(self._context.measures, self._context.line)
        values = {name: column[0] for name, column in columns.items()}
        values |= spliced.rows
        values |= {f"observed_{name}": value for name, value in observed_values.items()}
        info: dict[str, Any] = {
            "values": {k: float(v) if np.isfinite(v) else None for k, v in values.items()},
            "diagnostics": [item.to_json() for item in spliced.diagnostics],
        }
        exports = {}
        if self._spec.measures.corrected_microdata:
            exports["corrected"] = export_spliced_records(survey, spliced.splice, spliced.brackets)
            info |= summarize_export([exports["corrected"]])
        stored = replace(spliced.splice.to_binned_distribution(), from_means=reported.from_means)
        return TaskOutput([], info, exports=exports, population=stored, reported=reported)

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        infos = [output.info for output in outputs]
        rows = [
            Quantity(name, _compute_finite_mean([info["values"][name] for info in infos]))
            for name in infos[0]["values"]
        ]
        stored = [Diagnostic.from_json(item) for info in infos for item in info["diagnostics"]]
        # Imputations repeat the method's one warning with different numbers.
        warnings = [item for item in stored if item.severity is Severity.WARNING][:1]
        notes = [make_diagnostic("reference.point_estimates")]
        notes += dict.fromkeys(item for item in stored if item.severity is Severity.NOTE)
        notes += [format_missing_note(row.name) for row in rows if row.estimate is None]
        if len(infos) > 1:
            notes.append(
                make_diagnostic("reference.imputations_averaged", imputation_count=len(infos))
            )
        export_summary = {
            key: _compute_finite_mean([info[key] for info in infos])
            for key in infos[0]
            if key.startswith("export")
        }
        export_rows, export_warnings = check_export(
            export_summary, rows, "reference.export_gini_mismatch"
        )
        details = FitDetails(
            has_intervals=False,
            mechanisms=("nonresponse",),  # so that reports show the result as corrected
            has_scale=self._context.has_scale,
            data=self._context.data_description,
        )
        diagnostics = warnings + export_warnings + notes
        return self._context.build_result(
            self.method, rows + export_rows, QuantilePosterior(), diagnostics, details=details
        )


class BfmEstimator(ReferenceEstimator):
    method = "bfm"
    _table_record_count = _MAX_RECORD_COUNT

    def __init__(self, spec: Spec, unit: Unit) -> None:
        super().__init__(spec, unit)
        if unit.tax_table is None:
            raise _build_missing_source_error("tax table")
        self._table = table = unit.tax_table
        if not self._context.has_scale and np.isfinite(np.r_[table.lower, table.mean]).any():
            raise _build_scale_error()

    def _splice_survey(self, survey: Microdata) -> SpliceResult:
        requested_rank = self._spec.sampler.merging_rank
        merged = reweight_and_replace(survey.income, survey.weight, self._table, requested_rank)
        rows = {"merging_rank": merged.rank}
        if self._context.has_scale:
            rows["merging_income"] = merged.income
        code = _MERGING_CODES.get(merged.status)
        diagnostics = [make_diagnostic(code)] if code else []
        return SpliceResult(merged.splice, rows, merged.ranks, diagnostics)


class VermeulenEstimator(ReferenceEstimator):
    method = "vermeulen"

    def __init__(self, spec: Spec, unit: Unit) -> None:
        super().__init__(spec, unit)
        if unit.rich_list is None:
            raise _build_missing_source_error("rich list")
        if not self._context.has_scale:
            raise _build_scale_error()
        self._rich_list = unit.rich_list

    @property
    def _table_record_count(self) -> int:
        """The table's sample size, which matters since the regression counts each record once."""
        size = to_groups(self._data, effective=False).n or _DEFAULT_SAMPLE_SIZE
        return int(min(size, _MAX_RECORD_COUNT))

    def _splice_survey(self, survey: Microdata) -> SpliceResult:
        settings = self._spec.sampler
        rank = np.array(settings.threshold_rank or _DEFAULT_RANK)
        threshold = settings.threshold or float(Sample(survey.income, survey.weight).quantile(rank))
        splice, alpha = fit_pooled_tail(survey.income, survey.weight, self._rich_list, threshold)
        diagnostics = [make_diagnostic("reference.threshold_sensitivity")]
        if not self._imputations:
            count = survey.income.size
            diagnostics.append(make_diagnostic("reference.table_record_count", record_count=count))
        rows = {"alpha": alpha, "threshold": threshold, "threshold_rank": splice.rank}
        decrease = float(1 - splice.mean / np.average(survey.income, weights=survey.weight))
        if decrease > _MAX_MEAN_DECREASE:
            diagnostics.append(make_diagnostic("reference.mean_decreased", decrease=decrease))
        return SpliceResult(splice, rows, diagnostics=diagnostics)


def _build_missing_source_error(source: str) -> UnitError:
    return UnitError(
        f"this unit has no {source}, and this method needs one. Leave the unit out with "
        "`data.filter`, or use `sampler.method: auto`."
    )


def _build_scale_error() -> UnitError:
    return UnitError(
        "the survey gives shares alone, and the outside source amounts. Give the survey's mean as "
        "`data.overall_mean`."
    )


def _compute_finite_mean(values: Sequence[float | None]) -> float | None:
    mean = float(np.mean(np.array(values, dtype=float)))
    return mean if np.isfinite(mean) else None
