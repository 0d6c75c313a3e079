"""Tempered SMC on an exact family, and what each mechanism lets a fit recover."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import incomeabc
from incomeabc.data.types import Microdata
from incomeabc.errors import UnitError
from incomeabc.measures.sample import Sample
from incomeabc.methods.parametric.grouped_data import compute_heaping_factor
from incomeabc.models.parametric import Model
from incomeabc.models.priors import fill_default_priors
from incomeabc.models.space import ParameterSpace
from tests.fitting import InProcessFit, simulate_records, to_brackets, to_groups
from tests.reference import EXAMPLES, MECHANISMS, ReferenceSurvey

FAST_SAMPLER = {"ess": 300, "likelihood": "gaussian"}
FISK = EXAMPLES["fisk"]
FISK_GINI = 1 / FISK["a"]


def simulate_survey(misreporting="none", nonresponse="none", n=20_000):
    """Sample records of a Fisk population from the reference implementation."""
    values = FISK | {"p": 1.0, "q": 1.0} | MECHANISMS[misreporting] | MECHANISMS[nonresponse]
    incomes = ReferenceSurvey(misreporting, nonresponse, values).sample(n, np.random.default_rng(1))
    model = {"distribution": "fisk", "misreporting": misreporting, "nonresponse": nonresponse}
    return Microdata(np.sort(incomes), np.ones(n)), model


def test_the_posterior_and_evidence_match_a_grid():
    sample = simulate_records({"mu": 0.0, "sigma": 0.5}, 40, "lognormal")
    priors = {
        "mu": {"spike": 0, "weight": 0.3, "slab": "normal(0, 0.3)"},
        "sigma": "gamma(4, rate=6)",
    }
    fitted = InProcessFit(
        sample, model={"distribution": "lognormal"}, priors=priors, sampler={"ess": 3000}
    )
    mu, sigma = np.linspace(-1, 1, 401)[:, None], np.linspace(0.2, 1.2, 401)
    terms = stats.lognorm.logpdf(sample.income[:, None, None], sigma, scale=np.exp(mu))
    joint = np.exp(terms.sum(axis=0)) * stats.gamma.pdf(sigma, 4, scale=1 / 6) * 0.0025
    on_spike, on_slab = 0.3 * joint[200].sum(), 0.7 * joint * stats.norm.pdf(mu, 0, 0.3) * 0.005
    evidence = on_spike + on_slab.sum()
    assert abs(fitted["log_evidence"] - np.log(evidence)) < 4 * fitted.rows["log_evidence"].sd < 0.1
    assert abs(
        fitted["mu"] - (on_slab * mu).sum() / evidence
    ) < 4 * fitted.compute_monte_carlo_error("mu")
    draws = pl.concat(fitted.outputs[0].chains)["mu"]
    assert (draws == 0).mean() == pytest.approx(on_spike / evidence, abs=0.03)


@pytest.mark.parametrize(
    ("pair", "identified"),
    [(("lpu", "truncation"), ["p_bar", "delta", "t"])],
)
def test_fit_recovers_identified_parameters(pair, identified):
    data, model = simulate_survey(*pair)
    truth = MECHANISMS[pair[0]] | MECHANISMS[pair[1]]
    priors = {name: truth[name] for name in ("reference_income", "gamma0") if name in truth}
    fitted = InProcessFit(
        data, values={"model.top_code": 330.0}, model=model, priors=priors, sampler=FAST_SAMPLER
    )
    assert fitted.result.converged
    assert fitted.is_near_truth("gini", FISK_GINI) and fitted.rows["gini"].sd < 0.012
    for name in identified:
        assert fitted.is_near_truth(name, truth[name]) and fitted[f"prior_shift_{name}"] > 0.4, name
    assert all(
        fitted[name] > 0.95 for name in fitted.rows if name in ("pr_misreporting", "pr_nonresponse")
    )


@pytest.mark.parametrize(
    ("apply_heaping", "message"),
    [(lambda y: np.where(np.arange(y.size) % 5, y, np.maximum(y // 5 * 5 + 2.5, 1)), "heaped")],
    ids=["round numbers"],
)
def test_heaping_is_not_attributed_to_missing_rich(apply_heaping, message):
    data, model = simulate_survey()
    data = replace(data, income=np.sort(apply_heaping(data.income)))
    fitted = InProcessFit(data, model=model | {"misreporting": "lpu"}, sampler=FAST_SAMPLER)
    assert fitted.is_near_truth("gini", FISK_GINI) and fitted["pr_misreporting"] < 0.5
    assert message in " ".join(fitted.result.notes) and not fitted.result.warnings
    published = InProcessFit(data, model=model, sampler={"method": "qml", "likelihood": "gaussian"})
    assert "rougher" in " ".join(published.result.warnings)


def test_heaping_factor_counts_repeated_records():
    samples = [simulate_records(FISK, 4000, "fisk", seed=seed).income for seed in range(40)]
    once, thrice = (
        [
            compute_heaping_factor(to_groups(Microdata(np.repeat(y, times), None), 100))
            for y in samples
        ]
        for times in (1, 3)
    )
    assert np.mean(np.array(once) > 1) <= 0.05
    assert np.median(thrice) == pytest.approx(3, rel=0.2)


@pytest.mark.parametrize(
    ("model", "sampler", "message"),
    [
        ({"misreporting": "top-coding", "top_code": 200}, {}, "above `model.top_code`"),
        ({"nonresponse": "logistic"}, {"likelihood": "dirichlet"}, "in currency"),
        (
            {"misreporting": "pareto-replacing"},
            {"method": "smc", "distance": "shares"},
            "in currency",
        ),
        ({}, {"method": "abc-am", "distance": "shares", "tau": 25}, "well below 1"),
    ],
)
def test_model_incompatible_with_table_is_rejected(model, sampler, message):
    table = to_groups(simulate_survey()[0], 10)
    with pytest.raises(UnitError, match=message):
        InProcessFit(table, values={"model.top_code": 200.0}, model=model, sampler=sampler)


@pytest.mark.parametrize(
    ("a", "model", "sampler", "message"),
    [
        (1.5, {}, {"method": "qml"}, "top_group: mixture"),
        (1.5, {}, {"method": "abc-am", "J": 3000}, "min_tail_index"),
        (3.0, {}, {"method": "abc-am", "J": 3000, "tau": 25}, "reflect the priors"),
        (3.0, {"misreporting": "lpu"}, {"method": "qml"}, "wherever chance favours"),
    ],
)
def test_unreliable_fit_warns(a, model, sampler, message):
    table = to_groups(simulate_records({"a": a, "b": 1.0}, 10_000, "fisk"), 10)
    fitted = InProcessFit(table, model=model | {"distribution": "singh-maddala"}, sampler=sampler)
    assert message in " ".join(fitted.result.warnings)


def test_twelve_segments_have_usable_default_priors():
    model = Model("gb2", "piecewise-linear", segments=12, min_tail_index=1.0)
    space = ParameterSpace(model, fill_default_priors(model, {}, 1.0, 1.0))
    assert space.sample_prior(np.random.default_rng(1), 500)[1] > 0.5


@pytest.mark.parametrize("method", ["qml", "am", "independence-mh"])
@pytest.mark.parametrize("likelihood", ["gaussian", "multinomial"])
def test_other_methods_support_mechanisms(method, likelihood):
    data, model = simulate_survey("lpu", n=2000 if likelihood == "micro" else 20_000)
    if likelihood == "multinomial":
        data = to_brackets(data, np.geomspace(40, 400, 14), means=False)
    sampler = {"method": method, "likelihood": likelihood, "J": 3000}
    fitted = InProcessFit(data, model=model, priors={"p_bar": 0.6}, sampler=sampler)
    assert fitted.is_near_truth("delta", 0.3) and fitted.rows["delta"].sd < 0.06


def test_corrected_incomes_invert_underreporting():
    data, model = simulate_survey("lpu")
    fitted = InProcessFit(
        data, model=model, sampler={"method": "qml"}, measures={"corrected_microdata": True}
    )
    corrected = fitted.outputs[0].exports["corrected"]["corrected_income"].to_numpy()
    assert Sample(corrected, data.weight).gini == pytest.approx(FISK_GINI, abs=0.008)
    np.testing.assert_allclose(corrected[:10_000], data.income[:10_000])


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"model": {"misreporting": "top-coding"}}, "model.top_code"),
        (
            {"model": {"misreporting": "pareto-replacing"}, "sampler": {"method": "qml"}},
            "cannot estimate",
        ),
        ({"model": {"distribution": ["gb2", "dpln"]}, "priors": {"beta": 2}}, "Fit them apart"),
        ({"model": {"top_code": 9000}}, "needs `misreporting: top-coding`"),
        ({"model": {"tail": "pareto1"}}, "needs `distribution: bulk-pareto`"),
        ({"sampler": {"method": "gibbs"}}, "bulk-pareto"),
        ({"sampler": {"method": "abc-am"}, "outside": {"mean": {"value": 1, "sd": 1}}}, "no use"),
        ({"outside": {"gini": {"value": 0.3, "sd": 0.1}}}, "no outside figure"),
        ({"sampler": {"method": "abc-am", "J0": 300_000}}, "less than J"),
    ],
)
def test_invalid_spec_is_rejected_with_reason(project, spec, message):
    data = {"path": project / "data_samples/synthetic_benchmark.csv.gz", "income": "income"}
    with pytest.raises(incomeabc.InputError, match=message):
        incomeabc.check(spec | {"data": data})
