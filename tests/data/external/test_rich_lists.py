import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

AMOUNT = {"amount": "worth"}


@pytest.fixture
def top_incomes(population):
    return population.distribution.isf((np.arange(40) + 0.5) / population.size)


def test_list_is_sorted_and_scaled_with_population_from_weights(joined, top_incomes):
    frame = {"worth": [np.nan, *top_incomes[::-1] / 1e6]}
    (unit,) = joined("rich_list", frame, AMOUNT | {"scale": 1e6})
    assert_allclose(unit.rich_list.amounts, top_incomes)
    assert (unit.rich_list.population, unit.rich_list.sd) == (pytest.approx(1e6), 0.2)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"weight": "w", "imputation": "Y1"}, 1e6),
        ({"weight": "WGT", "imputation": "Y1"}, 125e6),
        ({"weight": "WGT", "filter": "Y1 = 1"}, 125e6),
        ({"weight": "WGT * 5", "filter": "Y1 = 1"}, 125e6),
        ({"weight": "WGT"}, 125e6),
    ],
)
def test_the_population_counts_debtors_and_each_imputation_once(
    joined, population, top_incomes, data, expected
):
    survey = pl.DataFrame(population.make_survey()).join(
        pl.DataFrame({"Y1": range(1, 6)}), how="cross"
    )
    survey = survey.with_columns(pl.col("y") - 8000, WGT=pl.col("w") * 25)
    (unit,) = joined("rich_list", {"worth": top_incomes}, AMOUNT, survey, **data)
    assert unit.rich_list.population == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keys", "data", "message"),
    [
        ({"scale": 1e-6}, {}, "in millions"),
        ({"scale": 1e-3}, {}, "in thousands"),
        ({"scale": 1e4}, {}, "times as much as"),
        ({}, {"weight": "w / 500"}, "do not count a population"),
        ({"population": 30}, {}, "has 40 entries"),
        ({"amount": "-worth"}, {}, "row 1 of"),
    ],
)
def test_invalid_list_reports_cause(joined, top_incomes, keys, data, message):
    (unit,) = joined("rich_list", {"worth": top_incomes}, AMOUNT | keys, **data)
    assert message in unit.error


def test_list_with_several_years_is_rejected(joined, top_incomes):
    frame = {"worth": top_incomes, "Year": [2018, 2019] * 20}
    assert "mixes 2 years" in joined("rich_list", frame, AMOUNT)[0].error
    (unit,) = joined("rich_list", frame, AMOUNT | {"filter": "Year = 2019"})
    assert_allclose(unit.rich_list.amounts, top_incomes[1::2])
