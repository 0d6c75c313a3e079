"""Conditioning draws of a corrected survey on a tax table or a rich list.

No mechanism fits a complete table exactly, and every sample has error. So the population's log
quantiles are the corrected survey's plus two Gaussian processes in the logit of the rank: the
survey's sampling error, and a *discrepancy* for the mechanisms' misspecification. With a rich list,
finite-population noise is a third. All integrate out of the likelihood, and a draw is conditioned
on the sources by Matheron's rule.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from incomeabc.methods.anchored.shapes import compute_truncated_root
from incomeabc.methods.anchored.survey import CoarseSurvey, ReportedSurvey
from incomeabc.methods.common.external_likelihood import (
    TABLE,
    ExternalObservations,
    compute_normal_log_density,
)
from incomeabc.methods.common.inverse_mechanisms import TINY, QuantileCurve, compute_rank_logits
from incomeabc.numerics.arrays import Floats

_STEP = 0.25
LOGITS = np.arange(-3.0, 20.0, _STEP)
# The sd of the discrepancy's slope at given logits. It is large within a table's range, so the
# table dominates there and the mechanisms only extend the correction to lower ranks.
_SLOPE_SD = ((0.0, 2.0, 4.5, 7.0), (0.0, 0.01, 0.03, 0.05))
_SLOPE_SD_IN_TABLE = ((2.2, 4.0, 6.0), (0.08, 0.2, 0.3))
_TABLE_MARGIN = 1.0  # logits past a table's ends, over which that sd decays
_CORRELATION_LENGTH = 1.0  # in logits, of the correlated part of the slope
_DISCREPANCY_MARGIN = 3.0  # logits past the last entry, at which the discrepancy ends
_TERM_COUNT = 48  # eigenvectors used to sample a process
_MAX_QUANTILE_SD = 0.25  # a low log quantile with a larger sd is not adjusted
# Error of single entries due to heaping and rounding, which the mechanisms should not fit.
_ENTRY_ERROR_SD = 0.02
_NEWTON_ITERATIONS, _DIFFERENCE_STEP = 3, 1e-5


class Adjustment(NamedTuple):
    """An additive change of log income at `LOGITS`, with a row per draw."""

    sampling: Floats  # includes finite-population noise
    discrepancy: Floats

    @property
    def total(self) -> Floats:
        return self.sampling + self.discrepancy

    def apply_to(self, curve: QuantileCurve) -> QuantileCurve:
        return _scale_incomes(curve, self.total, _locate_nodes(curve))


@dataclass(frozen=True)
class ExternalConditioner:
    observed: ExternalObservations
    survey: ReportedSurvey
    baseline: QuantileCurve  # the survey's distribution extended with a tail, as one row

    @staticmethod
    def count_latents(observed: ExternalObservations) -> int:
        """Count the normal latents: finite-population noise, discrepancy and source errors."""
        return 2 * _TERM_COUNT + observed.values.size

    def log_likelihood(self, centre: QuantileCurve, factors: Floats) -> Floats:
        """Return the log-likelihood of `centre`, the corrected mean of a `CoarseSurvey`."""
        misfit = _ENTRY_ERROR_SD**2 * np.eye(self.observed.values.size)
        centre_residuals = self._compute_residuals(centre, factors)
        return compute_normal_log_density(centre_residuals, self._covariance + misfit)

    def compute_adjustment(
        self, curve: QuantileCurve, normals: Floats, factors: Floats | None = None
    ) -> Adjustment:
        """Return the adjustment that conditions the corrected draws `curve` on the sources.

        Means are nonlinear in log incomes, so the linear update is iterated by Newton's method.
        """
        rough, smooth, errors = np.hsplit(normals, [_TERM_COUNT, 2 * _TERM_COUNT])
        errors = errors @ np.linalg.cholesky(self.observed.errors).T
        posterior = prior = Adjustment(
            rough @ self._noise_root.T, smooth @ self._discrepancy_root.T
        )
        positions = _locate_nodes(curve)
        gains = np.linalg.solve(self._covariance, self._cross_covariances)
        for _ in range(_NEWTON_ITERATIONS):
            scaled_curve = _scale_incomes(curve, posterior.total, positions)
            residuals = self._compute_residuals(scaled_curve, factors) + errors
            linear_change = (posterior.total - prior.total) @ self._jacobian.T
            residuals = np.nan_to_num(residuals) + linear_change
            posterior = Adjustment(*(np.array(prior) + residuals @ gains))
        return posterior

    def _compute_residuals(self, curve: QuantileCurve, factors: Floats | None = None) -> Floats:
        """Return the sources' entries minus those predicted by each draw of `curve`."""
        amounts = CoarseSurvey.compute_amounts(curve, factors)
        quantiles, income_above = curve.evaluate_top_shares(self.observed.cuts, amounts)
        return self.observed.values - self.observed.predict_from_cuts(
            quantiles, income_above, amounts.sum(1)
        )

    @cached_property
    def _noise_root(self) -> Floats:
        noise_covariance = self.observed.compute_noise_covariance(expit(-LOGITS))
        return compute_truncated_root(noise_covariance, _TERM_COUNT)

    @cached_property
    def _discrepancy_root(self) -> Floats:
        """A covariance root of the sum, from the median up, of correlated and white slopes."""
        logits = compute_rank_logits(self.observed.above, 1.0)
        sd = np.interp(LOGITS, *_SLOPE_SD) * (logits.max() + _DISCREPANCY_MARGIN >= LOGITS)
        if (table := logits[self.observed.source == TABLE]).size:
            distance = np.maximum(table.min() - LOGITS, LOGITS - table.max())
            taper = np.clip(1 - distance / _TABLE_MARGIN, 0.0, 1.0)
            sd = np.maximum(sd, np.interp(LOGITS, *_SLOPE_SD_IN_TABLE) * taper)
        drift = np.exp(-np.abs(np.subtract.outer(LOGITS, LOGITS)) / _CORRELATION_LENGTH)
        steps = np.outer(sd, sd) * _STEP**2 * (drift + np.eye(sd.size))
        return compute_truncated_root(steps.cumsum(axis=0).cumsum(axis=1), _TERM_COUNT)

    @cached_property
    def _process_covariances(self) -> Floats:
        """The covariance of each part of an `Adjustment`."""
        top = float(compute_rank_logits(self.survey.body.above[:, -1].mean(), 1.0))
        incomes = self.survey.distribution.quantile(expit(np.minimum(LOGITS, top)))
        incomes = np.minimum(incomes, self.survey.top_code)
        logs = np.log(np.maximum(incomes, TINY))
        is_upper = np.minimum(top, 3.0) <= LOGITS
        is_stable = (incomes.min(axis=0) > 0) & (is_upper | (logs.std(axis=0) < _MAX_QUANTILE_SD))
        sampling = np.cov(logs * is_stable, rowvar=False) + self._noise_root @ self._noise_root.T
        return np.array([sampling, self._discrepancy_root @ self._discrepancy_root.T])

    @cached_property
    def _jacobian(self) -> Floats:
        """The entries' Jacobian in the adjustment, at a population close to the sources."""
        perturbations = _DIFFERENCE_STEP * np.eye(LOGITS.size + 1, LOGITS.size)
        total = np.zeros(LOGITS.size)
        baseline = self.baseline.select_rows(np.zeros(len(perturbations), dtype=np.intp))
        prior = self._process_covariances.sum(axis=0)
        for _ in range(_NEWTON_ITERATIONS):
            factors = np.exp(interpolate_at_nodes(total + perturbations, baseline))
            residuals = self._compute_residuals(baseline._replace(income=baseline.income * factors))
            jacobian = (residuals[-1] - residuals[:-1]).T / _DIFFERENCE_STEP
            covariance = jacobian @ prior @ jacobian.T + self.observed.errors
            total = np.linalg.solve(covariance, residuals[-1] + jacobian @ total) @ jacobian @ prior
        return jacobian

    @cached_property
    def _cross_covariances(self) -> Floats:
        """The covariances of the entries with each part of an `Adjustment`."""
        return self._jacobian @ self._process_covariances

    @cached_property
    def _covariance(self) -> Floats:
        """The covariance of the residuals."""
        return self.observed.errors + self._cross_covariances.sum(axis=0) @ self._jacobian.T


def interpolate_at_nodes(values: Floats, curve: QuantileCurve) -> Floats:
    """Interpolate each draw's `values` from `LOGITS` to its nodes in `curve`."""
    return _interpolate_rows(values, _locate_nodes(curve))


def _locate_nodes(curve: QuantileCurve) -> Floats:
    positions = np.nan_to_num((compute_rank_logits(curve.above, 1.0) - LOGITS[0]) / _STEP)
    return np.clip(positions, 0, LOGITS.size - 1 - 1e-9)


def _interpolate_rows(values: Floats, positions: Floats) -> Floats:
    cell = positions.astype(np.intp)
    flat = cell + LOGITS.size * np.arange(len(values))[:, None]
    low = values.take(flat)
    return low + (values.take(flat + 1) - low) * (positions - cell)


def _scale_incomes(curve: QuantileCurve, log_factors: Floats, positions: Floats) -> QuantileCurve:
    income = curve.income * np.exp(_interpolate_rows(log_factors, positions))
    return QuantileCurve(curve.above, np.maximum.accumulate(income, axis=1))
