import numpy as np
import pytest

from incomeabc.data.types import Design, Microdata
from incomeabc.distributions.tabulated import TabulatedDraws, pack_table
from incomeabc.measures.catalogue import parse_measure
from incomeabc.measures.sample import Sample
from incomeabc.methods.common.record_draws import draw_survey_tables, tabulate_survey

MEASURES = [parse_measure(name) for name in ("mean", "gini", "top10_share")]


def build_records(income, weight=None, cluster=None):
    order = np.argsort(income)
    weight = np.ones(income.size) if weight is None else weight[order]
    if cluster is None:
        return Microdata(income[order], weight)
    design = Design(weight, np.zeros_like(cluster), cluster[order], np.arange(income.size))
    return Microdata(income[order], weight, design=design)


def generate_incomes(kind, rng):
    smooth = rng.lognormal(10, 0.7, 4000)
    return {
        "smooth": smooth,
        "zeros": smooth * (rng.random(4000) > 0.3),
        "losses": smooth - 8000,
        "rounded": np.round(smooth, -3),
        "capped": np.minimum(smooth, 60_000),
        "five values": rng.choice([1.0, 2, 3, 5, 9], 4000),
        "large": rng.lognormal(10, 0.7, 60_000),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["smooth", "zeros", "losses", "rounded", "capped", "five values", "large"]
)
def test_the_draws_centre_on_the_weighted_sample(kind):
    rng = np.random.default_rng(1)
    income = generate_incomes(kind, rng)
    records = build_records(income, rng.uniform(1, 3, income.size))
    expected = Sample(records.income, records.weight).compute_measures(MEASURES)
    centre = TabulatedDraws(*tabulate_survey(records)).compute_measures(MEASURES, None)
    table = TabulatedDraws(*draw_survey_tables(records, 500, rng))
    pack_table(table)  # raises if the table is not a valid set of distributions
    assert table.ranks.shape[1] <= 400
    assert centre["mean"][0] == pytest.approx(expected["mean"], rel=1e-12)
    assert centre["gini"][0] == pytest.approx(expected["gini"], abs=5e-5)
    for name, draws in table.compute_measures(MEASURES, None).items():
        assert abs(draws.mean() - expected[name]) < 0.1 * draws.std()


def test_only_atoms_appear_as_exact_record_incomes():
    rng = np.random.default_rng(2)
    income = rng.lognormal(10, 0.7, 3000)
    income[:300], income[300:450] = 0.0, 12_000.0
    centre = TabulatedDraws(*tabulate_survey(build_records(income)))
    atoms = np.array([0.0, 12_000.0])
    np.testing.assert_allclose(
        centre.cdf(atoms) - centre.cdf(atoms - 1e-6), [[0.1, 0.05]], atol=1e-8
    )
    assert set(centre.incomes[0]) & set(income) == set(atoms)


def test_sd_of_mean_matches_cluster_standard_error():
    rng = np.random.default_rng(3)
    cluster = np.repeat(np.arange(60), 40)
    income = np.exp(10 + rng.normal(0, 0.3, 60)[cluster] + rng.normal(0, 0.4, cluster.size))
    weight = rng.uniform(1, 3, 60)[cluster]
    totals = np.bincount(cluster, weight * (income - np.average(income, weights=weight)))
    error = np.sqrt(60 / 59 * totals @ totals) / weight.sum()
    table = TabulatedDraws(*draw_survey_tables(build_records(income, weight, cluster), 1000, rng))
    assert table.compute_measures(MEASURES, None)["mean"].std() == pytest.approx(error, rel=0.04)


def test_mean_is_preserved_when_tail_dominates_weight():
    income = np.arange(1.0, 61)
    records = build_records(income, np.where(income > 55, 1e4, 1.0))
    mean = TabulatedDraws(*tabulate_survey(records)).compute_measures(MEASURES, None)["mean"][0]
    assert mean == pytest.approx(np.average(income, weights=records.weight))


@pytest.mark.parametrize("size", [3, 5, 7, 20, 59, 400])
@pytest.mark.parametrize("lowest", [(), (0,), (-70.5,), (-70.5, 0, 0, 0, 0), (-9.5, -8.5, -7.5, 0)])
@pytest.mark.parametrize("max_household_size", [1, 6])
def test_cells_preserve_mean_and_disclose_no_household_income(size, lowest, max_household_size):
    rng = np.random.default_rng(size)
    members = rng.integers(1, max_household_size + 1, size)
    income = np.r_[lowest, np.repeat(rng.lognormal(10, 0.7, size), members)]
    records = build_records(income, rng.uniform(1, 3, income.size))
    centre = TabulatedDraws(*tabulate_survey(records))
    pack_table(TabulatedDraws(*draw_survey_tables(records, 50, rng)))
    for multiple in (1, 2):  # the midpoint between zero and a record is half its income
        assert not np.isclose(multiple * centre.incomes.T, income[income != 0], rtol=1e-9).any()
    measures = centre.compute_measures([parse_measure("mean"), parse_measure("mld")], None)
    assert measures["mean"][0] == pytest.approx(np.average(records.income, weights=records.weight))
    assert np.isfinite(measures["mld"][0]) == (not lowest)
