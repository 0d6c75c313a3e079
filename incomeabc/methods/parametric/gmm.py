"""The iterated generalised method of moments for grouped data (Eckernkemper and Gribisch 2021).

It starts from the quasi-likelihood's maximum, and has that estimator's asymptotic covariance.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from incomeabc.data.types import Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import SpecError
from incomeabc.methods.parametric.grouped_data import LikelihoodGroups
from incomeabc.methods.parametric.qml import QmlEstimator
from incomeabc.methods.parametric.summary import run_chi_square_test
from incomeabc.models.parametric import Distribution
from incomeabc.numerics.arrays import Floats
from incomeabc.samplers.optimiser import Optimum, find_maximum
from incomeabc.spec.root import Spec

# Maps a distribution to its decorrelated residuals, in standard errors.
ResidualFunction = Callable[[Distribution], Floats]
_RANK_EPSILON = 1e-15  # the minimum distance of a rank from 0 and 1
_MAX_ITERATIONS = 40
_TOLERANCE = 1e-3  # a step, in standard errors, below which the iteration has converged


def build_residual_function(
    table: LikelihoodGroups, guess: Distribution
) -> ResidualFunction | None:
    """Use the weights that are optimal at `guess`. Return None if a variance is infinite."""
    if table.bounds is None:
        return _build_share_residuals(table, guess)
    return _build_bound_residuals(table, table.bounds, guess)


def _build_share_residuals(table: LikelihoodGroups, guess: Distribution) -> ResidualFunction | None:
    """Match the steps of the generalised Lorenz curve (Hajargasht and Griffiths 2020).

    Their covariance is that of the incomes clipped to each group (Beach and Davidson 1983).
    """
    assert table.means is not None
    n, observed = table.counts.sum(), table.means
    share = table.counts / n
    ranks = np.cumsum(share)[:-1]
    edges, _, means, variances = guess.integrate_blocks(ranks)
    if not np.isfinite(variances).all():
        return None
    width, above = np.append(np.diff(edges, prepend=0.0), 0.0), np.append(1 - ranks, 0.0)
    excess = means - np.append(0.0, edges)
    clipped = share * excess + above * width
    off_diagonal = np.triu(np.outer(width - clipped, clipped), 1)
    diagonal = share * (variances + excess**2) + above * width**2 - clipped**2
    rounding = table.rounding.compute_total_variances(table.counts, observed) / n**2
    covariance = (off_diagonal + off_diagonal.T + np.diag(diagonal)) / n + np.diag(rounding)
    try:
        root = cholesky(covariance, lower=True)
    except np.linalg.LinAlgError:  # `guess` has no variance within some group
        return None

    def compute_residuals(distribution: Distribution) -> Floats:
        steps = share * (observed - distribution.integrate_blocks(ranks)[2])
        return solve_triangular(root, steps, lower=True, check_finite=False)

    return compute_residuals


def _build_bound_residuals(
    table: LikelihoodGroups, bounds: Floats, guess: Distribution
) -> ResidualFunction | None:
    """Match each group's population share and per capita income (Hajargasht et al. 2012).

    Incomes are centred on the group's mean under `guess`, which makes the weights diagonal. Without
    group means, the overall mean is used.
    """
    n = table.counts.sum()
    share = table.counts / n

    def compute_group_moments(distribution: Distribution) -> tuple[Floats, Floats, Floats]:
        ranks = np.clip(distribution.cdf(bounds), _RANK_EPSILON, 1 - _RANK_EPSILON)
        _, _, means, variances = distribution.integrate_blocks(ranks)
        return np.diff(ranks, prepend=0.0, append=1.0), means, variances

    probabilities, centres, variances = compute_group_moments(guess)
    total_variances = probabilities * variances / n
    # Each row of `sums` says which groups' incomes make up one moment.
    if table.means is not None:
        sums = np.eye(share.size)[np.isfinite(table.means)]
        observed = sums @ np.nan_to_num(share * (table.means - centres))
        total_variances += table.rounding.compute_total_variances(table.counts, table.means) / n**2
    else:
        sums = np.ones((int(table.overall_mean is not None), share.size))
        observed = np.full(len(sums), (table.overall_mean or 0.0) - share @ centres)
    if not np.isfinite(total_variances[sums.any(axis=0)]).all():
        return None
    share_variances = (
        np.maximum(probabilities, _RANK_EPSILON) / n + table.rounding.population_share**2 / 12
    )
    errors = np.sqrt(np.append(share_variances, sums @ np.nan_to_num(total_variances)))

    def compute_residuals(distribution: Distribution) -> Floats:
        expected, means, _ = compute_group_moments(distribution)
        income_gaps = observed - sums @ (expected * (means - centres))
        return np.append(share - expected, income_gaps) / errors

    return compute_residuals


class GmmEstimator(QmlEstimator):
    name = "gmm"

    def __init__(self, spec: Spec, unit: Unit) -> None:
        # Records are grouped, as for the Gaussian quasi-likelihood.
        sampler = spec.sampler.model_copy(update={"likelihood": "gaussian"})
        super().__init__(spec.model_copy(update={"sampler": sampler}), unit)

    def _find_optimum(self) -> tuple[Optimum, dict[str, float]]:
        """Update the weights and the estimate alternately. The minimum is Hansen's (1982) J."""
        best, _ = super()._find_optimum()
        table, moment_count = self._selector.table, self._selector.build_likelihood().observations
        assert table is not None and moment_count is not None
        for _ in range(_MAX_ITERATIONS):
            residuals = build_residual_function(table, self._build_distribution(best))
            if residuals is None:
                break
            objective = partial(self._evaluate_objective, residuals)
            optimum = find_maximum(objective, best.position[None], best.axes)
            if not np.isfinite(optimum.value):
                break
            step, best = np.linalg.solve(optimum.axes, optimum.position - best.position), optimum
            if np.abs(step).max() < _TOLERANCE:
                df = moment_count - len(self._space.names)
                return best, run_chi_square_test(-2 * best.value, df)
        return best._replace(converged=False), {}

    def _evaluate_objective(self, residuals: ResidualFunction, positions: Floats) -> Floats:
        """Return minus half the weighted distance, which is on a log-likelihood's scale."""
        values = np.full(len(positions), np.nan)
        for index, theta in enumerate(self._space.to_thetas(positions)):
            with suppress(SpecError), np.errstate(all="ignore"):  # outside the constraints
                distribution = self._context.model.bind_parameters(theta)
                values[index] = -0.5 * np.square(residuals(distribution)).sum()
        return np.where(np.isnan(values), -np.inf, values)

    def _list_method_notes(self, info: Mapping[str, Any]) -> list[Diagnostic]:
        table, notes = self._selector.table, []
        if "chi_square" in info["statistics"]:
            notes.append(make_diagnostic("parametric.hansen_statistic", ["chi_square"]))
        if table and table.bounds is not None and table.rounding.threshold:
            notes.append(make_diagnostic("parametric.gmm_rounded_thresholds"))
        return notes
