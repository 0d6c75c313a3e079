"""Loading of a spec from a file or a mapping, with ``--set`` overrides and key locations."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from incomeabc.errors import InputError, SpecError
from incomeabc.spec.document import MAX_BYTES, MAX_DEPTH, Key, parse_yaml
from incomeabc.spec.files import to_utf8
from incomeabc.spec.root import Spec
from incomeabc.spec.validation import find_section_keys, normalize_key, validate_spec

OVERRIDE_FLAG = "--set"
_COMMENT = re.compile(r"""(^|\s)#[^'"]*$|^\s*#.*""")


@dataclass(frozen=True)
class KeyLocations:
    """The source location of each key."""

    file: str = ""
    lines: Mapping[Key, int] = field(default_factory=dict)
    overridden: list[Key] = field(default_factory=list)

    def locate_key(self, dotted: str) -> str:
        key = normalize_key(Spec, tuple(dotted.split(".")))
        if any(key[: len(changed)] == changed for changed in self.overridden):
            return OVERRIDE_FLAG
        lines = {
            normalize_key(Spec, line_key): line
            for line_key, line in self.lines.items()
            if line_key[0] == key[0]
        }
        for length in range(len(key), 0, -1):
            if key[:length] in lines:
                return f"{self.file}:{lines[key[:length]]}"
            if any(changed[:length] == key[:length] for changed in self.overridden):
                return OVERRIDE_FLAG
        return self.file

    @contextmanager
    def locate_errors(self) -> Iterator[None]:
        try:
            yield
        except SpecError as error:
            error.location = error.location or self.locate_key(error.key)
            error.args = (error.message, error.key, error.location)
            raise


@dataclass(frozen=True)
class LoadedSpec:
    spec: Spec
    path: Path | None = None
    locations: KeyLocations = field(default_factory=KeyLocations)

    @contextmanager
    def locate_errors(self) -> Iterator[None]:
        """Add the file and line to any SpecError raised inside."""
        with self.locations.locate_errors():
            yield


def load_spec(
    source: str | Path | Mapping[str, Any] | Spec,
    overrides: Sequence[str] = (),
    has_frame: bool = False,
) -> LoadedSpec:
    """Read and validate a spec. Each override is ``KEY=VALUE``; ``null`` restores the default.

    With `has_frame` the data are in memory, and any `data.path` is dropped.
    """
    path, locations = None, KeyLocations()
    if isinstance(source, Spec):
        raw: Any = source.model_dump(mode="json", exclude_unset=True)
    elif isinstance(source, Mapping):
        raw = source
    else:
        path = Path(source).absolute()
        raw, lines = parse_yaml(_read_text(Path(source)), str(source))
        locations = KeyLocations(str(source), lines)
    with locations.locate_errors():
        if not isinstance(raw, Mapping):
            raise SpecError(
                "a spec is a YAML mapping with sections such as `data:` and `model:`. "
                "`incomeabc init DATAFILE` writes one."
            )
        # A heading with nothing under it is a section left at its defaults.
        raw = {
            name: value
            for name, value in _normalize_keys(raw, ()).items()
            if value is not None or name not in Spec.model_fields
        }
        for override in overrides:
            locations.overridden.append(_apply_override(override, raw))
        if path is not None:
            raw.setdefault("name", path.stem)
        _normalize_names(raw)
        if has_frame and isinstance(raw.setdefault("data", {}), dict):
            raw["data"].pop("path", None)
        spec = validate_spec(raw, path.parent if path else Path.cwd())
        if spec.data and not spec.data.path and not has_frame:
            message = "this key is required. Add it, or in Python pass a frame as `data=`."
            raise SpecError(message, "data.path")
        return LoadedSpec(spec, path, locations)


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the spec {path}: {error.strerror}.") from error
    if len(content) > MAX_BYTES:
        message = f"a spec may hold at most {MAX_BYTES:,} bytes. Is this a data file?"
        raise SpecError(message, location=str(path))
    decoded, code_page = to_utf8(content, f"the spec {path}")
    # No-break spaces come with text that was copied from a web page.
    text = decoded.decode().replace("\xa0", " ")
    if code_page not in (None, "cp1252"):
        for number, line in enumerate(text.splitlines(), 1):
            # A wrongly decoded word outside a comment would silently break a filter.
            if word := re.search(r"\w*[^\0-\x7f]\w*", _COMMENT.sub("", line)):
                raise InputError(
                    f"the spec {path} is not Unicode. Read as {code_page}, line {number} holds "
                    f"'{word[0]}', which may be garbled. Save it as UTF-8."
                )
    return text


def _normalize_keys(value: Any, key: Key) -> Any:
    """Copy `value` with canonical key names, so that an override replaces any synonym."""
    if len(key) > MAX_DEPTH:
        raise SpecError(f"a spec may nest at most {MAX_DEPTH} levels deep.", key[0])
    if isinstance(value, list | tuple):
        return [_normalize_keys(item, (*key, str(index))) for index, item in enumerate(value)]
    if not isinstance(value, Mapping):
        return value
    canonical, copy = find_section_keys(Spec, key), {}
    for spelling, item in value.items():
        name = canonical.get(spelling, str(spelling))
        if name in copy:
            message = f"this key is given twice, once as {spelling}. Keep one."
            raise SpecError(message, ".".join((*key, name)))
        copy[name] = _normalize_keys(item, (*key, name))
    return copy


def _apply_override(override: str, raw: dict[str, Any]) -> Key:
    dotted, equals, text = (part.strip() for part in override.partition("="))
    key = normalize_key(Spec, tuple(dotted.split(".")))
    if not equals or not all(key):
        message = f"write KEY=VALUE, as in sampler.J=5000, not '{override}'."
        raise SpecError(message, location=OVERRIDE_FLAG)
    try:
        value = _normalize_keys(parse_yaml(text, OVERRIDE_FLAG).value, key)
    except SpecError as error:
        raise SpecError(error.message, dotted, OVERRIDE_FLAG) from None
    parent: Any = raw
    for depth, part in enumerate(key):
        slot: Any = part
        if isinstance(parent, list) and part in map(str, range(len(parent))):
            slot = int(part)
        elif isinstance(parent, dict):
            parent.setdefault(part, None)
        else:
            message = f"`{'.'.join(key[:depth])}` has no part '{part}'. Set the entire value."
            raise SpecError(message, dotted, OVERRIDE_FLAG)
        if depth < len(key) - 1:
            parent[slot] = {} if parent[slot] is None else parent[slot]
            parent = parent[slot]
        elif value is None and _can_remove(key):
            del parent[slot]
        else:
            parent[slot] = value
    return key


def _can_remove(key: Key) -> bool:
    """Return False for an unknown `key`, which is retained so that validation reports it."""
    valid_keys = find_section_keys(Spec, key[:-1])
    return not valid_keys or key[-1] in valid_keys


def _normalize_names(raw: dict[str, Any]) -> None:
    for key in ("name", "output"):
        if type(raw.get(key)) in (int, float):
            raw[key] = str(raw[key])
    if isinstance(raw.get("output"), str):
        raw["output"] = raw["output"].replace("\\", "/")
