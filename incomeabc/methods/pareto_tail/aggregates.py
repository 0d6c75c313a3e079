"""The result of a bulk-Pareto fit, with the aggregates that it stores for figures, new measures and
Tables 1 and 4 of Silva and Lubrano (2024). No record is stored.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize
from scipy.special import gammaincinv, log_ndtr, ndtr

from incomeabc.diagnostics.diagnostic import Diagnostic
from incomeabc.distributions.spliced import Columns, get_bulk_share, get_tail
from incomeabc.errors import UnitError
from incomeabc.measures.sample import Sample
from incomeabc.measures.summary import Quantity
from incomeabc.methods.common.plot_data import choose_plot_incomes
from incomeabc.methods.pareto_tail.bulk import Bernstein
from incomeabc.methods.pareto_tail.context import (
    MIN_RECORD_COUNT,
    PUBLISHED_RANGE,
    PUBLISHED_RANK,
    ParetoContext,
)
from incomeabc.methods.pareto_tail.diagnostics import build_interval_notes
from incomeabc.methods.pareto_tail.posterior import TIE_FACTOR, count_below
from incomeabc.models.pareto import compute_gamma_divergence
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.diagnostics import compute_interval
from incomeabc.results.details import (
    DensityCurve,
    FitDetails,
    GammaPrior,
    GroupMeans,
    SurvivalCurve,
    ThresholdPosterior,
    TruncatedDensities,
)
from incomeabc.results.posterior import SplicedPosterior
from incomeabc.results.records import FitResult

_MAX_GROUP_COUNT = 500
_PLOT_POINTS, _PLOT_DRAWS = 60, 1000
_RANKS = (np.arange(4000) + 0.5) / 4000
_BIN_COUNT, _POINT_COUNT = 40, 120


def build_tail_result(
    context: ParetoContext,
    method: str,
    rows: Sequence[Quantity],
    draws: Columns,
    diagnostics: Sequence[Diagnostic],
    *,
    converged: bool = True,
    stencil: dict[str, list[float]] | None = None,
    threshold: ThresholdPosterior | None = None,
    ginis_by_tail: Columns = frozendict(),
) -> FitResult:
    """Add the rows, notes and details of all bulk-Pareto methods. Only `qml` has a `stencil`."""
    prior, (errors, truncated) = context.form.prior, _fit_truncated_bulks(context)
    details = FitDetails(
        asymptotic=stencil is not None,
        parameters=("alpha", "beta", "h", "rho", "mu", "sigma"),
        alpha_prior=GammaPrior(
            shape=prior.shape, rate=prior.rate, known=prior.known, minimum=prior.minimum
        ),
        groups=_group_records(context.sample),
        bulk=context.bulk,
        bulk_error=context.adds_bulk_error,
        tail=context.spec.model.tail,
        continuous=context.spec.model.continuous,
        pareto_plot=_build_pareto_plot(context, draws),
        threshold=threshold,
        truncated=truncated,
        gini_densities=_estimate_gini_densities(ginis_by_tail),
    )
    return context.build_result(
        method,
        [*rows, *_compare_pareto1_fits(context), *errors],
        SplicedPosterior(effective_size=context.data.effective_size, stencil=stencil),
        [*context.notes, *build_interval_notes(context), *diagnostics],
        converged=converged,
        details=details,
    )


def _group_records(sample: Sample) -> GroupMeans:
    count = min(_MAX_GROUP_COUNT, sample.income.size // MIN_RECORD_COUNT)
    starts = np.arange(count) * sample.income.size // count
    shares = np.add.reduceat(sample.share, starts)
    means = np.add.reduceat(sample.share * sample.income, starts) / shares
    # A heap keeps its exact value, or rounding would put it below a poverty line set there.
    is_heap = sample.income[starts] == np.maximum.reduceat(sample.income, starts)
    means = np.where(is_heap, sample.income[starts], means)
    return GroupMeans(population_share=shares.tolist(), mean=means.tolist())


def _estimate_gini_densities(by_tail: Columns) -> dict[str, DensityCurve]:
    """Return a kernel density of the Gini for each tail, omitting those with a constant Gini."""
    densities = {}
    for tail, draws in by_tail.items():
        ginis = draws[np.isfinite(draws)]
        iqr = np.ptp(np.quantile(ginis, [0.25, 0.75])) if ginis.size >= MIN_RECORD_COUNT else 0.0
        if iqr < 1e-9:
            continue
        low, high = np.quantile(ginis, [0.002, 0.99]) + iqr * np.array([-0.5, 0.5])
        counts, edges = np.histogram(ginis, 2 * _PLOT_POINTS, (low, high))
        width = edges[1] - edges[0]
        density = gaussian_filter1d(counts / draws.size / width, iqr * ginis.size**-0.2 / width)
        densities[tail] = _to_curve(edges[1:] - width / 2, density)
    return densities


def _to_curve(points: Floats, density: Floats) -> DensityCurve:
    return DensityCurve(points=points.tolist(), density=density.tolist())


def _build_pareto_plot(context: ParetoContext, draws: Columns) -> SurvivalCurve:
    """Return the sample and fitted survival functions on an income grid, with a 95% band."""
    sample = context.sample
    income = choose_plot_incomes(sample.income, context.low, sample.income[-MIN_RECORD_COUNT - 1])
    thinned = {
        name: values[:: max(values.size // _PLOT_DRAWS, 1)] for name, values in draws.items()
    }
    observed = context.get_share_below(income)
    fitted = np.where(
        income[:, None] > thinned["h"],
        (1 - get_bulk_share(thinned)) * get_tail(thinned).survival(income[:, None]),
        1 - observed[:, None] * get_bulk_share(thinned) / thinned["share_below"],
    )
    lower, upper = np.quantile(fitted, [0.025, 0.975], axis=1).tolist()
    survival, mean = (1 - observed).tolist(), fitted.mean(axis=1).tolist()
    return SurvivalCurve(
        income=income.tolist(), sample=survival, fitted=mean, lower=lower, upper=upper
    )


def _compare_pareto1_fits(context: ParetoContext) -> list[Quantity]:
    """Return rows for both posteriors, which are gamma (footnote 3) and need no sampling."""
    income, prior = context.data.income, context.form.prior
    threshold = float(context.sample.quantile(np.array(PUBLISHED_RANK)))
    first = count_below(income, threshold)
    if threshold <= 0 or income.size - first < MIN_RECORD_COUNT:
        return []
    weight = context.weight[first:]
    without_prior = float(weight.sum()), float(weight @ np.log(income[first:] / threshold))
    rows = [_summarize_gamma("pareto1_alpha", *without_prior)]
    if prior.rate and context.has_user_prior:
        with_prior = without_prior[0] + prior.shape, without_prior[1] + prior.rate
        rows.append(_summarize_gamma("prior_alpha", prior.shape, prior.rate))
        rows.append(_summarize_gamma("pareto1_alpha_with_prior", *with_prior))
        rows.append(Quantity("pareto1_kl", compute_gamma_divergence(without_prior, with_prior)))
    return rows


def _summarize_gamma(name: str, shape: float, rate: float) -> Quantity:
    bounds = compute_interval(gammaincinv(shape, _RANKS) / rate)
    return Quantity(name, shape / rate, shape**0.5 / rate, *bounds)


def _fit_truncated_bulks(
    context: ParetoContext,
) -> tuple[list[Quantity], TruncatedDensities | None]:
    """Return each bulk's relative error in the share below the 95th percentile, and plot data.

    Both are fitted to the positive incomes. One that cannot be fitted is omitted.
    """
    data, weight = context.data, context.weight
    h, top = context.sample.quantile(np.array([PUBLISHED_RANK, PUBLISHED_RANGE[1]]))
    inside = slice(*count_below(data.income, np.array([0.0, h])))
    income, bulk_weight = data.income[inside], weight[inside]
    if income.size < _BIN_COUNT * MIN_RECORD_COUNT // 2 or income[0] == income[-1]:
        return [], None
    losses, share = weight[: inside.start].sum() / context.size, bulk_weight.sum() / context.size
    # Rounded, since the end would otherwise disclose one household's income.
    end = float(f"{h:.3g}")
    points = (np.arange(_POINT_COUNT) + 0.5) / _POINT_COUNT * end
    mu, sigma = _fit_truncated_lognormal(np.log(income / h), bulk_weight)
    z, below = (np.log(points / h) - mu) / sigma, ndtr(-mu / sigma)
    log_density = -(z**2) / 2 - np.log(np.sqrt(2 * np.pi) * sigma * points) - log_ndtr(-mu / sigma)
    fits = {"lognormal": (losses + (1 - losses) * below, np.exp(log_density))}
    with suppress(UnitError):
        degree = context.spec.model.bernstein_degree
        fitted = Bernstein(data.income, weight, top * TIE_FACTOR, degree)
        below, within = float(fitted.cdf(h)), np.clip(points, income[0], top)
        density = np.exp(fitted.log_density(within)) * (points >= income[0]) / (below - losses)
        fits = {"bernstein": (below, density)} | fits
    bin_weights = bulk_weight / bulk_weight.sum() * _BIN_COUNT / end
    heights, edges = np.histogram(income, _BIN_COUNT, (0, end), weights=bin_weights)
    rows = [
        Quantity(f"p95_error_{name}", float(abs(below / (losses + share) - 1)))
        for name, (below, _) in fits.items()
    ]
    curves = {name: _to_curve(points, density) for name, (_, density) in fits.items()}
    return rows, TruncatedDensities(edges=edges.tolist(), histogram=heights.tolist(), fitted=curves)


def _fit_truncated_lognormal(logs: Floats, weight: Floats) -> tuple[float, float]:
    """Return the μ and σ that maximise equation (6), for `logs` truncated above at zero."""
    mean = np.average(logs, weights=weight)
    variance = np.average((logs - mean) ** 2, weights=weight)

    def compute_loss(point: Floats) -> float:
        mu, sigma = point[0], np.exp(point[1])
        mean_square = variance + (mean - mu) ** 2
        return float(point[1] + mean_square / sigma**2 / 2 + log_ndtr(-mu / sigma))

    # With many tiny incomes the likelihood has no maximum, and tends to a power law.
    bounds = [(None, 50.0), (None, 3.0)]
    mu, log_sigma = minimize(compute_loss, [mean, np.log(variance) / 2], bounds=bounds, tol=1e-12).x
    return float(mu), float(np.exp(log_sigma))
