import numpy as np
import pytest
from scipy.optimize import linprog

from incomeabc.data.censored.regions import find_interior_points
from incomeabc.data.types import FeasibleRegion
from incomeabc.errors import SpecError
from incomeabc.storage.identity import describe_unit_data
from tests.censored_surveys import load_survey, make_bracket_keys

DATA = {
    "components": make_bracket_keys("a", "b"),
    "constraints": make_bracket_keys("total")
    | {"tax": {"when": "taxed", "sum": ["a"], "lower": 654}},
}


def make_columns(**changes):
    """Build twenty valid households, with `changes` given as {column: {index: value}}."""
    cells = {"a_lower": 100, "a_upper": 777, "b_lower": 10, "b_upper": 55, "taxed": 0}
    cells |= {"total_lower": 123, "total_upper": 999, "x": 1}
    return {
        name: [changes.get(name, {}).get(index, value) for index in range(20)]
        for name, value in cells.items()
    }


# File rows 4 and 7 violate the total, row 9 its bracket, and row 12 the tax and total.
CONTRADICTORY_COLUMNS = make_columns(
    total_lower={2: 888, 5: 888}, b_lower={7: 66}, taxed={10: 1, 11: 1}, total_upper={10: 444}
)


def test_feasibility_agrees_with_a_linear_programme_per_household():
    rng, n = np.random.default_rng(2), 300
    lower = rng.uniform(0, 5, (n, 4)) * (rng.random((n, 4)) < 0.7)
    upper = lower + rng.choice([0, 3, 8, np.inf], (n, 4), p=[0.1, 0.3, 0.3, 0.3])
    coefficients = rng.choice([-1, 0, 0.8, 1], (n, 3, 4), p=[0.15, 0.15, 0.3, 0.4])
    floor = rng.uniform(0, 14, (n, 3))
    ceiling = floor + rng.choice([0, 0.01, 6, np.inf], (n, 3), p=[0.15, 0.1, 0.35, 0.4])
    region = FeasibleRegion(lower, upper, coefficients, floor, ceiling)
    _, point, feasible = find_interior_points(region)
    expected = [
        linprog(
            np.zeros(4),
            np.vstack([coefficients[i], -coefficients[i]]),
            np.r_[np.minimum(ceiling[i], 1e9), -floor[i]],
            bounds=np.column_stack([lower[i], upper[i]]),
        ).success
        for i in range(n)
    ]
    assert 50 < sum(expected) < 250
    np.testing.assert_array_equal(feasible, expected)
    sums = region.evaluate_constraints(point)
    assert ((sums >= floor - 1e-8) & (sums <= ceiling + 1e-8))[feasible].all()
    assert ((point >= lower) & (point <= upper))[feasible].all()


def test_contradictions_are_listed_by_row_and_constraint_without_amounts(tmp_path):
    error = load_survey(tmp_path, CONTRADICTORY_COLUMNS, DATA)[1].error
    assert "4 households" in error
    assert "component 'b' in row 9 of survey.csv" in error
    assert "constraint 'total' in rows 4, 7 of survey.csv" in error
    assert "constraint 'tax' in row 12 of survey.csv" in error
    assert not any(amount in error for amount in ("888", "777", "654", "444", "66"))


def test_dropped_households_stay_in_the_design(tmp_path):
    unit = load_survey(tmp_path, CONTRADICTORY_COLUMNS, DATA | {"contradictions": "drop"})[1]
    assert (unit.data.n, unit.data.design.weight.size) == (16, 20)
    assert "rows 4, 7" in unit.notes[0] and "20.0% of the weight" in unit.warnings[0]


def test_relaxing_removes_only_conflicting_constraints(tmp_path):
    data = load_survey(
        tmp_path,
        CONTRADICTORY_COLUMNS,
        DATA | {"contradictions": "relax"},
        model={"imputations": 1},
    )[1].data
    region = data.region.select_households(np.argsort(data.labels["row"]))
    assert np.flatnonzero(np.isinf(region.ceiling[:, 0])).tolist() == [2, 5]
    assert np.flatnonzero(np.isfinite(region.floor[:, 1])).tolist() == [11]
    assert (region.lower[7, 1], region.upper[7, 1]) == (55, 66)


def test_exact_total_determines_last_unknown_but_cannot_zero_it(tmp_path):
    exact = {"a_upper": {0: 100}, "b_lower": {0: None}, "b_upper": {0: None}}
    data = load_survey(tmp_path, make_columns(**exact, total_upper={0: 123}), DATA)[1].data
    assert data.region.lower[~data.region.free.any(1)].tolist() == [[100, 23]]
    zero_remainder = make_columns(**exact, total_lower={0: 100}, total_upper={0: 100})
    assert "constraint 'total' in row 2 " in load_survey(tmp_path, zero_remainder, DATA)[1].error


def test_numbered_brackets_exact_amounts_and_ownership(tmp_path):
    cells = {"q": [1, 2, 3, None, 2, None] * 2, "y": [None] * 4 + [15, None], "has": [1] * 5 + [0]}
    cells |= {"y": cells["y"] * 2, "has": cells["has"] * 2}
    component = {"bracket": "q", "bounds": [10, 20], "amount": "y", "owned": "has"}
    region = load_survey(tmp_path, cells, {"components": {"income": component}})[1].data.region
    bounds = set(zip(region.lower[:, 0], region.upper[:, 0], strict=True))
    assert bounds == {(0, 10), (10, 20), (20, np.inf), (0, np.inf), (15, 15), (0, 0)}


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ({"a_lower": {3: -9}}, {}, "negative bound"),
        ({"a_lower": {3: -9}, "a_upper": {3: -9}}, {}, "negative: keep"),
        ({"taxed": {3: 2}}, {}, "neither 0 nor 1"),
        ({"x": {3: None}}, {"covariates": "x"}, "covariate x is blank"),
        ({"x": {3: -1}}, {"weight": "x"}, "weight is negative"),
        ({"x": {3: 9}}, {"constraints": {"t": {"bracket": "x", "bounds": [900]}}}, "from 1 to 2"),
        ({"x": {3: None}}, {"constraints": {"t": {"sum": {"a": "x"}, "upper": 900}}}, "is blank"),
        ({"x": {3: None}}, {"components": {"a": {"owned": "x"}}}, "does not settle"),
    ],
)
def test_invalid_cell_error_names_row(tmp_path, changes, keys, message):
    error = load_survey(tmp_path, make_columns(**changes), DATA | keys)[1].error
    assert error.startswith("row 5 of survey.csv") and message in error


def test_sum_of_unknown_component_is_rejected(tmp_path):
    with pytest.raises(SpecError, match="no component 'aa'"):
        load_survey(
            tmp_path, make_columns(), DATA | {"constraints": {"t": {"sum": ["aa"], "upper": 1}}}
        )


def test_unit_is_invariant_to_row_order(tmp_path):
    cells = CONTRADICTORY_COLUMNS | {
        "x": list("pqrs") * 5,
        "w": [1, 2] * 10,
        "psu": list(range(5)) * 4,
    }
    keys = DATA | {"contradictions": "drop", "covariates": "x", "weight": "w", "cluster": "psu"}
    reversed_cells = {name: values[::-1] for name, values in cells.items()}
    first, second = (
        describe_unit_data(load_survey(tmp_path, columns, keys)[1])
        for columns in (cells, reversed_cells)
    )
    assert first == second
    assert first != describe_unit_data(
        load_survey(tmp_path, cells | {"x": list("qprs") * 5}, keys)[1]
    )
