"""Each unit's prior on α: from numbers, from two top shares, or from a WID file."""

from dataclasses import replace

import polars as pl

from incomeabc.data.sources.wid import normalize_variable, read_wid
from incomeabc.data.types import Dataset, Unit
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.errors import SpecError, UnitError, suggest_choice
from incomeabc.io.files import find_files
from incomeabc.methods.pareto_tail.posterior import AlphaPrior
from incomeabc.models.pareto import infer_alpha
from incomeabc.spec.pareto import PRIOR_MEAN, PRIOR_SHARES, TailPrior
from incomeabc.spec.priors import Density
from incomeabc.spec.root import Spec

_WID_CODES = {"EL": "GR", "UK": "GB"}  # Eurostat's two departures from ISO 3166
# Fitted to real tails by benchmarks/pareto_prior.py. The lower bound is below them all, and keeps
# the mean finite.
WEAK_PRIOR = AlphaPrior(shape=4.2, rate=1.29, minimum=1.1)


def get_default_prior(spec: Spec) -> AlphaPrior:
    """Return the prior for a spec without one: the weak prior, or the paper's 1/α."""
    if spec.has_published_defaults or (spec.model.continuous and spec.model.tail == "pareto1"):
        return AlphaPrior()
    # Under continuity α follows from β, and a bound would leave some thresholds no valid β.
    return WEAK_PRIOR._replace(minimum=0.0) if spec.model.continuous else WEAK_PRIOR


def build_alpha_prior(spec: Spec, unit: Unit) -> AlphaPrior:
    """Return the prior on α for a `unit` from `attach_prior_means`."""
    prior = spec.priors.get("alpha")
    if isinstance(prior, TailPrior):
        return AlphaPrior(prior.nu0, prior.nu0 / unit.values[PRIOR_MEAN])
    if isinstance(prior, Density):
        return AlphaPrior(prior.first, 1 / prior.second)
    return AlphaPrior(known=prior) if isinstance(prior, float) else get_default_prior(spec)


def attach_prior_means(prior: TailPrior, dataset: Dataset) -> Dataset:
    """Add the prior's mean to each unit's values, or mark the unit with an error."""
    wid = None if prior.wid is None else _WidShares(prior, dataset.by)
    units = []
    for unit in dataset.units:
        try:
            units.append(unit if unit.error else _attach_mean(prior, unit, wid))
        except UnitError as error:
            units.append(replace(unit, data=None, error=str(error)))
    files = wid.files if wid else []
    return replace(dataset, units=tuple(units), inputs=(*dataset.inputs, *files))


def _attach_mean(prior: TailPrior, unit: Unit, wid: _WidShares | None) -> Unit:
    for key in prior.get_unit_values():
        if key not in unit.values:
            raise UnitError(f"`{key}` is blank for this unit. Fill it in, or leave the unit out.")
    if prior.mean is not None:
        if unit.values[PRIOR_MEAN] <= 0:
            raise UnitError(f"`{PRIOR_MEAN}` is {unit.values[PRIOR_MEAN]:g}, and must be positive.")
        return unit
    if wid is None:
        shares, source = (unit.values[PRIOR_SHARES[0]], unit.values[PRIOR_SHARES[1]]), "the spec"
    else:
        shares, source = wid.get_shares(unit)
    (wide, narrow), (larger, smaller) = prior.top, shares
    if not (0 < smaller < larger < 1 and smaller / narrow > larger / wide > 1):
        raise UnitError(
            f"by {source}, the top {100 * wide:g}% hold {larger:g} of income and the top "
            f"{100 * narrow:g}% hold {smaller:g}, which no Pareto tail gives. Shares are "
            "fractions, the wider group's first."
        )
    mean = infer_alpha(prior.top, shares)
    note = make_diagnostic("external.pareto_prior_mean", mean=float(mean), source=source)
    return replace(unit, values={**unit.values, PRIOR_MEAN: mean}, notes=(*unit.notes, note))


class _WidShares:
    def __init__(self, prior: TailPrior, by: tuple[str, ...]) -> None:
        assert prior.wid is not None
        self._prior, self._year = prior, _resolve_year(prior, by)
        if prior.country not in by and not prior.country.isupper():
            raise SpecError(
                f"'{prior.country}' is not under `data.by`. Name the `by` column that holds the "
                "country, or give WID's code, as in `country: ES`.",
                "priors.alpha.country",
            )
        self.files = find_files(prior.wid, "priors.alpha.wid")
        self._groups = [f"p{round(100 - 100 * share, 6):g}p100" for share in prior.top]
        rows = read_wid(self.files).filter(pl.col("variable").str.starts_with("s"))
        prefix = normalize_variable(prior.variable)
        variable_rows = rows.filter(pl.col("variable").str.starts_with(prefix))
        if variable_rows.is_empty() or len(prior.variable) < 6:
            variables = rows["variable"].unique().sort()
            advice = suggest_choice(prior.variable, variables) if len(rows) else ""
            message = f"the WID data hold no income shares called '{prior.variable}'. {advice}"
            raise SpecError(message.strip(), "priors.alpha.variable")
        top_rows = variable_rows.filter(pl.col("percentile").is_in(self._groups))
        if top_rows["percentile"].n_unique() < 2:
            groups = variable_rows["percentile"]
            percentiles = groups.filter(groups.str.ends_with("p100"))
            raise SpecError(
                f"the WID data need both {' and '.join(self._groups)}, and have "
                f"{', '.join(percentiles.unique().sort().tail(8)) or 'no top group'}. Download "
                "those two, or change `top`.",
                "priors.alpha.top",
            )
        self._series: dict[tuple[str, int], dict[str, dict[str, float]]] = {}
        columns = top_rows.select("country", "year", "variable", "percentile", "value")
        for country, year, variable, group, value in columns.iter_rows():
            self._series.setdefault((country, year), {}).setdefault(variable, {})[group] = value

    def get_shares(self, unit: Unit) -> tuple[tuple[float, float], str]:
        """Return the unit's two top shares and a description of their source."""
        code = unit.key.get(self._prior.country, self._prior.country).strip().upper()
        country, year_text = _WID_CODES.get(code, code), unit.key.get(self._year, self._year)
        if not year_text.isdecimal():
            raise UnitError(f"'{year_text}' is not a year that WID knows. Set `priors.alpha.year`.")
        year = int(year_text) - self._prior.lag
        variables = self._list_complete_series(country, year)
        if not variables:
            all_years = sorted(key[1] for key in self._series if key[0] == country)
            years = [other for other in all_years if self._list_complete_series(country, other)]
            coverage = f"{len(years)} years from {years[0]} to {years[-1]}" if years else "no year"
            raise UnitError(
                f"the WID data have no {self._prior.variable} shares {' and '.join(self._groups)} "
                f"for {country} in {year} ({country} has {coverage}). Add them, or change "
                "`variable` or `lag` under `priors.alpha`."
            )
        if len(variables) > 1:
            raise UnitError(
                f"WID has several series for {country} in {year}: {', '.join(variables)}. Name one "
                "in `priors.alpha.variable`."
            )
        wide, narrow = (self._series[country, year][variables[0]][group] for group in self._groups)
        return (wide, narrow), f"WID's {variables[0]} for {country} in {year}"

    def _list_complete_series(self, country: str, year: int) -> list[str]:
        series = self._series.get((country, year), {})
        return sorted(variable for variable, groups in series.items() if len(groups) == 2)


def _resolve_year(prior: TailPrior, by: tuple[str, ...]) -> str:
    """Return the name of a `by` column, or a literal year."""
    for name in ("wave", "year") if prior.year is None else (str(prior.year),):
        if name in by or name.isdecimal():
            return name
    raise SpecError(
        "name the `by` column that holds the survey's year, or give the year, as in `year: 2018`.",
        "priors.alpha.year",
    )
