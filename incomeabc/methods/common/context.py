"""A spec applied to one unit, and the assembly of every method's result."""

from collections.abc import Mapping, Sequence
from functools import cached_property

from incomeabc.data.types import Unit, UnitData
from incomeabc.diagnostics.diagnostic import Diagnostic, Severity
from incomeabc.measures.catalogue import select_measures
from incomeabc.measures.summary import Quantity
from incomeabc.methods.common.sample_rows import check_design, compute_sample_rows
from incomeabc.methods.common.tables import describe_data
from incomeabc.results.details import FitDetails, GroupedData
from incomeabc.results.posterior import Posterior
from incomeabc.results.records import FitResult
from incomeabc.spec.root import Spec


class FitContext:
    """A one-model spec applied to one unit.

    `approach` names the form of the stored result. `has_scale` is whether the data are in currency.
    `statistics` are the external statistics that the fit uses, as (value, standard error) by name.
    A subclass adds to every result through the four private methods below `build_result`.
    """

    def __init__(
        self,
        spec: Spec,
        unit: Unit,
        approach: str,
        has_scale: bool = True,
        statistics: Mapping[str, tuple[float, float]] = frozendict(),
    ) -> None:
        assert unit.data is not None
        check_design(unit)
        self.spec, self.unit = spec, unit
        self.data: UnitData = unit.data
        self.approach, self.has_scale, self.statistics = approach, has_scale, statistics
        self.line = unit.poverty_line if has_scale else None
        self.measures = select_measures(
            [*spec.measures.extra, *statistics], has_line=self.line is not None, has_scale=has_scale
        )

    @cached_property
    def sample_summary(self) -> tuple[list[Quantity], list[Diagnostic]]:
        """The `sample_*` rows, and the notes on them."""
        return compute_sample_rows(self.spec, self.unit)

    @cached_property
    def data_description(self) -> GroupedData:
        return GroupedData(**describe_data(self.data))

    def build_result(
        self,
        method: str,
        quantities: Sequence[Quantity],
        posterior: Posterior,
        diagnostics: Sequence[Diagnostic] = (),
        *,
        converged: bool = True,
        details: FitDetails | None = None,
    ) -> FitResult:
        """Build the result, with the warnings of `diagnostics` before its notes.

        A method that sets `converged` to False gives the reason as its first warning. The fields
        that are set in `details` override those of the context.
        """
        sample_rows, sample_notes = self.sample_summary
        rows = [*quantities, *self._build_comparison_rows(quantities), *sample_rows]
        messages = [*diagnostics, *self._check_rows(rows), *sample_notes, *self._list_caveats()]
        messages.sort(key=lambda message: message.severity is Severity.NOTE)
        fields = {"approach": self.approach, "poverty_line": self.line}
        if details is not None:
            fields |= {name: getattr(details, name) for name in details.model_fields_set}
        merged = self._build_details().model_copy(update=fields)
        return FitResult(method, rows, messages, converged, merged, posterior)

    def _build_comparison_rows(self, quantities: Sequence[Quantity]) -> list[Quantity]:
        """Return rows that compare the method's `quantities` with external data."""
        return []

    def _check_rows(self, rows: Sequence[Quantity]) -> list[Diagnostic]:
        """Return warnings on the complete summary `rows`."""
        return []

    def _list_caveats(self) -> list[Diagnostic]:
        """Return notes that do not depend on the draws."""
        return []

    def _build_details(self) -> FitDetails:
        """Return details that do not depend on the draws."""
        return FitDetails()
