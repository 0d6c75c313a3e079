"""A section of `speed.py`: read and group synthetic records from a Parquet file of 150 columns.

Reading runs in a process of its own, so that its time includes start-up and its peak memory
excludes writing the file.
"""

import sys
from pathlib import Path

import numpy as np
from timing import SpeedRow, run_python

COLUMNS = 150
CHUNK = 250_000
MAX_SECONDS, MAX_GB = 15, 2
CASES = {"one unit": [], "120 units": ["country", "wave"]}


def write_records(path: Path, records: int) -> None:
    import pyarrow
    import pyarrow.parquet

    rng = np.random.default_rng(1)
    countries = pyarrow.array([f"C{number}" for number in range(30)])
    writer = None
    for start in range(0, records, CHUNK):
        size = min(CHUNK, records - start)
        columns = {
            "country": countries.take(rng.integers(0, 30, size)),
            "wave": rng.integers(2015, 2019, size),
            "income": rng.lognormal(10, 0.7, size).round(2) * (rng.random(size) > 0.005),
            "scale": 1 + rng.integers(0, 6, size) / 2,
            "weight": rng.gamma(2, 500, size),
        }
        answers = rng.integers(0, 10, size, dtype=np.int32)
        columns |= {f"other{number}": answers for number in range(COLUMNS - len(columns))}
        table = pyarrow.table(columns)
        writer = writer or pyarrow.parquet.ParquetWriter(path, table.schema)
        writer.write_table(table)
    assert writer is not None
    writer.close()


def read_records(path: Path, by: list[str]) -> None:
    from incomeabc.data.load import load_dataset
    from incomeabc.spec.load import load_spec

    data = {"path": path, "by": by, "income": "income / scale", "weight": "weight", "groups": 100}
    for unit in load_dataset(load_spec({"data": data | {"filter": "income >= 1"}}).spec).units:
        income, weight = unit.data.income, unit.data.weight
        population = np.cumsum(weight)
        curve = np.interp(unit.data.ranks * population[-1], population, np.cumsum(income * weight))
        assert np.all(np.diff(curve, 2) > 0)


def run_read_benchmark(bench):
    """Reading"""
    records, path = bench.select_size(10_000_000, 100_000), bench.scratch / "synthetic.parquet"
    write_records(path, records)
    for case, by in CASES.items():
        cost = run_python(__file__, path, *by)
        yield SpeedRow(
            f"{records:,} records, {case}",
            f"{cost.seconds:.1f} s; {cost.megabytes / 1024:.1f} GB",
            f"Target: {MAX_SECONDS} s; {MAX_GB} GB",
        )


if __name__ == "__main__":
    read_records(Path(sys.argv[1]), sys.argv[2:])
