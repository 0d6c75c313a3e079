"""The Pareto II distribution of Silva and Lubrano (2024, 2). A Pareto I has β = h."""

from typing import Any, NamedTuple

import numpy as np
import scipy  # it loads `special` on first use, which reading a run never needs

from incomeabc.numerics.arrays import Floats

# The tanh-sinh rule for a uniform U, which handles the endpoint singularities of powers of U.
_STEPS = np.linspace(-3.1, 3.1, 63)
_LOG_U = -np.logaddexp(0.0, -np.pi * np.sinh(_STEPS))
_WEIGHTS = np.cosh(_STEPS) / np.cosh(np.pi / 2 * np.sinh(_STEPS)) ** 2
_WEIGHTS /= _WEIGHTS.sum()


class Tail(NamedTuple):
    """One value per draw in each array. A moment that diverges is inf."""

    alpha: Floats
    beta: Floats
    h: Floats

    @property
    def mean(self) -> Floats:
        return self.h + self.beta / np.where(self.alpha > 1, self.alpha - 1, 0.0)

    @property
    def gini(self) -> Floats:
        """Equation (3), with its beta functions written out."""
        alpha, beta, h = self
        gini = alpha * beta / ((2 * alpha - 1) * (h * (alpha - 1) + beta))
        return np.where(alpha > 1, gini, np.nan)

    def survival(self, income: Any) -> Floats:
        return np.exp(-self.alpha * np.log1p(np.maximum(income - self.h, 0.0) / self.beta))

    def inverse_survival(self, survival: Any) -> Floats:
        return self.h + self.beta * np.expm1(-np.log(survival) / self.alpha)

    def integrate_below(self, survival: Floats) -> Floats:
        """Return E[y; y < q], where the share `survival` of the tail lies above q."""
        power = 1 - 1 / self.alpha
        log_survival = np.log(survival)
        growth = np.where(power == 0, -log_survival, -np.expm1(power * log_survival) / power)
        return (self.h - self.beta) * (1 - survival) + self.beta * growth

    def compute_moment(self, power: float) -> Floats:
        factor, _, ratio = self._factorize_moment(power)
        return factor * (ratio**power @ _WEIGHTS)

    def compute_mean_log(self) -> Floats:
        ratio = self._factorize_moment(0.0)[2]
        return np.log(self.beta) + 1 / self.alpha + np.log(ratio) @ _WEIGHTS

    def compute_mean_y_log(self) -> Floats:
        factor, log_v, ratio = self._factorize_moment(1.0)
        moment = (ratio * (np.log(self.beta[:, None] * ratio) - log_v)) @ _WEIGHTS
        return np.where(np.isinf(factor), np.inf, factor * moment)

    def build_quadrature(self, line: float) -> tuple[Floats, Floats]:
        """Return incomes and probabilities, a column per draw, for integrals up to `line`."""
        nodes, weights = scipy.special.roots_legendre(32)
        depth = np.minimum(-np.log(self.survival(line)), 40.0) / 2
        survival = np.exp(-np.outer(nodes + 1, depth))
        return self.inverse_survival(survival), np.outer(weights, depth) * survival

    def _factorize_moment(self, power: float) -> tuple[Floats, Floats, Floats]:
        """With y = β·r/V and V^α uniform, E[y^k] is a factor times E[r^k] with V^(α−k) uniform.

        Returns the factor, which is the only term that can diverge, and log V and r at the nodes.
        """
        exists = self.alpha > power
        exponent = np.where(exists, self.alpha - power, 1.0)
        log_v = _LOG_U / exponent[:, None]
        ratio = 1 + (self.h / self.beta - 1)[:, None] * np.exp(log_v)
        return np.where(exists, self.beta**power * self.alpha / exponent, np.inf), log_v, ratio


def infer_alpha(top: tuple[float, float], shares: tuple[float, float]) -> float:
    """Return the Pareto I α at which the two `top` groups have these `shares` (footnote 3)."""
    return float(1 / (1 - np.log(shares[0] / shares[1]) / np.log(top[0] / top[1])))


def compute_gamma_divergence(first: tuple[float, float], second: tuple[float, float]) -> float:
    """Return KL(`first` ‖ `second`) for gamma densities given as (shape, rate) (footnote 4)."""
    (shape, rate), (other_shape, other_rate) = first, second
    return float(
        (shape - other_shape) * scipy.special.digamma(shape)
        - (scipy.special.gammaln(shape) - scipy.special.gammaln(other_shape))
        + other_shape * np.log(rate / other_rate)
        + shape * (other_rate - rate) / rate
    )
