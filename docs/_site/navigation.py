"""Derive the site's navigation from the links in index pages, so that they remain plain Markdown.

An index lists the pages of its directory and the indexes of its subdirectories, in order of first
link. Sphinx warns of a page that no index lists, which fails the build.
"""

import re

from sphinx.application import Sphinx

_CHILD_PAGE_LINK = re.compile(r"\]\(([\w-]+(?:/index)?)\.md\)")


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    if name.rpartition("/")[2] == "index":
        pages = "\n".join(dict.fromkeys(_CHILD_PAGE_LINK.findall(source[0])))
        source[0] += f"\n\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", add_contents)
    return {"parallel_read_safe": True}
