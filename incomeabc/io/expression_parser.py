"""Parsing of row-by-row SQL expressions with sqlglot, which a plain column name does not import.

polars' own parser is not used because it also accepts subqueries and aggregates, reads ``a b`` as
``a``, and cannot tell whether a column of a text file is meant as a number or as a code.
"""

# ruff: noqa: RUF012 (sqlglot is configured by mutable class attributes)
import re
import sys
from collections import Counter
from functools import cache

lazy import sqlglot
lazy from sqlglot import exp

from incomeabc.errors import SpecError
from incomeabc.io.sheet import normalize_unicode

type Expression = str | float | exp.Expr  # a column name, a number or a tree

_MAX_TOKENS = 500
_MAX_DEPTH = 40
_MAX_EXPANDED_NODES = 5000
_STACK_FRAMES_PER_TOKEN = 40  # a bound on the recursion of sqlglot's parser

# sqlglot's other keywords, such as `order` and `date`, are column names here.
_KEYWORDS = {"AND", "OR", "NOT", "IN", "IS", "BETWEEN", "LIKE", "ILIKE", "AS"}
_KEYWORDS |= {"NULL", "TRUE", "FALSE", "CASE", "WHEN", "THEN", "ELSE", "END", "SELECT"}
_SYMBOLS = {*"+-*/%=<>(),.", "<=", ">=", "<>", "!=", "==", "||", "::"}
_OPERAND_TOKENS = ("VAR", "IDENTIFIER", "STRING", "NUMBER")
_ADVICE = {
    "^": "Write powers as POWER(x, 2).",
    "**": "Write powers as POWER(x, 2).",
    "&": "Write AND.",
    "|": "Write OR.",
    "!": "Write NOT.",
    "[": "Write lists as IN (1, 2).",
    ",": "Write numbers with a decimal point and no separators.",
    "SELECT": "Subqueries are not allowed.",
}
_DEFAULT_ADVICE = 'A name with spaces or signs goes in "double quotes".'

# Node types, by sqlglot's `key`. Every function call is `anonymous`. See also `_is_allowed`.
COMPARISONS = ("eq", "neq", "lt", "lte", "gt", "gte")
PREDICATES = (*COMPARISONS, "in", "between", "is", "like", "ilike")
_NESTING_NODES = ("paren", "anonymous", "case", "cast", "in", "not", "neg")
_ARITHMETIC_NODES = ("add", "sub", "mul", "div", "mod", "neg", "dpipe")
_ALLOWED_NODES = {*PREDICATES, *_NESTING_NODES, *_ARITHMETIC_NODES, "and", "or", "if", "datatype"}
_ALLOWED_NODES |= {"identifier", "literal", "boolean", "null"}


def is_plain_name(text: str) -> bool:
    """Return whether `text` names a column without quotes."""
    is_word = re.fullmatch(r"(?![0-9]+(\.|([eE][0-9]+)?$))\w[\w.]*", text)
    return bool(is_word) and text.upper() not in _KEYWORDS


def parse_expression(text: str) -> Expression:
    """Return a plain column name as it is, and otherwise a tree of allowed nodes.

    The tree has no parentheses or NOT LIKE, and every CASE has an ELSE and no subject.
    """
    if is_plain_name(text):
        return text
    tree = _parse_sql(text)
    _check_size(tree)
    for node in tree.walk():
        _check_node(node, text)
    return _normalize_tree(tree)


def list_column_names(expression: Expression) -> list[str]:
    if isinstance(expression, str | float):
        return [expression] if isinstance(expression, str) else []
    return [column.name for column in expression.find_all(exp.Column, bfs=False)]


def get_operator(node: exp.Expr) -> str:
    """Return a function's name in upper case, or else the node type in lower case."""
    return node.name.upper() if node.key == "anonymous" else node.key


def list_operands(node: exp.Expr) -> list[exp.Expr]:
    return [child for child in node.iter_expressions() if child.key != "identifier"]


@cache
def _create_dialect() -> sqlglot.Dialect:
    class RowExpression(sqlglot.Dialect):
        IDENTIFIERS_CAN_START_WITH_DIGIT = True

        class Tokenizer(sqlglot.Tokenizer):
            KEYWORDS = {
                word: token
                for word, token in sqlglot.Tokenizer.KEYWORDS.items()
                if word in _KEYWORDS | _SYMBOLS
            } | {"**": sqlglot.TokenType.DSTAR}
            IDENTIFIERS = ['"', "`"]
            VAR_SINGLE_TOKENS = {"."}
            COMMENTS = []

        class Parser(sqlglot.Parser):
            FUNCTIONS = {}
            FUNCTION_PARSERS = {"CAST": sqlglot.Parser.FUNCTION_PARSERS["CAST"]}
            NO_PAREN_FUNCTION_PARSERS = {"CASE": sqlglot.Parser.NO_PAREN_FUNCTION_PARSERS["CASE"]}

    return RowExpression()


def _parse_sql(text: str) -> exp.Expr:
    dialect = _create_dialect()
    recursion_limit = sys.getrecursionlimit()
    sys.setrecursionlimit(recursion_limit + _MAX_TOKENS * _STACK_FRAMES_PER_TOKEN)
    try:
        separator_counts = _check_tokens(text)
        tree = sqlglot.parse_one(text, dialect=dialect, into=exp.Condition)
        # sqlglot inserts a missing AND or THEN, and so accepts BETWEEN 1 000 AND 2000.
        if _count_separators(dialect.tokenize(tree.sql())) != separator_counts:
            advice = "Check these, and write numbers without spaces."
            raise _build_error(text, "a parenthesis, comma, AND or THEN is misplaced", advice)
    except sqlglot.TokenError:
        raise _build_error(text, "it ends inside quotes", "Close the quote.") from None
    except sqlglot.ParseError as error:
        problem = error.errors[0] if error.errors else {}
        token = problem.get("highlight") or ""
        if problem.get("end_context") or "Unexpected token" in problem.get("description", ""):
            raise _build_token_error(text, token) from None
        raise _build_error(text, "it ends too early") from None
    finally:
        sys.setrecursionlimit(recursion_limit)
    return tree


def _check_tokens(text: str) -> Counter[str]:
    tokens = _create_dialect().tokenize(text)
    if len(tokens) > _MAX_TOKENS:
        raise SpecError(f"an expression may have at most {_MAX_TOKENS} tokens.")
    allowed_words = _KEYWORDS - {"SELECT"} | _SYMBOLS
    for token in tokens:
        word = text[token.start : token.end + 1]
        if token.token_type.name not in _OPERAND_TOKENS and word.upper() not in allowed_words:
            raise _build_token_error(text, word)
    return _count_separators(tokens)


def _count_separators(tokens: list[sqlglot.tokens.Token]) -> Counter[str]:
    counts = Counter(token.token_type.name for token in tokens)
    counts["R_PAREN"] += counts["DCOLON"]  # a::INT is printed as CAST(a AS INT)
    return Counter({name: counts[name] for name in ("R_PAREN", "COMMA", "AND", "THEN")})


def _build_error(text: str, reason: str, advice: str = _DEFAULT_ADVICE) -> SpecError:
    return SpecError(f"'{text:.100}' is no column or expression: {reason}. {advice}")


def _build_token_error(text: str, word: str) -> SpecError:
    advice = _ADVICE.get(word.upper(), _DEFAULT_ADVICE)
    return _build_error(text, f"'{word:.100}' is unexpected", advice)


def _check_size(tree: exp.Expr) -> None:
    """Limit the depth of `tree`, and its size once the translation has repeated operands."""
    pending, node_count = [(tree, 1)], 0
    while pending:
        node, depth = pending.pop()
        node_count += 1
        if depth > _MAX_DEPTH:
            raise SpecError(f"an expression may nest at most {_MAX_DEPTH} levels deep.")
        if node_count > _MAX_EXPANDED_NODES:
            raise SpecError(
                f"this expression expands to more than {_MAX_EXPANDED_NODES:,} nodes. Precompute "
                "it as a column."
            )
        operands = list_operands(node)
        if get_operator(node) in ("between", "mod", "MOD", "NULLIF"):
            operands += operands[:1]
        elif node.key in ("in", "case") and node.this:
            operands += [node.this] * (len(node.args.get("ifs") or node.expressions) - 1)
        pending += [(operand, depth + (node.key in _NESTING_NODES)) for operand in operands]


def _check_node(node: exp.Expr, text: str) -> None:
    if node.key == "tuple":
        raise _build_token_error(text, ",")
    if not _is_allowed(node):
        raise _build_token_error(text, node.sql())
    if node.key in (*PREDICATES, *_ARITHMETIC_NODES):
        operands = [node.this] if node.key == "in" else list_operands(node)
        if any(map(_is_predicate, operands)):
            raise SpecError(
                "comparisons cannot be chained. Write a < x AND x < b, or add parentheses."
            )


def _is_predicate(node: exp.Expr) -> bool:
    return _is_predicate(node.this) if node.key == "not" else node.key in PREDICATES


def _is_allowed(node: exp.Expr) -> bool:
    match node:
        case exp.Column(this=exp.Identifier()):
            return not node.table and bool(
                node.name if node.this.quoted else is_plain_name(node.name)
            )
        case exp.Literal(is_string=False):
            return bool(re.fullmatch(r"[0-9]+\.?[0-9]*([eE][-+]?[0-9]+)?", node.name))
        case exp.Is():
            return node.expression.key == "null"
        case exp.In() | exp.Anonymous():
            return bool(node.expressions)
        case exp.Between():
            return node.args.get("symmetric") is None
    return node.key in _ALLOWED_NODES


def _normalize_tree(tree: exp.Expr) -> exp.Expr:
    root = exp.Paren(this=tree)  # so that `tree` can be replaced too
    for node in reversed(list(tree.walk())):  # children before their parents
        if node.key == "paren":
            node.replace(node.this)
        elif node.args.get("negate"):
            node.set("negate", None)
            node.replace(exp.Not(this=node.copy()))
        elif node.is_string:
            node.set("this", normalize_unicode(node.name))
        elif node.key == "case":
            node.set("default", node.args.get("default") or exp.Null())
            for branch in node.args["ifs"] if node.this else ():
                branch.set("this", exp.EQ(this=node.this.copy(), expression=branch.this))
            node.set("this", None)
    return root.this.pop()
