"""Adapt the docstrings, which are written for `help()`, to the API page."""

import re
from typing import Any

from sphinx.application import Sphinx

_CLASS_OR_MEMBER = re.compile(r"`([A-Z][a-z]\w*(?:\.\w+)?)`")
_ARRAY = re.compile(r"array\(\[.*?\]\)", re.S)


def add_class_links(
    app: Sphinx, kind: str, name: str, item: Any, options: Any, lines: list[str]
) -> None:
    lines[:] = [_CLASS_OR_MEMBER.sub(r":py:obj:`.\1`", line) for line in lines]


def truncate_array_defaults(
    app: Sphinx, kind: str, name: str, item: Any, options: Any, signature: str | None, result: Any
) -> tuple[str | None, Any]:
    return signature and _ARRAY.sub("...", signature), result


def skip_tuple_fields(
    app: Sphinx, kind: str, name: str, item: Any, skip: bool, options: Any
) -> bool:
    """Skip named-tuple fields, which the class docstring describes.

    The generated docstring gives only an index.
    """
    return skip or (item.__doc__ or "").startswith("Alias for field")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("autodoc-process-docstring", add_class_links)
    app.connect("autodoc-process-signature", truncate_array_defaults)
    app.connect("autodoc-skip-member", skip_tuple_fields)
    return {"parallel_read_safe": True}
