import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import incomeabc


@pytest.fixture(scope="module")
def run(project, tmp_path_factory):
    directory, only = tmp_path_factory.mktemp("run"), {"country": "XA", "wave": 2016}
    spec, overrides = project / "configs/tax_table.yaml", ["sampler.ess=100"]
    incomeabc.fit(spec, directory, only=only, set=overrides, jobs=1, quiet=True)
    return incomeabc.load_run(directory)


def get_plot_handles(run, name):
    (axes,) = run.plot(name, country="XA", wave=2016).axes
    handles, labels = axes.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def test_the_pareto_plot_shows_every_source(run, project):
    lines = get_plot_handles(run, "outside")
    assert lines.keys() == {"survey", "rich list", "tax thresholds", "result"}
    rich_list = pl.read_csv(project / "data_samples/synthetic_rich_list.csv")
    richest = rich_list.filter(country="XA", wave=2016)["income_thousands"].max()
    assert lines["rich list"].get_xdata().max() == 1000 * richest


def test_frequency_ratio_matches_input_files(run, project):
    survey = pl.read_csv(project / "data_samples/synthetic_silc.csv.gz")
    survey = survey.filter(HB020="XA", HB010=2016)
    table = pl.read_csv(project / "data_samples/synthetic_tax_table.csv")
    table = table.filter(country="XA", wave=2016)
    ratio, edges, _ = get_plot_handles(run, "frequencies")["survey"].get_data()
    cumulative_households = np.cumsum(table["households"].to_numpy()[::-1])[::-1]
    starts = [
        np.abs(cumulative_households / survey["DB090"].sum() - 10**-edge).argmin()
        for edge in edges[:-1]
    ]
    bins = [*table["threshold"].to_numpy()[starts], np.inf]
    survey_counts = np.histogram(survey["HX090"], bins, weights=survey["DB090"])[0]
    assert_allclose(ratio, survey_counts / -np.diff(cumulative_households[starts], append=0))
