"""A quantile function as a state on a grid of ranks.

With s the logit of the rank, a state's first value is log income at the anchor, the middle node.
Each other is the logarithm of one cell's slope, d log Q / ds, so every state is a rising function.
Inside the top group it becomes the slope's logit, which keeps the tail index above one and so the
mean finite.

Arrays have a row per node or cell, and a column per draw.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import exp_float32, fast_exp, log
from incomeabc.numerics.jit import inlined, kernel

_MIN_STATE = -16.0
_SOFTNESS = 0.02  # of the smooth clamp on a family's slope that exceeds the cap
_MIN_SLOPE = 1e-5


class GridLayout(NamedTuple):
    """The placement of a grid's nodes and the limits on its slopes. Positions are in logits."""

    min_logit: float = -14.0  # one person in 1.2 million
    max_logit: float = 14.0
    min_end_width: float = 3.0  # of the bottom and top groups
    step: float = 0.04  # nodes are evenly spaced in asinh(s / asinh_scale)
    asinh_scale: float = 4.0
    min_cell_count: int = 3  # in each group
    cap_exponent: int = 30  # the cap on the top group's slope grows as the rank to this power
    max_state: float = 12.0
    max_bottom_state: float = 2.0  # in the bottom group
    top_window_start: float = 3.0  # the range over which an unknown top's state is averaged
    top_window_width: float = 3.0
    tail_index_logit: float = 7.0  # where each tail's index is evaluated


class GridCells(NamedTuple):
    steps: Floats  # each cell's width in logits
    cap: Floats  # one over its steepest slope, or zero
    max_state: Floats
    anchor: int


@kernel
def fill_state(cells: GridCells, log_incomes: Floats, state: Floats) -> None:
    steps, cap, _, anchor = cells
    state[0] = log_incomes[anchor]
    for cell in range(steps.size):
        softness = 2 * _SOFTNESS * (cap[cell] if cap[cell] < 1.0 else 1.0)
        slope = (log_incomes[cell + 1] - log_incomes[cell]) / steps[cell]
        slope = _MIN_SLOPE if slope < _MIN_SLOPE else slope
        margin = 1 - cap[cell] * slope
        state[cell + 1] = log(
            2 * slope / (margin + math.sqrt(margin * margin + softness * softness))
        )


def _build_incomes_kernel(dtype: Any, exp: Any, max_log_income: float) -> Any:
    """Build a kernel in the precision `dtype`, which clamps log incomes to ±`max_log_income`."""
    low, limit = dtype(_MIN_STATE), dtype(max_log_income)

    def fill(cells: GridCells, states: Floats, incomes: Floats) -> None:
        steps, cap, max_state, anchor = cells
        nodes, draws = states.shape
        for d in range(draws):
            incomes[anchor, d] = states[0, d]
        for k in range(nodes - 1):
            # Outwards from the anchor: up to the top, and then down to the bottom.
            is_up = k < nodes - 1 - anchor
            cell = anchor + k if is_up else nodes - 2 - k
            previous, new = incomes[cell + 1 - is_up], incomes[cell + is_up]
            state, high, cell_cap = states[cell + 1], dtype(max_state[cell]), dtype(cap[cell])
            step = dtype(steps[cell] if is_up else -steps[cell])
            for d in range(draws):
                new[d] = previous[d] + step / (exp(-_clamp(state[d], low, high)) + cell_cap)
        for node in range(nodes):
            row = incomes[node]
            for d in range(draws):
                row[d] = exp(_clamp(row[d], -limit, limit))

    return kernel(fill)


# (cells, states, incomes). Both arrays have a row per node and a column per draw.
fill_incomes = _build_incomes_kernel(np.float64, fast_exp, 200.0)
fill_single_incomes = _build_incomes_kernel(np.float32, exp_float32, 60.0)


@inlined
def compute_rise_derivative(cells: GridCells, cell: int, state: float) -> float:
    """Return the derivative of log income's increment across `cell` with respect to `state`."""
    cap = cells.cap[cell]
    slope = 1.0 / (fast_exp(-_clamp(state, _MIN_STATE, cells.max_state[cell])) + cap)
    return cells.steps[cell] * slope * (1 - cap * slope)


@inlined
def _clamp(x: float, low: float, high: float) -> float:
    return low if x < low else high if x > high else x


class RankGrid:
    """Each group's edges are nodes, and income is linear in the rank between two nodes."""

    def __init__(self, edges: Floats, min_tail_index: float, layout: GridLayout) -> None:
        self.layout = layout
        inner = logit(edges[1:-1])
        lowest = min(layout.min_logit, inner[0] - layout.min_end_width)
        highest = max(layout.max_logit, inner[-1] + layout.min_end_width)
        warped = np.arcsinh(np.concatenate([[lowest], inner, [highest]]) / layout.asinh_scale)
        cells = np.ceil((warped[1:] - warped[:-1]) / layout.step)
        cells = np.maximum(cells, layout.min_cell_count).astype(int)
        self.edge = np.concatenate([[0], cells.cumsum()])  # the node at each edge
        warped_nodes = np.interp(np.arange(cells.sum() + 1), self.edge, warped)
        self.logits = layout.asinh_scale * np.sinh(warped_nodes)
        self.ranks = expit(self.logits)
        self.ranks[self.edge] = edges
        self.mass = self.ranks[1:] - self.ranks[:-1]
        self.middles = (self.logits[:-1] + self.logits[1:]) / 2
        self.in_top = self.middles > inner[-1]
        self.in_bottom = self.middles < inner[0]
        onset = self.in_top * expit(self.middles) ** layout.cap_exponent
        self.cells = GridCells(
            steps=self.logits[1:] - self.logits[:-1],
            cap=max(min_tail_index, 1.0) * onset,
            max_state=np.where(self.in_bottom, layout.max_bottom_state, layout.max_state),
            anchor=int(np.abs(self.logits).argmin()),
        )
        # Adjacent groups' bounds may differ, so each group has a copy of a shared edge.
        self.group = np.repeat(np.arange(cells.size), cells + 1)
        self.node = np.arange(self.group.size) - self.group
        ranks = self.ranks[self.node]
        padded = np.concatenate([ranks[:1], ranks, ranks[-1:]])
        # Each node's weight in its group's mean.
        self.weights = (padded[2:] - padded[:-2]) / 2 / (edges[1:] - edges[:-1])[self.group]
        # The matrix that takes incomes at the nodes to the groups' means.
        self.group_means = np.zeros((cells.size, self.ranks.size))
        self.group_means[self.group, self.node] = self.weights

    def compute_states(self, log_incomes: Floats) -> Floats:
        assert len(log_incomes) == self.ranks.size
        states = np.empty(log_incomes.shape[::-1])
        for column, state in zip(np.ascontiguousarray(log_incomes.T), states, strict=True):
            fill_state(self.cells, column, state)
        return states.T

    def compute_slopes(self, state: Floats) -> Floats:
        """Return d log Q / ds in each cell of one `state`."""
        clamped = np.minimum(np.maximum(state[1:], _MIN_STATE), self.cells.max_state)
        return 1 / (np.exp(-clamped) + self.cells.cap)

    def compute_incomes(self, states: Floats) -> Floats:
        states = np.ascontiguousarray(states, dtype=float)
        assert len(states) == self.ranks.size
        incomes = np.empty_like(states)
        fill_incomes(self.cells, states, incomes)
        return incomes


def get_grid(edges: Floats, min_tail_index: float, layout: GridLayout) -> RankGrid:
    """Return a cached grid, since a run's tables often have the same `edges`."""
    return _get_cached_grid(edges.tobytes(), min_tail_index, layout)


@functools.lru_cache(maxsize=8)
def _get_cached_grid(edges: bytes, min_tail_index: float, layout: GridLayout) -> RankGrid:
    return RankGrid(np.frombuffer(edges), min_tail_index, layout)
