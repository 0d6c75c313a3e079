import numpy as np
import pytest
from scipy import stats

from incomeabc.numerics.jit import kernel
from incomeabc.numerics.random import create_stream, fill_truncated_normal


@kernel
def fill_draws(stream, lower, upper, out):
    fill_truncated_normal(stream, lower, upper, out)


def sample_truncated_normal(lower, upper, count=20_000):
    out = np.empty(count)
    bounds = np.full(count, float(lower)), np.full(count, float(upper))
    fill_draws(create_stream(np.random.default_rng(1)), *bounds, out)
    return out


@pytest.mark.parametrize(
    "bounds",
    [
        *[(-np.inf, np.inf), (-0.1, np.inf), (-2, 1.5), (-1, 2), (0.3, 1.5), (0, np.inf), (1, 2.2)],
        *[(-np.inf, -3), (-9, -8.9), (8, 8.5), (40, np.inf), (-200.02, -200), (5, 5 + 1e-7)],
    ],
)
def test_draws_follow_the_truncated_normal(bounds):
    values = sample_truncated_normal(*bounds)
    assert bounds[0] <= values.min() and values.max() <= bounds[1]
    assert stats.kstest(values, stats.truncnorm(*bounds).cdf).pvalue > 1e-4


def test_the_excess_over_a_distant_bound_is_exponential():
    assert stats.kstest((sample_truncated_normal(1e5, np.inf) - 1e5) * 1e5, "expon").pvalue > 1e-4


def test_degenerate_bounds_terminate():
    assert sample_truncated_normal(2, 2, 1)[0] == 2
    assert np.isnan([sample_truncated_normal(3, 2, 1), sample_truncated_normal(np.nan, 2, 1)]).all()
