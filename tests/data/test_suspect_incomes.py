import numpy as np
import polars as pl
import pytest

import incomeabc

RNG = np.random.default_rng(1)
INCOME = np.round(RNG.lognormal(10.2, 0.7, 3000), 2)
SCALE = RNG.choice([1, 1.3, 1.5, 1.8, 2, 2.1, 2.5], INCOME.size)


def format_table(**columns):
    return pl.DataFrame(columns).write_csv()


def insert_codes(*codes, count_per_code=30):
    income = INCOME.copy()
    income[: count_per_code * len(codes)] = np.repeat(codes, count_per_code)
    return income


def test_top_code_is_reported_with_weight_unless_modelled(load):
    weight = np.where(INCOME >= 90_000, 3.0, 1.0)
    text = format_table(y=np.minimum(INCOME, 90_000), w=weight)
    (message,) = load(text, income="y", weight="w").units[0].suspect_values
    assert f"{weight[INCOME >= 90_000].sum() / weight.sum():.2%} of the weight" in message
    assert "`model.top_code: 90000`" in message
    for top_code, is_reported in ((90_000, False), (95_000, True)):
        model = {"model": {"misreporting": "top-coding", "top_code": top_code}}
        assert (
            bool(load(text, model, income="y", weight="w").units[0].suspect_values) == is_reported
        )


def test_check_reports_missing_value_code(tmp_path):
    (tmp_path / "survey.csv").write_text(format_table(y=insert_codes(9_999_999)))
    result = incomeabc.check({"data": {"path": tmp_path / "survey.csv", "income": "y"}})
    assert result.table.rows[0].status == "failed"
    assert "9999999 in 30 records (1.00% of the weight)" in result.messages[0]


@pytest.mark.parametrize(
    ("codes", "count_per_code"),
    [
        ([9_999_999], 1),
        ([999_999_998, 999_999_999], 30),
        ([99_999], 30),  # below the highest real incomes
        ([999_999.99], 4),
        ([-9999, 8_888_888], 10),
        ([-9, -8, -1], 10),
        ([-19_999], 30),
        ([-60_000, -10_001], 10),
        ([3, 4], 70),
        ([2_147_483_647], 1),
        ([10_000_000], 3),
        ([4_321_000, 7_654_000], 10),
    ],
)
@pytest.mark.parametrize("income", ["y", "12 * y / scale"])
def test_codes_are_reported_in_one_message(unit, codes, count_per_code, income):
    text, keys = (
        format_table(y=insert_codes(*codes, count_per_code=count_per_code), scale=SCALE),
        {"nonpositive": "keep"},
    )
    (message,) = unit(text, income=income, **keys).suspect_values
    assert f"`data.missing: {codes}`" in message
    assert f"{count_per_code * len(codes) / INCOME.size:.2%} of the weight" in message
    assert not unit(text, income=income, missing=codes, **keys).suspect_values


def test_code_in_joined_file_names_join_key(unit, tmp_path):
    key = np.arange(INCOME.size)
    (tmp_path / "more.csv").write_text(format_table(key=key, y=insert_codes(9_999_999)))
    join = {"path": tmp_path / "more.csv", "on": "key"}
    (message,) = unit(
        format_table(key=key, scale=SCALE), income="y / scale", join=join
    ).suspect_values
    assert "`data.join.0.missing: [9999999]`" in message


def test_top_code_is_detected_below_missing_code(unit):
    income = np.where(insert_codes(9_999_999) > 9e6, 9_999_999, np.minimum(INCOME, 90_000))
    code, cap = unit(format_table(y=income), income="y").suspect_values
    assert "9999999" in code and "`model.top_code: 90000`" in cap


def test_top_code_is_detected_after_equivalization(unit):
    capped = np.minimum(INCOME, 85_000)
    text = format_table(y=capped, scale=SCALE, divided=np.round(capped / SCALE, 2))
    for income in ("y / scale", "divided"):
        (message,) = unit(text, income=income).suspect_values
        assert "85000" in message and f"{np.mean(INCOME > 85_000):.2%} of the weight" in message


def test_top_code_is_detected_in_rounded_and_frequency_data(unit):
    rounded = np.clip(np.round(INCOME, -4), 10_000, 100_000)
    values, counts = np.unique(np.minimum(np.round(INCOME, -2), 100_000), return_counts=True)
    for text in (format_table(y=rounded, w=1), format_table(y=values, w=counts)):
        assert "`model.top_code: 100000`" in unit(text, income="y", weight="w").suspect_values[0]


def test_replacement_mean_is_not_reported_as_top_code(unit):
    is_above_cap = INCOME > 90_000
    (message,) = unit(
        format_table(y=np.where(is_above_cap, INCOME[is_above_cap].mean(), INCOME)), income="y"
    ).suspect_values
    assert f"`model.top_code: {INCOME[~is_above_cap].max() // 1000 * 1000:.0f}`" in message


def test_ordinary_ties_and_handled_codes_are_not_reported(load, unit):
    rng = np.random.default_rng(2)
    frames = []
    for number in range(200):
        income = np.round(rng.lognormal(10.2, 0.7, 1000), -(number % 5)) + 10_000
        members = rng.integers(1, 7, income.size) if number % 2 else 1
        frames.append(pl.DataFrame({"survey": number, "y": np.repeat(income, members)}))
    surveys = load(pl.concat(frames).write_csv(), income="y", by="survey").units
    assert sum(bool(survey.suspect_values) for survey in surveys) <= 2
    months = np.minimum(rng.integers(1, 30, INCOME.size), 12)
    text = format_table(
        y=INCOME, extra=insert_codes(9_999_999), loss=insert_codes(-9), months=months
    )
    for income in ("y + COALESCE(NULLIF(extra, 9999999), 0)", "y * months", "loss"):
        assert not unit(text, income=income).suspect_values


def test_cps_missing_codes_are_detected(reference_data, unit):
    keys = {"income": "INCTOT", "weight": "ASECWT", "filter": "ASECWT > 0"}
    survey = unit(reference_data / "surveys/cps_00158.csv.gz", **keys)
    assert any("`data.missing: [999999998, 999999999]`" in text for text in survey.suspect_values)


def test_negative_code_is_detected_but_rare_bottom_code_is_not(unit):
    income = INCOME.copy()
    income[:40] = -np.arange(1, 41) * 613.0
    for value, count, is_reported in (
        (-19_999, 100, True),
        (-25_000, 100, True),
        (-25_000, 6, False),
    ):
        heaped = np.r_[income, np.full(count, value)]
        messages = unit(format_table(y=heaped), income="y", nonpositive="keep").suspect_values
        assert [f"`data.missing: [{value}]`" in text for text in messages] == [True] * is_reported


def test_a_negative_code_is_found_in_a_term_of_a_positive_sum(unit):
    text = format_table(wage=insert_codes(-2500), other=INCOME[::-1])
    (message,) = unit(text, income="wage + other").suspect_values
    assert "wage is -2500" in message
    assert not unit(text, income="IF(wage < 0, 0, wage) + other").suspect_values


def test_top_household_members_are_not_top_code(unit):
    weight = np.random.default_rng(3).uniform(1, 2, INCOME.size)
    members = np.where(INCOME.argmax() == np.arange(INCOME.size), 7, 1)
    text = format_table(y=np.repeat(INCOME, members), w=np.repeat(weight, members))
    assert not unit(text, income="y", weight="w").suspect_values


@pytest.mark.parametrize(
    "keys", [{"income": "y", "income_before": "gross"}, {"components": {"a": {"amount": "gross"}}}]
)
def test_codes_are_found_in_other_amounts(unit, keys):
    (message,) = unit(format_table(y=INCOME, gross=insert_codes(9_999_999)), **keys).suspect_values
    assert "gross is 9999999 in 30 records" in message


@pytest.mark.parametrize(
    ("income", "code"), [("y + x + IF(scale > 2, 1, 0)", -9999), ("GREATEST(y - x, 0)", 999_999)]
)
def test_condition_on_one_column_does_not_mask_code_in_another(unit, income, code):
    text = format_table(
        y=INCOME + 20_000, x=np.where(insert_codes(-1) < 0, code, INCOME[::-1] / 9), scale=SCALE
    )
    (message,) = unit(text, income=income, nonpositive="keep").suspect_values
    assert f"x is {code}" in message


def test_signs_flags_and_flat_amounts_are_not_codes(unit):
    flag = np.arange(INCOME.size) % 2
    text = format_table(
        y=INCOME, sign=np.where(insert_codes(-1) < 0, -1, 1), b=998 * flag, imputation_flag=flag
    )
    assert not unit(text, income="y * sign + b", nonpositive="keep").suspect_values
