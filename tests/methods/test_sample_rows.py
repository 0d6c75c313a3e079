import numpy as np
import polars as pl
import pytest

from incomeabc.data.load import load_dataset
from incomeabc.data.types import Microdata, Unit
from incomeabc.errors import UnitError
from incomeabc.measures.catalogue import select_measures
from incomeabc.measures.sample import Sample
from incomeabc.methods.common.sample_rows import check_design
from incomeabc.methods.common.sample_rows import compute_sample_rows as sample_quantities
from incomeabc.spec.load import load_spec
from incomeabc.spec.root import Spec

QUANTILES = [f"quantile_{rank}" for rank in (0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)]
LORENZ = ["lorenz_0.5", "lorenz_0.9", "lorenz_0.99"]
ATKINSON = ["atkinson_0.5", "atkinson_1", "atkinson_1.5", "atkinson_2"]
POVERTY = {"headcount": "fgt0", "poverty_gap": "fgt1", "poverty_severity": "fgt2"}
DESIGNS = {"weights_only": {}, "stratified_clustered": {"strata": "db040", "cluster": "db030"}}


def compute_sample_rows(spec, unit):
    return {row.name.removeprefix("sample_"): row for row in sample_quantities(spec, unit)[0]}


def load_unit(data, **sections):
    spec = load_spec({"data": data, **sections}).spec
    return spec, load_dataset(spec).units[0]


@pytest.mark.parametrize("design", DESIGNS)
def test_standard_errors_match_r(reference_data, design):
    directory = reference_data / "reference"
    data = {"path": str(directory / "laeken_eusilc.csv"), "income": "eqIncome", "weight": "rb050"}
    measures = {"poverty_line": 10000, "extra": QUANTILES + LORENZ + ATKINSON}
    rows = compute_sample_rows(*load_unit(data | DESIGNS[design], measures=measures))
    # Where tools differ the last row counts: Woodruff's for quantiles, and laeken's Gini.
    table = pl.read_csv(directory / "laeken_eusilc_values.csv").filter(design=design)
    expected = {row["measure"]: row for row in table.iter_rows(named=True)}
    expected |= {name: expected[f"{r_name}_z10000"] for name, r_name in POVERTY.items()}
    for name in ["mean", "gini", "theil", "mld", *ATKINSON, *POVERTY]:
        assert rows[name].estimate == pytest.approx(expected[name]["estimate"], rel=1e-9), name
        assert rows[name].sd == pytest.approx(expected[name]["se"], rel=0.001), name
    for name in [*QUANTILES, *LORENZ, "s80_s20", "arpr"]:
        assert rows[name].sd == pytest.approx(expected[name]["se"], rel=0.1), name


def test_standard_errors_match_finite_difference_influence():
    rng = np.random.default_rng(3)
    income, weight = np.sort(rng.lognormal(9, 0.8, 150).round(-2)), rng.uniform(1, 5, 150)
    spec = Spec(measures={"extra": ["ge_2", "ge_-1", "atkinson_1.5", "decile3_share"]})
    measures = select_measures(spec.measures.extra, has_line=True)
    base = Sample(income, weight).compute_measures(measures, 6000.0)
    perturbed = [
        Sample(income, weight * (1 + 1e-6 * row)).compute_measures(measures, 6000.0)
        for row in np.eye(150)
    ]
    unit = Unit({}, Microdata(income, weight), values={"measures.poverty_line": 6000.0})
    rows = compute_sample_rows(spec, unit)
    for name in base.keys() - {"median", "p90_p10", "arpr"}:  # these are steps in the weights
        effects = np.array([values[name] - base[name] for values in perturbed]) / 1e-6
        assert rows[name].sd == pytest.approx(np.sqrt(150 * effects.var(ddof=1)), rel=1e-4), name


def test_negative_income_invalidates_only_logarithmic_measures():
    spec = Spec(measures={"extra": "atkinson_2"})
    income = np.r_[-50.0, np.linspace(100, 900, 99)]
    quantities, notes = sample_quantities(spec, Unit({}, Microdata(income, np.ones(100))))
    rows = {row.name: row for row in quantities}
    assert rows["sample_mld"].estimate is None
    assert rows["sample_atkinson_2"].estimate is None
    assert rows["sample_mean"].sd == pytest.approx(income.std(ddof=1) / 10)
    assert rows["sample_gini"].sd > 0
    assert any("sample_mld" in note for note in notes)
    assert any("sample_top1_share" in note for note in notes)


def test_filter_uses_domain_estimation(tmp_path):
    path = tmp_path / "survey.csv"
    columns = {"y": [1, 3, 5, 9, 4, 8], "h": list("aaaabb"), "c": [1, 1, 2, 2, 3, 4]}
    pl.DataFrame(columns).write_csv(path)
    data = {"path": str(path), "income": "y", "strata": "h", "cluster": "c"}
    # The domain's mean is 4.4. Its cluster totals are (−4.8, 5.2)/5 and (−0.4, 0)/5.
    rows = compute_sample_rows(*load_unit(data | {"filter": "c < 4"}))
    assert rows["mean"].sd == pytest.approx(np.hypot(10, 0.4) / 5)
    pl.DataFrame(columns).head(5).write_csv(path)
    with pytest.raises(UnitError, match="stratum 'b'"):
        check_design(load_unit(data)[1])
