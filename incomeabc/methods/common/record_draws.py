"""Draws of the distribution that a survey's records describe, on a few hundred cells.

The cells' shares vary with their design covariance, as under a Rao-Wu bootstrap, at a cost
independent of the number of draws. That is unreliable in the far tail, which is instead a Pareto
distribution with the records' mean and the sampling uncertainty of a Pareto index.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from incomeabc.data.types import MIN_DISCLOSURE_COUNT, Microdata
from incomeabc.measures.design import DesignVariance
from incomeabc.numerics.arrays import Floats, Ints

_MAX_NODES = 400
# So that no node is one household's income, a cell holds this many distinct incomes, or else more
# records than the members of one household, who may share an income.
_MIN_CELL_SIZE, MIN_TIED_CELL_SIZE = MIN_DISCLOSURE_COUNT, 12
_MIN_ATOM_SHARE, _MAX_ATOMS = 0.005, 40  # an income with this share of the weight is an atom
_TAIL_FACTOR, _MIN_TAIL_SIZE = 0.6, 8  # the factor multiplies the sample size's root
_NEGLIGIBLE_DEPTH = 1e-12  # as a share of one cell
_SEARCH_SIZE = 4000  # ranks among which the cells' ends are chosen
# The SD of an exponential tail's log excess is 1/√size. It is multiplied by 1 + _TAIL_INFLATION/α²
# and capped at _MAX_TAIL_SD. Both were calibrated for coverage on real distributions.
_TAIL_INFLATION, _MAX_TAIL_SD = 9.0, 1.2


@dataclass(frozen=True)
class RecordCells:
    """Cells in increasing order of income. A cell whose records share one income is an atom."""

    starts: Ints  # each cell's first record
    share: Floats
    mean: Floats
    lower: Floats
    upper: Floats
    has_tail: bool  # whether the last cell is a Pareto distribution above its `lower`

    @classmethod
    def from_records(cls, income: Floats, weight: Floats, imputations: int = 1) -> Self:
        """Build cells from sorted `income`, in which each household occurs `imputations` times."""
        size = income.size // imputations
        min_cell_size = _MIN_CELL_SIZE * imputations
        income = _merge_isolated_losses(income, weight, min_cell_size)
        cumulative = np.r_[0.0, np.cumsum(weight)]
        cumulative /= cumulative[-1]
        required = _find_required_cuts(income, cumulative, imputations)
        tail = _find_tail_start(income, required, size, imputations)
        if tail is not None:
            required = np.union1d(required, tail)
        cut_count = min(_MAX_NODES // 2 - required.size - 1, int(3 * np.sqrt(size)) + 10)
        cuts = _compute_cuts(income[:tail], cumulative, max(cut_count, 1))
        filtered_cuts = _filter_cuts(cuts, required, min_cell_size)
        starts = _merge_small_cells(filtered_cuts, income, imputations)
        first, last = income[starts], income[np.r_[starts[1:], income.size] - 1]
        total = np.add.reduceat(weight, starts)
        mean = np.clip(np.add.reduceat(weight * income, starts) / total, first, last)
        lower, upper = (
            _compute_edges(first, mean, last)
            if starts.size > 1
            else _compute_single_cell_edges(income, weight)
        )
        has_tail = tail is not None and starts.size > 1 and first[-1] > 0
        return cls(starts, total / total.sum(), mean, lower, upper, bool(has_tail))

    @property
    def excess(self) -> float:
        """The last cell's relative mean excess over its lower edge: 1/(α − 1) for a Pareto."""
        return float(self.mean[-1] / self.lower[-1] - 1)

    def compute_nodes(self, shares: Floats) -> tuple[Floats, Floats]:
        """Return each draw's ranks and the shared incomes, for a row of `shares` per draw.

        A cell has a node at its mean, at the rank where its two linear pieces preserve that mean.
        """
        cell, depth, incomes = self._layout
        below = np.cumsum(shares, axis=1) - shares
        ranks = np.maximum.accumulate(below[:, cell] + shares[:, cell] * depth, axis=1)
        if not self.has_tail:
            ranks /= ranks[:, -1:]
        return ranks, incomes

    @cached_property
    def _layout(self) -> tuple[Ints, Floats, Floats]:
        """Each node's cell, its fractional rank within that cell, and its income."""
        width = self.upper - self.lower
        balance = (self.upper - self.mean) / np.where(width > 0, width, 1.0)
        depth = np.column_stack([0 * width, balance, 1 + 0 * width])
        incomes = np.column_stack([self.lower, self.mean, self.upper])
        is_node = np.ones(depth.shape, dtype=bool)
        is_node[1:, 0] = self.lower[1:] != self.upper[:-1]
        is_node[:, 1] = width > 0
        is_node[-1, 1:] &= not self.has_tail
        if self.lower[0] <= 0 < self.mean[0]:
            # A zero or a loss was merged with positive incomes. An atom of negligible mass keeps
            # the measures that it makes undefined from being computed.
            cells = np.r_[0, np.nonzero(is_node)[0]]
            depth[0, 0] = _NEGLIGIBLE_DEPTH
            return cells, np.r_[0.0, depth[is_node]], np.r_[self.lower[0], incomes[is_node]]
        return np.nonzero(is_node)[0], depth[is_node], incomes[is_node]


def _merge_isolated_losses(income: Floats, weight: Floats, min_cell_size: int) -> Floats:
    """Net too few losses for a cell against the lowest positive incomes, if zeros lie between.

    In a cell with the zeros, a loss would follow from the cell's mean. The total and the order of
    the records do not change.
    """
    loss_count, positive_start = (int(income.searchsorted(0.0, side)) for side in ("left", "right"))
    if not (0 < loss_count < min_cell_size <= positive_start - loss_count):
        return income
    loss = -weight[:loss_count] @ income[:loss_count]
    totals = np.cumsum(weight[positive_start:] * income[positive_start:])
    if not totals.size or totals[-1] <= loss:
        return income
    last = min(max(int(totals.searchsorted(2 * loss)), min_cell_size - 1), totals.size - 1)
    stop = int(income.searchsorted(income[positive_start + last], "right"))
    netted = np.maximum(income, 0.0)
    netted[positive_start:stop] *= 1 - loss / totals[stop - positive_start - 1]
    return netted


def _merge_small_cells(bounds: Ints, income: Floats, imputations: int) -> Ints:
    """Return the starts of the cells between `bounds`, after merging any that reveal an income."""

    def is_atom(start: int, stop: int) -> bool:
        return bool(income[start] == income[stop - 1])

    def is_large_enough(start: int, stop: int) -> bool:
        size = (stop - start) // imputations
        if not _MIN_CELL_SIZE <= size < MIN_TIED_CELL_SIZE:
            return size >= MIN_TIED_CELL_SIZE
        cell = income[start:stop]
        return not cell.any() or len(set(cell.tolist())) >= _MIN_CELL_SIZE

    merged, index = bounds.tolist(), 0
    while len(merged) > 2 and index + 1 < len(merged):
        if is_large_enough(*merged[index : index + 2]):
            index += 1
            continue
        # The cell joins the next one, unless that is an atom and the previous one is not.
        joins_previous = index > 0 and (
            index + 2 == len(merged)
            or (
                is_atom(*merged[index + 1 : index + 3])
                and not is_atom(*merged[index - 1 : index + 1])
            )
        )
        del merged[index if joins_previous else index + 1]
    return np.array(merged[:-1])


def _find_required_cuts(income: Floats, cumulative: Floats, imputations: int) -> Ints:
    """Return the required cuts: the sample's ends, both sides of zero, and around large atoms."""
    ends = {0, income.size, *(int(income.searchsorted(0.0, side)) for side in ("left", "right"))}
    probe_ranks = np.arange(_MIN_ATOM_SHARE / 2, 1, _MIN_ATOM_SHARE)
    values = np.unique(income[cumulative.searchsorted(probe_ranks) - 1])
    starts, stops = income.searchsorted(values, "left"), income.searchsorted(values, "right")
    shares = cumulative[stops] - cumulative[starts]
    for index in np.argsort(-shares, kind="stable")[:_MAX_ATOMS]:
        atom_ends = {int(starts[index]), int(stops[index])}
        gaps = [
            abs(new - old) for new in atom_ends - ends for old in ends | atom_ends if old != new
        ]
        has_enough_records = stops[index] - starts[index] >= MIN_TIED_CELL_SIZE * imputations
        is_atom = shares[index] >= _MIN_ATOM_SHARE and has_enough_records
        if is_atom and min(gaps, default=0) >= _MIN_CELL_SIZE * imputations:
            ends |= atom_ends
    return np.array(sorted(ends))


def _find_tail_start(income: Floats, required: Ints, size: int, imputations: int) -> int | None:
    """Return the tail's first index, or None if the top is an atom, such as a top code."""
    min_count = min(_MIN_TAIL_SIZE, max(size // 4, _MIN_CELL_SIZE))
    if size < 2 * min_count:
        return None
    count = max(int(_TAIL_FACTOR * np.sqrt(size)), min_count) * imputations
    start, atom_end = int(income.searchsorted(income[-count])), int(required[-2])
    if start < atom_end + _MIN_CELL_SIZE * imputations:
        start = atom_end
    is_long = income.size - start >= min_count * imputations
    return start if is_long and start > 0 and 0 < income[start] < income[-1] else None


def _compute_cuts(body: Floats, cumulative: Floats, count: int) -> Ints:
    """Return cuts evenly spaced in rank in the middle, and in log rank towards either end."""
    max_logit = np.log(body.size)
    ranks = 1 / (1 + np.exp(-np.linspace(-max_logit, max_logit, _SEARCH_SIZE)))
    ranks = ranks[: max(int(ranks.searchsorted(cumulative[body.size])), 1)]
    scale = 24 * ranks + 0.7 * np.log(ranks) - 3 * np.log1p(-ranks)
    cut_ranks = np.interp(np.linspace(scale[0], scale[-1], count + 1)[:-1], scale, ranks)
    records = np.minimum(cumulative.searchsorted(cut_ranks), body.size - 1)
    return np.unique(body.searchsorted(body[records]))


def _filter_cuts(cuts: Ints, required: Ints, min_size: int) -> Ints:
    """Return `required` plus the `cuts` that leave `min_size` records on both sides."""
    accepted = [0]
    for cut, next_required in zip(cuts, required[required.searchsorted(cuts)], strict=True):
        previous = max(accepted[-1], required[max(required.searchsorted(cut) - 1, 0)])
        if min(cut - previous, next_required - cut) >= min_size:
            accepted.append(cut)
    return np.union1d(accepted, required)


def _compute_edges(first: Floats, mean: Floats, last: Floats) -> tuple[Floats, Floats]:
    """Return edges midway between adjacent records. The outer two are reflected about the mean."""
    inner = (last[:-1] + first[1:]) / 2
    is_atom = first == last
    # Beside a known income, which is zero or an atom's, the midpoint would reveal the other record.
    # So its distance is rounded to a power of two times the distance to that record's cell mean.
    is_known_below = is_atom[:-1] | (last[:-1] == 0)
    is_rounded = is_known_below != (is_atom[1:] | (first[1:] == 0))
    known = np.where(is_known_below, last[:-1], first[1:])[is_rounded]
    distance = np.where(is_known_below, mean[1:], mean[:-1])[is_rounded] - known
    fraction = np.maximum((inner[is_rounded] - known) / distance, _NEGLIGIBLE_DEPTH)
    inner[is_rounded] = known + distance * 2 ** np.round(np.log2(fraction))
    inner[(last[:-1] < 0) & (first[1:] > 0)] = 0.0
    lower, upper = np.r_[first[0], inner], np.r_[inner, last[-1]]
    # A cell keeps the sign of its records.
    lower, upper = (np.where(mean * edge < 0, 0.0, edge) for edge in (lower, upper))
    lower[0] = (
        np.sign(first[0]) * mean[0] ** 2 / upper[0] if mean[0] > 0 else 2 * mean[0] - upper[0]
    )
    upper[-1] = 2 * mean[-1] - lower[-1]
    return np.where(is_atom, mean, lower), np.where(is_atom, mean, upper)


def _compute_single_cell_edges(income: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Return the edges of a sample's only cell, centred on its mean.

    They match the variance, except that the lower edge keeps the sign of the lowest income.
    """
    mean = np.clip(np.average(income, weights=weight, keepdims=True), income[0], income[-1])
    half_width = np.sqrt(3 * np.average((income - mean) ** 2, weights=weight))
    limit = np.abs(mean) * (1 - 0.01 * np.sign(income[0]))
    half_width = np.minimum(half_width, limit) if income[0] > 0 else limit
    return mean - half_width, mean + half_width


class SurveyDraws(NamedTuple):
    """The arguments of a `TabulatedDraws`: `Tabulated(*draws)`."""

    ranks: Floats  # draws × nodes
    incomes: Floats  # one row for all the draws
    tail_index: Floats | None  # None if the top is an atom, or the sample is very small


def draw_survey_tables(records: Microdata, count: int, rng: np.random.Generator) -> SurveyDraws:
    """Return `count` equally weighted draws, centred on `tabulate_survey(records)`."""
    return SurveySampler(records).draw_tables(count, rng)


def tabulate_survey(records: Microdata) -> SurveyDraws:
    """Return the empirical distribution of `records`, as one draw on the same nodes."""
    return SurveySampler(records).tabulate_estimate()


class SurveySampler:
    """A sampler of distributions over a survey's cells, which its imputations share."""

    def __init__(self, records: Microdata) -> None:
        self._imputations = records.list_imputations()
        self._pooled = pooled = (
            records if len(self._imputations) == 1 else _pool_imputations(self._imputations)
        )
        self.cells = RecordCells.from_records(pooled.income, pooled.weight, len(self._imputations))

    def tabulate_estimate(self) -> SurveyDraws:
        return self._build_tables(self.cells.share[None], np.ones(1))

    def draw_tables(self, count: int, rng: np.random.Generator) -> SurveyDraws:
        covariance, tail_error = self._compute_errors()
        normals = _draw_correlated_normals(covariance, count, rng)
        share, errors = self.cells.share, np.sqrt(covariance.diagonal()[:-1])
        shares = share * _to_positive_factors(normals[:, :-1], errors / share)
        # Income shares grow more slowly than the excess, so preserve the mean of its square root.
        excess_factor = np.exp(tail_error * normals[:, -1] - tail_error**2 / 4)
        return self._build_tables(shares / shares.sum(axis=1, keepdims=True), excess_factor)

    def _build_tables(self, shares: Floats, excess_factor: Floats) -> SurveyDraws:
        ranks, incomes = self.cells.compute_nodes(shares)
        index = 1 + 1 / (self.cells.excess * excess_factor) if self.cells.has_tail else None
        return SurveyDraws(ranks, incomes[None], index)

    def _compute_errors(self) -> tuple[Floats, float]:
        """Return the covariance of the cell shares and tail score, and the SD of the log excess."""
        totals = [self._compute_totals(item) for item in self._imputations]
        count = len(self._imputations)
        covariance = within = np.mean([item.covariance for item in totals], axis=0)
        between = 0.0
        if count > 1:  # Rubin's (1987) rules
            covariance = within + (1 + 1 / count) * np.cov(
                [item.values for item in totals], rowvar=False
            )
            between = (1 + 1 / count) * float(np.var([item.excess for item in totals], ddof=1))
        if not self.cells.has_tail:
            return covariance, 0.0
        weight = self._pooled.weight[self.cells.starts[-1] :]
        design_effect = within[-1, -1] / np.mean([item.unclustered for item in totals])
        size = weight.sum() ** 2 / (weight @ weight) / count
        growth = 1 + _TAIL_INFLATION * _estimate_hill(self._pooled, 2 * weight.size) ** 2
        return covariance, min(np.sqrt(growth**2 * design_effect / size + between), _MAX_TAIL_SD)

    def _compute_totals(self, records: Microdata) -> _ImputationTotals:
        cells, pooled, start = self.cells, self._pooled, self.cells.starts[-1]
        cell = pooled.income[cells.starts].searchsorted(records.income, "right") - 1
        share, score, excess = records.weight / records.weight.sum(), np.zeros(cell.size), 0.0
        if cells.has_tail:
            top = slice(cell.searchsorted(cells.share.size - 1), None)
            mean_log = np.average(np.log(pooled.income[start:]), weights=pooled.weight[start:])
            score[top] = np.log(records.income[top]) - mean_log
            gain = share[top] @ (records.income[top] - cells.mean[-1]) / cells.share[-1]
            excess = gain / (cells.mean[-1] - cells.lower[-1])
        values = np.append(np.bincount(cell, share, cells.share.size), share @ score)

        def compute_influence(rows: Ints) -> Floats:
            influence = np.tile(-values, (rows.size, 1))
            influence[np.arange(rows.size), cell[rows]] += 1
            influence[:, -1] += score[rows]
            return influence

        design_variance = DesignVariance(records.weight, records.design)
        covariance = design_variance.compute_covariance(compute_influence)
        return _ImputationTotals(values, covariance, float(np.square(share * score).sum()), excess)


class _ImputationTotals(NamedTuple):
    """One imputation's totals. The tail score is log income minus its pooled mean in the tail."""

    values: Floats  # the cells' shares, and then the score's mean
    covariance: Floats
    unclustered: float  # the score's variance if the records were drawn independently
    excess: float  # of the tail, relative to that of the pooled imputations, minus 1


def _pool_imputations(imputations: Sequence[Microdata]) -> Microdata:
    income = np.concatenate([item.income for item in imputations])
    weight = np.concatenate([item.weight / item.weight.sum() for item in imputations])
    order = np.argsort(income, kind="stable")
    return Microdata(income[order], weight[order])


def _estimate_hill(records: Microdata, count: int) -> float:
    """Return Hill's (1975) estimate of 1/α, which detects a heavy tail with no extreme record."""
    start = max(records.income.size - count - 1, int(records.income.searchsorted(0.0, "right")))
    logs = np.log(records.income[start + 1 :] / records.income[start])
    return float(np.average(logs, weights=records.weight[start + 1 :]))


def _draw_correlated_normals(covariance: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw standard normals with the correlations of `covariance`, exactly if `count` is large."""
    errors = np.sqrt(covariance.diagonal())
    errors = np.where(errors > 0, errors, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    normals = rng.standard_normal((count, errors.size))
    if count > 2 * errors.size:
        normals -= normals.mean(axis=0)
        normals = normals @ np.linalg.inv(np.linalg.cholesky(normals.T @ normals / count)).T
    return normals @ ((eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0))) @ eigenvectors.T)


def _to_positive_factors(normals: Floats, relative_errors: Floats) -> Floats:
    """Return squared normals with mean 1 and the SDs `relative_errors`, capped at √2."""
    squared_mean = np.sqrt(np.maximum(1 - relative_errors**2 / 2, 0.0))
    return np.square(np.sqrt(squared_mean) + np.sqrt(1 - squared_mean) * normals)
