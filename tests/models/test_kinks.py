"""CDFs and densities at and around every kink, against the reference implementation."""

import numpy as np
import pytest

from incomeabc.measures.catalogue import parse_measure
from incomeabc.models.compiled_model import RESULT_PRECISION, SAMPLING_PRECISION
from incomeabc.models.parametric import Distribution, Model, _compute_tail_indices
from tests.reference import EXAMPLES, MECHANISMS, ReferenceSurvey, make_family

MISREPORTING = ["none", "lpu", "piecewise-linear", "pareto-replacing", "top-coding"]
NONRESPONSE = ["none", "truncation", "income-proportional", "logistic"]
PRECISIONS = pytest.mark.parametrize(
    "precision", [SAMPLING_PRECISION, RESULT_PRECISION], ids=["fit", "final"]
)
# The Pareto's quantile function starts below the family's, and crosses it.
CROSSING = {"p_bar": 0.9, "gpd_sigma": 70.0, "gpd_zeta": 0.6}


def build_distribution(model, values, precision):
    compiled_model = model.compile_model(precision)
    assert _compute_tail_indices(compiled_model, model.build_thetas(values))[0] > 0
    return Distribution(model, compiled_model)


@PRECISIONS
@pytest.mark.parametrize("nonresponse", NONRESPONSE)
@pytest.mark.parametrize("misreporting", MISREPORTING)
def test_respondents_around_every_kink(misreporting, nonresponse, precision):
    values = EXAMPLES["gb2"] | MECHANISMS[misreporting] | MECHANISMS[nonresponse]
    distribution = build_distribution(
        Model("gb2", misreporting, nonresponse, segments=2), values, precision
    )
    reference = ReferenceSurvey(misreporting, nonresponse, values)
    kinks = [rank for name, rank in values.items() if name == "t" or name.startswith("p_bar")]
    top_code = values.get("top_code", np.inf)
    kinks += [reference.family.cdf(top_code)] if top_code < np.inf else []
    response_rate = reference.integrate_response(1.0)
    for kink in kinks:
        for step in (-1e-3, -1e-5, 0.0, 1e-5, 1e-3):
            rank = kink + step
            income = np.array([reference.compute_reported_income(rank)])
            if top_code < np.inf:
                income = np.array([reference.family.ppf(rank) if step else income[0]])
                rank = reference.family.cdf(income[0])
            is_above_top_code = income[0] > top_code * (1 + 1e-13)
            share = 1.0 if is_above_top_code else reference.integrate_response(rank) / response_rate
            assert distribution.cdf(income, reported=True)[0] == pytest.approx(share, abs=5e-6), (
                kink,
                step,
            )
            if step:
                density = 0.0 if is_above_top_code else reference.pdf(income[0])
                actual = distribution.pdf(income, reported=True)[0]
                assert actual == pytest.approx(density, rel=2e-3), (kink, step)


@PRECISIONS
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_share_at_a_top_code_is_the_familys_survival(name, precision):
    expected = make_family(name, **EXAMPLES[name])
    for top_code in np.geomspace(110, 330, 25):
        actual = build_distribution(
            Model(name, "top-coding"), EXAMPLES[name] | {"top_code": top_code}, precision
        )
        cap = np.array([top_code])
        assert 1 - actual.cdf(cap, reported=True) == pytest.approx(1 - expected.cdf(cap), rel=1e-6)
        assert actual.pdf(cap, reported=True) == pytest.approx(expected.pdf(cap), rel=1e-6)


def test_the_population_around_the_kinks_of_pareto_replacing():
    values = EXAMPLES["gb2"] | CROSSING
    distribution = build_distribution(Model("gb2", "pareto-replacing"), values, RESULT_PRECISION)
    reference = ReferenceSurvey("pareto-replacing", "none", values)
    fine = np.linspace(0.9001, 0.9999, 200_000)
    crossing = fine[
        np.argmax(reference.compute_true_income(fine) > reference.compute_reported_income(fine))
    ]
    assert 0.91 < crossing < 0.999
    ranks = np.add.outer([0.9, crossing], [-1e-3, -1e-5, 1e-5, 1e-3]).ravel()
    slope = (
        reference.compute_true_income(ranks + 1e-8) - reference.compute_true_income(ranks - 1e-8)
    ) / 2e-8
    np.testing.assert_allclose(
        distribution.pdf(reference.compute_true_income(ranks)), 1 / slope, rtol=1e-4
    )
    ranks = np.append(ranks, [0.9, crossing])
    np.testing.assert_allclose(
        distribution.cdf(reference.compute_true_income(ranks)), ranks, atol=1e-8
    )


def test_pareto_replacing_lowers_no_income():
    model, rng = Model("gb2", "pareto-replacing"), np.random.default_rng(1)
    sampled = {"gpd_sigma": rng.lognormal(4.7, 0.6, 50), "gpd_zeta": rng.beta(5, 8, 50)}
    thetas = model.build_thetas(EXAMPLES["gb2"] | {"p_bar": rng.beta(19, 1, 50)} | sampled)
    ranks = 1 - np.geomspace(0.5, 1e-9, 60)
    reported = make_family("gb2", **EXAMPLES["gb2"]).ppf(ranks)
    for theta in thetas:
        assert (model.bind_parameters(theta).quantile(ranks) > reported * (1 - 1e-6)).all()
    mean = [parse_measure("mean")]
    true, reported_mean = (
        model.compute_measures(thetas, mean, reported=flag)["mean"] for flag in (False, True)
    )
    assert (true > reported_mean * (1 - 1e-9)).all() and (true > 1.01 * reported_mean).any()
