"""Synthetic bracket tables, enough of them to be packed, for the default method."""

import numpy as np
import polars as pl
import yaml

import incomeabc

BOUNDS = [0, 10, 25, 50, 100]
BRACKET_PROBABILITIES = [0.1, 0.25, 0.3, 0.25, 0.1]


def write_tracts(directory, count=24, **sections):
    """Write `count` tables and return their spec's path.

    The first tables do not depend on `count`.
    """
    counts = np.random.default_rng(1).multinomial(900, BRACKET_PROBABILITIES, size=count)
    table = {"tract": np.repeat(range(count), 5), "lower": BOUNDS * count, "homes": counts.ravel()}
    pl.DataFrame(table).write_csv(directory / "tracts-1.csv")
    data = {"path": "tracts-*.csv", "by": "tract", "lower": "lower", "count": "homes"}
    path = directory / "tracts.yaml"
    path.write_text(yaml.safe_dump({"data": data, "sampler": {"J": 100}} | sections))
    return path


def assert_same_tracts(directory, expected):
    run, selection = incomeabc.load_run(directory), {"tract": ["0", "11", "23"]}
    assert not (directory / "units").exists()
    rows = (expected.folder / "summary.csv").read_text()
    assert (directory / "summary.csv").read_text().startswith(rows)
    assert run.draws(only=selection).equals(expected.draws(only=selection))
