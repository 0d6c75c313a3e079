"""The model for censored amounts, with flexible or lognormal margins."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from incomeabc.data.types import Censored, Dataset, Unit
from incomeabc.errors import SpecError
from incomeabc.methods.common.method import (
    COPIES,
    CORRECTED,
    DEFAULT_DISTRIBUTION,
    EXTERNAL,
    RICH_LIST,
    Capabilities,
    Method,
)
from incomeabc.methods.common.protocol import Estimator
from incomeabc.spec.censored import CensoredKeys
from incomeabc.spec.root import Spec
from incomeabc.spec.simulate import SimulatedUnit
lazy from incomeabc.methods.censored import simulation
lazy from incomeabc.methods.censored.estimator import CensoredEstimator, resolve_lengths
lazy from incomeabc.methods.common.inverse_mechanisms import QuantileCurve


@dataclass
class CensoredMethod(Method):
    name: str
    capabilities: Capabilities
    is_flexible: bool

    def format_label(self, spec: Spec) -> str:
        return "censored-flexible" if self.is_flexible else "censored-lognormal"

    def prepare_dataset(self, spec: Spec, dataset: Dataset) -> Dataset:
        resolve_lengths(spec, self.is_flexible)
        if spec.model.imputations:
            assert spec.data is not None
            data = spec.data
            column_names = ["imputation", "row", "file", *data.id, *data.components, "total"]
            if repeated := [name for name in column_names if column_names.count(name) > 1]:
                message = f"the exported file would have two columns called '{repeated[0]}'."
                raise SpecError(f"{message} Rename the component or `id`.", "model.imputations")
            return dataset
        # Only exports depend on a household's row. Without them, reordering the rows must not
        # count as a change of data.
        units = [
            replace(unit, data=replace(unit.data, labels=None))
            if isinstance(unit.data, Censored)
            else unit
            for unit in dataset.units
        ]
        return replace(dataset, units=tuple(units))

    def create_estimator(self, spec: Spec, unit: Unit) -> Estimator:
        return CensoredEstimator(spec, unit, self.is_flexible)

    def simulate_sample(
        self,
        spec: Spec,
        unit: SimulatedUnit,
        rng: np.random.Generator,
        population: QuantileCurve | None,
    ) -> pl.DataFrame:
        return simulation.simulate(spec, unit, rng)

    def compute_truth(
        self, spec: Spec, unit: SimulatedUnit, population: QuantileCurve | None
    ) -> dict[str, float]:
        return simulation.compute_truth(spec, unit)


FLEXIBLE_MARGINS = CensoredMethod(
    "flexible margins for censored amounts",
    Capabilities(
        ("censored",),
        DEFAULT_DISTRIBUTION,
        accepts=(EXTERNAL, RICH_LIST),
        ignores=(CORRECTED, COPIES),
        allowed_keys={
            "model": {"distribution", *CensoredKeys.model_fields},
            "sampler": {"method", "J", "J0", "chains"},
        },
        reason="Censored amounts have flexible margins, which take outside figures and a rich "
        "list, or else lognormal ones.",
    ),
    is_flexible=True,
)
LOGNORMAL_MARGINS = CensoredMethod(
    "the lognormal model for censored amounts",
    replace(
        FLEXIBLE_MARGINS.capabilities,
        distributions=(*DEFAULT_DISTRIBUTION, "lognormal"),
        methods=("auto", "gibbs"),
        accepts=(),
        ignores=(EXTERNAL, CORRECTED, COPIES),
    ),
    is_flexible=False,
)
