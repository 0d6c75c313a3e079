"""Evaluate the default method on tables aggregated from records and from fine Lorenz curves.

Usage: `python benchmarks/published_cuts.py`

The records were not used to tune the hyperparameters. Only positive incomes are included, so the
mean log deviation needs no convention for zeros.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from published_peers import fit_gb2_least_squares, fit_gb2_multinomial
from published_tables import print_row
from reference_data import get_reference_directory
from scipy.interpolate import CubicSpline

from incomeabc.data.types import Brackets, Groups, Unit
from incomeabc.measures.catalogue import parse_measure
from incomeabc.measures.summary import summarize_draws
from incomeabc.methods.grouped_gp.estimator import GroupedGpEstimator
from incomeabc.spec.root import Spec

PERCENTS = np.array([6, 15, 28, 42, 56, 68, 78, 86, 92, 96, 98])  # below each bound of a bracket
MIN_RECORD_COUNT = 1000  # in a region


class TableCase(NamedTuple):
    unit: Unit
    truth: dict[str, Any]  # by measure, plus the country under the key "place"


def build_brackets(ranks, bounds):
    return Brackets(np.diff(ranks, prepend=0.0, append=1.0), np.r_[0.0, bounds, np.inf])


def iter_povcalnet_counts():
    """Yield bracket counts whose bounds are slopes of the Lorenz curve.

    The open top bracket cycles through 2%, 4% and 8% of the population.
    """
    points = pl.read_parquet(get_reference_directory() / "pip/povcalnet_lorenz.parquet")
    for survey_index, survey in enumerate(points.partition_by("id")):
        if survey.height == 100:
            ranks, above = np.r_[0.0, survey["p"][:-1]], 1 - np.r_[0.0, survey["L"][:-1]]
            depth, indices = -np.log1p(-ranks), PERCENTS[: PERCENTS.size - survey_index % 3]
            bounds = (
                -CubicSpline(depth, np.log(above))(depth[indices], 1)
                * above[indices]
                / (1 - ranks[indices])
            )
            if (np.diff(bounds, prepend=0.0) > 0).all():
                truth = {"gini": survey["gini"][0], "place": survey["country"][0]}
                yield TableCase(Unit({}, build_brackets(ranks[indices], bounds)), truth)


def load_samples():
    """Load, by source, frames with an income `y`, a weight `w` and a partition key `part`."""
    directory, c = get_reference_directory(), pl.col

    def load_silc(wave):
        households, design = (
            pl.read_csv(directory / f"silc/esudb{wave}{part}.csv.gz", infer_schema=False).select(
                pl.all().str.strip_chars()
            )
            for part in "hd"
        )
        number = {
            k: c(k).cast(float, strict=False) for k in ("vhRentaa", "HX240", "DB090", "HX040")
        }
        return households.join(design, left_on="HB030", right_on="DB030").select(
            y=number["vhRentaa"] / number["HX240"],
            w=number["DB090"] * number["HX040"],
            part="DB040",
        )

    brazil = pl.read_parquet(directory / "surveys/brazil_pnadc_sample.parquet")
    acs = pl.read_csv(
        directory / "surveys/acs2015_washington_repweights.csv.gz", infer_schema=False
    )
    assets = pl.read_parquet(directory / "wealth/scf2019_components.parquet")
    return {
        "Spain's EU-SILC, by wave and region": [load_silc(w) for w in ("08", 11, 14, 16, 18, 19)],
        "Brazil's PNADC, by year and state": [
            year.select(y="income_total_pc", w="weight", part="state")
            for year in brazil.partition_by("year")
        ],
        "Washington's ACS, by household size": [
            acs.select(y=c("HINCP").cast(float, strict=False), w=c("WGTP").cast(float), part="NP")
        ],
        "Assets in the SCF, by imputation": [assets.select(y="ASSET", w="WGT", part=c("Y1") % 10)],
    }


def tabulate_records(records, sample_index):
    """Build deciles, quintiles and counts.

    `sample_index` cycles the open top bracket through 0.5%, 2%, 4% and 8% of the population.
    """
    income, weight = records.sort("y").select("y", "w").to_numpy().T
    weight = weight / weight.sum()
    mean, ranks = weight @ income, np.r_[0.0, weight.cumsum()]
    lorenz = np.r_[0.0, (weight * income).cumsum() / mean]
    truth = {"gini": 1 - 2 * np.trapezoid(lorenz, ranks), "mld": weight @ np.log(mean / income)}

    def build_groups(count):
        shares = np.diff(np.interp(np.linspace(0, 1, count + 1), ranks, lorenz))
        return Groups(np.full(count, 1 / count), shares, mean)

    target_ranks = np.r_[PERCENTS / 100, 0.995][: PERCENTS.size + 1 - sample_index % 4]
    bounds = np.unique(income[np.searchsorted(ranks, target_ranks) - 1])
    counts = build_brackets(ranks[np.searchsorted(income, bounds)], bounds)
    tables = {"deciles": build_groups(10), "quintiles": build_groups(5), "counts": counts}
    return {form: TableCase(Unit({}, table), truth) for form, table in tables.items()}


def compute_estimates(spec, cases, names, hyperparameters=None):
    """Return the estimate and its interval bounds, by table and measure."""
    measures, results = [parse_measure(name) for name in names], []
    for seed, case in enumerate(cases):
        estimator = GroupedGpEstimator(spec, case.unit)
        fit = (
            estimator.fit_table(seed, hyperparameters)
            if hyperparameters
            else estimator.fit_origin_mixture(seed)
        )
        draws = fit[2].compute_measures(measures, case.unit.values.get("measures.poverty_line"))
        rows = [summarize_draws(name, draws[name][None], independent=True) for name in names]
        results.append([[row.estimate, row.lower, row.upper] for row in rows])
    return np.array(results, dtype=float)


def main():
    spec = Spec(model={"heaping": False})
    for source, frames in load_samples().items():
        positive = [frame.filter(pl.col("y") > 0, pl.col("w") > 0) for frame in frames]
        parts = [part for frame in positive for part in (frame, *frame.partition_by("part"))]
        large = [part for part in parts if part.height >= MIN_RECORD_COUNT]
        tables = [tabulate_records(part, index) for index, part in enumerate(large)]
        print(f"\n{source}: {len(tables)} tables")
        print(f"{'':32}mean |error|      bias  missing  covered  median width")
        for form in tables[0]:
            cases, names = [entry[form] for entry in tables], ["gini", "mld"]
            fit_reference = fit_gb2_multinomial if form == "counts" else fit_gb2_least_squares
            results, references = (
                compute_estimates(spec, cases, names),
                [fit_reference(c.unit.data, None) for c in cases],
            )
            for k, name in enumerate(names):
                truth = np.array([case.truth[name] for case in cases])
                print_row(name, f"{form}: default", truth, *results[:, k].T)
                print_row(
                    name, f"{form}: GB2", truth, np.array([entry[name] for entry in references])
                )


if __name__ == "__main__":
    main()
