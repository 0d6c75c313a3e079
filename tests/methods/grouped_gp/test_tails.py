"""The lower bound on a survey's incomes, and the typical shape of an unobserved upper tail."""

from unittest import mock

import numpy as np

from incomeabc.data.types import Brackets, Groups
from incomeabc.distributions.seeded import GroupedGpEnsemble
from incomeabc.methods.common import table_fit
from tests.methods.grouped_gp.tables import BOUNDS, TENTHS, SinghMaddala, TableFit

NO_FLOOR = {"floor_mean": 0.0, "bottom_sd": 1.1, "bottom_shift": -0.5, "bottom_start": -3.5}
NO_TYPICAL_TOP = {"top_shrinkage": 0.0, "unknown_top_sd": 0.0}


def sample_incomes(distribution, seed=4):
    return np.sort(distribution.quantile(np.random.default_rng(seed).uniform(size=3000)))


def build_deciles(incomes):
    return Groups(TENTHS, incomes.reshape(10, -1).sum(axis=1) / incomes.sum(), incomes.mean())


def build_counts(incomes):
    return Brackets(np.histogram(incomes, BOUNDS)[0] * 1.0, BOUNDS)


def compute_mld(incomes):
    return np.log(incomes.mean() / incomes).mean()


def fit_with_hyperparameters(table, changes, **sections):
    with mock.patch.object(table_fit, "SURVEY", table_fit.SURVEY._replace(**changes)):
        return TableFit(table, **sections)


def test_floor_reduces_mld_error_for_bottom_coded_surveys():
    errors = []
    for seed in range(4):
        incomes = sample_incomes(SinghMaddala(1.3, 3.0), seed)
        incomes = np.maximum(incomes, 0.02 * incomes.mean())
        table, mld = build_deciles(incomes), compute_mld(incomes)
        fits = TableFit(table), fit_with_hyperparameters(table, NO_FLOOR)
        assert fits[0].is_covered("mld", mld)
        errors.append([fit["mld"] - mld for fit in fits])
    with_floor, without_floor = np.abs(errors).mean(axis=0)
    assert with_floor < without_floor


def test_draws_with_a_floor_keep_the_bottom_share():
    table = build_deciles(sample_incomes(SinghMaddala(1.3, 3.0)))
    draws = GroupedGpEnsemble.from_json(TableFit(table).result.posterior.ensemble).survey
    assert np.median(draws.incomes[:, 0]) > 0.005 * table.overall_mean
    np.testing.assert_allclose(draws.lorenz(np.array([0.1])), table.income_share[0], rtol=1e-7)


def test_floor_is_not_applied_to_wealth_like_lower_tail():
    assets = sample_incomes(SinghMaddala(0.5, 6.0))
    fit = TableFit(build_deciles(assets))
    assert fit.is_covered("mld", compute_mld(assets))
    assert np.median(fit.compute_quantiles(np.array([0.001]))) < assets[30]


def test_typical_tail_reduces_sensitivity_to_family():
    incomes = sample_incomes(SinghMaddala(2.0, 2.0))

    def compute_family_difference(changes):
        first, second = (
            fit_with_hyperparameters(build_counts(incomes), changes, model={"distribution": name})
            for name in ("weibull", "dagum")
        )
        return abs(first["top1_share"] - second["top1_share"])

    assert compute_family_difference({}) < 0.6 * compute_family_difference(NO_TYPICAL_TOP)
