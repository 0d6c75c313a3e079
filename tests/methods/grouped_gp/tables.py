"""Tables of known distributions, and an in-memory fit of one table."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from incomeabc.data.types import Dataset, Groups, Unit
from incomeabc.methods import registry
from incomeabc.results.distribution import build_distribution
from incomeabc.spec.root import Spec

TENTHS = np.full(10, 0.1)
BOUNDS = np.array([0, 10, 15, 20, 25, 30, 40, 50, 60, 75, 100, 150, 200, np.inf])


class TableFit:
    def __init__(self, data, line=None, seed=0, **sections):
        sections["sampler"] = {"likelihood": "robust", **sections.get("sampler", {})}
        spec = Spec(**sections)
        unit = Unit({}, data, values={} if line is None else {"measures.poverty_line": line})
        registry.prepare_units(spec, Dataset((), (unit,)))
        estimator = registry.make_estimator(spec, unit)
        steps = estimator.run_task(0, np.random.SeedSequence(seed), None)
        next(steps)
        with pytest.raises(StopIteration) as finished:
            next(steps)
        output = finished.value.value
        stored = json.loads(json.dumps(output.info, allow_nan=False))
        self.result = estimator.summarize_outputs([replace(output, info=stored)])
        self.distribution = build_distribution(self.result, [output])
        self.draws = output.chains[0]
        self.rows = {row.name: row for row in self.result.quantities}

    def __getitem__(self, name):
        return self.rows[name].estimate

    def is_covered(self, name, value):
        return self.rows[name].lower <= value <= self.rows[name].upper

    def compute_quantiles(self, ranks):
        return self.distribution.quantile(ranks, draws=True)


class SinghMaddala:
    """Closed forms, with a scale of 50."""

    def __init__(self, a, q):
        self.a, self.q = a, q
        gamma = special.gamma
        self.mean = 50 * gamma(1 + 1 / a) * gamma(q - 1 / a) / gamma(q)
        self.gini = 1 - gamma(q) * gamma(2 * q - 1 / a) / (gamma(q - 1 / a) * gamma(2 * q))

    def cdf(self, incomes):
        return 1 - (1 + (incomes / 50) ** self.a) ** -self.q

    def quantile(self, ranks):
        return 50 * ((1 - ranks) ** (-1 / self.q) - 1) ** (1 / self.a)

    def lorenz(self, ranks):
        below = 1 - (1 - ranks) ** (1 / self.q)
        return special.betainc(1 + 1 / self.a, self.q - 1 / self.a, below)

    def to_groups(self, count=10, **fields):
        shares = np.diff(self.lorenz(np.arange(count + 1) / count))
        return Groups(np.full(count, 1 / count), shares, self.mean, **fields)
