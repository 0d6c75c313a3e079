"""EU-SILC: incomes from the household file (H), weights from the household register (D)."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from incomeabc.data.inputs import Inputs, apply_defaults
from incomeabc.errors import SpecError
from incomeabc.io.files import open_sheet
from incomeabc.io.sheet import Sheet
from incomeabc.spec.data import DataSpec
from incomeabc.spec.files import JoinSpec, ReadOptions

# Year, country, household.
HOUSEHOLD_KEY = ("HB010", "HB020", "HB030")
REGISTER_KEY = ("DB010", "DB020", "DB030")
_FACTOR = "HY025"  # raises a household's income for members who did not respond
_CLUSTER = "DB060"
# A household with no primary sampling unit was sampled directly. `+ 0` reads R's NA as blank.
_CLUSTER_EXPRESSION = f"COALESCE(CAST({_CLUSTER} + 0 AS TEXT), 'household ' || HB030)"


def is_silc(sheet: Sheet) -> bool:
    return sheet.has_columns(*HOUSEHOLD_KEY) or sheet.has_columns(*REGISTER_KEY)


def translate_silc(inputs: Inputs) -> Inputs:
    spec, joins = inputs.spec, inputs.joins
    households = [sheet for sheet in inputs.sheets if sheet.has_columns(*HOUSEHOLD_KEY)]
    registers = [sheet for sheet in inputs.sheets if not sheet.has_columns(*HOUSEHOLD_KEY)]
    households = households or [_open_paired_file(sheet, "d", "h", spec) for sheet in registers]
    open_sheets = [households[0], *(sheets[0] for _, sheets in joins)]
    if not any(sheet.has_columns("DB090") for sheet in open_sheets):
        registers = registers or [_open_paired_file(sheet, "h", "d", spec) for sheet in households]
        join = JoinSpec(
            path=tuple(sheet.path for sheet in registers),
            left_on=HOUSEHOLD_KEY,
            right_on=REGISTER_KEY,
            **spec.model_dump(include=set(ReadOptions.model_fields) - {"fill_down", "rows"}),
        )
        joins = [*joins, (join, registers)]
    if spec.income is None:
        households = _add_missing_column(households, _FACTOR)
    households = _add_missing_column(households, _CLUSTER)
    joins = [(join, _add_missing_column(sheets, _CLUSTER)) for join, sheets in joins]
    tables = [households[0], *(sheets[0] for _, sheets in joins)]
    has_clusters = any(sheet.has_columns(_CLUSTER) for sheet in tables)
    spec = apply_defaults(
        spec,
        by={"country": "HB020", "wave": "HB010"},
        id=HOUSEHOLD_KEY,
        income=_build_income_expression(households[0]) if spec.income is None else spec.income,
        weight=_choose_weight(spec, tables) if spec.weight is None else spec.weight,
        cluster=_CLUSTER_EXPRESSION if has_clusters else None,
    )
    households[0].add_diagnostic(
        "data.silc_columns", income=str(spec.income), weight=str(spec.weight)
    )
    return Inputs(spec, households, joins)


def _build_income_expression(sheet: Sheet) -> str:
    """Return the expression for equivalised disposable income. Spain names the scale HX240."""
    if sheet.has_columns("HX090"):
        return "HX090"
    scale = sheet.find_first_column("HX050", "HX240")
    if scale is None or not sheet.has_columns("HY020"):
        message = f"{sheet.path.name} has neither HX090, nor HY020 and HX050. Set `income`."
        raise SpecError(message, "data.income")
    # Without non-response, countries write 1, 0 or a blank.
    factor = f" * IF({_FACTOR} > 0, {_FACTOR}, 1)" if sheet.has_columns(_FACTOR) else ""
    return f"HY020{factor} / {scale}"


def _choose_weight(spec: DataSpec, tables: Sequence[Sheet]) -> str:
    is_multiplied_later = spec.equivalence is not None and spec.equivalence.weighting == "persons"
    if spec.weighting == "households" or is_multiplied_later:
        return "DB090"
    if not any(sheet.has_columns("HX040") for sheet in tables):
        raise SpecError(
            f"{tables[0].path.name} has no household size HX040 by which to count persons. Set "
            "`weighting: households`, or give `weight`.",
            "data.weighting",
        )
    return "DB090 * HX040"


def _add_missing_column(sheets: list[Sheet], column: str) -> list[Sheet]:
    """If any of the stacked `sheets` has `column`, add a blank one to the others."""
    if not any(sheet.has_columns(column) for sheet in sheets):
        return sheets
    return [
        sheet if sheet.has_columns(column) else _add_blank_column(sheet, column) for sheet in sheets
    ]


def _add_blank_column(sheet: Sheet, column: str) -> Sheet:
    def read_frame(names: Sequence[str]) -> pl.DataFrame:
        frame = sheet.read([name for name in names if name != column])
        return frame.with_columns(pl.lit(None, pl.Float64).alias(column))

    return replace(sheet, columns=[*sheet.columns, column], read=read_frame, preview=None)


def _open_paired_file(sheet: Sheet, letter: str, paired_letter: str, spec: DataSpec) -> Sheet:
    """Open the sibling file named with `paired_letter` for `letter`: UDB_cES18D for UDB_cES18H."""
    name = sheet.path.name
    for index in reversed(range(len(name))):
        if name[index].lower() == letter:
            swapped = paired_letter.upper() if name[index].isupper() else paired_letter
            path: Path = sheet.path.with_name(name[:index] + swapped + name[index + 1 :])
            key = HOUSEHOLD_KEY if paired_letter == "h" else REGISTER_KEY
            if path.is_file() and (paired := open_sheet(path, spec, key)).has_columns(*key):
                return paired
    raise SpecError(
        f"found no {paired_letter.upper()} file beside {name}. Incomes are in the H file and "
        "weights in the D file: list both.",
        "data.path",
    )
