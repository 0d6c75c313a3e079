"""A random walk that implements the estimator protocol, with fault injection."""

import json
import os
import signal
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from incomeabc.data.types import Dataset, Microdata, Unit
from incomeabc.errors import UnitError
from incomeabc.measures.summary import Quantity
from incomeabc.methods.common.protocol import Progress
from incomeabc.results.details import FitDetails
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.spec.root import Spec

STEPS = 4


def make_toy_spec(chains=1, **keys):
    return Spec.model_validate({"name": "toy", "sampler": {"chains": chains}} | keys)


def make_toy_unit(name, income=(1.0, 2.0, 4.0), **fields):
    return Unit({"country": name}, Microdata(np.array(income), np.ones(len(income))), **fields)


def make_toy_dataset(*units):
    units = [make_toy_unit(unit) if isinstance(unit, str) else unit for unit in units]
    return Dataset(("country",), tuple(units))


def wait_until(condition, timeout=240):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"condition not met within {timeout} s"
        time.sleep(0.01)
    return result


@dataclass(frozen=True)
class ToyFactory:
    """An estimator factory.

    `faults` maps a country to the fault injected halfway through its chain.
    """

    faults: dict = field(default_factory=dict)
    log: Path | None = None  # one line is appended per step

    def __call__(self, spec, unit):
        fault = self.faults.get(unit.key["country"])
        if fault == "refuse":
            raise UnitError("too few records")
        return RandomWalkEstimator(spec.sampler.chains, unit, fault, self.log)

    def read_steps(self):
        return self.log.read_text().splitlines() if self.log.exists() else []


@dataclass(frozen=True)
class RandomWalkEstimator:
    task_count: int
    unit: Unit
    fault: object
    log: Path | None

    def run_task(self, index, seed, checkpoint):
        generator, walk = np.random.default_rng(seed), []
        if checkpoint:
            generator.bit_generator.state = json.loads(str(checkpoint["generator"]))
            walk = checkpoint["walk"].tolist()

        def get_state():
            stream = json.dumps(generator.bit_generator.state)
            return {"generator": np.array(stream), "walk": np.array(walk)}

        while len(walk) < STEPS:
            if len(walk) == STEPS // 2:
                yield from self._apply_fault(Progress(0.5, get_state))
            walk.append(generator.normal() + self.unit.data.income.mean())
            if self.log:
                with self.log.open("a") as log:
                    print(self.unit.key["country"], index, len(walk), file=log)
            yield Progress(len(walk) / STEPS, get_state)
        info = {"pid": os.getpid(), "threads": pl.thread_pool_size()}
        records = pl.DataFrame({"income": self.unit.data.income})
        tables = {"steps": pl.DataFrame({"step": range(STEPS)})}
        exports = {"records": records} if self.fault == "export" else {}
        return TaskOutput([pl.DataFrame({"a": walk})], info, tables, exports)

    def summarize_outputs(self, outputs):
        if self.fault == "conclude":
            raise ZeroDivisionError("no draws")
        draws = pl.concat(output.chains[0] for output in outputs)["a"]
        details = {"gaps": [-np.inf, np.float64("nan")], "households": np.int64(len(draws))}
        quantities = [Quantity("a", draws.mean(), draws.std(), draws.min(), draws.max())]
        return FitResult(
            "walk", quantities, converged=self.fault != "diverge", details=FitDetails(**details)
        )

    def _apply_fault(self, step):
        if self.fault == "raise":
            raise ValueError("a bug")
        if self.fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.fault == "terminate":
            os.kill(os.getpid(), signal.SIGTERM)
        if self.fault == "hang":
            time.sleep(600)
        if callable(self.fault):
            self.fault()
        while self.fault in ("dawdle", "terminate"):
            time.sleep(0.01)
            yield step
