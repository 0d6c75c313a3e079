"""The likelihood methods against Eckernkemper and Gribisch (2021) and other known answers."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import incomeabc
from incomeabc.analysis.model_comparison import compare_models
from incomeabc.data.types import Groups
from incomeabc.errors import UnitError
from tests.fitting import InProcessFit, simulate_records, to_groups
from tests.reference import EXAMPLES

QML = {"method": "qml"}


@pytest.fixture(scope="module")
def deciles(project):
    tables = {}
    for country, n, *means in pl.read_csv(project / "data_samples/povcalnet_deciles.csv").rows():
        tables[country] = Groups(
            np.full(10, 0.1), np.divide(means, sum(means)), np.mean(means), n=n
        )
    return tables


@pytest.mark.parametrize(
    ("family", "published"),
    [("gb2", 0.0009), ("beta2", 0.0062), ("singh-maddala", 0.0026), ("dagum", 0.0047)],
)
def test_table_8_for_ethiopia(deciles, family, published):
    sampler = {"method": "independence-mh", "J": 12_000}
    fitted = InProcessFit(deciles["Ethiopia"], model={"distribution": family}, sampler=sampler)
    assert fitted["share_rmse"] == pytest.approx(published, abs=1e-4)


@pytest.mark.parametrize("method", ["am"])
def test_sampler_handles_very_diffuse_priors(deciles, method):
    priors = dict.fromkeys("abpq", "lognormal(0, 100)")
    sampler = {"method": method, "likelihood": "gaussian", "J": 20_000}
    assert InProcessFit(deciles["Iraq"], priors=priors, sampler=sampler)["gini"] == pytest.approx(
        0.2955, abs=5e-4
    )


def test_nested_families_are_tested_and_ranked(deciles):
    names = ("gb2", "beta2", "singh-maddala", "dagum", "lognormal")
    fits = {
        n: InProcessFit(deciles["India Rural"], model={"distribution": n}, sampler=QML)
        for n in names
    }
    compared = compare_models({name: fitted.result for name, fitted in fits.items()}, None)
    rows = {name: {q.name: q.estimate for q in compared[name].quantities} for name in names}
    # The paper rejects every nested family for India but the Dagum.
    rejected = [name for name in names[1:4] if rows[name]["lr_p_against_gb2"] < 0.05]
    assert rejected == ["beta2", "singh-maddala"]
    assert "lr_against_gb2" not in rows["lognormal"]
    assert sorted(names, key=lambda n: rows[n]["rank"]) == sorted(
        names, key=lambda n: fits[n]["bic"]
    )
    assert fits["gb2"]["chi_square"] == pytest.approx(48, abs=0.5)
    assert fits["gb2"]["chi_square_p"] == pytest.approx(stats.chi2.sf(fits["gb2"]["chi_square"], 6))


def test_shape_estimates_are_invariant_to_scale(deciles):
    table = deciles["Peru"]
    baseline = InProcessFit(table, sampler=QML)
    for mean in (1e9, 1e-4, None):
        other = InProcessFit(replace(table, overall_mean=mean), sampler=QML)
        for name in ("a", "q", "gini", "top1_share"):
            assert other.rows[name][1:3] == pytest.approx(baseline.rows[name][1:3], rel=2e-4)
    assert not {"b", "mean", "median"} & set(other.rows)


def test_lognormal_matches_closed_form_estimates_and_errors():
    sample = simulate_records(EXAMPLES["lognormal"], 5000, "lognormal")
    fitted = InProcessFit(sample, model={"distribution": "lognormal"}, sampler=QML)
    logs = np.log(sample.income)
    assert (fitted["mu"], fitted["sigma"]) == pytest.approx((logs.mean(), logs.std()), rel=1e-5)
    assert fitted.rows["mu"].sd == pytest.approx(stats.sem(logs), rel=1e-3)
    slope = np.exp(-(logs.std() ** 2) / 4) / np.sqrt(np.pi)
    assert fitted.rows["gini"].sd == pytest.approx(slope * fitted.rows["sigma"].sd, rel=1e-4)


def test_the_weighted_gb2_reference(reference_data, tmp_path):
    data = {"path": reference_data / "reference/laeken_eusilc.csv", "income": "eqIncome"}
    data |= {"weight": "rb050", "strata": "db040", "cluster": "db030"}
    run = incomeabc.fit({"data": data, "sampler": QML}, tmp_path, quiet=True)
    quantities = run.fits[0].quantities
    values = pl.read_csv(reference_data / "reference/laeken_eusilc_values.csv")
    values = values.filter(pl.col("tool").str.contains("NumPy"), pl.col("design") != "weights_only")
    for _, name, estimate, error, _ in values.filter(pl.col("measure").str.contains("gb2")).rows():
        if error is None:
            assert quantities["log_likelihood_per_weight"].estimate >= estimate - 1e-9
        else:
            assert quantities[name.removeprefix("gb2_")][1:3] == pytest.approx(
                (estimate, error), rel=1e-3
            )


def test_a_family_at_its_limit_is_flagged():
    sample = simulate_records(EXAMPLES["weibull"], 10_000, "weibull")
    fitted = InProcessFit(to_groups(sample, 10), model={"distribution": "beta2"}, sampler=QML)
    assert any(
        "weakly identify" in warning or "no clear" in warning for warning in fitted.result.warnings
    )


def test_an_infinite_measure_is_left_empty_with_its_reason():
    sample = simulate_records(EXAMPLES["gb2"] | {"q": 0.7}, 5000, "gb2")
    fitted = InProcessFit(sample, sampler=QML, measures={"extra": "ge_2"})
    assert fitted["ge_2"] is None
    assert any("ge_2 does not exist" in note for note in fitted.result.notes)


@pytest.mark.parametrize(
    ("change", "likelihood", "message"),
    [
        ({"n": None}, None, "data.n"),
        ({}, "micro", "do not allow"),
        ({}, "order-statistics", "do not"),
    ],
)
def test_unsupported_likelihood_is_rejected(deciles, change, likelihood, message):
    with pytest.raises(UnitError, match=message):
        InProcessFit(replace(deciles["Peru"], **change), sampler=QML | {"likelihood": likelihood})


@pytest.mark.parametrize("method", ["qml", "abc-am"])
def test_too_many_groups(method):
    with pytest.raises(UnitError, match="2,000 groups are more than"):
        InProcessFit(
            simulate_records(EXAMPLES["gb2"], 9000, "gb2", groups=2000), sampler={"method": method}
        )


def test_too_few_groups():
    with pytest.raises(UnitError, match="3 groups are too few for 4"):
        InProcessFit(to_groups(simulate_records(EXAMPLES["gb2"], 900, "gb2"), 3), sampler=QML)
