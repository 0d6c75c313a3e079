"""The tail's posterior given external statistics, a tax table and a rich list.

A statistic has a measurement error, and its model value has the sampling error of the records below
the threshold. Both are normal. Proposals are centred on each threshold's mode, so they remain
efficient when a statistic is far from the survey's tail.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp

from incomeabc.distributions.spliced import (
    Columns,
    add_errors,
    compute_bulk_covariance,
    splice_tail,
)
from incomeabc.errors import UnitError
from incomeabc.measures.catalogue import Measure, collect_required_integrals, parse_measure
from incomeabc.measures.integrals import Integrals
from incomeabc.methods.common.external_likelihood import (
    compute_entry_gaps,
    compute_normal_log_density,
)
from incomeabc.methods.pareto_tail.context import ParetoContext
from incomeabc.methods.pareto_tail.grid import ThresholdGrid, fit_proposal
from incomeabc.methods.pareto_tail.posterior import Point
from incomeabc.numerics.arrays import Floats

_MIN_BULK_ERROR_SHARE = 0.005  # the bulk's error is negligible for a smaller top group
_INITIAL_ALPHA = 2.5  # where the search for modes starts
_BOUND_PENALTY = 1e4  # the search's quadratic penalty on β outside its bounds


class ParetoExternalLikelihood:
    """One vector of entries: the scalar statistics, then those of the table and the list.

    `pilot` holds draws near the posterior, at whose threshold the bulk's error is evaluated.
    """

    def __init__(self, context: ParetoContext, pilot: Columns) -> None:
        if (known := context.form.prior.known) is not None and known <= 1:
            raise UnitError("outside figures need a tail with a mean. Give alpha a value above 1.")
        self._context, self._observed = context, context.observed
        self._entries = [parse_measure(name) for name in context.statistics]
        self._values, sds = np.array([*context.statistics.values()]).reshape(-1, 2).T
        self._source_covariance = np.diag(sds**2)
        if observed := self._observed:
            self._values = np.r_[self._values, observed.values]
            self._source_covariance = block_diag(self._source_covariance, observed.covariance)
            self._entries += [
                Measure(
                    f"entry {index}",
                    partial(self._evaluate_entry, index),
                    observed.required_integrals,
                )
                for index in range(observed.values.size)
            ]
        measures, size = [*context.measures, *self._entries], len(self._entries)
        # Names must be unique, and an external statistic is among the measures too.
        numbered = [
            Measure(str(index), item.formula, item.required_integrals)
            for index, item in enumerate(measures)
        ]
        self._bulk_covariance = np.zeros((len(measures), len(measures)))
        if context.adds_bulk_error:
            self._bulk_covariance = compute_bulk_covariance(
                context.data, pilot, numbered, context.line
            )
        self._total_covariance = self._source_covariance + self._bulk_covariance[-size:, -size:]

    def log_likelihood(self, draws: Columns) -> Floats:
        residuals = self._predict_entries(draws) - self._values
        return compute_normal_log_density(residuals, self._total_covariance)

    def add_bulk_errors(
        self, values: Columns, draws: Columns, rng: np.random.Generator
    ) -> tuple[dict[str, Floats], dict[str, Any]]:
        """Return `values` with the bulk's error conditional on the entries, and each source's gap.

        By Matheron's rule, an error e becomes e + Cov(e, r)·Var(r)⁻¹·r, where r is the entries
        minus the model's values and a draw of both their errors.
        """
        size, names = len(self._entries), list(values)
        entries = {
            f"entry {index}": column for index, column in enumerate(self._predict_entries(draws).T)
        }
        perturbed = np.array(
            [*add_errors({**values, **entries}, self._bulk_covariance, rng).values()]
        )
        noise = np.linalg.cholesky(self._source_covariance) @ rng.standard_normal(
            perturbed[-size:].shape
        )
        residuals = self._values[:, None] - perturbed[-size:] - noise
        perturbed += self._bulk_covariance[:, -size:] @ np.linalg.solve(
            self._total_covariance, residuals
        )
        columns = dict(zip(names, perturbed, strict=False))
        if self._observed is None:
            return columns, {}
        gaps, worst = compute_entry_gaps(self._observed, perturbed[-self._observed.values.size :].T)
        return columns | gaps, worst

    @np.errstate(all="ignore")
    def _predict_entries(self, draws: Columns) -> Floats:
        required = collect_required_integrals(self._entries)
        integrals = splice_tail(self._context.sample, draws).compute_integrals(required, None)
        scalar_entries = self._entries[: len(self._context.statistics)]
        parts = [entry.formula(integrals) for entry in scalar_entries]
        if self._observed:
            parts.append(self._observed.predict_from_integrals(integrals))
        return np.column_stack(parts)

    def _evaluate_entry(self, index: int, integrals: Integrals) -> Floats:
        """Return entry `index`, or 0 for a group whose income is below the linearisation's step."""
        assert self._observed is not None
        is_wide = self._observed.above[index] >= _MIN_BULK_ERROR_SHARE
        return self._observed.predict_from_integrals(integrals)[:, index] * is_wide


class FullPoint(NamedTuple):
    """A Point with α, which cannot be integrated out given external statistics.

    A top share nearly fixes the mean excess, so these coordinates reduce the correlation.
    """

    row: Any
    log_margin: Any  # of α minus its minimum
    log_mean_excess: Any  # β/(α − 1)
    mu: Any
    log_sigma: Any


class ExternalTailProposal:
    """A proposal for `run_joint_moves`. `log_likelihood` is the external statistics', given α."""

    def __init__(
        self, grid: ThresholdGrid, log_likelihood: Callable[[Point, Floats], Floats]
    ) -> None:
        self.posterior, self.edges, self._bulk = grid.posterior, grid.edges, grid.bulk
        self._log_likelihood = log_likelihood
        self._min_alpha = max(1.0, self.posterior.form.prior.minimum)
        sums, rows = self.posterior.sums, grid.rows
        bulk = np.zeros((2, rows.size)) if grid.bulk is None else grid.bulk.mode

        def compute_objective(*tail: Floats) -> Floats:
            value, violation = self._evaluate_density(FullPoint(rows, *tail, *bulk))
            return value - _BOUND_PENALTY * violation**2

        margin = np.full(rows.size, _INITIAL_ALPHA - self._min_alpha)
        start = margin, sums.h * sums.hill / sums.above
        self._tail = fit_proposal(compute_objective, np.log(start))
        log_mass = compute_objective(*self._tail.mode) + self._tail.log_volume
        if grid.bulk is not None:
            log_mass += grid.bulk.log_volume
        self._log_mass = log_mass - logsumexp(log_mass)

    @property
    def threshold_mass(self) -> Floats:
        return np.exp(self._log_mass)

    def draw_points(self, size: int, rng: np.random.Generator) -> FullPoint:
        row = rng.choice(self._log_mass.size, size, p=self.threshold_mass)
        bulk = np.zeros((2, size)) if self._bulk is None else self._bulk.draw_points(row, rng)
        return FullPoint(row, *self._tail.draw_points(row, rng), *bulk)

    def compute_log_weight(self, point: FullPoint) -> Floats:
        log_proposal = self._log_mass[point.row] + self._tail.log_density(*point[:3])
        if self._bulk is not None:
            log_proposal += self._bulk.log_density(point.row, point.mu, point.log_sigma)
        value, violation = self._evaluate_density(point)
        return np.where((violation == 0) & np.isfinite(value), value - log_proposal, -np.inf)

    def split_point(self, point: FullPoint) -> tuple[Point, Floats]:
        """Return the Point and α."""
        known, log_margin = self.posterior.form.prior.known, point.log_margin
        alpha = known + 0.0 * log_margin if known else self._min_alpha + np.exp(log_margin)
        log_beta = point.log_mean_excess + np.log(alpha - 1)
        return Point(point.row, log_beta, point.mu, point.log_sigma), alpha

    @np.errstate(all="ignore")
    def _evaluate_density(self, full_point: FullPoint) -> tuple[Floats, Floats]:
        """Return the log density with β clipped to its bounds, and the change in log β."""
        arrays = np.broadcast_arrays(*full_point)
        full_point, form = FullPoint(*map(np.ravel, arrays)), self.posterior.form
        unclipped, alpha = self.split_point(full_point)
        log_beta = unclipped.log_beta.clip(*self.posterior.records.log_beta_range)
        point = unclipped._replace(log_beta=log_beta)
        value = self.posterior.log_density(point, alpha) + self._log_likelihood(point, alpha)
        # A coordinate that the model lacks gets a normal density, and is otherwise ignored.
        log_margin = full_point.log_margin
        value += -(log_margin**2) / 2 if form.prior.known else log_margin - np.log(alpha)
        if not form.has_beta:
            sums = self.posterior.sums
            value -= (full_point.log_mean_excess - np.log(sums.h[full_point.row])) ** 2 / 2
        violation = form.has_beta * (unclipped.log_beta - point.log_beta)
        return value.reshape(arrays[0].shape), violation.reshape(arrays[0].shape)
