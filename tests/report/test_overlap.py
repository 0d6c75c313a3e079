"""Changes between waves that share households or clusters."""

import numpy as np
import polars as pl
import pytest

import incomeabc
from incomeabc.report.layouts.changes import tabulate_changes
from tests.surveys import (
    compute_concentration,
    compute_jackknife,
    fit_survey,
    simulate_clustered_survey,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the table's notes

BEFORE = simulate_clustered_survey(clusters=150, size=3).with_row_index("hh").with_columns(wave=1)
NOISE = np.random.default_rng(9).lognormal(0, 0.1, BEFORE.height)
AFTER = BEFORE.with_columns(y=pl.col("y") ** 1.05 * NOISE, wave=2)


def get_gini_change(run):
    return run.summary(["gini"], change="wave").row(0, named=True)


def compute_paired_error(frame):
    y, wave = frame["y"].to_numpy(), frame["wave"].to_numpy()

    def compute_change(w):
        first, second = (
            compute_concentration(y[mask], y[mask], w[mask]) for mask in (wave == 1, wave == 2)
        )
        return second - first

    return compute_jackknife(frame, compute_change)[1]


@pytest.mark.parametrize("rotated", [0, 40])
def test_change_error_matches_paired_jackknife(rotated):
    psu = pl.col("psu")
    frame = pl.concat([BEFORE.filter(psu >= rotated), AFTER.filter(psu < 150 - rotated)])
    change_row = get_gini_change(fit_survey(frame, by="wave", cluster="psu"))
    assert change_row["sd"] == pytest.approx(compute_paired_error(frame), rel=0.06)


def test_default_method_draws_are_paired():
    frame = pl.concat([BEFORE, AFTER])
    direct, paired = (
        get_gini_change(fit_survey(frame, None, m, by="wave", id="hh")) for m in ("direct", "auto")
    )
    independent = get_gini_change(fit_survey(frame, None, "auto", by="wave"))
    assert paired["upper"] - paired["lower"] < 0.4 * (independent["upper"] - independent["lower"])
    assert paired["change"] == pytest.approx(direct["change"])
    assert paired["lower"] > 0 > independent["lower"]


def test_ids_reused_by_independent_samples_are_not_overlap():
    other = (
        simulate_clustered_survey(clusters=150, size=3, seed=4)
        .with_row_index("hh")
        .with_columns(wave=2)
    )
    frame = pl.concat([BEFORE, other])
    assert get_gini_change(fit_survey(frame, by="wave", id="hh")) == get_gini_change(
        fit_survey(frame, by="wave")
    )


def test_separately_fitted_waves_keep_overlap_unless_data_changed(tmp_path):
    spec = {"data": {"income": "y", "weight": "w", "by": "wave", "id": "hh"}}
    spec["sampler"] = {"method": "direct"}
    frame = pl.concat([BEFORE, AFTER])

    def compute_change_sd(second_frame, directory):
        for wave, data in (("1", frame), ("2", second_frame)):
            out = tmp_path / directory / wave
            incomeabc.fit(spec, out, data=data, only={"wave": wave}, jobs=1, quiet=True)
        fits = [incomeabc.load_run(tmp_path / directory / w).fits for w in "12"]
        return (
            tabulate_changes([f for run_fits in fits for f in run_fits if f.result], "wave")
            .rows[0]
            .cells[4]
        )

    joint_sd = get_gini_change(fit_survey(frame, by="wave", id="hh"))["sd"]
    assert compute_change_sd(frame, "same") == pytest.approx(joint_sd)
    assert compute_change_sd(AFTER.with_columns(y=pl.col("y").reverse()), "revised") > 3 * joint_sd
