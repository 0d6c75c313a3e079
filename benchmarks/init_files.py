"""Run `incomeabc init` and `fit` on public files and small edge-case files.

Usage: `python benchmarks/init_files.py [DIRECTORY ...]`

The default directory is INCOMEABC_REFERENCE_DATA. `FILES` gives the answer to each prompt and any
spec overrides. Each output line counts those steps and compares the fit with the expected values,
which are published or were computed from the file. Only one unit of a multi-unit file is fitted.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

from reference_data import get_reference_directory

import incomeabc
from incomeabc.runs.project_files import is_undecided

# Absolute tolerance for a Gini or a share; relative tolerance for an amount or an index.
ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE = 0.005, 0.01


class ExpectedResult(NamedTuple):
    values: dict[str, float] = {}  # noqa: RUF012
    answer: str = ""  # substring of the correct candidate; by default the first is correct
    edits: tuple[str, ...] = ()
    only: dict[str, str] = {}  # noqa: RUF012


def make_silc_expectation(gini, *edits):
    return ExpectedResult({"gini": gini}, edits=edits)


ANGOLA = {"id": "AGO_2_2000.21"}
FILES = {
    "quintiles_and_top.csv": ExpectedResult({"gini": 0.304}),
    "repeated_total.csv": ExpectedResult(answer="population_share: income_distribution"),
    "bracket_totals.csv": ExpectedResult({"gini": 0.4165, "mean": 40_646}),
    "tax_table.csv": ExpectedResult({"mean": 75_260}, "AGI / N_AGI"),
    "nine_cutoffs.csv": ExpectedResult({"median": 23_000}),
    "frequencies.csv": ExpectedResult({"gini": 0.165, "mean": 184}),
    "not_in_universe.csv": ExpectedResult({"gini": 0.3709}),
    "log_wage.csv": ExpectedResult(answer="EXP(lwage)"),
    "refused.dta": ExpectedResult({"gini": 0.303}),
    "imputations.csv": ExpectedResult({"gini": 0.3546}),
    # 0.289 is the Gini between the deciles.
    "eurostat_from_r.csv": ExpectedResult({"gini_lower_bound": 0.289}),
    "eurostat_from_python.csv": ExpectedResult({"gini_lower_bound": 0.289}),
    "percentile_points.csv": ExpectedResult({"median": 25_000}),
    "stacked.csv": ExpectedResult(
        answer="Taxable returns"
    ),  # two brackets, which no family can fit
    **{
        f"esudb{year}{part}.csv.gz": make_silc_expectation(gini)
        for year, gini in {11: 0.340, 14: 0.347, 16: 0.345, 18: 0.33187, 19: 0.330}.items()
        for part in "hd"
    },
    **{
        f"esudb08{part}.csv.gz": make_silc_expectation(0.324, "data.income=vhRentaa / HX240")
        for part in "hd"
    },
    "ilc_di01.tsv": ExpectedResult({"gini": 0.332}, only={"geo": "ES", "year": "2018"}),
    "pip.csv": ExpectedResult(
        {"gini": 0.5196}, only={"country_code": "AGO", "reporting_year": "2000"}
    ),
    "pip_lineup_2019.csv": ExpectedResult({"gini": 0.5127}, only={"country_code": "AGO"}),
    "povcalnet_top_shares.csv": ExpectedResult({"gini": 0.5196}, only=ANGOLA),
    "povcalnet_lorenz.parquet": ExpectedResult({"gini": 0.5196}, only=ANGOLA),
    "county_brackets.parquet": ExpectedResult(
        {"gini": 0.399, "median": 54_375}, only={"fips": "2013"}
    ),
    "hinc06_2018.xls": ExpectedResult(
        {"gini": 0.486, "mean": 90_021}, only={"population": "All Races"}
    ),
    "WID_data_SI.csv": ExpectedResult(
        {"top1_share": 0.056, "top5_share": 0.1573}, only={"variable": "sdiinc992j", "year": "2008"}
    ),
    "WID_data_BR.csv": ExpectedResult(
        {"top1_share": 0.2835, "top5_share": 0.4635},
        only={"variable": "sptinc992j", "year": "2015"},
    ),
    "WID_Data_21052021-151421.csv": ExpectedResult(only={"country": "AE", "year": "2005"}),
    "datt_rural.csv": ExpectedResult({"mean": 109.9}),
    "datt_urban.csv": ExpectedResult(answer="adds up to 84.24"),
    "scf2019_components.parquet": ExpectedResult({"gini": 0.79754}, "income: ASSET"),
    "SCFP2019.zip": ExpectedResult({"gini": 0.8524, "top1_share": 0.372}, "income: NETWORTH"),
    "laeken_eusilc.csv": ExpectedResult({"gini": 0.264744}),
    "us_gpercentiles.parquet": ExpectedResult(
        {"top1_share": 0.204}, only={"year": "2014", "income": "fiscal"}
    ),
    "uruguay_tax_2009_2016.xlsx": ExpectedResult({"top1_share": 0.191}, 'sheet: "2016"'),
    "colombia_dian_2019.xlsx": ExpectedResult({"top1_share": 0.218}),
    "korea_nts_wage_quantiles_cp949.csv": ExpectedResult({"gini": 0.444, "top1_share": 0.077}),
    "brazil_survey_tax.csv": ExpectedResult(
        {"gini": 0.656, "top1_share": 0.138}, "survey_bracketavg", only={"year": "2014"}
    ),
    "acs2015_washington_repweights.csv.gz": ExpectedResult(
        {"gini": 0.45038, "mean": 86_735}, edits=("data.nonpositive=drop",)
    ),
    "brazil_pnadc_sample.parquet": ExpectedResult({"gini": 0.5306}, only={"year": "2019"}),
    "Ilocos.rda": ExpectedResult({"gini": 0.47568}, "income: AP.income"),
    "wiid_percentiles.parquet": ExpectedResult(only={"country": "ABW", "year": "2018"}),
}


def evaluate_file(path, directory):
    expected, prompts = FILES.get(path.name, ExpectedResult()), []

    def choose_candidate(candidates):
        prompts.append(len(candidates))
        return next(
            (number for number, text in enumerate(candidates, 1) if expected.answer in text), None
        )

    spec = incomeabc.init(path, directory / "spec.yaml", reading=choose_candidate)
    if is_undecided(spec.read_bytes()):
        return f"MISS: no reading has {expected.answer}"
    run = incomeabc.fit(
        spec, directory / "run", jobs=1, set=expected.edits, only=expected.only, quiet=True
    )
    table = run.summary([*expected.values] or ["gini"])
    fitted = table.drop_nulls("estimate")
    steps = f"{len(prompts)} answers, {len(expected.edits)} edits"
    if fitted.is_empty():
        return f"{steps}; MISS: every unit failed"
    descriptions = []
    for name in expected.values or ["gini"]:
        estimate = fitted.filter(quantity=name)["estimate"][0]
        descriptions.append(f"{name} {estimate:.5g}")
        if (value := expected.values.get(name)) is not None:
            is_near = abs(estimate - value) <= (
                ABSOLUTE_TOLERANCE if value < 1 else RELATIVE_TOLERANCE * value
            )
            descriptions[-1] += f" for {value:g}" + " MISS" * (not is_near)
    return f"{steps}; {', '.join(descriptions)}; {', '.join(sorted(set(table['status'])))}"


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*not finished yet")
    for root in [Path(argument) for argument in sys.argv[1:]] or [get_reference_directory()]:
        for path in [root] if root.is_file() else sorted(root.rglob("*.*")):
            if path.suffix != ".md":
                start = time.process_time()
                with tempfile.TemporaryDirectory() as temporary_directory:
                    try:
                        text = evaluate_file(path, Path(temporary_directory))
                    except incomeabc.InputError as error:
                        text = f"refused: {error!s:.160}"
                print(f"{path.name:38.38} {time.process_time() - start:4.1f} s  {text}", flush=True)
