"""Rows that do not map one-to-one to records: multiple imputations and frequency tables."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from incomeabc.data.inputs import Inputs
from incomeabc.data.rows import ColumnRequest, UnitRows
from incomeabc.data.types import Microdata
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import UnitError
from incomeabc.io.sheet import normalize_name
from incomeabc.spec.data import DataSpec
from incomeabc.text import to_natural_key

MAX_RECORDS = 20_000_000  # after expanding a frequency table
MAX_IMPUTATIONS = 200
_IMPUTATION, _FREQUENCY = "data.imputation", "data.frequency"
_COUNT_NAME = re.compile(r"freq.*|counts?|n|number|f ?weight")
_ID_NAME = re.compile(
    r"(hh?|hhold|household|case|person|respondent|p|mi|sa)? ?id|id ?(hh|person)|hh|household"
    r"|serial(no)?|pidp|nquest|[hd]b030|yy1|sa0010"
)
_IMPUTATION_NAME = re.compile(
    r"(imputation|implicate|\.?imp) ?(id|index|no|nr|num|number)?|inum|mi m|mj|im0100"
)
_ID_PREFIX, _COPY_NUMBER_PREFIX = "\0id ", "\0copy number "  # key prefixes
_MEMBER_NUMBER_NAME = re.compile(r"sporder|pernum|lineno|nord|(person|member) ?(no|num|number)")
_MIN_RECORDS_PER_COPY = 10
_MIN_BALANCE = 0.9  # copies may lack a few rows each


def build_copy_requests(spec: DataSpec) -> dict[str, ColumnRequest]:
    columns = {} if spec.frequency is None else {_FREQUENCY: ColumnRequest(spec.frequency)}
    if spec.imputation is not None:
        columns[_IMPUTATION] = ColumnRequest(spec.imputation, "text")
    return columns


def select_copy_columns(inputs: Inputs) -> dict[str, ColumnRequest]:
    """Return the columns named like an id or an imputation number, which the spec does not use."""
    spec, sheets = inputs.spec, inputs.sheets
    if spec.imputation:
        return {}
    normalized_names = [normalize_name(name) for name in sheets[0].columns]

    def find_columns(pattern: re.Pattern[str]) -> list[str]:
        return [
            name
            for name, normalized_name in zip(sheets[0].columns, normalized_names, strict=True)
            if pattern.fullmatch(normalized_name)
            and normalized_names.count(normalized_name) == 1
            and normalized_name != normalize_name(spec.cluster or "")
            and all(sheet.has_columns(name) for sheet in sheets)
        ][:2]

    # In a file that numbers each household's members, the household's id repeats by design.
    ids = [] if spec.id or find_columns(_MEMBER_NUMBER_NAME) else find_columns(_ID_NAME)
    columns = {_ID_PREFIX + name: name for name in ids}
    columns |= {_COPY_NUMBER_PREFIX + name: name for name in find_columns(_IMPUTATION_NAME)}
    return {key: ColumnRequest(name, "hash") for key, name in columns.items()}


def find_stacked_copies(rows: UnitRows) -> list[Diagnostic]:
    """Return a message if the selected rows hold several copies of each record.

    Households differ in size, so only copies make nearly all values of a column equally frequent.
    That is tested before the filter, which may remove different rows from each copy.
    """
    for key in rows.table.arrays:
        if key.startswith(_ID_PREFIX) and (message := _check_id_column(rows, key)):
            return [message]
        if key.startswith(_COPY_NUMBER_PREFIX) and (message := _check_copy_numbers(rows, key)):
            return [message]
    return []


def _check_id_column(rows: UnitRows, key: str) -> Diagnostic | None:
    ids = rows[key]
    # Three probes avoid sorting a column of unique ids.
    if all((ids == ids[index]).sum() == 1 for index in (0, ids.size // 2, -1)):
        return None
    counts = np.unique(ids, return_counts=True)[1]
    copy_count = int(np.median(counts))
    if not _is_stacked(copy_count, float(np.mean(counts == copy_count)), ids.size):
        return None
    selected_ids = ids[rows.selected]
    if selected_ids.size < 1.5 * np.unique(selected_ids).size:
        return None
    return make_diagnostic(
        "data.repeated_ids", column=key.removeprefix(_ID_PREFIX), count=copy_count
    )


def _check_copy_numbers(rows: UnitRows, key: str) -> Diagnostic | None:
    numbers = rows[key]
    counts = np.unique(numbers, return_counts=True)[1]
    if not _is_stacked(counts.size, counts.min() / counts.max(), numbers.size):
        return None
    if np.unique(numbers[rows.selected]).size <= 1:
        return None
    name = key.removeprefix(_COPY_NUMBER_PREFIX)
    return make_diagnostic("data.stacked_imputations", column=name, count=counts.size)


def _is_stacked(copy_count: int, balance: float, row_count: int) -> bool:
    max_copy_count = min(MAX_IMPUTATIONS, row_count // _MIN_RECORDS_PER_COPY)
    return 1 < copy_count <= max_copy_count and balance >= _MIN_BALANCE


def report_frequency_weights(rows: UnitRows, spec: DataSpec, weight: np.ndarray) -> None:
    """Add a note if `weight` holds integers from a column that is named like a count."""
    column = str(spec.weight)
    has_count_name = _COUNT_NAME.fullmatch(normalize_name(column))
    if spec.frequency is None and has_count_name and (weight == np.round(weight)).all():
        rows.add_diagnostic("data.possible_frequency_weights", count=weight.size, column=column)


def split_imputations(rows: UnitRows) -> dict[str, UnitRows]:
    """Split `rows` by imputation label ("" if there is none), each part with separate messages."""
    if _IMPUTATION not in rows:
        return {"": rows}
    codes = rows[_IMPUTATION]
    rows.reject_rows(rows.selected & (codes < 0), "`imputation` is blank.")
    level_codes = np.unique(codes[rows.selected])
    if level_codes.size > MAX_IMPUTATIONS:
        raise UnitError(
            f"`data.imputation` has {level_codes.size:,} values. Name the column that numbers the "
            "imputations 1, 2, 3 and so on, and not the one that identifies each row."
        )
    code_by_label = dict(zip(rows.decode_texts(_IMPUTATION, level_codes), level_codes, strict=True))
    parts = {}
    for label in sorted(code_by_label, key=to_natural_key):
        index = _get_row_indices(rows)[codes == code_by_label[label]]
        parts[label] = UnitRows(rows.key, rows.table, index)
    sizes = {label: len(part.selected) for label, part in parts.items()}
    if len(set(sizes.values())) > 1:
        smallest, largest = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
        raise UnitError(
            f"imputation {smallest} has {sizes[smallest]:,} rows and imputation {largest} has "
            f"{sizes[largest]:,}. Each must be a whole copy of the survey. If one holds the data "
            "before imputation, leave it out with `data.filter`."
        )
    return parts


def get_imputation_label(part: UnitRows) -> str | None:
    """Return the label of `part`, a result of `split_imputations`."""
    return part.decode_texts(_IMPUTATION, part[_IMPUTATION][:1])[0] if _IMPUTATION in part else None


def report_imputations(
    rows: UnitRows, parts: Mapping[str, UnitRows], surveys: Sequence[Microdata]
) -> None:
    """Copy to `rows` the notes of the first of `parts`, and the first non-empty warnings."""
    first, *_ = parts.values()
    rows.notes += first.notes
    rows.warnings += next((part.warnings for part in parts.values() if part.warnings), [])
    suspect_values = (part.suspect_values for part in parts.values())
    rows.suspect_values += next(filter(None, suspect_values), [])
    if len(parts) == 1:
        rows.add_diagnostic("data.single_imputation")
        return
    rows.add_diagnostic("data.multiple_imputations", count=len(parts))
    if "0" in parts and surveys[0].income.size < min(survey.income.size for survey in surveys[1:]):
        rows.suspect_values.append(make_diagnostic("data.unimputed_copy"))


def expand_frequencies(rows: UnitRows) -> UnitRows:
    """Repeat each row `data.frequency` times. The result shares its notes with `rows`."""
    if _FREQUENCY not in rows:
        return rows
    counts = rows[_FREQUENCY]
    is_count = np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))
    rows.reject_rows(
        rows.selected & ~is_count,
        "`frequency` must count sampled records, in whole numbers. Give other sizes as `weight`.",
    )
    counts = np.where(is_count, counts, 0.0)
    if counts.sum() > MAX_RECORDS:
        raise UnitError(
            f"`frequency` adds up to {counts.sum():,.0f} records, over the limit of "
            f"{MAX_RECORDS:,}. If it counts the population, give it as `weight`."
        )
    return replace(rows, index=np.repeat(_get_row_indices(rows), counts.astype(np.int64)))


def _get_row_indices(rows: UnitRows) -> np.ndarray:
    index = rows.index
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index
