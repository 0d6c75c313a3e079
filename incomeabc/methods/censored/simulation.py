"""A synthetic population under Gautier's (2011) model (2.2), and bracketed surveys of it."""

import json
import zlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import ndtri

from incomeabc.errors import SpecError
from incomeabc.measures.catalogue import select_wealth_measures
from incomeabc.measures.sample import Sample
from incomeabc.numerics.arrays import Bools, Floats, Ints
from incomeabc.spec.censored import CensoredSimulateKeys, SimulatedSurvey
from incomeabc.spec.root import Spec
from incomeabc.spec.simulate import SimulatedUnit

STRATA = ("modest", "middle", "rich")
_STRATUM_RANKS = (0.5, 0.9)  # of the clusters, by typical income
_MEDIAN_INCOME = 30_000.0
_BETWEEN_SD, _WITHIN_SD = 0.45, 0.4  # standard deviations of log income among and inside clusters
_OWNERSHIP_RHO = 0.5  # the correlation of log income with the propensity to own a component
_SUPPORTED_KEYS = {"n", "units", "digits", *CensoredSimulateKeys.model_fields}


class Population(NamedTuple):
    """A synthetic population, with households sorted by cluster."""

    cluster_effect: Floats  # per cluster, its mean log income minus the population's
    stratum: Ints  # per cluster
    income: Floats
    amounts: Floats  # households × components


def draw_population(survey: SimulatedSurvey, rng: np.random.Generator) -> Population:
    cluster_effect = rng.normal(0.0, _BETWEEN_SD, survey.population // survey.cluster_size)
    log_income = rng.normal(np.repeat(cluster_effect, survey.cluster_size), _WITHIN_SD)[:, None]
    parts = survey.components.values()
    rows = [(part.median, part.sigma, part.elasticity, part.owned) for part in parts]
    median, sigma, elasticity, owners = np.array(rows).T
    shape = (log_income.size, median.size)
    standard = log_income / np.hypot(_BETWEEN_SD, _WITHIN_SD)
    propensity = rng.normal(_OWNERSHIP_RHO * standard, np.sqrt(1 - _OWNERSHIP_RHO**2), shape)
    owned = propensity > ndtri(1 - owners)
    shared = np.sqrt(survey.correlation) * rng.normal(size=log_income.shape)
    residual = rng.normal(shared, np.sqrt(1 - survey.correlation), shape)
    effect = survey.portfolio_effect * (owned.sum(1, keepdims=True) - 1)
    return Population(
        cluster_effect,
        np.searchsorted(np.quantile(cluster_effect, _STRATUM_RANKS), cluster_effect),
        _MEDIAN_INCOME * np.exp(log_income[:, 0]),
        owned * median * np.exp(elasticity * log_income + effect + sigma * residual),
    )


def draw_clusters(
    population: Population, count: int, oversampling: float, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Return clusters and weights, drawn with replacement, at least two per stratum."""
    size = np.exp(oversampling * population.cluster_effect)
    cumulative = np.cumsum(np.bincount(population.stratum, size)) / size.sum()
    counts = 2 + np.diff(np.round(cumulative * (count - 2 * len(STRATA))), prepend=0).astype(int)
    clusters, weights = [], []
    for stratum, draw_count in enumerate(counts):
        members = np.flatnonzero(population.stratum == stratum)
        probability = size[members] / size[members].sum()
        chosen = rng.choice(members.size, draw_count, p=probability)
        clusters.append(members[chosen])
        weights.append(1 / (draw_count * probability[chosen]))
    return np.concatenate(clusters), np.concatenate(weights)


def compute_truth(spec: Spec, unit: SimulatedUnit) -> dict[str, float]:
    """Return the wealth measures of the population determined by `spec.seed` and `unit.key`."""
    wealth = np.sort(_build_population(spec, unit)[1].amounts.sum(1))
    line = spec.measures.poverty_line if isinstance(spec.measures.poverty_line, float) else None
    measures = select_wealth_measures(spec, line)
    return Sample(wealth, np.ones(wealth.size)).compute_measures(measures, line)


def simulate(spec: Spec, unit: SimulatedUnit, rng: np.random.Generator) -> pl.DataFrame:
    survey, population = _build_population(spec, unit)
    assert spec.simulate is not None
    if unsupported := spec.simulate.model_dump(exclude_defaults=True).keys() - _SUPPORTED_KEYS:
        key = f"simulate.{min(unsupported)}"
        raise SpecError("this key does not apply to a censored survey.", key)
    n, size = unit.n or spec.simulate.n, survey.cluster_size
    if n % size or n // size < 2 * len(STRATA):
        message = f"n must be a multiple of `cluster_size`, and at least {2 * len(STRATA) * size}."
        raise SpecError(message, "simulate.n")
    clusters, weights = draw_clusters(population, n // size, survey.oversampling, rng)
    households = (clusters[:, None] * size + np.arange(size)).ravel()
    amounts, income = population.amounts[households], population.income[households]
    if (digits := spec.simulate.digits) is not None:
        # Round first, so that the answers are consistent and an owner's amount stays positive.
        amounts = np.where(amounts > 0, np.maximum(amounts.round(digits), 10.0**-digits), 0.0)
        income, weights = income.round(digits), weights.round(digits + 2)
    columns: dict[str, np.ndarray] = {
        "household": np.arange(n) + 1,
        "stratum": np.repeat(np.array(STRATA)[population.stratum[clusters]], size),
        "cluster": np.arange(n) // size + 1,
        "weight": np.repeat(weights, size),
        "income": income,
    }
    for (name, part), amount in zip(survey.components.items(), amounts.T, strict=True):
        exact = (rng.random(n) < part.exact) | (amount == 0)
        columns[f"{name}_owned"] = (amount > 0).astype(int)
        columns |= _build_answers(name, amount, part.bounds, exact, rng.random(n) < part.missing)
    if survey.total_bounds or survey.total_exact:
        exact, none_missing = rng.random(n) < survey.total_exact, np.zeros(n, dtype=bool)
        columns |= _build_answers("total", amounts.sum(1), survey.total_bounds, exact, none_missing)
    if survey.tax_threshold is not None:
        columns |= _simulate_tax_records(survey, amounts, rng)
    return pl.DataFrame(columns, nan_to_null=True)


def _build_population(spec: Spec, unit: SimulatedUnit) -> tuple[SimulatedSurvey, Population]:
    if spec.simulate is None or spec.simulate.censored is None:
        raise SpecError("describe the survey to draw under this key.", "simulate.censored")
    survey = spec.simulate.censored.apply_parameters(unit.parameters)
    key = zlib.crc32(json.dumps(unit.key, sort_keys=True).encode())
    return survey, _draw_cached_population(survey.model_dump_json(), spec.seed, key)


@lru_cache(maxsize=1)
def _draw_cached_population(survey: str, seed: int, key: int) -> Population:
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(key,)))
    return draw_population(SimulatedSurvey.model_validate_json(survey), rng)


def _build_answers(
    name: str, amount: Floats, bounds: tuple[float, ...], exact: Bools, missing: Bools
) -> dict[str, Floats]:
    edges = np.array([0.0 if bounds else np.nan, *bounds, np.nan])
    bracket = np.searchsorted(bounds, amount, side="right")
    return {
        f"{name}_{side}": np.where(exact, amount, np.where(missing, np.nan, edges[bracket + shift]))
        for shift, side in enumerate(("lower", "upper"))
    }


def _simulate_tax_records(
    survey: SimulatedSurvey, amounts: Floats, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return columns for tax liability, by Gautier's (2011) taxable wealth (3.1)."""
    assert survey.tax_threshold is not None
    columns = {"debt": rng.exponential(survey.debt, len(amounts)).round()}
    taxable = -columns["debt"]
    for (name, part), amount in zip(survey.components.items(), amounts.T, strict=True):
        counted = part.taxable * amount
        if part.taxable_ceiling is not None:
            ceiling = (part.taxable_ceiling * rng.lognormal(size=amount.size)).round()
            columns[f"{name}_ceiling"], counted = ceiling, np.minimum(counted, ceiling)
        taxable = taxable + counted
    return columns | {"taxed": (taxable >= survey.tax_threshold).astype(int)}
