"""Every method gives finite estimates, and intervals within each quantity's valid range."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import incomeabc

BRACKETS = {"kind": "brackets", "lower": "lower", "upper": "upper", "count": "count"}
EDGES = np.array([0, 10, 20, 40, 80, np.inf])
QML = {"method": "qml"}
PARETO = {"distribution": "bulk-pareto", "threshold_rank": 0.5}
UNIT_RANGE = ("gini", "atkinson_1", "top1_share", "top10_share", "bottom40_share", "arpr")


@pytest.fixture
def fit_columns(tmp_path):
    def run(columns, data, **spec):
        directory = tmp_path / str(len(list(tmp_path.glob("*.csv"))))
        pl.DataFrame(columns).write_csv(directory.with_suffix(".csv"))
        spec["data"] = data | {"path": directory.with_suffix(".csv")}
        return incomeabc.fit(spec, directory, quiet=True, jobs=1)

    return run


def make_brackets(counts):
    return {"lower": EDGES[:-1], "upper": [*EDGES[1:-1], None], "count": counts}


def make_small_skewed_sample(n=40):
    return np.append(stats.lognorm.ppf((np.arange(n - 1) + 0.5) / n, 0.5), 60.0)


def join_notes(fitted):
    return " ".join(fitted.result.notes)


def assert_intervals_valid(run, positive=()):
    for level in (0.5, 0.95, 0.999):
        rows = run.summary(level=level).drop_nulls("lower")
        for name, estimate, lower, upper in rows["quantity", "estimate", "lower", "upper"].rows():
            measure = name.removeprefix("sample_")
            assert lower <= estimate <= upper, (name, level)
            if measure in (*UNIT_RANGE, *positive, "theil", "mld", "mean", "palma"):
                assert lower >= 0, (name, level)
            assert measure not in UNIT_RANGE or upper <= 1, (name, level)
        assert "gini" in rows["quantity"]


def test_posterior_without_mean_reports_median(fit_columns):
    counts = [70, 60, 80, 70, 120]  # a is near 1, where the mean is infinite
    a, b = np.meshgrid(np.linspace(1, 3, 1500)[1:], np.linspace(15, 70, 200))
    cells = np.diff(stats.fisk.cdf(EDGES[:, None, None], a, scale=b), axis=0)
    log_posterior = np.tensordot(counts, np.log(cells), 1)
    exact = np.quantile(
        b * (np.pi / a) / np.sin(np.pi / a),
        0.5,
        weights=np.exp(log_posterior - log_posterior.max()),
        method="inverted_cdf",
    )
    spec = {"model": {"distribution": "fisk"}, "sampler": {"method": "am", "J": 30_000}}
    spec["priors"] = {"a": "uniform(1, 3)", "b": "uniform(15, 70)"}
    for seed in (1, 2):
        run = fit_columns(make_brackets(counts), BRACKETS | {"n": 400}, seed=seed, **spec)
        quantities = run.fits[0].quantities
        assert quantities["mean"].estimate == pytest.approx(exact, rel=0.03)
        assert "posterior median: mean," in join_notes(run.fits[0])
        assert quantities["gini"].estimate == pytest.approx(run.draws()["gini"].mean())


def test_dominant_open_bracket_is_stable_and_warns_without_overall_mean(fit_columns):
    table = make_brackets([5, 25, 90, 260, 620])
    fits = [fit_columns(table, BRACKETS, seed=seed).fits[0] for seed in range(5)]
    means = [result.quantities["mean"].estimate for result in fits]
    assert max(means) < 1.1 * min(means)
    assert all("`data.overall_mean`" in " ".join(result.result.warnings) for result in fits)
    with_mean = fit_columns(table, BRACKETS | {"overall_mean": 140}).fits[0]
    assert with_mean.status == "ok"
    assert with_mean.quantities["mean"].estimate == pytest.approx(140)


@pytest.mark.parametrize(
    ("spec", "positive"),
    [
        ({"model": {"distribution": "singh-maddala"}, "sampler": QML}, "abq"),
        ({"model": PARETO, "sampler": QML}, ("alpha", "beta")),
        ({"model": PARETO | {"bulk": "lognormal"}, "priors": {"alpha": 2.0}}, ("beta",)),
        ({"model": {"distribution": ["lognormal", "fisk"]}}, "ab"),
        (
            {
                "model": {"distribution": ["lognormal", "fisk"]},
                "sampler": {"ess": 100, "likelihood": "micro"},
            },
            "ab",
        ),
    ],
)
def test_intervals_stay_within_valid_range(fit_columns, spec, positive):
    assert_intervals_valid(
        fit_columns({"y": make_small_skewed_sample()}, {"income": "y"}, **spec), positive
    )


def test_clipped_interval_keeps_standard_error_and_other_bound(fit_columns):
    spec = {"model": {"distribution": "lognormal"}, "sampler": QML}
    fitted = fit_columns({"y": make_small_skewed_sample()}, {"income": "y"}, **spec).fits[0]
    row = fitted.quantities["sample_mld"]
    lower, upper = stats.norm.interval(0.95, row.estimate, row.sd)
    assert lower < 0 and (row.lower, row.upper) == (0, pytest.approx(upper))
    assert "cut there" in join_notes(fitted)


def test_negative_incomes_allow_gini_above_one(fit_columns):
    incomes = np.append(np.full(10, -1.5), make_small_skewed_sample(60))
    data = {"income": "y", "nonpositive": "keep", "suspect_values": "keep"}
    run = fit_columns({"y": incomes}, data, model=PARETO, sampler=QML)
    for level in (0.95, 0.99):
        row = run.summary(level=level).filter(quantity="sample_gini").row(0, named=True)
        assert row["estimate"] < 1 < row["upper"]
        assert row["upper"] == pytest.approx(
            stats.norm.interval(level, row["estimate"], row["sd"])[1]
        )


def test_gini_without_prior_matches_fit_without_prior(fit_columns):
    columns = {"y": stats.fisk.rvs(4, size=5000, random_state=1)}
    spec = {"model": PARETO | {"threshold_rank": 0.95}}
    without_prior = fit_columns(columns, {"income": "y"}, **spec).fits[0].quantities["gini"]
    spec["priors"] = {"alpha": "gamma(shape=100, mean=4)"}
    row = fit_columns(columns, {"income": "y"}, **spec).fits[0].quantities["gini_without_prior"]
    assert row.upper - row.lower == pytest.approx(
        without_prior.upper - without_prior.lower, rel=0.1
    )


def test_pareto_replacing_is_ranked_only_with_external_statistics(fit_columns):
    columns = {"y": stats.lognorm.rvs(0.6, size=2000, random_state=1)}
    spec = {"model": {"distribution": "lognormal", "misreporting": ["none", "pareto-replacing"]}}
    spec["sampler"] = {"ess": 200}
    data = {"income": "y", "groups": 10}
    baseline, replaced, average = fit_columns(columns, data, **spec).fits
    assert (replaced.get_estimate("rank"), replaced.get_estimate("model_probability")) == (2, 0)
    assert average.get_estimate("gini") == pytest.approx(baseline.get_estimate("gini"))
    assert "`outside`" in join_notes(average)
    spec["outside"] = {"top1_share": {"value": 0.09, "sd": 0.005}}
    baseline, replaced, average = fit_columns(columns, data, **spec).fits
    assert replaced.get_estimate("model_probability") > 0.99 and average.status == "ok"
    assert average.get_estimate("top1_share") == pytest.approx(0.09, abs=0.01)
    assert "Under Pareto replacing" in join_notes(average)
