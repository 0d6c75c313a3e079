"""Sentences on the model for censored amounts."""

from collections.abc import Iterator

from incomeabc.report.methods.common import (
    describe_chains,
    describe_design,
    describe_external_data,
    describe_posterior,
)
from incomeabc.report.methods.context import MethodsContext, join_with_and, register_describer


@register_describer("censored", "gibbs")
def describe_gibbs(context: MethodsContext) -> Iterator[str]:
    is_flexible = context.fits[0].model == "censored-flexible"
    amounts = "a rising transformation of each log amount" if is_flexible else "each log amount"
    covariates = context.get_key("data.covariates", [])
    covariate_text = f" ({join_with_and(list(map(str, covariates)))} for all)" if covariates else ""
    yield (
        "Unknown amounts were drawn within what each household's answers allow, after "
        f"@gautier2011. Among the owners of one set of components, {amounts} is jointly normal "
        f"with the others, given any covariates{covariate_text}."
    )
    if is_flexible:
        yield (
            "The transformations are learnt from the answers, under a Gaussian-process prior "
            "from real distributions that governs the open top."
        )
    if constraints := list(context.get_key("data.constraints", {})):
        yield f"The amounts also obey the linear constraints on {join_with_and(constraints)}."
    if context.get_key("model.portfolio_prior") == "jeffreys":
        yield "The regressions have Jeffreys's prior."
    else:
        yield "The regressions have a weak hierarchical prior."
    if is_flexible:
        yield from describe_external_data(context)
    yield "The posterior was sampled by Gibbs sampling, with Metropolis steps."
    yield from describe_chains(context)
    yield f"Each completed sample's design-based error is found {describe_design(context)}."
    assumption = "" if is_flexible else ", if the amounts are lognormal"
    yield describe_posterior(
        context, f"sampling error and the doubt about the unknown amounts{assumption}"
    )
