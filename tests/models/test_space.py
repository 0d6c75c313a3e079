import numpy as np
import pytest
from scipy import stats

from incomeabc.errors import SpecError, UnitError
from incomeabc.models.compiled_model import SIMULATION_PRECISION
from incomeabc.models.likelihoods.posterior import Posterior
from incomeabc.models.parametric import Model
from incomeabc.models.priors import validate_priors
from incomeabc.models.space import ParameterSpace
from incomeabc.numerics.hooks import evaluate_target
from incomeabc.spec.priors import parse_prior

MODEL = Model("gb2", "lpu")
RAW_PRIORS = {
    "alpha": "gamma(shape=2, rate=0.5)",
    "b": "lognormal(1, 0.5)",
    "p": "uniform(0.5, 3)",
    "q": "normal(3, 1.1)",
    "p_bar": 0.5,
    "delta": {"spike": 0, "weight": 0.3, "slab": "beta(2, 5)"},
}


def build_space(natural=False, model=MODEL, **changes):
    priors = {name: parse_prior(value) for name, value in (RAW_PRIORS | changes).items()}
    return ParameterSpace(model, validate_priors(model, priors), b_unit=1000.0, natural=natural)


def compute_log_prior(parameter_space, positions):
    posterior = Posterior(parameter_space, SIMULATION_PRECISION)
    return evaluate_target(posterior.target, positions)[0]


def test_prior_density_matches_scipy_in_both_parameterizations():
    natural, unconstrained = build_space(natural=True), build_space()
    values = natural.sample_prior(np.random.default_rng(1), 50)[0]
    references = [
        stats.gamma(2, scale=2),
        stats.lognorm(0.5, scale=np.e),
        stats.uniform(0.5, 2.5),
        stats.truncnorm(-3 / 1.1, np.inf, 3, 1.1),
        stats.beta(2, 5),
        stats.norm(),
    ]
    expected = sum(
        reference.logpdf(column) for reference, column in zip(references, values.T, strict=True)
    )
    np.testing.assert_allclose(compute_log_prior(natural, values), expected, rtol=1e-10)
    positions = unconstrained.to_positions(values)
    derivatives = (
        unconstrained.to_values(positions + 1e-6) - unconstrained.to_values(positions - 1e-6)
    ) / 2e-6
    jacobian = np.log(derivatives).sum(axis=1)
    np.testing.assert_allclose(
        compute_log_prior(unconstrained, positions), expected + jacobian, atol=1e-6
    )


def test_prior_draws_apply_spike_unit_and_fixed_values():
    free = build_space()
    thetas = free.to_thetas(free.sample_prior(np.random.default_rng(2), 20_000)[0])
    column = {name: thetas[:, MODEL.find_parameter(name).slot] for name in ("b", "p_bar", "delta")}
    assert np.mean(column["delta"] == 0) == pytest.approx(0.3, abs=0.013)
    assert np.median(column["b"]) == pytest.approx(1000 * np.e, rel=0.02)
    assert (column["p_bar"] == 0.5).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"p_bar": "gamma(shape=1, scale=1)"}, "outside that support"),
        ({"q": "uniform(-1, 3)"}, "outside that support"),
        ({"p_bar": 99}, "as a fraction"),
        ({"detla": 0.1}, "Did you mean 'delta'"),
        ({"a": 2}, "two priors"),
    ],
)
def test_invalid_prior_error_names_key(changes, message):
    with pytest.raises(SpecError, match=message) as caught:
        build_space(**changes)
    assert caught.value.key == f"priors.{next(iter(changes))}"


def test_infeasible_priors_are_rejected():
    impossible = build_space(
        model=Model("gb2", "lpu", min_tail_index=2.0), alpha=1.0, q="uniform(1, 1.5)"
    )
    with pytest.raises(UnitError, match="tail index"):
        impossible.sample_prior(np.random.default_rng(3), 500)
