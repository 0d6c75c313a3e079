"""Detection of missing-value codes and top codes among a survey's incomes."""

from collections.abc import Sequence
from contextlib import suppress
from decimal import ROUND_FLOOR, Context
from typing import NamedTuple

import numpy as np

from incomeabc.data.heaps import (
    LARGE_HEAP_COUNT,
    MIN_DISTINCT_AMOUNTS,
    MIN_HEAP_COUNT,
    ValueCounts,
    find_missing_codes,
    is_conventional_code,
    is_round,
    round_significant,
)
from incomeabc.data.rows import UnitRows
from incomeabc.diagnostics.diagnostic import Diagnostic, Parameter, make_diagnostic
from incomeabc.errors import SpecError
from incomeabc.io.expression_parser import parse_expression
from incomeabc.io.expression_translation import list_recodable_columns
from incomeabc.io.sheet import normalize_name
from incomeabc.numerics.arrays import Bools, Floats, Ints

# The modified OECD, square-root and per-head scales of small households.
_SCALES = np.unique(
    [1 + adults / 2 + 0.3 * children for adults in range(4) for children in range(4)]
    + [size**power for size in range(1, 6) for power in (0.5, 1)]
)
_LARGE_SHARE = 0.01
_MIN_CAPPED_RATIO = 20  # of the records at a top code to those above it
_MIN_GAP_RATIO = 1.25  # a heap this far above the next income is a replacement value


class SourceColumn(NamedTuple):
    """A column from which the income is computed."""

    name: str
    values: Floats
    missing_key: str  # the spec key that lists its file's codes


def find_suspect_incomes(
    income: Floats,
    weight: Floats,
    sources: Sequence[SourceColumn],
    expression: str,
    top_code: float | None = None,
) -> list[Diagnostic]:
    """Return a message for each code and top code among the records in use.

    `expression` computes `income` from `sources`. A heap at `top_code` is already modelled.
    """
    share = weight / weight.sum()
    declared = np.zeros(income.size, dtype=bool)
    if top_code is not None:
        declared = np.isclose(income, top_code, rtol=1e-9)
    messages, is_code = _find_codes(income, share, sources, expression, declared)
    if declared.any() or is_code.all():
        return messages
    is_amount = ~is_code
    parts = [source._replace(values=source.values[is_amount]) for source in sources]
    income, weight, share = income[is_amount], weight[is_amount], share[is_amount]
    value_counts = ValueCounts.from_values(income)
    cap = (
        _find_source_cap(income, share, parts)
        or _find_equivalised_cap(value_counts, income, share)
        or _find_top_code(value_counts, income, weight, share)
        or _find_exceeded_cap(value_counts, income, share)
    )
    return [*messages, cap] if cap else messages


def find_suspect_amounts(
    rows: UnitRows, key: str, expression: str, used: Ints, weight: Floats
) -> list[Diagnostic]:
    """Return a message for each code in the amounts of `key`, among the rows at `used`."""
    is_known = ~np.isnan(rows[key][used])
    used, share = used[is_known], weight[is_known] / weight.sum()
    sources = list_sources(rows, key, used)
    return _find_codes(rows[key][used], share, sources, expression, np.zeros(used.size, bool))[0]


def find_suspect_weights(weight: Floats) -> list[Diagnostic]:
    """Return a message if the largest weight is a conventional code, far above all others."""
    largest = weight.max(initial=0.0)
    others = weight[weight < largest]
    if not (is_conventional_code(largest) and others.size and largest > 10 * others.max()):
        return []
    share, is_largest = weight / weight.sum(), weight == largest
    return [_report_records("data.weight_code", is_largest, share, weight=_format_exact(largest))]


def list_sources(rows: UnitRows, key: str, used: Ints) -> list[SourceColumn]:
    """Return the columns that `key` is computed from, for the rows at `used`."""
    return [
        SourceColumn(
            name, values[used], f"data.join.{table - 1}.missing" if table else "data.missing"
        )
        for (table, name), values in rows.get_sources(key).items()
    ]


def _find_codes(
    income: Floats,
    share: Floats,
    sources: Sequence[SourceColumn],
    expression: str,
    is_exempt: Bools,
) -> tuple[list[Diagnostic], Bools]:
    """Return a message for each source that holds codes, and the records that hold any."""
    recodable: set[str] = set()
    with suppress(SpecError):  # a column's name need not parse
        recodable = set(map(normalize_name, list_recodable_columns(parse_expression(expression))))
    messages, is_code = [], np.zeros(income.size, dtype=bool)
    for source in sources:
        codes = [
            code
            for code in find_missing_codes(ValueCounts.from_values(source.values[~is_exempt]))
            if normalize_name(source.name) not in recodable
            or _is_code_in_income(code, source.values, income)
        ]
        if codes:
            messages.append(_report_codes(source, codes, share))
            is_code |= np.isin(source.values, codes)
    return messages, is_code


def _is_code_in_income(code: float, column: Floats, income: Floats) -> bool:
    """Return False if the income expression already handles `code`, as `NULLIF` does."""
    has_code = column == code
    if has_code.all():
        return False
    if code < 0:
        return bool(np.median(income[has_code]) < 0)
    # If the code is read as an amount, its records rank as high in income as in the column.
    rank = np.mean(column[~has_code] < code)
    if code <= np.nanmin(column[column > 0]):  # recoded to zero, it would also rank lowest
        return bool((income[has_code] == code).all())
    return bool(np.mean(income[~has_code] < np.median(income[has_code])) >= 0.8 * rank)


def _report_codes(source: SourceColumn, codes: Sequence[float], share: Floats) -> Diagnostic:
    next_highest = np.nanmax(source.values[source.values != codes[0]])
    code, texts = "data.missing_value_code", [_format_exact(value) for value in codes]
    parameters = {"column": source.name, "missing_key": source.missing_key}
    if next_highest < codes[0] < _MIN_GAP_RATIO * next_highest:
        code, parameters["cap"] = "data.missing_value_code_or_cap", texts[0]
    return _report_records(code, np.isin(source.values, codes), share, codes=texts, **parameters)


def _is_capped(value_counts: ValueCounts, values: Floats, weight: Floats) -> bool:
    """Return whether `values`, counted in `value_counts`, are heaped at their maximum."""
    counts = value_counts.counts
    if counts.size < 2:
        return False
    # Coarse rounding heaps the neighbours too, but an uncapped tail still thins out.
    if counts[-1] >= max(LARGE_HEAP_COUNT, _LARGE_SHARE * counts.sum(), counts[-2] + 1):
        return True
    if not value_counts.is_heap(counts.size - 1):
        return False
    shares_one_weight = np.ptp(weight[values == value_counts.values[-1]]) == 0 < np.ptp(weight)
    is_one_household = counts[-1] < LARGE_HEAP_COUNT and shares_one_weight
    return not is_one_household


def _find_top_code(
    value_counts: ValueCounts, income: Floats, weight: Floats, share: Floats
) -> Diagnostic | None:
    values = value_counts.values
    top = values[-1]
    if is_round(top) and values.size == income.size and (weight % 1 == 0).all():
        # A row per distinct income: the weights are frequencies.
        by_weight = ValueCounts(values, weight[np.argsort(income)])
        is_capped = by_weight.is_heap(income.size - 1) and share[income.argmax()] > _LARGE_SHARE
    else:
        is_capped = _is_capped(value_counts, income, weight)
    if not is_capped:
        return None
    if top > _MIN_GAP_RATIO * values[-2] > 0 and values.size >= MIN_DISTINCT_AMOUNTS:
        # Rounded down, since the run stores this message and must not hold a record's income.
        below = float(Context(2, ROUND_FLOOR).create_decimal_from_float(values[-2]))
        amounts = {"income": _format_exact(top), "cap": _format_exact(below)}
        return _report_records("data.top_replacement_value", income == top, share, **amounts)
    return _report_records("data.top_code", income == top, share, cap=_format_exact(top))


def _find_exceeded_cap(
    value_counts: ValueCounts, income: Floats, share: Floats
) -> Diagnostic | None:
    """Report a large heap that only a few records exceed, as when some escape a top code."""
    counts_above = income.size - np.cumsum(value_counts.counts)
    min_count = max(LARGE_HEAP_COUNT, _LARGE_SHARE * income.size)
    is_large = value_counts.counts >= np.maximum(min_count, _MIN_CAPPED_RATIO * counts_above)
    is_candidate = is_large & (value_counts.values > np.median(income))
    for index in filter(value_counts.is_heap, np.flatnonzero(is_candidate).tolist()):
        cap = value_counts.values[index]
        parameters: dict[str, Parameter] = {
            "cap": _format_exact(cap),
            "count_above": int(counts_above[index]),
        }
        return _report_records("data.exceeded_top_code", income == cap, share, **parameters)
    return None


def _find_source_cap(
    income: Floats, share: Floats, sources: Sequence[SourceColumn]
) -> Diagnostic | None:
    """Report a cap in one of `sources` that the income expression spreads over many values."""
    for source in sources:
        if np.array_equal(source.values, income):
            continue
        value_counts = ValueCounts.from_values(source.values)
        is_amount = value_counts.values.size >= MIN_DISTINCT_AMOUNTS
        if not (is_amount and _is_capped(value_counts, source.values, share)):
            continue
        top = value_counts.values[-1]
        is_at_cap = source.values == top
        capped = income[is_at_cap]
        if np.ptp(capped) > 0 and np.mean(income[~is_at_cap] < np.median(capped)) > 0.75:
            names = {"column": source.name, "missing_key": source.missing_key}
            return _report_records(
                "data.source_top_code", is_at_cap, share, cap=_format_exact(top), **names
            )
    return None


def _find_equivalised_cap(
    value_counts: ValueCounts, income: Floats, share: Floats
) -> Diagnostic | None:
    """Report heaps at a household cap divided by common equivalence scales."""
    upper = np.flatnonzero(value_counts.values > max(value_counts.values[-1] / 3, 0))
    tied = upper[value_counts.counts[upper] >= MIN_HEAP_COUNT]
    tied = tied[np.argsort(-value_counts.counts[tied], kind="stable")[: _SCALES.size]]
    heaps = value_counts.values[[index for index in tied if value_counts.is_heap(index)]]
    if heaps.size < 3:
        return None
    # The smallest household at the cap may have several members.
    for cap in value_counts.values[-1] * _SCALES[_SCALES <= 2]:
        matched = heaps[np.isclose(cap / heaps[:, None], _SCALES, rtol=1e-4).any(axis=1)]
        # Round numbers leave heaps too, but most of those match no scale.
        if matched.size >= max(3, 0.8 * heaps.size):
            is_at_cap = np.isin(income, [*matched, value_counts.values[-1]])
            rounded_cap = round_significant(cap, 6)
            return _report_records("data.equivalised_top_code", is_at_cap, share, cap=rounded_cap)
    return None


def _report_records(code: str, mask: Bools, share: Floats, **parameters: Parameter) -> Diagnostic:
    """Create the diagnostic `code`, with the count and weight share of the records in `mask`."""
    count, weight_share = int(mask.sum()), float(share[mask].sum())
    return make_diagnostic(code, (), count=count, weight_share=weight_share, **parameters)


def _format_exact(value: float) -> str:
    """Format `value` at full precision, so that it can be copied into a spec."""
    return np.format_float_positional(value, trim="-")
