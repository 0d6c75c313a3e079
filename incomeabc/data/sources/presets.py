"""Layouts that need only default spec keys.

The World Bank's Poverty and Inequality Platform (PIP) has a row per survey, with decile shares.
The WID's program gpinter takes tabulations of ranks and thresholds.
"""

from dataclasses import replace
from typing import Any

from incomeabc.data.inputs import Inputs, apply_defaults
from incomeabc.io.sheet import Sheet

PIP_DECILES = tuple(f"decile{number}" for number in range(1, 11))
_GPINTER_AMOUNTS: dict[str, dict[str, Any]] = {
    "bracketsh": {"income_share": "bracketsh"},
    "bracketavg": {"mean": "bracketavg"},
    "topsh": {"income_share": "topsh", "cumulative": "from-top"},
    "topavg": {"income_share": "topavg * (1 - p) / average", "cumulative": "from-top"},
    "b": {"income_share": "b * thr * (1 - p) / average", "cumulative": "from-top"},
}


def is_gpinter(sheet: Sheet) -> bool:
    return sheet.has_columns("p", "thr")


def translate_gpinter(inputs: Inputs) -> Inputs:
    sheet = inputs.sheets[0]
    by = [name for name in ("country", "year", "component") if sheet.has_columns(name)]
    spec = apply_defaults(
        inputs.spec,
        by=by,
        fill_down=[*by, *(["average"] if sheet.has_columns("average") else [])],
        lower_rank="p",
        lower="thr",
        overall_mean=sheet.find_first_column("average"),
        **_GPINTER_AMOUNTS.get(sheet.find_first_column(*_GPINTER_AMOUNTS) or "", {}),
    )
    return replace(inputs, spec=spec)


def is_pip(sheet: Sheet) -> bool:
    return sheet.has_columns(
        "country_code", "reporting_level", "welfare_type", "mean", *PIP_DECILES
    )


def translate_pip(inputs: Inputs) -> Inputs:
    # The Stata and R clients shorten reporting_year.
    year = inputs.sheets[0].find_first_column("reporting_year", "year") or "reporting_year"
    spec = apply_defaults(
        inputs.spec,
        by=["country_code", year, "reporting_level", "welfare_type"],
        income_share=PIP_DECILES,
        overall_mean="mean",
    )
    return replace(inputs, spec=spec)
