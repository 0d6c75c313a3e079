"""The report: one HTML file that needs no network and has no scripts."""

from collections.abc import Mapping, Sequence, Sized
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from incomeabc.analysis.pooling.pools import PoolFit
from incomeabc.analysis.selection import (
    ALL_FITS_HINT,
    MAX_LISTED_FITS,
    find_wave_column,
    group_wave_series,
    select_best_fits,
    select_detail_fits,
    truncate_fits,
)
from incomeabc.errors import IncomeabcError, InputError, suggest_choice
from incomeabc.report.formats.markup import TextGrid, build_text_grid
from incomeabc.report.gallery import FigureRenderer, Image
from incomeabc.report.layouts.changes import tabulate_changes
from incomeabc.report.layouts.pools import tabulate_pool_split, tabulate_pools
from incomeabc.report.messages import (
    NOTE,
    Message,
    collect_messages,
    format_fit_messages,
    format_status_counts,
    group_by_problem,
    group_messages,
)
from incomeabc.report.methods.paragraph import Methods, describe_methods
from incomeabc.report.table import Table
from incomeabc.report.tables import build_default_tables
from incomeabc.results.fit import Fit, format_labels
from incomeabc.results.request import FIGURE_FORMATS
from incomeabc.text import escape_controls, join_truncated
from incomeabc.version import __version__

_MAX_SERIES, _MAX_DESCRIBED_RUNS = 12, 20
_MAX_NOTEBOOK_FITS = 30
_MAX_ROWS = 4 * MAX_LISTED_FITS  # of a table with several for each fit


class HtmlPage(NamedTuple):
    html: bytes
    figures: dict[str, bytes]  # by file name
    messages: list[str]
    bibtex: str


def build_page(
    fits: Sequence[Fit],
    caveats: Sequence[str],
    run_notes: Sequence[tuple[str, str]],
    detail: int,
    across: str | None,
    figure_format: str | None,
    pooled: Sequence[PoolFit] = (),
    versions: Mapping[str, str] | None = None,
) -> HtmlPage:
    """Build the report, with per-fit figures for `detail` fits. `across` is the wave column."""
    if detail < 0:
        raise InputError(f"--detail is a number of fits, and cannot be {detail}.")
    if figure_format is not None and figure_format not in FIGURE_FORMATS:
        hint = suggest_choice(figure_format, FIGURE_FORMATS)
        raise InputError(f"unknown figure format '{figure_format}'. {hint}")
    renderer, preferred = FigureRenderer(figure_format), select_best_fits(fits, averages=True)
    column = find_wave_column(preferred, across)
    series = group_wave_series(preferred, column)
    plotted_series = dict(list(series.items())[:_MAX_SERIES])
    wave_fits = [fit for members in plotted_series.values() for fit in members]
    pool_images = renderer.render_pools(pooled)
    overall = renderer.render_units(preferred) if len(wave_fits) < len(preferred) else []
    overall += renderer.render_waves(plotted_series, str(column))
    tail_images = renderer.render_tails(preferred, column)
    candidates = select_detail_fits(fits)
    detailed = list(zip(format_labels(candidates), candidates[:detail], strict=False))
    details = [(label, fit, renderer.render_fit(label, fit, fits)) for label, fit in detailed]
    table_fits = truncate_fits(fits)
    tables = _build_grids(build_default_tables(table_fits))
    pool_tables = _build_grids(
        [layout(pooled) for layout in (tabulate_pools, tabulate_pool_split) if pooled]
    )
    runs = list(dict.fromkeys(fit.run for fit in fits))
    described_runs = set(runs[:_MAX_DESCRIBED_RUNS])
    limits = {
        "series": _describe_limit(
            "series are drawn across waves and have their changes listed", plotted_series, series
        ),
        "fits": _describe_limit(
            "fits have figures of their own", detailed, candidates, ", or raise --detail"
        ),
        "runs": _describe_limit("runs have their methods described", described_runs, runs),
    }
    messages = [*_group_run_notes(run_notes, runs), *collect_messages(fits)]
    messages += [
        m._replace(location=f"pools ({m.location or 'all'})") for m in collect_messages(pooled)
    ]
    described_fits = [fit for fit in fits if fit.run in described_runs]
    try:
        methods = describe_methods(described_fits, versions or {}, pooled)
    except (IncomeabcError, LookupError) as error:  # a corrupt result is not fatal
        methods = Methods("", "")
        renderer.errors.append(f"the methods paragraph is left out: {error!r}")
    truncation_note = (
        f"Tables show the first {len(table_fits)} of {len(fits):,} fits. {ALL_FITS_HINT}"
    )
    # The first figure and table are moved from their own sections to the top.
    lead_images = _extract_first_image(pool_images, overall, *(images for _, _, images in details))
    html = _render_template(
        "page.html",
        title=join_truncated(runs),
        version=__version__,
        caveats=caveats,
        status_counts=format_status_counts(fits)
        + (f" {format_status_counts(pooled, 'pool')}" if pooled else ""),
        lead_images=lead_images,
        main_tables=[*pool_tables[:1], *tables[:1]],
        truncation_note=truncation_note if len(table_fits) < len(fits) else "",
        status_groups=group_by_problem(fits),
        warnings=[message for message in messages if message.kind != NOTE],
        notes=[message for message in messages if message.kind == NOTE],
        tables=tables[1:],
        pools=pool_tables[1:],
        pool_figures=pool_images,
        overall=overall + tail_images,
        changes=_build_change_grids(wave_fits, str(column), renderer.errors),
        limits=limits,
        methods=methods,
        details=details,
        has_ranked_models=len(preferred) < len(fits),
    )
    stderr_lines = [f"warning: {failure}" for failure in dict.fromkeys(renderer.errors)]
    stderr_lines += [f"note: {limit}" for limit in limits.values() if limit]
    return HtmlPage(html.encode(), renderer.files, stderr_lines, methods.bibtex)


def render_notebook_html(title: str, fits: Sequence[Fit], caveats: Sequence[str]) -> str:
    """Return an HTML fragment with the default tables and their warnings."""
    displayed = fits[:_MAX_NOTEBOOK_FITS]
    return _render_template(
        "notebook.html",
        title=title,
        status_counts=format_status_counts(fits),
        caveats=caveats,
        tables=_build_grids(build_default_tables(displayed)),
        truncated_count=len(displayed) if len(displayed) < len(fits) else 0,
        messages=format_fit_messages(fits, notes=False),
    )


def _group_run_notes(run_notes: Sequence[tuple[str, str]], runs: Sequence[str]) -> list[Message]:
    indices = {run: index for index, run in enumerate(dict.fromkeys([*runs, *dict(run_notes)]))}
    notes = ((NOTE, indices[run], note) for run, note in run_notes)
    hint = "`summarize` prints each run's."
    return group_messages(notes, list(indices).__getitem__, len(indices), hint)


def _extract_first_image(*sections: list[Image]) -> list[Image]:
    first = next((images for images in sections if images and images[0].source), None)
    return [first.pop(0)] if first else []


def _build_grids(tables: Sequence[Table]) -> list[TextGrid]:
    return [
        build_text_grid(
            table if len(table.rows) <= _MAX_ROWS else table.truncate_rows(_MAX_ROWS, ALL_FITS_HINT)
        )
        for table in tables
        if table.rows
    ]


def _describe_limit(description: str, included: Sized, available: Sized, remedy: str = "") -> str:
    if len(included) == len(available):
        return ""
    return (
        f"Only {len(included):,} of the {len(available):,} {description}. Pick others with "
        f"--only{remedy}."
    )


def _build_change_grids(fits: Sequence[Fit], column: str, errors: list[str]) -> list[TextGrid]:
    try:
        return _build_grids([tabulate_changes(fits, column)] if fits else [])
    except IncomeabcError as error:  # such as a corrupt chain
        errors.append(f"the changes are left out: {error}")
        return []


def _render_template(template: str, **values: object) -> str:
    environment = Environment(
        loader=PackageLoader("incomeabc.report", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: escape_controls(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(values)
