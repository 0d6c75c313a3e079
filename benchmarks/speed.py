"""Print the tables of the speed page, docs/methods/speed.md, which says how each is measured.

    python benchmarks/speed.py [SECTION]... [--quick | --write]

Public files are read from the directory INCOMEABC_REFERENCE_DATA. If it is unset, a section
reports that it used synthetic data instead, or that it was not run.
"""

import argparse
import compileall
import os
import re
import sys
import tempfile
import traceback
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from speed_batches import run_batches, run_scale
from speed_reading import run_read_benchmark
from speed_samplers import run_pyabc, run_samplers
from speed_start_up import run_startup
from speed_surveys import run_corrections, run_pareto, run_records, run_replicates, run_wealth
from speed_tables import run_pooling, run_tables
from timing import NOT_RUN, BenchmarkContext

import incomeabc

PAGE = Path(__file__).parent.parent / "docs/methods/speed.md"
# In the page's order. Each yields rows, and its docstring is its heading.
SECTIONS = {
    "tables": run_tables,
    "scale": run_scale,
    "pooling": run_pooling,
    "records": run_records,
    "replicates": run_replicates,
    "corrections": run_corrections,
    "pareto": run_pareto,
    "wealth": run_wealth,
    "samplers": run_samplers,
    "pyabc": run_pyabc,
    "batches": run_batches,
    "reading": run_read_benchmark,
    "startup": run_startup,
}


def print_table(name, is_smoke_test):
    """Print each row of section `name` as it is measured, and return the complete table."""
    lines = [f"| `{name}` | Measured | Beside it |", "|---|---|---|"]
    print(f"\n## {SECTIONS[name].__doc__}\n", *lines, sep="\n")
    with tempfile.TemporaryDirectory() as scratch:
        for row in SECTIONS[name](BenchmarkContext(Path(scratch), is_smoke_test)):
            lines.append(f"| {' | '.join(row)} |")
            print(lines[-1], flush=True)
    return "\n".join(lines) + "\n"


def write_to_page(name, table):
    pattern = re.compile(rf"^\| `{name}` \| Measured .*\n(\|.*\n)+", re.MULTILINE)
    page, match_count = pattern.subn(lambda _: table, PAGE.read_text("utf-8"))
    assert match_count == 1, f"{PAGE} has {match_count} tables headed `{name}`"
    PAGE.write_text(page, "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    mode.add_argument("--write", action="store_true", help="also replace the page's tables")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section: {', '.join(sorted(unknown))}")
    compileall.compile_dir(Path(incomeabc.__file__).parent, quiet=1)  # as installing does
    failed = []
    for name in arguments.sections or SECTIONS:
        try:
            table = print_table(name, arguments.quick)
            if arguments.write and NOT_RUN not in table:
                write_to_page(name, table)
        except Exception:  # continue with the other sections
            traceback.print_exc()
            failed.append(name)
    if failed:
        sys.exit(f"These sections failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
