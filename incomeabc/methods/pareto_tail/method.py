"""The bulk-Pareto model, by the grid sampler, the Gibbs sampler or maximum likelihood."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from incomeabc.data.types import Dataset, Unit
from incomeabc.methods.common.method import (
    EXTERNAL,
    IMPUTATION,
    PRIORS,
    RECORDS,
    RICH_LIST,
    TAX_TABLE,
    Capabilities,
    Method,
    reject_unused_keys,
)
from incomeabc.methods.common.protocol import Estimator
from incomeabc.spec.pareto import ParetoKeys, TailPrior
from incomeabc.spec.root import Spec
from incomeabc.spec.simulate import SimulatedUnit
lazy from incomeabc.methods.common.design_effect import DesignUse, wrap_for_design
lazy from incomeabc.methods.common.inverse_mechanisms import QuantileCurve
lazy from incomeabc.methods.pareto_tail import simulation
lazy from incomeabc.methods.pareto_tail.context import (
    PARAMETERS,
    resolve_sample_size,
    validate_fit_spec,
)
lazy from incomeabc.methods.pareto_tail.estimator import ParetoSamplingEstimator, resolve_lengths
lazy from incomeabc.methods.pareto_tail.prior import attach_prior_means
lazy from incomeabc.methods.pareto_tail.qml import ParetoQmlEstimator

_MODEL_KEYS = {"distribution", *ParetoKeys.model_fields}
_BULK_KEYS = {"bernstein_degree", "continuous"}
_COMMON = Capabilities(
    RECORDS,
    ("bulk-pareto",),
    accepts=(PRIORS, IMPUTATION),
    mixes_imputations=True,
    packed_methods=("qml",),
    reason="bulk-pareto needs microdata, and corrects their top by its prior on alpha alone, or "
    "under `method: auto` by `outside` too.",
)


@dataclass
class ParetoTailMethod(Method):
    name: str
    capabilities: Capabilities

    def format_label(self, spec: Spec) -> str:
        return "bulk-pareto"

    def list_parameters(self, spec: Spec) -> Collection[str]:
        return PARAMETERS

    def prepare_dataset(self, spec: Spec, dataset: Dataset) -> Dataset:
        validate_fit_spec(spec)
        resolve_lengths(spec)
        prior = spec.priors.get("alpha")
        return attach_prior_means(prior, dataset) if isinstance(prior, TailPrior) else dataset

    def create_estimator(self, spec: Spec, unit: Unit) -> Estimator:
        if spec.sampler.method == "qml":
            return wrap_for_design(ParetoQmlEstimator, spec, unit, "errors")
        design_use: DesignUse = "bulk" if resolve_sample_size(spec) == "records" else "errors"
        return wrap_for_design(ParetoSamplingEstimator, spec, unit, design_use)

    def simulate_sample(
        self,
        spec: Spec,
        unit: SimulatedUnit,
        rng: np.random.Generator,
        population: QuantileCurve | None,
    ) -> pl.DataFrame:
        reject_unused_keys(spec, self, "model")
        return simulation.simulate(spec, unit, rng)

    def compute_truth(
        self, spec: Spec, unit: SimulatedUnit, population: QuantileCurve | None
    ) -> dict[str, float]:
        reject_unused_keys(spec, self, "model")
        return simulation.compute_truth(spec, unit)


PARETO_GRID = ParetoTailMethod(
    "the Pareto tail's grid sampler",
    replace(
        _COMMON,
        accepts=(*_COMMON.accepts, EXTERNAL, TAX_TABLE, RICH_LIST),
        allowed_keys={"model": _MODEL_KEYS, "sampler": {"J", "J0", "chains", "ess"}},
    ),
)
PARETO_GIBBS = ParetoTailMethod(
    "the Pareto tail's Gibbs sampler",
    replace(
        _COMMON,
        methods=("gibbs",),
        allowed_keys={"model": _MODEL_KEYS, "sampler": {"method", "J", "J0", "chains"}},
    ),
)
PARETO_QML = ParetoTailMethod(
    "the Pareto tail's maximum likelihood",
    replace(
        _COMMON,
        methods=("qml",),
        allowed_keys={"model": _MODEL_KEYS - _BULK_KEYS, "sampler": {"method"}},
    ),
)
