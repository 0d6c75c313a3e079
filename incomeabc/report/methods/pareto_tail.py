"""Sentences on the Pareto tail."""

from collections.abc import Iterator, Mapping

from incomeabc.report.methods.common import (
    describe_chains,
    describe_design,
    describe_external_data,
    describe_interval_coverage,
    describe_posterior,
    format_prior,
)
from incomeabc.report.methods.context import (
    MethodsContext,
    describe_files,
    format_number,
    format_range,
    register_describer,
)

BULKS = {
    "smooth": "has a smooth hazard, fitted anew below each threshold",
    "bernstein": "is the exponential of a Bernstein polynomial of degree {degree}",
    "lognormal": "is lognormal",
}


@register_describer("pareto", "grid")
def describe_grid(context: MethodsContext) -> Iterator[str]:
    yield from _describe_bayesian_model(context)
    yield from describe_external_data(context)
    yield "The posterior was sampled by Metropolis-Hastings, with proposals from a grid."
    yield from describe_chains(context)
    yield describe_posterior(context, _describe_coverage(context))


@register_describer("pareto", "gibbs")
def describe_gibbs(context: MethodsContext) -> Iterator[str]:
    yield from _describe_bayesian_model(context)
    yield "The posterior was sampled by a Gibbs sampler that follows @silva2024."
    yield from describe_chains(context)
    yield describe_posterior(context, _describe_coverage(context))


@register_describer("pareto", "qml")
def describe_qml(context: MethodsContext) -> Iterator[str]:
    yield from _describe_model(context)
    yield (
        "The tail was fitted by weighted maximum likelihood, with no prior. Its errors are "
        f"design-based, {describe_design(context)}."
    )
    yield describe_interval_coverage(context, _describe_coverage(context))


def _describe_model(context: MethodsContext) -> Iterator[str]:
    tail = "I" if context.list_details("tail") == ["pareto1"] else "II"
    yield (
        f"Records above a threshold are replaced by a Pareto {tail} tail, and those below it are "
        "kept, after @silva2024."
    )
    if rank := context.get_key("model.threshold_rank"):
        yield f"The threshold is fixed at rank {format_number(rank)}."
    elif isinstance(income := context.get_key("priors.h"), int | float):
        yield f"The threshold is fixed at {format_number(income)}."
    elif context.get_key("sampler.method") == "qml":
        value = context.describe_range("h")
        yield f"The threshold is fixed at {value}." if value else "The threshold is fixed."
    else:
        ranks = format_range(context.get_key("model.threshold_range", (0.65, 0.995)))
        degree = context.get_key("model.bernstein_degree", 15)
        bulk = BULKS[context.list_details("bulk")[0]].format(degree=degree)
        is_truncated = "pareto.threshold_range_truncated" in context.diagnostic_codes
        ranks += ", or as far as enough records lie above it" * is_truncated
        yield f"The threshold is estimated within ranks {ranks}. The density below it {bulk}."
    if context.list_details("continuous") == [True]:
        yield "The density is continuous at the threshold."


def _describe_bayesian_model(context: MethodsContext) -> Iterator[str]:
    yield from _describe_model(context)
    priors, alpha_spec = context.list_details("alpha_prior"), context.get_key("priors.alpha")
    first = priors[0]
    if first.known:
        yield f"The tail index is fixed at {format_number(first.known)}."
    elif not first.rate:
        yield "The tail index α has the prior 1/α."
    else:
        means = format_range(prior.shape / prior.rate for prior in priors)
        is_known = context.is_complete or not isinstance(alpha_spec, Mapping)
        text = f"The tail index has a gamma prior of shape {format_number(first.shape)}"
        text += f" and mean {means}" * is_known
        if isinstance(alpha_spec, Mapping) and (alpha_spec.get("wid") or alpha_spec.get("shares")):
            text += f", centred by two top income shares{describe_files(alpha_spec.get('wid'))}"
        yield text + (
            f", cut off below {format_number(minimum)}." if (minimum := first.minimum) else "."
        )
    for name, prior in context.get_key("priors", {}).items():
        if name not in ("alpha", "h"):
            yield f"The prior of {name} is {format_prior(prior)}."


def _describe_coverage(context: MethodsContext) -> str:
    if context.list_details("bulk_error") == [True]:
        return "the tail's uncertainty, and the sampling error of the records below it"
    return "the tail's uncertainty, and take the records below it as known"
