"""Conversion of the manifests, results and packs of formats 1 and 2 to the current format.

The functions map stored JSON to stored JSON in memory, so reading a run never writes to it. Each
file is converted on its own, since a run that `fit` has continued mixes formats.
"""

import base64
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from incomeabc.diagnostics.diagnostic import Diagnostic, Severity
from incomeabc.measures.catalogue import POVERTY_NAMES
from incomeabc.storage.files import format_json, parse_json

FORMAT_VERSION = 3
# A key in a model's stored settings. Its value says why this release cannot continue its fits.
INCOMPATIBILITY_KEY = "incompatibility"
# For each column of a pack, the column of format 2 from which `upgrade_pack_cell` derives it.
LEGACY_PACK_COLUMNS = {
    "fit_id": "fit",
    "metadata_json": "verdict",
    "quantities": "quantities",
    "roles_json": "fit",
    "details_json": "details",
    "posterior_json": "details",
    "outputs": "outputs",
}
_LORENZ_CURVES = ("quadratic-lorenz", "beta-lorenz", "world-bank")
_RETIRED_DEFAULT_MESSAGE = (
    "sampler.method: the run was begun under an earlier default method (`edition: 1`), which "
    "`auto` no longer selects. To finish it by that method, use the release that began it."
)
_LEGACY_CODE = "legacy.message"
_TAIL_PARAMETERS = ("alpha", "beta", "h", "rho", "mu", "sigma")
_RENAMED_DETAILS = {"figures": "statistic_count", "has_figures": "has_external_statistics"}
_POSTERIOR_KEYS = ("delta", "draws", "chain", "lorenz", "fitted_to", "effective_size")
_UNDEFINED_MEASURE = re.compile(r"(\S+) does not exist( in \S+ of the draws)?, because")
# The notes that readers identify: a code, and a pattern whose group lists the note's quantities.
_NOTE_PATTERNS = (
    ("data.zero_incomes_kept", r"^Kept .* with zero income"),
    ("data.zero_incomes_dropped", r"^Left out .* with zero income"),
    ("data.negative_incomes_kept", r"^Kept .* with a negative income"),
    ("data.negative_incomes_dropped", r"^Left out .* with a negative income"),
    ("data.record_poverty_lines", r"^Each record has a poverty line"),
    ("fit.no_poverty_line", r"^This unit has no poverty line"),
    ("pareto.threshold_range_truncated", r"^The threshold's range ends"),
    ("measures.posterior_median_reported", r"the estimate is the posterior median: (.+)\.$"),
    (_LEGACY_CODE, r"are cut there, and are only rough: (.+)\.$"),
    (_LEGACY_CODE, r"Zero or negative \w+ leave (.+) undefined\.$"),
    (_LEGACY_CODE, r"The population may have no finite value of (.+)\. The interval"),
    (_LEGACY_CODE, r"For ([^:]+), quote the interval and not sd"),
    (_LEGACY_CODE, r"records lie in the tail that decides (.+), so those errors"),
    (_LEGACY_CODE, r"Quote a lower aversion, such as (atkinson_0\.5)\.$"),
)


def upgrade_manifest(stored: dict[str, Any]) -> dict[str, Any]:
    """Convert a manifest in place. Its `format_version` stays, so that `fit` rewrites it."""
    if stored["format_version"] == FORMAT_VERSION:
        return stored
    if stored["spec"].pop("edition", 1) == 1:
        for settings in stored["models"].values():
            if _has_retired_default(stored["spec"], settings):
                settings[INCOMPATIBILITY_KEY] = _RETIRED_DEFAULT_MESSAGE
    stored["diagnostics"] = _upgrade_messages(stored)
    stored["orphans"] = stored.get("spare", [])
    stored["population_table"] = [
        entry | {"error": entry["fault"]} for entry in stored.get("roster", ())
    ]
    for unit in stored["units"]:
        unit["diagnostics"] = _upgrade_messages(unit)
        unit["population_size"] = unit.get("people")
        for fit in unit["fits"].values():
            fit["directory"] = fit["folder"]
    return stored


def _has_retired_default(spec: Mapping[str, Any], settings: Mapping[str, Any]) -> bool:
    """Return whether edition 1 chose another method or prior for the model than today's."""
    data, sampler = spec.get("data") or {}, spec["sampler"]
    (distribution,) = settings.get("model.distribution", ["gb2"])
    if sampler["method"] != "auto" or sampler["likelihood"] or distribution in _LORENZ_CURVES:
        return False
    if data.get("kind") == "censored":
        return distribution != "lognormal" and settings.get("model.portfolio_prior") != "jeffreys"
    has_mechanism = any(
        name != "none" for kind in ("misreporting", "nonresponse") for name in spec["model"][kind]
    )
    if has_mechanism or distribution == "bulk-pareto":
        return True
    # External statistics, and records that the spec groups, select tempered SMC in both editions.
    return not (spec["outside"] or (data.get("kind") == "micro" and data.get("groups")))


def select_comparable_data(
    planned: Mapping[str, str], stored: Mapping[str, str]
) -> Mapping[str, str]:
    """Drop the `carried.*` keys of `planned` if the fingerprint `stored` predates them."""
    if "carried.digest" in stored:
        return planned
    return {key: value for key, value in planned.items() if not key.startswith("carried.")}


def upgrade_result(stored: dict[str, Any]) -> dict[str, Any]:
    """Convert the content of a `result.json`. It has no roles, so they are inferred on demand."""
    if "format_version" in stored:
        return stored
    return stored | {
        "diagnostics": _upgrade_messages_to_json(stored),
        "roles": {},
        "details": _upgrade_details(stored["details"]),
        "posterior": _upgrade_posterior(stored["details"]),
    }


def _upgrade_messages(stored: Mapping[str, Any]) -> list[Diagnostic]:
    """Convert the `warnings` and `notes` of a manifest, unit or result, which are plain text."""
    return [
        *(Diagnostic(text, _LEGACY_CODE, Severity.WARNING) for text in stored.get("warnings", ())),
        *map(_upgrade_note, stored.get("notes", ())),
    ]


def _upgrade_messages_to_json(stored: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [diagnostic.to_json() for diagnostic in _upgrade_messages(stored)]


@lru_cache(1024)
def _upgrade_note(text: str) -> Diagnostic:
    """Give the note `text` the code and quantities that readers need. It has no parameters."""
    if match := _UNDEFINED_MEASURE.match(text):
        code = _choose_undefined_code(text, is_partial=bool(match[2]))
        return Diagnostic(text, code, Severity.NOTE, quantities=[match[1]])
    if text.startswith("Poverty comes from"):
        return Diagnostic(text, "grouped.poverty_curve", Severity.NOTE, quantities=POVERTY_NAMES)
    for code, pattern in _NOTE_PATTERNS:
        if match := re.search(pattern, text):
            names = re.split(",? and |, ", match[1]) if match.groups() else []
            return Diagnostic(text, code, Severity.NOTE, quantities=names)
    return Diagnostic(text, _LEGACY_CODE, Severity.NOTE)


def _choose_undefined_code(text: str, is_partial: bool) -> str:
    kind = "integral"
    if "zeros or debts" in text:
        kind = "percentile_ratio" if "percentile" in text else "share_ratio"
    frequency = "_often" if text.endswith("left empty.") else "_rarely"
    return f"measures.{kind}{frequency if is_partial else ''}_undefined"


def _upgrade_details(details: Mapping[str, Any]) -> dict[str, Any]:
    """Return the JSON of `FitDetails`, with the fields that format 2 left implicit."""
    model, approach = details.get("model", {}), details.get("approach")
    kinds = ("misreporting", "nonresponse")
    implied = {
        "asymptotic": "delta" in details,
        "mechanisms": [kind for kind in kinds if model.get(f"{kind}_name", "none") != "none"],
        "exact_family": approach == "parametric",
        "keeps_data": details.get("likelihood") == "robust",
        "parameters": _TAIL_PARAMETERS if approach == "pareto" else [*details.get("priors", ())],
    }
    if prior := details.get("alpha_prior"):
        details = {**details, "alpha_prior": {"minimum": prior.get("least", 0.0), **prior}}
    return implied | {
        _RENAMED_DETAILS.get(key, key): value
        for key, value in details.items()
        if key not in _POSTERIOR_KEYS
    }


def _upgrade_posterior(details: Mapping[str, Any]) -> dict[str, Any]:
    """Return the JSON of the `Posterior` that the keys of `details` imply."""
    if details.get("approach") == "censored" and "bracket_counts" not in details:  # format 1
        reason = "an earlier release stored its measures alone. Run `fit --force` to get one."
        return {"kind": "none", "reason": reason}
    if "draws" in details:
        details = {**details, "draws": _upgrade_ensemble(details["draws"])}
    match details:
        case {"approach": "parametric", "delta": delta}:
            return {"kind": "asymptotic_parameters", **delta}
        case {"approach": "parametric"}:
            return {"kind": "parameter_draws"}
        case {"approach": "pareto", "effective_size": size}:
            return {"kind": "spliced", "effective_size": size, "stencil": details.get("delta")}
        case {"draws": ensemble, "chain": chain}:
            layout = {"transform": chain["parameters"], "parameters": chain["shown"]}
            return {"kind": "seeded", "ensemble": ensemble, "chain": chain | layout}
        case {"draws": ensemble}:
            return {"kind": "seeded", "ensemble": ensemble}
        case {"lorenz": distribution, "fitted_to": table}:
            return {"kind": "lorenz_estimate", "distribution": distribution, "table": table}
        case {"approach": _}:
            return {"kind": "quantile_draws"}
    return {"kind": "none"}


def _upgrade_ensemble(stored: Mapping[str, Any]) -> Mapping[str, Any]:
    """Convert a table's `draws` from run format 1 or 2 to generator version 1.

    The literals are the values that those formats implied, so they must never change.
    """

    def encode_array(values: Any) -> Any:
        if not isinstance(values, list):
            return values
        array = np.array(values, "<f8")
        return {"shape": [*array.shape], "base64": base64.b64encode(array.tobytes()).decode()}

    constants, table = dict(stored["constants"]), dict(stored["table"])
    table["shape_edges"] = table.pop("outline", None)
    grid_layout = {
        "min_logit": -14.0,
        "max_logit": constants.pop("reach", 14.0),
        "min_end_width": 3.0,
        "step": 0.04,
        "asinh_scale": 4.0,
        "min_cell_count": 3,
        "cap_exponent": 30,
        "max_state": 12.0,
        "max_bottom_state": 2.0,
        "top_window_start": 3.0,
        "top_window_width": 3.0,
        "tail_index_logit": 7.0,
    }
    implied = {
        "base_top_shift": constants.pop("top_rise", 0.0),
        "roughness_mean": constants.pop("usual_roughness", 0.0),
        "low_income_tolerance": constants.pop("poor_slack", 0.0),
        "no_floor_probability": constants.pop("floorless", 0.0),
        "top_shrinkage": constants.pop("usual_top_weight", 0.0),
        "top_target": constants.pop("usual_top", 0.0),
        "far_top_shift": constants.pop("usual_top_rise", 0.0),
        "unknown_top_sd": constants.pop("usual_top_sd", 0.0),
        "length_scale": 2.0,
        "smoothness": 0.0,
        "top_start": 3.5,
        "bottom_start": -3.5,
        "top_width": 0.8,
        "bottom_width": 0.8,
        "degrees_of_freedom": 5.0,
        "reference_size": 3000.0,
        "survey_roughness": -3.0,
        "max_growth": 10.0,
        "max_end_nugget": 0.5,
        "max_inner_nugget": 3.0,
        "level_sd": 0.01,
        "floor": 0.0,
        "pareto_weight": 0.0,
        "noise_sd": 2e-4,
        "correction_count": 2,
        "max_correction": 1.5,
        "single_precision": False,
    }
    alternative = stored.get("rival")
    return {
        **{key: stored[key] for key in ("roughness", "min_tail_index", "n", "pairs", "seed")},
        "generator_version": 1,
        "table": table,
        "state": encode_array(stored["state"]),
        "basis": encode_array(stored["basis"]),
        "hyperparameters": implied | constants,
        "grid_layout": grid_layout,
        "alternative": alternative and _upgrade_ensemble(alternative),
        "alternative_share": stored.get("rival_share", 0.0),
    }


def is_legacy_pack(parquet_metadata: Mapping[str, str]) -> bool:
    return "format_version" not in parquet_metadata


def upgrade_pack_cell(column: str, cell: Any) -> Any:
    """Return the cell of `column`, given the `cell` of its column in `LEGACY_PACK_COLUMNS`."""
    if cell is None or not column.endswith("_json"):
        return cell
    if column == "roles_json":
        return "{}"
    stored = parse_json(cell)
    if column == "details_json":
        return format_json(_upgrade_details(stored))
    if column == "posterior_json":
        return format_json(_upgrade_posterior(stored))
    if "reason" in stored:
        return cell
    metadata = {key: stored[key] for key in ("method", "converged", "exports")}
    metadata["diagnostics"] = _upgrade_messages_to_json(stored)
    return format_json(metadata | stored["outline"])


def upgrade_pack(frame: pl.DataFrame, schema: Mapping[str, pl.DataType]) -> pl.DataFrame:
    """Convert rows of format 2 to `schema`, so that they can be copied to a new pack."""
    columns = [
        pl.Series(name, [upgrade_pack_cell(name, cell) for cell in frame[source]], schema[name])
        if name.endswith("_json")
        else frame[source].alias(name)
        for name, source in LEGACY_PACK_COLUMNS.items()
    ]
    return pl.DataFrame(columns)
