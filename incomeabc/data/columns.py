"""Lookup, conversion, stacking and joining of the columns that expressions use."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple

import polars as pl

from incomeabc.data.inputs import Inputs
from incomeabc.errors import InputError, SpecError, suggest_choice
from incomeabc.io.cells import convert_losslessly, to_codes, to_numbers
from incomeabc.io.expression_parser import Expression, parse_expression
from incomeabc.io.expression_translation import (
    Comparison,
    Role,
    TextComparison,
    iter_text_comparisons,
    to_polars,
)
from incomeabc.io.sheet import ROW, UNMASKED, Sheet, normalize_name
from incomeabc.spec.base import Value
from incomeabc.spec.files import JoinSpec, ReadOptions

FILE = "\0file"  # column holding the index of each row's file
TOTALS_KEY = "data.totals"  # columns read under this key are only searched for the word Total
FILTER_KEY = "data.filter"
_JOINED_SUFFIX = "_right"


# `cells` leaves values unconverted, for export. `codes` reads numbers, ignoring labels.
type ReadRole = Role | Literal["cells", "codes"]


class ColumnUse(NamedTuple):
    """A column and the role in which it is read."""

    table: int  # 0 for `path`, then the joins
    column: str
    role: ReadRole

    @property
    def name(self) -> str:
        return f"{self.table} {self.role} {self.column}"

    @property
    def error_column(self) -> str:
        """Name of the column of error messages, present only if a cell is unreadable."""
        return f"error {self.name}"


def get_join_error_column(table: int) -> str:
    return f"error join {table}"


@dataclass
class ColumnLoader:
    """Loader of the columns that compiled expressions use. Call `load_frame` last."""

    inputs: Inputs
    keys: dict[ColumnUse, str] = field(default_factory=dict)  # the first spec key to use each
    uses: dict[str, list[ColumnUse]] = field(default_factory=dict)  # by spec key
    text_comparisons: list[TextComparison] = field(default_factory=list)

    @property
    def tables(self) -> list[tuple[ReadOptions, list[Sheet]]]:
        return [(self.inputs.spec, self.inputs.sheets), *self.inputs.joins]

    def compile_expression(self, key: str, value: Value, role: Role) -> pl.Expr:
        """Compile `value`: a number, a column name (with any characters) or an expression."""
        try:
            tree: Expression = value if isinstance(value, str) else float(value)
            sheets = self.inputs.all_sheets
            if isinstance(tree, str) and not any(sheet.has_columns(tree) for sheet in sheets):
                tree = parse_expression(tree)
            get_column = partial(self._compile_column, key, role)
            expression = to_polars(tree, role, get_column)
            self.text_comparisons += [
                TextComparison(key, to_polars(subject, "text", get_column), operator, literal)
                for subject, operator, literal in iter_text_comparisons(tree)
            ]
            return expression
        except SpecError as error:
            raise SpecError(error.message, key) from None

    def _should_expose_codes(self, name: str, role: Role, comparison: Comparison) -> bool:
        """Only `=` and IN read masked codes, so that `age >= 18` does not keep the code 999.

        In an amount, any comparison reads those that the file declares, like labelled ones.
        """
        sheets = self.inputs.all_sheets
        for sheet in sheets:
            for column, declarer in sheet.masked_columns.items():
                if normalize_name(column) == name:
                    return comparison == "equality" or (role, declarer) == ("number", "file")
        return any(name in map(normalize_name, sheet.value_labels) for sheet in sheets)

    def _compile_column(
        self, key: str, root_role: Role, name: str, role: Role, comparison: Comparison
    ) -> pl.Expr:
        """A compared column may expose its missing-value codes, so that `income = -1` matches."""
        is_compared = comparison and role == "number"
        if is_compared and self._should_expose_codes(normalize_name(name), root_role, comparison):
            return pl.col(self.register_column(key, name, "codes").name)
        return pl.col(self.register_column(key, name, role).name)

    def register_column(
        self, key: str, name: str, role: ReadRole, table_indices: range | None = None
    ) -> ColumnUse:
        table, column = self._locate_column(name, table_indices or range(len(self.tables)), key)
        use = ColumnUse(table, column, role)
        self.keys.setdefault(use, key)
        self.uses.setdefault(key, []).append(use)
        return use

    def register_all_columns(self, key: str) -> dict[str, ColumnUse]:
        """Register, as `cells`, each column that occurs once in every file of its table."""
        uses: dict[str, ColumnUse] = {}
        for table, (options, sheets) in enumerate(self.tables):
            join_columns = [normalize_name(name) for name in getattr(options, "on", ())]
            for name in sheets[0].columns:
                is_in_all_files = all(list(sheet.columns).count(name) == 1 for sheet in sheets)
                if name and is_in_all_files and normalize_name(name) not in join_columns:
                    use = self.register_column(key, name, "cells", range(table, table + 1))
                    while name in uses:
                        name += _JOINED_SUFFIX
                    uses[name] = use
        return uses

    def load_frame(self) -> pl.DataFrame:
        pairs = [
            self._register_join_keys(index, join)
            for index, (join, _) in enumerate(self.inputs.joins, 1)
        ]
        frame = self._concatenate_sheets(0)
        for table, (left, right) in enumerate(pairs, 1):
            frame = self._join_table(frame, table, left, right)
        return frame

    def _locate_column(self, name: str, table_indices: range, key: str) -> tuple[int, str]:
        first_sheets = {table: self.tables[table][1][0] for table in table_indices}

        def find_matches(name: str) -> list[tuple[int, str]]:
            columns = {table: sheet.find_column(name) for table, sheet in first_sheets.items()}
            return [(table, column) for table, column in columns.items() if column is not None]

        matches = find_matches(name)
        if not matches and name.endswith(_JOINED_SUFFIX):
            matches = find_matches(name.removesuffix(_JOINED_SUFFIX))[1:]
        if not matches:
            files = " or ".join(sheet.path.name for sheet in first_sheets.values())
            choices = [column for sheet in first_sheets.values() for column in sheet.columns]
            advice = suggest_choice(name, choices)
            if key == FILTER_KEY and not advice.startswith("Did"):
                advice = f"Text goes in single quotes, as in '{name}'. {advice}"
            raise SpecError(f"there is no column '{name}' in {files}. {advice}", key)
        table, column = matches[0]
        for other, _ in matches[1:]:
            join = self.inputs.joins[other - 1][0]
            if normalize_name(name) not in map(normalize_name, join.on or join.right_on):
                first_sheets[table].add_diagnostic(
                    "data.ambiguous_join_column",
                    column=column,
                    other_file_name=first_sheets[other].path.name,
                    alias=f"{column}{_JOINED_SUFFIX}",
                )
        return table, column

    def _register_join_keys(
        self, table: int, join: JoinSpec
    ) -> tuple[list[ColumnUse], list[ColumnUse]]:
        def register_side(name: str, table_indices: range) -> list[ColumnUse]:
            name = "on" if join.on else name
            key = f"data.join.{table - 1}.{name}"
            return [
                self.register_column(key, column, "text", table_indices)
                for column in getattr(join, name)
            ]

        left = register_side("left_on", range(table))
        return left, register_side("right_on", range(table, table + 1))

    def _concatenate_sheets(self, table: int) -> pl.DataFrame:
        options, sheets = self.tables[table]
        uses = [use for use in self.keys if use.table == table]
        frames = []
        for index, sheet in enumerate(sheets):
            file_index = pl.lit(index, pl.UInt16).alias(FILE)
            frames.append(self._read_sheet(sheet, options, uses).with_columns(file_index))
        frame = pl.concat(frames, how="diagonal_relaxed")
        if frame.is_empty():
            raise InputError(f"{sheets[0].path.name} has a header but no rows of data.")
        for use in uses:
            if use.error_column in frame.columns and frame[use.name].null_count() == frame.height:
                example = frame[use.error_column].drop_nulls()[0]
                raise SpecError(f"this column holds no numbers: {example}", self.keys[use])
        return frame

    def _read_sheet(
        self, sheet: Sheet, options: ReadOptions, uses: Sequence[ColumnUse]
    ) -> pl.DataFrame:
        names = {use: sheet.require_column(use.column, self.keys[use]) for use in uses}
        for use, name in names.items():
            if use.role == "codes" and name in sheet.masked_columns:
                names[use] += UNMASKED
        fill_columns = {sheet.require_column(name, "data.fill_down") for name in options.fill_down}
        cells = sheet.read(list(dict.fromkeys(names.values())))
        columns = [cells[ROW]]
        for use, name in names.items():
            values, unreadable = cells[name].alias(name.removesuffix(UNMASKED)), None
            name = values.name
            if use.role == "hash":
                columns.append(values.hash().cast(pl.Float64).alias(use.name))
                continue
            if self.keys[use] == TOTALS_KEY and values.dtype.is_nested():
                values = pl.Series([None] * len(values), dtype=pl.String)
            if name in fill_columns:
                values = values.set(to_codes(values).is_null(), None).forward_fill()
            if use.role == "cells":
                columns.append(convert_losslessly(values, sheet, options).alias(use.name))
                continue
            if use.role == "codes":
                numbers, unreadable = to_numbers(values, replace(sheet, value_labels={}), options)
            elif use.role != "text":
                numbers, unreadable = to_numbers(values, sheet, options)
            # A column of only NA is more likely missing numbers than Namibia's country code.
            if use.role == "text" or (use.role == "any" and unreadable is not None):
                columns.append(to_codes(values).alias(use.name))
                if self.keys[use] != TOTALS_KEY:
                    sheet.check_encoding(columns[-1])
                continue
            columns.append(numbers.alias(use.name))
            if unreadable is not None:
                advice = "which is not a number. Correct it, or list it under `missing`."
                location = f" in {sheet.path.name}" if use.table else ""
                message = f"{name}{location} is '" + unreadable.str.head(40) + f"', {advice}"
                columns.append(message.alias(use.error_column))
        return pl.DataFrame(columns)

    def _join_table(
        self, frame: pl.DataFrame, table: int, left: Sequence[ColumnUse], right: Sequence[ColumnUse]
    ) -> pl.DataFrame:
        """Left-join `table`, preserving row order and flagging rows without exactly one match."""
        join, sheets = self.inputs.joins[table - 1]
        left_on, right_on = [use.name for use in left], [use.name for use in right]
        files = sheets[0].path.name + (" and the files with it" if len(sheets) > 1 else "")
        other = self._concatenate_sheets(table).drop(ROW, FILE)
        other = other.with_columns(match_count=pl.len().over(right_on))
        joined = frame.join(
            other.unique(right_on, keep="first"),
            left_on=left_on,
            right_on=right_on,
            how="left",
            coalesce=False,
            maintain_order="left",
        )
        match_count, unmatched_count = pl.col("match_count"), joined["match_count"].null_count()
        if unmatched_count == joined.height:
            raise SpecError(
                f"no row has a match in {files}: left keys are like {frame.select(left_on).row(0)} "
                f"and right keys like {other.select(right_on).row(0)}.",
                f"data.join.{table - 1}",
            )
        unused_count = other.join(frame, left_on=right_on, right_on=left_on, how="anti").height
        if unused_count:
            sheets[0].add_diagnostic("data.unused_join_rows", count=unused_count)
        if unmatched_count and join.unmatched == "drop":
            sheets[0].add_diagnostic("data.unmatched_rows_dropped", count=unmatched_count)
            joined = joined.filter(match_count.is_not_null())
        elif unmatched_count and join.unmatched == "keep":
            sheets[0].add_diagnostic("data.unmatched_rows_kept", count=unmatched_count)
        has_error = (match_count > 1).fill_null(join.unmatched == "fail")
        if joined.select(has_error.any()).item():
            parts = [f"{use.column}=" + pl.col(use.name).fill_null("") for use in left]
            unmatched = f" has no partner in {files}. Set the join's `unmatched` to go on."
            repeated = f" is repeated in {files}, so the join would multiply rows."
            repeated += " Join on more columns."
            reason = pl.when(match_count > 1).then(pl.lit(repeated)).otherwise(pl.lit(unmatched))
            error = pl.when(has_error).then(pl.concat_str(parts, separator=", ") + reason)
            joined = joined.with_columns(error.alias(get_join_error_column(table)))
        return joined.drop("match_count")
