"""A family with its missing-rich mechanisms: the Python interface, and sampling with NumPy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from incomeabc.errors import SpecError, UnitError, suggest_choice
from incomeabc.measures.catalogue import Measure, collect_required_integrals, evaluate_measures
from incomeabc.models import compiled_model as kernels
from incomeabc.models.compiled_model import (
    BATCH_SIZE,
    COMPILED_MODEL,
    RANKS,
    RESULT_PRECISION,
    SETUP,
    Precision,
    call_setup,
    locate_incomes,
)
from incomeabc.models.families import FAMILIES
from incomeabc.models.integration import (
    BLOCKS,
    compute_integrals,
    fill_quadrature,
    summarize_blocks,
    validate_group_count,
)
from incomeabc.models.misreporting import MISREPORTING_FORMS
from incomeabc.models.nonresponse import NONRESPONSE_FORMS
from incomeabc.models.parts import (
    POSITIVE,
    DistributionFamily,
    Mechanism,
    Parameter,
    make_lognormal,
)
from incomeabc.models.plugins import get_adapter
from incomeabc.numerics.arrays import Bools, Floats
from incomeabc.numerics.jit import Record, kernel, make_record

_PRECISION = Parameter("lambda", kernels.PRECISION, POSITIVE, make_lognormal(1e4, 3.0))
MIN_RESPONSE_RATE = 1e-3


@dataclass(frozen=True)
class Model:
    """A parametric model. `theta` is one row of parameter slots; `thetas` has a row per draw."""

    family_name: str = "gb2"
    misreporting_name: str = "none"
    nonresponse_name: str = "none"
    segments: int = 1
    min_tail_index: float = 0.0
    has_precision: bool = False  # whether to include the Dirichlet likelihood's parameter

    @property
    def family(self) -> DistributionFamily:
        return FAMILIES.get(self.family_name) or get_adapter("distribution", self.family_name).part

    @cached_property
    def misreporting(self) -> Mechanism:
        if build := MISREPORTING_FORMS.get(self.misreporting_name):
            return build(self.segments)
        return get_adapter("misreporting", self.misreporting_name).part

    @property
    def nonresponse(self) -> Mechanism:
        name = self.nonresponse_name
        return NONRESPONSE_FORMS.get(name) or get_adapter("nonresponse", name).part

    @property
    def has_mechanism(self) -> bool:
        return (self.misreporting_name, self.nonresponse_name) != ("none", "none")

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        parts = (self.family, self.misreporting, self.nonresponse)
        combined = tuple(parameter for part in parts for parameter in part.parameters)
        names = [parameter.name for parameter in combined]
        if duplicates := [name for name in names if names.count(name) > 1]:
            raise SpecError(
                f"two of its parts have a `{duplicates[0]}`. Rename the plugin's.", "model"
            )
        return (*combined, _PRECISION) if self.has_precision else combined

    @property
    def mechanism_amounts(self) -> list[str]:
        """The mechanisms' parameters that are in currency."""
        parameters = self.misreporting.parameters + self.nonresponse.parameters
        return [parameter.name for parameter in parameters if parameter.currency != "no"]

    def find_parameter(self, name: str, key: str = "") -> Parameter:
        matches = [p for p in self.parameters if name == p.name]
        for parameter in matches or [p for p in self.parameters if name in p.aliases]:
            return parameter
        names = [parameter.name for parameter in self.parameters]
        raise SpecError(f"the model has no parameter '{name}'. {suggest_choice(name, names)}", key)

    def build_thetas(self, values: Mapping[str, Any]) -> Floats:
        """Build rows of slots from `values`, a number or a column of draws for each parameter."""
        columns = np.broadcast_arrays(*(np.atleast_1d(values[p.name]) for p in self.parameters))
        slot_count = max(kernels.NONRESPONSE, *(p.slot + 1 for p in self.parameters))
        thetas = np.zeros((len(columns[0]), slot_count))
        for slot, value in self.family.fixed_slots.items():
            thetas[:, slot] = value
        for parameter, column in zip(self.parameters, columns, strict=True):
            thetas[:, parameter.slot] = column
        return thetas

    def read_thetas(self, draws: Any) -> Floats:
        """Build rows of slots from the frame `draws`. A missing scale parameter is set to one."""
        defaults = {p.name: float(p.currency != "log") for p in self.parameters}
        columns = {name: draws[name].to_numpy() for name in defaults if name in draws}
        return self.build_thetas(defaults | columns)

    def compile_model(self, precision: Precision = RESULT_PRECISION) -> Record:
        """Return a new record for kernels, compiling or loading the model's hooks."""
        hooks = {
            "set_family": (SETUP, self.family.setup),
            "latent": (kernels.LATENT, self.family.latent),
            "set_misreporting": (SETUP, self.misreporting.setup),
            "report": (kernels.INCOME_MAP, self.misreporting.report),
            "replace": (kernels.INCOME_MAP, self.misreporting.replace),
            "set_nonresponse": (SETUP, self.nonresponse.setup),
            "to_population": (kernels.RANK_MAP, self.nonresponse.to_population),
        }
        compiled = make_record(
            COMPILED_MODEL,
            min_tail_index=self.min_tail_index,
            max_logit=precision.max_logit,
            digits=precision.digits,
            order=precision.order,
            **{name: hook.get_address(part) for name, (hook, part) in hooks.items() if part},
        )
        for index, part in enumerate((self.family, self.misreporting, self.nonresponse)):
            compiled.callback[index], compiled.kink_slot[index] = part.callback, part.kink_slot
        compiled["quantile"]["count"] = precision.knots
        return compiled

    def is_feasible(self, thetas: Floats) -> Bools:
        """Return which rows of `thetas` satisfy the constraints."""
        return ~np.isnan(self.compute_tail_indices(thetas))

    def compute_tail_indices(self, thetas: Floats) -> Floats:
        """Return the family's tail indices: inf for a light tail, NaN for an infeasible draw."""
        return _compute_tail_indices(self.compile_model(kernels.SIMULATION_PRECISION), thetas)

    def bind_parameters(self, theta: Floats) -> Distribution:
        compiled = self.compile_model()
        if np.isnan(_compute_tail_indices(compiled, theta[None, :])[0]):
            raise SpecError(f"these values break the constraints: {self.constraints}.", "priors")
        return Distribution(self, compiled)

    @property
    def constraints(self) -> str:
        descriptions = [f"a tail index (a·q for the GB2) above {self.min_tail_index:g}"]
        if self.misreporting.report or self.misreporting.replace:
            descriptions.append("reported incomes that rise with the rank")
        if self.misreporting_name == "piecewise-linear":
            descriptions.append("rising p_bar1, p_bar2 and so on")
        if self.nonresponse_name == "truncation" and self.misreporting_name != "none":
            descriptions.append("t > p_bar")
        if self.family.callback or self.nonresponse.callback:
            descriptions.append(
                "a plugin that gives positive incomes, or probabilities from 0 to 1"
            )
        return ", ".join(descriptions)

    def compute_measures(
        self,
        thetas: Floats,
        measures: Sequence[Measure],
        poverty_line: float | None = None,
        *,
        reported: bool = False,
    ) -> dict[str, Floats]:
        """Evaluate `measures` at each row of `thetas`. Consecutive equal rows are computed once."""
        is_new = np.append(True, (thetas[1:] != thetas[:-1]).any(axis=1))
        compiled, required = self.compile_model(), collect_required_integrals(measures)
        integrals = compute_integrals(compiled, thetas[is_new], required, poverty_line, reported)
        rows = np.cumsum(is_new) - 1
        return {name: value[rows] for name, value in evaluate_measures(measures, integrals).items()}


@dataclass(frozen=True)
class Distribution:
    """A model at one parameter value. `reported` selects respondents, not the population."""

    model: Model
    compiled: Record

    def quantile(self, ranks: Floats, *, reported: bool = False) -> Floats:
        logits = logit(np.asarray(ranks, dtype=float))
        incomes = np.empty_like(logits)
        _fill_quantiles(self.compiled, np.exp(logits), logits, incomes, reported)
        return incomes

    def locate_incomes(self, incomes: Floats, *, reported: bool = False) -> tuple[Floats, Floats]:
        """Return the logit rank and the log density of each of `incomes`."""
        order = np.argsort(incomes, kind="stable")
        results = np.empty((2, order.size))
        log_incomes = np.log(np.asarray(incomes)[order])
        _locate_incomes(self.compiled, make_record(RANKS), log_incomes, results, reported)
        logits, log_density = results.take(np.argsort(order), axis=1)
        return logits, log_density

    def cdf(self, incomes: Floats, *, reported: bool = False) -> Floats:
        return expit(self.locate_incomes(incomes, reported=reported)[0])

    def pdf(self, incomes: Floats, *, reported: bool = False) -> Floats:
        return np.exp(self.locate_incomes(incomes, reported=reported)[1])

    def integrate_blocks(self, cuts: Floats, *, reported: bool = False) -> tuple[Floats, ...]:
        """Return the interior edges, shares, means and variances of the blocks between `cuts`."""
        count = len(cuts) + 1
        validate_group_count(count)
        blocks = make_record(BLOCKS, count=count, cut=np.append(-math.inf, logit(cuts)))
        _integrate_blocks(self.compiled, blocks, reported)
        edges = blocks.edge[1:count]
        return edges, blocks.share[:count], blocks["mean"][:count], blocks.variance[:count]

    def correct_records(self, incomes: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return the true incomes and the non-response weight factors of sorted records.

        Sample ranks are used, so that ties at a top code are spread out and no record lies beyond a
        fitted truncation point. Each income is scaled by the model's ratio of true to reported
        income at its rank.
        """
        ranks = (np.cumsum(weights) - weights / 2) / weights.sum()
        logits, reported, true = np.empty((3, ranks.size))
        _fill_quantiles(self.compiled, ranks / (1 - ranks), logits, reported, True)
        _fill_quantiles(self.compiled, ranks, logits, true, False)
        factors = 1 / np.maximum(self.compute_response(logits, true), 1e-12)
        return incomes * true / reported, factors / np.average(factors, weights=weights)

    def apply_misreporting(self, logits: Floats, family_incomes: Floats) -> tuple[Floats, Floats]:
        """Return the true and the reported incomes of records at the population `logits`."""
        true, reported = family_incomes.copy(), family_incomes.copy()
        _apply_misreporting(self.compiled, logits, true, reported)
        return true, reported

    def compute_response(self, logits: Floats, true_incomes: Floats) -> Floats:
        """Return each record's probability of responding."""
        respond = self.model.nonresponse.response
        return respond(self.compiled, logits, true_incomes) if respond else np.ones_like(logits)


def _compute_tail_indices(model: Record, thetas: Floats) -> Floats:
    """Return the tail indices, leaving `model` set up for the last row of `thetas`."""
    indices, setup_address = np.empty(len(thetas)), SETUP.get_address(kernels.prepare_model)
    _fill_tail_indices(setup_address, model, np.ascontiguousarray(thetas), indices)
    return indices


@kernel
def _fill_tail_indices(setup_address: int, model: Record, thetas: Floats, indices: Floats) -> None:
    for draw in range(thetas.shape[0]):
        for slot in range(thetas.shape[1]):
            model.theta[slot] = thetas[draw, slot]
        indices[draw] = model.tail_index if call_setup(setup_address, (model,)) else math.nan


@kernel
def _fill_quantiles(
    model: Record, odds: Floats, logits: Floats, incomes: Floats, reported: bool
) -> None:
    if reported:
        kernels.fill_reported_incomes(model, odds, logits, incomes)
    else:
        kernels.fill_true_incomes(model, logits, incomes)


@kernel
def _locate_incomes(
    model: Record, ranks: Record, log_incomes: Floats, out: Floats, reported: bool
) -> None:
    for start in range(0, log_incomes.size, BATCH_SIZE):
        batch = log_incomes[start : start + BATCH_SIZE]
        locate_incomes(model, ranks, batch, reported)
        for i in range(batch.size):
            out[0, start + i], out[1, start + i] = ranks.logit[i], ranks.log_density[i]


@kernel
def _integrate_blocks(model: Record, blocks: Record, reported: bool) -> None:
    fill_quadrature(model, blocks, reported)
    summarize_blocks(blocks)


@kernel
def _apply_misreporting(model: Record, logits: Floats, true: Floats, reported: Floats) -> None:
    if model.replace:
        kernels.call_income_map(model.replace, (model, logits, true))
    if model.report:
        kernels.call_income_map(model.report, (model, logits, reported))


def draw_respondents(
    model: Model, theta: Floats, n: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the true and the reported incomes of `n` respondents, unsorted."""
    if not model.has_mechanism:
        incomes = model.family.sample(rng, theta, n)
        return incomes, incomes
    survey, family = model.bind_parameters(theta), Model(model.family_name).bind_parameters(theta)
    rate = survey.compiled.response_rate
    if rate < MIN_RESPONSE_RATE:
        raise UnitError(f"only {rate:.1e} of the population responds, too few to simulate.")
    respondents = np.empty((2, 0))
    while respondents.shape[1] < n:
        size = min(int(1.02 * (n - respondents.shape[1]) / rate) + 30, 5_000_000)
        incomes = model.family.sample(rng, theta, size)
        logits = family.locate_incomes(incomes)[0]
        true, reported = survey.apply_misreporting(logits, incomes)
        responds = rng.random(size) < survey.compute_response(logits, true)
        respondents = np.hstack([respondents, [true[responds], reported[responds]]])
    return respondents[0, :n], respondents[1, :n]
