"""Reading of a rich list, and its validation against the survey."""

import math
from collections.abc import Callable

import numpy as np

from incomeabc.data.external.matching import build_key_requests, get_required_constant
from incomeabc.data.external.survey_comparison import SurveyCurve
from incomeabc.data.rows import ColumnRequest, UnitRows
from incomeabc.data.types import RichList
from incomeabc.errors import UnitError
from incomeabc.io.sheet import Sheet
from incomeabc.spec.external import RichListSpec

_KEY = RichListSpec.format_key
_YEAR = "year"
_MAX_UNLISTED_RATIO = 30  # survey count over list count, above the list's upper quartile
_MAX_TOTAL_RATIO = 2.0  # the list's total over the survey population's
_TYPICAL_TAIL_INDEX = 1.5


def build_rich_list_requests(spec: RichListSpec, sheets: list[Sheet]) -> dict[str, ColumnRequest]:
    columns = build_key_requests(spec, ("amount", "population", "scale", "sd"))
    has_years = all(sheet.has_columns(_YEAR) for sheet in sheets)
    if has_years and _YEAR not in (spec.filter or "").casefold():
        columns[_YEAR] = ColumnRequest(_YEAR, "text")
    return columns


def build_rich_list(
    rows: UnitRows, spec: RichListSpec, get_population: Callable[[], float]
) -> RichList | None:
    """Build the unit's rich list, or return None if all amounts are blank."""
    amounts = rows[_KEY("amount")]
    has_amount = rows.selected & ~np.isnan(amounts)
    if not has_amount.any():
        return None
    rows.reject_rows(
        has_amount & ~(np.isfinite(amounts) & (amounts > 0)),
        f"the amount must be a positive number. Leave the row out with `{_KEY('filter')}`.",
    )
    if _KEY(_YEAR) in rows and (years := np.unique(rows[_KEY(_YEAR)][has_amount])).size > 1:
        raise UnitError(
            f"the rich list mixes {years.size} years. Match them to units with `{_KEY('by')}`, or "
            f"choose with `{_KEY('filter')}`."
        )
    if blank_count := int((rows.selected & ~has_amount).sum()):
        rows.add_diagnostic("external.blank_amounts_dropped", count=blank_count)
    descending = np.sort(amounts[has_amount])[::-1] * get_required_constant(rows, spec, "scale")
    return RichList(descending, get_population(), get_required_constant(rows, spec, "sd"))


def validate_rich_list(rich_list: RichList, survey: SurveyCurve | None) -> None:
    """Raise UnitError if `rich_list` cannot be the top of the population of `survey`."""
    count = rich_list.amounts.size
    if count >= rich_list.population:
        raise UnitError(
            f"the rich list has {count:,} entries, but the population is "
            f"{rich_list.population:,.6g}. Give `{_KEY('population')}` as a count, not in "
            "thousands or millions."
        )
    if survey is None:
        return
    if not survey.has_amounts:
        raise UnitError("a rich list needs a survey with amounts. Give `data.overall_mean`.")
    _check_amount_scale(rich_list, survey)
    if survey.means is None:
        return
    survey_total = rich_list.population * survey.compute_top_mean(np.zeros(1))[0]
    total_ratio = rich_list.amounts.sum() / survey_total
    if total_ratio > _MAX_TOTAL_RATIO:
        raise UnitError(
            f"the rich list holds {total_ratio:,.3g} times as much as the survey's whole "
            f"population of {rich_list.population:,.0f}. If the weights are in thousands, give "
            f"the total as `{_KEY('population')}`. If the list is in another currency or period, "
            f"set `{_KEY('scale')}`; if it covers other countries, `{_KEY('filter')}`."
        )


def _check_amount_scale(rich_list: RichList, survey: SurveyCurve) -> None:
    position = rich_list.amounts.size // 4 + 1
    amount, top_share = rich_list.amounts[position - 1], position / rich_list.population
    rank = survey.compute_min_rank(np.array([max(1 - _MAX_UNLISTED_RATIO * top_share, 0.5)]))
    min_amount = float(survey.quantile(rank)[0])
    if amount >= min_amount:
        return
    expected = min_amount * ((1 - rank[0]) / top_share) ** (1 / _TYPICAL_TAIL_INDEX)
    power = min(max(round(math.log10(expected / amount) / 3), 1), 3)
    raise UnitError(
        f"the rich list is too poor for the survey: number {position} on it has {amount:,.6g}, but "
        f"{1 - rank[0]:.2%} of the survey have over {min_amount:,.6g}. If the list is in "
        f"{('thousands', 'millions', 'billions')[power - 1]}, set `{_KEY('scale')}` to "
        f"1e{3 * power}. Otherwise check its currency, and the population."
    )
