"""Selection and validation of a unit's likelihood, with its external data and response rates."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from incomeabc.data.types import Brackets, Groups, Microdata, Unit, UnitData
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import UnitError
from incomeabc.methods.common.model_context import (
    ANCHORED_ADVICE,
    GROUPED_GP_ADVICE,
    ModelContext,
    Scale,
)
from incomeabc.methods.common.model_spec import build_model
from incomeabc.methods.common.tables import require_groups, to_groups
from incomeabc.methods.parametric.grouped_data import (
    LikelihoodGroups,
    build_likelihood_groups,
    compute_heaping_factor,
    merge_top_coded,
    smooth_groups,
)
from incomeabc.models.compiled_model import Precision
from incomeabc.models.likelihoods.fixed_shares import (
    build_dirichlet_likelihood,
    build_external_likelihood,
)
from incomeabc.models.likelihoods.micro import build_micro_likelihood
from incomeabc.models.likelihoods.posterior import Likelihood, Posterior
from incomeabc.models.space import ParameterSpace
from incomeabc.results.details import FitDetails
from incomeabc.spec.external import parse_lower_rank
from incomeabc.spec.root import Spec

_MIN_GROUP_SIZE = 15
_MAX_HEAPING_FACTOR = 4.0


class LikelihoodSelector:
    """A one-model spec with a likelihood, applied to one unit."""

    def __init__(self, spec: Spec, unit: Unit) -> None:
        assert unit.data is not None
        data, settings = unit.data, spec.sampler
        self.name = _choose_likelihood(spec, data)
        scale: Scale | None = "fixed" if self.name == "dirichlet" else None
        if self.name in ("multinomial", "order-statistics"):
            scale = "known"
        self.context = ModelContext(spec, unit, scale=scale)
        coded = spec.model.misreporting == ("top-coding",)
        self.top_code = unit.values["model.top_code"] if coded else math.inf
        top = settings.top_group or ("mixture" if settings.method == "auto" else "normal")
        self.heavy_top = top == "mixture" and not coded
        self.table: LikelihoodGroups | None = None
        self.notes: list[Diagnostic] = []
        self._warnings: list[Diagnostic] = []
        if self.name == "dirichlet":
            self._warnings.append(make_diagnostic("parametric.dirichlet_intervals"))
        if self.name == "micro" and isinstance(data, Microdata) and data.income[0] <= 0:
            raise UnitError(
                f"the microdata likelihood needs positive incomes. {self._nonpositive_advice}"
            )
        if isinstance(data, Groups) and data.top is not None:
            self.notes.append(make_diagnostic("parametric.top_bound_unused"))
        if self.name not in ("micro", "dirichlet"):
            table = build_likelihood_groups(data, self.name)
            self.table = self._prepare_table(table, settings.method == "auto")
        if self.name != "micro":
            self._require_identification(settings.method in ("qml", "gmm"))

    def build_likelihood(self) -> Likelihood:
        data = self.context.data
        if self.table is not None:
            return self.table.build_likelihood(self.heavy_top)
        if self.name == "micro":
            assert isinstance(data, Microdata)
            return build_micro_likelihood(data, self.top_code)
        return build_dirichlet_likelihood(to_groups(data, effective=True))

    def build_posterior(self, space: ParameterSpace, precision: Precision) -> Posterior:
        terms = [self.build_likelihood()]
        if statistics := self.context.statistics:
            by_rank = {parse_lower_rank(name): statistics[name] for name in statistics}
            terms.append(build_external_likelihood(by_rank))
        return Posterior(space, precision, *terms)

    @cached_property
    def differentiable(self) -> LikelihoodSelector:
        """This selector, or one for grouped records if their densities jump at a kink."""
        model, spec = self.context.model, self.context.spec
        has_kink = any(parameter.is_kink for parameter in model.misreporting.parameters)
        has_jumps = has_kink or model.nonresponse_name == "truncation"
        if self.name != "micro" or not has_jumps:
            return self
        sampler = spec.sampler.model_copy(update={"likelihood": "gaussian"})
        return LikelihoodSelector(spec.model_copy(update={"sampler": sampler}), self.context.unit)

    @property
    def size(self) -> float | None:
        """The sample size that the likelihood assumes."""
        return to_groups(self.context.data, effective=True).n

    @property
    def evaluations_per_step(self) -> int:
        """The number of evaluations that take about 0.1 seconds."""
        if self.name == "micro" and isinstance(self.context.data, Microdata):
            per_record = 6 if self.context.model.has_mechanism else 1
            return max(10_000_000 // (per_record * self.context.data.income.size), 1)
        return 20_000

    def build_details(self, predicted_shares: list[float | None] | None) -> FitDetails:
        # Likelihoods are comparable only if they use the same data values.
        count = int(self.top_code < math.inf) if self.table is None else self.table.counts.size
        return FitDetails(
            likelihood=self.name, statistic_count=count, predicted_shares=predicted_shares
        )

    @property
    def tail_limit(self) -> float:
        """The minimum tail index: a normal top group mean needs a finite variance."""
        table = self.table
        has_means = table is not None and (table.means is not None or table.overall_mean)
        bounded_top = self.top_code < math.inf or self.context.model.nonresponse_name != "none"
        return 2.0 if has_means and not self.heavy_top and not bounded_top else 0.0

    def list_warnings(self) -> list[Diagnostic]:
        return self._warnings + self._check_sizes()

    @property
    def _nonpositive_advice(self) -> str:
        method = ANCHORED_ADVICE if self.context.model.has_mechanism else GROUPED_GP_ADVICE
        advice = f"Keep zeros and losses with {method}"
        if isinstance(self.context.data, Microdata):
            return f"{advice}, or leave them out with `data.nonpositive: drop`."
        return f"{advice}, or merge the poorest groups."

    def _check_sizes(self) -> list[Diagnostic]:
        table, data = self.table, self.context.data
        if isinstance(data, Brackets) and data.n is None and data.count.sum() > 500_000:
            total = float(data.count.sum())
            return [make_diagnostic("parametric.counts_as_sample_size", total_count=total)]
        if table is None or table.means is None:
            return []
        if table.counts[table.counts > 0].min() >= _MIN_GROUP_SIZE:
            return []
        return [make_diagnostic("parametric.small_groups", min_group_size=_MIN_GROUP_SIZE)]

    def _prepare_table(self, table: LikelihoodGroups, adapts: bool) -> LikelihoodGroups:
        """Validate `table`. Smooth heaping if `adapts`; the published methods only warn."""
        if table.means is not None and (table.means <= 0).any():
            raise UnitError(
                "a group's mean is zero or negative, which no family allows. "
                f"{self._nonpositive_advice}"
            )
        may_be_heaped = table.means is not None and table.shares_fixed and self.top_code == math.inf
        if not may_be_heaped or table.bounds is not None:
            return merge_top_coded(table, self.top_code)
        data = self.context.data
        may_merge = adapts and not (isinstance(data, Microdata) and data.ranks is not None)
        groups, ignored, notes = smooth_groups(table.groups, may_merge)
        is_severe = not may_merge and compute_heaping_factor(table.groups) > _MAX_HEAPING_FACTOR
        if notes and (is_severe or not adapts):
            self._warnings.append(make_diagnostic("parametric.heaping"))
        if not adapts:
            return table
        self.notes += notes
        assert groups.n is not None
        counts = groups.population_share * groups.n
        return replace(table, counts=counts, means=groups.means, ignored=ignored)

    def _require_identification(self, all_parameters: bool) -> None:
        """Require a data value per parameter. A prior may replace one, unless `all_parameters`."""
        context, table = self.context, self.table
        free_count = len(context.free_names) if all_parameters else context.default_prior_count
        if table is None:
            group_count = to_groups(context.data, effective=True).ranks.size
            require_groups(group_count, group_count - 1, free_count)
            return
        nonempty_count = int(np.count_nonzero(table.counts))
        value_count = int(table.overall_mean is not None) if table.means is None else nonempty_count
        value_count += 0 if table.bounds is None else min(table.bounds.size, nonempty_count)
        require_groups(table.counts.size, value_count, free_count)


def _choose_likelihood(spec: Spec, data: UnitData) -> str:
    requested = spec.sampler.likelihood
    if isinstance(data, Microdata):
        prefers_micro = data.ranks is None and not build_model(spec).has_mechanism
        allowed = ["gaussian", "order-statistics", "dirichlet"]
        allowed.insert(0 if prefers_micro else 1, "micro")
    else:
        groups = to_groups(data, effective=False)
        has_bounds = groups.upper is not None and not np.isnan(groups.upper).any()
        count_likelihood = "multinomial" if isinstance(data, Brackets) else "order-statistics"
        allowed = [] if groups.income_share is None else ["gaussian", "dirichlet"]
        allowed += [count_likelihood] if has_bounds else []
        if not allowed:
            raise UnitError("without group means, every group's upper bound is needed.")
    # Without means, the Gaussian quasi-likelihood has only its counting part.
    if requested is None or (requested == "gaussian" and requested not in allowed):
        return allowed[0]
    if requested not in allowed:
        raise UnitError(
            f"these data do not allow the {requested} likelihood. Set `sampler.likelihood` to "
            f"{' or '.join(allowed)}."
        )
    return requested
