"""`Diagnostic`: a note or warning with a code, a severity and parameters.

The code `<area>.<name>` is the table `[<name>]` of `messages/<area>.toml`, which gives its
`severity` and `text`. The text is a `str.format` template with two extensions: a list is joined
with commas, and `{count:#row}` gives "1 row" or "2 rows".
"""

import string
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

MESSAGE_DIRECTORY = Path(__file__).with_name("messages")

type Parameter = str | int | float | Sequence[str]


class Severity(StrEnum):
    WARNING = "warning"  # the result is unreliable, and the fit's status is `warning`
    NOTE = "note"  # needed to interpret the result


class Diagnostic(str):
    """The text of a note or warning, with the fields by which programs identify it."""

    __slots__ = ("code", "parameters", "quantities", "severity")

    code: str
    severity: Severity
    parameters: Mapping[str, Parameter]
    quantities: tuple[str, ...]  # the rows that it concerns; empty if it concerns the entire fit

    def __new__(
        cls,
        text: str,
        code: str,
        severity: Severity,
        parameters: Mapping[str, Parameter] = frozendict(),
        quantities: Iterable[str] = (),
    ) -> Self:
        diagnostic = super().__new__(cls, text)
        diagnostic.code, diagnostic.severity = code, severity
        diagnostic.parameters, diagnostic.quantities = parameters, tuple(quantities)
        return diagnostic

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        return type(self), (str(self), self.code, self.severity, self.parameters, self.quantities)

    @property
    def arguments(self) -> dict[str, Parameter]:
        """The values that its template may name."""
        return {**self.parameters, "quantities": self.quantities}

    def to_json(self) -> dict[str, Any]:
        return {
            "code": self.code,
            "severity": self.severity.value,
            "parameters": dict(self.parameters),
            "quantities": self.quantities,
            "text": str(self),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """Restore the stored text, so that a code needs no template after it is retired."""
        code, severity = stored["code"], Severity(stored["severity"])
        return cls(stored["text"], code, severity, stored["parameters"], stored["quantities"])


class MessageTemplate(NamedTuple):
    severity: Severity
    text: str


class MessageFormatter(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec.startswith("#"):
            return f"{value:,} {format_spec[1:]}{'' if value == 1 else 's'}"
        if isinstance(value, list | tuple):
            return ", ".join(value)
        return format(value, format_spec)


@cache
def list_areas() -> list[str]:
    return sorted(path.stem for path in MESSAGE_DIRECTORY.glob("*.toml"))


@cache
def load_templates(area: str) -> dict[str, MessageTemplate]:
    """Return the templates of `messages/<area>.toml` by code. Raise KeyError if there is none."""
    if area not in list_areas():
        raise KeyError(area)
    tables = tomllib.loads((MESSAGE_DIRECTORY / f"{area}.toml").read_text(encoding="utf-8"))
    return {
        f"{area}.{name}": MessageTemplate(Severity(row["severity"]), " ".join(row["text"].split()))
        for name, row in tables.items()
    }


def get_template(code: str) -> MessageTemplate:
    return load_templates(code.partition(".")[0])[code]


def find_matching_template(diagnostic: Diagnostic) -> str | None:
    """Return the template that renders `diagnostic`. That of another release may have none."""
    try:
        template = get_template(diagnostic.code).text
        text = MessageFormatter().format(template, **diagnostic.arguments)
    except KeyError, TypeError, ValueError:
        return None
    return template if text == diagnostic else None


def make_diagnostic(
    code: str, /, quantities: Sequence[str] = (), **parameters: Parameter
) -> Diagnostic:
    """Create the diagnostic `code`. Its template may name `quantities` and any of `parameters`.

    Floats are rounded as the text shows them, since runs store them: an exact share of one record
    would disclose its weight.
    """
    severity, template = get_template(code)
    for _, name, format_spec, _ in MessageFormatter().parse(template):
        if name and format_spec and isinstance(value := parameters.get(name), float):
            parameters[name] = _round_to_format(value, format_spec)
    text = MessageFormatter().format(template, quantities=quantities, **parameters)
    return Diagnostic(text, code, severity, parameters, quantities)


def _round_to_format(value: float, format_spec: str) -> float:
    digits = format(value, format_spec).replace(",", "")
    return float(digits.removesuffix("%")) / (100 if digits.endswith("%") else 1)
