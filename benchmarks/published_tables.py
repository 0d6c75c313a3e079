"""Compare the default method for tables with reference methods, on tables with known true values.

    python benchmarks/published_tables.py [CASE]... [--jobs N] [--set KEY=VALUE]...

The default runs as a user's batch would, from a spec that names only the data. Errors of the mean
and the median are relative. `published_tables_constants.py` holds the cross-validation.
"""

import argparse
import os
import tempfile
import time

import numpy as np
import polars as pl
from published_peers import REFERENCE_METHODS
from published_surveys import CASES

import incomeabc

RELATIVE_ERROR_MEASURES = ("mean", "median")
SMALL_BOTTOM_SHARE = 0.01


def get_cpu_seconds():
    return sum(os.times()[:4])


def run_default(case, keys, jobs, overrides):
    """Return, by measure, the estimates and bounds in the order of `keys`."""
    with tempfile.TemporaryDirectory() as directory:
        wall, cpu = time.perf_counter(), get_cpu_seconds()
        run = incomeabc.fit(case.raw_spec, out=directory, jobs=jobs, set=overrides, quiet=True)
        wall, cpu = time.perf_counter() - wall, get_cpu_seconds() - cpu
        summary = run.summary()
    by = case.data["by"]
    statuses = dict(summary.unique(by)["status"].value_counts().iter_rows())
    print(f"{len(keys)} tables {statuses}; {wall:.0f} s on {jobs} jobs, {cpu:.0f} CPU s here")
    return {
        name: pl.DataFrame(keys)
        .join(summary.filter(quantity=name), on=by, how="left", maintain_order="left")
        .select("estimate", "lower", "upper")
        .to_numpy()
        .T
        for name in case.truths
    }


def print_row(measure, method, truth, estimate, lower=None, upper=None):
    scale = truth if measure in RELATIVE_ERROR_MEASURES else np.ones_like(truth)
    error, has_truth = (estimate - truth) / scale, np.isfinite(truth)
    row = f"{measure:12}{method:20}{np.nanmean(np.abs(error)):12.5f}{np.nanmean(error):+10.5f}"
    row += f"{np.isnan(estimate[has_truth]).sum():9}"
    if lower is not None and np.isfinite(lower).any():
        lower, upper = np.fmin(lower, estimate), np.fmax(upper, estimate)
        covered = ((lower <= truth) & (truth <= upper))[has_truth].mean()
        row += f"{covered:9.1%}{np.nanmedian((upper - lower) / scale):14.5f}"
    print(row, flush=True)


def print_small_bottom_share_errors(units, truth, default, references):
    """Print errors of the mean log deviation where the bottom decile's share is in (0,
    SMALL_BOTTOM_SHARE).
    """
    shares = np.array([unit.data.income_share for unit in units])
    is_small = (shares[:, 0] > 0) & (shares[:, 0] < SMALL_BOTTOM_SHARE)
    estimate, lower, upper = default
    errors, missed = np.abs(estimate - truth), (truth < lower) | (upper < truth)
    between = -np.log(shares.shape[1] * shares[is_small]).mean(axis=1)
    print(
        f"{is_small.sum()} surveys have a bottom share under {SMALL_BOTTOM_SHARE:.0%}, with "
        f"{np.nansum(errors[is_small]) / np.nansum(errors):.0%} of the mld's error and "
        f"{missed[is_small].sum()} of its {missed.sum()} misses. In "
        f"{(truth[is_small] < between).sum()} the published mld is below that between the deciles."
    )
    print_row("mld", "default", truth[is_small], *default[:, is_small])
    for method, results in references.items():
        print_row("mld", method, truth[is_small], np.array([f["mld"] for f in results])[is_small])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; default: all")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--set", action="append", default=[], dest="overrides")
    arguments = parser.parse_args()
    for name in arguments.cases or CASES:
        print(f"\n{name}: ", end="")
        case = CASES[name]
        units = case.load_units()[1]
        keys = [dict(unit.key) for unit in units]
        published = case.load_true_values(keys)
        default = run_default(case, keys, arguments.jobs, arguments.overrides)
        references = {
            method: [fit(unit.data, unit.values.get("measures.poverty_line")) for unit in units]
            for method, fit in REFERENCE_METHODS[name].items()
        }
        print(f"{'':32}mean |error|      bias  missing  covered  median width")
        for measure in case.truths:
            truth = published[measure].to_numpy()
            print_row(measure, "default", truth, *default[measure])
            for method, results in references.items():
                print_row(
                    measure, method, truth, np.array([f[measure] for f in results], dtype=float)
                )
        if "mld" in case.truths:
            print_small_bottom_share_errors(
                units, published["mld"].to_numpy(), default["mld"], references
            )


if __name__ == "__main__":
    main()
