"""Independence Metropolis-Hastings (Eckernkemper and Gribisch 2021, IV), and its proposals."""

from typing import NamedTuple

import numpy as np

from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.numerics.hooks import Target, evaluate_target
from incomeabc.numerics.jit import kernel
from incomeabc.samplers.mixture import ProposalMixture, fit_mixture
from incomeabc.samplers.weights import find_tempering_exponent, normalize_weights

_PILOT_ROUNDS, _PILOT_DRAWS, _COMPONENTS = 10, 4000, 10
_PILOT_POWER = 0.6  # the mixture is fitted to the tempered target, which is wider
_PILOT_SHARE = 0.1  # the minimum ESS, as a share of a round's draws


class NormalProposal(NamedTuple):
    """The paper's proposal."""

    centre: Floats
    root: Floats  # a square root of the covariance

    def draw_points(self, rng: np.random.Generator, size: int) -> Floats:
        return self.centre + rng.standard_normal((size, self.centre.size)) @ self.root.T

    def log_density(self, positions: Floats) -> Floats:
        """Return the log density at `positions`, up to a constant."""
        noise = np.linalg.solve(self.root, (positions - self.centre).T)
        return -0.5 * np.square(noise).sum(axis=0)


Proposal = NormalProposal | ProposalMixture


class IndependenceState(NamedTuple):
    position: Floats
    log_ratio: float  # of the target's density to the proposal's


def adapt_mixture(target: Target, initial: Proposal, rng: np.random.Generator) -> Proposal:
    """Fit Student t components to a curved posterior, by rounds of importance sampling."""
    proposal = initial
    for _ in range(_PILOT_ROUNDS):
        points = proposal.draw_points(rng, _PILOT_DRAWS)
        log_target = np.add(*evaluate_target(target, points))
        log_weights = _PILOT_POWER * log_target - proposal.log_density(points)
        exponent = find_tempering_exponent(log_weights, _PILOT_SHARE, 1.0)
        weights = normalize_weights(exponent * log_weights)
        strata = np.zeros(_PILOT_DRAWS, dtype=np.int64)
        proposal = fit_mixture(points, weights, strata, rng, max_components=_COMPONENTS, rounds=20)
    return proposal


def init_chain(target: Target, proposal: Proposal, mode: Floats) -> IndependenceState:
    return IndependenceState(mode, float(_compute_log_ratios(target, proposal, mode[None])[0]))


def run_chain(
    target: Target,
    proposal: Proposal,
    state: IndependenceState,
    rng: np.random.Generator,
    size: int,
) -> tuple[Floats, Floats, IndependenceState, int]:
    """Return the draws, all log importance ratios, the last state and the move count."""
    candidates = np.vstack([state.position, proposal.draw_points(rng, size)])
    log_ratio = np.append(state.log_ratio, _compute_log_ratios(target, proposal, candidates[1:]))
    indices = np.empty(size, dtype=np.int64)
    _accept_candidates(log_ratio, np.log(rng.random(size)), indices)
    moves = int(np.count_nonzero(np.diff(indices, prepend=0)))
    last = IndependenceState(candidates[indices[-1]], log_ratio[indices[-1]])
    return candidates[indices], log_ratio[1:], last, moves


def _compute_log_ratios(target: Target, proposal: Proposal, positions: Floats) -> Floats:
    return np.add(*evaluate_target(target, positions)) - proposal.log_density(positions)


@kernel
def _accept_candidates(log_ratio: Floats, log_uniform: Floats, indices: Ints) -> None:
    current = 0
    for step in range(indices.size):
        if log_uniform[step] < log_ratio[step + 1] - log_ratio[current]:
            current = step + 1
        indices[step] = current
