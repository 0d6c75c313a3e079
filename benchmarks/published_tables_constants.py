"""Tune the hyperparameters of the default method for tables, and cross-validate them by region.

Usage: `python benchmarks/published_tables_constants.py`

Each table is fitted once, at the current hyperparameters. Near that fit its statistics and measures
are jointly normal, so the estimate and its error under other hyperparameters have a closed form.
The objective is the log score of the published values. Countries and states are then split into
five folds, and each fold is predicted with hyperparameters tuned on the other four.
`published_ends_constants.py` tunes those of the lower tail and of an unobserved top.
"""

from typing import NamedTuple

import numpy as np
from published_surveys import CASES, FOLDS, assign_fold
from scipy import special, stats

from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.measures.catalogue import (
    collect_required_integrals,
    evaluate_measures,
    parse_measure,
)
from incomeabc.methods.grouped_gp.estimator import GroupedGpEstimator
from incomeabc.models.grouped_gp.conditioning import build_observations, compute_top_window
from incomeabc.models.grouped_gp.discrepancy import (
    ROUGHNESS,
    SURVEY,
    compute_growth,
    compute_nugget,
    compute_survey_weight,
    compute_variances,
    get_discrepancy,
    to_sample_size,
)
from incomeabc.models.grouped_gp.table_matching import match_table
from incomeabc.spec.sampler import SamplerSpec

# The measures evaluated in each case, with the resolution of the published value: its rounding, or
# the weight of a single record.
EVALUATED_MEASURES = {
    "deciles": {"gini": 1e-5, "median": 1e-5, "headcount": 3e-4},
    "quintiles": {"gini": 1e-5},
    "top-shares": {"top1_share": 1e-5},
    "counts": {"gini": 0.0003},
    "counts-and-mean": {"gini": 0.0003},
}
MAX_STATISTICS = 16  # of a county: its bounds, and its mean or its open top
DIFFERENCE_STEP = 1e-4
START = SURVEY
TUNED_NAMES = ("body_sd", "top_sd", "rough_body_sd", "rough_top_sd", "top_shift", "heaping")
SHIFTS = ("top_shift", "bottom_shift", "heaping")
OPEN_TOP_NAMES = (
    "open_top_mean",
    "open_top_sd",
)  # estimated from the observed tops of decile tables


class LinearizedTables(NamedTuple):
    """One row per table. The matrices cover the table's statistics, then its measures."""

    fixed: np.ndarray
    smooth: np.ndarray
    white: np.ndarray
    shifts: np.ndarray
    innovation: np.ndarray  # of the statistics, at the current hyperparameters
    top: np.ndarray  # the state of the top: its estimate, and its variance
    error: np.ndarray  # of the method's own estimates
    top_is_unknown: np.ndarray
    fold: np.ndarray


def linearize_case(name):
    spec, units = CASES[name].load_units()
    spec = spec.model_copy(update={"sampler": SamplerSpec(J=100)})
    published = CASES[name].load_true_values([dict(unit.key) for unit in units])
    measures = [parse_measure(measure) for measure in EVALUATED_MEASURES[name]]
    rows = []
    for unit, truth in zip(units, published.iter_rows(named=True), strict=True):
        if all(truth[measure.name] is not None for measure in measures):
            fold = assign_fold(truth["place"])
            line = unit.values.get("measures.poverty_line")
            rows.append(
                (*linearize_table(GroupedGpEstimator(spec, unit), measures, line, truth), fold)
            )
    return LinearizedTables(*map(np.array, zip(*rows, strict=True)))


def linearize_table(estimator, measures, line, truth):
    _, mode, draws = estimator.fit_table(0, START)
    table, grid = draws.table, draws.grid
    process = get_discrepancy(table, grid, START)
    size = MAX_STATISTICS if table.relative is None else table.share.size
    statistics = build_observations(table, grid, START)
    states = mode.state[:, None] + DIFFERENCE_STEP * np.eye(mode.state.size, mode.state.size + 1, 1)
    incomes = match_table(
        table, grid, grid.compute_incomes(states), np.zeros((table.share.size, len(states) + 1))
    )
    integrals = TabulatedDraws(grid.ranks[grid.node], incomes).compute_integrals(
        collect_required_integrals(measures), line
    )
    values = np.array(list(evaluate_measures(measures, integrals).values()))
    (fitted, jacobian), padding = statistics.linearize_at(mode.state), size - statistics.values.size
    # Tables with empty brackets are padded with uninformative statistics.
    rows = np.vstack(
        [
            np.pad(jacobian, ((padding, 0), (0, 0))),
            (values[:, 1:] - values[:, :1]) / DIFFERENCE_STEP,
        ]
    )
    fixed = rows @ mode.basis @ mode.basis.T @ rows.T
    fixed[:padding, :padding] += np.eye(padding)
    fixed[padding:size, padding:size] += statistics.covariance
    offset = mode.basis @ mode.coordinates + mode.discrepancy - process.compute_mean(mode.roughness)
    innovation = statistics.values - fitted + jacobian @ offset
    estimates, tops = (
        draws.compute_measures(measures, line),
        compute_top_window(grid) @ draws.states,
    )
    scaled, heaps = rows * process.scales[:, None], rows @ process.heaping
    nuggets = compute_nugget(
        process.mass,
        process.min_precision,
        to_sample_size(ROUGHNESS, START.reference_size)[:, None],
    )
    _, top, bottom = process.scales
    shifted = [
        top * (not table.top_is_unknown),
        bottom * (table.relative is not None),
        process.heaping,
    ]
    return (
        fixed,
        [*(scaled @ process.matern @ scaled.mT), np.outer(heaps, heaps)],
        (rows * nuggets[:, None]) @ rows.T,
        rows
        @ np.transpose(shifted)
        * compute_survey_weight(mode.roughness, START.survey_roughness),
        np.pad(innovation, (padding, 0)),
        [tops.mean(), tops.var()],
        [estimates[measure.name].mean() - truth[measure.name] for measure in measures],
        table.top_is_unknown,
    )


def compute_mean_roughness(covariances, innovation):
    """Return each table's posterior mean roughness, from its statistics' covariance at each grid
    value.
    """
    size = innovation.shape[-1]
    # With S = LLᵀ bordered by v, one Cholesky factorisation also gives L⁻¹v, in its last row.
    bordered = np.empty((*covariances.shape[:-2], size + 1, size + 1))
    bordered[..., :-1, :-1], bordered[..., -1, -1] = covariances, 1e100
    bordered[..., -1, :-1] = bordered[..., :-1, -1] = innovation[..., None, :]
    root = np.linalg.cholesky(bordered)
    half_log_det = np.log(root.diagonal(0, -2, -1)[..., :-1]).sum(axis=-1)
    log_posteriors = (
        START.roughness_log_prior - half_log_det - np.square(root[..., -1, :-1]).sum(-1) / 2
    )
    return special.softmax(log_posteriors, axis=-1) @ ROUGHNESS


def predict_measures(tables, hyperparameters):
    """Return each measure's estimate, up to a term independent of `hyperparameters`, and its
    variance.
    """
    size = tables.innovation.shape[1]
    shift = tables.shifts @ [
        getattr(hyperparameters, name) - getattr(START, name) for name in SHIFTS
    ]
    innovation = tables.innovation - shift[:, :size]
    fixed = tables.fixed
    baseline, rough = compute_variances(hyperparameters, bool(tables.top_is_unknown[0]))

    def variances(roughness):
        return baseline + np.outer(compute_growth(roughness, START.max_growth), rough)

    smooth = np.einsum("rp,npij->nrij", variances(ROUGHNESS), tables.smooth, optimize=True)
    covariances = fixed[:, None] + smooth + tables.white
    roughness = compute_mean_roughness(covariances[..., :size, :size], innovation)
    weights = [
        np.interp(np.exp(roughness), np.exp(ROUGHNESS), basis) for basis in np.eye(ROUGHNESS.size)
    ]
    joint = fixed + np.einsum("rn,nrij->nij", weights, tables.white)
    joint += np.einsum("np,npij->nij", variances(roughness), tables.smooth)
    gain = np.linalg.solve(joint[:, :size, :size], joint[:, :size, size:])
    variance = np.einsum("nii->ni", joint[:, size:, size:]) - (gain * joint[:, :size, size:]).sum(1)
    return shift[:, size:] + np.einsum("nij,ni->nj", gain, innovation), variance


class HyperparameterTuner:
    def __init__(self, cases):
        self.cases = cases
        self.offsets = {
            name: tables.error - predict_measures(tables, START)[0]
            for name, tables in cases.items()
        }
        self.folds = np.concatenate([tables.fold for tables in cases.values()])

    def compute_errors(self, values):
        """By case, the errors and their scales."""
        by_case = {}
        for name, tables in self.cases.items():
            estimates, variance = predict_measures(
                tables, START._replace(**dict(zip(TUNED_NAMES, values, strict=True)))
            )
            rounding = np.array(list(EVALUATED_MEASURES[name].values()))
            by_case[name] = self.offsets[name] + estimates, np.sqrt(variance + rounding**2)
        return by_case

    def compute_log_scores(self, values):
        """Return one log score per table, weighted so that the cases contribute equally."""
        logs = [
            stats.t.logpdf(e, START.degrees_of_freedom, scale=s)
            for e, s in self.compute_errors(values).values()
        ]
        return np.concatenate([case_logs.mean(axis=1) / len(case_logs) for case_logs in logs])

    def maximize_log_score(self, mask, values, steps=10):
        """Newton's method, with the outer product of the tables' gradients as the curvature."""
        for _ in range(steps):
            scores = self.compute_log_scores(values)[mask]
            perturbed = values + DIFFERENCE_STEP * np.eye(values.size)
            slopes = (
                np.array([self.compute_log_scores(point)[mask] - scores for point in perturbed])
                / DIFFERENCE_STEP
            )
            curvature = slopes @ slopes.T * mask.sum() / len(self.cases)
            step = np.linalg.solve(curvature + 0.01 * np.eye(values.size), slopes.sum(axis=1))
            candidates = [values + length * step for length in (0.1, 0.3, 1.0, 2.5)]
            gains = [
                self.compute_log_scores(point)[mask].sum() - scores.sum() for point in candidates
            ]
            if not max(gains) > 2e-4:
                break
            values = candidates[np.argmax(gains)]
        return values


def estimate_open_top(tops):
    """Return the mean of `tops` and twice their sd, since the family's priors already favour
    typical tops.
    """
    estimates, variances = tops.T
    return estimates.mean(), 2 * np.sqrt(estimates.var() + variances.mean())


def print_errors(title, errors):
    print(f"\n{title}\n{'':30}{'mean error':>12}{'mean |error|':>14}{'covered':>9}")
    for name, (error, scale) in errors.items():
        covered = np.abs(error) < stats.t.ppf(0.975, START.degrees_of_freedom) * scale
        for k, measure in enumerate(EVALUATED_MEASURES[name]):
            print(
                f"{name:18}{measure:12}{error[:, k].mean():+12.5f}"
                f"{np.abs(error[:, k]).mean():14.5f}{covered[:, k].mean():9.1%}"
            )


def main():
    tuner = HyperparameterTuner({name: linearize_case(name) for name in EVALUATED_MEASURES})
    optimum = tuner.maximize_log_score(
        tuner.folds >= 0, np.array([getattr(START, name) for name in TUNED_NAMES])
    )
    print_errors("Constants chosen on all places", tuner.compute_errors(optimum))
    held_out, by_fold = tuner.compute_errors(optimum), []
    for fold in range(FOLDS):
        by_fold.append(tuner.maximize_log_score(tuner.folds != fold, optimum, steps=4))
        for name, parts in tuner.compute_errors(by_fold[-1]).items():
            in_fold = tuner.cases[name].fold == fold
            for stored, part in zip(held_out[name], parts, strict=True):
                stored[in_fold] = part[in_fold]
    print_errors("Each place predicted with constants chosen without it", held_out)
    deciles = tuner.cases["deciles"]
    optimum = np.r_[optimum, estimate_open_top(deciles.top)]
    by_fold = np.c_[
        by_fold, [estimate_open_top(deciles.top[deciles.fold != k]) for k in range(FOLDS)]
    ]
    print(f"\n{'':18}{'in source':>10}{'chosen':>10}   range over the folds")
    current = [getattr(START, name) for name in TUNED_NAMES + OPEN_TOP_NAMES]
    columns = (
        TUNED_NAMES + OPEN_TOP_NAMES,
        current,
        optimum,
        by_fold.min(axis=0),
        by_fold.max(axis=0),
    )
    for row in zip(*columns, strict=True):
        print("{:18}{:10.3f}{:10.3f}{:10.3f} to {:.3f}".format(*row))


if __name__ == "__main__":
    main()
