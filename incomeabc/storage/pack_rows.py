"""Serialisation of results as JSON, task outputs as named frames, and fits as a pack's rows."""

import io
import zipfile
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from incomeabc.diagnostics.diagnostic import Diagnostic
from incomeabc.measures.summary import Quantity
from incomeabc.results.deferred import ROW_SCHEMA, build_quantity_frame
from incomeabc.results.details import FitDetails
from incomeabc.results.posterior import POSTERIOR_ADAPTER
from incomeabc.results.records import FitResult, QuantityRole, TaskOutput
from incomeabc.storage import files
from incomeabc.storage.files import to_slug
from incomeabc.storage.format_readers import FORMAT_VERSION

SCHEMA: dict[str, pl.DataType] = {
    "fit_id": pl.String(),
    "metadata_json": pl.String(),
    "quantities": pl.List(pl.Struct(ROW_SCHEMA)),
    "roles_json": pl.String(),
    "details_json": pl.String(),
    "posterior_json": pl.String(),
    "outputs": pl.Binary(),
}


def encode_result(result: FitResult) -> dict[str, Any]:
    """Return the content of `result.json`."""
    return {
        "format_version": FORMAT_VERSION,
        "method": result.method,
        "converged": result.converged,
        "diagnostics": [diagnostic.to_json() for diagnostic in result.diagnostics],
        "quantities": [dict(zip(ROW_SCHEMA, row, strict=True)) for row in result.quantities],
        "roles": _encode_roles(result),
        "details": result.details.model_dump(exclude_defaults=True),
        "posterior": result.posterior.model_dump(),
    }


def decode_result(stored: Mapping[str, Any]) -> FitResult:
    return FitResult(
        stored["method"],
        [Quantity(*(row[name] for name in ROW_SCHEMA)) for row in stored["quantities"]],
        [Diagnostic.from_json(diagnostic) for diagnostic in stored["diagnostics"]],
        stored["converged"],
        FitDetails.model_validate(stored["details"]),
        POSTERIOR_ADAPTER.validate_python(stored["posterior"]),
        decode_roles(stored["roles"]),
    )


def _encode_roles(result: FitResult) -> dict[str, list[str]]:
    names_by_role: dict[str, list[str]] = {}
    for row in result.quantities:
        names_by_role.setdefault(result.get_role(row.name), []).append(row.name)
    return names_by_role


def decode_roles(stored: Mapping[str, Sequence[str]]) -> dict[str, QuantityRole]:
    return {name: QuantityRole(role) for role, names in stored.items() for name in names}


def get_record_name(task: int) -> str:
    return f"task-{task + 1}.json"


def split_output(task: int, output: TaskOutput) -> tuple[dict[str, Any], dict[str, pl.DataFrame]]:
    """Return the record of `output`, and its chains and tables by file name."""
    number = task + 1
    chains = [f"chain-{number}-{part + 1}.parquet" for part in range(len(output.chains))]
    if len(chains) == 1:
        chains = [f"chain-{number}.parquet"]
    stored = output.pack_tables()
    tables = {name: f"table-{number}-{to_slug(name)}.parquet" for name in stored}
    exports = {name: f"export-{number}-{to_slug(name)}.parquet" for name in output.exports}
    frames = dict(zip(chains, output.chains, strict=True))
    frames |= {tables[name]: table for name, table in stored.items()}
    return {"chains": chains, "tables": tables, "exports": exports, "info": output.info}, frames


def restore_output(
    record: Mapping[str, Any], read_frame: Callable[[str], pl.DataFrame]
) -> TaskOutput:
    """Rebuild the output that `record` lists, without its exports."""
    chains = [read_frame(name).rechunk() for name in record["chains"]]
    tables = {name: read_frame(file).rechunk() for name, file in record["tables"].items()}
    return TaskOutput.from_stored(chains, record["info"], tables)


class PackRow(NamedTuple):
    """The cells of one fit, in the order of `SCHEMA`."""

    fit_id: str
    metadata_json: str  # what opening a run needs of a result, or the `reason` of a failure
    quantities: Sequence[Sequence[Any]] = ()
    roles_json: str | None = None
    details_json: str | None = None
    posterior_json: str | None = None
    outputs: bytes | None = None  # a zip archive of its tasks' files, unless they can be replayed

    @property
    def has_failed(self) -> bool:
        return self.details_json is None

    @classmethod
    def from_result(
        cls, fit_id: str, result: FitResult, task_files: dict[str, bytes], exports: Sequence[str]
    ) -> PackRow:
        metadata = {
            "method": result.method,
            "converged": result.converged,
            "diagnostics": [diagnostic.to_json() for diagnostic in result.diagnostics],
            "intervals": result.details.intervals,
            "asymptotic": result.details.asymptotic,
            "has_subgroups": bool(result.details.subgroups),
            "exports": exports,
        }
        return cls(
            fit_id,
            files.format_json(metadata),
            # As in a summary, a repeated name keeps its last row.
            list({row.name: row for row in result.quantities}.values()),
            files.format_json(_encode_roles(result)),
            files.format_json(result.details.model_dump(exclude_defaults=True)),
            files.format_json(result.posterior.model_dump()),
            _build_zip(task_files) if task_files else None,
        )

    @classmethod
    def from_failure(cls, fit_id: str, reason: str, traceback: str = "") -> PackRow:
        return cls(fit_id, files.format_json({"reason": reason, "traceback": traceback}))


def build_pack_frame(rows: Sequence[PackRow]) -> pl.DataFrame:
    row_indices = np.repeat(np.arange(len(rows)), [len(row.quantities) for row in rows])
    quantities = (
        build_quantity_frame([quantity for row in rows for quantity in row.quantities])
        .group_by(pl.Series("row", row_indices, pl.get_index_type()))
        .agg(quantities=pl.struct(*ROW_SCHEMA))
    )
    scalar_schema = {name: dtype for name, dtype in SCHEMA.items() if name != "quantities"}
    columns = {name: [row[index] for row in rows] for index, name in enumerate(SCHEMA)}
    frame = pl.DataFrame({name: columns[name] for name in scalar_schema}, scalar_schema)
    frame = frame.with_row_index("row").join(quantities, "row", "left", maintain_order="left")
    return frame.select(*SCHEMA)


def extract_outputs(content: bytes) -> list[TaskOutput]:
    outputs: list[TaskOutput] = []
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        while (name := get_record_name(len(outputs))) in archive.namelist():
            record = files.parse_json(archive.read(name))
            outputs.append(restore_output(record, lambda file: pl.read_parquet(archive.read(file))))
    return outputs


def _build_zip(contents: dict[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in contents.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()
