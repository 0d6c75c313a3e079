"""The bulk-Pareto estimators, from a spec to a result."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import incomeabc
from incomeabc.data.types import Dataset, Groups, Microdata, Unit
from incomeabc.errors import SpecError, UnitError
from incomeabc.measures.catalogue import select_measures
from incomeabc.methods import registry
from incomeabc.methods.pareto_tail import simulation
from incomeabc.report.layouts.published import build_pareto_table1, build_pareto_table2
from incomeabc.results.distribution import build_distribution
from incomeabc.spec.load import load_spec
from incomeabc.spec.simulate import SimulatedUnit
from tests.fitting import run_to_completion

TRUE_PARAMETERS = {"mu": 9.7, "sigma": 0.5, "alpha": 3.0, "beta": 45_000, "h": 31_000}
PRIOR = "priors.alpha=gamma(shape=100, mean=3)"
SHORT_CHAIN = "sampler.J=1500"
SIMULATED_UNIT = SimulatedUnit(key={})


def make_spec(*settings, **sections):
    return load_spec({"model": {"distribution": "bulk-pareto"}, **sections}, settings).spec


def make_unit(income, weight=None):
    weight = np.ones(income.size) if weight is None else weight
    return Unit({}, Microdata(np.sort(income), weight))


def simulate_unit(n, *settings, priors=TRUE_PARAMETERS):
    spec = make_spec(
        *settings, priors=priors, simulate={"n": n, "weight": "w", "weight_spread": 0.2}
    )
    frame = simulation.simulate(spec, SIMULATED_UNIT, np.random.default_rng(1))
    return make_unit(frame["income"].to_numpy(), frame["w"].to_numpy()), simulation.compute_truth(
        spec, SIMULATED_UNIT
    )


def fit_unit(unit, *settings):
    spec = make_spec(*settings)
    estimator = registry.make_estimator(
        spec, registry.resolve_method(spec).prepare_dataset(spec, Dataset((), (unit,))).units[0]
    )
    output = run_to_completion(estimator.run_task(0, np.random.SeedSequence(1), None))
    result = estimator.summarize_outputs([output])
    return {row.name: row for row in result.quantities}, result, output


@pytest.fixture(scope="module")
def unit():
    return simulate_unit(3000)[0]


@pytest.mark.parametrize(
    ("settings", "implied"),
    [
        (["sampler.method=gibbs"], None),
        (["model.tail=pareto1"], "beta"),
        (["model.continuous=true"], "beta"),
    ],
)
def test_simulated_data_are_recovered(settings, implied):
    settings = [*settings, "model.bulk=lognormal", "model.bulk_error=true"]
    unit, truth = simulate_unit(
        20_000, *settings, priors={k: TRUE_PARAMETERS[k] for k in TRUE_PARAMETERS if k != implied}
    )
    rows, result, _ = fit_unit(unit, *settings, SHORT_CHAIN, "sampler.J0=100")
    for name in truth.keys() & rows.keys():
        assert abs(rows[name].estimate - truth[name]) < 4 * rows[name].sd, name
    assert rows["gini"].sd < 0.01 and rows["sigma"].sd < 0.005
    assert not any("bulk fits badly" in warning for warning in result.warnings)


@pytest.mark.parametrize("settings", [[PRIOR], ["sampler.method=qml", "model.threshold_rank=0.91"]])
def test_measures_are_recovered_without_knowing_the_bulk(settings):
    unit, truth = simulate_unit(20_000)
    rows = fit_unit(unit, *settings)[0]
    for name in ("alpha", "mean", "median", "gini", "top10_share", "mld"):
        assert abs(rows[name].estimate - truth[name]) < 4 * rows[name].sd, name
    # Far below the threshold, the model adds nothing to the sample.
    assert rows["median"].sd == pytest.approx(rows["sample_median"].sd, rel=0.15)


def test_truth_has_the_closed_form_mean():
    bulk = stats.lognorm(0.5, scale=np.exp(9.7))
    mean = bulk.expect(lambda y: y, ub=31_000) + bulk.sf(31_000) * (31_000 + 45_000 / 2)
    assert simulation.compute_truth(make_spec(priors=TRUE_PARAMETERS), SIMULATED_UNIT)[
        "mean"
    ] == pytest.approx(mean, rel=1e-8)


@pytest.mark.parametrize(
    "settings",
    [
        [PRIOR, "sampler={method: gibbs, J: 700, J0: 100}"],
        [PRIOR, "model.bulk=lognormal", SHORT_CHAIN],
        [SHORT_CHAIN],
        ["sampler.method=qml", "model.threshold_rank=0.91"],
    ],
)
def test_fit_is_invariant_to_currency_and_weight_scale(unit, settings):
    rounded = make_unit(unit.data.income.round(-1), unit.data.weight)
    other = make_unit(rounded.data.income * 166.386, rounded.data.weight / 7000)
    first, second = fit_unit(rounded, *settings)[0], fit_unit(other, *settings)[0]
    for name in ("alpha", "rho", "gini", "theil", "top1_share", "h", "beta", "mean"):
        scale = 166.386 if name in ("h", "beta", "mean") else 1
        assert second[name].estimate == pytest.approx(scale * first[name].estimate, rel=1e-5), name


def test_a_fixed_pareto1_tail_has_the_gamma_posterior(unit):
    rows = fit_unit(unit, PRIOR, "model.tail=pareto1", "model.threshold_rank=0.95")[0]
    sampled, exact = rows["alpha"], rows["pareto1_alpha_with_prior"]
    assert abs(sampled.estimate - exact.estimate) < 4 * sampled.sd / np.sqrt(sampled.ess)
    assert rows["h"].sd is None and "beta" not in rows


@pytest.mark.parametrize("settings", [[PRIOR, SHORT_CHAIN], ["sampler.method=qml"]])
def test_new_measures_from_the_stored_groups_agree_with_a_refit(unit, settings):
    extra = ["top2_share", "quantile_0.3", "atkinson_0.25", "atkinson_2"]
    _, result, output = fit_unit(unit, *settings)
    measures = build_distribution(result, [output]).estimate_measures(
        select_measures(extra, has_line=True), 9000.0
    )
    unit_with_line = replace(unit, values={"measures.poverty_line": 9000.0})
    refit = fit_unit(unit_with_line, *settings, f"measures.extra={extra}")[0]
    assert not {"atkinson_2", "watts"} & measures.keys()
    for name in (*extra[:3], "gini", "headcount", "poverty_gap"):
        new = measures[name]
        estimate, sd = (new.values.mean(), new.values.std()) if output.chains else new[1:3]
        assert abs(estimate - refit[name].estimate) < 0.25 * refit[name].sd, name
        assert sd == pytest.approx(refit[name].sd, rel=0.2), name


def test_no_record_is_stored(unit):
    _, result, output = fit_unit(unit, PRIOR, SHORT_CHAIN)
    details = result.details.model_dump()
    stored = [details["groups"]["mean"], details["pareto_plot"]["income"], output.chains[0]["h"]]
    assert not np.isin(np.concatenate(stored), unit.data.income).any()
    assert sum(details["threshold"]["probability"]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["priors.alpha=gamma(shape=400, mean=1.2)"], "at odds with the survey"),
        (
            ["model.threshold_range=[0.65, 0.9]", "model.bulk=lognormal"],
            "concentrated at its upper bound",
        ),
        (["priors.alpha=gamma(shape=900, mean=0.95)"], "alpha is 1 or less"),
        (["sampler={J: 60, J0: 10}"], "Poor chain"),
    ],
)
def test_unreliable_fits_warn(unit, settings, message):
    assert any(message in warning for warning in fit_unit(unit, SHORT_CHAIN, *settings)[1].warnings)


def test_valid_data_give_no_warning_and_invalid_data_warn(unit):
    assert not fit_unit(unit, PRIOR, "model.bulk=lognormal")[1].warnings
    coded = make_unit(np.minimum(unit.data.income, 120_000))
    assert any("top-coded" in warning for warning in fit_unit(coded, SHORT_CHAIN)[1].warnings)
    light = make_unit(np.random.default_rng(1).weibull(1.5, 5000))
    warnings = " ".join(
        fit_unit(light, "sampler.method=gibbs", "model.bulk=lognormal", "priors.h=2")[1].warnings
    )
    assert "exponential" in warnings and "bulk fits badly" in warnings


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        (["model.misreporting=lpu"], "model.misreporting"),
        (["sampler.method=abc-am"], "sampler.method"),
        (["sampler.tau=25"], "sampler.tau"),
        (["priors.q=2"], "priors.q"),
        (["priors.beta=2"], "priors.beta"),
        (["priors.alpha=uniform(1, 3)"], "priors.alpha"),
        (["priors.alpha={mean: 2, shares: [0.2, 0.1]}"], "priors.alpha"),
        (["priors.alpha={mean: 2, nu: 3}"], "priors.alpha.nu"),
        ([PRIOR, "sampler.method=qml"], "priors.alpha"),
        ([PRIOR, "model.tail=pareto1", "model.continuous=true"], "priors.alpha"),
        (["model.continuous=true", "model.threshold_rank=0.95"], "model.continuous"),
        (["model.threshold_range=[0.9, 0.7]"], "model.threshold_range"),
        (["model.threshold_rank=0.9", "priors.h=100"], "model.threshold_rank"),
    ],
)
def test_invalid_specs_are_rejected(unit, settings, key):
    with pytest.raises(SpecError) as exc_info:
        registry.prepare_units(make_spec(*settings), Dataset((), (unit,)))
    assert exc_info.value.key == key


def test_unsupported_data_are_rejected(unit):
    table = Unit({}, Groups(np.full(2, 0.5), np.array([0.3, 0.7])))
    with pytest.raises(SpecError, match="needs microdata"):
        registry.prepare_units(
            make_spec(data={"path": "x.csv", "mean": "m"}), Dataset((), (table,))
        )
    with pytest.raises(UnitError, match="on either side"):
        fit_unit(unit, "priors.h=1e9")
    with pytest.raises(UnitError, match="positive incomes"):
        fit_unit(make_unit(unit.data.income - 5000), "model.bulk=lognormal")


def test_example_spec_produces_paper_tables(project, tmp_path):
    filter_setting = "data.filter=HB020 = 'XA' AND HB010 = 2011"
    settings = ["sampler={method: gibbs, J: 600, J0: 100, chains: 2}", filter_setting, "data.by=[]"]
    spec = project / "configs/pareto_tail.yaml"
    run = incomeabc.fit(spec, tmp_path / "run", jobs=1, set=settings, quiet=True)
    rows = dict(run.summary().select("quantity", "estimate").iter_rows())
    first, second = (
        layout(run.fits).frame() for layout in (build_pareto_table1, build_pareto_table2)
    )
    assert first["α_0"][0] < first["α_*"][0] < first["α"][0] == rows["pareto1_alpha"]
    assert second["E(Gini)"].to_list() == [rows["gini"]]
    assert second["KL"][0] > 0
