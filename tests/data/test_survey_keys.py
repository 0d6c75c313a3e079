"""Reading of replicate weights, imputations, frequencies, equivalence scales and coding."""

import numpy as np
import polars as pl
import pytest

from incomeabc.errors import SpecError
from incomeabc.measures.design import compute_design_covariance

RNG = np.random.default_rng(4)
INCOME, WEIGHT = RNG.lognormal(10, 0.6, 60), RNG.uniform(50, 150, 60)
REPLICATES = WEIGHT * RNG.choice([0.5, 1.5], (12, 60))
MEANS = REPLICATES @ INCOME / REPLICATES.sum(axis=1)
SQUARES = np.square(MEANS - np.average(INCOME, weights=WEIGHT))
SURVEY = pl.DataFrame({"id": range(60), "y": INCOME, "wt": WEIGHT, "wt_flag": 1})
COLUMNS = {f"wt{k + 1}": values for k, values in enumerate(REPLICATES)}
TEXT = SURVEY.with_columns(**COLUMNS).write_csv()


def compute_mean_variance(unit):
    return compute_design_covariance(unit.data, unit.data.income[:, None]).item()


@pytest.mark.parametrize(
    ("keys", "variance"),
    [
        ({"method": "acs"}, 4 * SQUARES.mean()),
        ({"method": "jk1"}, 11 * SQUARES.mean()),
        ({"method": "jk2"}, SQUARES.sum()),
        ({"method": "brr"}, SQUARES.mean()),
        ({"method": "fay", "rho": 0.3}, SQUARES.mean() / 0.49),
        ({"method": "bootstrap"}, MEANS.var(ddof=1)),
        ({"scale": list(range(12))}, np.arange(12) @ SQUARES),
        ({"scale": 0.5, "centre": "mean"}, 6 * MEANS.var()),
    ],
)
def test_replicate_scheme_scales_and_pattern_excludes_main_weight(unit, keys, variance):
    result = unit(TEXT, income="y", weight="wt", replicates={"columns": "WT*", **keys})
    assert compute_mean_variance(result) == pytest.approx(variance)


def test_multiplicities_come_from_a_joined_file_with_blanks_for_zeros(unit, tmp_path):
    counts = RNG.poisson(1, REPLICATES.shape)
    blanked = {
        f"mm{k + 1}": [int(n) or None for n in replicate] for k, replicate in enumerate(counts)
    }
    joined = pl.DataFrame({"id": range(60), **COLUMNS, **blanked}).with_columns(
        pl.when(pl.col(f"mm{k}") > 0).then(f"wt{k}") for k in range(1, 13)
    )
    joined.reverse().write_csv(tmp_path / "rw.csv")
    result = unit(
        SURVEY.write_csv(),
        income="y",
        weight="wt",
        join={"path": tmp_path / "rw.csv", "on": "id"},
        replicates={"columns": "wt*", "multiplicity": "mm*", "method": "scf"},
    )
    means = [np.average(INCOME, weights=replicate) for replicate in REPLICATES * counts]
    assert compute_mean_variance(result) == pytest.approx(np.var(means, ddof=1))


def test_design_is_invariant_to_row_order(unit, bits):
    frame = SURVEY.with_columns(y=pl.col("id") % 3 + 1, wt=1.0, g=pl.col("id") % 2, **COLUMNS)
    keys = {"income": "y", "subgroups": "g", "replicates": {"columns": "wt*", "method": "brr"}}
    first, second = (unit(f.write_csv(), weight="wt", **keys) for f in (frame, frame.reverse()))
    assert bits(first.data.design) == bits(second.data.design)
    assert bits(first.data.subgroups["g"]) == bits(second.data.subgroups["g"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": "rep*", "method": "brr"}, "no column matches"),
        ({"columns": "wt*"}, "`method` or `scale`"),
        ({"columns": "wt*", "method": "fay"}, "needs `rho`"),
        ({"columns": "wt*", "scale": [1, 2]}, "2 of these, for 12"),
    ],
)
def test_invalid_replicate_scheme_is_rejected(load, keys, message):
    with pytest.raises(SpecError, match=message):
        load(TEXT, income="y", weight="wt", replicates=keys)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (
            "y,r1,r2\n1,1,2\n2,1,\n3,1,0\n",
            {"replicates": {"columns": "r*", "method": "brr"}},
            "row 3 of table.csv: the replicate weight r2 is missing",
        ),
        ("y,m\n1,1\n2,1\n3,1\n4,2\n5,2\n", {"imputation": "m"}, "a whole copy"),
        ("y,k\n1,2\n2,1.5\n", {"frequency": "k"}, "in whole numbers"),
        ("y,g\n1,a\n2,\n3,b\n", {"subgroups": "g"}, "`data.subgroups.g` is blank"),
    ],
)
def test_invalid_rows_fail_unit(unit, text, keys, message):
    assert message in unit(text, income="y", **keys).error


def test_frequency_table_equals_expanded_records(unit, bits):
    table = unit("y,k\n5,2\n9,0\n7,3\n", income="y", frequency="k")
    assert bits(table) == bits(unit("y\n5\n5\n7\n7\n7\n", income="y"))


@pytest.mark.parametrize(
    ("keys", "divisors"),
    [
        ({"scale": "square-root"}, [1, 2, 1]),
        ({"scale": "per-head"}, [1, 4, 1]),
        ({"scale": "modified-oecd", "children": "c"}, [1, 2.1, 1]),
        ({"scale": "oecd", "children": "c"}, [1, 2.7, 1]),
    ],
)
def test_equivalence_scales(unit, keys, divisors):
    scale = {"size": "n", "weighting": "persons", **keys}
    data = unit("y,n,c\n10,1,0\n100,4,2\n900,1,1\n", income="y", equivalence=scale).data
    assert data.income == pytest.approx(np.array([10, 100, 900]) / divisors)
    assert data.weight.tolist() == [1, 4, 1]


def test_lis_coding(unit):
    text = "y\n" + "\n".join(map(str, [-5, 0, 100, 100, 100, 150, 200, 200, 200, 90_000]))
    # The quartiles are 100 and 200, so the limits lie three doublings beyond them.
    assert unit(text, income="y", coding="lis").data.income[[0, 1, -1]] == pytest.approx(
        [12.5, 12.5, 1600]
    )
    older = unit(text, income="y", coding="lis-median").data.income
    assert older[[0, -1]] == pytest.approx([0.01 * 91_045 / 9, 1500])


def test_unused_id_like_column_causes_no_error(unit, tmp_path):
    frame = pl.DataFrame({"y": [1.0, 2, 3], "id": [[1], [2], [3]], "hh": ["1.234", "1,5", None]})
    frame.write_parquet(tmp_path / "survey.parquet")
    result = unit(tmp_path / "survey.parquet", income="y")
    assert (result.error, result.warnings) == (None, ())
