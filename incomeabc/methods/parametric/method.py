"""The methods that take a family as exact."""

from dataclasses import dataclass, replace

from incomeabc.data.types import Microdata, Unit
from incomeabc.methods.common.method import (
    ANY_MECHANISM,
    CORRECTED,
    EXTERNAL,
    IMPUTATION,
    POINT_MASS,
    PRIORS,
    RECORDS,
    REGIONAL,
    TABLES,
    Capabilities,
    FamilyMethod,
)
from incomeabc.methods.common.protocol import Estimator, EstimatorFactory
from incomeabc.spec.root import Spec
lazy from incomeabc.methods.common.design_effect import DesignUse, wrap_for_design
lazy from incomeabc.methods.parametric.abc_am import AbcAmEstimator
lazy from incomeabc.methods.parametric.abc_smc import AbcSmcEstimator
lazy from incomeabc.methods.parametric.adaptive_metropolis import AdaptiveMetropolisEstimator
lazy from incomeabc.methods.parametric.gmm import GmmEstimator
lazy from incomeabc.methods.parametric.independence_mh import IndependenceMhEstimator
lazy from incomeabc.methods.parametric.likelihood_selection import LikelihoodSelector
lazy from incomeabc.methods.parametric.qml import QmlEstimator
lazy from incomeabc.methods.parametric.tempered_smc import TemperedSmcEstimator


@dataclass
class ParametricMethod(FamilyMethod):
    name: str
    capabilities: Capabilities

    def create_estimator(self, spec: Spec, unit: Unit) -> Estimator:
        factories: dict[str, EstimatorFactory] = {
            "auto": TemperedSmcEstimator,
            "abc-am": AbcAmEstimator,
            "abc-smc": AbcSmcEstimator,
            "qml": QmlEstimator,
            "gmm": GmmEstimator,
            "independence-mh": IndependenceMhEstimator,
            "am": AdaptiveMetropolisEstimator,
        }
        design_use = _choose_design_use(spec, unit)
        return wrap_for_design(factories[spec.sampler.method], spec, unit, design_use)


def _choose_design_use(spec: Spec, unit: Unit) -> DesignUse:
    """ABC simulates the actual record count, and the Dirichlet likelihood has no sample size."""
    if spec.sampler.method in ("abc-am", "abc-smc") or spec.sampler.likelihood == "dirichlet":
        return "none"
    if spec.sampler.method != "qml" or not isinstance(unit.data, Microdata):
        return "size"
    return "errors" if LikelihoodSelector(spec, unit).differentiable.name == "micro" else "size"


FAMILY_LIKELIHOOD = ParametricMethod(
    "a family's likelihood",
    Capabilities(
        RECORDS + TABLES,
        methods=("qml", "independence-mh", "am"),
        likelihoods=(None, "gaussian", "micro", "multinomial", "order-statistics", "dirichlet"),
        mechanisms=ANY_MECHANISM,
        accepts=(EXTERNAL, REGIONAL, CORRECTED, PRIORS, POINT_MASS, IMPUTATION),
        mixes_imputations=True,
        packed_methods=("qml",),
    ),
)
TEMPERED_SMC = ParametricMethod(
    "tempered SMC on a family's likelihood",
    replace(FAMILY_LIKELIHOOD.capabilities, methods=("auto",), packed_methods=()),
)
GMM = ParametricMethod(
    "the generalised method of moments",
    Capabilities(
        RECORDS + TABLES,
        methods=("gmm",),
        likelihoods=(None, "gaussian"),
        accepts=(PRIORS,),
        allowed_keys={"sampler": {"method", "likelihood"}},
        packed_methods=("gmm",),
        reason="GMM matches a family's moments to the groups' own, and corrects nothing.",
    ),
)
ABC = ParametricMethod(
    "approximate Bayesian computation",
    Capabilities(
        RECORDS + TABLES,
        methods=("abc-am", "abc-smc"),
        mechanisms=ANY_MECHANISM,
        accepts=(REGIONAL, CORRECTED, PRIORS, POINT_MASS, IMPUTATION),
        mixes_imputations=True,
        reason="ABC matches simulated surveys, and has no use for a likelihood or outside figures.",
    ),
)
