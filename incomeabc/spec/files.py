"""The keys that control how a file is read, each detected if omitted, and text decoding."""

import codecs
import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)
lazy import chardet

from incomeabc.errors import InputError, SpecError
from incomeabc.spec.base import InputPath, OneOrMore, Section

_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
# Unicode and what Windows writes. chardet prefers DOS, Mac and Thai code pages for a lone £ or ú.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"),
    *("utf-32", "utf-32-le", "utf-32-be", "cp932", "cp949", "gb18030", "big5"),
    *(f"cp{number}" for number in range(1250, 1258)),
)
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)


def to_utf8(content: bytes, name: str, encoding: str | None = None) -> tuple[bytes, str | None]:
    """Return `content` as UTF-8 without a byte-order mark, and any detected code page."""
    if content.startswith(_BYTE_ORDER_MARKS):
        encoding = None  # it may be meant for the other files of a glob
    codec = encoding or _detect_encoding(content)
    if codec is None:
        raise InputError(
            f"{name} is not a text file, or it is damaged. If it is text, set its `encoding`."
        )
    try:
        content = content.decode(codec).encode()
    except UnicodeError as error:
        raise InputError(
            f"{name} is not valid {codec} text. Save it as UTF-8, or name the right `encoding` of "
            "a data file."
        ) from error
    if b"\0" in content:
        raise InputError(f"{name} is not a text file, or it is damaged: it holds NUL bytes.")
    is_code_page = not encoding and not codec.startswith(("ascii", "utf"))
    return content.removeprefix(codecs.BOM_UTF8), codec if is_code_page else None


def _detect_encoding(content: bytes) -> str | None:
    limit = len(content) + 1  # the first non-ASCII byte may come late
    result = chardet.detect(
        content,
        max_bytes=limit,
        include_encodings=_ENCODINGS,
        prefer_superset=False,
        compat_names=False,
    )
    return result["encoding"]


def _to_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


# Text that YAML may have read as a number, such as a column named 2018.
Name = Annotated[str, BeforeValidator(_to_text)]


def normalize_columns(value: Any) -> Any:
    """Return `value` as a mapping from names to columns. A listed column is its own name."""
    if isinstance(value, dict):
        return value
    columns = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(column, dict | list) for column in columns):
        raise ValueError("write a list of columns, or a mapping such as {country: HB020}")
    return {str(column): column for column in columns if column is not None}


def parse_column_letters(letters: str) -> int:
    """Return the number of the spreadsheet column `letters`: A is 1, and AA is 27."""
    digits = enumerate(reversed(letters.upper()))
    return sum((ord(letter) - ord("A") + 1) * 26**position for position, letter in digits)


def parse_cell_range(text: str) -> tuple[range, range]:
    """Return the zero-based row and column indices of `text`, a range such as B4:F20."""
    corner = r"([A-Za-z]{1,3})([1-9][0-9]{0,6})"
    if match := re.fullmatch(f"{corner}:{corner}", re.sub(r"[$ ]", "", text)):
        rows = range(int(match[2]) - 1, int(match[4]))
        columns = range(parse_column_letters(match[1]) - 1, parse_column_letters(match[3]))
        if rows and columns:
            return rows, columns
    raise ValueError("expected the top left and bottom right cell, as in B4:F20")


class ReadOptions(Section):
    sheet: Name | None = None
    """The worksheet, the member of a zip file or R's data frame, when there are several."""
    header_row: int | tuple[int, int] | None = None
    """The row that holds the column names, counted from 1. Or the first and last row of a header
    block, whose cells are joined from top to bottom. 0 means that there is no header."""
    rows: tuple[int, int] | None = None
    """The first and last row to read, as a spreadsheet numbers them, where tables are stacked."""
    cells: str | None = None
    """The range that holds the table with its header, such as `B4:F20`."""
    headings: Name | None = None
    """A name for a new column, which holds the line that stands alone above each row's section."""
    delimiter: str | None = None
    """The character between cells, or `tab`."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Needed only when nothing in the file shows what 1.234 or 1,234 means."""
    encoding: str | None = None
    """The code page of a text file that is not Unicode, such as `cp1250`."""
    missing: OneOrMore[Name] = ()
    """Further codes for a missing number, such as -9999."""
    value_labels: Literal["use", "ignore"] = "use"
    """Whether values that a Stata, SPSS, SAS or R file labels as codes, such as Refused, are
    missing, and codes of bands are refused as incomes."""
    fill_down: OneOrMore[Name] = ()
    """Columns in which a blank cell repeats the value above it."""
    totals: Literal["drop", "keep"] = "drop"
    """Whether a lone row labelled Total is left out."""

    @property
    def header_span(self) -> tuple[int, int] | None:
        """The header's first and last row, if given."""
        row = self.header_row
        return (row, row) if isinstance(row, int) else row

    @field_validator("header_row", "rows", mode="wrap")
    @classmethod
    def _validate_rows(
        cls, value: Any, handler: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> Any:
        if isinstance(value, str) and (span := re.fullmatch(r"(\d+) *[-–:] *(\d+)", value)):
            value = span.groups()
        single_row = "a row's number, or " if info.field_name == "header_row" else ""
        advice = f"expected {single_row}the first and last row, counted from 1, as in [3, 8]"
        try:
            rows = handler(value)
        except ValueError:
            raise ValueError(advice) from None
        first, last = rows if isinstance(rows, tuple) else (rows, rows)
        has_no_header = rows == 0 and info.field_name == "header_row"
        if rows is not None and not has_no_header and not 1 <= first <= last < 2**32:
            raise ValueError(advice)
        return rows

    @field_validator("cells")
    @classmethod
    def _validate_cells(cls, text: str | None) -> str | None:
        if text is not None:
            parse_cell_range(text)
        return text

    @field_validator("delimiter")
    @classmethod
    def _validate_delimiter(cls, text: str | None) -> str | None:
        if text is None:
            return None
        delimiter = _DELIMITERS.get(text, text)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
            raise ValueError('expected one character, such as ";", or the word tab')
        return delimiter

    @field_validator("encoding")
    @classmethod
    def _validate_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"unknown encoding '{encoding}'. Try cp1252 or cp1250") from None
        return encoding


class FileSpec(ReadOptions):
    path: OneOrMore[InputPath] = Field(min_length=1)
    """A file, a glob or a list of them, relative to the spec. Several files are stacked."""


class JoinSpec(FileSpec):
    on: OneOrMore[Name] = ()
    """The columns that identify a row, when both tables name them alike."""
    left_on: OneOrMore[Name] = ()
    """The identifying columns in the table so far."""
    right_on: OneOrMore[Name] = ()
    """The identifying columns in this file, where no two rows may share them."""
    unmatched: Literal["fail", "drop", "keep"] = "fail"
    """A row with no partner in this file fails its unit, is left out, or gets missing values."""

    @model_validator(mode="after")
    def _validate_join_keys(self) -> Self:
        if bool(self.on) == bool(self.left_on or self.right_on):
            raise SpecError("name the identifying columns with `on`, or `left_on` and `right_on`.")
        if len(self.left_on) != len(self.right_on):
            raise SpecError("`left_on` and `right_on` must name as many columns as each other.")
        return self
