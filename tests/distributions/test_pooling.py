"""The mixture's arithmetic, against closed forms and brute force."""

import numpy as np
import pytest
from scipy import stats

from incomeabc.analysis.pooling.exact_table import (
    ExactTable,
    RequestedMoments,
    SharedError,
    compute_coupled_order,
)
from incomeabc.analysis.pooling.mixing import IncomeGrid, MixtureSums, UnitContribution
from incomeabc.distributions.draws import StackedDraws
from incomeabc.distributions.ensemble import SampledEnsemble
from incomeabc.distributions.fitted import FittedDistribution
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.measures.catalogue import collect_required_integrals, select_measures

MEASURES = select_measures(["ge_2"], has_line=True)
REQUEST = RequestedMoments(collect_required_integrals(MEASURES).powers, has_line=True)
RANKS = (np.arange(400_000) + 0.5) / 400_000


def mix_units(units, populations, line=1.0, levels=None):
    tables = [ExactTable.from_draws(unit, 1.0, REQUEST, line) for unit in units]
    grid = IncomeGrid(min(t.mean[0] for t in tables), max(t.mean[0] for t in tables))
    sums = MixtureSums(grid, len(units[0]), REQUEST)
    for table, population in zip(tables, populations, strict=True):
        sums.add_unit(UnitContribution.from_table(table, grid), population)
    return sums.compute_mixture(MEASURES, levels or {})


def make_lognormal(median, sigma):
    z_scores = np.linspace(-7, 7, 2001)
    return TabulatedDraws(
        np.r_[0, stats.norm.cdf(z_scores[1:-1]), 1], median * np.exp(sigma * z_scores)
    )


def make_pareto(min_income, *alphas):
    return TabulatedDraws(np.zeros(2), np.full(2, min_income), np.array(alphas))


def compute_gini(incomes):
    incomes = np.sort(incomes)
    return 2 * (np.arange(incomes.size) + 0.5) @ incomes / incomes.size / incomes.sum() - 1


def test_lognormals_pool_to_their_closed_forms():
    medians, sigmas, shares = np.array([[1.0, 6.0, 40.0], [0.5, 0.9, 0.7], [0.5, 0.3, 0.2]])
    units = list(map(make_lognormal, medians, sigmas, strict=True))
    values = mix_units(units, 1e6 * shares, line=2.0, levels={"side": np.array([0, 0, 1])}).values
    means = medians * np.exp(sigmas**2 / 2)
    mean, amounts = shares @ means, shares * means
    # E|x − y| between two lognormals is an exchange option's price.
    spread = np.hypot(sigmas[:, None], sigmas)
    upper = stats.norm.cdf(np.log(means[:, None] / means) / spread + spread / 2)
    headcount = shares @ stats.lognorm.cdf(2.0, sigmas, scale=medians)
    group_means = np.array([amounts[:2].sum() / 0.8, means[2]])
    expected = {
        "mean": mean,
        "gini": amounts @ (2 * upper - 1) @ shares / mean,
        "gini_within": shares * amounts @ (2 * stats.norm.cdf(sigmas / 2**0.5) - 1) / mean,
        "gini_between": shares @ np.abs(means[:, None] - means) @ shares / 2 / mean,
        "mld_within": shares @ sigmas**2 / 2,
        "mld_between": np.log(mean) - shares @ np.log(means),
        "mld_between_side": np.log(mean) - np.log(group_means) @ [0.8, 0.2],
        "theil_within": amounts @ sigmas**2 / 2 / mean,
        "ge_2_between": (shares @ means**2 / mean**2 - 1) / 2,
        "atkinson_1_within": 1 - shares @ medians / mean,
        "headcount": headcount,
        "number_of_poor": 1e6 * headcount,
    }
    assert {name: values[name][0] for name in expected} == pytest.approx(expected, rel=1e-4)
    below = shares @ stats.lognorm.cdf(values["median"][0], sigmas, scale=medians)
    assert below == pytest.approx(0.5, abs=1e-5)


def test_heavy_tail_beyond_grid_preserves_gini_and_top_share():
    alphas = np.array([1.05, 1.3, 3.0])
    values = mix_units([make_pareto(5.0, *alphas), make_pareto(5.0, *alphas)], [1, 3]).values
    assert values["gini"] == pytest.approx(1 / (2 * alphas - 1), abs=1e-3)
    assert values["top1_share"] == pytest.approx(0.01 ** (1 - 1 / alphas), abs=1e-3)
    assert np.isnan(values["ge_2"]).tolist() == [True, True, False]


def test_pooled_losses_zeros_and_atoms_match_records():
    first = TabulatedDraws(
        np.array([0, 0.05, 0.2, 0.6, 0.8, 1]), np.array([-30.0, 0, 0, 10, 10, 90])
    )
    second = TabulatedDraws(np.array([0, 0.5, 0.5, 1]), np.array([2.0, 8, 20, 60]))
    table, values = mix_units([first, second], [1, 1], line=10.0)
    records = np.r_[first.quantile(RANKS)[0], second.quantile(RANKS)[0]]
    assert values["gini"][0] == pytest.approx(compute_gini(records), abs=3e-4)
    assert values["headcount"][0] == pytest.approx(0.55)  # the heap on the line is not poor
    assert table.cdf(np.array([-1e-9, 0.0]))[0] == pytest.approx([0.025, 0.1], abs=1e-6)
    assert np.isnan(values["mld"][0]) and values["mld_between"][0] > 0


def test_blend_and_stack_of_heterogeneous_tables_preserve_cdf():
    heaped = TabulatedDraws(np.array([0, 0.3, 0.7, 1]), np.array([1.0, 4, 4, 9]))
    parts = [
        ExactTable.from_draws(component, 1.0, REQUEST, 1.0)
        for component in (heaped, make_lognormal(3, 0.5))
    ]
    points = np.array([0.5, 3.999, 4.0, 7.0])
    expected = 0.25 * heaped.cdf(points) + 0.75 * stats.lognorm.cdf(points, 0.5, scale=3)
    blend = ExactTable.mix_tables(list(zip([0.25, 0.75], parts, strict=True)))
    assert blend.cdf(points) == pytest.approx(expected, abs=1e-5)
    stack = StackedDraws([heaped, make_pareto(2.0, 2.5, 4.0)])
    table = ExactTable.from_draws(stack, 1.0, REQUEST, 1.0)
    assert table.cdf(points) == pytest.approx(stack.cdf(points), abs=1e-3)


@pytest.mark.parametrize("correlation", [0.0, 0.5, 1.0])
def test_correlated_uncertainty_persists_in_average(correlation):
    tops = 10 + stats.norm.ppf((np.arange(400) + 0.5) / 400)
    unit = ExactTable.from_draws(
        TabulatedDraws(np.array([0, 1.0]), np.c_[0 * tops, tops]), 1.0, RequestedMoments(), None
    )
    rng, shared = np.random.default_rng(0), SharedError("table", correlation)
    orders = [compute_coupled_order(unit, 400, shared, 1, rng) for _ in range(50)]
    assert all(sorted(order) == list(range(400)) for order in orders)
    variance = tops[orders].mean(axis=0).var()
    assert variance == pytest.approx(correlation + (1 - correlation) / 50, rel=0.2)


def test_scaled_distribution_matches_scaled_incomes():
    def make_distribution(factor):
        table = TabulatedDraws(
            np.array([0, 0.9]), factor * np.array([[1, 9.0], [2, 7]]), np.full(2, 3.0)
        )
        return FittedDistribution(lambda: SampledEnsemble(table), poverty_line=4 * factor)

    scaled, expected = make_distribution(1).scaled(2.5), make_distribution(2.5)
    for name in ("mean", "median", "theil", "atkinson_2", "top10_share", "watts"):
        for form in ({}, {"draws": True}):
            assert scaled.measure(name, **form) == pytest.approx(expected.measure(name, **form))
    for curve, points in {"cdf": [6, 30], "pdf": [6, 30], "quantile": [0.3, 0.95]}.items():
        assert getattr(scaled, curve)(points) == pytest.approx(getattr(expected, curve)(points))
