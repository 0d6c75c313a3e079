"""The values of `data.source`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from incomeabc.data.inputs import Inputs, open_inputs
from incomeabc.data.sources import census, eurostat, presets, silc, wid
from incomeabc.errors import SpecError
from incomeabc.io.sheet import Sheet
from incomeabc.spec.data import DataSpec


class Publisher(NamedTuple):
    description: str
    header: Sequence[str]  # column names that identify the header row
    matches: Callable[[Sheet], bool]
    translate: Callable[[Inputs], Inputs]


SOURCES = {
    "eu-silc": Publisher(
        "an EU-SILC household (H) or household register (D) file",
        (*silc.HOUSEHOLD_KEY, *silc.REGISTER_KEY),
        silc.is_silc,
        silc.translate_silc,
    ),
    "eurostat": Publisher(
        "Eurostat's table ilc_di01, as TSV or SDMX-CSV or as saved from R or Python",
        (),
        eurostat.is_eurostat,
        eurostat.translate_eurostat,
    ),
    "pip": Publisher(
        "a table of the World Bank's PIP, with decile shares",
        presets.PIP_DECILES,
        presets.is_pip,
        presets.translate_pip,
    ),
    "wid": Publisher("a WID bulk file or web export", wid.KEY, wid.is_wid, wid.translate_wid),
    "us-census": Publisher(
        "a US Census table of income brackets, such as HINC-06 or B19001",
        ("GEO_ID",),
        census.is_census,
        census.translate_census,
    ),
    "gpinter": Publisher(
        "a tabulation of ranks (p) and thresholds (thr), as gpinter takes",
        ("p", "thr"),
        presets.is_gpinter,
        presets.translate_gpinter,
    ),
}


def open_source(spec: DataSpec, frame: Any = None) -> Inputs:
    source = SOURCES[str(spec.source)]
    inputs = open_inputs(spec, frame, source.header)
    for sheet in inputs.sheets:
        if not source.matches(sheet):
            message = (
                f"{sheet.path.name} is not {source.description}. `incomeabc init` "
                "suggests keys for it."
            )
            raise SpecError(message, "data.source")
    return source.translate(inputs)
