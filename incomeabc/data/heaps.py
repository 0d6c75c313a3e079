"""Heaps of records at one value, and the missing-value codes that they indicate."""

from itertools import takewhile
from typing import NamedTuple, Self

import numpy as np

from incomeabc.numerics.arrays import Floats

MIN_HEAP_COUNT = 5
LARGE_HEAP_COUNT = 20  # exceeds the size of any one household
MIN_DISTINCT_AMOUNTS = 30  # a column with fewer distinct values holds sizes or months, not money

# Codes that are recognisable on too few records to form a heap: 9999998, 99999.99, 888888, -9.
_CONVENTIONAL_CODES = np.array(
    [float("9" * nines + last) for nines in range(2, 15) for last in "789"]
    + [float("9" * nines + last) for nines in range(4, 15) for last in "123456"]
    + [float("9" * nines + cents) for nines in range(3, 13) for cents in (".9", ".98", ".99")]
    + [float(digit * length) for digit in "678" for length in range(5, 16)]
    + [float(digit * length) for digit in "12345" for length in range(7, 16)]
    + [2.0**31 - 1, 2.0**31, 2.0**32 - 1]
)
_SHORT_NEGATIVE_CODES = -np.array([*range(1, 10), 66, 77, 88, 97, 98, 99], dtype=float)
_MIN_LONG_CODE = 99_990  # from this value up, one record at the end of the range is sufficient
_ADJACENT_COUNT, _NEARBY_COUNT = 5, 50  # distinct values on each side of a heap
_MAX_CODES_PER_END = 9
_MIN_NEGATIVE_HEAP_SHARE = 0.005  # of the records, or of the absolute amounts
_MIN_LOW_HEAP_SHARE = 0.02  # of the records; surveys hold a few token amounts such as 1
# Ratios between consecutive distinct values that separate codes from amounts.
_TOP_GAP_RATIO, _BOTTOM_GAP_RATIO, _REMOTE_GAP_RATIO = 3.0, 10.0, 10.0


class ValueCounts(NamedTuple):
    """The distinct values in ascending order, and the record count of each."""

    values: Floats
    counts: np.ndarray  # or frequency weights

    @classmethod
    def from_values(cls, values: Floats) -> Self:
        return cls(*np.unique(values[np.isfinite(values)], return_counts=True))

    def is_heap(self, index: int) -> bool:
        """Compare the count at `index` with its neighbours', which rounding also raises."""
        count, value = self.counts[index], self.values[index]
        if count < MIN_HEAP_COUNT or self.counts.size < 2:
            return False
        if count < 4 * np.median(self._get_neighbour_counts(index, _ADJACENT_COUNT)):
            return False
        # The members of a household share one income, which is rarely a round number.
        if is_round(value) or is_round(abs(value) + 1) or count >= LARGE_HEAP_COUNT:
            return True
        return bool(count >= 2 * np.quantile(self._get_neighbour_counts(index, _NEARBY_COUNT), 0.9))

    def _get_neighbour_counts(self, index: int, width: int) -> np.ndarray:
        return np.r_[self.counts[:index][-width:], self.counts[index + 1 :][:width]]


def round_significant(value: float, digit_count: int) -> float:
    return float(f"{value:.{digit_count}g}")


def is_round(value: float) -> bool:
    """Return whether `value` has at most two significant digits."""
    return round_significant(value, 2) == value


def is_conventional_code(value: float) -> bool:
    return abs(value) in _CONVENTIONAL_CODES


def find_missing_codes(value_counts: ValueCounts) -> list[float]:
    """Return the values that are probably missing-value codes, in ascending order."""
    indices = _find_conventional_codes(value_counts)
    if value_counts.values.size >= MIN_DISTINCT_AMOUNTS:
        indices += _find_negative_heaps(value_counts) + _find_detached_heaps(value_counts)
        indices += _find_remote_ties(value_counts)
    return value_counts.values[sorted(set(indices))].tolist()


def _find_negative_heaps(tally: ValueCounts) -> list[int]:
    """Return heaps that lie below all other losses, or that hold most of the negative records."""
    counts = tally.counts[tally.values < 0]
    # Real losses scatter over many values, most of which occur once.
    if counts.size <= _MAX_CODES_PER_END and (counts >= MIN_HEAP_COUNT).all():
        return list(range(counts.size))
    # A survey's bottom code for losses is a heap too, but holds too little to move any measure.
    amounts = np.abs(tally.values) * tally.counts
    shares = np.maximum(amounts / amounts.sum(), tally.counts / tally.counts.sum())
    lowest_heaps = takewhile(tally.is_heap, range(counts.size))
    indices = [index for index in lowest_heaps if shares[index] >= _MIN_NEGATIVE_HEAP_SHARE]
    mode = int(counts.argmax())
    is_dominant = counts[mode] >= max(LARGE_HEAP_COUNT, counts.sum() / 2) and tally.is_heap(mode)
    return indices + [mode] * bool(is_dominant)


def _find_detached_heaps(tally: ValueCounts) -> list[int]:
    """Return heaps that a wide gap separates from the other positive values, at either end."""
    start = int(tally.values.searchsorted(0.0, "right"))
    values, counts = tally.values[start:], tally.counts[start:]
    if values.size < MIN_DISTINCT_AMOUNTS:
        return []
    min_low_count = max(_MIN_LOW_HEAP_SHARE * tally.counts.sum(), 2 * MIN_HEAP_COUNT)
    lowest = _find_heaps_before_gap(values, counts, _BOTTOM_GAP_RATIO, min_low_count)
    highest = _find_heaps_before_gap(values[::-1], counts[::-1], _TOP_GAP_RATIO, MIN_HEAP_COUNT)
    last = tally.values.size - 1
    return [start + index for index in lowest] + [last - index for index in highest]


def _find_heaps_before_gap(
    values: Floats, counts: np.ndarray, gap_ratio: float, min_count: float
) -> list[int]:
    """Return the heaps among the first `values` that precede a gap wider than `gap_ratio`."""
    log_gaps = np.abs(np.diff(np.log(values[: _MAX_CODES_PER_END + 1])))
    indices = []
    for size in np.flatnonzero(log_gaps > np.log(gap_ratio)) + 1:
        for index in np.flatnonzero(counts[:size] >= min_count).tolist():
            # Other codes before the gap are excluded, since they would mask the heap.
            compared = np.r_[index, size : min(size + _NEARBY_COUNT, values.size)]
            if ValueCounts(values[compared], counts[compared]).is_heap(0):
                indices.append(index)
    return indices


def _find_remote_ties(tally: ValueCounts) -> list[int]:
    """Return the maximum if it is tied and ten times the next value, where ties are rare."""
    (second, largest), count = tally.values[-2:], tally.counts[-1]
    typical_count = np.quantile(tally.counts[-_NEARBY_COUNT - 1 : -1], 0.9)
    is_remote_tie = largest > _REMOTE_GAP_RATIO * second > 0 and count >= 2 * typical_count
    return [tally.values.size - 1] if is_remote_tie else []


def _find_conventional_codes(tally: ValueCounts) -> list[int]:
    """Return conventional codes that are heaped, or that lie beyond all other values."""
    values = tally.values
    is_long = np.isin(np.abs(values), _CONVENTIONAL_CODES)
    candidates = np.flatnonzero(is_long | np.isin(values, _SHORT_NEGATIVE_CODES))
    # A flag or a flat amount, such as -1 or 1, has too few other values to judge by.
    if not candidates.size or values.size - candidates.size < 3:
        return []
    others = np.delete(values, candidates)
    indices = []
    for index in candidates.tolist():
        value, count = values[index], tally.counts[index]
        if value > others[-1] or value < min(others[0], 0):
            is_far = abs(value) > 2 * np.abs(others).max()
            is_code = count > 2 or abs(value) > _MIN_LONG_CODE or is_far
        else:
            is_large = abs(value) > _MIN_LONG_CODE or count >= LARGE_HEAP_COUNT
            is_code = is_large and tally.is_heap(index)
        if is_code:
            indices.append(index)
    return indices
