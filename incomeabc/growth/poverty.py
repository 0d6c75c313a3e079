"""A change in poverty, split into growth and redistribution (Datt and Ravallion 1992).

Scaling all incomes by k changes poverty as dividing the line by k does. So each counterfactual is
one of the two distributions, measured at another line.
"""

import math
from typing import NamedTuple

import numpy as np

from incomeabc.distributions.draws import DistributionDraws
from incomeabc.distributions.fitted import Estimate, FittedDistribution
from incomeabc.errors import InputError, suggest_choice
from incomeabc.growth.pairs import (
    DistributionPair,
    compute_means,
    emit_warnings,
    estimate_measure,
    filter_positive,
    has_enough_draws,
)
from incomeabc.measures.catalogue import POVERTY_NAMES, parse_measure
from incomeabc.numerics.arrays import Floats, Ints

_NODES = np.array([0.0, 0.01, 0.1, 0.5, 0.9, 0.99, 1.0])  # as quantiles of the pairs' lines
_STRICT_LINE_FACTOR = 1 - 1e-9  # an income equal to the line is not poor
DIFFERENT_LINES_NOTE = (
    "The two poverty lines differ, and each unit is measured at its own. Growth is then that of "
    "the mean over the line, which is real growth only if the lines follow prices."
)
UNDEFINED_NOTE = (
    "The split is empty where a mean is infinite or not positive, or where zeros and losses leave "
    "the measure undefined."
)


class PovertyChange(NamedTuple):
    """Each is an `Estimate`, in the measure's own units.

    Attributes:
        change: Poverty after, less poverty before.
        growth: The change if the mean had moved, and the Lorenz curve had not.
        redistribution: The change if the Lorenz curve had moved, and the mean had not.
        residual: The rest of the change.
        shapley_growth, shapley_redistribution: Each with half the residual, so that they add up to
            the change and do not depend on which distribution comes first.
    """

    change: Estimate
    growth: Estimate
    redistribution: Estimate
    residual: Estimate
    shapley_growth: Estimate
    shapley_redistribution: Estimate


def poverty_change(
    before: FittedDistribution,
    after: FittedDistribution,
    measure: str = "headcount",
    *,
    poverty_line: float | None = None,
    prices: float | None = None,
    level: float = 0.95,
) -> PovertyChange:
    """How much of a change in poverty is due to growth, and how much to redistribution.

    The two are taken as independent, so the intervals are conservative for overlapping samples.

    Args:
        before, after: Any two fitted or pooled distributions with amounts.
        measure: `headcount`, `poverty_gap`, `poverty_severity` or `watts`.
        poverty_line: In the prices of `before`. Default: its own line.
        prices: The price level of `after` over that of `before`. With neither this nor
            `poverty_line`, each is measured at its own line.
        level: The intervals' probability.

    Example:
        >>> run = incomeabc.load_run("runs/deciles")
        >>> ethiopia, peru = (run.distribution(country=c) for c in ("Ethiopia", "Peru"))
        >>> split = incomeabc.poverty_change(ethiopia, peru, poverty_line=60)
        >>> split.shapley_growth.upper < 0 < split.shapley_redistribution.lower
        True
    """
    pair = DistributionPair(before, after, 1.0 if prices is None else prices, level)
    pair.require_scale()
    line_before = before.poverty_line if poverty_line is None else poverty_line
    if line_before is None:
        raise InputError(f"{before.title} has no poverty line. Give `poverty_line`.")
    if not 0 < line_before < math.inf:
        raise InputError(f"the poverty line must be a positive amount, not {line_before:g}.")
    line_after = after.poverty_line if poverty_line is None and prices is None else None
    lines = line_before, line_after or line_before * pair.prices
    split = decompose_poverty_change(pair, measure, lines)
    notes = [DIFFERENT_LINES_NOTE] * (line_after not in (None, line_before))
    notes += [UNDEFINED_NOTE] * math.isnan(split.growth.estimate)
    emit_warnings([*pair.warnings, *notes])
    return split


def decompose_poverty_change(
    pair: DistributionPair, name: str, lines: tuple[float, float]
) -> PovertyChange:
    """Decompose the change in measure `name`. `lines` are one real line, in each side's prices."""
    pair.require_scale()
    if name not in POVERTY_NAMES:
        suggestion = suggest_choice(name, POVERTY_NAMES)
        raise InputError(f"'{name}' is no measure of poverty. {suggestion}")
    distributions = pair.before, pair.after
    sides = list(zip(distributions, lines, (-1, 1), strict=True))
    # Dividing each mean by its line puts both in the same prices.
    means = [filter_positive(estimate_measure(dist, "mean")) / line for dist, line, _ in sides]
    mean_draws = pair.select_pairs(*(compute_means(dist.batch) / line for dist, line, _ in sides))
    ratio, ratios = means[1] / means[0], mean_draws[1] / mean_draws[0]
    estimates, draws = [], []
    for (dist, line, power), indices in zip(sides, pair.draw_indices, strict=True):
        # Each distribution is rescaled to the other's mean.
        estimate, all_indices = estimate_measure(dist, name, line), np.arange(len(dist.centre))
        scaled_lines = np.full(all_indices.size, line * ratio**power)
        shift = _evaluate_at_lines(dist.centre, all_indices, name, scaled_lines)
        shift -= _evaluate_at_line(dist.centre, name, line)
        # The summary's estimate may be more accurate, so the curves give only the shift.
        mean_shift = np.nanmean(shift) if has_enough_draws(shift) else math.nan
        estimates += [estimate, estimate + mean_shift]
        draws.append(_evaluate_at_line(dist.batch, name, line)[indices])
        draws.append(_evaluate_at_lines(dist.batch, indices, name, line * ratios**power))
    components = _compute_components(np.array(estimates)), _compute_components(np.array(draws))
    return PovertyChange(*map(pair.summarize_estimate, *components, strict=True))


def _compute_components(poverty: Floats) -> Floats:
    """Decompose `poverty`, whose rows are each side at its actual mean, then at the other's."""
    before, growth_only, after, redistribution_only = poverty
    change, growth = after - before, growth_only - before
    redistribution = redistribution_only - before
    residual = change - growth - redistribution
    shapley = growth + residual / 2, redistribution + residual / 2
    return np.array([change, growth, redistribution, residual, *shapley])


def _evaluate_at_line(draws: DistributionDraws, name: str, line: float) -> Floats:
    if name == "headcount":
        return draws.cdf(np.array([line * _STRICT_LINE_FACTOR]))[:, 0]
    values = draws.compute_measures([parse_measure(name)], line)
    return values.get(name, np.full(len(draws), np.nan))


def _evaluate_at_lines(draws: DistributionDraws, indices: Ints, name: str, lines: Floats) -> Floats:
    """Evaluate measure `name` for draw `indices[i]` at `lines[i]`, or NaN if that line is NaN."""
    values, valid = np.full(indices.size, np.nan), np.flatnonzero(~np.isnan(lines))
    if not valid.size:
        return values
    valid = valid[np.argsort(indices[valid], kind="stable")]
    indices, lines = indices[valid], lines[valid]
    if name == "headcount":
        values[valid] = draws.select_draws(indices).cdf(lines[:, None] * _STRICT_LINE_FACTOR)[:, 0]
        return values
    # Integrals take one line for all draws. These measures are smooth in it, so interpolate.
    nodes = np.unique(np.quantile(lines, _NODES))
    weights = [np.interp(np.log(lines), np.log(nodes), basis) for basis in np.eye(nodes.size)]
    at_nodes = [_evaluate_at_line(draws, name, node)[indices] for node in nodes.tolist()]
    values[valid] = np.multiply(weights, at_nodes).sum(axis=0)
    return values
