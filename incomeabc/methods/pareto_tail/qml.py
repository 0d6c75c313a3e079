"""`qml`: the classical estimates of a tail above a fixed threshold, with design errors (Silva and
Lubrano 2024, Appendix A).
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from incomeabc.data.types import Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.distributions.spliced import (
    DELTA_STEP,
    compute_bulk_covariance,
    compute_measures,
    splice_tail,
)
from incomeabc.errors import UnitError
from incomeabc.measures.design import compute_design_covariance
from incomeabc.measures.summary import Quantity, apply_delta_method, compute_delta_error
from incomeabc.methods.common.protocol import Progress, ProgressGenerator, State
from incomeabc.methods.common.summaries import build_asymptotic_notes
from incomeabc.methods.pareto_tail import diagnostics
from incomeabc.methods.pareto_tail.aggregates import build_tail_result
from incomeabc.methods.pareto_tail.context import ParetoContext
from incomeabc.methods.pareto_tail.posterior import count_below
from incomeabc.numerics.arrays import Floats
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.spec.root import Spec

_SEARCH_GRID = np.linspace(np.log(1e-4), np.log(1e4), 41)  # log of β over the mean excess
_MAX_LOG_ALPHA_ERROR = 0.5  # the standard error of log α beyond which its normal interval misleads


def estimate_alpha(beta: float, excess: Floats, weight: Floats) -> float:
    """Estimate α given `beta` by equations (24) and (26). With β = h this is Pareto I's (27)."""
    return float(weight.sum() / (weight @ np.log1p(excess / beta)))


def estimate_moment_beta(excess: Floats, weight: Floats) -> float | None:
    """Estimate β by equation (25). Return None if `excess` varies less than an exponential."""
    first, second = (np.average(excess**order, weights=weight) for order in (1, 2))
    return float(first * second / (second - 2 * first**2)) if second > 2 * first**2 else None


def estimate_ml_beta(excess: Floats, weight: Floats) -> float:
    """Return the root of the normal equations (23) and (24) with the highest likelihood (22)."""

    def compute_gradient(log_beta: float) -> float:
        beta = np.exp(log_beta)
        mean_ratio = np.average(excess / (beta + excess), weights=weight)
        return float((estimate_alpha(beta, excess, weight) + 1) * mean_ratio - 1)

    def compute_profile(log_beta: float) -> float:
        alpha = estimate_alpha(np.exp(log_beta), excess, weight)
        return float(np.log(alpha) - log_beta - 1 / alpha)

    points = _SEARCH_GRID + np.log(np.average(excess, weights=weight))
    is_increasing = np.array([compute_gradient(point) > 0 for point in points])
    maxima = [
        brentq(compute_gradient, *points[index : index + 2])
        for index in np.flatnonzero(is_increasing[:-1] > is_increasing[1:])
    ]
    if not maxima:
        raise UnitError(
            "the Pareto II likelihood has no maximum: this tail is no heavier than an exponential. "
            "Try another threshold, `tail: pareto1`, or a prior on alpha with `method: auto`."
        )
    return float(np.exp(max(maxima, key=compute_profile)))


def compute_influence(
    alpha: float, beta: float, excess: Floats, weight: Floats, has_beta: bool
) -> Floats:
    """Return each record's influence on (log α, log β): its score times the inverse information."""
    ratio = excess / (beta + excess)
    scores = np.column_stack([1 - alpha * np.log1p(excess / beta), (alpha + 1) * ratio - 1])
    if not has_beta:
        return scores * [1 / weight.sum(), 0.0]
    cross, curvature = -alpha * weight @ ratio, (alpha + 1) * weight @ (ratio * (1 - ratio))
    return scores @ np.linalg.inv([[weight.sum(), cross], [cross, curvature]])


class ParetoQmlEstimator:
    task_count = 1

    def __init__(self, spec: Spec, unit: Unit) -> None:
        self._context = ParetoContext(spec, unit)

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        yield Progress(0.0)
        context, has_beta = self._context, self._context.form.has_beta
        first = count_below(context.data.income, context.low)
        income, weight = context.data.income[first:], context.sample.share[first:]
        h, excess = income[0], income - income[0]
        if excess[-1] == 0:
            raise UnitError("all incomes above the threshold are equal. Lower the threshold.")
        beta = estimate_ml_beta(excess, weight) if has_beta else h
        alpha = estimate_alpha(beta, excess, weight)
        influence = np.zeros((context.data.income.size, 2))
        influence[first:] = compute_influence(alpha, beta, excess, weight, has_beta)
        covariance = compute_design_covariance(context.data, influence)
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0))
        factors = np.exp(DELTA_STEP * np.hstack([np.zeros((2, 1)), root, -root]))
        rho = np.full(5, context.sample.rank[first - 1])
        points = {"alpha": alpha * factors[0]} | ({"beta": beta * factors[1]} if has_beta else {})
        points |= {"h": np.full(5, h), "rho": rho, "share_below": rho}
        alternatives = {}
        if has_beta:
            alternatives["alpha_pareto1"] = estimate_alpha(h, excess, weight)
            if moments := estimate_moment_beta(excess, weight):
                alternatives["alpha_moments"] = estimate_alpha(moments, excess, weight)
                alternatives["beta_moments"] = moments
        stencil = {name: values.tolist() for name, values in points.items()}
        return TaskOutput([], {"delta": stencil, "others": alternatives})

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        context, info = self._context, outputs[0].info
        # The estimate, then a forward step on each axis of its error, then a backward step.
        points = {name: np.array(values) for name, values in info["delta"].items()}
        values = compute_measures(context.sample, points, context.measures, context.line)
        covariance = np.zeros((len(values), len(values)))
        if context.adds_bulk_error:
            covariance = compute_bulk_covariance(
                context.data, points, context.measures, context.line
            )
        parameters = {name: points[name] for name in points if name != "share_below"}
        if "beta" in points:
            parameters["h_minus_beta"] = points["h"] / points["beta"] - 1
        parts = splice_tail(context.sample, points).decompose_gini()
        del parts["gini"]
        losses = context.data.income[0] < 0
        rows = [
            *apply_delta_method(parameters, DELTA_STEP),
            *apply_delta_method(values, DELTA_STEP, covariance, losses=losses),
            *apply_delta_method(parts, DELTA_STEP, losses=losses),
        ]
        notes = build_asymptotic_notes(rows)
        rows += [Quantity(name, value) for name, value in info["others"].items()]
        estimate = {name: column[:1] for name, column in points.items()}
        ties = diagnostics.check_tail_ties(context, context.low)
        messages = [*_check_alpha(points["alpha"]), *ties, *notes]
        return build_tail_result(context, "qml", rows, estimate, messages, stencil=info["delta"])


def _check_alpha(alpha: Floats) -> list[Diagnostic]:
    error = compute_delta_error(np.log(alpha), DELTA_STEP)
    if error > _MAX_LOG_ALPHA_ERROR:
        return [make_diagnostic("pareto.alpha_weakly_identified")]
    return diagnostics.check_finite_mean(float(ndtr(-np.log(alpha[0]) / error)))
