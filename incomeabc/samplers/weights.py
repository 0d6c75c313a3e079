"""Importance weights, kept in logs until they are used."""

import numpy as np

from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.numerics.diagnostics import compute_kish_ess


def log_sum_exp(log_values: Floats, axis: int = 0) -> Floats:
    log_max = np.nan_to_num(log_values.max(axis=axis, keepdims=True), neginf=0.0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(log_values - log_max).sum(axis=axis)) + log_max.squeeze(axis)


def normalize_weights(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def resample_indices(weights: Floats, size: int, rng: np.random.Generator) -> Ints:
    """Return `size` indices, by systematic resampling."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (rng.random() + np.arange(size)) / size * cumulative[-1])


def compute_covariance(positions: Floats, weights: Floats) -> Floats:
    """Return the weighted covariance, with a small ridge that keeps it positive definite."""
    centred = positions - weights @ positions
    matrix = (centred.T * weights) @ centred
    return matrix + np.diag(1e-9 * matrix.diagonal() + 1e-24)


def find_tempering_exponent(log_values: Floats, share: float, max_power: float) -> float:
    """Return the largest power up to `max_power` at which the weights retain `share` of the ESS."""
    finite = log_values[np.isfinite(log_values)]
    centred = np.maximum(finite - finite.max(), -1e200)
    low, high = np.log(max_power) - 70, np.log(max_power)
    if compute_kish_ess(np.exp(max_power * centred)) >= share * finite.size:
        return max_power
    for _ in range(14):
        middle = (low + high) / 2
        is_sufficient = compute_kish_ess(np.exp(np.exp(middle) * centred)) >= share * finite.size
        low, high = (middle, high) if is_sufficient else (low, middle)
    return float(np.exp(low))
