"""The fast simulator's distribution at survey sample sizes, and with more mechanisms."""

import pytest

from tests.models.likelihoods import test_simulator as fast_tests
from tests.models.likelihoods.test_simulator import HEAVY, LIGHT


@pytest.mark.parametrize("values", [LIGHT, HEAVY], ids=["light", "heavy"])
@pytest.mark.parametrize("groups", [5, 10, 100])
@pytest.mark.parametrize("n", [9900])
def test_fast_simulator_matches_reference_distribution(values, groups, n):
    fast_tests.test_fast_simulator_matches_plain_simulator(values, groups, n)


@pytest.mark.parametrize(
    ("family", "misreporting", "nonresponse"),
    [("gb2", "lpu", "truncation"), ("dpln", "piecewise-linear", "logistic")],
)
def test_with_mechanisms_and_unequal_groups(family, misreporting, nonresponse):
    fast_tests.test_with_mechanisms_and_unequal_groups(family, misreporting, nonresponse)
