"""A section of `speed.py`: a first run, which compiles, and later ones."""

import statistics

from speed_samplers import AUTO, BENCHMARK, SHORT
from speed_surveys import write_clustered_records
from timing import CONFIGS, SpeedRow, build_set_options, run_command

ONE_TABLE = ["--only", "country=Peru"]


def run_startup(bench):
    """Start-up"""
    yield SpeedRow("`--help`", f"{min(run_command('--help').seconds for _ in range(5)):.2f} s")
    fits = {
        "A table by default": [CONFIGS / "deciles.yaml", *ONE_TABLE],
        "10,000 records by default": [
            bench.write_spec({"data": write_clustered_records(bench, 10_000)})
        ],
        "The missing rich by default": [BENCHMARK, *build_set_options(AUTO)],
        "A table by `qml`": [CONFIGS / "povcalnet_qml.yaml", *ONE_TABLE],
        "`abc-am`, cut to 2,000 iterations": [BENCHMARK, *build_set_options(SHORT)],
    }
    for name in list(fits)[: bench.select_size(None, 1)]:
        cache = bench.create_directory()
        first, *later = (
            run_command("fit", *fits[name], "--out", bench.create_directory(), cache=cache)
            for _ in range(bench.select_size(4, 2))
        )
        assert not any(run.compiled for run in later)
        seconds = statistics.median(run.seconds for run in later)
        compiling = f"for {first.seconds - seconds:.0f} s" if first.compiled else "nothing"
        yield SpeedRow(name, f"{seconds:.1f} s", f"The first run compiles {compiling}")
    if not bench.is_smoke_test:
        seconds = run_command("compile", cache=bench.create_directory()).seconds
        yield SpeedRow("`incomeabc compile`, every kernel", f"{seconds:.0f} s")
