"""Tabulations of synthetic registers, whose Pareto coefficient rises towards a constant."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logit

from incomeabc.data.types import Groups, Unit
from incomeabc.methods.anchored.anchors import TableSource
from incomeabc.models.grouped_gp.grid import GridLayout, RankGrid
from incomeabc.models.grouped_gp.pareto_interpolation import interpolate_quantiles, mix_with_pareto
from incomeabc.spec.root import Spec
from tests.methods.grouped_gp.tables import SinghMaddala, TableFit

LOGITS = np.linspace(-25, 60, 20_001)
FOUR_RANKS = (0.1, 0.5, 0.9, 0.99)
SURVEY, REGISTER = {"origin": "survey"}, {"origin": "register"}


class SyntheticRegister:
    """Losses below the rank `losses`, and no income from there up to the rank `zeros`."""

    def __init__(self, zeros=0.0, losses=0.0):
        slopes = 0.35 + 0.6 * expit(-LOGITS - 0.5) + 0.27 * expit(2 * (LOGITS - 3.3))
        logs, ranks = np.cumsum(slopes) * (LOGITS[1] - LOGITS[0]), expit(LOGITS)
        incomes = 100 * np.exp(logs - np.interp(0, LOGITS, logs))
        self.incomes = incomes * np.maximum(1 - zeros / ranks, 0) - 500 * np.maximum(
            losses - ranks, 0
        )
        amounts = self.incomes * ranks * expit(-LOGITS) * (LOGITS[1] - LOGITS[0])
        self.mean, self.below = amounts.sum(), (np.cumsum(amounts) - amounts / 2) / amounts.sum()

    def lorenz(self, ranks):
        return np.interp(logit(ranks), LOGITS, self.below)

    def to_groups(self, ranks=FOUR_RANKS):
        population_shares, shares = (
            np.diff(np.r_[0, cuts, 1]) for cuts in (ranks, self.lorenz(ranks))
        )
        shares = np.where(np.abs(shares) < 1e-12, 0.0, shares)
        return Groups(
            population_shares, shares, self.mean, np.interp(logit(ranks), LOGITS, self.incomes)
        )


def compute_top_share(fit):
    return 1 - fit.distribution.lorenz(0.999)


@pytest.mark.parametrize(
    "source", [SyntheticRegister(), SyntheticRegister(0.45), SyntheticRegister(0.15, losses=0.03)]
)
def test_register_is_detected_and_top_share_is_recovered(source):
    fit, truth = TableFit(source.to_groups()), 1 - source.lorenz(0.999)
    assert fit.result.details.origin == "register"
    assert fit["pr_register"] > 0.9
    assert not fit.result.warnings
    assert compute_top_share(fit) == pytest.approx(truth, rel=0.025)
    _, low, high = fit.distribution.lorenz(0.999, interval=True)
    assert low < 1 - truth < high
    assert 1 - fit.distribution.lorenz(0.95) == pytest.approx(1 - source.lorenz(0.95), rel=0.002)
    assert compute_top_share(TableFit(source.to_groups(), model=SURVEY)) < compute_top_share(fit)


def test_sample_percentiles_are_classified_as_survey():
    incomes = np.sort(SinghMaddala(2.0, 2.0).quantile(np.random.default_rng(0).random(4000)))
    shares = incomes.reshape(100, -1).sum(axis=1) / incomes.sum()
    table = Groups(np.full(100, 0.01), shares, incomes.mean())
    fit = TableFit(table)
    assert fit["pr_register"] < 0.5
    assert fit.result.details.origin == "survey"
    assert compute_top_share(fit) == pytest.approx(
        compute_top_share(TableFit(table, model=SURVEY)), rel=0.02
    )


def test_ambiguous_origin_mixes_both_priors_and_stores_mixture():
    table = replace(SyntheticRegister().to_groups(), upper=None)
    fit = TableFit(table)
    probability = fit["pr_register"]
    assert 0.1 < probability < 0.9
    assert any("could be a survey's or a register's" in note for note in fit.result.notes)
    survey, register = (
        compute_top_share(TableFit(table, model=model)) for model in (SURVEY, REGISTER)
    )
    weight = (compute_top_share(fit) - survey) / (register - survey)
    assert weight == pytest.approx(probability, abs=0.15)
    np.testing.assert_allclose(fit.distribution.measure("gini", draws=True), fit.draws["gini"])
    assert np.ptp(fit.distribution.lorenz(0.99, draws=True)) < 1e-9


@pytest.mark.parametrize(
    "table",
    [
        SyntheticRegister().to_groups(np.arange(1, 10) / 10),
        replace(SyntheticRegister().to_groups(), n=5000),
    ],
    ids=["no tail", "a sample"],
)
def test_origin_defaults_to_survey_unless_specified(table):
    fit = TableFit(table)
    assert "pr_register" not in fit.rows
    assert fit.draws.equals(TableFit(table, model=SURVEY).draws)
    explicit = TableFit(table, model=REGISTER)
    assert (fit.result.details.origin, explicit.result.details.origin) == (
        "survey",
        "register",
    )
    assert compute_top_share(explicit) > compute_top_share(fit)


def test_anchored_correction_uses_survey_prior():
    table = SyntheticRegister().to_groups()
    anchor = TableSource(Spec(), Unit({}, table), np.inf, {}).build_anchor(np.random.default_rng(0))
    reported = 1 - anchor.survey.distribution.lorenz(np.array([0.999])).mean()
    assert reported == pytest.approx(compute_top_share(TableFit(table, model=SURVEY)), rel=0.01)


def test_pareto_interpolation_is_exact_for_pareto_and_approximate_otherwise():
    ranks, query_ranks = np.array([0.1, 0.5, 0.9, 0.99]), np.array([0.3, 0.7, 0.95, 0.98])
    knots, x = -np.log1p(-ranks), -np.log1p(-query_ranks)
    actual = interpolate_quantiles(knots, np.exp(knots / 2), 2 * np.exp(-knots / 2), x)
    assert actual == pytest.approx(np.exp(x / 2), rel=1e-10)
    reference = SinghMaddala(2.0, 1.0)
    actual = interpolate_quantiles(
        knots, reference.quantile(ranks), reference.mean * (1 - reference.lorenz(ranks)), x
    )
    assert actual == pytest.approx(reference.quantile(query_ranks), rel=0.02)


def test_pareto_blend_is_linear_in_weight_and_preserves_group_means():
    grid = RankGrid(np.array([0, 0.1, 0.5, 0.9, 0.99, 1]), 1.0, GridLayout(max_logit=20.0))
    state = grid.compute_states(0.4 * grid.logits[:, None])[:, 0]
    state[1:] += 0.3 * np.sin(2 * grid.middles)
    blended = [mix_with_pareto(grid, state, np.full(4, True), weight) for weight in (0.5, 1.0)]
    before, half, full = grid.compute_incomes(np.transpose([state, *blended])).T
    assert np.abs(full / before - 1).max() > 0.01
    assert half == pytest.approx((before + full) / 2, rel=1e-6)
    assert grid.group_means @ half == pytest.approx(grid.group_means @ before, rel=2e-3)
