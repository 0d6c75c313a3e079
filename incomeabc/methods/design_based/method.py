"""The default method for records, and `method: direct`."""

from incomeabc.data.types import Unit
from incomeabc.methods.common.method import (
    DEFAULT_DISTRIBUTION,
    IMPUTATION,
    PRIORS,
    RANK_BY,
    RECORDS,
    SPLITS,
    Capabilities,
    FamilyMethod,
    Method,
)
from incomeabc.methods.common.protocol import Estimator
from incomeabc.spec.root import Spec
lazy from incomeabc.methods.design_based.estimator import DesignBasedEstimator, DirectEstimator


class DesignBasedMethod(FamilyMethod):
    name = "the survey's own distribution"
    capabilities = Capabilities(
        RECORDS,
        accepts=(PRIORS, IMPUTATION, RANK_BY, *SPLITS),
        keeps_losses=True,
        packed_methods=("auto",),
    )

    def create_estimator(self, spec: Spec, unit: Unit) -> Estimator:
        return DesignBasedEstimator(spec, unit)


class DirectMethod(Method):
    name = "the records' own measures"
    capabilities = Capabilities(
        RECORDS,
        DEFAULT_DISTRIBUTION,
        methods=("direct",),
        accepts=(IMPUTATION, RANK_BY, *SPLITS),
        allowed_keys={"model": (), "sampler": {"method"}},
        keeps_losses=True,
        packed_methods=("direct",),
        reason="The direct method measures the records as they are, and fits no model.",
    )

    def create_estimator(self, spec: Spec, unit: Unit) -> Estimator:
        return DirectEstimator(spec, unit)


DESIGN_BASED, DIRECT = DesignBasedMethod(), DirectMethod()
