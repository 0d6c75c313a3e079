"""Files written to start a project: the bundled examples, and the spec from `init`."""

from pathlib import Path
from typing import Any

from incomeabc.autodetect.spec_writer import UNDECIDED, Chooser, generate_spec
from incomeabc.errors import IncomeabcError, InputError
from incomeabc.runs.protected_files import ProtectedFiles, write_user_file
from incomeabc.text import join_truncated

_DIRECTORIES = ("configs", "data_samples")
_PACKAGE = Path(__file__).parent.parent
# The examples are inside the package in a wheel, and next to it in a checkout.
_SEARCH_ROOTS = (_PACKAGE / "bundled", _PACKAGE.parent)


def copy_examples(directory: Path, force: bool) -> list[Path]:
    """Copy the examples to `directory`. Unless `force`, write nothing if any copy was edited."""
    for root in _SEARCH_ROOTS:
        if all((root / name).is_dir() for name in _DIRECTORIES):
            break
    else:
        raise IncomeabcError("the example files are missing. Install incomeabc again.")
    contents = {
        directory / path.relative_to(root): path.read_bytes()
        for name in _DIRECTORIES
        for path in sorted((root / name).rglob("[!.]*"))
        if path.is_file() and path.parent.name != "__pycache__"
    }
    edited = [
        str(target)
        for target, original in contents.items()
        if target.is_file() and target.read_bytes() != original
    ]
    if edited and not force:
        raise InputError(
            f"these files differ from the examples: {join_truncated(edited)}. Name another "
            "directory, or use --force to replace them."
        )
    for path, content in contents.items():
        write_user_file(path, content)
    return list(contents)


def write_detected_spec(
    datafile: Path,
    output: str | Path | None,
    force: bool,
    options: dict[str, Any] | None = None,
    candidate: int | Chooser | None = None,
) -> Path:
    path = Path(output or f"{datafile.name.partition('.')[0] or 'spec'}.yaml")
    if path.suffix.lower() not in (".yaml", ".yml") or path.is_dir():
        raise InputError(f"cannot write a spec to {path}. Name a file that ends in .yaml.")
    # An empty file may be overwritten: `init data.csv > data.yaml` has just created one.
    if path.is_file() and path.stat().st_size and not force:
        raise InputError(f"{path} exists. Use --output for another name, or --force to replace it.")
    ProtectedFiles((), [datafile]).check_output(path, allow_spec=True)
    spec = generate_spec(datafile, path.absolute().parent, options, candidate)
    write_user_file(path, spec.encode())
    return path


def is_undecided(spec: bytes) -> bool:
    """Return whether `spec`, written by `init`, lists candidates for the user to choose from."""
    return spec.startswith(UNDECIDED.encode())
