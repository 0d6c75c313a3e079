import base64
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import incomeabc
from incomeabc.distributions.ensemble import select_thinned_indices
from incomeabc.distributions.fitted import Estimate
from incomeabc.growth.incidence import GrowthIncidence
from incomeabc.measures.summary import Quantity, build_normal_quantity
from incomeabc.report.figures import across, canvas, correction, fitted, posteriors
from incomeabc.report.figures.context import FigureContext
from incomeabc.report.page import build_page
from incomeabc.report.tables import render_tables
from incomeabc.results.fit import Fit
from tests.report.synthetic_fits import SPECIAL_CHARACTER_NAMES, make_diagnostics, make_fit


class ParsedPage(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(html.decode())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [v for name, v in attributes if name in ("src", "href") and v[0] != "#"]

    def handle_data(self, text):
        self.texts.append(text)

    @property
    def figure_texts(self):
        images = [base64.b64decode(link.partition(",")[2]) for link in self.links[1:]]
        return [text for svg in images for text in ElementTree.fromstring(svg).itertext()]


def make_wave_fits(countries, count=2):
    rows = [[build_normal_quantity("gini", 0.3 + wave / 100, 0.01)] for wave in range(count)]
    return [
        make_fit(wave_rows, country=country, year=str(2000 + wave))
        for country in countries
        for wave, wave_rows in enumerate(rows)
    ]


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("list", "fit measures posterior sensitivity"),
        ("smc", "fit measures posterior sensitivity trajectories"),
        ("rich", "cusum fit measures mechanisms posterior sensitivity traces"),
        (
            "pareto",
            "cusum fit measures pareto posterior sensitivity tails threshold traces truncated",
        ),
        ("wealth", "answers brackets cusum fit means measures traces"),
    ],
)
def test_each_method_gets_its_figures(stored, tmp_path, name, figures, monkeypatch):
    # Laying out and saving is most of a figure's cost, and other tests do that.
    monkeypatch.setattr("incomeabc.report.gallery.encode_figure", lambda *_: b"")
    incomeabc.write_report(stored(name).folder, output=tmp_path / "r.html", figure_format="png")
    actual = sorted(path.stem.split("-")[-1] for path in (tmp_path / "r-figures").iterdir())
    assert actual == figures.split()
    assert "could not be drawn" not in (tmp_path / "r.html").read_text()


def test_user_text_is_escaped_and_page_has_no_external_links():
    page = build_page(make_wave_fits(SPECIAL_CHARACTER_NAMES), [], [("<i>", "<u>")], 0, None, None)
    parsed = ParsedPage(page.html)
    assert not parsed.tags & {"b", "i", "u", "script"}
    assert all(link.startswith("data:") for link in parsed.links)
    assert set(SPECIAL_CHARACTER_NAMES) <= set(parsed.texts) & set(parsed.figure_texts)


def test_large_report_shows_bounded_selection_with_note():
    page = build_page(make_wave_fits([f"C{n}" for n in range(100)], 10), [], [], 0, None, None)
    text = "".join(ParsedPage(page.html).texts)
    assert "Only 12 of the 100 series" in text and "first 20 of 1,000 fits" in text
    assert page.html.count(b"<img") == 4 and len(page.html) < 2e6


def test_large_run_is_sampled(monkeypatch):
    monkeypatch.setattr("incomeabc.report.figures.across._MAX_FITS", 300)
    fits = [make_fit([build_normal_quantity("gini", 0.3, 0.01)], tract=str(n)) for n in range(4000)]
    page = build_page(fits, [], [], 0, None, None)
    assert b"300 fits, drawn at random from the 4,000" in page.html and len(page.html) < 3e5
    for cached in ("quantities", "details"):
        assert sum(cached in vars(fit) for fit in fits) < 600


def test_results_precede_fits_ordered_by_severity():
    ok, warned, unconverged = make_wave_fits("A", 3)
    warned = replace(
        warned, result=replace(warned.result, diagnostics=make_diagnostics(["odd"], ["mind"]))
    )
    unconverged = replace(
        unconverged,
        result=replace(
            unconverged.result, converged=False, diagnostics=make_diagnostics(notes=["mind"])
        ),
    )
    failed = Fit("run", "gb2", {"country": "B", "year": "2000"}, reason="too few")
    html = build_page([ok, warned, unconverged, failed], [], [], 0, None, None).html.decode()
    order = ["1 not converged", "<img", "<table", "Failed,", "Do not use", "Use with care"]
    positions = [html.index(text) for text in [*order, "too few", " odd<", " mind<"]]
    assert positions == sorted(positions) and html.count(" mind<") == 1 and "No warning" not in html
    assert "did not converge.</strong> A, 2002" in html


def test_titles_omit_interval_level_without_intervals():
    with_interval, without_interval = make_wave_fits("A")[0], make_fit([Quantity("gini", 0.3)])
    assert b"95%" in render_tables([with_interval], "overview") and b"95%" in render_tables(
        [with_interval], "pools"
    )
    assert b"95%" not in render_tables([without_interval], "overview") + render_tables(
        [without_interval], "pools"
    )


@pytest.mark.parametrize("arrange", [canvas.adapt_to_page, canvas.adapt_to_phone])
def test_long_legend_fits_within_figure(arrange):
    with canvas.apply_style():
        figure, axes = canvas.create_panels(2)
        for number in range(9):
            axes[0].plot([0, 1], label=f"Middle East & North {number}")
        canvas.add_legend(figure)
        arrange(figure)
        figure.draw_without_rendering()
    (box,) = (legend.get_window_extent() for legend in figure.legends)
    assert 0 <= box.x0 < box.x1 <= figure.bbox.width
    assert all(panel.get_tightbbox().y0 >= box.y1 for panel in axes)


def test_band_outliers_do_not_extend_axis():
    growth = np.linspace(0.02, 0.04, 50)
    curve = GrowthIncidence(growth, growth, *(growth + 0.01 * k for k in (-1, 1, -2, 2)), None)
    curve = curve._replace(mean=Estimate(0.03, 0.02, 0.04))
    assert across._compute_clipped_limits(curve) is None
    curve.band_upper[:2] = 80
    low, high = across._compute_clipped_limits(curve)
    assert low < 0 and 0.06 < high < 0.2


def test_corrupt_chain_affects_only_its_figures(stored, tmp_path, capsys):
    shutil.copytree(stored("mh").folder, tmp_path / "run")
    next(tmp_path.rglob("chain-1.parquet")).write_bytes(b"")
    html = incomeabc.write_report(tmp_path / "run", output=tmp_path / "r.html").read_text()
    assert html.count("could not be drawn") == 1 and "<td>0.43" in html
    assert "could not be drawn" in capsys.readouterr().err


def test_plotted_density_and_residuals_match_gb2(stored):
    fit = stored("qml").fits[-1]
    a, b, p, q = map(fit.get_estimate, "abpq")
    density, _, residuals = fitted.plot_against_data(FigureContext(fit)).figure.axes
    income, height = density.lines[0].get_data()
    exact = stats.betaprime.pdf((income / b) ** a, p, q) * a / b * (income / b) ** (a - 1)
    np.testing.assert_allclose(height, exact, atol=0.03 * exact.max())
    cuts = stats.beta.ppf(np.arange(11) / 10, p, q)
    shares = np.diff(stats.beta.cdf(cuts, p + 1 / a, q - 1 / a))
    gaps = 100 * (np.array(fit.result.details.data.income_share) - shares)
    np.testing.assert_allclose(residuals.lines[-1].get_ydata(), gaps, atol=1e-4)


def test_decile_fit_density_is_unimodal_and_preserves_mass(stored):
    (line,) = stored("list").plot("fit", model="gb2").axes[0].lines
    incomes, heights = line.get_data()
    assert np.count_nonzero(np.diff(np.sign(np.diff(heights)))) == 1
    assert heights.sum() * (incomes[1] - incomes[0]) == pytest.approx(0.985, abs=0.002)


def test_the_residuals_of_brackets_are_in_shares_of_the_population(tmp_path):
    (tmp_path / "b.csv").write_text("upper,count\n10,300\n20,900\n30,700\n45,500\n70,250\n,120\n")
    data = {"kind": "brackets", "path": str(tmp_path / "b.csv"), "upper": "upper", "count": "count"}
    spec = {"name": "b", "data": data, "sampler": {"method": "qml"}}
    (fit,) = incomeabc.fit(spec, tmp_path / "run", quiet=True).fits
    a, b, p, q = map(fit.get_estimate, "abpq")
    shares = np.diff(stats.betaprime.cdf((np.r_[0, 10, 20, 30, 45, 70, np.inf] / b) ** a, p, q))
    gaps = 100 * (np.array([300, 900, 700, 500, 250, 120]) / 2770 - shares)
    residuals = fitted.plot_against_data(FigureContext(fit)).figure.axes[2]
    np.testing.assert_allclose(residuals.lines[-1].get_ydata(), gaps, atol=1e-4)


def test_plotted_mechanisms_and_priors_match_model(stored):
    subject = FigureContext(stored("rich").fits[0])
    curves, ranks = (
        subject.population.compute_mechanism_curves(correction.LOGITS),
        expit(correction.LOGITS),
    )
    draw = subject.draws.row(select_thinned_indices(subject.draws.height, 200)[0], named=True)
    true, start = (
        stats.betaprime.ppf(rank, draw["p"], draw["q"]) ** (1 / draw["a"])
        for rank in (ranks, draw["p_bar"])
    )
    share = 1 - draw["delta"] * np.maximum(true - start, 0) / true
    np.testing.assert_allclose(curves["misreporting"][0], share, rtol=1e-6)
    np.testing.assert_array_equal(curves["nonresponse"][0], ranks <= draw["t"])
    b, height = posteriors.plot_parameters(subject).figure.axes[1].lines[0].get_data()
    np.testing.assert_allclose(height, stats.gamma.pdf(b, 5, scale=2000), rtol=1e-2)


@pytest.mark.parametrize(("format", "signature"), [("pdf", b"%PDF"), ("png", b"\x89PNG")])
def test_figures_are_written_in_requested_format(format, signature):
    page = build_page(make_wave_fits(["A"]), [], [], 0, None, format)
    assert page.figures[f"across-1-waves.{format}"].startswith(signature)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_every_figure_within_the_page(tmp_path):
    probe = (
        b"<script>onload = () => document.title = [[...document.images].map(i => i.naturalWidth"
        b" > 0), document.documentElement.scrollWidth <= innerWidth].join()</script>"
    )
    html = build_page(
        make_wave_fits([*SPECIAL_CHARACTER_NAMES[:3], "x" * 300]), [], [], 0, None, None
    ).html
    html = html.replace(b"default-src 'none';", b"default-src 'none'; script-src 'unsafe-inline';")
    (tmp_path / "r.html").write_bytes(html + probe)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    process = subprocess.run(
        [*command, (tmp_path / "r.html").as_uri()], capture_output=True, timeout=60
    )
    assert re.search(rb"<title>(.*)</title>", process.stdout)[1] == b"true,true"
