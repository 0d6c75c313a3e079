import doctest
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit

import incomeabc
from incomeabc import InputError
from incomeabc.distributions import fitted as fitted_module
from incomeabc.runs import run as run_module

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RANKS = np.array([0.05, 0.25, 0.5, 0.75, 0.9, 0.99])


def get_summary_row(run, name, **options):
    """Return the last summary row for `name`, which is the model average if there is one."""
    return run.summary([name], **options).row(-1, named=True)


def test_curves_are_consistent_with_each_other_and_summary(fitted, method):
    run = fitted(method)
    distribution = run.distribution(**run.fits[-1].key)
    d = distribution.with_draws(12)
    quantiles = d.quantile(RANKS, draws=True)
    ranks = [d.cdf(draw_values, draws=True)[draw] for draw, draw_values in enumerate(quantiles)]
    np.testing.assert_allclose(ranks, np.tile(RANKS, (len(ranks), 1)), atol=1e-8)

    # The Lorenz curve is the integral of the quantile function over the mean.
    edges = np.r_[0, expit(np.linspace(-12, 22, 8000))]
    amounts = np.cumsum(d.quantile((edges[:-1] + edges[1:]) / 2, draws=True) * np.diff(edges), 1)
    shares = [np.interp(RANKS, edges[1:], draw_values / draw_values[-1]) for draw_values in amounts]
    np.testing.assert_allclose(d.lorenz(RANKS, draws=True), shares, atol=3e-4)

    # The density is the slope of the distribution function.
    income, step = distribution.quantile(0.6137), 1e-7 * distribution.quantile(0.5)
    slope = np.diff(d.cdf([income - step, income + step], draws=True))[:, 0] / (2 * step)
    np.testing.assert_allclose(d.pdf(income, draws=True), slope, rtol=1e-3)

    gini, grid = get_summary_row(run, "gini"), expit(np.linspace(-9, 12, 400))
    area = np.trapezoid(np.r_[0, distribution.lorenz(grid), 1], np.r_[0, grid, 1])
    assert 1 - 2 * area == pytest.approx(gini["estimate"], abs=2e-4 + 0.15 * (gini["sd"] or 0))
    expected = np.array([gini["estimate"], gini["lower"], gini["upper"]], dtype=float)
    np.testing.assert_array_equal(distribution.measure("gini", interval=True), expected)
    assert distribution.measure("gini", draws=True).std() == pytest.approx(
        gini["sd"] or 0, rel=0.25
    )

    incomes = distribution.sample(4000, seed=1)
    assert stats.kstest(incomes[:500], distribution.with_draws(50).cdf).pvalue > 0.001
    np.testing.assert_array_equal(incomes, distribution.sample(4000, seed=1))


@pytest.mark.parametrize("name", ["robust", "qml", "am", "average", "pareto-qml", "censored"])
def test_measure_matches_summary_at_any_level_and_poverty_line(fitted, name):
    run = fitted(name)
    d = run.distribution(**run.fits[-1].key)
    line = d.quantile(0.3)
    for measure in ("gini", "top2_share", "poverty_gap"):
        expected = get_summary_row(run, measure, level=0.8, poverty_line=line)
        actual = d.measure(measure, poverty_line=line, interval=0.8)
        assert actual == pytest.approx([expected[key] for key in actual._fields])
    median, expected = d.quantile(0.5, interval=0.8), get_summary_row(run, "median", level=0.8)
    assert median == pytest.approx([expected[k] for k in median._fields], abs=expected["sd"] / 2)


def test_a_corrected_fit_gives_the_population_and_the_reported_incomes(fitted):
    run = fitted("abc-am")
    a, b, p, q, onset, delta, t = (
        run.draws()["a", "b", "p", "q", "p_bar", "delta", "t"].to_numpy().T
    )

    def compute_true_quantile(rank):
        return b * stats.betaprime.ppf(rank, p, q) ** (1 / a)

    reported = compute_true_quantile(0.99 * t) - delta * np.maximum(
        compute_true_quantile(0.99 * t) - compute_true_quantile(onset), 0
    )
    np.testing.assert_allclose(
        run.distribution().quantile(0.99, draws=True), compute_true_quantile(0.99), 1e-6
    )
    survey = run.distribution(reported=True)
    np.testing.assert_allclose(survey.quantile(0.99, draws=True), reported, 1e-6)
    assert survey.measure("gini") == get_summary_row(run, "observed_gini")["estimate"]
    assert survey.measure("theil") == get_summary_row(run, "observed_theil")["estimate"]
    assert (survey.quantile(1) < np.inf) and run.distribution().quantile(1) == np.inf


def test_pareto_reported_distribution_matches_sample(fitted):
    run = fitted("pareto-gibbs")
    survey, sample = run.distribution(reported=True), get_summary_row(run, "sample_gini")
    assert survey.measure("gini") == pytest.approx(sample["estimate"], abs=3e-4)
    assert survey.measure("gini", draws=True).std() == pytest.approx(sample["sd"], rel=0.15)
    with pytest.warns(UserWarning, match="model.bulk_error"):
        run.distribution().quantile(0.5, interval=True)


def test_qml_keeps_standard_errors_and_samples_asymptotic_distribution(fitted):
    run = fitted("qml")
    d, median = run.distribution(), get_summary_row(run, "median")
    actual = d.quantile(0.5, interval=True)
    assert actual == pytest.approx([median[key] for key in actual._fields], rel=1e-7)
    for name, draws in zip("abpq", d.batch.thetas.T, strict=False):
        summary_row = get_summary_row(run, name)
        distribution = stats.norm(
            np.log(summary_row["estimate"]), summary_row["sd"] / summary_row["estimate"]
        )
        assert stats.kstest(np.log(draws), distribution.cdf).pvalue > 0.001


def test_the_average_mixes_the_models_by_their_probabilities(fitted):
    run = fitted("average")
    probabilities = run.summary().filter(quantity="model_probability")
    first = run.distribution(probabilities["model"][0]).cdf(100, draws=True)
    mixed = run.distribution().cdf(100, draws=True)
    assert 0.1 < probabilities["estimate"][0] < 0.9
    assert np.isin(mixed, first).mean() == pytest.approx(
        probabilities["estimate"][0], abs=1 / mixed.size
    )
    centres = [
        run.distribution(model).ensemble.sample_central_draws(2000)
        for model in (probabilities["model"][0], None)
    ]
    from_first = np.isin(*(centre.cdf(np.array([100.0])) for centre in centres[::-1]))
    assert from_first.mean() == pytest.approx(probabilities["estimate"][0], abs=1 / mixed.size)


def test_fit_of_shares_warns_of_relative_incomes(fitted):
    d = fitted("abc-smc").distribution()
    with pytest.warns(UserWarning, match="multiples of the survey's mean"):
        assert d.sample(50_000, seed=1).mean() == pytest.approx(1, abs=0.03)
    with pytest.raises(InputError, match="shares alone"):
        d.measure("mean")


def test_a_format_1_run_gives_its_distribution(project):
    run = incomeabc.load_run(project / "tests/storage/format-1")
    completed_fit = next(fit for fit in run.fits if fit.result)
    d = run.distribution(completed_fit.model, completed_fit.key)
    assert d.quantile(0.5) == pytest.approx(completed_fit.get_estimate("median"), rel=1e-6)
    with pytest.raises(InputError, match="not finished"):
        run.distribution(only=run.missing[0].key, model=run.missing[0].model)


def test_output_shape_matches_input_shape(fitted):
    d = fitted("qml").distribution()
    assert type(d.cdf(100)) is float and d.cdf([]).shape == d.lorenz([]).shape == (0,)
    assert d.lorenz([[0.9, 0.1], [0.1, 1]], draws=True).shape == (2000, 2, 2)
    assert d.cdf([-np.inf, -1, 0, np.inf]).tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: run.distribution(), "Name one, as in country="),
        (lambda run: run.distribution(country="Pero"), "Did you mean 'Peru'"),
        (lambda run: run.distribution(county="Peru"), "not a `by` column"),
        (lambda run: run.distribution("dagum", country="Peru"), "no fit has model=dagum"),
        (lambda run: run.distribution(country="Peru").quantile(99), "such as 0.99"),
        (lambda run: run.distribution(country="Peru").cdf([1, None]), "missing"),
        (lambda run: run.distribution(country="Peru").cdf("many"), "must be a number"),
        (lambda run: run.distribution(country="Peru").lorenz(0.5, interval=95), "such as 0.9"),
        (lambda run: run.distribution(country="Peru").measure("gni"), "Did you mean 'gini'"),
        (lambda run: run.distribution(country="Peru").measure("watts", poverty_line=0), "positive"),
        (lambda run: run.distribution(country="Peru").sample(1e3), "non-negative integer"),
        (lambda run: run.plot("lorenz"), "no figure 'lorenz'. It has: "),
        (lambda run: run.plot("fit"), "Name one"),
        (lambda run: run.plot("traces", country="Peru"), "It has: fit, sensitivity, measures"),
    ],
)
def test_invalid_call_raises_with_cause(fitted, call, message):
    with pytest.raises(InputError, match=message):
        call(fitted("robust"))


def test_notebook_representations(fitted):
    run = fitted("robust")
    gini = get_summary_row(run, "gini")["estimate"]
    d, figure = run.distribution(country="Peru"), fitted("censored").plot()
    assert re.search(rf">({gini:.3f}|{gini:.4f})<", run._repr_html_())
    assert f"{gini:.4f}" in d._repr_html_()
    assert re.search(rf"gini +{gini:.4f} \[", repr(d))
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("module", [fitted_module, run_module])
def test_docstring_examples(fitted, module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(module, globs={"run": fitted("robust")})
    assert attempted and not failed


def test_manual_example(fitted, project, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted("robust").save("runs/deciles")
    page = (project / "docs/how-to/distributions.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), {})
    assert (tmp_path / "peru.pdf").read_bytes().startswith(b"%PDF")
