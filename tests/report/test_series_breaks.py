"""No comparison crosses a break in a series."""

import numpy as np
import polars as pl
import pytest

import incomeabc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHARES = np.array([3, 4, 5, 6, 7, 8, 10, 12, 16, 29]) / 100


def fit_pip(output_directory=None, **keys):
    """Country A has a break between 2002 and 2004."""
    frame = pl.DataFrame(
        {
            "country_code": [*"AAAAB"],
            "reporting_year": [2000, 2002, 2004, 2006, 2000],
            "comparable_spell": ["2000 - 2002"] * 2 + ["2004 - 2006"] * 2 + ["2000"],
            "mean": [4.0, 5, 9, 10, 6],
            "reporting_level": "national",
            "welfare_type": "income",
            **{f"decile{number}": share for number, share in enumerate(SHARES, 1)},
        }
    )
    spec = {"data": {"source": "pip", **keys}, "sampler": {"J": 100}}
    return incomeabc.fit(spec, output_directory, data=frame, quiet=True)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return fit_pip(tmp_path_factory.mktemp("pip"))


def get_changes(run, column):
    return run.summary(["mean"], change=column).select(pl.col("change").round(6), "status").rows()


def test_a_change_across_a_break_is_empty(run):
    assert get_changes(run, "reporting_year") == [(1, "ok"), (None, "warning"), (1, "ok")]
    assert get_changes(run, "country_code") == [(2, "ok")]
    assert get_changes(fit_pip(spell=1), "reporting_year") == [(1, "ok"), (4, "ok"), (1, "ok")]


@pytest.mark.parametrize(("layout", "column"), [("incidence", "growth"), ("dominance", "order")])
def test_growth_is_not_measured_across_a_break(run, layout, column):
    rows = pl.read_csv(incomeabc.summarize(run.folder, layout=layout, format="csv"))
    assert set(rows.drop_nulls(column)["from"]) == {2000, 2004}


def test_figures_join_only_comparable_waves(run):
    lines = run.plot("waves", country_code="A").axes[0].lines
    joined = {tuple(line.get_xdata()) for line in lines if line.get_linestyle() == "-"}
    assert joined == {(2000, 2002), (2004, 2006)}
    assert "2004 to 2006" in run.plot("incidence", country_code="A").axes[0].get_title()


def test_eurostat_break_flag_starts_spell(tmp_path):
    rows = [
        f"QU{number},SHARE,EUR,XX\t{share}\t{share} b\t{share}"
        for number, share in enumerate([8, 13, 17, 23, 39], 1)
    ]
    header = "quantile,indic_il,currency,geo\\time\t2012\t2011\t2010"
    (tmp_path / "table.tsv").write_text("\n".join([header, *rows]))
    spec = {"data": {"source": "eurostat", "path": tmp_path / "table.tsv"}, "sampler": {"J": 100}}
    changes = incomeabc.fit(spec, tmp_path / "run", quiet=True).summary(["gini"], change="year")
    assert changes["change"].is_null().to_list() == [True, False]
