"""The interface for vectorised computation over many draws of a distribution."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from incomeabc.measures.catalogue import Measure, collect_required_integrals, evaluate_measures
from incomeabc.measures.integrals import Integrals, RequiredIntegrals
from incomeabc.numerics.arrays import Floats, Ints

_RANK_CHUNK_SIZE = 500


class DistributionDraws(ABC):
    """One distribution per draw.

    Curves take one row of points for all draws, or a row per draw, and return a row per draw.
    """

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def select_draws(self, indices: Ints) -> DistributionDraws:
        """Return the draws at `indices`, which are ascending and may repeat."""

    @abstractmethod
    def quantile(self, ranks: Floats) -> Floats: ...

    @abstractmethod
    def cdf(self, incomes: Floats) -> Floats:
        """Return the population share at or below each of `incomes`."""

    @abstractmethod
    def pdf(self, incomes: Floats) -> Floats:
        """Return the derivative of `cdf`, excluding its jumps."""

    @abstractmethod
    def compute_integrals(
        self, required: RequiredIntegrals, poverty_line: float | None
    ) -> Integrals: ...

    def can_compute(self, measure: Measure) -> bool:
        """Return False if `measure` depends on detail that this representation discards."""
        return True

    def compute_measures(
        self, measures: Sequence[Measure], line: float | None
    ) -> dict[str, Floats]:
        """Compute the supported `measures`, with NaN in draws where one is undefined."""
        supported = [measure for measure in measures if self.can_compute(measure)]
        line = line if any(measure.needs_line for measure in supported) else None
        if not supported:
            return {}
        integrals = self.compute_integrals(collect_required_integrals(supported), line)
        return evaluate_measures(supported, integrals)

    def lorenz(self, ranks: Floats) -> Floats:
        """Evaluate at one row of `ranks`. A draw whose mean is infinite or not positive is NaN."""
        cuts, inverse = np.unique(np.r_[0.0, 1.0, ranks], return_inverse=True)
        columns: list[Floats] = []
        for chunk in np.array_split(cuts[1:-1], 1 + cuts.size // _RANK_CHUNK_SIZE):
            integrals = self.compute_integrals(RequiredIntegrals(tuple(chunk.tolist())), None)
            columns += integrals.income_below.values()
        mean = integrals.divisor
        return (np.column_stack([0 * mean, *columns, mean]) / mean[:, None])[:, inverse[2:]]

    def compute_mechanism_curves(self, logits: Floats) -> dict[str, Floats]:
        """Evaluate the draws' mechanisms at `logits`, the logits of the ranks.

        `misreporting` is the share of income reported; `nonresponse` is the response probability.
        """
        return {}

    def _expand_to_draws(self, points: Floats) -> Floats:
        return np.broadcast_to(points, (len(self), np.shape(points)[-1]))


@dataclass(frozen=True)
class StackedDraws(DistributionDraws):
    """The concatenation of the draws in `parts`."""

    parts: Sequence[DistributionDraws]

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def select_draws(self, indices: Ints) -> DistributionDraws:
        starts = self._compute_offsets()
        part_indices = np.split(indices, np.searchsorted(indices, starts[1:]))
        triples = zip(self.parts, part_indices, starts, strict=True)
        return StackedDraws(
            [part.select_draws(rows - start) for part, rows, start in triples if rows.size]
        )

    def quantile(self, ranks: Floats) -> Floats:
        return np.vstack([part.quantile(rows) for part, rows in self._split_points(ranks)])

    def cdf(self, incomes: Floats) -> Floats:
        return np.vstack([part.cdf(rows) for part, rows in self._split_points(incomes)])

    def pdf(self, incomes: Floats) -> Floats:
        return np.vstack([part.pdf(rows) for part, rows in self._split_points(incomes)])

    def lorenz(self, ranks: Floats) -> Floats:
        return np.vstack([part.lorenz(ranks) for part in self.parts])

    def compute_integrals(
        self, required: RequiredIntegrals, poverty_line: float | None
    ) -> Integrals:
        return Integrals.concatenate_draws(
            [part.compute_integrals(required, poverty_line) for part in self.parts]
        )

    def can_compute(self, measure: Measure) -> bool:
        return all(part.can_compute(measure) for part in self.parts)

    def _compute_offsets(self) -> Ints:
        return np.cumsum([0, *map(len, self.parts[:-1])])

    def _split_points(self, points: Floats) -> list[tuple[DistributionDraws, Floats]]:
        rows = np.split(self._expand_to_draws(points), self._compute_offsets()[1:])
        return list(zip(self.parts, rows, strict=True))


@dataclass(frozen=True, eq=False)
class ScaledDraws(DistributionDraws):
    original: DistributionDraws
    factor: float

    def __len__(self) -> int:
        return len(self.original)

    def select_draws(self, indices: Ints) -> DistributionDraws:
        return replace(self, original=self.original.select_draws(indices))

    def quantile(self, ranks: Floats) -> Floats:
        return self.original.quantile(ranks) * self.factor

    def cdf(self, incomes: Floats) -> Floats:
        return self.original.cdf(incomes / self.factor)

    def pdf(self, incomes: Floats) -> Floats:
        return self.original.pdf(incomes / self.factor) / self.factor

    def can_compute(self, measure: Measure) -> bool:
        return self.original.can_compute(measure)

    @np.errstate(all="ignore")
    def compute_integrals(
        self, required: RequiredIntegrals, poverty_line: float | None
    ) -> Integrals:
        factor, shift = self.factor, math.log(self.factor)
        unscaled = self.original.compute_integrals(required, poverty_line and poverty_line / factor)
        return replace(
            unscaled,
            mean=factor * unscaled.mean,
            mean_log=unscaled.mean_log + shift,
            mean_y_log=factor * (unscaled.mean_y_log + shift * unscaled.mean),
            quantile={rank: factor * value for rank, value in unscaled.quantile.items()},
            income_below={rank: factor * value for rank, value in unscaled.income_below.items()},
            power_mean={k: factor**k * value for k, value in unscaled.power_mean.items()},
        )
