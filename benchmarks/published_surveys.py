"""Real tables with published true values, for evaluating the default method for tables."""

import zlib
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl
from reference_data import get_reference_directory

from incomeabc.data.load import load_dataset
from incomeabc.data.types import Unit
from incomeabc.spec.load import load_spec
from incomeabc.spec.root import Spec

DECILES = [f"decile{k}" for k in range(1, 11)]
QUINTILES = [f"decile{k} + decile{k + 1}" for k in range(1, 11, 2)]
PIP_KEY = ["country_code", "reporting_year", "reporting_level", "welfare_type"]
FOLDS = 5


def assign_fold(region: str) -> int:
    """Assign `region`, a country or state, to a cross-validation fold."""
    return zlib.crc32(region.encode()) % FOLDS


class PublishedDataset(NamedTuple):
    file: str
    data: dict[str, Any]  # the spec's data section, less the path
    truths: dict[str, str]  # the column that holds each measure's published value
    region_column: str  # the column by which cross-validation holds tables out

    @property
    def path(self) -> Path:
        return get_reference_directory() / self.file

    @property
    def raw_spec(self) -> dict[str, Any]:
        """A spec that names only the data, and the poverty line where there is a headcount."""
        line = {"measures": {"poverty_line": "poverty_line"}} if "headcount" in self.truths else {}
        return {"data": {"path": str(self.path), **self.data}, **line}

    def load_units(self) -> tuple[Spec, tuple[Unit, ...]]:
        spec = load_spec(self.raw_spec).spec
        return spec, load_dataset(spec).units

    def load_true_values(self, keys: list[Any]) -> pl.DataFrame:
        """Return the true measures and the region of the units with `keys`, in that order."""
        is_csv = self.path.suffix == ".csv"
        rows = pl.read_csv(self.path, infer_schema=False) if is_csv else pl.read_parquet(self.path)
        by = self.data["by"]
        truths = {name: pl.col(column).cast(pl.Float64) for name, column in self.truths.items()}
        rows = rows.select(pl.col(by).cast(pl.String), place=self.region_column, **truths).unique(
            by
        )
        return pl.DataFrame(keys).join(rows, on=by, how="left", maintain_order="left")


def _build_pip_case(shares: list[str], truths: dict[str, str]) -> PublishedDataset:
    data = {
        "by": PIP_KEY,
        "filter": "distribution_type = 'micro' AND decile1 IS NOT NULL",
        "income_share": shares,
        "overall_mean": "mean",
    }
    return PublishedDataset("pip/pip.csv", data, truths, "country_code")


def _build_county_case(**extra_keys: str) -> PublishedDataset:
    data = {
        "by": ["fips"],
        "count": "households",
        "lower": "bin_min",
        "upper": "bin_max",
        **extra_keys,
    }
    truths = {"gini": "gini_true", "median": "median_true", "mean": "mean_true"}
    return PublishedDataset("us/county_brackets.parquet", data, truths, "state")


CASES = {
    "deciles": _build_pip_case(
        DECILES, {name: name for name in ("gini", "mld", "median", "headcount")}
    ),
    "quintiles": _build_pip_case(QUINTILES, {name: name for name in ("gini", "headcount")}),
    "top-shares": PublishedDataset(
        "pip/povcalnet_top_shares.csv",
        {"by": ["id"], "income_share": DECILES, "overall_mean": "mean"},
        {name: f"true_{name}" for name in ("top1_share", "top5_share", "gini", "headcount")},
        "country",
    ),
    "counts": _build_county_case(),
    "counts-and-mean": _build_county_case(overall_mean="mean_true"),
}
