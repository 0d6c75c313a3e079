import numpy as np
import pytest

import incomeabc

SPEC = {
    "model": {"distribution": "lognormal"},
    "priors": {"mu": 1.0, "sigma": 0.5},
    "simulate": {
        "n": 400,
        "units": [{"key": {"size": "small"}}, {"key": {"size": "big"}, "n": 1600}],
    },
    "study": {
        "samples": 30,
        "quantities": ["mu", "gini"],
        "fits": {"records": {"sampler": {"method": "qml"}}},
    },
}


def test_study_metrics_match_theory_and_shards_combine(tmp_path):
    half = incomeabc.study(SPEC, tmp_path, jobs=1, shard="1/2", quiet=True).summary()
    assert half["status"].unique().to_list() == ["warning"] and half["samples"].max() == 15
    study = incomeabc.study(SPEC, tmp_path, jobs=1, shard="2/2", quiet=True)
    assert study.exit_status() == 0 and (tmp_path / "study.csv").exists()
    for row in study.summary().filter(quantity="mu").iter_rows(named=True):
        error = 0.5 / np.sqrt({"small": 400, "big": 1600}[row["size"]])
        assert row["samples"] == 30 and row["truth"] == 1 and row["status"] == "ok"
        assert (
            abs(row["bias"]) < 4 * row["bias_se"] and abs(row["rmse"] - error) < 4 * row["rmse_se"]
        )
        assert row["width"] == pytest.approx(2 * 1.96 * error, rel=0.03)
        assert row["coverage"] > 0.8


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("study.quantities=[gnii]", "Did you mean 'gini'"),
        ("study.fits.records.sampler.metod=qml", "study.fits.records.sampler.metod"),
        ("priors.sigma=gamma(2, rate=1)", "needs a number for sigma"),
    ],
)
def test_invalid_study_is_rejected_before_fitting(tmp_path, override, message):
    with pytest.raises(incomeabc.InputError, match=message):
        incomeabc.study(SPEC, tmp_path, set=[override])
    assert not (tmp_path / "records").exists()
