"""The anchored correction, which is the default method for the missing rich."""

from incomeabc.data.types import Unit
from incomeabc.methods.common.method import (
    COPIES,
    CORRECTED,
    EXTERNAL,
    IMPUTATION,
    POINT_MASS,
    PRIORS,
    RECORDS,
    REGIONAL,
    RICH_LIST,
    TABLES,
    TAX_TABLE,
    AnyName,
    Capabilities,
    FamilyMethod,
)
from incomeabc.methods.common.protocol import Estimator
from incomeabc.spec.root import Spec
lazy from incomeabc.methods.anchored.estimator import AnchoredEstimator

_FAMILY_KEYS = (EXTERNAL, REGIONAL, CORRECTED, PRIORS, POINT_MASS, IMPUTATION)


class AnchoredMethod(FamilyMethod):
    name = "the anchored correction"
    capabilities = Capabilities(
        RECORDS + TABLES,
        likelihoods=("anchored",),
        mechanisms=AnyName(),
        accepts=(*_FAMILY_KEYS, COPIES, TAX_TABLE, RICH_LIST),
        keeps_losses=True,
        mixes_imputations=True,
        reason="The anchored correction has a sampler of its own, and alone takes the flexible "
        "forms.",
    )

    def create_estimator(self, spec: Spec, unit: Unit) -> Estimator:
        return AnchoredEstimator(spec, unit)


ANCHORED = AnchoredMethod()
