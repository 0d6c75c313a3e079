"""The general quadratic and beta Lorenz curves (Datt 1998), as the World Bank fits them.

Regressions, validity checks and the choice of curve follow its R package wbpip.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit, logit
lazy from scipy.optimize import brentq

from incomeabc.distributions.draws import DistributionDraws
from incomeabc.distributions.ensemble import Ensemble
from incomeabc.measures.catalogue import Measure, collect_required_integrals, evaluate_measures
from incomeabc.measures.integrals import RELATIVE_LINE, Integrals, PovertyMoments, RequiredIntegrals
from incomeabc.measures.summary import Quantity, build_normal_quantity
from incomeabc.numerics.arrays import Floats, Ints

_MAX_LOGIT = 30.0  # the logit to which ranks are searched and integrated
_MIN_RANK = 0.001  # wbpip checks no rank below this, and ignores negative incomes there
_RANK_EPSILON = 1e-13  # ranks are clipped to this distance from 0 and 1
_LOGIT_STEP = 1e-4  # finite-difference step for the density
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(400)


class ParametricLorenzCurve(ABC):
    name: ClassVar[str]

    @classmethod
    @abstractmethod
    def fit_points(cls, ranks: Floats, shares: Floats) -> Self | None:
        """Fit the interior Lorenz points by least squares. Return None if no fit exists."""

    @abstractmethod
    def compute_shares(self, ranks: Floats) -> Floats: ...

    @abstractmethod
    def compute_slopes(self, ranks: Floats) -> Floats:
        """Return the income at `ranks` divided by the mean."""

    @abstractmethod
    def find_violation(self) -> str:
        """Return why wbpip's checks reject this curve, or an empty string if it is valid."""

    @abstractmethod
    def can_estimate_poverty(self, line: float) -> bool:
        """Return whether wbpip would use its headcount at `line`, which is relative to the mean."""

    @property
    @abstractmethod
    def tail_index(self) -> float: ...

    def find_rank(self, income: float) -> float:
        def compute_excess(point: float) -> float:
            return float(self.compute_slopes(expit(point))) - income

        # The slope may increase again near rank 0, so bracket the highest crossing.
        logits = np.linspace(-_MAX_LOGIT, _MAX_LOGIT, 241)
        below = np.flatnonzero(self.compute_slopes(expit(logits)) < income)
        if not below.size or below[-1] == logits.size - 1:
            return float(below.size > 0)
        bracket = logits[below[-1] : below[-1] + 2]
        return float(expit(brentq(compute_excess, *bracket, xtol=1e-13)))

    @np.errstate(all="ignore")
    def compute_integrals(
        self, required: RequiredIntegrals, mean: float, line: float | None
    ) -> Integrals:
        """Return the integrals, with shares read from the curve as in official statistics."""
        zero = self.find_rank(0.0)

        def compute_moment(
            function: Callable[[Floats], Floats], order: float, end: float = 1.0
        ) -> Floats:
            """Return E[function(y)] up to rank `end`, for y > 0. It grows as y^order."""
            if zero > _MIN_RANK or (zero > 0 and order <= -1) or order >= self.tail_index:
                return np.array([math.nan])
            return _integrate_ranks(
                lambda ranks: function(mean * np.abs(self.compute_slopes(ranks))), zero, end
            )

        ranks = np.array(required.ranks)[:, None]
        result = Integrals(
            mean=np.array([mean]),
            gini=1 - 2 * _integrate_ranks(self.compute_shares, 0.0, 1.0),
            mean_log=compute_moment(np.log, 0.0),
            mean_y_log=compute_moment(lambda y: y * np.log(y), 1.0),
            quantile=dict(zip(required.ranks, mean * self.compute_slopes(ranks), strict=True)),
            income_below=dict(zip(required.ranks, mean * self.compute_shares(ranks), strict=True)),
        )
        for power in required.powers:
            result.power_mean[power] = compute_moment(partial(_raise_to_power, power), power)
        if required.relative_poverty:
            relative_line = RELATIVE_LINE * result.quantile[0.5][0] / mean
            result.at_risk = np.array([self.find_rank(relative_line)])
        if line is not None:
            rank = self.find_rank(line / mean)
            result.poverty = PovertyMoments(
                np.array([rank]),
                self.compute_shares(np.array([rank])) * mean / line,
                _integrate_ranks(lambda p: (self.compute_slopes(p) * mean / line) ** 2, 0.0, rank),
                compute_moment(lambda y: np.log(y / line), 0.0, rank),
            )
        return result

    def compute_coarse_mld(self) -> float:
        """Apply wbpip's rule: trapezoids to rank 0.999, with the first thousandth counted twice."""
        with np.errstate(all="ignore"):
            logs = np.log(self.compute_slopes(np.r_[0.0005, np.arange(1000) / 1000]))
        terms = np.r_[logs[0], (logs[1:-1] + logs[2:]) / 2]
        return float(-terms[np.isfinite(terms)].sum() / 1000)


@dataclass(frozen=True)
class QuadraticLorenz(ParametricLorenzCurve):
    """L(1 − L) = a(p² − L) + bL(p − 1) + c(p − L)."""

    name: ClassVar[str] = "quadratic"
    a: float
    b: float
    c: float

    @classmethod
    def fit_points(cls, ranks: Floats, shares: Floats) -> Self | None:
        regressors = np.c_[ranks**2 - shares, shares * (ranks - 1), ranks - shares]
        return cls(*np.linalg.lstsq(regressors, shares * (1 - shares))[0].tolist())

    @property
    def _emn(self) -> tuple[float, float, float]:
        e = -(self.a + self.b + self.c + 1)
        return e, self.b**2 - 4 * self.a, 2 * self.b * e - 4 * self.c

    def _compute_root(self, ranks: Floats) -> Floats:
        e, m, n = self._emn
        return np.sqrt(np.maximum(m * ranks**2 + n * ranks + e**2, 1e-300))

    def compute_shares(self, ranks: Floats) -> Floats:
        return -(self.b * ranks + self._emn[0] + self._compute_root(ranks)) / 2

    def compute_slopes(self, ranks: Floats) -> Floats:
        _, m, n = self._emn
        return -self.b / 2 - (2 * m * ranks + n) / (4 * self._compute_root(ranks))

    def find_violation(self) -> str:
        # Datt requires a + c ≥ 1. wbpip allows 0.9.
        end = self.a + self.c
        endpoint_error = f"it ends at {end:.3f}, not at 1" if end < 0.9 else ""
        return self._find_shape_error() or endpoint_error

    def can_estimate_poverty(self, line: float) -> bool:
        return not self._find_shape_error()

    def _find_shape_error(self) -> str:
        e, m, n = self._emn
        if e >= 0:
            return "it does not start at zero"
        if self.c < 0:
            return "its lowest incomes are negative"
        is_convex = m < 0 or (m < n**2 / (4 * e**2) and (n >= 0 or m < -n / 2))
        return "" if is_convex else "it is not convex"

    @property
    def tail_index(self) -> float:
        """A curve that ends below 1 implies that one person has the remaining income."""
        return math.inf if self.a + self.c > 1 else 1.0


@dataclass(frozen=True)
class BetaLorenz(ParametricLorenzCurve):
    """L = p − θ·p^γ·(1 − p)^δ."""

    name: ClassVar[str] = "beta"
    theta: float
    gamma: float
    delta: float

    @classmethod
    def fit_points(cls, ranks: Floats, shares: Floats) -> Self | None:
        if (shares >= ranks).any():
            return None
        regressors = np.c_[np.ones_like(ranks), np.log(ranks), np.log1p(-ranks)]
        level, gamma, delta = np.linalg.lstsq(regressors, np.log(ranks - shares))[0].tolist()
        return cls(math.exp(level), gamma, delta) if min(gamma, delta) > 0 else None

    def _compute_gap(self, ranks: Floats) -> Floats:
        return self.theta * ranks**self.gamma * (1 - ranks) ** self.delta

    def compute_shares(self, ranks: Floats) -> Floats:
        return ranks - self._compute_gap(ranks)

    def compute_slopes(self, ranks: Floats) -> Floats:
        return 1 - self._compute_gap(ranks) * (self.gamma / ranks - self.delta / (1 - ranks))

    def find_violation(self) -> str:
        if (self.compute_slopes(np.array([_MIN_RANK, _MIN_RANK + 0.05])) < 0).any():
            return "its lowest incomes are negative"
        p, gamma, delta = np.arange(_MIN_RANK, 1, 0.05), self.gamma, self.delta
        curvature = gamma / p**2 + delta / (1 - p) ** 2 - (gamma / p - delta / (1 - p)) ** 2
        return "it is not convex" if (curvature < 0).any() else ""

    def can_estimate_poverty(self, line: float) -> bool:
        return 0 < self.find_rank(line) < 1

    @property
    def tail_index(self) -> float:
        return 1 / (1 - self.delta) if self.delta < 1 else math.inf


def _integrate_ranks(function: Callable[[Floats], Floats], start: float, end: float) -> Floats:
    """Integrate `function` over ranks by Gauss-Legendre in the logit, where the ends are smooth."""
    low, high = np.clip(logit(np.array([start, max(start, end)])), -_MAX_LOGIT, _MAX_LOGIT)
    ranks = expit(low + (high - low) * (_NODES + 1) / 2)
    return np.array([(high - low) / 2 * _WEIGHTS @ (ranks * (1 - ranks) * function(ranks))])


def _raise_to_power(power: float, incomes: Floats) -> Floats:
    return incomes**power


_CURVE_TYPES: dict[str, tuple[type[ParametricLorenzCurve], ...]] = {
    "quadratic-lorenz": (QuadraticLorenz,),
    "beta-lorenz": (BetaLorenz,),
    "world-bank": (QuadraticLorenz, BetaLorenz),
}


@dataclass(frozen=True)
class LorenzFit(Ensemble):
    """The fitted Lorenz curves. The quadratic one is first, and so is chosen in a tie."""

    distribution: str
    ranks: Floats
    shares: Floats
    mean: float

    @classmethod
    def from_description(cls, distribution: str, description: Mapping[str, Any]) -> Self:
        ranks, shares = (
            np.cumsum(description[k])[:-1] for k in ("population_share", "income_share")
        )
        return cls(distribution, ranks, shares, description["overall_mean"] or 1.0)

    @cached_property
    def curves(self) -> list[ParametricLorenzCurve]:
        curve_types = _CURVE_TYPES[self.distribution]
        fitted = [curve_type.fit_points(self.ranks, self.shares) for curve_type in curve_types]
        return [curve for curve in fitted if curve is not None]

    def compute_squared_error(self, curve: ParametricLorenzCurve, headcount: float = 1.0) -> float:
        """Return the sum of squared errors up to the first point above `headcount`."""
        points = np.searchsorted(self.ranks, headcount) + 1
        return float(np.square(curve.compute_shares(self.ranks) - self.shares)[:points].sum())

    def select_inequality_curve(self) -> ParametricLorenzCurve:
        """Prefer a valid curve, then the lower squared error."""
        return min(
            self.curves,
            key=lambda curve: (bool(curve.find_violation()), self.compute_squared_error(curve)),
        )

    def select_poverty_curve(self, line: float) -> ParametricLorenzCurve:
        """Prefer a curve with a headcount, then a valid one, then the lower error below `line`."""
        relative_line = line / self.mean

        def compute_sort_key(curve: ParametricLorenzCurve) -> tuple[bool, bool, float]:
            is_usable, error = curve.can_estimate_poverty(relative_line), 0.0
            if is_usable:
                error = self.compute_squared_error(curve, curve.find_rank(relative_line))
            return not is_usable, bool(curve.find_violation()), error

        return min(self.curves, key=compute_sort_key)

    def estimate_measures(
        self, measures: Sequence[Measure], line: float | None
    ) -> dict[str, Quantity]:
        general = [measure for measure in measures if not measure.needs_line]
        integrals = self.select_inequality_curve().compute_integrals(
            collect_required_integrals(general), self.mean, None
        )
        values = evaluate_measures(general, integrals)
        if line is not None:
            poverty = [measure for measure in measures if measure.needs_line]
            integrals = self.select_poverty_curve(line).compute_integrals(
                collect_required_integrals(poverty), self.mean, line
            )
            values |= evaluate_measures(poverty, integrals)
        return {
            m.name: build_normal_quantity(m.name, values[m.name][0] + 0.0, None) for m in measures
        }

    def sample_draws(self, max_draws: int) -> DistributionDraws:
        return LorenzCurveDraws(self.select_inequality_curve(), self.mean)


@dataclass(frozen=True)
class LorenzCurveDraws(DistributionDraws):
    curve: ParametricLorenzCurve
    mean: float
    copies: int = 1

    def __len__(self) -> int:
        return self.copies

    def select_draws(self, indices: Ints) -> Self:
        return replace(self, copies=indices.size)

    def quantile(self, ranks: Floats) -> Floats:
        ranks = np.clip(self._expand_to_draws(ranks), _RANK_EPSILON, 1 - _RANK_EPSILON)
        return self.mean * self.curve.compute_slopes(ranks)

    def cdf(self, incomes: Floats) -> Floats:
        find_ranks = np.vectorize(self.curve.find_rank, otypes=[float])
        return self._expand_to_draws(find_ranks(incomes / self.mean))

    @np.errstate(all="ignore")
    def pdf(self, incomes: Floats) -> Floats:
        logits = logit(self.cdf(incomes))
        below, above = expit(logits - _LOGIT_STEP), expit(logits + _LOGIT_STEP)
        rise = self.quantile(above) - self.quantile(below)
        return np.where(rise > 0, (above - below) / rise, 0.0)

    def compute_integrals(
        self, required: RequiredIntegrals, poverty_line: float | None
    ) -> Integrals:
        integrals = self.curve.compute_integrals(required, self.mean, poverty_line)
        return Integrals.concatenate_draws([integrals] * self.copies)
