"""Validation of the bulk-Pareto keys, and one unit's records, prior and threshold range."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from incomeabc.data.types import Microdata, Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import SpecError, UnitError, suggest_choice
from incomeabc.measures.sample import Sample
from incomeabc.methods.common.context import FitContext
from incomeabc.methods.common.external_likelihood import build_observations, get_external_statistics
from incomeabc.methods.pareto_tail.bulk import BernsteinBulk, SmoothBulk
from incomeabc.methods.pareto_tail.posterior import SortedRecords, TailOptions, count_below
from incomeabc.methods.pareto_tail.prior import build_alpha_prior
from incomeabc.numerics.arrays import Floats
from incomeabc.spec.pareto import PUBLISHED_DEFAULTS, TailPrior
from incomeabc.spec.priors import Density
from incomeabc.spec.root import Spec

PARAMETERS = ("alpha", "beta", "h", "mu", "sigma")
KeyErrors = Iterator[tuple[str, str]]  # a key and the reason
PUBLISHED_RANGE = (0.65, 0.995)
PUBLISHED_RANK = 0.95
MIN_RECORD_COUNT = 10  # records on either side of any threshold
# The deviation of real tails from a Pareto: its SD in log income per unit of depth, and its
# correlation length in depth. Depth is log(0.1 / the share of people above).
_TAIL_ERROR_SD, _TAIL_ERROR_LENGTH = 0.02, 2.0


def resolve_bulk(spec: Spec) -> str:
    is_published = spec.has_published_defaults or _has_degree(spec)
    return spec.model.bulk or ("bernstein" if is_published else "smooth")


def resolve_sample_size(spec: Spec) -> str:
    return spec.model.sample_size or ("effective" if resolve_bulk(spec) == "smooth" else "records")


def validate_fit_spec(spec: Spec) -> None:
    for iter_errors in (_iter_model_errors, _iter_setting_errors, _iter_qml_errors):
        for key, reason in iter_errors(spec):
            raise SpecError(reason, key)


def validate_model_keys(spec: Spec) -> None:
    for key, reason in _iter_model_errors(spec):
        raise SpecError(reason, key)


def _has_degree(spec: Spec) -> bool:
    return bool(spec.model.model_dump(include={"bernstein_degree"}, exclude_defaults=True))


def _iter_model_errors(spec: Spec) -> KeyErrors:
    model = spec.model
    for name in spec.priors:
        if name not in PARAMETERS:
            suggestion = suggest_choice(name, PARAMETERS)
            yield f"priors.{name}", f"bulk-pareto has no '{name}'. {suggestion}"
    if [model.threshold_range, model.threshold_rank, spec.priors.get("h")].count(None) < 2:
        key = "model.threshold_range" if model.threshold_range else "model.threshold_rank"
        yield key, "give only one of `threshold_range`, `threshold_rank` and `priors.h`."


def _iter_setting_errors(spec: Spec) -> KeyErrors:
    bulk = resolve_bulk(spec)
    if bulk != "bernstein" and _has_degree(spec):
        yield "model.bernstein_degree", f"a {bulk} bulk has no degree. Remove it."
    alpha, h = spec.priors.get("alpha"), spec.priors.get("h")
    is_fixed = h is not None or spec.model.threshold_rank is not None
    if spec.model.continuous and is_fixed and bulk != "lognormal":
        reason = "a flexible density is too noisy at its end to decide the tail by continuity."
        yield "model.continuous", f"{reason} Use `bulk: lognormal`, or leave the threshold free."
    if spec.model.continuous and spec.outside:
        yield "model.continuous", "a continuous tail cannot adjust to `outside`. Remove it."
    for name in ("beta", "mu", "sigma"):
        if name in spec.priors:
            yield f"priors.{name}", f"{name} always has the paper's uninformative prior. Remove it."
    if h is not None and not (isinstance(h, float) and h > 0):
        yield "priors.h", "give a positive income to fix h, or else use `model.threshold_range`."
    if alpha is None:
        return
    is_known = isinstance(alpha, float) and alpha > 0
    is_gamma = isinstance(alpha, Density) and alpha.kind == "gamma"
    if not (is_known or is_gamma or isinstance(alpha, TailPrior)):
        examples = "gamma(shape=100, mean=1.9), {shares: [0.2, 0.09]}, {wid: FILE}"
        yield "priors.alpha", f"alpha takes a gamma prior, as in {examples}, or a positive number."
    if spec.model.continuous and spec.model.tail == "pareto1":
        reason = "continuity decides a Pareto I's alpha, so it can have no prior."
        yield "priors.alpha", f"{reason} Use `tail: pareto2`, or remove one of them."
    if spec.model.continuous and is_known:
        yield "priors.alpha", "under continuity alpha cannot be fixed. Give it a gamma prior."


def _iter_qml_errors(spec: Spec) -> KeyErrors:
    if spec.sampler.method != "qml":
        return
    for key, published in PUBLISHED_DEFAULTS.items():
        if getattr(spec.model, key) not in (None, published):
            yield f"model.{key}", "qml has no use for this key. Remove it."
    if "alpha" in spec.priors:
        yield "priors.alpha", "qml uses no prior. Remove it, or use `method: auto`."
    if spec.model.threshold_range:
        yield "model.threshold_range", "qml needs a fixed threshold. Give `threshold_rank` instead."


def _compute_tail_error_covariance(above: Floats) -> Floats:
    """Return the deviation's covariance for log amounts with the population shares `above`."""
    depth = np.maximum(np.log(0.1 / above), 0.0)
    correlation = np.exp(-np.abs(np.subtract.outer(depth, depth)) / _TAIL_ERROR_LENGTH)
    return _TAIL_ERROR_SD**2 * np.outer(depth, depth) * correlation


class ParetoContext(FitContext):
    data: Microdata

    def __init__(self, spec: Spec, unit: Unit) -> None:
        assert isinstance(unit.data, Microdata)
        model, data = spec.model, unit.data
        if model.bulk == "lognormal" and data.income[0] <= 0:
            raise UnitError(
                "a lognormal bulk needs positive incomes. Use `bulk: smooth`, or leave the "
                "others out with `data.filter`."
            )
        super().__init__(spec, unit, "pareto", statistics=get_external_statistics(spec, unit))
        self.observed = build_observations(unit)
        if observed := self.observed:
            tail_errors = _compute_tail_error_covariance((observed.above + observed.beyond) / 2)
            self.observed = replace(observed, errors=observed.errors + tail_errors)
        self.has_external = bool(self.statistics or self.observed)
        self.sample = Sample(data.income, data.weight)
        counts_records = resolve_sample_size(spec) == "records"
        self.size = data.income.size if counts_records else data.effective_size
        self.bulk, self.has_user_prior = resolve_bulk(spec), "alpha" in spec.priors
        prior = build_alpha_prior(spec, unit)
        self.form = TailOptions(
            model.tail == "pareto2", model.continuous, prior, self.bulk == "smooth"
        )
        is_published = spec.sampler.method == "gibbs"
        self.adds_bulk_error = not is_published if model.bulk_error is None else model.bulk_error
        self.notes: list[Diagnostic] = []
        if model.continuous and self.bulk != "lognormal":
            self.notes.append(make_diagnostic("pareto.continuity_error_omitted"))
        self.low, self.high = self._choose_threshold_range()

    @property
    def weight(self) -> Floats:
        return self.sample.share * self.size

    def build_records(self) -> SortedRecords:
        arguments = self.data.income, self.weight, self.low, self.high
        if self.bulk == "bernstein":
            degree = self.spec.model.bernstein_degree
            return SortedRecords(*arguments, BernsteinBulk(*arguments, degree))
        return SortedRecords(*arguments, SmoothBulk(*arguments) if self.bulk == "smooth" else None)

    def get_share_below(self, threshold: Floats) -> Floats:
        return self.sample.rank[count_below(self.data.income, threshold) - 1]

    def _choose_threshold_range(self) -> tuple[float, float]:
        model, income, fixed_h = self.spec.model, self.data.income, self.spec.priors.get("h")
        rank = model.threshold_rank
        if self.spec.sampler.method == "qml" and rank is None and fixed_h is None:
            rank = PUBLISHED_RANK
            self.notes.append(make_diagnostic("pareto.default_threshold", rank=rank))
        ranks = (rank, rank) if rank else model.threshold_range or PUBLISHED_RANGE
        low, high = self.sample.quantile(np.array(ranks))
        if isinstance(fixed_h, float):
            low = high = fixed_h
        below, not_positive = count_below(income, np.array([low, 0.0])).tolist()
        if low <= 0 or min(below - not_positive, income.size - below) < MIN_RECORD_COUNT:
            raise UnitError(
                f"a threshold needs {MIN_RECORD_COUNT} positive incomes on either side, but "
                f"{low:g} has {below} records below it and {income.size - below} above. Move the "
                "threshold or its range, or pool more data."
            )
        if income.size - count_below(income, high) < MIN_RECORD_COUNT:
            high = max(income[np.searchsorted(income, income[-MIN_RECORD_COUNT]) - 1], low)
            rank = float(self.get_share_below(high))
            code = "pareto.threshold_range_truncated"
            self.notes.append(make_diagnostic(code, rank=rank, min_record_count=MIN_RECORD_COUNT))
        return float(low), float(high)
