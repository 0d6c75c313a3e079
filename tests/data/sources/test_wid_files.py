import math

import pytest

from incomeabc.data.sources.wid import read_wid
from incomeabc.errors import InputError

BANNER = "Downloaded from wid.world on 01-01-2024 at 10:00:00\n"
SHARES = [("p0p50", 0.1), ("p90p100", 0.6)]
LAYOUTS = {
    "bulk": "country;variable;percentile;year;value;age;pop\n"
    + "".join(f"NA;sptinc992j;{p};2015;{share};992;j\n" for p, share in SHARES),
    "newer bulk": "country;variable;percentile;year;value;age;pop;data_quality\n"
    + "".join(f"NA;sptincj992;{p};2015;{share};992;j;\n" for p, share in SHARES),
    "export": BANNER
    + "".join(f'Namibia;"sptinc_{p}_992_j_NA\nPre-tax\n";{p};2015;{s}\n' for p, s in SHARES)
    + 'Namibia;"sptinc_p0p50_992_j_NA\nPre-tax\n";p0p50;2016;\n',
    "export with header": BANNER
    + "Country ;Variable ;Percentile ;Year ;Value \n"
    + "".join(f'Namibia ;"sptinc_{p}_992_j_NA\nPre-tax\n";{p};2015;{s}\n' for p, s in SHARES),
    "export by column": BANNER
    + 'Percentile;Year;"sptinc_992_j_NA\nPre-tax\nNamibia"\n'
    + "".join(f"{p};2015;{share}\n" for p, share in SHARES),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_rows_and_groups(tmp_path, unit, layout):
    path = tmp_path / "wid.csv"
    path.write_text(LAYOUTS[layout])
    assert read_wid(path).rows() == [("NA", "sptinc992j", p, 2015, share) for p, share in SHARES]
    data = unit(path, source="wid").data
    assert data.population_share == pytest.approx([0.5, 0.4, 0.1])
    assert data.income_share == pytest.approx([0.1, 0.3, 0.6])


def test_conflicting_or_malformed_files_are_rejected(tmp_path):
    (tmp_path / "a.csv").write_text(LAYOUTS["bulk"])
    for old, new, message in [
        ("0.6", "0.7", "p90p100 2015 is both"),
        ("p90p", "p90q", "row 3 of b"),
    ]:
        (tmp_path / "b.csv").write_text(LAYOUTS["bulk"].replace(old, new))
        with pytest.raises(InputError, match=message):
            read_wid(tmp_path / "*.csv")


def test_real_files_give_the_known_tail_indices(reference_data):
    frame = read_wid(reference_data / "wid/*.csv")
    for country, variable, year, alpha in [
        ("SI", "sdiinc992j", 2008, 2.7911),
        ("BR", "sptinc992j", 2015, 1.4398),
    ]:
        series = frame.filter(country=country, variable=variable, year=year)
        share = dict(series.select("percentile", "value").rows())
        slope = math.log(share["p95p100"] / share["p99p100"]) / math.log(5)
        assert 1 / (1 - slope) == pytest.approx(alpha, abs=5e-5)
    with pytest.raises(InputError, match="no rows of data"):
        read_wid(reference_data / "wid/WID_data_XK.csv")
