"""A stored fit's draws of any quantity, read from its chains or computed from its distribution."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
lazy from scipy.special import gammaincinv

from incomeabc.diagnostics.diagnostic import Diagnostic
from incomeabc.distributions.ensemble import ScalarDraws
from incomeabc.measures.catalogue import find_measure
from incomeabc.measures.summary import Quantity
from incomeabc.results.distribution import OBSERVED_PREFIX, extract_draws
from incomeabc.results.fit import Fit, choose_key_headings
from incomeabc.results.records import TaskOutput, list_chains

# These are known to be gamma distributions, so no draws of them are stored.
_GAMMAS = ("pareto1_alpha", "prior_alpha", "pareto1_alpha_with_prior")
_GAMMA_POINTS = 4000  # as when they were first summarised


class QuantityDraws(NamedTuple):
    values: dict[str, ScalarDraws | Quantity]  # what the fit cannot give is left out
    reasons: dict[str, str]  # why a measure is left out
    caveats: list[Diagnostic]  # on new measures


def to_measure_name(quantity: str) -> str:
    """Return `quantity` without the prefix of the sample or of the reported distribution."""
    return quantity.removeprefix("sample_").removeprefix(OBSERVED_PREFIX)


def load_draws(fit: Fit, names: Sequence[str], line: float | None) -> QuantityDraws:
    """Return draws of `names`, with poverty at `line`, or estimates if the method has no draws."""
    result = QuantityDraws({}, {}, [])
    outputs = fit.outputs() if _should_read_outputs(fit, names, line) else [TaskOutput([])]
    for prefix in ("", OBSERVED_PREFIX):
        base_names = [name.removeprefix(prefix) for name in names if name.startswith(prefix)]
        if not (measures := list(filter(None, map(find_measure, base_names)))):
            continue
        distribution = fit.load_distribution(bool(prefix), outputs)
        values = distribution.estimate_measures(measures, line)
        for measure in measures:
            name = prefix + measure.name
            if measure.name not in values:
                result.reasons[name] = distribution.explain_unavailable(measure, line)
                continue
            result.values[name] = values[measure.name]
            if not distribution.has_row(measure, line) and (caveat := distribution.ensemble.caveat):
                result.caveats.append(caveat)
    others = [name for name in names if not find_measure(name.removeprefix(OBSERVED_PREFIX))]
    stored = {name: name for name in others if name in fit.quantities}
    result.values.update(extract_draws(list_chains(outputs), stored))
    for name in stored.keys() - result.values.keys():
        if name in _GAMMAS:
            result.values[name] = _build_gamma_draws(fit.quantities[name])
        # A quantity such as `gini_without_prior` is a column of the table that ends its name.
        for suffix, table in outputs[0].tables.items() if outputs else ():
            column = name.removesuffix(f"_{suffix}")
            if column != name and column in table.columns:
                result.values[name] = ScalarDraws(table[column].to_numpy()[None])
    return result


def _should_read_outputs(fit: Fit, names: Sequence[str], line: float | None) -> bool:
    """Return False if all `names` are new measures that the fit's details alone can give."""

    def is_stored(name: str) -> bool:
        measure = find_measure(name)
        is_at_new_line = measure and measure.needs_line and line != fit.stored_line
        return name in fit.quantities and not is_at_new_line

    base_names = [name.removeprefix(OBSERVED_PREFIX) for name in names]
    return not fit.is_seeded or any(map(is_stored, base_names))


def _build_gamma_draws(row: Quantity) -> ScalarDraws:
    assert row.estimate is not None and row.sd is not None
    ranks, scale = (np.arange(_GAMMA_POINTS) + 0.5) / _GAMMA_POINTS, row.sd**2 / row.estimate
    values = scale * gammaincinv(row.estimate / scale, ranks)
    return ScalarDraws(values[None], independent=True)


def build_draws_frame(fits: Sequence[Fit]) -> pl.DataFrame:
    """Return the `by` columns, `model`, `chain` (from 1), and each parameter and measure."""
    chains = [
        (fit, *numbered) for fit in fits for numbered in enumerate(fit.read_chains(), start=1)
    ]
    by = list(dict.fromkeys(column for fit in fits for column in fit.key))
    reserved = {"model", "chain"}.union(*(chain.columns for _, _, chain in chains))
    names = choose_key_headings(by, list(reserved))
    frames = [
        chain.select(
            *(pl.lit(fit.key.get(column), pl.String).alias(names[column]) for column in by),
            pl.lit(fit.model).alias("model"),
            pl.lit(number, pl.Int32).alias("chain"),
            pl.all(),
        )
        for fit, number, chain in chains
    ]
    schema = dict.fromkeys([*names.values(), "model"], pl.String) | {"chain": pl.Int32}
    return pl.concat([pl.DataFrame(schema=schema), *frames], how="diagonal_relaxed")
