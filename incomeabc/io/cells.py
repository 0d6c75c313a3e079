"""Conversion of cells to numbers and codes, including value labels that mark missing answers."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from incomeabc.errors import InputError
from incomeabc.io.sheet import Sheet, normalize_unicode
from incomeabc.spec.files import ReadOptions

_NO_ANSWER = re.compile(
    r"refus|declin|\bdon.?t know|\bdo(es)? not (know|apply)|\bmissing|unknown|non.?response"
    r"|\bno (answer|response|information)|inapplicable|\b(dk|n/?a|n\.?i\.?u|ns/n[cr]|nsp)\b"
    r"|\bnot (applicable|available|ascertained|asked|answered|known|reported|stated|in universe)"
    r"|prefer not|suppressed|keine angabe|wei(ß|ss) nicht|verweigert|trifft nicht zu|ne sai[st] pas"
    r"|sans objet|no (sabe|contesta|responde|aplica|consta)|não (sabe|respond|se aplica|aplic)"
    r"|ignorado|sem declaração|non (sa|risponde)\b|weet niet|geen antwoord"
)
_CAP = re.compile(
    r"(top|bottom).?cod|\b(or|and) (more|over|above|higher|less|under|below)|capped|censored"
    r"|\bloss|oder mehr|und mehr|(ou|et) plus|[oy] más|ou mais|\d\s*\+"
)
_ZERO_LABEL = re.compile(r"none|nil|zero|break.?even|no( \w+){0,3} (income|earnings)")
# Such as 99, 9998, 99999.99 and 88888.
_CODE_SHAPE = re.compile(r"9+[0-9]{1,2}|([5-9])\1{2,}[0-9]?|9{3,}\.9[0-9]?")
_MIN_DISTINCT_AMOUNTS = 12  # distinct unlabelled values, below which a column may be a scale
_MIN_GAP_RATIO = 1.5  # times the largest amount
MISSING = (
    *("", ".", "..", "...", "…", ":", "-", "--", "–", "—"),
    *("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "#null!", "none", "\\n"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),  # Stata's and SAS's
)
_CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|EUR|USD|GBP|CHF|SEK|NOK|DKK|PLN|CZK|HUF|INR|kr\.?|Rs\.?|zł|Kč|Ft)"
_AMBIGUOUS = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
# East Asian full-width forms. NFKC would also turn a footnote's ¹ into a digit.
_FULL_WIDTH = {chr(ord(sign) + 0xFEE0): sign for sign in "0123456789.,+-%"}
_PREVIEW_ROWS = 2000


def strip_code_prefix(label: str, code: float) -> str:
    """Remove a leading `code` from `label`, as in `[3] Under 500`."""
    number = re.escape(f"{code:.15g}")
    prefix = rf"^\s*(?:[\[(]{number}[\])]|{number}\s*[=:)]|{number}\.(?![0-9]))\s*(?=\S)"
    return re.sub(prefix, "", label)


def is_nonresponse_label(label: str) -> bool:
    return bool(_NO_ANSWER.search(label.casefold()))


def find_labelled_missing_codes(values: pl.Series, labels: Mapping[float, str]) -> list[float]:
    """Return the labelled `values` that denote a missing answer. Zero and top codes are amounts."""
    distinct = values.drop_nulls().drop_nans().unique()
    codes = distinct.filter(distinct.is_in(list(labels))).sort().to_list()
    amounts = distinct.filter(~distinct.is_in(codes)).to_numpy()
    has_amounts = len(amounts) >= max(_MIN_DISTINCT_AMOUNTS, len(codes))

    def is_missing(code: float) -> bool:
        label = strip_code_prefix(labels[code], code).casefold()
        if is_nonresponse_label(label):
            return True
        if not len(amounts) or _CAP.search(label) or _ZERO_LABEL.fullmatch(label):
            return False
        # For other languages, detect a code by its digits or its distance from the amounts.
        has_code_pattern = bool(_CODE_SHAPE.fullmatch(f"{abs(code):.15g}"))
        if code < 0:
            return has_amounts or amounts.min() >= 0
        is_outlier = code > _MIN_GAP_RATIO * amounts.max()
        if has_code_pattern:
            return (is_outlier or (has_amounts and code > 990)) and label != f"{code:.15g}"
        return has_amounts and is_outlier and f"{code:.15g}" not in re.sub(r"[ ,.']", "", label)

    return [code for code in codes if code != 0 and is_missing(code)]


def drop_missing_codes(values: pl.Series, column: str, sheet: Sheet) -> pl.Series:
    labels = sheet.value_labels.get(column)
    codes = find_labelled_missing_codes(values, labels) if labels else []
    if not (labels and codes):
        return values
    pairs = [f"{code:.15g} '{labels[code]:.40}'" for code in codes]
    count = int(values.is_in(codes).sum())
    sheet.add_diagnostic(
        "io.labelled_missing_codes", column=column, count=count, labelled_codes=pairs
    )
    return values.replace(codes, None)


def _build_number_pattern(decimal: str) -> str:
    mark, other = (".", ",") if decimal == "." else (",", ".")
    # Require a single thousands separator, so that 1 134,749 determines the decimal mark.
    thousands = rf"(?:[{other}][0-9]{{3}})+|(?:[\s'’][0-9]{{3}})+"
    lakhs = rf"(?:[{other}][0-9]{{2}})+[{other}][0-9]{{3}}"
    integer_part = rf"(?:[1-9][0-9]{{0,2}}(?:{thousands}|{lakhs})|[0-9]+)"
    return rf"^[-+]?(?:{integer_part}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?$"


class ParsedNumbers(NamedTuple):
    values: pl.Series  # Float64; null where missing or unreadable
    unreadable: pl.Series | None  # the text of the cells that are neither numbers nor missing


def to_codes(cells: pl.Series) -> pl.Series:
    """Convert `cells` to text, with 2018.0 as 2018. Only blanks are null, since NA is Namibia."""
    if cells.dtype.is_integer():
        return cells.cast(pl.String)
    if cells.dtype.is_float():
        cells = cells.fill_nan(None)
    text = _cast_to_text(cells).str.strip_chars()
    non_ascii = text.filter(text.str.len_bytes() > text.str.len_chars()).unique()
    if replacements := {
        code: normalize_unicode(code) for code in non_ascii if normalize_unicode(code) != code
    }:
        text = text.replace(replacements)
    if text.str.contains_any(["TRUE", "True", "FALSE", "False"]).any():
        text = text.replace(["TRUE", "True", "FALSE", "False"], ["true", "true", "false", "false"])
    if text.str.ends_with("0").any() and text.str.contains_any([".0", ",0"]).any():
        # Drop a zero fraction, but not .000, which may be a thousands separator.
        text = text.str.replace(r"^(-?[0-9]+)[.,](?:0{1,2}|0{4,})$", "${1}")
    return text.replace("", None)


def to_numbers(cells: pl.Series, sheet: Sheet, options: ReadOptions) -> ParsedNumbers:
    if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null):
        values, unreadable = cells.cast(pl.Float64), None
    else:
        text = _cast_to_text(cells).str.strip_chars()
        if options.missing:
            text = text.replace(list(options.missing), None)
        values, unreadable = _parse_numbers(text, sheet, options)
    if options.missing:
        codes = pl.Series(options.missing).cast(pl.Float64, strict=False).drop_nulls()
        values = values.replace(codes.unique(), None)
    if options.value_labels == "use":
        values = drop_missing_codes(values, cells.name, sheet)
    return ParsedNumbers(values.fill_nan(None), unreadable)


def convert_losslessly(cells: pl.Series, sheet: Sheet, options: ReadOptions) -> pl.Series:
    """Convert text `cells` to numbers only if nothing is lost, such as the zeros of 007."""
    if cells.dtype != pl.String:
        return cells
    text = cells.str.strip_chars().replace("", None)
    if text.str.contains(r"(?i)^0[0-9]|^-?[0-9]{16,}$|^none$").any():
        return text
    try:
        # These cells are only exported, so add no notes and keep codes such as 99.
        raw_options = options.model_copy(update={"missing": ()})
        numbers, unreadable = to_numbers(text, replace(sheet, notes=[]), raw_options)
    except InputError:
        return text
    if unreadable is not None or numbers.null_count() == numbers.len():
        return text
    is_integer = (numbers == numbers.round()).all() and (numbers.abs() < 2**53).all()
    return numbers.cast(pl.Int64) if is_integer else numbers


def mark_numbers(cells: Sequence[str | None]) -> list[bool]:
    """Return, for each of `cells`, whether it is a number under either decimal mark."""
    stripped = _strip_symbols(pl.Series(cells, dtype=pl.String))
    return (
        (_match_numbers(stripped, ".") | _match_numbers(stripped, ",")).fill_null(False).to_list()
    )


def _cast_to_text(cells: pl.Series) -> pl.Series:
    try:
        return cells.cast(pl.String)
    except pl.exceptions.PolarsError as error:
        raise InputError(
            f"the column {cells.name} holds {cells.dtype}, not plain values."
        ) from error


def _parse_numbers(text: pl.Series, sheet: Sheet, options: ReadOptions) -> ParsedNumbers:
    values = text.cast(pl.Float64, strict=False)
    irregular = text.filter(values.is_null()).drop_nulls()
    is_castable = irregular.str.to_lowercase().is_in(MISSING).all()
    decimal: str | None = options.decimal
    if decimal is None:
        has_point = (
            is_castable and _count_decimal_marks(_strip_symbols(text.head(_PREVIEW_ROWS)))["."] > 0
        )
        decimal = "." if has_point else _infer_decimal_mark(text, sheet)
    if is_castable and decimal == ".":
        return ParsedNumbers(values, None)
    stripped = _strip_symbols(text)
    digits = stripped.str.replace_all(rf"[^-+0-9eE{decimal}]", "").str.replace(
        ",", ".", literal=True
    )
    words = {"true": 1.0, "false": 0.0, "inf": float("inf"), "infinity": float("inf")}
    words |= {"-inf": -float("inf"), "∞": float("inf")}
    lowered = text.str.to_lowercase()
    values = digits.cast(pl.Float64, strict=False).zip_with(
        _match_numbers(stripped, decimal).fill_null(False),
        lowered.replace_strict(words, default=None, return_dtype=pl.Float64),
    )
    is_unreadable = (values.is_null() & ~lowered.is_in(MISSING)).fill_null(False)
    return ParsedNumbers(values, text.set(~is_unreadable, None) if is_unreadable.any() else None)


def _strip_symbols(text: pl.Series) -> pl.Series:
    """Remove currency and percent signs from `text`, and normalise digits and minus signs."""
    if not text.str.contains("[^-+.0-9eE]").any():  # the patterns below are slow to compile
        return text
    return (
        text.str.strip_chars()
        .str.replace_many(_FULL_WIDTH)
        # Parentheses mean a loss with a currency sign, and otherwise an unreliable value.
        .str.replace(r"^(?:\((.*\p{Sc}.*)\)|\p{Sc}\s*\((.*)\))$", "-${1}${2}")
        .str.replace(r"^[−–]", "-")
        .str.replace(rf"^([-+]?)\s*{_CURRENCY}\s*|\s*(?:{_CURRENCY}|%)$", "${1}")
    )


def _match_numbers(stripped: pl.Series, decimal: str) -> pl.Series:
    return stripped.str.contains(_build_number_pattern(decimal))


def _count_decimal_marks(stripped: pl.Series) -> dict[str, float]:
    """Count, for each decimal mark, the cells that are numbers under that mark only."""
    point, comma = _match_numbers(stripped, "."), _match_numbers(stripped, ",")
    return {".": float((point & ~comma).sum()), ",": float((comma & ~point).sum())}


def _infer_decimal_mark(text: pl.Series, sheet: Sheet) -> str:
    """Infer the decimal mark from `text`, else from the rest of `sheet`, else from its format."""
    stripped = _strip_symbols(text.filter(text.str.contains("[.,\uff0e\uff0c]")))
    ambiguous = stripped.filter(stripped.str.contains(_AMBIGUOUS))
    counts = _count_decimal_marks(stripped)
    if not any(counts.values()):
        if ambiguous.is_empty():
            return "."
        counts = _count_decimal_marks(_strip_symbols(sheet.sample))
    marks = [mark for mark, count in counts.items() if count]
    if not marks and sheet.decimal:
        marks = [sheet.decimal]
    if len(marks) != 1 and not ambiguous.is_empty():
        raise InputError(
            f"{sheet.path.name}: in the column {text.name}, '{ambiguous[0]}' may have a decimal "
            'mark or a thousands separator. Set `decimal: "."` or `decimal: ","`.'
        )
    decimal = max(marks, key=counts.__getitem__)
    if decimal == ",":
        sheet.add_diagnostic("io.decimal_comma_detected")
        if len(ambiguous) == len(stripped):
            cell, column = ambiguous[0], text.name
            number = cell.replace(".", "").replace(",", ".")
            sheet.add_diagnostic(
                "io.ambiguous_number_parsed", cell=cell, column=column, number=number
            )
    elif ambiguous.str.contains(",", literal=True).any():
        sheet.add_diagnostic("io.thousands_separator_detected")
    return decimal
