"""The beta families against high-precision arithmetic."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from tests import reference
from tests.models.test_families import (
    RANKS,
    build_distribution,
    compute_measures,
    deterministic,
    make_log_uniform_strategy,
)


@settings(deterministic, max_examples=12)
@given(
    a=make_log_uniform_strategy(0.7, 6),
    p=make_log_uniform_strategy(0.4, 8),
    q=make_log_uniform_strategy(0.4, 8),
    c=st.floats(0, 0.999),
)
def test_gb_measures_match_high_precision_quadrature(a, p, q, c):
    def compute_income(z):
        return (z / (1 - c * z)) ** (1 / a)

    def compute_expectation(function, end=1):
        def evaluate_integrand(z):
            return function(z) * z ** (p - 1) * (1 - z) ** (q - 1)

        return float(
            mpmath.quad(evaluate_integrand, [0, end / 2, 0.99 * end, end]) / mpmath.beta(p, q)
        )

    z_line = special.betaincinv(p, q, 0.3)
    line = compute_income(z_line)
    with mpmath.workdps(25):
        mean = compute_expectation(compute_income)
        expected = {
            "mean": mean,
            "gini": compute_expectation(
                lambda z: compute_income(z) * (2 * special.betainc(p, q, float(z)) - 1)
            )
            / mean,
            "headcount": 0.3,
            "poverty_severity": compute_expectation(
                lambda z: (1 - compute_income(z) / line) ** 2, z_line
            ),
            "watts": compute_expectation(lambda z: mpmath.log(line / compute_income(z)), z_line),
        }
    actual = compute_measures("gb", expected, line, a=a, b=1.0, p=p, q=q, c=c)
    assert actual == pytest.approx(expected, rel=1e-6)


@deterministic
@given(
    p=make_log_uniform_strategy(0.1, 300),
    q=make_log_uniform_strategy(0.1, 300),
    tail=make_log_uniform_strategy(1.05, 12),
)
def test_gb2_quantiles_and_partial_moments_over_wide_shapes(p, q, tail):
    a = max(tail / q, 0.3 / p, 0.15)
    model, expected = (
        build_distribution("gb2", a=a, b=1.0, p=p, q=q),
        reference.GeneralisedBeta(a, 1.0, p, q),
    )
    np.testing.assert_allclose(model.quantile(RANKS), expected.ppf(RANKS), rtol=1e-6)
    cuts = np.array([0.1, 0.5, 0.9, 0.99])
    _, shares, means, variances = model.integrate_blocks(cuts)
    complement = np.r_[1.0, special.betainccinv(q, p, cuts), 0.0]
    z = np.r_[0.0, special.betaincinv(p, q, cuts), 1.0]
    for k, moments in ((1, shares * means), (2, shares * (variances + means**2))):
        if a * q > k * 1.02:
            total_moment = np.exp(special.betaln(p + k / a, q - k / a) - special.betaln(p, q))
            below = np.diff(special.betainc(p + k / a, q - k / a, z))
            above = -np.diff(special.betainc(q - k / a, p + k / a, complement))
            np.testing.assert_allclose(
                moments, total_moment * np.where(z[1:] < 0.5, below, above), rtol=1e-6
            )
        elif a * q < k:
            assert moments[-1] == np.inf
