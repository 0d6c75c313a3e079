"""Writing of a report's page, figures and bibliography."""

import hashlib
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from incomeabc.analysis.pooling.pools import PoolFit
from incomeabc.errors import InputError
from incomeabc.execution.options import UnitFilter
from incomeabc.report.figures.canvas import apply_style, encode_figure
from incomeabc.report.figures.pools import POOL_FIGURES
from incomeabc.report.gallery import FIT_FIGURES, plot_named_figure
from incomeabc.report.messages import merge_fit_messages
from incomeabc.report.page import build_page
from incomeabc.results.request import FIGURE_FORMATS
from incomeabc.runs.discovery import collect_run_messages, select_fits
from incomeabc.runs.pooling import Pools
from incomeabc.runs.protected_files import collect_protected_files, write_user_file
from incomeabc.runs.run import Run
from incomeabc.text import format_count


def store_bibliography(report: Path, bibtex: str) -> Path:
    """Write `bibtex` under the stem of `report`, or else the first free `<stem>-<n>.bib`."""
    numbered = (report.with_name(f"{report.stem}-{number}.bib") for number in count(2))
    path = report.with_suffix(".bib")
    while not _can_overwrite(path):
        path = next(numbered)
    write_user_file(path, _add_checksum(bibtex.encode()))
    return path


def _add_checksum(entries: bytes) -> bytes:
    digest = hashlib.sha256(entries).hexdigest()[:12]
    return f"% From incomeabc, which replaces it unless edited. {digest}\n".encode() + entries


def _can_overwrite(path: Path) -> bool:
    try:
        content = path.read_bytes() if path.is_file() else None
    except OSError:
        return False
    if content is None:
        return not (path.exists() or path.is_symlink())
    return content == _add_checksum(content.partition(b"\n")[2])


def store_report(
    runs: Sequence[Run],
    only: UnitFilter,
    path: Path,
    detail: int,
    across: str | None,
    figures: Path | None,
    figure_format: str | None,
    populations: str | Path | None = None,
    overrides: Sequence[str] = (),
) -> list[str]:
    """Write the report and return user messages. `figures` defaults to a sibling of `path`."""
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise InputError(
            f"cannot write a report to {path}. Name a file that ends in .html, or one figure "
            "with --figure."
        )
    if figures or figure_format:
        figures = figures or path.with_name(f"{path.stem}-figures")
        figure_format = figure_format or "pdf"
    protected = collect_protected_files([run.folder for run in runs], populations, overrides)
    protected.check_output(path)
    fits = select_fits(runs, only)
    caveats = [line for run in runs if run.selected for line in run.caveats()]
    data_notes = [
        (run.name, note) for run in runs if run.selected for note in run.manifest.diagnostics
    ]
    pools, pool_errors = _build_pools(runs, only, populations, overrides)
    caveats += pool_errors
    versions = {run.name: run.version for run in runs}
    page = build_page(fits, caveats, data_notes, detail, across, figure_format, pools, versions)
    protected.write_output(path, page.html)
    written = str(path)
    if page.bibtex:
        written += f" and {store_bibliography(path, page.bibtex)}"
    if figures:
        for name, content in page.figures.items():
            protected.write_output(figures / name, content)
        written += f", and {format_count(len(page.figures), 'figure')} to {figures}"
    return [*(f"warning: {line}" for line in caveats), *page.messages, f"Wrote {written}."]


def store_figure(
    runs: Sequence[Run],
    only: UnitFilter,
    name: str,
    path: Path,
    across: str | None,
    populations: str | Path | None,
    overrides: Sequence[str],
) -> list[str]:
    """Write the figure `name` to `path`, and return its warnings and caption for the user."""
    format = path.suffix.lower().removeprefix(".")
    if format not in FIGURE_FORMATS or path.is_dir():
        extensions = ", ".join(f".{extension}" for extension in FIGURE_FORMATS)
        raise InputError(f"cannot write a figure to {path}. End its name in one of {extensions}.")
    protected = collect_protected_files([run.folder for run in runs], populations, overrides)
    protected.check_output(path)
    fits = select_fits(runs, only)
    pools: list[PoolFit] = []
    pool_errors: list[str] = []
    if name not in FIT_FIGURES:  # pooling is slow, and single-fit figures do not use it
        pools, pool_errors = _build_pools(runs, only, populations, overrides)
    if name in POOL_FIGURES and pool_errors:
        raise InputError(pool_errors[0])
    plot = plot_named_figure(fits, name, across, pools, "--only")
    with apply_style():
        protected.write_output(path, encode_figure(plot.figure, format))
    warnings = collect_run_messages(runs, notes=False)
    if name in POOL_FIGURES:
        warnings += merge_fit_messages(pools, notes=False)
    return [*map(str, warnings), f"Wrote {path}. Caption: {plot.caption}"]


def _build_pools(
    runs: Sequence[Run], only: UnitFilter, populations: str | Path | None, overrides: Sequence[str]
) -> tuple[list[PoolFit], list[str]]:
    """Return the pools that the call or a spec requests, and messages if a spec's pools fail."""
    if populations or overrides:
        return Pools(runs, only, populations, overrides=overrides).fits, []
    if not any(run.manifest.spec.get("pool") for run in runs if run.selected):
        return [], []
    try:
        return Pools(runs, only).fits, []
    except InputError as error:  # the units' results are still reported
        return [], [f"The pools are left out: {error}"]
