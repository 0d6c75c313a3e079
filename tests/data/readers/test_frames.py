"""An in-memory table loads bit-identically to the same table in a file."""

from decimal import Decimal

import numpy as np
import polars as pl
import pyarrow
import pytest

from incomeabc.data.load import load_dataset
from incomeabc.errors import InputError
from incomeabc.spec.load import load_spec

pd = pytest.importorskip("pandas")

KEYS = {"by": ["country", "year"], "income": "y", "weight": "w", "filter": "country <> 'XX'"}
TABLE = {
    "country": ["NA", "ES", "XX"] * 8,
    "year": [2018] * 12 + [2019] * 12,
    "y": [None, *(1.125 + 7 * k for k in range(23))],
    "w": list(range(1, 25)),
}
INCOMES = np.array(TABLE["y"], dtype=float)


def load_frame(data, **keys):
    return load_dataset(load_spec({"data": keys}, has_frame=True).spec, data)


FRAMES = {
    "lists": lambda: TABLE,
    "numpy": lambda: {name: np.array(values) for name, values in TABLE.items()} | {"y": INCOMES},
    "masked": lambda: (
        TABLE | {"y": np.ma.array(np.nan_to_num(INCOMES, nan=9), mask=np.isnan(INCOMES))}
    ),
    "big-endian": lambda: TABLE | {"y": INCOMES.astype(">f8"), "w": range(1, 25)},
    "structured": lambda: pd.DataFrame(TABLE).to_records(index=False),
    "mixed": lambda: TABLE | {"y": [pd.NA, "1.125", Decimal("8.125"), *TABLE["y"][3:]]},
    "polars": lambda: pl.DataFrame(TABLE),
    "lazy": lambda: pl.LazyFrame(TABLE).reverse(),
    "polars categories": lambda: pl.DataFrame(TABLE).cast({"country": pl.Enum(["XX", "NA", "ES"])}),
    "polars objects": lambda: pl.DataFrame(TABLE | {"y": pl.Series(TABLE["y"], dtype=pl.Object)}),
    "arrow": lambda: pyarrow.table(TABLE),
    "arrow stream": lambda: pyarrow.table(TABLE).to_reader(max_chunksize=5),
    "pandas": lambda: pd.DataFrame(TABLE).sample(frac=1, random_state=1),
    "nullable": lambda: pd.DataFrame(TABLE).convert_dtypes(),
    "arrow-backed": lambda: pd.DataFrame(TABLE).convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda: pd.DataFrame(TABLE).astype(object),
    "categories": lambda: pd.DataFrame(TABLE).astype("category"),
    "sparse": lambda: pd.DataFrame(TABLE).astype({"y": pd.SparseDtype(float)}),
    "float years": lambda: pd.DataFrame(TABLE).astype({"year": float}),
    "periods": lambda: pd.DataFrame(
        TABLE | {"year": pd.PeriodIndex(map(str, TABLE["year"]), freq="Y")}
    ),
    "period categories": lambda: FRAMES["periods"]().astype({"year": "category"}),
    "index": lambda: pd.DataFrame(TABLE).set_index(["country", "year"]),
    "index and column": lambda: pd.DataFrame(TABLE).set_index("country", drop=False),
    "series": lambda: dict(pd.DataFrame(TABLE).items()),
    "odd unused columns": lambda: {0: [[1], "a", {}] * 8, 1: [1j] * 24, 2: [2**70] * 24} | TABLE,
}


@pytest.mark.parametrize("name", FRAMES)
def test_frame_matches_equivalent_file(name, load, bits):
    expected = load(pl.DataFrame(TABLE).write_csv(), **KEYS)
    dataset = load_frame(FRAMES[name](), **KEYS)
    assert len(dataset.units) == 4 and bits(dataset) == bits(expected)
    assert [unit.notes for unit in dataset.units] == [unit.notes for unit in expected.units]
    assert dataset.inputs == ()


def test_non_string_column_names():
    matrix = pd.DataFrame(np.column_stack([np.arange(1.0, 21), np.arange(21.0, 41)]))
    assert load_frame(matrix, income="0", weight="1").units[0].data.weight[0] == 21
    for keys in ({"income": 0}, {"income": "0", "weight": 1}):
        with pytest.raises(InputError, match="quote it"):
            load_frame(matrix, **keys)
    matrix.columns = pd.MultiIndex.from_tuples([("income", "net"), ("w", "")])
    assert load_frame(matrix, income="income_net", weight="w").units[0].data.income[-1] == 20


def test_pandas_cut_counts_load_as_brackets():
    cut = pd.cut(pd.Series([5, 15, 16, 25, 26, 27], name="y"), [0, 10, 20, 30])
    brackets = load_frame(cut.value_counts(), count="count", label="y").units[0].data
    assert brackets.bounds.tolist() == [0, 10, 20, 30] and brackets.count.tolist() == [1, 2, 3]


def test_total_row_is_excluded():
    frame = pd.DataFrame({"y": np.arange(1.0, 21)})
    frame.loc["Total"] = frame.sum()
    dataset = load_frame(frame, income="y")
    assert dataset.units[0].data.income.max() == 20 and "Total" in dataset.notes[0]
    # As in a file, the label counts only where it starts the row.
    regions = {"year": [2018] * 3, "region": ["north", "south", "Total"], "y": [1, 2, 3]}
    assert len(load_frame(regions, income="y", by="region").units) == 3


def test_a_number_among_text_keeps_its_decimal_point():
    (unit,) = load_frame({"y": [1.234, "2,5", "3,5", "4,5"]}, income="y").units
    assert "row 1 of the data frame" in unit.error


def test_frame_supports_join_and_source(tmp_path):
    ids = range(1, 21)
    register = {"DB010": 2018, "DB020": "ES", "DB030": ids, "DB090": [10 * k for k in ids]}
    pl.DataFrame(register).write_csv(path := tmp_path / "d.csv")
    households = pl.DataFrame({"HB010": 2018, "HB020": "ES", "HB030": ids, "HX090": ids})
    join = {"path": path, "left_on": "HB030", "right_on": "DB030"}
    dataset = load_frame(households, source="eu-silc", weighting="households", join=join)
    assert dataset.inputs == (path,) and dataset.units[0].data.weight[-1] == 200


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"y": [1, 2, 3], "w": np.ones(2)}, r"data\['w'\] has 2 values, but data\['y'\] has 3"),
        ({"y": np.ones((3, 2))}, r"shape \(3, 2\)"),
        ({"y": [1, 2], "w": 1}, "constant goes in the spec"),
        ({"y": {0: 1, 1: 2}}, "is a dict"),
        ({"y": pd.Series([1, 2]), "w": pd.Series([1, 2], index=[1, 0])}, "different indexes"),
        ({"y": ["a", "b"]}, "holds no numbers"),
        ({"y": [[1], [2]]}, "not plain values"),
        ({"y": []}, "no rows"),
        ({"yy": [1]}, "no column 'y' in the data frame. Did you mean 'yy'"),
        ({}, "no columns"),
        (pd.DataFrame([[1, 2]], columns=["y", "y"]), "2 columns named 'y'"),
        (pl.LazyFrame({"x": ["a"]}).select(y=pl.col("x").cast(float)), "cannot be computed"),
        (np.ones(3), "Give each column a name"),
        ("survey.csv", "data.path"),
    ],
)
def test_invalid_frames_are_rejected(data, message):
    with pytest.raises(InputError, match=message):
        load_frame(data, income="y")
