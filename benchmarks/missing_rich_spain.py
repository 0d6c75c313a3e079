"""The anchored correction on Spain's six waves: its size, its speed, and how seeds agree.

python benchmarks/missing_rich_spain.py
"""

import tempfile
import time

import numpy as np
from missing_rich import FLEXIBLE, LPU
from spain import WAVES, build_spain_data_spec

import incomeabc


def run_timed_fit(spec):
    """Return the in-process CPU seconds from `spec` to the stored summary, and the fits."""
    with tempfile.TemporaryDirectory() as directory:
        start = time.process_time()
        run = incomeabc.fit(spec, directory, jobs=1, quiet=True)
        return time.process_time() - start, [(fit.status, fit.quantities) for fit in run.fits]


def main() -> None:
    for model in (LPU, FLEXIBLE):
        print(", ".join(model.values()))
        for wave in WAVES:
            status, rows = run_timed_fit({"data": build_spain_data_spec([wave]), "model": model})[
                1
            ][0]
            correction = rows["gini_correction"]
            interval = f"[{correction.lower:.3f}, {correction.upper:.3f}]"
            print(
                f"  {wave}: the Gini's correction is {correction.estimate:.3f} {interval}, {status}"
            )
        spec = {"data": build_spain_data_spec([2018]), "model": model}
        seconds, fits = zip(
            *(run_timed_fit(spec | {"seed": seed}) for seed in range(1, 6)), strict=True
        )
        ginis = [fit[0][1]["gini"] for fit in fits]
        spread = np.std([gini.estimate for gini in ginis], ddof=1)
        error = np.mean([gini.sd / np.sqrt(gini.ess) for gini in ginis])
        print(f"  2018, five seeds: {min(seconds):.2f} to {max(seconds):.2f} CPU seconds")
        print(f"    the Ginis' sd is {spread:.5f}, and their Monte Carlo error {error:.5f}")


if __name__ == "__main__":
    main()
