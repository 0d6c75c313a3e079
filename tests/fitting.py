"""Run an estimator in this process, with no files."""

import numpy as np

from incomeabc.data.types import Brackets, Groups, Microdata, Unit
from incomeabc.methods.registry import make_estimator
from incomeabc.models.parametric import Model, draw_respondents
from incomeabc.spec.root import Spec


def run_to_completion(steps):
    try:
        while True:
            next(steps)
    except StopIteration as done:
        return done.value


class InProcessFit:
    def __init__(self, data, seed=1, values=None, sources=None, **spec):
        unit = Unit({}, data, values=values or {}, **(sources or {}))
        self.estimator = make_estimator(Spec(**spec), unit)
        seeds = np.random.SeedSequence(seed).spawn(self.estimator.task_count)
        self.outputs = [
            run_to_completion(self.estimator.run_task(k, task_seed, None))
            for k, task_seed in enumerate(seeds)
        ]
        self.result = self.estimator.summarize_outputs(self.outputs)
        self.rows = {row.name: row for row in self.result.quantities}

    def __getitem__(self, name):
        return self.rows[name].estimate

    def compute_monte_carlo_error(self, name):
        """Return the Monte Carlo error of the posterior mean of `name`."""
        return self.rows[name].sd / np.sqrt(self.rows[name].ess)

    def is_near_truth(self, name, truth, max_sds=3.5):
        return abs(self[name] - truth) < max_sds * self.rows[name].sd


def simulate_records(values, n, *model, seed=1, groups=None):
    parametric_model = Model(*model)
    reported = draw_respondents(
        parametric_model, parametric_model.build_thetas(values)[0], n, np.random.default_rng(seed)
    )[1]
    ranks = groups and np.arange(1, groups + 1) / groups
    return Microdata(np.sort(reported), np.ones(n), ranks)


def to_groups(data, count, thresholds=False):
    table = data.income.reshape(count, -1)
    upper = table[:-1, -1] if thresholds else None
    share = table.sum(axis=1) / table.sum()
    return Groups(np.full(count, 1 / count), share, table.mean(), upper, table.size)


def to_brackets(data, bounds, means=True):
    bracket = np.searchsorted(bounds, data.income)
    count = np.bincount(bracket).astype(float)
    return Brackets(
        count,
        np.r_[0, bounds, np.inf],
        np.bincount(bracket, data.income) / count if means else None,
    )
