"""Diagnose why WIID percentiles have thinner upper tails than the default predicts from deciles.

Usage: `python benchmarks/published_wiid.py`

Each WIID curve of 2018 is compared with the survey from another country whose deciles are nearest.
Any remaining difference in the upper tail cannot be detected from deciles.
"""

import numpy as np
import polars as pl
from reference_data import get_reference_directory
from scipy.spatial.distance import cdist

from incomeabc.data.types import Groups, Unit
from incomeabc.methods.grouped_gp.estimator import GroupedGpEstimator
from incomeabc.models.grouped_gp.discrepancy import SURVEY
from incomeabc.spec.root import Spec
from incomeabc.spec.sampler import SamplerSpec

SPEC = Spec(sampler=SamplerSpec(J=100))


def iter_wiid_curves():
    table = pl.read_parquet(get_reference_directory() / "world/wiid_percentiles.parquet")
    for rows in table.filter(year=2018).sort("country", "percentile").partition_by("country"):
        if rows["mean"].n_unique() > 1:
            yield (
                rows["country"][0],
                np.full(100, 0.01),
                rows["mean"].to_numpy() / rows["mean"].sum(),
            )


def iter_survey_curves():
    for rows in pl.read_parquet(
        get_reference_directory() / "pip/povcalnet_lorenz.parquet"
    ).partition_by("id"):
        shares, income = (np.diff(rows[column], prepend=0.0) for column in ("p", "L"))
        if shares.size == 100 and np.abs(shares - 0.01).max() < 0.002 and income.min() > 0:
            yield rows["country"][0], shares, income


def evaluate_curves(curves):
    """Countries, log decile means, roughnesses, and the default's errors in the top 1% share."""
    rows = []
    for country, *columns in curves:
        shares, income = (column.reshape(10, 10).sum(axis=1) for column in columns)
        _, mode, draws = GroupedGpEstimator(SPEC, Unit({}, Groups(shares, income, 1.0))).fit_table(
            1, SURVEY
        )
        top = 1 - draws.survey.lorenz(1 - columns[0][-1:]).mean()
        rows.append((country, np.log(income / shares), mode.roughness, top - columns[1][-1]))
    return [np.array(column) for column in zip(*rows, strict=True)]


def main():
    countries, deciles, roughness, errors = evaluate_curves(iter_wiid_curves())
    others, real_deciles, real_roughness, real_errors = evaluate_curves(iter_survey_curves())
    distances = cdist(deciles[:, 1:], real_deciles[:, 1:]) / 3  # root mean squares
    distances[countries[:, None] == others] = np.inf
    nearest, gaps = distances.argmin(axis=1), distances.min(axis=1)
    print(f"The top 1% share's bias: {errors.mean():+.4f} on {errors.size} WIID curves, ", end="")
    print(f"{real_errors.mean():+.4f} on {real_errors.size} surveys")
    print(f"Median roughness: {np.median(roughness):.1f} and {np.median(real_roughness):.1f}")
    for limit in (0.01, 0.02, np.inf):
        near = gaps < limit
        print(
            f"{near.sum()} curves with a survey's upper nine deciles within {limit:.0%}: bias "
            f"{errors[near].mean():+.4f}, and {real_errors[nearest[near]].mean():+.4f} on those"
        )


if __name__ == "__main__":
    main()
