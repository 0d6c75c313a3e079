"""Plugin functions against scipy and the reference implementation, and invalid plugins."""

import dataclasses
import re

import loky
import numpy as np
import pytest
from scipy import special, stats

import incomeabc
from incomeabc.measures.catalogue import parse_measure
from incomeabc.models.parametric import Model
from incomeabc.spec import plugins
from tests.fitting import InProcessFit, simulate_records, to_groups
from tests.reference import EXAMPLES, MECHANISMS, ReferenceSurvey

SHAPE_AND_SCALE = {"shape": "lognormal(1, 0.5)", "size": "lognormal(0, 1)"}


@pytest.fixture(autouse=True)
def _isolated_registry(monkeypatch):
    monkeypatch.setattr(plugins, "_registered", {})


@pytest.fixture
def manual(project):
    page = (project / "docs/how-to/plugins.md").read_text()
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], {})


@pytest.mark.parametrize("keyword", ["quantile", "cdf"])
@pytest.mark.parametrize(
    ("scipy_family", "shape", "gini"),
    [
        (stats.lomax, 1.6, 1.6 / 2.2),
        (stats.pareto, 2.5, 1 / 4),
        (stats.lognorm, 0.8, special.erf(0.4)),
        (stats.weibull_min, 0.7, 1 - 2 ** (-1 / 0.7)),
        (stats.powerlaw, 2.0, 1 / 5),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_plugin_family_matches_scipy(scipy_family, shape, gini, keyword):
    method = scipy_family.ppf if keyword == "quantile" else scipy_family.cdf
    function = {keyword: lambda at, shape, size: method(at, shape, scale=size)}
    incomeabc.register_family("own", **function, priors=SHAPE_AND_SCALE, scale="size")
    model, expected = Model("own"), scipy_family(shape, scale=2e4)
    thetas = model.build_thetas({"shape": shape, "size": 2e4})
    actual, ranks = (
        model.bind_parameters(thetas[0]),
        np.array([1e-4, 0.01, 0.3, 0.5, 0.9, 0.999, 0.99999]),
    )
    incomes = expected.ppf(ranks)
    np.testing.assert_allclose(actual.quantile(ranks), incomes, rtol=1e-6)
    np.testing.assert_allclose(actual.cdf(incomes), ranks, rtol=1e-5)
    np.testing.assert_allclose(actual.pdf(incomes), expected.pdf(incomes), rtol=2e-4)
    measures = model.compute_measures(thetas, [parse_measure("mean"), parse_measure("gini")])
    assert (measures["mean"][0], measures["gini"][0]) == pytest.approx(
        (expected.mean(), gini), rel=1e-5
    )
    draws = model.family.sample(np.random.default_rng(1), thetas[0], 5000)
    assert stats.kstest(draws, expected.cdf).pvalue > 1e-3


def test_a_family_with_two_modes():
    def cdf(income, mu, gap):
        z = (np.log(income) - mu) / 0.4
        return 0.7 * special.ndtr(z) + 0.3 * special.ndtr(z - gap / 0.4)

    priors = {"mu": "normal(0, 1)", "gap": "gamma(shape=2, scale=0.5)"}
    incomeabc.register_family("two", cdf=cdf, priors=priors, scale="mu")
    model, incomes = Model("two"), np.exp(np.linspace(8, 11.5, 200))
    thetas = model.build_thetas({"mu": 9.0, "gap": 1.6})
    np.testing.assert_allclose(
        model.bind_parameters(thetas[0]).cdf(incomes), cdf(incomes, 9, 1.6), atol=1e-4
    )
    mean = np.exp(9.08) * (0.7 + 0.3 * np.exp(1.6))
    assert model.compute_measures(thetas, [parse_measure("mean")])["mean"][0] == pytest.approx(
        mean, 1e-4
    )


def test_plugin_mechanisms_match_reference(manual):
    def compute_response(income, rank, t, gamma1, floor):
        return np.where(rank > t, (income / floor) ** -gamma1, 1.0).clip(max=1)

    values = EXAMPLES["gb2"] | MECHANISMS["lpu"] | MECHANISMS["income-proportional"]
    reference = ReferenceSurvey("lpu", "income-proportional", values)
    priors = {"t": "beta(9, 1.5)", "gamma1": 1.5, "floor": 1e9}
    incomeabc.register_nonresponse("tapering", compute_response, priors=priors, kink="t")
    model = Model("gb2", "hiding", "tapering")
    plugin_values = {
        "start": reference.compute_true_income(0.6),
        "share": 0.3,
        "floor": reference.compute_true_income(0.85),
    }
    distribution = model.bind_parameters(model.build_thetas(values | plugin_values)[0])
    incomes = reference.compute_reported_income(np.array([0.1, 0.599, 0.601, 0.849, 0.851, 0.99]))
    shares, densities = np.array([(reference.cdf(y), reference.pdf(y)) for y in incomes]).T
    np.testing.assert_allclose(distribution.cdf(incomes, reported=True), shares, atol=2e-6)
    np.testing.assert_allclose(distribution.pdf(incomes, reported=True), densities, rtol=2e-4)


@pytest.mark.parametrize(
    ("sampler", "groups"),
    [({"method": "qml"}, None)],
    ids=["qml"],
)
def test_plugin_copy_matches_builtin_family(sampler, groups):
    priors = {"a": "lognormal(1, 0.8)", "b": "lognormal(0, 1.5)"}
    incomeabc.register_family(
        "own", lambda rank, a, b: b * (rank / (1 - rank)) ** (1 / a), priors=priors, scale="b"
    )
    data = simulate_records(EXAMPLES["fisk"], 3000, "fisk")
    data = to_groups(data, groups) if groups else data
    plugin, fisk = (
        InProcessFit(data, model={"distribution": n}, sampler=sampler) for n in ("own", "fisk")
    )
    sd = fisk.rows["gini"].sd
    assert plugin["gini"] == pytest.approx(fisk["gini"], abs=sd if groups else 1e-3 * sd)
    assert plugin.rows["gini"].sd == pytest.approx(sd, rel=0.5 if groups else 0.01)


def test_plugin_error_includes_user_traceback():
    def raise_if_large(rank, shape, size):
        if size > 50:
            raise KeyError("my own mistake")
        return size * (rank / (1 - rank)) ** (1 / shape)

    incomeabc.register_family("own", raise_if_large, priors=SHAPE_AND_SCALE, scale="size")
    data = simulate_records(EXAMPLES["fisk"], 500, "fisk")
    pattern = (
        r"(?s)`distribution: own` failed at shape=.*in raise_if_large.*KeyError: 'my own mistake'"
    )
    with pytest.raises(incomeabc.IncomeabcError, match=pattern):
        InProcessFit(data, model={"distribution": "own"}, sampler={"method": "qml"})


@pytest.mark.parametrize(
    ("kind", "function", "message"),
    [
        ("distribution", lambda rank, shape, size: size * (1 - rank), "rise continuously"),
        ("distribution", lambda rank, shape, size: size + rank, "`size` is not a scale"),
        ("distribution", lambda rank, shape: rank, "unexpected keyword argument 'size'"),
        ("distribution", lambda rank, shape, size: np.ones(3), "could not broadcast"),
        ("misreporting", lambda y, rank, shape, size: np.minimum(y, size), "top-coding"),
        ("misreporting", lambda y, rank, shape, size: np.where(rank > 0.9, y / 2, y), "jumps"),
        ("nonresponse", lambda y, rank, shape, size: 100 - 50 * rank, "between 0 and 1"),
        ("nonresponse", lambda y, rank, shape, size: 1.0 * (rank < 0.9), "jumps"),
    ],
)
def test_invalid_plugin_is_rejected_before_fitting(kind, function, message):
    if kind == "distribution":
        incomeabc.register_family("own", function, priors=SHAPE_AND_SCALE, scale="size")
    else:
        getattr(incomeabc, f"register_{kind}")("own", function, priors=SHAPE_AND_SCALE)
    with pytest.raises(incomeabc.InputError, match=message):
        InProcessFit(simulate_records(EXAMPLES["fisk"], 500, "fisk"), model={kind: "own"})


@pytest.mark.parametrize(
    ("name", "priors", "message"),
    [
        ("gb2", SHAPE_AND_SCALE, "built in"),
        ("a+b", SHAPE_AND_SCALE, "letters"),
        ("own", {"shape": "beta(1, 1)"}, "'size' must be an argument"),
        ("own", {"size": "beta(1, 1)"}, "must be lognormal or normal"),
        ("own", {"size": "cauchy(0, 1)"}, "unknown prior"),
        ("own", {"size": "lognormal(0, 1)", "median": 1}, "results have a `median`"),
        ("own", {"size": "lognormal(0, 1)", "delta": 1}, "two of its parts have a `delta`"),
    ],
)
def test_bad_declarations(name, priors, message):
    with pytest.raises(incomeabc.InputError, match=message):
        incomeabc.register_family(
            name, lambda rank, size, **_: size * rank, priors=priors, scale="size"
        )
        assert Model(name, "lpu").parameters


def test_hash_depends_on_helpers_and_constants_but_not_comments():
    source = (
        "K = [2]\ndef helper(u):\n    return u ** K[0]\ndef f(rank, size):\n    return helper(rank)"
    )

    def compute_hash(text):
        namespace = {"__name__": "__main__"}
        exec(text, namespace)
        incomeabc.register_family("own", namespace["f"], priors={"size": 1}, scale="size")
        return plugins.require_plugin("distribution", "own").compute_identity()

    assert compute_hash(source) == compute_hash(f"# A remark.\n{source}")
    edits = [source, source.replace("[2]", "[3]"), source.replace("**", "*")]
    assert len(set(map(compute_hash, edits))) == 3


def test_hash_of_class_instance_survives_transfer_to_worker():
    @dataclasses.dataclass
    class Quantile:  # pickled by value, like a class in a script
        exponent: float = 2.0

        def __call__(self, rank, size):
            return size * rank**self.exponent

    incomeabc.register_family("own", Quantile(), priors={"size": 1}, scale="size")
    plugin = plugins.require_plugin("distribution", "own")
    expected_identity = plugin.compute_identity()
    with loky.ProcessPoolExecutor(1) as executor:
        worker_identity = executor.submit(plugin.compute_identity, with_data=False).result()
    assert worker_identity == plugin.compute_identity(with_data=False)
    assert plugin.compute_identity() == expected_identity
