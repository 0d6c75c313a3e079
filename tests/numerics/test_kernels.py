import numpy as np
import pytest
from scipy import special, stats

from incomeabc.numerics import elementary, random
from incomeabc.numerics.elementary import exp_float32, fast_exp, fast_log
from incomeabc.numerics.jit import kernel


@kernel
def _evaluate_elementary(x, out):
    for i in range(x.size):
        out[0, i] = elementary.exp(x[i])
        out[1, i] = elementary.log(out[0, i])
        out[2, i] = elementary.softplus(x[i])


@kernel
def _fill_variates(stream, shapes, gammas, normals):
    random.fill_gamma(stream, shapes, gammas)
    random.fill_normal(stream, normals)


def test_polynomial_functions_match_the_library():
    x = np.r_[np.linspace(-700, 700, 4001), np.linspace(-1, 1, 1001)]
    actual = np.empty((3, x.size))
    _evaluate_elementary(x, actual)
    np.testing.assert_allclose(actual[0], np.exp(x), rtol=2e-14)
    np.testing.assert_allclose(actual[1], np.log(actual[0]), rtol=1e-14, atol=1e-15)
    np.testing.assert_allclose(actual[2], np.logaddexp(0, x), rtol=3e-14)


def test_nan_propagates():
    actual = np.empty((3, 1))
    _evaluate_elementary(np.array([np.nan]), actual)
    assert np.isnan(actual).all()


@pytest.mark.parametrize("shape", [1.0, 2.0, 132.0])
def test_variates_match_their_distributions(shape):
    gammas, normals = np.empty((2, 200_001))
    stream = random.create_stream(np.random.default_rng(1))
    _fill_variates(stream, np.full(gammas.size, shape), gammas, normals)
    assert stats.kstest(special.gammainc(shape, gammas), "uniform").pvalue > 1e-3
    assert stats.kstest(normals, "norm").pvalue > 1e-3
    # The two normals of a pair come from one random number.
    for power in (1, 2):
        pairs = normals[:-1].reshape(-1, 2).T ** power
        assert abs(np.corrcoef(pairs)[0, 1]) < 4 / np.sqrt(pairs.shape[1])


def test_fast_exp_is_within_documented_tolerance():
    points = np.r_[np.linspace(-700, 700, 2001), np.nan]

    @kernel
    def fill(points, actual):
        for i in range(points.size):
            actual[i] = fast_exp(points[i])

    fill(points, actual := np.empty_like(points))
    np.testing.assert_allclose(actual, np.exp(points), rtol=1.1e-11)


def test_fast_log_and_float32_exp_are_within_documented_tolerance():
    sizes, powers = np.exp(np.linspace(-700, 700, 2001)), np.linspace(-80, 80, 2001, dtype="f4")

    @kernel
    def fill(sizes, powers, logs, exps):
        for i in range(sizes.size):
            logs[i], exps[i] = fast_log(-sizes[i]), exp_float32(powers[i])

    fill(sizes, powers, logs := np.empty_like(sizes), exps := np.empty_like(powers))
    np.testing.assert_allclose(logs, np.log(sizes), rtol=0, atol=1e-12)
    assert (
        np.abs(exps / np.exp(powers.astype(float)) - 1) < 4e-7 + np.abs(powers) * 2.0**-23
    ).all()
