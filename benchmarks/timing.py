"""The benchmark context and timing helpers shared by the sections of `speed.py`."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import yaml

import incomeabc

CONFIGS = Path(__file__).parent.parent / "configs"

# A child inherits its parent's peak memory, so a small intermediate process launches the command.
_LAUNCHER = """import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss)"""


class SpeedRow(NamedTuple):
    """A row of the speed page."""

    label: str
    measured: str
    comparison: str = ""


NOT_RUN = "Not run"
NEEDS_REFERENCE_DATA = SpeedRow(NOT_RUN, "It needs INCOMEABC_REFERENCE_DATA")


class ProcessCost(NamedTuple):
    seconds: float  # wall-clock
    cpu: float  # of the command and its workers
    megabytes: float  # the peak of the largest process
    compiled: bool


def run_command(*arguments, cache=None):
    """Measure an `incomeabc` command, including start-up."""
    return run_python("-m", "incomeabc", *arguments, cache=cache)


def run_python(*arguments, cache=None):
    process = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, sys.executable, *map(str, arguments)],
        env=os.environ | ({"INCOMEABC_CACHE_DIR": str(cache)} if cache else {}),
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    seconds, cpu, memory = map(float, process.stdout.split())
    megabytes = memory / 2 ** (20 if sys.platform == "darwin" else 10)
    return ProcessCost(seconds, cpu, megabytes, "Compiling" in process.stderr)


def build_set_options(overrides):
    return [part for override in overrides for part in ("--set", override)]


@dataclass(frozen=True)
class BenchmarkContext:
    scratch: Path
    is_smoke_test: bool

    def select_size(self, full, reduced):
        return reduced if self.is_smoke_test else full

    def create_directory(self):
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def write_spec(self, spec):
        path = self.create_directory() / "spec.yaml"
        path.write_text(yaml.safe_dump(spec))
        return path

    def run_fit(self, spec, *overrides, only=()):
        """CPU seconds and the results of a spec with one task, which runs in this process."""
        start = time.process_time()
        run = incomeabc.fit(spec, self.create_directory(), set=overrides, only=only, quiet=True)
        seconds = time.process_time() - start
        (fit,) = (fit for fit in run.fits if fit.result)
        return seconds, fit.quantities

    def run_warm_fit(self, spec, *overrides, only=()):
        self.run_fit(spec, *overrides, only=only)
        return self.run_fit(spec, *overrides, only=only)

    def run_fit_command(self, spec, *overrides, jobs=1):
        """Return the cost of the `fit` command, excluding compilation, and its run directory."""
        for _ in range(2):
            directory = self.create_directory()
            cost = run_command(
                "fit", spec, "--out", directory, "--jobs", jobs, *build_set_options(overrides)
            )
            if not cost.compiled:
                break
        return cost, directory
