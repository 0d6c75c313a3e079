"""Sections of `speed.py`: the methods for a survey's records."""

import time
import timeit
from functools import partial

import numpy as np
import pareto_tail
from missing_rich import FLEXIBLE, LPU
from records import CLUSTER_SIZE, sample_clusters
from reference_data import HAS_REFERENCE_DATA, get_reference_directory
from scipy import stats
from spain import build_spain_data_spec
from timing import CONFIGS, NEEDS_REFERENCE_DATA, SpeedRow
from wealth import FIT_SPEC, SIMULATE_SPEC

import incomeabc
from incomeabc.data.load import load_dataset
from incomeabc.measures.catalogue import parse_measure, select_measures
from incomeabc.measures.direct import compute_direct_estimates
from incomeabc.spec.load import load_spec

CONVEY_SECONDS = 0.35  # R's convey on the same file, timed separately


def write_clustered_records(bench, count):
    """Write `count` synthetic clustered records to Parquet, and return the spec's `data`."""
    path, fisk = bench.create_directory() / "records.parquet", stats.fisk(3, scale=20_000)
    sample_clusters(fisk.ppf, count // CLUSTER_SIZE, np.random.default_rng(1)).write_parquet(path)
    return {"path": str(path), "income": "y", "weight": "w", "cluster": "psu"}


def run_records(bench):
    """Records"""
    for count in bench.select_size((1_000_000, 10_000_000), (10_000,)):
        spec = bench.write_spec({"data": write_clustered_records(bench, count)})
        default, direct = (
            bench.run_fit_command(spec, *keys)[0] for keys in ([], ["sampler.method=direct"])
        )
        yield SpeedRow(
            f"{count:,} records",
            f"{default.cpu:.1f} s; {default.megabytes:,.0f} MB",
            f"`direct`, which fits no tail: {direct.cpu:.1f} s",
        )


def run_replicates(bench):
    """Replicate weights"""
    if not HAS_REFERENCE_DATA:
        yield NEEDS_REFERENCE_DATA
        return
    data = {
        "path": get_reference_directory() / "surveys/acs2015_washington_repweights.csv.gz",
        "income": "HINCP",
        "weight": "WGTP",
        "filter": "HINCP > 0",
        "replicates": {"columns": "wgtp*", "method": "acs"},
    }
    (unit,) = load_dataset(load_spec({"data": data}).spec).units

    def compute_median_seconds(measures):
        work = partial(compute_direct_estimates, unit.data, measures, None)
        return np.median(timeit.repeat(work, timer=time.process_time, number=1, repeat=21))

    gini, defaults = (
        compute_median_seconds([parse_measure("gini")]),
        select_measures(has_line=False),
    )
    yield SpeedRow(
        "The Gini and its error",
        f"{1000 * gini:.0f} ms",
        f"R's convey: {CONVEY_SECONDS} s, {CONVEY_SECONDS / gini:.0f} times as long",
    )
    yield SpeedRow(
        f"All {len(defaults)} default measures", f"{1000 * compute_median_seconds(defaults):.0f} ms"
    )


def _select_survey(bench):
    """A name, and a spec's `data`."""
    if HAS_REFERENCE_DATA:
        return "Spain 2018", build_spain_data_spec([2018])
    return "13,000 synthetic records", write_clustered_records(bench, 13_000)


def _format_timing(seconds, quantities):
    return f"{seconds:.1f} s; ESS {quantities['gini'].ess:,.0f}"


def run_corrections(bench):
    """The missing rich"""
    name, data = _select_survey(bench)
    for forms, model in (("`lpu` and `truncation`", LPU), ("`flexible`", FLEXIBLE)):
        yield SpeedRow(
            f"{name}, {forms}", _format_timing(*bench.run_warm_fit({"data": data, "model": model}))
        )
    spec, unit_key = CONFIGS / "tax_table.yaml", {"country": "XA", "wave": 2011}
    table_only = "outside.rich_list=null"
    reference = bench.run_warm_fit(spec, table_only, "sampler.method=bfm", only=unit_key)[0]
    yield SpeedRow(
        "A survey joined to a tax table",
        _format_timing(*bench.run_warm_fit(spec, table_only, only=unit_key)),
        f"`bfm`, reweighting and replacing: {reference:.1f} s",
    )


def run_pareto(bench):
    """Pareto tail"""
    name, data = _select_survey(bench)
    count = bench.select_size(1_000_000, 5000)
    large = pareto_tail.simulate_dataset(bench.scratch, f"simulate.n={count}")[0]
    survey = {"data": data, "model": pareto_tail.MODEL}
    for label, spec, alpha in ((name, survey, 1.853), (f"{count:,} records", large, 3)):
        prior = f"priors.alpha=gamma(shape=100, mean={alpha})"
        default, gibbs = bench.run_warm_fit(spec), bench.run_fit(spec, pareto_tail.GIBBS, prior)
        yield SpeedRow(
            f"{label}, the default", f"{default[0]:.1f} s", f"`gibbs`: {_format_timing(*gibbs)}"
        )


def run_wealth(bench):
    """Censored wealth"""
    path = bench.scratch / "wealth.parquet"
    incomeabc.simulate(SIMULATE_SPEC, path, set=[f"simulate.n={bench.select_size(10_000, 500)}"])
    for label, method in (("Lognormal", "gibbs"), ("Flexible margins", "auto")):
        overrides = [f"data.path={path}", f"sampler={{method: {method}}}"]
        short = [*overrides, "sampler.J=300", "sampler.J0=150"]
        cost, run = bench.run_fit_command(FIT_SPEC, *short)  # which compiles, if need be
        if not bench.is_smoke_test:
            cost, run = bench.run_fit_command(FIT_SPEC, *overrides)
        quantities = incomeabc.load_run(run).fits[0].quantities
        yield SpeedRow(label, f"{_format_timing(cost.cpu, quantities)}; {cost.megabytes:.0f} MB")
