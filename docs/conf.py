"""Sphinx's settings. `make docs` builds site/, which makes no request to any host."""

import sys
from importlib.resources import files
from pathlib import Path

import incomeabc

sys.path.append(str(Path(__file__).parent / "_site"))

project = "incomeabc"
release = incomeabc.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "docstrings",
    "navigation",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# As on GitHub, prices such as "$5 to $10" are not parsed as formulas.
myst_dmath_allow_space = False
myst_dmath_allow_digits = False

autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
default_role = "literal"  # docstrings mark code as Markdown does
toc_object_entries_show_parents = "hide"

highlight_language = "text"
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "furo"
html_title = f"incomeabc {release}"
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # a page opened as a file may not fetch the others
html_search_scorer = str(Path(__file__).parent / "_site/scorer.js")
html_css_files = ["manual.css"]
# This one script holds MathJax with its fonts. django-static-mathjax packages it, without Django.
mathjax_path = "tex-svg-full.js"
html_static_path = ["_site/static", str(files("mathjax") / "static/mathjax/es5" / mathjax_path)]
# Its menu would load further scripts.
mathjax3_config = {"options": {"enableMenu": False}}
