"""The stored facts that a methods paragraph describes, its describers, and its citations."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import polars as pl

from incomeabc.analysis.selection import get_nested
from incomeabc.errors import IncomeabcError
from incomeabc.results.fit import Fit

_MAX_AUTHORS = 3
_MAX_FILE_NAMES = 4
MIXED_IMPUTATIONS = "Each of the survey's imputations was fitted, and their draws mixed."


class BibEntry(NamedTuple):
    authors: str
    year: str
    entry: str  # in BibTeX


@cache
def load_bibliography() -> dict[str, BibEntry]:
    entries = files(__package__).joinpath("works.bib").read_text("utf-8").strip().split("\n\n")
    return {re.split("[{,]", entry)[1]: _parse_entry(entry) for entry in entries}


def resolve_citations(text: str) -> tuple[str, str]:
    """Return `text` with authors and years substituted, and the cited BibTeX entries."""
    cited = set()

    def format_citation(match: re.Match[str]) -> str:
        cited.add(key := match[1] or match[2])
        authors, year, _ = load_bibliography()[key]
        return f"({authors}, {year})" if match[1] else f"{authors} ({year})"

    keys = "|".join(load_bibliography())
    text = re.sub(rf"\[@({keys})\]|@({keys})\b", format_citation, text)
    return text, "\n".join(f"{load_bibliography()[key].entry}\n" for key in sorted(cited))


def join_with_and(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _parse_entry(entry: str) -> BibEntry:
    fields = dict(re.findall(r"(\w+) = \{(.*)\},", entry))
    names = [author.partition(",")[0] for author in fields["author"].split(" and ")]
    authors = join_with_and(names) if len(names) <= _MAX_AUTHORS else f"{names[0]} et al."
    return BibEntry(authors, fields["year"], entry)


@dataclass(frozen=True)
class MethodsContext:
    """Fits and their spec, read as plain JSON since older runs lack the newer keys."""

    fits: Sequence[Fit]
    is_complete: bool  # False if `fits` is a sample of a larger run

    @property
    def diagnostic_codes(self) -> set[str]:
        return {item.code for fit in self.fits for item in fit.require_result().diagnostics}

    def get_key(self, path: str, default: Any = None) -> Any:
        value = get_nested(self.fits[0].spec, path)
        return default if value is None else value

    def list_details(self, path: str) -> list[Any]:
        """Return the distinct values at the dotted `path` in the fits' details."""
        values = []
        for fit in self.fits:
            value: Any = fit.details
            for name in path.split("."):
                value = None if value is None else getattr(value, name)
            if value is not None and value not in values:
                values.append(value)
        return values

    def has_quantity(self, quantity: str) -> bool:
        return any(quantity in fit.quantities for fit in self.fits)

    def describe_range(self, quantity: str) -> str:
        """Format the range of `quantity` over the fits, or return "" if they are only a sample."""
        estimates = (fit.get_estimate(quantity) for fit in self.fits)
        return format_range(estimates) if self.is_complete else ""

    @property
    def is_microdata(self) -> bool:
        return self.fits[0].is_microdata

    @cached_property
    def chains(self) -> list[pl.DataFrame]:
        """The first fit's chains, or an empty list if they are corrupt."""
        try:
            return self.fits[0].read_chains()
        except IncomeabcError:
            return []


type Describe = Callable[[MethodsContext], Iterator[str]]


class Describer(NamedTuple):
    describe: Describe
    imputation_sentence: str  # on how the method combines a survey's imputations


DESCRIBERS: dict[tuple[str, str], Describer] = {}  # by the stored `approach` and `method`


def register_describer(
    approach: str, method: str, imputation_sentence: str = MIXED_IMPUTATIONS
) -> Callable[[Describe], Describe]:
    """Return a decorator that registers a method's text. Any module of this package may use it."""

    def register(describe: Describe) -> Describe:
        DESCRIBERS[approach, method] = Describer(describe, imputation_sentence)
        return describe

    return register


def format_number(value: float | str) -> str:
    """Format `value` for prose. A string, which is a column name, is returned unchanged."""
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def format_range(values: Iterable[float | None]) -> str:
    ordered = sorted(value for value in values if value is not None)
    return " to ".join(dict.fromkeys(map(format_number, ordered[:1] + ordered[-1:])))


def describe_files(paths: str | Sequence[str] | None) -> str:
    """Return a phrase such as ` in survey.csv`, or "" if there are no `paths`."""
    paths = [paths] if isinstance(paths, str) else paths or []
    names = list(dict.fromkeys(PurePosixPath(path).name for path in paths))
    if len(names) > _MAX_FILE_NAMES:
        names = [names[0], f"{len(names) - 1:,} other files"]
    return f" in {join_with_and(names)}" if names else ""
