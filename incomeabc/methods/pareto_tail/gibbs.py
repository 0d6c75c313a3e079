"""Algorithm 2 of Silva and Lubrano (2024), and a joint move that makes it mix."""

from typing import Any

import numpy as np

from incomeabc.methods.pareto_tail.external_posterior import ExternalTailProposal, FullPoint
from incomeabc.methods.pareto_tail.grid import ThresholdGrid, draw_categories
from incomeabc.methods.pareto_tail.posterior import Point
from incomeabc.numerics.arrays import Floats

Proposal = ThresholdGrid | ExternalTailProposal


def run_gibbs(
    grid: ThresholdGrid, point: Point, size: int, rng: np.random.Generator, *, joint: bool = True
) -> Floats:
    """Return a Point's coordinates for each of `size` sweeps. The caller draws α given them."""
    posterior, draws = grid.posterior, np.empty((size, len(point)))
    proposals = grid.draw_points(size, rng)
    levels = grid.compute_log_weight(proposals) + rng.standard_exponential(size)
    for index in range(size):
        # α, β and h are strongly correlated, so single-parameter steps mix slowly.
        if joint and levels[index] > grid.compute_log_weight(point):
            point = Point(*(coordinate[index] for coordinate in proposals))
        alpha = posterior.draw_alpha(point, rng)
        if posterior.form.has_beta:
            point = _update_beta(grid, point, alpha, rng)
        if grid.bulk is not None:
            point = _update_lognormal(grid, point, alpha, rng)
        log_densities = posterior.log_density(point._replace(row=slice(None)), alpha)
        draws[index] = point = point._replace(row=_draw_index(log_densities, rng))
    return draws


def run_joint_moves(grid: Proposal, point: Any, size: int, rng: np.random.Generator) -> Floats:
    """Run independence Metropolis-Hastings, which corrects the discretisation error of `grid`."""
    proposals = point._make(map(np.append, point, grid.draw_points(size, rng), strict=True))
    weights = grid.compute_log_weight(proposals).tolist()
    current, chosen = 0, []
    for proposal, exponential in enumerate(rng.standard_exponential(size).tolist(), 1):
        current = proposal if weights[proposal] + exponential > weights[current] else current
        chosen.append(current)
    return np.column_stack(proposals)[chosen]


def to_point(draws: Floats, proposal: Proposal | None = None) -> Any:
    """Convert `draws` to a Point, or to a FullPoint if `proposal` has external statistics."""
    row, *others = draws.T
    point_type = FullPoint if isinstance(proposal, ExternalTailProposal) else Point
    return point_type(row.astype(np.int64), *others)


def _update_beta(
    grid: ThresholdGrid, point: Point, alpha: Floats, rng: np.random.Generator
) -> Point:
    """Use the griddy step for (17) as a Metropolis proposal, so that cell width adds no bias."""
    start, step = grid.start[point.row], grid.step[point.row]
    current = int((point.log_beta - start) // step)
    if not 0 <= current < grid.cells:
        return point
    candidates = point._replace(log_beta=grid.log_betas[point.row])
    log_densities = grid.posterior.log_density(candidates, alpha)
    proposed = _draw_index(log_densities, rng)
    pair = np.array([point.log_beta, start + (proposed + rng.random()) * step])
    old, new = grid.posterior.log_density(point._replace(log_beta=pair), alpha)
    level = new - log_densities[proposed] + rng.standard_exponential()
    accepted = level > old - log_densities[current]
    return point._replace(log_beta=pair[1]) if accepted else point


def _update_lognormal(
    grid: ThresholdGrid, point: Point, alpha: Floats, rng: np.random.Generator
) -> Point:
    """Take the independence Metropolis step for (20)."""
    assert grid.bulk is not None
    mu, log_sigma = grid.bulk.draw_points(point.row, rng)
    pair = point._replace(
        mu=np.array([point.mu, mu]), log_sigma=np.array([point.log_sigma, log_sigma])
    )
    proposed = grid.bulk.log_density(point.row, pair.mu, pair.log_sigma)
    old, new = grid.posterior.log_density(pair, alpha) - proposed
    accepted = new + rng.standard_exponential() > old
    return point._replace(mu=mu, log_sigma=log_sigma) if accepted else point


def _draw_index(log_weights: Floats, rng: np.random.Generator) -> int:
    cumulative = np.exp(log_weights - log_weights.max()).cumsum()
    return int(draw_categories(cumulative, 1, rng)[0])
