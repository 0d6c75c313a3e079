"""A unit's reported distribution and shape evidence, from records or from a table."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from incomeabc.data.types import Brackets, Groups, Microdata, Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.errors import UnitError
from incomeabc.measures.summary import Quantity
from incomeabc.methods.anchored.shapes import (
    ShapeEvidence,
    compute_record_evidence,
    compute_table_evidence,
)
from incomeabc.methods.anchored.survey import ReportedSurvey
from incomeabc.methods.common.record_draws import draw_survey_tables
from incomeabc.methods.common.table_fit import GroupedGpFitter, check_top_group_mean
from incomeabc.methods.common.tables import TOP_CODE_TOLERANCE, to_groups, validate_top_code
from incomeabc.models.grouped_gp.discrepancy import SURVEY
from incomeabc.models.grouped_gp.table import build_table
from incomeabc.spec.priors import Prior
from incomeabc.spec.root import Spec
from incomeabc.spec.sampler import SamplerSpec

_DRAW_COUNT = 1000
_MIN_RECORD_COUNT, _MIN_TOP_RECORDS = 30, 5
_MECHANISMS = ("misreporting", "nonresponse")
_NO_SHAPE_ERROR = (
    "all or nearly all positive incomes are equal, so they show no shape from which to correct "
    "for the missing rich. Check `data.income`."
)
_TOP_GROUP_ONLY_ERROR = "only the top group has an income, so the table shows no shape."


class Anchor(NamedTuple):
    survey: ReportedSurvey
    evidence: ShapeEvidence
    warnings: Sequence[Diagnostic] = ()  # about the reported distribution itself


class RecordSource:
    notes: Sequence[Diagnostic] = ()
    reflects_top_code = True  # whether a top code affects the data

    def __init__(self, records: Microdata, top_code: float) -> None:
        self._records, self._top_code = records, top_code
        if np.count_nonzero(records.income > 0) < _MIN_RECORD_COUNT:
            raise UnitError(
                f"a correction needs {_MIN_RECORD_COUNT} positive incomes or more to show a shape. "
                "Pool some units, or take the family as exact with `sampler.likelihood: micro`."
            )
        positive = records.income[records.income > 0]
        if positive[0] == positive[-1]:
            raise UnitError(_NO_SHAPE_ERROR)

    def build_anchor(self, rng: np.random.Generator) -> Anchor:
        records = self._records
        distribution = TabulatedDraws(*draw_survey_tables(records, _DRAW_COUNT, rng))
        incomes, above = distribution.incomes.mean(axis=0), 1 - distribution.ranks.mean(axis=0)
        start = incomes[above * records.income.size >= _MIN_TOP_RECORDS][-1]
        # Where the top is a heap, the top group is that heap.
        top_node = int(incomes.searchsorted(min(start, self._top_code * (1 - 1e-9))))
        evidence = compute_record_evidence(
            records.income, records.weight, distribution, self._top_code
        )
        if not evidence.noise.size:
            raise UnitError(_NO_SHAPE_ERROR)
        return Anchor(ReportedSurvey(distribution, top_node, self._top_code), evidence)

    def list_warnings(self, rows: Sequence[Quantity]) -> list[Diagnostic]:
        return []


class TableSource:
    """An anchor from the grouped GP's draws of the distributions consistent with a table."""

    def __init__(self, spec: Spec, unit: Unit, top_code: float, priors: dict[str, Prior]) -> None:
        data = unit.data
        assert isinstance(data, Groups | Brackets)
        groups = to_groups(data, effective=False)
        _validate_group_incomes(groups, top_code)
        if groups.income_share is not None and (groups.income_share[:-1] <= 0).all():
            raise UnitError(_TOP_GROUP_ONLY_ERROR)
        # A top code does not affect the counts below it.
        self.reflects_top_code = groups.income_share is not None or groups.overall_mean is not None
        self._top_code = top_code if self.reflects_top_code else math.inf
        self._n = data.n
        overrides = {
            "model": spec.model.model_copy(update=dict.fromkeys(_MECHANISMS, ("none",))),
            "priors": priors,
            "sampler": SamplerSpec(J=_DRAW_COUNT),
        }
        capped_unit = replace(unit, data=_apply_top_code(data, self._top_code))
        self._fitter = GroupedGpFitter(spec.model_copy(update=overrides), capped_unit)
        table, self.notes, self._warnings = build_table(data, spec.model.heaping)
        if data.n is None:
            self.notes.append(make_diagnostic("anchored.intervals_without_sampling_error"))
        is_open = np.isnan(table.upper[-1]) and math.isinf(top_code)
        self._infers_top = table.top_is_unknown and is_open
        if self._infers_top:
            self.notes.append(make_diagnostic("grouped.top_group_inferred"))

    def build_anchor(self, rng: np.random.Generator) -> Anchor:
        _, mode, draws = self._fitter.fit_table(int(rng.integers(2**32)), SURVEY)
        exact, edges = draws.survey, np.flatnonzero(np.diff(draws.grid.group)) + 1
        record_counts = (1 - exact.ranks[0, edges]) * (self._n or math.inf)
        capped = np.median(exact.incomes[:, edges], axis=0) * TOP_CODE_TOLERANCE >= self._top_code
        populated_count = np.count_nonzero(record_counts >= _MIN_TOP_RECORDS)
        count = min(populated_count, np.count_nonzero(~capped) + 1)
        edges = edges[: max(count, 1)]
        if not exact.incomes[:, edges[-1]].min() > 0:
            raise UnitError(_TOP_GROUP_ONLY_ERROR)
        survey = ReportedSurvey(exact, int(edges[-1]), self._top_code)
        evidence = compute_table_evidence(survey, edges, self._n)
        warnings = self._fitter.check_convergence(mode.converged)
        return Anchor(replace(survey, distribution=draws.population), evidence, warnings)

    def list_warnings(self, rows: Sequence[Quantity]) -> list[Diagnostic]:
        top_warnings = check_top_group_mean(rows, "observed_mean") if self._infers_top else []
        return [*self._warnings, *top_warnings]


def _validate_group_incomes(groups: Groups, top_code: float) -> None:
    incomes = [0.0, groups.overall_mean or 0.0, *([] if groups.upper is None else groups.upper)]
    if groups.income_share is not None and groups.overall_mean:
        incomes.append(groups.means[-1])
    validate_top_code(np.array(incomes), top_code)


def _apply_top_code(data: Groups | Brackets, top_code: float) -> Groups | Brackets:
    if math.isinf(top_code):
        return data
    end = top_code * TOP_CODE_TOLERANCE
    if isinstance(data, Groups):
        return replace(data, top=end)
    return data if data.bounds is None else replace(data, bounds=np.minimum(data.bounds, end))
