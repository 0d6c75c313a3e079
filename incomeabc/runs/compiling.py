"""Precompilation of the kernel cache by small synthetic fits.

A test fails if they miss a kernel.
"""

import contextlib
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

from incomeabc.data.types import Dataset, Unit
from incomeabc.errors import IncomeabcError, InputError
from incomeabc.execution.interrupts import Interrupted
from incomeabc.execution.options import RunOptions
from incomeabc.execution.workload import count_tasks
from incomeabc.methods import registry
from incomeabc.methods.registry import require_method
from incomeabc.models import compiled_model, plugin_kernels
from incomeabc.models.families import FAMILIES
from incomeabc.models.misreporting import MISREPORTING_FORMS
from incomeabc.models.nonresponse import NONRESPONSE_FORMS
from incomeabc.models.parametric import Model
from incomeabc.numerics import cache
from incomeabc.numerics.blas import set_single_threaded
from incomeabc.runs.fitting import run_in_temporary_directory
from incomeabc.runs.run import Run
from incomeabc.spec.load import LoadedSpec, load_spec
from incomeabc.spec.root import Spec
from incomeabc.text import format_count, write_stderr

_SIZE = 400
_INCOMES = 1000 * np.exp(0.6 * ndtri((np.arange(_SIZE) + 0.5) / _SIZE))
_BOUNDS = np.array([0.0, 500, 750, 1000, 1500, 2000])
_FISK = {"distribution": "fisk"}
_WARMUP_SAMPLER = {
    "J": 300,
    "J0": 150,
    "chains": 1,
    "ess": 10,
    "particles": 50,
    "simulations": 2000,
}


def iter_warmup_specs() -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Yield each spec with the columns of its data."""
    for data, columns, sections in (
        *((*_build_deciles(), sections) for sections in _DECILE_SECTIONS),
        *((*_build_records(), sections) for sections in _RECORD_SECTIONS),
        *((*_build_brackets(key), _build_method_sections("qml")) for key in ("lower", "mean")),
        (*_build_brackets("lower"), {}),
        *(
            (*_build_wealth_survey(), {"sampler": {"method": method}})
            for method in ("auto", "gibbs")
        ),
    ):
        yield {"data": data, **sections}, columns


def compile_model_parts() -> None:
    """Compile every family and mechanism. Each compiles once, for all combinations."""
    for name in FAMILIES:
        Model(family_name=name).compile_model()
    for name in MISREPORTING_FORMS:
        Model(misreporting_name=name).compile_model()
    for name in NONRESPONSE_FORMS:
        Model(nonresponse_name=name).compile_model()
    compiled_model.SETUP.get_address(plugin_kernels.set_family)
    compiled_model.SETUP.get_address(plugin_kernels.set_misreporting)
    compiled_model.SETUP.get_address(plugin_kernels.set_nonresponse)
    compiled_model.LATENT.get_address(plugin_kernels.evaluate_latent)
    compiled_model.INCOME_MAP.get_address(plugin_kernels.report_incomes)


def _build_method_sections(method: str, **keys: Any) -> dict[str, Any]:
    return {"model": _FISK, "sampler": {"method": method, **keys}}


_DECILE_SECTIONS: tuple[dict[str, Any], ...] = (
    {"measures": {"poverty_line": 500, "extra": ["ge_3"]}},
    _build_method_sections("gmm"),
    _build_method_sections("qml", likelihood="dirichlet"),
    _build_method_sections("independence-mh"),
    _build_method_sections("abc-smc"),
    _build_method_sections("abc-smc", simulator="plain", tolerances=[0.5]),
)
_RECORD_SECTIONS: tuple[dict[str, Any], ...] = (
    {},
    {"model": {"misreporting": "lpu"}},
    _build_method_sections("am") | {"outside": {"mean": {"value": 1200, "sd": 50}}},
    _build_method_sections("abc-am", M=2) | {"model": _FISK | {"misreporting": "lpu"}},
)


def _build_records() -> tuple[dict[str, Any], dict[str, Any]]:
    return {"income": "income"}, {"income": _INCOMES}


def _build_deciles() -> tuple[dict[str, Any], dict[str, Any]]:
    return {"mean": "mean", "n": _SIZE}, {"mean": _INCOMES.reshape(10, -1).mean(axis=1)}


def _build_brackets(key: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Build brackets described by the column `key`, which is `lower` or `mean`."""
    members = np.split(_INCOMES, np.searchsorted(_INCOMES, _BOUNDS[1:]))
    columns = {
        "count": [incomes.size for incomes in members],
        "mean": [incomes.mean() for incomes in members],
        "lower": _BOUNDS,
    }
    return {"kind": "brackets", "count": "count", key: key}, columns


def _build_wealth_survey() -> tuple[dict[str, Any], dict[str, Any]]:
    """Build two amounts known within a factor of 2, whose tight total forces pairwise updates."""
    amounts = {"home": _INCOMES, "savings": np.random.default_rng(1).permutation(_INCOMES)}
    data = {
        "components": {name: {"lower": name, "upper": f"2 * {name}"} for name in amounts},
        "constraints": {"total": {"lower": "0.999 * total", "upper": "1.001 * total"}},
    }
    columns = {name: 2 ** np.floor(np.log2(amount)) for name, amount in amounts.items()}
    return data, columns | {"total": sum(amounts.values())}


@dataclass(frozen=True)
class Compiled:
    """What `compile_kernels` did.

    Attributes:
        folder: Where new entries went.
        seconds: The time taken, by the clock.
        added: How many entries were written.
        removed: How many were pruned.
        warnings: Why some later fit may still have to compile.
    """

    folder: Path
    seconds: float
    added: int
    removed: int
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        added = (
            f"Added {format_count(self.added, 'file')} to" if self.added else "Nothing to add to"
        )
        removed = f" Removed {format_count(self.removed, 'unused file')}." if self.removed else ""
        return f"{added} the kernel cache in {self.folder}. It took {self.seconds:.0f} s.{removed}"


def fill_cache(
    sources: Sequence[str | Path | Mapping[str, Any]], overrides: Sequence[str], prune: bool
) -> Compiled:
    """Compile the kernels that the specs in `sources` need, or every kernel if it is empty."""
    if overrides and not sources:
        raise InputError("--set changes a spec. Name one, or leave --set out.")
    specs = [load_spec(source, overrides) for source in sources]
    start, directory = time.perf_counter(), _find_cache_directory()
    written, unsaved = len(cache.written_paths), len(cache.unsaved_names)
    with set_single_threaded():
        workloads = [_load_dataset(loaded) for loaded in specs] or _load_synthetic_specs()
        failures = [
            failure for spec, dataset in workloads for failure in _run_warmup(spec, dataset)
        ]
    if not specs:
        compile_model_parts()
    if directory != cache.get_directories()[0]:
        failures.append(
            f"{cache.get_directories()[0]} cannot be written, so new kernels went to a temporary "
            "directory that only this user on this machine reads. Set INCOMEABC_CACHE_DIR to "
            "another."
        )
    if len(cache.unsaved_names) > unsaved:
        raise IncomeabcError(
            f"some kernels could not be stored in {directory}. Its disk is full, or incomeabc was "
            "upgraded meanwhile. Free some disk space, and compile again."
        )
    removed = cache.remove_unused(directory, days=0) if prune else 0
    added = len(cache.written_paths) - written
    write_stderr(*(f"warning: {failure}" for failure in failures))
    return Compiled(directory, time.perf_counter() - start, added, removed, tuple(failures))


def _find_cache_directory() -> Path:
    directory = cache.find_writable_directory()
    if directory is None:
        raise IncomeabcError(
            f"{cache.get_directories()[0]} cannot be written. Set INCOMEABC_CACHE_DIR to another "
            "directory."
        )
    return directory


def _load_dataset(loaded: LoadedSpec, frame: object = None) -> tuple[Spec, Dataset]:
    with loaded.locate_errors():
        return loaded.spec, registry.load_units(loaded.spec, frame)


def _load_synthetic_specs() -> list[tuple[Spec, Dataset]]:
    return [
        _load_dataset(load_spec(spec, has_frame=True), columns)
        for spec, columns in iter_warmup_specs()
    ]


def _run_warmup(spec: Spec, dataset: Dataset) -> Iterator[str]:
    """Fit each model of `spec` to one unit of each kind, and yield a message per failure."""
    for label, model in registry.split_models(spec).items():
        warmup_spec = _build_warmup_spec(model)
        units = _select_distinct_units(warmup_spec, dataset.units)
        if not units:
            yield f"{spec.name}, {label}: no unit can be fitted. `incomeabc check` says why."
        for unit in units:
            run = _run_fit(warmup_spec, replace(dataset, units=(unit,)))
            if run.failed:
                yield (
                    f"{spec.name}, {label}: a short fit of {unit.label} failed, so the full one "
                    "may still compile. Run it once to be sure."
                )
            else:
                _run_queries(run)


def _build_warmup_spec(model: Spec) -> Spec:
    used_keys = require_method(model).capabilities.allowed_keys.get("sampler", _WARMUP_SAMPLER)
    sampler = model.sampler.model_copy(
        update={key: _WARMUP_SAMPLER[key] for key in _WARMUP_SAMPLER if key in used_keys}
    )
    return model.model_copy(update={"sampler": sampler, "time_limit": None})


def _run_fit(spec: Spec, dataset: Dataset) -> Run:
    try:
        return run_in_temporary_directory(spec, dataset, RunOptions(jobs=1, quiet=True))
    except Interrupted as stop:
        stop.args = (f"{stop.reason} What was compiled is kept.",)
        raise


def _select_distinct_units(spec: Spec, units: Iterable[Unit]) -> list[Unit]:
    """Return one valid unit per combination of data fields, which determines the kernels."""
    by_kind: dict[object, Unit] = {}
    for unit in units:
        field_names = [name for name, value in vars(unit.data or unit).items() if value is not None]
        has_external = bool(unit.tax_table), bool(unit.rich_list)
        kind = (type(unit.data), *field_names, *unit.values, *has_external)
        if kind not in by_kind and isinstance(
            count_tasks(spec, unit, registry.make_estimator), int
        ):
            by_kind[kind] = unit
    return list(by_kind.values())


def _run_queries(run: Run) -> None:
    """Compile the kernels that tables, figures and pools use on a stored fit, where supported."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(IncomeabcError):
        run.summary(["ge_2"], poverty_line=1.0)
        distribution = run.distribution().with_draws(10)
        distribution.measure("ge_2", interval=True)
        distribution.lorenz([0.5], draws=True)
        distribution.pdf(distribution.quantile([0.5]), draws=True)
        distribution.batch.compute_mechanism_curves(np.zeros(1))
