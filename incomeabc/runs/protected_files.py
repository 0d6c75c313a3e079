"""The files that no output may overwrite: specs, inputs, and a run directory's own files."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from incomeabc.errors import InputError
from incomeabc.storage import files
from incomeabc.storage.manifest import MANIFEST, SUMMARY, Manifest, list_spec_paths, read_manifest
lazy from incomeabc.io.files import expand_glob
lazy from incomeabc.spec.document import parse_yaml
lazy from incomeabc.spec.load import load_spec

# Paths relative to a run directory. Users may keep files of other names anywhere in it.
_RUN_FILE = re.compile(
    rf"{re.escape(MANIFEST)}|{re.escape(SUMMARY)}|(packs/)?\.lock|\.jobs/.*"
    r"|packs/\d{19}-.*\.parquet"
    r"|(units|exports)/[^/]+/[^/]+/"
    r"((result|failure)\.json|\.?(chain|table|task|checkpoint|export)-\d+[.-].*)",
    re.IGNORECASE,
)
_SPEC_SECTION = re.compile(rb"""(?m)(^|[{,]) *["']?(data|priors)["']? *:""")
_SPEC_HEAD_BYTES = 1 << 20
_POOL_PATH_OVERRIDE = re.compile(r"\s*pool(\.path)?\s*=")


class ProtectedFiles:
    """Checks output paths against the inputs of one call and of the runs that it can find.

    Those runs are `run_directories`, their siblings, and those in the working directory, in the
    output's directory, or in `runs/` under either. `input_patterns` are the paths and globs that
    the call reads.
    """

    def __init__(
        self, run_directories: Iterable[Path] = (), input_patterns: Iterable[Path] = ()
    ) -> None:
        self._run_directories = [directory.resolve() for directory in run_directories]
        self._input_patterns = list(input_patterns)

    def check_output(self, path: Path, *, allow_spec: bool = False) -> None:
        """Raise InputError if `path` is protected. With `allow_spec`, it may be a spec."""
        try:
            role = self._find_role(path.resolve(), allow_spec)
        except OSError as error:
            raise InputError(str(files.StorageError.from_os_error(path, error))) from None
        if role:
            raise InputError(f"cannot write {path}: it is {role}. Name another output file.")

    def write_output(self, path: Path, content: bytes) -> None:
        """Write `content` to `path`, unless that would change a protected file."""
        with suppress(OSError):
            has_same_size = path.is_file() and path.stat().st_size == len(content)
            if has_same_size and path.read_bytes() == content:
                return
        self.check_output(path)
        write_user_file(path, content)

    def _find_role(self, target: Path, allow_spec: bool) -> str | None:
        for directory in target.parents:
            is_run_file = _RUN_FILE.fullmatch(target.relative_to(directory).as_posix())
            if is_run_file and _read_manifest_or_none(directory):
                return f"a file of the run in {directory}"
        if not target.is_file():
            return None
        if _is_input(target, self._input_patterns):
            return "an input of this call"
        if not allow_spec and _is_spec(target):
            return "a spec"
        with target.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        for directory in self._find_run_directories(target):
            # The digest also identifies an input whose run directory has been moved.
            if (manifest := _read_manifest_or_none(directory)) and (
                digest in manifest.inputs.values()
                or _is_input(target, list_inputs(manifest, directory))
            ):
                return f"an input of the run in {directory}"
        return None

    def _find_run_directories(self, target: Path) -> list[Path]:
        parents = {directory.parent for directory in self._run_directories}
        parents |= {base / name for base in (Path.cwd(), target.parent) for name in ("", "runs")}
        others = sorted(path.parent for parent in parents for path in parent.glob(f"*/{MANIFEST}"))
        return list(dict.fromkeys([*self._run_directories, *others]))


def write_user_file(path: Path, content: bytes) -> None:
    """Write `content` to a user-specified `path`, which may be a link, a pipe or a device."""
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(content)
        else:
            files.write_bytes(path.resolve(), content)
    except OSError as error:
        raise InputError(str(files.StorageError.from_os_error(path, error))) from None
    except files.StorageError as error:
        raise InputError(str(error)) from None


def collect_protected_files(
    run_directories: Iterable[Path], populations: str | Path | None, overrides: Sequence[str]
) -> ProtectedFiles:
    """Return the protected files of a call that reads runs, with its --populations and --set."""
    patterns = [Path(populations).expanduser()] if isinstance(populations, str | Path) else []
    for override in filter(_POOL_PATH_OVERRIDE.match, overrides):
        patterns += list_spec_paths(load_spec({}, [override]).spec.model_dump())
    return ProtectedFiles(run_directories, patterns)


def check_summary_path(run_directory: Path, input_patterns: Iterable[Path]) -> None:
    """Raise InputError if the run's summary in `run_directory` would overwrite an input."""
    if _is_input(run_directory / SUMMARY, input_patterns):
        raise InputError(
            f"{run_directory / SUMMARY} is an input, and the run's summary would overwrite it. "
            "Rename the file, or store the run in another directory."
        )


def list_inputs(manifest: Manifest, run_directory: Path) -> list[Path]:
    """Return the paths and globs of every file that the run reads, `pool.path` included."""
    names = [*map(Path, manifest.inputs), *list_spec_paths(manifest.spec)]
    return [(run_directory / name).resolve() for name in names]


def _is_input(target: Path, patterns: Iterable[Path]) -> bool:
    """Return whether one of `patterns` names the existing file `target`, by any link."""
    for pattern in patterns:
        with suppress(OSError):
            if any(map(target.samefile, expand_glob(pattern))):
                return True
    return False


def _read_manifest_or_none(directory: Path) -> Manifest | None:
    try:
        return read_manifest(directory)
    except InputError:
        return None


def _is_spec(path: Path) -> bool:
    """Test the content as well as the suffix, since a run does not record its spec's path."""
    if path.suffix.lower() in (".yaml", ".yml"):
        return path.stat().st_size > 0
    with path.open("rb") as file:
        head = file.read(_SPEC_HEAD_BYTES)
    if not _SPEC_SECTION.search(head):
        return False
    try:
        return isinstance(parse_yaml(head.decode(errors="replace"), path.name)[0], dict)
    except InputError:
        return False
