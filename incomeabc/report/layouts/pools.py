"""Tables of pools: main measures, inequality within and between units, and unit shares."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from incomeabc.numerics.arrays import Floats
from incomeabc.report.layouts.measures import describe_poverty_lines
from incomeabc.report.table import (
    MEASURE_COLUMN,
    Cell,
    Column,
    Interval,
    Row,
    Table,
    add_interval_title,
    build_interval_cells,
    build_row,
)
from incomeabc.results.fit import Fit
lazy from incomeabc.analysis.pooling.members import TOTAL_LABEL
lazy from incomeabc.analysis.pooling.pools import NAMES, PoolFit, iter_unit_shares

_MAIN_COLUMNS = (
    Column("units", integer=True),
    Column("coverage", decimals=3),
    Column("lined_up_share", "lined\nup", decimals=2),
    Column("gini", "Gini", decimals=4),
    Column("mean"),
    Column("top10_share", "top 10%\nshare", decimals=3),
    Column("headcount", decimals=4),
    Column("number_of_poor", "number\nof poor"),
)
_PARTS = ("within", "between", "overlap", "between_share")
_UNIT_HEADINGS = {
    "population_share": "share of\npeople",
    "income_share": "share of\nincome",
    "share_of_poor": "share of\nthe poor",
    "share_of_top10": "share of\ntop 10%",
    "share_of_top1": "share of\ntop 1%",
    "rank_of_p10": "rank of\nits P10",
    "rank_of_p50": "rank of\nits median",
    "rank_of_p90": "rank of\nits P90",
}


def tabulate_pools(fits: Sequence[Fit]) -> Table:
    names = [column.name for column in _MAIN_COLUMNS]
    rows = [build_row(fit, build_interval_cells(fit, names)) for fit in fits]
    table = Table.from_fits("Pools", _MAIN_COLUMNS, rows, fits)
    table = add_interval_title(table, fits).drop_empty_columns()
    note = "Coverage is the share of the known population that the pooled units hold."
    return replace(table, notes=[note, *describe_poverty_lines(names, fits)])


def tabulate_pool_split(fits: Sequence[Fit]) -> Table:
    names = dict.fromkeys(name for fit in fits for name in fit.quantities)
    measures = [name.removesuffix("_within") for name in names if name.endswith("_within")]
    levels = [name.removeprefix("gini_") for name in names if name.startswith("gini_between_")]
    parts = list(dict.fromkeys([*_PARTS, *levels]))
    rows = []
    for fit in fits:
        for measure in measures:
            cells = build_interval_cells(fit, [measure, *(f"{measure}_{part}" for part in parts)])
            if any(cell is not None for cell in cells):
                rows.append(build_row(fit, [measure, *cells]))
    columns = [MEASURE_COLUMN, Column("total", decimals=4)]
    columns += [Column(part, part.replace("_", "\n", 1), decimals=4) for part in parts]
    table = Table.from_fits("Inequality within and between units", columns, rows, fits)
    return add_interval_title(table, fits).drop_empty_columns()


def tabulate_pool_units(fits: Sequence[Fit]) -> Table:
    rows = []
    for fit in fits:
        is_total = fit.key.get("pool") == TOTAL_LABEL
        if not (is_total and isinstance(fit, PoolFit) and fit.pool and fit.result):
            continue
        for member, shares in iter_unit_shares(fit.pool):
            cells: list[Cell] = [None] * len(NAMES)
            if shares is not None:
                cells = list(map(_to_cell, shares.summarize_rows(fit.request.level)))
            if isinstance(member, str):
                total = build_row(fit, ["total", *cells])
                rows.append(total._replace(key={**fit.key, "pool": member}, status="ok"))
                continue
            statuses = [survey.fit.status for survey in member.surveys]
            status = "failed" if not statuses else "ok" if set(statuses) == {"ok"} else "warning"
            basis = member.basis if statuses else "absent" if member.is_absent else "left out"
            unit_key = {name: value for name, value in member.key.items() if name != "run"}
            source = {"run": member.key.get("run", fit.run), "model": fit.model}
            key = {**fit.key, **unit_key}
            rows.append(Row(source, key, [basis, *cells], status, fit.measured_by))
    columns = [Column("basis", text=True), *(Column(n, _UNIT_HEADINGS[n], 3) for n in NAMES)]
    title_suffix = f": estimate over [{100 * fits[0].request.level:.10g}% interval]"
    notes = ["A rank is the share of the whole that is poorer than that percentile of the unit."]
    table = Table("Each unit in the whole", columns, rows, ("run", "model"), notes=notes)
    return table.append_interval_title(title_suffix).drop_empty_columns()


def _to_cell(summary: Floats) -> Cell:
    estimate, lower, upper = summary.tolist()
    if np.isnan(estimate):
        return None
    return Interval(estimate, lower, upper) if upper - lower > 1e-12 else estimate


POOL_LAYOUTS = {
    "pools": tabulate_pools,
    "pool-split": tabulate_pool_split,
    "pool-units": tabulate_pool_units,
}
