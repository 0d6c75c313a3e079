"""The default method for tables, and the Lorenz curves."""

from functools import partial

from incomeabc.data.types import Unit
from incomeabc.methods.common.method import (
    ORIGIN,
    PRIORS,
    RECORDS,
    TABLES,
    Capabilities,
    FamilyMethod,
    Method,
)
from incomeabc.methods.common.protocol import Estimator, EstimatorFactory
from incomeabc.spec.model import LORENZ_CURVES
from incomeabc.spec.root import Spec
lazy from incomeabc.methods.common.design_effect import wrap_for_design
lazy from incomeabc.methods.common.table_fit import GroupedGpConfig
lazy from incomeabc.methods.grouped_gp.estimator import (
    EqualIncomesEstimator,
    GroupedGpEstimator,
    has_equal_incomes,
)
lazy from incomeabc.methods.grouped_gp.lorenz import LorenzCurveEstimator


class GroupedGpMethod(FamilyMethod):
    name = "the robust method"
    capabilities = Capabilities(
        RECORDS + TABLES,
        methods=("auto", "qml"),
        likelihoods=("robust",),
        accepts=(PRIORS, ORIGIN),
        packed_methods=("auto", "qml"),
        reason="The robust method draws directly and keeps the published shares: it takes no point "
        "mass, and cannot correct for the missing rich.",
    )

    def create_estimator(
        self, spec: Spec, unit: Unit, config: GroupedGpConfig | None = None
    ) -> Estimator:
        if has_equal_incomes(unit):
            return EqualIncomesEstimator(spec, unit)
        return wrap_for_design(partial(GroupedGpEstimator, config=config), spec, unit, "size")

    def create_factory(self, spec: Spec) -> EstimatorFactory:
        return partial(self.create_estimator, config=GroupedGpConfig(spec))


class LorenzCurveMethod(Method):
    name = "a Lorenz curve by least squares"
    capabilities = Capabilities(
        RECORDS + TABLES,
        LORENZ_CURVES,
        methods=("auto", "qml"),
        likelihoods=(None, "robust"),
        packed_methods=("auto", "qml"),
        reason="A Lorenz curve is fitted to the published shares alone, by least squares.",
    )

    def format_label(self, spec: Spec) -> str:
        return spec.model.distribution[0]

    def create_estimator(self, spec: Spec, unit: Unit) -> Estimator:
        if has_equal_incomes(unit):
            return EqualIncomesEstimator(spec, unit)
        return LorenzCurveEstimator(spec, unit)


GROUPED_GP, LORENZ_CURVE = GroupedGpMethod(), LorenzCurveMethod()
