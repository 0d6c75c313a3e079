"""Count default fits of valid data that emit a warning that an earlier release did not.

Usage: `python benchmarks/warning_rates.py EARLIER [--samples 10] [--every 1]`

EARLIER is a checkout of that release. The real data come from the directory
INCOMEABC_REFERENCE_DATA. The script fails if over 5% of any set's fits have a new warning.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from published_surveys import CASES
from scipy import stats
from spain import WAVES, build_spain_data_spec

import incomeabc

MAX_NEW_WARNING_RATE = 0.05
RECORDS = 5000
# Members of the default family, the GB2, from a light tail to a nearly infinite variance.
POPULATIONS = (
    stats.burr12(2.3, 2.0, scale=30_000),
    stats.burr(3.5, 0.7, scale=25_000),
    stats.fisk(2.4, scale=20_000),
)
BOUNDS = np.array([0, 5, 10, 15, 20, 25, 30, 40, 50, 75, 100]) * 1000.0

Warnings = dict[str, dict[str, list[str]]]  # by set of fits, and by fit


def build_synthetic_specs(samples: int, directory: Path) -> dict[str, dict[str, Any]]:
    """The same samples as records, deciles and brackets."""
    rng = np.random.default_rng(1)
    records, deciles, brackets = [], [], []
    for sample in range(samples * len(POPULATIONS)):
        income = np.sort(POPULATIONS[sample % len(POPULATIONS)].rvs(RECORDS, random_state=rng))
        count = np.histogram(income, [*BOUNDS, np.inf])[0]
        records.append({"sample": sample, "income": income.round()})
        deciles.append({"sample": sample, "mean": income.reshape(10, -1).mean(axis=1)})
        brackets.append({"sample": sample, "lower": BOUNDS, "count": count})
    forms = {
        "records": (records, {"income": "income"}),
        "deciles": (deciles, {"mean": "mean", "n": RECORDS}),
        "brackets": (brackets, {"lower": "lower", "count": "count"}),
    }
    specs = {}
    for name, (tables, keys) in forms.items():
        path = directory / f"{name}.parquet"
        pl.concat(map(pl.DataFrame, tables)).write_parquet(path)
        specs[f"synthetic {name}"] = {"data": {"path": str(path), "by": "sample", **keys}}
    return specs


def build_real_specs(stride: int, directory: Path) -> dict[str, dict[str, Any]]:
    deciles = CASES["deciles"].raw_spec
    path = directory / "pip.csv"
    pl.read_csv(deciles["data"]["path"], infer_schema=False).gather_every(stride).write_csv(path)
    deciles["data"]["path"] = str(path)
    return {"PIP deciles": deciles, "Spanish waves": {"data": build_spain_data_spec(WAVES)}}


def collect_warnings(specs: dict[str, dict[str, Any]]) -> Warnings:
    """Fit `specs` with the imported release and return the warnings.

    A failure counts as a warning.
    """
    by_set = {}
    for name, spec in specs.items():
        with tempfile.TemporaryDirectory() as directory:
            fits = incomeabc.fit(spec, directory, jobs=1, quiet=True).fits
            by_set[name] = {
                str(fit.key): list(fit.result.warnings) if fit.result else [str(fit.reason)]
                for fit in fits
            }
    return by_set


def collect_checkout_warnings(checkout: Path, specs: dict[str, dict[str, Any]]) -> Warnings:
    process = subprocess.run(
        [sys.executable, __file__, str(checkout), "--specs", json.dumps(specs)],
        env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
        capture_output=True,
        text=True,
        check=False,
    )
    if process.returncode:
        sys.exit(process.stderr)
    return json.loads(process.stdout)


def classify_warning(warning: str) -> str:
    """Return the first six words of `warning`, with numbers masked."""
    return " ".join(re.sub(r"\d[\d.,]*", "#", warning).split()[:6])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("earlier", type=Path)
    parser.add_argument("--samples", type=int, default=10, help="from each of three populations")
    parser.add_argument("--every", type=int, default=1, help="take every so many of PIP's rows")
    parser.add_argument("--specs", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.specs:
        print(json.dumps(collect_warnings(args.specs)))
        return
    if not (args.earlier / "incomeabc").is_dir():
        sys.exit(f"{args.earlier} is not a checkout of incomeabc.")
    with tempfile.TemporaryDirectory() as directory:
        specs = build_synthetic_specs(args.samples, Path(directory)) | build_real_specs(
            args.every, Path(directory)
        )
        before = collect_checkout_warnings(args.earlier, specs)
        after = collect_checkout_warnings(Path(__file__).parent.parent, specs)
    print("| Data | Fits | Warned before | Warn now | Gain a warning |\n|---|---|---|---|---|")
    new_kinds, max_rate = Counter(), 0.0
    for name, fits in after.items():
        gains = [
            set(map(classify_warning, warnings)) - set(map(classify_warning, before[name][key]))
            for key, warnings in fits.items()
        ]
        new_kinds.update(f"{name}: {kind} ..." for gain in gains for kind in gain)
        previous, warned, gained = (
            sum(map(bool, values)) for values in (before[name].values(), fits.values(), gains)
        )
        max_rate = max(max_rate, gained / len(fits))
        print(
            f"| {name} | {len(fits)} | {previous} | {warned} | {gained} "
            f"({gained / len(fits):.1%}) |"
        )
    for kind, count in new_kinds.most_common():
        print(count, kind)
    sys.exit(max_rate > MAX_NEW_WARNING_RATE)


if __name__ == "__main__":
    main()
