from itertools import product

import numpy as np
import pytest
from scipy import stats

from incomeabc.measures.catalogue import parse_measure
from incomeabc.measures.sample import Sample
from incomeabc.models.misreporting import MISREPORTING_FORMS
from incomeabc.models.nonresponse import NONRESPONSE_FORMS
from incomeabc.models.parametric import Model, draw_respondents
from tests.reference import EXAMPLES, MECHANISMS, ReferenceSurvey

# The flexible forms belong to the anchored correction, and act on no family.
PAIRS = [pair for pair in product(MISREPORTING_FORMS, NONRESPONSE_FORMS) if "flexible" not in pair]
# Together these cover every form.
COVERING_PAIRS = [
    ("none", "logistic"),
    ("lpu", "truncation"),
    ("piecewise-linear", "none"),
    ("pareto-replacing", "income-proportional"),
    ("top-coding", "none"),
]


def build_model(misreporting, nonresponse, family="gb2", **overrides):
    values = EXAMPLES[family] | MECHANISMS[misreporting] | MECHANISMS[nonresponse] | overrides
    model = Model(family, misreporting, nonresponse, segments=2)
    return model, model.build_thetas(values), values


@pytest.mark.parametrize(("misreporting", "nonresponse"), COVERING_PAIRS)
def test_density_quantiles_and_records_agree(misreporting, nonresponse):
    model, thetas, values = build_model(misreporting, nonresponse)
    distribution, reference = (
        model.bind_parameters(thetas[0]),
        ReferenceSurvey(misreporting, nonresponse, values),
    )
    ranks = np.array([0.01, 0.3, 0.57, 0.75, 0.93] + [0.995] * (misreporting != "top-coding"))
    incomes = distribution.quantile(ranks, reported=True)
    np.testing.assert_allclose([reference.cdf(y) for y in incomes], ranks, atol=2e-6)
    np.testing.assert_allclose(distribution.cdf(incomes, reported=True), ranks, atol=1e-8)
    densities = [reference.pdf(y) for y in incomes]
    np.testing.assert_allclose(distribution.pdf(incomes, reported=True), densities, rtol=2e-4)
    np.testing.assert_allclose(
        distribution.quantile(ranks), reference.compute_true_income(ranks), rtol=1e-6
    )

    rng, n = np.random.default_rng(1), 100_000
    records = np.sort(reference.sample(n, rng))
    assert stats.ks_2samp(records, draw_respondents(model, thetas[0], n, rng)[1]).pvalue > 1e-3
    mean = model.compute_measures(thetas, [parse_measure("mean")], reported=True)["mean"][0]
    assert abs(records.mean() - mean) < 4 * stats.sem(records)
    below = Sample(records, np.ones(n)).compute_income_below(np.array([0.8]))[0] / 0.8
    assert distribution.integrate_blocks(np.array([0.8]), reported=True)[2][0] == pytest.approx(
        below, rel=0.006
    )


@pytest.mark.parametrize("family", EXAMPLES)
def test_every_family_supports_every_mechanism_pair(family):
    rng, gini = np.random.default_rng(2), [parse_measure("gini")]
    for misreporting, nonresponse in PAIRS:
        model, thetas, _ = build_model(misreporting, nonresponse, family)
        distribution = model.bind_parameters(thetas[0])
        reported = draw_respondents(model, thetas[0], 4000, rng)[1]
        ranks = np.array([0.2, 0.5, 0.8, 0.9])
        empirical_cdf = (
            reported[:, None] <= distribution.quantile(ranks, reported=True) * (1 - 1e-9)
        ).mean(axis=0)
        assert np.abs(empirical_cdf - ranks).max() < 4 * 0.5 / np.sqrt(4000), (
            misreporting,
            nonresponse,
        )
        assert 0 < model.compute_measures(thetas, gini, reported=True)["gini"][0] < 1


def test_benchmark_population_matches_silva():
    model, thetas, _ = build_model("lpu", "truncation", b=10_000.0)
    measures = model.compute_measures(thetas, [parse_measure("gini"), parse_measure("mean")])
    assert measures["gini"][0] == pytest.approx(0.34795, abs=5e-6)
    assert measures["mean"][0] == pytest.approx(15_053.8, abs=0.05)


def test_income_proportional_response_gives_the_papers_intercept():
    """Figure 2 has γ0 = 20.92 for exp(γ0)·y^(−γ1), with α = 0.8 below t."""
    model = Model("gb2", "none", "income-proportional")
    values = {"a": 2.75, "b": 100, "p": 1.75, "q": 1.25, "t": 0.95, "gamma1": 3.75}
    response = model.bind_parameters(model.build_thetas(values)[0]).compute_response(
        np.array([9.0]), np.array([1000.0])
    )
    assert np.log(0.8 * response[0] * 1000**3.75) == pytest.approx(20.92, abs=0.005)


@pytest.mark.parametrize(
    ("pair", "changes", "allowed"),
    [
        (("lpu", "truncation"), {"p_bar": 0.99}, False),
        (("lpu", "truncation"), {"p_bar": 1.0, "delta": 0.0, "t": 1.0}, True),
        (("piecewise-linear", "none"), {"p_bar2": 0.5}, False),
        (("piecewise-linear", "none"), {"slope1": 5.0}, False),
    ],
)
def test_constraints(pair, changes, allowed):
    model, thetas, _ = build_model(*pair, **changes)
    assert model.is_feasible(thetas)[0] == allowed


def test_the_tail_index_is_constrained():
    model = Model(min_tail_index=2.0)
    thetas = model.build_thetas({"a": 2.0, "b": 1.0, "p": 1.0, "q": np.array([0.99, 1.01])})
    assert model.is_feasible(thetas).tolist() == [False, True]
