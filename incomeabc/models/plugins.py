"""Adapters from users' functions to families and mechanisms, validated before any fit."""

import math
import traceback
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit, logit
lazy from scipy.interpolate import PchipInterpolator

from incomeabc.errors import SpecError
from incomeabc.measures.catalogue import find_measure
from incomeabc.models import plugin_kernels as kernels
from incomeabc.models.compiled_model import PLUGIN_SLOTS, PLUGINS, SLOTS
from incomeabc.models.nonresponse.reweighting import to_population
from incomeabc.models.parts import (
    POSITIVE,
    REAL,
    DistributionFamily,
    Mechanism,
    MechanismMaps,
    Parameter,
    QuantileFunction,
    Values,
)
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.hooks import Callback
from incomeabc.spec.plugins import KINDS, Kind, Plugin, PluginError, require_plugin
from incomeabc.spec.priors import Density, Spike

# A rank within 2e-9 of one loses precision, so the tail beyond a logit of 20 is Pareto.
_KNOTS = 2 * np.sinh(np.linspace(-3, 3, kernels.KNOTS))
_KNOT_OFFSETS = np.outer(0.002 * (1 + np.abs(_KNOTS)), [-1, 0, 1])
_RANKS = expit(_KNOTS[:, None] + _KNOT_OFFSETS).ravel()
_LOGITS = logit(_RANKS)
_INITIAL_GRID = 4 * np.sinh(np.linspace(-4.5, 4.5, 240))  # log incomes about the scale
_MAX_LOGIT = 35.0  # at which a rank is still below one
# Names of result rows and columns that, like those of measures, parameters cannot use.
_RESERVED_NAMES = (
    "lambda",
    "model",
    "chain",
    "weight",
    "rank",
    "distance",
    "iteration",
    "log_likelihood",
)


class PluginAdapter:
    """A plugin adapted to the kernels. `part` is its DistributionFamily or Mechanism."""

    def __init__(self, plugin: Plugin) -> None:
        self.plugin, index = plugin, KINDS.index(plugin.kind)
        first = PLUGINS + index * PLUGIN_SLOTS
        self._slots = {name: first + k for k, name in enumerate(plugin.priors)}
        self._parameters = tuple(map(self._build_parameter, plugin.priors))
        functions = self._tabulate_quantiles, self._report_incomes, self._fill_response
        self._callback = Callback(functions[index])
        kink = self._slots.get(plugin.kink or "", 0)
        self.part: Any = (DistributionFamily if plugin.kind == "distribution" else Mechanism)(
            plugin.name,
            self._parameters,
            callback=self._callback.address or 0,
            kink_slot=-kink if plugin.kink in plugin.currency else kink,
            **self._build_hooks(),
        )
        self._validate_plugin()

    def _build_hooks(self) -> dict[str, Any]:
        if self.plugin.kind == "distribution":
            return {
                "setup": kernels.set_family,
                "latent": kernels.evaluate_latent,
                "sample": self._sample_incomes,
            }
        if self.plugin.kind == "misreporting":
            form = MechanismMaps(report=self._call_per_draw)
            return {
                "setup": kernels.set_misreporting,
                "report": kernels.report_incomes,
                "form": form,
            }
        return {
            "setup": kernels.set_nonresponse,
            "to_population": to_population,
            "response": lambda model, *arrays: self._call_at_logits(model.theta, *arrays),
            "form": MechanismMaps(response=self._call_per_draw),
        }

    @property
    def _scale(self) -> Parameter:
        return next(parameter for parameter in self._parameters if parameter.currency != "no")

    def _build_parameter(self, name: str) -> Parameter:
        plugin, prior = self.plugin, self.plugin.priors[name]
        if name in _RESERVED_NAMES or find_measure(name):
            raise PluginError(f"{plugin}: results have a `{name}` of their own. Rename yours.")
        slab, spike = (prior.slab, prior.spike) if isinstance(prior, Spike) else (prior, None)
        is_amount = name in plugin.currency
        domain = slab.support if isinstance(slab, Density) else POSITIVE if is_amount else REAL
        return Parameter(
            name,
            self._slots[name],
            domain,
            prior,
            currency=("log" if domain == REAL else "amount") if is_amount else "no",
            closed=(*filter(math.isfinite, domain), *([] if spike is None else [spike])),
            neutral=spike,
            is_kink=name == plugin.kink,
        )

    def _call_plugin(self, theta: Floats, *arrays: Floats) -> Floats:
        values = {name: theta[slot] for name, slot in self._slots.items()}
        try:
            with np.errstate(all="ignore"):
                # Pass copies, since the function may retain or modify its arguments.
                result = self.plugin.function(*(array.copy() for array in arrays), **values)
                return np.full(arrays[0].shape, np.asarray(result, dtype=float))
        except Exception as error:
            frames = error.__traceback__ and error.__traceback__.tb_next
            details = "".join(traceback.format_exception(type(error), error, frames)).rstrip()
            raise PluginError(
                f"{self.plugin} failed at {_format_values(values)}:\n{details}"
            ) from error

    def _call_at_logits(self, theta: Floats, logits: Floats, incomes: Floats) -> Floats:
        return self._call_plugin(theta, incomes, expit(np.clip(logits, -_MAX_LOGIT, _MAX_LOGIT)))

    def _call_per_draw(
        self, values: Values, true: Floats, ranks: Floats, _: QuantileFunction
    ) -> Floats:
        """Call the plugin once per draw, with scalar parameters and positive incomes."""
        thetas = np.zeros((len(true), SLOTS))
        for name, slot in self._slots.items():
            thetas[:, slot] = values[name][:, 0]
        true = np.maximum(true, np.where(true > 0, true, np.inf).min(axis=1, keepdims=True))
        ranks = np.clip(ranks, *expit([-_MAX_LOGIT, _MAX_LOGIT]))
        return np.array([self._call_plugin(*row) for row in zip(thetas, true, ranks, strict=True)])

    def _report_incomes(self, theta: Floats, logits: Floats, incomes: Floats) -> None:
        incomes[:] = self._call_at_logits(theta, logits, incomes)

    def _fill_response(self, theta: Floats, logits: Floats, incomes: Floats) -> bool:
        incomes[:] = self._call_at_logits(theta, logits, incomes)
        return bool(incomes.min() >= 0 and incomes.max() <= 1)

    def _tabulate_quantiles(self, theta: Floats, logits: Floats, log_incomes: Floats) -> bool:
        """Fill in three points per knot. Return whether incomes are positive, finite and sorted."""
        with np.errstate(all="ignore"):
            if self.plugin.is_cdf:
                logits[:], log_incomes[:] = self._invert_cdf(theta)
            else:
                logits[:], log_incomes[:] = _LOGITS, np.log(self._call_plugin(theta, _RANKS))
            steps, rises = logits[1:] - logits[:-1], log_incomes[1:] - log_incomes[:-1]
            return bool(steps.min() > 0 and rises.min() > -1e-13 and 0 < rises.sum() < math.inf)

    def _invert_cdf(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return exact logits and log incomes near the knots, by repeated interpolation."""

        def compute_logits(log_incomes: Floats) -> Floats:
            ranks = np.clip(self._call_plugin(theta, np.exp(log_incomes)), 0, 1)
            return np.clip(logit(ranks), -_MAX_LOGIT, _MAX_LOGIT)

        scale = self._scale
        centre = theta[scale.slot] if scale.currency == "log" else np.log(theta[scale.slot])
        grid = centre + _INITIAL_GRID
        grid_logits = np.nan_to_num(compute_logits(grid), nan=-_MAX_LOGIT)  # tails may overflow
        for _ in range(20):
            order = np.argsort(grid)
            estimates = np.interp(_KNOTS, np.maximum.accumulate(grid_logits[order]), grid[order])
            logits = compute_logits(estimates)
            if not (np.abs(logits - _KNOTS) > 2 * _KNOT_OFFSETS[:, 2]).any():
                break
            grid, grid_logits = np.append(grid, estimates), np.append(grid_logits, logits)
        slopes = np.diff(estimates) / np.diff(logits)
        min_slopes = np.minimum(np.append(slopes, math.inf), np.append(math.inf, slopes))
        log_incomes = (estimates[:, None] + _KNOT_OFFSETS * min_slopes[:, None]).ravel()
        return compute_logits(log_incomes), log_incomes

    def _sample_incomes(self, rng: np.random.Generator, theta: Floats, size: int) -> Floats:
        if not self.plugin.is_cdf:
            return self._call_plugin(theta, rng.random(size))
        table = np.empty((2, _RANKS.size))
        if not self._tabulate_quantiles(theta, *table):
            raise SpecError(f"{self.plugin} is no distribution at these values.", "priors")
        return np.exp(PchipInterpolator(*table)(np.clip(rng.logistic(size=size), -20, 20)))

    def _validate_plugin(self) -> None:
        """Raise PluginError for common mistakes, evaluating the plugin at its priors' centres."""
        theta = np.zeros(SLOTS)
        for parameter in self._parameters:
            theta[parameter.slot] = _compute_centre(parameter.default)
        is_family = self.plugin.kind == "distribution"
        error = self._find_family_error(theta) if is_family else self._find_mechanism_error(theta)
        if error:
            values = {name: theta[slot] for name, slot in self._slots.items()}
            raise PluginError(f"{self.plugin}, tried at {_format_values(values)}: {error}")

    def _find_family_error(self, theta: Floats) -> str | None:
        scale = self._scale
        doubled = theta.copy()
        doubled[scale.slot] += math.log(2) if scale.currency == "log" else theta[scale.slot]
        first, second = np.empty((2, 2, _RANKS.size))
        if not self._tabulate_quantiles(theta, *first):
            return "incomes must be positive and finite, and rise continuously with the rank."
        self._tabulate_quantiles(doubled, *second)
        log_ratios = np.interp([-2, 0, 2], *second) - np.interp([-2, 0, 2], *first)
        if not np.allclose(log_ratios, math.log(2), atol=0.01):
            return (
                f"`{scale.name}` is not a scale. It must multiply every income (or be the "
                "logarithm of what does, if its prior is normal). Write other amounts as ratios."
            )
        return None

    def _find_mechanism_error(self, theta: Floats) -> str | None:
        logits = np.linspace(-8, 8, 16_001)
        values = self._call_at_logits(theta, logits, np.exp(logits / 3))
        if self.plugin.kind == "misreporting":
            if not values.min() > 0:
                return "reported incomes must be positive."
            if (np.diff(values) == 0).any():
                return "reported income must rise. For a cap, use `misreporting: top-coding`."
            values = np.log(values)
        elif not (values.min() >= 0 and 0 < values.max() <= 1):
            return "a probability of responding must lie between 0 and 1."
        if np.abs(np.diff(values, 2)).max() > 0.01:
            return "the function jumps. It must be continuous: put a ramp in place of the step."
        return None


_adapters: list[PluginAdapter] = []  # never freed: compiled models hold their callbacks


def get_adapter(kind: Kind, name: str) -> PluginAdapter:
    plugin = require_plugin(kind, name)
    for cached in _adapters:
        if cached.plugin is plugin:
            return cached
    _adapters.append(PluginAdapter(plugin))
    return _adapters[-1]


def _compute_centre(prior: Any) -> float:
    prior = prior.slab if isinstance(prior, Spike) else prior
    if not isinstance(prior, Density):
        return float(prior)
    first, second = prior.first, prior.second
    match prior.kind:
        case "gamma":
            return first * second
        case "beta":
            return first / (first + second)
        case "uniform":
            return (first + second) / 2
    return math.exp(first) if prior.kind == "lognormal" else first


def _format_values(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in values.items()) or "no parameters"
