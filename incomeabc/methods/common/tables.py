"""Any unit's data as a table of groups, and the summaries of it that every method needs."""

import math
from typing import Any

import numpy as np

from incomeabc.data.types import Brackets, Groups, Microdata, UnitData
from incomeabc.errors import UnitError
from incomeabc.measures.sample import Sample, group_records
from incomeabc.numerics.arrays import Floats

TOP_CODE_TOLERANCE = 1.002  # a published value may differ from the top code by this factor
_RECORDS_PER_GROUP = 40  # the minimum in an automatically chosen group
_MAX_GROUP_COUNT = 100
_MAX_SAMPLE_SIZE = 1e11


def make_equal_ranks(count: int) -> Floats:
    return np.arange(1, count + 1) / count


def to_groups(data: UnitData, *, effective: bool) -> Groups:
    """Convert `data` to groups. If `effective`, records are counted by Kish's size."""
    if isinstance(data, Microdata):
        n = data.effective_size if effective else data.income.size
        count = int(np.clip(n // _RECORDS_PER_GROUP, 8, _MAX_GROUP_COUNT))
        return group_records(data, make_equal_ranks(count) if data.ranks is None else data.ranks, n)
    if isinstance(data, Groups):
        return data
    assert isinstance(data, Brackets)
    is_nonempty = data.count > 0
    share = data.population_share[is_nonempty]
    upper = None if data.bounds is None else data.bounds[1:][is_nonempty][:-1]
    if data.means is None:
        return Groups(share, None, data.overall_mean, upper, get_sample_size(data))
    income = share * data.means[is_nonempty]
    return Groups(share, income / income.sum(), income.sum(), upper, get_sample_size(data))


def count_groups(data: UnitData) -> int:
    if isinstance(data, Microdata):
        return _MAX_GROUP_COUNT if data.ranks is None else data.ranks.size
    assert isinstance(data, Groups | Brackets)
    return data.population_share.size


def get_sample_size(data: Brackets) -> float | None:
    """Return `data.n`, or else the total count unless the counts are shares or percentages."""
    return data.n or (float(data.count.sum()) if data.counted else None)


def require_size(n: float | None, method: str) -> float:
    if n is None:
        raise UnitError(f"{method} needs the survey's sample size. Give it as `data.n`.")
    if n > _MAX_SAMPLE_SIZE:
        raise UnitError(f"the sample size is {n:g}, more than any population. Check `data.n`.")
    return n


def require_groups(group_count: int, value_count: int, free_count: int) -> None:
    """Raise `UnitError` if the groups give fewer independent values than free parameters."""
    if value_count < free_count:
        raise UnitError(
            f"{group_count} groups are too few for {free_count} free parameters. Use more groups, "
            "fix a parameter or give it a prior under `priors`, or choose a family with fewer."
        )


def validate_top_code(incomes: Floats, top_code: float) -> None:
    """Raise `UnitError` if any of a table's `incomes` exceeds `top_code` by more than rounding."""
    if np.nanmax(incomes) > top_code * TOP_CODE_TOLERANCE:
        raise UnitError(f"the table has incomes above `model.top_code`, which is {top_code:g}.")


def has_scale(data: UnitData) -> bool:
    """Return whether anything in `data` is in currency."""
    if isinstance(data, Groups):
        return data.overall_mean is not None or (data.income_share is None)
    return True


def estimate_median(data: UnitData) -> float:
    """Approximate the median. Default priors scale with it, so they suit any currency."""
    if isinstance(data, Microdata):
        positive = data.income > 0
        return float(Sample(data.income[positive], data.weight[positive]).quantile(np.array(0.5)))
    groups = to_groups(data, effective=False)
    if groups.income_share is not None and (groups.overall_mean or groups.upper is None):
        ranks, incomes = groups.ranks - groups.population_share / 2, groups.means
    else:
        assert groups.upper is not None
        ranks, incomes = groups.ranks[:-1], groups.upper
    return interpolate_median(ranks, incomes)


def interpolate_median(ranks: Floats, incomes: Floats) -> float:
    """Interpolate the median from the positive `incomes` at `ranks`."""
    usable = incomes > 0
    if not usable.any():
        raise UnitError("all the data lie in one group, which says nothing of the distribution.")
    return float(np.interp(0.5, ranks[usable], incomes[usable]))


def describe_data(data: UnitData) -> dict[str, Any]:
    """Return `data` as JSON, for plots. Microdata appear only as groups of many records."""
    if isinstance(data, Microdata):
        count = int(np.clip(data.income.size // _RECORDS_PER_GROUP, 1, _MAX_GROUP_COUNT))
        groups = group_records(data, make_equal_ranks(count), data.income.size)
    else:
        groups = to_groups(data, effective=False)

    def to_nullable_list(values: Floats | None) -> list[float | None] | None:
        return None if values is None else [None if math.isnan(v) else v for v in values.tolist()]

    return {
        "kind": type(data).__name__.lower(),
        "population_share": to_nullable_list(groups.population_share),
        "income_share": to_nullable_list(groups.income_share),
        "upper": to_nullable_list(groups.upper),
        "overall_mean": groups.overall_mean,
        "n": groups.n,
    }
