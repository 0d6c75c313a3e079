"""Tables that compare two units: changes, reversals, growth, poverty change and dominance."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from incomeabc.analysis.changes import (
    COMPARISON_ERRORS,
    SERIES_BREAK_NOTE,
    Change,
    ComparisonChanges,
    FitComparison,
    build_comparisons,
    get_pool_poverty_line,
    has_same_data,
    iter_changes,
)
from incomeabc.analysis.resummarize import expand_subgroups
from incomeabc.analysis.selection import count_years_between
from incomeabc.analysis.sensitivity import ASSUMPTIONS_NOTE, compute_reversal
from incomeabc.errors import InputError
from incomeabc.growth import incidence, poverty, stochastic_dominance
from incomeabc.measures.catalogue import POVERTY_NAMES
from incomeabc.report.layouts.correction import NO_DISTRIBUTION_NOTE
from incomeabc.report.layouts.measures import describe_filter_effect
from incomeabc.report.table import (
    BOUND_COLUMNS,
    QUANTITY_COLUMN,
    Cell,
    Column,
    Interval,
    Row,
    Table,
)
from incomeabc.results.fit import Fit, add_interval_suffix
from incomeabc.results.records import QuantityRole
from incomeabc.results.request import SummaryRequest
from incomeabc.text import join_truncated
lazy from incomeabc.analysis.common_mechanism import (
    CommonChanges,
    CommonMechanismError,
    compute_common_changes,
)

_DEFAULT_QUANTITIES = ("gini", "mean", "top10_share", "headcount")
_UNCORRECTED_ROLES = QuantityRole.SAMPLE, QuantityRole.OBSERVED
_LABEL_COLUMNS = Column("from", text=True), Column("to", text=True)
_ESTIMATE_COLUMN = Column("estimate", decimals=4, digits_from=BOUND_COLUMNS)
_CHANGE_COLUMNS = (
    *(replace(_ESTIMATE_COLUMN, name=name) for name in ("change", "sd", *BOUND_COLUMNS)),
    Column("pr_rise", "Pr(rise)", probability=True),
)
_COMMON_COLUMNS = [replace(c, name=f"common_{c.name}", heading="") for c in _CHANGE_COLUMNS]
_COMPACT_COLUMNS = (
    Column("change", "independent", decimals=4),
    Column("pr_rise", "Pr(rise)", probability=True),
    Column("common_change", "common", decimals=4),
    Column("common_pr_rise", "Pr(rise)", probability=True),
)
_INDEPENDENT_NOTE = (
    "Each unit's correction is taken as independent. If the rich go missing alike in both, "
    "--common-mechanism gives the change that follows."
)
_COMMON_NOTE = (
    "The common case assumes that the rich go missing alike in both units, which the surveys can "
    "seldom confirm. The other takes the two corrections as independent."
)
_REVERSAL_COLUMNS = (
    Column("reported_change", "reported\nchange", decimals=4),
    Column("reverses_if_missing_in", "reverses if\nmissing in", text=True),
    Column("people_percent", "people\n%", decimals=3),
    Column("income_percent", "or\nincome %", decimals=2),
    Column("own_people_percent", "fits' gap,\npeople %", decimals=3),
    Column("own_income_percent", "fits' gap,\nincome %", decimals=2),
    Column("corrected_change", "corrected\nchange", decimals=4),
)
_REVERSAL_NOTE = (
    "A change in the reported Gini reverses if the side with the lower Gini misses this share of "
    "people, or else of income, and the other none. If both miss a little, it is nearly the gap "
    "needed between them. A cell is empty if no share is enough."
)
_SHARE_GAP_NOTE = "The fits' gap is how much more their own corrections find missing on that side."
_VENTILES = np.arange(1, 20) / 20
_RATES = ("growth", "lower", "upper", "band_lower", "band_upper")
_BANDS_NOTE = (
    "Growth is a fraction. `lower` and `upper` hold at any one rank, and the band at all the "
    "listed ranks at once."
)
_COMPONENTS_NOTE = (
    "Growth and redistribution are Datt and Ravallion's, with `from` as the reference. Each "
    "Shapley part adds half the residual, so those two sum to the change."
)
_NO_LINE = "there is no poverty line. Give --poverty-line."


class _ComparisonRows(NamedTuple):
    cells: Sequence[Sequence[Cell]]  # of each row
    notes: Sequence[str] = ()


def _build_row(comparison: FitComparison, cells: Sequence[Cell]) -> Row:
    before, after = comparison.before, comparison.after
    source = {"run": " to ".join(dict.fromkeys([before.run, after.run])), "model": after.model}
    key = {name: value for name, value in after.key.items() if name != comparison.column}
    return Row(source, key, [*comparison.values, *cells], comparison.status, after.measured_by)


def _build_table(
    title: str, columns: Sequence[Column], rows: Sequence[Row], notes: Iterable[str]
) -> Table:
    notes = list(dict.fromkeys(notes))
    return Table(title, [*_LABEL_COLUMNS, *columns], rows, ("run", "model"), notes=notes)


def tabulate_changes(fits: Sequence[Fit], across: str, common_mechanism: bool = False) -> Table:
    """Tabulate differences between units. For `across`, see `build_comparisons`."""
    if fits[0].request.quantities:
        fits = expand_subgroups(fits)
    column, comparisons = build_comparisons(fits, across)
    names = fits[0].request.quantities or [
        name for name in _DEFAULT_QUANTITIES if any(name in fit.quantities for fit in fits)
    ]
    results = list(iter_changes(comparisons, names))
    columns = [QUANTITY_COLUMN, *_CHANGE_COLUMNS]
    notes = [note for result in results for note in result.notes]
    if common_mechanism:
        rows, common_notes = _build_common_rows(results)
        columns += _COMMON_COLUMNS
        notes += common_notes
    else:
        rows = [
            _build_row(comparison, [name, *change])
            for comparison, changes, _ in results
            for name, change in changes.items()
        ]
        if any(fit.has_mechanism and fit.details.approach == "anchored" for fit in fits):
            notes.append(_INDEPENDENT_NOTE)
    title = add_interval_suffix(f"Changes across {column},", fits)
    return _build_table(title, columns, rows, [*notes, *describe_filter_effect(names, fits)])


def _build_common_rows(results: Sequence[ComparisonChanges]) -> tuple[list[Row], list[str]]:
    """Return rows with the independent and the common-mechanism change, and their notes."""
    rows, notes, errors, has_common_case = [], [_COMMON_NOTE], [], False
    labels_by_note: dict[str, list[str]] = {}
    for comparison, changes, _ in results:
        before, after = comparison.before, comparison.after
        is_comparable = not (has_same_data(before, after) or comparison.has_series_break)
        common = CommonChanges({}, [], [])
        problems: list[str] = []
        try:
            if comparison.is_corrected and before.result and after.result and is_comparable:
                common = compute_common_changes(before, after, list(changes))
                problems, has_common_case = [*common.warnings], True
        except CommonMechanismError as error:
            errors.append(str(error))
            problems = [f"No common case: {error}"]
        row = _build_row(comparison, [])
        label = ", ".join([*row.key.values(), after.model, " to ".join(comparison.values)])
        for problem in problems:
            labels_by_note.setdefault(problem.removesuffix("."), []).append(label)
        notes += common.notes
        status = "warning" if common.warnings and row.status == "ok" else row.status
        for name, change in changes.items():
            common_change = change
            is_corrected = comparison.is_corrected and change.estimate is not None
            if is_corrected and after.require_result().get_role(name) not in _UNCORRECTED_ROLES:
                common_change = common.changes.get(name, Change())
                if common.changes and name not in common.changes:
                    notes.append("The common case gives measures, and no parameters or tests.")
            cells = [*row.cells, name, *change, *common_change]
            rows.append(row._replace(cells=cells, status=status))
    if not has_common_case:
        errors += [
            "it needs two finished fits of different data, each corrected for the missing rich."
        ]
        raise InputError(f"--common-mechanism: {errors[0]}")
    notes += [f"{text} ({join_truncated(labels)})." for text, labels in labels_by_note.items()]
    return rows, notes


def to_compact_table(table: Table) -> Table:
    """Merge each case's change and interval into one cell, so that `table` fits a page."""

    def merge_cells(change: Any, sd: Cell, lower: Any, upper: Any, pr_rise: Cell) -> list[Cell]:
        return [change if lower is None else Interval(change, lower, upper), pr_rise]

    rows = []
    for row in table.rows:
        cells = [*row.cells[:3], *merge_cells(*row.cells[3:8]), *merge_cells(*row.cells[8:])]
        rows.append(row._replace(cells=cells))
    return replace(table, columns=[*table.columns[:3], *_COMPACT_COLUMNS], rows=rows)


def tabulate_reversals(fits: Sequence[Fit], across: str) -> Table:
    """Tabulate the missing shares that reverse each change in the Gini."""
    column, comparisons = build_comparisons(fits, across)
    rows, notes = [], [_REVERSAL_NOTE, ASSUMPTIONS_NOTE]
    for comparison in comparisons:
        cells: list[Cell] = [None] * len(_REVERSAL_COLUMNS)
        if comparison.has_series_break:
            notes.append(SERIES_BREAK_NOTE)
        elif reversal := compute_reversal(comparison):
            shares = [*reversal.required_shares, *(reversal.share_gap or (None, None))]
            percents = [None if share is None else 100 * share for share in shares]
            cells = [reversal.reported_change, reversal.side, *percents, reversal.corrected_change]
            notes += [_SHARE_GAP_NOTE] * bool(reversal.share_gap)
        else:
            notes.append(NO_DISTRIBUTION_NOTE)
        rows.append(_build_row(comparison, cells))
    title = f"Where changes in the Gini across {column} would reverse"
    return _build_table(title, _REVERSAL_COLUMNS, rows, notes).drop_empty_columns()


@dataclass(frozen=True)
class _ComparisonLayout:
    """A table that compares two units' distributions."""

    title: str  # with a field for the column
    note: str
    columns: Sequence[Column]
    build_rows: Callable[[FitComparison], _ComparisonRows]

    def build_table(self, fits: Sequence[Fit], across: str | None) -> Table:
        column, comparisons = build_comparisons(fits, across)
        rows, notes = [], [self.note]
        for comparison in comparisons:
            result = self._try_build_rows(comparison)
            notes += result.notes
            for cells in result.cells or [[None] * len(self.columns)]:
                rows.append(_build_row(comparison, cells))
        return _build_table(self.title.format(column), self.columns, rows, notes)

    def _try_build_rows(self, comparison: FitComparison) -> _ComparisonRows:
        if not (comparison.before.result and comparison.after.result):
            return _ComparisonRows([], ["A row is empty where either fit has no result."])
        try:
            cells, notes = self.build_rows(comparison)
            return _ComparisonRows(cells, [*comparison.notes, *notes])
        except COMPARISON_ERRORS as error:
            return _ComparisonRows([], [f"Left empty: {error}"])


def tabulate_incidence(fits: Sequence[Fit], across: str | None) -> Table:
    request = fits[0].request

    def build_rows(step: FitComparison) -> _ComparisonRows:
        curve = incidence.compute_incidence(step.pair, request.ranks or _VENTILES)
        variants = [curve, curve.annualised(step.years)] if step.years else [curve]
        rates = np.column_stack([getattr(variant, name) for variant in variants for name in _RATES])
        rows = [("quantile", rank, values) for rank, values in zip(curve.ranks, rates, strict=True)]
        mean_rates = [rate for variant in variants for rate in (*variant.mean, math.nan, math.nan)]
        rows.append(("mean", math.nan, mean_rates))
        padding = [None] * len(_RATES) * (not step.years)
        cells = [[kind, *_to_cells([rank, *values]), *padding] for kind, rank, values in rows]
        notes = [incidence.NOT_POSITIVE_NOTE] * incidence.has_undefined_ranks(step.pair, curve)
        return _ComparisonRows(cells, notes)

    names = dict.fromkeys(_RATES, BOUND_COLUMNS)
    names |= {f"annual_{name}": ("annual_lower", "annual_upper") for name in _RATES}
    columns = [
        Column("of", text=True),
        Column("rank", decimals=3),
        *(Column(name, name.replace("_", "\n"), 3, digits_from=names[name]) for name in names),
    ]
    layout = _ComparisonLayout("Growth incidence across {}", _BANDS_NOTE, columns, build_rows)
    table = layout.build_table(fits, across)
    table = table.append_interval_title(f", with {_describe_level(request)} bands")
    # Annual rates are shown only where the values are years.
    column_count = len(table.columns) - len(_RATES)
    if any(count_years_between(*map(str, row.cells[:2])) for row in table.rows):
        return table
    rows = [row._replace(cells=row.cells[:column_count]) for row in table.rows]
    return replace(table, columns=table.columns[:column_count], rows=rows)


def tabulate_poverty_change(fits: Sequence[Fit], across: str | None) -> Table:
    request = fits[0].request
    if invalid := [name for name in request.quantities if name not in POVERTY_NAMES]:
        raise InputError(f"poverty-change splits {', '.join(POVERTY_NAMES)}, and not {invalid[0]}.")
    has_line = any(fit.poverty_line or get_pool_poverty_line(fit) for fit in fits)
    if any(fit.result for fit in fits) and not has_line:
        raise InputError(f"poverty-change: {_NO_LINE}")

    def build_rows(step: FitComparison) -> _ComparisonRows:
        if (lines := step.lines) is None:
            return _ComparisonRows([], [f"Left empty where {_NO_LINE}"])
        cells: list[list[Cell]] = []
        notes = [poverty.DIFFERENT_LINES_NOTE] * (lines[0] != lines[1] and not step.prices)
        for name in request.quantities or ("headcount",):
            split = poverty.decompose_poverty_change(step.pair, name, lines)
            cells += [
                [name, part, *_to_cells([*result, *lines])]
                for part, result in split._asdict().items()
            ]
            notes += [poverty.UNDEFINED_NOTE] * math.isnan(split.growth.estimate)
        return _ComparisonRows(cells, notes)

    columns = [
        QUANTITY_COLUMN,
        Column("part", text=True),
        *(replace(_ESTIMATE_COLUMN, name=name) for name in ("estimate", *BOUND_COLUMNS)),
        *(Column(f"{side}_line", f"{side}\nline", 2) for side in ("from", "to")),
    ]
    title = "Changes in poverty across {}"
    layout = _ComparisonLayout(title, _COMPONENTS_NOTE, columns, build_rows)
    table = layout.build_table(fits, across)
    return table.append_interval_title(f", with {_describe_level(request)} intervals")


def tabulate_dominance(fits: Sequence[Fit], across: str | None) -> Table:
    ranks = np.array(fits[0].request.ranks or stochastic_dominance.CENTRAL_PERCENTILES)

    def build_rows(step: FitComparison) -> _ComparisonRows:
        result = stochastic_dominance.compute_dominance(step.pair, ranks)
        cells: list[list[Cell]] = [
            [order, *_to_cells([ranks[0], ranks[-1], *probabilities])]
            for order, probabilities in result._asdict().items()
        ]
        notes = stochastic_dominance.explain_undefined_orders(step.pair, result)
        return _ComparisonRows(cells, notes)

    columns = [
        Column("order", text=True),
        Column("lowest_rank", "lowest\nrank", 2),
        Column("highest_rank", "highest\nrank", 2),
        Column("pr_to_dominates", "Pr(to\ndominates)", probability=True),
        Column("pr_from_dominates", "Pr(from\ndominates)", probability=True),
        Column("pr_neither", "Pr(neither)", probability=True),
    ]
    note = (
        f"One unit dominates if its curve is nowhere below the other's at these {ranks.size} "
        "ranks, and somewhere above it. Nothing is said of other ranks."
    )
    layout = _ComparisonLayout("Dominance across {}", note, columns, build_rows)
    return layout.build_table(fits, across)


def _describe_level(request: SummaryRequest) -> str:
    return f"{100 * request.level:.10g}% equal-tailed"


def _to_cells(numbers: Iterable[float]) -> list[Cell]:
    return [None if math.isnan(number) else float(number) for number in numbers]
