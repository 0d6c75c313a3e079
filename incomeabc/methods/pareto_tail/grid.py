"""The posterior on an adaptive grid over (h, β), with α integrated out, and its Metropolis
proposals.

The paper centres one proposal at the top 5%. Here each threshold has its own, since with many
records the conditional posterior (20) moves by many standard deviations as h does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from incomeabc.methods.pareto_tail.posterior import Point, SortedRecords, TailOptions, TailPosterior
from incomeabc.numerics.arrays import Floats, Ints

_DEGREES = 10
_FINITE_STEP = 1e-3
_MAX_STEP = 0.25
THRESHOLDS = 384
BETAS = 64
_MAX_CELL_MASS, _PARTS, _REFINEMENTS, _MAX_THRESHOLDS = 0.02, 4, 6, 1200
_NEGLIGIBLE = 20.0  # in log density below a row's maximum
_BETA_REFINEMENTS = 2
_ALTERNATIONS = 3


class StudentProposal:
    """Student's t about each threshold's mode."""

    def __init__(self, mode: Floats, curvatures: Floats, axes: Floats) -> None:
        self.mode = mode
        self._root = axes / np.sqrt(curvatures)[:, None, :]
        self._whitener = np.linalg.inv(self._root)
        self.log_volume = -0.5 * np.log(curvatures).sum(axis=1)

    def draw_points(self, row: Any, rng: np.random.Generator) -> Floats:
        spread = np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (*np.shape(row), 1, 1)))
        noise = spread * rng.standard_normal((*np.shape(row), 1, 2))
        return self.mode[:, row] + np.vecdot(self._root[row], noise).T

    def log_density(self, row: Any, first: Any, second: Any) -> Floats:
        offset = np.array([first - self.mode[0, row], second - self.mode[1, row]]).T
        distance = np.square(np.vecdot(self._whitener[row], offset[..., None, :])).sum(axis=-1)
        return -(_DEGREES / 2 + 1) * np.log1p(distance / _DEGREES) - self.log_volume[row]


def fit_proposal(log_density: Callable[[Floats, Floats], Floats], start: Floats) -> StudentProposal:
    """Find the modes by Newton's method, vectorised over thresholds on the last axis."""
    mode, offsets = start, _FINITE_STEP * np.array([-1.0, 0.0, 1.0])
    for _ in range(60):
        f = log_density(mode[0] + offsets[:, None, None], mode[1] + offsets[:, None])
        slope = np.array([f[2, 1] - f[0, 1], f[1, 2] - f[1, 0]]).T / (2 * _FINITE_STEP)
        cross = (f[2, 0] + f[0, 2] - f[2, 2] - f[0, 0]) / 4
        diagonal = 2 * f[1, 1] - f[2, 1] - f[0, 1], 2 * f[1, 1] - f[1, 2] - f[1, 0]
        information = np.array([[diagonal[0], cross], [cross, diagonal[1]]]).T / _FINITE_STEP**2
        curvatures, axes = np.linalg.eigh(information)
        curvatures = np.abs(curvatures) + 1e-6
        step = np.einsum("rij,rkj,rk,rj->ir", axes, axes, slope, 1 / curvatures)
        step_size = np.abs(step).max(axis=0)
        mode = mode + step / np.maximum(step_size / _MAX_STEP, 1.0)
        if step_size.max() < 1e-6:
            break
    return StudentProposal(mode, curvatures, axes)


def _estimate_initial_bulk(posterior: TailPosterior) -> Floats:
    """Return the full sample's μ and log σ, repeated for every threshold."""
    records = posterior.records
    deviations = np.log(records.income) - records.log_centre
    variance = np.average(deviations**2, weights=records.weight)
    return np.outer([0.0, 0.5 * np.log(variance)], np.ones(posterior.sums.h.size))


def fit_bulk_proposal(posterior: TailPosterior, log_beta: Floats, start: Floats) -> StudentProposal:
    """Fit the proposal for (μ, log σ), given each threshold's `log_beta`."""
    rows = np.arange(log_beta.size)
    return fit_proposal(lambda *bulk: posterior.log_density(Point(rows, log_beta, *bulk)), start)


class ThresholdGrid:
    """A threshold per cell of `edges`, each with a separate range of log β.

    Apart from discretisation, it is exact for a fitted bulk and approximate for the lognormal.
    """

    def __init__(self, posterior: TailPosterior, edges: Floats) -> None:
        self.posterior, self.edges = posterior, edges
        self.rows = np.arange(posterior.sums.h.size)
        self.cells = BETAS if posterior.form.has_beta else 1
        self.bulk: StudentProposal | None = None
        mode = np.zeros((2, self.rows.size))
        if posterior.is_lognormal:
            mode = _estimate_initial_bulk(posterior)
            # The bulk's parameters depend on the tail's only through the continuity constraint.
            for _ in range(_ALTERNATIONS if posterior.form.continuous else 1):
                best = self._refine_betas(mode).argmax(axis=1)
                self.bulk = fit_bulk_proposal(posterior, self.log_betas[self.rows, best], mode)
                mode = self.bulk.mode
        log_mass = self._refine_betas(mode) + np.log(self.step)[:, None]
        if self.bulk is not None:
            log_mass += self.bulk.log_volume[:, None]
        self._log_mass = log_mass - logsumexp(log_mass)
        self.mass = softmax(log_mass)
        self._cumulative = np.cumsum(self.mass)

    @property
    def threshold_mass(self) -> Floats:
        return self.mass.sum(axis=1)

    def draw_points(self, size: int, rng: np.random.Generator) -> Point:
        flat = draw_categories(self._cumulative, size, rng)
        row, cell = np.divmod(flat, self.cells)
        log_beta = self.start[row] + (cell + rng.random(size)) * self.step[row]
        bulk = np.zeros((2, size)) if self.bulk is None else self.bulk.draw_points(row, rng)
        return Point(row, log_beta, *bulk)

    def compute_log_weight(self, point: Point) -> Floats:
        """Return the log ratio of posterior to proposal density at `point`, up to a constant."""
        cell = ((point.log_beta - self.start[point.row]) // self.step[point.row]).astype(np.int64)
        log_proposal = self._log_mass[point.row, cell % self.cells] - np.log(self.step[point.row])
        if self.bulk is not None:
            log_proposal += self.bulk.log_density(point.row, point.mu, point.log_sigma)
        is_inside = (cell >= 0) & (cell < self.cells)
        return np.where(is_inside, self.posterior.log_density(point) - log_proposal, np.inf)

    def _refine_betas(self, bulk: Floats) -> Floats:
        """Narrow each threshold's β range, and return the log density at the cell centres."""
        low, high = self.posterior.records.log_beta_range
        start, stop = np.full(self.rows.size, low), np.full(self.rows.size, high)
        for _ in range(_BETA_REFINEMENTS + 1):
            self.start, self.step = start, (stop - start) / self.cells
            self.log_betas = start[:, None] + (np.arange(self.cells) + 0.5) * self.step[:, None]
            point = Point(self.rows[:, None], self.log_betas, *bulk[:, :, None])
            log_densities = self.posterior.log_density(point)
            likely = log_densities > log_densities.max(axis=1, keepdims=True) - _NEGLIGIBLE
            trimmed = np.maximum([likely.argmax(axis=1) - 1, likely[:, ::-1].argmax(axis=1) - 1], 0)
            start, stop = start + trimmed[0] * self.step, stop - trimmed[1] * self.step
        return log_densities


def build_fixed_grid(records: SortedRecords, form: TailOptions, h: float) -> ThresholdGrid:
    posterior = TailPosterior(records, records.compute_sums(np.array([h])), np.ones(1), form)
    return ThresholdGrid(posterior, np.full(2, h))


def build_adaptive_grid(records: SortedRecords, form: TailOptions) -> ThresholdGrid:
    """Split cells with mass above _MAX_CELL_MASS repeatedly, always covering the full range."""
    if records.low == records.high:
        return build_fixed_grid(records, form, records.low)
    edges = np.geomspace(records.low, records.high, THRESHOLDS + 1)
    sums = records.compute_sums((edges[:-1] + edges[1:]) / 2)
    grid = ThresholdGrid(TailPosterior(records, sums, form.compute_prior_mass(edges), form), edges)
    for _ in range(_REFINEMENTS):
        # Neighbours too: a peak may lie anywhere between two centres.
        split = np.convolve(grid.threshold_mass > _MAX_CELL_MASS, np.ones(3), "same") > 0
        if not split.any() or split.size > _MAX_THRESHOLDS:
            break
        parts = np.linspace(edges[:-1][split], edges[1:][split], _PARTS + 1, axis=1)
        added = records.compute_sums(((parts[:, :-1] + parts[:, 1:]) / 2).ravel())
        rows = np.append(np.flatnonzero(~split), split.size + np.arange(added.h.size))
        sums = sums.concatenate_rows(added, rows[np.argsort(np.append(sums.h, added.h)[rows])])
        edges = np.sort(np.append(edges, parts[:, 1:-1]))
        posterior = TailPosterior(records, sums, form.compute_prior_mass(edges), form)
        grid = ThresholdGrid(posterior, edges)
    return grid


def draw_categories(cumulative_weights: Floats, size: int, rng: np.random.Generator) -> Ints:
    """Draw `size` indices, with probabilities proportional to the weights."""
    return cumulative_weights.searchsorted(rng.random(size) * cumulative_weights[-1])
