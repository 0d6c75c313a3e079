"""Piecewise-linear quantile functions with an optional Pareto tail, and their stored form.

Arrays shared by all draws are stored once, exactly. Those that vary are stored as float32: the
incomes, and the population share of each cell, so that ranks near 1 keep their precision. Atoms are
exact too, since rounding could move a point mass across a poverty line.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from incomeabc.distributions.draws import DistributionDraws
from incomeabc.measures.catalogue import Measure
from incomeabc.measures.integrals import (
    RELATIVE_LINE,
    Integrals,
    PovertyMoments,
    RequiredIntegrals,
    compute_poverty_terms,
)
from incomeabc.models.pareto import Tail
from incomeabc.numerics.arrays import Floats, Ints
lazy from incomeabc.distributions import cell_sums

_LOGARITHMIC_MEASURES = ("mld", "ge_0", "atkinson_1", "watts")
_EXACT_FIELDS = ("tail_index", "tail_scale", "finite_moments")
_TOLERANCE = 1e-9  # for the rounding errors of the method that made the table


@dataclass(frozen=True, eq=False)
class TabulatedDraws(DistributionDraws):
    """`ranks` and `incomes` have a column per node, and a row per draw or one row for all.

    Both are non-decreasing along a row. Two nodes at one rank make a jump, and two at one income an
    atom. Incomes may be zero or negative. Ranks run from 0 to 1, or end below 1 and continue as a
    Pareto distribution with each draw's `tail_index`.
    """

    ranks: Floats
    incomes: Floats
    tail_index: Floats | None = None
    tail_scale: Floats | None = None  # of a Pareto II; None for a Pareto I
    # Moments exist only between these orders, though the table itself ends.
    finite_moments: tuple[float, float] = (-math.inf, math.inf)
    from_means: bool = False  # the nodes come from group means, which hide the extreme incomes

    def __post_init__(self) -> None:
        for name in ("ranks", "incomes"):
            object.__setattr__(self, name, _to_kernel_layout(getattr(self, name)))

    @classmethod
    def from_groups(cls, shares: Floats, means: Floats) -> Self:
        """Build a continuous curve that preserves each group's population share and mean.

        Each group has a node at its mean, at the rank that balances the two linear segments.
        """
        shares, means = np.atleast_2d(shares), np.maximum.accumulate(np.atleast_2d(means), axis=1)
        ends = np.cumsum(shares, axis=1) / shares.sum(axis=1, keepdims=True)
        inner = means[:, :-1] + np.diff(means) / 2
        lowest = 2 * means[:, :1] - (inner if inner.size else means)[:, :1]
        lowest = np.where(means[:, :1] < 0, lowest, np.maximum(lowest, 0.0))
        lower = np.hstack([lowest, inner])
        upper = np.hstack([inner, 2 * means[:, -1:] - lower[:, -1:]])
        with np.errstate(over="ignore"):
            fraction = ((means - lower) / np.maximum(upper - lower, 1e-300)).clip(0.0, 1.0)
        balance = ends - np.diff(ends, prepend=0.0) * fraction
        ranks = np.pad(_merge_alternating(balance, ends), ((0, 0), (1, 0)))
        ranks = np.maximum.accumulate(ranks, axis=1)
        incomes = np.hstack([lowest, _merge_alternating(means, upper)])
        return cls(ranks / ranks[:, -1:], incomes, from_means=True)

    def __len__(self) -> int:
        rows = max(len(self.ranks), len(self.incomes))
        return rows if self.tail_index is None else max(rows, np.size(self.tail_index))

    def select_draws(self, indices: Ints) -> Self:
        selected = {
            name: values[indices]
            for name in ("ranks", "incomes", "tail_index", "tail_scale")
            if np.ndim(values := getattr(self, name)) and len(values) == len(self)
        }
        return replace(self, **selected)

    def can_compute(self, measure: Measure) -> bool:
        if not self.from_means:
            return True
        highest = 1 if self.tail_index is None else math.inf
        needs_extremes = measure.name in _LOGARITHMIC_MEASURES or any(
            not 0 < power <= highest for power in measure.required_integrals.powers
        )
        return not needs_extremes

    def quantile(self, ranks: Floats) -> Floats:
        return self._evaluate_at_ranks(ranks)[0]

    def cdf(self, incomes: Floats) -> Floats:
        return self._compute_share_below(incomes, counts_ties=True)

    @np.errstate(all="ignore")
    def pdf(self, incomes: Floats) -> Floats:
        points = self._prepare_points(incomes)
        cells = np.empty((len(self), points.shape[1]), dtype=np.intp)
        cell_sums.find_cells(self.incomes, points, cells)
        start, end, low, high = (
            np.take_along_axis(nodes, side, axis=1)
            for nodes in (self.ranks, self.incomes)
            for side in (cells, cells + 1)
        )
        density = np.where((low <= incomes) & (incomes < high), (end - start) / (high - low), 0.0)
        if self._tail is None:
            return density
        tail, points = self._tail, self._expand_to_draws(incomes).T
        survival = self._tail_share * tail.survival(points)
        in_tail = survival * tail.alpha / (tail.beta + points - tail.h)
        return np.where(points >= tail.h, in_tail, density.T).T

    @np.errstate(all="ignore")
    def compute_integrals(
        self, required: RequiredIntegrals, poverty_line: float | None
    ) -> Integrals:
        lorenz, area = self._lorenz_and_area
        mean = lorenz[:, -1].copy()
        mean_log, mean_y_log, powers = self._compute_expectations(required)
        if (tail := self._tail) is not None:
            top, in_tail = self._tail_share, self._tail_share * tail.mean
            area = area + top * (mean + in_tail * (1 - tail.gini) / 2)
            mean = mean + in_tail
            mean_log = mean_log + top * tail.compute_mean_log()
            mean_y_log = mean_y_log + top * tail.compute_mean_y_log()
            powers = {k: moment + top * tail.compute_moment(k) for k, moment in powers.items()}
        for power, moment in powers.items():
            if not self.finite_moments[0] < power < self.finite_moments[1]:
                moment[:] = math.inf
        quantiles, below = self._evaluate_at_ranks(np.array(required.ranks, dtype=float))
        integrals = Integrals(
            mean,
            1 - 2 * area / mean,
            mean_log,
            mean_y_log,
            dict(zip(required.ranks, quantiles.T, strict=True)),
            dict(zip(required.ranks, below.T, strict=True)),
            powers,
        )
        if required.relative_poverty:
            lines = RELATIVE_LINE * integrals.quantile[0.5][:, None]
            integrals.at_risk = self._compute_share_below(lines, counts_ties=False)[:, 0]
        if poverty_line is not None:
            integrals.poverty = self._compute_poverty_moments(poverty_line)
        return integrals

    @cached_property
    def _lorenz_and_area(self) -> tuple[Floats, Floats]:
        """The generalised Lorenz curve at the nodes, and the area under it."""
        self.validate_shapes()
        below, areas = np.empty((len(self), self.ranks.shape[1])), np.empty(len(self))
        cell_sums.integrate_lorenz(self.ranks, self.incomes, below, areas)
        return below, areas

    def validate_shapes(self) -> None:
        """Raise ValueError for inconsistent shapes, since kernels check no bounds."""
        if self.ranks.shape[1] != self.incomes.shape[1] or self.ranks.shape[1] < 2:
            raise ValueError("ranks and incomes must have the same nodes, and two or more.")
        if not {len(self.ranks), len(self.incomes)} <= {1, len(self)}:
            raise ValueError("ranks and incomes must have a row per draw, or one row for all.")

    def _prepare_points(self, points: Floats) -> Floats:
        self.validate_shapes()
        points = _to_kernel_layout(points)
        if len(points) not in (1, len(self)):
            raise ValueError("points must have a row per draw, or one row for all.")
        return points

    def _compute_expectations(
        self, required: RequiredIntegrals
    ) -> tuple[Floats, Floats, dict[float, Floats]]:
        """Return E[log y], E[y log y] and each E[y^k], excluding any Pareto tail."""
        tables = self.ranks, self.incomes
        sums = np.full((5, len(self)), np.nan)
        if required.logs or required.powers:
            needs_logs = required.logs or 0.5 in required.powers
            cell_sums.compute_expectations(*tables, needs_logs, 2 in required.powers, sums)
        lowest, mean_log, mean_y_log, *builtin_moments = sums
        powers = {}
        for power in required.powers:
            if power in cell_sums.BUILTIN_POWERS:
                powers[power] = builtin_moments[cell_sums.BUILTIN_POWERS.index(power)]
            else:
                powers[power] = np.empty(len(self))
                cell_sums.compute_power_means(*tables, float(power), powers[power])
        if (lowest <= 0).any():
            zero, loss = lowest == 0, lowest < 0
            mean_log[zero], mean_log[loss], mean_y_log[loss] = -math.inf, math.nan, math.nan
            for power, means in powers.items():
                # A negative income has only integer powers, and negative ones are meaningless.
                means[loss & (power < 0 or power % 1 != 0)] = math.nan
                means[zero & (power < 0)] = math.inf
        return mean_log, mean_y_log, powers

    @cached_property
    def _tail_share(self) -> Floats:
        return 1 - self._expand_to_draws(self.ranks)[:, -1]

    @cached_property
    def _tail(self) -> Tail | None:
        if self.tail_index is None:
            return None
        start = self._expand_to_draws(self.incomes)[:, -1]
        scale = start if self.tail_scale is None else self.tail_scale
        return Tail(*np.broadcast_arrays(self.tail_index, scale, start))

    @np.errstate(all="ignore")
    def _evaluate_at_ranks(self, ranks: Floats) -> tuple[Floats, Floats]:
        """Return the quantiles and the generalised Lorenz curve at `ranks`."""
        points = self._prepare_points(ranks)
        incomes, below = out = np.empty((2, len(self), points.shape[1]))
        cell_sums.evaluate_at_ranks(self.ranks, self.incomes, self._lorenz_and_area[0], points, out)
        if self._tail is None:
            return incomes, below
        survival = np.minimum((1 - self._expand_to_draws(ranks)).T / self._tail_share, 1.0)
        incomes = np.where(survival < 1, self._tail.inverse_survival(survival), incomes.T).T
        return incomes, below + (self._tail_share * self._tail.integrate_below(survival)).T

    def _compute_share_below(self, incomes: Floats, counts_ties: bool) -> Floats:
        points = self._prepare_points(incomes)
        share = np.empty((len(self), points.shape[1]))
        cell_sums.compute_shares_below(self.ranks, self.incomes, points, counts_ties, share)
        if self._tail is None:
            return share
        survival = self._tail.survival(self._expand_to_draws(incomes).T)
        return share + (self._tail_share * (1 - survival)).T

    def _compute_poverty_moments(self, line: float) -> PovertyMoments:
        moments = np.empty((len(PovertyMoments._fields), len(self)))
        work = np.empty((2, self.ranks.shape[1]))
        cell_sums.compute_poverty_moments(self.ranks, self.incomes, float(line), work, moments)
        if self._tail is not None:
            nodes, probabilities = self._tail.build_quadrature(line)
            in_tail = np.array(compute_poverty_terms(nodes / line))
            moments += self._tail_share * (probabilities * in_tail).sum(axis=1)
        return PovertyMoments(*moments)


def _to_kernel_layout(values: Floats) -> Floats:
    """Return `values` as a writable, C-contiguous 2-D float array."""
    values = np.atleast_2d(np.ascontiguousarray(values, dtype=float))
    return values if values.flags.writeable else values.copy()


def _merge_alternating(first: Floats, second: Floats) -> Floats:
    pairs = np.stack(np.broadcast_arrays(first, second), axis=2)
    return pairs.reshape(len(pairs), -1)


def accumulate_ranks(counts: Floats) -> Floats:
    """Return the ranks from 0 to 1 at the edges of cells with these `counts`, a row per draw."""
    cumulative = np.cumsum(counts, axis=1)
    return np.pad(cumulative / cumulative[:, -1:], ((0, 0), (1, 0)))


def pack_table(table: TabulatedDraws) -> pl.DataFrame:
    """Serialise `table`. Raise ValueError if it does not describe valid distributions."""
    _validate_table(table)
    ranks, incomes = table.ranks, table.incomes
    arrays = {name: getattr(table, name) for name in _EXACT_FIELDS}
    if len(ranks) == 1:
        arrays["ranks"] = ranks
    else:
        arrays["shares"] = np.maximum(np.diff(ranks, append=1.0), 0.0).astype(np.float32)
    arrays["incomes"] = incomes
    if len(incomes) > 1:
        arrays["incomes"] = incomes.astype(np.float32)
        arrays["atoms"] = np.unique(incomes[:, 1:][np.diff(incomes) == 0])
    lists = {
        name: pl.Series(np.ravel(values)).implode()
        for name, values in arrays.items()
        if values is not None
    }
    return pl.DataFrame({"nodes": [ranks.shape[1]], "from_means": [table.from_means], **lists})


def unpack_table(frame: pl.DataFrame) -> TabulatedDraws:
    nodes, from_means = frame["nodes"][0], frame["from_means"][0]
    arrays = {
        column.name: column[0].to_numpy().astype(float)
        for column in frame.drop("nodes", "from_means")
    }
    incomes = _restore_atoms(arrays["incomes"], arrays.get("atoms", np.empty(0)))
    if "shares" in arrays:
        ranks = accumulate_ranks(arrays["shares"].reshape(-1, nodes))[:, :-1]
    else:
        ranks = arrays["ranks"]
    lowest, highest = arrays["finite_moments"].tolist()
    tail = arrays.get("tail_index"), arrays.get("tail_scale")
    return TabulatedDraws(ranks, incomes.reshape(-1, nodes), *tail, (lowest, highest), from_means)


def _restore_atoms(incomes: Floats, atoms: Floats) -> Floats:
    if not atoms.size:
        return incomes
    rounded = atoms.astype(np.float32).astype(float)
    nearest = np.minimum(rounded.searchsorted(incomes), atoms.size - 1)
    return np.where(rounded[nearest] == incomes, atoms[nearest], incomes)


def _validate_table(table: TabulatedDraws) -> None:
    table.validate_shapes()
    ranks, incomes = table.ranks, table.incomes
    has_valid_end = abs(ranks[:, -1] - 1) < _TOLERANCE
    if table.tail_index is not None:
        has_valid_end = np.append(ranks[:, -1] < 1, incomes[:, -1] > 0)
    rules = {
        "be finite": np.isfinite(ranks).all() and np.isfinite(incomes).all(),
        "never fall": all(
            (np.diff(nodes) >= -_TOLERANCE * np.abs(nodes[:, 1:])).all()
            for nodes in (ranks, incomes)
        ),
        "start at rank 0": not ranks[:, 0].any(),
        "end at rank 1, or below it with a positive income and a tail index": has_valid_end.all(),
    }
    for rule, is_satisfied in rules.items():
        if not is_satisfied:
            raise ValueError(f"the ranks and incomes of a tabulated distribution must {rule}.")
