"""Finding and opening the runs under a directory, and selecting their fits."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from incomeabc.analysis.selection import filter_fits
from incomeabc.errors import InputError
from incomeabc.execution.options import UnitFilter, parse_unit_filter
from incomeabc.report.messages import WARNING, Message, merge_fit_messages
from incomeabc.report.tables import apply_request
from incomeabc.results.fit import Fit
from incomeabc.results.request import SummaryRequest
from incomeabc.runs.run import Run
from incomeabc.storage.manifest import MANIFEST, ForeignManifestError, read_manifest


def open_run(directory: Path) -> Run:
    if (directory / MANIFEST).is_file():
        return Run(directory, read_manifest(directory))
    run, *others = open_runs([directory])
    if others:
        raise InputError(f"{directory} holds several runs. Name one, such as {run.folder}.")
    return run


def open_runs(directories: Iterable[Path]) -> list[Run]:
    """Open the runs in or below `directories`, without duplicates."""
    runs_by_path: dict[Path, Run] = {}
    for directory in directories:
        if not directory.is_dir():
            raise InputError(f"{directory} is not a directory. Name a run, or a parent of runs.")
        runs = list(_iter_runs(directory))
        if not runs:
            raise InputError(
                f"there is no run in or below {directory}: no {MANIFEST} of incomeabc."
            )
        runs_by_path |= {run.folder.resolve(): run for run in runs}
    return _rename_duplicates(list(runs_by_path.values()))


def select_fits(
    runs: Sequence[Run], only: UnitFilter = (), request: SummaryRequest | None = None
) -> list[Fit]:
    """Return the fits that match `only`, summarised per `request`. Set each run's `selected`."""
    fits = filter_fits([fit for run in runs for fit in run.fits], parse_unit_filter(only), "--only")
    fits = apply_request(fits, request or SummaryRequest())
    for run in runs:
        run.selected = [fit for fit in fits if fit.run == run.name]
    return fits


def collect_run_messages(runs: Sequence[Run], notes: bool = True) -> list[Message]:
    """Return the messages and caveats for the selected fits of `runs`."""
    messages = []
    for run in filter(lambda run: run.selected, runs):
        prefix = run.name if len(runs) > 1 else ""
        fit_messages = merge_fit_messages(run.selected, notes, run.manifest.diagnostics)
        messages += [message._replace(run=prefix) for message in fit_messages]
        messages += [Message(WARNING, "", caveat) for caveat in run.caveats()]
    return messages


def _iter_runs(root: Path) -> Iterator[Run]:
    for directory, subdirectories, names in os.walk(root):
        subdirectories[:] = sorted(name for name in subdirectories if not name.startswith("."))
        if MANIFEST in names:
            try:
                manifest = read_manifest(Path(directory))
            except ForeignManifestError:
                continue
            subdirectories[:] = [
                name for name in subdirectories if name not in ("units", "packs", "exports")
            ]
            yield Run(Path(directory), manifest)


def _rename_duplicates(runs: list[Run]) -> list[Run]:
    """Rename `runs` that share a name to their paths, so that their rows are distinguishable."""
    names = [run.name for run in runs]
    return [
        Run(run.folder, run.manifest.model_copy(update={"name": run.folder.as_posix()}))
        if names.count(run.name) > 1
        else run
        for run in runs
    ]
