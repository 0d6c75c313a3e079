"""Eurostat's ilc_di01: shares and top cut-offs of quantiles, by country and year."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from incomeabc.data.inputs import Inputs, apply_defaults
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import InputError
from incomeabc.io.cells import to_codes
from incomeabc.io.files import read_columns
from incomeabc.io.sheet import ROW, Sheet, normalize_name
from incomeabc.spec.data import DataSpec

# Each dimension's older and newer name.
_DIMENSIONS = {
    "quantile": ("quantile", "quant_inc"),
    "indicator": ("indic_il", "statinfo"),
    "currency": ("currency", "unit"),
    "geo": ("geo",),
}
# In SDMX-CSV, and as R's packages name them.
_TIME, _VALUE, _FLAG = ("TIME_PERIOD", "time"), ("OBS_VALUE", "values"), ("OBS_FLAG", "flags")
_YEAR_COLUMN = re.compile(r"\s*([0-9]{4})(?:_value)?\s*")
_DIVISIONS = {"D": 10, "QU": 5, "Q": 4}  # finest first
_TOP = tuple(f"P{number}" for number in range(95, 101))
_FLAGS = {
    "b": "break in the series",
    "d": "definition differs",
    "e": "estimated",
    "p": "provisional",
    "s": "Eurostat's estimate",
    "u": "low reliability",
}


class EurostatCell(NamedTuple):
    value: float
    row: int
    flags: str


class EurostatGroup(NamedTuple):
    row: int
    label: str
    population_share: float
    share: float | None
    cut_off: float | None


type UnitCells = dict[tuple[str, str], EurostatCell]  # by indicator and quantile


def is_eurostat(sheet: Sheet) -> bool:
    names = {*map(normalize_name, sheet.columns), *_list_packed_names(sheet)}
    is_long = sheet.find_first_column(*_TIME) and sheet.find_first_column(*_VALUE)
    has_values = bool(_list_packed_names(sheet) or is_long)
    return has_values and all(
        names & set(map(normalize_name, spellings)) for spellings in _DIMENSIONS.values()
    )


def translate_eurostat(inputs: Inputs) -> Inputs:
    spec = apply_defaults(
        inputs.spec,
        by=["geo", "year"],
        label="rank",
        population_share="population_share",
        income_share="share",
        upper="cut_off" if inputs.spec.currency else None,
        cumulative=False,
        spell="spell",
    )
    sheets = [_build_group_sheet(sheet, inputs.spec) for sheet in inputs.sheets]
    return Inputs(
        spec, sheets, inputs.joins, {"note_code": make_diagnostic, "flags": _describe_flags}
    )


def _describe_flags(flags: str) -> Diagnostic:
    return make_diagnostic("data.eurostat_flags", flags=[_FLAGS.get(flag, flag) for flag in flags])


def _find_packed_column(sheet: Sheet) -> str:
    r"""Return the bulk layout's column of all dimensions, quantile,...,geo\time, or "".

    The Python package `eurostat` leaves only the last dimension in it.
    """
    return next((name for name in sheet.columns if "\\" in name), "")


def _list_packed_names(sheet: Sheet) -> list[str]:
    names = normalize_name(_find_packed_column(sheet)).partition("\\")[0]
    return [name.strip() for name in names.split(",")] if names else []


def _read_observations(sheet: Sheet, spec: DataSpec) -> pl.DataFrame:
    """Return a row per published value, with the dimensions, year, flags and ROW."""
    if _list_packed_names(sheet):
        sheet = Sheet.from_frame(sheet.path, _unpack_years(sheet))
    spellings = _DIMENSIONS | {"year": _TIME, "flags": _FLAG}
    names = {
        column: name
        for name, aliases in spellings.items()
        if (column := sheet.find_first_column(*aliases))
    }
    value = str(sheet.find_first_column(*_VALUE))
    frame = read_columns(sheet, list(names), [value], spec).rename(names | {value: "OBS_VALUE"})
    # Downloads with labels write D1:First decile.
    codes = pl.col(*_DIMENSIONS).str.replace(r":.*", "")
    flags = pl.col("flags").fill_null("") if "flags" in frame else pl.lit("")
    # R writes no flag as NA, and a year as its first day.
    flags = flags.str.replace_all(r"^(NA|nan|None)$|[: ]", "")
    year = pl.col("year").str.replace(r"-01-01.*", "")
    return frame.with_columns(codes, year, flags=flags).drop_nulls()


def _unpack_years(sheet: Sheet) -> pl.DataFrame:
    """Unpivot the year columns. Flags follow their value or have a separate column."""
    cells, packed = sheet.read(sheet.columns), _find_packed_column(sheet)
    parts = pl.col(packed).cast(pl.String).str.split(",").list
    names = _list_packed_names(sheet)
    dimensions = {name: parts.get(index, null_on_oob=True) for index, name in enumerate(names)}
    dimensions |= {name: pl.col(name) for name in sheet.columns[: sheet.columns.index(packed)]}
    years = []
    for name in sheet.columns[sheet.columns.index(packed) + 1 :]:
        if year := _YEAR_COLUMN.fullmatch(name):
            text = pl.col(name).cast(pl.String).str.replace(r"^(?i:nan?|none|null)$", "")
            flag = sheet.find_column(f"{year[1]}_flag")
            value = text.str.replace(r"[a-z@C ]*$", "")
            flags = pl.col(flag).cast(pl.String) if flag else text.str.extract(r"([a-z]+)\s*$")
            years.append(
                cells.select(ROW, **dimensions, time=pl.lit(year[1]), values=value, flags=flags)
            )
        elif not name.endswith("_flag") and to_codes(cells[name]).count():
            raise InputError(f"{sheet.path.name} has a column '{name}' among those of years.")
    if not years:
        raise InputError(f"{sheet.path.name} has no column of a year after {packed}.")
    return pl.concat(years)


def _build_group_sheet(sheet: Sheet, spec: DataSpec) -> Sheet:
    units: dict[tuple[str, str], UnitCells] = defaultdict(dict)
    frame = _read_observations(sheet, spec).filter(
        (pl.col("indicator") == "SHARE") | (pl.col("currency") == (spec.currency or ""))
    )
    repeats = frame.filter(pl.len().over(*_DIMENSIONS, "year") > 1)
    if repeats.height:
        raise InputError(f"row {repeats[ROW][0]} of {sheet.path.name} is repeated. Keep one.")
    # Shares are identical under every currency, so take the first.
    columns = ("geo", "year", "indicator", "quantile", "OBS_VALUE", ROW, "flags")
    for geo, year, indicator, quantile, *cell in frame.sort("currency").select(columns).iter_rows():
        units[geo, year].setdefault((indicator, quantile), EurostatCell(*cell))
    rows = []
    for (geo, year), cells in units.items():
        groups, note_code = _select_groups(cells)
        flags = "".join(sorted({flag for cell in cells.values() for flag in cell.flags}))
        for rank, group in enumerate(groups, 1):
            rows.append((geo, year, flags, note_code, rank, *group))
    if not rows:
        raise InputError(
            f"{sheet.path.name} holds no shares of deciles, quintiles or quartiles. Download it "
            "with SHARE, and with codes rather than labels."
        )
    schema = [
        "geo",
        "year",
        "flags",
        "note_code",
        "rank",
        ROW,
        "quantile",
        *EurostatGroup._fields[2:],
    ]
    table = pl.DataFrame(rows, schema, orient="row", infer_schema_length=None)
    # A spell is labelled by the latest year, up to the row's own, that is flagged as a break.
    break_year = pl.when(pl.col("flags").str.contains("b")).then("year")
    spell = "from " + break_year.forward_fill().over("geo", order_by="year")
    table = table.with_columns(spell=spell.fill_null("from the first year"))
    return Sheet.from_frame(sheet.path, table, sheet.notes)


def _select_groups(cells: UnitCells) -> tuple[list[EurostatGroup], str]:
    """Return the finest complete division, else the finest partial one, and any note's code."""
    candidates = [groups for groups in _iter_divisions(cells) if any(group.row for group in groups)]
    if not candidates:
        return [], ""
    complete = [groups for groups in candidates if all(group.row for group in groups)]
    groups = (complete or candidates)[0]
    row = max(group.row for group in groups)
    groups = [group._replace(row=group.row or row) for group in groups]
    top = [_build_group(cells, label, 1) for label in _TOP]
    if len(groups) != 10 or any(group.share is None for group in (*groups, *top)):
        return groups, ""
    shares = np.array([group.share for group in (*groups[-2:], *top)])
    remainder = round(float(shares[1] - shares[2:].sum()), 6)
    # From the ninth decile up, the share per percentile must rise, up to rounding.
    increments = np.diff([shares[0] / 10, remainder / 4, *shares[2:]])
    if (shares % 1 == 0).all() or increments[0] <= 0 or (increments[1:] < 0).any():
        return groups, "data.eurostat_percentiles_dropped"
    return [*groups[:-1], EurostatGroup(groups[-1].row, "P91-P94", 4, remainder, None), *top], ""


def _iter_divisions(cells: UnitCells) -> Iterator[list[EurostatGroup]]:
    for prefix, count in _DIVISIONS.items():
        yield [_build_group(cells, f"{prefix}{k}", 100 / count) for k in range(1, count + 1)]


def _build_group(cells: UnitCells, label: str, percent: float) -> EurostatGroup:
    share, cut_off = cells.get(("SHARE", label)), cells.get(("TC", label))
    is_top = re.fullmatch("D10|QU5|Q4|P100", label)
    return EurostatGroup(
        share.row if share else 0,
        label,
        float(percent),
        share.value if share else None,
        cut_off.value if cut_off and not is_top else None,
    )
