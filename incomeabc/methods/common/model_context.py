"""The fit context of the methods that have a family, mechanisms and priors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl

from incomeabc.data.types import Microdata, Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import SpecError, UnitError
from incomeabc.measures.catalogue import parse_measure
from incomeabc.measures.summary import Quantity
from incomeabc.methods.common.context import FitContext
from incomeabc.methods.common.export import build_corrected_frame
from incomeabc.methods.common.external_likelihood import (
    build_external_rows,
    check_external_statistics,
    get_external_statistics,
)
from incomeabc.methods.common.misfit import check_misfit
from incomeabc.methods.common.model_spec import REGIONAL, build_model, describe_model
from incomeabc.methods.common.tables import count_groups, estimate_median, has_scale
from incomeabc.models import priors
from incomeabc.models.integration import validate_group_count
from incomeabc.models.parts import Parameter
from incomeabc.models.space import ParameterSpace
from incomeabc.numerics.arrays import Floats
from incomeabc.results.details import FitDetails
from incomeabc.spec.priors import Density, Prior, Spike
from incomeabc.spec.root import Spec

GROUPED_GP_ADVICE = "`sampler.likelihood: robust` under `sampler.method: auto`"
ANCHORED_ADVICE = "`sampler.likelihood: anchored` under `sampler.method: auto`"
# With shares alone the scale is a nuisance parameter, or fixed if the method ignores it.
Scale = Literal["known", "nuisance", "fixed"]


class ModelContext(FitContext):
    def __init__(
        self,
        spec: Spec,
        unit: Unit,
        min_tail_index: float = 1.0,
        scale: Scale | None = None,
        *,
        may_fix_all: bool = False,
    ) -> None:
        assert unit.data is not None
        validate_group_count(count_groups(unit.data))
        is_scaled = scale == "known" or (scale is None and has_scale(unit.data))
        statistics = get_external_statistics(spec, unit, is_scaled)
        super().__init__(spec, unit, "parametric", is_scaled, statistics)
        self.model = build_model(spec, min_tail_index)
        self._has_regional_rates = f"{REGIONAL}.gamma0" in unit.values
        self.median = estimate_median(unit.data) if is_scaled else 1.0
        # Without a mean, parameters in currency are unidentified.
        self.reported_names = [
            p.name for p in self.model.parameters if self.has_scale or p.currency == "no"
        ]
        spec_priors = priors.validate_priors(self.model, spec.priors)
        if not self.has_scale:
            self._require_no_currency(spec_priors, scale == "fixed")
        self.user_priors = {
            name: prior for name, prior in spec_priors.items() if name in self.reported_names
        }
        self.user_priors |= self._derive_priors()
        if scale == "fixed":
            unit_scale = 0.0 if self.scale.currency == "log" else 1 / self.b_unit
            self.user_priors[self.scale.name] = unit_scale
        self.priors = priors.fill_default_priors(
            self.model, self.user_priors, self.median, self.b_unit
        )
        self.free_names = [
            name for name, p in self.priors.items() if isinstance(p, Density | Spike)
        ]
        if not (self.free_names or may_fix_all):
            raise SpecError("every parameter is fixed, so there is nothing to fit.", "priors")

    @property
    def b_unit(self) -> float:
        return self.spec.model.b_unit

    @property
    def scale(self) -> Parameter:
        return next(p for p in self.model.family.parameters if p.currency != "no")

    @property
    def estimates_mechanism(self) -> bool:
        """Whether a mechanism is estimated from the data's shape rather than regional rates."""
        parameters = self.model.misreporting.parameters + self.model.nonresponse.parameters
        return not self._has_regional_rates and any(p.name in self.free_names for p in parameters)

    @property
    def descriptive_names(self) -> list[str]:
        """The parameters on which no measure depends."""
        return []

    @property
    def default_prior_count(self) -> int:
        """The number of the family's parameters that have only a default prior."""
        return sum(
            parameter.name not in self.user_priors for parameter in self.model.family.parameters
        )

    @property
    def corrects(self) -> bool:
        """Whether the population may differ from what the survey shows."""
        return self.model.has_mechanism

    def build_space(
        self, *, natural: bool = False, custom_priors: Mapping[str, Prior] | None = None
    ) -> ParameterSpace:
        return ParameterSpace(self.model, custom_priors or self.priors, self.b_unit, natural)

    def compute_columns(self, thetas: Floats) -> dict[str, Floats]:
        """Return the parameters and measures of each draw in `thetas`."""
        columns = {
            name: thetas[:, self.model.find_parameter(name).slot] for name in self.reported_names
        }
        columns |= self.model.compute_measures(thetas, self.measures, self.line)
        fitted = [parse_measure(name) for name in ("mean", "gini") if name in columns]
        reported = columns
        if self.model.has_mechanism:
            reported = self.model.compute_measures(thetas, fitted, reported=True)
        return columns | {f"observed_{measure.name}": reported[measure.name] for measure in fitted}

    def build_frame(self, thetas: Floats, **sampler_columns: np.ndarray) -> pl.DataFrame:
        return pl.DataFrame(sampler_columns | self.compute_columns(thetas))

    def build_exports(
        self, thetas: Floats, weights: Floats | None = None
    ) -> dict[str, pl.DataFrame]:
        """Return, if requested, each record's true income and weight at the mean of `thetas`."""
        records = self.data
        if not self.spec.measures.corrected_microdata or not isinstance(records, Microdata):
            return {}
        theta = np.average(thetas, axis=0, weights=weights)
        distribution = replace(self.model, min_tail_index=0.0).bind_parameters(theta)
        income, factor = distribution.correct_records(records.income, records.weight)
        frame = build_corrected_frame(records, income, records.weight * factor)
        return {"corrected": frame.drop("added")}

    def _build_comparison_rows(self, quantities: Sequence[Quantity]) -> list[Quantity]:
        return build_external_rows(self.statistics, quantities)

    def _check_rows(self, rows: Sequence[Quantity]) -> list[Diagnostic]:
        advice, sample_size = make_diagnostic(self._misfit_advice_code), self.data_description.n
        return [
            *check_misfit(rows, advice, corrects=self.corrects, n=sample_size),
            *check_external_statistics(self.statistics, rows),
            *self._check_ignored_top_code(),
        ]

    def _build_details(self) -> FitDetails:
        kinds = ("misreporting", "nonresponse")
        return FitDetails(
            **describe_model(self.model, self.priors, self.b_unit),
            mechanisms=tuple(
                kind for kind in kinds if getattr(self.model, f"{kind}_name") != "none"
            ),
            exact_family=True,
            has_scale=self.has_scale,
            has_external_statistics=bool(self.statistics),
            data=self.data_description,
        )

    @property
    def _misfit_advice_code(self) -> str:
        if self.model.has_mechanism:
            return "fit.corrected_misfit_advice"
        if self.spec.outside or self.spec.measures.corrected_microdata:
            return "fit.family_misfit_advice"
        return "fit.uncorrected_misfit_advice"

    def _check_ignored_top_code(self) -> list[Diagnostic]:
        """Warn if a listed model without top-coding treats capped incomes as exact."""
        top_code = self.unit.values.get("model.top_code")
        if top_code is None or self.model.misreporting_name == "top-coding":
            return []
        return [make_diagnostic("fit.top_code_ignored", top_code=top_code)]

    def _require_no_currency(self, spec_priors: Mapping[str, Prior], scale_is_fixed: bool) -> None:
        """Without a scale, a mechanism's amounts can only take defaults relative to the mean."""
        for name in self.model.mechanism_amounts:
            if scale_is_fixed or self._has_regional_rates or name in (*spec_priors, "top_code"):
                raise UnitError(
                    f"{name} is in currency, but this fit reads shares alone. It needs data with a "
                    "mean, under `distance: glc` or `likelihood: gaussian`."
                )

    def _derive_priors(self) -> dict[str, Prior]:
        values = self.unit.values
        derived: dict[str, Prior] = {}
        if self.model.misreporting_name == "top-coding":
            derived["top_code"] = self._require_top_code()
        if self.model.nonresponse_name == "logistic" and self._has_regional_rates:
            for name in ("gamma0", "gamma1"):
                key = f"{REGIONAL}.{name}"
                derived[name] = Density("normal", values[key], values[f"{key}_sd"])
            derived["reference_income"] = values[f"{REGIONAL}.reference_income"]
        return derived

    def _require_top_code(self) -> float:
        top_code = self.unit.values.get("model.top_code")
        if top_code is None or not top_code > 0:
            raise UnitError("top-coding needs a positive `model.top_code` for this unit.")
        if isinstance(self.data, Microdata) and self.data.income[-1] > top_code * (1 + 1e-9):
            raise UnitError(f"some incomes exceed `model.top_code`, which is {top_code:g}.")
        return top_code

    def _list_caveats(self) -> list[Diagnostic]:
        codes = [self.model.misreporting.caveat_code]
        if not self._has_regional_rates:
            codes.append(self.model.nonresponse.caveat_code)
        caveats = [*map(make_diagnostic, filter(None, codes)), *self._list_method_caveats()]
        if missing := [key for key in self.spec.external_statistics if key not in self.statistics]:
            caveats.append(
                make_diagnostic("fit.external_statistic_missing", names=" or ".join(missing))
            )
        has_record_lines = isinstance(self.data, Microdata) and self.data.lines is not None
        if not self.has_scale:
            caveats.append(make_diagnostic("fit.shares_only"))
        elif self.line is None and self.spec.measures.poverty_line and not has_record_lines:
            caveats.append(make_diagnostic("fit.no_poverty_line"))
        return caveats

    def _list_method_caveats(self) -> list[Diagnostic]:
        caveats = []
        if self.estimates_mechanism:
            caveats.append(make_diagnostic("fit.correction_identified_by_family"))
        if self.spec.measures.corrected_microdata and self.model.nonresponse_name == "truncation":
            caveats.append(make_diagnostic("fit.truncated_export"))
        return caveats
