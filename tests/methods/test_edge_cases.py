"""Edge-case data that could give a wrong result without a warning."""

import numpy as np
import polars as pl
import pytest

import incomeabc

pytestmark = pytest.mark.filterwarnings("ignore:.*left empty")

BRACKETS = {"lower": [0, 10, 20, 35, 60], "upper": [10, 20, 35, 60, None]}
BOUNDS = {"kind": "brackets", "lower": "lower", "upper": "upper", "count": "count"}
PARETO = {"distribution": "bulk-pareto"}


@pytest.fixture
def fit_columns(tmp_path):
    def run(columns, data, name="run", **spec):
        pl.DataFrame(columns).write_csv(tmp_path / f"{name}.csv")
        spec["data"] = data | {"path": tmp_path / f"{name}.csv"}
        return incomeabc.fit(spec, tmp_path / name, quiet=True)

    return run


def simulate_incomes(n):
    return np.random.default_rng(1).lognormal(9.7, 0.6, n)


def test_a_closed_top_group_caps_incomes(fit_columns):
    table = {"mean": [6, 15, 27, 45, 80], "upper": [10, 20, 35, 60, 100]}
    data = {"kind": "groups", "mean": "mean", "upper": "upper"}
    actual = fit_columns(table, data, measures={"extra": "quantile_0.999"}).fits[0].quantities
    assert 80 < actual["quantile_0.999"].upper <= 100


@pytest.mark.parametrize(
    ("counts", "extra_keys", "message"),
    [
        ([100, 300, 300, 200, 100], {"overall_mean": 360}, "one currency and period"),
        ([1, 2, 3, 4, 990], {}, "so poorly known"),
    ],
)
def test_an_implausible_open_top_is_flagged(fit_columns, counts, extra_keys, message):
    assert message in " ".join(
        fit_columns(BRACKETS | {"count": counts}, BOUNDS | extra_keys).fits[0].result.warnings
    )


def test_lorenz_resummary_uses_fitted_groups(fit_columns):
    model, data = {"distribution": "world-bank"}, {"income": "y"}
    run = fit_columns(
        {"y": simulate_incomes(70)}, data, model=model, measures={"poverty_line": 15_000}
    )
    headcount = run.summary(poverty_line=15_001).filter(quantity="headcount")["estimate"].item()
    assert headcount == pytest.approx(run.fits[0].quantities["headcount"].estimate, abs=1e-3)


def test_an_impossible_gini_fails_the_unit(fit_columns):
    shares = {"s": [0.05, *[0.2375] * 4]}
    run = fit_columns(shares, {"income_share": "s"}, model={"distribution": "quadratic-lorenz"})
    assert "no valid Lorenz curve" in run.fits[0].reason


def test_groups_of_single_records_are_never_stored(fit_columns):
    run = fit_columns(
        {"y": simulate_incomes(100)},
        {"income": "y", "groups": 100},
        sampler={"likelihood": "robust"},
    )
    assert "confidential" in run.fits[0].reason


def test_degenerate_threshold_range_equals_fixed_threshold(fit_columns):
    spec = {"priors": {"alpha": "gamma(shape=100, mean=2.5)"}, "sampler": {"J": 2000}}
    ranged, fixed = (
        fit_columns(
            {"y": simulate_incomes(200)}, {"income": "y"}, key, model=PARETO | {key: value}, **spec
        ).fits[0]
        for key, value in (("threshold_range", [0.95, 0.995]), ("threshold_rank", 0.95))
    )
    assert ranged.quantities["alpha"][1] == pytest.approx(fixed.quantities["alpha"][1], abs=0.05)


def test_new_poverty_line_at_atom_excludes_atom(fit_columns):
    y = simulate_incomes(4000)
    y[(y > 9000) & (y < 14_000)] = 12_000
    weight = np.random.default_rng(2).lognormal(0, 0.5, y.size)
    spec = {"model": PARETO | {"threshold_rank": 0.95}, "sampler": {"method": "qml"}}
    run = fit_columns({"y": y, "w": weight}, {"income": "y", "weight": "w"}, **spec)
    actual = run.summary(poverty_line=12_000).filter(quantity="headcount")["estimate"].item()
    assert actual == pytest.approx(np.average(y < 12_000, weights=weight), abs=0.004)
