import numpy as np
import polars as pl
import pytest
from scipy import special

from incomeabc.data.types import Brackets, Groups
from incomeabc.distributions.lorenz_curves import BetaLorenz, LorenzFit, QuadraticLorenz
from incomeabc.errors import UnitError
from incomeabc.measures.catalogue import parse_measure
from tests.methods.grouped_gp.tables import BOUNDS, TENTHS, TableFit

RANKS = np.arange(11) / 10


def fit_shares(lorenz, distribution, line=None):
    data = Groups(TENTHS, np.diff(lorenz), 100.0)
    return TableFit(data, line, model={"distribution": distribution})


def test_the_quadratic_curve_gives_datts_closed_forms():
    a, b, c, line = 0.89, -1.45, 0.2, 0.8
    e = -(a + b + c + 1)
    m, n = b**2 - 4 * a, 2 * b * e - 4 * c
    r = np.sqrt(n**2 - 4 * m * e**2)

    def lorenz(p):
        return -(b * p + e + np.sqrt(m * p**2 + n * p + e**2)) / 2

    headcount = -(n + r * (b + 2 * line) / np.sqrt((b + 2 * line) ** 2 - m)) / (2 * m)
    gap = headcount - lorenz(headcount) / line
    roots = np.log((1 - headcount * 2 * m / (r - n)) / (1 + headcount * 2 * m / (r + n)))
    squares = (a * headcount + b * lorenz(headcount) - r / 16 * roots) / line**2
    fit = fit_shares(lorenz(RANKS), "world-bank", 100 * line)
    assert [fit[f"quadratic_{name}"] for name in "abc"] == pytest.approx([a, b, c])
    actual = [fit[name] for name in ("headcount", "poverty_gap", "poverty_severity")]
    assert actual == pytest.approx([headcount, gap, 2 * gap - headcount - squares], abs=1e-8)
    recomputed = fit.distribution.ensemble.estimate_measures(
        [parse_measure("headcount")], 100 * line
    )
    assert recomputed["headcount"].estimate == fit["headcount"]


def test_the_beta_curve_gives_its_closed_form_gini():
    fit = fit_shares(RANKS - 0.56 * RANKS**0.95 * (1 - RANKS) ** 0.58, "world-bank")
    assert fit["gini"] == pytest.approx(2 * 0.56 * special.beta(1.95, 1.58), abs=1e-9)
    assert "beta curve" in fit.result.notes[0]
    assert not fit.result.warnings


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        (QuadraticLorenz(0.89, -2.2, 0.2), "start at zero"),
        (QuadraticLorenz(1.2, -1.45, -0.05), "negative"),
        (QuadraticLorenz(0.6, -1.45, 0.2), "ends at 0.800"),
        (BetaLorenz(0.9, 0.8, 0.5), "negative"),
        (BetaLorenz(0.6, 1.2, 0.5), "not convex"),
    ],
)
def test_validity_checks(curve, message):
    assert message in curve.find_violation()


def test_invalid_curve_warns_and_valid_curve_is_preferred():
    lorenz = RANKS - 0.8 * RANKS**1.03 * (1 - RANKS) ** 0.6
    assert "not convex" in fit_shares(lorenz, "beta-lorenz").result.warnings[0]
    fit = fit_shares(lorenz, "world-bank")
    assert fit["beta_sse"] < fit["quadratic_sse"]
    assert fit["gini"] == fit_shares(lorenz, "quadratic-lorenz")["gini"]
    assert not fit.result.warnings


def test_counts_without_amounts_are_rejected():
    with pytest.raises(UnitError, match="mean or income share"):
        TableFit(Brackets(np.ones(13), BOUNDS), model={"distribution": "beta-lorenz"})


def test_grouped_data_reproduce_world_bank_estimates(reference_data):
    """The World Bank publishes the deciles of its fitted curve, so refitting them must reproduce
    its estimates.
    """
    rows = pl.read_csv(reference_data / "pip/pip.csv", infer_schema_length=None)
    rows = rows.filter(distribution_type="group").drop_nulls(["decile1", "median"])
    assert rows.height > 50
    for row in rows.iter_rows(named=True):
        shares = np.cumsum([row[f"decile{k}"] for k in range(1, 10)])
        choice = LorenzFit("world-bank", RANKS[1:-1], shares, row["mean"])
        actual = choice.estimate_measures([parse_measure("gini"), parse_measure("median")], None)
        # For the beta curve the Bank uses Simpson's rule on a thousand steps.
        assert actual["gini"].estimate == pytest.approx(row["gini"], abs=1e-4)
        assert actual["median"].estimate == pytest.approx(row["median"], rel=1e-6)
        assert choice.select_inequality_curve().compute_coarse_mld() == pytest.approx(
            row["mld"], abs=1e-6
        )
