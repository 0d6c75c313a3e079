"""The World Inequality Database's bulk files and exports, as groups or as tax tables."""

import re
from collections.abc import Iterable
from pathlib import Path

import polars as pl

from incomeabc.data.inputs import Inputs, apply_defaults
from incomeabc.errors import InputError, SpecError, suggest_choice
from incomeabc.io.delimited import read_cells
from incomeabc.io.files import AUTODETECT, find_files, open_sheet, read_columns
from incomeabc.io.sheet import ROW, Sheet
from incomeabc.spec.external import TaxTableSpec
from incomeabc.spec.files import ReadOptions

KEY = ("country", "variable", "percentile", "year")
# In exports: sptinc_p99p100_992_j_FR, or sptinc_z_FR for the site's headline series.
_EXPORT_CODE = (
    r"^\s*(?P<concept>[a-z]{6})_(?:p[0-9.]+p[0-9.]+_)?(?:(?P<age>[0-9]{3})_(?P<unit>[a-z])|z)_"
    r"(?P<country>[A-Z0-9-]+)"
)
# Shares have four decimals, so percentiles below the top would be mostly rounding.
_RANKS = (*range(10, 100, 10), 95, 99, 99.9)
_DIGITS = 6  # bulk files hold single-precision numbers
_PERCENTILES = re.compile(r"p([0-9]+(?:\.[0-9]+)?)p([0-9]+(?:\.[0-9]+)?)")
_UNIT, _TAX_UNIT = ("country", "variable", "year"), ("country", "year")
_PRICE_INDEX = "inyixx999i"


def read_wid(paths: Path | str | Iterable[Path | str]) -> pl.DataFrame:
    """Read files or globs into the columns country, variable, percentile, year and value.

    Variables are normalised by `normalize_variable`. An export of a headline series omits the age
    group and population unit, so its variable has only six letters. Blank values are dropped.
    """
    patterns = [paths] if isinstance(paths, str | Path) else paths
    files = find_files(map(Path, patterns))
    frames = [_read_wid_rows(open_sheet(path, expected_names=KEY)) for path in files]
    return _drop_duplicate_rows(pl.concat(frames).drop(ROW), files)


def normalize_variable(code: str) -> str:
    """Return sptinc992j for any of sptinc992j, sptincj992 and sptinc_992_j."""
    return re.sub(r"^([a-z]{6})([a-z])([0-9]{3})$", r"\1\3\2", code.lower().replace("_", ""))


def is_wid(sheet: Sheet) -> bool:
    return _find_export_start(sheet) is not None or sheet.has_columns(*KEY, "value")


def _read_wid_rows(sheet: Sheet, options: ReadOptions = AUTODETECT) -> pl.DataFrame:
    """Read `sheet` into the columns of `read_wid`, and ROW."""
    if not is_wid(sheet):
        raise InputError(
            f"{sheet.path.name} is not a WID file. A bulk file has the columns {', '.join(KEY)} "
            "and value; a web export has codes such as sptinc_p99p100_992_j_FR."
        )
    start = _find_export_start(sheet)
    if start is not None and not sheet.has_columns(*KEY, "value"):
        table = _convert_export(sheet, *start)
    else:
        table = sheet
    frame = read_columns(table, KEY[:3], ["year", "value"], options)
    parts = pl.col("variable").str.extract_groups(_EXPORT_CODE).struct
    exported = pl.concat_str(parts["concept"], parts["age"], parts["unit"], ignore_nulls=True)
    frame = frame.with_columns(
        pl.col("percentile").str.to_lowercase(),
        pl.col("year").cast(pl.Int64, strict=False),
        country=pl.coalesce(parts["country"], "country"),
        variable=pl.when(parts["concept"].is_null()).then("variable").otherwise(exported),
    ).filter(pl.col("value").is_not_null())
    is_complete = pl.all_horizontal(pl.all().is_not_null())
    is_complete &= pl.col("percentile").str.contains(r"^(p[0-9]+(\.[0-9]+)?){1,2}$|^pall$")
    for row in frame.filter(~is_complete)[ROW].head(1):
        raise InputError(
            f"row {row} of {sheet.path.name} needs a country, a variable, a year and a percentile "
            "such as p90p100."
        )
    spellings = {code: normalize_variable(code) for code in frame["variable"].unique()}
    return frame.with_columns(pl.col("variable").replace(spellings))


def _drop_duplicate_rows(frame: pl.DataFrame, files: list[Path]) -> pl.DataFrame:
    """Sort `frame` and drop duplicates. Raise InputError if one key has different values."""
    names = ", ".join(path.name for path in files[:5])
    if frame.is_empty():
        raise InputError(f"{names} has no rows of data: WID publishes nothing for this area.")
    frame = frame.unique([*KEY, "value"], keep="first", maintain_order=True).sort(KEY)
    conflicts = frame.filter(pl.len().over(KEY) > 1)
    if conflicts.height:
        key = " ".join(map(str, conflicts.select(KEY).row(0)))
        first, second = conflicts["value"][:2]
        raise InputError(f"{names}: {key} is both {first:g} and {second:g}. Use one download.")
    return frame


def _find_export_start(sheet: Sheet) -> tuple[int, list[str]] | None:
    """Return the index and cells of the first row that holds an export's code."""
    for index, row in enumerate(sheet.text.read_head(10) if sheet.text else []):
        if any(re.match(_EXPORT_CODE, cell) for cell in row[1:3]):
            return index, row
    return None


def _convert_export(sheet: Sheet, start_index: int, first_row: list[str]) -> Sheet:
    """Convert an export, with a row per value or a column per country, to the bulk layout."""
    assert sheet.text is not None
    if re.match(_EXPORT_CODE, first_row[1]):
        if len(first_row) < 5:
            raise InputError(
                f"{sheet.path.name}: row {start_index + 1} lacks a percentile, year or value."
            )
        cells = read_cells(sheet.text, len(first_row), range(5), start_index)
        names = {"1": "variable", "2": "percentile", "3": "year", "4": "value"}
    else:
        positions = range(len(first_row))
        cells = read_cells(sheet.text, len(first_row), positions, start_index + 1)
        codes = {str(position): first_row[position] for position in positions[2:]}
        cells = cells.unpivot(list(codes), index=[ROW, "0", "1"])
        cells = cells.with_columns(pl.col("variable").replace(codes))
        names = {"0": "percentile", "1": "year"}
    frame = cells.rename(names).select(ROW, *KEY[1:], "value", country=pl.lit(None, pl.String))
    return Sheet.from_frame(sheet.path, frame.filter(pl.col("variable").str.contains(_EXPORT_CODE)))


def translate_wid(inputs: Inputs) -> Inputs:
    frames = [
        _read_wid_rows(sheet, inputs.spec).with_columns(file=index)
        for index, sheet in enumerate(inputs.sheets)
    ]
    frame = _drop_duplicate_rows(pl.concat(frames), [sheet.path for sheet in inputs.sheets])
    averages = frame.filter(pl.col("variable").str.starts_with("a"), percentile="p0p100")
    means = {row[:3]: row[3] for row in averages.select(*_UNIT, "value").iter_rows()}
    series = frame.filter(pl.col("variable").str.starts_with("s")).group_by(_UNIT)
    units = series.agg("percentile", "value", pl.min(ROW), pl.min("file"))
    rows = []
    for *unit, percentiles, values, row, file in units.iter_rows():
        mean = means.get((unit[0], f"a{unit[1][1:]}", unit[2]))
        points = _compute_lorenz_points(zip(percentiles, values, strict=True))
        rows += [(file, row, *unit, rank, share, mean) for rank, share in points]
    if not rows:
        raise InputError(
            f"{inputs.sheets[0].path.name} holds no shares of percentile groups. Download a "
            "variable that starts with s, such as sptinc."
        )
    schema = ["file", ROW, *_UNIT, "rank", "lorenz", "mean"]
    table = pl.DataFrame(rows, schema, orient="row", infer_schema_length=None).sort(*_UNIT, "rank")
    spec = apply_defaults(
        inputs.spec,
        by=_UNIT,
        population_share="rank",
        income_share="lorenz",
        cumulative=True,
        overall_mean="mean",
    )
    sheets = []
    for index, sheet in enumerate(inputs.sheets):
        notes = sheet.text.notes if sheet.text else ()
        sheets.append(Sheet.from_frame(sheet.path, table.filter(file=index).drop("file"), notes))
    return Inputs(spec, sheets, inputs.joins)


def _compute_lorenz_points(shares: Iterable[tuple[str, float]]) -> list[tuple[float, float]]:
    """Return the Lorenz points implied by `shares`, which are increments between percentiles."""
    steps = [
        (float(match[1]), float(match[2]), value)
        for percentile, value in shares
        if (match := _PERCENTILES.fullmatch(percentile))
    ]
    ordinates = {0.0: 0.0, 100.0: 1.0}
    while True:
        # Breadth-first search minimises the terms per rank, and so the rounding error.
        derived = {high: ordinates[low] + share for low, high, share in steps if low in ordinates}
        derived |= {low: ordinates[high] - share for low, high, share in steps if high in ordinates}
        if derived.keys() <= ordinates.keys():
            break
        ordinates = derived | ordinates
    inner = sorted(rank for rank in ordinates if 0 < rank < 100)
    ranks = [rank for rank in inner if rank in _RANKS] if len(inner) > len(_RANKS) else inner
    return [(rank / 100, round(ordinates[rank], _DIGITS)) for rank in [*ranks, 100.0] if ranks]


def translate_wid_tax_table(
    spec: TaxTableSpec, sheets: list[Sheet]
) -> tuple[TaxTableSpec, list[Sheet]]:
    """Return `spec` with `source` expanded to ordinary keys, and one sheet of its columns."""
    for sheet in sheets:
        if not is_wid(sheet):
            raise SpecError(
                f"{sheet.path.name} is not a WID file, so name its columns: `lower_rank` or "
                "`count`, and `lower`, `mean`, `total` or `share`.",
                spec.format_key(),
            )
        # An export has no header, so discard the notes from header detection.
        sheet.notes[:] = sheet.text.notes if sheet.text else ()
    paths = [sheet.path for sheet in sheets]
    frame = _drop_duplicate_rows(pl.concat(_read_wid_rows(sheet, spec) for sheet in sheets), paths)
    series = _choose_series(spec, frame)
    if spec.prices:
        table = _extract_top_amounts(spec, frame, series)
        keys = {"lower": "lower", "top_mean": "top_mean"}
    else:
        table = _extract_top_shares(frame.filter(variable=f"s{series}"))
        keys = {"top_share": "top_share"}
    if table.is_empty():
        raise SpecError(f"{paths[0].name} has no percentile groups of {series}.", spec.format_key())
    expanded_spec = spec.model_copy(update={"lower_rank": "rank", "decimal": None, **keys})
    return expanded_spec, [Sheet.from_frame(paths[0], table)]


def _choose_series(spec: TaxTableSpec, frame: pl.DataFrame) -> str:
    """Return the variable's name without its first letter (share, threshold or average)."""
    letters = ("t", "a") if spec.prices else ("s",)
    grouped = frame.filter(~pl.col("percentile").is_in(["p0p100", "pall"]))["variable"]
    available = sorted({name[1:] for name in grouped.unique() if name.startswith(letters)})
    if not available:
        kind = "thresholds or averages" if spec.prices else "shares"
        message = (
            f"the file has no {kind} of percentile groups. Amounts are read only with this key."
        )
        raise SpecError(message, spec.format_key("prices"))
    requested = normalize_variable(spec.variable or "")
    matches = [name for name in available if name.startswith((requested[1:], requested))]
    if len(matches) != 1:
        choices = [letters[0] + name for name in matches or available]
        advice = suggest_choice("" if matches else requested, choices)
        raise SpecError(f"name one of the file's series. {advice}", spec.format_key("variable"))
    return matches[0]


def _extract_top_shares(frame: pl.DataFrame) -> pl.DataFrame:
    units = frame.group_by(_TAX_UNIT).agg("percentile", "value", pl.min(ROW))
    rows = [
        (row, country, year, rank, 1 - below)
        for country, year, percentiles, values, row in units.iter_rows()
        for rank, below in _compute_lorenz_points(zip(percentiles, values, strict=True))[:-1]
    ]
    return pl.DataFrame(rows, [ROW, *_TAX_UNIT, "rank", "top_share"], orient="row")


def _extract_top_amounts(spec: TaxTableSpec, frame: pl.DataFrame, series: str) -> pl.DataFrame:
    """Return the thresholds and means of top groups, such as p99p100, at `spec.prices`."""
    ends = pl.col("percentile").str.extract_groups(f"^{_PERCENTILES.pattern}$").struct
    tops = frame.with_columns(rank=ends[0].cast(float) / 100).filter(ends[1] == "100")
    table = (
        tops.filter(pl.col("variable").is_in([f"t{series}", f"a{series}"]))
        .group_by(*_TAX_UNIT, "rank")
        .agg(
            pl.min(ROW),
            lower=pl.col("value").filter(pl.col("variable") == f"t{series}").first(),
            top_mean=pl.col("value").filter(pl.col("variable") == f"a{series}").first(),
        )
    )
    if spec.prices == "constant":
        return table
    index = frame.filter(variable=_PRICE_INDEX).select(*_TAX_UNIT, "value").unique(_TAX_UNIT)
    if index.is_empty():
        message = f"current prices need the index {_PRICE_INDEX}, which the file lacks."
        raise SpecError(message, spec.format_key("prices"))
    return table.join(index, _TAX_UNIT).with_columns(pl.col("lower", "top_mean") * pl.col("value"))
