"""Warnings whose advice names a spec key. Following it must give a fit with no warning."""

from tests.advice.case import make_case

DIRECT = "sampler.method: direct"
FISK = "model.distribution: fisk"
QML = f"{FISK}, sampler.method: qml"
MICRO = f"{QML}, sampler.likelihood: micro"
AUTO = "sampler.method: auto, sampler.ess: 100"
SMC = f"{FISK}, sampler.method: abc-smc, sampler.particles: 300"
ABC_AM = f"{FISK}, sampler.method: abc-am"
INDEPENDENCE = f"{FISK}, sampler.method: independence-mh"
ROBUST = "sampler.method: auto, sampler.likelihood: robust"
PARETO = "model.distribution: bulk-pareto, sampler.J: 1500, sampler.ess: 100"
ALPHA = "priors.alpha: 'gamma(shape=100, mean=3)'"
TOP_CODE = "model.misreporting: top-coding, model.top_code:"
LOGNORMAL = "model.distribution: lognormal"
FIXED_TOP = "model.threshold_rank: 0.85"

# fmt: off
DATA_CASES = [
    make_case("count as different subgroups … an expression such as UPPER",
        "y,g|" + "|".join(f"{y},{g}" for y, g in enumerate("aaAAAabbbbbb", 1)),
        f"{DIRECT}, data.income: y, data.subgroups: g",
        "data.subgroups: {g: UPPER(g)}"),
    make_case("There is a single imputation", "imputed",
        f"{DIRECT}, data.imputation: m, data.filter: m = 1",
        "data.filter: m > 0", "data.imputation: null"),
    make_case((
        "shares of income do not follow `data.rank_by` … Read the `sample_` rows"
    ), "replicated",
        "sampler.method: qml, data.rank_by: y / w", DIRECT),
    make_case("cannot use a poverty line for each record", "replicated",
        "sampler.method: qml, measures.poverty_line: 4000 * w", DIRECT),
    make_case("Say so with `data.filter` … or keep them with `data.nonpositive: keep`", "losses",
        ROBUST, f"{MICRO}, data.filter: y > 0",
        "data.nonpositive: keep, sampler.likelihood: null"),
    make_case("groups' means average … Check both, or remove `data.overall_mean`", "deciles",
        "data.overall_mean: 25000", "data.overall_mean: null"),
    make_case("Check it, or remove `data.overall_mean` … the brackets allow only", "brackets",
        "data.overall_mean: 16000", "data.overall_mean: null"),
    make_case("No distribution within the bounds has", "brackets", "data.overall_mean: 16000",
        "data.overall_mean: 24000"),
    make_case("times its lower bound or more", "brackets", "data.overall_mean: 288000",
        "data.overall_mean: 24000"),
    make_case("Set `data.cumulative`", "lo,k|0,11|10,50|20,77|30,89|40,94|50,100",
        "data.count: k, data.lower: lo", "data.cumulative: true"),
    make_case("so the same rows serve every", "imputed",
        "data.filter: m > 0, data.by: m, outside.table: {path: tax.csv, lower_rank: p, lower: t}",
        "outside.table.by: {m: null}"),
    make_case("are read as one", (
        "c,m|A,4|A,7|A,10|A,14|A,26|B,5|B,8|B,11|B,15|B,30"
    ), "data.mean: m",
        "data.by: c"),
    make_case("`data.contradictions` shapes the results", "answers",
        "data.contradictions: drop, data.constraints: {cap: {upper: 30000}}",
        "data.constraints: {cap: {upper: 300000}}"),
]

# These fail their unit, and warn under `data.suspect_values: keep`.
SUSPECT_VALUE_CASES = [
    make_case("do not scatter about `data.weight`", "replicated",
        f"{DIRECT}, data.weight: w, data.replicates: {{columns: 'f*', method: jk1}}",
        "data.replicates.times: w"),
    make_case("times as much as a survey's usually do", "replicated",
        f"{DIRECT}, data.weight: w, data.replicates: {{columns: 'r*', method: brr}}",
        "data.replicates.method: jackknife"),
    make_case("which count as separate records", "imputed", f"{DIRECT}, data.filter: m > 0",
        "data.imputation: m", "data.by: m", "data.cluster: hh"),
    make_case("Imputation 0 has the fewest incomes", "imputed", f"{DIRECT}, data.imputation: m",
        "data.filter: m > 0"),
    make_case("That looks like a code for no answer", "coded", MICRO,
        "data.missing: [9999999]", "data.filter: y <> 9999999"),
    make_case("If it is a cap, set", "capped at nines", MICRO, f"{TOP_CODE} 99999"),
    make_case("misleads any correction … `model.misreporting: top-coding` and `model.top_code:",
        "capped", MICRO, f"{TOP_CODE} 50000"),
    make_case("may replace all higher incomes", "stand-in", MICRO,
        f"data.income: 'LEAST(y, 49000)', {TOP_CODE} 49000"),
    make_case("gives each record a different cap", "capped, then scaled",
        f"{MICRO}, data.income: y / scale", f"data.income: y, {TOP_CODE} 50000"),
    make_case("divided by common equivalence scales", "capped, then scaled",
        f"{MICRO}, data.income: divided", f"data.income: y, {TOP_CODE} 50000"),
    make_case("which look like stacked imputations", "y,implicate|"
        + "|".join(f"{10 + row},{row % 2}" for row in range(40)),
        f"{DIRECT}, data.income: y", "data.imputation: implicate"),
    make_case("which leaves an effective sample size", "y,w|"
        + "|".join(f"{10 + row},{1 if row else 900}" for row in range(20)),
        f"{DIRECT}, data.income: y, data.weight: w", "data.filter: w < 900"),
    make_case("which looks like a missing-value code", "y,w|"
        + "|".join(f"{10 + row},{1 + row if row > 4 else 99999}" for row in range(40)),
        f"{DIRECT}, data.income: y, data.weight: w", "data.filter: w < 99999"),
    make_case("and not a household's size", "y,size|"
        + "|".join(f"{10 + row},{1 + row % 3 if row else 99}" for row in range(40)),
        f"{DIRECT}, data.income: y, data.equivalence: {{scale: per-head, size: size}}",
        "data.filter: size < 99"),
    make_case("That looks like a top code. Limit", "capped",
        f"{MICRO}, data.income: 'IF(y < 2000, 60000, y)'",
        f"data.income: 'LEAST(y, 50000)', {TOP_CODE} 50000"),
    make_case("List codes under `data.missing`, or set",
        "y|-7000|" + "|".join(map(str, range(100, 200))),
        f"{DIRECT}, data.income: y", "data.missing: [-7000]", "data.nonpositive: drop"),
]

MODEL_CASES = [
    make_case("Try a more flexible `model.distribution` … `sampler.likelihood: robust` under",
        "skewed deciles", "model.distribution: lognormal, sampler.method: qml",
        "model.distribution: dagum", ROBUST),
    make_case("`sampler.likelihood: anchored` under", "skewed deciles",
        "model: {distribution: lognormal, nonresponse: truncation}, sampler.method: qml",
        "sampler: {method: auto, likelihood: anchored, ess: 100}"),
    make_case("Then lower `outside.", "deciles",
        f"{FISK}, {AUTO}, outside.top1_share: {{value: 0.11, sd: 0.01}}",
        "outside.top1_share.sd: 0.005, model.misreporting: pareto-replacing, priors.p_bar: 0.9",
        "outside.top1_share.sd: 0.05"),
    make_case("Dirichlet intervals", "deciles", f"{FISK}, {AUTO}, sampler.likelihood: dirichlet",
        "sampler.likelihood: gaussian"),
    make_case("The groups are rougher", "rounded", f"{QML}, data.groups: 100",
        "data.groups: 10", f"data.groups: null, {AUTO}, sampler.likelihood: gaussian"),
    make_case("are taken as the sample size", "population counts", QML, "data.n: 2000"),
    make_case("A kink so low", "low kink",
        f"{FISK}, {AUTO}, sampler.likelihood: gaussian, model.misreporting: lpu, "
        "priors.p_bar: 'uniform(0.05, 0.99)'",
        "priors.p_bar: 'uniform(0.35, 0.99)'"),
    make_case("is unlike that of any real", "truncated", f"{AUTO}, model.misreporting: lpu",
        "model.misreporting: flexible, model.nonresponse: flexible"),
    make_case("needs far more missing rich", "records",
        f"{AUTO}, model.misreporting: lpu, outside.mean: {{value: 45000, sd: 1000}}",
        "outside.mean.value: 26000"),
    make_case("than the survey and the priors allow for", "records",
        f"{AUTO}, outside.table: {{path: fisk_tax.csv, lower_rank: p, lower: t, scale: 2}}",
        "outside.table.scale: 1"),
    make_case("of the survey's draws agree with the outside figures", "records",
        f"{AUTO}, model.misreporting: lpu, outside.mean: {{value: 20000, sd: 200}}",
        "outside.mean.sd: 5000"),
    make_case("which holds the correction down", "heavy records",
        f"{AUTO}, model.misreporting: lpu, model.min_tail_index: 2.2",
        "model.min_tail_index: 1.05"),
    make_case("Raise the budget `sampler.J` … `outside. … a figure that is nearly exact", "records",
        f"{AUTO}, model.misreporting: lpu, sampler.J: 6000, "
        "outside.mean: {value: 26000, sd: 5}",
        "sampler.J: 200000", "outside.mean.sd: 3000"),
    make_case("`sampler.top_group: mixture`", "heavy deciles", QML, "sampler.top_group: mixture"),
    make_case("a lower `model.min_tail_index`", "heavy deciles",
        f"{FISK}, {AUTO}, sampler.likelihood: gaussian, model.min_tail_index: 2",
        "model.min_tail_index: 1"),
    make_case("lies at the edge of its prior …  and `model.b_unit`", "deciles",
        f"{FISK}, sampler.method: am, sampler.J: 10000, priors.b: 'gamma(shape=5, scale=4)'",
        "model.b_unit: 1000", "priors.b: null"),
    make_case("wherever chance favours", "under-reported", f"{QML}, model.misreporting: lpu",
        AUTO, "priors.p_bar: 0.7"),
    make_case("no clear maximum", "deciles", f"{QML}, model.distribution: generalized-gamma",
        FISK, AUTO),
    make_case("The moments have no clear best match", "heavy deciles",
        f"{FISK}, sampler.method: gmm", AUTO),
    make_case("No smooth distribution", (
        "m|1|1000|1000.01|1000.02|1000000|1000001|1000002|1000000000"
    ),
        "data.mean: m", "model.distribution: lognormal"),
    make_case("The open top group is so poorly known", "lo,k|0,1|10,2|20,3|35,4|60,990",
        "data.count: k, data.lower: lo", "data.overall_mean: 400"),
    make_case("Remove `model.distribution` to use the default", "skewed deciles",
        "model.distribution: quadratic-lorenz", "model.distribution: null"),
]

SAMPLER_CASES = [
    make_case("Raise the budget `sampler.J`", "deciles",
        f"{FISK}, sampler.likelihood: gaussian, sampler.J: 100", "sampler.J: 4000"),
    make_case("), or use `method: auto`.", "deciles", f"{FISK}, sampler.method: am, sampler.J: 300",
        "sampler.J: 10000", f"{AUTO}, sampler.J: null"),
    make_case("Raise `sampler.J`. If that fails: … Use `method: auto`.", "deciles",
        f"{INDEPENDENCE}, sampler.proposal: t-mixture, sampler.J: 200", "sampler.J: 4000"),
    make_case("The proposal misses part … Set `sampler.proposal: t-mixture`", "iraq",
        "sampler.method: independence-mh, sampler.J: 20000",
        "sampler.proposal: t-mixture", f"{AUTO}, sampler.likelihood: gaussian"),
    make_case("of steps accepted … Raise `sampler.J` (now", "deciles", f"{ABC_AM}, sampler.J: 200",
        "sampler.J: 6000", f"{AUTO}, sampler.J: null"),
    make_case("Raise `sampler.tau`", "deciles", f"{ABC_AM}, sampler.tau: 2, sampler.J: 2000",
        "sampler.tau: auto, sampler.J: 6000"),
    make_case("mostly reflect the priors", "deciles", f"{SMC}, sampler.tolerances: [0.3]",
        "sampler.tolerances: [0.3, 0.1, 0.03, 0.01]"),
    make_case("cannot be reached within the budget", "deciles",
        f"{SMC}, sampler.tolerances: [0.1, 0.03, 0.01], sampler.simulations: 1500",
        "sampler.simulations: 200000"),
    make_case("The weights leave a low ESS", "deciles",
        f"{SMC}, sampler.particles: 50, sampler.tolerances: [0.1, 0.03, 0.01]",
        "sampler.particles: 300"),
]

PARETO_TAIL_CASES = [
    make_case("Poor chain:  … . Raise `sampler.J`.", "spliced",
        f"{PARETO}, {ALPHA}, {FIXED_TOP}, sampler.J: 60, sampler.J0: 10", "sampler.J: 1500"),
    make_case("is at odds with the survey", "spliced",
        f"{PARETO}, {FIXED_TOP}, priors.alpha: 'gamma(shape=400, mean=1.3)'",
        "priors.alpha: null"),
    make_case("The threshold is concentrated", "spliced",
        f"{PARETO}, {ALPHA}, model.bulk: lognormal, model.threshold_range: [0.5, 0.8]",
        "model.threshold_range: [0.7, 0.95]", f"model.threshold_range: null, {FIXED_TOP}"),
    make_case("The Bernstein bulk follows the tail at no cost", "spliced",
        "model.distribution: bulk-pareto, sampler.method: gibbs, sampler.J: 3000",
        "model.bulk: smooth", FIXED_TOP),
    make_case("about as heavy as the default prior allows", "spliced",
        f"{PARETO}, {FIXED_TOP}, data.income: 'y * POWER(GREATEST(y / 27000, 1), 1.7)'",
        "priors.alpha: 1.05", allowed_warning="at odds"),
    make_case("than sampling explains", "spliced",
        f"{PARETO}, outside.top1_share: {{value: 0.12, sd: 0.002}}",
        "model: {misreporting: flexible}, sampler: {ess: 100}"),
    make_case("lie far above the fitted tail", "spliced, with a slip", PARETO,
        "data.filter: y < 100000000"),
    make_case("records share the highest income", "spliced, capped",
        f"{PARETO}, {FIXED_TOP}, data.suspect_values: keep",
        f"model: {{distribution: gb2}}, {TOP_CODE} 120000, "
        "sampler: {ess: 50, likelihood: gaussian}", allowed_warning="The model fits badly"),
    make_case("draws the threshold to it", "spliced, heaped", f"{PARETO}, {ALPHA}",
        "model.threshold_rank: 0.7", "model.threshold_rank: 0.98", allowed_warning="at odds"),
    make_case("That biases every measure. Use `bulk: smooth`.", "records",
        f"{PARETO}, {ALPHA}, model.bulk: lognormal, model.threshold_rank: 0.6, "
        "data.income: 'POWER(y, 1) * IF(y < 8000, 0.02, 1)'", "model.bulk: smooth"),
    make_case("Raise `model.bernstein_degree`", "spliced",
        f"{PARETO}, {ALPHA}, model.bernstein_degree: 2", "model.bernstein_degree: 15",
        allowed_warning="concentrated"),
    make_case("says too little about alpha", "records",
        "model.distribution: bulk-pareto, sampler.method: qml, model.threshold_rank: 0.99",
        "model.threshold_rank: 0.6"),
]

BFM = ("sampler.method: bfm, outside.table: "
       "{path: fisk_tax.csv, lower_rank: p, lower: t, mean: m, scale: 1.15}")
REFERENCE_METHOD_CASES = [
    make_case("so there is no merging point", "records", BFM.replace("1.15", "0.9"),
        "sampler.merging_rank: 0.95"),
    make_case("The Pareto tail holds less than the records", "records",
        "sampler: {method: vermeulen, threshold_rank: 0.2}, "
        "outside.rich_list: {path: rich.csv, amount: worth, population: 1000000}",
        "sampler.threshold_rank: 0.95"),
    make_case("Recalibration multiplies or divides some weights", "records",
        f"{BFM}, measures.corrected_microdata: true, "
        "measures.corrected_margins: y > 42000 AND FLOOR(y) % 40 <> 0",
        "measures.corrected_margins: null"),
]

CENSORED_CASES = [
    make_case("before the design error is added … or bound the amounts", "answers",
        "sampler.J: 40, sampler.J0: 10", "sampler.J: 1500, sampler.J0: 100"),
    make_case("is not applied", "answers", f"{LOGNORMAL}, outside.mean: {{value: 24000, sd: 500}}",
        "outside: null"),
    make_case((
        "counts reject the lognormal … For flexible margins, remove"
    ), "skewed answers", LOGNORMAL,
        "model.distribution: null"),
    make_case("have no lower bound", "low answers", "sampler.method: gibbs",
        "sampler.method: null"),
    make_case("the survey cannot check it", "open answers", "",
        "outside.mean: {value: 80000, sd: 2000}"),
    make_case("The answers cannot meet", "answers", "outside.mean: {value: 2400, sd: 50}",
        "outside.mean: {value: 21500, sd: 500}", "outside: null"),
    make_case("at odds with the answers, which alone … adds up to the population", "answers",
        "outside.total: {value: 13000000, sd: 600000}", "outside: null"),
    make_case("No total may exceed", "open answers", "data.constraints: {cap: {upper: 75000}}",
        "data.constraints: null", allowed_warning="the survey cannot check it"),
    make_case("Bound the totals from other sources", "open answers", LOGNORMAL,
        "data.constraints: {cap: {upper: 75000}}", allowed_warning="counts reject the lognormal"),
    make_case("A few huge draws", "wild answers", LOGNORMAL,
        "data.constraints: {cap: {upper: 1000000}}", allowed_warning="For flexible margins"),
    make_case("selection is not ignorable", "selected answers", "data.weight: w",
        "data.covariates: [x]", "data.covariates: [LN(w)]"),
]
# fmt: on

FAST_CASES = [*DATA_CASES, *REFERENCE_METHOD_CASES]
# These need full sampler runs, so `benchmarks/checks/test_advice.py` tests their advice.
SLOW_CASES = [*MODEL_CASES, *SAMPLER_CASES, *PARETO_TAIL_CASES, *CENSORED_CASES]
WARNING_CASES = [*FAST_CASES, *SLOW_CASES]
