"""Joining a run directory after comparing it with the planned run, and publishing a job's results.

Only this module and `saving.py` write the manifest and the summary, under the directory's lock.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.errors import IncomeabcError, InputError
from incomeabc.execution.job import Job, has_running_job, register_job
from incomeabc.results.fit import describe_key
from incomeabc.runs.protected_files import check_summary_path, list_inputs
from incomeabc.runs.run import Run
from incomeabc.runs.saving import write_summary
from incomeabc.storage import files
from incomeabc.storage.format_readers import INCOMPATIBILITY_KEY, select_comparable_data
from incomeabc.storage.identity import flatten_mapping
from incomeabc.storage.manifest import (
    MANIFEST,
    SUMMARY,
    FitEntry,
    Manifest,
    UnitEntry,
    has_stored_fits,
    read_manifest,
    write_manifest,
)
from incomeabc.storage.repository import FitRepository
from incomeabc.text import join_truncated

_MAX_LISTED_UNITS = 5


def find_conflicts(
    stored: Manifest, planned: Manifest, is_protected: Callable[[FitEntry], bool]
) -> list[str]:
    """Describe each change in `planned` that would alter a stored fit that `is_protected`."""
    planned_units = {unit.id: unit for unit in planned.units}
    in_spec: list[str] = []
    in_data: dict[str, str] = {}
    by_model = {model: _describe_spec_changes(stored, planned, model) for model in stored.models}
    for unit, model, fit in stored.iter_fits():
        planned_unit = planned_units.get(unit.id, unit)
        is_changed = select_comparable_data(planned_unit.data, unit.data) != unit.data
        if (by_model[model] or is_changed) and is_protected(fit):
            in_spec += by_model[model]
            if is_changed:
                lines = _describe_differences(unit.data, planned_unit.data, str, "none")
                in_data[describe_key(unit.key)] = (
                    "; ".join(lines) if planned_unit.data else "now unusable"
                )
    lines = list(dict.fromkeys(in_spec))
    if in_data:
        lines += _describe_data_changes(stored, planned)
        listed = list(in_data.items())[:_MAX_LISTED_UNITS]
        lines += [f"data of {unit}: {description}" for unit, description in listed]
    if len(in_data) > _MAX_LISTED_UNITS:
        lines.append(f"and the data of {len(in_data) - _MAX_LISTED_UNITS} more units")
    return lines


def _describe_spec_changes(stored: Manifest, planned: Manifest, model: str) -> list[str]:
    if reason := stored.models[model].get(INCOMPATIBILITY_KEY):
        return [reason]
    if set(stored.by) != set(planned.by):
        return [f"data.by: {json.dumps(stored.by)} -> {json.dumps(planned.by)}"]
    if model not in planned.models:
        return [f"model: {', '.join(stored.models)} -> {', '.join(planned.models)}"]
    before, after = stored.models[model], planned.models[model]
    changed = [key for key in before | after if before.get(key) != after.get(key)]
    # The resolved specs supply the values of keys that are at their defaults.
    before, after = flatten_mapping(stored.spec) | before, flatten_mapping(planned.spec) | after
    return [
        f"{key}: {_format_value(before.get(key))} -> {_format_value(after.get(key))}"
        for key in changed
    ]


def _describe_data_changes(stored: Manifest, planned: Manifest) -> list[str]:
    """Describe edits to `data` and its files, which affect results only through the data."""
    before, after = (
        flatten_mapping(run.spec.get("data") or {}, "data.") for run in (stored, planned)
    )
    edited = [
        path for path, digest in planned.inputs.items() if stored.inputs.get(path, digest) != digest
    ]
    lines = _describe_differences(before, after, _format_value, None)
    return lines + [f"{path.rpartition('/')[2]}: its content has changed" for path in edited]


def _describe_differences(
    before: Mapping[str, Any],
    after: Mapping[str, Any],
    formatter: Callable[[Any], str],
    default: Any,
) -> list[str]:
    return [
        f"{key}: {formatter(before.get(key, default))} -> {formatter(after.get(key, default))}"
        for key in {**before, **after}
        if before.get(key) != after.get(key)
    ]


def _format_value(value: Any) -> str:
    if value is None:
        return "(default)"
    return value if isinstance(value, str) else json.dumps(value)


@dataclass(frozen=True)
class RunClaim:
    job: Job
    manifest: Manifest  # the job's target state
    staged: bool  # the stored manifest still lists the results that these will replace


class RunDirectory:
    def __init__(self, repository: FitRepository) -> None:
        self.path, self.repository = repository.directory, repository

    @contextmanager
    def claim_run(self, planned: Manifest, force: bool) -> Iterator[RunClaim]:
        """Register a job. Unless `force`, reject a `planned` that would alter stored results."""
        check_summary_path(self.path, list_inputs(planned, self.path))
        with ExitStack() as stack:
            try:
                self._read_manifest()  # reject a foreign directory before creating a lock in it
                with files.lock_directory(self.path):
                    self.repository.refresh_index()
                    manifest, staged = self._resolve_manifest(planned, force)
                    job = stack.enter_context(register_job(self.path))
            except files.StorageError as error:
                raise InputError(f"{error} Nothing was run.") from None
            yield RunClaim(job, manifest, staged)

    def publish_results(self, claim: RunClaim) -> tuple[Run, str | None]:
        """Return the run of `claim`, and a warning if earlier results are kept instead."""
        with files.lock_directory(self.path):
            run = Run(self.path, claim.manifest, self.repository)
            stored = read_manifest(self.path)
            warning = None
            if claim.staged:
                warning = _check_replacement(Run(self.path, stored, self.repository), run)
                if warning is None:
                    stored = self._replace_manifest(stored, claim.manifest, refitting=False)
            elif self._has_any_result(claim.manifest.collect_fit_ids() - stored.collect_fit_ids()):
                raise IncomeabcError(
                    f"another job changed the spec or data of {self.path} while this one ran, "
                    "so the directory does not show this job's results. Use --out to keep both."
                )
            is_current = stored.units == claim.manifest.units
            published = run if is_current else Run(self.path, stored, self.repository)
            write_summary(self.path, published.fits)
            if not has_running_job(self.path):
                self._delete_orphans(stored)
        return run, warning

    def _resolve_manifest(self, planned: Manifest, force: bool) -> tuple[Manifest, bool]:
        stored = self._read_manifest()
        if stored is None:
            write_manifest(self.path, planned)
            return planned, False
        if stored is planned:
            return planned, False
        if force:
            if self._has_any_result(stored.collect_fit_ids() - planned.collect_fit_ids()):
                marked = stored.model_copy(update={"refitting": True})
                write_manifest(self.path, self._add_orphans(marked, planned.collect_fit_ids()))
                return planned, True
            return self._replace_manifest(stored, planned, refitting=False), False
        is_shared = has_running_job(self.path)
        changes = find_conflicts(stored, planned, lambda fit: self._is_protected(fit, is_shared))
        if changes:
            raise InputError(
                "\n  ".join([f"{self.path} holds a run of another spec or other data:", *changes])
                + "\nUse --force to replace it, or --out to write to another directory."
            )
        merged = self._merge_finished(stored, planned, is_shared)
        return self._replace_manifest(stored, merged, stored.refitting), False

    def _has_any_result(self, fit_ids: Iterable[str]) -> bool:
        return any(map(self.repository.has_result, fit_ids))

    def _is_protected(self, fit: FitEntry, is_shared: bool) -> bool:
        """Return whether `fit` is finished or in progress. A failed fit may be discarded."""
        repository, fit_id = self.repository, fit.directory
        if repository.has_result(fit_id):
            return True
        return repository.read_failure(fit_id) is None and (
            is_shared or repository.directories.has_work(fit_id)
        )

    def _merge_finished(self, stored: Manifest, planned: Manifest, is_shared: bool) -> Manifest:
        """Add to `planned` the fits of earlier releases and of units no longer in the data."""
        units = {unit.id: unit for unit in planned.units}
        planned_ids = planned.collect_fit_ids()
        for unit in stored.units:
            # A running job may be fitting a unit that only its dataset contains.
            is_foreign = is_shared and unit.id not in units
            retained = {
                model: fit
                for model, fit in unit.fits.items()
                if fit.directory not in planned_ids
                and (
                    self._is_protected(fit, is_shared)
                    if is_foreign
                    else self._has_any_result([fit.directory])
                )
            }
            if retained and unit.id in units:
                planned_unit = units[unit.id]
                units[unit.id] = replace(planned_unit, fits=planned_unit.fits | retained)
            elif retained:
                units[unit.id] = _mark_absent(unit, retained)
        read_by = planned.read_by if len(units) == len(planned.units) else None
        return planned.model_copy(update={"units": list(units.values()), "read_by": read_by})

    def _replace_manifest(self, stored: Manifest, manifest: Manifest, refitting: bool) -> Manifest:
        manifest = manifest.model_copy(update={"refitting": refitting})
        manifest = self._add_orphans(manifest, stored.collect_fit_ids() | set(stored.orphans))
        if manifest != stored:
            write_manifest(self.path, manifest)
        return manifest

    @staticmethod
    def _add_orphans(manifest: Manifest, fit_ids: set[str]) -> Manifest:
        orphans = (fit_ids | set(manifest.orphans)) - manifest.collect_fit_ids()
        return manifest.model_copy(update={"orphans": sorted(orphans)})

    def _delete_orphans(self, stored: Manifest) -> None:
        for name in files.list_directory(self.path):
            if files.parse_temporary_name(name) in (MANIFEST, SUMMARY):
                files.remove_file(self.path / name)
        orphans = set() if stored.refitting else set(stored.orphans)
        self.repository.delete_fits(orphans)
        if orphans:
            write_manifest(self.path, stored.model_copy(update={"orphans": []}))

    def _read_manifest(self) -> Manifest | None:
        try:
            # In this order, because a job writes the manifest before the summary.
            foreign = (self.path / SUMMARY).exists() and not has_stored_fits(self.path)
            if (self.path / MANIFEST).exists():
                return read_manifest(self.path)
        except OSError as error:
            raise files.StorageError.from_os_error(self.path, error) from None
        if foreign:
            raise InputError(
                f"{self.path} is not a run directory, and its {SUMMARY} would be overwritten. "
                "Choose another directory with --out."
            )
        return None


def _mark_absent(unit: UnitEntry, fits: dict[str, FitEntry]) -> UnitEntry:
    diagnostics = dict.fromkeys([*unit.diagnostics, make_diagnostic("run.absent_unit")])
    return replace(unit, fits=fits, diagnostics=list(diagnostics))


def _check_replacement(old: Run, new: Run) -> str | None:
    """Return why `new` cannot replace `old` yet, or None if it can."""
    prefix = f"the earlier results in {old.folder} stay in place"
    if new.missing:
        return (
            f"{prefix} until all the new ones are finished ({len(new.missing)} to go). "
            "Run the rest with --force."
        )
    failed = {(fit.unit_id, fit.model) for fit in new.failed}
    fitted = {fit.unit_id for fit in new.fits if fit.result}
    failed_units = {unit for unit, _ in failed} - fitted
    regressed = [
        describe_key(fit.key)
        for fit in old.fits
        if fit.result
        and (not fitted or fit.unit_id in failed_units or (fit.unit_id, fit.model) in failed)
    ]
    if regressed:
        return (
            f"{prefix}, because units that were fitted there now fail: "
            f"{join_truncated(regressed)}. Correct them or filter them out and repeat --force, or "
            "use --out."
        )
    return None
