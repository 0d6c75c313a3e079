"""Sections of `speed.py`: the published samplers, compared with NumPy and pyABC."""

import importlib.util
import time
import timeit

import numpy as np
import polars as pl
from timing import CONFIGS, NOT_RUN, SpeedRow

import incomeabc

BENCHMARK = CONFIGS / "silva_benchmark.yaml"
SIMULATE = CONFIGS / "silva_benchmark_simulate.yaml"
AUTO = ["priors=null", "sampler=null"]
SHORT = ["sampler.J=2000", "sampler.J0=500"]
TOLERANCES = [0.1, 0.01, 0.002]
RNG = np.random.default_rng(1)


def simulate_numpy_centiles():
    """Run one of Silva's simulations in NumPy, with minimal overhead."""
    z = np.sort(RNG.beta(1.75, 1.25, 10_000))[:9900]
    incomes = 10_000 * (z / (1 - z)) ** (1 / 2.3)
    incomes -= 0.15 * np.maximum(incomes - incomes[4999], 0)
    return incomes.reshape(100, -1).sum(axis=1)


def simulate_numpy_quintiles(a=3.8, p=1.3):
    """Run one of Kobayashi and Kakamu's simulations, for the Dagum, whose quantiles have a closed
    form.
    """
    incomes = (np.sort(RNG.random(10_000)) ** (-1 / p) - 1) ** (-1 / a)
    totals = incomes.reshape(5, -1).sum(axis=1).cumsum()
    return totals[:-1] / totals[-1]


def estimate_call_seconds(function):
    """Return the CPU seconds per call in the fastest of 30 batches, which favours NumPy."""
    return min(timeit.repeat(function, number=100, repeat=30, timer=time.process_time)) / 100


def _format_numpy_baseline(count, baseline, seconds):
    return (
        f"{count:,.0f} simulations in NumPy: {baseline:,.0f} s, {baseline / seconds:.0f} times as "
        "long"
    )


def run_samplers(bench):
    """Samplers"""
    yield from _run_missing_rich(bench)
    seconds, quantities = bench.run_warm_fit(_build_dagum_spec(bench)[0])
    count = quantities["simulations"].estimate
    baseline = count * estimate_call_seconds(simulate_numpy_quintiles)
    yield SpeedRow(
        "`abc-smc`, Dagum on quintiles",
        f"{seconds:.2f} s",
        _format_numpy_baseline(count, baseline, seconds),
    )
    for method in ("qml", "independence-mh"):
        spec, override = CONFIGS / "povcalnet_qml.yaml", f"sampler.method={method}"
        seconds = bench.run_warm_fit(spec, override, only={"country": "Peru"})[0]
        yield SpeedRow(f"`{method}`, GB2 on Peru's deciles", f"{seconds:.2f} s")


def _run_missing_rich(bench):
    bench.run_fit(BENCHMARK, *SHORT)
    length, simulations = bench.select_size(([], 2_500_000), (SHORT, 20_000))
    baseline = simulations * estimate_call_seconds(simulate_numpy_centiles)
    seconds, quantities = bench.run_fit(BENCHMARK, *length)
    memory = bench.run_fit_command(BENCHMARK, *length)[0].megabytes
    yield SpeedRow(
        "`abc-am` on Silva's benchmark",
        f"{seconds:.1f} s; {memory:.0f} MB",
        _format_numpy_baseline(simulations, baseline, seconds),
    )
    larger = bench.scratch / "larger.parquet"
    incomeabc.simulate(SIMULATE, larger, set=["simulate.n=99000"])
    slowdown = bench.run_fit(BENCHMARK, *length, f"data.path={larger}")[0] / seconds
    yield SpeedRow("The same at ten times the sample size", f"{slowdown:.2f} times as long")
    bench.run_fit(BENCHMARK, *AUTO)
    runs = [
        bench.run_fit(BENCHMARK, *AUTO, f"seed={seed}") for seed in range(bench.select_size(5, 1))
    ]
    total = sum(seconds for seconds, _ in runs)
    rate = sum(rows["gini"].ess for _, rows in runs) / total
    yield SpeedRow(
        "`auto`, the anchored correction, on the same sample",
        f"{total / len(runs):.1f} s; {rate:,.0f} effective Ginis a second",
        f"{rate * baseline / quantities['gini'].ess:,.0f} times that chain's rate in NumPy",
    )


def _build_dagum_spec(bench):
    """A spec, and the cumulative shares that it fits."""
    shares = np.diff(simulate_numpy_quintiles(), prepend=0, append=1)
    path = bench.create_directory() / "quintiles.csv"
    pl.DataFrame({"share": shares}).write_csv(path)
    particles, tolerances = bench.select_size((3000, TOLERANCES), (50, TOLERANCES[:1]))
    spec = {
        "data": {"path": path, "income_share": "share", "n": 10_000},
        "model": {"distribution": "dagum"},
        "priors": dict.fromkeys("ap", "gamma(shape=3, rate=1)"),
        "sampler": {"method": "abc-smc", "particles": particles, "tolerances": tolerances},
    }
    return spec, shares.cumsum()[:-1]


def run_pyabc(bench):
    """pyABC"""
    if not importlib.util.find_spec("pyabc"):
        yield SpeedRow(NOT_RUN, "It needs `pip install pyabc`")
        return
    import pyabc

    spec, observed = _build_dagum_spec(bench)
    seconds, quantities = bench.run_warm_fit(spec)
    tolerances = spec["sampler"]["tolerances"]
    reference = pyabc.ABCSMC(
        lambda theta: {"shares": simulate_numpy_quintiles(theta["a"], theta["p"])},
        pyabc.Distribution(a=pyabc.RV("gamma", 3), p=pyabc.RV("gamma", 3)),
        lambda x, y: np.nan_to_num(np.abs(x["shares"] - y["shares"]).max(), nan=1.0),
        population_size=spec["sampler"]["particles"],
        eps=pyabc.ListEpsilon(tolerances),
        sampler=pyabc.SingleCoreSampler(),
    )
    start = time.process_time()
    reference.new(f"sqlite:///{bench.scratch / 'pyabc.db'}", {"shares": observed})
    with np.errstate(all="ignore"):
        history = reference.run(max_nr_populations=len(tolerances))
    elapsed = time.process_time() - start
    draws, weights = history.get_distribution()
    yield SpeedRow(
        "`abc-smc`, Dagum on quintiles",
        f"{seconds:.2f} s",
        f"pyABC {pyabc.__version__}: {elapsed:.0f} s, {elapsed / seconds:.0f} times as long",
    )
    yield SpeedRow(
        "The posterior mean of `a`",
        f"{quantities['a'].estimate:.2f}",
        f"{weights @ draws['a']:.2f}",
    )
    yield SpeedRow("Its ESS", f"{quantities['a'].ess:,.0f}", f"{1 / (weights @ weights):,.0f}")
