"""US Census bracket tables: the CPS's workbooks (HINC-06) and the ACS's downloads (B19001)."""

import re

import polars as pl

from incomeabc.data.grouped.arrangement import SUPPRESSION_CODES
from incomeabc.data.inputs import Inputs, apply_defaults
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.errors import InputError
from incomeabc.io.cells import mark_numbers, to_numbers
from incomeabc.io.sheet import ROW, Sheet, normalize_name
from incomeabc.io.table_structure import list_nonblank
from incomeabc.spec.data import DataSpec

_MAX_ROWS = 300
_SUPPRESSED = "(B)"  # a mean whose base is too small to publish
_TOTAL_TOLERANCE = 0.5  # per bracket, since each count is rounded


def is_census(sheet: Sheet) -> bool:
    return _is_acs(sheet) or _find_cps_header(sheet) is not None


def translate_census(inputs: Inputs) -> Inputs:
    is_acs = _is_acs(inputs.sheets[0])
    sheets = []
    for sheet in inputs.sheets:
        if _is_acs(sheet) != is_acs:
            raise InputError(f"{sheet.path.name} differs in layout. Read it separately.")
        table = _read_acs_table(sheet) if is_acs else _read_cps_table(sheet)
        notes = sheet.notes if is_acs or sheet.text is None else sheet.text.notes
        sheets.append(Sheet.from_frame(sheet.path, table, notes))
        _check_totals(table, sheets[-1], inputs.spec)
    cps_keys = {"by": ["population"], "mean": "mean", "overall_mean": "overall_mean"}
    keys = {"by": ["geo_id", "name"]} if is_acs else cps_keys
    spec = apply_defaults(inputs.spec, label="bracket", count="count", cumulative=False, **keys)
    return Inputs(spec, sheets, inputs.joins, {} if is_acs else {"note_code": make_diagnostic})


def _is_acs(sheet: Sheet) -> bool:
    return sheet.has_columns("GEO_ID", "NAME") and bool(sheet.sample.str.contains("!!").any())


def _read_acs_table(sheet: Sheet) -> pl.DataFrame:
    """Unpivot a row per area, below header rows of codes and labels, to a row per bracket."""
    cells = sheet.read(sheet.columns)
    paths = {
        name: [part.strip(": ") for part in label.split("!!")]
        for name, label in cells.drop(ROW).row(0, named=True).items()
        if label.strip().startswith("Estimate!!")
    }
    brackets = {name: path for name, path in paths.items() if "$" in path[-1]}
    parents = {tuple(path[:-1]) for path in brackets.values()}
    if len(parents) != 1:
        raise InputError(
            f"{sheet.path.name} holds {len(parents)} sets of income brackets, not one as B19001 "
            "does. Remove `source`, and list one set's columns under `count` with their `lower`."
        )
    total = next((name for name, path in paths.items() if tuple(path) in parents), None)
    areas = cells.slice(1).with_columns(
        geo_id=pl.col(str(sheet.find_column("GEO_ID"))),
        name=pl.col(str(sheet.find_column("NAME"))),
        total=pl.col(total) if total else pl.lit(None, pl.String),
    )
    return areas.unpivot(
        list(brackets),
        index=[ROW, "geo_id", "name", "total"],
        variable_name="bracket",
        value_name="count",
    ).with_columns(pl.col("bracket").replace({name: path[-1] for name, path in brackets.items()}))


def _find_cps_header(sheet: Sheet) -> int | None:
    """Return the index of the row with Number and Mean Income, below the population names."""
    for index, row in enumerate(sheet.text.read_head(30) if sheet.text else []):
        if index and re.search(r"\|number\|mean income", "|".join(map(normalize_name, row))):
            return index
    return None


def _read_cps_table(sheet: Sheet) -> pl.DataFrame:
    """Unpivot each population's number, mean and error columns to a row per bracket."""
    header_index = _find_cps_header(sheet)
    assert sheet.text is not None and header_index is not None
    grid = sheet.text.read_head(_MAX_ROWS)
    width = len(grid[header_index])
    body = [
        (number, row)
        for number, row in enumerate(grid[header_index + 1 :], header_index + 2)
        if len(row) == width and list_nonblank(row[:1]) and any(mark_numbers(row[1:]))
    ]
    totals = [row for _, row in body if normalize_name(row[0]).strip(". ") == "total"]
    if len(totals) != 1:
        raise InputError(
            f"{sheet.path.name} has {len(totals)} Total rows, not one as HINC-06 does. Copy one "
            "table to a file of its own."
        )
    rows = []
    for column, name in enumerate(grid[header_index][:-1]):
        if normalize_name(name) != "number":
            continue
        above = grid[header_index - 1][column : column + 1]
        population = re.sub(r"\s*\(\d+\)$", "", " ".join("".join(above).split())) or "All"
        is_partial = any(row[column + 1].strip() == _SUPPRESSED for _, row in body)
        note = "data.census_means_suppressed" if is_partial else None
        for number, row in body:
            if row is not totals[0]:
                mean = None if is_partial else row[column + 1]
                overall = totals[0][column : column + 2]
                rows.append((number, population, row[0], row[column], mean, note, *overall))
    schema = [ROW, "population", "bracket", "count", "mean", "note_code", "total", "overall_mean"]
    return pl.DataFrame(rows, schema, orient="row", infer_schema_length=None)


def _check_totals(table: pl.DataFrame, sheet: Sheet, spec: DataSpec) -> None:
    """Check that counts sum to the published total, which detects a missing end bracket."""
    numbers = {name: to_numbers(table[name], sheet, spec).values for name in ("count", "total")}
    unit = "geo_id" if "geo_id" in table else "population"
    # A suppressed value fails only its unit, later.
    is_suppressed = pl.any_horizontal(pl.col(*numbers).is_in(SUPPRESSION_CODES))
    is_absent = pl.col("count").is_null() | is_suppressed
    sums = (
        table.with_columns(**numbers)
        .group_by(unit, maintain_order=True)
        .agg(pl.sum("count"), pl.first("total"), pl.len(), gaps=is_absent.sum())
    )
    is_wrong = (pl.col("count") - pl.col("total")).abs() > _TOTAL_TOLERANCE * pl.col("len")
    for name, count, total, *_ in sums.filter(is_wrong, gaps=0).iter_rows():
        raise InputError(
            f"{sheet.path.name}: the brackets of {name} sum to {count:,.0f}, but its total is "
            f"{total:,.0f}. A row or column is missing or repeated."
        )
