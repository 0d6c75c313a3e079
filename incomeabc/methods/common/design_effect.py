"""Adjusts for the survey design in likelihoods that assume independent records, or warns.

The sample size is divided by the Gini's design effect, which is Rao and Scott's (1981) first-order
correction. It affects a likelihood's intervals, tests and evidence.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from incomeabc.data.types import Microdata, Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.measures.design import compute_design_effects, has_design
from incomeabc.methods.common.protocol import Estimator, EstimatorFactory, EstimatorWrapper
from incomeabc.results.records import FitResult
from incomeabc.spec.root import Spec

# How the design enters a method's intervals: through the sample size; through design-based errors;
# through those, except in the tail's posterior; or not at all.
DesignUse = Literal["size", "errors", "bulk", "none"]

_MAX_WIDTH_RATIO = 1.25  # warn if intervals should be wider by more than this factor
_NOTE_CODES = {
    "size": "survey.design_in_sample_size",
    "errors": "survey.design_in_errors",
    "bulk": "survey.design_in_bulk",
    "none": "survey.design_ignored",
}


def wrap_for_design(
    factory: EstimatorFactory, spec: Spec, unit: Unit, design_use: DesignUse
) -> Estimator:
    """Create an estimator with `factory`, wrapped if `unit` has records with a complex design."""
    if isinstance(unit.data, Microdata) and has_design(unit.data):
        return _DesignEffectEstimator(factory, spec, unit, design_use)
    return factory(spec, unit)


class _DesignEffectEstimator(EstimatorWrapper):
    def __init__(
        self, factory: EstimatorFactory, spec: Spec, unit: Unit, design_use: DesignUse
    ) -> None:
        assert isinstance(unit.data, Microdata)
        self._effects, self._design_use = compute_design_effects(unit.data), design_use
        self._records = replace(unit.data, design_effect=self._effects.gini)
        adjusted_unit = replace(unit, data=self._records)
        super().__init__(factory(spec, unit if design_use == "none" else adjusted_unit))

    def _extend_result(self, result: FitResult) -> FitResult:
        code, size = _NOTE_CODES[self._design_use], float(self._records.effective_size)
        note = make_diagnostic(code, effective_size=size, design_effect=float(self._effects.gini))
        return result.add_diagnostics([*self._list_warnings(), note])

    def _list_warnings(self) -> list[Diagnostic]:
        gini, mean = np.sqrt(self._effects).tolist()
        if self._design_use == "none" and max(gini, mean) > _MAX_WIDTH_RATIO:
            code = "survey.large_design_effect_ignored"
            return [make_diagnostic(code, gini_ratio=gini, mean_ratio=mean)]
        if self._design_use == "size" and mean > _MAX_WIDTH_RATIO * gini > 0:
            return [make_diagnostic("survey.large_mean_design_effect", width_ratio=mean / gini)]
        return []
