"""The probabilities that one distribution's curve lies above another's, over some ranks."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from incomeabc.distributions.draws import DistributionDraws
from incomeabc.distributions.fitted import FittedDistribution
from incomeabc.growth.pairs import (
    DistributionPair,
    compute_means,
    emit_warnings,
    has_enough_draws,
    validate_ranks,
)
from incomeabc.numerics.arrays import Floats

CENTRAL_PERCENTILES = np.arange(5, 96) / 100
_TIE_TOLERANCE = 1e-9  # smaller relative differences are rounding error
NO_SCALE_NOTE = "A fit of shares alone has no amounts, so only Lorenz dominance can be judged."
NO_LORENZ_NOTE = "There is no Lorenz curve where the mean is infinite or not positive."


class Chances(NamedTuple):
    """Probabilities that add up to one.

    Attributes:
        after: That the second distribution dominates.
        before: That the first does.
        neither: That the curves cross or coincide.
    """

    after: float
    before: float
    neither: float


_UNKNOWN = Chances(math.nan, math.nan, math.nan)


class Dominance(NamedTuple):
    """Each order's `Chances`, which are NaN where it cannot be judged.

    Attributes:
        first_order: No lower an income at any of the ranks.
        generalised_lorenz: No lower a mean income below any of them (Shorrocks 1983).
        lorenz: No lower a share of income below any of them, so less inequality (Atkinson 1970).
    """

    first_order: Chances
    generalised_lorenz: Chances
    lorenz: Chances


def dominance(
    before: FittedDistribution,
    after: FittedDistribution,
    ranks: ArrayLike = CENTRAL_PERCENTILES,
    *,
    prices: float = 1.0,
) -> Dominance:
    """The probabilities of first-order, generalised Lorenz and Lorenz dominance.

    Each is the share of random pairs of draws in which one curve is nowhere below the other at
    these ranks, and somewhere above it. It says nothing of other ranks.

    Args:
        before, after: Any two fitted or pooled distributions.
        ranks: Fractions between 0 and 1. Default: the percentiles from the 5th to the 95th.
        prices: The price level of `after` over that of `before`. At 1, nothing is deflated.

    Example:
        >>> run = incomeabc.load_run("runs/deciles")
        >>> ethiopia, peru = (run.distribution(country=c) for c in ("Ethiopia", "Peru"))
        >>> result = incomeabc.dominance(ethiopia, peru)
        >>> round(result.first_order.after, 1), round(result.lorenz.after, 1)
        (1.0, 0.0)
    """
    pair = DistributionPair(before, after, prices)
    result = compute_dominance(pair, ranks)
    emit_warnings([*pair.warnings, *explain_undefined_orders(pair, result)])
    return result


def compute_dominance(pair: DistributionPair, ranks: ArrayLike) -> Dominance:
    ranks = validate_ranks(ranks)
    if not pair.has_errors:
        return Dominance(_UNKNOWN, _UNKNOWN, _UNKNOWN)

    def compute_curves(draws: DistributionDraws, prices: float) -> list[Floats]:
        lorenz = draws.lorenz(ranks)
        if not pair.has_scale:
            return [lorenz]
        generalised_lorenz = lorenz * compute_means(draws)[:, None] / prices
        return [draws.quantile(ranks) / prices, generalised_lorenz, lorenz]

    curves_before = compute_curves(pair.before.batch, 1.0)
    orders = zip(curves_before, compute_curves(pair.after.batch, pair.prices), strict=True)
    results = [_compute_probabilities(*pair.select_pairs(*order)) for order in orders]
    return Dominance(*results) if pair.has_scale else Dominance(_UNKNOWN, _UNKNOWN, *results)


def explain_undefined_orders(pair: DistributionPair, result: Dominance) -> list[str]:
    no_curve = pair.has_errors and math.isnan(result.lorenz.after)
    return [NO_SCALE_NOTE] * (not pair.has_scale) + [NO_LORENZ_NOTE] * no_curve


def _compute_probabilities(before: Floats, after: Floats) -> Chances:
    deltas, tolerance = after - before, _TIE_TOLERANCE * np.abs(before)
    totals = deltas.sum(axis=1)
    if not has_enough_draws(totals):
        return _UNKNOWN
    is_valid = ~np.isnan(totals)
    above = (deltas > tolerance)[is_valid].any(axis=1)
    below = (deltas < -tolerance)[is_valid].any(axis=1)
    return Chances(*np.mean([above & ~below, below & ~above, above == below], axis=1).tolist())
