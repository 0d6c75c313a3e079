"""A fit's identity: its random stream, its fingerprint and its directory name."""

import dataclasses
import hashlib
import json
import struct
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from incomeabc.data.types import Unit
from incomeabc.spec.pareto import PUBLISHED_DEFAULTS
from incomeabc.spec.plugins import compute_plugin_identities
from incomeabc.spec.root import RESULT_SECTIONS, Spec
from incomeabc.storage.files import to_slug
from incomeabc.version import __version__

_sorted_json = json.JSONEncoder(sort_keys=True).encode


def derive_seed(seed: int, key: Mapping[str, str], task: int) -> np.random.SeedSequence:
    """Return a stream that depends only on `seed`, `key` and `task`, and not on key order."""
    words = struct.unpack("<8I", bytes.fromhex(_compute_digest(dict(key))))
    return np.random.SeedSequence(seed, spawn_key=(*words, task))


@cache
def get_release() -> str:
    """Return the version with a hash of the sources, since installs from git share a version."""
    package = Path(__file__).parent.parent
    sources = sorted(package.rglob("*.py"), key=Path.as_posix)
    content = b"".join(path.read_bytes() for path in sources)
    return f"{__version__}+{hashlib.sha256(content).hexdigest()[:8]}"


def extract_settings(spec: Spec) -> dict[str, Any]:
    """Return the keys of `spec` that affect results, without defaults, so releases can add keys."""
    sections = spec.model_dump(mode="json", include=set(RESULT_SECTIONS), exclude_defaults=True)
    for source in (spec.tax_table, spec.rich_list):
        if source:  # its data for a unit are fingerprinted with that unit
            sections["outside"][source.entry_name] = "(a file)"
    settings = flatten_mapping(sections) | compute_plugin_identities(spec.model.list_plugins())
    for key, choice in PUBLISHED_DEFAULTS.items():
        if spec.has_published_defaults and settings.get(f"model.{key}") == choice:
            del settings[f"model.{key}"]
    for key, value in spec.get_unit_values().items():
        if isinstance(value, str):
            # Only the value in each unit is fingerprinted, not the expression's text.
            settings[key] = "(from the data)"
    # Likewise, a file is fingerprinted by the values that it gives each unit, not by its path.
    return settings | {key: "(a file)" for key in settings if key.endswith((".path", ".wid"))}


def describe_unit_data(unit: Unit) -> dict[str, str]:
    """Return the data of `unit` by field, with each array replaced by its hash."""
    contents = {key: repr(float(value)) for key, value in unit.values.items()}
    if unit.data is not None:
        contents["kind"] = type(unit.data).__name__.lower()
        contents.update(_describe_fields(unit.data))
    for key, source in (("outside.table.", unit.tax_table), ("outside.rich_list.", unit.rich_list)):
        contents.update(_describe_fields(source, key) if source else ())
    return contents


def build_fit_id(
    key: Mapping[str, str], model: str, settings: Mapping[str, Any], contents: Mapping[str, str]
) -> str:
    """Return `<unit>/<model>`. Both parts end in a hash, so their slugs need not be unique."""
    unit = to_slug("_".join(key.values())) or "unit"
    fingerprint = _compute_digest([model, settings, contents, get_release()])
    return f"{unit}-{_compute_digest(dict(key))[:12]}/{to_slug(model)}-{fingerprint[:12]}"


def flatten_mapping(mapping: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten the nested `mapping` to dotted keys."""
    flat = {}
    for key, value in mapping.items():
        if isinstance(value, Mapping):
            flat.update(flatten_mapping(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _compute_digest(value: Any) -> str:
    return hashlib.sha256(_sorted_json(value).encode()).hexdigest()


def _describe_fields(record: Any, prefix: str = "") -> Iterator[tuple[str, str]]:
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if not field.compare or (type(value) is type(field.default) and value == field.default):
            continue
        name = prefix + field.name
        if dataclasses.is_dataclass(value):
            yield from _describe_fields(value, f"{name}.")
        elif value is None or np.isscalar(value):
            yield name, str(value)
        else:
            yield name, f"{len(value)} values, hash {_compute_digest(_to_hashable(value))[:16]}"


def _to_hashable(value: Any) -> Any:
    """Return a JSON value that changes whenever the content of `value` does."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        content = np.ascontiguousarray(value, dtype="<f8" if value.dtype.kind == "f" else "<i8")
        return [value.shape, hashlib.sha256(content.tobytes()).hexdigest()]
    if isinstance(value, np.ndarray | np.generic):
        return _to_hashable(value.tolist())
    if isinstance(value, pl.DataFrame):
        return value.write_csv()
    if isinstance(value, list | tuple):
        return [item if isinstance(item, str) else _to_hashable(item) for item in value]
    if isinstance(value, Mapping):
        return [[str(key), _to_hashable(item)] for key, item in value.items()]
    if dataclasses.is_dataclass(value):
        return dict(_describe_fields(value))
    return value
