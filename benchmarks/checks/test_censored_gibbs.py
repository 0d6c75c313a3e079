"""Long runs of the censored survey's Gibbs steps."""

import numpy as np
from scipy import stats

from tests.models.test_censored_gibbs import (
    SIGNIFICANCE_LEVEL,
    assert_matches_density,
    build_uncensored_sampler,
    compute_density,
    sample_amounts,
)


def test_amounts_follow_density_under_two_equality_constraints(tmp_path):
    constraints = {"total": {"amount": 10}, "part": {"sum": {"a": 1, "b": 0.5}, "amount": 4}}
    amounts = sample_amounts(tmp_path, [{}, {}, {}], constraints)
    np.testing.assert_allclose(amounts @ [1, 0.5, 0], 4, rtol=1e-12)
    a = (np.arange(4000) + 0.5) / 1000
    assert_matches_density(
        amounts[:, 0], a, compute_density(np.column_stack([a, 8 - 2 * a, 2 + a]))
    )


def test_weak_prior_is_invariant_under_gibbs_updates(tmp_path):
    """Geweke's (2004) test: parameters from the prior, data given them, and then sweeps."""
    model, gibbs = build_uncensored_sampler(tmp_path, True, np.arange(12) < 3)
    chain, regression, rng = gibbs.chain, model.regression, np.random.default_rng(4)
    before, after = [], []
    for _ in range(2000):
        chain.centre[:], chain.variance[:] = (
            rng.normal(regression.log_scale, 10),
            rng.exponential(4, 2),
        )
        chain.slopes[:] = rng.normal(0, 2.5, 2)
        chain.fitted[:] = chain.slopes[:, None] * regression.within
        for index, (size, rows) in enumerate([(1, slice(0, 9)), (2, slice(9, 12))]):
            root = rng.normal(size=(size + 6, size)) / np.sqrt(5 * chain.variance[:size])
            chain.precision[index, :size, :size] = root.T @ root
            explained = (regression.between[index] * chain.slopes)[:size]
            chain.means[index, :size] = rng.normal(chain.centre[:size] + explained)
            noise = rng.normal(size=(size, rows.stop - rows.start))
            noise = np.linalg.solve(np.linalg.cholesky(root.T @ root).T, noise)
            chain.latent[:size, rows] = (
                chain.means[index, :size, None] + chain.fitted[:size, rows] + noise
            )
        for samples in (before, after):
            relative = chain.precision[1] * np.sqrt(np.outer(chain.variance, chain.variance))
            gap = chain.means[1] - chain.centre
            samples.append(np.r_[chain.variance, chain.slopes, relative.ravel(), gap])
            for _ in range(3):
                gibbs.run_iteration()
    assert stats.ks_2samp(before, after).pvalue.min() > SIGNIFICANCE_LEVEL
