"""The default bulk-Pareto fit: its threshold, its weak prior, and external statistics."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from incomeabc.data.types import Dataset, TaxTable
from incomeabc.errors import SpecError
from incomeabc.methods import registry
from incomeabc.methods.pareto_tail.prior import WEAK_PRIOR
from incomeabc.storage.identity import extract_settings
from tests.methods.test_pareto import (
    TRUE_PARAMETERS,
    fit_unit,
    make_spec,
    make_unit,
    simulate_unit,
)

FAST_SAMPLER = "sampler={J: 2500, ess: 100}"
PARETO1 = "model.tail=pareto1", "priors.h=31000", "model.bulk_error=false"


@pytest.fixture(scope="module")
def unit():
    return simulate_unit(5000)[0]


def add_external_share(unit, value, sd):
    values = {"outside.top1_share.value": value, "outside.top1_share.sd": sd}
    return replace(unit, values=values), f"outside.top1_share={{value: {value}, sd: {sd}}}"


def assert_mean(row, expected):
    assert abs(row.estimate - expected) < 4 * row.sd / np.sqrt(row.ess)


@pytest.mark.parametrize(
    ("bulk", "rho", "beta"),
    [(stats.lognorm(0.5, scale=1.6), 0.9, 4.5), (stats.gamma(2.5), 0.8, 2.2)],
)
def test_true_threshold_is_recovered_without_prior_or_warning(bulk, rho, beta):
    ranks = np.random.default_rng(1).random(20_000)
    tail = bulk.ppf(rho) + stats.lomax(3, scale=beta).ppf((ranks - rho) / (1 - rho))
    rows, result, _ = fit_unit(
        make_unit(np.where(ranks < rho, bulk.ppf(ranks), tail)), FAST_SAMPLER
    )
    assert abs(rows["rho"].estimate - rho) < 3 * rows["rho"].sd < 0.05
    assert not result.warnings


def test_weak_prior_gives_finite_gini_unlike_published_prior():
    heavy = make_unit(stats.fisk(1.25).ppf((np.arange(600) + 0.5) / 600))
    assert fit_unit(heavy, "sampler={method: gibbs, J: 1500, J0: 500}")[0]["gini"].estimate is None
    gini = fit_unit(heavy, FAST_SAMPLER)[0]["gini"]
    assert gini.lower < 1 / 1.25 < gini.upper


def test_truncated_prior_gives_truncated_gamma_posterior():
    income = stats.pareto(1.1).ppf((np.arange(400) + 0.5) / 400)
    rows = fit_unit(make_unit(income), "model.tail=pareto1", "priors.h=5")[0]
    logs = np.log(income[income > 5] / 5)
    distribution = stats.gamma(
        WEAK_PRIOR.shape + logs.size, scale=1 / (WEAK_PRIOR.rate + logs.sum())
    )
    assert_mean(rows["alpha"], distribution.expect(lb=WEAK_PRIOR.minimum, conditional=True))


def test_posterior_with_distant_external_share_matches_quadrature(unit):
    unit_with_share, share_setting = add_external_share(unit, 0.16, 0.004)
    rows, result, _ = fit_unit(
        unit_with_share, share_setting, *PARETO1, "model.sample_size=records"
    )
    income, weight, h = (
        unit.data.income,
        unit.data.weight / unit.data.weight.mean(),
        TRUE_PARAMETERS["h"],
    )
    in_tail, alpha = income > h, np.linspace(1.2, 4, 5000)
    top, lower = (
        weight[in_tail].sum() / income.size,
        weight[~in_tail] @ income[~in_tail] / income.size,
    )
    upper = top * h * alpha / (alpha - 1)
    share = upper * (0.01 / top) ** (1 - 1 / alpha) / (lower + upper)
    log_density = stats.pareto.logpdf(income[in_tail], alpha[:, None], scale=h) @ weight[in_tail]
    log_density += stats.gamma.logpdf(alpha, WEAK_PRIOR.shape, scale=1 / WEAK_PRIOR.rate)
    mass = special.softmax(log_density + stats.norm.logpdf(share, 0.16, 0.004))
    assert_mean(rows["alpha"], mass @ alpha)
    assert_mean(rows["outside_gap_top1_share"]._replace(ess=rows["alpha"].ess), mass @ share - 0.16)
    assert any("further than sampling explains" in warning for warning in result.warnings)


def test_true_tax_table_is_matched_and_narrows_top_share(unit):
    truth = simulate_unit(100)[1]
    ranks = np.array([0.95, 0.99, 0.999])
    tail = stats.lomax(TRUE_PARAMETERS["alpha"], TRUE_PARAMETERS["h"], TRUE_PARAMETERS["beta"])
    lower, missing = tail.isf((1 - ranks) / (1 - truth["rho"])), np.full(3, np.nan)
    table = TaxTable(ranks, lower, missing, missing, trusted_from=0.95, sd=0.01)
    rows, result, _ = fit_unit(replace(unit, tax_table=table), FAST_SAMPLER)
    top = rows["top1_share"]
    assert abs(top.estimate - truth["top1_share"]) < 3 * top.sd
    assert top.sd < 0.8 * rows["top1_share_without_outside"].sd
    assert abs(rows["outside_gap_table"].estimate) < 0.05 and not result.warnings
    doubled = replace(unit, tax_table=replace(table, lower=2 * lower))
    assert any(
        "misses `outside.table`" in warning
        for warning in fit_unit(doubled, FAST_SAMPLER)[1].warnings
    )


def test_published_sampler_rejects_external_statistics(unit):
    spec = make_spec(add_external_share(unit, 0.1, 0.01)[1], "sampler.method=gibbs")
    with pytest.raises(SpecError, match=r"or remove `sampler\.method`"):
        registry.prepare_units(spec, Dataset((), (unit,)))


def test_explicit_published_defaults_leave_settings_unchanged():
    named = "model.bulk=bernstein", "model.sample_size=records"
    gibbs = "sampler.method=gibbs"
    assert extract_settings(make_spec(gibbs, *named)) == extract_settings(make_spec(gibbs))
    assert extract_settings(make_spec(*named)) != extract_settings(make_spec())


def test_quantile_at_threshold_has_sample_standard_error(unit):
    rows = fit_unit(
        unit, FAST_SAMPLER, "model.threshold_rank=0.9", "measures.extra=[quantile_0.895]"
    )[0]
    assert rows["quantile_0.895"].sd == pytest.approx(rows["sample_quantile_0.895"].sd, rel=0.15)


def test_table_4_and_plot_curves():
    ranks = (np.arange(20_000) + 0.5) / 20_000
    rows, result, _ = fit_unit(make_unit(stats.lognorm(0.6).ppf(ranks)), FAST_SAMPLER)
    assert max(rows[f"p95_error_{name}"].estimate for name in ("bernstein", "lognormal")) < 1e-3
    for curve in result.details.model_dump()["truncated"]["fitted"].values():
        exact = stats.lognorm(0.6).pdf(curve["points"]) / 0.95
        assert curve["density"] == pytest.approx(exact, abs=0.02)
    for name, curve in result.details.model_dump()["gini_densities"].items():
        row = rows["gini" if name == "pareto2" else "gini_pareto1"]
        centre = np.average(curve["points"], weights=curve["density"])
        assert centre == pytest.approx(row.estimate, abs=0.1 * row.sd)
    skewed = fit_unit(make_unit(stats.gamma(2.0).ppf(ranks)), FAST_SAMPLER)[0]
    assert skewed["p95_error_lognormal"].estimate > 20 * skewed["p95_error_bernstein"].estimate
