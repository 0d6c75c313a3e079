"""`likelihood: robust`: the table's published values, and a family's shape inside the groups."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from incomeabc.data.types import Groups, Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.measures.summary import Quantity
from incomeabc.methods.common.context import FitContext
from incomeabc.methods.common.misfit import check_misfit
from incomeabc.methods.common.protocol import Progress, ProgressGenerator, State
from incomeabc.methods.common.summaries import (
    copy_observed_rows,
    summarize_chains,
    summarize_columns,
)
from incomeabc.methods.common.table_fit import (
    GroupedGpConfig,
    GroupedGpFitter,
    check_top_group_mean,
)
from incomeabc.numerics.arrays import Floats
from incomeabc.results.details import FitDetails
from incomeabc.results.posterior import ChainLayout, QuantilePosterior, SeededPosterior
from incomeabc.results.records import FitResult, LazyChain, TaskOutput
from incomeabc.spec.priors import serialize_prior
from incomeabc.spec.root import Spec

_DRAW_COUNT = 2  # identical, since a single draw would indicate a method without errors
_EQUALITY_TOLERANCE = 1.1e-7  # relative


class GroupedGpEstimator(GroupedGpFitter):
    task_count = 1

    def __init__(self, spec: Spec, unit: Unit, config: GroupedGpConfig | None = None) -> None:
        super().__init__(spec, unit, config)
        self._context = TableContext(spec, unit, self.table.has_scale)

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        yield Progress(0.0)
        draw_seed = int(seed.generate_state(1)[0])
        family, mode, draws, register_probability = self.fit_origin_mixture(draw_seed)
        parameters = family.parameters.shift_origin(mode.coordinates)
        measures = self._context.measures
        names = [parameter.name for parameter in self._reported_parameters]
        best = parameters.compute_named_values(np.zeros((family.dimension, 1)))
        info = {
            "draws": draws.to_json(),
            "layout": {
                "transform": parameters.to_json(),
                "parameters": names,
                "measures": [measure.name for measure in measures],
            },
            "mode": {name: float(best[name][0]) for name in names},
            "log_evidence": mode.log_evidence,
            "converged": mode.converged,
            "pr_register": register_probability,
            "tail_index": float(draws.tail_indices[1]) if np.isnan(self.table.upper[-1]) else None,
        }
        columns = draws.compute_columns(parameters, names, measures, self._context.line)
        return TaskOutput(LazyChain(columns), info, is_replayable=True)

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        columns, info = outputs[0].get_columns(), outputs[0].info
        # The posterior is a curved ridge, so the vector of means would fit poorly.
        rows, summary_notes = summarize_columns(columns, info["mode"])
        register_probability = info["pr_register"]
        quantities = [
            *rows,
            *self._origin.build_rows(register_probability),
            Quantity("log_evidence", info["log_evidence"]),
            *self._context.build_observed_rows(rows, columns["gini"]),
        ]
        failures = self.check_convergence(info["converged"])
        sampling = "without" if self._data.n is None else "with"
        diagnostics = [
            *failures,
            *self._warnings,
            *check_top_group_mean(rows, "mean"),
            make_diagnostic(f"grouped.intervals_{sampling}_sampling_error"),
            *self._origin.build_notes(register_probability),
            *self._notes,
            *self._config.notes,
            *self._build_tail_notes(info["tail_index"]),
            *summary_notes,
        ]
        details = FitDetails(
            likelihood="robust",
            keeps_data=True,
            origin="register" if register_probability > 0.5 else "survey",
            model=self._config.stored_model,
            b_unit=self._b_unit,
            parameters=tuple(self._priors),
            priors={name: serialize_prior(prior) for name, prior in self._priors.items()},
        )
        posterior = SeededPosterior(ensemble=info["draws"], chain=ChainLayout(**info["layout"]))
        return self._context.build_result(
            "robust", quantities, posterior, diagnostics, converged=not failures, details=details
        )

    def _build_tail_notes(self, tail_index: float | None) -> list[Diagnostic]:
        notes = []
        if tail_index is not None and self.table.top_is_unknown:
            notes.append(make_diagnostic("grouped.top_group_inferred"))
        if tail_index is not None and tail_index <= 2 and self._data.n is not None:
            notes.append(make_diagnostic("grouped.infinite_variance"))
        return notes


class TableContext(FitContext):
    def __init__(
        self,
        spec: Spec,
        unit: Unit,
        has_scale: bool,
        advice_code: str = "grouped.table_misfit_advice",
    ) -> None:
        super().__init__(spec, unit, "robust", has_scale)
        self._advice_code = advice_code

    def build_observed_rows(self, quantities: Sequence[Quantity], ginis: Floats) -> list[Quantity]:
        """Return the `observed_*` rows, and the share of `ginis` within the table's bounds."""
        rows = copy_observed_rows(quantities)
        bounds = {row.name: row.estimate for row in self.sample_summary[0]}
        low, high = bounds.get("gini_lower_bound"), bounds.get("gini_upper_bound")
        if low is not None and high is not None:
            within = int(np.count_nonzero((low <= ginis) & (ginis <= high)))
            rows.append(Quantity("pr_within_bounds", within / ginis.size))
        return rows

    def _check_rows(self, rows: Sequence[Quantity]) -> list[Diagnostic]:
        return check_misfit(rows, make_diagnostic(self._advice_code), corrects=False)

    def _build_details(self) -> FitDetails:
        return FitDetails(has_scale=self.has_scale, data=self.data_description)

    def _list_caveats(self) -> list[Diagnostic]:
        if not self.has_scale:
            return [make_diagnostic("grouped.shares_only")]
        if self.line is None and self.spec.measures.poverty_line is not None:
            return [make_diagnostic("fit.no_poverty_line")]
        return []


def has_equal_incomes(unit: Unit) -> bool:
    """Return whether several groups have one mean, and no threshold contradicts it."""
    data = unit.data
    if not isinstance(data, Groups) or data.income_share is None or data.income_share.size < 2:
        return False
    ratios = data.income_share / data.population_share
    if data.upper is not None:
        ratios = np.r_[ratios, data.upper / (data.overall_mean or np.nan)]
    return bool(np.abs(ratios - 1).max() <= _EQUALITY_TOLERANCE)


class EqualIncomesEstimator:
    task_count = 1

    def __init__(self, spec: Spec, unit: Unit) -> None:
        assert isinstance(unit.data, Groups)
        self._mean = unit.data.overall_mean
        self._context = TableContext(spec, unit, self._mean is not None)

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        yield Progress(0.0)
        incomes = np.full((_DRAW_COUNT, 2), self._mean or 1.0)
        population = TabulatedDraws(np.array([0.0, 1.0]), incomes)
        values = population.compute_measures(self._context.measures, self._context.line)
        return TaskOutput([pl.DataFrame(values)], population=population)

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        chain = outputs[0].chains[0]
        rows, notes = summarize_chains([chain], independent=True)
        rows += self._context.build_observed_rows(rows, chain["gini"].to_numpy())
        diagnostics = [make_diagnostic("grouped.equal_incomes"), *notes]
        return self._context.build_result("robust", rows, QuantilePosterior(), diagnostics)
