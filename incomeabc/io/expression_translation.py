"""Translation of a parsed expression to polars, and validation of its text comparisons."""

import difflib
import operator
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import polars as pl
lazy from sqlglot import exp

from incomeabc.errors import SpecError, suggest_choice
from incomeabc.io.expression_parser import (
    COMPARISONS,
    PREDICATES,
    Expression,
    get_operator,
    list_column_names,
    list_operands,
)
from incomeabc.text import normalize_text

# `any` reads a column as numbers if all its cells are, and otherwise as text. `hash` reads
# it only to find equal cells.
Role = Literal["number", "text", "condition", "any", "hash"]
# The innermost comparison around a column. `equality` is = or IN, unless negated.
type Comparison = Literal["equality", "inequality"] | None
type ColumnSource = Callable[[str, Role, Comparison], pl.Expr]

_MAX_SUGGESTION_CANDIDATES = 10_000


def _compute_remainder(dividend: pl.Expr, divisor: pl.Expr) -> pl.Expr:
    """Return the SQL remainder, which has the sign of `dividend`."""
    return dividend.sign() * (dividend.abs() % divisor.abs())


_OPERATORS = {
    **{"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv},
    **{"mod": _compute_remainder, "eq": operator.eq, "neq": operator.ne, "lt": operator.lt},
    **{"lte": operator.le, "gt": operator.gt, "gte": operator.ge},
    **{"and": operator.and_, "or": operator.or_},
}
# Result role, then signature: n number, t text, i integer literal, ? optional.
_FUNCTIONS: dict[str, tuple[Role, str, Callable[..., pl.Expr]]] = {
    "ABS": ("number", "n", pl.Expr.abs),
    "SQRT": ("number", "n", pl.Expr.sqrt),
    "EXP": ("number", "n", pl.Expr.exp),
    "LN": ("number", "n", pl.Expr.log),
    "LOG10": ("number", "n", pl.Expr.log10),
    "FLOOR": ("number", "n", pl.Expr.floor),
    "CEIL": ("number", "n", pl.Expr.ceil),
    "ROUND": ("number", "ni?", lambda x, digits=0: x.round(digits, "half_away_from_zero")),
    "POWER": ("number", "nn", operator.pow),
    "POW": ("number", "nn", operator.pow),
    "MOD": ("number", "nn", _compute_remainder),
    "LEAST": ("number", "n+", pl.min_horizontal),
    "GREATEST": ("number", "n+", pl.max_horizontal),
    "LENGTH": ("number", "t", lambda text: text.str.len_chars().cast(pl.Float64)),
    "UPPER": ("text", "t", lambda text: text.str.to_uppercase()),
    "LOWER": ("text", "t", lambda text: text.str.to_lowercase()),
    "LEFT": ("text", "ti", lambda text, count: text.str.head(count)),
    "RIGHT": ("text", "ti", lambda text, count: text.str.tail(count)),
    "SUBSTR": ("text", "tii?", lambda text, at, count=None: text.str.slice(max(at - 1, 0), count)),
    "CONCAT": ("text", "t+", lambda *parts: pl.concat_str(parts, ignore_nulls=True)),
}
_POLYMORPHIC_FUNCTIONS = ("COALESCE", "NULLIF", "IF")  # return their arguments' type
_INTEGER_TYPES = ("INT", "INTEGER", "BIGINT")
_CASTS: dict[str, Role] = {"TEXT": "text", "VARCHAR": "text"}
_CASTS |= dict.fromkeys((*_INTEGER_TYPES, "FLOAT", "DOUBLE", "REAL"), "number")
_CONDITIONS = (*PREDICATES, "and", "or", "not", "boolean")
_VALUE_COMPARISONS = (*COMPARISONS, "in", "between")


def to_polars(expression: Expression, role: Role, get_column: ColumnSource) -> pl.Expr:
    if isinstance(expression, float):
        return _convert_role(pl.lit(expression, pl.Float64), "number", role)
    if isinstance(expression, str):
        column_role: Role = "number" if role == "condition" else role
        return _convert_role(get_column(expression, column_role, None), column_role, role)
    return _ExpressionCompiler(get_column).compile_as(expression, role)


def _convert_role(result: pl.Expr, role: Role, target_role: Role) -> pl.Expr:
    if target_role in (role, "any"):
        return result
    if role == "text":
        raise SpecError(
            "found text where a number or condition is needed. 'Single quotes' make text; "
            '"double quotes" name a column.'
        )
    if target_role == "text":
        return result.cast(pl.String).str.strip_suffix(".0")
    return result.cast(pl.Float64) if target_role == "number" else result.fill_nan(None) != 0


def _infer_role(node: exp.Expr) -> Role:
    name = get_operator(node)
    if name in ("column", "null"):
        return "any"
    if name in _CONDITIONS:
        return "condition"
    if node.is_string or name == "dpipe":
        return "text"
    if name == "cast":
        if (type_name := _get_cast_type(node)) not in _CASTS:
            raise SpecError(f"cannot cast to {type_name}. {suggest_choice(type_name, _CASTS)}")
        return _CASTS[type_name]
    if name in ("case", "IF"):
        branches, default = _list_branches(node)
        return _infer_common_role([*(value for _, value in branches), default])
    if name in _POLYMORPHIC_FUNCTIONS:
        return _infer_common_role(node.expressions)
    if name in _FUNCTIONS:
        return _FUNCTIONS[name][0]
    if node.key == "anonymous":
        advice = suggest_choice(name, [*_FUNCTIONS, *_POLYMORPHIC_FUNCTIONS])
        raise SpecError(f"{name} is not a function of one row's values. {advice}")
    return "number"


def _infer_common_role(nodes: Sequence[exp.Expr]) -> Role:
    roles = set(map(_infer_role, nodes)) - {"any"}
    if "text" in roles and len(roles) > 1:
        raise SpecError("text and numbers are mixed here. Quote all of the values, or none.")
    return "text" if "text" in roles else "number" if roles else "any"


def _get_cast_type(node: exp.Expr) -> str:
    return node.args["to"].sql().upper()


def _list_branches(node: exp.Expr) -> tuple[list[tuple[exp.Expr, exp.Expr]], exp.Expr]:
    """Return the (condition, value) pairs and the default value of a CASE or an IF."""
    if node.key == "case":
        branches = [(branch.this, branch.args["true"]) for branch in node.args["ifs"]]
        return branches, node.args["default"]
    if len(node.expressions) != 3:
        raise SpecError(f"IF does not take {len(node.expressions)} arguments.")
    condition, value, default = node.expressions
    return [(condition, value)], default


def _find_comparison(column: exp.Expr) -> Comparison:
    ancestors: list[str] = []  # from the innermost comparison outwards
    node = column.parent
    while node:
        if ancestors or node.key in _VALUE_COMPARISONS:
            ancestors.append(node.key)
        node = node.parent
    if not ancestors:
        return None
    is_negated = ancestors.count("not") % 2
    return "equality" if ancestors[0] in ("eq", "in") and not is_negated else "inequality"


class _ExpressionCompiler:
    def __init__(self, get_column: ColumnSource) -> None:
        self.get_column = get_column

    def compile_as(self, node: exp.Expr, role: Role) -> pl.Expr:
        node_role = _infer_role(node)
        if node_role == "any":
            node_role = "number" if role == "condition" else role
        return _convert_role(self.compile_node(node, node_role), node_role, role)

    def compile_operands(self, nodes: Sequence[exp.Expr], default: Role) -> list[pl.Expr]:
        role = _infer_common_role(nodes)
        role = default if role == "any" else role
        operands = [self.compile_as(node, role) for node in nodes]
        # polars orders the NaN of 0/0 above every number, so treat it as null.
        return [operand.fill_nan(None) for operand in operands] if role == "number" else operands

    def compile_node(self, node: exp.Expr, role: Role) -> pl.Expr:
        name, args = get_operator(node), list_operands(node)
        match name:
            case "column":
                return self.get_column(node.name, role, _find_comparison(node))
            case "literal" | "boolean":
                return pl.lit(float(node.name) if node.is_number else node.this)
            case "null":
                return pl.lit(None, pl.String if role == "text" else pl.Float64)
            case _ if name in PREDICATES:
                return self.compile_predicate(node)
            case _ if name in _OPERATORS:
                left, right = (
                    self.compile_as(node.this, role),
                    self.compile_as(node.expression, role),
                )
                return _OPERATORS[name](left, right)
            case "neg":
                return 0.0 - self.compile_as(node.this, role)
            case "not":
                return ~self.compile_as(node.this, role)
            case "dpipe":
                return pl.concat_str(self.compile_as(operand, role) for operand in args)
            case "cast":
                return self.compile_cast(node, role)
            case "case" | "IF":
                branches, default = _list_branches(node)
                result = self.compile_as(default, role)
                for test, value in reversed(branches):
                    condition = self.compile_as(test, "condition")
                    result = pl.when(condition).then(self.compile_as(value, role)).otherwise(result)
                return result
            case "COALESCE":
                return pl.coalesce(self.compile_as(operand, role) for operand in args)
            case "NULLIF" if len(args) == 2:
                first, second = (self.compile_as(operand, role) for operand in args)
                return pl.when(first.ne_missing(second)).then(first)
        return self.compile_call(name, args)

    def compile_predicate(self, node: exp.Expr) -> pl.Expr:
        match node.key:
            case "is":
                return self.compile_operands([node.this], "any")[0].is_null()
            case "in":
                subject, *choices = self.compile_operands([node.this, *node.expressions], "any")
                return pl.any_horizontal(subject == choice for choice in choices)
            case "between":
                low = self.compile_operands([node.this, node.args["low"]], "number")
                high = self.compile_operands([node.this, node.args["high"]], "number")
                return operator.ge(*low) & operator.le(*high)
            case "like" | "ilike":
                name = node.key.upper()
                if not node.expression.is_string:
                    raise SpecError(f"{name} needs a pattern in single quotes, such as 'ES%'.")
                return _match_texts(self.compile_as(node.this, "text"), name, node.expression.name)
        default: Role = "any" if node.key in ("eq", "neq") else "number"
        return _OPERATORS[node.key](*self.compile_operands([node.this, node.expression], default))

    def compile_cast(self, node: exp.Expr, role: Role) -> pl.Expr:
        if role == "number" and _infer_role(node.this) == "text":
            result = self.compile_as(node.this, "text").cast(pl.Float64)
        else:
            result = self.compile_as(node.this, role)
        is_integer = _get_cast_type(node) in _INTEGER_TYPES
        return result.cast(pl.Int64).cast(pl.Float64) if is_integer else result

    def compile_call(self, name: str, args: Sequence[exp.Expr]) -> pl.Expr:
        signature = _FUNCTIONS[name][1] if name in _FUNCTIONS else ""
        letters = signature.rstrip("?").replace("+", signature[:1] * (len(args) - 1))[: len(args)]
        if len(letters) != len(args) or not re.fullmatch(signature, letters):
            raise SpecError(f"{name} does not take {len(args)} arguments.")
        operands: list[Any] = []
        for letter, node in zip(letters, args, strict=True):
            if letter != "i":
                operands.append(self.compile_as(node, "number" if letter == "n" else "text"))
            elif node.key == "literal" and node.is_number and float(node.name) in range(1000):
                operands.append(int(float(node.name)))
            else:
                raise SpecError(f"{name} needs an integer below 1000 after its first argument.")
        return _FUNCTIONS[name][2](*operands)


def _match_texts[Texts: (pl.Expr, pl.Series)](texts: Texts, comparison: str, literal: str) -> Texts:
    """Compare `texts` with `literal` by `comparison`, which is =, LIKE or ILIKE."""
    if comparison == "=":
        return texts == literal
    wildcards = {"%": ".*", "_": "."}
    body = "".join(wildcards.get(char) or pl.escape_regex(char) for char in literal)
    return texts.str.contains(f"(?s{'i' if comparison == 'ILIKE' else ''})^{body}$")


class Mismatch(NamedTuple):
    message: str
    has_similar_cell: bool  # one that differs only in case, accents or spacing
    closest_cells: list[str]  # empty if all cells are blank


class TextComparison(NamedTuple):
    key: str  # the spec key of the expression
    subject: pl.Expr
    operator: str  # LIKE, ILIKE, or `=` for any test of equality
    literal: str

    def find_mismatch(self, cells: pl.DataFrame) -> Mismatch | None:
        """Return None if `literal` matches a cell."""
        texts = cells.select(self.subject).to_series()
        if _match_texts(texts, self.operator, self.literal).any():
            return None
        distinct = texts.drop_nulls().unique().sort()
        normalized = pl.Series(map(_normalize_text, distinct), dtype=pl.String)
        similar = distinct.filter(
            _match_texts(normalized, self.operator, _normalize_text(self.literal))
        )
        message = f"the text '{self.literal}' matches no cell."
        if not similar.is_empty():
            return Mismatch(f"{message} Did you mean '{similar[0]}'?", True, [similar[0]])
        candidates = distinct.head(_MAX_SUGGESTION_CANDIDATES)
        advice = suggest_choice(self.literal, candidates) if len(candidates) else "All are blank."
        closest = difflib.get_close_matches(self.literal, candidates, cutoff=0)
        return Mismatch(f"{message} {advice}", False, closest)


def iter_text_comparisons(expression: Expression) -> Iterator[tuple[exp.Expr, str, str]]:
    """Yield the subject, operator and literal of each comparison of columns with quoted text."""
    for node in () if isinstance(expression, str | float) else expression.dfs():
        name, operands = get_operator(node), list_operands(node)
        if name not in ("eq", "neq", "in", "NULLIF", "like", "ilike"):
            continue
        subjects = list(filter(list_column_names, operands))
        for operand in operands if len(subjects) == 1 else ():
            if operand.is_string and operand.name and operand not in subjects[0].walk():
                yield subjects[0], name.upper() if "like" in name else "=", operand.name


def list_recodable_columns(expression: Expression) -> list[str]:
    """Return the columns whose missing-value codes `expression` may replace or bypass."""
    names = []
    for node in () if isinstance(expression, str | float) else expression.dfs():
        if get_operator(node) in ("case", "IF", *_VALUE_COMPARISONS):
            names += list_column_names(node)
        elif get_operator(node) in ("NULLIF", "LEAST", "GREATEST"):
            names += [operand.name for operand in node.expressions if operand.key == "column"]
    return names


def _normalize_text(text: str) -> str:
    """Return `text` without case, accents or repeated spaces."""
    decomposed = unicodedata.normalize("NFKD", normalize_text(text))
    return "".join(char for char in decomposed if not unicodedata.combining(char))
