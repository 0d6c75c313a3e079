"""Gautier's (2011) estimator: complete the amounts, compute their measures, and add the design
error.

A sample that underestimates the external statistics probably underestimates related measures too.
The errors are jointly normal, so conditioning on the gaps shifts them and reduces their variance.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from incomeabc.data.types import Censored, Design, Unit
from incomeabc.distributions.ensemble import select_thinned_indices
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.errors import SpecError, UnitError
from incomeabc.measures.catalogue import COMPLETED, VARIANCE, select_wealth_measures
from incomeabc.measures.design import DesignVariance, compute_strata_factors
from incomeabc.measures.linearisation import Linearisation, LinearisedValues
from incomeabc.measures.sample import Sample
from incomeabc.methods.censored.diagnostics import (
    FITTED_STATISTICS,
    SURVEY_ONLY,
    BracketCounter,
    predict_from_survey,
)
from incomeabc.methods.censored.external_likelihood import ExternalAmountStatistics
from incomeabc.methods.censored.gibbs import FlexibleGibbs, Gibbs
from incomeabc.methods.censored.model import WealthModel
from incomeabc.methods.censored.summary import summarize_censored_outputs
from incomeabc.methods.common.context import FitContext
from incomeabc.methods.common.external_likelihood import get_external_statistics
from incomeabc.methods.common.protocol import Progress, ProgressGenerator, State, create_stage_rng
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.spec.root import Spec

MAX_GAP = 3.0  # in standard errors; any excess is not treated as sampling error
_MIN_GROUP_SIZE = 5  # households in a group
_MAX_GROUP_COUNT = 150
_PUBLISHED_LENGTHS, _FLEXIBLE_LENGTHS = (20_000, 0.05), (5_000, 0.1)  # J, and J0 as a share of it
_HOUSEHOLDS_PER_STEP, _MAX_STRIDE = 1_000_000, 200
_STORED_POPULATIONS, _COUNTED_DRAWS = 500, 50
# Successive iterations are highly correlated, and measuring one costs more than drawing it.
_MAX_MEASURED_DRAWS = 2_500
_MIN_TUNING_INTERVAL = 20  # iterations


class CalibratedEstimates(NamedTuple):
    integrals: LinearisedValues
    log_statistics: Floats  # the population's
    log_errors: Floats


class Calibration(Linearisation):
    @np.errstate(all="ignore")
    def condition_on_external(
        self, external: ExternalAmountStatistics, amounts: Floats, sample: Sample, position: Ints
    ) -> CalibratedEstimates:
        values, ranks, influence_of = self._expand_integrals(sample, position)
        statistics, size = external.linearize_statistics(amounts), values.size
        joint = self._variance.compute_covariance(
            lambda rows: np.hstack([influence_of(rows), statistics.influence[rows]])
        )
        unconditional, slopes = self._apply_woodruff(sample, values, ranks, joint[:size, :size])
        cross, sampling = slopes @ joint[:size, size:], joint[size:, size:]
        gap_covariance = sampling + np.diag(statistics.external_variance)
        max_gaps = MAX_GAP * np.sqrt(gap_covariance.diagonal())
        inverse = np.linalg.pinv(gap_covariance, hermitian=True)
        scaled_gaps = inverse @ np.clip(statistics.residuals, -max_gaps, max_gaps)
        return CalibratedEstimates(
            LinearisedValues(
                values - cross @ scaled_gaps, unconditional.covariance - cross @ inverse @ cross.T
            ),
            np.log(external.values) + statistics.residuals - sampling @ scaled_gaps,
            np.sqrt(np.abs((sampling - sampling @ inverse @ sampling).diagonal())),
        )


class Grouping:
    """A partition of the households by total, with the smallest groups at both ends."""

    def __init__(self, data: Censored, totals: Floats, seed: np.random.SeedSequence) -> None:
        self._seed = seed
        self._weight, indices = data.weight, np.arange(totals.size)
        self._design = data.design or Design(data.weight, 0 * indices, indices, indices)
        self._strata = compute_strata_factors(self._design)
        self._stratum_of = np.zeros(self._design.cluster.max() + 1, dtype=int)
        self._stratum_of[self._design.cluster] = self._design.stratum
        # A group ends after the non-positive totals, so that their share stays exact.
        zero_count = int(np.count_nonzero(totals <= 0))
        spaced = (1 - np.cos(np.linspace(0, np.pi, _MAX_GROUP_COUNT))) / 2
        starts, owner_count = [totals.size], totals.size - zero_count
        for start in (zero_count + np.round(owner_count * spaced[::-1])).astype(int):
            start = min(start, starts[-1] - _MIN_GROUP_SIZE)
            if start >= zero_count + _MIN_GROUP_SIZE:
                starts.append(start)
        first = [0, zero_count] if min(zero_count, owner_count) >= _MIN_GROUP_SIZE else [0]
        self.starts = np.array([*first, *starts[:0:-1]])

    def aggregate_totals(self, totals: Floats, draw_index: int) -> Floats:
        """Return a row of group weights, with one draw of their design error, and a row of means.

        Errors are antithetic pairs, so that they cancel in an average over the draws.
        """
        rng = create_stage_rng(self._seed, draw_index // 2)
        errors = (-1) ** draw_index * self._sample_weight_errors(rng)
        order = np.argsort(totals, kind="stable")
        terms = np.array([self._weight, self._weight * totals, errors])[:, order]
        weight, amount, error = np.add.reduceat(terms, self.starts, axis=1)
        return np.array([np.maximum(weight + error, 0.0), amount / weight])

    @staticmethod
    def to_tabulated(groups: Floats) -> TabulatedDraws | None:
        """Tabulate stacked results of `aggregate_totals`, skipping unfilled (NaN) draws."""
        valid = groups[groups[:, 0].sum(axis=1) > 0]
        return TabulatedDraws.from_groups(valid[:, 0], valid[:, 1]) if len(valid) else None

    def _sample_weight_errors(self, rng: np.random.Generator) -> Floats:
        """Sample a sign per cluster, centred and scaled to give totals their design variance.

        This is the wild bootstrap. Calibration then removes what its variables explain.
        """
        design, stratum = self._design, self._stratum_of
        signs = rng.choice([-1.0, 1.0], stratum.size)
        centres = self._strata.centring * np.bincount(stratum, signs, self._strata.factor.size)
        by_cluster = (signs - centres[stratum]) * np.sqrt(self._strata.factor)[stratum]
        relative = by_cluster[design.cluster]
        if (auxiliary := design.calibration) is not None:
            weighted = auxiliary.T * design.weight
            relative -= auxiliary @ np.linalg.lstsq(weighted @ auxiliary, weighted @ relative)[0]
        return (design.weight * relative)[design.member]


def resolve_lengths(spec: Spec, is_flexible: bool) -> tuple[int, int]:
    """Return the total and warm-up numbers of iterations."""
    defaults = _FLEXIBLE_LENGTHS if is_flexible else _PUBLISHED_LENGTHS
    total, warm_up = spec.sampler.resolve_iterations(*defaults)
    if spec.model.imputations > total - warm_up:
        message = f"only {total - warm_up} iterations are kept. Ask for fewer, or raise J."
        raise SpecError(message, "model.imputations")
    return total, warm_up


class CensoredEstimator:
    def __init__(self, spec: Spec, unit: Unit, is_flexible: bool) -> None:
        assert isinstance(unit.data, Censored)
        self._spec, self._data = spec, unit.data
        self._context = FitContext(spec, unit, "censored")
        self._total, self._warm_up = resolve_lengths(spec, is_flexible)
        self._variance = DesignVariance(self._data.weight, self._data.design)
        self._measures = select_wealth_measures(spec, unit.poverty_line)
        self._linearisation = Calibration(self._measures, self._variance, unit.poverty_line)
        self._model = WealthModel(self._data, is_weak=spec.model.portfolio_prior == "weak")
        self._model.check_identified()
        self._counts = BracketCounter(self._model)
        self._is_flexible, self._external = is_flexible, None
        if is_flexible and ((statistics := get_external_statistics(spec, unit)) or unit.rich_list):
            self._external = ExternalAmountStatistics(
                self._data, self._variance, statistics, unit.rich_list
            )
        self.task_count = spec.sampler.chains or 1

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        model, rng = self._model, np.random.default_rng(seed)
        external = self._external
        gibbs = FlexibleGibbs(model, rng, external) if self._is_flexible else Gibbs(model, rng)
        draw_count = self._total - self._warm_up
        record = {
            name: np.zeros((draw_count, *np.shape(values)))
            for name, values in self._get_parameters(gibbs).items()
        }
        record |= {name: np.zeros((draw_count, len(self._measures))) for name in ("G", "Ghat", "V")}
        record["extrapolated"] = np.zeros(draw_count)
        if self._external:
            record["outside"] = np.zeros((draw_count, len(self._external.names)))
        imputed = np.zeros((self._spec.model.imputations, gibbs.unknown.sum()))
        exported = {draw_count * (m + 1) // len(imputed) - 1: m for m in range(len(imputed))}
        grouping = Grouping(self._data, gibbs.compute_totals(), seed)
        stored_draws = select_thinned_indices(draw_count, _STORED_POPULATIONS)
        stored = {draw: row for row, draw in enumerate(stored_draws)}
        groups = np.full((len(stored), 2, grouping.starts.size), np.nan)
        counted_draws = select_thinned_indices(draw_count, _COUNTED_DRAWS)
        counted = {draw: row for row, draw in enumerate(counted_draws)}
        counts = np.full((len(counted), *self._counts.count_households(gibbs).shape), np.nan)
        iteration = 0
        if checkpoint is not None:
            gibbs.restore_state(checkpoint)
            rng.bit_generator.state = json.loads(str(checkpoint["generator"]))
            iteration, imputed[:] = int(checkpoint["done"]), checkpoint["imputed"]
            groups[:], counts[:] = checkpoint["groups"], checkpoint["counts"]
            for name, values in record.items():
                values[: len(checkpoint[f"kept_{name}"])] = checkpoint[f"kept_{name}"]

        def build_checkpoint() -> State:
            count = max(iteration - self._warm_up, 0)
            draws = {f"kept_{name}": values[:count].copy() for name, values in record.items()}
            generator = np.array(json.dumps(rng.bit_generator.state))
            arrays = {"imputed": imputed.copy(), "groups": groups.copy(), "counts": counts.copy()}
            progress = {"generator": generator, "done": np.array(iteration)}
            return gibbs.get_state() | draws | progress | arrays

        stride = int(np.clip(_HOUSEHOLDS_PER_STEP // self._data.weight.size, 1, _MAX_STRIDE))
        spacing = -(-draw_count // _MAX_MEASURED_DRAWS) if gibbs.unknown.any() else self._total
        third = self._warm_up // 3
        tunings = (-2 * third, -third) if third >= _MIN_TUNING_INTERVAL else ()
        while iteration < self._total:
            stop = min(iteration + stride, self._total)
            samples: list[CalibratedEstimates] = []
            latest: list[int] = []  # for each retained draw, its index in `samples`
            for draw in range(iteration - self._warm_up, stop - self._warm_up):
                if draw in tunings:
                    gibbs.tune_margins()
                gibbs.run_iteration()
                if draw >= 0:
                    if draw % spacing == 0 or not samples:
                        samples.append(self._compute_integrals(gibbs))
                        extrapolated = gibbs.compute_extrapolated_mean()
                        record["extrapolated"][draw : draw + spacing] = extrapolated
                    latest.append(len(samples) - 1)
                    for name, values in self._get_parameters(gibbs).items():
                        record[name][draw] = values
                if draw in stored:
                    row = stored[draw]
                    groups[row] = grouping.aggregate_totals(gibbs.compute_totals(), row)
                if draw in counted:
                    counts[counted[draw]] = self._counts.count_households(gibbs)
                if draw in exported:
                    imputed[exported[draw]] = gibbs.chain.amount[gibbs.unknown]
            self._check_finite(gibbs)
            if samples:
                self._record_measures(record, stop - self._warm_up, samples, latest, rng)
            gibbs.refresh_latents()
            iteration = stop
            yield Progress(iteration / self._total, build_checkpoint)
        output = self._build_output(index, gibbs, record, imputed)
        info = {**output.info, "counts": np.nanmean(counts, axis=0).tolist()}
        if self._external and index == 0:
            info[SURVEY_ONLY] = predict_from_survey(self._model, self._external, rng)
        return replace(output, info=info, population=grouping.to_tabulated(groups))

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        return summarize_censored_outputs(
            self._context,
            outputs,
            self._model,
            self._variance,
            self._counts,
            self._external,
            is_flexible=self._is_flexible,
        )

    def _get_parameters(self, gibbs: Gibbs) -> dict[str, Floats]:
        chain, reported = gibbs.chain, self._model.reported
        means, precision = chain.means[reported], chain.precision[reported]
        return {"slopes": chain.slopes, "means": means, "precision": precision}

    def _record_measures(
        self,
        record: dict[str, Floats],
        end: int,
        samples: Sequence[CalibratedEstimates],
        latest: list[int],
        rng: np.random.Generator,
    ) -> None:
        """Fill the rows before `end`, each from its `latest` sample plus a new design error."""
        rows = slice(end - len(latest), end)
        integrals = [sample.integrals for sample in samples]
        completed, covariance = self._linearisation.estimate_stack(integrals)
        record["Ghat"][rows] = completed[latest]
        record["V"][rows] = np.abs(np.diagonal(covariance, axis1=1, axis2=2))[latest]
        record["G"][rows] = completed[latest] + _sample_design_errors(covariance, latest, rng)
        if self._external:
            logs, errors = np.array([sample[1:] for sample in samples])[latest].swapaxes(0, 1)
            record["outside"][rows] = rng.lognormal(logs, errors)

    def _compute_integrals(self, gibbs: Gibbs) -> CalibratedEstimates:
        wealth = gibbs.compute_totals()
        order = _sort_indices(wealth)
        position = np.empty_like(order)
        position[order] = np.arange(order.size)
        sample = Sample(wealth[order], self._data.weight[order])
        if self._external:
            return self._linearisation.condition_on_external(
                self._external, gibbs.chain.amount, sample, position
            )
        integrals = self._linearisation.linearize_integrals(sample, position)
        return CalibratedEstimates(integrals, np.empty(0), np.empty(0))

    def _check_finite(self, gibbs: Gibbs) -> None:
        if not all(np.isfinite(values).all() for values in gibbs.chain):
            raise UnitError(
                "the sampler failed: a covariance became singular or an amount infinite. Use "
                "`model.portfolio_prior: weak`, merge rare components, or cap the total."
            )

    def _build_output(
        self, task: int, gibbs: Gibbs, record: dict[str, Floats], imputed: Floats
    ) -> TaskOutput:
        def split_by_measure(values: Floats) -> dict[str, Floats]:
            return {m.name: column for m, column in zip(self._measures, values.T, strict=True)}

        columns = {"iteration": np.arange(self._warm_up, self._total) + 1}
        parameters = self._model.compute_parameters(
            record["slopes"], record["means"], record["precision"]
        )
        completed, variance = split_by_measure(record["Ghat"]), split_by_measure(record["V"])
        tables, exports = {COMPLETED: completed, VARIANCE: variance}, {}
        if len(imputed):
            exports["imputations"] = self._build_imputations(task, gibbs, imputed)
        info = {
            "weight_scores": self._model.compute_weight_z_scores(gibbs.chain).tolist(),
            "extrapolated": float(record["extrapolated"].mean()),
        }
        if self._external:
            fitted = zip(self._external.names, record["outside"].T, strict=True)
            tables[FITTED_STATISTICS] = dict(fitted)
        return TaskOutput(
            [pl.DataFrame(columns | split_by_measure(record["G"]) | parameters)],
            info,
            {name: pl.DataFrame(table) for name, table in tables.items()},
            exports,
        )

    def _build_imputations(self, task: int, gibbs: Gibbs, imputed: Floats) -> pl.DataFrame:
        """Return completed data from evenly spaced iterations, numbered across chains."""
        labels, copies = dict(self._data.labels or {}), []
        for number, values in enumerate(imputed, task * len(imputed) + 1):
            amounts = gibbs.chain.amount.copy()
            amounts[gibbs.unknown] = values
            columns = labels | dict(zip(self._data.components, amounts, strict=True))
            copy = pl.DataFrame(columns | {"total": amounts.sum(0)})
            copies.append(copy.select(pl.lit(number).alias("imputation"), pl.all()))
        return pl.concat(copies).sort("imputation", *(n for n in ("file", "row") if n in labels))


def _sort_indices(values: Floats) -> Ints:
    """Argsort `values`: NumPy sorts 16 leading bits in linear time, then finishes quickly."""
    coarse_order = np.argsort((values.view(np.uint64) >> 44).astype(np.uint16), kind="stable")
    return coarse_order[np.argsort(values[coarse_order], kind="stable")]


def _sample_design_errors(
    covariance: Floats, indices: list[int], rng: np.random.Generator
) -> Floats:
    """Sample √V·E of Gautier (2011, 2.1), with the measures' design correlations."""
    covariance = np.nan_to_num(covariance, posinf=0.0, neginf=0.0)
    sd = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
    unit = np.where(sd > 0, sd, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / unit[:, :, None] / unit[:, None, :])
    sd, eigenvalues, eigenvectors = sd[indices], eigenvalues[indices], eigenvectors[indices]
    # The symmetric root does not depend on the library's choice of eigenvectors.
    noise = np.einsum("dij,di->dj", eigenvectors, rng.standard_normal(sd.shape))
    return sd * np.einsum("dij,dj->di", eigenvectors, np.sqrt(np.maximum(eigenvalues, 0.0)) * noise)
