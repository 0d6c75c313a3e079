"""`method: auto` with a mechanism: inverts the mechanisms on the survey's distribution."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from scipy.special import chdtrc

from incomeabc.data.types import Microdata, Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.distributions.ensemble import get_evenly_spaced_indices
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.errors import UnitError
from incomeabc.measures.summary import Quantity
from incomeabc.methods.anchored import attribution
from incomeabc.methods.anchored.anchors import Anchor, RecordSource, TableSource
from incomeabc.methods.anchored.attribution import find_divergence_ranks, summarize_missing
from incomeabc.methods.anchored.context import AnchoredContext
from incomeabc.methods.anchored.export import attach_export
from incomeabc.methods.anchored.posterior import (
    MIN_TAIL_INDEX,
    CorrectedDraws,
    Correction,
    CorrectionSampler,
    list_source_names,
)
from incomeabc.methods.anchored.serialization import attach_correction
from incomeabc.methods.anchored.shapes import ShapePrior, load_shape_prior
from incomeabc.methods.common.export import check_export
from incomeabc.methods.common.external_likelihood import (
    build_conflict_warnings,
    build_observations,
    check_source_gaps,
    compute_source_gaps,
)
from incomeabc.methods.common.nearest_family import fit_nearest_family
from incomeabc.methods.common.posterior_checks import (
    build_fit_rows,
    build_posterior_rows,
    check_onset,
)
from incomeabc.methods.common.protocol import Progress, ProgressGenerator, State, create_stage_rng
from incomeabc.methods.common.summaries import (
    CONVERGENCE_LIMITS,
    describe_convergence_failure,
    summarize_chains,
)
from incomeabc.methods.common.tables import to_groups
from incomeabc.models.parametric import Model
from incomeabc.models.parts import MechanismMaps
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.diagnostics import compute_kish_ess
from incomeabc.results.details import FitDetails
from incomeabc.results.posterior import QuantilePosterior
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.spec.root import Spec

_CHAIN_COUNT, _BUDGET = 4, 200_000
_MIN_DRAW_COUNT, _MAX_STORED_DRAWS = 800, 1000
_OVERSAMPLING = 2.0  # effective weighted draws per effective draw required after resampling
_MIN_SHAPE_P_VALUE = 1e-4  # the chi-square p-value below which a shape conflicts with the prior
_LIMIT_TOLERANCE = 1.04
_MIN_WEALTH_TAIL_INDEX = 1.1
_MIN_SURVEY_ESS = 30  # effective draws of the survey behind a posterior, for an interval
_ANCHOR, _SAMPLING, _FAMILY, _EXPORT = range(4)  # stages, each with its own generator


class AnchoredEstimator:
    """The anchored correction. `shapes` replaces the default prior, for hold-out tests."""

    task_count = 1

    def __init__(self, spec: Spec, unit: Unit, shapes: ShapePrior | None = None) -> None:
        self._settings, self._shapes = spec.sampler, shapes or load_shape_prior()
        min_index = MIN_TAIL_INDEX
        if unit.rich_list is not None:
            self._shapes, min_index = self._shapes.adapt_to_rich_list(), _MIN_WEALTH_TAIL_INDEX
        self._context = context = AnchoredContext(spec, unit, min_index, may_fix_all=True)
        self._observed = build_observations(unit, context.has_scale)
        top_code = context.priors.get("top_code", math.inf)
        assert isinstance(top_code, float)
        self._source: RecordSource | TableSource = (
            RecordSource(context.data, top_code)
            if isinstance(context.data, Microdata)
            else TableSource(spec, unit, top_code, context.family_priors)
        )
        self._top_code, self._budget = top_code, spec.sampler.J or _BUDGET
        self._limits = CONVERGENCE_LIMITS["anchored"]._replace(min_ess=spec.sampler.ess)
        mechanism_names = [name for name in context.free_names if name in context.mechanism_priors]
        self._monitored = [*mechanism_names, "gini"]

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        yield Progress(0.0)
        anchor = self._source.build_anchor(create_stage_rng(seed, _ANCHOR))
        correction = self._build_correction(anchor)
        reported_measures = self._compute_reported_measures(correction)
        sampler = CorrectionSampler([correction], create_stage_rng(seed, _SAMPLING))
        chain_count = self._settings.chains or _CHAIN_COUNT
        size = chain_count * -(-max(2 * self._settings.ess, _MIN_DRAW_COUNT) // chain_count)
        target_ess = max(_OVERSAMPLING * self._settings.ess, size / 2)
        while True:
            while (ess := sampler.effective_size) < target_ess and len(sampler) < self._budget:
                yield Progress(0.9 * ess / target_ess)
                sampler.extend_sample(self._budget - len(sampler))
            if not sampler.estimate_log_evidence()[0] > -1e100:
                raise UnitError(
                    "no values of the mechanisms can give these data and a tail index above "
                    f"{correction.min_tail_index:g}. Widen `priors`, or lower "
                    "`model.min_tail_index`."
                )
            latents = sampler.latents[0][sampler.resample_indices(size)]
            corrected = correction.correct_draws(latents)
            columns = self._compute_columns(correction, latents, corrected, reported_measures)
            monitored = pl.DataFrame(columns).select(self._monitored)
            rows, _ = summarize_chains(list(monitored.iter_slices(size // chain_count)))
            failure = describe_convergence_failure(rows, self._monitored, self._limits)
            if not failure or len(sampler) >= self._budget:
                break
            target_ess, size = 1.5 * target_ess, size + size // chain_count // 4 * chain_count
        family = self._fit_family_columns(corrected.population, create_stage_rng(seed, _FAMILY))
        extra_info = {
            "missing": summarize_missing(correction, latents),
            "warnings": [warning.to_json() for warning in anchor.warnings],
        }
        if self._observed:
            gaps, extra_info["gaps"] = compute_source_gaps(self._observed, corrected.population)
            columns |= gaps | {"parting_rank": find_divergence_ranks(correction, latents)}
        output = self._build_output(
            correction, sampler, corrected, reported_measures, family | columns, chain_count
        )
        output = replace(output, info={**output.info, **extra_info})
        output = attach_correction(output, correction)
        export_rng = create_stage_rng(seed, _EXPORT)
        return attach_export(output, self._context, correction, latents, export_rng)

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        context, chains, info = self._context, outputs[0].chains, dict(outputs[0].info)
        rows, posterior_warnings, notes = build_posterior_rows(
            context, [chain.drop(info["stages"][0]) for chain in chains]
        )
        sources = list_source_names(self._observed, context.statistics)
        rows += attribution.build_attribution_rows(rows, chains, info["stages"], sources)
        rows += [Quantity("acceptance_rate", info["acceptance"]), *build_fit_rows(context, info)]
        export_kind = "imputed_export" if context.spec.measures.corrected_imputations else "export"
        export_rows, export_warnings = check_export(
            info, rows, f"anchored.{export_kind}_gini_mismatch"
        )
        external_rows, external_warnings = check_source_gaps(info.get("gaps", {}))
        failure = describe_convergence_failure(rows, self._monitored, self._limits)
        if context.corrects:
            notes += attribution.build_attribution_notes(info["unidentified"], bool(sources))
        warnings = [
            *self._check_convergence(failure),
            *map(Diagnostic.from_json, info["warnings"]),
            *self._source.list_warnings(rows),
            *posterior_warnings,
            *export_warnings,
            *external_warnings,
            *check_onset(context, rows),
            *self._check_shape(info),
            *([] if failure else self._check_survey_ess(info["survey_ess"])),
            *attribution.check_external_conflicts(context.statistics, info["highest"]),
            *build_conflict_warnings(info["conflicts"]),
        ]
        details = FitDetails(
            approach="anchored",
            likelihood="anchored",
            statistic_count=len(info["shape"]["noise"]),
            predicted_shares=info["shares"],
            exact_family=False,
            keeps_data=True,
            resampled=True,
            descriptive=tuple(context.descriptive_names),
            missing=info["missing"],
        )
        # With `none` for both, what a table or a list adds counts as under-reporting.
        if context.corrects and not context.model.has_mechanism:
            details = details.model_copy(update={"mechanisms": ("misreporting",)})
        rows += [*external_rows, *export_rows, Quantity("log_evidence", *info["evidence"])]
        diagnostics = [*warnings, *notes, *self._source.notes]
        return context.build_result(
            "anchored",
            rows,
            QuantilePosterior(),
            diagnostics,
            converged=not failure,
            details=details,
        )

    def _build_correction(self, anchor: Anchor) -> Correction:
        context, misreporting = self._context, self._context.model.misreporting
        if not self._source.reflects_top_code and self._top_code < math.inf:
            misreporting = replace(misreporting, form=MechanismMaps())
        return Correction(
            anchor.survey,
            anchor.evidence,
            misreporting,
            context.model.nonresponse,
            context.mechanism_priors,
            context.statistics,
            self._shapes,
            context.model.min_tail_index,
            self._observed,
        )

    def _compute_columns(
        self,
        correction: Correction,
        latents: Floats,
        corrected: CorrectedDraws,
        reported_measures: dict[str, Floats],
    ) -> dict[str, Floats]:
        context = self._context
        values = correction.compute_parameters(latents)
        population = corrected.population.compute_measures(context.measures, context.line)
        columns = {name: values[name][:, 0] for name in values if name in context.reported_names}
        columns |= population
        for name, draws in reported_measures.items():
            columns[f"observed_{name}"] = draws[corrected.survey_indices]
        return columns | attribution.compute_corrections(population, reported_measures, corrected)

    def _compute_reported_measures(self, correction: Correction) -> dict[str, Floats]:
        names = (*attribution.ATTRIBUTED_MEASURES, *self._context.statistics)
        measures = [measure for measure in self._context.measures if measure.name in names]
        return self._build_reported(correction).compute_measures(measures, None)

    def _build_reported(self, correction: Correction) -> TabulatedDraws:
        distribution = correction.survey.distribution
        if self._source.reflects_top_code:
            return distribution
        return replace(distribution, incomes=np.minimum(distribution.incomes, self._top_code))

    def _fit_family_columns(
        self, population: TabulatedDraws, rng: np.random.Generator
    ) -> dict[str, Floats]:
        context = self._context
        centre = population.select_draws(get_evenly_spaced_indices(len(population), 200))
        model, family_priors = Model(context.model.family_name), context.family_priors
        nearest = fit_nearest_family(centre, population, model, family_priors, context.b_unit, rng)
        if nearest is None:
            return {}
        columns = nearest.draws or {
            k: np.full(len(population), v) for k, v in nearest.point.items()
        }
        return {name: column for name, column in columns.items() if name in context.reported_names}

    def _build_output(
        self,
        correction: Correction,
        sampler: CorrectionSampler,
        corrected: CorrectedDraws,
        reported_measures: dict[str, Floats],
        columns: dict[str, Floats],
        chain_count: int,
    ) -> TaskOutput:
        size, reported = len(corrected.population), self._build_reported(correction)
        measures = [item for item in self._context.measures if item.name in reported_measures]
        df = correction.evidence.noise.size + (correction.evidence.top is not None)
        chi_square = float(np.median(corrected.chi_square))
        statistics = {"chi_square": chi_square, "chi_square_df": df}
        statistics["chi_square_p"] = float(chdtrc(df, chi_square))
        info: dict[str, Any] = {
            "acceptance": sampler.effective_size / len(sampler),
            "evidence": sampler.estimate_log_evidence(),
            "statistics": statistics if df else {},
            "shares": self._predict_shares(reported),
            **attribution.decompose_by_source(correction, sampler, measures, reported_measures),
            "unidentified": attribution.find_unidentified_mechanisms(correction, sampler),
            "tail_index": float(np.median(corrected.tail_index)),
            "shape": correction.evidence.to_json(),
            "survey_ess": compute_kish_ess(np.bincount(corrected.survey_indices) / size),
        }
        iteration = np.tile(np.arange(size // chain_count) + 1, chain_count)
        frame = pl.DataFrame({"iteration": iteration} | columns)
        # Thinned evenly by Gini, so the stored draws have the chains' mean and variance.
        positions = get_evenly_spaced_indices(size, min(size, _MAX_STORED_DRAWS))
        stored_indices = np.sort(np.argsort(columns["gini"])[positions])
        chains = list(frame.iter_slices(size // chain_count))
        population = corrected.population.select_draws(stored_indices)
        return TaskOutput(chains, info, population=population, reported=reported)

    def _predict_shares(self, reported: TabulatedDraws) -> list[float] | None:
        groups = to_groups(self._context.data, effective=True)
        if groups.income_share is None:
            return None
        lorenz = np.nanmean(reported.lorenz(groups.ranks[:-1]), axis=0)
        return np.diff(lorenz, prepend=0.0, append=1.0).tolist()

    def _format_sd_keys(self) -> str:
        return " or ".join(f"`outside.{name}.sd`" for name in self._context.statistics)

    def _check_convergence(self, failure: str) -> list[Diagnostic]:
        if not failure:
            return []
        if keys := self._format_sd_keys():
            code = "anchored.not_converged_with_statistics"
            return [make_diagnostic(code, failure=failure, budget=self._budget, sd_keys=keys)]
        return [make_diagnostic("anchored.not_converged", failure=failure, budget=self._budget)]

    def _check_survey_ess(self, ess: float) -> list[Diagnostic]:
        """Warn of a low `ess`. More sampling cannot raise it: the survey draws are fixed."""
        if ess >= _MIN_SURVEY_ESS or not self._context.statistics:
            return []
        return [make_diagnostic("anchored.low_survey_ess", ess=ess, sd_keys=self._format_sd_keys())]

    def _check_shape(self, info: dict[str, Any]) -> list[Diagnostic]:
        warnings, min_index = [], self._context.model.min_tail_index
        # With a tax table, the correction does not depend on the survey's shape.
        is_atypical = info["statistics"].get("chi_square_p", 1.0) < _MIN_SHAPE_P_VALUE
        if is_atypical and self._context.unit.tax_table is None:
            warnings.append(make_diagnostic("anchored.atypical_shape"))
        is_at_limit = info["tail_index"] < _LIMIT_TOLERANCE * min_index
        if is_at_limit and min_index > 1.05 and not self._observed:
            warnings.append(make_diagnostic("anchored.tail_index_at_minimum", limit=min_index))
        return warnings
