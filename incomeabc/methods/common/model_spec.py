"""The family and mechanisms that a spec names, their validation, and regional response rates."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import polars as pl

from incomeabc.data.types import Dataset, Microdata, Unit
from incomeabc.errors import InputError, SpecError, UnitError
from incomeabc.io.files import read_table
from incomeabc.models import priors
from incomeabc.models.nonresponse.logistic import estimate_response
from incomeabc.models.parametric import Model
from incomeabc.spec.model import RegionalRates
from incomeabc.spec.priors import Prior, serialize_prior
from incomeabc.spec.root import Spec

REGIONAL = "model.regional_response"


def build_model(spec: Spec, min_tail_index: float = 0.0) -> Model:
    """Build the model of a one-model `spec`, whose `min_tail_index` overrides the argument."""
    model_spec = spec.model
    return Model(
        model_spec.distribution[0],
        model_spec.misreporting[0],
        model_spec.nonresponse[0],
        model_spec.segments,
        min_tail_index if model_spec.min_tail_index is None else model_spec.min_tail_index,
        spec.sampler.likelihood == "dirichlet",
    )


def describe_model(
    model: Model, model_priors: Mapping[str, Prior], b_unit: float
) -> dict[str, Any]:
    """Return the entries of a result's `details` that define the model and its priors."""
    serialized = {name: serialize_prior(prior) for name, prior in model_priors.items()}
    return {
        "model": asdict(model),
        "b_unit": b_unit,
        "priors": serialized,
        "parameters": [*serialized],
    }


def list_parameter_names(spec: Spec) -> list[str]:
    """List the names and aliases that `priors` accepts for a one-model `spec`."""
    return [name for p in build_model(spec).parameters for name in (p.name, *p.aliases)]


def prepare_model_dataset(spec: Spec, dataset: Dataset) -> Dataset:
    """Validate the priors and mechanisms of `spec`, and add any regional rates to `dataset`."""
    model, method = build_model(spec), spec.sampler.method
    user_priors = priors.validate_priors(model, spec.priors)
    if model.misreporting_name == "top-coding" and spec.model.top_code is None:
        raise SpecError(
            "top-coding needs the known cap, as `model.top_code`.", "model.misreporting"
        )
    if model.misreporting_name == "pareto-replacing" and method in ("qml", "independence-mh"):
        _require_user_priors(spec, user_priors, [p.name for p in model.misreporting.parameters])
    if spec.model.regional_response is None or model.nonresponse_name != "logistic":
        return dataset
    for name in sorted(spec.priors.keys() & {"gamma0", "gamma1", "reference_income"}):
        raise SpecError("the regional rates set this prior. Remove one.", f"priors.{name}")
    return _attach_regional_response(spec.model.regional_response, dataset)


def _require_user_priors(
    spec: Spec, user_priors: Mapping[str, object], names: Sequence[str]
) -> None:
    """Raise `SpecError` unless the spec sets `names`, in which the likelihood is flat."""
    required_type = float if spec.sampler.method == "qml" else object
    if missing := [
        name
        for name in names
        if name not in user_priors or not isinstance(user_priors[name], required_type)
    ]:
        raise SpecError(
            f"the survey cannot estimate {', '.join(missing)} under Pareto replacing. Fix them "
            "under `priors`, or use `method: auto`.",
            "model.misreporting",
        )


def _attach_regional_response(rates: RegionalRates, dataset: Dataset) -> Dataset:
    """Add the estimated response function to the values of each unit in `dataset`."""
    try:
        columns = read_table(rates.path).columns
        by = [name for name in dataset.by if name in columns]
        table = read_table(rates.path, [*by, rates.region], [rates.rate])
    except InputError as error:
        raise SpecError(str(error), REGIONAL) from None
    units = []
    for unit in dataset.units:
        unit_rows = table.filter(pl.lit(True), *(pl.col(name) == unit.key[name] for name in by))
        try:
            unit_rates = unit_rows.select(rates.region, rates.rate).drop_nulls()
            units.append(_estimate_unit_response(unit, unit_rates))
        except UnitError as error:
            units.append(replace(unit, data=None, error=str(error)))
    return replace(dataset, units=tuple(units), inputs=(*dataset.inputs, rates.path))


def _estimate_unit_response(unit: Unit, table: pl.DataFrame) -> Unit:
    data = unit.data
    if data is None:
        return unit
    if not isinstance(data, Microdata) or data.region is None or data.income[-1] <= 0:
        raise UnitError("regional response rates need positive microdata with `data.region`.")
    rate_by_region = dict(table.iter_rows())
    if len(rate_by_region) < table.height:
        raise UnitError(
            "the table of response rates lists a region twice. Give it the `by` columns, under "
            "the names that the results use."
        )
    names, region = np.unique(data.region, return_inverse=True)
    if missing := [str(name) for name in names if name not in rate_by_region]:
        raise UnitError(f"the table of response rates has no row for region '{missing[0]}'.")
    rates = np.array([rate_by_region[name] for name in names])
    rates = rates / 100 if rates.min() > 1 else rates
    if rates.min() <= 0 or rates.max() > 1:
        raise UnitError("response rates must all be fractions above 0, or all percentages.")
    estimates = estimate_response(data.income, data.weight, region, rates)._asdict()
    values = {f"{REGIONAL}.{name}": value for name, value in estimates.items()}
    return replace(unit, values={**unit.values, **values})
