"""Write the synthetic tax table and rich list of the populations behind synthetic_silc.csv.gz.

python data_samples/draw_external_sources.py
"""

from pathlib import Path

import numpy as np
import polars as pl
import yaml

DIRECTORY = Path(__file__).parent
THRESHOLDS = np.array([25, 30, 35, 40, 50, 60, 80, 100, 150, 250]) * 1000
LIST_LENGTH, LIST_ERROR_SD = 50, 0.1
UNPUBLISHED_KEY = ("XB", 2011)


def main() -> None:
    spec = yaml.safe_load((DIRECTORY.parent / "configs/synthetic_silc_simulate.yaml").read_text())
    survey, rng = pl.read_csv(DIRECTORY / "synthetic_silc.csv.gz"), np.random.default_rng(1)
    brackets, rich_list_rows = [], []
    for unit in spec["simulate"]["units"]:
        key = tuple(unit["key"].values())
        if key == UNPUBLISHED_KEY:
            continue
        a, b, p, q = ((spec["priors"] | unit.get("parameters", {}))[name] for name in "abpq")
        size = int(survey.filter(**unit["key"])["DB090"].sum())
        incomes = np.sort(b * (rng.gamma(p, size=size) / rng.gamma(q, size=size)) ** (1 / a))
        parts = np.split(incomes, incomes.searchsorted(THRESHOLDS))[1:]
        for threshold, part in zip(THRESHOLDS.tolist(), parts, strict=True):
            brackets.append((*key, threshold, part.size, round(part.sum() / 1000)))
        noisy_incomes = incomes[-20 * LIST_LENGTH :] * rng.lognormal(
            0, LIST_ERROR_SD, 20 * LIST_LENGTH
        )
        rich_list_rows += [
            (*key, round(amount / 1000)) for amount in np.sort(noisy_incomes)[::-1][:LIST_LENGTH]
        ]
    columns = ["country", "wave", "threshold", "households", "income_thousands"]
    pl.DataFrame(brackets, columns, orient="row").write_csv(DIRECTORY / "synthetic_tax_table.csv")
    columns = ["country", "wave", "income_thousands"]
    pl.DataFrame(rich_list_rows, columns, orient="row").write_csv(
        DIRECTORY / "synthetic_rich_list.csv"
    )


if __name__ == "__main__":
    main()
