"""Additional ABC steps and schedules, compared with rejection sampling and true values."""

import pytest

from incomeabc.analysis.model_comparison import compare_models
from tests.fitting import InProcessFit, simulate_records, to_groups
from tests.methods import test_abc as fast_tests
from tests.reference import EXAMPLES

plain = fast_tests.prior_simulations


@pytest.mark.parametrize("settings", [{"M": 1, "Z": 3}, {"M": 4, "step": "multiple-try"}])
def test_abc_am_recovers_the_kernel_posterior(plain, settings):
    fast_tests.test_abc_am_recovers_the_kernel_posterior(plain, settings)


def test_adaptive_schedules_rank_the_true_family_first():
    table = to_groups(simulate_records(EXAMPLES["weibull"], 5000, "weibull"), 10)
    sampler = {"method": "smc", "particles": 300}
    fits = {
        n: InProcessFit(table, model={"distribution": n}, sampler=sampler)
        for n in ("fisk", "weibull")
    }
    compared = compare_models(
        {n: f.result for n, f in fits.items()}, lambda n: fits[n].outputs[0].chains
    )
    rows = {name: {q.name: q.estimate for q in compared[name].quantities} for name in compared}
    assert rows["weibull"]["rank"] == 1 and rows["weibull"]["model_probability"] > 0.999
    assert rows["average"]["gini"] == pytest.approx(fits["weibull"]["gini"], abs=1e-4)
    assert fits["weibull"].is_near_truth("gini", 1 - 2 ** (-1 / 1.6))


def test_abc_smc_fits_the_missing_rich_with_a_mean():
    values = EXAMPLES["lognormal"] | {"p_bar": 0.6, "delta": 0.4}
    fitted = InProcessFit(
        to_groups(simulate_records(values, 20_000, "lognormal", "lpu"), 20),
        model={"distribution": "lognormal", "misreporting": "lpu"},
        sampler={"method": "abc-smc", "particles": 500, "distance": "glc"},
    )
    assert all(fitted.is_near_truth(name, value) for name, value in values.items())
    assert fitted["pr_misreporting"] > 0.9


@pytest.mark.parametrize("currency", [1e-3])
def test_abc_am_starts_in_any_currency_with_no_tuning(currency):
    fast_tests.test_abc_am_starts_in_any_currency_with_no_tuning(currency)
