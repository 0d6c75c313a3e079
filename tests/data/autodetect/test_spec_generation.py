import pytest

from incomeabc.autodetect.spec_writer import generate_spec
from incomeabc.data.load import load_dataset
from incomeabc.errors import InputError
from incomeabc.spec.load import load_spec


@pytest.fixture
def detect_spec(tmp_path):
    def write_and_load_spec(datafile):
        directory = tmp_path / "specs"
        directory.mkdir(exist_ok=True)
        (directory / "spec.yaml").write_text(generate_spec(datafile, directory), encoding="utf-8")
        return load_spec(directory / "spec.yaml").spec

    return write_and_load_spec


def test_sample_deciles_are_detected(detect_spec, project, load, bits):
    path = project / "data_samples/povcalnet_deciles.csv"
    expected = load(path, by="country", mean=["mean1", "...", "mean10"], n="n")
    assert bits(load_dataset(detect_spec(path))) == bits(expected)


def test_countries_and_waves_of_the_synthetic_survey_are_not_pooled(detect_spec, project):
    data = detect_spec(project / "data_samples/synthetic_silc.csv.gz").data
    assert (set(data.by), data.income, data.weight) == ({"HB010", "HB020"}, "HX090", "DB090")


def format_two_countries(header, rows):
    return "\n".join([header, *(f"{country},{row}" for country in ("NO", "NA") for row in rows)])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (
            format_two_countries("Country,age,Net income (€),hh_weight", ["30,5,1", "40,7,2"]),
            {"by": {"Country": "Country"}, "income": "Net income (€)", "weight": "hh_weight"},
        ),
        (
            format_two_countries("place,quartile,share", ["1,10", "2,20", "3,30", "4,40"]),
            {"by": {"place": "place"}, "income_share": ("share",), "label": "quartile"},
        ),
        (
            format_two_countries("place,range,number", ["Under 10,5", "10 to 20,9", "20+,3"]),
            {"by": {"place": "place"}, "count": ("number",), "label": "range"},
        ),
        (
            format_two_countries("place,Under 10,10-20,20+", ["5,9,3"]),
            {"count": ("Under 10", "10-20", "20+"), "label": "header"},
        ),
        (
            format_two_countries("place,q1,q2,q3,q4,q5,mean", ["5,10,15,25,45,300"]),
            {"income_share": ("q1", "q2", "q3", "q4", "q5"), "overall_mean": "mean"},
        ),
    ],
    ids=["records", "long groups", "long brackets", "wide brackets", "wide groups"],
)
def test_detected_keys(detect_spec, tmp_path, text, keys):
    path = tmp_path / "my data #1.csv"
    path.write_text(text, encoding="utf-8")
    spec = detect_spec(path)
    assert {key: getattr(spec.data, key) for key in keys} == keys
    assert [unit.error for unit in load_dataset(spec).units] == [None, None]


def test_unrecognized_columns_raise_input_error(detect_spec, tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n1,2\n3,4\n")
    with pytest.raises(InputError, match=r"cannot tell what t\.csv holds"):
        detect_spec(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("silc/esudb18d.csv.gz", "source", "eu-silc"),
        ("pip/povcalnet_top_shares.csv", "n", "n_obs"),
        ("us/county_brackets.parquet", "overall_mean", "mean_true"),
        ("us/ACSDT5Y2024.B19001-Data_first4.csv", "source", "us-census"),
        ("wid/WID_data_LI.csv", "source", "wid"),
        ("tabulations/sample.csv", "source", "gpinter"),
        ("tabulations/File1.csv", "source", "gpinter"),
        ("tabulations/datt_rural.csv", "mean", ("X",)),
        ("registers/korea_nts_wage_quantiles_cp949.csv", "count", ("인원",)),
    ],
)
def test_public_files(reference_data, detect_spec, name, key, value):
    spec = detect_spec(reference_data / name)
    assert getattr(spec.data, key) == value
    assert not any(unit.error for unit in load_dataset(spec).units)
