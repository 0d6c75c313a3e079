"""The default for a parametric model: it needs no tuning and runs until convergence.

Independent runs of tempered SMC find the posterior's modes, and multistart optimisation adds any
narrow ones. A mixture fitted to them all is the proposal for one Markov chain per run. Rounds of
sampling, each refitting the mixture, continue until the last round meets the R-hat and ESS targets.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from incomeabc.data.types import Unit
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.measures.catalogue import parse_measure
from incomeabc.measures.summary import Quantity
from incomeabc.methods.common.protocol import Progress, ProgressGenerator, State, create_stage_rng
from incomeabc.methods.common.summaries import CONVERGENCE_LIMITS
from incomeabc.methods.parametric.likelihood_selection import LikelihoodSelector
from incomeabc.methods.parametric.mode import sample_around_mode, sample_start_points, search_modes
from incomeabc.methods.parametric.summary import (
    build_chain_result,
    compute_fit_statistics,
    predict_shares,
)
from incomeabc.models.compiled_model import SAMPLING_PRECISION
from incomeabc.models.likelihoods.posterior import Posterior
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.diagnostics import compute_chain_ess, compute_kish_ess, compute_rhat
from incomeabc.numerics.hooks import Target, evaluate_target
from incomeabc.numerics.random import create_stream
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.samplers.mixture import NormalComponents, ProposalMixture, fit_mixture
from incomeabc.samplers.tempering import Particles, iter_tempering_stages, move_particles
from incomeabc.samplers.weights import log_sum_exp, normalize_weights
from incomeabc.spec.root import Spec

_RUN_COUNT, _PARTICLE_COUNT, _BUDGET = 4, 200, 400_000
_WARM_UP_MOVES = 12
_THINNED_LENGTH = 2000  # draws per chain, to which a long round is thinned
_CANDIDATE_COUNT, _EVIDENCE_DRAWS = 40, 4000


class Round(NamedTuple):
    """The initial state of a sampling round. Its generator is derived from `number`."""

    number: int
    length: int
    total_iterations: int  # iterations per chain so far
    pool: Floats  # a row per run, of the points that the mixture is fitted to
    modes: NormalComponents

    def to_checkpoint(self) -> State:
        return {"counts": np.array(self[:3]), "pool": self.pool, **self.modes._asdict()}


class TemperedSmcEstimator:
    task_count = 1

    def __init__(self, spec: Spec, unit: Unit) -> None:
        self._settings = spec.sampler
        self._selector = LikelihoodSelector(spec, unit)
        self._context = self._selector.context
        self._space = self._context.build_space()
        self._run_count, self._budget = spec.sampler.chains or _RUN_COUNT, spec.sampler.J or _BUDGET

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        posterior = self._selector.build_posterior(self._space, SAMPLING_PRECISION)
        if checkpoint is None:
            pool, modes = yield from self._find_modes(posterior, seed)
            initial_length = self._settings.ess * self._space.dimension**2 // (3 * self._run_count)
            length = min(max(initial_length, _THINNED_LENGTH), self._budget)
            current = Round(0, length, 0, pool, modes)
        else:
            number, length, total_iterations = checkpoint["counts"].tolist()
            modes = NormalComponents(*(checkpoint[name] for name in NormalComponents._fields))
            current = Round(number, length, total_iterations, checkpoint["pool"], modes)
        while True:
            rng = create_stage_rng(seed, self._run_count + 1 + current.number)
            mixture = self._fit_proposal(current.pool, modes, rng)
            trace, acceptance = yield from self._sample_round(
                posterior.target, mixture, current, rng
            )
            length_factor = self._estimate_length_factor(trace)
            total_iterations = current.total_iterations + current.length
            desired_length = int(current.length * np.clip(1.3 * length_factor, 1.3, 4))
            length = min(desired_length, self._budget - total_iterations)
            if length_factor <= 1 or length < current.length:
                return self._build_output(posterior.target, mixture, trace, acceptance, rng)
            current = Round(current.number + 1, length, total_iterations, trace[:, ::2], modes)

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        evidence = outputs[0].info["evidence"]
        return build_chain_result(
            self._selector,
            "tempered-smc",
            outputs,
            min_ess=self._settings.ess,
            make_warning=lambda failure: make_diagnostic(
                "parametric.tempered_smc_not_converged",
                failure=failure,
                iteration_count=self._budget,
            ),
            extra=[Quantity("log_evidence", evidence["estimate"], evidence["sd"])],
        )

    def _find_modes(
        self, posterior: Posterior, seed: np.random.SeedSequence
    ) -> ProgressGenerator[tuple[Floats, NormalComponents]]:
        space, target = self._space, posterior.target
        size = self._settings.particles or _PARTICLE_COUNT
        rng = create_stage_rng(seed, self._run_count)
        if self._selector.name == "micro" and space.is_smooth:
            # Evaluations are expensive and there is one mode, so tempering is skipped.
            points = sample_around_mode(self._selector, space, rng, self._run_count * size)
            pool, moves = points.reshape(self._run_count, size, -1), 2
        else:
            pool, moves = np.empty((self._run_count, size, space.dimension)), _WARM_UP_MOVES
            for run in range(self._run_count):
                run_rng = create_stage_rng(seed, run)
                draws, encode = space.sample_prior(run_rng, size)[0], space.encode_spike_patterns
                for stage in iter_tempering_stages(target, draws, encode, run_rng):
                    pool[run] = stage.particles.positions
                    yield Progress(0.6 * run / self._run_count)
        # Moves under the shared mixture equalise the modes' weights across the runs.
        points = np.concatenate(pool)
        particles = Particles(points, *evaluate_target(target, points))
        candidates = sample_start_points(self._context, space, _CANDIDATE_COUNT)
        modes = search_modes(posterior, points, candidates)
        for _ in range(2):
            mixture = self._fit_proposal(points[None], modes, rng)
            move_particles(target, mixture, particles, create_stream(rng), steps=moves)
            yield Progress(0.6)
        return points.reshape(pool.shape), modes

    def _fit_proposal(
        self, pool: Floats, modes: NormalComponents, rng: np.random.Generator
    ) -> ProposalMixture:
        points = np.concatenate(pool)
        weights = np.full(len(points), 1 / len(points))
        strata = self._space.encode_spike_patterns(points)
        return fit_mixture(points, weights, strata, rng, max_components=6, rounds=15, extra=modes)

    def _sample_round(
        self, target: Target, mixture: ProposalMixture, current: Round, rng: np.random.Generator
    ) -> ProgressGenerator[tuple[Floats, float]]:
        starts = current.pool[:, -1].copy()
        chains, stream = Particles(starts, *evaluate_target(target, starts)), create_stream(rng)
        thin = max(current.length // _THINNED_LENGTH, 1)
        stride = max(self._selector.evaluations_per_step // (thin * self._run_count), 1) * thin
        pieces, accepted, length = [], 0.0, current.length // thin * thin
        for offset in range(0, length, stride):
            steps = min(stride, length - offset)
            piece, rate = move_particles(target, mixture, chains, stream, steps=steps, thin=thin)
            pieces.append(piece)
            accepted += rate * steps
            round_count = current.number + (offset + steps) / length
            yield Progress(1 - 0.4 * 0.5**round_count, current.to_checkpoint)
        return np.concatenate(pieces, axis=1), accepted / length

    def _estimate_length_factor(self, trace: Floats) -> float:
        """Estimate the required round length over the actual one: at most 1 if converged."""
        context, thetas = self._context, self._space.to_thetas(np.concatenate(trace))
        columns = [
            thetas[:, context.model.find_parameter(name).slot]
            for name in context.free_names
            if name in context.reported_names
        ]
        columns.append(context.model.compute_measures(thetas, [parse_measure("gini")])["gini"])
        factor = 0.0
        for column in columns:
            chains = np.nan_to_num(column, nan=1.0).reshape(self._run_count, -1)
            factor = max(factor, self._settings.ess / (compute_chain_ess(chains) or np.inf))
            max_excess = CONVERGENCE_LIMITS["tempered-smc"].max_rhat - 1
            factor = max(factor, ((compute_rhat(chains) or 1.0) - 1) / max_excess)
        return factor or np.inf

    def _build_output(
        self,
        target: Target,
        mixture: ProposalMixture,
        trace: Floats,
        acceptance: float,
        rng: np.random.Generator,
    ) -> TaskOutput:
        context, points = self._context, np.concatenate(trace)
        thetas, thinned = self._space.to_thetas(points), points[:: max(len(points) // 500, 1)]
        best = thinned[evaluate_target(target, thinned)[1].argmax()]
        info = {
            "acceptance": acceptance,
            "evidence": self._estimate_evidence(target, mixture, rng),
            "statistics": compute_fit_statistics(
                self._selector, self._space, best, is_maximum=False
            ),
            "shares": predict_shares(context, thetas),
        }
        iterations = np.tile(np.arange(trace.shape[1]) + 1, self._run_count)
        chains = context.build_frame(thetas, iteration=iterations).iter_slices(trace.shape[1])
        return TaskOutput(list(chains), info, exports=context.build_exports(thetas))

    def _estimate_evidence(
        self, target: Target, mixture: ProposalMixture, rng: np.random.Generator
    ) -> dict[str, float]:
        """Estimate the truncated prior's evidence by importance sampling from `mixture`."""
        draw_count = min(_EVIDENCE_DRAWS, 4 * self._selector.evaluations_per_step)
        draws = mixture.draw_points(rng, draw_count)
        log_weights = np.add(*evaluate_target(target, draws)) - mixture.log_density(draws)
        feasible_mass = self._space.sample_prior(rng, _EVIDENCE_DRAWS)[1]
        variance = 1 / compute_kish_ess(normalize_weights(log_weights)) - 1 / len(draws)
        return {
            "estimate": float(log_sum_exp(log_weights) - np.log(len(draws) * feasible_mass)),
            "sd": float(np.sqrt(variance + (1 - feasible_mass) / _EVIDENCE_DRAWS)),
        }
