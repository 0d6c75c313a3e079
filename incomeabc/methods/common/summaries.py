"""Summary rows and notes from a method's draws or estimate, and convergence criteria."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.measures.summary import (
    DEFAULT_INTERVALS,
    MAX_MISSING_SHARE,
    Intervals,
    Quantity,
    can_have_losses,
    format_median_notes,
    format_missing_note,
    get_valid_range,
    replace_estimate,
    summarize_draws,
    summarize_independent,
)
from incomeabc.numerics.arrays import Floats

# Columns of a chain that describe the sampler and not the model.
SAMPLER_COLUMNS = ("iteration", "weight", "distance", "log_likelihood")
OBSERVED_NAMES = ("mean", "gini")  # the measures that are also given for reported incomes


class ConvergenceLimits(NamedTuple):
    """The convergence criteria for the Gini and every parameter."""

    min_ess: float
    max_rhat: float = np.inf


# Under `method: auto`, `sampler.ess` replaces `min_ess`.
CONVERGENCE_LIMITS = {
    "tempered-smc": ConvergenceLimits(1000, 1.01),
    "anchored": ConvergenceLimits(1000, 1.01),
    "independence-mh": ConvergenceLimits(400, 1.01),
    "am": ConvergenceLimits(400, 1.02),
    "pareto": ConvergenceLimits(400, 1.02),
    "abc-am": ConvergenceLimits(100, 1.05),
    "abc-smc": ConvergenceLimits(100),
    "censored": ConvergenceLimits(100, 1.05),
}
# Beyond this shape of the importance ratios' tail, no practical number of draws is enough.
MAX_PARETO_K = 0.7


def summarize_chains(
    chains: Sequence[pl.DataFrame],
    intervals: Intervals = DEFAULT_INTERVALS,
    *,
    independent: bool = False,
) -> tuple[list[Quantity], list[Diagnostic]]:
    """Return a row per column, and notes on medians and on undefined measures.

    Weighted draws are treated as independent.
    """
    weights = None
    if "weight" in chains[0].columns:
        weights = np.concatenate([chain["weight"].to_numpy() for chain in chains])
    names = [name for name in chains[0].columns if name not in SAMPLER_COLUMNS]
    if not names:
        return [], []
    # By quantity, chain and draw.
    selected = [chain if chain.columns == names else chain.select(names) for chain in chains]
    draws = np.stack([chain.to_numpy().T for chain in selected], axis=1, dtype=float)
    return _summarize_array(names, draws, weights, intervals, independent, {})


def summarize_columns(
    columns: Mapping[str, Floats], modes: Mapping[str, float]
) -> tuple[list[Quantity], list[Diagnostic]]:
    """Summarise one chain of independent draws. `modes` replace those columns' estimates."""
    draws = np.array([*columns.values()], float)[:, None]
    return _summarize_array([*columns], draws, None, DEFAULT_INTERVALS, True, modes)


def _summarize_array(
    names: Sequence[str],
    draws: Floats,
    weights: Floats | None,
    intervals: Intervals,
    independent: bool,
    modes: Mapping[str, float],
) -> tuple[list[Quantity], list[Diagnostic]]:
    exists, missing = np.isfinite(draws).reshape(len(names), -1), {}
    if not exists.all():
        shares = np.average(~exists, 1, weights).tolist()
        missing = {name: share for name, share in zip(names, shares, strict=True) if share}
    defined_names = [name for name in names if missing.get(name, 0) <= MAX_MISSING_SHARE]
    has_losses = can_have_losses(defined_names)
    within = [get_valid_range(name, has_losses) for name in names]
    if independent and weights is None:
        rows = summarize_independent(names, draws.reshape(exists.shape), intervals, within)
    else:
        rows = [
            summarize_draws(name, values, weights, intervals, independent, limits=limits)
            for name, values, limits in zip(names, draws, within, strict=True)
        ]
    rows = [replace_estimate(row, modes[row.name]) if row.name in modes else row for row in rows]
    notes = [format_missing_note(name, share) for name, share in missing.items()]
    return rows, notes + format_median_notes(rows) + build_atkinson_notes(rows)


def copy_observed_rows(rows: Sequence[Quantity]) -> list[Quantity]:
    """Return the `observed_*` rows of a fit without a correction, which equal the population's."""
    return [row._replace(name=f"observed_{row.name}") for row in rows if row.name in OBSERVED_NAMES]


def build_atkinson_notes(rows: Sequence[Quantity]) -> list[Diagnostic]:
    names = [row.name for row in rows if row.estimate == 1 and row.name.endswith("atkinson_1")]
    return [make_diagnostic("fit.atkinson_zero_income", names)] if names else []


def build_asymptotic_notes(rows: Sequence[Quantity]) -> list[Diagnostic]:
    """Return notes on undefined `rows`, and on normal intervals clipped to their range."""
    notes = [format_missing_note(row.name) for row in rows if row.estimate is None]
    return notes + build_clipping_notes(rows)


def build_clipping_notes(rows: Sequence[Quantity]) -> list[Diagnostic]:
    clipped = [
        name
        for name, _, sd, lower, upper, *_ in rows
        if sd and lower is not None and upper is not None and upper - lower < 3.9 * sd
    ]
    return [make_diagnostic("fit.intervals_clipped", clipped)] if clipped else []


def describe_convergence_failure(
    quantities: Sequence[Quantity], names: Sequence[str], limits: ConvergenceLimits
) -> str:
    """Describe how the quantities in `names` violate `limits`, or return "" if they do not."""
    min_ess, max_rhat = limits
    monitored = [quantity for quantity in quantities if quantity.name in names]
    sizes = [(quantity.ess, quantity.name) for quantity in monitored if quantity.ess is not None]
    ratios = [(quantity.rhat, quantity.name) for quantity in monitored if quantity.rhat is not None]
    if not sizes:
        return "the chain is too short or never moved"
    failures = []
    ess, name = min(sizes)
    if ess < min_ess:
        failures.append(f"low ESS ({ess:.0f} for {name}; at least {min_ess:,g} is needed)")
    if ratios and max(ratios)[0] > max_rhat:
        failures.append("high R-hat ({:.3f} for {}; at most {:g})".format(*max(ratios), max_rhat))
    return " and ".join(failures)
