"""Attachment of a tax table and a rich list to each unit of a survey."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

from incomeabc.data.external import rich_list, survey_comparison, tax_table
from incomeabc.data.external.matching import UnitMatches, match_units, open_external_file
from incomeabc.data.external.survey_comparison import SurveyCurve
from incomeabc.data.rows import UnitRows
from incomeabc.data.sources.wid import translate_wid_tax_table
from incomeabc.data.types import Brackets, Censored, Microdata, Unit
from incomeabc.diagnostics.diagnostic import Parameter, make_diagnostic
from incomeabc.errors import InputError, UnitError
from incomeabc.io.sheet import Sheet
from incomeabc.spec.data import DataSpec
from incomeabc.spec.external import ExternalFileSpec, RichListSpec, TaxTableSpec
from incomeabc.spec.root import Spec

_MIN_MEAN_WEIGHT = 1.5  # below it, weights are absent or scaled to the sample
_ENTRY_NAMES = {TaxTableSpec.entry_name, RichListSpec.entry_name}


def _resolve_population(rows: UnitRows, spec: ExternalFileSpec, unit: Unit) -> float:
    """Return the `population` of `spec`, or else the survey's total, adding a note."""
    key, survey, total = spec.format_key("population"), unit.data, unit.population_size
    if population := rows.get_positive_constant(key):
        return population
    size = survey.n if isinstance(survey, Brackets) else None
    if isinstance(survey, Microdata | Censored):
        size = survey.weight.size
    if total is None or not size:
        raise UnitError(f"the survey's groups do not count a population. Give it as `{key}`.")
    if total < _MIN_MEAN_WEIGHT * size:
        raise UnitError(
            f"the survey's weights do not count a population: they sum to {total:,.6g} over "
            f"{size:,.0f} records. Give weights that do as `data.weight`, or the total as `{key}`."
        )
    imputation_count = 1 + len(survey.other_imputations) if isinstance(survey, Microdata) else 1
    parameters: dict[str, Parameter] = {"section": spec.format_key(), "population": total}
    if imputation_count > 1 and unit.population_factor == 1:
        rows.add_diagnostic(
            "external.population_from_imputation", imputation_count=imputation_count, **parameters
        )
    else:
        rows.add_diagnostic("external.population_from_weights", **parameters)
    return total


def attach_external_data(
    spec: Spec, data: DataSpec, units: list[Unit], frames: Mapping[str, Any]
) -> tuple[list[Unit], list[Sheet]]:
    """Return the updated `units` and the sheets read. `frames` override paths, by entry name."""
    for name in frames.keys() - (spec.outside.keys() & _ENTRY_NAMES):
        raise InputError(
            f"`outside=` has a frame for '{name}', but the spec has no such `table` or `rich_list`."
        )
    all_sheets: list[Sheet] = []
    for source in (spec.tax_table, spec.rich_list):
        if source is None:
            continue
        sheets = open_external_file(source, frames.get(source.entry_name), data.by)
        all_sheets += sheets
        if isinstance(source, RichListSpec):
            requests = rich_list.build_rich_list_requests(source, sheets)
        else:
            if source.source:
                source, sheets = translate_wid_tax_table(source, sheets)
            requests = tax_table.build_tax_table_requests(source)
        matches = match_units(source, sheets, requests, data, units)
        units = [_attach_to_unit(unit, source, matches) for unit in units]
    return units, all_sheets


def _attach_to_unit(unit: Unit, spec: TaxTableSpec | RichListSpec, matches: UnitMatches) -> Unit:
    if unit.data is None:
        return unit
    if (rows := matches.get_rows(unit)) is not None:
        try:
            fields = _read_external_fields(rows, spec, unit)
        except UnitError as error:
            return Unit(unit.key, None, f"{spec.format_key()}: {error}", notes=unit.notes)
        if fields:
            notes, warnings = (*unit.notes, *rows.notes), (*unit.warnings, *rows.warnings)
            return replace(unit, notes=notes, warnings=warnings, **fields)
    code = "external.no_tax_table" if isinstance(spec, TaxTableSpec) else "external.no_rich_list"
    return replace(unit, notes=(*unit.notes, make_diagnostic(code)))


def _read_external_fields(
    rows: UnitRows, spec: TaxTableSpec | RichListSpec, unit: Unit
) -> dict[str, Any]:
    """Return the `Unit` field that `spec` defines, or an empty dict if its cells are blank."""
    if rows.error:
        raise UnitError(rows.error)
    assert unit.data is not None
    survey = SurveyCurve.from_data(unit.data)
    get_population = cache(partial(_resolve_population, rows, spec, unit))
    if isinstance(spec, TaxTableSpec):
        if table := tax_table.build_tax_table(rows, spec, get_population):
            return {"tax_table": survey_comparison.resolve_trusted_rank(table, survey, rows)}
    elif entries := rich_list.build_rich_list(rows, spec, get_population):
        rich_list.validate_rich_list(entries, survey)
        return {"rich_list": entries}
    return {}
