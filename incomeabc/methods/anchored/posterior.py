"""The posterior of the anchored correction over standard normal latents, and its importance
sampler.

A row of latents holds the mechanisms' free parameters; then `ADAPTED` values to which a sampler
adapts; then the shape's remaining coefficients, whose posterior is their prior; and last those that
condition a draw on a tax table or a rich list.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.methods.anchored.joining import Adjustment, ExternalConditioner
from incomeabc.methods.anchored.shapes import (
    FIRST_POSITIVE,
    ShapeEvidence,
    ShapePrior,
    compute_cells,
)
from incomeabc.methods.anchored.survey import CoarseSurvey, ReportedSurvey
from incomeabc.methods.common.external_likelihood import ExternalObservations
from incomeabc.methods.common.inverse_mechanisms import (
    MechanismDraws,
    QuantileCurve,
    Slopes,
    compute_rank_logits,
)
from incomeabc.models import priors
from incomeabc.models.parts import Mechanism, MechanismMaps
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.numerics.diagnostics import compute_kish_ess
from incomeabc.samplers.importance import ImportanceSample
from incomeabc.samplers.weights import log_sum_exp, normalize_weights, resample_indices
from incomeabc.spec.external import parse_lower_rank
from incomeabc.spec.priors import Prior

# Latent offsets: shape component, shape scale, survey draw, and two tail coefficients.
COMPONENT, SIZE, MEMBER, TAIL, ADAPTED = 0, 1, 2, 3, 5
MIN_TAIL_INDEX = 1.3  # about the heaviest tails of income in tax records, which reach 1.25
_CAP_SHARPNESS = 8
_FAR_TAIL = np.array([8.0])  # the logit at which the tail index is evaluated
_FAR_SHARES = (1e-3, 1e-5)  # top shares used instead if external sources adjust the tail
_BLOCK_SIZE = 512  # so that the arrays stay in the CPU cache
PRIOR_DRAW_COUNT = 2000
_MIN_ROUND_SIZE, _GROWTH = 1500, 0.6


class ShapeFit(NamedTuple):
    """The fit of the survey's shape at each row of latents."""

    mechanisms: MechanismDraws
    log_likelihood: Floats
    chi_square: Floats
    slopes: Slopes


class CorrectedDraws(NamedTuple):
    population: TabulatedDraws
    survey_indices: Ints  # the survey draw that each row corrects
    chi_square: Floats
    tail_index: Floats


@dataclass(frozen=True)
class Correction:
    survey: ReportedSurvey
    evidence: ShapeEvidence
    misreporting: Mechanism
    nonresponse: Mechanism
    priors: Mapping[str, Prior]  # of all the mechanisms' parameters
    statistics: Mapping[str, tuple[float, float]]  # external values and standard errors
    shapes: ShapePrior
    min_tail_index: float = MIN_TAIL_INDEX
    observed: ExternalObservations | None = None  # a tax table or a rich list

    @cached_property
    def free_names(self) -> list[str]:
        return [name for name, prior in self.priors.items() if not isinstance(prior, float)]

    @property
    def dimension(self) -> int:
        external_count = ExternalConditioner.count_latents(self.observed) if self.observed else 0
        return self._external_offset + external_count

    @property
    def sources(self) -> list[str]:
        return list_source_names(self.observed, self.statistics)

    def compute_parameters(self, latents: Floats) -> dict[str, Floats]:
        """Return a column of draws for each of the mechanisms' parameters."""
        ranks = dict(zip(self.free_names, ndtr(latents.T[: len(self.free_names)]), strict=True))
        return {
            p.name: priors.compute_quantiles(
                self.priors[p.name], p, ranks.get(p.name, 0 * latents[:, 0])
            )[:, None]
            for p in self.misreporting.parameters + self.nonresponse.parameters
        }

    def compute_log_likelihoods(self, latents: Floats) -> Floats:
        """Return a column for the survey's shape, and then one for each of `sources`."""
        with np.errstate(all="ignore"):
            terms = np.vstack(
                [self._compute_block_terms(block) for block in _split_blocks(latents)]
            )
        return np.where(np.isfinite(terms), terms, -1e200)

    def correct_draws(self, latents: Floats) -> CorrectedDraws:
        with np.errstate(all="ignore"):
            blocks = [self._correct_block(block) for block in _split_blocks(latents)]
        above, income, survey_indices, chi_square, index = map(
            np.concatenate, zip(*blocks, strict=True)
        )
        moments = self.survey.distribution.finite_moments[0], float(np.median(index))
        population = QuantileCurve(above, income).to_tabulated(moments)
        return CorrectedDraws(population, survey_indices, chi_square, index)

    @np.errstate(all="ignore")
    def decode_latents(self, latents: Floats) -> tuple[MechanismDraws, Slopes, Ints]:
        """Return each row's mechanisms, tail slopes and survey draw index."""
        shape_fit = self._fit_shape(latents)
        return shape_fit.mechanisms, shape_fit.slopes, self._get_survey_indices(latents)

    @np.errstate(all="ignore")
    def compute_base_population(
        self, latents: Floats, coarse_survey: CoarseSurvey | None = None
    ) -> tuple[MechanismDraws, QuantileCurve]:
        """Return each row's mechanisms, and its population before replacement and adjustment."""
        shape_fit, survey_indices = self._fit_shape(latents), self._get_survey_indices(latents)
        return shape_fit.mechanisms, self._invert_mechanisms(
            shape_fit, coarse_survey or self.survey, survey_indices
        )

    @np.errstate(all="ignore")
    def compute_adjustment(
        self, population: QuantileCurve, latents: Floats, factors: Floats | None = None
    ) -> Adjustment:
        """Return each row's adjustment to external sources, given a coarse survey's `factors`."""
        external_latents = latents[:, self._external_offset :]
        return self._conditioner.compute_adjustment(population, external_latents, factors)

    @np.errstate(all="ignore")
    def simulate_prior_surveys(
        self, latents: Floats, prior_latents: Floats
    ) -> tuple[TabulatedDraws, TabulatedDraws]:
        """Return the populations at `latents`, and their surveys under `prior_latents`."""
        mechanisms, population = self.compute_base_population(latents)
        mechanisms = replace(mechanisms, values=self.compute_parameters(prior_latents))
        return mechanisms.replace_incomes(population).to_tabulated(), mechanisms.apply_mechanisms(
            population
        ).to_tabulated()

    @property
    def _min_index(self) -> float:
        return max(self.min_tail_index, 1.02)

    @property
    def _external_offset(self) -> int:
        return len(self.free_names) + TAIL + self.shapes.rank

    @cached_property
    def _conditioner(self) -> ExternalConditioner:
        assert self.observed is not None
        centre = self.survey.upper_refined.centre
        identity = MechanismDraws(MechanismMaps(), MechanismMaps(), {})
        slopes = self._build_slope_function(np.zeros(1, dtype=np.intp), None)
        baseline = identity.rebuild_population(centre.body, centre.first_positive, slopes)
        return ExternalConditioner(self.observed, self.survey, baseline)

    @cached_property
    def _prior(self) -> ShapePrior:
        body = self.survey.body
        above, positive = (
            body.above[:, index].mean() for index in (-1, self.survey.first_positive)
        )
        return self.shapes.tabulate_on_grid(float(compute_rank_logits(above, positive)))

    def _fit_shape(self, latents: Floats) -> ShapeFit:
        """Invert the mechanisms on the survey's quantiles, and evaluate the shape prior there."""
        shape_latents = latents[:, len(self.free_names) : self._external_offset]
        evidence = self.evidence
        prior = self._prior
        forms = self.misreporting.form, self.nonresponse.form
        mechanisms = MechanismDraws(*forms, self.compute_parameters(latents))
        quantiles = evidence.to_curve(len(shape_latents))
        component = np.searchsorted(np.cumsum(prior.weight)[:-1], ndtr(shape_latents[:, COMPONENT]))
        mean_slopes = self._build_slope_function(component, None)
        true = mechanisms.rebuild_population(quantiles, FIRST_POSITIVE, mean_slopes).select_columns(
            slice(quantiles.node_count)
        )
        cells = compute_cells(true)
        # The derivative of each true state in the reported one, which also scales the noise.
        elasticities = mechanisms.compute_elasticities(true.above, quantiles.income)[:, 2:]
        cell_elasticities = (elasticities[:, :-1] + elasticities[:, 1:]) / 2
        jacobian = evidence.cells.increments * cell_elasticities / cells.increments
        fitted = prior.condition_on_states(
            component,
            np.exp(prior.size_sd * shape_latents[:, SIZE]),
            cells.logits,
            cells.states + np.minimum(evidence.noise, 0.3) / 2,  # the log of a gap is biased low
            evidence.noise * jacobian**2,
            shape_latents[:, TAIL:][:, ::-1],
        )
        log_likelihood = fitted.log_density + np.log(jacobian).sum(axis=1)
        slopes = self._build_slope_function(component, fitted.coefficients)
        # A large scale factor counts as misfit too.
        chi_square = fitted.chi_square + np.maximum(shape_latents[:, SIZE], 0.0) ** 2
        if evidence.top is not None:
            top = mechanisms.invert_survey(quantiles, FIRST_POSITIVE, slopes).reported_top
            log_excess, (observed_excess, variance) = np.log(top.compute_top_excess()), evidence.top
            log_likelihood = log_likelihood + _compute_log_density(
                log_excess, observed_excess, math.sqrt(variance)
            )
            chi_square = chi_square + (log_excess - observed_excess) ** 2 / variance
        is_too_heavy = mechanisms.compute_replacement_slope(quantiles) * self._min_index >= 1
        log_likelihood = np.where(is_too_heavy, -np.inf, log_likelihood)
        return ShapeFit(mechanisms, log_likelihood, chi_square, slopes)

    def _build_slope_function(self, component: Ints, coefficients: Floats | None) -> Slopes:
        """Return a function for the slopes, smoothly capped at the inverse minimum tail index."""
        cap = -math.log(self._min_index)

        def compute_slopes(logits: Floats) -> Floats:
            states = self._prior.compute_states(component, logits, coefficients)
            excess = np.log1p(np.exp(np.minimum(_CAP_SHARPNESS * (states - cap), 200.0)))
            return np.exp(states - excess / _CAP_SHARPNESS)

        return compute_slopes

    def _get_survey_indices(self, latents: Floats) -> Ints:
        order = self.survey.order
        position = (ndtr(latents[:, len(self.free_names) + MEMBER]) * order.size).astype(np.intp)
        return order[np.minimum(position, order.size - 1)]

    def _invert_mechanisms(
        self, shape_fit: ShapeFit, source: ReportedSurvey | CoarseSurvey, survey_indices: Ints
    ) -> QuantileCurve:
        survey = source.body.select_rows(survey_indices), source.first_positive, shape_fit.slopes
        if self.observed:  # more informative on the top than the survey's few top records
            return shape_fit.mechanisms.rebuild_population(*survey)
        inverted = shape_fit.mechanisms.invert_survey(*survey)
        return inverted.match_top_excess(self.survey.excess[survey_indices])

    def _compute_population(
        self,
        shape_fit: ShapeFit,
        latents: Floats,
        source: ReportedSurvey | CoarseSurvey,
        factors: Floats | None = None,
    ) -> QuantileCurve:
        curve = shape_fit.mechanisms.replace_incomes(
            self._invert_mechanisms(shape_fit, source, self._get_survey_indices(latents))
        )
        if not self.observed:
            return curve
        return self.compute_adjustment(curve, latents, factors).apply_to(curve)

    def _compute_external_term(self, shape_fit: ShapeFit) -> Floats:
        centre = self.survey.upper_refined.centre
        rows = np.zeros(shape_fit.chi_square.size, np.intp)
        inverted = self._invert_mechanisms(shape_fit, centre, rows)
        population = shape_fit.mechanisms.replace_incomes(inverted)
        return self._conditioner.log_likelihood(population, centre.factors)

    def _compute_block_terms(self, latents: Floats) -> Floats:
        shape_fit = self._fit_shape(latents)
        columns = [shape_fit.log_likelihood]
        if self.observed:
            columns.append(self._compute_external_term(shape_fit))
        if self.statistics:
            coarse_survey = self.survey.upper_refined if self.observed else self.survey.coarse
            factors = coarse_survey.factors[self._get_survey_indices(latents)]
            population = self._compute_population(shape_fit, latents, coarse_survey, factors)
            amounts = CoarseSurvey.compute_amounts(population, factors)
            shares = 1 - np.array([parse_lower_rank(name) for name in self.statistics])
            mean = amounts.sum(axis=1)
            income_above = population.evaluate_top_shares(shares, amounts)[1]
            for share, amount, statistic in zip(
                shares, income_above.T, self.statistics.values(), strict=True
            ):
                fitted = mean if share == 1 else amount / mean
                columns.append(_compute_log_density(fitted, *statistic))
        return np.column_stack(columns)

    def _correct_block(self, latents: Floats) -> tuple[np.ndarray, ...]:
        shape_fit, survey_indices = self._fit_shape(latents), self._get_survey_indices(latents)
        population = self._compute_population(shape_fit, latents, self.survey)
        if self.observed:
            slope = population.compute_tail_slope(*_FAR_SHARES)
        else:
            slope = shape_fit.slopes(np.tile(_FAR_TAIL, (len(latents), 1)))[:, 0]
        index = 1 / np.maximum(slope, shape_fit.mechanisms.compute_replacement_slope(population))
        return *population, survey_indices, shape_fit.chi_square, index


def list_source_names(
    observed: ExternalObservations | None, statistics: Iterable[str]
) -> list[str]:
    """List the external sources in likelihood order. A table and a rich list count as one."""
    return [*(["_and_".join(observed.sources)] if observed else []), *statistics]


def _split_blocks(latents: Floats) -> list[Floats]:
    return np.array_split(latents, -(-len(latents) // _BLOCK_SIZE))


def _compute_log_density(values: Floats, mean: float, sd: float) -> Floats:
    return -0.5 * ((values - mean) / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))


class CorrectionSampler:
    """An importance sampler that starts from the prior. Each `extend_sample` adds a round."""

    def __init__(self, corrections: Sequence[Correction], rng: np.random.Generator) -> None:
        self._corrections, self._rng = corrections, rng
        self._shared_count = len(corrections[0].free_names)
        # A Latin hypercube, so that each spike gets exactly its share of the draws.
        dimension = self._shared_count + ADAPTED * len(corrections)
        strata = np.tile(np.arange(PRIOR_DRAW_COUNT), (dimension, 1))
        ranks = (rng.permuted(strata, axis=1) + rng.random(strata.shape)) / PRIOR_DRAW_COUNT
        self._sample = ImportanceSample(ndtri(ranks.T))
        self.latents = [np.empty((0, correction.dimension)) for correction in corrections]
        # By survey, a column for its shape and one for each of its external sources.
        self._terms = [np.empty((0, 1 + len(correction.sources))) for correction in corrections]
        self._evaluate_points(self._sample.points)

    def __len__(self) -> int:
        return len(self._sample.points)

    def extend_sample(self, max_count: int) -> None:
        size = min(max(_MIN_ROUND_SIZE, int(_GROWTH * (len(self) - PRIOR_DRAW_COUNT))), max_count)
        self._evaluate_points(self._sample.add_points(self._sum_log_likelihoods(), size, self._rng))

    def compute_weights(self, source_count: int | None = None) -> Floats:
        """Return weights given the first `source_count` sources: the shape, then external ones."""
        log_likelihoods = self._sum_log_likelihoods(source_count)
        return normalize_weights(self._sample.compute_log_weights(log_likelihoods))

    @property
    def effective_size(self) -> float:
        return compute_kish_ess(self.compute_weights())

    def estimate_log_evidence(self) -> tuple[float, float]:
        """Return the log marginal likelihood and its Monte Carlo error."""
        estimate = log_sum_exp(self._sample.compute_log_weights(self._sum_log_likelihoods()))
        return float(estimate), max(1 / self.effective_size - 1 / len(self), 0.0) ** 0.5

    def resample_indices(self, size: int, source_count: int | None = None) -> Ints:
        """Resample `size` indices. Duplicates are adjacent, as after rejections in a Markov
        chain, so that a chain's effective sample size accounts for them."""
        order = self._rng.permutation(len(self))
        return order[resample_indices(self.compute_weights(source_count)[order], size, self._rng)]

    def _sum_log_likelihoods(self, source_count: int | None = None) -> Floats:
        return np.sum([terms[:, :source_count].sum(axis=1) for terms in self._terms], axis=0)

    def _evaluate_points(self, points: Floats) -> None:
        shared = points[:, : self._shared_count]
        parts = np.hsplit(points[:, self._shared_count :], len(self._corrections))
        for index, (correction, adapted) in enumerate(zip(self._corrections, parts, strict=True)):
            remaining_count = correction.dimension - self._shared_count - ADAPTED
            remaining = self._rng.standard_normal((len(points), remaining_count))
            latents = np.hstack([shared, adapted, remaining])
            self.latents[index] = np.vstack([self.latents[index], latents])
            self._terms[index] = np.vstack(
                [self._terms[index], correction.compute_log_likelihoods(latents)]
            )
