"""The design effect in fits with a record-level likelihood."""

import numpy as np
import polars as pl
import pytest

from tests.clustered_surveys import fit_frame, get_quantities, simulate_clustered_survey
from tests.methods import test_design_effect as fast_tests
from tests.methods.test_design_effect import FISK


@pytest.mark.parametrize(
    "spec",
    [{"model": FISK, "sampler": {"likelihood": "micro"}}],
)
def test_duplicates_within_cluster_do_not_change_intervals_or_evidence(spec):
    fast_tests.test_copies_within_a_cluster_do_not_shorten_intervals_or_add_evidence(spec)


@pytest.mark.parametrize(
    ("sampler", "message"),
    [({"likelihood": "micro"}, "intervals for the mean, quantiles and poverty should be")],
)
def test_intervals_too_narrow_for_design_warn(sampler, message):
    fast_tests.test_method_that_ignores_design_warns(sampler, message)


def test_a_model_mixes_imputations_that_have_replicate_weights():
    households = simulate_clustered_survey(400, 1, 0.0).with_columns(group=pl.col("psu") % 100)
    replicate_weights = {f"r{k}": pl.col("w") * (pl.col("group") != k) for k in range(100)}
    persons = pl.concat([households.with_columns(**replicate_weights)] * 4)
    logs = np.array([-0.04, 0.0, 0.04])
    copies = [
        persons.with_columns(y=pl.col("y") * np.exp(log_shift), m=m)
        for m, log_shift in enumerate(logs, 1)
    ]
    spec = {"model": {"distribution": "lognormal"}, "sampler": {"likelihood": "micro"}}
    data = {"imputation": "m", "replicates": {"columns": "r*", "method": "jackknife"}}
    mixed, single = (
        get_quantities(fit_frame(pl.concat(copies), data=data, **spec)),
        get_quantities(fit_frame(households, **spec)),
    )
    assert mixed["mu"].sd == pytest.approx(np.sqrt(single["mu"].sd ** 2 + logs.var()), rel=0.1)
