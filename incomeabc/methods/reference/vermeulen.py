"""A Pareto tail fitted to a survey's top pooled with a rich list, after Vermeulen (2018)."""

from typing import NamedTuple

import numpy as np

from incomeabc.data.types import RichList
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.errors import UnitError
from incomeabc.methods.reference.splice import Splice
from incomeabc.numerics.arrays import Floats

_MIN_RECORD_COUNT = 5


class PooledTail(NamedTuple):
    splice: Splice
    alpha: float


def fit_pooled_tail(
    income: Floats, weight: Floats, rich_list: RichList, threshold: float
) -> PooledTail:
    """Fit the tail of sorted `income`, with `weight` scaled to the population, plus the list."""
    first = int(income.searchsorted(threshold))
    if threshold <= 0 or first == 0 or income.size - first < _MIN_RECORD_COUNT:
        raise UnitError(
            f"the threshold is {threshold:,.6g}, with {income.size - first:,} of {income.size:,} "
            f"records at or above it. It must be positive, with {_MIN_RECORD_COUNT} or more above "
            "and some below. Change `sampler.threshold` or `sampler.threshold_rank`."
        )
    list_amounts = rich_list.amounts[rich_list.amounts >= threshold]
    weight = weight * rich_list.population / weight.sum()
    if not list_amounts.size:
        raise UnitError(
            f"the whole list lies below the threshold of {threshold:,.6g}. If it is in thousands "
            "or millions, set `outside.rich_list.scale`."
        )
    pooled_weights = np.r_[np.ones(list_amounts.size), weight[first:]]
    alpha = estimate_tail_index(np.r_[list_amounts, income[first:]], pooled_weights)
    if not alpha > 1:
        raise UnitError(
            f"the pooled tail's index is {alpha:.3g}, so its mean is infinite. Check the list's "
            "currency and `outside.rich_list.population`, or raise `sampler.threshold`."
        )
    share = weight[:first] / (rich_list.population + list_amounts.size)
    top = TabulatedDraws(np.full(2, share.sum()), np.full(2, threshold), np.array([alpha]))
    return PooledTail(Splice(income[:first], share, top), alpha)


def estimate_tail_index(amounts: Floats, weight: Floats) -> float:
    """Return minus the slope of log((i − ½)·the mean weight of the i richest) on the log amount."""
    order = np.argsort(-amounts, kind="stable")
    rank = np.arange(1, amounts.size + 1)
    above = (rank - 0.5) * np.cumsum(weight[order]) / rank
    return -float(np.polyfit(np.log(amounts[order]), np.log(above), 1)[0])
