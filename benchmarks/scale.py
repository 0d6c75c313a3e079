"""Benchmark the CLI on many bracket tables. They are synthetic census tracts: samples of
households from the US counties' tables.

INCOMEABC_REFERENCE_DATA=... python benchmarks/scale.py [--units 10000 100000] [--jobs 2]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import psutil
import yaml
from published_surveys import CASES

COMMAND = [sys.executable, "-m", "incomeabc"]
# At 100,000 units on two cores.
TARGETS = {
    "fit, s": 480,
    "fit, CPU ms a table": None,
    "peak memory, MB": 2000,
    "disk, MB": 1500,
    "files": 2000,
    "tidy summary, s": 10,
    "second fit, s": 15,
}


class CommandCost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float  # the peak of all the processes together


def write_tracts(count: int, directory: Path) -> Path:
    counties = pl.read_parquet(CASES["counts"].path).sort("fips", "bin_min")
    brackets = counties.height // counties["fips"].n_unique()
    shapes = counties["households"].to_numpy().reshape(-1, brackets)
    generator = np.random.default_rng(1)
    chosen = shapes[generator.integers(len(shapes), size=count)]
    sizes = generator.integers(500, 3000, size=count)
    households = generator.multinomial(sizes, chosen / chosen.sum(axis=1, keepdims=True))
    bounds = counties.select("bin_min", "bin_max")[np.tile(np.arange(brackets), count)]
    tracts = np.repeat(np.arange(count), brackets)
    bounds.with_columns(tract=tracts, households=households.ravel()).write_parquet(
        directory / "tracts.parquet"
    )
    data = CASES["counts"].data | {"path": "tracts.parquet", "by": ["tract"]}
    (directory / "tracts.yaml").write_text(yaml.safe_dump({"data": data}))
    return directory / "tracts.yaml"


def run_command(*arguments: object) -> CommandCost:
    start, cpu_before, peak = time.perf_counter(), get_child_cpu_seconds(), 0
    with tempfile.TemporaryFile() as stderr_file:
        job = psutil.Popen(
            [*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=stderr_file
        )
        while job.poll() is None:
            with suppress(psutil.Error):
                processes = [job, *job.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in processes))
            time.sleep(0.1)
        if job.returncode:
            stderr_file.seek(0)
            print(
                f"{arguments[0]} exited with {job.returncode}:", stderr_file.read()[-1000:].decode()
            )
    return CommandCost(
        time.perf_counter() - start, get_child_cpu_seconds() - cpu_before, peak / 1e6
    )


def get_child_cpu_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def collect_metrics(count: int, jobs: int, directory: Path) -> dict[str, float]:
    run = directory / f"run-{count}"
    fit = ["fit", write_tracts(count, directory), "--out", run, "--jobs", jobs]
    first = run_command(*fit)
    stored = [path for path in run.rglob("*") if path.is_file()]
    disk = sum(path.stat().st_size for path in stored) / 1e6
    summary = run_command("summarize", run, "--layout", "tidy", "--output", directory / "tidy.csv")
    second = run_command(*fit)
    assert pl.scan_csv(directory / "tidy.csv").select("tract").collect().n_unique() == count
    return {
        "fit, s": first.seconds,
        "fit, CPU ms a table": 1000 * first.cpu_seconds / count,
        "peak memory, MB": first.megabytes,
        "disk, MB": disk,
        "files": len(stored),
        "tidy summary, s": summary.seconds,
        "tidy summary, CPU s": summary.cpu_seconds,
        "tidy summary, MB": summary.megabytes,
        "second fit, s": second.seconds,
        "second fit, CPU s": second.cpu_seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--scratch", help="a directory on the disk to be measured")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
        directory = Path(scratch)
        run_command("fit", write_tracts(2, directory), "--out", directory / "compile")
        columns = [collect_metrics(count, arguments.jobs, directory) for count in arguments.units]
    counts = "".join(f"{count:10,}" for count in arguments.units)
    print(f"{'Synthetic bracket tables':24}{counts}  target at 100,000")
    for name in columns[0]:
        cells = "".join(f"{column[name]:10,.1f}" for column in columns)
        print(f"{name:24}{cells}{f'{TARGETS[name]:10,}' if TARGETS.get(name) else ''}")


if __name__ == "__main__":
    main()
