"""Tables of subgroups, and of inequality and poverty by subgroup, source and taxes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from incomeabc.analysis.resummarize import SUBGROUP, build_subgroup_fits, find_sample_row
from incomeabc.measures.summary import Quantity
from incomeabc.report.layouts.measures import describe_poverty_lines
from incomeabc.report.table import (
    MEASURE_COLUMN,
    Cell,
    Column,
    Row,
    Table,
    build_row,
    to_interval_cell,
)
from incomeabc.results.fit import Fit, describe_intervals

_SUBGROUPS = {
    "population_share": "share of\npeople",
    "income_share": "share of\nincome",
    "mean": "mean",
    "gini": "Gini",
    "theil": "Theil",
}
POVERTY_HEADINGS = {
    "arpr": "at risk",
    "headcount": "headcount",
    "poverty_gap": "gap",
    "poverty_severity": "severity",
}
_SOURCES = {
    "income_share": "share of\nincome",
    "gini_of": "own\nGini",
    "gini_correlation": "Gini\ncorrelation",
    "gini_contribution": "share of\nthe Gini",
    "gini_elasticity": "marginal\neffect",
}
REDISTRIBUTION_HEADINGS = {
    "gini_before": "Gini before",
    "gini": "Gini after",
    "redistribution": "Fall in the Gini",
    "reynolds_smolensky": "Reynolds-Smolensky",
    "reranking": "Reranking",
    "kakwani": "Kakwani",
    "net_tax_rate": "Net tax rate",
}
_PARTS = {"within": "within", "between": "between", "overlap": "overlap"}


class SubgroupDecomposition(NamedTuple):
    column: str  # that splits the survey; empty if there is only one
    measure: str
    rows: Mapping[str, Quantity | None]  # `total`, the parts, and `between_share`


def tabulate_subgroups(fits: Sequence[Fit]) -> Table:
    return _tabulate_by_subgroup("Subgroups", _SUBGROUPS, fits)


def tabulate_poverty(fits: Sequence[Fit]) -> Table:
    headings = {"population_share": "share of\npeople"}
    for name, heading in POVERTY_HEADINGS.items():
        headings |= {name: heading, f"{name}_contribution": f"share of\n{heading}"}
    table = _tabulate_by_subgroup("Poverty by subgroup", headings, fits)
    names = [column.name for column in table.columns]
    note = "At risk means below 60% of the whole survey's median."
    return replace(table, notes=[note, *describe_poverty_lines(names, fits)])


def tabulate_decomposition(fits: Sequence[Fit]) -> Table:
    headings = {"total": "total", **_PARTS, "between_share": "share\nbetween"}
    columns = [Column("split_by", "split by", text=True), MEASURE_COLUMN]
    rows = [
        build_row(
            fit, [column or None, measure, *(to_interval_cell(parts[part]) for part in headings)]
        )
        for fit in fits
        for column, measure, parts in iter_decompositions(fit)
    ]
    table = _build_table("Inequality within and between subgroups", columns, headings, rows, fits)
    if not any(str(row.cells[1]).startswith("atkinson") for row in rows):
        return table
    note = "Atkinson's parts do not add up: 1 − total = (1 − within)(1 − between)."
    return replace(table, notes=[note])


def tabulate_sources(fits: Sequence[Fit]) -> Table:
    rows = [
        build_row(fit, [source, *_build_cells(fit, [f"{name}_{source}" for name in _SOURCES])])
        for fit in fits
        for source in fit.details.sources
    ]
    table = _build_table("The Gini by source", [Column("source", text=True)], _SOURCES, rows, fits)
    note = "The marginal effect is the percentage change in the Gini when a source grows by 1%."
    return replace(table, notes=[note])


def tabulate_redistribution(fits: Sequence[Fit]) -> Table:
    headings = {name: _split_heading(text) for name, text in REDISTRIBUTION_HEADINGS.items()}
    rows = [
        build_row(fit, _build_cells(fit, headings))
        for fit in fits
        if find_sample_row(fit, "gini_before")
    ]
    return _build_table("Redistribution", [], headings, rows, fits)


def find_domains(fit: Fit) -> dict[str, Fit]:
    return {
        label: subgroup
        for label, subgroup in build_subgroup_fits(fit).items()
        if find_sample_row(subgroup, "mean")
    }


def iter_decompositions(fit: Fit) -> Iterator[SubgroupDecomposition]:
    for column, subgroup in {"": fit, **build_subgroup_fits(fit)}.items():
        for name in subgroup.quantities:
            measure = name.removeprefix("sample_").removesuffix("_within")
            is_decomposition = subgroup is not fit or name in fit.details.splits
            if is_decomposition and name.endswith("_within"):
                rows = {"total": find_sample_row(fit, measure)}
                for part in (*_PARTS, "between_share"):
                    rows[part] = find_sample_row(subgroup, f"{measure}_{part}")
                yield SubgroupDecomposition(column, measure, rows)


def _tabulate_by_subgroup(title: str, headings: Mapping[str, str], fits: Sequence[Fit]) -> Table:
    rows = [
        build_row(fit, [label, *_build_cells(subgroup, headings)])
        for fit in fits
        for label, subgroup in find_domains(fit).items()
    ]
    return _build_table(title, [Column(SUBGROUP, text=True)], headings, rows, fits)


def _build_cells(fit: Fit, names: Iterable[str]) -> list[Cell]:
    return [to_interval_cell(find_sample_row(fit, name)) for name in names]


def _build_table(
    title: str,
    labels: Sequence[Column],
    headings: Mapping[str, str],
    rows: Sequence[Row],
    fits: Sequence[Fit],
) -> Table:
    columns = [*labels, *(Column(name, heading, decimals=3) for name, heading in headings.items())]
    level = describe_intervals(fits).partition(" ")[0]
    title += f", from the records: estimate over [{level} interval]"
    return Table.from_fits(title, columns, rows, fits).drop_empty_columns()


def _split_heading(heading: str) -> str:
    first, space, rest = heading.replace("-", "- ").rpartition(" ")
    return f"{first}\n{rest}" if space else rest


DECOMPOSITION_LAYOUTS = {
    "subgroups": tabulate_subgroups,
    "poverty": tabulate_poverty,
    "decomposition": tabulate_decomposition,
    "sources": tabulate_sources,
    "redistribution": tabulate_redistribution,
}
