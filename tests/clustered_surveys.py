"""Synthetic clustered samples, and fits of them through the public API."""

import numpy as np
import polars as pl
from scipy import stats
from scipy.special import ndtr

import incomeabc

LOGNORMAL = stats.lognorm(0.5, scale=20_000)


def simulate_clustered_survey(clusters, size, correlation, distribution=LOGNORMAL, seed=1):
    rng, psu = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    individual_noise = rng.normal(size=psu.size)
    latent = (
        correlation**0.5 * rng.normal(size=clusters)[psu]
        + (1 - correlation) ** 0.5 * individual_noise
    )
    weight = rng.uniform(1, 3, clusters)[psu]
    return pl.DataFrame({"y": distribution.ppf(ndtr(latent)), "w": weight, "psu": psu})


def fit_frame(frame, out=None, force=False, **spec):
    data = {"income": "y", "weight": "w"} | spec.pop("data", {})
    return incomeabc.fit({"data": data, **spec}, out, data=frame, quiet=True, force=force)


def get_quantities(run, model=None):
    (matching_fit,) = [candidate for candidate in run.fits if model in (None, candidate.model)]
    return matching_fit.quantities


def compute_gini(frame):
    """Compute the weighted Gini from its definition over all pairs of records."""
    income, share = frame["y"].to_numpy(), (frame["w"] / frame["w"].sum()).to_numpy()
    return share @ np.abs(income[:, None] - income) @ share / (2 * share @ income)


def compute_mean_standard_error(frame):
    mean = np.average(frame["y"], weights=frame["w"])
    totals = np.bincount(frame["psu"], frame["w"] * (frame["y"] - mean))
    return np.sqrt(totals.size / (totals.size - 1) * totals @ totals) / frame["w"].sum()
