"""The common form of units and pools (a table with exact moments), and the coupling of their draws.

A shuffle makes units' errors independent. Shared errors follow a Gaussian copula: each unit's draws
are ranked by two statistics and matched to normal scores with a common component. Draws are only
reordered, so each unit keeps its posterior.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy.special import expit, ndtri

from incomeabc.distributions.draws import DistributionDraws, ScaledDraws, StackedDraws
from incomeabc.distributions.ensemble import get_evenly_spaced_indices
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.measures.catalogue import Measure, parse_measure
from incomeabc.measures.integrals import Integrals, PovertyMoments, RequiredIntegrals
from incomeabc.numerics.arrays import Floats, Ints

# The ranks at which a smooth quantile function is tabulated: dense in the middle, out to 10⁻⁸.
_RANKS = expit(3 * np.sinh(np.linspace(-2.5, 2.5, 301)))
_TAIL_SURVIVAL = np.exp(-3 * np.sinh(np.linspace(0.0, 2.4, 121)[1:]))
ErrorSource = Literal["table", "missing rich"]

# The correlation of two tables' errors in either tail. Real surveys of one kind share up to 0.3 of
# the draws' variance, and one publisher's modelled curves more: see benchmarks/pooling.py.
TABLE_CORRELATION = 0.5
_STREAMS: dict[ErrorSource, int] = {"table": 1, "missing rich": 2}
_TAIL_RANKS = np.array([0.998, 0.02])  # the ranks that represent a table's top and bottom
_BLOCK_SIZE = 8  # draws adjacent in the first statistic, which are sorted by the second


class RequestedMoments(NamedTuple):
    """The moments that a pool sums, in addition to the mean and the two logarithmic ones."""

    powers: tuple[float, ...] = ()
    has_line: bool = False


@dataclass(frozen=True, eq=False)
class ExactTable(DistributionDraws):
    """Income that `table` omits, as in a heavy tail, is attributed to the highest rank."""

    table: TabulatedDraws
    # Rows: E[y], E[log y], E[y log y], the powers and `PovertyMoments`. All mix linearly.
    moments: Floats
    requested: RequestedMoments

    @classmethod
    def from_draws(
        cls,
        draws: DistributionDraws,
        factor: float,
        requested: RequestedMoments,
        line: float | None,
    ) -> Self:
        """Tabulate `draws` with incomes multiplied by `factor`. `line` is in the scaled units."""
        integrals = ScaledDraws(draws, factor).compute_integrals(
            RequiredIntegrals(powers=requested.powers), line
        )
        powers = [integrals.power_mean[power] for power in requested.powers]
        rows = [
            integrals.mean,
            integrals.mean_log,
            integrals.mean_y_log,
            *powers,
            *(integrals.poverty or ()),
        ]
        ranks, incomes = _build_nodes(draws)
        moments = np.array([np.broadcast_to(row, len(draws)) for row in rows])
        moments[_find_unsupported_rows(draws, requested)] = np.nan
        return cls(TabulatedDraws(ranks, factor * incomes), moments, requested)

    @classmethod
    def mix_tables(cls, parts: Sequence[tuple[float, Self]]) -> Self:
        """Mix `parts`, whose shares sum to one, on the union of their nodes."""
        first = parts[0][1]
        if len(parts) == 1:
            return first
        incomes = np.sort(np.hstack([part.incomes for _, part in parts]), axis=1)
        # The first node of an atom takes the share of people just below it.
        points = np.where(np.diff(incomes, append=np.inf), incomes, np.nextafter(incomes, -np.inf))
        ranks = np.sum([share * part.cdf(points) for share, part in parts], axis=0)
        moments = np.sum([share * part.moments for share, part in parts], axis=0)
        return replace(first, table=TabulatedDraws(ranks, incomes), moments=moments)

    @property
    def incomes(self) -> Floats:
        return self._expand_to_draws(self.table.incomes)

    @property
    def mean(self) -> Floats:
        return self.moments[0]

    def __len__(self) -> int:
        return self.moments.shape[1]

    def select_draws(self, indices: Ints) -> Self:
        """Return the draws at `indices`, which may be in any order."""
        return replace(
            self, table=self.table.select_draws(indices), moments=self.moments[:, indices]
        )

    def quantile(self, ranks: Floats) -> Floats:
        return self.table.quantile(ranks)

    def cdf(self, incomes: Floats) -> Floats:
        return self.table.cdf(incomes)

    def pdf(self, incomes: Floats) -> Floats:
        return self.table.pdf(incomes)

    def can_compute(self, measure: Measure) -> bool:
        return (
            set(measure.required_integrals.powers) <= set(self.requested.powers)
            and not measure.needs_line
        )

    def compute_integrals(
        self, required: RequiredIntegrals, poverty_line: float | None
    ) -> Integrals:
        tabulated = self.table.compute_integrals(replace(required, powers=()), poverty_line)
        exact = self.compute_exact_integrals()
        return replace(
            exact,
            quantile=tabulated.quantile,
            income_below=tabulated.income_below,
            at_risk=tabulated.at_risk,
            poverty=tabulated.poverty or exact.poverty,
        )

    @np.errstate(all="ignore")
    def compute_exact_integrals(self) -> Integrals:
        """Return the integrals that need no ranks, with poverty at each unit's line."""
        mean, mean_log, mean_y_log, *rest = self.moments
        powers = dict(zip(self.requested.powers, rest, strict=False))
        poor = PovertyMoments(*rest[len(powers) :]) if self.requested.has_line else None
        # The area under the generalised Lorenz curve is E[y·(1 − rank)].
        ranks, incomes = self.table.ranks, self.table.incomes
        mass, above = np.diff(ranks), 1 - ranks[:, 1:]
        lower, upper = mass * (above / 2 + mass / 3), mass * (above / 2 + mass / 6)
        area = (lower * incomes[:, :-1] + upper * incomes[:, 1:]).sum(axis=1)
        return Integrals(
            mean, 1 - 2 * area / mean, mean_log, mean_y_log, {}, {}, powers, None, poor
        )


def _find_unsupported_rows(draws: DistributionDraws, requested: RequestedMoments) -> list[int]:
    """Return the indices of the moments that `draws` cannot compute."""
    names = ["mean", "mld", "theil", *(f"ge_{power:.9f}" for power in requested.powers)]
    names += ["headcount", "poverty_gap", "poverty_severity", "watts"] * requested.has_line
    return [index for index, name in enumerate(names) if not draws.can_compute(parse_measure(name))]


def _build_nodes(draws: DistributionDraws) -> tuple[Floats, Floats]:
    """Return ranks from 0 to 1 and incomes, between which the quantile function is linear."""
    if isinstance(draws, StackedDraws):
        parts = [_build_nodes(part) for part in draws.parts]
        width = max(ranks.shape[1] for ranks, _ in parts)
        ranks, incomes = (
            np.vstack(
                list(
                    map(
                        _expand_nodes,
                        nodes,
                        map(len, draws.parts),
                        [width] * len(parts),
                        strict=True,
                    )
                )
            )
            for nodes in zip(*parts, strict=True)
        )
        return ranks, incomes
    if not isinstance(draws, TabulatedDraws):
        # A draw with no curve has no moments either, so it counts as missing.
        incomes = np.maximum.accumulate(np.nan_to_num(draws.quantile(_RANKS)), axis=1)
        return np.r_[0.0, _RANKS[1:-1], 1.0][None], incomes
    if draws.tail_index is None:
        return draws.ranks, draws.incomes
    ranks, incomes = (_expand_nodes(nodes, len(draws)) for nodes in (draws.ranks, draws.incomes))
    in_tail = 1 - (1 - ranks[:, -1:]) * _TAIL_SURVIVAL
    tail = np.minimum(draws.quantile(in_tail), 1e12 * np.abs(incomes[:, -1:]))
    in_tail[:, -1] = 1.0
    return np.hstack([ranks, in_tail]), np.hstack([incomes, tail])


def _expand_nodes(nodes: Floats, row_count: int, width: int = 0) -> Floats:
    """Broadcast `nodes` to `row_count` rows, repeating the last node up to `width` columns."""
    padded = np.pad(nodes, ((0, 0), (0, max(width - nodes.shape[1], 0))), "edge")
    return np.broadcast_to(padded, (row_count, padded.shape[1]))


class SharedError(NamedTuple):
    """A source of error that is correlated across units."""

    source: ErrorSource
    correlation: float


def compute_coupled_order(
    unit: ExactTable,
    count: int,
    shared: SharedError | None,
    seed: int,
    unit_rng: np.random.Generator,
) -> Ints:
    """Return the index of a draw of `unit` for each of `count` pooled draws. Units share `seed`."""
    draws = get_evenly_spaced_indices(len(unit), count)
    if shared is None or not shared.correlation:
        return unit_rng.permutation(draws)
    common_rng = np.random.default_rng([seed, _STREAMS[shared.source]])
    normal_scores = np.tile(ndtri((np.arange(count) + 0.5) / count), (2, 1))
    scores = math.sqrt(shared.correlation) * common_rng.permuted(normal_scores, axis=1)
    scores += math.sqrt(1 - shared.correlation) * unit_rng.standard_normal((2, count))
    order = np.empty(count, dtype=int)
    order[_sort_pairs(scores)] = draws[
        _sort_pairs(_compute_rank_statistics(unit, shared.source)[:, draws])
    ]
    return order


@np.errstate(all="ignore")
def _compute_rank_statistics(unit: ExactTable, source: ErrorSource) -> Floats:
    if source == "missing rich":
        return np.array([unit.compute_exact_integrals().gini, unit.mean])
    return unit.incomes[:, unit.table.ranks[0].searchsorted(_TAIL_RANKS)].T


def _sort_pairs(pairs: Floats) -> Ints:
    blocks = np.argsort(np.argsort(pairs[0])) // _BLOCK_SIZE
    return np.lexsort((pairs[1], blocks))
