"""Normalisation of shares, given as fractions or percentages and possibly cumulative."""

import numpy as np

from incomeabc.data.rows import UnitRows
from incomeabc.errors import UnitError
from incomeabc.numerics.arrays import Floats

# Limits on the rounding error by which a total may differ from one.
_MIN_TOLERANCE, _MAX_TOLERANCE = 0.005, 0.03
_STEPS = 10.0 ** -np.arange(2, 8)
_DIGITS = 13  # rounding here makes 3.4% and 0.034 bitwise equal
MAX_TOP_SHARE = 2.0  # exceeds 1, since lower groups may have losses


def to_fractions(values: Floats, total: int | None = None) -> Floats:
    """Divide `values` by `total`, which defaults to 100 if they exceed 1."""
    total = total or (100 if values.max() > 1 + _MIN_TOLERANCE else 1)
    return np.round(values / total, _DIGITS) + 0.0


def infer_share_total(share: float, population_share: float) -> int:
    """Return 100 if the income `share` of the top `population_share` is a percentage, else 1.

    Losses can raise a fraction above 1. As a percentage it would put the top below the mean.
    """
    could_be_percent = share > MAX_TOP_SHARE or share / 100 >= population_share
    return 100 if share > 1 + _MIN_TOLERANCE and could_be_percent else 1


def is_cumulative(values: Floats) -> bool:
    """Return whether `values` have a maximum of 1 or 100 and a clearly larger sum."""
    top = values.max()
    reaches_total = min(abs(top - 1), abs(top / 100 - 1)) < 0.002
    is_percentiles = abs(values.sum() / 100 - 1) < _MAX_TOLERANCE and top < 2
    return bool(reaches_total and values.sum() > top * (1 + _MAX_TOLERANCE) and not is_percentiles)


def compute_increments(cumulative: Floats, from_top: bool = False) -> Floats:
    direction = -1 if from_top else 1
    return (np.round(np.diff(cumulative[::direction], prepend=0.0), _DIGITS) + 0.0)[::direction]


def detect_rounding_step(fractions: Floats) -> float:
    """Return the largest decimal step that divides all `fractions`, or 0 if there is none."""
    multiples = fractions / _STEPS[:, None]
    # The second term allows for single-precision storage.
    tolerance = np.minimum(1e-6 + 1e-7 * np.abs(multiples), 0.01)
    is_multiple = (np.abs(multiples - np.rint(multiples)) <= tolerance).all(axis=1)
    return float(f"{_STEPS[is_multiple.argmax()]:.0e}") if is_multiple.any() else 0.0


def normalize_shares(values: Floats, key: str, rows: UnitRows) -> tuple[Floats, float]:
    """Return `values` as fractions that sum to one, and their rounding step."""
    total = float(values.sum())
    scale = 100 if total > 10 else 1
    fractions = (values / scale).round(_DIGITS) + 0.0
    step = detect_rounding_step(fractions)
    excess = abs(total / scale - 1)
    if excess > min(max(_MIN_TOLERANCE, len(values) * step / 2), _MAX_TOLERANCE) + 1e-9:
        counts = ", `count` if they are on another scale" if key == "population_share" else ""
        raise UnitError(
            f"`{key}` sums to {total:.6g} over {len(values)} groups, which is neither 1 nor 100. "
            "Look for a missing, repeated or mistyped group, or a column missing from `by`. Use "
            f"`cumulative` if they are running totals{counts}."
        )
    if excess > 1e-5:
        rows.add_diagnostic("data.shares_rescaled", key=key, total=total, expected_total=scale)
    return fractions / fractions.sum(), step
