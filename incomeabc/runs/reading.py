"""Loading of a run directory's fits as records, with each unit's models compared."""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from incomeabc.analysis.pooling.members import PopulationTable
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.results.fit import Fit
from incomeabc.results.records import FitResult, list_chains
from incomeabc.storage.manifest import Manifest, UnitEntry
from incomeabc.storage.memory import suppress_gc
from incomeabc.storage.repository import FitRepository
lazy from incomeabc.analysis import model_comparison

_MIN_MODEL_PROBABILITY = 1e-6  # less probable models are excluded from the average


def read_fits(repository: FitRepository, manifest: Manifest) -> list[Fit]:
    population_table = PopulationTable(manifest.population_table)
    with suppress_gc():
        repository.refresh_index()
        return [
            fit
            for unit in manifest.units
            for fit in _read_unit(repository, manifest, unit, population_table)
        ]


def _read_unit(
    repository: FitRepository,
    manifest: Manifest,
    unit: UnitEntry,
    population_table: PopulationTable,
) -> list[Fit]:
    key = {column: unit.key[column] for column in manifest.by}
    pool_key = {"run": manifest.name, **unit.key}
    pool_entry = population_table.find_entry(pool_key)
    fits: dict[str, Fit] = {}
    for model, result in _read_results(repository, manifest, unit).items():
        name, members = unit.fits[model].directory if model in unit.fits else None, []
        if result and not name:
            probabilities = result.details.model_probabilities
            members = [
                (p, fits[member])
                for member, p in probabilities.items()
                if p > _MIN_MODEL_PROBABILITY
            ]
        fits[model] = Fit(
            run=manifest.name,
            model=model,
            key=key,
            result=result,
            reason=repository.read_failure(name) if name and not result else None,
            outputs=repository.get_output_reader(name) if name and result else list,
            spec=manifest.spec,
            members=members,
            population=unit.population_size,
            pool_entry=pool_entry,
            spell=unit.spell,
            welfare_type=unit.welfare_type,
        )
    return list(fits.values())


def _read_results(
    repository: FitRepository, manifest: Manifest, unit: UnitEntry
) -> dict[str, FitResult | None]:
    """Return the results of `unit` by model, followed by their model average if there is one."""
    if len(unit.fits) == 1:
        ((model, fit),) = unit.fits.items()
        return {model: repository.read_result(fit.directory, unit.diagnostics)}
    names = {model: fit.directory for model, fit in unit.fits.items()}
    results = {
        model: result for model, name in names.items() if (result := repository.read_result(name))
    }
    if results:
        results = _compare_results(results, repository, names, bool(manifest.spec.get("outside")))
    return dict.fromkeys(names) | {
        model: replace(result, diagnostics=[*unit.diagnostics, *result.diagnostics])
        for model, result in results.items()
    }


def _compare_results(
    results: dict[str, FitResult],
    repository: FitRepository,
    names: Mapping[str, str],
    has_external: bool,
) -> dict[str, FitResult]:
    def read_chains(model: str) -> list[pl.DataFrame]:
        return list_chains(repository.get_output_reader(names[model])())

    absent = [model for model in names if model not in results]
    warning = make_diagnostic("run.incomplete_comparison", models=absent)
    try:
        results = model_comparison.compare_models(results, read_chains, has_external)
        if not absent:
            return results
    except Exception as error:  # one unit's error must not hide the others' results
        warning = make_diagnostic("run.comparison_failed", error=str(error))
    return {model: result.add_diagnostics([warning]) for model, result in results.items()}
