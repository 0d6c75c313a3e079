"""Lookup of a run's fits by id, in whichever store holds them."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Protocol, Self

from incomeabc.diagnostics.diagnostic import Diagnostic
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.storage.directory_store import DirectoryStore
from incomeabc.storage.packs import PackStore


class FitStore(Protocol):
    """The fits of a run that are stored in one way, as of the last `refresh_index`."""

    def refresh_index(self) -> None: ...

    def has_fit(self, fit_id: str) -> bool:
        """Return whether the store holds a result, a failure or unfinished work for `fit_id`."""

    def has_result(self, fit_id: str) -> bool: ...

    def read_result(self, fit_id: str, diagnostics: Sequence[Diagnostic] = ()) -> FitResult | None:
        """Return the result with `diagnostics` prepended, or None if it is missing or corrupt."""

    def read_failure(self, fit_id: str) -> str | None: ...

    def get_output_reader(self, fit_id: str) -> Callable[[], list[TaskOutput]]:
        """Return a function that reads the outputs of the finished fit `fit_id`."""

    def list_corrupt_files(self, fit_ids: Collection[str]) -> list[Path]:
        """Return the corrupt files that may hold the results of `fit_ids`."""

    def copy_fits(self, target: Path, fit_ids: Collection[str]) -> None: ...

    def delete_fits(self, fit_ids: Collection[str]) -> None:
        """Delete `fit_ids` and any obsolete files. No job may be running."""


class FitRepository:
    """The stores of one run. If several hold a result for a fit, the first one's is used."""

    def __init__(self, run_directory: Path) -> None:
        self.directory = run_directory
        self.packs, self.directories = PackStore(run_directory), DirectoryStore(run_directory)
        self._stores: Sequence[FitStore] = (self.packs, self.directories)

    def refresh_index(self) -> Self:
        for store in self._stores:
            store.refresh_index()
        return self

    def has_result(self, fit_id: str) -> bool:
        return any(store.has_result(fit_id) for store in self._stores)

    def read_result(self, fit_id: str, diagnostics: Sequence[Diagnostic] = ()) -> FitResult | None:
        for store in self._stores:
            if result := store.read_result(fit_id, diagnostics):
                return result
        return None

    def read_failure(self, fit_id: str) -> str | None:
        # In reverse, since a retry in a directory supersedes a failure in a pack.
        stores = (store for store in reversed(self._stores) if store.has_fit(fit_id))
        return next((store.read_failure(fit_id) for store in stores), None)

    def get_output_reader(self, fit_id: str) -> Callable[[], list[TaskOutput]]:
        """Return the reader of the finished fit `fit_id`."""
        *others, last = self._stores  # asking the last store would only parse its result again
        for store in others:
            if store.has_result(fit_id):
                return store.get_output_reader(fit_id)
        return last.get_output_reader(fit_id)

    def list_corrupt_files(self, fit_ids: Collection[str]) -> list[Path]:
        return [path for store in self._stores for path in store.list_corrupt_files(fit_ids)]

    def copy_fits(self, target: Path, fit_ids: Collection[str]) -> None:
        for store in self._stores:
            store.copy_fits(target, fit_ids)

    def delete_fits(self, fit_ids: Collection[str]) -> None:
        for store in self._stores:
            store.delete_fits(fit_ids)
