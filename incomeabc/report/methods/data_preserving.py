"""Sentences on the methods that reproduce the data, and on their corrections."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from incomeabc.report.methods import common
from incomeabc.report.methods.context import (
    MethodsContext,
    describe_files,
    format_number,
    register_describer,
)
from incomeabc.results.posterior import SeededPosterior
lazy from incomeabc.distributions.seeded import GroupedGpEnsemble

_CURVES = {
    "quadratic-lorenz": "the general quadratic Lorenz curve",
    "beta-lorenz": "the beta Lorenz curve",
    "world-bank": "the general quadratic and beta Lorenz curves, with the World Bank's choice "
    "between them",
}
_NO_INTERVALS = "The method gives point estimates with no intervals."
_RUBIN_RULES = "The survey's imputations are combined by the rules of @rubin1987."
_AVERAGED_IMPUTATIONS = "Each of the survey's imputations was fitted, and their estimates averaged."
_GP = "a Gaussian-process discrepancy [@kennedy2001]"


@register_describer("direct", "direct", _RUBIN_RULES)
def describe_direct(context: MethodsContext) -> Iterator[str]:
    yield _describe_sample_measures(context)
    yield common.describe_interval_coverage(context, "sampling error, by the normal approximation")


@register_describer("records", "records", _RUBIN_RULES)
def describe_records(context: MethodsContext) -> Iterator[str]:
    yield _describe_sample_measures(context)
    yield (
        "Intervals come from draws of the distribution that follow the design, with a Pareto law "
        "for the few richest records, so that they allow for a heavy tail."
    )
    yield common.describe_interval_coverage(
        context, "sampling error, but not under-reporting or non-response"
    )
    if context.list_details("model.family_name"):
        yield (
            "The parameters, which affect no measure, are those of "
            f"{common.describe_families(context)}, fitted to the positive incomes by weighted "
            "likelihood."
        )


@register_describer("robust", "robust")
def describe_grouped_gp(context: MethodsContext) -> Iterator[str]:
    modelled = [fit for fit in context.fits if fit.details.model]
    if modelled:
        yield from _describe_table_model(replace(context, fits=modelled))
    if len(modelled) < len(context.fits):
        yield "Where all of a table's groups have one mean, everyone is given that income."


def _describe_table_model(context: MethodsContext) -> Iterator[str]:
    if context.is_microdata:
        yield "The records were cut into groups by rank, and fitted as a table."
    yield (
        "Each posterior draw is a distribution that reproduces the table, within its rounding. "
        "Inside the groups, the log slope of its log quantile function is that of a parametric "
        f"family plus {_GP}. The family is {common.describe_families(context)}."
    )
    yield from common.describe_priors(context)
    origin = context.get_key("model.origin", "survey")
    posteriors = (fit.require_result().posterior for fit in context.fits)
    stored = (item.ensemble for item in posteriors if isinstance(item, SeededPosterior))
    fitted = list(map(GroupedGpEnsemble.from_json, stored))
    # A fit outside a sample of the run may have `pr_register`, unless its prior has no floor:
    # that survey prior is never mixed with a register's.
    has_floor = any(draws.hyperparameters.floor_mean for draws in fitted)
    may_omit_mixture = has_floor and not context.is_complete
    may_mix_origins = origin == "auto" and (context.has_quantity("pr_register") or may_omit_mixture)
    if origin == "register":
        yield "The discrepancy's prior was calibrated on tax registers."
    elif may_mix_origins:
        yield (
            "The discrepancy's prior was calibrated on household surveys. A table that shows a "
            "narrow top group may be weighed by the evidence between it and one from tax registers."
        )
    else:
        yield "The discrepancy's prior was calibrated on household surveys."
    if origin == "register" or any(fit.get_estimate("pr_register") for fit in context.fits):
        yield (
            "A register's fit to thresholds and means with a narrow top group is averaged, in its "
            "upper brackets, with generalised Pareto interpolation [@blanchet2022pareto]."
        )
    yield from _describe_optional_priors(fitted)
    count = f"{format_number(context.chains[0].height)} " if context.chains else ""
    yield (
        f"There are {count}draws, in independent antithetic pairs, from a Student t approximation "
        "at the posterior mode."
    )
    if common.has_sample_size(context):
        size = context.get_key("data.n")
        sample = f" of {format_number(size)} observations" if isinstance(size, int | float) else ""
        yield f"A Bayesian bootstrap{sample} then adds sampling error to each draw."
    yield common.describe_posterior(context, common.describe_table_errors(context))


def _describe_optional_priors(fitted: Sequence[GroupedGpEnsemble]) -> Iterator[str]:
    """Describe the parts of the survey prior that apply only to some tables."""
    if any(draws.hyperparameters.floor_mean for draws in fitted):
        yield "The lowest incomes may have a floor, unless the table says where incomes start."
    if any(draws.hyperparameters.heaping and draws.table.heaped for draws in fitted):
        yield "Answers are taken to heap on the brackets' bounds."
    if any(draws.hyperparameters.top_shrinkage and draws.table.top_is_unknown for draws in fitted):
        yield "A top group whose income is not given takes a shape that is usual in surveys."


@register_describer("robust", "least-squares")
def describe_least_squares(context: MethodsContext) -> Iterator[str]:
    for model in dict.fromkeys(fit.model for fit in context.fits):
        yield f"The income shares were fitted by least squares with {_CURVES[model]} [@datt1998]."
    yield _NO_INTERVALS


@register_describer("anchored", "anchored")
def describe_anchored(context: MethodsContext) -> Iterator[str]:
    yield (
        "The survey was corrected for the missing rich by the anchored correction, which keeps "
        "the survey's own distribution and undoes the mechanisms of the loss."
    )
    if context.is_microdata:
        yield "That distribution is drawn from the weighted records, as their design implies."
    else:
        yield "That distribution is drawn from the smooth ones that reproduce the table."
    yield from list(common.describe_mechanisms(context)) or [
        "No mechanism is named, so none is undone."
    ]
    wealth = ", with even odds of a shape of net worth" * bool(context.get_key("outside.rich_list"))
    yield (
        "Each implied population is weighed by how well it agrees with a Gaussian-process prior "
        f"on shapes, fitted to household surveys and tax registers{wealth}."
    )
    yield from common.describe_external_data(context)
    if context.get_key("outside.table") or context.get_key("outside.rich_list"):
        yield f"What the mechanisms leave of the gap to a table or list is taken up by {_GP}."
    if not context.get_key("outside"):
        yield "No outside source is used, so only the priors and the survey's shape inform it."
    yield from common.describe_priors(context)
    yield (
        "The posterior was sampled by adaptive multiple importance sampling [@cornuet2012], which "
        f"aimed at an effective sample size of {context.get_key('sampler.ess', 1000):,}."
    )
    errors = (
        "the survey's sampling error"
        if context.is_microdata
        else common.describe_table_errors(context)
    )
    yield common.describe_posterior(
        context, f"a loss of these forms within their priors, as well as {errors}"
    )


@register_describer("peers", "bfm", _AVERAGED_IMPUTATIONS)
def describe_bfm(context: MethodsContext) -> Iterator[str]:
    rank = context.describe_range("merging_rank")
    origin = "as set" if context.get_key("sampler.merging_rank") else "found from the two sources"
    yield (
        "The survey was corrected by the reweighting and replacing of @blanchet2022weight, with a "
        f"tax table{describe_files(context.get_key('outside.table.path'))} that is taken as exact."
    )
    if (ratio := context.get_key("outside.table.ratio", 1)) != 1:
        yield f"Its amounts are multiplied by {format_number(ratio)}."
    yield from common.describe_tax_table(context)
    if rank:
        yield f"The merging point, {origin}, is at rank {rank}."
    yield _NO_INTERVALS


@register_describer("peers", "vermeulen", _AVERAGED_IMPUTATIONS)
def describe_vermeulen(context: MethodsContext) -> Iterator[str]:
    amount = context.get_key("sampler.threshold")
    rank = context.get_key("sampler.threshold_rank", 0.95)
    yield (
        f"The survey above {format_number(amount) if amount else f'rank {format_number(rank)}'} "
        "was replaced by a Pareto law, as in @vermeulen2018. Its index comes from a regression "
        "of log rank on log amount, over the survey and a rich "
        f"list{describe_files(context.get_key('outside.rich_list.path'))} that is taken as exact."
    )
    yield _NO_INTERVALS


def _describe_sample_measures(context: MethodsContext) -> str:
    return (
        "The measures are those of the weighted sample, and no family is imposed. Their standard "
        f"errors are design-based, {common.describe_design(context)}."
    )
