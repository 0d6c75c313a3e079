"""ABC by sequential Monte Carlo with adaptive weights (Bonassi and West 2015).

This is Kobayashi and Kakamu's (2019) Algorithm 1. The log-likelihood is minus the distance.
"""

import math
from typing import NamedTuple

import numpy as np

from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.diagnostics import compute_kish_ess
from incomeabc.numerics.elementary import exp
from incomeabc.numerics.hooks import Target, evaluate_likelihood, evaluate_prior
from incomeabc.numerics.jit import inlined, kernel, reduction
from incomeabc.numerics.random import Stream, draw_uniform, fill_normal
from incomeabc.samplers.weights import log_sum_exp, normalize_weights

# The adaptive weights are tempered if they would retain less than this share of the ESS. With a
# hundred statistics they would otherwise collapse onto one particle.
_MIN_ESS_SHARE = 0.1


class AbcParticles(NamedTuple):
    positions: Floats
    statistics: Floats  # from each particle's simulation
    distances: Floats
    log_weights: Floats  # prior over proposal, not normalised

    @staticmethod
    def allocate_arrays(size: int, dimension: int, statistics: int) -> AbcParticles:
        shapes = ((size, dimension), (size, statistics), size, size)
        return AbcParticles(*(np.zeros(shape) for shape in shapes))

    @property
    def weights(self) -> Floats:
        return normalize_weights(self.log_weights)


class AbcProposal(NamedTuple):
    centres: Floats
    cumulative: Floats  # the centres' cumulative probabilities
    bandwidth: Floats  # zero for the first generation, whose centres come from the prior
    noise: Floats  # workspace


def build_prior_proposal(draws: Floats) -> AbcProposal:
    """Build a proposal that tries each of `draws` once, in order."""
    return AbcProposal(draws, np.zeros(0), np.zeros(draws.shape[1]), _allocate_noise(draws))


def build_kernel_proposal(
    population: AbcParticles, observed: Floats, mask: np.ndarray
) -> AbcProposal:
    """Apply lines 9, 12 and 13, with rule-of-thumb bandwidths. `mask` selects the statistics."""
    weights, statistics = population.weights, population.statistics[:, mask]
    size, dimension = population.positions.shape
    shrink = size ** (-1 / (dimension + statistics.shape[1] + 4))

    def compute_bandwidth(values: Floats) -> Floats:
        sd = np.sqrt(weights @ (values - weights @ values) ** 2)
        return shrink * np.maximum(sd, 0.05 * values.std(axis=0) + 1e-300)

    residuals = (statistics - observed[mask]) / compute_bandwidth(statistics)
    log_kernel = -0.5 * np.square(residuals).sum(axis=1)
    probabilities = normalize_weights(population.log_weights + log_kernel)
    while compute_kish_ess(probabilities) < _MIN_ESS_SHARE * compute_kish_ess(weights):
        log_kernel /= 2
        probabilities = normalize_weights(population.log_weights + log_kernel)
    centres = population.positions
    cumulative = np.cumsum(probabilities)
    return AbcProposal(centres, cumulative, compute_bandwidth(centres), _allocate_noise(centres))


def _allocate_noise(centres: Floats) -> Floats:
    """Allocate one position's noise, padded to a multiple of the vector width."""
    return np.empty(16 * math.ceil(centres.shape[1] / 16))


def reweight_particles(population: AbcParticles, proposal: AbcProposal) -> AbcParticles:
    """Apply line 15 to `population`, whose log weights `fill_population` set to the log priors."""
    if not proposal.cumulative.size:
        return population._replace(log_weights=np.zeros_like(population.log_weights))
    density = np.empty(len(population.positions))
    _sum_kernels(
        population.positions / proposal.bandwidth,
        np.ascontiguousarray((proposal.centres / proposal.bandwidth).T),
        np.diff(proposal.cumulative, prepend=0.0),
        np.empty(len(proposal.centres)),
        density,
    )
    log_norm = np.log(proposal.bandwidth * math.sqrt(2 * math.pi)).sum()
    return population._replace(log_weights=population.log_weights - np.log(density) + log_norm)


def estimate_log_evidence(
    population: AbcParticles, attempts: int, tolerance: float = math.inf
) -> float:
    """Return the log prior probability of a distance within `tolerance` (Didelot et al. 2011)."""
    within = np.where(population.distances <= tolerance, population.log_weights, -np.inf)
    return float(log_sum_exp(within) - math.log(attempts))


@inlined
def _find_index(cumulative: Floats, level: float) -> int:
    low, size = 0, cumulative.size
    while size > 1:
        half = size // 2
        low += half if cumulative[low + half - 1] < level else 0
        size -= half
    return low


@kernel
def fill_population(
    target: Target,
    statistics: Floats,
    proposal: AbcProposal,
    tolerance: float,
    population: AbcParticles,
    filled: int,
    attempts: int,
    stream: Stream,
) -> tuple[int, int]:
    """Add particles in up to `attempts` tries. Return the new `filled` and the attempt count.

    `statistics` is the buffer in which the target stores those of its latest simulation.
    """
    attempt_count, noise = 0, proposal.noise
    while attempt_count < attempts and filled < population.distances.size:
        position = population.positions[filled]
        centre = attempt_count
        if proposal.cumulative.size:
            centre = _find_index(proposal.cumulative, draw_uniform(stream))
        fill_normal(stream, noise)
        for i in range(position.size):
            position[i] = proposal.centres[centre, i] + proposal.bandwidth[i] * noise[i]
        attempt_count += 1
        log_prior = evaluate_prior(target, position)
        if log_prior > -math.inf:
            distance = -evaluate_likelihood(target, position, stream, -tolerance)
            if distance < tolerance:
                for k in range(statistics.size):
                    population.statistics[filled, k] = statistics[k]
                population.distances[filled], population.log_weights[filled] = distance, log_prior
                filled += 1
    return filled, attempt_count


@reduction
def _sum_values(values: Floats) -> float:
    total = 0.0
    for j in range(values.size):
        total += values[j]
    return total


@kernel
def _sum_kernels(
    points: Floats, centres: Floats, probabilities: Floats, work: Floats, out: Floats
) -> None:
    for n in range(out.size):
        for j in range(work.size):
            work[j] = 0.0
        for i in range(centres.shape[0]):
            coordinate, row = points[n, i], centres[i]
            for j in range(work.size):
                work[j] += (coordinate - row[j]) ** 2
        for j in range(work.size):
            work[j] = probabilities[j] * exp(-0.5 * work[j])
        out[n] = _sum_values(work)
