"""Opening of paths and globs as sheets. Most formats are detected by content."""

import glob
import io
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import polars as pl

from incomeabc.errors import InputError, SpecError, suggest_choice
from incomeabc.io import statistical, workbooks
from incomeabc.io.archives import read_decompressed
from incomeabc.io.cells import to_codes, to_numbers
from incomeabc.io.delimited import open_delimited_sheet, open_delimited_text
from incomeabc.io.sheet import ROW, DelimitedText, Sheet
from incomeabc.io.table_structure import apply_row_range
from incomeabc.spec.files import ReadOptions
from incomeabc.text import to_natural_key

_PARQUET = b"PAR1"
AUTODETECT = ReadOptions()


def find_files(patterns: Iterable[Path], key: str = "") -> list[Path]:
    """Return the distinct files that match `patterns`. Errors name the spec key `key`."""
    paths: dict[Path, Path] = {}
    for pattern in patterns:
        try:
            matches = expand_glob(pattern)
            if not matches:
                raise SpecError(_describe_missing_file(pattern), key)
        except OSError as error:
            raise SpecError(f"cannot read {pattern}: {error.strerror}.", key) from error
        for path in matches:
            paths.setdefault(path.resolve(), path)
    return list(paths.values())


def open_sheet(
    path: Path, options: ReadOptions = AUTODETECT, expected_names: Collection[str] = ()
) -> Sheet:
    """Open `path`, using `expected_names` to identify the header row."""
    content, name = _read_content(path, options)
    if content is None or _is_typed(content, name):
        return apply_row_range(_open_typed_sheet(path, name, content, options), options)
    if content.startswith(workbooks.SIGNATURES):
        return workbooks.open_workbook_sheet(path, content, options, expected_names)
    return open_delimited_sheet(
        open_delimited_text(path, content, options), options, expected_names
    )


def open_delimited_texts(
    path: Path, options: ReadOptions = AUTODETECT
) -> list[tuple[str | None, DelimitedText]]:
    """Return a text file's content, or each worksheet's with its name. Typed formats give []."""
    content, name = _read_content(path, options)
    if content is None or _is_typed(content, name):
        return []
    if content.startswith(workbooks.SIGNATURES):
        return workbooks.read_worksheets(path, content, options.sheet)
    return [(None, open_delimited_text(path, content, options))]


def _read_content(path: Path, options: ReadOptions) -> tuple[bytes | None, str]:
    """Return the decompressed bytes (None if a library reads `path`) and the inner name."""
    if _has_signature(path, _PARQUET) or statistical.is_statistical_file(path.name):
        return None, path.name
    return read_decompressed(path, options.sheet)


def _is_typed(content: bytes, name: str) -> bool:
    return (
        content.startswith(_PARQUET)
        or statistical.is_statistical_file(name)
        or statistical.is_r_data(content)
    )


def _open_typed_sheet(path: Path, name: str, content: bytes | None, options: ReadOptions) -> Sheet:
    if statistical.is_statistical_file(name):
        return statistical.open_statistical_sheet(path, name, content, options)
    if content and statistical.is_r_data(content):
        return statistical.open_r_sheet(path, content, options)
    return _open_parquet_sheet(path, content or path)


def read_table(
    path: Path | str,
    text: Sequence[str] = (),
    numbers: Sequence[str] = (),
    options: ReadOptions = AUTODETECT,
) -> pl.DataFrame:
    """Read the columns `text` as codes and `numbers` as floats; by default, all as codes.

    A missing column, or a cell that is not a number, raises InputError.
    """
    sheet = open_sheet(Path(path), options, [*text, *numbers])
    return read_columns(sheet, text, numbers, options).drop(ROW)


def read_columns(
    sheet: Sheet, text: Sequence[str], numbers: Sequence[str], options: ReadOptions = AUTODETECT
) -> pl.DataFrame:
    """As ``read_table``, from an open sheet, and with the column ROW."""
    text = text if text or numbers else sheet.columns
    column_names = {name: sheet.require_column(name) for name in (*text, *numbers)}
    frame = sheet.read(list(dict.fromkeys(column_names.values())))
    columns = [to_codes(frame[column_names[name]]).alias(name) for name in text]
    for codes in columns:
        sheet.check_encoding(codes)
    for name in numbers:
        values, unreadable = to_numbers(frame[column_names[name]], sheet, options)
        if unreadable is not None:
            index = unreadable.is_not_null().arg_true()[0]
            raise InputError(
                f"row {frame[ROW][index]} of {sheet.path.name}: {name} is '{unreadable[index]}', "
                "which is not a number."
            )
        columns.append(values.alias(name))
    return pl.DataFrame([frame[ROW], *columns])


def expand_glob(pattern: Path) -> list[Path]:
    """Return the files that `pattern`, a path or a glob, names."""
    if pattern.is_file():
        return [pattern]
    # Brackets in the name of an existing directory are not wildcards.
    directory = next(parent for parent in pattern.absolute().parents if parent.is_dir())
    relative_pattern = str(pattern.absolute().relative_to(directory))
    names = glob.glob(relative_pattern, root_dir=directory, recursive=True)  # noqa: PTH207 (skips hidden files)
    paths = [directory / name for name in sorted(names, key=to_natural_key)]
    return [path for path in paths if path.is_file() and not path.name.startswith("~$")]


def _describe_missing_file(pattern: Path) -> str:
    if pattern.is_dir():
        return f"{pattern} is a directory. Give a glob, such as {pattern.name}/*.csv."
    if not pattern.parent.is_dir():
        return f"no file matches {pattern}. Paths are relative to the spec's directory."
    names = sorted(path.name for path in pattern.parent.iterdir() if path.is_file())
    return (
        f"no file matches {pattern}. {suggest_choice(pattern.name, names) if names else ''}".strip()
    )


def _has_signature(path: Path, magic: bytes) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(magic)) == magic
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error


def _open_parquet_sheet(path: Path, source: Path | bytes) -> Sheet:
    def scan_columns(names: Sequence[str] | None, rows: int | None = None) -> pl.DataFrame:
        try:
            lazy = pl.scan_parquet(
                io.BytesIO(source) if isinstance(source, bytes) else source,
                n_rows=rows,
                glob=False,
                hive_partitioning=False,
            )
            if names is None:
                return pl.DataFrame(schema=lazy.collect_schema())
            return lazy.with_row_index(ROW, offset=1).select(ROW, *names).collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InputError(f"cannot read {path} as Parquet: {error!s:.150}") from error

    return Sheet(path, scan_columns(None).columns, scan_columns, preview=scan_columns)
