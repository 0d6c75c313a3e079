"""The methods paragraph describes each method's run, and its BibTeX matches its citations."""

import re
import shutil
from typing import get_args

import numpy as np
import pytest

import incomeabc
from incomeabc.methods.registry import METHODS
from incomeabc.report.methods import common, data_preserving, exact_family, pareto_tail
from incomeabc.report.methods.context import MethodsContext, load_bibliography, resolve_citations
from incomeabc.report.methods.paragraph import load_describers
from incomeabc.runs.reporting import store_bibliography
from incomeabc.spec.model import LORENZ_CURVES
from incomeabc.spec.pareto import ParetoKeys
from incomeabc.spec.plugins import BUILT_IN
from incomeabc.spec.sampler import LikelihoodName

# The name under which each method stores its results, where that is not the spec's `method`.
STORED_AS = {
    "the survey's own distribution": "records",
    "the robust method": "robust",
    "the anchored correction": "anchored",
    "tempered SMC on a family's likelihood": "tempered-smc",
    "a Lorenz curve by least squares": "least-squares",
    "the Pareto tail's grid sampler": "grid",
    "flexible margins for censored amounts": "gibbs",
    "the lognormal model for censored amounts": "gibbs",
}
INCOMES = np.random.default_rng(1).lognormal(10, 0.7, 400)
RECORDS = {"y": np.r_[0, INCOMES[1:]], "psu": np.arange(400) // 5}
QUINTILES = {"m": [70.0, 120, 170, 230, 410]}
TAX = {"p": [0.9, 0.99], "t": [70e3, 160e3], "m": [95e3, 260e3]}


def test_every_method_and_form_has_a_text():
    stored = {STORED_AS.get(m.name, name) for m in METHODS for name in m.capabilities.methods}
    assert stored == {method for _, method in load_describers()}
    assert {*common.FAMILIES, "bulk-pareto", *LORENZ_CURVES} == set(BUILT_IN["distribution"])
    for kind, forms in common.MECHANISMS.items():
        assert {*forms, "none"} == set(BUILT_IN[kind])
    assert {*exact_family.LIKELIHOODS, "robust", "anchored"} == set(get_args(LikelihoodName))
    bulks = get_args(get_args(ParetoKeys.model_fields["bulk"].annotation)[0])
    assert set(pareto_tail.BULKS) == set(bulks)


def test_citation_keys_match_bibliography(project):
    sources = (project / "incomeabc/report/methods").glob("*.py")
    keys = {key for path in sources for key in re.findall(r"@([a-z]+\d{4}\w*)", path.read_text())}
    assert keys == load_bibliography().keys()
    manual = (project / "docs/methods/references.md").read_text().casefold()
    for work in load_bibliography().values():
        fields = dict(re.findall(r"(\w+) = \{(.*)\},", work.entry))
        title = re.sub("[{}]", "", fields["title"]).casefold()
        (line,) = (line for line in manual.splitlines() if title in line and work.year in line)
        for name in fields.keys() & {"volume", "number", "pages", "doi"}:
            assert fields[name].replace("--", "–").casefold() in line


def test_citations_are_expanded():
    text, bibtex = resolve_citations(
        "As @blanchet2022weight do [@cornuet2012], me@x and @silva2024."
    )
    assert text == (
        "As Blanchet, Flores and Morgan (2022) do (Cornuet et al., 2012), me@x and Silva and "
        "Lubrano (2024)."
    )
    assert re.findall(r"@\w+\{(\w+),", bibtex) == ["blanchet2022weight", "cornuet2012", "silva2024"]


def assert_methods_text(methods, *phrases):
    assert all(phrase in methods.text for phrase in phrases), methods.text
    assert not re.search(r"None|nan\b|@|[{}]|  | \.", methods.text)
    assert f"incomeabc {incomeabc.__version__}" in methods.text
    assert all(
        (work.entry in methods.bibtex) == is_cited(work, methods)
        for work in load_bibliography().values()
    )


def is_cited(work, methods):
    return bool(re.search(rf"(?<!and ){re.escape(work.authors)},? \(?{work.year}", methods.text))


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("qml", ["4 units, by country", "maximise the Gaussian", "line is 57.79", "asymptotic"]),
        ("mh", ["independence Metropolis", "1 chain of 3,000 iterations, less a warm-up of 500"]),
        ("list", ["and the Singh-Maddala", "averaged by their evidence", "200 draws"]),
        ("smc", ["the Dagum", "150 particles", "last tolerance was 0.05"]),
        ("rich", ["bandwidth 200", "closest of 10", "progressive under-", "truncation", "of 120"]),
        ("pareto", ["Pareto II", "Bernstein", "300 iterations", "below it as known"]),
        ("wealth", ["Gautier (2011)", "60 iterations, less a warm-up of 10", "equal-tailed"]),
    ],
)
def test_a_stored_run_is_described(stored, name, phrases):
    assert_methods_text(stored(name).methods(), *phrases)


@pytest.mark.parametrize(
    ("spec", "phrases"),
    [
        (
            {"data": {"mean": "m"}, "seed": 7},
            ["but no sampling error", "surveys.", "a floor", "Student t", "seed 7"],
        ),
        ({"data": {"mean": "m", "n": 900}}, ["a table of", "bootstrap of 900", "simple random"]),
        (
            {
                "data": {"mean": "m", "n": 900},
                "model": {"distribution": "fisk"},
                "sampler": {"likelihood": "gaussian", "chains": 2, "particles": 100},
            },
            ["2 Metropolis-Hastings chains", "sequential Monte Carlo with 100 particles"],
        ),
        ({"data": {"mean": "m"}, "model": {"origin": "register"}}, ["on tax registers"]),
        ({"data": {"mean": "m"}, "model": {"distribution": "world-bank"}}, ["no intervals"]),
        (
            {"data": {"income": "y", "cluster": "psu"}, "sampler": {"method": "direct"}},
            ["negative incomes are kept", "allowing for clusters"],
        ),
        (
            {
                "data": {"income": "y"},
                "outside": {"table": {"lower_rank": "p", "lower": "t", "mean": "m"}},
                "sampler": {"method": "bfm", "merging_rank": 0.9},
            },
            ["Flores and Morgan", "used from rank 0.9 upwards", "as set, is at rank 0.9."],
        ),
    ],
)
def test_methods_text_reflects_spec(spec, phrases):
    data = RECORDS if "income" in spec["data"] else QUINTILES
    external = {"table": TAX} if "outside" in spec else None
    assert_methods_text(
        incomeabc.fit(spec, data=data, outside=external, quiet=True).methods(), *phrases
    )


def test_correction_text_gives_tax_table_start_rank():
    table = {"lower_rank": "p", "lower": "t", "mean": "m", "trusted_from": 0.95, "ratio_sd": 0.05}
    spec = {"data": {"income": "y"}, "outside": {"table": table}, "sampler": {"ess": 50, "J": 2000}}
    run = incomeabc.fit(spec, data=RECORDS, outside={"table": TAX}, quiet=True)
    divergence_rank = run.fits[0].get_estimate("parting_rank")
    assert_methods_text(
        run.methods(), "used from rank 0.99 upwards", f"at {divergence_rank:.4g}.", "error of 0.05"
    )


def test_table_text_mentions_only_applied_options():
    counts = {"from": [0, 10, 20, 30, 50, 80], "count": [10, 25, 25, 22, 12, 6]}

    def find_phrases(**sections):
        spec = {"data": {"lower": "from", "count": "count"}, **sections}
        text = incomeabc.fit(spec, data=counts, quiet=True).methods().text
        return [phrase for phrase in ("floor", "heap", "usual") if phrase in text]

    assert find_phrases(model={"heaping": False}) == ["floor", "usual"]
    assert "heap" in find_phrases()


@pytest.mark.parametrize("is_complete", [True, False])
def test_table_text_follows_stored_prior(project, tmp_path, is_complete):
    def find_phrases(name):
        archive = project / "tests/storage/fixtures/a746564" / name / "folders.zip"
        shutil.unpack_archive(archive, tmp_path / name)
        fits = [fit for fit in incomeabc.load_run(tmp_path / name).fits if fit.result]
        context = MethodsContext(fits, is_complete)
        text = " ".join(data_preserving.describe_grouped_gp(context))
        return [phrase for phrase in ("tax registers", "floor") if phrase in text]

    assert find_phrases("table_edition_1") == []
    assert "tax registers" in find_phrases("table_origin_mixture")
    assert ("tax registers" in find_phrases("table_failed_unit")) is not is_complete


def test_a_run_of_the_first_format_is_described(project):
    text = incomeabc.load_run(project / "tests/storage/format-1").methods().text
    assert "2 chains of 540 iterations, less a warm-up of 500" in text and "incomeabc 0.1.0" in text
    assert "1 had not finished and 1 did not converge" in text


def test_report_and_bibliography_list_same_citations(stored, tmp_path):
    run = stored("mh")
    html = incomeabc.write_report(run.folder, output=tmp_path / "r.html", detail=0).read_text()
    assert (tmp_path / "r.bib").read_text().partition("\n")[2] == run.methods().bibtex
    assert "10.1111/obes.12396" in html and "less a warm-up of 500" in html


def test_bibliography_overwrites_only_unedited_generated_file(tmp_path):
    report, first = tmp_path / "r.html", tmp_path / "r.bib"
    assert [store_bibliography(report, text) for text in ("@a{}", "@b{}")] == [first, first]
    first.write_text(edited_text := first.read_text() + "@mine{}")
    (tmp_path / "r-2.bib").write_text("")
    assert [store_bibliography(report, "@c{}").name for _ in range(2)] == ["r-3.bib"] * 2
    assert first.read_text() == edited_text and not (tmp_path / "r-2.bib").read_text()
