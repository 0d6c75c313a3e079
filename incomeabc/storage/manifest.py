"""The manifest: which fits make up a run, and from what spec, data and software they came."""

import hashlib
import os
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field, PlainSerializer, PlainValidator

from incomeabc.data.types import PopulationEntry, UnitId
from incomeabc.diagnostics.diagnostic import Diagnostic
from incomeabc.errors import InputError
from incomeabc.storage.files import encode_json, format_json, parse_json, write_bytes
from incomeabc.storage.format_readers import FORMAT_VERSION, upgrade_manifest
from incomeabc.storage.memory import suppress_gc
from incomeabc.version import __version__

MANIFEST = "manifest.json"
SUMMARY = "summary.csv"
_PATH_KEYS = ("path", "wid")  # the spec keys whose values name input files
_TOOL = "incomeabc"
# The stored names of the fields of a `PopulationEntry`, in order.
_POPULATION_KEYS = ("key", "population", "prices", "reference_mean", "labels", "error")

# Validated on reading, so that an edited manifest cannot point outside its directory.
FitId = Annotated[str, Field(pattern=r"^[A-Za-z0-9_+-]+/[A-Za-z0-9_+-]+$")]


def _decode_diagnostic(stored: Any) -> Diagnostic:
    return stored if isinstance(stored, Diagnostic) else Diagnostic.from_json(stored)


def _encode_population(entry: PopulationEntry) -> dict[str, Any]:
    return dict(zip(_POPULATION_KEYS, astuple(entry), strict=True))


def _decode_population(stored: Any) -> PopulationEntry:
    if isinstance(stored, PopulationEntry):
        return stored
    return PopulationEntry(*(stored[key] for key in _POPULATION_KEYS))


StoredDiagnostic = Annotated[
    Diagnostic, PlainValidator(_decode_diagnostic), PlainSerializer(Diagnostic.to_json)
]
StoredPopulation = Annotated[
    PopulationEntry, PlainValidator(_decode_population), PlainSerializer(_encode_population)
]


@dataclass(slots=True)
class FitEntry:
    directory: FitId
    release: str


@dataclass(slots=True)
class UnitEntry:
    key: dict[str, str]
    data: dict[str, str]
    fits: dict[str, FitEntry]  # by model
    diagnostics: list[StoredDiagnostic] = field(default_factory=list)
    population_size: float | None = None  # the sum of its weights or counts
    spell: str | None = None  # waves are comparable only if they share it
    welfare_type: str | None = None  # such as `income` or `consumption`

    @property
    def id(self) -> UnitId:
        return frozenset(self.key.items())


class Manifest(BaseModel):
    """The field names are the stored keys, and tests/storage/test_format.py pins them."""

    tool: str = _TOOL
    format_version: int = FORMAT_VERSION
    name: str
    by: list[str]
    spec: dict[str, Any]
    inputs: dict[str, str]  # SHA-256 by path, relative to the run directory
    versions: dict[str, str]
    diagnostics: list[StoredDiagnostic] = []  # on how the files were read
    read_by: str | None = None  # the release that made `units` from `inputs` and nothing else
    models: dict[str, dict[str, Any]]  # the settings that decide each model's results
    units: list[UnitEntry]
    population_table: list[StoredPopulation] = []  # what the spec's `pool` section read
    refitting: bool = False  # `--force` has begun to replace these results
    orphans: list[FitId] = []  # fits that incomeabc wrote and no longer lists

    def iter_fits(self) -> Iterator[tuple[UnitEntry, str, FitEntry]]:
        for unit in self.units:
            for model, fit in unit.fits.items():
                yield unit, model, fit

    def collect_fit_ids(self) -> set[str]:
        return {fit.directory for _, _, fit in self.iter_fits()}


class ForeignManifestError(InputError):
    """A `manifest.json` that another program wrote."""


# Keyed by file hash. A job reads the manifest several times, and a large one is slow to parse.
_MANIFEST_CACHE: weakref.WeakValueDictionary[bytes, Manifest] = weakref.WeakValueDictionary()


def read_manifest(directory: Path) -> Manifest:
    """Read the manifest of `directory`. The result is cached and shared: do not mutate it."""
    path = directory / MANIFEST
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    digest = hashlib.sha256(content).digest()
    if (manifest := _MANIFEST_CACHE.get(digest)) is None:
        with suppress_gc():
            manifest = _MANIFEST_CACHE[digest] = _parse_manifest(content, directory)
    return manifest


def has_stored_fits(directory: Path) -> bool:
    return (directory / "units").is_dir() or (directory / "packs").is_dir()


def _parse_manifest(content: bytes, directory: Path) -> Manifest:
    path = directory / MANIFEST
    corrupt_message = (
        f"{path} is damaged. Restore it, or delete it and run `fit` again to rebuild it."
    )
    foreign_error = ForeignManifestError(
        f"{path} was not written by incomeabc. Use another directory."
    )
    try:
        stored = parse_json(content)
    except ValueError:
        raise (
            InputError(corrupt_message) if has_stored_fits(directory) else foreign_error
        ) from None
    if not isinstance(stored, dict) or stored.get("tool") != _TOOL:
        raise foreign_error
    version = stored.get("format_version")
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise InputError(
            f"{directory} has run format {version}, which is newer than incomeabc {__version__} "
            f"can read (format {FORMAT_VERSION}). Upgrade incomeabc."
        )
    try:
        return Manifest.model_validate(upgrade_manifest(stored))
    except AttributeError, KeyError, TypeError, ValueError:
        raise InputError(corrupt_message) from None


def write_manifest(directory: Path, manifest: Manifest) -> None:
    """Write `manifest` to `directory`, with one line per unit."""
    stored: dict[str, Any] = manifest.model_dump() | {"format_version": FORMAT_VERSION}
    units = ",\n  ".join(map(format_json, stored.pop("units"))).encode()
    head = encode_json(stored, indent=1).removesuffix(b"\n}\n")
    content = b'%b,\n "units": [\n  %b\n ]\n}\n' % (head, units)
    write_bytes(directory / MANIFEST, content)
    _MANIFEST_CACHE[hashlib.sha256(content).digest()] = manifest


def map_spec_paths(value: Any, convert: Callable[[str | Path], Any], key: str = "") -> Any:
    """Return the dumped spec `value`, with `convert` applied to each path and glob in it."""
    if isinstance(value, Mapping) and key != "by":  # whose keys are the user's column names
        return {name: map_spec_paths(item, convert, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [map_spec_paths(item, convert, key) for item in value]
    is_path = isinstance(value, Path) or (key in _PATH_KEYS and isinstance(value, str))
    return convert(value) if is_path else value


def list_spec_paths(spec: Mapping[str, Any]) -> list[Path]:
    paths: list[Path] = []
    map_spec_paths(spec, lambda path: paths.append(Path(path)))
    return paths


def to_portable_json(value: Any, directory: Path) -> Any:
    """Return `value` with each `Path` relative to `directory`, so that the run can be moved."""

    def to_relative_path(path: str | Path) -> str:
        try:
            return (
                path if isinstance(path, str) else Path(os.path.relpath(path, directory)).as_posix()
            )
        except ValueError:  # another drive
            return Path(path).as_posix()

    return map_spec_paths(value, to_relative_path)
