"""The remaining pairs of mechanisms, compared with the reference implementation."""

import pytest

from tests.models import test_mechanisms as fast_tests


@pytest.mark.parametrize(
    ("misreporting", "nonresponse"),
    [pair for pair in fast_tests.PAIRS if pair not in fast_tests.COVERING_PAIRS],
)
def test_density_quantiles_and_records_agree(misreporting, nonresponse):
    fast_tests.test_density_quantiles_and_records_agree(misreporting, nonresponse)
