"""The `model` section: the population's distribution and the missing-rich mechanisms."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, WrapValidator, model_validator

from incomeabc.errors import SpecError, suggest_choice
from incomeabc.spec import plugins
from incomeabc.spec.base import InputPath, OneOrMore, Section, Value
from incomeabc.spec.censored import CensoredKeys
from incomeabc.spec.pareto import ParetoKeys

LORENZ_CURVES = ("quadratic-lorenz", "beta-lorenz", "world-bank")
_REQUIRED_CHOICES = {
    "segments": ("misreporting", "piecewise-linear"),
    "top_code": ("misreporting", "top-coding"),
    "regional_response": ("nonresponse", "logistic"),
}


class GroupedGpKeys(Section):
    """The keys under ``model`` that the robust method and the Lorenz curves read."""

    heaping: bool = True
    """`robust`, for brackets without means: whether answers pile up on round bounds, as in
    surveys. Set it to false for simulated data."""
    origin: Literal["auto", "survey", "register"] = "auto"
    """`robust`: whether the table comes from a survey, whose top ends early, or from a register
    such as tax records. `auto` weighs the two if the table gives the income of a top group under
    3%, and otherwise takes a survey."""


def _build_choice_validator(kind: plugins.Kind) -> WrapValidator:
    def validate_choice(name: Any, handler: Any) -> Any:
        if not isinstance(name, str):
            return handler(name)
        if plugins.find_plugin(kind, name) or name in plugins.list_choices(kind):
            return name
        raise ValueError(
            f"'{name:.60}' is not a choice here. {suggest_choice(name, plugins.list_choices(kind))}"
        )

    return WrapValidator(validate_choice)


_Family = Annotated[plugins.Distribution, _build_choice_validator("distribution")]
_Misreporting = Annotated[plugins.Misreporting, _build_choice_validator("misreporting")]
_Nonresponse = Annotated[plugins.Nonresponse, _build_choice_validator("nonresponse")]


class RegionalRates(Section):
    path: InputPath
    """A table with a row per region, and the `by` columns too if it serves several units."""
    region: str = "region"
    """Its column of the codes that `data.region` holds."""
    rate: str = "response_rate"
    """Its column of the shares of sampled households that responded."""


class ModelSpec(ParetoKeys, CensoredKeys, GroupedGpKeys):
    distribution: OneOrMore[_Family] = Field(("gb2",), min_length=1)
    """The population's family. A list fits and compares several."""
    misreporting: OneOrMore[_Misreporting] = Field(("none",), min_length=1)
    """How high incomes are under-reported. A list fits and compares several."""
    nonresponse: OneOrMore[_Nonresponse] = Field(("none",), min_length=1)
    """How the rich fail to respond. A list fits and compares several."""
    b_unit: float = Field(1.0, gt=0)
    """Priors, `Sigma0` and Table 2 use b / `b_unit`; results hold b."""
    min_tail_index: float | None = Field(None, ge=0)
    """The tail index (a·q for the GB2) must exceed this. Default: 2 for `abc-am`, 1.3 for the
    anchored correction, else 1."""
    segments: int = Field(2, ge=1, le=12)
    """The number of segments of `piecewise-linear`."""
    top_code: Value | None = None
    """The known value at which `top-coding` caps reported incomes."""
    regional_response: RegionalRates | None = None
    """Estimates `logistic` non-response from the regions' response rates."""

    @model_validator(mode="after")
    def _reject_unused_keys(self) -> Self:
        """Reject keys that no listed model reads, since ignoring them would give wrong results."""
        required = (
            dict.fromkeys(ParetoKeys.model_fields, ("distribution", "bulk-pareto"))
            | _REQUIRED_CHOICES
        )
        for key, (part, name) in required.items():
            is_set = getattr(self, key) != type(self).model_fields[key].default
            if is_set and name not in getattr(self, part):
                raise SpecError(f"this key needs `{part}: {name}`.", key)
        return self

    def list_plugins(self) -> list[plugins.Plugin]:
        matches = (
            plugins.find_plugin(kind, name)
            for kind in plugins.KINDS
            for name in getattr(self, kind)
        )
        return [plugin for plugin in matches if plugin]

    def get_unit_values(self) -> dict[str, Value]:
        """Return the keys of this section that are read per unit from the data."""
        return {} if self.top_code is None else {"model.top_code": self.top_code}
