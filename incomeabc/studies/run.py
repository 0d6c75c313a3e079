"""Studies, with one ordinary run directory per fit so that they resume and shard like runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from incomeabc.errors import SpecError, suggest_choice
from incomeabc.execution.options import RunOptions
from incomeabc.methods import registry
from incomeabc.methods.simulation import compute_unit_truth
from incomeabc.report.formats.frames import encode_csv, encode_frame
from incomeabc.report.formats.terminal import to_terminal_text
from incomeabc.report.table import Table
from incomeabc.runs.fitting import resolve_run_directory, run_batch
from incomeabc.runs.protected_files import ProtectedFiles, write_user_file
from incomeabc.runs.run import Run
from incomeabc.spec.root import Spec
from incomeabc.spec.simulate import SimulateSpec, StudySpec
from incomeabc.storage.manifest import list_spec_paths
from incomeabc.studies.populations import PopulationLoader
from incomeabc.studies.samples import (
    build_fitting_spec,
    build_simulation_spec,
    draw_samples,
    list_design_columns,
    locate_spec_errors,
)
from incomeabc.studies.scores import Design, tabulate_scores, to_display_table
from incomeabc.text import write_stderr


@dataclass(frozen=True)
class Study:
    """What `incomeabc.study` found.

    Attributes:
        runs: A `Run` for each entry of `study.fits`, with a fit for each sample.
    """

    runs: Sequence[Run]
    table: Table

    def summary(self) -> pl.DataFrame:
        """A row per simulated unit, fit and quantity, with the bias, RMSE and coverage."""
        return self.table.frame()

    def render(self) -> bytes:
        """The table, as the command prints it."""
        return to_terminal_text([to_display_table(self.table)])

    def exit_status(self) -> int:
        """1 if any sample has no result, and else 0."""
        return max(run.exit_status() for run in self.runs)


def run_study(spec: Spec, out: str | Path | None, options: RunOptions) -> Study:
    settings, directory = spec.study or StudySpec(), resolve_run_directory(spec, out).absolute()
    populations = PopulationLoader(spec)
    truths = _compute_true_values(spec, settings.quantities, populations)
    protected = ProtectedFiles((), list_spec_paths(spec.model_dump()))
    scores_path = directory / "study.csv"
    protected.check_output(scores_path)
    planned = {}
    for name, fit in settings.fits.items():
        path = directory / "samples" / f"{name}.parquet"
        with locate_spec_errors(name):
            source = build_simulation_spec(spec, fit)
            planned[name] = source, build_fitting_spec(source, name, fit, path), path
    runs = []
    for name, (source, fit_spec, path) in planned.items():
        with locate_spec_errors(name):
            statistics = settings.fits[name].outside
            samples = draw_samples(source, settings.samples, populations, statistics)
            write_user_file(path, encode_frame(path, samples))
            runs.append(
                run_batch(fit_spec, registry.load_units(fit_spec), directory / name, options)
            )
    table = tabulate_scores([fit for run in runs for fit in run.fits], truths, settings.quantities)
    protected.write_output(scores_path, encode_csv(table.frame()))
    for run in runs:
        if run.failed:
            write_stderr(*run.messages(notes=False, named=True))
    return Study(runs, table)


def _compute_true_values(
    spec: Spec, names: Sequence[str], populations: PopulationLoader
) -> dict[Design, dict[str, float]]:
    columns, truths = list_design_columns(spec), {}
    for unit in (spec.simulate or SimulateSpec()).units:
        design = tuple((name, str(unit.key[name])) for name in columns)
        truth = truths[design] = compute_unit_truth(spec, unit, populations)
        for name in names:
            if name not in truth:
                message = f"the true value of '{name}' is not known. {suggest_choice(name, truth)}"
                raise SpecError(message, "study.quantities")
    return truths
