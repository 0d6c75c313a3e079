"""Results stored in columns and materialised on demand, so that a large run opens cheaply."""

import weakref
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields
from functools import cached_property, wraps
from typing import Any, NamedTuple, Protocol

import numpy as np
import polars as pl

from incomeabc.diagnostics.diagnostic import Diagnostic
from incomeabc.measures.summary import Quantity
from incomeabc.numerics.diagnostics import IntervalKind
from incomeabc.results.details import FitDetails
from incomeabc.results.posterior import Posterior
from incomeabc.results.records import FitResult, QuantityRole

MAX_CACHED_FITS = 2000  # fits whose rows and details are held as objects
# The stored names of the cells of a `Quantity`, in order.
_NUMERIC_COLUMNS = ("estimate", "sd", "lower", "upper", "ess", "rhat")
ROW_SCHEMA = pl.Schema({"name": pl.String} | dict.fromkeys(_NUMERIC_COLUMNS, pl.Float64))


class bounded_cached_property[T](cached_property[T]):
    """A cached property whose value is kept on the last `MAX_CACHED_FITS` instances only."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        def compute_and_evict(instance: Any) -> T:
            recent.append(weakref.ref(instance))
            while len(recent) > MAX_CACHED_FITS:
                if (oldest := recent.popleft()()) is not None:
                    vars(oldest).pop(compute.__name__, None)
            return compute(instance)

        recent: deque[weakref.ref[Any]] = deque()
        super().__init__(wraps(compute)(compute_and_evict))


class ResultMetadata(NamedTuple):
    """The subset of a fit's details that every table needs."""

    intervals: IntervalKind
    asymptotic: bool
    has_subgroups: bool

    @classmethod
    def from_details(cls, details: FitDetails) -> ResultMetadata:
        return cls(details.intervals, details.asymptotic, bool(details.subgroups))


class FrameSlice(NamedTuple):
    """The rows of one fit's quantities in a frame shared by many fits."""

    frame: pl.DataFrame
    start: int
    length: int


class ResultSource(Protocol):
    """The store from which a `DeferredResult` loads its large fields."""

    def read_details(self, fit_id: str) -> FitDetails: ...
    def read_posterior(self, fit_id: str) -> Posterior: ...
    def read_roles(self, fit_id: str) -> Mapping[str, QuantityRole]: ...


class DeferredResult(FitResult):
    """A result that loads its large fields on demand. A copy is a `FitResult`."""

    span: FrameSlice
    metadata: ResultMetadata
    source: ResultSource
    fit_id: str

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return FitResult(*args, **kwargs)  # as `dataclasses.replace` calls it

    @classmethod
    def from_attributes(cls, **attributes: Any) -> DeferredResult:
        """Build from the attributes above, `method`, `diagnostics` and `converged`."""
        result = object.__new__(cls)
        result.__dict__.update(attributes)
        return result

    @bounded_cached_property
    def quantities(self) -> list[Quantity]:
        frame, start, length = self.span
        return list(map(_to_quantity, frame.slice(start, length).rows()))

    @bounded_cached_property
    def details(self) -> FitDetails:
        return self.source.read_details(self.fit_id)

    @property
    def posterior(self) -> Posterior:
        return self.source.read_posterior(self.fit_id)

    @property
    def roles(self) -> Mapping[str, QuantityRole]:
        return self.source.read_roles(self.fit_id)

    def replace_rows(self, span: FrameSlice, diagnostics: Sequence[Diagnostic]) -> DeferredResult:
        cached = ("quantities", "details")
        attributes = {name: value for name, value in vars(self).items() if name not in cached}
        return self.from_attributes(**attributes | {"span": span, "diagnostics": diagnostics})

    def __reduce__(self) -> tuple[type[FitResult], tuple[Any, ...]]:
        return FitResult, tuple(getattr(self, field.name) for field in fields(FitResult))

    def __eq__(self, other: object) -> bool:
        return FitResult(*self.__reduce__()[1]) == other


def _to_quantity(cells: Sequence[Any]) -> Quantity:
    """Convert a stored row, restoring an integer ESS (the count of independent draws)."""
    name, estimate, sd, lower, upper, ess, rhat = cells
    is_count = ess is not None and ess.is_integer()
    return Quantity(name, estimate, sd, lower, upper, int(ess) if is_count else ess, rhat)


def build_quantity_frame(rows: Sequence[Sequence[Any]]) -> pl.DataFrame:
    columns = zip(*rows, strict=True) if rows else [()] * len(ROW_SCHEMA)
    typed_columns = zip(ROW_SCHEMA.items(), columns, strict=True)
    return pl.DataFrame(
        [pl.Series(name, values, dtype, strict=False) for (name, dtype), values in typed_columns]
    )


def iter_frame_slices(rows: Sequence[Sequence[Sequence[Any]]]) -> Iterator[FrameSlice]:
    frame, start = build_quantity_frame([row for fit_rows in rows for row in fit_rows]), 0
    for fit_rows in rows:
        yield FrameSlice(frame, start, len(fit_rows))
        start += len(fit_rows)


def concatenate_slices(spans: Sequence[FrameSlice]) -> pl.DataFrame:
    frames = {id(span.frame): span.frame for span in spans}
    heights = np.array([frame.height for frame in frames.values()], int)
    offsets = dict(zip(frames, (np.cumsum(heights) - heights).tolist(), strict=True))
    starts = np.array([offsets[id(span.frame)] + span.start for span in spans], int)
    lengths = np.array([span.length for span in spans], int)
    indices = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
    return pl.concat([build_quantity_frame([]), *frames.values()], rechunk=False)[indices]
