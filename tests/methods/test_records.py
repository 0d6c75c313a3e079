"""The default for records: sample estimates, with design-based intervals."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from tests.clustered_surveys import (
    compute_gini,
    compute_mean_standard_error,
    fit_frame,
    get_quantities,
    simulate_clustered_survey,
)

CLUSTERS = {"cluster": "psu"}
SURVEY = simulate_clustered_survey(50, 30, 0.2)


def compute_implied_standard_error(row):
    """Return the standard error implied by the 95% interval of `row`."""
    return (row.upper - row.lower) / 3.92


def test_estimates_match_sample_and_errors_match_design():
    rows = get_quantities(fit_frame(SURVEY, data=CLUSTERS))
    assert rows["gini"].estimate == pytest.approx(compute_gini(SURVEY), abs=1e-12)
    assert rows["mean"].estimate == pytest.approx(np.average(SURVEY["y"], weights=SURVEY["w"]))
    assert rows["mean"].sd == pytest.approx(compute_mean_standard_error(SURVEY))
    assert compute_implied_standard_error(rows["mean"]) == pytest.approx(
        compute_mean_standard_error(SURVEY), rel=0.06
    )
    assert compute_implied_standard_error(rows["gini"]) == pytest.approx(
        rows["sample_gini"].sd, rel=0.08
    )
    assert rows["observed_gini"][1:] == rows["gini"][1:]


def test_jackknife_weights_give_the_errors_of_their_clusters():
    replicate_weights = {f"r{k}": pl.col("w") * (pl.col("psu") != k) * 50 / 49 for k in range(50)}
    replicates = {"columns": "r*", "method": "jackknife"}
    rows = get_quantities(
        fit_frame(SURVEY.with_columns(**replicate_weights), data={"replicates": replicates})
    )
    assert compute_implied_standard_error(rows["mean"]) == pytest.approx(
        compute_mean_standard_error(SURVEY), rel=0.06
    )


def test_imputations_combine_by_rubin_rules():
    shifts = {1: 0.94, 2: 1.0, 3: 1.05, 4: 1.02}
    copies = [SURVEY.with_columns(y=pl.col("y") * factor, m=m) for m, factor in shifts.items()]
    means = [np.average(imputed["y"], weights=imputed["w"]) for imputed in copies]
    variance = np.mean(
        [compute_mean_standard_error(imputed) ** 2 for imputed in copies]
    ) + 1.25 * np.var(means, ddof=1)
    rows = get_quantities(fit_frame(pl.concat(copies), data=CLUSTERS | {"imputation": "m"}))
    assert rows["mean"].estimate == pytest.approx(np.mean(means))
    assert rows["mean"].sd == pytest.approx(variance**0.5)
    assert compute_implied_standard_error(rows["mean"]) == pytest.approx(variance**0.5, rel=0.06)


def test_nonpositive_incomes_are_kept_by_default():
    frame = SURVEY.with_columns(y=(pl.col("y") - 8000) * (pl.col("psu") > 0))
    rows, positive = get_quantities(fit_frame(frame)), compute_gini(frame.filter(pl.col("y") > 0))
    assert rows["gini"].estimate == pytest.approx(compute_gini(frame))
    assert rows["mld"].estimate is None and rows["a"].lower < rows["a"].upper
    for spec in ({"data": {"nonpositive": "drop"}}, {"sampler": {"method": "qml"}}):
        assert get_quantities(fit_frame(frame, **spec))["sample_gini"].estimate == pytest.approx(
            positive
        )


@pytest.mark.parametrize(
    "incomes", [[100, 150, 200, 400], [0, 7, 7, 8], [5, 5, 5], [-1, 0, 3, 9, 9]]
)
def test_tiny_weighted_sample_has_exact_gini(incomes):
    frame = pl.DataFrame({"y": incomes, "w": np.arange(len(incomes), 0, -1) * 100})
    assert get_quantities(fit_frame(frame))["gini"].estimate == pytest.approx(
        compute_gini(frame), abs=1e-12
    )


def test_the_distribution_agrees_with_the_summary_under_a_heavy_tail():
    run = fit_frame(simulate_clustered_survey(200, 10, 0.1, stats.fisk(1.5)), data=CLUSTERS)
    rows, distribution = get_quantities(run), run.distribution()
    assert 1 - distribution.lorenz(0.9) == pytest.approx(rows["top10_share"].estimate, abs=1e-4)
    assert distribution.measure("s90_s40") == pytest.approx(rows["palma"].estimate, rel=1e-3)
    bounds = np.quantile(distribution.measure("gini", draws=True), [0.025, 0.975])
    assert bounds == pytest.approx([rows["gini"].lower, rows["gini"].upper], abs=2e-3)
    top = rows["top1_share"]
    assert top.upper - top.estimate > 1.5 * (top.estimate - top.lower)
    assert any("quote the interval" in note for note in run.fits[0].result.notes)


def test_headcount_interval_is_centred_with_atom_below_line():
    frame = simulate_clustered_survey(40_000, 1, 0.0)
    frame = frame.with_columns(y=pl.when(pl.col("psu") < 180).then(7_999).otherwise("y"))
    rows = get_quantities(fit_frame(frame, measures={"poverty_line": 8000}))
    midpoint = (rows["headcount"].lower + rows["headcount"].upper) / 2
    assert midpoint == pytest.approx(
        rows["sample_headcount"].estimate, abs=0.2 * rows["headcount"].sd
    )


def test_listed_families_are_ranked_and_their_average_keeps_the_measures():
    run = fit_frame(SURVEY, data=CLUSTERS, model={"distribution": ["weibull", "lognormal"]})
    best = get_quantities(run, "lognormal")
    assert best["rank"].estimate == 1 and best["sigma"].lower < 0.5 < best["sigma"].upper
    assert get_quantities(run, "average")["gini"] == best["gini"]


def test_possibly_infinite_measure_uses_sample_row_with_note():
    run = fit_frame(
        simulate_clustered_survey(2000, 1, 0.0, stats.fisk(1.8)), measures={"extra": "ge_2"}
    )
    assert get_quantities(run)["ge_2"][1:] == get_quantities(run)["sample_ge_2"][1:]
    assert any("no finite value of ge_2" in note for note in run.fits[0].result.notes)
