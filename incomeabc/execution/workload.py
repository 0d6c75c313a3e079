"""A job's pending work: tasks for fits stored in directories, and batches for packed fits."""

import itertools
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import NamedTuple

from incomeabc.data.types import Dataset, Unit, UnitId
from incomeabc.errors import InputError
from incomeabc.execution.batch import PackedFit, TaskBatch
from incomeabc.execution.job import Job
from incomeabc.execution.task import Task, TaskOutcome, build_failure_outcome
from incomeabc.methods.common.protocol import EstimatorFactory
from incomeabc.methods.registry import require_method
from incomeabc.spec.root import Spec
from incomeabc.storage import identity
from incomeabc.storage.directory_store import FitDirectory
from incomeabc.storage.manifest import FitEntry, Manifest
from incomeabc.storage.pack_rows import PackRow
from incomeabc.storage.repository import FitRepository
lazy from incomeabc.methods.common.overlaps import OverlapFinder

MAX_UNPACKED_FITS = 20  # smaller runs use a directory per fit, which other programs can read


class PendingWork(NamedTuple):
    tasks: list[Task]
    batches: list[TaskBatch]  # one per model, with all its packed fits
    rejected: list[PackRow]  # packed fits whose data are invalid


class Workload:
    """The selected fits. Construction writes no file, and raises InputError for an invalid spec."""

    def __init__(
        self,
        spec: Spec,
        models: Mapping[str, Spec],
        dataset: Dataset,
        selected: Collection[UnitId],
        unit_count: int,
        make_estimator: EstimatorFactory,
    ) -> None:
        self._spec, self._models, self._dataset = spec, models, dataset
        self._make_estimator = make_estimator
        keyed = ((frozenset(unit.key.items()), unit) for unit in dataset.units)
        self._units = {unit_id: unit for unit_id, unit in keyed if unit_id in selected}
        # By model, the suffix that turns a unit's label into that of its fit.
        self.suffixes = {label: f", {label}" if len(models) > 1 else "" for label in models}
        is_large = unit_count * len(models) > MAX_UNPACKED_FITS
        self._packed_models = {
            label for label, model_spec in models.items() if self._should_pack(model_spec, is_large)
        }
        self._task_counts = {
            (unit_id, label): count_tasks(model, unit, make_estimator)
            for unit_id, unit in self._units.items()
            for label, model in models.items()
            if label not in self._packed_models
        }

    def collect_pending(
        self, job: Job, manifest: Manifest, repository: FitRepository, checkpoint_seconds: float
    ) -> PendingWork:
        """Return the selected fits with no result. Mark those that cannot start as failed."""
        repository.refresh_index()
        serials, work = itertools.count(), PendingWork([], [], [])
        release = identity.get_release()
        packed_fits: dict[str, list[PackedFit]] = {}
        for entry, model, fit in manifest.iter_fits():
            if repository.packs.has_result(fit.directory) or model not in self._models:
                continue
            if (unit := self._units.get(entry.id)) is None:
                continue
            if model in self._packed_models and not _should_keep_directory(
                repository.directories.find_directory(fit.directory)
            ):
                if unit.error is None:
                    packed_fits.setdefault(model, []).append(
                        PackedFit(fit.directory, self._attach_overlaps(entry.id))
                    )
                elif repository.read_failure(fit.directory) != unit.error:
                    work.rejected.append(PackRow.from_failure(fit.directory, unit.error))
                continue
            spec, store = self._models[model], FitDirectory(repository.directory, fit.directory)
            task_count = self._task_counts.get((entry.id, model))
            task_count = task_count or count_tasks(spec, unit, self._make_estimator)
            if _is_complete(store, fit, task_count):
                continue
            if isinstance(task_count, TaskOutcome):
                store.write_failure(task_count.reason, task_count.traceback)
                continue
            store.clear_failure()
            unit = self._attach_overlaps(entry.id)
            work.tasks.extend(
                Task(
                    serial=next(serials),
                    label=unit.label + self.suffixes[model],
                    index=index,
                    task_count=task_count,
                    spec=spec,
                    unit=unit,
                    store=store,
                    job=job,
                    release=release,
                    make_estimator=self._make_estimator,
                    checkpoint_seconds=checkpoint_seconds,
                )
                for index in range(task_count)
            )
        for model, fits in packed_fits.items():
            spec = self._models[model]
            work.batches.append(
                TaskBatch(
                    spec, job, release, self._make_estimator, model, fits, repository.directory
                )
            )
        return work

    def _attach_overlaps(self, unit_id: UnitId) -> Unit:
        """Return the unit with its overlaps, which need the units of all shards."""
        unit = self._units[unit_id]
        if getattr(unit.data, "links", None) and not unit.overlaps:
            unit = self._units[unit_id] = self._overlaps.attach_overlaps(unit)
        return unit

    @cached_property
    def _overlaps(self) -> OverlapFinder:
        return OverlapFinder(self._spec, self._dataset.units)

    def _should_pack(self, model: Spec, is_large: bool) -> bool:
        """Return whether `model` is packed, taking the task count from the first valid unit."""
        is_fast = model.sampler.method in require_method(model).capabilities.packed_methods
        if model.storage == "folders" or (model.storage == "auto" and not (is_large and is_fast)):
            return False
        usable = (unit for unit in self._units.values() if unit.error is None)
        sizes = (count_tasks(model, unit, self._make_estimator) for unit in usable)
        tasks = next((size for size in sizes if isinstance(size, int)), 1)
        return tasks == 1 or model.storage == "packs"


def count_tasks(spec: Spec, unit: Unit, make_estimator: EstimatorFactory) -> int | TaskOutcome:
    """Return the task count of the one-model `spec` on `unit`, or else a failure outcome."""
    if unit.error is not None:
        return TaskOutcome("failed", unit.error)
    try:
        return make_estimator(spec, unit).task_count
    except InputError:
        raise
    except Exception as error:
        return build_failure_outcome(error)


def _should_keep_directory(store: FitDirectory | None) -> bool:
    """Return whether `store` has started or finished work. Delete it if it has only a failure."""
    if store is None or not store.has_directory():
        return False
    if store.has_work() or store.read_result():
        return True
    store.delete_files()
    return False


def _is_complete(store: FitDirectory, fit: FitEntry, task_count: int | TaskOutcome) -> bool:
    """Return whether `fit` needs no work. A missing chain is rerun only by the same release."""
    if store.read_result() is None:
        return False
    if isinstance(task_count, TaskOutcome) or fit.release != identity.get_release():
        return True
    return all(map(store.has_output, range(task_count)))
