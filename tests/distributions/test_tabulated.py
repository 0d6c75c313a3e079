from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

from incomeabc import InputError, load_run
from incomeabc.distributions.tabulated import TabulatedDraws, pack_table, unpack_table
from incomeabc.measures.catalogue import parse_measure, select_measures
from incomeabc.measures.integrals import RequiredIntegrals
from incomeabc.measures.summary import build_normal_quantity
from incomeabc.report.gallery import plot_named_figure
from incomeabc.report.page import build_page
from incomeabc.report.tables import apply_request, render_tables
from incomeabc.results.details import FitDetails
from incomeabc.results.fit import Fit
from incomeabc.results.posterior import QuantilePosterior
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.results.request import SummaryRequest
from incomeabc.storage.directory_store import FitDirectory
from tests.storage.test_released_formats import StoredRun

# Losses, an atom at zero, a jump from 4 to an atom at 6.1, and a Pareto tail above 10.
RANKS = np.array([0, 0.05, 0.15, 0.5, 0.5, 0.6, 0.9])
INCOMES = np.array([-2, 0, 0, 4, 6.1, 6.1, 10])
IRREGULAR_TABLE = TabulatedDraws(RANKS, INCOMES, np.array([3.0]))


def quantile(rank):
    return np.interp(rank, RANKS, INCOMES) if rank < 0.9 else 10 * (10 * (1 - rank)) ** (-1 / 3)


def integrate_over_ranks(function, end=1.0):
    kinks = RANKS[end > RANKS]
    return integrate.quad(lambda p: function(quantile(p), p), 0, end, points=kinks, limit=200)[0]


def make_random_tables(count=400):
    rng = np.random.default_rng(1)
    ranks = np.cumsum(rng.gamma(500 * np.diff(RANKS, append=1), size=(count, 7)), axis=1)
    incomes = np.where(INCOMES == 6.1, 6.1, INCOMES * rng.uniform(0.9, 1.1, (count, 1)))
    ranks = np.c_[np.zeros(count), ranks[:, :-1] / ranks[:, -1:]]
    return TabulatedDraws(ranks, incomes, rng.uniform(2.5, 3.5, count))


def test_losses_atoms_jumps_and_a_pareto_top():
    points = np.array([-3, -1, -1e-9, 0, 5, 6.1, 20, np.inf])
    np.testing.assert_allclose(
        IRREGULAR_TABLE.cdf(points), [[0, 0.025, 0.05, 0.15, 0.5, 0.6, 0.9875, 1]], 1e-7
    )
    np.testing.assert_allclose(IRREGULAR_TABLE.pdf(points[[0, 1, 4, 6]]), [[0, 0.025, 0, 0.001875]])
    ranks = np.array([0, 0.1, 0.3, 0.55, 0.9, 0.999])
    np.testing.assert_allclose(
        IRREGULAR_TABLE.quantile(ranks)[0], [quantile(rank) for rank in ranks]
    )
    mean = integrate_over_ranks(lambda y, p: y)
    lorenz = [integrate_over_ranks(lambda y, p: y, rank) / mean for rank in ranks[1:]]
    np.testing.assert_allclose(IRREGULAR_TABLE.lorenz(ranks[1:])[0], lorenz, 1e-7)
    for line in (6.1, 15):
        result = IRREGULAR_TABLE.compute_measures(select_measures(["ge_2"], has_line=True), line)
        headcount = 0.5 if line < 10 else 1 - 0.1 / 1.5**3
        assert result["headcount"] == pytest.approx(headcount)
        assert result["poverty_gap"] == pytest.approx(
            integrate_over_ranks(lambda y, p, z=line: 1 - y / z, headcount)
        )
    assert result["gini"] == pytest.approx(
        integrate_over_ranks(lambda y, p: (2 * p - 1) * y) / mean
    )
    assert result["ge_2"] == pytest.approx(
        (integrate_over_ranks(lambda y, p: y * y) / mean**2 - 1) / 2
    )
    assert np.isnan([result["mld"], result["theil"], result["watts"]]).all()


@pytest.mark.parametrize("min_income", [-1.0, 0.0, 0.5])
def test_moments_of_many_draws_with_losses_zeros_or_neither(min_income):
    """Compare uniform incomes on a fine grid with one empty cell against closed forms."""
    ranks = np.sort(np.r_[0.0, 0.0, np.linspace(0.1, 1, 2000)])
    tops = np.array([[3.0], [7.0]])
    incomes = np.c_[
        -5 + 0 * tops, min_income + 0 * tops, np.linspace(min_income, tops[:, 0], 2000).T
    ]
    powers = (-1.0, 0.5, 1.5, 2.0, 3.0)
    result = TabulatedDraws(ranks, incomes).compute_integrals(RequiredIntegrals(powers=powers), 2.0)

    def compute_expectation(function, top, below=np.inf):
        area = integrate.quad(function, min_income, min(top, below))[0]
        return 0.1 * function(min_income) + 0.9 * area / (top - min_income)

    for draw, top in enumerate(tops[:, 0]):
        for power in powers:
            if min_income < 0 and power not in (2, 3):
                assert np.isnan(result.power_mean[power][draw])
            elif min_income == 0 and power < 0:
                assert result.power_mean[power][draw] == np.inf
            else:
                expected = compute_expectation(lambda y, k=power: y**k, top)
                assert result.power_mean[power][draw] == pytest.approx(expected)
        squared = compute_expectation(lambda y: (y / 2) ** 2, top, 2.0)
        assert result.poverty.squared_ratio[draw] == pytest.approx(squared)
        logs = [result.mean_log[draw], result.poverty.log_ratio[draw]]
        if min_income > 0:
            expected = [
                compute_expectation(np.log, top),
                compute_expectation(lambda y: np.log(y / 2), top, 2.0),
            ]
            assert logs == pytest.approx(expected)
        else:
            np.testing.assert_equal(logs, [np.nan if min_income else -np.inf] * 2)


def test_groups_preserve_means_and_atoms():
    shares, means = np.array([0.1, 0.1, 0.2, 0.2, 0.3, 0.1]), np.array([0, 1, 5, 5, 6, 30.0])
    table = TabulatedDraws.from_groups(shares, means)
    lorenz = np.cumsum(shares * means) / (shares @ means)
    np.testing.assert_allclose(table.lorenz(np.cumsum(shares)[:-1])[0], lorenz[:-1], atol=1e-12)
    np.testing.assert_allclose(table.cdf(np.array([-1e-9, 0, 4.999, 5]))[0], [0, 0.1, 0.2, 0.6])
    assert not table.compute_measures([parse_measure("mld"), parse_measure("ge_2")], None)


def test_packing_halves_size_and_preserves_atoms_and_extreme_ranks():
    table = make_random_tables()
    unpacked = unpack_table(pack_table(table))
    np.testing.assert_allclose(unpacked.incomes, table.incomes, rtol=1e-7)
    np.testing.assert_allclose(unpacked.ranks, table.ranks, atol=1e-7)
    np.testing.assert_array_equal(unpacked.incomes[:, 4:6], 6.1)
    extreme = TabulatedDraws([[0, 0.5, 1 - 1e-10, 1], [0, 0.4, 1 - 2e-10, 1]], [1, 2, 1e4, 2e4])
    np.testing.assert_allclose(
        1 - unpack_table(pack_table(extreme)).ranks[:, 2], [1e-10, 2e-10], rtol=1e-5
    )
    assert pack_table(table).estimated_size() < 0.6 * (table.ranks.nbytes + table.incomes.nbytes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"incomes": INCOMES[::-1]}, "never fall"),
        ({"incomes": INCOMES[1:]}, "same nodes"),
        ({"tail_index": None}, "end at rank 1"),
    ],
)
def test_packing_rejects_invalid_table(change, message):
    with pytest.raises(ValueError, match=message):
        pack_table(replace(IRREGULAR_TABLE, **change))


def store_fit(directory, output, **details):
    store = FitDirectory(directory, "unit/model")
    store.write_output(0, output)
    rows = [build_normal_quantity("gini", 0.45, 0.01)]
    result = FitResult("new", rows, details=FitDetails(**details), posterior=QuantilePosterior())
    return Fit("run", "new", {}, result, outputs=store.read_outputs)


def test_tabulated_output_suffices_for_measures_and_plots(tmp_path):
    table = make_random_tables()
    capped = replace(table, tail_index=table.tail_index + 5)
    fit = store_fit(tmp_path, TaskOutput([], population=table, reported=capped))
    np.testing.assert_allclose(
        fit.load_distribution().cdf([0, 20], draws=True), table.cdf([0, 20]), 1e-6
    )
    (result,) = apply_request(
        [fit], SummaryRequest(("headcount", "mean", "observed_mean"), poverty_line=6.1)
    )
    assert result.get_estimate("headcount") == pytest.approx(table.ranks[:, 4].mean())
    gap = (1 - table.ranks[:, -1]) * table.incomes[:, -1]
    gap *= 1 / (table.tail_index - 1) - 1 / (capped.tail_index - 1)
    assert result.get_estimate("mean") - result.get_estimate("observed_mean") == pytest.approx(
        gap.mean(), 1e-5
    )
    assert plot_named_figure([fit], "fit", None).figure.axes[0].get_xlim()[0] < -1


def test_a_method_with_estimates_alone_is_summarised_and_reported(tmp_path):
    fit = store_fit(tmp_path, TaskOutput([]))
    (result,) = apply_request([fit], SummaryRequest(("gini", "theil"), level=0.5))
    assert result.quantities["gini"].upper == pytest.approx(0.45 + 0.006745, abs=1e-4)
    assert "theil left empty" in result.request_warnings[0] and b"0.450" in render_tables([fit])
    assert not build_page([fit], [], [], 1, None, None).messages
    with pytest.raises(InputError, match="estimates alone"):
        fit.load_distribution().quantile(0.5)


def test_censored_fit_without_groups_keeps_measures_and_advises_refit(tmp_path):
    directory = StoredRun("ef0d817", "censored_lognormal", "folders").extract_to(tmp_path)
    d = load_run(directory).fits[0].load_distribution()
    assert d.estimate_measures([parse_measure("gini"), parse_measure("ge_2")], None).keys() == {
        "gini"
    }
    with pytest.raises(InputError, match="fit --force"):
        d.cdf(1)
