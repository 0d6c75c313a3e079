"""A format-independent table whose columns are read lazily, and the text behind one."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Literal

import polars as pl

from incomeabc.diagnostics.diagnostic import Diagnostic, Parameter, make_diagnostic
from incomeabc.errors import InputError, SpecError, suggest_choice

ROW = "\0row"  # a row's number in its file, counted from 1 as a spreadsheet would show it
UNMASKED = "\0unmasked"  # column name suffix that makes `read` keep masked codes
FRAME_PATH = Path("the data frame")  # placeholder `path` of an in-memory table
_HEAD_BYTES = 1 << 20
HEAD_ROWS = 100
# A wrong detection among these changes only accented letters.
_LATIN_CODE_PAGES = ("cp1252", "cp1250", "cp1254", "cp1257")


@dataclass(frozen=True)
class DelimitedText:
    """Delimited text whose header has not been located."""

    path: Path
    content: bytes  # UTF-8
    delimiter: str
    notes: Sequence[Diagnostic] = ()
    detected_code_page: str | None = None  # None for Unicode, or if `encoding` was given
    first_column: int = 0  # number of leading worksheet columns omitted

    def read_head(self, count: int) -> list[list[str]]:
        return parse_first_rows(self.content, self.delimiter, count)

    def select_cells(self, rows: range, columns: range) -> DelimitedText:
        """Return the cells in `rows` and `columns`, preserving row numbers."""
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.delimiter)
        for index, row in enumerate(self.read_head(rows.stop)):
            cells = [""] * self.first_column + row if index in rows else []
            writer.writerow(cells[k] if k < len(cells) else "" for k in columns)
        return replace(self, content=text.getvalue().encode(), first_column=columns.start)


def parse_first_rows(content: bytes, delimiter: str, count: int) -> list[list[str]]:
    head = content[: _HEAD_BYTES * max(1, count // HEAD_ROWS)]
    text = io.TextIOWrapper(io.BytesIO(head), "utf-8", errors="ignore", newline="")
    rows: list[list[str]] = []
    try:
        for row in islice(csv.reader(text, delimiter=delimiter), count):
            rows.append(row)
    except csv.Error:
        pass  # an unclosed quote, which the full read reports
    return rows


@dataclass
class Sheet:
    path: Path
    columns: Sequence[str]
    read: Callable[[Sequence[str]], pl.DataFrame]  # the named columns, and ROW
    sample: pl.Series = field(default_factory=lambda: pl.Series(dtype=pl.String))  # for `decimal`
    decimal: str | None = "."  # the format's default decimal mark
    notes: list[Diagnostic] = field(default_factory=list)
    text: DelimitedText | None = None  # the cells of a text file or worksheet, for unusual headers
    preview: Callable[[Sequence[str], int], pl.DataFrame] | None = None  # reads the first rows only
    # Labels from a Stata, SPSS or SAS file, by column.
    variable_labels: Mapping[str, str] = field(default_factory=dict)
    value_labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    # Columns whose missing-value codes `read` replaces with nulls, and who declares those codes.
    masked_columns: Mapping[str, Literal["file", "publisher"]] = field(default_factory=dict)

    @classmethod
    def from_frame(cls, path: Path, frame: pl.DataFrame, notes: Sequence[Diagnostic] = ()) -> Sheet:
        if ROW not in frame.columns:
            frame = frame.with_row_index(ROW, offset=1)
        columns = [name for name in frame.columns if name != ROW]
        return cls(path, columns, lambda names: frame.select(ROW, *names), notes=list(notes))

    def read_head(self, names: Sequence[str], row_count: int) -> pl.DataFrame:
        return self.preview(names, row_count) if self.preview else self.read(names).head(row_count)

    def find_column(self, name: str) -> str | None:
        """Return the column `name`, matched exactly or else ignoring case, spaces and _."""
        matches = [column for column in self.columns if column == name] or [
            column for column in self.columns if normalize_name(column) == normalize_name(name)
        ]
        if len(matches) > 1:
            raise InputError(
                f"{self.path.name} has {len(matches)} columns named '{name}'. Rename all but one."
            )
        return matches[0] if matches else None

    def require_column(self, name: str, key: str | None = None) -> str:
        """Return the column `name`, or raise an error for the spec `key` that names it, if any."""
        if (column := self.find_column(name)) is not None:
            return column
        advice = suggest_choice(name, self.columns)
        if key is None:
            raise InputError(f"{self.path.name} has no column '{name}'. {advice}")
        raise SpecError(f"there is no column '{name}' in {self.path.name}. {advice}", key)

    def find_first_column(self, *names: str) -> str | None:
        """Return the first of `names` that matches a column."""
        return next((name for name in names if self.has_columns(name)), None)

    def has_columns(self, *names: str) -> bool:
        return {normalize_name(name) for name in names} <= set(map(normalize_name, self.columns))

    def check_encoding(self, codes: pl.Series) -> None:
        """Raise InputError if `codes` has text that the detected code page may have garbled."""
        encoding = self.text and self.text.detected_code_page
        if not encoding:
            return
        for code in codes.filter(codes.str.len_bytes() > codes.str.len_chars()).unique().sort():
            # In a file that mixes encodings, one key would have two spellings.
            is_utf8 = not code.encode(encoding, "ignore").decode(errors="ignore").isascii()
            if is_utf8 or encoding not in _LATIN_CODE_PAGES:
                raise InputError(
                    f"{self.path.name} is not Unicode. Read as {encoding}, it holds '{code}'. If "
                    f"that is right, set `encoding: {encoding}`; otherwise name its code page "
                    "there, or save all of it as UTF-8."
                )

    def add_diagnostic(self, code: str, /, **parameters: Parameter) -> None:
        """Add the diagnostic `code` once, with the file's name as the parameter `file_name`."""
        note = make_diagnostic(code, (), file_name=self.path.name, **parameters)
        if note not in self.notes:
            self.notes.append(note)


def normalize_name(name: str) -> str:
    return " ".join(normalize_unicode(name).replace("_", " ").split()).casefold()


def normalize_unicode(text: str) -> str:
    """Normalise `text` to NFC with ASCII spaces and no zero-width characters."""
    if text.isascii():
        return text
    text = re.sub("[\u200b\u200e\u200f\u2060\ufeff\xad]", "", unicodedata.normalize("NFC", text))
    return re.sub("[\xa0\u2009\u202f]", " ", text).strip()
