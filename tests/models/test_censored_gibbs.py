"""Each Gibbs step against an independent implementation of its conditional distribution."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import incomeabc
from incomeabc.data.load import load_dataset
from incomeabc.methods.censored import arrays, parameters
from incomeabc.methods.censored.gibbs import Gibbs
from incomeabc.methods.censored.model import WealthModel
from incomeabc.spec.load import load_spec
from tests.censored_surveys import load_survey

MEAN = np.array([1.0, 0.2, 0.6])
COVARIANCE = np.array([[1.0, 0.4, -0.2], [0.4, 1.5, 0.3], [-0.2, 0.3, 0.6]])
SIGNIFICANCE_LEVEL = 1e-4


def sample_amounts(tmp_path, components, constraints):
    """Return draws at known parameters: the final states of 4,000 identical households."""
    data = {"components": dict(zip("abc", components, strict=True)), "constraints": constraints}
    unit = load_survey(tmp_path, {"x": np.ones(4000), "y": np.ones(4000)}, data)[1]
    gibbs = Gibbs(WealthModel(unit.data, is_weak=True), np.random.default_rng(1))
    gibbs.chain.means[0], gibbs.chain.precision[0] = MEAN, np.linalg.inv(COVARIANCE)
    for _ in range(150):
        gibbs.draw_amounts()
    return gibbs.chain.amount.T


def compute_density(amounts):
    return stats.multivariate_normal(MEAN, COVARIANCE).pdf(np.log(amounts)) / amounts.prod(-1)


def assert_matches_density(draws, grid, mass):
    cumulative = np.cumsum(mass) / mass.sum()
    edges = grid + (grid[1] - grid[0]) / 2
    assert (
        stats.kstest(draws, lambda x: np.interp(x, edges, cumulative)).pvalue > SIGNIFICANCE_LEVEL
    )


@pytest.mark.parametrize("total", [(4, 12), (8, 8.2)])
def test_amounts_follow_constrained_lognormal(tmp_path, total):
    constraints = {
        "total": {"lower": total[0], "upper": total[1]},
        "gap": {"sum": {"a": 0.8, "c": -1}, "upper": 2},
    }
    amounts = sample_amounts(tmp_path, [{"lower": 1}, {}, {"lower": 0.5, "upper": 4}], constraints)
    unconstrained = np.exp(
        np.random.default_rng(2).multivariate_normal(MEAN, COVARIANCE, 1_000_000)
    )
    a, _, c = unconstrained.T
    allowed = (a > 1) & (c > 0.5) & (c < 4) & (0.8 * a - c < 2)
    expected = unconstrained[
        allowed & (unconstrained.sum(1) > total[0]) & (unconstrained.sum(1) < total[1])
    ]
    assert stats.ks_2samp(amounts, expected).pvalue.min() > SIGNIFICANCE_LEVEL


def test_amounts_follow_density_under_exact_total(tmp_path):
    amounts = sample_amounts(tmp_path, [{}, {}, {"upper": 5}], {"total": {"amount": 10}})
    np.testing.assert_allclose(amounts.sum(1), 10, rtol=1e-12)
    grid = (np.arange(800) + 0.5) / 80
    a, b = np.meshgrid(grid, grid, indexing="ij")
    c = 10 - a - b
    mass = compute_density(np.stack([a, b, np.maximum(c, 1e-9)], -1)) * (c < 5)
    assert_matches_density(amounts[:, 0], grid, mass.sum(1))
    assert_matches_density(amounts[:, 1], grid, mass.sum(0))


def test_sparse_and_dense_constraints_give_same_draws(tmp_path, project, monkeypatch):
    path, configs = tmp_path / "survey.parquet", project / "configs"
    incomeabc.simulate(configs / "wealth_survey_simulate.yaml", path, set=["simulate.n=600"])
    spec = load_spec(configs / "wealth_survey.yaml", [f"data.path={path}"]).spec
    model, amounts = WealthModel(load_dataset(spec).units[0].data, is_weak=True), []
    for common in (0.0, 2.0):
        monkeypatch.setattr(arrays, "_COMMON_SHARE", common)
        amounts.append(Gibbs(model, np.random.default_rng(1)).chain.amount)
    assert amounts[0] == pytest.approx(amounts[1], rel=1e-6)


def test_draws_satisfy_all_constraints(tmp_path, project):
    path, configs = tmp_path / "survey.parquet", project / "configs"
    settings = ["simulate.n=600", "simulate.censored.tax_threshold=250000"]
    survey = incomeabc.simulate(configs / "wealth_survey_simulate.yaml", path, set=settings)
    deductions = {"taxed_with_business.lower": "", "untaxed.upper": ""}
    deductions["taxed_with_ceiling.lower"] = " - business_ceiling"
    settings = [
        f"data.constraints.{key}=250000 + debt{deduction}" for key, deduction in deductions.items()
    ]
    spec = load_spec(configs / "wealth_survey.yaml", [*settings, f"data.path={path}"]).spec
    data = load_dataset(spec).units[0].data
    survey = survey[data.labels["household"].astype(int) - 1]
    names = [*data.components, "total"]
    lower = survey.select(pl.col(f"{n}_lower").fill_null(0) for n in names).to_numpy().T
    upper = survey.select(pl.col(f"{n}_upper").fill_null(5e7) for n in names).to_numpy().T
    taxed, debt, ceiling = survey["taxed", "debt", "business_ceiling"].to_numpy().T
    gibbs, before = Gibbs(WealthModel(data, is_weak=True), np.random.default_rng(1)), data.start.T
    moves = np.zeros(before.shape)
    for _ in range(1000):
        gibbs.run_iteration()
        w = gibbs.chain.amount.copy()
        assert (w >= lower[:5]).all() and (w <= upper[:5]).all() and (w[data.owned.T] > 0).all()
        assert (w.sum(0) >= lower[5] - 1e-6).all() and (w.sum(0) <= upper[5] + 1e-6).all()
        min_taxable = w[0] + 0.8 * w[1] + w[2] - debt
        max_taxable = min_taxable + np.minimum(w[3], ceiling) + w[4]
        assert np.where(taxed, max_taxable >= 250_000 - 1e-6, min_taxable <= 250_000 + 1e-6).all()
        moves, before = moves + (w != before), w
    assert moves[gibbs.unknown].min() > 100


def build_uncensored_sampler(tmp_path, is_weak, owns_b):
    rng, n = np.random.default_rng(3), owns_b.size
    x = rng.normal(size=n) + 2 * owns_b
    logs = rng.multivariate_normal(MEAN[:2], COVARIANCE[:2, :2], n) + np.outer(x, [0.5, -1])
    columns = {"a": np.exp(logs[:, 0]), "b": np.exp(logs[:, 1]) * owns_b, "x": x}
    data = {"components": {"a": {"amount": "a"}, "b": {"amount": "b"}}, "covariates": "x"}
    model = WealthModel(load_survey(tmp_path, columns, data)[1].data, is_weak=is_weak)
    return model, Gibbs(model, rng)


def test_published_prior_gives_conjugate_posterior(tmp_path):
    model, gibbs = build_uncensored_sampler(tmp_path, False, np.ones(30))
    draws = []
    for _ in range(4000 * 3):
        gibbs.run_iteration()
        draws.append(
            [getattr(gibbs.chain, name).copy() for name in ("slopes", "means", "precision")]
        )
    actual = model.compute_parameters(
        *(np.array(values[::3]) for values in zip(*draws, strict=True))
    )
    x, logs = model.data.covariates[0].values[0], np.log(model.data.start)
    for name, y in zip("ab", logs.T, strict=True):
        line = stats.linregress(x, y)
        squares = np.sum((y - line.intercept - line.slope * x) ** 2)
        # Degrees of freedom: 30 households, minus two coefficients and the other component.
        marginals = {
            f"slope[{name}:x]": stats.t(27, line.slope, line.stderr * np.sqrt(28 / 27)),
            f"intercept[{name}|a+b]": stats.t(27, y.mean(), np.sqrt(squares / 27 / 30)),
        }
        for key, marginal in marginals.items():
            assert stats.kstest(actual[key], marginal.cdf).pvalue > SIGNIFICANCE_LEVEL, key
        variance = actual[f"sigma[{name}|a+b]"] ** 2
        assert stats.kstest(squares / variance, stats.chi2(27).cdf).pvalue > SIGNIFICANCE_LEVEL


def test_coefficients_under_the_weak_prior_match_dense_least_squares(tmp_path):
    model, gibbs = build_uncensored_sampler(tmp_path, True, np.arange(12) < 3)
    chain, owns_b = gibbs.chain, model.data.owned[:, 1]
    chain.precision[0, 0, 0], chain.precision[1] = 0.7, np.linalg.inv(COVARIANCE[:2, :2])
    x = model.data.covariates[0].values[0]
    x_a, x_b = (x - x.mean()) / x.std(), (x - x[owns_b].mean()) / x[owns_b].std()
    # Two slopes; then the intercepts of a alone, and of a and b together.
    precision = np.diag([2.5**-2, 2.5**-2, 1, 1, 1])
    linear_term = np.r_[0, 0, chain.centre[[0, 0, 1]]]
    for i, both in enumerate(owns_b.astype(int)):
        rows = np.array([[x_a[i], 0, 1 - both, both, 0], [0, x_b[i], 0, 0, 1]])[: 1 + both]
        weight = chain.precision[both, : 1 + both, : 1 + both]
        precision += rows.T @ weight @ rows
        linear_term += rows.T @ weight @ chain.latent[: 1 + both, i]
    centres = [(x_a[~owns_b].mean(), 0), (x_a[owns_b].mean(), 0), (0, 0)]
    draws = []
    for _ in range(5000):
        parameters.draw_coefficients(model.regression, chain, gibbs._work)
        draws.append(np.r_[chain.slopes, chain.means.ravel()[[0, 2, 3]] - centres @ chain.slopes])
    whitened = (draws - np.linalg.solve(precision, linear_term)) @ np.linalg.cholesky(precision)
    assert np.abs(whitened.mean(0)).max() < 4 / np.sqrt(5000)
    assert np.abs(np.cov(whitened.T) - np.eye(5)).max() < 4 * np.sqrt(2 / 5000)
