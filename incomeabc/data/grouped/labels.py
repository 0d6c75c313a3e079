"""Parsers of group labels: bounds ("$5,000 to $9,999") and rank ranges ("Top 1%")."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from incomeabc.errors import UnitError
from incomeabc.io.cells import is_nonresponse_label, strip_code_prefix
from incomeabc.numerics.arrays import Floats, Ints

_MAX_LENGTH = 200
_AMOUNT = re.compile(
    r"([0-9]+(?:[.,'’][0-9]+| [0-9]{3}(?![0-9]))*)(?: ?(k|m|mn|thousand|million|billion)\b)?"
)
_MULTIPLIERS = {"k": 1e3, "thousand": 1e3, "m": 1e6, "mn": 1e6, "million": 1e6, "billion": 1e9}
_BELOW = re.compile(
    r"[<≤]|\b(under|below|less|lower|up ?to|at most|bis|unter|moins|jusqu|menos|hasta|até|fino)\b"
)
_ABOVE = re.compile(
    r"[>≥+]|\b(over|above|more|higher|greater|up(?! ?to)|upwards?|at least|mehr|über|ab|plus|más"
    r"|mas|mais|oltre)\b"
)
_NEGATION = re.compile(r"\b(not|no)\b")
_RANGE = re.compile(r"[-–—‒−~_,;<]|\.\.|\b(to|and|under|less|not|through|bis|a|à|y|até|tot)\b")
_LOSS = re.compile(r"(net )?(loss(es)?|deficit)|negative( \w+){0,3}")
_NO_INCOME = re.compile(
    r"(no|zero|nil|without)( \w+){0,3} income.*|none|nil|zero|(kein|ohne) \w*einkommen"
    r"|(aucun|sans) revenus?|sin ingresos?|sem rendimentos?|nessun reddito|geen inkomen"
)
_BOTTOM = r"bottom|lowest|poorest|frst|unter(st)?e\w?|ärmste\w?|pauvres?|pobres?|inferior"
_TOP = r"top|highest|richest|ober(st)?e\w?|reichste\w?|riches?|aisés|ric[oa]s?|superior"
_BETWEEN = r"middle|next|mittlere\w?|nächste\w?|milieu|suivants?|intermedio|siguientes?"
_EVERYONE = r"(full|whole|entire|total) population|everyone"
_ORDINALS = "first second third fourth fifth sixth seventh eighth ninth tenth".split()  # noqa: SIM905
_SIZES = {"decile": 10, "quintile": 20, "quartile": 25, "half": 50, "fifth": 20, "tenth": 10}
_NUMBER = r"[0-9]+(?:[.,][0-9]+)?"
_CONSISTENCY_TOLERANCE = 0.03  # between a group and its parts, as a share of all income


type Bounds = tuple[float, float]


def parse_label_bounds(labels: Sequence[str], decimal: str | None = None) -> list[Bounds]:
    """Return each label's bounds, infinite where open. Raise UnitError if one has none."""
    return list(_parse_bounds_cached(tuple(labels), decimal))


def parse_band_bounds(labels: Sequence[str], decimal: str | None = None) -> dict[str, Bounds]:
    """Map `labels` to their bounds, skipping those without any, such as Refused."""
    texts = {label: _normalize_label(label) for label in labels if not is_nonresponse_label(label)}
    decimal = decimal or _detect_decimal_mark(list(texts.values()))
    parsed = {label: _parse_bounds(text, decimal) for label, text in texts.items() if text != "0"}
    return {label: bounds for label, bounds in parsed.items() if bounds and bounds[0] <= bounds[1]}


def is_band_coding(labels: Mapping[float, str]) -> bool:
    """Return whether `labels` describe bands of amounts that mostly exclude their codes."""
    names = {code: strip_code_prefix(label, code) for code, label in labels.items()}
    bands = parse_band_bounds(list(names.values()))
    is_in_band = [
        bands[name][0] <= code <= bands[name][1] for code, name in names.items() if name in bands
    ]
    return len(is_in_band) > 2 and sum(is_in_band) < len(is_in_band) / 2


def _normalize_label(label: str) -> str:
    return " ".join(label[: _MAX_LENGTH + 1].casefold().split())


@lru_cache(maxsize=256)  # thousands of units usually share their labels
def _parse_bounds_cached(labels: tuple[str, ...], decimal: str | None) -> tuple[Bounds, ...]:
    texts = [_normalize_label(label) for label in labels]
    decimal = decimal or _detect_decimal_mark(texts)
    result = []
    for label, text in zip(labels, texts, strict=True):
        bounds = _parse_bounds(text, decimal) if len(label) <= _MAX_LENGTH else None
        if bounds is None or bounds[0] > bounds[1]:
            raise UnitError(
                f"cannot read bounds from the label '{label:.60}'. Write labels like "
                "'Under 5,000', '5,000 to 9,999' and '10,000 and over', or give `lower` and "
                "`upper`."
            )
        result.append(bounds)
    if any(map(_LOSS.fullmatch, texts)):  # "No income" then holds no losses
        pairs = zip(texts, result, strict=True)
        result = [(0.0, 0.0) if _NO_INCOME.fullmatch(text) else bounds for text, bounds in pairs]
    return tuple(result)


def _detect_decimal_mark(texts: Sequence[str]) -> str | None:
    """Return the decimal mark of `texts`, or None if every mark may separate thousands."""
    amounts = [match[1] for text in texts for match in _AMOUNT.finditer(text)]
    for mark in ".,":
        pattern = re.compile(rf"[{mark}]([0-9]{{1,2}}|[0-9]{{4,}})$|^0[{mark}]")
        if any(pattern.search(amount) for amount in amounts):
            return mark
    return None


def _parse_amount(match: re.Match[str], decimal: str | None) -> float:
    integer_part, _, fraction = match[1].partition(decimal) if decimal else (match[1], "", "")
    if not re.fullmatch(r"[0-9]+|[0-9]{1,3}(\D[0-9]{2})*(\D[0-9]{3})+", integer_part):
        return math.nan
    if fraction and not fraction.isdigit():
        return math.nan
    number = float(f"{re.sub(r'[^0-9]', '', integer_part)}.{fraction}")
    return number * _MULTIPLIERS.get(match[2], 1)


def _parse_bounds(text: str, decimal: str | None) -> Bounds | None:
    if _NO_INCOME.fullmatch(text) or (_LOSS.fullmatch(text) and not _AMOUNT.search(text)):
        return -math.inf, 0.0
    # "[0,5000)" is an interval, not a decimal; a trailing "(1)" is a footnote marker.
    text = re.sub(r"^[\[(]([0-9.]+),([0-9.]+|inf)[\])]$", r"\1 to \2", text)
    text = re.sub(r" ?[\[(][0-9][\])]$", "", text)
    matches = list(_AMOUNT.finditer(text))
    amounts = [_parse_amount(match, decimal) for match in matches]
    if not matches or "%" in text or not all(map(math.isfinite, amounts)):
        return None
    if re.search(r"(^|[ \[(<])[-−][$€£]?$", text[: matches[0].start()]):
        amounts[0] = -amounts[0]
    if len(matches) == 2:
        first, second = matches
        if not _RANGE.search(text[first.end() : second.start()]):
            return None
        # In "10-20k" the multiplier applies to both amounts.
        scaled = amounts[0] * _MULTIPLIERS.get(second[2], 1)
        return (scaled if not first[2] and scaled < amounts[1] else amounts[0]), amounts[1]
    if len(matches) > 2:
        return None
    below, above = bool(_BELOW.search(text)), bool(_ABOVE.search(text))
    above = above or bool(re.search(r"[-–]$|\binf\b|∞", text[matches[0].end() :]))
    if _NEGATION.search(text):
        below, above = above, below
    if below == above:
        return (0.0, 0.0) if amounts[0] == 0 and not below else None
    return (-math.inf, amounts[0]) if below else (amounts[0], math.inf)


class RankRange(NamedTuple):
    side: Literal["bottom", "top", "fixed", "between"]
    size: float  # in percent, like `start`
    start: float = 0


@lru_cache(maxsize=4096)
def parse_rank_label(label: str) -> RankRange | None:
    """Parse `label`, or return None. `parse_named_ranks` sets a middle group's start."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z0-9])|_", " ", label[:200]).casefold()
    text = re.sub(r"\b(19|20)[0-9]{2}\b", "", text)
    text = re.sub(r"^si\.dst\.(\w+)\.", r"\1 ", text)  # the World Bank's codes

    def has_word(words: str) -> bool:
        return bool(re.search(rf"\b({words})\b", text))

    if has_word(_EVERYONE):
        return RankRange("fixed", 100)
    if ends := re.search(rf"({_NUMBER})(?:st|th)? ?%? ?(?:p|[-–]|to) ?p? ?({_NUMBER})", text):
        low, high = (float(end.replace(",", ".")) for end in ends.groups())
        low -= low % 10 == 1 and low < high  # the 81st to 90th percentiles
        return RankRange("fixed", high - low, low) if low < high <= 100 else None
    ordinals = [int(ordinal) for ordinal in re.findall(r"\b([0-9]{1,2})(?:st|nd|rd|th)\b", text)]
    number_texts = re.findall(rf"(?<![\w.,]){_NUMBER}(?![.,]?[0-9]|st|nd|rd|th)", text)
    # In variable names, 01 means 0.1.
    number_texts = [re.sub(r"^0(?=[0-9])", "0.", number) for number in number_texts]
    numbers = [float(number.replace(",", ".")) for number in number_texts]
    word = next((word for word in _SIZES if has_word(word)), None)
    if word and not (numbers and word in _ORDINALS):
        size, text = float(_SIZES[word]), "".join(text.rsplit(word, 1))
        ordinals += map(int, numbers)
    elif len(numbers) == 1:
        size = numbers[0]
    else:
        return None
    ordinals += [index for index, ordinal in enumerate(_ORDINALS, 1) if has_word(ordinal)]
    if not 0 < size < 100:
        return None
    if len(ordinals) == 1 and not has_word(_BOTTOM) and not has_word(_TOP):
        is_valid = 0 < size * ordinals[0] <= 100
        return RankRange("fixed", size, size * (ordinals[0] - 1)) if is_valid else None
    if has_word(_BETWEEN):
        return RankRange("between", size)
    if has_word(_BOTTOM) == has_word(_TOP):
        return None
    return RankRange("bottom", size) if has_word(_BOTTOM) else RankRange("top", size, 100 - size)


def parse_named_ranks(labels: Sequence[str]) -> Floats | None:
    """Return each group's percentile range, if all `labels` parse and one is top or bottom."""
    ranges = [group for label in labels if (group := parse_rank_label(label))]
    if len(ranges) < len(labels) or not any(group.side in ("bottom", "top") for group in ranges):
        return None
    ends = np.array([[group.start, group.start + group.size] for group in ranges])
    between = [index for index, group in enumerate(ranges) if group.side == "between"]
    if between:
        fixed_ends = np.delete(ends, between, axis=0)
        cuts, coverage = _partition_ranks(fixed_ends[np.ptp(fixed_ends, axis=1) < 100])
        gaps = np.flatnonzero(~coverage.any(axis=0))
        if len(gaps) != 1 or not np.isclose(np.diff(cuts)[gaps[0]], ends[between, 1].sum()):
            return None
        # Middle groups get narrower with rank, as in the next 40% and the next 9%.
        start = cuts[gaps[0]]
        for index in sorted(between, key=lambda index: -ranges[index].size):
            ends[index] += start
            start = ends[index, 1]
    return ends.round(8)


def is_equal_partition(ends: Floats) -> bool:
    cuts, coverage = _partition_ranks(ends)
    is_partition = len(ends) == len(cuts) - 1 and (coverage.sum(axis=0) == 1).all()
    return bool(is_partition and np.ptp(np.diff(cuts)) < 1e-6)


def is_exhaustive(ends: Floats) -> bool:
    return bool(_partition_ranks(ends)[1].any(axis=0).all())


def split_overlapping_groups(ends: Floats, values: Floats, key: str) -> tuple[Floats, Floats, Ints]:
    """Return the sizes, the `key` values and the narrowest enclosing label of disjoint groups.

    `key` is `mean` or `income_share`. Shares may omit one group, which gets the remainder.
    """
    cuts, coverage = _partition_ranks(ends)
    sizes = np.diff(cuts) / 100
    widths = coverage @ sizes
    totals = values * widths if key == "mean" else values
    label_indices = np.where(coverage, widths[:, None], 2).argmin(axis=0)
    # Narrow groups come first, to preserve the published values where possible.
    order = np.lexsort([ends[:, 0], widths.round(10)])
    matrix, constants = coverage[order], totals[order]
    if key == "income_share":
        matrix = np.vstack([matrix, np.ones(len(sizes))])
        constants = np.append(constants, 100 if values.max() > 1 else 1)
    independent: list[int] = []
    for index in range(len(matrix)):
        if np.linalg.matrix_rank(matrix[[*independent, index]]) > len(independent):
            independent.append(index)
    if len(independent) < len(sizes):
        raise UnitError("the named groups leave out part of the population. Add the missing group.")
    parts = np.linalg.solve(matrix[independent], constants[independent])
    if np.abs(coverage @ parts - totals).max() > _CONSISTENCY_TOLERANCE * abs(parts.sum()):
        raise UnitError("a named group disagrees with its parts. Look for a mistyped value.")
    return sizes.round(10), (parts / sizes if key == "mean" else parts).round(10), label_indices


def _partition_ranks(ends: Floats) -> tuple[Floats, Floats]:
    """Return the distinct percentiles in `ends`, and a groups × intervals coverage matrix."""
    cuts = np.unique(np.append(ends, [0, 100]).round(8))
    midpoints = (cuts[:-1] + cuts[1:]) / 2
    return cuts, ((ends[:, :1] < midpoints) & (midpoints < ends[:, 1:])).astype(float)
