"""One fit with its draws, loaded once for all its figures."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import polars as pl

from incomeabc.analysis.changes import has_same_data
from incomeabc.distributions.draws import DistributionDraws
from incomeabc.distributions.ensemble import NoDistributionError
from incomeabc.measures.summary import Quantity
from incomeabc.numerics.arrays import Floats
from incomeabc.report.layouts.measures import list_parameters
from incomeabc.results.fit import Fit
from incomeabc.results.records import list_chains

_CURVE_DRAWS = 500


class FigureContext:
    def __init__(self, fit: Fit, all_fits: Sequence[Fit] = ()) -> None:
        """`alternatives` are the other members of `all_fits` that use the same data as `fit`."""
        others = (other for other in all_fits if other is not fit and other.key == fit.key)
        self.alternatives = [
            other
            for other in others
            if other.result and (other.run == fit.run or has_same_data(other, fit))
        ]
        self.fit, self.details, self.outputs = fit, fit.details, fit.outputs()
        self.chains = list_chains(self.outputs)
        self.draws = pl.concat(self.chains) if self.chains else pl.DataFrame()

    @cached_property
    def free_parameters(self) -> list[str]:
        """The parameters that were sampled rather than fixed."""
        names = [name for name in list_parameters(self.fit) if name in self.draws.columns]
        names = [name for name in names if name not in self.details.descriptive]
        return [name for name in names if self.draws[name].n_unique() > 1]

    @cached_property
    def population(self) -> DistributionDraws | None:
        """Enough draws for a curve's band; None if the fit gives no distribution."""
        return self._load_curve_draws(reported=False)

    @cached_property
    def reported(self) -> DistributionDraws | None:
        return self._load_curve_draws(reported=True) if self.fit.has_mechanism else self.population

    @property
    def band_caption(self) -> str:
        """The caption clause about bands, which is empty unless the method gives draws."""
        has_draws = self.population is not None and len(self.population) > 1
        return ", with pointwise 95% bands" * (has_draws and self.details.has_intervals)

    def _load_curve_draws(self, reported: bool) -> DistributionDraws | None:
        thinned = self.fit.load_distribution(reported, self.outputs).with_draws(_CURVE_DRAWS)
        try:
            # Asymptotic draws can disagree with the reported errors, so they get no band.
            return thinned.centre if self.details.asymptotic else thinned.batch
        except NoDistributionError:
            return None


def choose_reported_label(fits: Sequence[Fit]) -> str:
    """Return `reported` if every correction in `fits` preserves the data, or else `fitted`."""
    corrected = [fit for fit in fits if fit.has_mechanism]
    keeps_data = corrected and all(fit.details.keeps_data for fit in corrected)
    return "reported" if keeps_data else "fitted"


def to_estimate_array(rows: Sequence[Quantity | None]) -> Floats:
    """Return rows of estimates, lower bounds and upper bounds, with NaN for missing values."""
    cells = [(row.estimate, row.lower, row.upper) if row else (None,) * 3 for row in rows]
    return np.array(cells, dtype=float).T
