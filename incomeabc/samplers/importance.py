"""Adaptive multiple importance sampling (Cornuet et al. 2012) under a standard normal prior.

Each round draws from a mixture fitted to all earlier points. Every point is then weighted
against the mixture of all rounds' proposals, so that all are reused.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.diagnostics import compute_kish_ess
from incomeabc.samplers.mixture import ProposalMixture, fit_mixture
from incomeabc.samplers.weights import log_sum_exp, normalize_weights, resample_indices

_MIN_ESS = 150  # of the points to which a proposal is fitted
_RESAMPLE_SIZE = 1500


@dataclass
class ImportanceSample:
    """The points so far. The first round's came from the prior."""

    points: Floats
    _proposals: list[tuple[int, ProposalMixture]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._prior_count = len(self.points)
        # The log of Σ size·proposal/prior over the rounds, at each point.
        self._log_mixture = np.full(len(self.points), math.log(self._prior_count))

    def compute_log_weights(self, log_likelihood: Floats) -> Floats:
        """Return the logs of weights whose sum estimates the evidence."""
        return log_likelihood - self._log_mixture

    def add_points(self, log_likelihood: Floats, size: int, rng: np.random.Generator) -> Floats:
        """Add and return `size` new points, given the `log_likelihood` of the existing ones."""
        weights = self._compute_tempered_weights(log_likelihood)
        resampled = resample_indices(weights, _RESAMPLE_SIZE, rng)
        indices, counts = np.unique(resampled, return_counts=True)
        strata = np.zeros(indices.size, dtype=np.int64)
        proposal = fit_mixture(
            self.points[indices], counts / _RESAMPLE_SIZE, strata, rng, max_components=5, rounds=12
        )
        new = proposal.draw_points(rng, size)
        self._proposals.append((size, proposal))
        old = np.logaddexp(self._log_mixture, _compute_log_ratio(size, proposal, self.points))
        terms = [_compute_log_ratio(*entry, new) for entry in self._proposals]
        added = np.logaddexp(math.log(self._prior_count), log_sum_exp(np.array(terms)))
        self.points, self._log_mixture = np.vstack([self.points, new]), np.r_[old, added]
        return new

    def _compute_tempered_weights(self, log_likelihood: Floats) -> Floats:
        """Return weights at the highest power of the likelihood with an ESS ≥ _MIN_ESS."""
        for power in 0.7 ** np.arange(60):
            weights = normalize_weights(self.compute_log_weights(power * log_likelihood))
            if compute_kish_ess(weights) >= _MIN_ESS:
                break
        return weights


def _compute_log_ratio(size: int, proposal: ProposalMixture, points: Floats) -> Floats:
    log_prior = -0.5 * (np.square(points).sum(axis=1) + points.shape[1] * math.log(2 * math.pi))
    return math.log(size) + proposal.log_density(points) - log_prior
