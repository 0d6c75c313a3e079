"""The methods paragraph of each stored run: its data, its methods and the software."""

import pkgutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib import import_module
from typing import NamedTuple

from incomeabc.analysis.pooling.pools import PoolFit
from incomeabc.analysis.selection import group_by, sample_fits
from incomeabc.report import methods
from incomeabc.report.messages import classify_fit
from incomeabc.report.methods.common import describe_data
from incomeabc.report.methods.context import (
    DESCRIBERS,
    MIXED_IMPUTATIONS,
    Describer,
    MethodsContext,
    join_with_and,
    resolve_citations,
)
from incomeabc.results.fit import Fit

_MAX_SAMPLED_FITS = 250  # fits of each model
_DECOMPOSITION_KEYS = ("subgroups", "sources", "income_before", "rank_by")


class Methods(NamedTuple):
    """A description of the methods, to adapt for a paper.

    Attributes:
        text: A paragraph for each run, and one for any pools, with a blank line between them.
        bibtex: The entries of exactly the works that the text cites.
    """

    text: str
    bibtex: str

    def __str__(self) -> str:
        return self.text


def describe_methods(
    fits: Sequence[Fit], versions: Mapping[str, str], pools: Sequence[PoolFit] = ()
) -> Methods:
    """Describe `fits` and `pools`. `versions` maps each run's name to its incomeabc release."""
    runs = group_by(fits, lambda fit: fit.run)
    paragraphs = []
    for name, run_fits in runs.items():
        if sentences := list(_describe_run(run_fits, versions.get(name, ""))):
            paragraphs.append(f"Run {name}. " * (len(runs) > 1) + " ".join(sentences))
    if pools:
        paragraphs.append(" ".join(_describe_pools(pools)))
    return Methods(*resolve_citations("\n\n".join(paragraphs)))


@cache
def load_describers() -> Mapping[tuple[str, str], Describer]:
    """Import every module of this package, so that each registers its methods' text."""
    for module in pkgutil.iter_modules(methods.__path__, f"{methods.__name__}."):
        import_module(module.name)
    return DESCRIBERS


def _describe_run(fits: Sequence[Fit], version: str) -> Iterator[str]:
    models = group_by((fit for fit in fits if fit.result and not fit.members), lambda f: f.model)
    if not models:
        return
    sample = [fit for group in models.values() for fit in sample_fits(group, _MAX_SAMPLED_FITS)]
    context = MethodsContext(sample, len(sample) == sum(map(len, models.values())))
    yield from describe_data(context, len({tuple(fit.key.values()) for fit in fits}))
    groups = group_by(sample, lambda f: (f.details.approach, f.require_result().method))
    for (approach, method), group in groups.items():
        if len(groups) > 1:
            yield f"For {join_with_and(list(dict.fromkeys(fit.model for fit in group)))}:"
        if describer := load_describers().get((approach, method)):
            yield from describer.describe(MethodsContext(group, context.is_complete))
        else:
            yield f"The method is {method}, of which this release has no description."
        if context.get_key("data.imputation"):
            yield describer.imputation_sentence if describer else MIXED_IMPUTATIONS
    if any(context.get_key(f"data.{key}") for key in _DECOMPOSITION_KEYS):
        yield "Subgroups and decompositions come straight from the records, with normal intervals."
    if any(fit.members for fit in fits):
        yield "Each unit's models are averaged by their evidence, from equal prior odds."
    elif context.has_quantity("rank"):
        criterion = "BIC" if context.has_quantity("bic") else "their evidence"
        yield f"Each unit's models are ranked by {criterion}."
    yield from _describe_problems(fits)
    software = " ".join(filter(None, ["incomeabc", version]))
    yield f"The computations used {software}, with the seed {context.get_key('seed', 1)}."


def _describe_problems(fits: Sequence[Fit]) -> Iterator[str]:
    counts = Counter(classify_fit(fit) for fit in fits if not fit.members)
    phrases = {
        "failed": "failed",
        "missing": "had not finished",
        "unconverged": "did not converge",
        "warning": "drew a warning",
    }
    parts = [f"{counts[kind]:,} {text}" for kind, text in phrases.items() if counts[kind]]
    if parts and counts.total() > 1:
        yield f"Of the {counts.total():,} fits, {join_with_and(parts)}."
    elif parts:
        yield f"The fit {parts[0].removeprefix('1 ')}."


def _describe_pools(pools: Sequence[PoolFit]) -> Iterator[str]:
    pool = pools[0].pool
    assert pool is not None
    spec = pool.plan.spec
    yield "A pool is the mixture of its units' distributions, weighted by their populations."
    if any(fit.pool_entry for fit in pools):
        yield "Amounts are first divided by each unit's price level."
    if spec.reference:
        configured = spec.reference.passthrough
        passthrough = (
            "0.7 for consumption and 1 for income" if configured is None else f"{configured:g}"
        )
        yield (
            "Surveys are carried to each reference year by the yearly growth of a real mean, with "
            f"a pass-through of {passthrough} at every rank. Between two surveys whose means move "
            "in the same direction, both are scaled to an interpolated mean."
        )
    if any(row.lower is not None for fit in pools for row in fit.quantities.values()):
        shared = "" if spec.common_errors is None else f" (common_errors: {spec.common_errors:g})"
        yield (
            f"Its equal-tailed intervals come from {pool.sampler.count:,} draws. Sampling errors "
            "are independent between units, and a Gaussian copula joins any doubts about the tops "
            f"of tables or the missing rich{shared}. Populations and prices are taken as exact."
        )
