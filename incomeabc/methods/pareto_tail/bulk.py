"""Estimators of the bulk's density: Bernstein (Silva and Lubrano 2024, Appendix B) and smooth.

The log hazard of log income is a polynomial with a normal prior on its coefficients. Records above
the threshold are censored at it, so they do not affect the bulk's shape. The coefficients are
integrated out by Laplace's method, so each well-identified one lowers that threshold's likelihood.
"""

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev
from scipy.integrate import cumulative_simpson

from incomeabc.errors import UnitError
from incomeabc.methods.pareto_tail.posterior import TIE_FACTOR, compute_prefix_sums, count_below
from incomeabc.numerics.arrays import Floats

_BERNSTEIN_CELLS = 500
_NODES = 8001
_VALUES_PER_COEFFICIENT = 3
_PADDING = 0.1  # of a record, spread over the cells, so that a gap has a finite log-density
_SMOOTH_CELLS = 400  # within each, the hazard is constant
# Of the Chebyshev coefficients. Higher orders are expected to be smaller.
_PRIOR_SD = np.array([3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003])
_OVERLAP_SHARE = 0.3  # the bulk covers this share of positive incomes below the lowest threshold


class Bernstein:
    """Equation (30) on the positive incomes up to `top`, with its integral as the CDF.

    Chebyshev polynomials span the same space as Bernstein's and are far better conditioned.
    """

    def __init__(self, income: Floats, weight: Floats, top: float, degree: int) -> None:
        inside = (income > 0) & (income <= top)
        values, weights = income[inside], weight[inside]
        distinct = np.count_nonzero(np.diff(values)) + 1
        min_count = _VALUES_PER_COEFFICIENT * degree
        if distinct < min_count:
            raise UnitError(
                f"a Bernstein bulk of degree {degree} needs {min_count} distinct positive incomes "
                f"below the threshold, not {distinct}. Lower `model.bernstein_degree`."
            )
        # The offset assigns an income on an edge to the same cell in any currency.
        cell = ((values - values[0]) / (top - values[0]) * _BERNSTEIN_CELLS + 1e-7).astype(np.int64)
        counts = np.bincount(np.minimum(cell, _BERNSTEIN_CELLS - 1), weights, _BERNSTEIN_CELLS)
        counts = counts + _PADDING / _BERNSTEIN_CELLS
        coefficients = _fit_poisson(_build_basis(_BERNSTEIN_CELLS, degree), counts.astype(float))
        shape = Chebyshev(coefficients, domain=[values[0], top])
        self._nodes = np.linspace(values[0], top, _NODES)
        area = cumulative_simpson(np.exp(shape(self._nodes)), x=self._nodes, initial=0)
        scale = weights.sum() / weight.sum() / area[-1]
        self.log_density = shape + np.log(scale)
        self._cdf = weight[income <= 0].sum() / weight.sum() + scale * area

    def cdf(self, income: Floats) -> Floats:
        return np.interp(income, self._nodes, self._cdf)


class BernsteinBulk:
    """One density for all thresholds, fitted up to the highest and then treated as known."""

    def __init__(
        self, income: Floats, weight: Floats, low: float, high: float, degree: int
    ) -> None:
        self.density = Bernstein(income, weight, high * TIE_FACTOR, degree)
        # Records below every threshold add a constant to the log-likelihood.
        in_range, terms = slice(*count_below(income, np.array([low, high]))), 0.0 * weight
        terms[in_range] = self.density.log_density(income[in_range])
        self._income = income
        self._below = compute_prefix_sums(weight)
        self._terms = compute_prefix_sums(weight * terms)

    def compute_log_factors(self, h: Floats) -> Floats:
        cuts, log_survival = count_below(self._income, h), np.log1p(-self.density.cdf(h))
        likelihood = self._terms[cuts] + (self._below[-1] - self._below[cuts]) * log_survival
        log_hazard = self.density.log_density(h) - log_survival
        return np.column_stack([likelihood, log_survival, log_hazard])


def _build_basis(cell_count: int, degree: int) -> Floats:
    centres = (np.arange(cell_count) + 0.5) * 2 / cell_count - 1
    return chebyshev.chebvander(centres, degree).astype(float)


def _fit_poisson(basis: Floats, counts: Floats) -> Floats:
    """Fit by ML, as the paper's least squares on log counts fails on empty or sparse cells."""

    def compute_log_likelihood(coefficients: Floats) -> float:
        fitted = basis @ coefficients
        with np.errstate(over="ignore"):
            return float(counts @ fitted - np.exp(fitted).sum())

    estimate = np.linalg.lstsq(basis, np.log(counts + 0.5))[0].astype(float)
    for _ in range(200):
        expected = np.exp(basis @ estimate)
        slope = basis.T @ (counts - expected)
        step = np.linalg.lstsq((basis.T * expected) @ basis, slope)[0]
        if slope @ step < 1e-6:
            return estimate + step
        while compute_log_likelihood(estimate + step) < compute_log_likelihood(estimate):
            step /= 2
        estimate += step
    raise UnitError(
        "the Bernstein bulk did not converge. Lower `model.bernstein_degree`, or the "
        "top of `model.threshold_range`."
    )


class SmoothBulk:
    """The smooth bulk. Records below its range add a constant to the log-likelihood."""

    def __init__(self, income: Floats, weight: Floats, low: float, high: float) -> None:
        self._income, self._below = income, compute_prefix_sums(weight)
        not_positive, below_low = count_below(income, np.array([0.0, low]))
        min_income = income[below_low - int(_OVERLAP_SHARE * (below_low - not_positive))]
        # The margin keeps tied incomes inside the first cell in any currency.
        self._edges = np.linspace(np.log(min_income) - 1e-6, np.log(high) + 1e-6, _SMOOTH_CELLS + 1)
        self._logs = compute_prefix_sums(weight * np.log(np.maximum(income, min_income / 2)))
        self._basis = _build_basis(_SMOOTH_CELLS, _PRIOR_SD.size - 1)

    def compute_log_factors(self, h: Floats) -> Floats:
        """Return the logs of the bulk's likelihood, of 1 − F(h) and of the hazard, at each `h`."""
        log_h = np.log(h)
        sums = np.minimum(self._sum_below(self._edges)[:, None], self._sum_below(log_h)[..., None])
        counts, exposures = np.diff(sums)
        level = np.log(counts.sum(axis=1) / exposures.sum(axis=1))
        expected = exposures * np.exp(level)[:, None]
        coefficients, evidence = _fit_laplace(self._basis, counts, expected)
        cuts = count_below(self._income, h)
        likelihood = evidence + level * counts.sum(axis=1) - self._logs[cuts]
        last = self._basis[np.searchsorted(self._edges, log_h) - 1]
        log_hazard = level + np.vecdot(last, coefficients) - log_h
        log_survival = np.log1p(-self._below[cuts] / self._below[-1])
        return np.column_stack([likelihood, log_survival, log_hazard])

    def _sum_below(self, log_income: Floats) -> Floats:
        """Return the total weight up to each income, and Σ w·log min(x, that income)."""
        cuts = count_below(self._income, np.exp(log_income))
        below = self._below[cuts]
        return np.array([below, self._logs[cuts] + (self._below[-1] - below) * log_income])


def _fit_laplace(basis: Floats, counts: Floats, exposures: Floats) -> tuple[Floats, Floats]:
    """Return the mode and log evidence of each row's Poisson regression, by Newton's method."""
    precision, size = _PRIOR_SD**-2, _PRIOR_SD.size
    products = (basis[:, :, None] * basis[:, None, :]).reshape(-1, size**2)
    mode, observed = np.zeros((len(counts), size)), counts @ basis
    for _ in range(100):
        expected = exposures * np.exp(mode @ basis.T)
        information = (expected @ products).reshape(-1, size, size) + np.diag(precision)
        slope = observed - expected @ basis - precision * mode
        step = np.linalg.solve(information, slope[..., None])[..., 0]
        if np.vecdot(slope, step).max() < 1e-8:
            break
        mode += step / np.maximum(np.abs(step).sum(axis=1, keepdims=True), 1.0)
    log_posterior = np.vecdot(observed, mode) - expected.sum(axis=1) - mode**2 @ precision / 2
    return mode, log_posterior - np.linalg.slogdet(information)[1] / 2
