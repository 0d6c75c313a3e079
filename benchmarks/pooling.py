"""Compare pooled estimates with published values and records, and measure interval coverage.

Usage: `INCOMEABC_REFERENCE_DATA=DIRECTORY python benchmarks/pooling.py WORK [PART...]`

The parts are world, spain, counts and coverage. Fits are cached in the directory WORK, and take
about three minutes the first time.
"""

import hashlib
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import yaml
from reference_data import get_reference_directory
from scipy.special import ndtri

import incomeabc
from incomeabc.analysis.pooling.exact_table import TABLE_CORRELATION
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.models.pareto import infer_alpha

DATA_DIRECTORY = get_reference_directory()
WORK_DIRECTORY = Path(sys.argv[1]).absolute()
COMMAND = [sys.executable, "-m", "incomeabc"]
MEASURES = ("gini", "top10_share", "top1_share", "median", "headcount")
SIZES, PARTITIONS = (5, 20, 60), (2, 4, 8)


def run_fit(name, data, table=None, **sections):
    if table is not None:
        table.write_csv(WORK_DIRECTORY / f"{name}.csv")
        data = {"path": f"{name}.csv", **data}
    (WORK_DIRECTORY / f"{name}.yaml").write_text(yaml.safe_dump({"data": data, **sections}))
    fit = ["fit", WORK_DIRECTORY / f"{name}.yaml", "--out", WORK_DIRECTORY / name, "--quiet"]
    process = subprocess.run([*COMMAND, *fit], capture_output=True, text=True, check=False)
    assert process.returncode < 2, process.stderr
    return WORK_DIRECTORY / name


def summarize_pools(run, *options):
    """Return the rows of `summarize --pool` for `run`."""
    command = [*COMMAND, "summarize", run, "--pool", "--format", "csv", *options]
    return pl.read_csv(subprocess.run(command, capture_output=True, check=True).stdout)


def print_comparison(label, rows, truth, tolerance, **filters):
    estimate, lower, upper = rows.filter(**filters).select("estimate", "lower", "upper").row(0)
    status = "within" if abs(estimate - truth) <= tolerance else "NOT within"
    interval = "" if lower is None else f" [{lower:.4f}; {upper:.4f}]"
    print(f"{label}: {estimate:.4f}{interval}, {status} {tolerance} of {truth:.4f}")


def compute_measures(incomes, weights, line=1.0):
    order = np.argsort(incomes)
    incomes, weights = incomes[order], weights[order] / weights.sum()
    ranks, lorenz = np.cumsum(weights), np.cumsum(weights * incomes) / (weights @ incomes)
    return {
        "gini": 1 - weights @ (lorenz + np.r_[0, lorenz[:-1]]),
        "top10_share": 1 - np.interp(0.9, ranks, lorenz),
        "top1_share": 1 - np.interp(0.99, ranks, lorenz),
        "median": np.interp(0.5, ranks - weights / 2, incomes),
        "headcount": np.interp(line, incomes, ranks - weights / 2),
    }


def load_wiid():
    return pl.read_parquet(DATA_DIRECTORY / "world/wiid_percentiles.parquet").filter(year=2018)


def fit_wiid(name="wiid", **sections):
    deciles = load_wiid().group_by(
        "country", "year", "population", decile=(pl.col("percentile") - 1) // 10
    )
    table = deciles.agg(pl.mean("mean")).sort("country", "decile")
    data = {"by": ["country", "year"], "mean": "mean"}
    return run_fit(
        name, data, table, pool={"population": "population", "within": "year"}, **sections
    )


def run_world():
    rows = summarize_pools(fit_wiid())
    means, populations = load_wiid().select("mean", "population").to_numpy().T
    expected_gini = compute_measures(means, populations)["gini"]
    print_comparison("World Gini, 2018", rows, expected_gini, 0.001, quantity="gini")
    levels = load_wiid().select(pl.mean("mean").over("country")).to_series()
    between = np.average(
        np.log(np.average(means, weights=populations) / levels), weights=populations
    )
    print_comparison("MLD between countries", rows, between, 0.001, quantity="mld_between")
    points = [
        interpolate_groups(np.full(100, 0.01), subset["mean"].to_numpy(), subset["population"][0])
        for subset in load_wiid().sort("percentile").partition_by("country")
    ]
    gini = compute_measures(*np.hstack(points))["gini"]
    print(f"  The world Gini with a spread inside each percentile: {gini:.4f}")
    rows = summarize_pools(fit_wiid("wiid-lognormal", model={"distribution": "lognormal"}))
    print_comparison(
        "  With `distribution: lognormal`", rows, expected_gini, 0.001, quantity="gini"
    )
    path = DATA_DIRECTORY / "world/pip_lineup_2019.csv"
    pool = {"population": "reporting_pop", "levels": ["region_code"], "poverty_line": 1.9}
    rows = summarize_pools(run_fit("pip", {"source": "pip", "path": str(path)}, pool=pool))
    table = pl.read_csv(path, infer_schema_length=None).drop_nulls("decile1")
    table = table.filter(
        (pl.col("reporting_level") != "national") | (pl.len().over("country_code") == 1)
    )
    regions = table.sort("region_code").partition_by("region_code")
    for label, subset in [
        ("all", table),
        *((f"region_code={r['region_code'][0]}", r) for r in regions),
    ]:
        truth = np.average(subset["headcount"], weights=subset["reporting_pop"])
        tolerance = 0.002 if label == "all" else 0.005
        print_comparison(
            f"Headcount, {label}", rows, truth, tolerance, pool=label, quantity="headcount"
        )


def run_spain():
    join = {
        "path": str(DATA_DIRECTORY / "silc/esudb18d.csv.gz"),
        "left_on": "HB030",
        "right_on": "DB030",
    }
    data = {"path": str(DATA_DIRECTORY / "silc/esudb18h.csv.gz"), "join": [join]}
    data |= {"income": "HY020 / HX240", "weight": "DB090 * HX040"}
    (nation,) = incomeabc.load_run(run_fit("nation", data, sampler={"method": "direct"})).fits
    rows = summarize_pools(run_fit("spain", data | {"by": ["DB040"]}))
    print_comparison(
        "Spain from its regions", rows, nation.get_estimate("gini"), 0.002, quantity="gini"
    )


def run_counts():
    """Estimate state means from only the bracket counts of their first 20 counties."""
    table = pl.read_parquet(DATA_DIRECTORY / "us/county_brackets.parquet")
    table = table.filter(pl.col("fips").rank("dense").over("state") <= 20)
    data = {"by": ["fips"], "count": "households", "lower": "bin_min"}
    rows = summarize_pools(run_fit("counts", data, table, pool={"levels": "state"}))
    truth = (pl.col("mean_true") * pl.col("households")).sum() / pl.sum("households")
    states = table.group_by(pool="state=" + pl.col("state")).agg(truth=truth)
    rows = rows.filter(quantity="mean").join(states, on="pool")
    errors, is_covered = (
        rows["estimate"] / rows["truth"] - 1,
        pl.col("truth").is_between("lower", "upper"),
    )
    print(
        f"{rows.height} states' means: bias {errors.mean():+.1%}, worst {errors.abs().max():.1%}, "
        f"covered {rows.select(is_covered.mean()).item():.0%}"
    )


def interpolate_groups(shares, means, population):
    """Return incomes and weights: piecewise linear within groups, and Pareto in the top group."""
    ends, amounts = np.cumsum(shares), shares * means
    steps = (np.arange(10) + 0.5) / 10
    ranks = (ends - shares)[:-1, None] + np.outer(shares[:-1], steps)
    body = TabulatedDraws.from_groups(shares, means).quantile(ranks.ravel())[0].reshape(ranks.shape)
    body += (means[:-1] - body.mean(axis=1))[:, None]
    alpha = infer_alpha((shares[-1], shares[-2:].sum()), (amounts[-1], amounts[-2:].sum()))
    above = np.r_[np.geomspace(1, 1e-4, 40), 0]
    top = means[-1] * np.diff(above ** (1 - 1 / alpha)) / np.diff(above)
    weights = np.r_[np.repeat(shares[:-1] / 10, 10), -shares[-1] * np.diff(above)]
    return np.array([np.r_[body.ravel(), top], population * weights])


def fit_povcalnet():
    """Return a run on the deciles of each 100-point curve, and the curves, scaled to their WIID
    country means.
    """
    levels = dict(load_wiid().group_by("country").agg(pl.mean("mean")).iter_rows())
    curves, tables = {}, []
    for curve in pl.read_parquet(DATA_DIRECTORY / "pip/povcalnet_lorenz.parquet").partition_by(
        "id"
    ):
        name, country, welfare = curve.select("id", "country", "welfare").row(0)
        shares, amounts = (np.diff(curve[column], prepend=0.0) for column in ("p", "L"))
        if country in levels and (shares > 0).all() and (amounts > 0).all():
            curves[name] = country, welfare, shares, levels[country] * amounts / shares
            deciles = [column.reshape(10, 10).sum(axis=1) for column in (shares, amounts)]
            means = levels[country] * deciles[1] / deciles[0]
            tables.append(pl.DataFrame({"id": name, "share": deciles[0], "mean": means}))
    data = {"by": ["id"], "population_share": "share", "mean": "mean"}
    run = incomeabc.load_run(run_fit("povcalnet", data, pl.concat(tables)))
    return run, {fit.key["id"]: curves[fit.key["id"]] for fit in run.fits if fit.result}


def is_held_out(country):
    return hashlib.sha256(country.encode()).digest()[0] % 2 == 1


def print_correlations(run, column, curves):
    """Print the cross-country correlation of the true value's normal score among the draws."""
    rows = []
    for name, (country, welfare, shares, means) in curves.items():
        if not is_held_out(country):
            ranks = np.cumsum(shares)[[1, -2]]
            truth = (np.cumsum(shares * means) / (shares @ means))[[1, -2]]
            draws = run.distribution(only={column: name}).lorenz(ranks, draws=True)
            rows.append(
                (country, welfare, *ndtri(((draws < truth).sum(axis=0) + 0.5) / (len(draws) + 1)))
            )
    scores = pl.DataFrame(rows, ["country", "welfare", "bottom", "top"], orient="row")
    for subset in scores.partition_by("welfare"):
        is_other_country = subset["country"].to_numpy()[:, None] != subset["country"].to_numpy()
        for end in ("bottom", "top"):
            z = subset[end].to_numpy()
            print(
                f"{subset['welfare'][0]}, {subset.height} surveys, {end}: mean score "
                f"{z.mean():+.2f}, sd {z.std():.2f}, shared variance "
                f"{np.outer(z, z)[is_other_country].mean():.2f}"
            )


def print_coverage(label, run, column, curves):
    """Print interval coverage for random pools of one welfare measure, with equal populations."""
    points = {
        name: interpolate_groups(shares, means, 1.0)
        for name, (_, _, shares, means) in curves.items()
    }
    line = float(np.median([np.interp(0.1, np.cumsum(p), y) for y, p in points.values()]))
    rng, names = np.random.default_rng(1), list(curves)
    for size, partitions in zip(SIZES, PARTITIONS, strict=True):
        groups = {f"g{k}": partition_curves(curves, size, rng) for k in range(partitions)}
        table = {column: names} | {
            g: [membership.get(n) for n in names] for g, membership in groups.items()
        }
        table["population"] = [1.0] * len(names)
        truths = {
            f"{g}={value}": compute_measures(
                *np.hstack([points[n] for n in membership if membership[n] == value]), line
            )
            for g, membership in groups.items()
            for value in set(membership.values())
        }
        for correlation in (0.0, TABLE_CORRELATION):
            keys = {"levels": list(groups), "common_errors": correlation, "draws": 200}
            pools = incomeabc.pool(run, populations=table, only={column: names}, **keys)
            rows = pools.summary(MEASURES, poverty_line=line).filter(pl.col("pool") != "all")
            truth = [
                truths[pool][name] for pool, name in rows.select("pool", "quantity").iter_rows()
            ]
            rows = rows.with_columns(truth=pl.Series(truth)).drop_nulls("lower")
            coverage_rate = pl.col("truth").is_between("lower", "upper").mean()
            rates = rows.group_by("quantity", maintain_order=True).agg(coverage_rate)
            error = rows.filter(quantity="gini").select(
                (pl.col("estimate") - pl.col("truth")).mean()
            )
            print(
                f"{label}, {len(truths)} groups of {size}, correlation {correlation}: "
                + ", ".join(f"{name} {share:.0%}" for name, share in rates.iter_rows())
                + f"; the Gini's bias {error.item():+.4f}",
                flush=True,
            )


def partition_curves(curves, size, rng):
    groups = {}
    for welfare in sorted({curve[1] for curve in curves.values()}):
        names = rng.permutation([name for name, curve in curves.items() if curve[1] == welfare])
        assigned = names[: len(names) // size * size].tolist()
        groups |= {name: f"{welfare}{index // size}" for index, name in enumerate(assigned)}
    return groups


def run_coverage():
    countries = load_wiid().filter(pl.col("mean").n_unique().over("country") > 1).sort("percentile")
    percentiles = {
        subset["country"][0]: (
            subset["country"][0],
            "WIID",
            np.full(100, 0.01),
            subset["mean"].to_numpy(),
        )
        for subset in countries.partition_by("country")
    }
    sources = [("id", *fit_povcalnet()), ("country", incomeabc.load_run(fit_wiid()), percentiles)]
    for column, run, curves in sources:
        print_correlations(run, column, curves)
    for label, (column, run, curves) in zip(("PovcalNet", "WIID"), sources, strict=True):
        held_out = {name: curve for name, curve in curves.items() if is_held_out(curve[0])}
        print_coverage(label, run, column, held_out)


if __name__ == "__main__":
    WORK_DIRECTORY.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    for part in sys.argv[2:] or ("world", "spain", "counts", "coverage"):
        {"world": run_world, "spain": run_spain, "counts": run_counts, "coverage": run_coverage}[
            part
        ]()
