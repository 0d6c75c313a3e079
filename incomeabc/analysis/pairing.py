"""The correlation between two fits' errors, and a pairing of draws that reproduces it."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from incomeabc.analysis.posterior import to_measure_name
from incomeabc.measures.catalogue import POVERTY_NAMES
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.results.details import SampleOverlap
from incomeabc.results.fit import Fit

PAIR_COUNT = 100_000
RANKS = (np.arange(PAIR_COUNT) + 0.5) / PAIR_COUNT


class Dependence(NamedTuple):
    correlation: float
    note: str
    sd: float | None = None  # of the difference, if more accurate than the fits' sds imply


def estimate_dependence(name: str, before: Fit, after: Fit) -> Dependence:
    """Estimate the dependence of the errors in `name` from the shared clusters or records."""
    overlap = find_overlap(before, after)
    if overlap is None:
        if after.is_subgroup:
            return Dependence(0.0, "Changes in subgroups take the samples as independent.")
        return Dependence(0.0, "The samples are taken as independent.")
    measure = to_measure_name(name)
    if measure not in overlap.correlations or not _has_stored_lines(measure, before, after):
        return Dependence(
            0.0,
            "The overlap is known only for the fit's own measures and poverty line. Other changes "
            "take the samples as independent, so their intervals are probably too wide.",
        )
    note = f"Errors allow for the {overlap.link}s that the samples share."
    correlation = min(overlap.correlations[measure], 1.0)
    (first, first_sample), (second, second_sample) = (
        _get_standard_errors(fit, name, measure) for fit in (before, after)
    )
    if not first * second * first_sample * second_sample:
        return Dependence(0.0, note)
    if before.has_mechanism or after.has_mechanism:  # a correction's own error is not shared
        shared = min(first_sample / first, 1.0) * min(second_sample / second, 1.0)
        return Dependence(correlation * shared, note)
    if not (before.details.keeps_records and after.details.keeps_records):
        return Dependence(correlation, note)
    # Near a correlation of 1, Monte Carlo error in the two sds dominates their difference. So pair
    # the samples' exact errors, and add the unshared part of the tail variance.
    covariance = correlation * first_sample * second_sample
    paired_variance = max(first_sample**2 + second_sample**2 - 2 * covariance, 0.0)
    tail_variance = max(first**2 + second**2 - first_sample**2 - second_sample**2, 0.0)
    sd = math.sqrt(paired_variance + (1 - correlation) * tail_variance)
    return Dependence(correlation, note, sd)


def find_overlap(before: Fit, after: Fit) -> SampleOverlap | None:
    return _match_overlap(after, before) or _match_overlap(before, after)


def compute_sample_covariance(measure: str, before: Fit, after: Fit) -> tuple[float, float]:
    """Return the covariance and correlation of the two samples' errors in `measure`."""
    name = f"sample_{measure}"
    correlation = estimate_dependence(name, before, after).correlation
    first, second = (_get_standard_errors(fit, name, measure)[0] for fit in (before, after))
    return correlation * first * second, correlation


def compute_pairing(correlation: float) -> Ints:
    """Return the indices that pair two fits' sorted draws by a normal copula.

    The chains' order is not used, since chains that share a seed may be correlated.
    """
    if correlation == 0:
        return _build_permutation()
    scores = correlation * compute_normal_scores()
    scores += math.sqrt(1 - correlation**2) * compute_normal_scores()[_build_permutation()]
    return np.argsort(np.argsort(scores))


@cache
def compute_normal_scores() -> Floats:
    return ndtri(RANKS)


@cache
def _build_permutation() -> Ints:
    return np.random.default_rng(0).permutation(PAIR_COUNT)


def _match_overlap(fit: Fit, other: Fit) -> SampleOverlap | None:
    """Return the overlap in `fit` whose key and sample mean match those of `other`."""
    mean = other.get_estimate("sample_mean") or math.nan
    for overlap in fit.details.overlaps:
        if overlap.key == other.key and math.isclose(overlap.mean or math.nan, mean, rel_tol=1e-10):
            return overlap
    return None


def _has_stored_lines(measure: str, *fits: Fit) -> bool:
    return measure not in POVERTY_NAMES or all(fit.poverty_line == fit.stored_line for fit in fits)


def _get_standard_errors(fit: Fit, name: str, measure: str) -> list[float]:
    """Return the sds of `name` and of the sample's `measure`, or 0 where there is none."""
    rows = (fit.quantities.get(key) for key in (name, f"sample_{measure}"))
    return [row.sd if row and row.sd else 0.0 for row in rows]
