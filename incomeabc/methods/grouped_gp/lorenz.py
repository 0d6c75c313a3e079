"""Measures from the World Bank's Lorenz curves, to match its official figures."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from incomeabc.data.types import Unit
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.distributions.lorenz_curves import LorenzFit
from incomeabc.errors import UnitError
from incomeabc.measures.summary import build_normal_quantity, format_missing_note
from incomeabc.methods.common.protocol import Progress, ProgressGenerator, State
from incomeabc.methods.common.table_fit import to_grouped_data
from incomeabc.methods.common.tables import describe_data, require_groups, to_groups
from incomeabc.methods.grouped_gp.estimator import TableContext
from incomeabc.results.posterior import LorenzPosterior
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.spec.root import Spec

_ADVICE = "Remove `model.distribution` to use the default method, which needs no such curve."


class LorenzCurveEstimator:
    task_count = 1

    def __init__(self, spec: Spec, unit: Unit) -> None:
        groups = to_groups(to_grouped_data(unit), effective=False)
        if groups.income_share is None:
            raise UnitError(f"a Lorenz curve needs each group's mean or income share. {_ADVICE}")
        require_groups(groups.income_share.size, groups.income_share.size - 1, 3)
        has_scale = groups.overall_mean is not None
        self._context = TableContext(spec, unit, has_scale, "grouped.lorenz_misfit_advice")
        self._table = describe_data(groups)
        self._fitted = LorenzFit.from_description(spec.model.distribution[0], self._table)
        if not self._fitted.curves:
            raise UnitError(f"no beta Lorenz curve comes near these shares. {_ADVICE}")

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        yield Progress(0.0)
        fitted, line = self._fitted, self._context.line
        values: dict[str, float] = {}
        for curve in fitted.curves:
            fields = vars(curve) | {
                "sse": fitted.compute_squared_error(curve),
                "valid": not curve.find_violation(),
            }
            values |= {f"{curve.name}_{name}": float(value) for name, value in fields.items()}
        for name, row in fitted.estimate_measures(self._context.measures, line).items():
            values[name] = math.nan if row.estimate is None else row.estimate
        if not 0 <= values["gini"] <= 1:
            raise UnitError(f"no valid Lorenz curve of this form fits these shares. {_ADVICE}")
        values["mld_world_bank"] = fitted.select_inequality_curve().compute_coarse_mld()
        return TaskOutput([pl.DataFrame([values])])

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        chain, fitted, line = outputs[0].chains[0], self._fitted, self._context.line
        rows = [build_normal_quantity(name, chain[name][0], None) for name in chain.columns]
        used = {"Inequality": fitted.select_inequality_curve()}
        notes = [make_diagnostic("grouped.inequality_curve", curve=used["Inequality"].name)]
        if line is not None:
            used["Poverty"] = curve = fitted.select_poverty_curve(line)
            names = [measure.name for measure in self._context.measures if measure.needs_line]
            notes.append(make_diagnostic("grouped.poverty_curve", names, curve=curve.name))
        notes.append(make_diagnostic("grouped.lorenz_point_estimate"))
        warnings = [
            make_diagnostic(
                "grouped.invalid_curve", topic=topic, curve=curve.name, violation=violation
            )
            for topic, curve in used.items()
            if (violation := curve.find_violation())
        ]
        if used["Inequality"].compute_shares(np.ones(1))[0] < 1 - 1e-6 and not warnings:
            notes.append(make_diagnostic("grouped.curve_ends_below_one"))
        notes += [format_missing_note(row.name) for row in rows if row.estimate is None]
        rows += self._context.build_observed_rows(rows, chain["gini"].to_numpy())
        posterior = LorenzPosterior(distribution=fitted.distribution, table=self._table)
        return self._context.build_result("least-squares", rows, posterior, warnings + notes)
