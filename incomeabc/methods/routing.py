"""The selection of a spec's method, and the error for a spec that no method accepts.

The error's advice is found by testing changes to the spec.
"""

from collections.abc import Container, Sequence
from itertools import combinations
from typing import NamedTuple

from incomeabc.errors import SpecError
from incomeabc.methods.anchored.method import ANCHORED
from incomeabc.methods.censored.method import FLEXIBLE_MARGINS, LOGNORMAL_MARGINS
from incomeabc.methods.common.method import (
    ANY_FAMILY,
    COPIES,
    CORRECTED,
    DISTRIBUTION,
    EXTERNAL,
    GROUPS,
    IMPUTATION,
    JEFFREYS,
    KIND,
    LIKELIHOOD,
    METHOD,
    MISREPORTING,
    NONRESPONSE,
    POINT_MASS,
    PRIORS,
    REGIONAL,
    RICH_LIST,
    TABLES,
    TAX_TABLE,
    AnyName,
    Choice,
    Choices,
    Method,
    get_choices,
)
from incomeabc.methods.design_based.method import DESIGN_BASED
from incomeabc.methods.grouped_gp.method import GROUPED_GP
from incomeabc.methods.parametric.method import TEMPERED_SMC
from incomeabc.spec.priors import Spike
from incomeabc.spec.root import Spec

_DEFAULTS = get_choices(Spec())
_KINDS = {"micro": "records", "censored": "censored data"}
_CORRECTION_KEYS = (MISREPORTING, NONRESPONSE, TAX_TABLE, RICH_LIST)
_EXACT_FAMILY_KEYS = (EXTERNAL, REGIONAL, CORRECTED)  # without a correction, these need a family


class Incompatibility(NamedTuple):
    """For every method, `choice` at `key` rules out these choices at `other`."""

    key: str
    choice: Choice
    other: str
    excluded: Container[str]
    reason: str

    def is_violated(self, choices: Choices) -> bool:
        other = choices[self.other]
        return choices[self.key] == self.choice and other is not None and other in self.excluded


LIMITS = (
    Incompatibility(LIKELIHOOD, "micro", KIND, TABLES, "That likelihood scores single records."),
    Incompatibility(
        LIKELIHOOD, "multinomial", KIND, ("micro", "groups"), "That likelihood needs brackets."
    ),
    Incompatibility(
        LIKELIHOOD, "order-statistics", KIND, ("brackets",), "Those need fixed shares."
    ),
    Incompatibility(CORRECTED, True, KIND, TABLES, "Only microdata have records to correct."),
    Incompatibility(REGIONAL, True, KIND, TABLES, "Regional rates need each record's region."),
    Incompatibility(
        REGIONAL, True, MISREPORTING, AnyName(), "Regional rates take incomes as true."
    ),
    Incompatibility(
        POINT_MASS, True, METHOD, ("independence-mh",), "One normal proposal cannot cover it."
    ),
    Incompatibility(IMPUTATION, True, METHOD, ("qml",), "A maximum gives no draws to mix."),
    Incompatibility(
        IMPUTATION, True, COPIES, AnyName(), "Each of the survey's own is exported once."
    ),
)


def choose_default_method(choices: Choices) -> Method:
    """Return the method for `choices` that name no method, no likelihood and no special model."""
    if choices[KIND] == "censored":
        is_published = choices[JEFFREYS] or choices[DISTRIBUTION] == "lognormal"
        return LOGNORMAL_MARGINS if is_published else FLEXIBLE_MARGINS
    if any(choices[key] for key in _CORRECTION_KEYS):
        return ANCHORED
    if any(choices[key] for key in _EXACT_FAMILY_KEYS):
        return TEMPERED_SMC
    if choices[KIND] in TABLES:
        return GROUPED_GP
    return TEMPERED_SMC if choices[GROUPS] or choices[POINT_MASS] else DESIGN_BASED


def find_method(methods: Sequence[Method], choices: Choices) -> Method | None:
    """Return the default or the one of `methods` that `choices` name, if it is compatible.

    LIMITS are not checked.
    """
    is_unnamed = choices[METHOD] == "auto" and choices[LIKELIHOOD] is None
    if is_unnamed and choices[DISTRIBUTION] in ANY_FAMILY:
        method: Method | None = choose_default_method(choices)
    else:
        method = next((item for item in methods if item.capabilities.is_named_by(choices)), None)
    return method if method and method.capabilities.is_compatible(choices) else None


def is_allowed(methods: Sequence[Method], choices: Choices) -> bool:
    is_within_limits = not any(limit.is_violated(choices) for limit in LIMITS)
    return is_within_limits and find_method(methods, choices) is not None


def build_compatibility_error(methods: Sequence[Method], spec: Spec) -> SpecError:
    choices = get_choices(spec)
    remedies = _find_remedies(methods, choices)
    invalid_keys = remedies[0][0]
    conflicts = [keys[0] for keys, _ in remedies[1:] if choices[keys[0]] != _DEFAULTS[keys[0]]]
    invalid, others = (
        " and ".join(describe_choice(k, choices[k]) for k in ks) for ks in (invalid_keys, conflicts)
    )
    kind = _KINDS.get(str(choices[KIND]), choices[KIND])
    advice = "; or ".join(_format_advice(spec, keys, values) for keys, values in remedies)
    sentences = [
        f"{invalid} cannot be used with {others or 'the rest of this spec'}, for {kind}.",
        *dict.fromkeys(
            _find_reason(methods, choices, keys)
            for keys in [invalid_keys, *((k,) for k in conflicts)]
        ),
        f"{advice[0].upper()}{advice[1:]}.",
    ]
    return SpecError(" ".join(filter(None, sentences)), _expand_key(spec, invalid_keys[0])[0])


def describe_choice(key: str, choice: Choice) -> str:
    if key == POINT_MASS:
        return "a prior with a point mass"
    return f"`{key}`" if choice is True else f"`{key.rpartition('.')[2]}: {choice}`"


def _find_remedies(
    methods: Sequence[Method], choices: Choices
) -> list[tuple[tuple[str, ...], list[Choice]]]:
    """Return each key that alone makes `choices` valid, with its valid choices; else the smallest
    set of keys to remove. Removing all always works, since every kind of data has a default.
    """
    options: dict[str, list[Choice]] = {
        METHOD: [name for method in methods for name in method.capabilities.methods],
        DISTRIBUTION: ["bulk-pareto"] if choices[METHOD] == "gibbs" else [],
        LIKELIHOOD: [name for method in methods for name in method.capabilities.likelihoods],
    }
    keys = [key for key in choices if key != KIND]
    remedies: list[tuple[tuple[str, ...], list[Choice]]] = []
    for key in keys:
        candidates = dict.fromkeys([_DEFAULTS[key], *options.get(key, ())])
        valid = [value for value in candidates if is_allowed(methods, {**choices, key: value})]
        if valid:
            remedies.append(((key,), valid))
    set_keys = [key for key in keys if choices[key] != _DEFAULTS[key]]
    # Cite a key that the user set before one that was omitted.
    remedies.sort(key=lambda remedy: remedy[0][0] not in set_keys)
    if remedies and remedies[0][0][0] in set_keys:
        return remedies
    subsets = (
        subset for size in range(len(set_keys)) for subset in combinations(set_keys, size + 1)
    )
    smallest = next(
        subset for subset in subsets if is_allowed(methods, _reset_keys(choices, subset))
    )
    return [(smallest, [_DEFAULTS[smallest[0]]]), *remedies]


def _reset_keys(choices: Choices, keys: tuple[str, ...]) -> Choices:
    return {**choices, **{key: _DEFAULTS[key] for key in keys}}


def _format_advice(spec: Spec, keys: tuple[str, ...], values: list[Choice]) -> str:
    if len(keys) > 1 or values == [_DEFAULTS[keys[0]]]:
        return "remove " + " and ".join(f"`{k}`" for key in keys for k in _expand_key(spec, key))
    *others, last = filter(None, values)
    alternatives = f"{', '.join(map(str, others))} or {last}" if others else last
    return f"set `{keys[0]}` to {alternatives}"


def _find_reason(methods: Sequence[Method], choices: Choices, removed: tuple[str, ...]) -> str:
    """Return the reason of a violated limit, or else of the closest method."""
    for limit in LIMITS:
        if limit.key == removed[0] and limit.is_violated(choices):
            return limit.reason
    is_about_model = removed[0] == DISTRIBUTION and choices[KIND] != "censored"
    baseline = {**_DEFAULTS, DISTRIBUTION: choices[DISTRIBUTION]}
    method = find_method(methods, baseline if is_about_model else _reset_keys(choices, removed))
    if method is None or method.capabilities.is_compatible(choices):
        return ""
    return method.capabilities.reason


def _expand_key(spec: Spec, key: str) -> list[str]:
    if key not in (PRIORS, POINT_MASS):
        return [key]
    spiked = key == POINT_MASS
    return [f"priors.{name}" for name, p in spec.priors.items() if isinstance(p, Spike) == spiked]
