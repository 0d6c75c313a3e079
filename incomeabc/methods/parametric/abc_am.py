"""ABC with adaptive Metropolis: Silva's (2023) Algorithm 2."""

from collections.abc import Sequence

import numpy as np

from incomeabc.data.types import Unit
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.measures.summary import Quantity
from incomeabc.methods.common.posterior_checks import summarize_posterior
from incomeabc.methods.common.protocol import ProgressGenerator, State
from incomeabc.methods.common.summaries import CONVERGENCE_LIMITS, describe_convergence_failure
from incomeabc.methods.parametric.abc_matching import AbcSetup
from incomeabc.methods.parametric.adaptive_metropolis import (
    build_initial_proposal,
    init_chain,
    restore_chain,
    run_chain,
    search_particles,
)
from incomeabc.models.compiled_model import SIMULATION_PRECISION
from incomeabc.models.likelihoods.posterior import Posterior
from incomeabc.numerics.hooks import evaluate_target
from incomeabc.numerics.random import create_stream
from incomeabc.results.posterior import ParameterPosterior
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.samplers.tempering import Particles
from incomeabc.samplers.weights import find_tempering_exponent
from incomeabc.spec.root import Spec

_PUBLISHED_LENGTHS = 250_000, 0.2  # J, and J0 as a share of it
_FINITE_VARIANCE = 2.0
_MIN_ACCEPTANCE = 0.02  # below this rate, the bandwidth is too small
# `tau: auto` lets the kernel keep this share of the effective simulations at the best fit.
_AUTO_SHARE = 0.2


class AbcAmEstimator:
    def __init__(self, spec: Spec, unit: Unit) -> None:
        self._settings = spec.sampler
        self._setup = AbcSetup(spec, unit, _FINITE_VARIANCE, prefers_shares=False)
        self._context = self._setup.context
        self._total, self._warm_up = spec.sampler.resolve_iterations(*_PUBLISHED_LENGTHS)
        self._space = self._context.build_space(natural=True)
        build_initial_proposal(spec.sampler, self._space, np.eye(self._space.dimension))
        self.task_count = spec.sampler.chains or 1

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        settings = self._settings
        tau = float(checkpoint["tau"]) if checkpoint else (yield from self._choose_bandwidth())
        posterior = Posterior(self._space, SIMULATION_PRECISION, self._setup.build_likelihood(tau))
        if checkpoint is None:
            rng = np.random.default_rng(seed)
            particles = yield from self._search_start(tau, rng)
            chain = init_chain(posterior, particles, settings, self._warm_up, rng, settings.M)
        else:
            chain = restore_chain(checkpoint)
        stride = max(self._setup.simulations_per_step // (settings.M * settings.Z), 1)
        positions, log_likelihoods = yield from run_chain(
            posterior.target, chain, self._total, stride, checkpoint, {"tau": np.array(tau)}
        )
        thetas = self._space.to_thetas(positions)
        frame = self._context.build_frame(
            thetas,
            iteration=np.arange(self._warm_up, self._total) + 1,
            distance=tau * np.sqrt(-2 * log_likelihoods),
        )
        info = {"tau": tau, "acceptance": int(chain.sampling_moves) / log_likelihoods.size}
        exports = {} if index else self._context.build_exports(thetas)
        return TaskOutput([frame], info, exports=exports)

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        chains = [output.chains[0] for output in outputs]
        quantities, warnings, notes = summarize_posterior(self._context, chains)
        tau = outputs[0].info["tau"]
        acceptance = float(np.mean([output.info["acceptance"] for output in outputs]))
        failures = []
        monitored, limits = [*self._context.free_names, "gini"], CONVERGENCE_LIMITS["abc-am"]
        if failure := describe_convergence_failure(quantities, monitored, limits):
            code, remedy = "parametric.abc_am_not_converged", {"iteration_count": self._total}
            if acceptance < _MIN_ACCEPTANCE:
                code, remedy = "parametric.abc_am_low_acceptance", {"tau": tau}
            failures.append(
                make_diagnostic(code, (), failure=failure, acceptance=acceptance, **remedy)
            )
        if self._settings.M > 1 and self._settings.step == "best-of":
            notes.append(make_diagnostic("parametric.abc_am_inexact_step"))
        return self._context.build_result(
            "abc-am",
            [*quantities, Quantity("acceptance_rate", acceptance), Quantity("tau", tau)],
            ParameterPosterior(),
            [*failures, *warnings, *self._setup.check_tolerance(quantities, "sampler.tau"), *notes],
            converged=not failures,
        )

    def _search_start(self, tau: float, rng: np.random.Generator) -> ProgressGenerator[Particles]:
        likelihood = self._setup.build_likelihood(tau)
        posterior = Posterior(self._context.build_space(), SIMULATION_PRECISION, likelihood)
        return search_particles(posterior, rng)

    def _choose_bandwidth(self) -> ProgressGenerator[float]:
        if self._settings.tau != "auto":
            return self._settings.tau
        # The pilot's seed is fixed, so that all of a unit's chains have the same target.
        rng = np.random.default_rng(0)
        min_tau = 1e-6 * self._context.median
        positions, _, log_likelihoods = yield from self._search_start(min_tau, rng)
        distance = Posterior(self._space, SIMULATION_PRECISION, self._setup.build_likelihood())
        best = np.repeat(positions[np.argsort(-log_likelihoods)[:10]], 100, axis=0)
        distances = evaluate_target(distance.target, best, create_stream(rng))[1]
        return find_tempering_exponent(-0.5 * distances**2, _AUTO_SHARE, min_tau**-2) ** -0.5
