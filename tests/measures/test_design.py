from dataclasses import replace

import numpy as np
import pytest

from incomeabc.data.types import Design, Microdata
from incomeabc.errors import UnitError
from incomeabc.measures.design import compute_design_covariance


def make_design(n=30_000, strata=6, per_stratum=40, **options):
    """Build a shuffled design larger than one block, with a third of it outside the domain."""
    rng = np.random.default_rng(1)
    cluster = rng.permutation(np.arange(n) % (strata * per_stratum))
    member = np.flatnonzero(rng.random(n) < 0.67)
    names = tuple("ABCDEFGH"[:strata])
    design = Design(rng.lognormal(3, 0.5, n), cluster % strata, cluster, member, names, **options)
    values = rng.normal(size=(member.size, 2)) + np.sin(cluster[member, None] * [1, 2]) + 5
    return design, values


def compute_covariance(design, values):
    weight = design.weight[design.member]
    return compute_design_covariance(Microdata(np.ones(weight.size), weight, design=design), values)


def compute_stratum_covariances(design, values):
    """Compute the textbook sums, one stratum and cluster at a time."""
    weight = design.weight[design.member]
    full = np.zeros((design.weight.size, values.shape[1]))
    full[design.member] = values - np.average(values, axis=0, weights=weight)
    if design.calibration is not None:
        predictors = np.column_stack([np.ones(len(full)), design.calibration])
        root = np.sqrt(design.weight)[:, None]
        full -= predictors @ np.linalg.lstsq(predictors * root, full * root)[0]
    full *= design.weight[:, None] / weight.sum()
    parts = []
    for stratum in np.unique(design.stratum):
        clusters = np.unique(design.cluster[design.stratum == stratum])
        totals = np.array([full[design.cluster == cluster_id].sum(0) for cluster_id in clusters])
        parts.append(len(totals) * np.cov(totals.T) if len(totals) > 1 else totals.T @ totals)
    return np.array(parts)


def make_singleton_stratum(design, remedy):
    merged = np.unique(np.where(design.stratum == 2, -1, design.cluster), return_inverse=True)[1]
    return replace(design, cluster=merged, lonely=remedy)


def test_equal_weights_give_the_error_of_a_mean():
    values = np.random.default_rng(0).normal(size=(50, 3))
    actual = compute_design_covariance(Microdata(np.ones(50), np.full(50, 7.0)), values)
    np.testing.assert_allclose(actual, np.cov(values.T) / 50)


def test_a_domain_of_a_stratified_cluster_design():
    design, values = make_design()
    np.testing.assert_allclose(
        compute_covariance(design, values), compute_stratum_covariances(design, values).sum(0)
    )


def test_finite_population_correction_is_per_stratum():
    fraction = np.array([0, 0.1, 0.5, 1, 0.9, 0.3])
    design, values = make_design(sampling_fraction=fraction)
    expected = np.tensordot(1 - fraction, compute_stratum_covariances(design, values), 1)
    np.testing.assert_allclose(compute_covariance(design, values), expected)


def test_calibration_uses_residuals_with_redundant_variables():
    design, values = make_design()
    groups = design.cluster[:, None] % 4 == np.arange(4)
    predictors = np.column_stack([groups, 1e4 * np.sin(design.cluster), np.full(len(groups), 3.0)])
    calibrated = replace(design, calibration=predictors)
    actual = compute_covariance(calibrated, values)
    np.testing.assert_allclose(
        actual, compute_stratum_covariances(calibrated, values).sum(0), rtol=1e-6
    )
    assert actual[0, 0] < 0.5 * compute_covariance(design, values)[0, 0]


def test_singleton_stratum_error_lists_remedies():
    design, values = make_design()
    with pytest.raises(UnitError, match=r"stratum 'C' has a single.*centre.*average.*certainty"):
        compute_covariance(make_singleton_stratum(design, "fail"), values)


@pytest.mark.parametrize(
    ("remedy", "singleton_factor", "other_factor"),
    [("certainty", 0, 1), ("centre", 1, 1), ("average", 0, 6 / 5)],
)
def test_singleton_stratum_remedies(remedy, singleton_factor, other_factor):
    design, values = make_design()
    design = make_singleton_stratum(design, remedy)
    factors = np.where(np.arange(6) == 2, singleton_factor, other_factor)
    expected = np.tensordot(factors, compute_stratum_covariances(design, values), 1)
    np.testing.assert_allclose(compute_covariance(design, values), expected)


def test_design_without_variance_is_rejected():
    design, values = make_design(n=60, per_stratum=1, lonely="certainty")
    with pytest.raises(UnitError, match="each have a single cluster"):
        compute_covariance(design, values)
    design, values = make_design(n=60, per_stratum=2)
    member_indices = np.flatnonzero(design.cluster == 0)
    with pytest.raises(UnitError, match="in one cluster"):
        compute_covariance(replace(design, member=member_indices), values[: member_indices.size])
