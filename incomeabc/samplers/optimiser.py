"""Newton's method with finite differences, from several starts at once.

Differences are taken along the axes of the last Hessian, so that they stay accurate in the narrow
curved ridges that income distributions give. Each step tries many Levenberg-Marquardt
dampings in one batch.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from incomeabc.numerics.arrays import Floats

# Maps rows of positions to their values, with -inf for an infeasible position.
Objective = Callable[[Floats], Floats]

_FINITE_STEP = 0.01  # in standard errors
_MAX_AXIS_LENGTH = 1.0
_DAMPINGS = np.array([0.0, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 30.0, 3e3])
_STEP_MULTIPLES = np.array([0.4, 2.0])  # multiples of the undamped step that are tried too
_MAX_STEP = 1.5


class Optimum(NamedTuple):
    position: Floats
    value: float
    axes: Floats  # columns of about one standard error each
    converged: bool


@functools.cache
def _build_stencil(dimension: int) -> tuple[Floats, np.ndarray, np.ndarray]:
    rows, columns = np.triu_indices(dimension, 1)
    unit = np.eye(dimension)
    half = np.vstack([unit, unit[rows] + unit[columns]])
    return np.vstack([np.zeros(dimension), half, -half]), rows, columns


def compute_derivatives(
    objective: Objective, positions: Floats, axes: Floats
) -> tuple[Floats, Floats]:
    """Return the gradient and the negated Hessian along `axes`, for each of `positions`."""
    count, dimension = positions.shape
    offsets, rows, columns = _build_stencil(dimension)
    points = positions[:, None] + _FINITE_STEP * offsets @ axes.transpose(0, 2, 1)
    values = objective(points.reshape(-1, dimension)).reshape(count, -1)
    with np.errstate(invalid="ignore"):
        forward, backward = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
        gradient = (forward - backward)[:, :dimension] / (2 * _FINITE_STEP)
        directional = -(forward + backward) / _FINITE_STEP**2
        mixed = (directional[:, dimension:] - directional[:, rows] - directional[:, columns]) / 2
    curvature = np.empty(axes.shape)
    curvature[:, rows, columns] = curvature[:, columns, rows] = mixed
    curvature[:, np.arange(dimension), np.arange(dimension)] = directional[:, :dimension]
    return gradient, curvature


def find_maximum(
    objective: Objective, starts: Floats, axes: Floats | None = None, *, tolerance: float = 1e-7
) -> Optimum:
    """Maximise `objective` from each of `starts`, and return the best optimum."""
    return maximize_multistart(objective, starts, axes, tolerance=tolerance, max_steps=150)[0]


def maximize_multistart(
    objective: Objective,
    starts: Floats,
    axes: Floats | None = None,
    *,
    tolerance: float,
    max_steps: int,
    max_objective_gap: float = np.inf,
) -> list[Optimum]:
    """Return one optimum per row of `starts`, by descending objective.

    Stop a start whose projected objective is over `max_objective_gap` below the best.
    """
    count, dimension = starts.shape
    positions, values = starts.copy(), objective(starts)
    frames = np.repeat((0.05 * np.eye(dimension) if axes is None else axes)[None], count, axis=0)
    is_active, converged = np.isfinite(values), np.zeros(count, dtype=bool)
    stalls = np.zeros(count, dtype=int)
    for _ in range(max_steps):
        active = np.flatnonzero(is_active)
        if not active.size:
            break
        steps, frames[active], expected = _compute_newton_steps(
            objective, positions[active], frames[active]
        )
        trials = objective((positions[active, None] + steps).reshape(-1, dimension))
        trials = trials.reshape(active.size, -1)
        best, gain = trials.argmax(axis=1), trials.max(axis=1) - values[active]
        better = gain > 0
        positions[active[better]] += steps[better, best[better]]
        values[active[better]] += gain[better]
        stalls[active] = np.where(gain > tolerance, 0, stalls[active] + 1)
        converged[active] = (expected < tolerance) | ((stalls[active] > 2) & (expected < 0.01))
        is_active[active] = ~converged[active] & (stalls[active] < 6)
        # Stop a start that is close to the position of the best one.
        best_start = values.argmax()
        is_duplicate = np.abs(positions - positions[best_start]).max(axis=1) < 0.05
        is_duplicate[best_start] = False
        is_active &= ~is_duplicate
        gap = values[best_start] - values[active] - 10 * np.maximum(gain, expected)
        is_active[active] &= gap < max_objective_gap
    order = np.argsort(-values)
    return [Optimum(positions[k], values[k], frames[k], bool(converged[k])) for k in order]


def _compute_newton_steps(
    objective: Objective, positions: Floats, axes: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return candidate steps, new axes, and the predicted gain of a full Newton step."""
    gradient, curvature = compute_derivatives(objective, positions, axes)
    is_invalid = ~np.isfinite(curvature).all(axis=(1, 2))
    gradient[is_invalid], curvature[is_invalid] = 0.0, 100 * np.eye(axes.shape[1])
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    directions = axes @ eigenvectors
    slope = np.einsum("ni,nij->nj", gradient, eigenvectors)
    # Absolute eigenvalues give an ascent direction at a saddle point too.
    lengths = np.linalg.norm(directions, axis=1)
    eigenvalues = np.maximum(np.abs(eigenvalues), 1e-8 * lengths**2)
    gradient_norm = np.sqrt((slope**2 / lengths**2).sum(axis=1))[:, None, None]
    damped = eigenvalues[:, None] + _DAMPINGS[:, None] * gradient_norm * lengths[:, None] ** 2
    steps = (slope[:, None] / damped) @ directions.transpose(0, 2, 1)
    steps /= np.maximum(np.abs(steps).max(axis=2, keepdims=True) / _MAX_STEP, 1.0)
    steps = np.concatenate([steps, _STEP_MULTIPLES[:, None] * steps[:, :1]], axis=1)
    axes = directions / np.maximum(np.sqrt(eigenvalues), lengths / _MAX_AXIS_LENGTH)[:, None]
    return steps, axes, np.where(is_invalid, np.inf, 0.5 * (slope**2 / eigenvalues).sum(axis=1))
