"""The parametric fit context, with the anchored correction's priors and caveats."""

from incomeabc.data.types import Microdata
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.methods.common.model_context import ModelContext
from incomeabc.models.parts import make_lognormal
from incomeabc.models.priors import remove_spikes
from incomeabc.spec.priors import Prior, Spike

# A rich list bounds the missing share from above, and a wealth survey may lack only the very top.
_RICH_LIST_MISSING_PRIOR = Spike(0.0, 0.5, make_lognormal(0.003, 1.8))


class AnchoredContext(ModelContext):
    _misfit_advice_code = "anchored.table_misfit_advice"

    @property
    def corrects(self) -> bool:
        """Whether incomes are corrected. A table or a list does so even without mechanisms."""
        return super().corrects or bool(self.unit.tax_table or self.unit.rich_list)

    @property
    def mechanism_priors(self) -> dict[str, Prior]:
        parameters = self.model.misreporting.parameters + self.model.nonresponse.parameters
        return {parameter.name: self.priors[parameter.name] for parameter in parameters}

    @property
    def family_priors(self) -> dict[str, Prior]:
        """The spec's family priors without spikes, since the family only describes the result."""
        return remove_spikes(
            {k: p for k, p in self.user_priors.items() if k not in self.mechanism_priors}
        )

    @property
    def descriptive_names(self) -> list[str]:
        return [parameter.name for parameter in self.model.family.parameters]

    def _derive_priors(self) -> dict[str, Prior]:
        priors = super()._derive_priors()
        if self.unit.rich_list is not None and self.model.nonresponse_name == "flexible":
            prior = self.user_priors.get("missing_share", _RICH_LIST_MISSING_PRIOR)
            priors["missing_share"] = prior
        return priors

    def _list_method_caveats(self) -> list[Diagnostic]:
        names = [name for name in self.descriptive_names if name in self.reported_names]
        family = self.model.family_name
        caveats = [make_diagnostic("anchored.nearest_family", names=names, family=family)]
        if isinstance(self.data, Microdata) and self.data.ranks is not None:
            caveats.append(make_diagnostic("anchored.groups_ignored"))
        if isinstance(self.data, Microdata) and self.data.income[0] <= 0:
            caveats.append(make_diagnostic("fit.nonpositive_incomes"))
        return caveats
