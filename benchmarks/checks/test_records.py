"""The default for records against Spain's published Ginis."""

import incomeabc
from tests.clustered_surveys import get_quantities


def test_spain_matches_published_ginis(reference_data, tmp_path):
    published = {"08": 0.324, "11": 0.340, "14": 0.347, "16": 0.345, "18": 0.332, "19": 0.330}
    for wave, expected in published.items():
        households, register = (reference_data / f"silc/esudb{wave}{k}.csv.gz" for k in "hd")
        join = {"path": register, "left_on": "HB030", "right_on": "DB030"}
        data = {"path": households, "join": join}
        data |= {"income": "vhRentaa / HX240", "weight": "DB090 * HX040"}
        run = incomeabc.fit({"data": data}, tmp_path / wave, quiet=True)
        assert (round(get_quantities(run)["gini"].estimate, 3), run.fits[0].status) == (
            expected,
            "ok",
        )
