"""ABC-SMC for Lorenz curves: Kobayashi and Kakamu's (2019) Algorithm 1."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from incomeabc.data.types import Unit
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.errors import UnitError
from incomeabc.measures.catalogue import parse_measure
from incomeabc.measures.summary import Quantity
from incomeabc.methods.common.posterior_checks import summarize_posterior
from incomeabc.methods.common.protocol import Progress, ProgressGenerator, State, create_stage_rng
from incomeabc.methods.common.summaries import CONVERGENCE_LIMITS
from incomeabc.methods.parametric.abc_matching import AbcSetup
from incomeabc.models.compiled_model import SIMULATION_PRECISION
from incomeabc.models.likelihoods.posterior import Likelihood, Posterior
from incomeabc.numerics.diagnostics import compute_interval, compute_kish_ess
from incomeabc.numerics.random import create_stream
from incomeabc.results.details import FitDetails
from incomeabc.results.posterior import ParameterPosterior
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.samplers import abc_smc
from incomeabc.samplers.abc_smc import AbcParticles
from incomeabc.spec.root import Spec

_PUBLISHED_PARTICLES = 3000
# The adaptive schedule keeps this share of a generation, and stops below this acceptance.
_SURVIVAL_SHARE, _MIN_ACCEPTANCE = 0.3, 0.01
_CURVE_RANKS = np.array([0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8])
_MAX_LISTED_GROUPS = 20


@dataclass(frozen=True)
class Generation:
    population: AbcParticles
    tolerance: float
    attempts: int
    log_evidence: float


class AbcSmcEstimator:
    task_count = 1

    def __init__(self, spec: Spec, unit: Unit) -> None:
        self._settings = spec.sampler
        self._setup = AbcSetup(spec, unit, 1.0, prefers_shares=True)
        self._context = self._setup.context
        self._space = self._context.build_space(natural=True)
        self._size = spec.sampler.particles or _PUBLISHED_PARTICLES

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        likelihood = self._setup.build_likelihood()
        deadline = time.monotonic() + (self._settings.seconds or math.inf)
        generations = [] if checkpoint is None else _restore_generations(checkpoint)
        unmet_tolerance = None
        while (tolerance := self._choose_tolerance(generations)) is not None:
            rng = create_stage_rng(seed, len(generations))
            generation = yield from self._sample_generation(
                likelihood, generations, tolerance, rng, deadline
            )
            if generation is None:
                unmet_tolerance = tolerance
                break
            generations.append(generation)
        if not generations:
            raise UnitError(
                f"the first tolerance, {unmet_tolerance:g}, was not reached within the budget. "
                "Raise it, or leave `sampler.tolerances` out; check too that the priors suit the "
                "data."
            )
        return self._build_output(generations, unmet_tolerance)

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        info = outputs[0].info
        last, gaps = info["generations"][-1], info["gaps"]
        quantities, warnings, notes = summarize_posterior(self._context, outputs[0].chains)
        quantities += [Quantity(name, last[name]) for name in ("tolerance", "log_evidence")]
        quantities += [
            Quantity("acceptance_rate", 1 / (1 + last["rejections_per_particle"])),
            Quantity("simulations", sum(item["simulations"] for item in info["generations"])),
            Quantity("largest_share_gap", max(gaps)),
        ]
        if len(gaps) < _MAX_LISTED_GROUPS:
            quantities += [Quantity(f"share_gap_{k}", gap) for k, gap in enumerate(gaps, 1)]
        failures = []
        if info["missed"] is None:
            warnings += self._setup.check_tolerance(quantities, "sampler.tolerances")
        else:
            tolerances = {"tolerance": info["missed"], "last_tolerance": last["tolerance"]}
            failures.append(make_diagnostic("parametric.abc_smc_tolerance_unmet", **tolerances))
        if last["ess"] < CONVERGENCE_LIMITS["abc-smc"].min_ess:
            failures.append(make_diagnostic("parametric.abc_smc_low_ess", ess=last["ess"]))
        details = FitDetails(
            likelihood="abc-shares" if self._setup.by_shares else "abc-glc",
            generations=info["generations"],
            evidence_curve=info["evidence_curve"],
            gaps=gaps,
        )
        return self._context.build_result(
            "abc-smc",
            quantities,
            ParameterPosterior(),
            [*failures, *warnings, *notes],
            converged=not failures,
            details=details,
        )

    def _choose_tolerance(self, generations: Sequence[Generation]) -> float | None:
        schedule = self._settings.tolerances
        if schedule is not None:
            return schedule[len(generations)] if len(generations) < len(schedule) else None
        if not generations:
            return math.inf
        last = generations[-1].population
        if self._size < _MIN_ACCEPTANCE * generations[-1].attempts or len(generations) >= 100:
            return None
        level = 1 - 2 * _SURVIVAL_SHARE
        return compute_interval(last.distances, last.weights, level, "equal-tailed")[0]

    def _sample_generation(
        self,
        likelihood: Likelihood,
        generations: Sequence[Generation],
        tolerance: float,
        rng: np.random.Generator,
        deadline: float,
    ) -> ProgressGenerator[Generation | None]:
        """Sample a generation, or return None if the budget is or will clearly be exhausted."""
        space, group_count = self._space, self._setup.groups.ranks.size
        posterior = Posterior(space, SIMULATION_PRECISION, likelihood)
        statistics = likelihood.context.simulated[:group_count]
        observed = likelihood.context.observed[:group_count]
        population = AbcParticles.allocate_arrays(self._size, space.dimension, group_count)
        budget = self._settings.simulations - sum(generation.attempts for generation in generations)
        if generations:
            previous = generations[-1].population
            proposal = abc_smc.build_kernel_proposal(previous, observed, self._setup.used)
        stream, filled, attempts = create_stream(rng), 0, 0
        while filled < self._size:
            is_feasible = (filled + 4 * math.sqrt(filled) + 8) * budget >= self._size * attempts
            if attempts >= budget or not is_feasible or time.monotonic() > deadline:
                return None
            batch_size = min(self._setup.simulations_per_step, budget - attempts)
            if not generations:
                batch_size = min(batch_size, 2 * self._size)
                proposal = abc_smc.build_prior_proposal(space.sample_prior(rng, batch_size)[0])
            filled, attempt_count = abc_smc.fill_population(
                posterior.target,
                statistics,
                proposal,
                tolerance,
                population,
                filled,
                batch_size,
                stream,
            )
            attempts += attempt_count
            stages = len(self._settings.tolerances or range(len(generations) + 2))
            yield Progress(
                (len(generations) + filled / self._size) / stages,
                (lambda: _serialize_generations(generations)) if generations else None,
            )
        population = abc_smc.reweight_particles(population, proposal)
        if generations:
            # Later generations are weighted by the untruncated prior, so renormalise.
            feasible_mass = space.sample_prior(np.random.default_rng(0), 4000)[1]
            log_weights = population.log_weights - math.log(feasible_mass)
            population = population._replace(log_weights=log_weights)
        log_evidence = abc_smc.estimate_log_evidence(population, attempts)
        return Generation(population, tolerance, attempts, log_evidence)

    def _build_output(
        self, generations: Sequence[Generation], unmet_tolerance: float | None
    ) -> TaskOutput:
        context, last = self._context, generations[-1].population
        rows, frames, curve = [], [], []
        for number, generation in enumerate(generations, 1):
            population, attempts = generation.population, generation.attempts
            row = {
                "generation": number,
                "tolerance": generation.tolerance,
                "rejections_per_particle": attempts / self._size - 1,
                "ess": compute_kish_ess(population.weights),
            }
            if math.isinf(generation.tolerance):
                row["tolerance"] = float(population.distances.max())
            rows.append(row | {"simulations": attempts, "log_evidence": generation.log_evidence})
            thetas = self._space.to_thetas(population.positions)
            columns = {
                name: thetas[:, context.model.find_parameter(name).slot]
                for name in context.reported_names
            }
            columns |= context.model.compute_measures(thetas, [parse_measure("gini")])
            particle_columns = {"weight": population.weights, "distance": population.distances}
            frames.append(pl.DataFrame(row | particle_columns | columns))
            curve.append((row["tolerance"], generation.log_evidence))
        for gap in np.quantile(last.distances, _CURVE_RANKS[::-1]):
            log_evidence = abc_smc.estimate_log_evidence(last, generations[-1].attempts, gap)
            curve.append((float(gap), log_evidence))
        shares = last.statistics
        if not self._setup.by_shares:
            shares = np.cumsum(shares, axis=1) / shares.sum(axis=1, keepdims=True)
        assert self._setup.groups.income_share is not None
        gaps = np.abs(last.weights @ shares - np.cumsum(self._setup.groups.income_share))[:-1]
        return TaskOutput(
            [context.build_frame(thetas, weight=last.weights, distance=last.distances)],
            {
                "generations": rows,
                "missed": unmet_tolerance,
                "gaps": gaps.tolist(),
                "evidence_curve": curve,
            },
            {"generations": pl.concat(frames)},
            context.build_exports(thetas, last.weights),
        )


def _serialize_generations(generations: Sequence[Generation]) -> State:
    columns = zip(*(generation.population for generation in generations), strict=True)
    scalars = [(item.tolerance, item.attempts, item.log_evidence) for item in generations]
    stored = dict(zip(AbcParticles._fields, map(np.array, columns), strict=True))
    return stored | {"figures": np.array(scalars)}


def _restore_generations(state: State) -> list[Generation]:
    return [
        Generation(
            AbcParticles(*(np.array(state[name][number]) for name in AbcParticles._fields)),
            float(tolerance),
            int(attempts),
            float(log_evidence),
        )
        for number, (tolerance, attempts, log_evidence) in enumerate(state["figures"])
    ]
