"""Synthetic data from a family or a given population, with all parameters fixed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import expit

from incomeabc.errors import SpecError, UnitError, suggest_choice
from incomeabc.measures.catalogue import Measure, select_measures
from incomeabc.measures.sample import Sample
from incomeabc.methods.common.inverse_mechanisms import MechanismDraws, QuantileCurve, sum_from_top
from incomeabc.methods.common.model_spec import build_model
from incomeabc.methods.common.tables import make_equal_ranks
from incomeabc.models.parametric import MIN_RESPONSE_RATE, Model, draw_respondents
from incomeabc.models.parts import Parameter, Values
from incomeabc.models.priors import get_unit, validate_priors
from incomeabc.numerics.arrays import Floats
from incomeabc.spec import plugins
from incomeabc.spec.priors import Prior
from incomeabc.spec.root import Spec
from incomeabc.spec.simulate import SimulatedUnit, SimulateSpec

_LOGITS = np.arange(-14.0, 23.0, 0.02)  # of the nodes' ranks; the last has one in 10¹⁰ above it
_TOLERANCE = 1e-6


def tabulate_population(quantile: Callable[[Floats], Floats]) -> QuantileCurve:
    """Tabulate `quantile` at nodes dense enough for linear interpolation."""
    incomes = np.pad(np.maximum.accumulate(quantile(expit(_LOGITS))), 1, mode="edge")
    return QuantileCurve(np.r_[1.0, expit(-_LOGITS), 0.0][None], incomes[None])


@dataclass(frozen=True)
class SurveySimulator:
    """A population under a model's mechanisms, which replaces the model's family."""

    population: QuantileCurve
    model: Model
    parameters: Mapping[str, float]

    def compute_measures(self, measures: Sequence[Measure], line: float | None) -> dict[str, float]:
        """Return those `measures` of the true incomes that are finite."""
        values = self._true.to_tabulated().compute_measures(measures, line)
        return {name: float(draws[0]) for name, draws in values.items() if np.isfinite(draws[0])}

    def draw_incomes(self, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw the true and the reported incomes of `n` respondents, unsorted."""
        reported = self._apply_misreporting(self.population)
        if not (np.diff(reported) >= -_TOLERANCE * abs(reported[1:])).all():
            raise SpecError("these values make reported incomes fall with the rank.", "priors")
        above = self._to_population_shares(rng.random(n))
        true, incomes = (
            np.interp(above, curve.above[0, ::-1], curve.income[0, ::-1])
            for curve in (self._true, self.population)
        )
        return true, self._apply_misreporting(QuantileCurve(above[None], incomes[None]))

    @cached_property
    def _values(self) -> Values:
        return {name: np.array([[value]]) for name, value in self.parameters.items()}

    @cached_property
    def _true(self) -> QuantileCurve:
        forms = self.model.misreporting.form, self.model.nonresponse.form
        return MechanismDraws(*forms, self._values).replace_incomes(self.population)

    def _apply_misreporting(self, curve: QuantileCurve) -> Floats:
        form, population = self.model.misreporting.form, self.population
        reported = form.to_reported(self._values, curve.income, curve.ranks, population.quantile)
        return np.where(curve.income > 0, reported, curve.income)[0]

    def _to_population_shares(self, above: Floats) -> Floats:
        """Convert `above` from shares of the respondents to shares of the population."""
        form, true = self.model.nonresponse.form, self._true
        if form.to_population:
            return form.to_population(self._values, above[None])[0]
        if form.response is None:
            return above
        probability = form.response(self._values, true.income, true.ranks, true.quantile)
        if not (probability.min() >= 0 and probability.max() <= 1):
            raise SpecError("these values give probabilities outside 0 to 1.", "priors")
        probability_sums = probability[:, :-1] + probability[:, 1:]
        responding = sum_from_top(true.mass * probability_sums / 2, 0.0)[0]
        if (rate := responding[0]) < MIN_RESPONSE_RATE:
            message = f"only {rate:.1e} of the population responds, too few to simulate."
            raise SpecError(message, "priors")
        return np.interp(above * rate, responding[::-1], true.above[0, ::-1])


def format_incomes(
    settings: SimulateSpec, true: Floats, reported: Floats, rng: np.random.Generator
) -> pl.DataFrame:
    n = reported.size
    if settings.groups and settings.brackets:
        raise SpecError("give `groups` or `brackets`, not both.", "simulate.brackets")
    if settings.groups:
        return _tabulate_groups(np.sort(reported), settings.groups)
    if settings.brackets:
        return _tabulate_brackets(reported, np.unique(settings.brackets))
    columns = {settings.income: reported}
    if settings.true_income:
        columns[settings.true_income] = true
    if settings.weight:
        columns[settings.weight] = 100 * rng.lognormal(0.0, settings.weight_spread, n)
    frame = pl.DataFrame(columns)
    return frame if settings.digits is None else frame.select(pl.all().round(settings.digits))


def _tabulate_groups(incomes: Floats, count: int) -> pl.DataFrame:
    ranks, n = make_equal_ranks(count), incomes.size
    means = np.diff(Sample(incomes, np.ones(n)).compute_income_below(ranks), prepend=0.0) * count
    upper = incomes[np.ceil(np.round(ranks[:-1] * n, 6)).astype(int) - 1]
    return pl.DataFrame(
        {"group": np.arange(count) + 1, "mean": means, "upper": [*upper.tolist(), None], "n": n}
    )


def _tabulate_brackets(incomes: Floats, bounds: Floats) -> pl.DataFrame:
    bracket = np.searchsorted(bounds, incomes)
    count = np.bincount(bracket, minlength=bounds.size + 1)
    with np.errstate(invalid="ignore"):
        means = np.bincount(bracket, incomes, bounds.size + 1) / count
    columns = {"lower": np.append(0.0, bounds), "upper": np.append(bounds, np.nan)}
    return pl.DataFrame(columns | {"count": count, "mean": means}, nan_to_null=True)


def build_fixed_model(spec: Spec, unit: SimulatedUnit) -> tuple[Model, Floats]:
    """Return the model, and the parameters that `spec` fixes for `unit`."""
    model, user_priors = _resolve_model(spec, unit)
    theta = model.build_thetas(_get_fixed_values(spec, model.parameters, user_priors))[0]
    model.bind_parameters(theta)
    return model, theta


def simulate(
    spec: Spec,
    unit: SimulatedUnit,
    rng: np.random.Generator,
    population: QuantileCurve | None = None,
) -> pl.DataFrame:
    settings = spec.simulate or SimulateSpec()
    n = unit.n or settings.n
    if population is not None:
        sample = _build_survey_simulator(spec, unit, population).draw_incomes(n, rng)
        return format_incomes(settings, *sample, rng)
    model, theta = build_fixed_model(spec, unit)
    # The flexible forms have no kernels.
    if any(
        mechanism.parameters and not mechanism.setup
        for mechanism in (model.misreporting, model.nonresponse)
    ):
        family = tabulate_population(Model(model.family_name).bind_parameters(theta).quantile)
        simulator = SurveySimulator(family, model, _to_named_values(model, theta))
        return format_incomes(settings, *simulator.draw_incomes(n, rng), rng)
    try:
        true, reported = draw_respondents(model, theta, n, rng)
    except UnitError as error:
        raise SpecError(str(error), "priors") from None
    return format_incomes(settings, true, reported, rng)


def compute_truth(
    spec: Spec, unit: SimulatedUnit, population: QuantileCurve | None = None
) -> dict[str, float]:
    """Return the true parameters and the population's measures."""
    line = spec.measures.poverty_line if isinstance(spec.measures.poverty_line, float) else None
    measures = select_measures(spec.measures.extra, has_line=bool(line))
    if population is not None:
        simulator = _build_survey_simulator(spec, unit, population)
        return {**simulator.parameters, **simulator.compute_measures(measures, line)}
    model, theta = build_fixed_model(spec, unit)
    values = model.compute_measures(theta[None], measures, line)
    return _to_named_values(model, theta) | {
        name: float(value[0]) for name, value in values.items()
    }


def _build_survey_simulator(
    spec: Spec, unit: SimulatedUnit, population: QuantileCurve
) -> SurveySimulator:
    model, user_priors = _resolve_model(spec, unit)
    for name in (p.name for p in model.family.parameters if p.name in user_priors):
        raise SpecError(
            "`simulate.population` replaces the family, so remove the family's parameters.",
            f"priors.{name}",
        )
    parameters = model.misreporting.parameters + model.nonresponse.parameters
    return SurveySimulator(population, model, _get_fixed_values(spec, parameters, user_priors))


def _resolve_model(spec: Spec, unit: SimulatedUnit) -> tuple[Model, dict[str, Prior]]:
    """Return the model and priors. If `unit` overrides a form, only applicable priors are kept."""
    shared = replace(build_model(spec), has_precision=False)
    model = replace(
        shared,
        misreporting_name=_validate_form("misreporting", unit.misreporting)
        or shared.misreporting_name,
        nonresponse_name=_validate_form("nonresponse", unit.nonresponse) or shared.nonresponse_name,
    )
    user_priors = validate_priors(shared, spec.priors)
    applicable = {p.name: user_priors[p.name] for p in model.parameters if p.name in user_priors}
    code = {"top_code": spec.model.top_code} if isinstance(spec.model.top_code, float) else {}
    spec_values = validate_priors(model, applicable)
    return model, code | spec_values | validate_priors(model, unit.parameters)


def _validate_form(kind: plugins.Kind, name: str | None) -> str | None:
    if (
        name is not None
        and not plugins.find_plugin(kind, name)
        and name not in plugins.list_choices(kind)
    ):
        message = (
            f"'{name}' is no form of {kind}. {suggest_choice(name, plugins.list_choices(kind))}"
        )
        raise SpecError(message, "simulate.units")
    return name


def _get_fixed_values(
    spec: Spec, parameters: Sequence[Parameter], user_priors: dict[str, Prior]
) -> dict[str, float]:
    values = {}
    for parameter in parameters:
        value = user_priors.get(parameter.name)
        if not isinstance(value, float):
            raise SpecError(
                f"simulating needs a number for {parameter.name}, as in `{parameter.name}: 0.5`.",
                f"priors.{parameter.name}",
            )
        values[parameter.name] = value * get_unit(parameter, spec.model.b_unit)
    return values


def _to_named_values(model: Model, theta: Floats) -> dict[str, float]:
    return {parameter.name: float(theta[parameter.slot]) for parameter in model.parameters}
