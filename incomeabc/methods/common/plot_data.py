"""The survival functions of a survey and its external sources that a fit stores for figures."""

from dataclasses import replace
from typing import Any

import numpy as np

from incomeabc.data.external.survey_comparison import SurveyCurve
from incomeabc.data.types import MIN_DISCLOSURE_COUNT, RichList, TaxTable, Unit
from incomeabc.methods.common.protocol import Estimator, EstimatorWrapper
from incomeabc.numerics.arrays import Floats
from incomeabc.results.records import FitResult

_POINT_COUNT = 60
_EXTERNAL_POINT_COUNT = 60
_MIN_RECORDS_ABOVE = 5  # so that no point discloses one of the richest records


def choose_plot_incomes(sorted_incomes: Floats, low: float, high: float) -> Floats:
    """Return a geometric grid inside (`low`, `high`) that reveals no record's income or weight.

    The ends are rounded to two digits, since they follow from the grid. Points are dropped until
    several records lie between each and the next.
    """
    low, high = float(f"{low:.2g}"), float(f"{high:.2g}")
    grid = np.geomspace(low, max(high, 1.01 * low), _POINT_COUNT + 2)[1:-1]
    counts_below, indices = sorted_incomes.searchsorted(grid), [0]
    for index, count in enumerate(counts_below.tolist()):
        if count - counts_below[indices[-1]] >= MIN_DISCLOSURE_COUNT:
            indices.append(index)
    return grid[indices]


class ExternalPlotEstimator(EstimatorWrapper):
    def __init__(self, estimator: Estimator, unit: Unit) -> None:
        super().__init__(estimator)
        self.unit = unit

    def _extend_result(self, result: FitResult) -> FitResult:
        return replace(
            result, details=result.details.replace_fields(outside=_describe_sources(self.unit))
        )


def _describe_sources(unit: Unit) -> dict[str, Any]:
    """Return the fields of the stored details for external sources."""
    assert unit.data is not None
    curve = SurveyCurve.from_data(unit.data)
    survey = curve if curve and curve.has_amounts else None
    return {
        "survey": survey and _describe_survey(survey),
        "table": unit.tax_table and _describe_table(unit.tax_table, survey),
        "rich_list": unit.rich_list and _describe_rich_list(unit.rich_list),
    }


def _describe_survey(survey: SurveyCurve) -> dict[str, Any]:
    incomes = survey.knot_incomes
    if survey.is_records:
        highest = incomes[max(incomes.size - 1 - _MIN_RECORDS_ABOVE, 0)]
        lowest = min(incomes[incomes.size // 4], highest)
        incomes = choose_plot_incomes(incomes, lowest, highest)
        above = _to_nullable_list(survey.compute_share_above(incomes))
        return {"income": incomes.tolist(), "above": above}
    return {"income": incomes.tolist(), "above": (1 - survey.knot_ranks).tolist()}


def _describe_table(table: TaxTable, survey: SurveyCurve | None) -> dict[str, Any]:
    lower = table.ratio * table.lower
    return {
        "ranks": table.ranks.tolist(),
        "lower": _to_nullable_list(lower),
        "mean": _to_nullable_list(table.ratio * table.mean),
        "share": _to_nullable_list(table.share),
        "trusted_from": table.trusted_from,
        "survey_above": _to_nullable_list(survey.compute_share_above(lower)) if survey else [],
        "survey_size": survey.size if survey else None,
    }


def _describe_rich_list(rich_list: RichList) -> dict[str, Any]:
    spaced_ranks = np.geomspace(1, rich_list.amounts.size, _EXTERNAL_POINT_COUNT)
    ranks = np.unique(spaced_ranks.round().astype(int))
    above = (ranks - 0.5) / rich_list.population
    return {"income": rich_list.amounts[ranks - 1].tolist(), "above": above.tolist()}


def _to_nullable_list(values: Floats) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]
