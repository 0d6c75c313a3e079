"""A candidate `data` section for a file."""

from dataclasses import dataclass, field, replace
from typing import Any

from incomeabc.io.expression_parser import is_plain_name

SpecKeys = dict[str, Any]


@dataclass(frozen=True)
class CandidateSpec:
    """Some or all keys of a `data` section, with a score for their support.

    Mutually consistent columns add 3 or 4, and a matching name adds 1. A candidate with `warnings`
    is never chosen automatically, whatever its `support`.
    """

    keys: SpecKeys = field(default_factory=dict)
    support: float = 0
    warnings: tuple[str, ...] = ()
    description: str = ""  # such as "group means"
    optional_keys: dict[str, tuple[str, str]] = field(default_factory=dict)  # YAML, comment
    notes: tuple[str, ...] = ()

    def __add__(self, other: CandidateSpec) -> CandidateSpec:
        return CandidateSpec(
            self.keys | other.keys,
            self.support + other.support,
            tuple(dict.fromkeys((*self.warnings, *other.warnings))),
            other.description or self.description,
            self.optional_keys | other.optional_keys,
            self.notes + other.notes,
        )

    def add_support(self, support: float) -> CandidateSpec:
        return replace(self, support=self.support + support)

    def add_keys(self, **keys: Any) -> CandidateSpec:
        return replace(self, keys=self.keys | keys)

    def add_warning(self, reason: str, when: Any = True, penalty: float = 0) -> CandidateSpec:
        """If `when` is true, add the warning `reason` and subtract `penalty` from the support."""
        return self + CandidateSpec(support=-penalty, warnings=(reason,)) if when else self


def format_column(column: str) -> str:
    """Return `column` as written in an expression, quoted if necessary."""
    if is_plain_name(column):
        return column
    return '"' + column.replace('"', '""') + '"'


def format_in_condition(column: str, texts: list[str]) -> str:
    """Return the expression `column IN (texts)`."""
    literals = ", ".join("'" + text.replace("'", "''") + "'" for text in texts)
    return f"{format_column(column)} IN ({literals})"
