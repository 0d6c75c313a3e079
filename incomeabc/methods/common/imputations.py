"""A model fitted to each imputation, with the draws mixed."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from incomeabc.data.types import Microdata, Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.measures.summary import Intervals, Quantity, build_normal_quantity, is_about_draws
from incomeabc.methods.common.protocol import EstimatorFactory, ProgressGenerator, State
from incomeabc.methods.common.sample_rows import compute_sample_rows
from incomeabc.methods.common.summaries import summarize_chains
from incomeabc.results.distribution import trim_chains
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.spec.root import Spec


class MultipleImputationEstimator:
    """Runs the method's tasks on each imputation, and checks convergence for each separately."""

    def __init__(self, spec: Spec, unit: Unit, factory: EstimatorFactory) -> None:
        assert isinstance(unit.data, Microdata)
        self._spec, self._unit = spec, unit
        self._units = [replace(unit, data=records) for records in unit.data.list_imputations()]
        self._estimators = [factory(spec, imputed_unit) for imputed_unit in self._units]
        self._tasks = [
            (estimator, task)
            for estimator in self._estimators
            for task in range(estimator.task_count)
        ]

    @property
    def task_count(self) -> int:
        return len(self._tasks)

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        estimator, local_index = self._tasks[index]
        return estimator.run_task(local_index, seed, checkpoint)

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        remaining = iter(outputs)
        results = [
            estimator.summarize_outputs([next(remaining) for _ in range(estimator.task_count)])
            for estimator in self._estimators
        ]
        first = results[0]
        pooled = pl.concat(trim_chains([c for output in outputs for c in output.chains]))
        intervals = Intervals(kind=first.details.intervals)
        summaries, notes = summarize_chains([pooled], intervals, independent=True)
        mixed = {row.name: row for row in summaries}
        sample, sample_notes = compute_sample_rows(self._spec, self._unit)
        by_name = [{row.name: row for row in result.quantities} for result in results]
        rows = []
        for name in by_name[0]:
            if not name.startswith("sample_"):
                imputed = [named_rows.get(name, Quantity(name, None)) for named_rows in by_name]
                rows.append(_combine_rows(imputed, mixed.get(name)))
        first_notes = compute_sample_rows(self._spec, self._units[0])[1]
        notes += [note for note in first.notes if not (is_about_draws(note) or note in first_notes)]
        notes.append(make_diagnostic("fit.imputations_mixed", imputation_count=len(results)))
        warnings = _drop_duplicates(warning for result in results for warning in result.warnings)
        return replace(
            first,
            quantities=[*rows, *sample],
            diagnostics=[*warnings, *notes, *sample_notes],
            converged=all(result.converged for result in results),
        )


def _combine_rows(rows: Sequence[Quantity], pooled: Quantity | None) -> Quantity:
    """Combine `rows` from the `pooled` draws if any, and otherwise from means and variances."""
    name = rows[0].name
    if any(row.estimate is None for row in rows):
        return Quantity(name, None)
    if pooled is not None:
        sizes, ratios = ([v for row in rows if (v := getattr(row, k))] for k in ("ess", "rhat"))
        return pooled._replace(ess=sum(sizes) or None, rhat=max(ratios, default=None))
    estimates, errors = np.array([(row.estimate, row.sd) for row in rows], dtype=float).T
    sd = np.sqrt(np.mean(errors**2) + estimates.var())
    return build_normal_quantity(name, estimates.mean(), sd)


def _drop_duplicates(warnings: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Keep the first of any `warnings` with the same code and the same names as parameters."""
    unique: dict[tuple[str, ...], Diagnostic] = {}
    for warning in warnings:
        # `failure` holds convergence statistics, which differ between imputations.
        values = (value for key, value in warning.parameters.items() if key != "failure")
        names = (str(value) for value in values if not isinstance(value, int | float))
        unique.setdefault((warning.code, *warning.quantities, *names), warning)
    return list(unique.values())
