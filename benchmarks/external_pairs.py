"""Compare the default and the two standard corrections on real surveys with external data.

Usage: `python benchmarks/external_pairs.py`

Brazil's survey is combined with its tax table, and compared with De Rosa, Flores and Morgan's
bfmcorr results. The 2019 SCF, truncated at the top, is combined with the Forbes 400. The files are
in the directory INCOMEABC_REFERENCE_DATA.
"""

from tempfile import TemporaryDirectory
from zipfile import ZipFile

import numpy as np
import polars as pl
from reference_data import get_reference_directory

import incomeabc

DATA_DIRECTORY = get_reference_directory()
SCF, FORBES = DATA_DIRECTORY / "wealth/SCFP2019.zip", DATA_DIRECTORY / "wealth/forbes_400_2019.csv"
REPORTED_MEASURES = ("gini", "top1_share", "mean")


def fit_spec(spec: dict) -> list:
    with TemporaryDirectory() as directory:
        return incomeabc.fit(spec, directory, jobs=1, quiet=True).fits


def compare_brazil(method: str, rank: str) -> pl.DataFrame:
    path = DATA_DIRECTORY / "pairs/brazil_survey_tax.csv"
    data = {"lower_rank": "p", "lower": "survey_thr", "mean": "survey_bracketavg"}
    table = {"lower_rank": "p", "lower": "tax_thr", "mean": "tax_bracketavg"}
    spec = {
        "data": {"kind": "groups", "path": path, "by": "year", **data},
        "outside": {"table": {"path": path, "filter": "tax_thr IS NOT NULL", **table}},
        "sampler": {"method": method},
    }
    fits = fit_spec(spec)
    estimates = pl.DataFrame(
        {"year": int(fit.key["year"]), "status": fit.status}
        | {name: fit.get_estimate(name) for name in (*REPORTED_MEASURES, rank)}
        for fit in fits
    )
    published = pl.read_csv(path).filter(p=0.99)
    top_income = 0.01 * pl.col("bfm_topavg")
    return estimates.join(published, on="year", maintain_order="left").select(
        "year",
        "status",
        rank,
        their_rank="merging_point",
        gini="gini",
        gini_gap=pl.col("gini") - pl.col("bfm_gini"),
        top1_gap=pl.col("top1_share") - top_income / pl.col("bfm_mean"),
        top1_income_ratio=pl.col("top1_share") * pl.col("mean") / top_income,
        mean_ratio=pl.col("mean") / pl.col("bfm_mean"),
    )


def fit_scf(cut: float, **sampler) -> dict:
    """Fit the first imputation below the net worth `cut`.

    Its weights sum to a fifth of the households.
    """
    data = {"path": SCF, "income": "NETWORTH", "weight": "5 * WGT"}
    spec = {
        "data": data | {"filter": f"Y1 % 10 = 1 AND NETWORTH < {cut}"},
        "outside": {"rich_list": {"path": FORBES, "amount": "NETWORTH"}},
        "sampler": sampler,
    }
    (fit,) = fit_spec(spec)
    names = ("threshold", "alpha", "observed_top1_share", "top1_share")
    top = fit.quantities["top1_share"]
    estimates = {name: fit.get_estimate(name) for name in names} | {
        "lower": top.lower,
        "upper": top.upper,
    }
    return {"cut": cut, "method": sampler["method"], "status": fit.status} | estimates


def compute_untruncated_top1_share() -> float:
    """Compute the top 1% share of the first imputation, with each rich-list entry as one more
    household.
    """
    with ZipFile(SCF) as archive:
        text = archive.read(archive.namelist()[0])
    survey = pl.read_csv(text, columns=["Y1", "NETWORTH", "WGT"], infer_schema_length=None)
    survey, rich_list = survey.filter(pl.col("Y1") % 10 == 1), pl.read_csv(FORBES)["NETWORTH"]
    wealth = np.r_[survey["NETWORTH"], rich_list]
    weight = np.r_[5 * survey["WGT"], np.ones(len(rich_list))]
    order = np.argsort(wealth)
    cumulative_weight, cumulative_wealth = weight[order].cumsum(), (weight * wealth)[order].cumsum()
    return 1 - np.interp(
        0.99, cumulative_weight / cumulative_weight[-1], cumulative_wealth / cumulative_wealth[-1]
    )


def main() -> None:
    pl.Config(tbl_rows=-1, float_precision=4, tbl_hide_column_data_types=True, tbl_width_chars=150)
    pl.Config(tbl_cols=-1)
    print(compare_brazil("auto", "parting_rank"), compare_brazil("bfm", "merging_rank"), sep="\n")
    print(
        "With its whole top and the list, the SCF's top 1% share is "
        f"{compute_untruncated_top1_share():.4f}."
    )
    samplers = [{"method": "vermeulen", "threshold": option} for option in (1e6, 2e6, 5e6, None)]
    samplers.append({"method": "auto"})
    print(pl.DataFrame([fit_scf(cut, **option) for cut in (2e7, 1e8) for option in samplers]))


if __name__ == "__main__":
    main()
