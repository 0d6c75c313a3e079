"""The prior on the Pareto coefficient, from top shares and from WID files."""

import numpy as np
import pytest

from incomeabc.data.load import load_dataset
from incomeabc.data.types import Dataset, Microdata, Unit
from incomeabc.errors import SpecError
from incomeabc.methods import registry
from incomeabc.methods.pareto_tail.prior import build_alpha_prior
from incomeabc.spec.load import load_spec

MODEL = {"distribution": "bulk-pareto"}


def compute_top_shares(alpha, scale=0.8):
    return [scale * top ** (1 - 1 / alpha) for top in (0.05, 0.01)]


def compute_prior_means(prior, *keys):
    """Return each unit's prior mean of alpha, or its error message."""
    spec = load_spec({"model": MODEL, "priors": {"alpha": prior}}).spec
    data = Microdata(np.arange(1.0, 9), np.ones(8))
    units = tuple(Unit({"country": country, "wave": str(wave)}, data) for country, wave in keys)
    prepared = registry.prepare_units(spec, Dataset(("country", "wave"), units))
    return [unit.error or build_alpha_prior(spec, unit).mean for unit in prepared.units]


@pytest.fixture
def wid(tmp_path):
    series = [("GR", "sdiincj992", 2017, 2.0), ("GR", "sdiincj992", 2018, 2.5)]
    series += [("GB", "sdiincj992", 2018, 1.8), ("GB", "sptincj992", 2018, 1.5)]
    series += [("NA", "sdiincj992", 2018, 1.6), ("NA", "sdiinci992", 2018, 1.7)]
    lines = ["country;variable;percentile;year;value;age;pop"] + [
        f"{country};{variable};{group};{year};{share};992;j"
        for country, variable, year, alpha in series
        for group, share in zip(("p95p100", "p99p100"), compute_top_shares(alpha), strict=True)
    ]
    (tmp_path / "wid.csv").write_text("\n".join(lines))
    return str(tmp_path / "wid.csv")


def test_the_published_files(reference_data):
    files = [str(reference_data / f"wid/WID_data_{code}.csv") for code in ("SI", "BR")]
    assert compute_prior_means({"wid": files}, ("SI", 2008)) == pytest.approx([2.7911], abs=5e-5)
    actual = compute_prior_means({"wid": files, "variable": "sptinc"}, ("BR", 2015))
    assert actual == pytest.approx([1.4398], abs=5e-5)
    export = str(reference_data / "wid/WID_Data_21052021-151421.csv")
    with pytest.raises(SpecError, match="need both p95p100 and p99p100"):
        compute_prior_means({"wid": export, "variable": "sptinc"}, ("AT", 2015))


def test_codes_lags_and_variables(wid):
    assert compute_prior_means({"wid": wid}, ("EL", 2018), ("UK", 2018)) == pytest.approx(
        [2.5, 1.8]
    )
    assert compute_prior_means({"wid": wid, "lag": 1}, ("EL", 2018)) == pytest.approx([2.0])
    assert compute_prior_means(
        {"wid": wid, "variable": "sptinc992j"}, ("GB", 2018)
    ) == pytest.approx([1.5])
    assert compute_prior_means(
        {"wid": wid, "country": "GR", "year": 2017}, ("X", 1)
    ) == pytest.approx([2.0])


def test_a_web_export(tmp_path):
    lines = ["Downloaded from wid.world on 01-01-2024 at 10:00:00"] + [
        f'"France";"sdiinc_{group}_992_j_FR\nPost-tax income";{group};2018;{share}'
        for group, share in zip(("p95p100", "p99p100"), compute_top_shares(2.2), strict=True)
    ]
    (tmp_path / "export.csv").write_text("\n".join(lines))
    assert compute_prior_means(
        {"wid": str(tmp_path / "export.csv")}, ("FR", 2018)
    ) == pytest.approx([2.2])


def test_missing_or_ambiguous_series_fails_only_its_unit(wid):
    missing_year, missing_country, ambiguous, valid = compute_prior_means(
        {"wid": wid}, ("EL", 2019), ("FR", 2018), ("NA", 2018), ("EL", 2017)
    )
    assert "for GR in 2019 (GR has 2 years from 2017 to 2018)" in missing_year
    assert "FR has no year" in missing_country
    assert "several series" in ambiguous
    assert valid == pytest.approx(2.0)


@pytest.mark.parametrize("keys", [{"variable": "sdinc"}, {"country": "land"}, {"year": "when"}])
def test_unmatched_keys_are_rejected(wid, keys):
    with pytest.raises(SpecError) as exc_info:
        compute_prior_means({"wid": wid, **keys}, ("EL", 2018))
    assert exc_info.value.key == f"priors.alpha.{next(iter(keys))}"


def test_shares_come_from_columns(tmp_path):
    wide, narrow = compute_top_shares(2.4)
    rows = ["c,y,s5,s1", f"A,1,{wide},{narrow}", "B,1,20,8", "C,1,,0.1"]
    (tmp_path / "data.csv").write_text(
        "\n".join(rows + [r.replace(",1,", ",2,") for r in rows[1:]])
    )
    data = {"path": str(tmp_path / "data.csv"), "income": "y", "by": ["c"]}
    prior = {"shares": ["s5", "s1"], "nu0": 50}
    spec = load_spec({"data": data, "model": MODEL, "priors": {"alpha": prior}}).spec
    valid, percent, blank = registry.prepare_units(spec, load_dataset(spec)).units
    assert build_alpha_prior(spec, valid)[:2] == pytest.approx((50, 50 / 2.4))
    assert "Shares are fractions" in percent.error and "is blank" in blank.error


def test_wid_path_is_relative_to_spec_and_round_trips(wid, tmp_path):
    (tmp_path / "spec.yaml").write_text("priors: {alpha: {wid: wid.csv, lag: 1}}")
    spec = load_spec(tmp_path / "spec.yaml").spec
    assert spec.priors["alpha"].wid[0].samefile(wid)
    assert load_spec(spec).spec.priors == spec.priors
