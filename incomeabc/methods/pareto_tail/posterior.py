"""The weighted posterior of Silva and Lubrano (2024, 15), from sums tabulated at each threshold."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import gammaincc, gammainccinv, gammaln, log_ndtr

from incomeabc.numerics.arrays import Floats, Ints

# The prior 1/β needs bounds: as α and β grow the tail turns exponential, and the likelihood flat.
BETA_RANGE = (0.01, 50.0)  # times the lowest and the highest threshold
_TERMS = 40
_ORDERS = np.arange(_TERMS)
_MAX_COSINE_POINTS = 128
_BIN_WIDTH = 0.02  # in log income
TIE_FACTOR = 1 + 1e-12  # an income equal to a threshold is below it, in any currency
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def count_below(income: Floats, threshold: Any) -> Ints:
    return np.searchsorted(income, threshold * TIE_FACTOR, side="right")


def compute_prefix_sums(terms: Floats) -> Floats:
    return np.append(0.0, np.cumsum(terms))


class FittedBulk(Protocol):
    """A bulk with no parameters to sample."""

    def compute_log_factors(self, h: Floats) -> Floats:
        """Return the logs of the bulk's likelihood, of 1 − F(h) and of the hazard, at each `h`."""


@dataclass(frozen=True)
class ThresholdSums:
    """Sufficient statistics, with a row per threshold."""

    h: Floats
    below: Floats  # total weight
    above: Floats
    hill: Floats  # Σ w·log(x/h) above
    series: Floats  # Σ w·log(1 + (x − h)/β) above, as a Chebyshev series in log β
    bulk: Floats  # a fitted bulk's factors; for the lognormal, Σ w·log x and its square

    def concatenate_rows(self, other: ThresholdSums, rows: Ints) -> ThresholdSums:
        """Concatenate this table with `other`, and select `rows`."""
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return ThresholdSums(*(np.concatenate(pair)[rows] for pair in pairs))


class SortedRecords:
    """Sorted incomes, ready to be cut at any threshold between `low` and `high`.

    With no fitted bulk, the sums are those of a lognormal one.
    """

    def __init__(
        self, income: Floats, weight: Floats, low: float, high: float, bulk: FittedBulk | None
    ) -> None:
        self.income, self.weight, self.low, self.high = income, weight, low, high
        self.log_beta_range = np.log(np.multiply(BETA_RANGE, (low, high)))
        self._weight_below = compute_prefix_sums(weight)
        self.bulk = bulk
        if bulk is None:
            # Logs are centred, so that their squares lose no digits in a small currency unit.
            self.log_centre = float(np.average(np.log(income), weights=weight))
            logs = np.log(income) - self.log_centre
            moments = [compute_prefix_sums(weight * logs), compute_prefix_sums(weight * logs**2)]
            self._moments = np.column_stack(moments)

    def compute_sums(self, h: Floats) -> ThresholdSums:
        """Tabulate the sums at the increasing thresholds `h`."""
        cuts = count_below(self.income, h)
        bulk = self._moments[cuts] if self.bulk is None else self.bulk.compute_log_factors(h)
        nodes, weights, firsts = _compress_tail(self.income, self.weight, cuts)
        points, (low, high) = chebyshev.chebpts1(_TERMS), self.log_beta_range
        inverse_beta = np.exp(-low - (points + 1) / 2 * (high - low))[:, None]
        hill, values = np.empty(h.size), np.empty((h.size, _TERMS))
        for row, first in enumerate(firsts):
            hill[row] = np.log(nodes[first:] / h[row]) @ weights[first:]
            values[row] = np.log(1 + inverse_beta * (nodes[first:] - h[row])) @ weights[first:]
        solved = np.linalg.solve(chebyshev.chebvander(points, _TERMS - 1), values.T).T
        series = np.ascontiguousarray(solved, float)
        below = self._weight_below[cuts]
        return ThresholdSums(h, below, self._weight_below[-1] - below, hill, series, bulk)

    def sum_log_excess(self, series: Floats, log_beta: Any) -> Floats:
        """Return Σ w·log(1 + (x − h)/β), the sum in equations (16) and (17)."""
        low, high = self.log_beta_range
        point = (2 * log_beta - low - high) / (high - low)
        # The recurrence takes fewer operations, and the cosines fewer calls.
        if np.size(point) <= _MAX_COSINE_POINTS:
            return np.vecdot(series, np.cos(np.multiply.outer(np.arccos(point), _ORDERS)))
        return chebyshev.chebval(point, np.moveaxis(series, -1, 0), tensor=False)


def _compress_tail(income: Floats, weight: Floats, cuts: Ints) -> tuple[Floats, Floats, Ints]:
    """Replace each narrow bin by two points that preserve its first three moments (Gauss's rule).

    No bin straddles a cut. Returns the points, their weights, and the first point above each cut.
    """
    income, weight, cuts = income[cuts[0] :], weight[cuts[0] :], cuts - cuts[0]
    edges = np.exp(np.arange(np.log(income[0]), np.log(income[-1]), _BIN_WIDTH))
    starts = np.union1d(cuts, count_below(income, edges))
    starts = starts[starts < income.size]
    total = np.add.reduceat(weight, starts)
    mean = np.add.reduceat(weight * income, starts) / total
    deviation = income - np.repeat(mean, np.diff(starts, append=income.size))
    squares = weight * deviation * deviation
    variance = np.add.reduceat(squares, starts) / total + (1e-12 * mean) ** 2
    skew = np.add.reduceat(squares * deviation, starts) / total / variance / 2
    half = np.sqrt(variance + skew**2)
    sides = np.array([[-1.0], [1.0]])
    nodes, weights = mean + skew + sides * half, total * (1 - sides * skew / half) / 2
    return nodes.T.ravel(), weights.T.ravel(), 2 * np.searchsorted(starts, cuts)


class AlphaPrior(NamedTuple):
    """Gamma with shape ν0 and rate s0; the prior 1/α when both are zero; or a known value."""

    shape: float = 0.0
    rate: float = 0.0
    known: float | None = None
    minimum: float = 0.0  # the gamma is truncated below this

    @property
    def mean(self) -> float | None:
        return self.shape / self.rate if self.rate else self.known


@dataclass(frozen=True)
class TailOptions:
    has_beta: bool = True  # False for a Pareto I, in which β = h
    continuous: bool = False
    prior: AlphaPrior = AlphaPrior()  # noqa: RUF009
    log_uniform: bool = False  # the prior is uniform in log h, and not in h

    def compute_prior_mass(self, edges: Floats) -> Floats:
        """Return the threshold's unnormalised prior mass between each pair of `edges`."""
        return np.diff(np.log(edges) if self.log_uniform else edges)


class Point(NamedTuple):
    """Numbers, or arrays that broadcast. A coordinate that the model lacks is ignored."""

    row: Any  # of the table of thresholds
    log_beta: Any
    mu: Any  # less the mean log income
    log_sigma: Any


class TailPosterior:
    """Densities are in log α, log β, μ and log σ, in which the default priors are flat."""

    def __init__(
        self, records: SortedRecords, sums: ThresholdSums, widths: Floats, form: TailOptions
    ) -> None:
        self.records, self.sums, self.form = records, sums, form
        self.is_lognormal = records.bulk is None
        self.draws_alpha = form.prior.known is None and not form.continuous
        self._log_h, self._log_width = np.log(sums.h), np.log(widths)
        self._log_gamma = gammaln(form.prior.shape + sums.above)

    def log_density(self, point: Point, alpha: Any = None) -> Floats:
        """Return the log of (12) and (13) times the prior. If `alpha` is None, integrate it out."""
        bulk, _, log_hazard = self._evaluate_bulk(point)
        log_beta, excess = self._evaluate_tail(point)
        prior, above = self.form.prior, self.sums.above[point.row]
        base = self._log_width[point.row] + bulk - above * log_beta - excess
        shape, rate = prior.shape + above, prior.rate + excess
        if not self.draws_alpha:
            alpha = prior.known or np.exp(log_beta + log_hazard)
        elif alpha is None:
            marginal = base + self._log_gamma[point.row] - shape * np.log(rate)
            if not prior.minimum:
                return marginal
            return marginal + np.log(self._compute_alpha_mass(shape, rate))
        return base + shape * np.log(alpha) - alpha * rate

    def draw_alpha(self, point: Point, rng: np.random.Generator) -> Floats:
        """Draw α from (16), unless it is known or implied by continuity, (10) and (11)."""
        (log_beta, excess), prior = self._evaluate_tail(point), self.form.prior
        if self.draws_alpha:
            shape, rate = prior.shape + self.sums.above[point.row], prior.rate + excess
            if not prior.minimum:
                return rng.standard_gamma(shape) / rate
            above = self._compute_alpha_mass(shape, rate) * (1 - rng.random(np.shape(rate)))
            return np.maximum(gammainccinv(shape, above) / rate, prior.minimum)
        if prior.known:
            return prior.known + 0.0 * excess
        return np.exp(log_beta + self._evaluate_bulk(point)[2])

    def compute_rho(self, point: Point) -> Floats:
        """Return F(h), the bulk model's share below the threshold."""
        return -np.expm1(self._evaluate_bulk(point)[1])

    def _compute_alpha_mass(self, shape: Floats, rate: Floats) -> Floats:
        """Return the mass of α's gamma posterior above the prior's minimum."""
        return np.maximum(gammaincc(shape, rate * self.form.prior.minimum), 1e-300)

    def _evaluate_tail(self, point: Point) -> tuple[Floats, Floats]:
        if not self.form.has_beta:
            return self._log_h[point.row], self.sums.hill[point.row]
        series = self.sums.series[point.row]
        return point.log_beta, self.records.sum_log_excess(series, point.log_beta)

    def _evaluate_bulk(self, point: Point) -> tuple[Floats, Floats, Floats]:
        """Return the logs of the bulk's likelihood factor, of 1 − F(h) and of the hazard at h."""
        if not self.is_lognormal:
            terms, log_survival, log_hazard = self.sums.bulk.T
            return terms[point.row], log_survival[point.row], log_hazard[point.row]
        sums, centre, log_h = self.sums, self.records.log_centre, self._log_h[point.row]
        below = sums.below[point.row]
        first = sums.bulk[point.row, 0]
        second = sums.bulk[point.row, 1]
        sigma, constant = np.exp(point.log_sigma), point.log_sigma + _LOG_ROOT_2PI
        squares = (second - 2 * point.mu * first + below * point.mu**2) / sigma**2
        z = (log_h - centre - point.mu) / sigma
        log_survival = log_ndtr(-z)
        terms = sums.above[point.row] * log_survival - first - below * (constant + centre)
        return terms - squares / 2, log_survival, -(z**2) / 2 - constant - log_h - log_survival
