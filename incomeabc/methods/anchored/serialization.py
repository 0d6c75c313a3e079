"""Serialisation of a fit's anchored correction to and from its run directory."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from incomeabc.distributions.tabulated import pack_table, unpack_table
from incomeabc.methods.anchored.posterior import Correction
from incomeabc.methods.anchored.shapes import ShapeEvidence, ShapePrior
from incomeabc.methods.anchored.survey import ReportedSurvey
from incomeabc.methods.common.external_likelihood import ExternalObservations
from incomeabc.models.parts import MechanismMaps
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.spec.priors import parse_prior

_INFO_KEY, _SURVEY_TABLE = "correction", "survey"


def attach_correction(output: TaskOutput, correction: Correction) -> TaskOutput:
    """Add `correction` to `output`, with its shape prior, which a later release may change."""
    survey, shapes = correction.survey, asdict(correction.shapes)
    stored = {
        "top_node": survey.top_node,
        "top_code": survey.top_code,
        "undoes_misreporting": correction.misreporting.form != MechanismMaps(),
        "figures": dict(correction.statistics),
        "min_tail_index": correction.min_tail_index,
        "observed": correction.observed and correction.observed.to_json(),
        "shapes": {name: np.asarray(value).tolist() for name, value in shapes.items()},
    }
    tables = {}
    if output.reported is not survey.distribution:
        tables[_SURVEY_TABLE] = pack_table(survey.distribution)
    return replace(
        output, info={**output.info, _INFO_KEY: stored}, tables={**output.tables, **tables}
    )


def has_correction(output: TaskOutput) -> bool:
    return _INFO_KEY in output.info


def load_correction(result: FitResult, output: TaskOutput) -> Correction:
    """Rebuild the correction of one task. A fit has one task per imputation."""
    stored: dict[str, Any] = output.info[_INFO_KEY]
    assert result.details.model
    model, priors = result.details.model.build_model(), result.details.priors
    packed_survey = output.tables.get(_SURVEY_TABLE)
    survey = output.reported if packed_survey is None else unpack_table(packed_survey)
    assert survey is not None
    misreporting, nonresponse = model.misreporting, model.nonresponse
    parameters = misreporting.parameters + nonresponse.parameters
    return Correction(
        ReportedSurvey(survey, stored["top_node"], stored["top_code"]),
        ShapeEvidence.from_json(output.info["shape"]),
        misreporting
        if stored["undoes_misreporting"]
        else replace(misreporting, form=MechanismMaps()),
        nonresponse,
        {p.name: parse_prior(priors[p.name]) for p in parameters},
        {name: (value, sd) for name, (value, sd) in stored["figures"].items()},
        ShapePrior.from_json(stored["shapes"]),
        stored["min_tail_index"],
        ExternalObservations.from_json(stored["observed"]) if stored.get("observed") else None,
    )
