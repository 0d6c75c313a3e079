"""The bulk-Pareto model on a million records, and on Spain."""

import pytest

from incomeabc.data.load import load_dataset
from tests.methods.test_pareto import SHORT_CHAIN, fit_unit, make_spec, simulate_unit


def test_smoothed_density_jump_does_not_bias_gini():
    unit, truth = simulate_unit(1_000_000)
    gini = fit_unit(unit, SHORT_CHAIN)[0]["gini"]
    assert abs(gini.estimate - truth["gini"]) < 4 * gini.sd < 0.003


def test_spain_2018(reference_data):
    files = reference_data / "silc"
    data = {
        "path": str(files / "esudb18h.csv.gz"),
        "join": [{"path": str(files / "esudb18d.csv.gz"), "left_on": "HB030", "right_on": "DB030"}],
        "income": "HY020 / HX240",
        "filter": "HY020 / HX240 >= 1",
        "weight": "DB090",
    }
    spain = load_dataset(make_spec(data=data)).units[0]
    rows, result, _ = fit_unit(
        spain, "priors.alpha=gamma(shape=100, mean=1.853)", "sampler.method=gibbs"
    )
    assert rows["gini"].estimate == pytest.approx(0.330, abs=0.003)
    assert rows["pareto1_alpha"].estimate == pytest.approx(3.838, abs=0.01)
    assert min(rows["gini"].ess, rows["rho"].ess) > 1000
    assert "at odds" in result.warnings[0] and "concentrated at its upper" in result.warnings[1]
