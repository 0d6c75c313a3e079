"""The top-level spec."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from incomeabc.errors import SpecError, suggest_choice
from incomeabc.spec.base import Section, Value
from incomeabc.spec.data import DataSpec
from incomeabc.spec.external import (
    ExternalSection,
    ExternalStatistic,
    RichListSpec,
    TaxTableSpec,
    parse_amount_statistic,
)
from incomeabc.spec.measures import MeasuresSpec
from incomeabc.spec.model import LORENZ_CURVES, ModelSpec
from incomeabc.spec.pool import PoolSpec
from incomeabc.spec.priors import PriorField
from incomeabc.spec.sampler import SamplerSpec
from incomeabc.spec.simulate import SimulateSpec, StudySpec

# The sections that decide a unit's results once its data are read.
RESULT_SECTIONS = ("seed", "model", "priors", "outside", "sampler", "measures")


class Spec(Section):
    name: str = "run"
    """The run's name in tables. Default: the spec's file name."""
    seed: int = Field(1, ge=0, lt=2**63)
    """With a unit's key and the chain's number, it decides every random draw."""
    output: Path | None = None
    """The run folder, or the file that `simulate` writes. Default: `runs/<name>`."""
    time_limit: float | None = Field(None, gt=0)
    """Seconds after which a chain is saved and its unit fails; `fit` again continues it."""
    storage: Literal["auto", "packs", "folders"] = "auto"
    """Where new fits go: many to a file, or each in a folder. `auto` packs the quick fits of a
    run of more than 20. Results are the same."""
    data: DataSpec | None = None
    model: ModelSpec = ModelSpec()
    priors: dict[str, PriorField] = Field(default_factory=dict)
    """By parameter. A number fixes the parameter, and one left out gets a default."""
    outside: ExternalSection = Field(default_factory=dict)
    """What other sources say of the population: a tax `table`, a `rich_list`, and single figures
    by name, such as `mean` or `top1_share`. Censored data also take `total`, and a component's
    `total_NAME` or `mean_NAME`."""
    sampler: SamplerSpec = SamplerSpec()
    measures: MeasuresSpec = MeasuresSpec()
    pool: PoolSpec | None = None
    """For `summarize --pool`. After a change, `fit` records it and fits nothing again."""
    simulate: SimulateSpec | None = None
    study: StudySpec | None = None

    @model_validator(mode="after")
    def _apply_implied_mechanisms(self) -> Self:
        model, sampler, keys = self.model, self.sampler, ("misreporting", "nonresponse")
        is_anchored = (
            sampler.method == "auto"
            and sampler.likelihood in (None, "anchored")
            and not {"bulk-pareto", *LORENZ_CURVES} & set(model.distribution)
            and not (self.data and self.data.kind == "censored")
        )
        has_no_mechanism = all(getattr(model, key) == ("none",) for key in keys)
        if (self.tax_table or self.rich_list) and is_anchored and has_no_mechanism:
            implied = {key: ("flexible",) for key in keys if key not in model.model_fields_set}
            # The spec is frozen, but it is still under construction here.
            self.__dict__["model"] = model.model_copy(update=implied)
            self.model_fields_set.add("model")
        return self

    @model_validator(mode="after")
    def _validate_external_totals(self) -> Self:
        components = self.data.components if self.data else {}
        for name in self.external_statistics:
            if name != "mean" and (statistic := parse_amount_statistic(name)):
                if not components:
                    message = "only censored data take totals and components. Use mean, or a share."
                    raise SpecError(message, f"outside.{name}")
                if statistic.component and statistic.component not in components:
                    advice = suggest_choice(statistic.component, components)
                    message = f"'{statistic.component}' is no component. {advice}"
                    raise SpecError(message, f"outside.{name}")
        return self

    @property
    def external_statistics(self) -> dict[str, ExternalStatistic]:
        """The scalar statistics under `outside`, by name."""
        return {
            name: entry
            for name, entry in self.outside.items()
            if isinstance(entry, ExternalStatistic)
        }

    @property
    def tax_table(self) -> TaxTableSpec | None:
        entry = self.outside.get(TaxTableSpec.entry_name)
        return entry if isinstance(entry, TaxTableSpec) else None

    @property
    def rich_list(self) -> RichListSpec | None:
        entry = self.outside.get(RichListSpec.entry_name)
        return entry if isinstance(entry, RichListSpec) else None

    @property
    def has_published_defaults(self) -> bool:
        """Whether omitted keys take the published defaults, as they do when a method is named."""
        return self.sampler.method != "auto"

    def get_unit_values(self) -> dict[str, Value]:
        """Return the keys outside ``data`` that may name columns, and so vary by unit."""
        parts = (self.model, self.measures, *self.priors.values())
        sources = [part for part in parts if hasattr(part, "get_unit_values")]
        values = {key: value for part in sources for key, value in part.get_unit_values().items()}
        for name, statistic in self.external_statistics.items():
            values |= {f"outside.{name}.value": statistic.value, f"outside.{name}.sd": statistic.sd}
        return values
