"""The `Method` protocol, and the capabilities that a method declares.

A package's `method.py` is imported on every run, so it imports estimators and kernels lazily.
"""

from collections.abc import Collection, Container, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import polars as pl

from incomeabc.data.types import Dataset, Unit
from incomeabc.errors import SpecError
from incomeabc.methods.common.protocol import Estimator, EstimatorFactory
from incomeabc.spec.model import LORENZ_CURVES
from incomeabc.spec.priors import Spike
from incomeabc.spec.root import Spec
from incomeabc.spec.simulate import SimulatedUnit
lazy from incomeabc.methods.common import simulation
lazy from incomeabc.methods.common.inverse_mechanisms import QuantileCurve
lazy from incomeabc.methods.common.model_spec import list_parameter_names, prepare_model_dataset

KIND, DISTRIBUTION = "data.kind", "model.distribution"
METHOD, LIKELIHOOD = "sampler.method", "sampler.likelihood"
MISREPORTING, NONRESPONSE = "model.misreporting", "model.nonresponse"
EXTERNAL, REGIONAL = "outside", "model.regional_response"
TAX_TABLE, RICH_LIST = "outside.table", "outside.rich_list"
CORRECTED, PRIORS, POINT_MASS = "measures.corrected_microdata", "priors", "priors.<point mass>"
COPIES = "measures.corrected_imputations"
ORIGIN = "model.origin"
GROUPS = "data.groups"
JEFFREYS = "model.portfolio_prior"
IMPUTATION, RANK_BY = "data.imputation", "data.rank_by"
SPLITS = ("data.subgroups", "data.sources", "data.income_before")
_NO_SIMULATION_ERROR = "data are simulated from a family, such as gb2."

# By spec key: the name chosen there, True for a key that is only present or absent, and None for
# one left out (or `none`).
Choice = str | bool | None
Choices = Mapping[str, Choice]


def get_choices(spec: Spec) -> Choices:
    """Return the choices of a one-model `spec`, in the order in which errors cite them."""
    model, priors = spec.model, spec.priors.values()
    choices: Choices = {
        REGIONAL: model.regional_response is not None and model.nonresponse == ("logistic",),
        MISREPORTING: model.misreporting[0],
        NONRESPONSE: model.nonresponse[0],
        TAX_TABLE: spec.tax_table is not None,
        RICH_LIST: spec.rich_list is not None,
        EXTERNAL: bool(spec.external_statistics),
        JEFFREYS: model.portfolio_prior == "jeffreys",
        ORIGIN: model.origin == "register",
        CORRECTED: spec.measures.corrected_microdata,
        COPIES: bool(spec.measures.corrected_imputations),
        POINT_MASS: any(isinstance(prior, Spike) for prior in priors),
        PRIORS: any(not isinstance(prior, Spike) for prior in priors),
        **{
            key: spec.data is not None and spec.data.is_set(key.removeprefix("data."))
            for key in (GROUPS, IMPUTATION, RANK_BY, *SPLITS)
        },
        LIKELIHOOD: spec.sampler.likelihood,
        METHOD: spec.sampler.method,
        DISTRIBUTION: model.distribution[0],
        KIND: spec.data.kind if spec.data else "micro",
    }
    return {key: None if value in ("none", False) else value for key, value in choices.items()}


@dataclass(frozen=True)
class AnyName:
    """Every name but a few, so that a plugin's family or mechanism needs no declaration."""

    excluded: Collection[str] = ()

    def __contains__(self, name: object) -> bool:
        return name not in self.excluded


ANY_FAMILY = AnyName(excluded=("bulk-pareto", *LORENZ_CURVES))
ANY_MECHANISM = AnyName(excluded=("flexible",))
RECORDS, TABLES = ("micro",), ("groups", "brackets")
DEFAULT_DISTRIBUTION = ("gb2",)  # for a method that fits no family, so the key must be omitted


@dataclass(frozen=True)
class Capabilities:
    """The choices that a method accepts. A spec names it by the first four fields."""

    kinds: Collection[str]
    distributions: Container[str] = ANY_FAMILY
    methods: Collection[str] = ("auto",)
    likelihoods: Collection[str | None] = (None,)  # None: the spec names no likelihood
    mechanisms: Container[str] = ()  # a spec with none is always allowed
    accepts: Collection[str] = ()  # keys that are present or absent, such as EXTERNAL and PRIORS
    ignores: Collection[str] = ()  # keys of that type that are accepted with a warning
    # By section, the only keys that may be set. A section that is not listed may hold any.
    allowed_keys: Mapping[str, Collection[str]] = frozendict()
    keeps_losses: bool = False  # zeros and losses stay in, unless `data.nonpositive` is set
    mixes_imputations: bool = False  # it is fitted to each imputation, and the draws are mixed
    packed_methods: Collection[str] = ()  # they need no checkpoints, so fits can be packed
    reason: str = ""  # explains the restrictions in error messages

    @property
    def keeps_records(self) -> bool:
        """Whether its measures, subgroups and decompositions are the sample's."""
        return RANK_BY in self.accepts

    def is_named_by(self, choices: Choices) -> bool:
        return (
            choices[KIND] in self.kinds
            and choices[DISTRIBUTION] in self.distributions
            and choices[METHOD] in self.methods
            and choices[LIKELIHOOD] in self.likelihoods
        )

    def is_compatible(self, choices: Choices) -> bool:
        return all(self._is_allowed(key, choice) for key, choice in choices.items() if choice)

    def _is_allowed(self, key: str, choice: Choice) -> bool:
        if key in (GROUPS, JEFFREYS, RANK_BY, *SPLITS):
            return True  # the first two select a default, and the others give `sample_` rows
        allowed_names: dict[str, Container[str] | Container[str | None]] = {
            KIND: self.kinds,
            DISTRIBUTION: self.distributions,
            METHOD: self.methods,
            LIKELIHOOD: self.likelihoods,
            MISREPORTING: self.mechanisms,
            NONRESPONSE: self.mechanisms,
        }
        if key in allowed_names:
            return choice in allowed_names[key]
        return key in self.accepts or key in self.ignores


class Method(Protocol):
    """A way to fit a unit. Each `spec` has one model. A subclass inherits these defaults."""

    name: str  # as `check`, errors and the manual show it
    capabilities: Capabilities

    def format_label(self, spec: Spec) -> str:
        """Return the model's name in tables."""
        return spec.sampler.method

    def list_parameters(self, spec: Spec) -> Collection[str]:
        """List the names under `priors` that the model reads."""
        return ()

    def prepare_dataset(self, spec: Spec, dataset: Dataset) -> Dataset:
        """Validate the model's keys, and add data from other files to each unit."""
        return dataset

    def create_estimator(self, spec: Spec, unit: Unit) -> Estimator:
        """Create the estimator, or raise `UnitError` if `unit` cannot be fitted."""

    def create_factory(self, spec: Spec) -> EstimatorFactory:
        """Return `create_estimator`, with any work common to all units already done."""
        return self.create_estimator

    def simulate_sample(
        self,
        spec: Spec,
        unit: SimulatedUnit,
        rng: np.random.Generator,
        population: QuantileCurve | None,
    ) -> pl.DataFrame:
        """Draw data at the spec's fixed parameters. `population` replaces the model's."""
        raise SpecError(_NO_SIMULATION_ERROR, DISTRIBUTION)

    def compute_truth(
        self, spec: Spec, unit: SimulatedUnit, population: QuantileCurve | None
    ) -> dict[str, float]:
        """Return the true parameters and measures of what `simulate_sample` draws from."""
        raise SpecError(_NO_SIMULATION_ERROR, DISTRIBUTION)


class FamilyMethod(Method):
    """The base of the methods whose model is a family with optional mechanisms."""

    def format_label(self, spec: Spec) -> str:
        parts = spec.model.distribution + spec.model.misreporting + spec.model.nonresponse
        return "+".join(part for part in parts if part != "none")

    def list_parameters(self, spec: Spec) -> Collection[str]:
        return list_parameter_names(spec)

    def prepare_dataset(self, spec: Spec, dataset: Dataset) -> Dataset:
        return prepare_model_dataset(spec, dataset)

    def simulate_sample(
        self,
        spec: Spec,
        unit: SimulatedUnit,
        rng: np.random.Generator,
        population: QuantileCurve | None,
    ) -> pl.DataFrame:
        return simulation.simulate(spec, unit, rng, population)

    def compute_truth(
        self, spec: Spec, unit: SimulatedUnit, population: QuantileCurve | None
    ) -> dict[str, float]:
        return simulation.compute_truth(spec, unit, population)


def reject_unused_keys(spec: Spec, method: Method, section: str) -> None:
    """Raise `SpecError` if `section` sets a key that `method` would silently ignore."""
    allowed = set(method.capabilities.allowed_keys[section])
    for key in getattr(spec, section).model_dump(exclude_defaults=True, exclude=allowed):
        raise SpecError(f"{method.name} has no use for this key. Remove it.", f"{section}.{key}")
