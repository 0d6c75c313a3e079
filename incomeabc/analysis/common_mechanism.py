"""The change between two corrected fits, assuming one missing-rich mechanism for both."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from incomeabc.analysis.changes import Change
from incomeabc.analysis.pairing import compute_sample_covariance
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import InputError
from incomeabc.measures.catalogue import Measure, find_measure
from incomeabc.measures.summary import summarize_draws
from incomeabc.methods.anchored.posterior import Correction, CorrectionSampler
from incomeabc.methods.anchored.serialization import has_correction, load_correction
from incomeabc.numerics.arrays import Floats
from incomeabc.results.details import CORRECTION_SUFFIX
from incomeabc.results.fit import Fit
from incomeabc.results.records import TaskOutput

_DRAW_COUNT, _TARGET_ESS, _MIN_ESS = 3000, 1500, 400
_MAX_SAMPLES = 200_000
_STRONG_BAYES_FACTOR = 20  # on the scale of Kass and Raftery (1995)


class CommonMechanismError(InputError):
    """Two fits cannot be given a common mechanism."""


class CommonChanges(NamedTuple):
    changes: dict[str, Change]  # by quantity
    warnings: list[Diagnostic]
    notes: list[str]


class _MeasureDraws(NamedTuple):
    """Draws by measure: of the population, and of the survey that each draw corrects."""

    population: dict[str, Floats]
    survey: dict[str, Floats]


class _JointPosterior(NamedTuple):
    before: _MeasureDraws
    after: _MeasureDraws
    effective_size: float
    log_bayes_factor: float  # of one mechanism against two
    has_external_data: bool


def compute_common_changes(before: Fit, after: Fit, names: Sequence[str]) -> CommonChanges:
    """Compute the changes in those `names` that are population measures or their corrections."""
    requested = {
        name: m for name in names if (m := find_measure(name.removesuffix(CORRECTION_SUFFIX)))
    }
    measures = list({measure.name: measure for measure in requested.values()}.values())
    outputs_before, outputs_after = _read_anchored_outputs(before), _read_anchored_outputs(after)
    count = max(len(outputs_before), len(outputs_after))
    rng = np.random.default_rng(after.spec.get("seed", 1))
    if count % len(outputs_before) or count % len(outputs_after):
        raise CommonMechanismError("the fits' numbers of imputations differ. Give both the same.")
    # Imputations are paired by index and weighted equally, as in each fit.
    pairs = [
        (outputs_before[k % len(outputs_before)], outputs_after[k % len(outputs_after)])
        for k in range(count)
    ]
    joints = [
        _sample_joint_posterior((before, after), pair, measures, count, rng) for pair in pairs
    ]
    result = CommonChanges({}, list(_iter_warnings(joints)), [])
    for name, measure in requested.items():
        change, survey_change = _compute_differences(joints, measure.name)
        covariance, correlation = compute_sample_covariance(measure.name, before, after)
        if name != measure.name:
            change = change - survey_change
        elif covariance and joints[0].has_external_data:
            result.notes.append(
                "With outside figures, the common case takes the samples as independent, so its "
                "intervals are probably too wide."
            )
        elif covariance and survey_change.var() > 0:
            # Only the surveys' own errors are shared, so that part of the difference is scaled.
            ratio = max(1 - 2 * covariance / survey_change.var(), 1 - max(correlation, 0.0))
            change = change - (1 - math.sqrt(ratio)) * (survey_change - survey_change.mean())
        result.changes[name] = _summarize_differences(change, after)
    return result


def _read_anchored_outputs(fit: Fit) -> Sequence[TaskOutput]:
    if fit.members:
        raise CommonMechanismError(
            "a model average has no single mechanism. Read each model's rows."
        )
    if fit.details.approach != "anchored":
        raise CommonMechanismError(
            "it needs the anchored correction, and these fits are by another method. Fit "
            "them with `sampler.method: auto` and no `sampler.likelihood`."
        )
    outputs = fit.outputs()
    if not all(map(has_correction, outputs)):
        raise CommonMechanismError("these fits did not store their corrections. Run `fit --force`.")
    return outputs


def _sample_joint_posterior(
    fits: Sequence[Fit],
    outputs: Sequence[TaskOutput],
    measures: Sequence[Measure],
    imputations: int,
    rng: np.random.Generator,
) -> _JointPosterior:
    corrections = [
        load_correction(f.require_result(), o) for f, o in zip(fits, outputs, strict=True)
    ]
    _require_same_priors(fits, corrections)
    max_samples = max(fit.spec.get("sampler", {}).get("J") or _MAX_SAMPLES for fit in fits)
    sampler = CorrectionSampler(corrections, rng)
    while sampler.effective_size < _TARGET_ESS / imputations and len(sampler) < max_samples:
        sampler.extend_sample(max_samples - len(sampler))
    if not sampler.estimate_log_evidence()[0] > -1e100:
        raise CommonMechanismError(
            "no common value of the mechanisms' parameters fits both units' data."
        )
    indices, measure_draws = sampler.resample_indices(_DRAW_COUNT // imputations), []
    for fit, output, correction, latents in zip(
        fits, outputs, corrections, sampler.latents, strict=True
    ):
        assert output.reported is not None
        line, corrected = fit.poverty_line, correction.correct_draws(latents[indices])
        available = [measure for measure in measures if line or not measure.needs_line]
        reported_draws = output.reported.compute_measures(available, line)
        survey = {name: draws[corrected.survey_indices] for name, draws in reported_draws.items()}
        population = corrected.population.compute_measures(available, line)
        measure_draws.append(_MeasureDraws(population, survey))
    separate_evidence = sum(output.info["evidence"][0] for output in outputs)
    log_factor = sampler.estimate_log_evidence()[0] - separate_evidence
    has_external_data = any(correction.sources for correction in corrections)
    before, after = measure_draws
    return _JointPosterior(before, after, sampler.effective_size, log_factor, has_external_data)


def _require_same_priors(fits: Sequence[Fit], corrections: Sequence[Correction]) -> None:
    """Raise unless both corrections have the same priors.

    Default priors on amounts may differ, since they are relative to each unit's median or top code.
    """
    first, second = corrections
    if list(first.priors) != list(second.priors):
        raise CommonMechanismError(
            "the fits' mechanisms have different parameters. Use one `model`."
        )
    explicit_names = {name for fit in fits for name in fit.spec.get("priors", ())}
    for parameter in first.misreporting.parameters + first.nonresponse.parameters:
        name = parameter.name
        is_relative = parameter.currency != "no" and not explicit_names & {name, *parameter.aliases}
        if first.priors[name] != second.priors[name] and not is_relative:
            raise CommonMechanismError(
                f"the fits' priors for {name} differ, as set under `priors` or by regional "
                "response rates. Fit both with the same."
            )


def _compute_differences(joints: Sequence[_JointPosterior], name: str) -> list[Floats]:
    """Return the population's and the survey's changes in `name`, or NaN if a fit lacks it."""
    missing = np.array([np.nan])
    return [
        np.concatenate(
            [j.after[part].get(name, missing) - j.before[part].get(name, missing) for j in joints]
        )
        for part in range(len(_MeasureDraws._fields))
    ]


def _summarize_differences(differences: Floats, fit: Fit) -> Change:
    row = summarize_draws("change", differences[None], None, fit.intervals, independent=True)
    pr_rise = None if row.sd is None else float((differences[np.isfinite(differences)] > 0).mean())
    return Change(row.estimate, row.sd, row.lower, row.upper, pr_rise)


def _iter_warnings(joints: Sequence[_JointPosterior]) -> Iterator[Diagnostic]:
    if np.mean([joint.log_bayes_factor for joint in joints]) < -math.log(_STRONG_BAYES_FACTOR):
        yield make_diagnostic("comparison.common_mechanism_rejected", limit=_STRONG_BAYES_FACTOR)
    if sum(joint.effective_size for joint in joints) < _MIN_ESS:
        yield make_diagnostic("comparison.common_mechanism_low_ess", min_ess=_MIN_ESS)
