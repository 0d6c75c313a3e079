"""Adaptive Metropolis (Haario, Saksman and Tamminen 2001), with one candidate a step or several.

With an exact likelihood this is Silva's (2023) Algorithm 1, and with a simulated one Algorithm 2.
"""

import math

import numpy as np

from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.hooks import MAX_DIMENSION, Target, evaluate_likelihood, evaluate_prior
from incomeabc.numerics.jit import Record, build_dtype, inlined, inner, kernel, make_record
from incomeabc.numerics.random import Stream, draw_category, draw_uniform, fill_normal

MAX_TRIES = 1000
_MATRIX = (MAX_DIMENSION, MAX_DIMENSION)
# The initial covariance estimate has the weight of this many moves per dimension.
_INITIAL_WEIGHT = 3.0
_SCALE = 2.4**2

# A chain's complete state. It contains no address, so its bytes serve as a checkpoint.
CHAIN = build_dtype(
    dimension=int,
    tries=int,
    best_of=bool,  # propose the best of the candidates, rather than take a multiple-try step
    warm_up=int,
    stream=(np.uint64, 1),
    position=MAX_DIMENSION,
    log_prior=float,
    log_likelihood=float,
    iteration=int,
    moves=int,
    sampling_moves=int,  # after the warm-up
    mean=MAX_DIMENSION,
    scatter=_MATRIX,
    initial_covariance=_MATRIX,
    root=_MATRIX,  # the Cholesky factor of the proposal's covariance
)

_CANDIDATES = build_dtype(
    position=(MAX_TRIES, MAX_DIMENSION),
    log_prior=MAX_TRIES,
    log_likelihood=MAX_TRIES,
    probability=MAX_TRIES,
    selected=MAX_DIMENSION,
    noise=MAX_TRIES * MAX_DIMENSION + 16,
)


def compute_optimal_scale(dimension: int) -> float:
    """Return s_d of Gelman, Roberts and Gilks (1996)."""
    return _SCALE / dimension


def init_chain(
    position: Floats,
    log_prior: float,
    log_likelihood: float,
    stream: Stream,
    *,
    initial_covariance: Floats,
    first_proposal: Floats | None = None,
    warm_up: int,
    tries: int = 1,
    best_of: bool = False,
) -> Record:
    """Return a new chain. The adapted covariance is shrunk towards `initial_covariance`."""
    dimension = position.size
    chain = make_record(
        CHAIN,
        dimension=dimension,
        tries=tries,
        best_of=best_of or tries == 1,
        warm_up=warm_up,
        stream=stream,
        position=position,
        log_prior=log_prior,
        log_likelihood=log_likelihood,
    )
    if first_proposal is None:
        first_proposal = compute_optimal_scale(dimension) * initial_covariance
    chain.initial_covariance[:dimension, :dimension] = initial_covariance
    chain.root[:dimension, :dimension] = np.linalg.cholesky(first_proposal)
    return chain


def run_chain(target: Target, chain: Record, iterations: int) -> tuple[Floats, Floats]:
    """Advance `chain`, and return the position and log-likelihood after each iteration."""
    positions, log_likelihoods = np.empty((iterations, chain.dimension)), np.empty(iterations)
    _run_chain(target, chain, make_record(_CANDIDATES), positions, log_likelihoods)
    return positions, log_likelihoods


@kernel
def _run_chain(
    target: Target, chain: Record, candidates: Record, positions: Floats, log_likelihoods: Floats
) -> None:
    for step in range(log_likelihoods.size):
        if chain.best_of:
            has_moved = _step_best_of(target, chain, candidates)
        else:
            has_moved = _step_multiple_try(target, chain, candidates)
        if has_moved:
            chain.moves += 1
            chain.sampling_moves += chain.iteration >= chain.warm_up
        chain.iteration += 1
        _record_position(chain, candidates.selected)
        if chain.iteration >= chain.warm_up:
            _adapt_proposal(chain)
        for i in range(chain.dimension):
            positions[step, i] = chain.position[i]
        log_likelihoods[step] = chain.log_likelihood


@inner
def _propose_candidates(
    target: Target, chain: Record, candidates: Record, centre: Floats, count: int
) -> None:
    dimension = chain.dimension
    fill_normal(chain.stream, candidates.noise[: (count * dimension + 15) // 16 * 16])
    for m in range(count):
        noise = candidates.noise[m * dimension :]
        for i in range(dimension):
            value = centre[i]
            for j in range(i + 1):
                value += chain.root[i, j] * noise[j]
            candidates.position[m, i] = value
        candidates.log_prior[m] = evaluate_prior(target, candidates.position[m][:dimension])


@inlined
def _evaluate_candidate(
    target: Target, chain: Record, candidates: Record, m: int, floor: float
) -> float:
    if not candidates.log_prior[m] > -math.inf:
        return -math.inf
    position = candidates.position[m][: chain.dimension]
    return evaluate_likelihood(target, position, chain.stream, floor)


@inlined
def _move_chain(chain: Record, position: Floats, log_prior: float, log_likelihood: float) -> None:
    for i in range(chain.dimension):
        chain.position[i] = position[i]
    chain.log_prior, chain.log_likelihood = log_prior, log_likelihood


@inner
def _step_best_of(target: Target, chain: Record, candidates: Record) -> bool:
    """Apply lines 5 to 8 of Algorithm 2. This is a Metropolis step only with one candidate."""
    _propose_candidates(target, chain, candidates, chain.position, chain.tries)
    level = chain.log_prior + chain.log_likelihood + math.log(draw_uniform(chain.stream))
    # Below this value a candidate can neither be accepted nor displace one that would be.
    best_value = math.inf
    for m in range(chain.tries):
        best_value = min(best_value, level - candidates.log_prior[m])
    best = -1
    for m in range(chain.tries):
        log_likelihood = _evaluate_candidate(target, chain, candidates, m, best_value)
        if log_likelihood > best_value:
            best, best_value = m, log_likelihood
    if best < 0 or not candidates.log_prior[best] + best_value > level:
        return False
    _move_chain(chain, candidates.position[best], candidates.log_prior[best], best_value)
    return True


@inner
def _sum_densities(
    target: Target, chain: Record, candidates: Record, count: int, extra: float
) -> float:
    """Evaluate `count` candidates. Return the log of their summed densities plus exp(`extra`)."""
    log_max = extra
    for m in range(count):
        candidates.log_likelihood[m] = _evaluate_candidate(target, chain, candidates, m, -math.inf)
        log_max = max(log_max, candidates.log_prior[m] + candidates.log_likelihood[m])
    total = math.exp(extra - log_max)
    for m in range(count):
        total += math.exp(candidates.log_prior[m] + candidates.log_likelihood[m] - log_max)
    return log_max + math.log(total)


@inner
def _step_multiple_try(target: Target, chain: Record, candidates: Record) -> bool:
    """Take Liu, Liang and Wong's (2000) step, which leaves the target exactly invariant."""
    tries = chain.tries
    _propose_candidates(target, chain, candidates, chain.position, tries)
    forward = _sum_densities(target, chain, candidates, tries, -math.inf)
    if not forward > -math.inf:
        return False
    for m in range(tries):
        log_density = candidates.log_prior[m] + candidates.log_likelihood[m]
        candidates.probability[m] = math.exp(log_density - forward)
    index = draw_category(chain.stream, candidates.probability[:tries])
    log_prior, log_likelihood = candidates.log_prior[index], candidates.log_likelihood[index]
    for i in range(chain.dimension):
        candidates.selected[i] = candidates.position[index, i]
    _propose_candidates(target, chain, candidates, candidates.selected, tries - 1)
    current = chain.log_prior + chain.log_likelihood
    log_ratio = forward - _sum_densities(target, chain, candidates, tries - 1, current)
    if not (log_likelihood > -math.inf and math.log(draw_uniform(chain.stream)) < log_ratio):
        return False
    _move_chain(chain, candidates.selected, log_prior, log_likelihood)
    return True


@inlined
def _record_position(chain: Record, offset: Floats) -> None:
    """Update the mean and scatter of all positions so far, by Welford's method."""
    share = 1.0 / chain.iteration
    for i in range(chain.dimension):
        offset[i] = chain.position[i] - chain.mean[i]
        chain.mean[i] += share * offset[i]
        for j in range(i + 1):
            chain.scatter[i, j] += (1.0 - share) * offset[i] * offset[j]


@inner
def _adapt_proposal(chain: Record) -> None:
    """Factorise s_d times the running covariance, with decreasing shrinkage to the initial one."""
    dimension = chain.dimension
    shrinkage = _INITIAL_WEIGHT * dimension / (_INITIAL_WEIGHT * dimension + chain.moves)
    scale = _SCALE / dimension
    initial_weight, weight = scale * shrinkage, scale * (1.0 - shrinkage) / chain.iteration
    for i in range(dimension):
        for j in range(i + 1):
            entry = initial_weight * chain.initial_covariance[i, j] + weight * chain.scatter[i, j]
            residual = entry
            for k in range(j):
                residual -= chain.root[i, k] * chain.root[j, k]
            if j < i:
                chain.root[i, j] = residual / chain.root[j, j]
            else:
                chain.root[i, i] = math.sqrt(max(residual, 1e-14 * entry))
