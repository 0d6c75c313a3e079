"""The registered methods, and the steps from a spec to its models and their estimators.

To add a method, implement `Method` in its package's `method.py`, and list it in METHODS.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from incomeabc.data.types import Dataset, Microdata, Unit, UnitId
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.errors import SpecError
from incomeabc.measures.catalogue import select_measures
from incomeabc.methods.anchored.method import ANCHORED
from incomeabc.methods.censored.method import FLEXIBLE_MARGINS, LOGNORMAL_MARGINS
from incomeabc.methods.common.method import Method, get_choices, reject_unused_keys
from incomeabc.methods.common.protocol import Estimator
from incomeabc.methods.design_based.method import DESIGN_BASED, DIRECT
from incomeabc.methods.grouped_gp.method import GROUPED_GP, LORENZ_CURVE
from incomeabc.methods.parametric.method import ABC, FAMILY_LIKELIHOOD, GMM, TEMPERED_SMC
from incomeabc.methods.pareto_tail.method import PARETO_GIBBS, PARETO_GRID, PARETO_QML
from incomeabc.methods.reference.method import BFM, VERMEULEN
from incomeabc.methods.routing import build_compatibility_error, find_method, is_allowed
from incomeabc.spec.root import Spec
lazy from incomeabc.data.load import load_dataset
lazy from incomeabc.methods.common.imputations import MultipleImputationEstimator
lazy from incomeabc.methods.common.plot_data import ExternalPlotEstimator
lazy from incomeabc.methods.common.subgroups import SubgroupEstimator, has_splits
lazy from incomeabc.methods.common.unit_checks import check_unit

# Every method, in the order in which errors and the manual list them.
METHODS: tuple[Method, ...] = (
    DESIGN_BASED,
    GROUPED_GP,
    ANCHORED,
    TEMPERED_SMC,
    FAMILY_LIKELIHOOD,
    GMM,
    ABC,
    LORENZ_CURVE,
    PARETO_GRID,
    PARETO_GIBBS,
    PARETO_QML,
    DIRECT,
    BFM,
    VERMEULEN,
    FLEXIBLE_MARGINS,
    LOGNORMAL_MARGINS,
)


def resolve_method(spec: Spec) -> Method:
    """Return the method for a one-model `spec`, or raise `SpecError` if there is none."""
    method = find_method(METHODS, get_choices(spec))
    if method is None:
        raise build_compatibility_error(METHODS, spec)
    return method


def require_method(spec: Spec) -> Method:
    """Return `resolve_method(spec)`, after also checking LIMITS and for unused keys."""
    if not is_allowed(METHODS, get_choices(spec)):
        raise build_compatibility_error(METHODS, spec)
    method = resolve_method(spec)
    for section in method.capabilities.allowed_keys:
        reject_unused_keys(spec, method, section)
    return method


def split_models(spec: Spec) -> dict[str, Spec]:
    """Return one spec per model that `spec` lists, keyed by label."""
    models = _expand_models(spec)
    if len(models) > 1:
        models = _partition_priors(models)
    return {resolve_method(model).format_label(model): model for model in models}


def _expand_models(spec: Spec) -> list[Spec]:
    model_spec = spec.model
    keys = ("distribution", "misreporting", "nonresponse")
    models = []
    for parts in product(*(dict.fromkeys(getattr(model_spec, key)) for key in keys)):
        single = {key: (part,) for key, part in zip(keys, parts, strict=True)}
        models.append(spec.model_copy(update={"model": model_spec.model_copy(update=single)}))
    if (
        spec.sampler.likelihood is None
        and len(model_spec.misreporting + model_spec.nonresponse) > 2
    ):
        models = [_set_shared_likelihood(model) for model in models]
    return models


def _set_shared_likelihood(spec: Spec) -> Spec:
    """Set the likelihood under which models with and without a mechanism are comparable."""
    likelihood = "anchored" if spec.sampler.method == "auto" else "gaussian"
    sampler = spec.sampler.model_copy(update={"likelihood": likelihood})
    shared = spec.model_copy(update={"sampler": sampler})
    # An incompatible model is left unchanged, so that no error cites a key the user did not set.
    return shared if find_method(METHODS, get_choices(shared)) else spec


def _partition_priors(models: list[Spec]) -> list[Spec]:
    """Give each model the priors that it reads. Unused ones stay in all, to be reported."""
    priors = models[0].priors
    without_priors = [spec.model_copy(update={"priors": {}}) for spec in models]
    model_names = [resolve_method(spec).list_parameters(spec) for spec in without_priors]
    for name, other in (("alpha", "a"), ("beta", "b")):
        meanings = {other in names for names in model_names if name in names}
        if name in priors and len(meanings) > 1:
            message = f"it means `{other}` to one listed model, and not to another. Fit them apart."
            raise SpecError(message, f"priors.{name}")
    unused = priors.keys() - {name for names in model_names for name in names}
    model_priors = [
        {k: prior for k, prior in priors.items() if k in {*names, *unused}} for names in model_names
    ]
    return [
        spec.model_copy(update={"priors": subset})
        for spec, subset in zip(without_priors, model_priors, strict=True)
    ]


def load_units(
    spec: Spec,
    frame: Any = None,
    external: Mapping[str, Any] | None = None,
    keys: Collection[UnitId] | None = None,
) -> Dataset:
    """Load and prepare the units. Zeros and losses are kept if all the models accept them."""
    load_spec = spec
    methods = [find_method(METHODS, get_choices(model)) for model in _expand_models(spec)]
    keeps_losses = all(method and method.capabilities.keeps_losses for method in methods)
    if keeps_losses and spec.data and spec.data.nonpositive is None:
        data = spec.data.model_copy(update={"nonpositive": "keep"})
        load_spec = spec.model_copy(update={"data": data})
    dataset = load_dataset(load_spec, frame, external, keys)
    keep_suspect_values = spec.data is not None and spec.data.suspect_values == "keep"
    units = tuple(check_unit(unit, keep_suspect_values) for unit in dataset.units)
    return prepare_units(spec, replace(dataset, units=units))


def prepare_units(spec: Spec, dataset: Dataset) -> Dataset:
    select_measures(spec.measures.extra, has_line=True)
    for model in split_models(spec).values():
        method = require_method(model)
        dataset = method.prepare_dataset(model, dataset)
        for key in filter(get_choices(model).get, method.capabilities.ignores):
            warning = make_diagnostic("data.ignored_key", key=key, method=method.name)
            units = [replace(unit, warnings=(*unit.warnings, warning)) for unit in dataset.units]
            dataset = replace(dataset, units=tuple(units))
    if unused := list(spec.sampler.list_unused_keys()):
        note = make_diagnostic("data.unused_sampler_keys", method=spec.sampler.method, keys=unused)
        dataset = replace(dataset, notes=(*dataset.notes, note))
    return dataset


def make_estimator(spec: Spec, unit: Unit) -> Estimator:
    """Create the estimator for a one-model `spec` and `unit`."""
    return make_estimator_factory(spec)(unit)


def make_estimator_factory(spec: Spec) -> Callable[[Unit], Estimator]:
    """Return `make_estimator` bound to `spec`, with the work common to all units done once."""
    method = resolve_method(spec)
    factory, capabilities = method.create_factory(spec), method.capabilities

    def build_estimator(unit: Unit) -> Estimator:
        is_imputed = isinstance(unit.data, Microdata) and unit.data.other_imputations
        is_mixed = capabilities.mixes_imputations and is_imputed
        estimator = (
            MultipleImputationEstimator(spec, unit, factory) if is_mixed else factory(spec, unit)
        )
        if unit.tax_table or unit.rich_list:
            estimator = ExternalPlotEstimator(estimator, unit)
        if has_splits(unit):
            estimator = SubgroupEstimator(estimator, spec, unit, capabilities.keeps_records)
        return estimator

    return build_estimator
