"""Accuracy of the design-based standard errors and the censored-wealth sampler.

    python benchmarks/wealth.py [errors] [scf] [spain]

They read public files from the directory INCOMEABC_REFERENCE_DATA.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import polars as pl
from reference_data import get_reference_directory
from spain import WAVES, build_spain_data_spec

import incomeabc
from incomeabc.data.load import load_dataset
from incomeabc.measures.sample import Sample
from incomeabc.methods.common.sample_rows import compute_sample_rows
from incomeabc.spec.load import load_spec

CONFIGS = Path(__file__).parent.parent / "configs"
FIT_SPEC, SIMULATE_SPEC = CONFIGS / "wealth_survey.yaml", CONFIGS / "wealth_survey_simulate.yaml"
SCF_COMPONENTS = {
    "financial": ["FIN"],
    "home": ["HOUSES"],
    "property": ["ORESRE", "NNRESRE"],
    "business": ["BUS"],
    "remainder": ["VEHIC", "OTHNFIN"],
}
SCF_BOUNDS = [1e3, 5e3, 1e4, 2.5e4, 5e4, 1e5, 2.5e5, 5e5, 1e6, 2.5e6, 5e6, 1e7]
# The survey excludes the Forbes 400, whose threshold was about 2.5 billion. Gautier's caps limit
# one record to about 0.4% to 2% of all wealth; here the limit is 1%, which treats the aggregate as
# known.
SCF_CONSTRAINTS = {
    "components alone": {"cap": {"upper": 2.5e9}},
    "with total and cap": {
        "total": {"lower": "total_lower", "upper": "total_upper"},
        "cap": {"upper": "LEAST(2.5e9, 2.57e11 / WGT)"},
    },
}
US_HOUSEHOLDS = 128.6e6
SPANISH_BOUNDS = (
    [10_000, 20_000, 35_000, 60_000],
    [5_000, 10_000, 15_000, 20_000, 30_000, 40_000, 60_000],
)
SPANISH_MEASURES = ("gini", "mld", "s80_s20")
SHORT, LOGNORMAL = {"J": 2000, "J0": 400}, {"model": {"distribution": "lognormal"}}


def fit_spec(spec: Path | dict, directory: Path, *settings: str) -> dict[str, dict]:
    run = incomeabc.fit(spec, directory / "run", jobs=1, set=settings, force=True, quiet=True)
    return {row["quantity"]: row for row in run.summary().iter_rows(named=True)}


def run_errors(directory: Path) -> None:
    """Standard errors compared with R's, on laeken's synthetic EU-SILC file."""
    table = pl.read_csv(get_reference_directory() / "reference/laeken_eusilc_values.csv")
    measure_names = {
        f"fgt{k}_z10000": name
        for k, name in enumerate(("headcount", "poverty_gap", "poverty_severity"))
    }
    extra = table.filter(pl.col("measure").str.contains("^(quantile|lorenz|atkinson)"))["measure"]
    data = {
        "path": str(get_reference_directory() / "reference/laeken_eusilc.csv"),
        "income": "eqIncome",
        "weight": "rb050",
    }
    designs = {"weights_only": {}, "stratified_clustered": {"strata": "db040", "cluster": "db030"}}
    for design, keys in designs.items():
        measures = {"poverty_line": 10000, "extra": extra.to_list()}
        spec = load_spec({"data": data | keys, "measures": measures}).spec
        actual = {
            row.name: row.sd for row in compute_sample_rows(spec, load_dataset(spec).units[0])[0]
        }
        # Where tools differ the last row is used: Woodruff's for quantiles, and laeken's Gini.
        expected = dict(table.filter(design=design).select("measure", "se").iter_rows())
        for name, error in expected.items():
            if sd := actual.get(f"sample_{measure_names.get(name, name)}"):
                print(f"{design:21} {name:14} {sd:12.6g} {error:12.6g} {sd / error - 1:+9.3%}")


def run_scf(directory: Path) -> None:
    """The 2019 Survey of Consumer Finances (Federal Reserve Board), every component bracketed."""
    path = get_reference_directory() / "wealth/scf2019_components.parquet"
    survey = pl.read_parquet(path).filter(pl.col("Y1") % 10 == 1)
    amounts = {name: survey[parts].to_numpy().sum(1) for name, parts in SCF_COMPONENTS.items()}

    def compute_gini(wealth: np.ndarray) -> float:
        order = np.argsort(wealth)
        return Sample(wealth[order], survey["WGT"].to_numpy()[order]).gini

    total = np.sum(list(amounts.values()), axis=0)
    exact = compute_gini(total)
    print(
        f"Errors from the exact Gini {exact:.5f}; midpoints of open brackets at 1.5, 2 and 3 times"
    )
    for top in (5e5, 1e6, 1e7):
        edges = np.array([0.0, *(bound for bound in SCF_BOUNDS if bound <= top), np.inf])
        columns = {}
        for name, amount in (amounts | {"total": total}).items():
            bracket = np.searchsorted(edges, amount, side="right")
            columns[f"{name}_lower"] = np.where(amount > 0, edges[bracket - 1], amount)
            columns[f"{name}_upper"] = np.where(amount > 0, edges[bracket], amount)
        survey.with_columns(**columns).write_parquet(directory / "scf.parquet")
        lower, upper = (
            np.array(list(columns.values())[:-2]).reshape(-1, 2, survey.height).swapaxes(0, 1)
        )
        midpoints = [
            compute_gini(np.where(np.isinf(upper), factor * lower, (lower + upper) / 2).sum(0))
            - exact
            for factor in (1.5, 2, 3)
        ]
        data = {
            "path": str(directory / "scf.parquet"),
            "weight": "WGT",
            "covariates": ["LN(INCOME + 5000)", "AGE", "AGE * AGE", "LN(WGT)"],
            "categorical": ["EDCL", "OCCAT1", "MARRIED", "RACECL4"],
            "components": {
                name: {"lower": f"{name}_lower", "upper": f"{name}_upper", "negative": "keep"}
                for name in amounts
            },
        }
        print(f"open above {top:,.0f}: midpoints {', '.join(f'{e:+.4f}' for e in midpoints)}")
        totals = {
            name: float(survey["WGT"].to_numpy() @ amount_column)
            for name, amount_column in amounts.items()
        }
        for name, sections in build_scf_specs(data, totals).items():
            row = fit_spec({"data": data, "sampler": SHORT} | sections, directory)["gini"]
            print(f"  {name:34}{format_error(row, exact)} {row['status']}", flush=True)


def build_scf_specs(data: dict, totals: dict[str, float]) -> dict[str, dict]:
    def build_external_totals(factor: float) -> dict:
        scaled_totals = {name: factor * total for name, total in totals.items()}
        return {f"total_{name}": {"value": x, "sd": 0.05 * x} for name, x in scaled_totals.items()}

    fits = {}
    for name, constraints in SCF_CONSTRAINTS.items():
        sections = {"data": data | {"constraints": constraints}}
        fits |= {f"flexible, {name}": sections, f"lognormal, {name}": sections | LOGNORMAL}
    for factor in (1, 0.95, 1.05):
        fits[f"flexible, totals × {factor} ± 5%"] = fits["flexible, components alone"] | {
            "outside": build_external_totals(factor)
        }
    forbes = {
        "path": str(get_reference_directory() / "wealth/forbes_400_2019.csv"),
        "amount": "NETWORTH",
    }
    rich_list = {"outside": {"rich_list": forbes | {"population": US_HOUSEHOLDS}}}
    return fits | {
        "flexible, no cap": {"data": data},
        "flexible, no cap, Forbes 400": {"data": data} | rich_list,
    }


def format_error(row: dict, true: float) -> str:
    """Format the error and its interval, with an asterisk if the interval excludes `true`."""
    error, low, high = (row[column] - true for column in ("estimate", "lower", "upper"))
    return f"{error:+.4f} [{low:+.4f}, {high:+.4f}]{' ' if low <= 0 <= high else '*'}"


def run_spain(directory: Path) -> None:
    """Spain's six waves of EU-SILC (INE), with equivalised income given only in brackets."""
    covered_counts: Counter[tuple] = Counter()
    for wave in WAVES:
        records = build_spain_data_spec([wave])
        exact = fit_spec({"data": records, "sampler": {"method": "direct"}}, directory)
        income = records.pop("income")
        for bounds in SPANISH_BOUNDS:
            steps = " + ".join(f"CASE WHEN {income} >= {b} THEN 1 ELSE 0 END" for b in bounds)
            data = records | {"components": {"y": {"bracket": f"1 + {steps}", "bounds": bounds}}}
            for model, sections in (("flexible", {}), ("lognormal", LOGNORMAL)):
                rows = fit_spec({"data": data, "sampler": SHORT} | sections, directory)
                cells = {
                    name: format_error(rows[name], exact[name]["estimate"])
                    for name in SPANISH_MEASURES
                }
                case, p = (len(bounds) + 1, model), rows["chi_square_p[y]"]["estimate"]
                covered_counts.update(
                    (*case, name) for name, cell in cells.items() if "*" not in cell
                )
                print(
                    wave, *case, *cells.values(), f"p {p:.2g}", rows["gini"]["status"], flush=True
                )
    for case, count in sorted(covered_counts.items()):
        print(*case, f"held in {count} of {len(WAVES)}")


def main() -> None:
    parts = {"errors": run_errors, "scf": run_scf, "spain": run_spain}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part: {', '.join(unknown)}")
    for name in options.parts or parts:
        print(f"\n{parts[name].__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as directory:
            parts[name](Path(directory))


if __name__ == "__main__":
    main()
