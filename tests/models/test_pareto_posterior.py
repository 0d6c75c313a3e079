"""The bulk-Pareto posterior and its samplers, against scipy and sums over the records."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from incomeabc.methods.pareto_tail import bulk as smooth
from incomeabc.methods.pareto_tail.bulk import Bernstein, BernsteinBulk, SmoothBulk
from incomeabc.methods.pareto_tail.gibbs import run_joint_moves, to_point
from incomeabc.methods.pareto_tail.grid import THRESHOLDS, build_adaptive_grid
from incomeabc.methods.pareto_tail.posterior import AlphaPrior, Point, SortedRecords, TailOptions
from incomeabc.numerics.diagnostics import compute_chain_ess

PRIOR = AlphaPrior(20.0, 8.0)


def simulate_records(n, degree, seed=1):
    rng = np.random.default_rng(seed)
    income = np.sort(stats.fisk(3.0, scale=20_000).rvs(n, random_state=rng))
    weight = rng.lognormal(0.0, 0.5, n)
    arguments = income, weight / weight.mean(), *np.quantile(income, [0.65, 0.97])
    return SortedRecords(*arguments, degree and BernsteinBulk(*arguments, degree))


def run_sampler(move, grid, size, **options):
    rng = np.random.default_rng(2)
    start = to_point(np.column_stack(grid.draw_points(1, rng))[0])
    points = to_point(move(grid, start, size, rng, **options))
    draws = points._asdict() | {"alpha": grid.posterior.draw_alpha(points, rng)}
    return draws | {"h": grid.posterior.sums.h[points.row]}


def compute_mc_error(draws):
    return draws.std() / np.sqrt(compute_chain_ess(draws[None]))


def test_tabulated_sums_equal_sums_over_the_records():
    records = simulate_records(50_000, None)
    sums = records.compute_sums(np.geomspace(records.low, records.high, 7))
    for row, h in enumerate(sums.h):
        income, weight = records.income[records.income > h], records.weight[records.income > h]
        assert sums.above[row] == pytest.approx(weight.sum())
        assert sums.hill[row] == pytest.approx(weight @ np.log(income / h), rel=1e-8)
        for beta in h * np.array([0.2, 1.0, 30.0]):
            actual = records.sum_log_excess(sums.series[row], np.log(beta))
            assert actual == pytest.approx(weight @ np.log1p((income - h) / beta), rel=1e-7)


def test_bernstein_recovers_a_density_and_its_cdf_is_its_integral():
    reference, n = stats.gamma(4.0, scale=5000, loc=-1500), 200_000
    income = reference.ppf((np.arange(n) + 0.5) / n)
    fitted = Bernstein(income, np.ones(n), reference.ppf(0.995), 15)
    points = reference.ppf([0.3, 0.65, 0.9, 0.99])
    assert np.exp(fitted.log_density(points)) == pytest.approx(reference.pdf(points), rel=2e-3)
    assert fitted.cdf(points) == pytest.approx(reference.cdf(points), abs=1e-4)
    area = integrate.quad(lambda x: np.exp(fitted.log_density(x)), points[0], points[-1])[0]
    assert np.ptp(fitted.cdf(points)) == pytest.approx(area, abs=1e-7)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("has_beta", [False, True])
def test_lognormal_posterior_is_the_weighted_likelihood_times_the_prior(has_beta, continuous):
    records = simulate_records(500, None)
    prior = AlphaPrior() if continuous and not has_beta else PRIOR
    grid = build_adaptive_grid(records, TailOptions(has_beta, continuous, prior))
    gaps = []
    for row, beta, mu, sigma, alpha in [(5, 3e4, 9.9, 0.5, 2.0), (300, 9e4, 9.8, 0.7, 3.5)]:
        point = Point(row, np.log(beta), mu - records.log_centre, np.log(sigma))
        h, bulk = grid.posterior.sums.h[row], stats.lognorm(sigma, scale=np.exp(mu))
        beta = beta if has_beta else h
        alpha = beta * bulk.pdf(h) / bulk.sf(h) if continuous else alpha
        upper = bulk.logsf(h) + stats.lomax(alpha, h, beta).logpdf(records.income)
        terms = np.where(records.income <= h, bulk.logpdf(records.income), upper)
        log_prior = (
            prior.shape * np.log(alpha) - prior.rate * alpha + np.log(np.diff(grid.edges)[row])
        )
        gaps.append(grid.posterior.log_density(point, alpha) - records.weight @ terms - log_prior)
    assert gaps == pytest.approx([0, 0], abs=1e-5)


@pytest.fixture(scope="module")
def exact():
    """Posterior moments by brute force: every record at every (h, β), with α integrated out."""
    records = simulate_records(400, 6)
    grid = build_adaptive_grid(records, TailOptions(prior=PRIOR))
    log_beta, thresholds = np.linspace(*records.log_beta_range, 300), grid.posterior.sums.h
    log_densities, shapes, rates = [], [], []
    for h, width in zip(thresholds, np.diff(grid.edges), strict=True):
        is_above = records.income > h
        count = records.weight[is_above].sum()
        excess = (
            np.log1p((records.income[is_above] - h) / np.exp(log_beta)[:, None])
            @ records.weight[is_above]
        )
        bulk = records.weight[~is_above] @ records.bulk.density.log_density(
            records.income[~is_above]
        )
        bulk += count * np.log(1 - records.bulk.density.cdf(h)) + np.log(width)
        shapes.append([PRIOR.shape + count])
        rates.append(PRIOR.rate + excess)
        integral = special.gammaln(shapes[-1]) - shapes[-1] * np.log(rates[-1])
        log_densities.append(bulk - count * log_beta - excess + integral)
    mass, shapes, rates = special.softmax(log_densities), np.array(shapes), np.array(rates)
    moments = {("alpha", 1): shapes / rates, ("alpha", 2): shapes * (shapes + 1) / rates**2}
    for power in (1, 2):
        moments |= {
            ("h", power): thresholds[:, None] ** power,
            ("log_beta", power): log_beta**power,
        }
    return grid, {key: (mass * values).sum() for key, values in moments.items()}


@pytest.mark.parametrize(
    ("move", "size", "options"),
    [(run_joint_moves, 100_000, {})],
    ids=["auto"],
)
def test_draws_match_the_exact_grid_posterior(exact, move, size, options):
    grid, moments = exact
    draws = run_sampler(move, grid, size, **options)
    for (name, power), expected in moments.items():
        values = draws[name] ** power
        assert abs(values.mean() - expected) < 4 * compute_mc_error(values), (name, power)


def test_grid_refines_around_sharp_threshold_and_preserves_range():
    income = np.sort(np.random.default_rng(3).lognormal(0.0, 0.5, 50_000))
    income = np.where(income < 2, income, 2 + 6 * (income - 2))
    grid = build_adaptive_grid(
        SortedRecords(income, np.ones(income.size), 1.2, 6.0, None), TailOptions()
    )
    mass = grid.mass.sum(axis=1)
    assert grid.rows.size > THRESHOLDS and mass.max() < 0.02
    assert grid.edges[[0, -1]] == pytest.approx([1.2, 6.0])
    assert mass @ grid.posterior.sums.h == pytest.approx(2, abs=1e-3)


def test_smooth_bulk_matches_marginal_likelihood():
    records = simulate_records(2000, None)
    income, weight = records.income, records.weight
    bulk = SmoothBulk(income, weight, records.low, records.high)
    start, end = bulk._edges[[0, -1]]
    logs, sds, gaps = np.log(income), smooth._PRIOR_SD, []

    def compute_basis(points):
        return (
            np.polynomial.chebyshev.chebvander((2 * points - start - end) / (end - start), 6) * sds
        )

    for h in np.geomspace(records.low, records.high, 4):
        inside = (logs > start) & (income <= h)
        nodes = start + (np.arange(4000) + 0.5) / 4000 * (np.log(h) - start)
        at_risk = (logs > nodes[:, None]) @ weight * (nodes[1] - nodes[0])
        level = np.log(weight[inside].sum() / at_risk.sum())

        def compute_loss(z, inside=inside, nodes=nodes, at_risk=at_risk, level=level):
            events = weight[inside] @ (level + compute_basis(logs[inside]) @ z - logs[inside])
            return at_risk @ np.exp(level + compute_basis(nodes) @ z) - events + z @ z / 2

        best = optimize.minimize(compute_loss, np.zeros(7))
        expected = at_risk * np.exp(level + compute_basis(nodes) @ best.x)
        information = (compute_basis(nodes).T * expected) @ compute_basis(nodes) + np.eye(7)
        evidence = -best.fun - np.linalg.slogdet(information)[1] / 2
        gaps.append(bulk.compute_log_factors(np.array([h]))[0, 0] - evidence)
    assert np.ptp(gaps) < 0.1
