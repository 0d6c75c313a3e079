"""Two fitted distributions, with their draws paired at random."""

import math
import warnings
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from incomeabc.distributions.draws import DistributionDraws
from incomeabc.distributions.ensemble import get_evenly_spaced_indices
from incomeabc.distributions.fitted import Estimate, FittedDistribution
from incomeabc.errors import InputError
from incomeabc.measures.integrals import RequiredIntegrals
from incomeabc.measures.summary import MAX_MISSING_SHARE
from incomeabc.numerics.arrays import Bools, Floats, Ints

_PAIR_COUNT = 4000


class NoScaleError(InputError):
    """Amounts were requested from a fit of income shares only."""


class DistributionPair:
    """Two independent distributions. `prices` is the price level of `after` over `before`."""

    def __init__(
        self,
        before: FittedDistribution,
        after: FittedDistribution,
        prices: float = 1.0,
        level: float = 0.95,
        are_same_data: bool = False,
    ) -> None:
        for dist in (before, after):
            if not isinstance(dist, FittedDistribution):
                type_name = type(dist).__name__
                raise InputError(
                    f"compare two results of `Run.distribution`, and not a {type_name}."
                )
        if not 0 < prices < math.inf:
            raise InputError(f"`prices` is a positive ratio of price levels, not {prices:g}.")
        if not 0 < level < 1:
            raise InputError(f"`level` is a fraction between 0 and 1, such as 0.9, not {level:g}.")
        self.before, self.after, self.prices, self.level = before, after, prices, level
        self.are_same_data = are_same_data

    @property
    def has_errors(self) -> bool:
        return not self.are_same_data and min(len(self.before.batch), len(self.after.batch)) > 1

    @property
    def has_scale(self) -> bool:
        return self.before.has_scale and self.after.has_scale

    @cached_property
    def draw_indices(self) -> tuple[Ints, Ints]:
        """The indices of each pair's two draws.

        They are shuffled, since fits that share a seed, and adjacent draws, are correlated.
        """
        first, second = (
            get_evenly_spaced_indices(len(dist.batch), _PAIR_COUNT)
            for dist in (self.before, self.after)
        )
        return first, np.random.default_rng(0).permutation(second)

    @property
    def warnings(self) -> list[str]:
        """Warnings about intervals that are misleading or absent."""
        messages = []
        for dist in (self.before, self.after):
            if len(dist.batch) == 1:
                messages.append(f"{dist.title} has no errors, so the comparison has none.")
            elif warning := dist.ensemble.check_draws(dist.batch):
                messages.append(f"{dist.title}: {warning}")
        return messages

    def select_pairs(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Reindex `first` and `second` from one row per draw to one row per pair."""
        return first[self.draw_indices[0]], second[self.draw_indices[1]]

    def require_scale(self) -> None:
        for dist in (self.before, self.after):
            if not dist.has_scale:
                raise NoScaleError(
                    f"{dist.title} was fitted to shares alone, so its amounts are unknown. Give "
                    "`data.overall_mean` and fit again."
                )

    def compute_bounds(self, estimates: Floats, draws: Floats) -> Floats:
        """Return lower and upper equal-tailed bounds. `draws` has one column per estimate."""
        bounds = np.full((2, estimates.size), np.nan)
        is_defined = np.isfinite(estimates) & has_enough_draws(draws)
        if self.has_errors and is_defined.any():
            tails = [(1 - self.level) / 2, (1 + self.level) / 2]
            bounds[:, is_defined] = np.nanquantile(draws[:, is_defined], tails, axis=0)
        return np.array([np.minimum(bounds[0], estimates), np.maximum(bounds[1], estimates)])

    def summarize_estimate(self, estimate: float, draws: Floats) -> Estimate:
        lower, upper = self.compute_bounds(np.array([estimate]), draws[:, None])[:, 0].tolist()
        return Estimate(float(estimate), lower, upper)


def has_enough_draws(draws: Floats) -> Bools:
    """Return, for each column of `draws`, whether enough values are not NaN to summarise it."""
    return np.isnan(draws).mean(axis=0) <= MAX_MISSING_SHARE


def filter_positive(amounts: ArrayLike) -> Floats:
    """Replace non-positive and infinite `amounts`, which have no growth rate, with NaN."""
    amounts = np.asarray(amounts, dtype=float)
    return np.where(np.isfinite(amounts) & (amounts > 0), amounts, np.nan)


def compute_means(draws: DistributionDraws) -> Floats:
    return filter_positive(draws.compute_integrals(RequiredIntegrals(), None).mean)


def estimate_measure(
    distribution: FittedDistribution, name: str, line: float | None = None
) -> float:
    """Return the summary's estimate of measure `name`, or NaN (with no warning) if undefined."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return float(distribution.measure(name, poverty_line=line))


def validate_ranks(ranks: ArrayLike) -> Floats:
    try:
        unique = np.unique(np.asarray(ranks, dtype=float))
    except TypeError, ValueError:
        unique = np.zeros(0)
    if not unique.size or not (unique[0] > 0 and unique[-1] < 1):
        raise InputError("ranks are fractions strictly between 0 and 1, such as [0.1, 0.5, 0.9].")
    return unique


def emit_warnings(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)
