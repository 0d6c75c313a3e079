"""Reconstruction of a fit's distribution, and of a replayable chain, from its result and outputs.

Each representation is imported lazily, since some load compiled kernels.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.distributions.draws import StackedDraws
from incomeabc.distributions.ensemble import (
    GROUPED_RECORDS_CAVEAT,
    Ensemble,
    NoDistributionError,
    PointEstimate,
    SampledEnsemble,
    ScalarDraws,
    get_evenly_spaced_indices,
)
from incomeabc.distributions.fitted import FittedDistribution
from incomeabc.distributions.measure_source import ModelAverageEnsemble
from incomeabc.errors import InputError
from incomeabc.measures.catalogue import parse_measure
from incomeabc.measures.summary import Intervals, Quantity
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.diagnostics import compute_quantiles
from incomeabc.results.details import FitDetails
from incomeabc.results.posterior import (
    AsymptoticPosterior,
    LorenzPosterior,
    NoPosterior,
    ParameterPosterior,
    QuantilePosterior,
    SeededPosterior,
    SplicedPosterior,
)
from incomeabc.results.records import FitResult, LazyChain, TaskOutput, list_chains
lazy from incomeabc.distributions.lorenz_curves import LorenzFit
lazy from incomeabc.distributions.parametric import AsymptoticEnsemble, ParametricDraws
lazy from incomeabc.distributions.seeded import GroupedGpEnsemble
lazy from incomeabc.distributions.spliced import GroupedRecordsEnsemble, SplicedEnsemble
lazy from incomeabc.models.grouped_gp.family import ParameterTransform

OBSERVED_PREFIX = "observed_"  # for measures of the reported incomes
_REPLAY_TOLERANCE = 1e-6  # relative to the estimate; it allows for another processor's rounding


class ReplayMismatchError(InputError):
    """The draws that a stored seed gives now are not those that the fit summarised."""


def replay_outputs(result: FitResult, title: str) -> list[TaskOutput]:
    """Rebuild the single `is_replayable` output of `result`, with its chain but no `info`."""
    posterior = result.posterior
    assert isinstance(posterior, SeededPosterior) and posterior.chain
    columns = GroupedGpEnsemble.from_json(posterior.ensemble).compute_columns(
        ParameterTransform.from_json(posterior.chain.transform),
        posterior.chain.parameters,
        [parse_measure(name) for name in posterior.chain.measures],
        result.details.poverty_line,
    )
    _verify_replay(result, columns["gini"], title)
    return [TaskOutput(LazyChain(columns), is_replayable=True)]


def _verify_replay(result: FitResult, ginis: Floats, title: str) -> None:
    """Raise `ReplayMismatchError` unless the draws `ginis` give the stored row of the Gini."""
    row = next(row for row in result.quantities if row.name == "gini")
    if row.estimate is None:
        return
    draws, stored_sd = ginis[np.isfinite(ginis)], row.sd or 0.0
    mean, sd = draws.mean(), draws.std()
    tolerance = _REPLAY_TOLERANCE * abs(row.estimate)
    matches_moments = max(abs(mean - row.estimate), abs(sd - stored_sd)) <= tolerance
    # The row of very skewed draws has their median, and may have a robust scale as its `sd`.
    if matches_moments or abs(compute_quantiles(draws, None, [0.5])[0] - row.estimate) <= tolerance:
        return
    raise ReplayMismatchError(
        f"cannot regenerate the draws of {title}: its stored seed now gives a Gini of {mean:.8g} "
        f"(sd {sd:.8g}), but the fit stored {row.estimate:.8g} (sd {stored_sd:.8g}). Its stored "
        "summary is still valid. For anything else, install the versions in the run's "
        "manifest.json, or refit with `fit --force`."
    )


def build_distribution(
    result: FitResult,
    outputs: Sequence[TaskOutput],
    *,
    reported: bool = False,
    title: str = "this fit",
) -> FittedDistribution:
    """Build the population's distribution, or the `reported` one if a correction separates them."""
    details, chains = result.details, trim_chains(list_chains(outputs))
    is_corrected = (
        details.mechanisms or details.groups or any(output.reported for output in outputs)
    )
    reported = reported and bool(is_corrected)
    prefix, rows = OBSERVED_PREFIX * reported, _select_rows(result, reported)
    return FittedDistribution(
        lambda: _build_ensemble(result, outputs, chains, reported, title),
        title,
        details.has_scale,
        details.poverty_line,
        Intervals(kind=details.intervals),
        rows,
        extract_draws(chains, {name: prefix + name for name in rows}),
        is_reranked=details.is_reranked,
    )


def build_model_average(
    result: FitResult,
    members: Sequence[tuple[float, FittedDistribution]],
    *,
    reported: bool = False,
    title: str = "the average",
) -> FittedDistribution:
    """Build the mixture of the distributions in `members`, which `result` summarises."""
    weights, parts = zip(*members, strict=True)
    return FittedDistribution(
        lambda: ModelAverageEnsemble(weights, parts),
        title,
        parts[0].has_scale,
        parts[0].poverty_line,
        rows=_select_rows(result, reported),
        is_reranked=parts[0].is_reranked,
    )


def extract_draws(
    chains: Sequence[pl.DataFrame], columns: Mapping[str, str]
) -> dict[str, ScalarDraws]:
    """Return draws for each name whose column is in `chains`, or none for single-row chains."""
    if not chains or chains[0].height < 2:
        return {}

    def concatenate_column(column: str) -> np.ndarray:
        return np.stack([chain[column].to_numpy() for chain in chains], dtype=float)

    present = set(chains[0].columns)
    weights = concatenate_column("weight").ravel() if "weight" in present else None
    return {
        name: ScalarDraws(concatenate_column(column), weights, "iteration" not in present)
        for name, column in columns.items()
        if column in present
    }


def trim_chains(chains: Sequence[pl.DataFrame]) -> list[pl.DataFrame]:
    """Thin `chains` evenly to the shortest, since imputations may stop at different lengths."""
    if len(heights := {chain.height for chain in chains}) < 2:
        return list(chains)
    return [chain[get_evenly_spaced_indices(chain.height, min(heights))] for chain in chains]


def _select_rows(result: FitResult, reported: bool) -> dict[str, Quantity]:
    prefix = OBSERVED_PREFIX * reported
    return {r.name.removeprefix(prefix): r for r in result.quantities if r.name.startswith(prefix)}


def _build_ensemble(
    result: FitResult,
    outputs: Sequence[TaskOutput],
    chains: Sequence[pl.DataFrame],
    reported: bool,
    title: str,
) -> Ensemble:
    details, independent = result.details, not chains or "iteration" not in chains[0].columns
    match result.posterior:
        case QuantilePosterior():
            if ensemble := _stack_tables(details, outputs, reported, independent):
                return ensemble
            reason = NoPosterior().reason
        case ParameterPosterior():
            assert details.model
            model = details.model.build_model()
            thetas = model.read_thetas(pl.concat(chains))
            family = ParametricDraws(model, thetas, reported, details.has_scale)
            weights = extract_draws(chains, {"weight": "weight"}).get("weight")
            return SampledEnsemble(family, len(chains), weights and weights.weights, independent)
        case AsymptoticPosterior(thetas=stencil, strides=strides):
            assert details.model
            model = details.model.build_model()
            family = ParametricDraws(model, np.array(stencil), reported, details.has_scale)
            return AsymptoticEnsemble(family, strides)
        case SplicedPosterior() as posterior:
            return _build_spliced_ensemble(posterior, details, chains, reported)
        case SeededPosterior(ensemble=stored):
            seeded = GroupedGpEnsemble.from_json(stored)
            ginis = seeded.compute_measures([parse_measure("gini")], None)["gini"]
            _verify_replay(result, ginis, title)
            return seeded
        case LorenzPosterior(distribution=name, table=table):
            return LorenzFit.from_description(name, table)
        case NoPosterior() as posterior:
            reason = posterior.reason
    raise NoDistributionError(title, reason)


def _stack_tables(
    details: FitDetails, outputs: Sequence[TaskOutput], reported: bool, independent: bool
) -> Ensemble | None:
    tables = [t for task in outputs if (t := task.reported if reported else task.population)]
    if not tables:
        return None
    chain_count = len(tables) if len(set(map(len, tables))) == 1 else 1
    draws = StackedDraws(tables) if len(tables) > 1 else tables[0]
    if not details.has_intervals:
        return PointEstimate(draws, GROUPED_RECORDS_CAVEAT)
    caveat = make_diagnostic("summary.computed_from_stored_draws") if details.asymptotic else None
    if tables[0].from_means:
        caveat = GROUPED_RECORDS_CAVEAT
    centre = None if reported else outputs[0].centre
    return SampledEnsemble(draws, chain_count, None, independent, caveat, centre)


def _build_spliced_ensemble(
    posterior: SplicedPosterior, details: FitDetails, chains: Sequence[pl.DataFrame], reported: bool
) -> Ensemble:
    assert details.groups
    shares, means = np.array([details.groups.population_share, details.groups.mean])
    size = posterior.effective_size if reported or details.bulk_error else None
    records = GroupedRecordsEnsemble(shares, means, size)
    if reported:
        return records
    if posterior.stencil:
        points = {name: np.array(values) for name, values in posterior.stencil.items()}
        return SplicedEnsemble(records, points, None)
    return SplicedEnsemble(records, {c.name: c.to_numpy() for c in pl.concat(chains)}, len(chains))
