import numpy as np
import pytest

from incomeabc.data.types import Microdata
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.methods.common.nearest_family import fit_nearest_family
from incomeabc.methods.common.record_draws import draw_survey_tables, tabulate_survey
from incomeabc.models.parametric import Model


def fit_family(income, family, priors=None):
    records, rng = Microdata(np.sort(income), np.ones(income.size)), np.random.default_rng(0)
    tables = (
        TabulatedDraws(*tabulate_survey(records)),
        TabulatedDraws(*draw_survey_tables(records, 1000, rng)),
    )
    return fit_nearest_family(*tables, Model(family), priors or {}, 1.0, rng)


def test_lognormal_matches_log_moments_of_positive_incomes():
    logs = np.random.default_rng(1).normal(10, 0.8, 4000)
    result = fit_family(np.r_[np.exp(logs), np.zeros(900), -np.arange(1.0, 200)], "lognormal")
    assert result.point == pytest.approx({"mu": logs.mean(), "sigma": logs.std()}, abs=0.003)
    errors = {name: draws.std() for name, draws in result.draws.items()}
    assert errors == pytest.approx({"mu": 0.8 / 4000**0.5, "sigma": 0.8 / 8000**0.5}, rel=0.08)


def test_the_evidence_favours_the_true_family():
    income = 20_000 * np.random.default_rng(2).weibull(1.5, 3000)
    evidence = {
        name: fit_family(income, name).log_evidence for name in ("weibull", "fisk", "gamma")
    }
    assert max(evidence, key=evidence.get) == "weibull"


def test_fixed_parameters_stay_fixed():
    income = np.random.default_rng(3).lognormal(10, 0.8, 500)
    assert set(fit_family(income, "lognormal", {"sigma": 0.5}).draws["sigma"]) == {0.5}
    assert fit_family(income, "lognormal", {"mu": 9.0, "sigma": 0.5}).point == {
        "mu": 9,
        "sigma": 0.5,
    }


def test_no_family_fits_one_positive_income():
    assert fit_family(np.repeat([0.0, 5.0], 100), "gb2") is None
