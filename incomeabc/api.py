"""The Python API. Each command is a call of one of these functions.

Imports are lazy, so that each function loads only the layers that it uses.
The examples run after `incomeabc.examples(".")` and `incomeabc.fit("configs/deciles.yaml")`.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

lazy import polars as pl

from incomeabc.execution.options import RunOptions, UnitFilter
from incomeabc.numerics.float_warnings import ignore_float_errors
from incomeabc.results.request import DEFAULT_DETAIL_COUNT, SummaryRequest
from incomeabc.text import write_stderr
lazy from incomeabc.runs import stored_runs
lazy from incomeabc.runs.check import Check, check_spec
lazy from incomeabc.runs.compiling import Compiled, fill_cache
lazy from incomeabc.runs.discovery import open_run
lazy from incomeabc.runs.fitting import fit_spec
lazy from incomeabc.runs.pooling import Pools
lazy from incomeabc.runs.project_files import copy_examples, write_detected_spec
lazy from incomeabc.runs.run import Run
lazy from incomeabc.spec.load import load_spec
lazy from incomeabc.studies.run import Study, run_study
lazy from incomeabc.studies.samples import simulate_to_file

PathLike = str | Path
SpecSource = PathLike | Mapping[str, Any]


@ignore_float_errors
def fit(
    spec: SpecSource,
    out: PathLike | None = None,
    *,
    data: Any = None,
    outside: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    set: Sequence[str] = (),
    only: UnitFilter = (),
    shard: str | tuple[int, int] | None = None,
    scheduler: str | None = None,
    force: bool = False,
    quiet: bool = False,
    checkpoint_seconds: float = RunOptions.checkpoint_seconds,
) -> Run:
    """Fit a spec to its files or to a frame, or continue its run.

    Args:
        spec: A YAML file, or the same keys as a mapping.
        out: The run folder. Default: the spec's `output`, or else `runs/<name>`. With `data` and
            neither, nothing is kept unless you call `Run.save`.
        data: A polars, pandas or Arrow frame, or a dict of arrays, to read in place of `data.path`.
        outside: Such frames in place of the paths under `outside`, as `{"table": brackets}`.
        jobs: How many chains run at once. Default: the CPUs allotted.
        set: Overrides of the spec's keys, such as `["sampler.J=5000"]`.
        only: The units to fit, such as `{"country": ["ES", "PT"]}`. Default: all.
        shard: Fit only part I of N, as `"2/8"` or `(2, 8)`.
        scheduler: The address of a Dask cluster, whose workers must see the run folder.
        force: Replace the folder's results of another spec, data or release.
        quiet: Print only warnings and errors.
        checkpoint_seconds: The time between a chain's checkpoints.

    Returns:
        The `Run`, whose `summary` is a frame of estimates and intervals.

    Raises:
        InputError: For a bad spec or bad data. A unit that fails does not raise: see `Run.failed`.

    Example:
        >>> quintiles = {"share": [7.1, 12.3, 16.9, 22.9, 40.8]}
        >>> run = incomeabc.fit({"data": {"income_share": "share"}}, data=quintiles, quiet=True)
        >>> round(run.summary(["gini"])["estimate"].item(), 1)
        0.3
    """
    options = RunOptions(jobs, only, shard, scheduler, force, quiet, checkpoint_seconds)
    loaded = load_spec(spec, set, has_frame=data is not None)
    with loaded.locate_errors():
        run = fit_spec(loaded.spec, out, options, data, outside)
    write_stderr(*run.messages(notes=not quiet))
    return run


@ignore_float_errors
def study(
    spec: SpecSource,
    out: PathLike | None = None,
    *,
    jobs: int | None = None,
    set: Sequence[str] = (),
    shard: str | tuple[int, int] | None = None,
    scheduler: str | None = None,
    force: bool = False,
    quiet: bool = False,
) -> Study:
    """Simulate from the spec's model, fit every sample, and score the fits; or go on doing so.

    Args:
        spec: A YAML file or mapping, with fixed `priors`, `simulate` and `study`.
        out: The study's folder. Default: the spec's `output`, or else `runs/<name>`.
        jobs, set, shard, scheduler, force, quiet: As for `fit`.

    Returns:
        The `Study`, whose `summary` is a frame of the scores.

    Example:
        >>> spec = {
        ...     "model": {"distribution": "lognormal"},
        ...     "priors": {"mu": 10, "sigma": 0.6},
        ...     "simulate": {"n": 500},
        ...     "study": {"samples": 3, "fits": {"ml": {"sampler": {"method": "qml"}}}},
        ... }
        >>> scores = incomeabc.study(spec, "runs/study", jobs=1, quiet=True).summary()
        >>> scores.filter(quantity="gini")["rmse"].item() < 0.05
        True
    """
    options = RunOptions(jobs, (), shard, scheduler, force, quiet)
    loaded = load_spec(spec, set)
    with loaded.locate_errors():
        return run_study(loaded.spec, out, options)


def load_run(folder: PathLike) -> Run:
    """Open a stored `Run`, finished or not.

    Args:
        folder: The run folder, or a folder above it that holds no other run.

    Example:
        >>> incomeabc.load_run("runs/deciles").summary(["gini"])["country"].to_list()
        ['Ethiopia', 'India Rural', 'Iraq', 'Peru']
    """
    return open_run(Path(folder).expanduser())


def pool(
    *runs: Run | PathLike, populations: Any = None, only: UnitFilter = (), **keys: Any
) -> Pools:
    """Pool the units of stored runs into regions and a whole. Nothing is fitted again.

    Args:
        runs: Runs, run folders, or folders above some.
        populations: A file or a frame with a row per unit, in place of the specs' `pool.path`.
        only: The fits to pool, by their `by` columns, `model` or `run`.
        keys: Keys of the `pool` section, in place of the specs' own.

    Returns:
        The `Pools`, with their tables, distributions and figures.

    Example:
        >>> people = {"country": ["Ethiopia", "India Rural", "Iraq", "Peru"]}
        >>> people["population"] = [95e6, 870e6, 33e6, 30e6]
        >>> pools = incomeabc.pool("runs/deciles", populations=people)
        >>> round(pools.distribution().measure("gini"), 2)
        0.36
    """
    return Pools(stored_runs.open_pooled_runs(runs), only, populations, keys)


@ignore_float_errors
def summarize(
    *runs: PathLike,
    layout: str | None = None,
    format: str | None = None,
    output: PathLike | None = None,
    only: UnitFilter = (),
    quantities: Sequence[str] = (),
    level: float = SummaryRequest.level,
    interval: str | None = None,
    poverty_line: float | None = None,
    change: str | None = None,
    common_mechanism: bool = False,
    digits: int | None = None,
    ranks: str | None = None,
    pool: bool = False,
    populations: PathLike | None = None,
    set: Sequence[str] = (),
) -> bytes:
    """A table of stored runs, as the bytes of a file. `Run.summary` gives a frame instead.

    Args:
        runs: Run folders, or folders above some.
        layout: Such as `"tidy"`, `"measures"` or `"table2"`. Default: one that suits the format.
        format: table, csv, json, markdown, latex, excel or parquet. Default: as `output` ends.
        output: A file to write the table to.
        only: The fits to show, by their `by` columns, `model` or `run`.
        quantities: The quantities to show. New measures come from the stored draws.
        level: The intervals' probability.
        interval: `"hpd"` or `"equal-tailed"`. Default: the method's own.
        poverty_line: Measure poverty at this line instead of the spec's.
        change: Show differences across this `by` column, as `"wave"` or `"wave=2011"`.
        common_mechanism: With `change`, add each change if the rich go missing alike in both units.
        digits: Round to this many decimals.
        ranks: For the `incidence` and `dominance` layouts, as `"0.1:0.9"` or `"0.1,0.5,0.9"`.
        pool: Show the pools of the units, and not the units.
        populations: For pools, a file with a row per unit, in place of the specs' `pool.path`.
        set: For pools, overrides of their keys, such as `["pool.levels=[region]"]`.

    Example:
        >>> table = incomeabc.summarize("runs/deciles", layout="tidy", format="csv")
        >>> table.decode().split(",")[:5]
        ['run', 'model', 'country', 'quantity', 'estimate']
    """
    request = SummaryRequest.parse_options(quantities, level, interval, poverty_line, ranks)
    table = stored_runs.TableOptions(layout, format, change, digits, common_mechanism)
    return stored_runs.tabulate_runs(runs, only, request, table, output, pool, populations, set)


@ignore_float_errors
def write_report(
    *runs: PathLike,
    output: PathLike | None = None,
    figure: str | None = None,
    only: UnitFilter = (),
    detail: int = DEFAULT_DETAIL_COUNT,
    across: str | None = None,
    figures: PathLike | None = None,
    figure_format: str | None = None,
    populations: PathLike | None = None,
    set: Sequence[str] = (),
) -> Path:
    """Write a self-contained HTML file about stored runs, and return its path.

    The works that its methods paragraph cites go to a .bib file of the same name.

    Args:
        runs: Run folders, or folders above some.
        output: The file: by default `report.html`, or a PDF named after `figure`.
        figure: Write this figure alone, as a `.pdf`, `.svg` or `.png` file. `Run.plot` and
            `Pools.plot` list the names.
        only: The fits to show, by their `by` columns, `model` or `run`.
        detail: How many fits get figures of their own.
        across: The `by` column of the waves. Default: one that holds years.
        figures: A folder to write each figure to as well.
        figure_format: Of those files: pdf (the default), svg or png.
        populations, set: As for `summarize`. Pools are shown with these, or if a spec has `pool`.

    Example:
        >>> incomeabc.write_report("runs/deciles", output="deciles.html", detail=0).name
        'deciles.html'
    """
    return stored_runs.report_runs(
        runs, only, output, figure, detail, across, figures, figure_format, populations, set
    )


def examples(folder: PathLike = "incomeabc-examples", *, force: bool = False) -> list[Path]:
    """Copy the example specs and their sample data to a folder, and list the copies.

    Args:
        folder: Where `configs/` and `data_samples/` go.
        force: Replace copies that have been edited.

    Example:
        >>> "deciles.yaml" in [path.name for path in incomeabc.examples("examples")]
        True
    """
    return copy_examples(Path(folder).expanduser(), force)


@ignore_float_errors
def check(
    spec: SpecSource,
    *,
    data: Any = None,
    outside: Mapping[str, Any] | None = None,
    set: Sequence[str] = (),
) -> Check:
    """Validate a spec and its data, and list the units. Nothing is fitted or written.

    Args:
        spec, data, outside, set: As for `fit`.

    Returns:
        A `Check`, with a table of the units and any messages.

    Example:
        >>> checked = incomeabc.check({"data": {"income": "y"}}, data={"y": range(1, 1000)})
        >>> checked.ok, checked.table.frame()["records"].item()
        (True, 999.0)
    """
    loaded = load_spec(spec, set, has_frame=data is not None)
    with loaded.locate_errors():
        return check_spec(loaded.spec, data, outside)


def compile_kernels(*specs: SpecSource, set: Sequence[str] = (), prune: bool = False) -> Compiled:
    """Compile ahead of time, so that later fits on this kind of processor start at once.

    Args:
        specs: Compile only what these need, which reads their data. Default: every kernel.
        set: As for `fit`, applied to each spec.
        prune: Then remove every other entry from the cache, those of other releases and other
            processors included.

    Raises:
        IncomeabcError: If the kernels cannot be stored.

    Example:
        >>> incomeabc.compile_kernels("configs/deciles.yaml").folder.is_dir()
        True
    """
    return fill_cache(specs, set, prune)


def simulate(
    spec: SpecSource, output: PathLike | None = None, *, set: Sequence[str] = ()
) -> pl.DataFrame:
    """Draw synthetic data from a model whose parameters are all fixed.

    Args:
        spec: A YAML file or mapping, with numbers under `priors` and the sample under `simulate`.
        output: A .csv, .csv.gz or .parquet file to write. Default: the spec's `output`, if any.
        set: As for `fit`.

    Returns:
        A polars frame of records, or of the groups or brackets that the spec asks for.

    Example:
        >>> spec = {"priors": {"a": 3, "b": 20_000, "p": 1, "q": 1}, "simulate": {"n": 500}}
        >>> incomeabc.simulate(spec).height
        500
    """
    return simulate_to_file(spec, output, set)[0]


@ignore_float_errors
def init(
    datafile: PathLike,
    output: PathLike | None = None,
    *,
    force: bool = False,
    reading: int | Callable[[list[str]], int | None] | None = None,
    **options: Any,
) -> Path:
    """Write a commented starter spec for a data file, and return its path.

    If the file's values do not settle how to read it, and `reading` does not either, the spec lists
    the readings as comments and will not run until one is chosen.

    Args:
        datafile: A file of records, groups or brackets.
        output: The spec to write. Default: the data file's name as .yaml, in the working directory.
        force: Overwrite an existing spec.
        reading: The number of the reading to take; or a function that is given their descriptions
            when there is a choice, and returns a number, counted from 1, or None.
        options: Keywords that say how the file is read, such as `sheet`, `rows` or `encoding`.

    Example:
        >>> incomeabc.init("data_samples/povcalnet_deciles.csv").name
        'povcalnet_deciles.yaml'
    """
    return write_detected_spec(Path(datafile), output, force, options, reading)
