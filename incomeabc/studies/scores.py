"""Bias, RMSE, coverage and width, each with its Monte Carlo error."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from incomeabc.measures.summary import Quantity
from incomeabc.numerics.arrays import Floats
from incomeabc.report.table import Cell, Column, Row, Table
from incomeabc.results.fit import Fit
from incomeabc.studies.samples import SAMPLE_COLUMN

Design = tuple[tuple[str, str], ...]

_SCORES = (("bias", 4), ("rmse", 4), ("coverage", 2), ("width", 4))
_COLUMNS = (
    Column("quantity", text=True),
    Column("truth", decimals=4),
    Column("samples", integer=True),
    Column("warned", integer=True),
    *(
        column
        for name, decimals in _SCORES
        for column in (Column(name, decimals=decimals), Column(f"{name}_se"))
    ),
)


def tabulate_scores(
    fits: Sequence[Fit], truths: Mapping[Design, Mapping[str, float]], names: Sequence[str]
) -> Table:
    """Tabulate the scores. A row has status `warning` if any sample failed or is unfinished."""
    grouped: dict[tuple[Design, str, str], list[Fit]] = defaultdict(list)
    for fit in fits:
        design = tuple(item for item in fit.key.items() if item[0] != SAMPLE_COLUMN)
        grouped[design, fit.run, fit.model].append(fit)
    rows, designs = [], list(truths)
    for design, run, model in sorted(grouped, key=lambda key: designs.index(key[0])):
        group = grouped[design, run, model]
        finished = [fit for fit in group if fit.result]
        for name in names:
            estimates = [fit.quantities.get(name, Quantity(name, None)) for fit in finished]
            estimates = [quantity for quantity in estimates if quantity.estimate is not None]
            if finished and not any(name in fit.quantities for fit in finished):
                continue
            truth = truths[design][name]
            warning_count = sum(fit.status == "warning" for fit in finished)
            cells = [name, truth, len(estimates), warning_count, *_compute_scores(estimates, truth)]
            status = "ok" if len(estimates) == len(group) else "warning"
            rows.append(Row({"fit": run, "model": model}, dict(design), cells, status))
    return Table("Monte Carlo study", _COLUMNS, rows, ("fit", "model"))


def to_display_table(table: Table) -> Table:
    """Put each score's standard error in the row below it, so that `table` fits a terminal."""
    start, rows = len(_COLUMNS) - 2 * len(_SCORES), []
    for row in table.rows:
        scores, errors = row.cells[start::2], row.cells[start + 1 :: 2]
        rows.append(row._replace(cells=[*row.cells[:start], *scores]))
        rows.append(row._replace(cells=["  ± error", *[None] * (start - 1), *errors]))
    return replace(table, columns=_COLUMNS[:start] + _COLUMNS[start::2], rows=rows)


def _compute_scores(estimates: Sequence[Quantity], truth: float) -> list[Cell]:
    errors = np.array([quantity.estimate for quantity in estimates], dtype=float) - truth
    bounds = [(q.lower, q.upper) for q in estimates if q.lower is not None]
    lower, upper = np.array(bounds, dtype=float).reshape(-1, 2).T
    mse, mse_se = _compute_mean_and_se(errors**2)
    rmse = None if mse is None else mse**0.5
    rmse_se = mse_se / (2 * rmse) if rmse and mse_se is not None else None
    # A fit that gives no interval, where others do, has not covered the truth.
    covered = np.append((lower <= truth) & (truth <= upper), np.zeros(errors.size - lower.size))
    coverage = _compute_mean_and_se(covered) if lower.size else (None, None)
    return [
        *_compute_mean_and_se(errors),
        rmse,
        rmse_se,
        *coverage,
        *_compute_mean_and_se(upper - lower),
    ]


def _compute_mean_and_se(values: Floats) -> tuple[float | None, float | None]:
    if values.size < 2:
        return None, None
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(values.size))
