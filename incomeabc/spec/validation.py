"""Validation of plain values as a `Spec`, with one `SpecError` that names the key and a remedy."""

import re
import traceback
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import AliasChoices, BaseModel, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from incomeabc.errors import SpecError, suggest_choice
from incomeabc.spec.base import DIRECTORY_KEY
from incomeabc.spec.document import Key
from incomeabc.spec.root import Spec

ErrorRecord = Mapping[str, Any]  # one of pydantic's error records

# By the first word of pydantic's error type.
_EXPECTED = {
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "string": "text",
    "path": "the name of a file",
    "bool": "true or false",
    "tuple": "a list",
    "list": "a list",
    "dict": "a mapping of keys to values",
    "model": "a mapping of keys to values",
}
_REMOVED_KEYS = {
    "edition": "The changelog lists the keys that select each earlier method.",
}
_BOUNDS = {"gt": "above", "ge": "of at least", "lt": "below", "le": "of at most"}


def iter_union_members(annotation: Any) -> Iterator[Any]:
    """Yield the types that `annotation` allows, unwrapping unions and `Annotated`."""
    origin = get_origin(annotation)
    if origin is Annotated:
        yield from iter_union_members(get_args(annotation)[0])
    elif origin in (Union, UnionType):
        for member in get_args(annotation):
            yield from iter_union_members(member)
    else:
        yield annotation


def iter_sections(annotation: Any) -> Iterator[type[BaseModel]]:
    """Yield the section types in `annotation`, including the item types of lists."""
    for option in iter_union_members(annotation):
        if get_origin(option) in (tuple, list):
            yield from iter_sections(get_args(option)[0])
        elif get_origin(option) is None and isinstance(option, type):
            yield from [option] if issubclass(option, BaseModel) else []


def list_aliases(name: str, field: FieldInfo) -> list[str]:
    """Return the accepted names of `field`, the canonical one first."""
    alias = field.validation_alias
    choices = alias.choices if isinstance(alias, AliasChoices) else [alias or name]
    return [choice for choice in choices if isinstance(choice, str)]


def find_types(annotation: Any, key: Key) -> list[Any]:
    """Return the annotations that may apply to the value at `key`."""
    if not key:
        return [annotation]
    inner = [
        field.rebuild_annotation()
        for section in iter_sections(annotation)
        for name, field in section.model_fields.items()
        if key[0] in list_aliases(name, field)
    ]
    for option in iter_union_members(annotation):
        if get_origin(option) in (dict, Mapping):
            inner.append(_find_entry_type(get_args(option)[1], key[0]))
        elif get_origin(option) in (tuple, list) and key[0].isdigit():
            inner.append(get_args(option)[0])
    return [leaf for child in inner for leaf in find_types(child, key[1:])]


def _find_entry_type(annotation: Any, name: str) -> Any:
    """Return the section type for the entry `name`, if `annotation` reserves entry names."""
    by_name = {
        getattr(section, "entry_name", None): section for section in iter_sections(annotation)
    }
    return by_name.get(name, by_name[None]) if any(by_name) else annotation


def find_section_keys(annotation: Any, key: Key) -> dict[str, str]:
    """Map every accepted key of the section at `key` to its canonical name."""
    return {
        spelling: list_aliases(name, field)[0]
        for candidate in find_types(annotation, key)
        for section in iter_sections(candidate)
        for name, field in section.model_fields.items()
        for spelling in list_aliases(name, field)
    }


def normalize_key(annotation: Any, key: Key) -> Key:
    """Return `key` with each synonym, such as ``τ``, replaced by its canonical name."""
    return tuple(
        find_section_keys(annotation, key[:index]).get(part, part) for index, part in enumerate(key)
    )


def get_children(value: Any) -> dict[str, Any]:
    """Return the items of the mapping or list `value`, by key component."""
    if isinstance(value, Mapping):
        return {str(name): item for name, item in value.items()}
    if isinstance(value, list | tuple):
        return {str(position): item for position, item in enumerate(value)}
    return {}


def validate_spec(raw: dict[str, Any], directory: Path) -> Spec:
    context = {DIRECTORY_KEY: directory}
    try:
        spec = Spec.model_validate(raw, context=context)
    except ValidationError as error:
        raise _build_spec_error(error.errors(), raw) from None
    except SpecError as error:
        origin = _find_error_origin(error, raw, (), context)
        raise SpecError(error.message, _resolve_error_key(origin, error.key)) from None
    _reject_boolean_numbers(raw, spec, ())
    return spec


def _resolve_error_key(origin: Key, key: str) -> str:
    """Return a validator's `key`, which may be relative to `origin`, as an absolute key."""
    parts = tuple(key.split(".")) if key else ()
    if parts[:1] == origin[:1] or parts == origin[-1:]:
        return ".".join(parts if len(parts) > len(origin) else origin)
    return ".".join(origin + parts)


def _find_error_origin(error: SpecError, value: Any, key: Key, context: dict[str, Path]) -> Key:
    """Return the deepest key that reproduces `error`, to which pydantic adds no location."""
    for part, item in get_children(value).items():
        for annotation in find_types(Spec, (*key, part)):
            try:
                TypeAdapter(annotation).validate_python(item, context=context)
            except ValidationError:
                continue
            except SpecError as nested_error:
                if nested_error.args == error.args:
                    return _find_error_origin(nested_error, item, (*key, part), context)
    # A field's decorated validator is no part of its annotation, but it shows in the traceback.
    running = {frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)}
    for section in (
        candidate
        for parent_type in find_types(Spec, key)
        for candidate in iter_sections(parent_type)
    ):
        for validator in section.__pydantic_decorators__.field_validators.values():
            fields = [name for name in validator.info.fields if name in get_children(value)]
            if getattr(validator.func, "__code__", None) in running and len(fields) == 1:
                return key if error.key else (*key, fields[0])
    return key


def _extract_key(problem: ErrorRecord, raw: Any) -> Key:
    """Return the location of `problem` without the labels that pydantic adds for unions."""
    key: Key = ()
    for part in map(str, problem["loc"]):
        if part in get_children(raw):
            key, raw = (*key, part), get_children(raw)[part]
    return (*key, str(problem["loc"][-1])) if problem["type"] == "missing" else key


def _build_spec_error(problems: Sequence[ErrorRecord], raw: dict[str, Any]) -> SpecError:
    keyed = [(_extract_key(problem, raw), problem) for problem in problems]
    # A mistyped key explains a missing one, so it is reported first.
    for key, problem in keyed:
        if problem["type"] == "extra_forbidden" and key[-1] not in find_section_keys(
            Spec, key[:-1]
        ):
            return SpecError(_describe_unknown_key(key), ".".join(key))
    # The union member that failed at the deepest key is taken as the intended one.
    first = keyed[0][0]
    key = max((key for key, _ in keyed if key[: len(first)] == first), key=len)
    return SpecError(
        _describe_problems([problem for problem_key, problem in keyed if problem_key == key]),
        ".".join(key),
    )


def _describe_unknown_key(key: Key) -> str:
    if advice := _REMOVED_KEYS.get(".".join(key)):
        return f"this key was removed. {advice}"
    name = key[-1]
    advice = suggest_choice(name, dict.fromkeys(find_section_keys(Spec, key[:-1]).values()))
    if name.casefold() not in map(str.casefold, find_section_keys(Spec, key[:-1])):
        parent_sections = [
            section
            for section in find_section_keys(Spec, ())
            if name in find_section_keys(Spec, (section,))
        ]
        if name in find_section_keys(Spec, ()):
            advice = "It belongs at the top level, with no indentation."
        elif parent_sections:
            advice = f"It belongs under `{'` or `'.join(parent_sections)}`. Otherwise: {advice}"
    return f"unknown key. {advice}"


def _describe_problems(problems: Sequence[ErrorRecord]) -> str:
    for problem in problems:
        if problem["type"] in ("value_error", "assertion_error"):
            message = str(problem["ctx"]["error"])
            return message if message.endswith((".", "?")) else f"{message}."
        if problem["type"] == "missing":
            return "this key is required. Add it."
        if problem["type"] == "extra_forbidden":
            return "this key does not go with the others in its section. Remove it."
    value = problems[0]["input"]
    bounded = [problem for problem in problems if _BOUNDS.keys() & problem.get("ctx", {}).keys()]
    # A list whose only item is wrong is also reported as too short.
    problems = (
        bounded or [record for record in problems if record["type"] != "too_short"] or problems
    )
    choices = [
        choice
        for problem in problems
        for name in ("expected", "expected_tags")
        for choice in re.findall(r"'([^']*)'", problem.get("ctx", {}).get(name, ""))
    ]
    value_text = "an empty value" if value is None else f"{value!r:.60}"
    if choices and all(
        record["type"] in ("literal_error", "union_tag_invalid") for record in problems
    ):
        word = problems[0].get("ctx", {}).get("tag", value)
        return f"'{word!s:.60}' is not a choice here. {suggest_choice(str(word), choices)}"
    expected = " or ".join(dict.fromkeys(map(_describe_expected, problems)))
    separated = isinstance(value, str) and re.fullmatch(r"[\d.]+([, ][\d.]+)+", value)
    advice = " Write numbers with a decimal point and no separators." if separated else ""
    return f"expected {expected}, not {value_text}.{advice}"


def _describe_expected(problem: ErrorRecord) -> str:
    context = problem.get("ctx", {})
    for name, words in _BOUNDS.items():
        if name in context:
            return f"a number {words} {context[name]:,}"
    if "min_length" in context:
        return f"a length of at least {context['min_length']}"
    if "max_length" in context:
        return f"a length of at most {context['max_length']:,}"
    fallback = context.get("expected") or problem["msg"].removeprefix("Input should be ")
    return _EXPECTED.get(problem["type"].partition("_")[0], fallback)


def _reject_boolean_numbers(raw: Any, parsed: Any, key: Key) -> None:
    """Raise SpecError where pydantic coerced a boolean in `raw` to a number."""
    if isinstance(raw, bool):
        if type(parsed[0] if isinstance(parsed, tuple) and parsed else parsed) in (int, float):
            raise SpecError(f"expected a number, not {str(raw).lower()}.", ".".join(key))
        return
    inner = dict(parsed) if isinstance(parsed, BaseModel) else get_children(parsed)
    for part, item in get_children(raw).items():
        _reject_boolean_numbers(item, inner.get(part), (*key, part))
