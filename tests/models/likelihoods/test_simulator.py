import numpy as np
import pytest
from scipy import stats

from incomeabc.data.types import Groups
from incomeabc.models.compiled_model import SIMULATION_PRECISION
from incomeabc.models.likelihoods.posterior import Posterior
from incomeabc.models.likelihoods.simulator import (
    build_abc_likelihood,
    build_fast_simulator,
    build_numpy_simulator,
    draw_groups,
)
from incomeabc.models.parametric import Model
from incomeabc.models.space import ParameterSpace
from incomeabc.numerics.hooks import evaluate_target
from incomeabc.numerics.random import create_stream
from tests.reference import EXAMPLES, MECHANISMS

LIGHT, HEAVY = {"a": 3.0, "b": 1.0, "p": 1.0, "q": 3.0}, {"a": 2.0, "b": 1.0, "p": 1.5, "q": 0.8}


def simulate_groups(model, values, ranks, simulator, size, rng):
    """Return simulated group incomes, their distances, and the model's exact group incomes."""
    _, shares, means, _ = model.bind_parameters(model.build_thetas(values)[0]).integrate_blocks(
        ranks[:-1], reported=True
    )
    data = Groups(np.diff(ranks, prepend=0), shares * means / (shares @ means), shares @ means)
    likelihood = build_abc_likelihood(data, simulator, by_shares=False)
    posterior = Posterior(ParameterSpace(model, values), SIMULATION_PRECISION, likelihood)
    stream, groups, distances = create_stream(rng), np.empty((size, ranks.size)), np.empty(size)
    for i in range(size):
        distances[i] = -evaluate_target(posterior.target, np.empty((1, 0)), stream)[1][0]
        groups[i] = likelihood.context.simulated[: ranks.size]
    return groups, distances, shares * means


def assert_same_distribution(model, values, ranks, n, size=1500):
    rng, theta = np.random.default_rng(1), model.build_thetas(values)[0]
    fast, distances, centre = simulate_groups(
        model, values, ranks, build_fast_simulator(ranks, n), 4 * size, rng
    )
    plain = np.array([draw_groups(model, theta, ranks, n, rng) for _ in range(size)])
    pairs = [*zip(fast.T, plain.T, strict=True), (distances, np.abs(plain - centre).sum(axis=1))]
    # Differences of adjacent groups have far lower variance, so they reveal smaller errors.
    pairs += zip(np.diff(fast).T, np.diff(plain).T, strict=True)
    min_p_value = min(
        stats.ks_2samp(a.round(9), b.round(9), method="asymp").pvalue for a, b in pairs
    )
    assert min_p_value > 1e-3 / len(pairs)


@pytest.mark.parametrize("values", [LIGHT, HEAVY], ids=["light", "heavy"])
@pytest.mark.parametrize("groups", [5, 10, 100])
@pytest.mark.parametrize("n", [200, 1327])
def test_fast_simulator_matches_plain_simulator(values, groups, n):
    assert_same_distribution(Model(), values, np.arange(1, groups + 1) / groups, n, 800)


@pytest.mark.parametrize(
    ("family", "misreporting", "nonresponse"),
    [("gb", "top-coding", "income-proportional")],
)
def test_with_mechanisms_and_unequal_groups(family, misreporting, nonresponse):
    values = EXAMPLES[family] | MECHANISMS[misreporting] | MECHANISMS[nonresponse]
    ranks = np.array([0.0004, 0.0007, 0.25, 0.58, 0.62, 0.9, 0.99, 1.0])
    assert_same_distribution(Model(family, misreporting, nonresponse, 2), values, ranks, 1003, 800)


def test_a_huge_sample_shows_no_bias_at_a_kink():
    model, ranks = Model("gb2", "lpu"), np.arange(1, 6) / 5
    values = LIGHT | {"p_bar": 0.53, "delta": 0.7}
    simulator, rng = build_fast_simulator(ranks, 10_000_000), np.random.default_rng(2)
    groups, _, exact = simulate_groups(model, values, ranks, simulator, 2000, rng)
    assert (np.abs(groups.mean(axis=0) - exact) < 0.2 * groups.std(axis=0)).all()


def test_plain_simulator_gives_same_distances():
    model, ranks, rng = Model(), np.arange(1, 6) / 5, np.random.default_rng(3)
    plain = simulate_groups(
        model, LIGHT, ranks, build_numpy_simulator(model, ranks, 300), 500, rng
    )[1]
    fast = simulate_groups(model, LIGHT, ranks, build_fast_simulator(ranks, 300), 2000, rng)[1]
    assert stats.ks_2samp(plain, fast).pvalue > 1e-3
