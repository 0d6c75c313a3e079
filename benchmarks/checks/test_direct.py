"""Imputations under a model, and a state-level ACS survey compared with R."""

import numpy as np
import polars as pl
import pytest

import incomeabc
from tests.methods.test_direct import FISK, FRAME, make_imputations
from tests.surveys import fit_survey, get_estimate_and_sd


def test_a_model_mixes_the_draws_of_its_imputations():
    copies = make_imputations(FRAME, 3)
    sections = FISK | {"sampler": {"likelihood": "micro", "ess": 200}}
    means, errors = np.transpose(
        [get_estimate_and_sd(fit_survey(copy, sections), "mean") for copy in copies]
    )
    run = fit_survey(pl.concat(copies), sections, imputation="m")
    assert means.std() > errors.mean()
    assert get_estimate_and_sd(run, "mean")[0] == pytest.approx(
        means.mean(), abs=0.2 * errors.mean()
    )
    assert get_estimate_and_sd(run, "mean")[1] == pytest.approx(
        np.hypot(means.std(), errors.mean()), rel=0.1
    )
    assert run.fits[0].result.converged
    assert run.distribution().measure("mean", draws=True).std() > 1.3 * errors.mean()
    with pytest.raises(incomeabc.InputError, match="no draws to mix"):
        fit_survey(pl.concat(copies), FISK, "qml", imputation="m")


def test_washington_matches_r_survey_and_convey(reference_data, tmp_path):
    data = {
        "path": reference_data / "surveys/acs2015_washington_repweights.csv.gz",
        "income": "HINCP",
        "weight": "WGTP",
        "filter": "HINCP > 0",
        "subgroups": "TEN",
        "replicates": {"columns": "wgtp*", "method": "acs"},
    }
    run = incomeabc.fit({"data": data, "sampler": {"method": "direct"}}, tmp_path, quiet=True)
    expected = {
        "mean": (86_735, 524.58),
        "gini": (0.45038, 0.00235),
        "theil": (0.357155, 0.004501),
        "theil_between": (0.045808, 0.001812),
    }
    for name, (estimate, error) in expected.items():
        assert get_estimate_and_sd(run, name)[0] == pytest.approx(estimate, rel=1e-4)
        assert get_estimate_and_sd(run, name)[1] == pytest.approx(error, rel=1e-3)
