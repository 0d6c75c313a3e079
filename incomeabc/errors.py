"""Exception types. Each message names the cause and, where there is one, the remedy."""

import difflib
from collections.abc import Iterable


class IncomeabcError(Exception):
    """Base of every error that the tool raises on purpose."""


class InputError(IncomeabcError):
    """A bad call, spec or file. Nothing is run, and the command exits with status 2."""


class SpecError(InputError):
    """An error at one key of the spec, such as ``sampler.J0`` or ``data.join.0.path``.

    The raising code gives only `key`; the loader adds the file and line as `location`.
    """

    def __init__(self, message: str, key: str = "", location: str = "") -> None:
        super().__init__(message, key, location)
        self.message = message
        self.key = key
        self.location = location

    def __str__(self) -> str:
        return ": ".join(part for part in (self.location, self.key, self.message) if part)


class UnitError(IncomeabcError):
    """One unit cannot be fitted. The others continue, and the command exits with status 1."""


def suggest_choice(word: str, choices: Iterable[str]) -> str:
    """Return a sentence with the closest match to `word` in `choices`, or else listing them."""
    by_casefold = {choice.casefold(): choice for choice in choices}
    matches = difflib.get_close_matches(word.casefold(), by_casefold, n=1)
    if matches:
        return f"Did you mean '{by_casefold[matches[0]]}'?"
    names = list(by_casefold.values())
    return f"Choose from: {', '.join(names[:25])}{', ...' if len(names) > 25 else ''}."
