"""The growth incidence curve of Ravallion and Chen (2003): g(p) = Q₂(p)/Q₁(p) − 1."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from incomeabc.distributions.fitted import Estimate, FittedDistribution
from incomeabc.errors import InputError
from incomeabc.growth.pairs import (
    DistributionPair,
    compute_means,
    emit_warnings,
    estimate_measure,
    filter_positive,
    validate_ranks,
)
from incomeabc.numerics.arrays import Floats

PERCENTILES = np.arange(1, 100) / 100
NOT_POSITIVE_NOTE = (
    "Zeros and losses have no rate of growth. It is empty at ranks where either income is not "
    "positive, and has no bounds where either may not be."
)


class GrowthIncidence(NamedTuple):
    """Rates of growth as fractions. Each array has a value per rank, NaN where there is none.

    Attributes:
        ranks: In rising order.
        growth: Of the income at each rank.
        lower, upper: The pointwise band, which holds the truth at any one rank.
        band_lower, band_upper: The simultaneous band, which holds it at all the ranks at once.
        mean: The growth of the mean, with its interval.
    """

    ranks: Floats
    growth: Floats
    lower: Floats
    upper: Floats
    band_lower: Floats
    band_upper: Floats
    mean: Estimate

    def annualised(self, years: float) -> Self:
        """The compound rates a year, for distributions so many years apart.

        Args:
            years: The time between the two.

        Example:
            >>> iraq, peru = (run.distribution(country=c) for c in ("Iraq", "Peru"))
            >>> incomeabc.growth_incidence(iraq, peru, [0.5]).annualised(10).growth.shape
            (1,)
        """
        if not 0 < years < math.inf:
            raise InputError(f"`years` is a positive length of time, not {years:g}.")
        growth, lower, upper, band_lower, band_upper, mean = (
            np.expm1(np.log1p(rates) / years) for rates in self[1:]
        )
        mean_growth = Estimate(*mean.tolist())
        return type(self)(self.ranks, growth, lower, upper, band_lower, band_upper, mean_growth)


def growth_incidence(
    before: FittedDistribution,
    after: FittedDistribution,
    ranks: ArrayLike = PERCENTILES,
    *,
    prices: float = 1.0,
    level: float = 0.95,
) -> GrowthIncidence:
    """How much higher the income at each rank is in one distribution than in another.

    The two are taken as independent, so the bands are conservative for overlapping samples.

    Args:
        before, after: Any two fitted or pooled distributions with amounts.
        ranks: Fractions between 0 and 1. Default: the 99 percentiles.
        prices: The price level of `after` over that of `before`. At 1, nothing is deflated.
        level: The bands' probability.

    Example:
        >>> run = incomeabc.load_run("runs/deciles")
        >>> ethiopia, peru = (run.distribution(country=c) for c in ("Ethiopia", "Peru"))
        >>> curve = incomeabc.growth_incidence(ethiopia, peru, [0.1, 0.5, 0.9])
        >>> (curve.band_lower > 0).tolist()
        [True, True, True]
    """
    pair = DistributionPair(before, after, prices, level)
    curve = compute_incidence(pair, ranks)
    emit_warnings([*pair.warnings, *[NOT_POSITIVE_NOTE] * has_undefined_ranks(pair, curve)])
    return curve


def compute_incidence(pair: DistributionPair, ranks: ArrayLike) -> GrowthIncidence:
    pair.require_scale()
    ranks, distributions = validate_ranks(ranks), (pair.before, pair.after)

    def compute_log_ratio(first: ArrayLike, second: ArrayLike) -> Floats:
        return np.log(filter_positive(second) / filter_positive(first) / pair.prices)

    estimates = compute_log_ratio(*(dist.quantile(ranks) for dist in distributions))
    quantile_draws = pair.select_pairs(*(dist.batch.quantile(ranks) for dist in distributions))
    draws = compute_log_ratio(*quantile_draws)
    pointwise = pair.compute_bounds(estimates, draws)
    band = _compute_sup_t_band(estimates, draws, pointwise, pair.level)
    means = [estimate_measure(dist, "mean") for dist in distributions]
    mean_draws = pair.select_pairs(*(compute_means(dist.batch) for dist in distributions))
    mean_growth = math.expm1(compute_log_ratio(*means))
    mean = pair.summarize_estimate(mean_growth, np.expm1(compute_log_ratio(*mean_draws)))
    growth, lower, upper, band_lower, band_upper = np.expm1([estimates, *pointwise, *band])
    return GrowthIncidence(ranks, growth, lower, upper, band_lower, band_upper, mean)


def has_undefined_ranks(pair: DistributionPair, curve: GrowthIncidence) -> bool:
    """Return whether non-positive incomes leave `curve` undefined at any rank."""
    return bool(np.isnan(curve.lower if pair.has_errors else curve.growth).any())


def _compute_sup_t_band(
    estimates: Floats, draws: Floats, pointwise: Floats, level: float
) -> Floats:
    """Return the sup-t band, which contains a fraction `level` of the curves in `draws`.

    Each side has a separate standard error, since uncertainty about the top is skewed.
    """
    band, is_finite = pointwise.copy(), np.isfinite(pointwise[0])
    if not is_finite.any():
        return band
    deviations = draws[:, is_finite] - estimates[is_finite]
    sd_below, sd_above = (
        np.sqrt(np.nanmean(np.maximum(side, 0) ** 2, axis=0)) for side in (-deviations, deviations)
    )
    t_values = np.abs(deviations) / np.maximum(np.where(deviations < 0, sd_below, sd_above), 1e-300)
    complete_rows = t_values[~np.isnan(t_values).any(axis=1)]
    adjusted_level = min(level * len(t_values) / len(complete_rows), 1.0)
    critical_value = np.quantile(complete_rows.max(axis=1), adjusted_level)
    centre = estimates[is_finite]
    band[0, is_finite] = np.minimum(band[0, is_finite], centre - critical_value * sd_below)
    band[1, is_finite] = np.maximum(band[1, is_finite], centre + critical_value * sd_above)
    return band
