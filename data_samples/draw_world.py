"""Write the decile shares of nine synthetic countries, whose incomes are Singh-Maddala.

python data_samples/draw_world.py
"""

from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import betainc

YEARS = (2000, 2010, 2020)
# Region, local currency per dollar, and the shape q. Then for each year the millions of people,
# their mean in dollars a day, and the shape a, which falls as inequality rises.
COUNTRIES = {
    "Arvand": ("East", 1.67, 1.5, (410, 430, 452), (3.5, 6.0, 10.2), (2.3, 2.2, 2.1)),
    "Belmora": ("East", 13.45, 1.6, (95, 100, 105), (6.0, 8.9, 13.1), (2.55, 2.45, 2.6)),
    "Corvia": ("East", 10.46, 1.6, (48, 50, 53), (14.0, 18.8, 25.3), (2.75, 2.65, 2.55)),
    "Dunmark": ("North", 310.32, 1.5, (62, 65, 68), (48.0, 54.1, 60.9), (3.1, 3.05, 2.9)),
    "Estrana": ("North", 1.01, 1.8, (140, 147, 154), (62.0, 68.5, 75.7), (2.55, 2.4, 2.35)),
    "Fjordal": ("North", 33.48, 1.5, (9, 9.5, 10), (55.0, 63.8, 74.1), (3.55, 3.45, 3.4)),
    "Gwanda": ("South", 9.44, 1.5, (120, 144, 173), (2.8, 3.25, 3.8), (1.95, 1.95, 1.85)),
    "Hazira": ("South", 43.84, 1.7, (75, 90, 108), (9.0, 11.0, 13.4), (1.65, 1.75, 1.6)),
    "Ilmeni": ("South", 145.38, 1.7, (33, 40, 48), (4.5, 4.7, 5.0), (2.2, 2.1, 2.0)),
}


def compute_group_shares(a: float, q: float, group_count: int) -> np.ndarray:
    """Return the income shares of `group_count` equal groups, poorest first."""
    ranks = np.linspace(0, 1, group_count + 1)
    return np.diff(betainc(1 + 1 / a, q - 1 / a, 1 - (1 - ranks) ** (1 / q)))


def main() -> None:
    rows = []
    for country, (region, ppp, q, *by_year) in COUNTRIES.items():
        for year, millions, mean, a in zip(YEARS, *by_year, strict=True):
            percent = (100 * compute_group_shares(a, q, 10)).round(2).tolist()
            rows.append((country, region, year, millions, ppp, round(mean * ppp, 2), *percent))
    columns = ["country", "region", "year", "millions", "ppp", "mean"]
    table = pl.DataFrame(rows, [*columns, *(f"d{k}" for k in range(1, 11))], orient="row")
    table.write_csv(Path(__file__).with_name("synthetic_world.csv"))


if __name__ == "__main__":
    main()
