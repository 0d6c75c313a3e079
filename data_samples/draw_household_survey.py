"""Write a synthetic survey of households, drawn by region and then by neighbourhood.

python data_samples/draw_household_survey.py
"""

from pathlib import Path

import numpy as np
import polars as pl

# Each region's neighbourhoods, and its median equivalised income. Small regions are oversampled.
REGIONS = {"Capital": (600, 24_000), "Coast": (1000, 18_000), "Uplands": (250, 13_000)}
HOUSEHOLDS_PER_AREA, SAMPLED_AREAS, SAMPLED_HOUSEHOLDS = 100, 80, 10
SIZE_SHARES = [0.28, 0.32, 0.18, 0.15, 0.07]


def simulate_population() -> pl.DataFrame:
    """Return all households. Incomes are correlated within an area, so clustering matters."""
    rng = np.random.default_rng(1)
    counts, medians = zip(*REGIONS.values(), strict=True)
    area = np.arange(sum(counts)).repeat(HOUSEHOLDS_PER_AREA)
    local_median = np.repeat(medians, counts) * rng.lognormal(0, 0.25, sum(counts))
    size = 1 + rng.choice(len(SIZE_SHARES), area.size, p=SIZE_SHARES)
    equivalised = local_median[area] * np.exp(rng.logistic(0, 0.25, area.size))
    return pl.DataFrame(
        {
            "region": np.repeat(list(REGIONS), counts)[area],
            "area": area + 1,
            "members": size,
            "income": (equivalised * np.sqrt(size)).round().astype(int),
        }
    )


def main() -> None:
    rng, population, samples = np.random.default_rng(2), simulate_population(), []
    for region, (areas, _) in REGIONS.items():
        sampled_areas = np.sort(rng.choice(areas, SAMPLED_AREAS, replace=False))
        rows = [
            area * HOUSEHOLDS_PER_AREA
            + rng.choice(HOUSEHOLDS_PER_AREA, SAMPLED_HOUSEHOLDS, replace=False)
            for area in sampled_areas
        ]
        weight = areas * HOUSEHOLDS_PER_AREA / (SAMPLED_AREAS * SAMPLED_HOUSEHOLDS)
        sample = population.filter(region=region)[np.concatenate(rows)]
        samples.append(sample.with_columns(weight=weight))
    pl.concat(samples).write_csv(Path(__file__).with_name("synthetic_households.csv"))


if __name__ == "__main__":
    main()
