"""Each tutorial runs as written, and its outputs and quoted values match the run."""

import gzip
import math
import re
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
import yaml
from scipy.special import betainc, betaincinv

import incomeabc
from benchmarks.spain import build_published_spec
from data_samples import draw_household_survey, draw_world
from docs.build_tutorials import BLOCK, PAGES, TUTORIAL_DIRECTORY, find_images, run_page

# Digits in a name, a year or a percentage are treated as text.
NUMBER = re.compile(r"(?<![\w.])(?!20\d\d\b)(-?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?)(?![\w%])")
# Values in the prose that come from the World Bank or the synthetic data's parameters.
EXTERNAL_VALUES = {
    "deciles": [0.4388, 1.90],
    "missing-rich": [0.2],
    "silva-table-2": [0.8, 0.72, 0.7, 0.25, 0.3, 99.8],
}


def split_words_and_numbers(output):
    """Split `output`, dropping table rules and padding, which depend on the numbers' widths."""
    parts = NUMBER.split(re.sub("[─═]", "", output))
    return " # ".join(parts[::2]).split(), [number.replace(",", "") for number in parts[1::2]]


def compute_precision(number):
    """Return the unit of the last significant digit. An integer's trailing zeros are rounding."""
    exact = Decimal(number)
    return 10.0 ** (exact if "." in number or not exact else exact.normalize()).as_tuple().exponent


def find_differences(documented, actual, comment):
    (words, numbers), (actual_words, actual_numbers) = map(
        split_words_and_numbers, (documented, actual)
    )
    if words != actual_words:
        return [actual]
    tolerance_match = re.search(r"within ([\d.]+)%(?: or ([\d.]+))?", comment)

    def is_close(a, b):
        if not tolerance_match:
            return float(a) == float(b)
        tolerance = max(
            abs(float(a)) * float(tolerance_match[1]) / 100, float(tolerance_match[2] or 0)
        )
        return abs(float(a) - float(b)) <= tolerance + max(
            compute_precision(a), compute_precision(b)
        )

    return [pair for pair in zip(numbers, actual_numbers, strict=True) if not is_close(*pair)]


def compute_gini(incomes, weights):
    order = np.argsort(incomes)
    population, income = weights[order] / weights.sum(), (incomes * weights)[order]
    return 1 - population @ (2 * income.cumsum() - income) / income.sum()


def iter_survey_truths():
    households = draw_household_survey.simulate_population()
    persons = households[np.arange(households.height).repeat(households["members"])]
    income = (persons["income"] / persons["members"].sqrt()).to_numpy()
    at_risk = pl.Series(income < 0.6 * np.median(income))
    rows = incomeabc.load_run("runs/survey").summary()
    yield compute_gini(income, np.ones(income.size)), rows.filter(quantity="gini").head(1)
    for region in draw_household_survey.REGIONS:
        rate = at_risk.filter(persons["region"] == region).mean()
        yield rate, rows.filter(quantity="arpr", subgroup=f"region={region}")


def iter_country_xa_truths(run, waves, quantities):
    for wave in waves:
        a, p, q = 4, 0.8, {"2011": 0.8, "2016": 0.72}[wave]
        lorenz = betainc(p + 1 / a, q - 1 / a, betaincinv(p, q, np.linspace(0, 1, 10_001)))
        truths = {"gini": 1 - 2 * np.trapezoid(lorenz, dx=1e-4), "top1_share": 1 - lorenz[9900]}
        rows = incomeabc.load_run(run).summary()
        yield from ((truths[name], rows.filter(quantity=name, wave=wave)) for name in quantities)


def iter_missing_rich_truths():
    for run in ("runs/alone", "runs/taxed"):
        yield from iter_country_xa_truths(run, ["2016"], ["gini", "top1_share"])


def iter_world_truths():
    rows, cells = incomeabc.pool("runs/world").summary(["gini", "headcount"]), 20_000
    for year in (2000, 2020):
        index, incomes, population = draw_world.YEARS.index(year), [], []
        for *_, q, millions, means, a in draw_world.COUNTRIES.values():
            incomes.append(
                draw_world.compute_group_shares(a[index], q, cells) * cells * means[index]
            )
            population.append(np.full(cells, millions[index]))
        incomes, population = np.concatenate(incomes), np.concatenate(population)
        world = rows.filter(pool="all", year=str(year))
        yield compute_gini(incomes, population), world.filter(quantity="gini")
        yield np.average(incomes < 3, weights=population), world.filter(quantity="headcount")


# Each yields the true values that its page quotes, with the rows that must cover them.
TRUTHS = {
    "survey": iter_survey_truths,
    "missing-rich": iter_missing_rich_truths,
    "silva-table-2": lambda: iter_country_xa_truths("runs/short", ["2011", "2016"], ["gini"]),
    "world": iter_world_truths,
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_tutorial_outputs_and_prose_match_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outputs, images = run_page(page, tmp_path), find_images(page, tmp_path)
    assert outputs and images and all(images.values())
    known_values = list(EXTERNAL_VALUES.get(page.stem, []))
    for block, actual in outputs:
        assert not find_differences(block["code"], actual, block["lead"]), (
            "run docs/build_tutorials.py"
        )
        known_values += map(float, split_words_and_numbers(block["code"])[1])
    for truth, row in TRUTHS.get(page.stem, list)():
        assert row["lower"].item() < truth < row["upper"].item()
        known_values.append(truth)
    prose = re.sub("<!--.*-->", "", BLOCK.sub(r"\g<lead>", page.read_text()))
    for quoted in re.findall(r"\d+\.\d+", prose):
        rounding = 0.501 * compute_precision(quoted)
        assert any(
            math.isclose(float(quoted), value, abs_tol=rounding) for value in known_values
        ), quoted


@pytest.mark.parametrize(
    ("actual", "agrees"),
    [
        ("Gini  2011   0.305 [0.29;0.32]", True),
        ("Gini 2011 0.310 [0.29;0.31]", False),
        ("Gini 2012 0.300 [0.29;0.31]", False),
        ("Theil 2011 0.300 [0.29;0.31]", False),
        ("Gini 2011 0.300", False),
    ],
)
def test_output_comparison_tolerates_only_small_numeric_differences(actual, agrees):
    mismatches = find_differences(
        "Gini 2011 0.300 [0.29;0.31]", actual, "<!-- output, within 2% -->"
    )
    assert (not mismatches) == agrees


def test_spain_tutorial_spec_matches_benchmark(reference_data, tmp_path):
    blocks = BLOCK.finditer((TUTORIAL_DIRECTORY / "silva-table-2.md").read_text())
    text = next(block["code"] for block in blocks if "spain.yaml" in block["lead"])
    (tmp_path / "spain.yaml").write_text(text)
    (tmp_path / "spain").mkdir()
    for path in reference_data.glob("silc/esudb1[16][hd].csv.gz"):
        (tmp_path / "spain" / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    published = build_published_spec(250_000)
    assert yaml.safe_load(text) | {"data": published["data"]} == published
    documented, tested = (
        incomeabc.check(spec).table.frame() for spec in (tmp_path / "spain.yaml", published)
    )
    assert documented.drop("country").equals(tested)
