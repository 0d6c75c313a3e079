"""The manual defines every measure of the catalogue, and marks those given by default."""

import re

import pytest

from incomeabc.measures import catalogue


@pytest.fixture(scope="module")
def name_cells(project):
    """The first cells of the tables of definitions, in rows that hold a formula."""
    page = (project / "docs/methods/measures.md").read_text().partition("## Conventions")[0]
    return " ".join(re.findall(r"^\| ([^|]*) \| \$", page, re.M))


def test_documented_measures_match_catalogue(name_cells):
    names = re.findall(r"`(.*?)`", name_cells)
    assert [name for name in names if not catalogue.find_measure(name)] == []
    for kind in (*catalogue._FIXED_MEASURES, *catalogue._PATTERNS):
        assert any(re.fullmatch(kind.replace("#", r"[\d.]+"), name) for name in names), kind


def test_bold_names_are_default_measures(name_cells):
    defaults = {measure.name for measure in catalogue.select_measures(has_line=True)}
    assert set(re.findall(r"\*\*`(.*?)`\*\*", name_cells)) == defaults
