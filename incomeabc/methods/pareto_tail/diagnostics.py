"""Warnings and notes on a bulk-Pareto fit."""

import numpy as np
from scipy.special import gammainc

from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.distributions.spliced import Columns
from incomeabc.methods.pareto_tail.context import ParetoContext
from incomeabc.methods.pareto_tail.posterior import BETA_RANGE, count_below

_CONFLICT_LEVEL = 0.025  # a tail probability, on either side
_MIN_TAIL_RATIO = 0.67  # a prior that shrinks the tail below this ratio has moved the threshold
_EXTERNAL_LEVEL = 0.005  # on either side, for any of three measures
_END_FRACTION = 0.1  # of the threshold's log range
_MAX_END_MASS = 0.4  # of the posterior, next to a bound
_MAX_INFINITE_MEAN_MASS = 0.001
_ALPHA_MARGIN = 0.05  # of α, above the default prior's lower bound
_BETA_MARGIN, _MAX_BETA_MASS = 3.0, 0.1  # a factor from β's bound; the maximum mass within it
_MAX_Z_SCORE = 3.0
_MISFIT_TOLERANCES = {"lognormal": 0.005, "bernstein": 0.1}  # relative, of the tail's size
_MAX_GINI_DEFICIT = 0.05  # of the fitted Gini below the sample's
_MIN_TIE_COUNT, _HEAP_SHARE = 5, 0.2
_MIN_EFFICIENCY = 0.7  # Kish's size over the records


def check_tail_ties(context: ParetoContext, threshold: float) -> list[Diagnostic]:
    income = context.data.income
    tail = income[count_below(income, threshold) :]
    tied, top_code = np.unique(tail, return_counts=True)[1].tolist(), float(tail[-1])
    if tied[-1] >= _MIN_TIE_COUNT:
        return [make_diagnostic("pareto.top_coding", record_count=tied[-1], top_code=top_code)]
    if max(tied) >= max(_MIN_TIE_COUNT, _HEAP_SHARE * tail.size):
        return [make_diagnostic("pareto.tail_heaping", tied_count=max(tied), tail_size=tail.size)]
    return []


def check_prior_conflict(
    context: ParetoContext, draws: Columns, without_prior: Columns
) -> list[Diagnostic]:
    """Warn if α from the survey alone is almost surely above or below a draw from the prior."""
    prior = context.form.prior
    # A free threshold can rise to where the survey is too sparse to show a conflict.
    for survey_alpha in (without_prior["alpha"], without_prior["alpha_top5"]):
        above = (
            survey_alpha > prior.known
            if prior.known
            else gammainc(prior.shape, prior.rate * survey_alpha)
        )
        if not _CONFLICT_LEVEL < np.mean(above) < 1 - _CONFLICT_LEVEL:
            break
    else:
        return []
    low, high = np.quantile(survey_alpha, [0.025, 0.975]).tolist()
    before, after = (float(np.mean(columns["rho"])) for columns in (without_prior, draws))
    assert prior.mean is not None
    alphas = {"prior_mean": prior.mean, "survey_lower": low, "survey_upper": high}
    if 1 - after < _MIN_TAIL_RATIO * (1 - before):
        code = "pareto.prior_raises_threshold"
        return [make_diagnostic(code, (), survey_rank=before, fitted_rank=after, **alphas)]
    return [make_diagnostic("pareto.prior_conflict", (), **alphas)]


def check_external_conflict(draws: Columns, without_external: Columns) -> list[Diagnostic]:
    for name in ("gini", "top1_share", "mean"):
        survey_only, fitted = without_external[name], float(np.nanmedian(draws[name]))
        if not _EXTERNAL_LEVEL < np.mean(survey_only < fitted) < 1 - _EXTERNAL_LEVEL:
            values = {"survey_value": float(np.nanmedian(survey_only)), "fitted_value": fitted}
            return [make_diagnostic("pareto.external_conflict", (), measure=name, **values)]
    return []


def check_posterior(context: ParetoContext, draws: Columns) -> list[Diagnostic]:
    checks = (_check_threshold_bounds, _check_tail_shape, _check_bulk_misfit, _check_outliers)
    return [warning for check in checks for warning in check(context, draws)]


def check_finite_mean(probability: float) -> list[Diagnostic]:
    if probability < _MAX_INFINITE_MEAN_MASS:
        return []
    return [make_diagnostic("pareto.infinite_mean", probability=probability)]


def build_interval_notes(context: ParetoContext) -> list[Diagnostic]:
    notes = []
    if not context.adds_bulk_error:
        notes.append(make_diagnostic("pareto.bulk_error_omitted"))
    if context.bulk == "bernstein" and context.low < context.high:
        notes.append(make_diagnostic("pareto.bernstein_threshold_bias", ["h", "rho"]))
    is_bayesian = context.spec.sampler.method != "qml"
    if is_bayesian and context.data.effective_size < _MIN_EFFICIENCY * context.size:
        notes.append(make_diagnostic("pareto.sample_size_overstated"))
    return notes


def _check_threshold_bounds(context: ParetoContext, draws: Columns) -> list[Diagnostic]:
    if context.low == context.high:
        return []
    position = np.log(draws["h"] / context.low) / np.log(context.high / context.low)
    ends = {
        "lower": float(np.mean(position < _END_FRACTION)),
        "upper": float(np.mean(position > 1 - _END_FRACTION)),
    }
    if ends["upper"] > _MAX_END_MASS and context.bulk == "bernstein":
        return [make_diagnostic("pareto.bernstein_threshold_at_bound", mass=ends["upper"])]
    return [
        make_diagnostic("pareto.threshold_at_bound", bound=end, mass=mass)
        for end, mass in ends.items()
        if mass > _MAX_END_MASS
    ]


def _check_tail_shape(context: ParetoContext, draws: Columns) -> list[Diagnostic]:
    warnings = check_finite_mean(float(np.mean(draws["alpha"] <= 1)))
    min_alpha = context.form.prior.minimum
    if min_alpha and np.mean(draws["alpha"] < min_alpha + _ALPHA_MARGIN) > _MAX_END_MASS:
        warnings.append(make_diagnostic("pareto.alpha_at_lower_bound", min_alpha=min_alpha))
    if "beta" not in draws:
        return warnings
    if np.mean(draws["beta"] * _BETA_MARGIN > BETA_RANGE[1] * context.high) > _MAX_BETA_MASS:
        warnings.append(make_diagnostic("pareto.beta_at_upper_bound"))
    if np.mean(draws["beta"] / _BETA_MARGIN < BETA_RANGE[0] * context.low) > _MAX_BETA_MASS:
        warnings.append(make_diagnostic("pareto.beta_at_lower_bound"))
    return warnings


def _check_outliers(context: ParetoContext, draws: Columns) -> list[Diagnostic]:
    """Warn of extreme incomes, which the tail's likelihood nearly ignores since it uses logs."""
    if context.has_user_prior or context.has_external or not np.isfinite(draws["gini"]).all():
        return []
    fitted, highest = np.quantile(draws["gini"], [0.5, 0.999]).tolist()
    sample_gini = float(context.sample.gini)
    if sample_gini < max(highest, fitted + _MAX_GINI_DEFICIT):
        return []
    return [make_diagnostic("pareto.outliers", sample_gini=sample_gini, fitted_gini=fitted)]


def _check_bulk_misfit(context: ParetoContext, draws: Columns) -> list[Diagnostic]:
    if context.bulk not in _MISFIT_TOLERANCES:
        return []
    fitted, observed = 1 - draws["rho"].mean(), 1 - draws["share_below"].mean()
    error = np.sqrt(observed * (1 - observed) / context.data.effective_size)
    if abs(fitted - observed) < max(
        _MAX_Z_SCORE * error, _MISFIT_TOLERANCES[context.bulk] * observed
    ):
        return []
    code = f"pareto.{context.bulk}_bulk_misfit"
    return [make_diagnostic(code, fitted_share=float(fitted), sample_share=float(observed))]
