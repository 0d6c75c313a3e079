"""Tables with a row per fit: the measures, the parameters, the ranks or the diagnostics."""

from collections.abc import Sequence
from dataclasses import replace

from incomeabc.analysis.fit_checks import find_worst_diagnostics
from incomeabc.analysis.resummarize import expand_subgroups
from incomeabc.analysis.selection import group_by_unit
from incomeabc.measures.catalogue import POVERTY_NAMES
from incomeabc.report.layouts.correction import PROBABILITY_COLUMNS
from incomeabc.report.table import (
    Cell,
    Column,
    Table,
    add_interval_title,
    build_interval_cells,
    build_row,
    find_measure_label,
    format_heading,
    to_interval_cell,
)
from incomeabc.results.fit import Fit

DEFAULT_MEASURES = ("gini", "mean", "top10_share", "top1_share", "headcount")
_COLUMNS = {
    column.name: column
    for column in (
        Column("gini", "Gini", decimals=4),
        Column("sample_gini", "sample\nGini", decimals=4),
        Column("rank", integer=True),
        Column("model_probability", "probability", probability=True),
        Column("log_evidence", "log\nevidence"),
        Column("bic", "BIC"),
        Column("aic", "AIC"),
        Column("chi_square_p", "p of fit\n(χ²)", probability=True),
    )
}
_OVERVIEW_COLUMNS = (
    Column("mean", "population\nmean"),
    Column("observed_mean", "fitted\nmean"),
    Column("sample_mean", "sample\nmean"),
    Column("gini", "population\nGini", decimals=3),
    Column("observed_gini", "fitted\nGini", decimals=3),
    Column("sample_gini", "sample\nGini", decimals=3),
    Column("acceptance_rate", "accept\nrate", decimals=3),
    Column("min_ess", "min\nESS", integer=True),
    Column("max_rhat", "max\nR-hat", decimals=3),
)


def tabulate_measures(fits: Sequence[Fit]) -> Table:
    requested = fits[0].request.quantities if fits else ()
    if requested:
        return _build_table("Estimates", requested, expand_subgroups(fits))
    table = _build_table("Inequality in the population", DEFAULT_MEASURES, fits)
    return _add_sample_gini(table, fits)


def tabulate_parameters(fits: Sequence[Fit]) -> Table:
    names = dict.fromkeys(name for fit in fits for name in list_parameters(fit))
    return _build_table("Parameters", list(names), fits).drop_empty_columns()


def list_parameters(fit: Fit) -> list[str]:
    return [name for name in fit.details.parameters if name in fit.quantities]


def tabulate_models(fits: Sequence[Fit]) -> Table:
    """Tabulate each unit's model average, followed by its models in rank order."""

    def get_sort_key(fit: Fit) -> tuple[bool, float]:
        return not fit.members, fit.get_estimate("rank") or len(fits)

    criteria = [
        name for name in ("log_evidence", "bic", "aic") if any(name in f.quantities for f in fits)
    ]
    names = ["rank", "model_probability", *criteria[:2], "gini", "mean", "chi_square_p"]
    ranked = [fit for models in group_by_unit(fits) for fit in sorted(models, key=get_sort_key)]
    return _add_sample_gini(_build_table("Models compared", names, ranked), ranked)


def _add_sample_gini(table: Table, fits: Sequence[Fit]) -> Table:
    """Insert the sample Gini after the model's, so that a poor fit to the records is visible."""
    index = 1 + [column.name for column in table.columns].index("gini")
    rows = []
    for row, fit in zip(table.rows, (f for f in fits if f.status != "missing"), strict=True):
        is_model = fit.result and fit.result.method != "direct"
        gini = fit.get_estimate("sample_gini") if is_model else None
        rows.append(row._replace(cells=[*row.cells[:index], gini, *row.cells[index:]]))
    columns = [*table.columns[:index], _COLUMNS["sample_gini"], *table.columns[index:]]
    return replace(table, columns=columns, rows=rows).drop_empty_columns()


def _build_table(title: str, names: Sequence[str], fits: Sequence[Fit]) -> Table:
    available = [fit for fit in fits if fit.status != "missing"]
    rows = [build_row(fit, build_interval_cells(fit, names)) for fit in available]
    columns = [_COLUMNS.get(name, Column(name, format_heading(name), decimals=3)) for name in names]
    table = add_interval_title(Table.from_fits(title, columns, rows, fits), fits)
    is_pooled = any(fit.result and fit.result.method == "pool" for fit in fits)
    has_parameters = not (is_pooled or all(map(find_measure_label, names)))
    return replace(table, notes=describe_poverty_lines(names, fits), has_parameters=has_parameters)


def describe_poverty_lines(names: Sequence[str], fits: Sequence[Fit]) -> list[str]:
    poverty = set(POVERTY_NAMES).intersection(names)
    lines = {fit.poverty_line for fit in fits if poverty & fit.quantities.keys()} - {None}
    notes = [f"The poverty line is {line:.12g}." for line in lines]
    if len(lines) > 1:
        notes = ["The poverty line differs between fits."]
    return [*notes, *describe_filter_effect(names, fits)]


def describe_filter_effect(names: Sequence[str], fits: Sequence[Fit]) -> list[str]:
    """Return a note if `names` has `arpr` and `data.filter` changes the median that it uses."""
    is_shown = any(name.removeprefix("sample_") == "arpr" for name in names)
    if not (is_shown and any(f.is_microdata and f.spec["data"].get("filter") for f in fits)):
        return []
    return [
        "The at-risk-of-poverty line (arpr) is 60% of the median of the rows that pass "
        "`data.filter`. For a group's rate at the whole survey's line, use `data.subgroups`."
    ]


def tabulate_overview(fits: Sequence[Fit]) -> Table:
    table = _tabulate_with_diagnostics("Mean and Gini", _OVERVIEW_COLUMNS, fits)
    return add_interval_title(table, fits)


def tabulate_diagnostics(fits: Sequence[Fit]) -> Table:
    """Tabulate the overview with mechanism probabilities, and without the population's values."""
    columns = [column for column in _OVERVIEW_COLUMNS if column.name not in ("mean", "gini")]
    columns[4:4] = PROBABILITY_COLUMNS
    title = "Reported incomes, fitted and in the sample, and diagnostics"
    return _tabulate_with_diagnostics(title, columns, fits)


def _tabulate_with_diagnostics(title: str, columns: Sequence[Column], fits: Sequence[Fit]) -> Table:
    """Tabulate quantities by column name. The last two `columns` hold the worst ESS and R-hat."""

    def build_cell(fit: Fit, name: str) -> Cell:
        is_main = name in ("mean", "gini")
        return to_interval_cell(fit.quantities.get(name)) if is_main else fit.get_estimate(name)

    rows = []
    for fit in (fit for fit in fits if fit.status != "missing"):
        cells = [build_cell(fit, column.name) for column in columns[:-2]]
        rows.append(build_row(fit, [*cells, *find_worst_diagnostics(fit)]))
    return Table.from_fits(title, columns, rows, fits).drop_empty_columns()
