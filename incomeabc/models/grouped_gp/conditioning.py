"""A table's values as observations of a state, and antithetic draws conditioned on them.

Matheron's rule conditions a Gaussian process: for x ~ N(0, K) and e ~ N(0, R), the error x −
KHᵀ(HKHᵀ + R)⁻¹(Hx + e) has the posterior's covariance. H is the observations' Jacobian at the mode
and R their noise. A random scale then turns each normal error into a Student t.

Stored fits regenerate their draws from a seed: see `GENERATOR_VERSION` in `distributions.seeded`.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from incomeabc.models.grouped_gp.discrepancy import DiscrepancyHyperparameters
from incomeabc.models.grouped_gp.grid import (
    GridCells,
    RankGrid,
    compute_rise_derivative,
    fill_incomes,
    fill_single_incomes,
)
from incomeabc.models.grouped_gp.table import PublishedTable, merge_groups
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.jit import kernel


class TableObservations(NamedTuple):
    """A table's positive values. `match_table` handles the rest, which a family cannot produce.

    When the top is unknown, the last value is a pseudo-observation: the slope of real top tails.
    """

    values: Floats
    covariance: Floats  # of their noise
    sums: Floats  # each actual observation's weights on the incomes
    window: Floats  # the pseudo-observation's weights on the state: one row, or none
    cells: GridCells

    def linearize_at(self, state: Floats) -> tuple[Floats, Floats]:
        """Return the fitted observations at `state`, and their Jacobian."""
        assert state.size == self.sums.shape[1]
        fitted, jacobian = np.empty(self.values.size), np.empty((self.values.size, state.size))
        incomes = np.empty((state.size, 1))
        fill_incomes(self.cells, state[:, None], incomes)
        fill_jacobian(self.cells, self.sums, state, incomes, fitted, jacobian)
        if self.window.size:
            fitted[-1:], jacobian[-1:] = self.window @ state, self.window
        return fitted, jacobian


@functools.lru_cache(maxsize=4)  # reused between a table's mode and its draws
def build_observations(
    table: PublishedTable, grid: RankGrid, hyperparameters: DiscrepancyHyperparameters
) -> TableObservations:
    nodes, group_means = grid.edge[1:-1], grid.group_means
    rounding = np.full(table.share.size, table.rounding / 12**0.5)
    if table.shape_edges is not None:
        edge_mask = table.is_shape_edge
        first = np.flatnonzero(np.r_[True, edge_mask])
        amounts = table.share[:, None] * group_means
        table, nodes = merge_groups(table, edge_mask), nodes[edge_mask]
        group_means = np.add.reduceat(amounts, first) / table.share[:, None]
        rounding = np.hypot.reduceat(rounding, first)
    is_known = table.thresholds > 0
    values = table.thresholds[is_known]
    thresholds = values.size
    sums = (nodes[is_known, None] == np.arange(grid.ranks.size)).astype(float)
    errors = (table.lower[1:] - table.upper[:-1])[is_known] / values / 12**0.5
    if table.relative is not None:
        positive = table.relative > 0
        relative = table.relative[positive]
        sums = np.concatenate([sums, group_means[positive]])
        values = np.concatenate([values, relative * table.approximate_mean])
        errors = np.concatenate([errors, (rounding / table.share)[positive] / relative])
    elif table.mean is not None:
        sums = np.concatenate([sums, [table.share @ group_means]])
        values, errors = np.append(values, table.mean), np.append(errors, 0)
    if tolerance := hyperparameters.low_income_tolerance:
        # Zeros and losses bias the lowest values, which would otherwise distort the fit.
        typical = table.approximate_mean if table.relative is not None else np.median(values)
        errors = np.hypot(errors, tolerance * np.maximum(typical / values - 1, 0.0))
    values, window = np.log(values), sums[:0]
    if table.top_is_unknown:
        window = compute_top_window(grid)[None]
        values = np.concatenate([values, [hyperparameters.open_top_mean]])
        errors = np.concatenate([errors, [hyperparameters.open_top_sd]])
    covariance = np.diag(errors**2 + hyperparameters.noise_sd**2)
    if table.relative is not None and table.mean is None and thresholds:
        # With shares and thresholds only, the overall mean is unknown.
        covariance[thresholds:, thresholds:] += 1.0
    return TableObservations(values, covariance, sums, window, grid.cells)


def compute_top_window(grid: RankGrid) -> Floats:
    """Return weights that average a state over the part of the top with most of its income."""
    start = max(grid.layout.top_window_start, grid.logits[grid.edge[-2]])
    end = start + grid.layout.top_window_width
    inside = np.append(False, (start < grid.middles) & (grid.middles < end))
    return inside / inside.sum()


@kernel
def fill_jacobian(
    cells: GridCells, sums: Floats, state: Floats, incomes: Floats, fitted: Floats, jacobian: Floats
) -> None:
    """Fill in the actual observations and their Jacobian, from a column of `incomes`.

    A cell's state affects the incomes on its far side from the anchor. The level affects all.
    """
    (count, nodes), anchor = sums.shape, cells.anchor
    for k in range(count):
        fitted[k] = 0.0
        for node in range(nodes):
            fitted[k] += sums[k, node] * incomes[node, 0]
    for k in range(nodes - 1):
        # Inwards to the anchor: from the bottom, and then from the top.
        is_below = k < anchor
        cell = k if is_below else nodes - 2 - k + anchor
        far, is_end = cell + (not is_below), k == 0 or k == anchor
        rise = compute_rise_derivative(cells, cell, state[cell + 1]) * (-1.0 if is_below else 1.0)
        for i in range(count):
            outer_sum = (0.0 if is_end else jacobian[i, 0]) + sums[i, far] * incomes[far, 0]
            jacobian[i, 0], jacobian[i, cell + 1] = outer_sum, rise * outer_sum / fitted[i]
    for k in range(count):
        fitted[k], jacobian[k, 0] = math.log(fitted[k]), 1.0


def draw_conditioned_states(
    observations: TableObservations,
    mode: Floats,
    basis: Floats,
    discrepancy: Floats,
    pairs: int,
    rng: np.random.Generator,
    hyperparameters: DiscrepancyHyperparameters,
) -> tuple[Floats, Floats]:
    """Return the family's coordinates minus their mode, and the states, with a column per draw.

    K is the covariance `discrepancy` plus the family's, whose root is `basis`.
    """
    dtype: type[np.floating] = np.float32 if hyperparameters.single_precision else np.float64
    # In single precision, incomes are relative to the anchor's, for currency invariance.
    level, centre = mode[0] if dtype is np.float32 else 0.0, mode.copy()
    centre[0] -= level
    at_mode, jacobian = observations.linearize_at(centre)
    (nodes, free), count = basis.shape, at_mode.size

    # Its rows map standard normals to the coordinates, the state and the observations.
    root = np.eye(free + nodes + count)
    state_rows = root[free:-count]
    state_rows[:, :free], state_rows[:, free:-count] = basis, np.linalg.cholesky(discrepancy)
    root[-count:] = jacobian @ state_rows
    observed = root[-count:].copy()
    observed[:, -count:] = np.linalg.cholesky(observations.covariance)
    gain = root @ observed.T @ np.linalg.inv(observed @ observed.T)
    root -= gain @ observed

    normals = rng.standard_normal((len(root), pairs))
    errors = root.astype(dtype, copy=False) @ normals.astype(dtype, copy=False)
    coordinates = append_antithetic(errors[:free].astype(float))
    errors = errors[free:]
    scales = _compute_student_scales(pairs, hyperparameters.degrees_of_freedom)
    errors *= rng.permutation(scales).astype(dtype)
    centres = np.concatenate([centre, at_mode], dtype=dtype)[:, None]
    samples = np.empty((nodes + count, 2 * pairs), dtype)
    np.add(centres, errors, out=samples[:, :pairs])
    np.subtract(centres, errors, out=samples[:, pairs:])
    state_gain = gain[free:-count].astype(dtype)
    _correct_states(samples[:nodes], samples[nodes:], observations, state_gain, hyperparameters)
    states = samples[:nodes].astype(float, copy=False)
    states[0] += level
    return coordinates, states


def _correct_states(
    states: Floats,
    targets: Floats,
    observations: TableObservations,
    gain: Floats,
    hyperparameters: DiscrepancyHyperparameters,
) -> None:
    """Correct each draw by damped Newton steps, as observations are nonlinear in the state."""
    sums, count = observations.sums.astype(states.dtype), len(observations.sums)
    work, fitted = np.empty_like(states), np.empty_like(targets)
    fill = fill_single_incomes if states.dtype == np.float32 else fill_incomes
    for _ in range(hyperparameters.correction_count):
        fill(observations.cells, states, work)
        np.log(sums @ work, out=fitted[:count])
        if observations.window.size:
            fitted[count:] = observations.window.astype(states.dtype) @ states
        np.matmul(gain, targets - fitted, out=work)
        _add_damped(states, work, hyperparameters.max_correction, fitted[0])


def append_antithetic(half: Floats) -> Floats:
    return np.concatenate([half, -half], axis=1)


@functools.lru_cache(maxsize=8)
def _compute_student_scales(count: int, degrees_of_freedom: float) -> Floats:
    """Return `count` evenly spaced quantiles of the scale that turns a normal into a Student t."""
    ranks = (np.arange(count) + 0.5) / count
    return np.sqrt(degrees_of_freedom / chdtri(degrees_of_freedom, ranks))


@kernel
def _add_damped(states: Floats, corrections: Floats, limit: float, factors: Floats) -> None:
    """Add `corrections`, scaled per draw to at most `limit`. `factors` is workspace."""
    nodes, draws = states.shape
    for d in range(draws):
        factors[d] = limit
    for node in range(nodes):
        for d in range(draws):
            size = abs(corrections[node, d])
            factors[d] = size if size > factors[d] else factors[d]
    for d in range(draws):
        factors[d] = limit / factors[d]
    for node in range(nodes):
        for d in range(draws):
            states[node, d] += corrections[node, d] * factors[d]
