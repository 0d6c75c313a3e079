"""Publishers' conventions that apply whether or not the spec names a `source`."""

import re
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from incomeabc.data.inputs import Inputs
from incomeabc.data.types import Microdata, Unit
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.io.cells import to_numbers
from incomeabc.io.sheet import ROW, UNMASKED, Sheet, normalize_name
from incomeabc.spec.files import ReadOptions

# The Census API's codes for "not applicable" in the ACS PUMS, each below its variable's range.
# The Bureau's own CSV files leave these cells blank.
_ACS_CODES = {
    "PINCP": -19999,
    **dict.fromkeys(("HINCP", "FINCP"), -60000),
    **dict.fromkeys(("PERNP", "SEMP", "INTP"), -10001),
    **dict.fromkeys(("WAGP", "OIP", "PAP", "RETP", "SSP", "SSIP"), -1),
}
_PIP_COLUMNS = {"spell": "comparable_spell", "welfare_type": "welfare_type"}
_SCF_IMPUTATION_COUNT = 5
_SCF_WEIGHT_TOTAL_RANGE = (15e6, 35e6)  # a fifth of the United States' households, in any wave
_SCF_MAX_MEAN_WEIGHT = 12_000  # twice the published WGT's mean, and half that of 5 * WGT


def apply_conventions(inputs: Inputs) -> Inputs:
    """Mask the ACS's codes, and use PIP's columns for the keys in `_PIP_COLUMNS`."""
    spec = inputs.spec
    for key, column in _PIP_COLUMNS.items():
        if getattr(spec, key) is None and all(sheet.has_columns(column) for sheet in inputs.sheets):
            spec = spec.model_copy(update={key: column})
    if not any(sheet.find_first_column("PWGTP", "WGTP") for sheet in inputs.all_sheets):
        return replace(inputs, spec=spec)

    def mask_sheets(sheets: list[Sheet], options: ReadOptions) -> list[Sheet]:
        return [_mask_acs_codes(sheet, options) for sheet in sheets]

    joins = [(join, mask_sheets(sheets, join)) for join, sheets in inputs.joins]
    return replace(inputs, spec=spec, sheets=mask_sheets(inputs.sheets, spec), joins=joins)


def _mask_acs_codes(sheet: Sheet, options: ReadOptions) -> Sheet:
    # A column that the file masks itself keeps the file's declaration.
    codes = {
        name: _ACS_CODES[name.upper()]
        for name in sheet.columns
        if name.upper() in _ACS_CODES and name not in sheet.masked_columns
    }

    def get_stored_name(name: str) -> str:
        return base if (base := name.removesuffix(UNMASKED)) in codes else name

    def read_frame(names: Sequence[str]) -> pl.DataFrame:
        frame = sheet.read(list(dict.fromkeys(map(get_stored_name, names))))
        columns = [frame[get_stored_name(name)].alias(name) for name in names]
        return pl.DataFrame([frame[ROW], *map(replace_code, columns)])

    def replace_code(cells: pl.Series) -> pl.Series:
        if cells.name not in codes:
            return cells
        code = codes[cells.name]
        is_code = (to_numbers(cells, sheet, options).values == code).fill_null(False)
        if is_code.any():
            sheet.add_diagnostic("data.acs_code_masked", column=cells.name, missing_code=code)
        return cells.set(is_code, None)

    return replace(
        sheet,
        read=read_frame,
        preview=None,
        masked_columns={**sheet.masked_columns, **dict.fromkeys(codes, "publisher")},
    )


def scale_scf_population(unit: Unit, inputs: Inputs) -> Unit:
    """Multiply the population by five if `unit` sums the SCF's WGT over one imputation."""
    spec, records = inputs.spec, unit.data
    if not isinstance(records, Microdata) or normalize_name(str(spec.weight)) != "wgt":
        return unit
    selectors = f"{spec.imputation} {spec.filter} {' '.join(spec.by.values())}"
    has_five_imputations = len(records.other_imputations) + 1 == _SCF_IMPUTATION_COUNT
    if not (has_five_imputations or re.search(r"(?i)\b(y1|implicate)\b", selectors)):
        return unit
    is_full_sample = _SCF_WEIGHT_TOTAL_RANGE[0] < records.weight.sum() < _SCF_WEIGHT_TOTAL_RANGE[1]
    is_subsample = (
        inputs.sheets[0].has_columns("Y1", "YY1") and records.weight.mean() < _SCF_MAX_MEAN_WEIGHT
    )
    if not (is_full_sample or is_subsample):
        return unit
    note = make_diagnostic("data.scf_population_scaled")
    return replace(unit, population_factor=_SCF_IMPUTATION_COUNT, notes=(*unit.notes, note))
