"""Fits that call plugin callbacks many thousands of times."""

import numpy as np
import pytest
from scipy import stats

from incomeabc.data.types import Microdata
from incomeabc.measures.sample import Sample
from tests.fitting import InProcessFit
from tests.models import test_plugins as fast_tests

_isolated_registry = fast_tests._isolated_registry
manual = fast_tests.manual


@pytest.mark.parametrize(
    ("sampler", "groups"),
    [
        ({"ess": 100, "likelihood": "gaussian"}, 10),
        ({"method": "abc-am", "J": 3000, "J0": 1000}, 10),
    ],
    ids=["auto", "abc-am"],
)
def test_plugin_copy_matches_builtin_family(sampler, groups):
    fast_tests.test_plugin_copy_matches_builtin_family(sampler, groups)


def test_anchored_correction_inverts_plugin_mechanisms(manual):
    positive = stats.lognorm.ppf((np.arange(4000) + 0.5) / 4000, 0.6)
    true = np.r_[np.full(100, -0.5), np.zeros(100), positive]
    response_probability = 1 - 0.4 * ((np.arange(true.size) + 0.5) / true.size) ** 8
    fitted = InProcessFit(
        Microdata(true - 0.25 * np.maximum(true - 1.5, 0), response_probability),
        model={"misreporting": "hiding", "nonresponse": "fading"},
        priors={"start": 1.5, "share": 0.25, "drop": 0.4},
        sampler={"ess": 100},
    )
    assert fitted.result.method == "anchored" and fitted["gini_correction"] > 0.02
    assert fitted["gini"] == pytest.approx(Sample(true, np.ones_like(true)).gini, abs=1.5e-3)
    assert fitted["mean"] == pytest.approx(true.mean(), rel=3e-3)
    # With every parameter fixed, the prior determines the entire correction.
    assert fitted["gini_correction_from_survey"] == pytest.approx(0, abs=1e-3)
