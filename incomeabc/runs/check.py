"""A dry run of `fit`, which validates the units without fitting or writing anything."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from incomeabc.analysis.selection import MAX_LISTED_FITS, TRUNCATED_FIT_COUNT
from incomeabc.data.types import Microdata, Unit
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.execution.task import TaskOutcome
from incomeabc.execution.workload import count_tasks
from incomeabc.methods import registry
from incomeabc.methods.common.sample_rows import compute_mean_and_gini
from incomeabc.methods.registry import require_method
from incomeabc.report.formats.terminal import to_terminal_text
from incomeabc.report.messages import (
    NOTE,
    WARNING,
    Message,
    RawMessage,
    group_messages,
    sort_messages,
)
from incomeabc.report.table import Column, Row, Table
from incomeabc.runs.fitting import load_unit_data
from incomeabc.spec.root import Spec
from incomeabc.text import format_count

_COLUMNS = (
    Column("records", integer=True),
    Column("groups", integer=True),
    Column("sample_mean", "sample\nmean"),
    Column("sample_gini", "sample\nGini", decimals=4),
    Column("tax_brackets", "tax\nbrackets", integer=True),
    Column("trusted_from", "used\nfrom", decimals=4),
    Column("rich_list", "rich\nlist", integer=True),
)
_GINI_INDEX = [column.name for column in _COLUMNS].index("sample_gini")


@dataclass(frozen=True)
class Check:
    """What `incomeabc.check` found.

    Attributes:
        table: A row per unit. `table.frame()` gives it as a polars frame.
        messages: The notes and warnings, and why any unit cannot be fitted.
        methods: The method that would run, by model.
    """

    table: Table
    messages: list[str]
    methods: dict[str, str] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        """Whether every model can be fitted to every unit."""
        return all(row.status != "failed" for row in self.table.rows)

    def render(self) -> bytes:
        """The table, as the command prints it."""
        is_long = len(self.table.rows) > MAX_LISTED_FITS
        hint = "In Python, `incomeabc.check(SPEC).table.frame()` has them all."
        return to_terminal_text(
            [self.table.truncate_rows(TRUNCATED_FIT_COUNT, hint) if is_long else self.table]
        )


def check_spec(spec: Spec, frame: Any, external: Mapping[str, Any] | None) -> Check:
    dataset = load_unit_data(spec, frame, external)
    models = registry.split_models(spec)
    rows = []
    unit_messages: list[RawMessage] = []
    for index, unit in enumerate(dataset.units):
        task_counts = {
            label: count_tasks(model, unit, registry.make_estimator)
            for label, model in models.items()
        }
        reasons = {
            label: size.reason
            for label, size in task_counts.items()
            if isinstance(size, TaskOutcome)
        }
        unit_messages += [(NOTE, index, note) for note in unit.notes]
        unit_messages += [(WARNING, index, warning) for warning in unit.warnings]
        for label, reason in reasons.items():
            model = "" if unit.error or len(models) == 1 else f"with {label}, "
            unit_messages.append(("cannot be fitted", index, model + reason))
        status = "failed" if reasons else "warning" if unit.warnings else "ok"
        rows.append(Row({}, unit.key, _compute_cells(unit), status))
    model_methods = {label: require_method(model) for label, model in models.items()}
    methods = {label: method.name for label, method in model_methods.items()}
    method_names = f"{spec.sampler.method} ({', '.join(dict.fromkeys(methods.values()))})"
    # The records' own measures use no family.
    model_names = ", ".join(
        label for label, method in model_methods.items() if not method.capabilities.keeps_records
    )
    heading = f"{spec.name}: {format_count(len(rows), 'unit')}"
    title = "; ".join(filter(None, [heading, model_names, method_names]))
    data_notes = list(dataset.notes)
    if any(
        row.cells[_GINI_INDEX] is not None and not isinstance(unit.data, Microdata)
        for row, unit in zip(rows, dataset.units, strict=True)
    ):
        data_notes.append(make_diagnostic("run.sample_gini_lower_bound"))
    hint = "Pick units with `data.filter` to see theirs."
    messages = [Message(NOTE, "", note) for note in data_notes]
    messages += group_messages(
        unit_messages, lambda index: dataset.units[index].label, len(rows), hint
    )
    table = Table(title, _COLUMNS, rows).drop_empty_columns()
    return Check(table, list(map(str, sort_messages(messages))), methods)


def _compute_cells(unit: Unit) -> list[float | None]:
    data = unit.data
    if data is None:
        return [None] * len(_COLUMNS)
    records, groups = getattr(data, "n", None), getattr(data, "population_share", None)
    if isinstance(data, Microdata):
        records, groups = len(data.income), data.ranks
    table, rich_list = unit.tax_table, unit.rich_list
    return [
        records,
        None if groups is None else len(groups),
        *compute_mean_and_gini(unit),
        *((table.select_trusted().ranks.size, table.trusted_from) if table else (None, None)),
        rich_list.amounts.size if rich_list else None,
    ]
