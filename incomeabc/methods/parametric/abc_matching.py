"""What the two ABC methods share: the groups to match, the simulator and the distance."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from incomeabc.data.types import Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import UnitError
from incomeabc.measures.summary import Quantity
from incomeabc.methods.common.model_context import ModelContext
from incomeabc.methods.common.model_spec import build_model
from incomeabc.methods.common.tables import require_groups, require_size, to_groups
from incomeabc.models.likelihoods.posterior import Likelihood
from incomeabc.models.likelihoods.simulator import (
    Simulator,
    build_abc_likelihood,
    build_fast_simulator,
    build_numpy_simulator,
)
from incomeabc.numerics.arrays import Floats
from incomeabc.spec.root import Spec

_MAX_SD_RATIO = 6.0  # relative to the approximate standard error of a sample's Gini


class AbcSetup:
    """An ABC fit's setup. `prefers_shares` selects the distance if the spec has none."""

    def __init__(
        self, spec: Spec, unit: Unit, min_tail_index: float, *, prefers_shares: bool
    ) -> None:
        assert unit.data is not None
        self._settings = settings = spec.sampler
        self.groups = groups = to_groups(unit.data, effective=False)
        if groups.income_share is None:
            raise UnitError(
                f"{settings.method} compares the groups' incomes, and these data have none. Give "
                "`data.mean` or `data.income_share`, or use `method: auto`."
            )
        self.n = round(require_size(groups.n, settings.method))
        if self.n < groups.ranks.size:
            raise UnitError(
                f"{self.n} records cannot fill {groups.ranks.size} groups. Check `data.n` and "
                "`data.groups`."
            )
        if settings.distance == "glc" and groups.overall_mean is None:
            raise UnitError("the `glc` distance needs a mean. Give `data.overall_mean`.")
        prefers_shares &= not build_model(spec).mechanism_amounts
        distance = settings.distance or ("shares" if prefers_shares else "glc")
        self.by_shares = distance == "shares" or groups.overall_mean is None
        is_tau_in_currency = settings.tau != "auto" and settings.tau >= 1
        if self.by_shares and settings.method == "abc-am" and is_tau_in_currency:
            raise UnitError(
                "this fit compares shares, which are fractions, so `sampler.tau` must be well "
                "below 1. Set it to auto, or give the data a mean."
            )
        self.context = ModelContext(spec, unit, min_tail_index, "fixed" if self.by_shares else None)
        self.compared: Floats = np.ones(groups.ranks.size - 1)
        if settings.shares is not None:
            if not self.by_shares or max(settings.shares) > self.compared.size:
                raise UnitError(
                    f"`sampler.shares` picks among the cumulative shares 1 to {self.compared.size}"
                    ", and only under `distance: shares`."
                )
            self.compared = np.isin(np.arange(1, groups.ranks.size), settings.shares).astype(float)
        value_count = groups.ranks.size - self.by_shares
        require_groups(groups.ranks.size, value_count, self.context.default_prior_count)
        self.used = np.append(self.compared > 0, not self.by_shares)

    @cached_property
    def simulator(self) -> Simulator:
        if self._settings.simulator == "plain":
            return build_numpy_simulator(self.context.model, self.groups.ranks, self.n)
        return build_fast_simulator(self.groups.ranks, self.n)

    @property
    def simulations_per_step(self) -> int:
        return max(int(0.1 / self.simulator.seconds), 1)

    def check_tolerance(self, quantities: Sequence[Quantity], key: str) -> list[Diagnostic]:
        """Warn if the fitted Gini's sd far exceeds the sampling error, advising a lower `key`."""
        gini = next(quantity for quantity in quantities if quantity.name == "observed_gini")
        sd = gini.sd or 0.0
        if sd < _MAX_SD_RATIO * max(gini.estimate or 0.0, 0.25) / math.sqrt(self.n):
            return []
        return [make_diagnostic("parametric.abc_tolerance_too_wide", gini_sd=sd, key=key)]

    def build_likelihood(self, tau: float | None = None) -> Likelihood:
        return build_abc_likelihood(
            self.groups,
            self.simulator,
            by_shares=self.by_shares,
            share_mask=self.compared,
            tau=tau,
            repeats=self._settings.Z if tau else 1,
        )
