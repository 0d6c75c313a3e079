import numpy as np
import pytest

from incomeabc.data.types import Groups, Unit
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.methods.common import table_fit
from incomeabc.spec.root import Spec
from tests.methods.grouped_gp.tables import TENTHS, SinghMaddala, TableFit

TYPICAL = SinghMaddala(2.0, 1.2)
EDGES = np.r_[np.arange(1, 100) * 1000, *(100_000 - k * np.arange(9, 0, -1) for k in (100, 10, 1))]


@pytest.fixture(scope="module")
def incomes():
    """Synthetic, with 38% of zeros and half of the answers rounded."""
    rng = np.random.default_rng(0)
    exact = TYPICAL.quantile(rng.random(100_000)) * (rng.random(100_000) > 0.38)
    return np.sort(np.where(rng.random(exact.size) < 0.5, exact.round(-1), exact))


def build_percentiles(incomes):
    starts = np.r_[0, EDGES]
    shares = np.diff(starts, append=incomes.size) / incomes.size
    amounts = np.add.reduceat(incomes, starts) / incomes.sum()
    return Groups(shares, amounts, incomes.mean(), incomes[EDGES])


def test_fine_table_with_zeros_and_heaping_is_matched_without_warning(incomes):
    fit = TableFit(build_percentiles(incomes), sampler={"J": 100})
    lorenz = np.cumsum(incomes) / incomes.sum()
    assert fit.result.converged and not fit.result.warnings
    assert fit["gini"] == pytest.approx(1 - (2 * lorenz.sum() - 1) / incomes.size, abs=2e-5)
    draws = fit.distribution.lorenz(EDGES / incomes.size, draws=True)
    assert np.abs(draws - lorenz[EDGES - 1]).max() < 1e-9


def test_shape_is_fitted_to_coarsened_table(incomes):
    unit = Unit({}, build_percentiles(incomes))
    assert 15 < table_fit.GroupedGpFitter(Spec(), unit).table.shape_edges.size < 40


def test_unconverged_shape_warns_only_with_wide_group(incomes):
    def collect_warnings(groups):
        return table_fit.GroupedGpFitter(Spec(), Unit({}, groups)).check_convergence(
            converged=False
        )

    assert not collect_warnings(build_percentiles(incomes))
    assert (
        collect_warnings(TYPICAL.to_groups(10))
        == collect_warnings(TYPICAL.to_groups(100))
        == [make_diagnostic("grouped.not_smooth")]
    )


@pytest.mark.parametrize(("line", "poor"), [(6.0, 0.0), (8.0, 1.0)])
def test_equal_shares_give_point_mass_at_mean(line, poor):
    fit = TableFit(Groups(TENTHS, TENTHS, 7.0), line)
    actual = [fit[name] for name in ("gini", "mld", "top1_share", "median", "headcount")]
    assert actual == pytest.approx([0, 0, 0.01, 7, poor], abs=1e-12)
    assert fit.compute_quantiles([0.001, 0.999]) == pytest.approx(7.0)
    assert ["same mean" in warning for warning in fit.result.warnings] == [True]


def test_equal_shares_without_a_mean_give_no_amounts():
    fit = TableFit(Groups(TENTHS, TENTHS, None))
    assert fit["gini"] == pytest.approx(0, abs=1e-12) and "median" not in fit.rows
