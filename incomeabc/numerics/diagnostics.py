"""Effective sample size, R-hat and intervals. Draws come as an array with a row per chain."""

import functools
from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy  # it loads `fft` on first use
lazy from arviz_stats.base import array_stats

from incomeabc.numerics.arrays import Floats, Ints

IntervalKind = Literal["hpd", "equal-tailed"]

# Longer chains are averaged in batches, or thinned, to about this length before a diagnostic.
_TARGET_LENGTH = 2000
_MIN_LENGTH = 8
_MIN_RATIO_COUNT = 100


def compute_chain_ess(chains: Floats) -> float | None:
    """Return the ESS of the mean, or None if `chains` are too short or constant."""
    if chains.shape[1] < _MIN_LENGTH or np.ptp(chains) == 0:
        return None
    batch = max(chains.shape[1] // _TARGET_LENGTH, 1)
    standard = (chains - chains.mean()) / chains.std()
    means = standard[:, : chains.shape[1] // batch * batch].reshape(len(chains), -1, batch).mean(2)
    return float(array_stats.ess(means, method="mean") / means.var())


def compute_kish_ess(weights: Floats) -> float:
    """Return the ESS of independent draws with `weights` (Kish 1965)."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def compute_rhat(chains: Floats) -> float | None:
    """Return rank-normalised split R-hat (Vehtari et al. 2021). A single chain is halved first."""
    if chains.shape[1] < _MIN_LENGTH or np.ptp(chains) == 0:
        return None
    thinned = chains[:, :: max(chains.shape[1] // _TARGET_LENGTH, 1)]
    if len(thinned) == 1:
        thinned = thinned[0, : thinned.size // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        result = float(array_stats.rhat(thinned))
    return None if np.isnan(result) else min(result, 99.0)


def estimate_pareto_k(log_ratios: Floats) -> float | None:
    """Estimate the tail shape of independent importance ratios (Vehtari et al. 2024)."""
    finite = log_ratios[np.isfinite(log_ratios)]
    if finite.size < _MIN_RATIO_COUNT:
        return None
    ratios = np.exp(finite - finite.max())
    with np.errstate(all="ignore"):
        result = float(array_stats.pareto_khat(ratios[None], r_eff=1.0, tail="right"))
    return result if np.isfinite(result) else None


def compute_interval(
    draws: Floats, weights: Floats | None = None, level: float = 0.95, kind: IntervalKind = "hpd"
) -> tuple[float, float]:
    """Return the shortest or the equal-tailed interval containing the share `level` of weight."""
    values, cumulative = _compute_ecdf(draws, weights)
    starts, ends = _find_candidates(cumulative, level, kind)
    best = np.argmin(values[ends] - values[starts])
    return float(values[starts[best]]), float(values[ends[best]])


def compute_row_intervals(
    sorted_draws: Floats, level: float, kind: IntervalKind
) -> list[tuple[float, float]]:
    """Apply `compute_interval` to each row of sorted, equally weighted draws."""
    starts, ends = _find_unweighted_candidates(sorted_draws.shape[1], level, kind)
    lows, highs = sorted_draws.take(starts, axis=1), sorted_draws.take(ends, axis=1)
    best = np.arange(len(sorted_draws)), (highs - lows).argmin(axis=1)
    return list(zip(lows[best].tolist(), highs[best].tolist(), strict=True))


@functools.lru_cache(maxsize=8)
def _find_unweighted_candidates(count: int, level: float, kind: IntervalKind) -> tuple[Ints, Ints]:
    return _find_candidates(_compute_uniform_cdf(count), level, kind)


def _find_candidates(cumulative: Floats, level: float, kind: IntervalKind) -> tuple[Ints, Ints]:
    """Return the start and end indices, in the sorted draws, of candidate intervals of `kind`."""
    if kind == "equal-tailed":
        indices = cumulative.searchsorted([(1 - level) / 2, (1 + level) / 2 - 1e-12])
        return indices[:1], indices[1:]
    before = np.concatenate([[0.0], cumulative[: cumulative.searchsorted(1 - level + 1e-12)]])
    ends = np.minimum(cumulative.searchsorted(before + level - 1e-12), cumulative.size - 1)
    return np.arange(ends.size), ends


def compute_quantiles(draws: Floats, weights: Floats | None, ranks: Sequence[float]) -> Floats:
    values, cumulative = _compute_ecdf(draws, weights)
    return values[cumulative.searchsorted(ranks)]


def compute_row_quantiles(sorted_draws: Floats, ranks: Sequence[float]) -> Floats:
    """Apply `compute_quantiles` to each row of sorted, equally weighted draws."""
    indices = _compute_uniform_cdf(sorted_draws.shape[1]).searchsorted(ranks)
    return sorted_draws.take(indices, axis=1)


def _compute_ecdf(draws: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    if weights is None:
        return np.sort(draws), _compute_uniform_cdf(draws.size)
    order = np.argsort(draws)
    return draws[order], np.cumsum(weights[order]) / weights.sum()


@functools.lru_cache(maxsize=4)
def _compute_uniform_cdf(count: int) -> Floats:
    return np.arange(1, count + 1) / count


def estimate_mcse(chain: Floats, bandwidth: int = 1000) -> float:
    """Return the Monte Carlo error of `chain`'s mean, from the Parzen-windowed spectrum at zero."""
    lags = min(bandwidth, chain.size // 10)
    size = scipy.fft.next_fast_len(chain.size + lags, real=True)
    spectrum = np.abs(scipy.fft.rfft(chain - chain.mean(), size)) ** 2
    covariances = scipy.fft.irfft(spectrum, size)[: lags + 1] / chain.size
    x = np.arange(1, lags + 1) / max(lags, 1)
    window = np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    return float(np.sqrt(max(covariances[0] + 2 * window @ covariances[1:], 0) / chain.size))
