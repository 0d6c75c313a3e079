"""Writing of a run's `summary.csv`, and copying of a run to another directory."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from incomeabc.errors import InputError
from incomeabc.execution.job import has_running_job
from incomeabc.report.formats.frames import iter_csv_chunks
from incomeabc.report.layouts.tidy import tabulate_tidy
from incomeabc.results.fit import Fit
from incomeabc.runs.protected_files import check_summary_path, list_inputs
from incomeabc.runs.reading import read_fits
from incomeabc.storage import files
from incomeabc.storage.manifest import (
    MANIFEST,
    SUMMARY,
    Manifest,
    map_spec_paths,
    read_manifest,
    to_portable_json,
    write_manifest,
)
from incomeabc.storage.repository import FitRepository


def write_summary(directory: Path, fits: Sequence[Fit]) -> None:
    files.write_bytes(directory / SUMMARY, iter_csv_chunks(tabulate_tidy(fits)))


def save_run(source: Path, manifest: Manifest, target: Path, force: bool) -> None:
    """Copy `source` to `target`, manifest last, so that an interruption loses no earlier run."""
    if target.resolve() == source.resolve():
        return
    if not (source / MANIFEST).is_file():
        raise InputError(f"the run's directory {source} no longer exists. Fit it again.")
    check_summary_path(target, list_inputs(manifest, source))
    try:
        _find_replaced_fits(target, manifest, force)  # validates it before a lock is created in it
        files.make_directory(target)
        with files.create_lock(target / ".lock"):
            outdated = _find_replaced_fits(target, manifest, force) - manifest.collect_fit_ids()
            FitRepository(source).refresh_index().copy_fits(target, manifest.collect_fit_ids())
            write_manifest(target, _move_manifest(manifest, source, target))
            repository = FitRepository(target)
            write_summary(target, read_fits(repository, manifest))
            repository.delete_fits(outdated)
    except OSError as error:
        raise InputError(f"cannot save the run to {target}: {error.strerror}.") from None
    except files.StorageError as error:
        raise InputError(str(error)) from None


def _find_replaced_fits(target: Path, manifest: Manifest, force: bool) -> set[str]:
    """Return the fit ids of the run in `target`. Raise InputError if it cannot be replaced."""
    if not (target / MANIFEST).exists():
        if (target / SUMMARY).exists():
            raise InputError(f"{target} is not a run directory; its {SUMMARY} would be lost.")
        return set()
    stored = read_manifest(target)
    if has_running_job(target):
        raise InputError(f"a fit is running in {target}. Choose another directory.")
    if stored.collect_fit_ids() != manifest.collect_fit_ids() and not force:
        raise InputError(f"{target} holds another run. Choose another path, or pass force=True.")
    return stored.collect_fit_ids() | set(stored.orphans)


def _move_manifest(manifest: Manifest, source: Path, target: Path) -> Manifest:
    """Return `manifest` with its paths relative to `target` instead of `source`."""

    def move_path(path: str | Path) -> Any:
        return to_portable_json(Path(os.path.normpath(source / path)), target)

    changes = {
        "spec": map_spec_paths(manifest.spec, move_path),
        "inputs": {move_path(path): digest for path, digest in manifest.inputs.items()},
        "orphans": [],
        "refitting": False,
    }
    return manifest.model_copy(update=changes)
