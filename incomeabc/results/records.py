"""The records that a method returns and a run directory stores."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property, lru_cache
from typing import Any, Self

import polars as pl

from incomeabc.diagnostics.diagnostic import Diagnostic, Severity
from incomeabc.distributions.tabulated import TabulatedDraws, pack_table, unpack_table
from incomeabc.measures.catalogue import find_measure
from incomeabc.measures.summary import Quantity
from incomeabc.numerics.arrays import Floats
from incomeabc.results.details import FitDetails
from incomeabc.results.posterior import NoPosterior, Posterior

_DISTRIBUTIONS = ("population", "reported", "centre")


class QuantityRole(StrEnum):
    PARAMETER = "parameter"
    MEASURE = "measure"  # of the population
    OBSERVED = "observed"  # a measure of the reported incomes, under the model
    SAMPLE = "sample"  # computed from the data, with no model
    CORRECTION = "correction"  # a measure's difference from the survey's, or a part of it
    EXTERNAL = "external"  # an external statistic, or the fit's distance from one
    COMPONENT = "component"  # of a decomposition by subgroup or source
    STATISTIC = "statistic"  # any other row: of the fit, the sampler or a model comparison


_ROLE_PATTERNS = {
    QuantityRole.SAMPLE: re.compile(r"sample_.+|gini_(lower|upper)_bound"),
    QuantityRole.OBSERVED: re.compile(r"observed_.+"),
    QuantityRole.CORRECTION: re.compile(r".+_correction(_from_.+)?"),
    QuantityRole.EXTERNAL: re.compile(r"outside_.+"),
    QuantityRole.COMPONENT: re.compile(r"(?!pr_).+_(within|between|overlap)(_.+)?"),
    # The censored model's parameters are indexed by component.
    QuantityRole.PARAMETER: re.compile(r"(?!count_|chi_square).+\[.+\]"),
}


@lru_cache(4096)
def _infer_role(name: str) -> QuantityRole:
    """Return the role that the documented naming of summary rows gives `name`."""
    for role, pattern in _ROLE_PATTERNS.items():
        if pattern.fullmatch(name):
            return role
    return QuantityRole.MEASURE if find_measure(name) else QuantityRole.STATISTIC


class LazyChain(Sequence[pl.DataFrame]):
    """One chain as `TaskOutput.chains`. Its frame is slow to build, so it is built on first use."""

    def __init__(self, columns: Mapping[str, Floats]) -> None:
        self.columns = columns

    @cached_property
    def _frames(self) -> list[pl.DataFrame]:
        return [pl.DataFrame(dict(self.columns))]

    def __getitem__(self, index: Any) -> Any:
        return self._frames[index]

    def __len__(self) -> int:
        return 1


@dataclass(frozen=True)
class TaskOutput:
    """What one task stores on disk. It must not contain household records."""

    chains: Sequence[pl.DataFrame]  # a column per parameter and measure; `weight` if weighted
    info: Mapping[str, Any] = field(default_factory=dict)  # JSON
    tables: Mapping[str, pl.DataFrame] = field(default_factory=dict)  # such as SMC generations
    # Record-level files that the spec asks for. They go to `exports/`, apart from the results.
    exports: Mapping[str, pl.DataFrame] = field(default_factory=dict)
    # Equally likely draws of the distribution, from a method whose chains do not determine it.
    # They come back from `Run.distribution`, and give every new measure and figure.
    population: TabulatedDraws | None = None
    reported: TabulatedDraws | None = None  # of the reported incomes, if those differ
    centre: TabulatedDraws | None = None  # the population's estimate, if it is not the draws' mean
    # `replay_outputs` can rebuild the chain from the fit's result, so a store may omit it.
    is_replayable: bool = False

    def get_columns(self) -> Mapping[str, Floats]:
        if isinstance(self.chains, LazyChain):
            return self.chains.columns
        (chain,) = self.chains
        return {column.name: column.to_numpy() for column in chain}

    def pack_tables(self) -> dict[str, pl.DataFrame]:
        distributions = {name: table for name in _DISTRIBUTIONS if (table := getattr(self, name))}
        return {**self.tables, **{name: pack_table(table) for name, table in distributions.items()}}

    @classmethod
    def from_stored(
        cls,
        chains: Sequence[pl.DataFrame],
        info: Mapping[str, Any],
        tables: Mapping[str, pl.DataFrame],
    ) -> Self:
        others = {name: table for name, table in tables.items() if name not in _DISTRIBUTIONS}
        distributions: dict[str, Any] = {
            name: unpack_table(tables[name]) for name in tables.keys() - others
        }
        return cls(chains, info, others, **distributions)


def list_chains(outputs: Iterable[TaskOutput]) -> list[pl.DataFrame]:
    return [chain for output in outputs for chain in output.chains]


@dataclass(frozen=True)
class FitResult:
    """The summary of one model fitted to one unit."""

    method: str  # the estimator that ran, never `auto`
    quantities: Sequence[Quantity]
    diagnostics: Sequence[Diagnostic] = ()
    converged: bool = True
    details: FitDetails = field(default_factory=FitDetails)
    posterior: Posterior = field(default_factory=NoPosterior)
    # By quantity. `get_role` infers those that are absent, and a store records them all.
    roles: Mapping[str, QuantityRole] = field(default=frozendict(), compare=False)

    @property
    def warnings(self) -> list[Diagnostic]:
        """The diagnostics that make the fit's status `warning`."""
        return [item for item in self.diagnostics if item.severity is Severity.WARNING]

    @property
    def notes(self) -> list[Diagnostic]:
        return [item for item in self.diagnostics if item.severity is Severity.NOTE]

    def get_role(self, name: str) -> QuantityRole:
        if role := self.roles.get(name):
            return role
        if name in self.details.parameters:
            return QuantityRole.PARAMETER
        role = _infer_role(name)
        is_split = role is QuantityRole.STATISTIC and name in self.details.splits
        return QuantityRole.COMPONENT if is_split else role

    def add_diagnostics(self, diagnostics: Iterable[Diagnostic]) -> FitResult:
        """Return a copy with `diagnostics` appended."""
        return replace(self, diagnostics=[*self.diagnostics, *diagnostics])
