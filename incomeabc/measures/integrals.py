"""The integrals of a distribution from which every measure is computed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from incomeabc.numerics.arrays import Floats

# The at-risk-of-poverty threshold, as a fraction of the median.
RELATIVE_LINE = 0.6


@dataclass(frozen=True)
class RequiredIntegrals:
    """The integrals to compute in addition to the mean and the Gini."""

    ranks: tuple[float, ...] = ()  # for quantiles and the generalised Lorenz curve
    powers: tuple[float, ...] = ()
    relative_poverty: bool = False
    logs: bool = True  # if not, the two logarithmic means may be left as NaN

    @staticmethod
    def merge_all(parts: Iterable[RequiredIntegrals]) -> RequiredIntegrals:
        parts = list(parts)
        return RequiredIntegrals(
            tuple(sorted({rank for part in parts for rank in part.ranks})),
            tuple(sorted({power for part in parts for power in part.powers})),
            any(part.relative_poverty for part in parts),
            any(part.logs for part in parts),
        )


class PovertyMoments(NamedTuple):
    """E[g(y/z); y < z] at the poverty line z, for g = 1, identity, square and logarithm."""

    share: Floats
    ratio: Floats
    squared_ratio: Floats
    log_ratio: Floats


def compute_poverty_terms(ratio: Floats) -> tuple[Floats, ...]:
    """Return g(`ratio`) for each field of `PovertyMoments`."""
    return np.ones_like(ratio), ratio, ratio**2, np.log(ratio)


@dataclass
class Integrals:
    """One value per draw in each array. An integral that diverges is inf."""

    mean: Floats
    gini: Floats
    mean_log: Floats  # E[log y]
    mean_y_log: Floats  # E[y log y]
    quantile: dict[float, Floats] = field(default_factory=dict)
    income_below: dict[float, Floats] = field(default_factory=dict)  # generalised Lorenz curve
    power_mean: dict[float, Floats] = field(default_factory=dict)  # E[y^k]
    at_risk: Floats | None = None  # the share below RELATIVE_LINE times the median
    poverty: PovertyMoments | None = None

    @cached_property
    def divisor(self) -> Floats:
        """The mean as a denominator: NaN where it is infinite or not positive."""
        return np.where(np.isfinite(self.mean) & (self.mean > 0), self.mean, np.nan)

    @staticmethod
    def concatenate_draws(parts: Sequence[Integrals]) -> Integrals:
        """Concatenate the draws of `parts`, which must hold the same integrals."""

        def join_values(values: Sequence[Any]) -> Any:
            if isinstance(values[0], dict):
                return {key: join_values([item[key] for item in values]) for key in values[0]}
            if isinstance(values[0], PovertyMoments):
                return PovertyMoments(*np.hstack(values))
            return None if values[0] is None else np.concatenate(values)

        names = [item.name for item in fields(Integrals)]
        return Integrals(*(join_values([getattr(part, name) for part in parts]) for name in names))
