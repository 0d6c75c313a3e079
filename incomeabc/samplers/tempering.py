"""Tempered sequential Monte Carlo, with Metropolis-Hastings moves proposed from a mixture."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from incomeabc.errors import UnitError
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.numerics.elementary import exp, log
from incomeabc.numerics.hooks import Target, evaluate_likelihood, evaluate_prior, evaluate_target
from incomeabc.numerics.jit import inner, kernel
from incomeabc.numerics.random import (
    Stream,
    create_stream,
    draw_category,
    draw_gamma,
    draw_uniform,
    fill_normal,
)
from incomeabc.samplers.mixture import STUDENT_DOF, ProposalMixture, fit_mixture
from incomeabc.samplers.weights import (
    find_tempering_exponent,
    log_sum_exp,
    normalize_weights,
    resample_indices,
)

_JUMP_SHARE = 0.6  # of independence proposals, which jump between modes
_ESS_SHARE = 0.5  # of the effective sample size retained at each stage
_MAX_STAGES = 400
_STEPS = 6  # Metropolis-Hastings steps per particle and stage


class Particles(NamedTuple):
    positions: Floats
    log_prior: Floats
    log_likelihood: Floats

    def select_rows(self, rows: np.ndarray) -> Particles:
        return Particles(self.positions[rows], self.log_prior[rows], self.log_likelihood[rows])


def move_particles(
    target: Target,
    mixture: ProposalMixture,
    particles: Particles,
    stream: Stream,
    *,
    steps: int,
    power: float = 1.0,
    thin: int | None = None,
) -> tuple[Floats, float]:
    """Move each particle in place, targeting prior × exp(power·log_likelihood).

    Returns every `thin`-th position of each particle, and the share of moves that were accepted.
    """
    count, dimension = particles.positions.shape
    thin = thin or steps
    trace = np.empty((count, steps // thin, dimension))
    work = np.empty((4, max(dimension + 1, mixture.weight.size)))
    accepted = _move_particles(target, mixture, particles, stream, power, thin, trace, work)
    return trace, accepted / (count * steps)


@inner
def _evaluate_mixture(mixture: ProposalMixture, position: Floats, shares: Floats) -> float:
    """Return the log density at `position`, and store the responsibilities in `shares`."""
    count, dimension = mixture.centre.shape
    log_max = -math.inf
    for c in range(count):
        square = 0.0
        for i in range(dimension):
            whitened = 0.0
            for j in range(i + 1):
                whitened += mixture.inverse_root[c, i, j] * (position[j] - mixture.centre[c, j])
            square += whitened * whitened
        log_kernel = log(1 + square / STUDENT_DOF)
        shares[c] = mixture.log_peak[c] - 0.5 * (STUDENT_DOF + dimension) * log_kernel
        log_max = max(log_max, shares[c])
    total = 0.0
    for c in range(count):
        shares[c] = exp(shares[c] - log_max)
        total += shares[c]
    for c in range(count):
        shares[c] /= total
    return log_max + log(total)


@kernel
def _move_particles(
    target: Target,
    mixture: ProposalMixture,
    particles: Particles,
    stream: Stream,
    power: float,
    thin: int,
    trace: Floats,
    work: Floats,
) -> int:
    count, dimension = mixture.centre.shape
    proposed, noise = work[0][:dimension], work[1][: dimension + dimension % 2]
    accepted = 0
    for n in range(trace.shape[0]):
        position = particles.positions[n]
        shares, new_shares = work[2][:count], work[3][:count]
        density = _evaluate_mixture(mixture, position, shares)
        for step in range(trace.shape[1] * thin):
            jump = draw_uniform(stream) < _JUMP_SHARE
            c = draw_category(stream, mixture.weight if jump else shares)
            if jump:
                scale = math.sqrt(0.5 * STUDENT_DOF / draw_gamma(stream, 0.5 * STUDENT_DOF))
            else:
                scale = 2.4 / math.sqrt(dimension) * exp(-2.0 * draw_uniform(stream) ** 2)
            fill_normal(stream, noise)
            for i in range(dimension):
                proposed[i] = mixture.centre[c, i] if jump else position[i]
                for j in range(i + 1):
                    proposed[i] += scale * mixture.root[c, i, j] * noise[j]
            log_prior = evaluate_prior(target, proposed)
            if log_prior > -math.inf:
                new_density = _evaluate_mixture(mixture, proposed, new_shares)
                # A walk's component depends on the position, so include the reverse probability.
                log_hastings = density - new_density if jump else log(new_shares[c] / shares[c])
                odds = log_prior - particles.log_prior[n] + log_hastings - log(draw_uniform(stream))
                floor = particles.log_likelihood[n] - odds / power
                log_likelihood = evaluate_likelihood(target, proposed, stream, floor)
                if log_likelihood > floor:
                    for i in range(dimension):
                        position[i] = proposed[i]
                    particles.log_prior[n], particles.log_likelihood[n] = log_prior, log_likelihood
                    density, shares, new_shares = new_density, new_shares, shares
                    accepted += 1
            for i in range(dimension):
                trace[n, step // thin, i] = position[i]
    return accepted


class TemperingStage(NamedTuple):
    particles: Particles
    power: float
    log_evidence: float
    acceptance: float


def iter_tempering_stages(
    target: Target, prior_draws: Floats, strata: Callable[[Floats], Ints], rng: np.random.Generator
) -> Iterator[TemperingStage]:
    """Raise the likelihood's power from 0 to 1. `strata` labels regions with separate proposals."""
    stream, size = create_stream(rng), len(prior_draws)
    particles = Particles(prior_draws, *evaluate_target(target, prior_draws, stream))
    if np.isfinite(particles.log_likelihood).sum() <= prior_draws.shape[1] + 1:
        raise UnitError(
            "the data are impossible under almost every draw from the priors. Check that the "
            "priors suit the data's currency and that any fixed values allow the data."
        )
    power = log_evidence = 0.0
    for _ in range(_MAX_STAGES):
        increment = find_tempering_exponent(particles.log_likelihood, _ESS_SHARE, 1 - power)
        power = 1.0 if increment == 1 - power else power + increment
        log_evidence += float(log_sum_exp(increment * particles.log_likelihood)) - np.log(size)
        weights = normalize_weights(increment * particles.log_likelihood)
        mixture = fit_mixture(particles.positions, weights, strata(particles.positions), rng)
        particles = particles.select_rows(resample_indices(weights, size, rng))
        _, rate = move_particles(target, mixture, particles, stream, steps=_STEPS, power=power)
        if rate < 0.2:
            move_particles(target, mixture, particles, stream, steps=_STEPS, power=power)
        yield TemperingStage(particles, power, log_evidence, rate)
        if power == 1:
            return
    raise UnitError(
        "the data lie too far from the priors to be reached. Check the priors against the data's "
        "currency, or leave them out to get defaults."
    )
