"""Reference implementations from scipy or closed forms, sharing no code with the package."""

from functools import cached_property

import numpy as np
from scipy import integrate, optimize, special, stats

EXAMPLES = {
    "gb2": {"a": 2.3, "b": 100.0, "p": 1.75, "q": 1.25},
    "singh-maddala": {"a": 2.3, "b": 100.0, "q": 1.6},
    "dagum": {"a": 3.2, "b": 100.0, "p": 0.7},
    "beta2": {"b": 100.0, "p": 4.0, "q": 4.5},
    "fisk": {"a": 3.1, "b": 100.0},
    "gb": {"a": 1.5, "b": 100.0, "p": 1.7, "q": 1.7, "c": 0.9},
    "gb1": {"a": 1.2, "b": 900.0, "p": 2.0, "q": 15.0},
    "generalized-gamma": {"a": 0.8, "b": 20.0, "p": 4.0},
    "gamma": {"b": 40.0, "p": 2.5},
    "weibull": {"a": 1.6, "b": 100.0},
    "lognormal": {"mu": 4.6, "sigma": 0.65},
    "dpln": {"mu": 4.6, "sigma": 0.4, "alpha": 3.0, "beta": 2.0},
}


class GeneralisedBeta:
    def __init__(self, a=1.0, b=1.0, p=1.0, q=1.0, c=1.0):
        self.a, self.b, self.p, self.q, self.c = a, b, p, q, c

    def ppf(self, u):
        z, rest = special.betaincinv(self.p, self.q, u), special.betainccinv(self.q, self.p, u)
        return self.b * (z / (rest + (1 - self.c) * z)) ** (1 / self.a)

    def cdf(self, y):
        power = (y / self.b) ** self.a
        return special.betainc(self.p, self.q, np.minimum(power / (1 + self.c * power), 1))

    def pdf(self, y):
        a, b, p, q, c = self.a, self.b, self.p, self.q, self.c
        power = (y / b) ** a
        top = a * power**p * np.maximum(1 - (1 - c) * power, 0) ** (q - 1)
        return top / (y * special.beta(p, q) * (1 + c * power) ** (p + q))


class DoubleParetoLognormal:
    """The density and CDF by numerical convolution of a normal and an asymmetric Laplace."""

    def __init__(self, mu, sigma, alpha, beta):
        self.normal, self.alpha, self.beta = stats.norm(mu, sigma), alpha, beta

    def _integrate_mixture(self, function, y):
        def integrate_side(rate, sign):
            return integrate.quad_vec(
                lambda e: np.exp(-rate * e) * function(np.log(y) - sign * e), 0, 40, epsrel=1e-11
            )[0]

        scale = self.alpha * self.beta / (self.alpha + self.beta)
        return scale * (integrate_side(self.alpha, 1) + integrate_side(self.beta, -1))

    def cdf(self, y):
        return self._integrate_mixture(self.normal.cdf, y)

    def pdf(self, y):
        return self._integrate_mixture(self.normal.pdf, y) / y


def make_family(name, **values):
    if name == "lognormal":
        return stats.lognorm(values["sigma"], scale=np.exp(values["mu"]))
    if name == "dpln":
        return DoubleParetoLognormal(**values)
    if name in ("generalized-gamma", "gamma", "weibull"):
        return stats.gengamma(values.get("p", 1.0), values.get("a", 1.0), scale=values["b"])
    return GeneralisedBeta(**({"c": 0.0} if name == "gb1" else {}), **values)


class ReferenceSurvey:
    """A direct implementation of Silva's (2023) section 3, for a GB2 population."""

    def __init__(self, misreporting, nonresponse, values):
        self.misreporting, self.nonresponse, self.values = misreporting, nonresponse, values
        self.family = GeneralisedBeta(*(values[name] for name in "abpq"))

    def compute_true_income(self, rank):
        y, v = self.family.ppf(rank), self.values
        if self.misreporting != "pareto-replacing":
            return y
        growth = (((1 - rank) / (1 - v["p_bar"])) ** -v["gpd_zeta"] - 1) / v["gpd_zeta"]
        pareto = self.family.ppf(v["p_bar"]) + v["gpd_sigma"] * growth
        return np.where(rank > v["p_bar"], np.maximum(pareto, y), y)

    def compute_reported_income(self, rank):
        y, v = self.family.ppf(rank), self.values
        if self.misreporting == "lpu":
            return y - v["delta"] * np.maximum(y - self.family.ppf(v["p_bar"]), 0)
        if self.misreporting == "piecewise-linear":
            rises = (v[f"slope{k}"] * np.maximum(rank - v[f"p_bar{k}"], 0) for k in (1, 2))
            return y / (1 + sum(rises))
        return np.minimum(y, v["top_code"]) if self.misreporting == "top-coding" else y

    def compute_response_probability(self, rank):
        v = self.values
        if self.nonresponse == "none":
            return np.ones_like(rank)
        if self.nonresponse == "truncation":
            return 1.0 * (rank <= v["t"])
        y = self.compute_true_income(rank)
        if self.nonresponse == "income-proportional":
            return np.where(
                rank > v["t"], (y / self.compute_true_income(v["t"])) ** -v["gamma1"], 1.0
            )
        return special.expit(v["gamma0"] - v["gamma1"] * np.log(y / v["reference_income"]))

    @cached_property
    def response_rate(self):
        return self.integrate_response(1.0)

    def integrate_response(self, rank):
        kinks = [v for name, v in self.values.items() if name[:2] in ("t", "p_") and v < rank]
        return integrate.quad(
            self.compute_response_probability, 0, rank, points=kinks or None, epsabs=1e-10
        )[0]

    def find_rank(self, y):
        return optimize.brentq(
            lambda rank: self.compute_reported_income(rank) - y, 1e-9, 1 - 1e-9, xtol=1e-14
        )

    def cdf(self, y):
        return self.integrate_response(self.find_rank(y)) / self.response_rate

    def pdf(self, y):
        """Equation (1)."""
        rank, step = self.find_rank(y), 1e-7
        slope = (
            self.compute_reported_income(rank + step) - self.compute_reported_income(rank - step)
        ) / (2 * step)
        return self.compute_response_probability(rank) / slope / self.response_rate

    def sample(self, n, rng):
        rank = rng.random(3 * n)
        return self.compute_reported_income(
            rank[rng.random(3 * n) < self.compute_response_probability(rank)][:n]
        )


MECHANISMS = {
    "none": {},
    "lpu": {"p_bar": 0.6, "delta": 0.3},
    "piecewise-linear": {"p_bar1": 0.55, "slope1": 0.4, "p_bar2": 0.9, "slope2": 2.0},
    "pareto-replacing": {"p_bar": 0.9, "gpd_sigma": 150.0, "gpd_zeta": 0.4},
    "top-coding": {"top_code": 330.0},
    "truncation": {"t": 0.98},
    "income-proportional": {"t": 0.85, "gamma1": 1.5},
    "logistic": {"gamma0": 1.2, "gamma1": 0.9, "reference_income": 120.0},
}
