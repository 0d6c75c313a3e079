"""Groups or brackets as feasible constraints, and the subset that determines the fitted shape.

Fine groups reflect heaping and a sample's largest records, which no smooth curve fits and which are
uninformative about the shape. Draws still match every value, as they are adjusted within each fine
group.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, logit
lazy from scipy.optimize import isotonic_regression

from incomeabc.data.types import Brackets, Groups
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import UnitError
from incomeabc.numerics.arrays import Floats

_MAX_GROUPS = 140
_TIE_TOLERANCE = 1e-9  # the relative difference that separates equal means
_MAX_TOP_RATIO = 10.0
_MAX_TAIL_SHARE = 0.03  # a share of the population
_MAX_CONFLICT = 0.05  # how far a threshold may be moved to suit the means without a warning
_MAX_SHAPE_GROUPS, _MAX_HEAPED_GROUPS = 100, 40  # in a table whose edges are all used
_MIN_STEP = 0.3  # between two edges, in logits
_HEAP_TOLERANCE = 1e-3  # the relative gap under which a group's mean is at its bound
_NARROW_SHARE = 0.02  # a share of the people, or of income for the top group


@dataclass(frozen=True, eq=False)
class PublishedTable:
    """Occupied groups, poorest first. A gap between two groups' bounds is an empty bracket."""

    share: Floats  # of the population
    relative: Floats | None  # each group's mean over the overall mean; positive ones rise strictly
    lower: Floats  # NaN where unknown
    upper: Floats  # NaN where unknown, and for an open top
    mean: float | None
    rounding: float = 0.0  # the step of the published income shares
    heaped: bool = False  # the bounds are round numbers, at which answers cluster
    shape_edges: Floats | None = None  # ranks of the edges used to fit the shape; None for all

    @cached_property
    def ranks(self) -> Floats:
        """The groups' edges, from 0 to 1."""
        return np.concatenate([[0.0], self.share[:-1].cumsum(), [1.0]])

    @cached_property
    def thresholds(self) -> Floats:
        """The income at each inner edge; the middle of the gap where a bracket is empty."""
        return (self.upper[:-1] + self.lower[1:]) / 2

    @cached_property
    def has_scale(self) -> bool:
        return self.mean is not None or bool((self.thresholds > 0).any())

    @property
    def top_is_unknown(self) -> bool:
        """Whether the table omits the income above the last threshold."""
        return self.relative is None and self.mean is None

    @property
    def has_tail_income(self) -> bool:
        """Whether it gives the income of an open top group that is narrow enough to be a tail."""
        is_open = bool(np.isnan(self.upper[-1]))
        return self.relative is not None and is_open and bool(self.share[-1] < _MAX_TAIL_SHARE)

    @property
    def suits_pareto_interpolation(self) -> bool:
        """Whether it shows a tail and every threshold, of which three or more are positive."""
        is_complete = self.shape_edges is None and bool(np.isfinite(self.thresholds).all())
        return self.has_tail_income and is_complete and int((self.thresholds > 0).sum()) >= 3

    @property
    def nonpositive_share(self) -> float:
        """The share of people in the groups whose mean or upper bound is zero or less."""
        means = self.upper if self.relative is None else self.relative
        return float(self.share[(means <= 0) | (self.upper <= 0)].sum())

    @cached_property
    def approximate_mean(self) -> float:
        """The overall mean if known, else an estimate from shares and thresholds, else 1."""
        low, high = self.compute_mean_range()
        return low if math.isinf(high) else (low + high) / 2

    @property
    def is_shape_edge(self) -> np.ndarray:
        """Whether each interior edge is in `shape_edges`."""
        edges = self.ranks[1:-1]
        return np.isin(edges, edges if self.shape_edges is None else self.shape_edges)

    def compute_mean_range(self) -> tuple[float, float]:
        """Return the range of overall means for which every group's mean is within its bounds."""
        assert self.relative is not None
        if self.mean is not None or not self.has_scale:
            return self.mean or 1.0, self.mean or 1.0
        positive = np.where(self.relative > 0, self.relative, np.nan)
        low = np.fmax.reduce(self.lower / positive, initial=0.0)
        return float(low), float(np.fmin.reduce(self.upper / positive, initial=math.inf))


def build_table(
    data: Groups | Brackets, heaping: bool = True
) -> tuple[PublishedTable, list[Diagnostic], list[Diagnostic]]:
    """Return the table for `data`, with notes and warnings about any repairs."""
    if isinstance(data, Brackets):
        table = _convert_brackets(data, heaping)
    else:
        table = _convert_groups(data)
    notes: list[Diagnostic] = []
    warnings: list[Diagnostic] = []
    if table.relative is None:
        table = merge_groups(table, np.isfinite(table.thresholds))
    if table.share.size > _MAX_GROUPS:
        table = merge_groups(table, _select_edges(table))
        notes.append(make_diagnostic("tables.groups_merged", group_count=table.share.size))
    if table.relative is None:
        if not (table.thresholds > 0).any():
            raise UnitError("no threshold is positive, so the table says nothing of incomes.")
        if table.mean is None:
            return table, notes, warnings
        mean = float(table.mean)
        if not _is_mean_feasible(table, mean):
            warnings.append(make_diagnostic("tables.overall_mean_infeasible", overall_mean=mean))
            table = replace(table, mean=None)
        elif (ratio := _compute_min_top_ratio(table, mean)) > _MAX_TOP_RATIO:
            code = "tables.overall_mean_implies_extreme_top"
            warnings.append(make_diagnostic(code, overall_mean=mean, min_ratio=ratio))
        return table, notes, warnings
    ordered = _make_means_increasing(table)
    if ordered is not table.relative:
        if np.abs(ordered - table.relative).max() > 1e-6:
            notes.append(make_diagnostic("tables.group_means_reordered"))
        table = replace(table, relative=ordered)
    if (conflict := _compute_conflict(table)) > _MAX_CONFLICT:
        code = "tables.group_mean_outside_bounds"
        warnings.append(make_diagnostic(code, relative_distance=conflict))
    return table, notes, warnings


def _convert_groups(data: Groups) -> PublishedTable:
    share = data.population_share
    inner = np.full(share.size - 1, np.nan) if data.upper is None else data.upper
    relative = None if data.income_share is None else data.income_share / share
    edges = np.concatenate([[np.nan], inner, [data.top or np.nan]])
    return PublishedTable(share, relative, edges[:-1], edges[1:], data.overall_mean, data.rounding)


def _convert_brackets(data: Brackets, heaping: bool) -> PublishedTable:
    filled = data.count > 0
    share = data.population_share[filled]
    bounds = np.full(filled.size + 1, np.nan) if data.bounds is None else data.bounds
    bounds = np.where(np.isfinite(bounds), bounds, np.nan)
    lower, upper = bounds[:-1][filled], bounds[1:][filled]
    if data.means is None:
        return PublishedTable(share, None, lower, upper, data.overall_mean, heaped=heaping)
    mean = float(share @ data.means[filled])
    if not mean > 0:
        raise UnitError("the mean income is not positive, so no income shares exist.")
    return PublishedTable(share, data.means[filled] / mean, lower, upper, mean)


def merge_groups(table: PublishedTable, edge_mask: np.ndarray) -> PublishedTable:
    """Return `table` with only the interior edges selected by `edge_mask`."""
    if edge_mask.all():
        return table
    first = np.flatnonzero(np.r_[True, edge_mask])
    last = np.append(first[1:], table.share.size) - 1
    share, relative = np.add.reduceat(table.share, first), table.relative
    if relative is not None:
        relative = np.add.reduceat(table.share * relative, first) / share
    return replace(
        table, share=share, relative=relative, lower=table.lower[first], upper=table.upper[last]
    )


def _select_edges(table: PublishedTable) -> np.ndarray:
    """Select the edges nearest to each percentile, and to finer ranks in both tails."""
    extreme = expit(-np.arange(10, 14))
    tail = np.r_[np.outer([1e-3, 1e-4], [1, 2, 3, 5, 7]).ravel(), extreme]
    targets = np.r_[np.arange(1, 100) / 100, tail, 1 - tail]
    edges = table.ranks[1:-1]
    return np.isin(np.arange(edges.size), np.abs(edges - targets[:, None]).argmin(axis=1))


def _is_mean_feasible(table: PublishedTable, mean: float) -> bool:
    lowest = np.nan_to_num(table.lower, nan=min(0.0, 2 * table.upper[0]))
    highest = np.nan_to_num(table.upper, nan=math.inf)
    return bool(table.share @ lowest < mean < table.share @ highest)


def _compute_min_top_ratio(table: PublishedTable, mean: float) -> float:
    """Return the top group's mean over its lower bound, with other groups at their upper bounds."""
    rest = table.share[:-1] @ table.upper[:-1]
    return float((mean - rest) / table.share[-1] / table.lower[-1])


def _make_means_increasing(table: PublishedTable) -> Floats:
    """Pool decreasing means, and separate equal positive ones within their rounding."""
    assert table.relative is not None
    pooled, rises = table.relative, table.relative[1:] - table.relative[:-1]
    if rises.size and (rises > _TIE_TOLERANCE * np.abs(pooled[1:])).all():
        return pooled
    if (rises <= 0).any():
        pooled = isotonic_regression(pooled, weights=table.share).x
    first = np.flatnonzero(np.r_[True, np.diff(pooled) > _TIE_TOLERANCE * np.abs(pooled[1:])])
    if first.size == 1:
        raise UnitError("every group has the same mean income, so there is no inequality to fit.")
    gaps = np.r_[pooled[0], np.diff(pooled[first]), math.inf]
    for run, (start, end) in enumerate(zip(first, [*first[1:], pooled.size], strict=True)):
        if end - start > 1 and pooled[start] > 0:
            share = table.share[start:end]
            width = max(table.rounding / share.max(), _TIE_TOLERANCE * pooled[start])
            middles = (np.cumsum(share) - share / 2) / share.sum() - 0.5
            pooled[start:end] += middles * min(width, gaps[run], gaps[run + 1], pooled[start])
    return pooled


def _compute_conflict(table: PublishedTable) -> float:
    """Return the largest relative distance of a mean outside its bounds, beyond rounding."""
    assert table.relative is not None
    if table.mean is not None or not table.has_scale:
        return 0.0  # the reader has checked these
    half_step = table.rounding / table.share / 2
    low = replace(table, relative=table.relative + half_step).compute_mean_range()[0]
    high = replace(table, relative=table.relative - half_step).compute_mean_range()[1]
    return math.sqrt(low / high) - 1 if high > 0 else 0.0


def select_shape_edges(table: PublishedTable) -> PublishedTable:
    """Return `table` with `shape_edges` set, if it has many groups and gives their incomes."""
    if table.relative is None or table.share.size <= _MAX_HEAPED_GROUPS:
        return table
    has_income, logits = table.relative > 0, logit(table.ranks[1:-1])
    means = table.relative * table.approximate_mean
    gaps = np.fmin(table.thresholds - means[:-1], means[1:] - table.thresholds)
    gaps = np.fmin(gaps, np.diff(means))
    usable = has_income[:-1] & (gaps > _HEAP_TOLERANCE * means[1:])
    if table.share.size <= _MAX_SHAPE_GROUPS and usable[has_income[:-1]].all():
        return table
    # The first income and the top group always keep their edges.
    selected = ~has_income[:-1] & has_income[1:]
    selected[-1] = True
    for edge in np.flatnonzero(usable)[::-1]:
        selected[edge] |= np.abs(logits[selected] - logits[edge]).min() > _MIN_STEP
    return replace(table, shape_edges=table.ranks[1:-1][selected])


def has_wide_group(table: PublishedTable) -> bool:
    """Return whether any group is wide enough for its internal shape to affect a measure."""
    if table.relative is None:
        return True
    widest = table.share[table.relative != 0].max()
    return bool(max(widest, table.share[-1] * table.relative[-1]) > _NARROW_SHARE)
