"""The published corrections `method: bfm` and `method: vermeulen`."""

from dataclasses import dataclass, replace

from incomeabc.data.types import Dataset, Unit
from incomeabc.errors import SpecError
from incomeabc.methods.common.method import (
    CORRECTED,
    DEFAULT_DISTRIBUTION,
    IMPUTATION,
    RECORDS,
    RICH_LIST,
    TABLES,
    TAX_TABLE,
    Capabilities,
    Method,
    get_choices,
)
from incomeabc.methods.common.protocol import Estimator
from incomeabc.spec.root import Spec
lazy from incomeabc.methods.reference.estimator import BfmEstimator, VermeulenEstimator


@dataclass
class ReferenceMethod(Method):
    name: str
    capabilities: Capabilities
    source_key: str  # the external source that it requires

    def prepare_dataset(self, spec: Spec, dataset: Dataset) -> Dataset:
        if not get_choices(spec)[self.source_key]:
            raise SpecError(f"`method: {spec.sampler.method}` needs this key.", self.source_key)
        return dataset

    def create_estimator(self, spec: Spec, unit: Unit) -> Estimator:
        return (BfmEstimator if spec.sampler.method == "bfm" else VermeulenEstimator)(spec, unit)


BFM = ReferenceMethod(
    "the reweighting and replacing of Blanchet, Flores and Morgan",
    Capabilities(
        RECORDS + TABLES,
        DEFAULT_DISTRIBUTION,
        methods=("bfm",),
        accepts=(TAX_TABLE, CORRECTED, IMPUTATION),
        allowed_keys={"model": ()},
        keeps_losses=True,
        packed_methods=("bfm", "vermeulen"),
        reason="That method joins the survey to one outside source, as published, and fits no "
        "model.",
    ),
    TAX_TABLE,
)
VERMEULEN = ReferenceMethod(
    "Vermeulen's Pareto tail through a rich list",
    replace(BFM.capabilities, methods=("vermeulen",), accepts=(RICH_LIST, CORRECTED, IMPUTATION)),
    RICH_LIST,
)
