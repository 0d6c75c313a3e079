"""Small censored surveys for tests, read through the same path as a user's file."""

import numpy as np
import polars as pl

from incomeabc.data.load import load_dataset
from incomeabc.methods.registry import make_estimator, prepare_units
from incomeabc.spec.load import load_spec


def make_bracket_keys(*names):
    return {name: {"lower": f"{name}_lower", "upper": f"{name}_upper"} for name in names}


def load_survey(directory, columns, data, **sections):
    """Write `columns` to a CSV file in `directory`, and return the spec and its only unit."""
    path = directory / "survey.csv"
    pl.DataFrame(columns, strict=False).fill_nan(None).write_csv(path)
    spec = load_spec({"data": {"path": str(path)} | data, **sections}).spec
    return spec, prepare_units(spec, load_dataset(spec)).units[0]


def run_to_completion(steps):
    while True:
        try:
            next(steps)
        except StopIteration as finished:
            return finished.value


def fit_unit(spec, unit):
    """Run one chain, and return the result and the chain's output."""
    estimator = make_estimator(spec, unit)
    output = run_to_completion(estimator.run_task(0, np.random.SeedSequence(1), None))
    return estimator.summarize_outputs([output]), output


def get_rows_by_name(result):
    return {row.name: row for row in result.quantities}
