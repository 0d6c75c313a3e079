"""The ``measures`` section: what is computed from each fitted distribution."""

from typing import Self

from pydantic import Field, model_validator

from incomeabc.errors import SpecError
from incomeabc.spec.base import OneOrMore, Section, Value
from incomeabc.spec.files import Name


class MeasuresSpec(Section):
    poverty_line: Value | None = None
    """In the data's currency. It adds `headcount`, `poverty_gap`, `poverty_severity`, `watts`.
    With records, it may differ from one to the next."""
    extra: OneOrMore[str] = Field((), max_length=200)
    """Measures beyond the default ones, such as `atkinson_2`, `quantile_0.99` or `deciles`."""
    corrected_microdata: bool = False
    """Export each record's corrected income and weight, averaged over the posterior."""
    corrected_imputations: int = Field(0, ge=0, le=100)
    """Write the corrected records so many times, each from one draw of the anchored correction."""
    corrected_columns: OneOrMore[Name] | None = None
    """The source's columns that corrected records keep. Default: all. `[]` keeps only `data.id`."""
    corrected_margins: OneOrMore[Name] = Field((), max_length=50)
    """Columns or expressions whose categories get back the survey's totals of weight, in the
    corrected records."""
    corrected_totals: OneOrMore[Name] = Field((), max_length=50)
    """Columns or expressions of numbers that get back the survey's weighted totals."""

    @model_validator(mode="after")
    def _validate_corrected_keys(self) -> Self:
        key = "measures.corrected_imputations"
        if self.corrected_imputations == 1:
            raise SpecError("one imputation shows no uncertainty. Ask for about 20.", key)
        for name in ("imputations", "columns", "margins", "totals"):
            if getattr(self, f"corrected_{name}") and not self.corrected_microdata:
                message = "this needs `measures.corrected_microdata: true`."
                raise SpecError(message, f"measures.corrected_{name}")
        return self

    def get_unit_values(self) -> dict[str, Value]:
        """Return the keys of this section that are read per unit from the data."""
        return {} if self.poverty_line is None else {"measures.poverty_line": self.poverty_line}
