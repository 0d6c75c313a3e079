"""Long chains on posteriors that are hard to sample."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from incomeabc.data.types import Groups
from tests.fitting import InProcessFit
from tests.methods import test_interval_ranges as fast_tests
from tests.methods.test_interval_ranges import EDGES, assert_intervals_valid

fit = fast_tests.fit_columns


def test_heavy_tailed_draws_report_median_unless_capped(fit):
    amounts = stats.lognorm.ppf((np.arange(60) + 0.5) / 60, 3, scale=20)
    columns = {"q": np.searchsorted(EDGES[1:-1], amounts) + 1}
    data = {"components": {"wealth": {"bracket": "q", "bounds": EDGES[1:-1].tolist()}}}
    run = fit(columns, data, sampler={"J": 3000})
    assert run.fits[0].quantities["mean"].estimate == pytest.approx(
        run.draws()["mean"].median(), rel=0.01
    )
    assert "few huge draws" in " ".join(run.fits[0].result.warnings)
    assert_intervals_valid(run)
    capped = fit(columns, data | {"constraints": {"cap": {"upper": 3e4}}}, sampler={"J": 3000})
    # The open bracket still contains most of the total, regardless of the cap.
    (warning,) = capped.fits[0].result.warnings
    assert "rests on a prior" in warning and "few huge draws" not in warning


def test_proposal_missing_ridge_warns_and_t_mixture_converges(project):
    table = pl.read_csv(project / "data_samples/povcalnet_deciles.csv")
    _, n, *means = table.filter(country="Iraq").row(0)
    iraq = Groups(np.full(10, 0.1), np.divide(means, sum(means)), np.mean(means), n=n)
    sampler = {"method": "independence-mh"}
    unconverged = InProcessFit(iraq, sampler=sampler).result
    assert not unconverged.converged and "`sampler.proposal: t-mixture`" in unconverged.warnings[0]
    mixture_fit = InProcessFit(iraq, sampler=sampler | {"proposal": "t-mixture", "J": 20_000})
    assert mixture_fit.result.converged and not mixture_fit.result.warnings
    # Tempering is an independent sampler of the same posterior.
    tempered = InProcessFit(
        iraq,
        priors=dict.fromkeys("abpq", "lognormal(0, 100)"),
        sampler={"likelihood": "gaussian", "top_group": "normal"},
    )
    tail_probabilities = [
        (pl.concat(fitted.outputs[0].chains)["p"] > 7.5).mean()
        for fitted in (mixture_fit, tempered)
    ]
    assert (
        tail_probabilities[0] == pytest.approx(tail_probabilities[1], abs=0.025)
        and tail_probabilities[0] > 0.05
    )
