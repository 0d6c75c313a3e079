"""Planning and fitting of a spec's units into a run directory, skipping the finished ones."""

import hashlib
import platform
import time
from collections.abc import Collection, Mapping
from contextlib import ExitStack, closing, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from incomeabc.data.types import Dataset, Unit, UnitId
from incomeabc.errors import InputError
from incomeabc.execution.claims import ClaimTracker
from incomeabc.execution.cpus import count_available_cpus
from incomeabc.execution.dispatch import BatchError, Dispatcher
from incomeabc.execution.executor import Executor, InlineExecutor
from incomeabc.execution.interrupts import Interrupted, StopRequest
from incomeabc.execution.options import RunOptions
from incomeabc.execution.progress import ProgressReporter, choose_progress
from incomeabc.execution.scheduler import BatchScheduler
from incomeabc.execution.workload import Workload
from incomeabc.methods import registry
from incomeabc.methods.common.method import TABLES
from incomeabc.methods.common.protocol import EstimatorFactory
from incomeabc.numerics.blas import set_single_threaded
from incomeabc.runs.directory import RunDirectory
from incomeabc.runs.run import Run
from incomeabc.spec.root import Spec
from incomeabc.storage import identity
from incomeabc.storage.files import StorageError, TemporaryRunDirectory, find_temporary_directory
from incomeabc.storage.manifest import (
    FitEntry,
    Manifest,
    UnitEntry,
    read_manifest,
    to_portable_json,
)
from incomeabc.storage.pack_rows import build_pack_frame
from incomeabc.storage.packs import PackWriter
from incomeabc.storage.repository import FitRepository
from incomeabc.text import format_count, write_stderr
from incomeabc.version import __version__
lazy from incomeabc.execution.cluster import DaskExecutor
lazy from incomeabc.execution.processes import ProcessExecutor

_LIBRARIES = ("numpy", "scipy", "numba", "polars")
_OTHER_RELEASE_NOTICE = "Results of another release of incomeabc are kept; --force refits."


def plan_manifest(
    spec: Spec, models: Mapping[str, Spec], dataset: Dataset, directory: Path
) -> Manifest:
    """Return the manifest of a new run of `spec` on `dataset`."""
    settings = {label: identity.extract_settings(model) for label, model in models.items()}
    versions = {"incomeabc": __version__, "python": platform.python_version()}
    return Manifest(
        name=spec.name,
        by=list(dataset.by),
        spec=to_portable_json(spec.model_dump(exclude={"output"}), directory),
        inputs=compute_input_hashes(dataset, directory),
        versions=versions | {name: metadata.version(name) for name in _LIBRARIES},
        diagnostics=list(dataset.notes),
        models=settings,
        units=[_plan_unit(unit, settings) for unit in dataset.units],
        population_table=list(dataset.population_table),
    )


def _plan_unit(unit: Unit, settings: Mapping[str, Mapping[str, Any]]) -> UnitEntry:
    contents = identity.describe_unit_data(unit)
    fits = {
        model: FitEntry(
            directory=identity.build_fit_id(unit.key, model, model_settings, contents),
            release=identity.get_release(),
        )
        for model, model_settings in settings.items()
    }
    return UnitEntry(
        key=dict(unit.key),
        data=contents,
        fits=fits,
        diagnostics=[*unit.warnings, *unit.notes],
        population_size=unit.population_size,
        spell=unit.spell,
        welfare_type=unit.welfare_type,
    )


def compute_input_hashes(dataset: Dataset, directory: Path) -> dict[str, str]:
    return {to_portable_json(path, directory): _compute_file_hash(path) for path in dataset.inputs}


def _compute_file_hash(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None


def run_batch(
    spec: Spec,
    dataset: Dataset,
    directory: Path,
    options: RunOptions | None = None,
    make_estimator: EstimatorFactory = registry.make_estimator,
    planned: Manifest | None = None,
    repository: FitRepository | None = None,
) -> Run:
    """Run the fits that `directory` lacks. `dataset` must already be prepared by the registry.

    Given the `planned` manifest, `dataset` may omit finished units. Passing the directory's
    `repository` avoids reading its packs again.

    A unit's failure is stored and does not raise. InputError means that nothing was run; BatchError
    and Interrupted, that the job stopped early and can be resumed.
    """
    options = options or RunOptions()
    directory = directory.absolute()  # a cluster's workers have working directories of their own
    models = registry.split_models(spec)
    planned = planned or plan_manifest(spec, models, dataset, directory)
    selected = {unit.id for unit in options.select_units(planned)}
    # This may still reject the spec, so it precedes any write to the directory.
    workload = Workload(spec, models, dataset, selected, len(planned.units), make_estimator)
    run_directory = RunDirectory(repository or FitRepository(directory))
    try:
        with ExitStack() as stack:
            progress = stack.enter_context(closing(choose_progress(options.quiet)))
            stack.enter_context(set_single_threaded())
            cluster = _connect_cluster(options, progress, stack)
            claim = stack.enter_context(run_directory.claim_run(planned, options.force))
            stop = stack.enter_context(StopRequest(claim.job))
            writer, packs = PackWriter(directory), run_directory.repository.packs
            tasks, batches, rejected = workload.collect_pending(
                claim.job, claim.manifest, run_directory.repository, options.checkpoint_seconds
            )
            claims = ClaimTracker(claim.job, packs)
            writer.write_all([build_pack_frame(rejected)] if rejected else [])
            packed_count = sum(len(batch.fits) for batch in batches)
            fit_count = len({task.store.name for task in tasks}) + packed_count
            location = "" if find_temporary_directory(directory) else f" in {directory}"
            requested = format_count(len(selected) * len(models), "fit")
            progress.log_line(f"{spec.name}: {fit_count} of {requested} to run{location}")
            releases = {fit.release for _, _, fit in claim.manifest.iter_fits()}
            if releases - {identity.get_release()}:
                progress.log_line(_OTHER_RELEASE_NOTICE)
            if fit_count:
                executor = cluster or stack.enter_context(
                    closing(_create_local_executor(len(tasks) + packed_count, spec, options))
                )
                progress.start_run(fit_count)
                scheduler = BatchScheduler(batches, workload.suffixes, claims, writer, progress)
                Dispatcher(tasks, scheduler, executor, claim.job, stop, progress).run_tasks()
        if stop.signal_number:
            raise Interrupted(stop.signal_number)
        run, warning = run_directory.publish_results(claim)
    except StorageError as error:
        raise BatchError(str(error)) from None
    if warning:
        write_stderr(f"warning: {warning}")
    run.selected = [fit for fit in run.fits if fit.unit_id in selected]
    return run


def run_in_temporary_directory(spec: Spec, dataset: Dataset, options: RunOptions) -> Run:
    """Call `run_batch` in a temporary directory, which is deleted once it is unreferenced."""
    directory = TemporaryRunDirectory()
    try:
        return run_batch(spec, dataset, directory.path, options)
    except BaseException as error:
        directory.remove()
        if isinstance(error, Interrupted | BatchError):
            advice = "Nothing is kept: give `out=` for a fit that can be continued."
            error.args = (f"{error.reason} {advice}",)
        raise


def _connect_cluster(
    options: RunOptions, progress: ProgressReporter, stack: ExitStack
) -> Executor | None:
    if options.scheduler is None:
        return None
    executor = stack.enter_context(closing(DaskExecutor(options.scheduler, options.jobs)))
    if not executor.thread_count:
        progress.log_line("The Dask cluster has no workers yet; waiting for some.")
    return executor


def _create_local_executor(task_count: int, spec: Spec, options: RunOptions) -> Executor:
    # A time limit can be enforced only on another process.
    if task_count == 1 and spec.time_limit is None:
        return InlineExecutor()
    return ProcessExecutor(options.jobs or count_available_cpus())


def fit_spec(
    spec: Spec,
    out: str | Path | None,
    options: RunOptions,
    frame: Any,
    external: Mapping[str, Any] | None,
) -> Run:
    """Fit `spec` into its run directory, or a temporary one if `frame` is given without any."""
    if frame is None or out or spec.output:
        return _run_or_resume(resolve_run_directory(spec, out), spec, options, frame, external)
    return run_in_temporary_directory(spec, load_unit_data(spec, frame, external), options)


def resolve_run_directory(spec: Spec, out: str | Path | None) -> Path:
    return Path(out or spec.output or Path("runs", spec.name)).expanduser()


def _run_or_resume(
    directory: Path, spec: Spec, options: RunOptions, frame: Any, external: Mapping[str, Any] | None
) -> Run:
    repository, stored = FitRepository(directory.absolute()), None
    with suppress(InputError):  # absent, or invalid and reported by `claim_run`
        stored = read_manifest(directory)
    is_separable = frame is None and not external and _has_independent_units(spec)
    pending = is_separable and stored and _load_pending_units(repository, stored, spec, options)
    if pending:
        return run_batch(spec, pending, directory, options, planned=stored, repository=repository)
    start_time = time.time()
    dataset = load_unit_data(spec, frame, external)
    planned = plan_manifest(spec, registry.split_models(spec), dataset, repository.directory)
    # A file that was edited while it was read may not be the one that was hashed.
    if is_separable and all(path.stat().st_mtime < start_time for path in dataset.inputs):
        planned.read_by = identity.get_release()
    return run_batch(spec, dataset, directory, options, planned=planned, repository=repository)


def load_unit_data(
    spec: Spec,
    frame: Any = None,
    external: Mapping[str, Any] | None = None,
    keys: Collection[UnitId] | None = None,
) -> Dataset:
    with set_single_threaded():
        return registry.load_units(spec, frame, external, keys)


def _has_independent_units(spec: Spec) -> bool:
    """Return whether each unit of `spec` can be loaded without the others."""
    return spec.data is not None and spec.data.kind in TABLES and not spec.outside


def _load_pending_units(
    repository: FitRepository, stored: Manifest, spec: Spec, options: RunOptions
) -> Dataset | None:
    """Load the selected units that lack a packed result. None if `stored` may be out of date."""
    if options.force or not _has_same_plan(stored, spec, repository.directory):
        return None
    packs = repository.refresh_index().packs
    unpacked = [
        (unit, fit)
        for unit in options.select_units(stored)
        for fit in unit.fits.values()
        if not packs.has_result(fit.directory)
    ]
    # A missing fit of another release must be planned again under a new name.
    if not packs.entries or any(
        fit.release != identity.get_release() and not repository.has_result(fit.directory)
        for _, fit in unpacked
    ):
        return None
    dataset = load_unit_data(spec, keys={unit.id for unit, _ in unpacked})
    # Hash after loading, so that a concurrent edit is not fitted under the old name.
    if compute_input_hashes(dataset, repository.directory) != stored.inputs:
        return None
    # The pool's file is not among the inputs.
    if spec.pool and spec.pool.path and list(dataset.population_table) != stored.population_table:
        return None
    return dataset


def _has_same_plan(stored: Manifest, spec: Spec, directory: Path) -> bool:
    if stored.refitting or stored.read_by != identity.get_release():
        return False
    planned = plan_manifest(spec, registry.split_models(spec), Dataset((), ()), directory)
    fields = ("spec", "versions", "models")
    return all(getattr(planned, name) == getattr(stored, name) for name in fields)
