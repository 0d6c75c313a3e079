"""The command line. It imports the API lazily, so that `--help` is fast."""

import atexit
import gc
import os
import shlex
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from incomeabc import cli_options as opt
from incomeabc.errors import IncomeabcError, InputError
from incomeabc.execution.cpus import SINGLE_BLAS_THREAD_ENV
from incomeabc.execution.worker import configure_process, defer_numpy_submodules
from incomeabc.results.request import DEFAULT_DETAIL_COUNT
from incomeabc.version import __version__
lazy from incomeabc import api
lazy from incomeabc.execution.interrupts import Interrupted
lazy from incomeabc.report.formats.frames import encode_csv
lazy from incomeabc.report.tables import render_preview
lazy from incomeabc.runs.project_files import is_undecided
lazy from incomeabc.studies.samples import simulate_to_file
lazy from incomeabc.text import write_stderr

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 done; 1 some unit failed and the others are stored; 2 bad call, spec "
    "or file, and nothing run; 3 with --strict, some unit did not converge.",
)


def _show_version(is_requested: bool) -> None:
    if is_requested:
        typer.echo(f"incomeabc {__version__}")
        raise typer.Exit


@app.callback()
def incomeabc(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Estimate income distributions and inequality from microdata, deciles or brackets."""


@app.command()
def fit(
    spec: opt.SpecFile,
    out: opt.Out = None,
    jobs: opt.Jobs = None,
    overrides: opt.Overrides = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Fit only these units.")
    ] = None,
    shard: opt.Shard = None,
    scheduler: opt.Scheduler = None,
    force: opt.Force = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 3 if some unit did not converge.")
    ] = False,
    quiet: opt.Quiet = False,
    checkpoint_seconds: Annotated[
        float, typer.Option(metavar="S", help="Time between a chain's checkpoints.")
    ] = 30.0,
) -> None:
    """Fit every unit of a spec, or continue its run."""
    defer_numpy_submodules()
    with _handle_interrupts():
        run = api.fit(
            spec,
            out,
            jobs=jobs,
            set=overrides or (),
            only=only or (),
            shard=shard,
            scheduler=scheduler,
            force=force,
            quiet=quiet,
            checkpoint_seconds=checkpoint_seconds,
        )
    if not quiet:
        _write_stdout(render_preview(run.selected))
    raise typer.Exit(run.exit_status(strict))


@app.command()
def summarize(
    runs: opt.Runs,
    layout: opt.Layout = None,
    format: opt.Format = None,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write here, not to standard output.")
    ] = None,
    only: opt.OnlyFits = None,
    quantities: opt.Quantities = None,
    level: opt.Level = 0.95,
    interval: opt.Interval = None,
    poverty_line: opt.PovertyLine = None,
    change: opt.Change = None,
    common_mechanism: opt.CommonMechanism = False,
    digits: opt.Digits = None,
    ranks: opt.Ranks = None,
    pool: opt.Pool = False,
    populations: opt.Populations = None,
    overrides: opt.PoolOverrides = None,
) -> None:
    """Tabulate stored runs, finished or not. Nothing is fitted again."""
    content = api.summarize(
        *runs,
        layout=layout,
        format=format,
        output=output,
        only=only or (),
        quantities=quantities or (),
        level=level,
        interval=interval,
        poverty_line=poverty_line,
        change=change,
        common_mechanism=common_mechanism,
        digits=digits,
        ranks=ranks,
        pool=pool,
        populations=populations,
        set=overrides or (),
    )
    if output is None:
        _write_stdout(content)


@app.command()
def report(
    runs: opt.Runs,
    output: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Default: report.html, or NAME.pdf with --figure."),
    ] = None,
    figure: opt.Figure = None,
    only: opt.OnlyFits = None,
    detail: opt.Detail = DEFAULT_DETAIL_COUNT,
    across: opt.Across = None,
    figures: opt.Figures = None,
    figure_format: opt.FigureFormat = None,
    populations: opt.Populations = None,
    overrides: opt.PoolOverrides = None,
) -> None:
    """Write one HTML file with the figures, tables, warnings and methods of stored runs."""
    api.write_report(
        *runs,
        output=output,
        figure=figure,
        only=only or (),
        detail=detail,
        across=across,
        figures=figures,
        figure_format=figure_format,
        populations=populations,
        set=overrides or (),
    )


@app.command()
def examples(
    directory: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where they go.")] = Path(
        "incomeabc-examples"
    ),
    force: Annotated[bool, typer.Option("--force", help="Replace edited copies.")] = False,
) -> None:
    """Copy the example specs and their sample data to a folder."""
    copies = api.examples(directory, force=force)
    destination = "this directory" if directory == Path() else directory
    example_spec = shlex.quote(str(directory / "configs" / "deciles.yaml"))
    write_stderr(f"Wrote {len(copies)} files to {destination}. Next: incomeabc fit {example_spec}")


@app.command()
def check(spec: opt.SpecFile, overrides: opt.Overrides = None) -> None:
    """Validate a spec and its data, list the units, and fit nothing."""
    result = api.check(spec, set=overrides or ())
    write_stderr(*result.messages)
    _write_stdout(result.render())
    raise typer.Exit(0 if result.ok else 1)


@app.command()
def compile(
    specs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[SPEC]...", help="Only what these need. Default: every kernel."),
    ] = None,
    overrides: opt.Overrides = None,
    prune: Annotated[
        bool, typer.Option("--prune", help="Then remove every other entry from the cache.")
    ] = False,
) -> None:
    """Compile the numerical kernels now, for an image or a cluster."""
    with _handle_interrupts():
        write_stderr(str(api.compile_kernels(*specs or (), set=overrides or (), prune=prune)))


@app.command()
def init(
    datafile: Annotated[Path, typer.Argument(metavar="DATAFILE", help="Records or a table.")],
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: the data file's name, as .yaml.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite an existing spec.")] = False,
    reading: opt.CandidateNumber = None,
    sheet: opt.Sheet = None,
    header_row: opt.HeaderRow = None,
    rows: opt.Rows = None,
    cells: opt.Cells = None,
    headings: opt.Headings = None,
    delimiter: opt.Delimiter = None,
    decimal: opt.Decimal = None,
    encoding: opt.Encoding = None,
    missing: opt.Missing = None,
    fill_down: opt.FillDown = None,
    totals: opt.Totals = None,
    value_labels: opt.ValueLabels = None,
) -> None:
    """Write a commented starter spec for a data file, and show it.

    Each possible reading is tested against the file's values. If several survive, a terminal is
    asked for one; elsewhere they are written as comments, in a spec that will not run yet.
    """
    options: dict[str, Any] = {
        "sheet": sheet,
        "header_row": header_row,
        "rows": rows,
        "cells": cells,
        "headings": headings,
        "delimiter": delimiter,
        "decimal": decimal,
        "encoding": encoding,
        "missing": missing,
        "fill_down": fill_down,
        "totals": totals,
        "value_labels": value_labels,
    }
    has_terminal = all(stream and stream.isatty() for stream in (sys.stdin, sys.stderr))
    candidate = _choose_candidate if reading is None and has_terminal else reading
    path = api.init(datafile, output, force=force, reading=candidate, **options)
    spec = path.read_bytes()
    _write_stdout(spec)
    if is_undecided(spec):
        write_stderr(
            f"Wrote {path}, which will not run until you choose one of its readings. Edit it, "
            "or repeat this command with --force --reading N."
        )
    else:
        write_stderr(f"Wrote {path}. Next: incomeabc check {shlex.quote(str(path))}")


def _choose_candidate(candidates: list[str]) -> int | None:
    typer.echo("The file's values do not settle how to read it:", err=True)
    for number, text in enumerate(candidates, 1):
        typer.echo(textwrap.fill(f"{number:>2}. {text}", 100, subsequent_indent="    "), err=True)
    while True:
        answer = typer.prompt("Which is right? (0 decides later)", type=int, err=True)
        if 0 <= answer <= len(candidates):
            return int(answer) or None


@app.command()
def simulate(
    spec: opt.SpecFile,
    output: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A .csv, .csv.gz or .parquet file. Default: the spec's, or standard output.",
        ),
    ] = None,
    overrides: opt.Overrides = None,
) -> None:
    """Draw synthetic data from a model with fixed parameters."""
    frame, path = simulate_to_file(spec, output, overrides or ())
    if path is None:
        _write_stdout(encode_csv(frame))
    else:
        write_stderr(f"Wrote {frame.height:,} synthetic records to {path}.")


@app.command()
def study(
    spec: opt.SpecFile,
    out: opt.Out = None,
    jobs: opt.Jobs = None,
    overrides: opt.Overrides = None,
    shard: opt.Shard = None,
    scheduler: opt.Scheduler = None,
    force: opt.Force = False,
    quiet: opt.Quiet = False,
) -> None:
    """Simulate, fit each sample, and tabulate bias, RMSE and coverage."""
    with _handle_interrupts():
        result = api.study(
            spec,
            out,
            jobs=jobs,
            set=overrides or (),
            shard=shard,
            scheduler=scheduler,
            force=force,
            quiet=quiet,
        )
    if not quiet:
        _write_stdout(result.render())
    raise typer.Exit(result.exit_status())


def main() -> None:
    """Run the command line.

    Two settings save CPU time on a small `fit` or `summarize`: about 15% from starting no BLAS
    threads, and 10% to 20% from skipping the garbage collection at exit.
    """
    os.environ.update(SINGLE_BLAS_THREAD_ENV)
    atexit.register(gc.freeze)
    configure_process()
    try:
        app(prog_name="incomeabc")
    except IncomeabcError as error:
        write_stderr(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)


@contextmanager
def _handle_interrupts() -> Iterator[None]:
    try:
        yield
    except Interrupted as interrupt:
        write_stderr(str(interrupt))
        interrupt.terminate_process()


def _write_stdout(content: bytes) -> None:
    if b"\0" in content and sys.stdout.isatty():
        raise InputError("this format is not text. Name a file with --output.")
    try:
        typer.echo(content, nl=False)
    except BrokenPipeError:
        raise  # as after `| head`; typer ends quietly
    except OSError as error:
        sys.stdout = None  # or Python would try to flush it again on exit
        raise IncomeabcError(f"cannot write to standard output: {error.strerror}.") from None
