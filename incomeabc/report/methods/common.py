"""Sentences that several methods share: on the data, the model, the chains and the intervals."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from incomeabc.report.methods.context import (
    MethodsContext,
    describe_files,
    format_number,
    format_range,
    join_with_and,
)
from incomeabc.results.fit import describe_intervals
from incomeabc.text import format_count

FAMILIES = {
    "gb2": "the generalised beta of the second kind (GB2) of @mcdonald1984",
    "singh-maddala": "the Singh-Maddala",
    "dagum": "the Dagum",
    "beta2": "the beta of the second kind",
    "fisk": "the Fisk",
    "gb": "the generalised beta [@mcdonald1995]",
    "gb1": "the generalised beta of the first kind [@mcdonald1984]",
    "generalized-gamma": "the generalised gamma",
    "gamma": "the gamma",
    "weibull": "the Weibull",
    "lognormal": "the lognormal",
    "dpln": "the double Pareto-lognormal [@reed2004]",
}
MECHANISMS = {
    "misreporting": {
        "flexible": "a flexible form, in which the loss grows smoothly above a rank",
        "lpu": "linear progressive under-reporting above a rank",
        "piecewise-linear": "a ratio of true to reported income that is piecewise linear in rank",
        "pareto-replacing": "replacing the incomes above a rank from a generalised Pareto law",
        "top-coding": "top-coding at a known amount",
    },
    "nonresponse": {
        "flexible": "a flexible form, in which response falls smoothly above a rank",
        "truncation": "truncation above a rank",
        "income-proportional": "response that falls as a power of income above a rank",
        "logistic": "response that is logistic in log income [@korinek2007]",
    },
}
_SUBJECTS = {"misreporting": "Under-reporting", "nonresponse": "Non-response"}
_DECIMAL = re.compile(r"\d+\.\d+(?:e[-+]?\d+)?")
_KINDS = {
    "micro": "survey records",
    "groups": "{} of income groups with fixed population shares",
    "brackets": "{} of income brackets",
    "censored": "survey records with exact, bracketed or missing amounts",
}
_SCALES = {
    "square-root": "the square root of household size",
    "modified-oecd": "the modified OECD scale",
    "oecd": "the original OECD scale",
    "per-head": "household size",
}
_DESIGN = {
    "strata": "strata",
    "cluster": "clusters",
    "fpc": "a finite population correction",
    "calibration": "calibration",
}


def describe_families(context: MethodsContext) -> str:
    names = [_get_description(name, FAMILIES) for name in context.list_details("model.family_name")]
    return f"in turn {join_with_and(names)}" if len(names) > 1 else "".join(names) or "not recorded"


def describe_mechanisms(context: MethodsContext) -> Iterator[str]:
    sentences = []
    for kind, forms in MECHANISMS.items():
        names = context.list_details(f"model.{kind}_name")
        if descriptions := [_get_description(name, forms) for name in names if name != "none"]:
            suffix = ", or else left out" * ("none" in names)
            sentences.append(
                f"{_SUBJECTS[kind]} is modelled by {'; or by '.join(descriptions)}{suffix}."
            )
    if sentences:
        yield "The loss of the rich is modelled in the framework of @silva2023."
        yield from sentences
    if context.get_key("model.regional_response"):
        yield "The regions' response rates set the prior of the logistic form's coefficients."


def describe_priors(context: MethodsContext) -> Iterator[str]:
    priors = {
        name: _summarize_priors(distinct, context)
        for name, distinct in _collect_priors(context).items()
    }
    if priors:
        text = "; ".join(f"{name}: {prior}" for name, prior in priors.items())
        yield f"The priors are {text}."
    yield from describe_tail_index(context)


def describe_fixed_values(context: MethodsContext) -> Iterator[str]:
    """Describe the fixed parameters, the only part of `priors` that a point estimator uses."""
    fixed = [
        f"{name} at {format_number(value)}"
        for name, value in context.get_key("priors", {}).items()
        if isinstance(value, int | float)
    ]
    if fixed:
        yield f"The spec fixes {join_with_and(fixed)}{_describe_b_unit(context)}."
    yield from describe_tail_index(context)


def describe_tail_index(context: MethodsContext) -> Iterator[str]:
    match context.list_details("model.min_tail_index"):
        case [minimum] if minimum > 0:
            yield f"The tail index is kept above {format_number(minimum)}."


def format_prior(prior: Any) -> str:
    if isinstance(prior, Mapping):
        spike, probability = format_number(prior["spike"]), format_number(prior["weight"])
        return f"{spike} with probability {probability}, else {format_prior(prior['slab'])}"
    if isinstance(prior, str):
        return _DECIMAL.sub(lambda match: f"{float(match[0]):.4g}", prior)
    return f"fixed at {format_number(prior)}"


def _collect_priors(context: MethodsContext) -> dict[str, list[str]]:
    """Return each parameter's distinct priors, omitting descriptive parameters."""
    by_name: dict[str, dict[str, None]] = {}
    for fit in context.fits:
        details = fit.details
        for name, prior in details.priors.items():
            if name not in details.descriptive:
                label = f"b/{details.b_unit:g}" if name == "b" and details.b_unit != 1 else name
                by_name.setdefault(label, {})[format_prior(prior)] = None
    return {name: list(priors) for name, priors in by_name.items()}


def _summarize_priors(distinct: list[str], context: MethodsContext) -> str:
    if len(distinct) == 1:
        return distinct[0]
    scope = "unit" if len({fit.model for fit in context.fits}) == 1 else "fit"
    return f"set for each {scope}, such as {distinct[0]}"


def _describe_b_unit(context: MethodsContext) -> str:
    unit = context.get_key("model.b_unit", 1)
    is_scaled = unit != 1 and "b" in context.get_key("priors")
    return f", with b in units of {format_number(unit)}" if is_scaled else ""


def _get_description(name: str, descriptions: Mapping[str, str]) -> str:
    return descriptions.get(name, f"the user's own form {name}")


def describe_chains(context: MethodsContext) -> Iterator[str]:
    """Describe the chains, reading from them any length that the spec does not set."""
    if not context.chains or "iteration" not in context.chains[0].columns:
        return
    first, last = context.chains[0]["iteration"].gather([0, -1])
    total, warm_up = context.get_key("sampler.J", last), context.get_key("sampler.J0", first - 1)
    chains = format_count(context.get_key("sampler.chains", 1), "chain")
    yield f"Each fit ran {chains} of {total:,} iterations, less a warm-up of {warm_up:,}."


def describe_posterior(context: MethodsContext, coverage: str) -> str:
    return (
        "Estimates are posterior means, or medians where a few extreme draws would decide the "
        f"mean. {describe_interval_coverage(context, coverage)}"
    )


def describe_interval_coverage(context: MethodsContext, coverage: str) -> str:
    kind = describe_intervals(context.fits).replace("HPD", "highest posterior density")
    return f"The {kind}s cover {coverage}."


def has_sample_size(context: MethodsContext) -> bool:
    return bool(context.is_microdata or context.get_key("data.n") or context.get_key("data.band"))


def describe_table_errors(context: MethodsContext) -> str:
    """Describe the errors in a table's draws. Sampling error requires the sample size."""
    if has_sample_size(context):
        size = "size" if context.get_key("data.n") else "effective size"
        sample = f"a simple random sample of the survey's {size}"
        return f"what the grouping hides and the error of {sample}"
    return "what the grouping hides, but no sampling error"


def describe_data(context: MethodsContext, unit_count: int) -> Iterator[str]:
    kind = _KINDS.get(context.get_key("data.kind"), "those").format(
        "tables" if unit_count > 1 else "a table"
    )
    if context.get_key("data.band"):
        kind = "survey records, counted by income band,"
    paths = [*context.get_key("data.path", [])]
    paths += [path for join in context.get_key("data.join", []) for path in join["path"]]
    source = f" (layout: {name})" if (name := context.get_key("data.source")) else ""
    yield f"The data are {kind}{describe_files(paths)}{source}".rstrip(",") + "."
    if by := list(context.fits[0].key) if unit_count > 1 else []:
        yield f"The {unit_count:,} units, by {join_with_and(by)}, were fitted separately."
    if income := context.get_key("data.income"):
        scale = _SCALES.get(context.get_key("data.equivalence.scale"))
        yield f"The variable measured is {income}" + (f", divided by {scale}." if scale else ".")
    if components := list(context.get_key("data.components", {})):
        total = "the sum of " * (len(components) > 1)
        yield f"The variable measured is {total}{join_with_and(components)}."
    if weight := context.get_key("data.weight"):
        yield f"Records are weighted by {weight}."
    if frequency := context.get_key("data.frequency"):
        yield f"Each row stands for {frequency} sampled records."
    if "persons" in map(context.get_key, ("data.weighting", "data.equivalence.weighting")):
        yield "Each household counts once for each member."
    if condition := context.get_key("data.filter"):
        yield f"Only rows with {condition} are used."
    if coding := context.get_key("data.coding"):
        yield f"Incomes are top- and bottom-coded by the rule {coding}."
    if context.is_microdata:
        yield from _describe_nonpositive_incomes(context)
    if (setting := context.get_key("measures.poverty_line")) is not None:
        lines = {fit.stored_line for fit in context.fits} if context.is_complete else set()
        line = format_range(lines) if len(lines) == 1 else ""
        yield f"The poverty line is {line or format_number(setting)}."


def describe_design(context: MethodsContext) -> str:
    """Return the clause that says how design-based standard errors are computed."""
    if context.get_key("data.replicates"):
        return "from the replicate weights [@wolter2007]"
    parts = [text for key, text in _DESIGN.items() if context.get_key(f"data.{key}")]
    features = f", allowing for {join_with_and(parts)}" if parts else ""
    return f"by linearisation [@deville1999]{features}"


def describe_external_data(context: MethodsContext) -> Iterator[str]:
    """Describe the external sources of a method that treats them as noisy measurements."""
    sources = []
    for name, entry in context.get_key("outside", {}).items():
        if name in ("table", "rich_list"):
            source = "a tax table" if name == "table" else "a rich list"
            error = f"relative standard error {format_number(entry['sd'])}"
            if entry.get("ratio", 1) != 1 or entry.get("ratio_sd"):
                error += f"; amounts times {format_number(entry['ratio'])}"
            if entry.get("ratio_sd"):
                error += f", with a relative standard error of {format_number(entry['ratio_sd'])}"
            sources.append(f"{source}{describe_files(entry.get('path'))} ({error})")
        else:
            value, sd = format_number(entry["value"]), format_number(entry["sd"])
            sources.append(f"{name} = {value} (standard error {sd})")
    if sources:
        scope = " for the units that have them" * (len({fit.unit_id for fit in context.fits}) > 1)
        yield (
            f"Outside sources enter as measurements with normal errors{scope}: "
            f"{join_with_and(sources)}."
        )
    yield from describe_tax_table(context)


def describe_tax_table(context: MethodsContext) -> Iterator[str]:
    if not (ranks := context.list_details("outside.table.trusted_from")):
        return
    first = format_range(ranks) if context.is_complete else f"about {format_range(ranks)}"
    yield f"The tax table is used from rank {first}{', by unit,' * (len(ranks) > 1)} upwards."
    if divergence_rank := context.describe_range("parting_rank"):
        yield (
            "The first rank at which the survey misses 5% of the income is estimated at "
            f"{divergence_rank}."
        )


def _describe_nonpositive_incomes(context: MethodsContext) -> Iterator[str]:
    """Infer the rule from the fits' notes, since it depends on all models and on the release."""
    codes = context.diagnostic_codes
    is_kept = bool(codes & {"data.zero_incomes_kept", "data.negative_incomes_kept"})
    is_dropped = bool(codes & {"data.zero_incomes_dropped", "data.negative_incomes_dropped"})
    if is_kept != is_dropped:
        yield f"Zero and negative incomes are {'kept' if is_kept else 'left out'}."
