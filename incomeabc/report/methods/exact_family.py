"""Sentences on the methods that take a parametric family as exact."""

from collections.abc import Iterator, Mapping

from incomeabc.report.methods import common
from incomeabc.report.methods.context import (
    MethodsContext,
    format_number,
    join_with_and,
    register_describer,
)
from incomeabc.results.fit import Fit
from incomeabc.text import format_count

LIKELIHOODS = {
    "gaussian": "the Gaussian quasi-likelihood of grouped data [@eckernkemper2021]",
    "order-statistics": "the likelihood of the thresholds as order statistics [@eckernkemper2021]",
    "multinomial": "the multinomial likelihood of the brackets' counts [@mcdonald1984]",
    "dirichlet": "a Dirichlet likelihood of the income shares [@chotikapanich2002]",
    "micro": "the weighted likelihood of the records, scaled to their effective size",
}
_SAMPLING = "sampling error if the model is true, but not misfit"


@register_describer("parametric", "qml")
def describe_qml(context: MethodsContext) -> Iterator[str]:
    yield from _describe_model(context)
    yield f"The estimates maximise {_describe_likelihood(context)}."
    yield from common.describe_external_data(context)
    yield from common.describe_fixed_values(context)
    is_uncorrected = not (
        context.get_key("outside") or any(fit.has_mechanism for fit in context.fits)
    )
    if context.list_details("likelihood") == ["micro"] and is_uncorrected:
        yield f"The parameters have sandwich errors, {common.describe_design(context)}."
    yield "The measures' standard errors follow by the delta method."
    yield common.describe_interval_coverage(context, _describe_coverage(context))


@register_describer("parametric", "gmm")
def describe_gmm(context: MethodsContext) -> Iterator[str]:
    yield from _describe_model(context)
    yield (
        "The model was fitted to the groups' moments by the iterated generalised method of "
        "moments, after @hajargasht2012 and @hajargasht2020."
    )
    yield from common.describe_fixed_values(context)
    yield "The measures' standard errors follow by the delta method."
    yield common.describe_interval_coverage(context, _SAMPLING)


@register_describer("parametric", "tempered-smc")
def describe_tempered_smc(context: MethodsContext) -> Iterator[str]:
    yield from _describe_bayesian_model(context)
    chains, size = context.get_key("sampler.chains", 4), context.get_key("sampler.ess", 1000)
    particles = context.get_key("sampler.particles", 200)
    tempered = f"a run of tempered sequential Monte Carlo with {particles:,} particles"
    starts = {
        "a normal approximation at the mode" if _is_untempered(fit) else tempered: None
        for fit in context.fits
    }
    yield (
        f"The posterior was sampled by {format_count(chains, 'Metropolis-Hastings chain')}, each "
        f"started from {' or '.join(starts)}. Their proposals came from a mixture fitted to the "
        f"earlier draws, and they aimed at an effective sample size of {size:,}."
    )
    yield common.describe_posterior(context, _describe_coverage(context))


def _is_untempered(fit: Fit) -> bool:
    has_spike = any(isinstance(prior, Mapping) for prior in fit.details.priors.values())
    return fit.details.likelihood == "micro" and not (fit.has_mechanism or has_spike)


@register_describer("parametric", "independence-mh")
def describe_independence_mh(context: MethodsContext) -> Iterator[str]:
    yield from _describe_bayesian_model(context)
    is_mixture = context.get_key("sampler.proposal") == "t-mixture"
    proposal = "a mixture of Student t laws" if is_mixture else "a normal law at the mode"
    yield (
        "The posterior was sampled by independence Metropolis-Hastings [@eckernkemper2021], with "
        f"{proposal} as the proposal."
    )
    yield from common.describe_chains(context)
    yield common.describe_posterior(context, _describe_coverage(context))


@register_describer("parametric", "am")
def describe_adaptive_metropolis(context: MethodsContext) -> Iterator[str]:
    yield from _describe_bayesian_model(context)
    yield "The posterior was sampled by adaptive Metropolis [@haario2001]."
    yield from common.describe_chains(context)
    yield common.describe_posterior(context, _describe_coverage(context))


@register_describer("parametric", "abc-am")
def describe_abc_am(context: MethodsContext) -> Iterator[str]:
    yield from _describe_model(context)
    yield from common.describe_priors(context)
    bandwidth = f" of bandwidth {tau}" if (tau := context.describe_range("tau")) else ""
    yield (
        "The model was fitted by approximate Bayesian computation with adaptive Metropolis "
        "[@silva2023], which compares simulated samples' groups with the data's by a normal "
        f"kernel{bandwidth}."
    )
    candidates = context.get_key("sampler.M", 10)
    if candidates > 1 and context.get_key("sampler.step") == "multiple-try":
        yield f"Each iteration took a multiple-try step among {candidates} candidates [@liu2000]."
    elif candidates > 1:
        yield (
            f"Each iteration proposed the closest of {candidates} candidates, which is not an "
            "exact Metropolis step."
        )
    if (simulations := context.get_key("sampler.Z", 1)) > 1:
        yield f"Each candidate had {simulations} simulations."
    yield from common.describe_chains(context)
    yield common.describe_posterior(context, _describe_abc_coverage("the kernel's width"))


@register_describer("parametric", "abc-smc")
def describe_abc_smc(context: MethodsContext) -> Iterator[str]:
    yield from _describe_model(context)
    yield from common.describe_priors(context)
    distances = {
        "abc-shares": "the largest gap in cumulative income shares",
        "abc-glc": "the summed gaps in the generalised Lorenz curve's steps",
    }
    distance = " or ".join(distances[name] for name in context.list_details("likelihood"))
    particles = (
        f", with {format_number(context.chains[0].height)} particles" if context.chains else ""
    )
    yield (
        "The model was fitted by approximate Bayesian computation with sequential Monte Carlo "
        f"[@kobayashi2019]{particles}. The distance is {distance}."
    )
    if tolerance := context.describe_range("tolerance"):
        yield f"The last tolerance was {tolerance}."
    yield common.describe_posterior(context, _describe_abc_coverage("the tolerance"))


def _describe_model(context: MethodsContext) -> Iterator[str]:
    yield f"The distribution of incomes is taken to be {common.describe_families(context)}."
    yield from common.describe_mechanisms(context)
    if context.is_microdata and context.list_details("likelihood") != ["micro"]:
        count = context.get_key("data.groups")
        yield f"The records were cut into {f'{count} ' * isinstance(count, int)}groups by rank."


def _describe_bayesian_model(context: MethodsContext) -> Iterator[str]:
    yield from _describe_model(context)
    yield f"The posterior rests on {_describe_likelihood(context)}."
    yield from common.describe_external_data(context)
    yield from common.describe_priors(context)


def _describe_likelihood(context: MethodsContext) -> str:
    names = context.list_details("likelihood")
    text = join_with_and([LIKELIHOODS.get(name, f"the likelihood {name}") for name in names])
    is_default = context.get_key("sampler.method") == "auto"
    top = context.get_key("sampler.top_group", "mixture" if is_default else "normal")
    is_mixed = top == "mixture" and "gaussian" in names
    return text + ", with a mixture law for a heavy top group's mean" * is_mixed


def _describe_coverage(context: MethodsContext) -> str:
    if context.list_details("likelihood") == ["dirichlet"]:
        return "the shares' scatter about the model, which is not sampling error"
    return _SAMPLING


def _describe_abc_coverage(tuning_parameter: str) -> str:
    return (
        "the error of a simple random sample if the model is true, and depend on "
        f"{tuning_parameter}"
    )
