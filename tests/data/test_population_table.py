"""The per-unit values that pooling reads."""

import incomeabc


def test_year_resolves_to_by_column_with_year_suffix():
    data = {
        "country": ["A", "B", "A", "B"],
        "survey_year": [2010, 2010, 2020, 2020],
        "people": [1, 3, 2, 2],
        "average": [10.0, 20.0, 30.0, 50.0],
    } | {f"q{k}": [share] * 4 for k, share in enumerate([7, 12, 17, 23, 41])}
    table = {"income_share": [f"q{k}" for k in range(5)], "overall_mean": "average"}
    spec = {
        "data": table | {"by": ["country", "survey_year"]},
        "pool": {"population": "people", "within": ["year"]},
    }
    pooled = incomeabc.pool(incomeabc.fit(spec, data=data, jobs=1, quiet=True)).summary()
    means = pooled.filter(quantity="mean").sort("year")
    assert means["estimate"].round(2).to_list() == [17.5, 40.0]
