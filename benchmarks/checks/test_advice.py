"""Advice tests for the warnings that require a complete sampler run."""

from tests.advice import test_advice as fast_tests
from tests.advice.warning_cases import SLOW_CASES

specs = fast_tests.specs


@fast_tests.make_parametrize_mark(SLOW_CASES)
def test_advice_removes_warning(case, specs):
    fast_tests.assert_advice_removes_warning(case, specs)
