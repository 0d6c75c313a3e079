"""Goodness of fit (shares, the chi-square test, AIC and BIC), and the summary of Markov chains."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc

from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.measures.integrals import RequiredIntegrals
from incomeabc.measures.summary import Quantity
from incomeabc.methods.common.misfit import SIGNIFICANCE_LEVEL
from incomeabc.methods.common.model_context import ModelContext
from incomeabc.methods.common.posterior_checks import build_fit_rows, summarize_posterior
from incomeabc.methods.common.summaries import CONVERGENCE_LIMITS, describe_convergence_failure
from incomeabc.methods.common.tables import to_groups
from incomeabc.methods.parametric.likelihood_selection import LikelihoodSelector
from incomeabc.models.compiled_model import RESULT_PRECISION
from incomeabc.models.integration import compute_integrals
from incomeabc.models.likelihoods.posterior import Posterior
from incomeabc.models.space import ParameterSpace
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.hooks import evaluate_target
from incomeabc.results.posterior import ParameterPosterior
from incomeabc.results.records import FitResult, TaskOutput, list_chains

_DRAW_COUNT = 200
_MAX_DISPERSION = 6.0


def predict_shares(context: ModelContext, thetas: Floats) -> list[float] | None:
    """Return each group's fitted income share, averaged over a subset of `thetas`."""
    groups = to_groups(context.data, effective=True)
    if groups.income_share is None:
        return None
    ranks = tuple(groups.ranks[:-1])
    thinned = thetas[:: max(len(thetas) // _DRAW_COUNT, 1)]
    compiled = context.model.compile_model()
    integrals = compute_integrals(compiled, thinned, RequiredIntegrals(ranks), None, reported=True)
    lorenz = np.mean([integrals.income_below[rank] / integrals.mean for rank in ranks], axis=1)
    return np.diff(lorenz, prepend=0.0, append=1.0).tolist()


def compute_fit_statistics(
    selector: LikelihoodSelector, space: ParameterSpace, position: Floats, is_maximum: bool
) -> dict[str, float]:
    """Return statistics at `position`, with information criteria only if `is_maximum`."""
    likelihood = selector.build_likelihood()
    posterior = Posterior(space, RESULT_PRECISION, likelihood)
    log_likelihood = float(evaluate_target(posterior.target, position[None])[1][0])
    free_count, size, statistics = len(space.names), selector.size, {}
    if is_maximum:
        statistics = {"log_likelihood": log_likelihood, "aic": 2 * free_count - 2 * log_likelihood}
        if size:
            statistics["bic"] = free_count * math.log(size) - 2 * log_likelihood
        if size and selector.name == "micro":
            statistics["log_likelihood_per_weight"] = log_likelihood / size
    if likelihood.observations is not None:
        df = likelihood.observations - free_count
        statistics |= run_chi_square_test(float(likelihood.context.chi_square), df)
    return statistics


def run_chi_square_test(statistic: float, df: int) -> dict[str, float]:
    """Return the test's statistics, or none if `df` is not positive."""
    if df <= 0:
        return {}
    p_value = float(chdtrc(df, statistic))
    return {"chi_square": statistic, "chi_square_df": df, "chi_square_p": p_value}


def check_fit(
    context: ModelContext, info: dict[str, Any]
) -> tuple[list[Quantity], list[Diagnostic]]:
    """Return `build_fit_rows`, with a warning or a note if the test rejects the family."""
    rows, statistics = build_fit_rows(context, info), info.get("statistics", {})
    if statistics.get("chi_square_p", 1.0) >= SIGNIFICANCE_LEVEL:
        return rows, []
    dispersion = statistics["chi_square"] / statistics["chi_square_df"]
    is_severe = dispersion > _MAX_DISPERSION and statistics["chi_square_p"] < SIGNIFICANCE_LEVEL**3
    if is_severe and context.estimates_mechanism:
        return rows, [make_diagnostic("parametric.correction_from_misfit", dispersion=dispersion)]
    return rows, [make_diagnostic("parametric.chi_square_rejection")]


def build_chain_result(
    selector: LikelihoodSelector,
    method: str,
    outputs: Sequence[TaskOutput],
    *,
    min_ess: int | None = None,
    make_warning: Callable[[str], Diagnostic],
    extra: Sequence[Quantity] = (),
    failures: Sequence[Diagnostic] = (),
) -> FitResult:
    """Summarise `outputs`, whose `info` holds `acceptance` and what `check_fit` reads.

    `make_warning` is called with a description of the violated convergence criteria, if any.
    """
    context, info = selector.context, dict(outputs[0].info)
    chains = list_chains(outputs)
    quantities, warnings, notes = summarize_posterior(context, chains, selector.tail_limit)
    checks, misfits = check_fit(context, info)
    acceptance = float(np.mean([output.info["acceptance"] for output in outputs]))
    limits = CONVERGENCE_LIMITS[method]
    limits = limits._replace(min_ess=min_ess or limits.min_ess)
    if failure := describe_convergence_failure(quantities, [*context.free_names, "gini"], limits):
        failures = [*failures, make_warning(failure)]
    return context.build_result(
        method,
        [*quantities, Quantity("acceptance_rate", acceptance), *checks, *extra],
        ParameterPosterior(),
        [*failures, *warnings, *notes, *selector.notes, *misfits, *selector.list_warnings()],
        converged=not failures,
        details=selector.build_details(info["shares"]),
    )
