"""Standard estimators for published tables. All but the World Bank's use only SciPy."""

import numpy as np
from scipy import interpolate, optimize, special

from incomeabc.distributions.lorenz_curves import LorenzFit
from incomeabc.measures.catalogue import parse_measure
from incomeabc.methods.common.tables import describe_data

LOGITS = np.linspace(-20, 20, 801)
RANKS = special.expit(LOGITS)


def compute_gb2_lorenz(ranks, a, p, q):
    return special.betainc(p + 1 / a, q - 1 / a, special.betaincinv(p, q, ranks))


def compute_gb2_measures(a, b, p, q, line):
    area = np.trapezoid(compute_gb2_lorenz(RANKS, a, p, q) * RANKS * (1 - RANKS), LOGITS)
    mean = b * special.beta(p + 1 / a, q - 1 / a) / special.beta(p, q)
    return {
        "gini": 1 - 2 * area,
        "mean": mean,
        "median": b * np.exp(special.logit(special.betaincinv(p, q, 0.5)) / a),
        "mld": np.log(mean / b) - (special.digamma(p) - special.digamma(q)) / a,
        "top1_share": 1 - compute_gb2_lorenz(0.99, a, p, q),
        "top5_share": 1 - compute_gb2_lorenz(0.95, a, p, q),
        "headcount": special.betainc(p, q, special.expit(a * np.log((line or np.nan) / b))),
    }


def _constrain_shapes(x):
    """Map unconstrained `x` to GB2 shapes with a finite mean."""
    a, p, excess = np.exp(np.clip(x[:3], -5, 5))
    return a, p, excess + 1 / a


def fit_gb2_least_squares(groups, line):
    ranks, shares = groups.ranks[:-1], np.cumsum(groups.income_share)[:-1]
    best = optimize.least_squares(
        lambda x: compute_gb2_lorenz(ranks, *_constrain_shapes(x)) - shares,
        [1.0, 0.0, 0.0],
        method="lm",
    )
    a, p, q = _constrain_shapes(best.x)
    b = groups.overall_mean * special.beta(p, q) / special.beta(p + 1 / a, q - 1 / a)
    return compute_gb2_measures(a, b, p, q, line)


def fit_world_bank(groups, line):
    names = ("gini", "median", "top1_share", "top5_share", "headcount")
    choice = LorenzFit.from_description("world-bank", describe_data(groups))
    rows = choice.estimate_measures([parse_measure(name) for name in names], line)
    mld = choice.select_inequality_curve().compute_coarse_mld()
    return {name: row.estimate for name, row in rows.items()} | {"mld": mld}


def fit_gb2_multinomial(brackets, line):
    shares, log_bounds = brackets.population_share, np.log(brackets.bounds[1:-1])

    def compute_deviance_residuals(x):
        a, p, q = _constrain_shapes(x)
        below = special.betainc(p, q, special.expit(a * (log_bounds - x[3])))
        fitted = np.maximum(np.diff(below, prepend=0.0, append=1.0), 1e-300)
        return np.sign(shares - fitted) * np.sqrt(np.abs(special.kl_div(shares, fitted)))

    middle = np.interp(0.5, np.cumsum(shares)[:-1], log_bounds)
    x = optimize.least_squares(compute_deviance_residuals, [0.7, 0.0, 0.0, middle], method="lm").x
    a, p, q = _constrain_shapes(x)
    return compute_gb2_measures(a, np.exp(x[3]), p, q, line)


def fit_mean_matched_steps(brackets, line):
    """Fit a density that is uniform within brackets.

    The top bracket's width matches the mean; if no width does, the bounds are scaled down.
    """
    shares, edges, mean = brackets.population_share, brackets.bounds.copy(), brackets.overall_mean
    edges[-1] = edges[-2]
    min_mean = shares @ (edges[:-1] + edges[1:]) / 2
    if mean > min_mean and shares[-1] > 0:
        edges[-1] += 2 * (mean - min_mean) / shares[-1]
    else:
        edges *= mean / min_mean
    amounts = shares * (edges[:-1] + edges[1:]) / 2
    area = shares @ (np.cumsum(amounts) - amounts / 2 - shares * np.diff(edges) / 12)
    median = np.interp(0.5, np.r_[0, np.cumsum(shares)], edges)
    return {"gini": 1 - 2 * area / mean, "median": median, "mean": mean}


def interpolate_pareto_top_shares(groups, ranks):
    """Interpolate top shares from thresholds and means, as gpinter does (Blanchet, Fournier and
    Piketty, 2022).

    Minus the log of the top share is a quintic spline in x = −log(1 − rank), with a continuous
    third derivative that is zero at the first knot. A generalised Pareto distribution extrapolates
    it. Their correction for quantiles that decrease between two knots is omitted.
    """
    knots = groups.ranks[:-1]
    above = 1 - np.cumsum(groups.income_share)[:-1]
    x, slopes = -np.log1p(-knots), (1 - knots) * groups.upper / groups.overall_mean / above
    last_curvature = (slopes[-1] - slopes[-2]) / (x[-1] - x[-2])

    def build_spline(curvatures):
        return interpolate.BPoly.from_derivatives(x, np.c_[-np.log(above), slopes, curvatures])

    def compute_jumps(curvatures):
        third = build_spline(np.r_[curvatures, last_curvature]).derivative(3).c
        return third[0] - np.r_[0.0, third[-1, :-1]]

    offset = compute_jumps(np.zeros(x.size - 1))
    rates = np.array([compute_jumps(basis) - offset for basis in np.eye(x.size - 1)]).T
    curvatures = np.r_[np.linalg.solve(rates, -offset), last_curvature]
    curvatures = np.maximum(curvatures, -slopes * (1 - slopes))
    # In units of the last threshold, the tail's scale and mean excess determine its shape.
    excess, scale = 1 / slopes[-1] - 1, 1 - slopes[-1] + curvatures[-1] / slopes[-1]
    scale = scale if scale > 0 else 1 - slopes[-1]
    shape, survival = 1 - scale / excess, (1 - ranks) / (1 - knots[-1])
    top_mean = 1 + scale / shape * (survival**-shape / (1 - shape) - 1)
    inside = np.exp(-build_spline(curvatures)(-np.log1p(-np.minimum(ranks, knots[-1]))))
    return np.where(survival < 1, above[-1] * survival * top_mean * slopes[-1], inside)


_SHARE_METHODS = {"GB2 least squares": fit_gb2_least_squares, "World Bank curves": fit_world_bank}
REFERENCE_METHODS = {
    "deciles": _SHARE_METHODS,
    "quintiles": _SHARE_METHODS,
    "top-shares": _SHARE_METHODS,
    "counts": {"multinomial GB2": fit_gb2_multinomial},
    "counts-and-mean": {"mean-matched steps": fit_mean_matched_steps},
}
