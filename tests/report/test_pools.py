"""Pooling stored runs through the public API and command line."""

import io
import warnings

import numpy as np
import polars as pl
import pytest
from scipy import stats
from typer.testing import CliRunner

import incomeabc
from incomeabc.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DECILES = [f"d{number}" for number in range(1, 11)]
SIGMA = 0.7
SHARES = np.diff(stats.norm.cdf(stats.norm.ppf(np.arange(11) / 10) - SIGMA))


def compute_lognormal_cdf(income, mean):
    return stats.lognorm.cdf(income, SIGMA, scale=np.multiply(mean, np.exp(-(SIGMA**2) / 2)))


def fit_tables(columns, by, pool=None, out=None, missing_rows=(), **sections):
    """Fit lognormal deciles with `columns`. Rows in `missing_rows` have no shares, and fail."""
    rows = range(len(columns["mean"]))
    deciles = {
        name: [None if row in missing_rows else share for row in rows]
        for name, share in zip(DECILES, SHARES, strict=True)
    }
    data = {"by": by, "income_share": DECILES, "overall_mean": "mean"}
    spec = {"data": data, "pool": pool, "sampler": {"J": 100}, **sections}
    return incomeabc.fit(spec, out, data=pl.DataFrame(columns | deciles), quiet=True)


def pool_runs(*runs, **keys):
    """Return the total pool's estimates by name, and all warnings as one string."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = incomeabc.pool(*runs, draws=60, **keys).summary().filter(pool="all")
    return dict(rows.select("quantity", "estimate").rows()), " ".join(
        str(w.message) for w in caught
    )


WORLD = {
    "country": [*"ABC", *"ABC"],
    "year": [2000] * 3 + [2010] * 3,
    "region": ["east", "east", "west"] * 2,
    "people": [50, 30, 20, 60, 30, 10],
    "ppp": [100, 1, 2] * 2,
    "mean": [300, 8, 60, 500, 9, 70],
}
KEYS = {"population": "people", "prices": "ppp", "levels": ["region"], "within": ["year"]}


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    pool = KEYS | {"poverty_line": 3, "draws": 100}
    return fit_tables(WORLD, ["country", "year"], pool, tmp_path_factory.mktemp("world") / "run")


def test_command_prints_tidy_rows_for_total_and_regions(world):
    result = CliRunner().invoke(app, ["summarize", str(world.folder), "--pool", "--format", "csv"])
    rows = pl.read_csv(io.StringIO(result.stdout))
    assert rows.columns[:6] == ["run", "model", "year", "pool", "quantity", "estimate"]
    assert rows["pool"].unique(maintain_order=True).to_list() == [
        "all",
        "region=east",
        "region=west",
    ]
    shares, means = np.array([[0.5, 0.3, 0.2], [3, 8, 30]])
    total = dict(rows.filter(year=2000, pool="all").select("quantity", "estimate").rows())
    assert total["mld_between"] == pytest.approx(np.log(shares @ means) - shares @ np.log(means))
    assert total["mld_within"] == pytest.approx(SIGMA**2 / 2, abs=0.02)
    assert total["number_of_poor"] == pytest.approx(
        100 * shares @ compute_lognormal_cdf(3, means), abs=0.3
    )
    west = rows.filter(year=2000, pool="region=west", quantity="gini").row(0, named=True)
    unit_gini = world.distribution(country="C", year=2000).measure("gini")
    assert west["lower"] < unit_gini < west["upper"] and west["estimate"] == pytest.approx(
        unit_gini, abs=2e-4
    )


def test_a_pool_is_a_distribution_with_any_measure(world):
    east = incomeabc.pool(world).distribution(year=2010, region="east")
    shares, means = np.array([[2 / 3, 1 / 3], [5, 9]])
    assert east.cdf(6) == pytest.approx(shares @ compute_lognormal_cdf(6, means), abs=0.003)
    assert east.measure("headcount", poverty_line=6) == pytest.approx(east.cdf(6), abs=1e-4)
    assert east.measure("top20_share") == pytest.approx(1 - east.lorenz(0.8))
    equivalent = shares @ (means**0.75 * np.exp(-0.75 * 0.25 * SIGMA**2 / 2))
    expected = 1 - equivalent ** (4 / 3) / (shares @ means)
    estimate = east.measure("atkinson_0.25", interval=True)
    assert estimate.lower < estimate.estimate == pytest.approx(expected, abs=0.003)


def test_unit_shares_of_poor_and_top_and_ranks(world):
    pools = incomeabc.pool(world, only={"year": 2000})
    units = pools.units()
    shares, means = np.array([[0.5, 0.3, 0.2], [3, 8, 30]])
    poor, unit_rows = shares * compute_lognormal_cdf(3, means), units.filter(pool="all")
    assert unit_rows["share_of_poor"].to_numpy() == pytest.approx(poor / poor.sum(), abs=0.005)
    rich = shares * (1 - compute_lognormal_cdf(pools.distribution().quantile(0.9), means)) / 0.1
    assert unit_rows["share_of_top10"].to_numpy() == pytest.approx(rich, abs=0.01)
    ranks = [
        shares @ compute_lognormal_cdf(mean * np.exp(-(SIGMA**2) / 2), means) for mean in means
    ]
    assert unit_rows["rank_of_p50"].to_numpy() == pytest.approx(ranks, abs=0.003)
    east = units.filter(pool="region=east")["share_of_top1"].item()
    assert east == pytest.approx(unit_rows["share_of_top1"][:2].sum())


def test_a_pool_has_the_standard_percentiles(world):
    only = {"year": 2000, "pool": "all"}
    text = incomeabc.summarize(world.folder, pool=True, layout="wid", format="csv", only=only)
    ninth = pl.read_csv(text, separator=";").filter(variable="tincom", percentile="p90p91")
    shares, means = np.array([[0.5, 0.3, 0.2], [3, 8, 30]])
    assert shares @ compute_lognormal_cdf(ninth["value"].item(), means) == pytest.approx(
        0.9, abs=0.002
    )


def test_layouts_changes_and_the_report_show_pools(world, tmp_path):
    assert b"between" in incomeabc.summarize(world.folder, layout="pool-split")
    change = {"change": "year", "quantities": ["mld_within"], "format": "csv", "pool": True}
    row = pl.read_csv(incomeabc.summarize(world.folder, **change)).row(0, named=True)
    assert row["lower"] < 0 < row["upper"]
    incomeabc.write_report(
        world.folder, output=tmp_path / "r.html", only={"country": "A"}, detail=0, figures=tmp_path
    )
    assert {"pool-densities.pdf", "pool-split.pdf"} <= {path.name for path in tmp_path.iterdir()}
    for bad in ({"layout": "table2"}, {"set": ["seed=2"]}, {"set": ["pool.prices=cpi"]}):
        with pytest.raises(incomeabc.InputError):
            incomeabc.summarize(world.folder, pool=True, **bad)


def test_adding_pool_to_spec_does_not_refit(tmp_path):
    columns = {name: values[:3] for name, values in WORLD.items()}
    run = fit_tables(columns, ["country"], out=tmp_path)
    with pytest.raises(incomeabc.InputError, match=r"pool\.population"):
        incomeabc.pool(run)
    stored = {path: path.stat().st_mtime_ns for path in (tmp_path / "units").rglob("*")}
    _, warning_text = pool_runs(
        fit_tables(columns, ["country"], {"population": "people"}, tmp_path)
    )
    assert "currencies" not in warning_text
    assert pool_runs(fit_tables(columns, ["country"], KEYS, tmp_path))[0]["mean"] == pytest.approx(
        9.9
    )
    assert stored == {path: path.stat().st_mtime_ns for path in (tmp_path / "units").rglob("*")}


def test_runs_without_a_pool_take_populations_from_a_file(tmp_path):
    for name, mean in (("north", 10), ("south", 2000)):
        fit_tables({"mean": [mean]}, [], out=tmp_path / name, name=name)
    file = tmp_path / "people.csv"
    file.write_text("run,population,rate\nnorth,1,1\nsouth,3,100\nwest,1,1\n")
    with pytest.raises(incomeabc.InputError, match=r"200 times .*`pool.prices`.*suspect_values"):
        pool_runs(tmp_path, populations=file)
    estimates, warning_text = pool_runs(tmp_path, populations=file, suspect_values="keep")
    assert (estimates["coverage"], estimates["absent_share"]) == (
        0.8,
        0.2,
    ) and "run=west" in warning_text
    assert "200 times" in warning_text
    estimates, warning_text = pool_runs(tmp_path, populations=file, prices="rate")
    assert estimates["mean"] == pytest.approx(17.5) and "times" not in warning_text


def test_failed_scaleless_and_absent_units_are_counted_and_a_flat_table_is_pooled():
    columns = {"country": [*"ABCDA"], "year": [2000] * 4 + [2010], "mean": [5, 6, None, 7, 8]}
    columns["people"] = [40, 10, 20, 30, 70]
    run = fit_tables(columns, ["country", "year"], {"population": "people"}, missing_rows=[1])
    estimates, warning_text = pool_runs(run, only={"year": 2000})
    assert (estimates["coverage"], estimates["failed_share"]) == (
        0.7,
        0.3,
    ) and "no mean" in warning_text
    rows = incomeabc.pool(run, draws=40).summary(["absent_share"])
    assert rows["estimate"].to_list() == pytest.approx([0, 60 / 130])
    assert "several waves" in pool_runs(run, within=[])[1]
    flat = {"unit": ["a"] * 10 + ["b"] * 10, "mean": [*(100 * SHARES), *[2.0] * 10]}
    spec = {"data": {"by": "unit", "mean": "mean"}, "pool": {"population": 1}}
    estimates, warning_text = pool_runs(incomeabc.fit(spec, data=flat, quiet=True))
    assert (
        estimates["mld_between"] == pytest.approx(np.log(6 / 20**0.5)) and "unit=b" in warning_text
    )


def test_unit_with_invalid_population_row_is_excluded_and_reported(world):
    table = {"country": [*"ABC"], "population": [1, -2, 3], "ppp": [100, 1, None]}
    keys = {"only": {"year": 2000, "pool": "all"}, "levels": []}
    estimates, warning_text = pool_runs(world, populations=table, **keys)
    assert estimates["mean"] == pytest.approx(3) and estimates["failed_share"] == 0.75
    assert "is -2" in warning_text and "`pool.prices` is blank" in warning_text
    table = {"country": [*"ABCD"], "ppp": [100, 1, 2, 1]}
    assert pool_runs(world, populations=table, population=1, **keys)[0]["coverage"] == 0.75
    with pytest.raises(incomeabc.InputError, match="names units"):
        incomeabc.pool(world, populations={"nation": ["A"], "population": [1]})


@pytest.mark.parametrize(
    ("keys", "populations", "inclusion_mask"),
    [
        (
            {"c": [*"XXXY"], "level": ["national", "urban", "rural", "national"]},
            [9, 4, 5, 2],
            "0111",
        ),
        ({"c": [*"XXY"], "level": ["national", "urban", "urban"]}, [9, 4, 2], "101"),
        ({"c": [*"XXY"], "welfare": ["income", "consumption", "income"]}, [9, 9, 2], "011"),
        ({"c": ["India", "India (urban)", "India--Rural"]}, [9, 4, 5], "011"),
        ({"geo": ["EU27_2020", "ES", "FR"]}, [40, 4, 6], "011"),
        ({"c": [*"XXXY"], "region": ["Total", "a", "b", "Total"]}, [10, 4, 6, 3], "0111"),
        ({"id": ["0400000US06", "0500000US06001", "0500000US07001"]}, [10, 4, 6], "101"),
    ],
)
def test_overlapping_units_are_not_double_counted(keys, populations, inclusion_mask):
    means, weights = (
        np.arange(len(populations)) + 5,
        np.multiply(populations, list(map(int, inclusion_mask))),
    )
    run = fit_tables(keys | {"mean": means, "n": populations}, list(keys), {"population": "n"})
    estimates, warning_text = pool_runs(run)
    assert estimates["mean"] == pytest.approx(np.average(means, weights=weights))
    assert estimates["coverage"] == 1 and "Not counted twice" in warning_text


def test_duplicate_units_are_rejected_and_likely_total_warns(world, tmp_path):
    columns = {"c": ["Iberia", "a", "b"], "mean": [7, 4, 9], "n": [5, 2, 3]}
    assert (
        "c=Iberia has the people" in pool_runs(fit_tables(columns, ["c"], {"population": "n"}))[1]
    )
    with pytest.raises(incomeabc.InputError, match="counted twice"):
        incomeabc.pool(world, world.save(tmp_path / "copy"))
    run = fit_tables({"c": ["X", "X"], "survey": ["a", "b"], "mean": [5, 6]}, ["c", "survey"])
    with pytest.raises(incomeabc.InputError, match="one row"):
        incomeabc.pool(run, populations={"c": ["X"], "population": [7]})


def test_reference_year_alignment_uses_growth_of_external_mean():
    columns = {"c": [*"AAB"], "year": [2000, 2010, 2000], "mean": [4, 9, 10]}
    run = fit_tables(columns, ["c", "year"])
    accounts = {"c": [*"AAABB"], "year": [2000, 2002, 2010, 2000, 2002], "gdp": [10, 15, 30, 5, 6]}
    accounts["population"] = [9, 1, 9, 9, 3]
    reference = {"years": 2002, "mean": "gdp"}
    pools = incomeabc.pool(run, populations=accounts, reference=reference, poverty_line=5, draws=60)
    estimates = dict(pools.summary().filter(year="2002").select("quantity", "estimate").rows())
    shares, means = np.array([[0.25 * 0.8, 0.25 * 0.2, 0.75], [5.25, 5.25, 12]])  # 4 + 5 · 0.5 / 2
    assert estimates["mean"] == pytest.approx(shares @ means) and estimates["lined_up_share"] == 1
    assert estimates["headcount"] == pytest.approx(
        shares @ compute_lognormal_cdf(5, means), abs=0.003
    )
    assert pools.units()["basis"].to_list() == ["interpolated", "extrapolated"]


RNG = np.random.default_rng(5)
RECORDS = pl.DataFrame(
    {
        "area": np.repeat(["a", "b"], 1500),
        "y": np.repeat([100, 250], 1500) * stats.burr12(2.5, 1.5).rvs(3000, RNG),
        "w": np.repeat([3, 1], 1500),
    }
)


@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"sampler": {"method": "direct"}},
        {"sampler": {"method": "qml"}, "model": {"distribution": ["singh-maddala", "dagum"]}},
        {"sampler": {"method": "qml"}, "model": {"distribution": "bulk-pareto", "tail": "pareto1"}},
    ],
    ids=["default", "direct", "two families", "pareto"],
)
def test_pooled_record_fits_match_full_sample_and_its_error(sections):
    data = {"by": "area", "income": "y", "weight": "w"}
    run = incomeabc.fit({"data": data, **sections}, data=RECORDS, quiet=True)
    total = incomeabc.pool(run, draws=200).distribution()
    incomes = np.repeat(RECORDS["y"].to_numpy(), RECORDS["w"].to_numpy())
    gini = 2 * np.cov(incomes, stats.rankdata(incomes))[0, 1] / incomes.size / incomes.mean()
    assert total.measure("gini") == pytest.approx(gini, abs=0.006)
    error = np.hypot(
        *(run.distribution(area=a).rows["mean"].sd * w for a, w in zip("ab", (3, 1), strict=True))
    )
    assert total.measure("mean", draws=True).std() == pytest.approx(error / 4, rel=0.25)


def test_shared_missing_rich_prior_widens_interval():
    data = {"by": "area", "income": "y"}
    spec = {"data": data, "model": {"misreporting": "lpu"}, "sampler": {"ess": 100}}
    run = incomeabc.fit(spec, data=RECORDS, quiet=True)

    def compute_pooled_sd(**keys):
        return incomeabc.pool(run, draws=200, **keys).summary(["gini_within"])["sd"].item()

    assert compute_pooled_sd() > 1.1 * compute_pooled_sd(common_errors=0)


def test_single_unit_has_entire_top_share():
    data = {"by": "area", "income": "y", "weight": "w"}
    run = incomeabc.fit({"data": data}, data=RECORDS, only={"area": "a"}, quiet=True)
    top = incomeabc.pool(run, only={"area": "a"}).units().select("^share_of_top1.*$")
    assert top.to_numpy() == pytest.approx(1.0)


def compute_aligned_mean(means, gdp, year, welfare="income", **reference):
    """Return the mean in `year`, from survey means and national accounts by year."""
    run = fit_tables(
        {"type": [welfare] * len(means), "year": list(means), "mean": list(means.values())},
        ["type", "year"],
    )
    accounts = {"year": list(gdp), "gdp": list(gdp.values()), "population": [1] * len(gdp)}
    reference |= {"years": year, "mean": "gdp", "across": "year"}
    return pool_runs(run, populations=accounts, reference=reference)[0]["mean"]


@pytest.mark.parametrize(
    ("means", "gdp", "year", "keys", "expected"),
    [
        # Growth compounds year by year, at the passthrough of the welfare type.
        ({2000: 10}, {2000: 100, 2001: 150, 2002: 120}, 2002, {}, 12),
        (
            {2000: 10},
            {2000: 100, 2001: 150, 2002: 120},
            2002,
            {"welfare": "consumption"},
            10 * 1.35 * 0.86,
        ),
        ({2002: 10}, {2000: 100, 2002: 121}, 2000, {"welfare": "consumption"}, 10 / 1.07**2),
        (
            {2000: 10},
            {2000: 100, 2001: 150},
            2001,
            {"welfare": "consumption", "passthrough": 1},
            15,
        ),
        # Same direction: the mean is interpolated. Otherwise both are extrapolated and mixed.
        ({2000: 8, 2004: 6}, {2000: 100, 2001: 90, 2004: 50}, 2001, {}, 8 - 2 * 0.1 / 0.5),
        ({2000: 8, 2004: 6}, {2000: 100, 2001: 110, 2004: 200}, 2001, {}, 0.75 * 8.8 + 0.25 * 3.3),
        ({2000: 6, 2004: 8}, {2000: 100, 2001: 90, 2004: 120}, 2001, {}, 0.75 * 5.4 + 0.25 * 6),
    ],
)
def test_reference_year_alignment_matches_world_bank_rule(means, gdp, year, keys, expected):
    assert compute_aligned_mean(means, gdp, year, **keys) == pytest.approx(expected)


def test_only_the_pools_that_mix_currencies_fail():
    columns = {"c": [*"ABCD"], "region": [*"xxyy"], "mean": [10, 12, 900, 1100]}
    run = fit_tables(columns, ["c"], {"population": 1, "levels": ["region"], "draws": 40})
    statuses = dict(incomeabc.pool(run).summary().select("pool", "status").unique().rows())
    assert statuses == {"all": "failed", "region=x": "ok", "region=y": "ok"}


def test_levels_differing_only_in_case_are_rejected():
    run = fit_tables({"c": [*"ABC"], "mean": [10, 12, 14]}, ["c"])
    file = {"c": [*"ABC"], "region": ["East", "east", "West"], "population": [1, 2, 3]}
    with pytest.raises(incomeabc.InputError, match="'East' and 'east' in region"):
        incomeabc.pool(run, populations=file, levels=["region"])
    pools = incomeabc.pool(run, populations=file, levels={"region": "UPPER(region)"}, draws=40)
    assert pools.summary(["population"])["estimate"].to_list() == [6, 3, 3]


def test_income_is_never_interpolated_with_consumption():
    columns = {"year": [2000, 2010], "mean": [4, 9], "welfare_type": ["income", "consumption"]}
    accounts = {"year": [2000, 2009, 2010], "gdp": [50, 100, 110], "population": [1, 1, 1]}
    reference = {"years": 2009, "mean": "gdp"}
    result, _ = pool_runs(fit_tables(columns, ["year"]), populations=accounts, reference=reference)
    assert result["mean"] == pytest.approx(9 / 1.07)
