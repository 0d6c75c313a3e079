"""Small synthetic input files, each with the spec keys that read it."""

from pathlib import Path

import numpy as np
import polars as pl
from scipy import stats

BOUNDS = [10_000, 20_000, 35_000, 60_000]


def shuffle_values(values):
    return np.random.default_rng(1).permutation(values)


def make_fisk_incomes(n, a=3.0):
    """Return `n` evenly spaced Fisk quantiles, so that no case depends on sampling noise."""
    return stats.fisk(a, scale=20_000).ppf((np.arange(n) + 0.5) / n)


def make_records(income, **extra_columns):
    return pl.DataFrame({"y": income, **extra_columns}), "data.income: y"


def make_deciles(income, count=10):
    means = np.sort(income).reshape(count, -1).mean(axis=1)
    table = pl.DataFrame({"m": means, "s": means / means.sum()})
    return table, f"data.mean: m, data.n: {income.size}"


def make_brackets(income, bounds=BOUNDS, multiplier=1):
    count = np.bincount(np.searchsorted(bounds, income)) * multiplier
    table = pl.DataFrame({"lo": [0, *bounds], "hi": [*bounds, None], "k": count})
    return table, "data.count: k, data.lower: lo, data.upper: hi"


def make_answers(codes, **extra_columns):
    keys = f"data.components: {{income: {{bracket: q, bounds: {BOUNDS}}}}}"
    return pl.DataFrame({"q": codes, **extra_columns}), f"{keys}, sampler.J: 1000, sampler.J0: 100"


def _make_selected_answers():
    rng = np.random.default_rng(5)
    x = rng.normal(size=500)
    income = np.exp(10.1 + 0.25 * x + rng.normal(0, 0.3, x.size))
    return make_answers(np.searchsorted(BOUNDS, income) + 1, x=x, w=np.exp(-x))


def _make_scaled_capped_records():
    scale = np.resize([1, 1.5, 1.8, 2.1], 2000)
    capped = np.minimum(make_fisk_incomes(2000), 50_000)
    return make_records(capped, scale=scale, divided=capped / scale)


def _make_replicate_records():
    """Build a delete-one jackknife of 40 clusters, as weights and as factors."""
    weight, cluster = np.resize([1.0, 2.0, 5.0], 400), shuffle_values(np.arange(400) % 40)
    factors = {f"f{k}": (cluster != k) * 40 / 39 for k in range(40)}
    weights = {f"r{k}": weight * factor for k, factor in enumerate(factors.values())}
    return make_records(make_fisk_incomes(400), w=weight, **factors, **weights)


def _make_imputed_records():
    """Build stacked imputations, where copy 0 is the survey before imputation."""
    income = [
        np.where(np.arange(200) % 100 == 7, np.nan, make_fisk_incomes(200)),
        make_fisk_incomes(200),
        make_fisk_incomes(200, 2.9),
    ]
    copy, household = np.divmod(np.arange(600), 200)
    return make_records(np.concatenate(income), m=copy, hh=household, line=9000 + 10 * household)


def _make_replaced_top_records():
    income = np.round(make_fisk_incomes(2000))
    return make_records(np.where(income > 50_000, 80_000, income))


def _make_underreported_groups(onset, slope):
    income = make_fisk_incomes(5000)
    kink = np.quantile(income, onset)
    return make_deciles(np.minimum(income, kink + slope * (income - kink)), 20)


def _make_spliced_incomes():
    """Return a lognormal bulk with a Pareto II tail above its 85th percentile."""
    ranks = (np.arange(4000) + 0.5) / 4000
    bulk = stats.lognorm(0.5, scale=16_000)
    tail = bulk.ppf(0.85) + stats.lomax(3, scale=45_000).ppf((ranks - 0.85) / 0.15)
    return np.where(ranks < 0.85, bulk.ppf(ranks), tail)


def _read_iraq_deciles():
    """Read the only real table of these inputs. Its posterior has a long, curved ridge."""
    table = pl.read_csv(Path(__file__).parents[2] / "data_samples/povcalnet_deciles.csv")
    _, n, *means = table.filter(country="Iraq").row(0)
    return pl.DataFrame({"m": means}), f"data.mean: m, data.n: {n}"


def _make_tax_table():
    """Tabulate the top ten percentiles of `make_fisk_incomes`."""
    top = make_fisk_incomes(100_000).reshape(100, -1)[90:]
    return pl.DataFrame({"p": np.arange(90, 100), "t": top[:, 0], "m": top.mean(axis=1)})


def _make_regional_records():
    region = shuffle_values(np.resize(list("abcd"), 400))
    return make_records(make_fisk_incomes(400), r=region)


INPUT_BUILDERS = {
    "replicated": _make_replicate_records,
    "imputed": _make_imputed_records,
    "records": lambda: make_records(make_fisk_incomes(2000)),
    "heavy records": lambda: make_records(make_fisk_incomes(2000, 1.5)),
    "truncated": lambda: make_records(make_fisk_incomes(40_000)[:34_000]),
    "few records": lambda: make_records(make_fisk_incomes(40)),
    "regions": _make_regional_records,
    "losses": lambda: make_records(
        np.r_[-make_fisk_incomes(100) / 4, np.zeros(50), make_fisk_incomes(850)]
    ),
    "coded": lambda: make_records(np.r_[make_fisk_incomes(1000), np.full(10, 9_999_999)]),
    "capped": lambda: make_records(np.minimum(make_fisk_incomes(2000), 50_000)),
    "capped at nines": lambda: make_records(np.minimum(make_fisk_incomes(2000), 99_999)),
    "capped, then scaled": _make_scaled_capped_records,
    "stand-in": _make_replaced_top_records,
    "rounded": lambda: make_records(
        np.where(
            np.arange(8000) % 3, make_fisk_incomes(8000), make_fisk_incomes(8000).round(-3) + 1
        )
    ),
    "spliced": lambda: make_records(_make_spliced_incomes()),
    "spliced, with a slip": lambda: make_records(np.r_[_make_spliced_incomes(), 123_456_789]),
    "spliced, capped": lambda: make_records(np.minimum(_make_spliced_incomes(), 120_000)),
    "spliced, heaped": lambda: make_records(
        np.where(abs(_make_spliced_incomes() - 6e4) < 2e4, 6e4, _make_spliced_incomes())
    ),
    "deciles": lambda: make_deciles(make_fisk_incomes(5000)),
    "heavy deciles": lambda: make_deciles(make_fisk_incomes(10_000, a=1.6)),
    "skewed deciles": lambda: make_deciles(
        stats.burr(4, 0.25).ppf((np.arange(20_000) + 0.5) / 20_000)
    ),
    "under-reported": lambda: _make_underreported_groups(0.7, 0.6),
    "low kink": lambda: _make_underreported_groups(0.2, 0.75),
    "iraq": _read_iraq_deciles,
    "brackets": lambda: make_brackets(make_fisk_incomes(2000)),
    "population counts": lambda: make_brackets(make_fisk_incomes(2000), multiplier=1000),
    "answers": lambda: make_answers(np.searchsorted(BOUNDS, make_fisk_incomes(300, a=5)) + 1),
    "open answers": lambda: make_answers(np.searchsorted(BOUNDS, 3 * make_fisk_incomes(300)) + 1),
    "skewed answers": lambda: make_answers(np.repeat([1, 2, 3, 4, 5], [70, 90, 220, 110, 10])),
    "low answers": lambda: make_answers(np.repeat([1, 2, 3, 4, 5], [75, 150, 60, 13, 2])),
    "wild answers": lambda: make_answers(np.repeat([1, 2, 3, 4, 5], [10, 1, 1, 1, 10])),
    "selected answers": _make_selected_answers,
}
# Additional files, which a case's spec may refer to by name.
AUXILIARY_FILES = {
    "rich.csv": "worth\n" + "".join(f"{2e4 * (1e6 / k) ** (1 / 3):.0f}\n" for k in range(1, 51)),
    "fisk_tax.csv": _make_tax_table().write_csv(),
    # Thresholds of the Fisk distribution, and its five highest incomes in a million.
    "tax.csv": "p,t\n0.9,41600\n0.95,53400\n0.99,92500\n0.999,200000\n",
    "millions.csv": "millions\n2.5\n1.75\n1.47\n1.32\n1.21\n",
    "extra.csv": "id,w\n1,1\n2,1\n3,1\n",
    "wid.csv": "country;variable;percentile;year;value;age;pop\n"
    + "".join(
        f"{country};{variable};{group};2018;{share};992;j\n"
        for country, variable in (("ES", "sdiincj992"), ("FR", "sdiincj992"), ("FR", "sdiinci992"))
        for group, share in (("p95p100", 0.17), ("p99p100", 0.06))
    ),
    "rates.csv": "region,response_rate\na,0.7\nb,0.7\nc,0.7\nd,0.7\n",
}
