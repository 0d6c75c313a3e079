"""Inverting a mechanism on reported quantiles recovers the true population."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.measures.catalogue import parse_measure
from incomeabc.methods.common.inverse_mechanisms import MechanismDraws, QuantileCurve
from incomeabc.models.parametric import Model
from incomeabc.models.priors import compute_quantiles
from incomeabc.spec.priors import Density, Spike
from tests.reference import MECHANISMS

# A Fisk's log quantile has the slope 1/a throughout, and its Gini is 1/a.
A, B = 2.5, 100.0
FISK = stats.fisk(A, scale=B)
RANKS = special.expit(np.linspace(-9, np.log(19), 300))
FLEXIBLE = {"p_bar": 0.7, "understatement": 0.3, "reach": 3.0}
FLEXIBLE |= {"missing_share": 0.03, "missing_onset": 0.8, "missing_spread": 0.4}


def make_mechanisms(misreporting, nonresponse, values):
    model = Model("fisk", misreporting, nonresponse, segments=2)
    columns = {name: np.array([[value]]) for name, value in values.items()}
    return MechanismDraws(model.misreporting.form, model.nonresponse.form, columns)


def invert_mechanisms(mechanisms, ranks, incomes):
    survey = QuantileCurve(1 - np.r_[0.0, ranks][None], np.r_[0.0, incomes][None])
    return mechanisms.invert_survey(survey, 0, lambda logits: np.full_like(logits, 1 / A))


def compute_measure(curve, name):
    return TabulatedDraws(curve.ranks, curve.income).compute_measures([parse_measure(name)], None)[
        name
    ][0]


@pytest.mark.parametrize("nonresponse", ["none", "truncation", "income-proportional", "logistic"])
@pytest.mark.parametrize("misreporting", ["none", "lpu", "piecewise-linear"])
def test_inversion_recovers_population_and_reported_top(misreporting, nonresponse):
    values = MECHANISMS[misreporting] | MECHANISMS[nonresponse]
    model = Model("fisk", misreporting, nonresponse, segments=2)
    exact = model.bind_parameters(model.build_thetas(values | {"a": A, "b": B})[0])
    mechanisms = make_mechanisms(misreporting, nonresponse, values)
    inverted = invert_mechanisms(mechanisms, RANKS, exact.quantile(RANKS, reported=True))
    above, income = (part[0, 1:-1] for part in inverted.population)
    np.testing.assert_allclose(income, FISK.isf(above), rtol=4e-3)
    assert compute_measure(inverted.population, "gini") == pytest.approx(1 / A, abs=1e-3)
    top_mean = exact.integrate_blocks(RANKS[-1:], reported=True)[2][-1]
    top = inverted.reported_top
    assert top.amounts.sum() / top.above[0, 0] == pytest.approx(top_mean, rel=0.01)


def test_flexible_forms_match_formulas():
    """Each respondent is reweighted by the density of non-respondents at that rank."""
    missing, onset, spread = (FLEXIBLE[f"missing_{name}"] for name in ("share", "onset", "spread"))

    def compute_nonrespondent_density(above):
        x = above / (1 - onset)
        return spread * (x ** (spread - 1) - 1) / (1 - spread) / (1 - onset) * (x < 1)

    def compute_share_above(rank):
        return (1 - missing) * (1 - rank) + missing * integrate.quad(
            compute_nonrespondent_density, 0, 1 - rank
        )[0]

    ranks = np.array([0.3, 0.6, 0.8, 0.9, 0.95])
    mechanisms = make_mechanisms("flexible", "flexible", FLEXIBLE)
    population = invert_mechanisms(mechanisms, ranks, FISK.ppf(ranks)).population
    np.testing.assert_allclose(
        population.above[0, 1:6], [*map(compute_share_above, ranks)], rtol=1e-5
    )
    start = np.interp(0.7, population.ranks[0, 1:6], FISK.ppf(ranks))
    x = np.log(np.maximum(FISK.ppf(ranks) / start, 1))
    true = FISK.ppf(ranks) * np.exp(0.3 * x**2 / (x + 0.15) / (1 + x / 3))
    np.testing.assert_allclose(population.income[0, 1:6], true)


@pytest.mark.parametrize("spread", [0.0, 0.01, 0.4, 0.99])
def test_flexible_forms_round_trip(spread):
    mechanisms = make_mechanisms("flexible", "flexible", FLEXIBLE | {"missing_spread": spread})
    values, form = mechanisms.values, mechanisms.nonresponse
    above = np.geomspace(1e-4, 1, 30)[None]
    round_trip = form.to_respondents(values, form.to_population(values, above))
    np.testing.assert_allclose(round_trip, above, rtol=1e-3)
    incomes = np.r_[-5.0, 0.0, np.geomspace(1, 1e5, 28)][None]
    form, start = mechanisms.misreporting, lambda rank: np.full_like(rank, 50.0)
    true = form.to_true(values, incomes, 1 - above, start)
    assert (np.diff(true) > 0).all() and (true >= incomes).all()
    np.testing.assert_allclose(form.to_reported(values, true, 1 - above, start), incomes, rtol=1e-6)


def test_pareto_replacing_matches_exact_model():
    values = MECHANISMS["pareto-replacing"]
    model = Model("fisk", "pareto-replacing")
    exact = model.bind_parameters(model.build_thetas(values | {"a": A, "b": B})[0])
    mechanisms = make_mechanisms("pareto-replacing", "none", values)
    curve = mechanisms.replace_incomes(
        invert_mechanisms(mechanisms, RANKS, FISK.ppf(RANKS)).population
    )
    ranks, income = curve.ranks[0, 1:-1], curve.income[0, 1:-1]
    np.testing.assert_allclose(income, exact.quantile(ranks), rtol=1e-3)


def test_top_matching_rescales_only_respondents():
    baseline = invert_mechanisms(make_mechanisms("none", "none", {}), RANKS, FISK.ppf(RANKS))
    matched = baseline.match_top_excess(np.array([2.0])).select_columns(slice(RANKS.size, None))
    assert matched.compute_top_excess() == pytest.approx(2.0)
    truncated = invert_mechanisms(
        make_mechanisms("none", "truncation", {"t": 0.98}), RANKS, FISK.ppf(0.98 * RANKS)
    )
    stretched, is_nonrespondent = (
        truncated.match_top_excess(np.array([0.5])),
        truncated.population.above < 0.005,
    )
    assert (stretched.income > truncated.population.income).any()
    np.testing.assert_allclose(
        stretched.income[is_nonrespondent], truncated.population.income[is_nonrespondent]
    )


@pytest.mark.parametrize(("spike", "slab"), [(0.0, (2.0, 5.0)), (1.0, (25.0, 0.5))])
def test_ranks_map_to_a_spike_and_slab(spike, slab):
    parameter = Model("fisk", "lpu").find_parameter("delta")
    prior = Spike(spike, 0.3, Density("beta", *slab))
    values = compute_quantiles(prior, parameter, (np.arange(10_000) + 0.5) / 10_000)
    assert (np.diff(values) >= 0).all() and (values == spike).mean() == pytest.approx(0.3)
    assert values[values != spike].mean() == pytest.approx(stats.beta(*slab).mean(), rel=1e-3)
