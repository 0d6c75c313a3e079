"""A synthetic clustered survey, and brute-force statistics of it to test against."""

import numpy as np
import polars as pl

import incomeabc


def simulate_clustered_survey(clusters=120, size=8, seed=3):
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(clusters), size)
    region = np.where(rng.random(psu.size) < 0.4, "south", "north")
    level = 10 + 0.3 * rng.normal(size=clusters)[psu] - 0.4 * (region == "south")
    wage = np.exp(level + 0.5 * rng.normal(size=psu.size))
    transfer = 4000.0 * (rng.random(psu.size) < 15_000 / wage)
    household_size = rng.integers(1, 6, psu.size)
    columns = {
        "psu": psu,
        "region": region,
        "wage": wage,
        "transfer": transfer,
        "people": household_size,
    }
    return pl.DataFrame({"y": wage + transfer, "w": rng.uniform(1, 3, psu.size), **columns})


def compute_jackknife_weights(frame):
    psu, count = frame["psu"].to_numpy(), frame["psu"].n_unique()
    return frame["w"].to_numpy() * (psu != np.arange(count)[:, None]) * count / (count - 1)


def compute_jackknife(frame, statistic):
    """Return the estimate and jackknife error of `statistic`, a function of the weights."""
    estimate = statistic(frame["w"].to_numpy())
    replicates = np.array([statistic(weight) for weight in compute_jackknife_weights(frame)])
    return estimate, np.sqrt(
        (1 - 1 / len(replicates)) * np.square(replicates - estimate).sum(axis=0)
    )


def compute_concentration(values, key, weight):
    """Compute the concentration index over all pairs. It is the Gini if `key` is `values`."""
    signs = np.sign(key[:, None] - key)
    return (weight * values) @ signs @ weight / (weight.sum() * (weight @ values))


def fit_survey(frame, sections=None, method="direct", **keys):
    spec = {"data": {"income": "y", "weight": "w", **keys}, "sampler": {"method": method}}
    return incomeabc.fit(spec | (sections or {}), data=frame, jobs=1, quiet=True)


def get_estimate_and_sd(run, name, subgroup=None):
    rows = run.summary().filter(quantity=name)
    if "subgroup" in rows.columns:
        rows = rows.filter(pl.col("subgroup").eq_missing(subgroup))
    return rows.select("estimate", "sd").row(by_predicate=pl.lit(True))
