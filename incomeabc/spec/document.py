"""YAML to plain values and the line of every key.

Values are built from the parser's events, so that only YAML 1.2's plain types arise (``NO`` is
text, ``1e-3`` a number, ``01`` a code) and limits apply before anything is expanded.
"""

import copy
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import yaml

from incomeabc.errors import SpecError

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 50_000  # counted with every alias expanded

Key = tuple[str, ...]

_LITERALS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,30}(_[0-9]{3}){0,9})")
_FLOAT = re.compile(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_ADVICE = {
    "escape": "Write a Windows path with forward slashes, or in single quotes.",
    "'\\t'": "Indent with spaces, not tabs.",
    "mapping values": "Check the indentation, and quote a value that holds a colon.",
    "block end": "Check the indentation. A value that starts with a quote must be quoted whole.",
    "expected ':'": "Write each key as `key: value`, with a space after the colon.",
    "alias": "Quote a value that starts with *.",
}


class YamlDocument(NamedTuple):
    value: Any
    lines: dict[Key, int]


def parse_yaml(text: str, name: str) -> YamlDocument:
    """Parse the single document in `text`. Errors give their location as ``name:line``."""
    if len(text) > MAX_BYTES:
        raise SpecError(f"a spec may hold at most {MAX_BYTES:,} bytes.", location=name)
    try:
        return _DocumentBuilder(yaml.parse(text, yaml.SafeLoader), name).build_document()
    except yaml.MarkedYAMLError as error:
        unclosed = "flow" in (error.context or "") or "expected ':'" in (error.problem or "")
        mark = (error.context_mark if unclosed else None) or error.problem_mark
        problem = ", ".join(filter(None, (error.context, error.problem)))
        advice = next(
            (advice for keyword, advice in _ADVICE.items() if keyword in problem),
            "Check the brackets, quotes and indentation.",
        )
        location = f"{name}:{mark.line + 1}" if mark else name
        raise SpecError(f"not valid YAML: {problem}. {advice}", location=location) from error
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        reason = str(error).partition("\n")[0]
        raise SpecError(f"not valid YAML: {reason}.", location=name) from error


def _get_line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _parse_plain_scalar(text: str) -> Any:
    if text.lower() in _LITERALS:
        return _LITERALS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _FLOAT.fullmatch(text) else text


class _DocumentBuilder:
    def __init__(self, events: Iterator[Any], name: str) -> None:
        self.events = events
        self.name = name
        self.lines: dict[Key, int] = {}
        self.anchors: dict[str, tuple[Any, int, int]] = {}  # value, size, height
        self.size = 0
        self.max_depth = 0

    def build_document(self) -> YamlDocument:
        values = []
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self.build_value(next(self.events), ())
                if value is not None:
                    values.append(value)
                if len(values) > 1:
                    raise self.build_error(
                        "a spec is one YAML document. Remove this `---`.", event, ()
                    )
        return YamlDocument(values[0] if values else None, self.lines)

    def build_error(self, message: str, event: Any, key: Key) -> SpecError:
        return SpecError(message, ".".join(key), f"{self.name}:{_get_line(event)}")

    def count_values(self, size: int, depth: int, event: Any) -> None:
        self.size += size
        self.max_depth = max(self.max_depth, depth)
        if depth > MAX_DEPTH:
            raise self.build_error(f"a spec may nest at most {MAX_DEPTH} levels deep.", event, ())
        if self.size > MAX_VALUES:
            message = f"a spec may hold at most {MAX_VALUES:,} values, with aliases expanded."
            raise self.build_error(message, event, ())

    def build_value(self, event: Any, key: Key) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                message = f"the alias *{event.anchor} has no finished &{event.anchor} above it."
                raise self.build_error(message, event, key)
            value, size, height = self.anchors[event.anchor]
            self.count_values(size, len(key) + height, event)
            return copy.deepcopy(value)
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise self.build_error(
                "YAML tags are not used. Quote a value that starts with !.", event, key
            )
        initial_size = self.size
        self.count_values(1, len(key), event)
        if isinstance(event, yaml.ScalarEvent):
            is_plain = event.style is None and event.tag is None
            value = _parse_plain_scalar(event.value) if is_plain else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self.build_sequence(key)
        else:
            value = self.build_mapping(key)
        if event.anchor:
            self.anchors[event.anchor] = value, self.size - initial_size, self.max_depth - len(key)
        return value

    def build_sequence(self, key: Key) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            child_key = (*key, str(len(items)))
            self.lines[child_key] = _get_line(event)
            items.append(self.build_value(event, child_key))
        return items

    def build_mapping(self, key: Key) -> dict[str, Any]:
        items: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self.build_error("a key must be a plain name.", event, key)
            child_key = (*key, event.value)
            if event.value in items:
                message = (
                    f"this key is repeated; it is also on line {self.lines[child_key]}. Keep one."
                )
                raise self.build_error(message, event, child_key)
            self.lines[child_key] = _get_line(event)
            items[event.value] = self.build_value(next(self.events), child_key)
        merged = items.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise self.build_error("`<<` merges mappings only.", event, key)
            items = defaults | items
        return items
