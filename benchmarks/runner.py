"""The batch runner's speed-up on two workers, and its own cost per unit. All data are synthetic.

python benchmarks/runner.py [speedup] [overhead] [--J 250000] [--units 500 1000 2000]
"""

import argparse
import importlib
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

import incomeabc
from incomeabc.data.types import Dataset, Groups, Unit
from incomeabc.execution.options import RunOptions
from incomeabc.measures.summary import Quantity
from incomeabc.methods.common.protocol import Progress
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.runs.fitting import run_batch
from incomeabc.spec.root import Spec

CHAIN = pl.DataFrame(np.random.default_rng(1).random((100, 10)))
RESULT = FitResult("none", [Quantity(f"q{k}", 1 / 3, 0.1, 0.2, 0.4, 100.0, 1.0) for k in range(25)])


class NoOpEstimator:
    """An estimator that computes nothing, so that elapsed time is the runner's overhead."""

    task_count = 1

    def __init__(self, spec, unit):
        pass

    def run_task(self, index, seed, checkpoint):
        yield Progress(1.0)
        return TaskOutput([CHAIN])

    def summarize_outputs(self, outputs):
        return RESULT


def run_overhead_trial(count, directory):
    shares = np.arange(1, 11) / 55
    units = [
        Unit({"unit": f"{number:05}"}, Groups(np.full(10, 0.1), shares, 1000.0 + number))
        for number in range(count)
    ]
    dataset, options = Dataset(("unit",), tuple(units)), RunOptions(jobs=1, quiet=True)
    # Imported by module name, like a real estimator: from __main__ it would be pickled by value.
    factory = importlib.import_module(Path(__file__).stem).NoOpEstimator
    seconds = []
    for _ in ("fresh", "again"):
        start = time.perf_counter()
        run = run_batch(Spec(), dataset, directory, options, factory)
        seconds.append(time.perf_counter() - start)
        assert run.exit_status() == 0
    per_megabyte = 2**20 if sys.platform == "darwin" else 2**10
    return [*seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_megabyte]


def print_overhead(counts, scratch):
    print(
        "The runner alone, one worker, start-up and summary included (target: under 10 ms a unit)"
    )
    print(f"{'units':>6} {'total s':>8} {'ms a unit':>10} {'to skip, ms':>12} {'peak MB':>8}")
    for count in counts:
        # One process per size, because peak memory is a process-wide maximum.
        command = [sys.executable, __file__, "--measure", str(count), "--scratch", scratch]
        fresh, rerun, memory = json.loads(subprocess.check_output(command))
        ms_per_unit, skip = 1000 * fresh / count, 1000 * rerun / count
        print(f"{count:6} {fresh:8.1f} {ms_per_unit:10.2f} {skip:12.2f} {memory:8.0f}")


def print_speedup(iterations, scratch):
    generator = np.random.default_rng(1)
    country, wave = np.divmod(np.repeat(np.arange(20), 10_000), 4)
    ratio = generator.gamma(0.9, size=country.size) / generator.gamma(1.4, size=country.size)
    survey = pl.DataFrame({"country": country, "wave": wave, "income": 18_000 * ratio ** (1 / 2.6)})
    survey.write_parquet(scratch / "survey.parquet")
    spec = {
        "data": {
            "path": str(scratch / "survey.parquet"),
            "by": ["country", "wave"],
            "income": "income",
            "groups": 100,
        },
        "model": {"misreporting": "lpu", "nonresponse": "truncation", "b_unit": 1000},
        "sampler": {"method": "abc-am", "tau": 25, "M": 10, "chains": 1},
    }

    def run_timed_fit(directory, length, **options):
        lengths = [f"sampler.J={length}", f"sampler.J0={length // 5}"]
        start = time.perf_counter()
        run = incomeabc.fit(spec, scratch / directory, set=lengths, quiet=True, **options)
        assert run.exit_status() == 0
        return time.perf_counter() - start, run

    run_timed_fit("compile", 1000, only={"country": 0, "wave": 0})
    (serial, first), (parallel, second) = (
        run_timed_fit(f"jobs-{jobs}", iterations, jobs=jobs) for jobs in (1, 2)
    )
    assert first.summary().equals(second.summary())
    print(
        f"20 country-waves, J = {iterations:,}: one worker {serial:.1f} s, two workers "
        f"{parallel:.1f} s"
    )
    print(f"{serial / parallel:.2f} times as fast (target: at least 1.8), with identical summaries")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="speedup, overhead, or by default both")
    parser.add_argument("--J", type=int, default=250_000)
    parser.add_argument("--units", type=int, nargs="+", default=[500, 1000, 2000, 4000])
    parser.add_argument("--scratch", help="a directory on the disk to be measured")
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not set(arguments.parts) <= {"speedup", "overhead"}:
        parser.error("the parts are speedup and overhead")
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
        if arguments.measure:
            print(json.dumps(run_overhead_trial(arguments.measure, Path(scratch))))
            return
        parts = arguments.parts or ["overhead", "speedup"]
        if "overhead" in parts:
            print_overhead(arguments.units, scratch)
        if "speedup" in parts:
            print_speedup(arguments.J, Path(scratch))


if __name__ == "__main__":
    main()
