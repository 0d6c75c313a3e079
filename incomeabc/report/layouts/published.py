"""Layouts that reproduce the tables of the implemented papers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from incomeabc.analysis.fit_checks import split_variance
from incomeabc.measures.catalogue import TABLE2_ROWS, get_variance_names
from incomeabc.measures.summary import Quantity
from incomeabc.report.layouts.measures import describe_poverty_lines, list_parameters
from incomeabc.report.table import (
    Cell,
    Column,
    EstimateWithErrors,
    Row,
    Table,
    build_row,
    to_interval_cell,
)
from incomeabc.results.fit import Fit, describe_intervals
from incomeabc.text import escape_controls

_METHODS = {"independence-mh": "Bayes", "qml": "QML", "gmm": "GMM"}
_TITLE = "Estimates, with standard errors in parentheses and Monte Carlo errors in brackets"
_COLUMNS = (
    Column("quantity", text=True),
    Column("prediction", decimals=3),
    Column("lower", "lower\nbound", decimals=3),
    Column("upper", "upper\nbound", decimals=3),
    Column("sd_sampling", "sd from\nsampling", decimals=4),
    Column("sd_censoring", "sd from\ncensoring", decimals=4),
    Column("censoring_percent", "censoring,\n% of var.", integer=True),
)
_TABLE1 = {
    "pareto1_alpha": Column("α", decimals=3),
    "prior_alpha": Column("α_0", decimals=3),
    "pareto1_alpha_with_prior": Column("α_*", decimals=3),
    "pareto1_kl": Column("KL", decimals=3),
}
_TABLE2 = {
    "gini": Column("E(Gini)", decimals=3),
    "rho": Column("E(ρ)", decimals=3),
    "h_minus_beta": Column("E(h−β)", decimals=3),
    "pr_gini_above_sample": Column("Pr(G_B>G_y)", decimals=3),
    "gini_kl": Column("KL", decimals=3),
}
_TABLE4 = {
    "p95_error_bernstein": Column("Bernstein (%)", decimals=2),
    "p95_error_lognormal": Column("Lognormal (%)", decimals=2),
}


def build_table2(fits: Sequence[Fit]) -> Table:
    b_units = {fit.details.b_unit for fit in fits if "b" in fit.quantities}
    # One heading serves all rows, so runs that disagree are shown unscaled.
    b_unit = b_units.pop() if len(b_units) == 1 else 1
    parameters = {
        "a": (Column("α"), 1),
        "b": (Column("β" if b_unit == 1 else f"β/{b_unit:.12g}"), 1 / b_unit),
        "p": (Column("p"), 1),
        "q": (Column("q"), 1),
        "p_bar": (Column("p̄"), 1),
        "delta": (Column("δ"), 1),
        "t": (Column("t (%)", decimals=3), 100),
    }

    def build_cells(fit: Fit) -> list[Cell]:
        return [
            to_interval_cell(fit.quantities.get(name), scale)
            for name, (_, scale) in parameters.items()
        ]

    rows = [build_row(fit, build_cells(fit)) for fit in fits if fit.status != "missing"]
    columns = [column for column, _ in parameters.values()]
    title = f"Parameters: estimate over [{describe_intervals(fits)}]"
    table = Table.from_fits(title, columns, rows, fits).drop_empty_columns()
    return replace(table, has_paper_decimals=True, relabelled=list(parameters))


def build_table7(fits: Sequence[Fit]) -> Table:
    units = {unit: index for index, unit in enumerate(dict.fromkeys(fit.unit_id for fit in fits))}
    fits = [fit for fit in fits if fit.status != "missing"]
    fits.sort(key=lambda fit: (units[fit.unit_id], _get_method_label(fit)))
    names = {name: name for fit in fits for name in list_parameters(fit)}
    names |= {"Gini": "gini", "HC": "headcount"}
    cells = {label: [_build_error_cell(fit, name) for fit in fits] for label, name in names.items()}
    # The first group and the last, whose number may differ between units.
    counts = [len(fit.details.predicted_shares or ()) for fit in fits]
    last = str(max(counts)) if len(set(counts) - {0}) == 1 else "K"
    for label, groups in (("1", [1] * len(fits)), (last, counts)):
        for kind, heading in (("sample", f"s{label} emp"), ("predicted", f"ŝ{label}")):
            pairs = zip(fits, groups, strict=True)
            cells[heading] = [fit.get_estimate(f"{kind}_share_{k}") for fit, k in pairs]
    cells["acc-ratio"] = [fit.get_estimate("acceptance_rate") for fit in fits]
    rows = [
        Row({}, {"quantity": label}, row, "")
        for label, row in cells.items()
        if any(cell is not None for cell in row)
    ]
    notes = describe_poverty_lines(["headcount"], fits)
    return Table(_TITLE, _build_columns(fits), rows, notes=notes, has_status=False)


def _get_method_label(fit: Fit) -> str:
    return _METHODS.get(fit.result.method, fit.result.method) if fit.result else ""


def _build_error_cell(fit: Fit, name: str) -> Cell:
    estimate = fit.get_estimate(name)
    if estimate is None:
        return None
    return EstimateWithErrors(estimate, fit.quantities[name].sd, fit.get_estimate(f"nse_{name}"))


def _build_columns(fits: Sequence[Fit]) -> list[Column]:
    """Build one column per fit, naming the model if there are several, and the run if needed."""
    has_several_models = len({fit.model for fit in fits}) > 1
    parts = [
        [" ".join(fit.key.values()), _get_method_label(fit), fit.model * has_several_models]
        for fit in fits
    ]
    repeats = Counter(" ".join(labels) for labels in parts)
    columns = []
    for fit, labels in zip(fits, parts, strict=True):
        run = fit.run * (repeats[" ".join(labels)] > 1)
        status = f"({fit.status})" * (fit.status != "ok")
        lines = [part for part in [*labels, run, status] if part]
        columns.append(Column(" ".join(lines), "\n".join(map(escape_controls, lines)), decimals=4))
    return columns


def build_wealth_table2(fits: Sequence[Fit]) -> Table:
    """Tabulate the fits that decompose their variance into sampling and censoring."""
    fits = [fit for fit in fits if get_variance_names("mean")[0] in fit.quantities]
    rows = [
        build_row(fit, [heading, *_build_cells(fit, name)])
        for fit in fits
        for name, heading in TABLE2_ROWS.items()
    ]
    title = f"Posterior predictions and {describe_intervals(fits)}s"
    table = Table.from_fits(title, _COLUMNS, rows, fits).drop_empty_columns()
    return replace(table, relabelled=list(TABLE2_ROWS))


def _build_cells(fit: Fit, name: str) -> list[Cell]:
    row = fit.quantities.get(name) or Quantity(name, None)
    return [row.estimate, row.lower, row.upper, *split_variance(fit, name)]


def build_pareto_table1(fits: Sequence[Fit]) -> Table:
    title = "Pareto I on the top 5%: α from the survey, α_0 from the prior, α_* from both"
    return _tabulate_estimates(title, _TABLE1, fits)


def build_pareto_table2(fits: Sequence[Fit]) -> Table:
    return _tabulate_estimates("The Gini corrected by a Pareto tail", _TABLE2, fits)


def build_pareto_table4(fits: Sequence[Fit]) -> Table:
    title = "Each bulk's error in the share below the 95th percentile"
    return _tabulate_estimates(title, _TABLE4, fits, scale=100)


def _tabulate_estimates(
    title: str, columns: Mapping[str, Column], fits: Sequence[Fit], scale: float = 1
) -> Table:
    """Tabulate the models that have a Pareto tail. A failed unit gets an empty row."""
    tail_models = {fit.model for fit in fits if "gini_tail" in fit.quantities}
    fits = [fit for fit in fits if fit.model in tail_models and fit.status != "missing"]
    rows = [
        build_row(fit, [(value := fit.get_estimate(name)) and scale * value for name in columns])
        for fit in fits
    ]
    table = Table.from_fits(title, list(columns.values()), rows, fits).drop_empty_columns()
    return replace(table, relabelled=list(columns))
