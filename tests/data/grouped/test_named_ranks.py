import numpy as np
import pytest

from incomeabc.data.grouped.labels import parse_named_ranks
from incomeabc.data.load import load_dataset
from incomeabc.spec.load import load_spec

INCOMES = np.sort(np.random.default_rng(3).lognormal(9, 0.8, 1000))
LAYOUTS = [
    {"Top 1%": (99, 100), "Bottom 50%": (0, 50), "Middle 40%": (50, 90), "Top 10%": (90, 100)},
    {"Next9": (90, 99), "Top1": (99, 100), "Next40": (50, 90), "Bottom50": (0, 50)},
    {"Everyone": (0, 100), "Poorest 40%": (0, 40), "Richest 10%": (90, 100), "top01": (99.9, 100)},
    {"Bottom half": (0, 50), "51st to 90th percentiles": (50, 90), "Top decile": (90, 100)},
    {
        "Lowest fifth": (0, 20),
        "Second fifth": (20, 40),
        "Middle quintile": (40, 60),
        "SI.DST.04TH.20": (60, 80),
        "Quintile 5": (80, 100),
        "SI.DST.FRST.10": (0, 10),
        "Top 5 percent": (95, 100),
    },
]


def load_unit(tmp_path, rows, key):
    path = tmp_path / "t.csv"
    path.write_text("\n".join(["group,x", *(f"{label},{x}" for label, x in rows.items())]))
    spec = load_spec({"data": {"path": path, "label": "group", key: "x"}}).spec
    return load_dataset(spec).units[0]


@pytest.mark.parametrize("key", ["mean", "income_share"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_named_groups_give_the_lorenz_points_of_the_records(tmp_path, layout, key):
    parts = {label: INCOMES[round(10 * a) : round(10 * b)] for label, (a, b) in layout.items()}
    rows = {k: x.mean() if key == "mean" else x.sum() / INCOMES.sum() for k, x in parts.items()}
    groups = load_unit(tmp_path, rows, key).data
    cuts = np.unique(list(layout.values()))[1:]
    assert groups.ranks == pytest.approx(cuts / 100)
    lorenz = INCOMES.cumsum()[(10 * cuts).round().astype(int) - 1] / INCOMES.sum()
    assert groups.income_share.cumsum() == pytest.approx(lorenz)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"Bottom 50%": 10, "Top 10%": 90}, "leave out part of the population"),
        ({"Bottom 50%": 10, "Top 50%": 40, "Everyone": 35}, "disagrees with its parts"),
    ],
)
def test_inconsistent_means_fail_unit(tmp_path, rows, message):
    assert message in load_unit(tmp_path, rows, "mean").error


@pytest.mark.parametrize(
    "labels", [["Bottom 50%", "Middle 30%", "Top 10%"], ["Under 10", "10-20"], ["Low", "Top 1%"]]
)
def test_other_labels_give_no_ranks(labels):
    assert parse_named_ranks(labels) is None
