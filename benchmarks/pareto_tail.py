"""The Pareto-tail model: published results and speed.

    python benchmarks/pareto_tail.py [spain] [waves] [million]

`spain` and `waves` read public files from the directory INCOMEABC_REFERENCE_DATA.
Times are the CPU seconds of a complete `incomeabc.fit`, from reading the data to storing the run,
once the modules are imported.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import polars as pl
from reference_data import get_reference_directory

import incomeabc
from incomeabc.methods.pareto_tail.simulation import compute_truth
from incomeabc.methods.simulation import simulate_units
from incomeabc.spec.load import load_spec

CONFIGS = Path(__file__).parent.parent / "configs"
MODEL = {"distribution": "bulk-pareto"}
GIBBS = "sampler={method: gibbs, J: 5500, J0: 500}"


def run_timed_fit(spec: Any, directory: Path, *settings: str) -> tuple[pl.DataFrame, float]:
    start = time.process_time()
    run = incomeabc.fit(spec, tempfile.mkdtemp(dir=directory), jobs=1, set=settings, quiet=True)
    return run.summary(), time.process_time() - start


def print_summary(title: str, summary: pl.DataFrame, seconds: float, *names: str) -> None:
    print(f"{title}: {seconds:.2f} CPU s")
    rows = summary.filter(pl.col("quantity").is_in(names))
    for name, estimate, sd, ess in rows.select("quantity", "estimate", "sd", "ess").iter_rows():
        extras = [f"sd {sd:.4f}" if sd else "", f"ESS {ess:,.0f}" if ess else ""]
        print(f"  {name:26}{estimate:8.4f}", *extras, sep="  ")


def simulate_dataset(directory: Path, *settings: str) -> tuple[dict, dict[str, float]]:
    """Return a spec for newly simulated data, and their true values."""
    spec = load_spec(CONFIGS / "pareto_simulate.yaml", ["simulate.weight=w", *settings]).spec
    assert spec.simulate is not None
    simulate_units(spec).write_parquet(directory / "synthetic.parquet")
    unit = spec.simulate.units[0]
    data = {"path": str(directory / "synthetic.parquet"), "income": "income", "weight": "w"}
    return {"data": data | {"by": list(unit.key)}, "model": MODEL}, compute_truth(spec, unit)


def build_spain_spec(wave: str) -> dict:
    files = get_reference_directory() / f"silc/esudb{wave}"
    register = {"path": f"{files}d.csv.gz", "left_on": "HB030", "right_on": "DB030"}
    data = {"path": f"{files}h.csv.gz", "join": [register], "weight": "DB090"}
    data |= {"income": "HY020 / HX240", "filter": "HY020 / HX240 >= 1"}
    return {"data": data, "model": MODEL}


def run_waves(directory: Path) -> None:
    """Fit each wave by the default method, with no prior.

    Table 4 has errors of 0.48% and 9.31% for 2008.
    """
    names = "rho", "gini", "sample_gini", "top1_share", "sample_top1_share"
    for wave in ("08", "11", "14", "16", "18", "19"):
        summary, seconds = run_timed_fit(build_spain_spec(wave), directory)
        title = f"Spain 20{wave}, {summary['status'][0]}"
        print_summary(title, summary, seconds, *names, "p95_error_bernstein", "p95_error_lognormal")


def run_spain(directory: Path) -> None:
    """Published: Gini 0.330, ρ 0.941, h − β 0.493, Pr 0.908, KL 1.775; Pareto I α 3.838."""
    spec = build_spain_spec("18") | {"priors": {"alpha": "gamma(shape=100, mean=1.853)"}}
    table2 = ("gini", "rho", "h_minus_beta", "pr_gini_above_sample", "gini_kl")
    table1 = ("pareto1_alpha", "pareto1_alpha_with_prior", "pareto1_kl")
    print_summary(
        "Spain 2018, gibbs",
        *run_timed_fit(spec, directory, GIBBS),
        *table2,
        *table1,
        "rho_without_prior",
    )
    print_summary("auto", *run_timed_fit(spec, directory), *table2, "rho_without_prior")
    print_summary(
        "threshold at 0.941",
        *run_timed_fit(spec, directory, GIBBS, "model.threshold_rank=0.941"),
        *table2,
    )
    print_summary(
        "lognormal bulk",
        *run_timed_fit(spec, directory, GIBBS, "model.bulk=lognormal"),
        "gini",
        "rho",
    )


def run_million(directory: Path) -> None:
    spec, true = simulate_dataset(directory, "simulate.n=1000000")
    print(f"A million synthetic records: Gini {true['gini']:.4f}, alpha {true['alpha']}")
    for bulk in ("bernstein", "lognormal"):
        settings = GIBBS, f"model.bulk={bulk}", "priors.alpha=gamma(shape=100, mean=3)"
        print_summary(
            f"gibbs, {bulk} bulk",
            *run_timed_fit(spec, directory, *settings),
            "gini",
            "rho",
            "alpha",
        )
    print_summary("the default", *run_timed_fit(spec, directory), "gini", "rho", "alpha")


def main() -> None:
    parts = {"spain": run_spain, "waves": run_waves, "million": run_million}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    with tempfile.TemporaryDirectory() as name:
        run_timed_fit(simulate_dataset(Path(name))[0], Path(name))  # imports and compiles
        for part in options.parts or parts:
            parts[part](Path(name))


if __name__ == "__main__":
    main()
