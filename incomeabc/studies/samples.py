"""Simulated samples and external statistics as a file, and the spec that fits them."""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from incomeabc.errors import SpecError
from incomeabc.methods.simulation import (
    PopulationLookup,
    compute_unit_truth,
    simulate_unit,
    simulate_units,
)
from incomeabc.numerics.float_warnings import ignore_float_errors
from incomeabc.report.formats.frames import encode_frame
from incomeabc.runs.protected_files import ProtectedFiles
from incomeabc.spec.load import load_spec
from incomeabc.spec.root import Spec
from incomeabc.spec.simulate import SimulatedUnit, SimulateSpec, StudyFit, StudyStatistic
from incomeabc.storage.manifest import list_spec_paths
from incomeabc.studies.populations import PopulationLoader

ExternalStatistics = Mapping[str, StudyStatistic]
SAMPLE_COLUMN = "sample"
_MAX_ROWS = 100_000_000


@ignore_float_errors
def simulate_to_file(
    source: str | Path | Mapping[str, Any], output: str | Path | None, overrides: Sequence[str]
) -> tuple[pl.DataFrame, Path | None]:
    """Return the data that `incomeabc.simulate` draws, and the path of its file, if any."""
    loaded = load_spec(source, overrides)
    with loaded.locate_errors():
        frame = simulate_units(loaded.spec, PopulationLoader(loaded.spec))
    path = loaded.spec.output if output is None else Path(output)
    if path is not None:
        protected = ProtectedFiles((), list_spec_paths(loaded.spec.model_dump()))
        protected.write_output(path, encode_frame(path, frame))
    return frame, path


def build_external_section(statistics: ExternalStatistics) -> dict[str, dict[str, str]]:
    return {
        name: {part: _format_column_name(name, part) for part in ("value", "sd")}
        for name in statistics
    }


def simulate_external_columns(
    statistics: ExternalStatistics, truth: Mapping[str, float], stream: Sequence[int]
) -> dict[str, float]:
    """Draw each statistic's error from a substream of `stream`, so that all fits share it."""
    columns: dict[str, float] = {}
    for name, statistic in statistics.items():
        error = np.random.default_rng([*stream, zlib.crc32(name.encode())]).standard_normal()
        value = truth[name] * (1 + statistic.bias) * math.exp(statistic.noise * error)
        columns |= {
            _format_column_name(name, "value"): value,
            _format_column_name(name, "sd"): statistic.relative_sd * value,
        }
    return columns


def _format_column_name(name: str, part: str) -> str:
    return f"outside_{name.replace('.', '_')}_{part}"


def list_design_columns(spec: Spec) -> list[str]:
    units = (spec.simulate or SimulateSpec()).units
    columns = list(units[0].key)
    keys = {tuple(map(str, unit.key.values())) for unit in units if list(unit.key) == columns}
    if len(keys) < len(units) or SAMPLE_COLUMN in columns:
        raise SpecError(
            "the units need distinct keys in the same columns, none of them called "
            f"'{SAMPLE_COLUMN}'.",
            "simulate.units",
        )
    return columns


@contextmanager
def locate_spec_errors(name: str) -> Iterator[None]:
    """Prefix the key of any `SpecError` with `study.fits.<name>`."""
    try:
        yield
    except SpecError as error:
        raise SpecError(error.message, f"study.fits.{name}.{error.key}".rstrip(".")) from None


def build_simulation_spec(spec: Spec, fit: StudyFit) -> Spec:
    """Return the spec that simulates samples in the form that `fit` reads."""
    if "population" in fit.simulate:
        raise SpecError("all the fits are scored against one population.", "simulate.population")
    fields = spec.model_dump(mode="json", exclude_unset=True, exclude={"study"})
    return load_spec(fields | {"simulate": fields.get("simulate", {}) | fit.simulate}).spec


def draw_samples(
    source: Spec,
    sample_count: int,
    populations: PopulationLookup | None = None,
    statistics: ExternalStatistics | None = None,
) -> pl.DataFrame:
    """Simulate each sample from a separate stream, so that adding samples keeps earlier ones."""
    frames, units = [], (source.simulate or SimulateSpec()).units
    for position, unit in enumerate(units):
        truth: Mapping[str, float] = {}
        if statistics:
            truth = _compute_true_statistics(source, unit, list(statistics), populations)
        for sample in range(1, sample_count + 1):
            stream = [source.seed, position, sample]
            frame = simulate_unit(source, unit, np.random.default_rng(stream), populations)
            if frame.height * sample_count * len(units) > _MAX_ROWS:
                raise SpecError(
                    f"the samples would exceed {_MAX_ROWS:,} rows. Use fewer, or `groups`.",
                    "simulate",
                )
            external_columns = simulate_external_columns(statistics or {}, truth, stream)
            constants = {SAMPLE_COLUMN: sample} | external_columns
            frames.append(
                frame.with_columns(pl.lit(constants[name]).alias(name) for name in constants)
            )
    return pl.concat(frames)


def _compute_true_statistics(
    source: Spec, unit: SimulatedUnit, names: Sequence[str], populations: PopulationLookup | None
) -> Mapping[str, float]:
    measures = source.measures.model_copy(update={"extra": tuple(names)})
    truth = compute_unit_truth(source.model_copy(update={"measures": measures}), unit, populations)
    for name in names:
        if not np.isfinite(truth.get(name, np.nan)):
            raise SpecError(f"the true value of '{name}' is not known.", f"outside.{name}")
    return truth


def build_fitting_spec(source: Spec, name: str, fit: StudyFit, path: Path) -> Spec:
    shared = {"seed", "time_limit", "model", "measures"}
    fields = source.model_dump(mode="json", exclude_unset=True, include=shared)
    data = _build_data_section(source.simulate or SimulateSpec()) if fit.data is None else fit.data
    fields |= {"name": name, "priors": fit.priors, "sampler": fit.sampler}
    fields["outside"] = build_external_section(fit.outside)
    fields["data"] = data | {"path": str(path), "by": [*list_design_columns(source), SAMPLE_COLUMN]}
    return load_spec(fields if fit.model is None else fields | {"model": fit.model}).spec


def _build_data_section(settings: SimulateSpec) -> dict[str, Any]:
    if settings.groups:
        return {"kind": "groups", "mean": "mean", "n": "n"}
    if settings.brackets:
        return {"kind": "brackets"} | {name: name for name in ("lower", "upper", "count", "mean")}
    return {"income": settings.income} | ({"weight": settings.weight} if settings.weight else {})
