"""Running sums over units on a shared income grid, which give a pool's measures and their parts."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from incomeabc.analysis.pooling.exact_table import ExactTable, RequestedMoments
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.measures.catalogue import (
    Measure,
    collect_required_integrals,
    evaluate_measures,
    parse_measure,
)
from incomeabc.measures.integrals import Integrals
from incomeabc.measures.sample import Sample
from incomeabc.numerics.arrays import Floats, Ints

_BODY_RATIO = 30.0  # cells are narrowest up to this many times above or below the units' means
_BODY_CELLS, _MAX_BODY_WIDTH = 1500, 0.01  # in log income
_TAIL_CELLS, _TAIL_GROWTH = 100, 1.05
_LOSS_STRIDE = 8  # losses get cells this many times as wide
_ATOM_WIDTH = 1e-4  # of a cell's width: a narrower piece counts as an atom


class BinnedDraws(NamedTuple):
    """One entry per node per draw, so that a unit's cost is proportional to its nodes."""

    indices: Ints  # in a flat array with a row of cells per draw
    density_drops: Floats  # the decrease in density at the node
    mass: Floats  # in the node's cell, beyond what the density above that cell implies
    span: tuple[int, int]  # the lowest cell and the highest


class IncomeGrid:
    """Uniform in log income around the units' means, and wider beyond. Zero has its own cell."""

    def __init__(self, lowest_mean: float, highest_mean: float) -> None:
        start, end = np.log([lowest_mean / _BODY_RATIO, highest_mean * _BODY_RATIO])
        step = min((end - start) / _BODY_CELLS, _MAX_BODY_WIDTH)
        tail = step * np.cumsum(_TAIL_GROWTH ** np.arange(_TAIL_CELLS))
        body = np.arange(start, end - step / 2, step)
        gains = np.exp(np.r_[start - tail[::-1], body, end + tail])
        losses = -gains[::-_LOSS_STRIDE]
        self.edges = np.r_[losses, 0.0, 0.0, gains]
        self.widths = np.diff(self.edges)
        self._zero_index = losses.size

    def assign_cells(self, unit: ExactTable) -> BinnedDraws:
        incomes = np.clip(unit.incomes, self.edges[0], np.nextafter(self.edges[-1], 0))
        # A node's incomes are similar across draws, so the transposed search is faster.
        cells = np.ascontiguousarray(self.edges.searchsorted(incomes.T, "right").T) - 1
        mass, rise = np.diff(unit.table.ranks), np.diff(incomes)
        is_atom = rise <= _ATOM_WIDTH * self.widths[cells[:, :-1]]
        density = np.zeros((len(incomes), incomes.shape[1] + 1))
        np.divide(mass, rise, out=density[:, 1:-1], where=~is_atom)
        drops = -np.diff(density)
        excess_mass = drops * (incomes - self.edges[cells])
        excess_mass[:, :-1] += mass * is_atom
        cells[incomes == 0] = self._zero_index
        span = int(cells[:, 0].min()), int(cells[:, -1].max())
        cells += self.widths.size * np.arange(len(cells))[:, None]
        return BinnedDraws(cells.ravel(), drops.ravel(), excess_mass.ravel(), span)


class Histogram:
    """The population of each cell, by draw."""

    def __init__(self, grid: IncomeGrid, draws: int) -> None:
        self._widths, self._edges = grid.widths, grid.edges
        self._density_drops, self._mass = np.zeros((2, draws * grid.widths.size))
        self._span = grid.widths.size, 0

    def add_unit(self, binned: BinnedDraws, population: float) -> None:
        np.add.at(self._density_drops, binned.indices, population * binned.density_drops)
        np.add.at(self._mass, binned.indices, population * binned.mass)
        self._span = min(self._span[0], binned.span[0]), max(self._span[1], binned.span[1])

    def to_table(self) -> TabulatedDraws:
        used = slice(self._span[0], self._span[1] + 1)
        drops, mass = (
            values.reshape(-1, self._widths.size)[:, used]
            for values in (self._density_drops, self._mass)
        )
        # Summed from the top down, so that rounding errors affect only the narrow cells.
        density = np.zeros_like(drops)
        density[:, :-1] = np.cumsum(drops[:, :0:-1], axis=1)[:, ::-1]
        cumulative = np.cumsum(np.maximum(mass + density * self._widths[used], 0.0), axis=1)
        ranks = np.pad(cumulative / cumulative[:, -1:], ((0, 0), (1, 0)))
        return TabulatedDraws(ranks, self._edges[used.start : used.stop + 1])


def is_split_by_means(name: str) -> bool:
    return name in ("gini", "mld", "theil") or name.startswith("ge_")


@np.errstate(all="ignore")
def compute_between(name: str, shares: Floats, means: Floats) -> Floats:
    """Compute `name` with each income set to its unit's mean. `means` is units × draws."""
    measure, mean = parse_measure(name), shares @ means
    if name == "gini":
        return np.array([_compute_gini(shares, draw) for draw in means.T])
    logs = np.log(means)
    powers = {power: shares @ means**power for power in measure.required_integrals.powers}
    integrals = Integrals(
        mean, mean * np.nan, shares @ logs, shares @ (means * logs), {}, {}, powers
    )
    return evaluate_measures([measure], integrals)[name]


def merge_groups(shares: Floats, means: Floats, groups: Ints) -> tuple[Floats, Floats]:
    """Return the shares and means of the groups of units. `groups` is numbered from 0."""
    totals, amounts = np.bincount(groups, shares), np.zeros((groups.max() + 1, means.shape[1]))
    np.add.at(amounts, groups, shares[:, None] * means)
    return totals.astype(float), amounts / totals[:, None]


@np.errstate(all="ignore")
def decompose_measure(
    name: str, total: Floats, between: Floats, gini_within: Floats
) -> Mapping[str, Floats]:
    """Decompose entropies as in Shorrocks (1980), and the Gini as in Pyatt (1976)."""
    components = {"within": total - between, "between": between}
    if name == "gini":
        components |= {"within": gini_within, "overlap": total - between - gini_within}
    return components | {"between_share": between / total}


@np.errstate(all="ignore")
def decompose_atkinson(total: Floats, equivalent_over_mean: Floats) -> Mapping[str, Floats]:
    """1 − A = (1 − within)(1 − between), by the units' equally distributed equivalent incomes."""
    return {"within": 1 - equivalent_over_mean, "between": 1 - (1 - total) / equivalent_over_mean}


def _compute_gini(shares: Floats, means: Floats) -> float:
    order = np.argsort(means)
    return Sample(means[order], shares[order]).gini


class UnitContribution(NamedTuple):
    """One unit's contribution to each pool that contains it."""

    binned: BinnedDraws
    moments: Floats
    gini: Floats
    equivalents: Floats  # equally distributed equivalent incomes: at the power 0, then the others

    @classmethod
    @np.errstate(all="ignore")
    def from_table(cls, unit: ExactTable, grid: IncomeGrid) -> UnitContribution:
        integrals = unit.compute_exact_integrals()
        powers = [moment ** (1 / power) for power, moment in integrals.power_mean.items()]
        equivalents = np.array([np.exp(integrals.mean_log), *powers])
        return cls(grid.assign_cells(unit), unit.moments, integrals.gini, equivalents)


class MixtureResult(NamedTuple):
    table: ExactTable
    values: dict[str, Floats]  # each measure and split, by draw


class MixtureSums:
    def __init__(self, grid: IncomeGrid, draw_count: int, requested: RequestedMoments) -> None:
        self._histogram, self._requested = Histogram(grid, draw_count), requested
        self._moments = self._equivalents = self._differences = np.zeros(draw_count)
        self._populations: list[float] = []
        self._means: list[Floats] = []

    def add_unit(self, term: UnitContribution, population: float) -> None:
        self._histogram.add_unit(term.binned, population)
        with np.errstate(invalid="ignore"):
            self._moments = self._moments + population * term.moments
            self._equivalents = self._equivalents + population * term.equivalents
            self._differences = self._differences + population**2 * term.moments[0] * term.gini
        self._populations.append(population)
        self._means.append(term.moments[0].copy())

    @np.errstate(all="ignore")
    def compute_mixture(
        self, measures: Sequence[Measure], levels: Mapping[str, Ints]
    ) -> MixtureResult:
        """Compute `measures`. `levels` holds each unit's group index, for between-group terms."""
        total = sum(self._populations)
        table = ExactTable(self._histogram.to_table(), self._moments / total, self._requested)
        integrals = table.compute_integrals(collect_required_integrals(measures), None)
        values = evaluate_measures(measures, integrals)
        if "headcount" in values:
            values["number_of_poor"] = total * values["headcount"]
        shares, means = np.array(self._populations) / total, np.array(self._means)
        grouped = {name: merge_groups(shares, means, groups) for name, groups in levels.items()}
        gini_within = self._differences / total**2 / table.mean
        for measure in measures:
            name, parts = measure.name, dict[str, Floats]()
            if is_split_by_means(name):
                between = compute_between(name, shares, means)
                parts |= decompose_measure(name, values[name], between, gini_within)
                parts |= {f"between_{k}": compute_between(name, *v) for k, v in grouped.items()}
            elif name.startswith("atkinson_"):
                power = (*measure.required_integrals.powers, 0.0)[0]
                index = (0.0, *self._requested.powers).index(power)
                ratio = self._equivalents[index] / total / table.mean
                parts |= decompose_atkinson(values[name], ratio)
            values |= {f"{name}_{part}": draws for part, draws in parts.items()}
        return MixtureResult(table, values)


class Mixer:
    """Sums of the units' draws, and of their central draws once any unit's are distinct."""

    def __init__(self, grid: IncomeGrid, draw_count: int, requested: RequestedMoments) -> None:
        self.draws = MixtureSums(grid, draw_count, requested)
        self.centre: MixtureSums | None = None

    def add_unit(
        self, draws: UnitContribution, centre: UnitContribution | None, population: float
    ) -> None:
        if centre is not None and self.centre is None:
            self.centre = deepcopy(self.draws)
        self.draws.add_unit(draws, population)
        if self.centre is not None:
            self.centre.add_unit(centre or draws, population)
