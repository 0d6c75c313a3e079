"""The registry of families and mechanisms: built-in names, and users' fingerprinted plugins."""

import functools
import hashlib
import inspect
import keyword
import re
import sys
import traceback
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from importlib import metadata
from types import CodeType
from typing import Any, Literal, get_args

import numpy as np

from incomeabc.errors import InputError, SpecError
from incomeabc.spec.priors import Density, Prior, Spike, parse_prior

ENTRY_POINTS = "incomeabc.plugins"
MAX_PLUGIN_PARAMETERS = 8
Kind = Literal["distribution", "misreporting", "nonresponse"]  # the keys of `model` that name one
KINDS: tuple[Kind, ...] = get_args(Kind)
Function = Callable[..., Any]

Distribution = Literal[
    "gb2",
    "singh-maddala",
    "dagum",
    "beta2",
    "fisk",
    "gb",
    "gb1",
    "generalized-gamma",
    "gamma",
    "weibull",
    "lognormal",
    "dpln",
    "bulk-pareto",
    "quadratic-lorenz",
    "beta-lorenz",
    "world-bank",
]
Misreporting = Literal[
    "none", "lpu", "piecewise-linear", "pareto-replacing", "top-coding", "flexible"
]
Nonresponse = Literal["none", "truncation", "income-proportional", "logistic", "flexible"]
BUILT_IN = {
    "distribution": get_args(Distribution),
    "misreporting": get_args(Misreporting),
    "nonresponse": get_args(Nonresponse),
}


def compute_fingerprint(function: Any, declared: object, with_data: bool) -> str:
    """Hash `function`, ignoring comments, lines, libraries and, unless `with_data`, containers."""
    function_module = getattr(getattr(function, "func", function), "__module__", None) or ""
    visited: dict[tuple[int, tuple[str, ...]], Any] = {}

    def is_user_code(value: Any) -> bool:
        name = value.__name__ if inspect.ismodule(value) else value.__module__ or ""
        package, file = name.partition(".")[0], getattr(sys.modules.get(name), "__file__", "") or ""
        is_library = "-packages" in file or package in (*sys.stdlib_module_names, "incomeabc")
        return package == function_module.partition(".")[0] or not is_library

    def iter_tokens(value: Any, names: tuple[str, ...] = ()) -> Iterator[str]:
        if value is None or isinstance(value, int | float | str | bytes | np.generic):
            yield repr(value)
        elif (id(value), names) not in visited:
            visited[id(value), names] = value  # kept alive, so that its id is not reused
            referenced = _collect_names(value.__code__) if inspect.isfunction(value) else names
            for member in list_members(value, names):
                yield from iter_tokens(member, referenced)

    def list_members(value: Any, names: tuple[str, ...]) -> list[Any]:
        if isinstance(value, CodeType):
            return [value.co_code, *value.co_names, *value.co_consts]
        if isinstance(value, tuple | frozenset):
            return list(value) if isinstance(value, tuple) else sorted(map(repr, value))
        if isinstance(value, np.ndarray):
            return value.ravel().tolist() if with_data else []
        if isinstance(value, list):
            return value if with_data else []
        if isinstance(value, dict):  # pickling adds `__slotnames__` to the namespace of a class
            items = value.items() if with_data else ()
            return [item for item in items if item[0] != "__slotnames__"]
        if isinstance(value, functools.partial):
            return [value.func, value.args, *value.keywords.items()]
        if inspect.ismethod(value):
            return [value.__func__, value.__self__]
        if inspect.isfunction(value) and is_user_code(value):
            global_values = [value.__globals__.get(name) for name in _collect_names(value.__code__)]
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            defaults = [value.__defaults__, *(value.__kwdefaults__ or {}).items()]
            return [value.__code__, *global_values, *enclosed, *defaults]
        if inspect.ismodule(value):
            return [vars(value).get(name) for name in names] if is_user_code(value) else []
        if inspect.isclass(value):
            attributes = dict(vars(value)) if is_user_code(value) else {}
            if not with_data:  # a worker's copy has sorted attributes, and evaluated annotations
                attributes = dict(sorted(attributes.items())) | {"__annotate_func__": None}
            return [*filter(inspect.isfunction, attributes.values())]
        if hasattr(value, "__wrapped__"):  # such as a function under numba.njit
            return [value.__wrapped__]
        fields = getattr(value, "__dict__", {}) if is_user_code(type(value)) else {}
        return [getattr(value, "__name__", None), type(value), *fields.items()]

    return hashlib.sha256(repr([declared, *iter_tokens(function)]).encode()).hexdigest()[:12]


def _collect_names(code: CodeType) -> tuple[str, ...]:
    """Return the globals and attributes that `code` and its nested functions read."""
    inner = (
        name
        for constant in code.co_consts
        if isinstance(constant, CodeType)
        for name in _collect_names(constant)
    )
    return (*code.co_names, *inner)


class PluginError(InputError):
    """A plugin is missing or wrongly declared, or its code has failed."""


@dataclass(frozen=True)
class Plugin:
    kind: Kind
    name: str
    function: Function
    priors: Mapping[str, Prior]
    currency: tuple[str, ...]
    kink: str | None = None
    is_cdf: bool = False

    def __str__(self) -> str:
        return f"the plugin `{self.kind}: {self.name}`"

    def compute_identity(self, with_data: bool = True) -> str:
        """Return the plugin's package, and a hash that changes when it is edited."""
        declared = self.priors, self.currency, self.kink, self.is_cdf
        return (
            f"{_get_package(self.function)} "
            f"{compute_fingerprint(self.function, declared, with_data)}"
        )


_registered: dict[tuple[Kind, str], Plugin] = {}


def register_family(
    name: str,
    quantile: Function | None = None,
    *,
    cdf: Function | None = None,
    priors: Mapping[str, Any],
    scale: str,
) -> None:
    """Add a choice for `model.distribution`.

    Args:
        name: What a spec calls it.
        quantile: `quantile(rank, **parameters)`, the incomes at an array of ranks in (0, 1).
        cdf: `cdf(income, **parameters)`, which may stand in for the quantile function.
        priors: Each parameter's default prior, as in a spec. Its support is the parameter's.
        scale: The parameter that multiplies all incomes, with a lognormal prior; or its
            logarithm, with a normal one. That prior is in multiples of the data's median.

    Example:
        >>> def lomax(rank, alpha, b):
        ...     return b * ((1 - rank) ** (-1 / alpha) - 1)
        >>> priors = {"alpha": "lognormal(1.2, 0.7)", "b": "lognormal(1, 1.5)"}
        >>> incomeabc.register_family("lomax", lomax, priors=priors, scale="b")
    """
    if (quantile is None) == (cdf is None):
        raise PluginError(f"the family '{name}' needs either `quantile` or `cdf`.")
    _register_plugin(
        "distribution", name, quantile or cdf, priors, [scale], is_cdf=quantile is None
    )


def register_misreporting(
    name: str,
    reported: Function,
    *,
    priors: Mapping[str, Any],
    currency: Collection[str] = (),
    kink: str | None = None,
) -> None:
    """Add a choice for `model.misreporting`.

    Args:
        name: What a spec calls it.
        reported: `reported(income, rank, **parameters)`, the reported incomes of people with
            these true incomes and population ranks. It must be continuous, and keep their order.
        priors: Each parameter's default prior, as in a spec. Its support is the parameter's.
            A spike marks the value at which the mechanism does nothing.
        currency: The parameters that are amounts, with priors in multiples of the data's median.
        kink: The parameter, a rank or an amount, at which the function bends sharply.

    Example:
        >>> def hiding(income, rank, start, share):
        ...     return income - share * np.maximum(income - start, 0)
        >>> priors = {"start": "lognormal(0.5, 0.4)", "share": "beta(2, 5)"}
        >>> incomeabc.register_misreporting(
        ...     "hiding", hiding, priors=priors, currency=["start"], kink="start"
        ... )
    """
    _register_plugin("misreporting", name, reported, priors, currency, kink)


def register_nonresponse(
    name: str,
    response: Function,
    *,
    priors: Mapping[str, Any],
    currency: Collection[str] = (),
    kink: str | None = None,
) -> None:
    """Add a choice for `model.nonresponse`.

    Args:
        name: What a spec calls it.
        response: `response(income, rank, **parameters)`, the probability that people with these
            true incomes and population ranks respond. It must be continuous.
        priors, currency, kink: As for `register_misreporting`.

    Example:
        >>> def fading(income, rank, drop):
        ...     return 1 - drop * rank**8
        >>> incomeabc.register_nonresponse("fading", fading, priors={"drop": "beta(2, 2)"})
    """
    _register_plugin("nonresponse", name, response, priors, currency, kink)


def _register_plugin(
    kind: Kind,
    name: str,
    function: Any,
    priors: Mapping[str, Any],
    currency: Collection[str],
    kink: str | None = None,
    is_cdf: bool = False,
) -> None:
    currency = (currency,) if isinstance(currency, str) else tuple(currency)
    try:
        parsed = {key: parse_prior(prior) for key, prior in priors.items()}
        plugin = Plugin(kind, name, function, parsed, currency, kink, is_cdf)
        _validate_plugin(plugin)
    except SpecError as error:
        raise PluginError(f"cannot register `{kind}: {name}`: {error}") from None
    add_plugin(plugin)


def _validate_plugin(plugin: Plugin) -> None:
    priors, existing = plugin.priors, _registered.get((plugin.kind, plugin.name))
    if not re.fullmatch(r"[A-Za-z][\w-]*", plugin.name, re.ASCII):
        raise SpecError("a name is made of letters, digits and hyphens.")
    if plugin.name in (*BUILT_IN[plugin.kind], "average"):
        raise SpecError("that name is built in. Choose another.")
    if not callable(plugin.function):
        raise SpecError(f"expected a function, not {plugin.function!r:.60}.")
    if existing and _get_package(plugin.function) not in (
        _get_package(existing.function),
        "__main__",
    ):
        raise SpecError(f"{_get_package(existing.function)} has taken that name. Choose another.")
    if len(priors) > MAX_PLUGIN_PARAMETERS:
        raise SpecError(f"it may have {MAX_PLUGIN_PARAMETERS} parameters at most.")
    for key in (*priors, *plugin.currency, *filter(None, [plugin.kink])):
        if key not in priors or not key.isidentifier() or keyword.iskeyword(key):
            raise SpecError(f"'{key}' must be an argument of the function, with a prior.")
    is_family = plugin.kind == "distribution"
    for key in plugin.currency:
        prior = priors[key]
        kinds = ("lognormal", "normal") if is_family else ("lognormal",)
        if not (prior.kind in kinds if isinstance(prior, Density) else isinstance(prior, float)):
            raise SpecError(f"{key} is in currency, so its prior must be {' or '.join(kinds)}.")
    if is_family and any(isinstance(prior, Spike) for prior in priors.values()):
        raise SpecError("a family's default priors can have no spike.")


def _get_package(function: Any) -> str:
    function = getattr(function, "func", function)  # of a partial
    return (getattr(function, "__module__", None) or "__main__").partition(".")[0]


def add_plugin(plugin: Plugin) -> None:
    """Add `plugin` to this process's registry without validation."""
    _registered[plugin.kind, plugin.name] = plugin


def find_plugin(kind: Kind, name: str) -> Plugin | None:
    """Look up `name`, loading the installed entry points only if it is not yet registered."""
    if name in list_choices(kind):
        return _registered.get((kind, name))
    failures = []
    for entry in metadata.entry_points(group=ENTRY_POINTS):
        try:
            if callable(loaded := entry.load()):
                loaded()
        except Exception:
            failures.append(f"the plugin {entry.value} failed to load:\n{traceback.format_exc()}")
    if failures and (kind, name) not in _registered:
        raise PluginError(f"`{kind}: {name}` is not known, and {''.join(failures).rstrip()}")
    return _registered.get((kind, name))


def require_plugin(kind: Kind, name: str) -> Plugin:
    if plugin := find_plugin(kind, name):
        return plugin
    raise PluginError(f"the plugin `{kind}: {name}` is missing. Install it, or register it first.")


def list_choices(kind: Kind) -> list[str]:
    return [*BUILT_IN[kind], *(name for plugin_kind, name in _registered if plugin_kind == kind)]


def compute_plugin_identities(plugins: Collection[Plugin]) -> dict[str, str]:
    """Return settings that identify `plugins`, so that an edit invalidates stored results."""
    return {f"plugin.{plugin.kind}.{plugin.name}": plugin.compute_identity() for plugin in plugins}


def describe_plugin_changes(settings: Mapping[str, Any]) -> list[str]:
    """Describe each plugin in a stored run's `settings` that is now missing or changed."""
    lines = []
    for key, stored in settings.items():
        if key.startswith("plugin."):
            kind, name = key.split(".")[1:]
            try:
                plugin = find_plugin(kind, name)  # type: ignore[arg-type]
            except PluginError:
                plugin = None
            subject = f"The plugin `{kind}: {name}`, from {stored.split()[0]},"
            if plugin is None:
                lines.append(
                    f"{subject} is missing. The stored results are intact, but new measures and "
                    "figures need it: install it, or register it first."
                )
            elif plugin.compute_identity() != stored:
                lines.append(
                    f"{subject} or Python itself has changed since the fit. New measures and "
                    "figures use today's code: restore it, or refit with --force."
                )
    return lines
