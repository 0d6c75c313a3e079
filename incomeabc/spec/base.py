"""The base class and path types of every spec section."""

import os
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationInfo

T = TypeVar("T")

# A number, a column, or an arithmetic expression of columns in SQL.
Value = float | str
DIRECTORY_KEY = "directory"  # the key of the spec's directory in pydantic's validation context


class Section(BaseModel):
    """A frozen mapping that rejects unknown keys.

    `docs/build_reference.py` parses the field docstrings, which pydantic would do at every start.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def _to_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


# One item, or a list of them.
OneOrMore = Annotated[tuple[T, ...], BeforeValidator(_to_list)]


def _resolve_path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value).strip():
        raise ValueError("expected the name of a file")
    text = os.fspath(value)
    if any(character < " " for character in text):
        raise ValueError(
            "in double quotes a backslash starts an escape. Write the path with forward slashes, "
            "or in single quotes"
        )
    directory = (info.context or {}).get(DIRECTORY_KEY) or Path.cwd()
    try:
        path = Path(text.replace("\\", "/")).expanduser()
    except RuntimeError as error:
        raise ValueError(f"cannot find the home directory in '{text}'") from error
    return Path(os.path.realpath(directory / path.parent)) / path.name


# An absolute path, or a glob. Windows separators are accepted everywhere.
InputPath = Annotated[Path, BeforeValidator(_resolve_path)]
