"""Sections of `speed.py`: the default method for tables, and queries on its stored fits."""

import math
import time

import numpy as np
import polars as pl
from published_peers import compute_gb2_lorenz, fit_gb2_least_squares
from published_surveys import CASES, DECILES
from reference_data import HAS_REFERENCE_DATA
from timing import SpeedRow, run_command

from incomeabc.data.load import load_dataset
from incomeabc.spec.load import load_spec


def write_synthetic_deciles(bench, count):
    """Write `count` noisy decile tables from typical GB2 distributions, in ten regions, and return
    their spec.
    """
    rng, ranks = np.random.default_rng(1), np.linspace(0, 1, 11)
    a, p, excess = rng.uniform([1.5, 0.7, 0.5], [3.5, 2.0, 1.2], (count, 3)).T[..., None]
    shares = np.diff(compute_gb2_lorenz(ranks, a, p, excess + 1 / a)) * rng.lognormal(
        0, 0.005, (count, 10)
    )
    shares = np.sort(shares) / shares.sum(axis=1, keepdims=True)
    path = bench.create_directory() / "deciles.csv"
    pl.DataFrame(shares, DECILES, orient="row").with_row_index("table").with_columns(
        region=pl.col("table") % 10,
        mean=rng.lognormal(2, 0.8, count),
        people=rng.lognormal(16, 1, count),
    ).write_csv(path)
    data = {"path": str(path), "by": ["table"], "income_share": DECILES, "overall_mean": "mean"}
    return {"data": data, "measures": {"poverty_line": 3}}


def run_tables(bench):
    """Tables"""
    is_real = HAS_REFERENCE_DATA and not bench.is_smoke_test
    spec = (
        CASES["deciles"].raw_spec
        if is_real
        else write_synthetic_deciles(bench, bench.select_size(961, 50))
    )
    units = load_dataset(load_spec(spec).spec).units
    small_spec, full_spec = (
        bench.write_spec(write_synthetic_deciles(bench, 2)),
        bench.write_spec(spec),
    )
    # The host's speed drifts, so the timings are interleaved and repeated, and the minimum is used.
    start_up, cost, baseline = math.inf, math.inf, math.inf
    for _ in range(bench.select_size(5, 1)):
        start_up = min(start_up, bench.run_fit_command(small_spec)[0].cpu)
        total, run = bench.run_fit_command(full_spec)
        start = time.process_time()
        for unit in units:
            fit_gb2_least_squares(unit.data, unit.poverty_line)
        cost, baseline = min(cost, total.cpu), min(baseline, time.process_time() - start)
    yield SpeedRow(
        "A table read, fitted and stored",
        f"{1000 * (cost - start_up) / (len(units) - 2):.1f} ms",
        f"GB2 least squares: {1000 * baseline / len(units):.1f} ms",
    )
    source = "World Bank" if is_real else "synthetic"
    yield SpeedRow(f"The whole command on {len(units)} {source} tables", f"{cost:.1f} s")
    fastest = min(
        run_command("summarize", run, "--quantity", "ge_2") for _ in range(bench.select_size(3, 2))
    )
    yield SpeedRow(
        "`summarize --quantity ge_2`, a new measure from them",
        f"{fastest.seconds:.1f} s by the clock; {fastest.cpu:.1f} s of CPU",
        "Target: 2 s",
    )


def run_pooling(bench):
    """Pooling"""
    for count in bench.select_size((200, 3000), (20,)):
        pool = {"population": "people", "levels": ["region"]}
        spec = bench.write_spec(write_synthetic_deciles(bench, count) | {"pool": pool})
        arguments = ["summarize", bench.run_fit_command(spec, jobs=2)[1], "--pool"]
        cost = run_command(*arguments)
        cost = run_command(*arguments) if cost.compiled else cost
        yield SpeedRow(
            f"{count:,} tables in ten regions", f"{cost.cpu:.1f} s; {cost.megabytes:.0f} MB"
        )
