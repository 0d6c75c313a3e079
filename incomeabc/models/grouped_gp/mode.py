"""The posterior mode of the family and the discrepancy given a table, by Gauss-Newton steps.

The innovation v has covariance S = F + Σₚ wₚ·HKₚHᵀ + H·diag(d)·Hᵀ. F is the family's part with the
observation noise, Kₚ are the discrepancy's smooth parts with variances wₚ, and d is its nugget.
Both w and d depend on the roughness.

Each step linearises the observations y = h(x) about the state x, with Jacobian H. With prior mean m
and covariance K, and observation noise R, the next state is m + KHᵀS⁻¹v. Here v = y − h(x) + H(x −
m) is the innovation and S = HKHᵀ + R its covariance, as in an iterated Kalman filter. The normal
density of v gives the likelihood of each roughness, and at the mode the family's evidence.
"""

import math
from typing import NamedTuple

import numpy as np

from incomeabc.errors import UnitError
from incomeabc.models.grouped_gp import discrepancy as gp_discrepancy
from incomeabc.models.grouped_gp.conditioning import (
    TableObservations,
    build_observations,
    fill_jacobian,
)
from incomeabc.models.grouped_gp.discrepancy import (
    ROUGHNESS,
    Discrepancy,
    DiscrepancyHyperparameters,
    get_discrepancy,
)
from incomeabc.models.grouped_gp.family import FamilyOnGrid, StandardisedFamily, fill_family
from incomeabc.models.grouped_gp.grid import RankGrid, fill_incomes
from incomeabc.models.grouped_gp.table import PublishedTable
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import dot
from incomeabc.numerics.jit import driver, inlined, inner
from incomeabc.numerics.matrices import combine_rows, solve_cholesky

_compute_growth = inlined(gp_discrepancy.compute_growth)
_to_sample_size = inlined(gp_discrepancy.to_sample_size)
_compute_survey_weight = inlined(gp_discrepancy.compute_survey_weight)
_compute_nugget = inlined(gp_discrepancy.compute_nugget)
_MAX_ITERATIONS = 80
_MAX_STEP_SIZE = 1.0
_TOLERANCE = 0.01  # a closer search would move the estimates by less than the draws' own noise
_COARSE_TOLERANCE = 0.05  # counts as converged, and is enough for a fine table
_INFEASIBLE = -1.0  # a sentinel for the last step's size


class _Innovation(NamedTuple):
    values: Floats  # v
    fixed: Floats  # F
    jacobian: Floats  # H
    # These two each hold a matrix for the base variances and one for the rough variances.
    by_part: Floats  # Σₚ wₚ·HKₚ
    smooth: Floats  # Σₚ wₚ·HKₚHᵀ
    root: Floats  # of S, at the most recently evaluated roughness
    weights: Floats  # workspace with an entry per observation
    rows: Floats  # workspace with a column per node

    @classmethod
    def allocate_arrays(cls, count: int, nodes: int) -> _Innovation:
        (values, weights), squares = np.empty((2, count)), np.empty((4, count, count))
        wide, rows = np.empty((3, count, nodes)), np.empty((3, nodes))
        return cls(values, squares[0], wide[0], wide[1:], squares[1:3], squares[3], weights, rows)


@inner
def _compute_projections(process: Discrepancy, innovation: _Innovation) -> None:
    """Fill `by_part` and `smooth` from the Jacobian, without forming any Kₚ."""
    _, _, jacobian, by_part, smooth, _, _, rows = innovation
    matern, scales, sawtooth, base, rough = process[:5]
    scaled, product = rows[0], rows[1]
    for i in range(len(jacobian)):
        row, base_row, rough_row = jacobian[i], by_part[0, i], by_part[1, i]
        heaping = dot(row, sawtooth)
        for node in range(row.size):
            base_row[node], rough_row[node] = base[3] * heaping * sawtooth[node], 0.0
        for part in range(len(scales)):
            scale, base_part, rough_part = scales[part], base[part], rough[part]
            for node in range(row.size):
                scaled[node] = row[node] * scale[node]
            combine_rows(scaled, matern, product)
            for node in range(row.size):
                base_row[node] += base_part * scale[node] * product[node]
                rough_row[node] += rough_part * scale[node] * product[node]
        for j in range(i + 1):
            smooth[0, i, j] = dot(base_row, jacobian[j])
            smooth[1, i, j] = dot(rough_row, jacobian[j])


@inner
def _compute_log_density(
    process: Discrepancy, innovation: _Innovation, roughness: float, first: int
) -> float:
    """Return the log density of the observations from index `first` on.

    Also store S's root in `root`, L⁻¹v in `weights`, and d in `rows[2]`.
    """
    values, fixed, jacobian, _, smooth, root, whitened, rows = innovation
    scaled, nugget = rows[0], rows[2]
    growth = _compute_growth(roughness, process.max_growth)
    size = _to_sample_size(roughness, process.reference_size)
    for node in range(nugget.size):
        nugget[node] = _compute_nugget(process.mass[node], process.min_precision[node], size)
    for i in range(first, values.size):
        row = jacobian[i]
        for node in range(nugget.size):
            scaled[node] = row[node] * nugget[node]
        for j in range(first, i + 1):
            parts = smooth[0, i, j] + growth * smooth[1, i, j] + dot(scaled, jacobian[j])
            root[i - first, j - first] = fixed[i, j] + parts
    count = values.size - first
    log_det = solve_cholesky(root, values[first:], whitened)
    return -0.5 * (log_det + dot(whitened[:count], whitened) + count * math.log(2 * math.pi))


@inner
def _compute_update(
    process: Discrepancy, innovation: _Innovation, roughness: float, move: Floats
) -> None:
    """Store S⁻¹v in `weights`, and the discrepancy's KHᵀS⁻¹v in `move`."""
    _compute_log_density(process, innovation, roughness, 0)
    _, _, jacobian, by_part, _, root, weights, rows = innovation
    for i in range(weights.size - 1, -1, -1):
        for j in range(i + 1, weights.size):
            weights[i] -= root[j, i] * weights[j]
        weights[i] /= root[i, i]
    rough_row, by_cell, nugget = rows[0], rows[1], rows[2]
    growth = _compute_growth(roughness, process.max_growth)
    combine_rows(weights, by_part[0], move)
    combine_rows(weights, by_part[1], rough_row)
    combine_rows(weights, jacobian, by_cell)
    for node in range(move.size):
        move[node] += growth * rough_row[node] + nugget[node] * by_cell[node]


class Mode(NamedTuple):
    coordinates: Floats  # the family's
    state: Floats
    basis: Floats  # how the state moves with each coordinate
    discrepancy: Floats  # the part of the state that is not the family's
    roughness: float
    log_evidence: float
    converged: bool


class _SearchWorkspace(NamedTuple):
    """The search's arrays. A point holds the family's coordinates, then the discrepancy."""

    points: Floats  # the current point, the step, the previous step, and a trial
    family: Floats  # as `fill_family` leaves it
    state_and_basis: Floats  # the state, and then the basis
    columns: Floats  # the state again as a column, and work space for its incomes
    coordinate_jacobian: Floats  # of the observations
    log_prior: Floats  # of each roughness


def find_mode(
    family: StandardisedFamily,
    grid: RankGrid,
    table: PublishedTable,
    hyperparameters: DiscrepancyHyperparameters,
) -> Mode:
    process = get_discrepancy(table, grid, hyperparameters)
    observations = build_observations(table, grid, hyperparameters)
    dimension, count, node_count = family.dimension, observations.values.size, grid.ranks.size
    search = _SearchWorkspace(
        np.zeros((4, dimension + node_count)),
        np.empty((dimension + 1, node_count)),
        np.empty((dimension + 1, node_count)),
        np.empty((2, node_count, 1)),
        np.empty((count, dimension)),
        hyperparameters.roughness_log_prior,
    )
    roughness = float(hyperparameters.roughness_mean)
    tolerance = _TOLERANCE if table.shape_edges is None else _COARSE_TOLERANCE
    search.points[0, dimension:] = process.compute_mean(roughness)
    innovation = _Innovation.allocate_arrays(count, node_count)
    innovation.jacobian[len(observations.sums) :] = observations.window
    size, roughness, log_evidence = _run_gauss_newton(
        family.bind_grid(grid), process, observations, innovation, search, roughness, tolerance
    )
    if size == _INFEASIBLE:
        raise UnitError("the family cannot be computed at these priors. Change the fixed values.")
    if not math.isfinite(size):
        raise UnitError("the family cannot come near this table. Check any fixed values.")
    point, state, basis = search.points[0], search.state_and_basis[0], search.state_and_basis[1:].T
    coordinates, discrepancy = point[:dimension], point[dimension:]
    converged = size < _COARSE_TOLERANCE
    return Mode(coordinates, state, basis, discrepancy, roughness, log_evidence, converged)


@driver
def _run_gauss_newton(
    family: FamilyOnGrid,
    process: Discrepancy,
    observations: TableObservations,
    innovation: _Innovation,
    search: _SearchWorkspace,
    roughness: float,
    tolerance: float,
) -> tuple[float, float, float]:
    """Return the last step's size, the roughness and the log evidence."""
    points, dimension = search.points, len(family.points)
    point, step, last_step, trial = points[0], points[1], points[2], points[3]
    if not fill_family(family, observations.cells, point, search.family):
        return _INFEASIBLE, roughness, 0.0
    damping, size, log_evidence = 1.0, 0.0, 0.0
    for _ in range(_MAX_ITERATIONS):
        survey_weight = _compute_survey_weight(roughness, process.survey_roughness)
        _fill_innovation(process, observations, innovation, search, survey_weight)
        log_evidence, roughness = _integrate_roughness(process, innovation, search.log_prior, 0)
        size = _propose_step(process, innovation, search, roughness, survey_weight)
        drift = abs(_compute_survey_weight(roughness, process.survey_roughness) - survey_weight)
        mean_step = 0.0
        for shift in process.survey_shift:
            mean_step = max(mean_step, drift * abs(shift))
        if not math.isfinite(size) or (size < tolerance and mean_step < tolerance):
            break
        overshoots = dot(step, last_step) < -0.3 * dot(last_step, last_step)  # it turns back
        damping = damping / 2 if overshoots else min(1.3 * damping, 1.0)
        length = min(damping, _MAX_STEP_SIZE / max(size, _TOLERANCE))
        while True:
            for k in range(dimension):
                trial[k] = point[k] + length * step[k]
            if fill_family(family, observations.cells, trial, search.family):
                break
            length /= 2
        for k in range(point.size):
            point[k], last_step[k] = point[k] + length * step[k], step[k]
    if len(observations.window):
        # The pseudo-observation on an unknown top is part of the prior, so it is no evidence.
        last = len(observations.sums)
        log_evidence -= _integrate_roughness(process, innovation, search.log_prior, last)[0]
    return size, roughness, log_evidence


@inner
def _fill_innovation(
    process: Discrepancy,
    observations: TableObservations,
    innovation: _Innovation,
    search: _SearchWorkspace,
    survey_weight: float,
) -> None:
    """Linearise `observations` about the current point, and fill `innovation`."""
    points, family, state_and_basis, columns, coordinate_jacobian, _ = search
    values, fixed, jacobian = innovation[:3]
    dimension, offset = len(family) - 1, innovation.rows[0]
    coordinates, discrepancy = points[0, :dimension], points[0, dimension:]
    for k in range(dimension + 1):
        for node in range(offset.size):
            family_weight = 1 - survey_weight * process.shrinkage[node]
            state_and_basis[k, node] = family_weight * family[k, node]
    state = state_and_basis[0]
    for node in range(offset.size):
        columns[0, node, 0] = state[node] = state[node] + discrepancy[node]
        survey_shift = survey_weight * process.survey_shift[node]
        offset[node] = discrepancy[node] - process.base_mean[node] - survey_shift
    fill_incomes(observations.cells, columns[0], columns[1])
    fill_jacobian(observations.cells, observations.sums, state, columns[1], values, jacobian)
    if len(observations.window):
        values[-1] = dot(observations.window[0], state)
    for i in range(values.size):
        gradient = coordinate_jacobian[i]
        for k in range(dimension):
            gradient[k] = dot(jacobian[i], state_and_basis[k + 1])
        residual = observations.values[i] - values[i]
        values[i] = residual + dot(gradient, coordinates) + dot(jacobian[i], offset)
        for j in range(i + 1):
            fixed[i, j] = observations.covariance[i, j] + dot(gradient, coordinate_jacobian[j])
    _compute_projections(process, innovation)


@inner
def _integrate_roughness(
    process: Discrepancy, innovation: _Innovation, log_prior: Floats, first: int
) -> tuple[float, float]:
    """Return the log evidence of the observations from `first` on, and the mean roughness."""
    best, total, weighted = -math.inf, 0.0, 0.0
    for k in range(ROUGHNESS.size):
        log_weight = log_prior[k] + _compute_log_density(process, innovation, ROUGHNESS[k], first)
        # The sums are relative to the running maximum, to avoid underflow.
        previous, best = best, max(best, log_weight)
        rescale, weight = math.exp(previous - best), math.exp(log_weight - best)
        total, weighted = total * rescale + weight, weighted * rescale + weight * ROUGHNESS[k]
    return best + math.log(total), weighted / total


@inner
def _propose_step(
    process: Discrepancy,
    innovation: _Innovation,
    search: _SearchWorkspace,
    roughness: float,
    survey_weight: float,
) -> float:
    """Fill the undamped step, and return its size."""
    point, step, dimension = search.points[0], search.points[1], len(search.family) - 1
    move = step[dimension:]
    _compute_update(process, innovation, roughness, move)
    combine_rows(innovation.weights, search.coordinate_jacobian, step[:dimension])
    for node in range(move.size):
        move[node] += process.base_mean[node] + survey_weight * process.survey_shift[node]
    size = 0.0
    for k in range(step.size):
        step[k] -= point[k]
        size = max(size, abs(step[k])) if math.isfinite(step[k]) else math.inf
    return size
