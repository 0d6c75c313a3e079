"""Tables, reports and pools of the stored runs that a call of the API names."""

from collections.abc import Iterable, Sequence
from copy import copy
from pathlib import Path
from typing import NamedTuple

from incomeabc.errors import InputError
from incomeabc.execution.options import UnitFilter
from incomeabc.report.layouts.pools import POOL_LAYOUTS
from incomeabc.report.messages import (
    NOTE,
    Message,
    filter_relevant_messages,
    merge_fit_messages,
    sort_messages,
)
from incomeabc.report.tables import infer_format, render_with_notes, resolve_pool_layout
from incomeabc.results.fit import Fit
from incomeabc.results.request import SummaryRequest
from incomeabc.runs.discovery import collect_run_messages, open_runs, select_fits
from incomeabc.runs.protected_files import collect_protected_files
from incomeabc.runs.run import Run
from incomeabc.text import write_stderr
lazy from incomeabc.runs.pooling import Pools
lazy from incomeabc.runs.reporting import store_figure, store_report

PathLike = str | Path


class TableOptions(NamedTuple):
    """The arguments of `render_with_notes` that follow the fits."""

    layout: str | None
    format: str | None
    change: str | None
    digits: int | None
    common_mechanism: bool


def tabulate_runs(
    directories: Iterable[PathLike],
    only: UnitFilter,
    request: SummaryRequest,
    table: TableOptions,
    output: PathLike | None,
    pool: bool,
    populations: PathLike | None,
    overrides: Sequence[str],
) -> bytes:
    """Implement `incomeabc.summarize`, which documents the parameters."""
    output = None if output is None else _expand_path(output)
    layout, format = table.layout, table.format or infer_format(output)
    runs = open_runs(map(_expand_path, directories))
    protected = collect_protected_files([run.folder for run in runs], populations, overrides)
    if output is not None:
        protected.check_output(output)
    fits: Sequence[Fit]
    if pool or populations or overrides or layout in POOL_LAYOUTS:
        layout = resolve_pool_layout(layout, format, request, table.change)
        fits = Pools(runs, only, populations, overrides=overrides).fits_for(request)
        pool_messages = merge_fit_messages(fits)
    else:
        fits, pool_messages = select_fits(runs, only, request), []
    content, notes, displayed_quantities = render_with_notes(
        fits, layout, format, table.change, table.digits, table.common_mechanism
    )
    if output is not None:
        protected.write_output(output, content)
    messages = [*collect_run_messages(runs), *pool_messages]
    messages += [Message(NOTE, "", note) for note in notes]
    write_stderr(*map(str, sort_messages(filter_relevant_messages(messages, displayed_quantities))))
    return content


def report_runs(
    directories: Iterable[PathLike],
    only: UnitFilter,
    output: PathLike | None,
    figure: str | None,
    detail: int,
    across: str | None,
    figures: PathLike | None,
    figure_format: str | None,
    populations: PathLike | None,
    overrides: Sequence[str],
) -> Path:
    """Implement `incomeabc.write_report`, which documents the parameters."""
    runs = open_runs(map(_expand_path, directories))
    path = _expand_path(output or ("report.html" if figure is None else f"{figure}.pdf"))
    if figure is None:
        figures = None if figures is None else _expand_path(figures)
        messages = store_report(
            runs, only, path, detail, across, figures, figure_format, populations, overrides
        )
    elif figures or figure_format:
        raise InputError(
            "--figure writes one file, in the format that ends --output. Leave out --figures "
            "and --figure-format."
        )
    else:
        messages = store_figure(runs, only, figure, path, across, populations, overrides)
    write_stderr(*messages)
    return path


def open_pooled_runs(runs: Sequence[Run | PathLike]) -> list[Run]:
    """Open `runs` from their directories. A single `Run` is copied instead."""
    if not runs:
        raise InputError("name a run, or a directory of runs, to pool.")
    if len(runs) == 1 and isinstance(runs[0], Run):
        return [copy(runs[0])]
    return open_runs(run.folder if isinstance(run, Run) else _expand_path(run) for run in runs)


def _expand_path(path: PathLike) -> Path:
    return Path(path).expanduser()
