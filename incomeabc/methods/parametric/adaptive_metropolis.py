"""Adaptive Metropolis in resumable steps, and `am`: Silva's (2023) Algorithm 1 on an exact
likelihood.
"""

from collections.abc import Sequence

import numpy as np

from incomeabc.data.types import Unit
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.errors import SpecError
from incomeabc.methods.common.protocol import Progress, ProgressGenerator, State
from incomeabc.methods.parametric.likelihood_selection import LikelihoodSelector
from incomeabc.methods.parametric.mode import build_objective, sample_around_mode
from incomeabc.methods.parametric.summary import (
    build_chain_result,
    compute_fit_statistics,
    predict_shares,
)
from incomeabc.models.compiled_model import SAMPLING_PRECISION
from incomeabc.models.likelihoods.posterior import Posterior
from incomeabc.models.space import ParameterSpace
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.hooks import Target, evaluate_target
from incomeabc.numerics.jit import Record
from incomeabc.numerics.random import create_stream
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.samplers import adaptive
from incomeabc.samplers.optimiser import find_maximum
from incomeabc.samplers.tempering import Particles, iter_tempering_stages
from incomeabc.samplers.weights import compute_covariance
from incomeabc.spec.root import Spec
from incomeabc.spec.sampler import SamplerSpec

# The search for a starting point tempers until acceptance falls below this rate.
_SEARCH_PARTICLES, _SEARCH_ACCEPTANCE = 200, 0.06
# The search ends on a wider target than the chain's, and small steps adapt faster.
_COVARIANCE_SHRINKAGE = 0.05
_KEY = "sampler.Sigma0"
_DEFAULT_J, _DEFAULT_WARM_UP = 100_000, 0.1
_START_COUNT = 200


def build_initial_proposal(
    settings: SamplerSpec, space: ParameterSpace, covariance_estimate: Floats
) -> Floats:
    """Return Σ0 from the spec. Omitted coordinates get variances from `covariance_estimate`."""
    proposal = adaptive.compute_optimal_scale(space.dimension) * covariance_estimate
    entries, names = settings.Sigma0, space.names
    if entries is None:
        return proposal
    proposal = np.diag(proposal.diagonal())
    if isinstance(entries, dict):
        for name, variance in entries.items():
            canonical = space.model.find_parameter(name, f"{_KEY}.{name}").name
            if canonical in names:
                proposal[names.index(canonical), names.index(canonical)] = variance
    else:
        proposal[: len(names), : len(names)] = _parse_matrix(entries, space)
    if not np.allclose(proposal, proposal.T, rtol=1e-8, atol=0):
        raise SpecError("the matrix is not symmetric.", _KEY)
    try:
        np.linalg.cholesky(proposal)
    except np.linalg.LinAlgError:
        raise SpecError(
            "it is not positive definite. Every variance must be positive, and every correlation "
            "less than 1 in size.",
            _KEY,
        ) from None
    return proposal


def _parse_matrix(entries: tuple, space: ParameterSpace) -> Floats:
    """Parse `entries`, which cover the free parameters, or all with the fixed ones ignored."""
    all_names = [parameter.name for parameter in space.model.parameters]
    covered = all_names if len(entries) == len(all_names) else space.names
    is_square = all(len(row) == len(entries) for row in entries if isinstance(row, tuple))
    if len(entries) != len(covered) or not is_square:
        raise SpecError(
            f"its size is {len(entries)}, but there are {len(space.names)} free parameters: "
            f"{', '.join(space.names)}. Give a variance or a full row for each, in that order.",
            _KEY,
        )
    matrix = np.array(entries, dtype=float)
    rows = [covered.index(name) for name in space.names]
    return (np.diag(matrix) if matrix.ndim == 1 else matrix)[np.ix_(rows, rows)]


def search_particles(
    posterior: Posterior, rng: np.random.Generator
) -> ProgressGenerator[Particles]:
    """Temper prior draws towards `posterior`, and return them in natural coordinates."""
    space = posterior.space
    draws = space.sample_prior(rng, _SEARCH_PARTICLES)[0]
    for stage in iter_tempering_stages(posterior.target, draws, space.encode_spike_patterns, rng):
        if stage.acceptance < _SEARCH_ACCEPTANCE:
            break
        yield Progress(0.0)
    return stage.particles._replace(positions=space.to_values(stage.particles.positions))


def init_chain(
    posterior: Posterior,
    particles: Particles,
    settings: SamplerSpec,
    warm_up: int,
    rng: np.random.Generator,
    try_count: int = 1,
) -> Record:
    """Start a chain at the best of `particles`, with their covariance as its first estimate."""
    positions = posterior.space.to_positions(particles.positions)
    log_prior = evaluate_target(posterior.target, positions)[0]
    best = np.argmax(np.where(np.isfinite(log_prior), particles.log_likelihood, -np.inf))
    covariance_estimate = compute_covariance(positions, np.full(len(positions), 1 / len(positions)))
    return adaptive.init_chain(
        positions[best],
        log_prior[best],
        particles.log_likelihood[best],
        create_stream(rng),
        initial_covariance=_COVARIANCE_SHRINKAGE * covariance_estimate,
        first_proposal=build_initial_proposal(settings, posterior.space, covariance_estimate),
        warm_up=warm_up,
        tries=try_count,
        best_of=settings.step == "best-of",
    )


def restore_chain(state: State) -> Record:
    return np.frombuffer(bytearray(state["chain"].tobytes()), adaptive.CHAIN).view(np.recarray)[0]


def run_chain(
    target: Target,
    chain: Record,
    total: int,
    stride: int,
    checkpoint: State | None,
    extra: State,
) -> ProgressGenerator[tuple[Floats, Floats]]:
    """Return positions and log-likelihoods after warm-up. Each checkpoint includes `extra`."""
    warm_up = int(chain.warm_up)
    positions = np.empty((total - warm_up, chain.dimension))
    log_likelihoods = np.empty(total - warm_up)
    draw_count = max(int(chain.iteration) - warm_up, 0)
    if checkpoint is not None:
        positions[:draw_count] = checkpoint["positions"]
        log_likelihoods[:draw_count] = checkpoint["scores"]

    def build_checkpoint() -> State:
        trace = {"positions": positions[:draw_count], "scores": log_likelihoods[:draw_count]}
        return {"chain": np.frombuffer(chain.tobytes(), np.uint8), **trace, **extra}

    while chain.iteration < total:
        is_warm_up = chain.iteration < warm_up
        length = min(stride, (warm_up if is_warm_up else total) - int(chain.iteration))
        draws = adaptive.run_chain(target, chain, length)
        if not is_warm_up:
            rows = slice(draw_count, draw_count + length)
            positions[rows], log_likelihoods[rows] = draws
            draw_count += length
        yield Progress(int(chain.iteration) / total, build_checkpoint)
    return positions, log_likelihoods


class AdaptiveMetropolisEstimator:
    def __init__(self, spec: Spec, unit: Unit) -> None:
        self._settings = spec.sampler
        self._selector = LikelihoodSelector(spec, unit)
        self._context = self._selector.context
        # Σ0 is in natural coordinates. Without it, logs and logits mix better.
        self._space = self._context.build_space(natural=spec.sampler.Sigma0 is not None)
        build_initial_proposal(spec.sampler, self._space, np.eye(self._space.dimension))
        self._total, self._warm_up = spec.sampler.resolve_iterations(_DEFAULT_J, _DEFAULT_WARM_UP)
        self.task_count = spec.sampler.chains or 1

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        selector, space = self._selector, self._space
        posterior = selector.build_posterior(space, SAMPLING_PRECISION)
        if checkpoint is None:
            rng = np.random.default_rng(seed)
            particles = yield from self._search_start(rng)
            chain = init_chain(posterior, particles, self._settings, self._warm_up, rng)
        else:
            chain = restore_chain(checkpoint)
        positions, log_likelihoods = yield from run_chain(
            posterior.target, chain, self._total, selector.evaluations_per_step, checkpoint, {}
        )
        thetas, best = space.to_thetas(positions), positions[log_likelihoods.argmax()]
        if space.is_smooth:
            axes = np.diag(positions.std(axis=0) + 1e-9)
            log_likelihood = build_objective(posterior, with_prior=False)
            best = find_maximum(log_likelihood, best[None], axes).position
        info = {
            "acceptance": int(chain.sampling_moves) / log_likelihoods.size,
            "statistics": compute_fit_statistics(selector, space, best, space.is_smooth),
            "shares": predict_shares(self._context, thetas),
        }
        iteration = np.arange(self._warm_up, self._total) + 1
        frame = self._context.build_frame(
            thetas, iteration=iteration, log_likelihood=log_likelihoods
        )
        exports = {} if index else self._context.build_exports(thetas)
        return TaskOutput([frame], info, exports=exports)

    def _search_start(self, rng: np.random.Generator) -> ProgressGenerator[Particles]:
        space = self._context.build_space()
        posterior = self._selector.build_posterior(space, SAMPLING_PRECISION)
        if not space.is_smooth:
            return (yield from search_particles(posterior, rng))
        draws = sample_around_mode(self._selector, space, rng, _START_COUNT)
        return Particles(space.to_values(draws), *evaluate_target(posterior.target, draws))

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        return build_chain_result(
            self._selector,
            "am",
            outputs,
            make_warning=lambda failure: make_diagnostic(
                "parametric.am_not_converged", failure=failure, iteration_count=self._total
            ),
        )
