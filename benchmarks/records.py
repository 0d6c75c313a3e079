"""The default method for records: its coverage on real shapes.

python benchmarks/records.py coverage    # needs INCOMEABC_REFERENCE_DATA
python benchmarks/records.py tests       # the size of likelihood-ratio tests under clustering
"""

import sys

import numpy as np
import polars as pl
import real_shapes
from scipy import stats
from scipy.special import ndtr

import incomeabc

EVALUATED_MEASURES = ("gini", "top1_share", "theil", "mean")
CLUSTERS, CLUSTER_SIZE = (150, 400, 1000), 10
CORRELATION = 0.2  # of the normal scores of two incomes in one cluster
DESIGN = {"income": "y", "weight": "w", "cluster": "psu", "by": "sample"}
# The countries used to tune the far tail's constants. Coverage is evaluated on the others.
TUNING_COUNTRIES = """
AGO ALB ARG ARM AZE BIH CYP ESP FRA GBR GTM HND HUN IRL KEN LKA LVA MDA MKD MLI MRT MWI NER NLD
NOR PER PHL PRY TMP TZA USA VNM ZAR ZMB
"""


def is_held_out(shape):
    return shape.country not in TUNING_COUNTRIES.split()


def sample_clusters(quantile, clusters, rng):
    """Poor clusters are oversampled, and households' weights vary within each."""
    effect, psu = rng.normal(-0.2, 1, clusters), np.repeat(np.arange(clusters), CLUSTER_SIZE)
    latent = CORRELATION**0.5 * effect[psu] + (1 - CORRELATION) ** 0.5 * rng.normal(size=psu.size)
    weight = np.exp(0.2 * effect)[psu] * rng.lognormal(0, 0.35, psu.size)
    return pl.DataFrame({"y": quantile(ndtr(latent)), "w": weight, "psu": psu})


def fit_samples(samples, **spec):
    frame = pl.concat([sample.with_columns(sample=index) for index, sample in enumerate(samples)])
    run = incomeabc.fit({"data": DESIGN, **spec}, data=frame, jobs=1, quiet=True)
    return run.summary().cast({"sample": int})


def run_coverage():
    rng = np.random.default_rng(1)
    groups = {
        "surveys": (real_shapes.load_survey_shapes(), 300),
        "tax-based": (real_shapes.load_register_shapes() + real_shapes.load_wid_shapes(), 150),
    }
    print("Percent of 95% intervals that cover: the default's (the normal ones')")
    for label, (shapes, count) in groups.items():
        by_country = {}
        for shape in filter(is_held_out, shapes):
            by_country.setdefault(shape.country, []).append(shape)
        countries = list(by_country.values())
        populations = [
            rng.choice(countries[index % len(countries)]).population for index in range(count)
        ]
        sizes = rng.choice(CLUSTERS, count)
        rows = fit_samples(
            map(
                sample_clusters,
                [p.quantile for p in populations],
                sizes,
                [rng] * count,
                strict=True,
            )
        )

        def compute_coverage(quantity, name, rows=rows, populations=populations):
            subset = rows.filter(quantity=quantity).sort("sample")
            truth = np.array([population.truth[name] for population in populations])
            lower, upper = subset["lower", "upper"].to_numpy().T
            return 100 * np.mean((lower <= truth) & (truth <= upper))

        cells = [
            f"{n} {compute_coverage(n, n):.1f} ({compute_coverage(f'sample_{n}', n):.1f})"
            for n in EVALUATED_MEASURES
        ]
        print(f"{count} samples of {len(countries)} countries' {label} shapes: {', '.join(cells)}")


def run_lr_tests(count=600):
    rng, dagum = np.random.default_rng(1), stats.burr(3.5, 0.6, scale=20_000)
    samples = [sample_clusters(dagum.ppf, 100, rng) for _ in range(count // 2)]
    # Persons who share their household's income.
    samples += [pl.concat([sample_clusters(dagum.ppf, 100, rng)] * 3) for _ in range(count // 2)]
    rows = fit_samples(samples, model={"distribution": ["gb2", "dagum"]}, sampler={"method": "qml"})
    p_values = rows.filter(quantity="lr_p_against_gb2").sort("sample")["estimate"].to_numpy()
    for label, subset in zip(("households", "persons"), np.split(p_values, 2), strict=True):
        print(
            f"The 5% test rejects a true Dagum in {np.mean(subset < 0.05):.1%} of samples of "
            f"{label}"
        )


if __name__ == "__main__":
    {"coverage": run_coverage, "tests": run_lr_tests}[sys.argv[1]]()
