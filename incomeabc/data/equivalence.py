"""Equivalence scales, and the Luxembourg Income Study's top and bottom coding."""

from typing import NamedTuple

import numpy as np

from incomeabc.data.heaps import round_significant
from incomeabc.data.rows import ColumnRequest, UnitRows
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.errors import UnitError
from incomeabc.numerics.arrays import Bools, Floats
from incomeabc.spec.data import DataSpec

_SIZE, _CHILDREN = "data.equivalence.size", "data.equivalence.children"
_OECD = {"modified-oecd": (0.5, 0.3), "oecd": (0.7, 0.5)}  # for each further adult and each child
_MIN_SIZE_CODE = 88


class EquivalenceScales(NamedTuple):
    divisor: Floats  # divides every monetary amount
    persons: Floats  # multiplies every weight


def build_equivalence_requests(spec: DataSpec) -> dict[str, ColumnRequest]:
    if spec.equivalence is None:
        return {}
    expressions = {_SIZE: spec.equivalence.size, _CHILDREN: spec.equivalence.children}
    return {key: ColumnRequest(value) for key, value in expressions.items() if value is not None}


def compute_equivalence_scales(
    rows: UnitRows, spec: DataSpec, has_income: Bools
) -> EquivalenceScales | None:
    if spec.equivalence is None:
        return None
    name, size, in_use = spec.equivalence.scale, rows[_SIZE], rows.selected & has_income
    is_valid = np.isfinite(size) & (size >= 1)
    rows.reject_rows(in_use & ~is_valid, "the household's size is missing, or below 1.")
    size = np.where(is_valid, size, 1.0)
    if (largest := size[in_use].max(initial=1.0)) >= _MIN_SIZE_CODE:
        rows.suspect_values.append(make_diagnostic("data.household_size_code", size=float(largest)))
    divisor = np.sqrt(size) if name == "square-root" else size
    if name in _OECD:
        children = rows[_CHILDREN]
        is_valid = (children >= 0) & (children <= size)
        rows.reject_rows(in_use & ~is_valid, "`children` is missing, negative or above `size`.")
        children = np.minimum(np.where(is_valid, children, 0.0), size - 1)  # 1 is the head
        divisor = 1 + _OECD[name][0] * (size - children - 1) + _OECD[name][1] * children
    if spec.equivalence.weighting == "persons":
        return EquivalenceScales(divisor, size)
    rows.add_diagnostic("data.household_weighting")
    return EquivalenceScales(divisor, np.ones_like(size))


def clip_incomes(
    rows: UnitRows, rule: str, income: Floats, weight: Floats, scale: EquivalenceScales | None
) -> Floats:
    """Clip total household `income` to the limits of `rule`. `weight` is per household."""
    in_use = rows.selected & np.isfinite(income) & (weight > 0)
    if not (in_use & (income > 0)).any():
        raise UnitError("no income is positive, so `data.coding` finds no limits.")

    def quantile(values: Floats, rank: float, weight: Floats = weight) -> float:
        values, weight = values[in_use], weight[in_use]
        return float(np.quantile(values, rank, weights=weight, method="inverted_cdf"))

    floor: float | Floats
    if rule == "lis":
        logs = np.log(np.where(income > 0, income, 1.0))
        low, high = quantile(logs, 0.25), quantile(logs, 0.75)
        floor, cap = np.exp(low - 3 * (high - low)), np.exp(high + 3 * (high - low))
    else:
        in_use &= income != 0
        divisor, persons = scale or EquivalenceScales(*np.ones((2, income.size)))
        cap = 10 * quantile(income, 0.5, weight * persons)
        mean = np.average((income / divisor)[in_use], weights=(weight * persons)[in_use])
        floor = np.where(income == 0, 0.0, 0.01 * mean * divisor)
    rows.add_diagnostic(
        "data.incomes_clipped",
        rule=rule,
        raised_count=int((in_use & (income < floor)).sum()),
        lowered_count=int((in_use & (income > cap)).sum()),
        cap=round_significant(cap, 6),  # the exact value would disclose a record's income
    )
    return np.clip(income, floor, cap)
