"""The registries of layouts and formats, and the functions that dispatch to them."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from incomeabc.analysis.resummarize import recompute_summaries
from incomeabc.analysis.selection import ALL_FITS_HINT, select_best_fits, truncate_fits
from incomeabc.errors import InputError, suggest_choice
from incomeabc.report.formats.frames import to_csv, to_json, to_parquet, to_workbook
from incomeabc.report.formats.markup import to_latex, to_markdown
from incomeabc.report.formats.terminal import to_terminal_text
from incomeabc.report.layouts import correction, measures, published
from incomeabc.report.layouts.decompositions import DECOMPOSITION_LAYOUTS
from incomeabc.report.layouts.percentiles import tabulate_percentiles, tabulate_wid
from incomeabc.report.layouts.pools import POOL_LAYOUTS
from incomeabc.report.layouts.tidy import tabulate_messages, tabulate_tidy
from incomeabc.report.table import Table
from incomeabc.results.fit import Fit
from incomeabc.results.request import SummaryRequest
lazy from incomeabc.report.layouts import changes

_MAX_DIGITS = 15
_TABLE2_PARAMETERS = {"a", "b", "p", "q", "p_bar", "delta", "t"}
_COMPARISON_LAYOUTS = ("incidence", "poverty-change", "dominance")


class TableFormat(NamedTuple):
    write: Callable[[Sequence[Table]], bytes]
    suffix: str
    is_human_readable: bool = False  # otherwise one table, by default the tidy one


def _tabulate_comparison(layout: str, fits: Sequence[Fit], change: str | None = None) -> Table:
    if layout == "incidence":
        return changes.tabulate_incidence(fits, change)
    if layout == "dominance":
        return changes.tabulate_dominance(fits, change)
    return changes.tabulate_poverty_change(fits, change)


LAYOUTS: dict[str, Callable[[Sequence[Fit]], Table]] = {
    "measures": measures.tabulate_measures,
    "parameters": measures.tabulate_parameters,
    "models": measures.tabulate_models,
    "overview": measures.tabulate_overview,
    "diagnostics": measures.tabulate_diagnostics,
    "messages": tabulate_messages,
    "correction": correction.tabulate_correction,
    "sensitivity": correction.tabulate_sensitivity,
    **{name: partial(_tabulate_comparison, name) for name in _COMPARISON_LAYOUTS},
    "percentiles": tabulate_percentiles,
    "wid": tabulate_wid,
    "tidy": tabulate_tidy,
    "table2": published.build_table2,
    "table7": published.build_table7,
    "pareto-table1": published.build_pareto_table1,
    "pareto-table2": published.build_pareto_table2,
    "pareto-table3": published.build_pareto_table2,
    "pareto-table4": published.build_pareto_table4,
    "table1": published.build_pareto_table1,
    "table3": published.build_pareto_table2,
    "wealth-table2": published.build_wealth_table2,
    **DECOMPOSITION_LAYOUTS,
    **POOL_LAYOUTS,
}
FORMATS = {
    "table": TableFormat(to_terminal_text, ".txt", is_human_readable=True),
    "csv": TableFormat(to_csv, ".csv"),
    "json": TableFormat(to_json, ".json"),
    "markdown": TableFormat(to_markdown, ".md", is_human_readable=True),
    "latex": TableFormat(to_latex, ".tex", is_human_readable=True),
    "excel": TableFormat(to_workbook, ".xlsx"),
    "parquet": TableFormat(to_parquet, ".parquet"),
}


class RenderedTables(NamedTuple):
    content: bytes
    notes: list[str]  # those that the format cannot include
    quantities: set[str] | None  # those displayed, or None for all


def apply_request(fits: Sequence[Fit], request: SummaryRequest) -> list[Fit]:
    if request == SummaryRequest():
        return list(fits)
    return recompute_summaries(fits, request)


def build_default_tables(fits: Sequence[Fit]) -> list[Table]:
    """Return the table of measures, followed by the tables specific to each kind of model."""
    if not fits or fits[0].request.quantities:
        return [measures.tabulate_measures(fits)]
    counts = Counter(run for run, _ in {(fit.run, fit.model) for fit in fits})
    multi_model = [fit for fit in fits if counts[fit.run] > 1]
    single_model = [fit for fit in fits if counts[fit.run] == 1]
    parametric = [
        fit
        for fit in single_model
        if fit.details.exact_family or fit.details.keeps_records or fit.has_mechanism
    ]
    corrected = [
        fit for fit in parametric if fit.has_mechanism and not correction.has_attribution(fit)
    ]
    table2_fits: list[Fit] = []
    others: list[Fit] = []
    for fit in parametric:
        fits_table2 = fit.has_mechanism and set(measures.list_parameters(fit)) <= _TABLE2_PARAMETERS
        (table2_fits if fits_table2 else others).append(fit)
    best_fits = select_best_fits(fits, averages=False)
    tables = [
        measures.tabulate_measures(single_model),
        correction.tabulate_gini_correction(single_model),
        measures.tabulate_models(multi_model),
        published.build_table2(table2_fits),
        measures.tabulate_parameters(others),
        measures.tabulate_diagnostics(corrected),
        published.build_pareto_table2(single_model),
        published.build_wealth_table2(single_model),
        *(layout(best_fits) for layout in DECOMPOSITION_LAYOUTS.values()),
    ]
    nonempty = [
        table for index, table in enumerate(tables) if table.rows and (table.columns or index < 3)
    ]
    return nonempty or tables[:1]


def build_tables(
    fits: Sequence[Fit],
    layout: str | None,
    change: str | None = None,
    common_mechanism: bool = False,
) -> list[Table]:
    has_quantities = any(fit.request.quantities for fit in fits)
    if common_mechanism and change is None:
        raise InputError("--common-mechanism is about changes. Add --change COLUMN.")
    if layout not in ("incidence", "dominance") and any(fit.request.ranks for fit in fits):
        raise InputError("--ranks is for --layout incidence or dominance.")
    if layout in _COMPARISON_LAYOUTS:
        if common_mechanism:
            raise InputError(f"{layout} does not take --common-mechanism.")
        if layout != "poverty-change" and has_quantities:
            raise InputError(f"{layout} takes --ranks, and not --quantity.")
        return [_tabulate_comparison(layout, fits, change)]
    if change is not None and layout == "sensitivity":
        if common_mechanism or has_quantities:
            raise InputError("sensitivity takes neither --quantity nor --common-mechanism.")
        return [changes.tabulate_reversals(fits, change)]
    if change is not None:
        if layout is not None:
            raise InputError(
                "--change has a layout of its own. Leave out --layout, or use "
                f"{', '.join(_COMPARISON_LAYOUTS)} or sensitivity."
            )
        return [changes.tabulate_changes(fits, change, common_mechanism)]
    if layout is None:
        return build_default_tables(fits)
    build_table = _get_registered("layout", layout, LAYOUTS)
    if layout not in ("measures", "tidy") and has_quantities:
        raise InputError(f"{layout} has its own quantities. Use --layout measures or tidy.")
    table = build_table(fits)
    is_empty = not (table.columns and table.rows) and layout != "messages"
    if is_empty and any(fit.result for fit in fits):
        raise InputError(f"these fits have nothing that {layout} shows. Try --layout measures.")
    return [table]


def render_tables(fits: Sequence[Fit], layout: str | None = None, format: str = "table") -> bytes:
    return render_with_notes(fits, layout, format).content


def render_preview(fits: Sequence[Fit]) -> bytes:
    """Render the default terminal tables, for the first units only if there are very many."""
    selected = truncate_fits(fits)
    footer = f"Only the first {len(selected)} of {len(fits):,} fits are shown. {ALL_FITS_HINT}\n"
    return render_tables(selected) + footer.encode() * (len(selected) < len(fits))


def render_with_notes(
    fits: Sequence[Fit],
    layout: str | None,
    format: str,
    change: str | None = None,
    digits: int | None = None,
    common_mechanism: bool = False,
) -> RenderedTables:
    table_format = _get_format(format)
    if digits is not None and not 0 <= digits <= _MAX_DIGITS:
        raise InputError(f"--digits takes 0 to {_MAX_DIGITS} decimals, not {digits}.")
    if layout is None and change is None and not table_format.is_human_readable:
        layout = "tidy"
    tables = build_tables(fits, layout, change, common_mechanism)
    tables = [replace(table, digits=digits) for table in tables]
    if common_mechanism and table_format.is_human_readable:
        tables = [changes.to_compact_table(table) for table in tables]
    notes = [] if table_format.is_human_readable else list(tables[0].notes)
    quantities = _find_displayed_quantities(fits, layout, tables)
    return RenderedTables(table_format.write(tables), notes, quantities)


def _find_displayed_quantities(
    fits: Sequence[Fit], layout: str | None, tables: Sequence[Table]
) -> set[str] | None:
    """Return the names in `tables`, or None if `layout` shows all quantities or renames them."""
    if fits and fits[0].request.quantities:
        return set(fits[0].request.quantities)
    if layout not in (None, "measures", "pools"):
        return None
    return {name for table in tables for name in table.quantities}


def resolve_pool_layout(
    layout: str | None, format: str, request: SummaryRequest, change: str | None
) -> str | None:
    """Validate or default `layout` for pools, which have no parameters, chains or subgroups."""
    general = "measures", "messages", "tidy", "percentiles", "wid"
    allowed = *POOL_LAYOUTS, *general, *_COMPARISON_LAYOUTS
    if layout is not None and layout not in allowed:
        raise InputError(f"pools have no layout {layout}. They have: {', '.join(allowed)}.")
    if layout or change or not _get_format(format).is_human_readable:
        return layout
    return "measures" if request.quantities else "pools"


def infer_format(output: Path | None) -> str:
    """Return the format for the suffix of `output`, or `table` if it is None."""
    if output is None:
        return "table"
    for name, candidate in FORMATS.items():
        if output.suffix.lower() == candidate.suffix:
            return name
    raise InputError(f"cannot tell the format of {output}. Give --format: {', '.join(FORMATS)}.")


def _get_format(name: str) -> TableFormat:
    """Return the format with this `name` or file suffix, such as `xlsx`."""
    by_suffix = {entry.suffix[1:]: entry for entry in FORMATS.values()}
    return by_suffix.get(name) or _get_registered("format", name, FORMATS)


def _get_registered[T](kind: str, name: str, registry: Mapping[str, T]) -> T:
    if name not in registry:
        raise InputError(f"unknown {kind} '{name}'. {suggest_choice(name, registry)}")
    return registry[name]
