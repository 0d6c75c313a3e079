import numpy as np
import pytest
from scipy import stats

from incomeabc.methods import registry
from incomeabc.spec.load import load_spec


class LognormalPopulation:
    """A million lognormal incomes, whose brackets have closed forms."""

    size, sigma, distribution = 1_000_000, 0.8, stats.lognorm(0.8, scale=20_000)

    def make_survey(self, n=2000, **extra_columns):
        return {
            "y": self.distribution.ppf((np.arange(n) + 0.5) / n),
            "w": np.full(n, self.size / n),
            **extra_columns,
        }

    def make_table(self, ranks=(0.9, 0.95, 0.99, 0.999)):
        p = np.array(ranks)
        top_share = stats.norm.sf(stats.norm.ppf(p) - self.sigma)
        share, width = -np.diff(top_share, append=0), np.diff(p, append=1)
        mean = share * self.distribution.mean() / width
        return {
            "p": p,
            "lower": self.distribution.ppf(p),
            "mean": mean,
            "count": width * self.size,
            "total": mean * width * self.size,
            "share": share,
            "top_share": top_share,
            "top_mean": top_share * self.distribution.mean() / (1 - p),
        }


@pytest.fixture
def population():
    return LognormalPopulation()


@pytest.fixture
def joined(population):
    """A function that loads a survey's units with a `table` or `rich_list`, from frames."""

    def load_units(name, frame, keys, survey=None, **data):
        spec = {"data": {"income": "y", "weight": "w", **data}, "outside": {name: keys}}
        survey = population.make_survey() if survey is None else survey
        return registry.load_units(
            load_spec(spec, has_frame=True).spec, survey, {name: frame}
        ).units

    return load_units
