"""Layouts of the missing rich: a correction by source, and the Gini's sensitivity to losses."""

from collections.abc import Sequence
from dataclasses import replace

from incomeabc.report.table import (
    QUANTITY_COLUMN,
    Cell,
    Column,
    Row,
    Table,
    build_row,
    to_interval_cell,
)
from incomeabc.results.details import CORRECTION_SUFFIX
from incomeabc.results.fit import Fit, describe_intervals
lazy from incomeabc.analysis import sensitivity

_SOURCE_INFIX = f"{CORRECTION_SUFFIX}_from_"
_HEADINGS = {"prior": "from the\nprior", "survey": "from the\nshape"}
PROBABILITY_COLUMNS = (
    Column("pr_misreporting", "Pr(mis-\nreporting)", probability=True),
    Column("pr_nonresponse", "Pr(non-\nresponse)", probability=True),
)
_NOTE = (
    "The parts sum to the correction. Each is what a source adds to those on its left: the "
    "mechanisms' prior, the survey's shape, and then any outside figures. The figure as reported "
    "is the fit's estimate for those who answer, so it may differ a little from the sample's."
)
_PEOPLE, _INCOME = (0.0, 0.1, 0.5, 1.0, 2.0), (0, 2, 5, 10, 20)  # in percent
_COLUMNS = (
    Column("shares", text=True),
    Column("missing_people_percent", "missing\npeople %", decimals=2),
    *(Column(f"gini_at_{k}_percent", f"income\n{k}%", decimals=3) for k in _INCOME),
    Column("own_income_percent", "fit's own\nincome %", decimals=1),
    Column("gini_at_own", "Gini\nthere", decimals=3),
    Column("gini", "fit's\nGini", decimals=3),
)
NO_DISTRIBUTION_NOTE = (
    "A fit's cells are empty if it has no reported distribution with a finite mean."
)


def tabulate_correction(fits: Sequence[Fit]) -> Table:
    """Tabulate the correction by source, with one row per fit and measure."""
    fits = [fit for fit in fits if has_attribution(fit)]
    sources = _list_sources(fits)
    rows = [
        build_row(fit, [name, *_build_cells(fit, name, sources), fit.get_estimate(name)])
        for fit in fits
        for name in _list_corrected_measures(fit)
    ]
    columns = [QUANTITY_COLUMN, *_build_columns(sources), _build_aligned_column("corrected")]
    title = f"What the corrections rest on: estimate over [{describe_intervals(fits)}]"
    return replace(Table.from_fits(title, columns, rows, fits), notes=[_NOTE])


def tabulate_gini_correction(fits: Sequence[Fit]) -> Table:
    """Tabulate the Gini's correction, with one row per fit and no corrected value."""
    fits = [fit for fit in fits if has_attribution(fit)]
    sources = _list_sources(fits)
    rows = []
    for fit in fits:
        probabilities = [fit.get_estimate(column.name) for column in PROBABILITY_COLUMNS]
        rows.append(build_row(fit, [*_build_cells(fit, "gini", sources), *probabilities]))
    title = "The Gini's correction, and the parts that sum to it"
    columns = [*_build_columns(sources), *PROBABILITY_COLUMNS]
    return Table.from_fits(title, columns, rows, fits).drop_empty_columns()


def has_attribution(fit: Fit) -> bool:
    return fit.has_mechanism and f"gini{CORRECTION_SUFFIX}" in fit.quantities


def _list_corrected_measures(fit: Fit) -> list[str]:
    names = (name for name in fit.quantities if name.endswith(CORRECTION_SUFFIX))
    return [name.removesuffix(CORRECTION_SUFFIX) for name in names]


def _list_sources(fits: Sequence[Fit]) -> list[str]:
    names = (name for fit in fits for name in fit.quantities if _SOURCE_INFIX in name)
    return list(dict.fromkeys(name.partition(_SOURCE_INFIX)[2] for name in names))


def _build_columns(sources: Sequence[str]) -> list[Column]:
    headings = [_HEADINGS.get(source, f"from {source}".replace("_", "\n", 1)) for source in sources]
    return [
        _build_aligned_column("observed", "as\nreported"),
        Column("correction", decimals=3),
        *(_build_aligned_column(f"from_{s}", h) for s, h in zip(sources, headings, strict=True)),
    ]


def _build_aligned_column(name: str, heading: str = "") -> Column:
    """Build a column with the precision of `correction`, so that the displayed parts add up."""
    return Column(name, heading, decimals=3, digits_from=("correction",))


def _build_cells(fit: Fit, name: str, sources: Sequence[str]) -> list[Cell]:
    return [
        fit.get_estimate(f"observed_{name}"),
        to_interval_cell(fit.quantities.get(f"{name}{CORRECTION_SUFFIX}")),
        *(fit.get_estimate(f"{name}{_SOURCE_INFIX}{source}") for source in sources),
    ]


def tabulate_sensitivity(fits: Sequence[Fit]) -> Table:
    rows: list[Row] = []
    notes = {sensitivity.ASSUMPTIONS_NOTE: None}
    for fit in (fit for fit in fits if fit.status != "missing"):
        if (reported := sensitivity.compute_reported_inequality(fit)) is None:
            rows.append(build_row(fit, [None] * len(_COLUMNS)))
            notes[NO_DISTRIBUTION_NOTE] = None
            continue
        for people in _PEOPLE:
            cells = ["assumed", *_build_gini_cells(reported, people), None, None, None]
            rows.append(build_row(fit, cells))
        if estimated := sensitivity.estimate_missing_shares(fit):
            cells = ["fit's own", *_build_gini_cells(reported, 100 * estimated.people)]
            gini_at_own = float(reported.compute_gini(*estimated))
            cells += [100 * estimated.income, gini_at_own, fit.get_estimate("gini")]
            rows.append(build_row(fit, cells))
            notes[sensitivity.MECHANISM_RANKS_NOTE] = None
    title = "The Gini if these shares of people and of income are missing"
    table = Table.from_fits(title, _COLUMNS, rows, fits).drop_empty_columns()
    return replace(table, notes=list(notes))


def _build_gini_cells(reported: sensitivity.ReportedInequality, people: float) -> list[Cell]:
    return [people, *reported.compute_gini(people / 100, [k / 100 for k in _INCOME]).tolist()]
