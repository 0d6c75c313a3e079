"""Methods that fit a model to records account for the design, or warn that they do not."""

import polars as pl
import pytest
from scipy import stats

from tests.clustered_surveys import fit_frame, get_quantities, simulate_clustered_survey

CLUSTERS = {"cluster": "psu"}
FISK = {"distribution": "fisk"}


def simulate_households_and_persons(distribution):
    """Return households, and four persons with each one's income, who add no information."""
    households = simulate_clustered_survey(600, 1, 0.0, distribution)
    return households, pl.concat([households] * 4)


@pytest.mark.parametrize(
    "spec",
    [
        {"model": FISK, "sampler": {"likelihood": "gaussian", "method": "qml"}},
        {"model": FISK, "sampler": {"likelihood": "robust"}},
    ],
)
def test_copies_within_a_cluster_do_not_shorten_intervals_or_add_evidence(spec):
    households, persons = simulate_households_and_persons(stats.fisk(4, scale=20_000))
    household_result, run = (
        get_quantities(fit_frame(households, **spec)),
        fit_frame(persons, data=CLUSTERS, **spec),
    )
    assert get_quantities(run)["gini"].sd == pytest.approx(household_result["gini"].sd, rel=0.1)
    assert any("design effect of 4.0" in note for note in run.fits[0].result.notes)
    if spec["sampler"]["likelihood"] == "micro":
        assert get_quantities(run)["log_evidence"].estimate == pytest.approx(
            household_result["log_evidence"].estimate, rel=0.005
        )


def test_copies_within_cluster_do_not_change_likelihood_ratio():
    households, persons = simulate_households_and_persons(stats.burr(3.5, 0.6, scale=20_000))
    spec = {"model": {"distribution": ["dagum", "fisk"]}, "sampler": {"method": "qml"}}
    household_result = get_quantities(fit_frame(households, **spec), "fisk")[
        "lr_against_dagum"
    ].estimate
    unadjusted = get_quantities(fit_frame(persons, **spec), "fisk")["lr_against_dagum"].estimate
    adjusted = get_quantities(fit_frame(persons, data=CLUSTERS, **spec), "fisk")
    assert unadjusted == pytest.approx(4 * household_result, rel=1e-3)
    statistic = adjusted["lr_against_dagum"].estimate
    assert statistic == pytest.approx(
        household_result, rel=0.25
    )  # the sandwich has its own sampling error
    assert adjusted["lr_p_against_dagum"].estimate == pytest.approx(stats.f(1, 599).sf(statistic))


@pytest.mark.parametrize(
    ("sampler", "message"),
    [({"method": "abc-am", "J": 600}, "leaves out the survey's design")],
)
def test_method_that_ignores_design_warns(sampler, message):
    frame = simulate_clustered_survey(80, 20, 0.25)
    run = fit_frame(frame, data=CLUSTERS, model={"distribution": "lognormal"}, sampler=sampler)
    assert any(message in warning for warning in run.fits[0].result.warnings)
    assert fit_frame(frame, data=CLUSTERS).fits[0].status == "ok"


def test_pareto_tail_notes_ignored_design_effect():
    _, persons = simulate_households_and_persons(stats.fisk(3, scale=20_000))
    model = {"distribution": "bulk-pareto", "tail": "pareto1", "threshold_rank": 0.8}
    run = fit_frame(persons, data=CLUSTERS, model=model | {"sample_size": "records"})
    assert any("not in the tail's" in note for note in run.fits[0].result.notes)
    effective = fit_frame(persons, data=CLUSTERS, model=model)
    assert get_quantities(effective)["alpha"].sd > 1.9 * get_quantities(run)["alpha"].sd
