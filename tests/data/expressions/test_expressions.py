import subprocess
import sys
from contextlib import suppress

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from incomeabc.errors import SpecError
from incomeabc.io.expression_parser import list_column_names, parse_expression
from incomeabc.io.expression_translation import to_polars

FRAME = pl.DataFrame(
    {"a": [7.0, -2.25, 0.0, None], "b c": [2.0, 3.0, 5.0, 1.0], "t": ["ES21", "it's", None, "01"]}
)


def evaluate_expression(text, role="any"):
    expression = to_polars(parse_expression(text), role, lambda name, *_: pl.col(name))
    return FRAME.select(expression).to_series().to_list()


@pytest.mark.parametrize(
    "text",
    [
        'a + "b c" * 2 - 1 / 4',
        '(a - 1) / "b c" / 2 - -a - 1e1',
        'a % 4 + ABS(a) + SQRT("b c") + LN("b c") + POWER(a, 2) + EXP(a)',
        "ROUND(a / 3, 2) + FLOOR(a) + CEIL(a) + CAST(a AS INT)",
        'COALESCE(a, "b c") + GREATEST(a, 1) * LEAST(a, 1)',
        "NULLIF(a, 0)",
        "a > 0 OR a < -1 AND t = 'ES21'",
        "NOT a >= 0 and t <> 'x'",
        "a NOT BETWEEN -1 AND 7",
        "t IN ('01', 'it''s')",
        "a NOT IN (0, 7)",
        "a IS NULL OR t IS NOT NULL AND a != 7",
        "t LIKE 'ES_1' OR t ILIKE 'IT%'",
        "CASE WHEN a > 1 THEN 1 WHEN a > -1 THEN 2 ELSE a END",
        "CASE t WHEN '01' THEN 'x' END",
        "IF(a > 0, a, 5)",
        "UPPER(LEFT(t, 2)) || RIGHT(t, 1) || SUBSTR(t, 2, 2)",
    ],
)
def test_results_match_polars_sql(text):
    expected = FRAME.select(pl.sql_expr(text)).to_series().to_list()
    assert evaluate_expression(text) == expected


@pytest.mark.parametrize(
    "name", ["order", "date", "left", "if", "interval", "current_date", "x.y", "2019_y", "收入"]
)
def test_column_name_needs_no_quotes(name):
    assert list_column_names(parse_expression(f"ABS({name}) - {name}")) == [name, name]


def test_division_is_real_and_double_minus_is_no_comment():
    assert evaluate_expression("7 / 2--1") == [4.5]


def test_deepest_allowed_nesting_is_evaluated():
    assert evaluate_expression("ABS(" * 39 + "a" + ")" * 39) == [7, 2.25, 0, None]


def test_plain_column_names_do_not_import_sqlglot(project):
    script = (
        "import sys, incomeabc; incomeabc.check(sys.argv[1]); assert 'sqlglot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, project / "configs/deciles.yaml"], check=True)


def test_zero_over_zero_passes_no_filter():
    assert evaluate_expression("a / a >= 1") == [True, True, None, None]


def test_context_selects_text_or_numeric_type(unit):
    text = "k,y,ok\n01,1,TRUE\n01,2,TRUE\n1,3,TRUE\n1,4,FALSE\n"
    assert unit(text, income="y", filter="k = '01'").data.income.tolist() == [1, 2]
    assert unit(text, income="y", filter="k = 1 AND ok").data.income.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a IN (SELECT 1)", "Subqueries"),
        ("read_csv('table.csv')", "not a function of one row"),
        ("a / AVG(a)", "not a function of one row"),
        ("a t", "double quotes"),
        ("a; a", "unexpected"),
        ("a ^ 2", "POWER"),
        ("0 < a < 5", "cannot be chained"),
        ("a * 1,5", "decimal point"),
        ("a BETWEEN 1 000 AND 2000", "without spaces"),
        ("CASE WHEN a > 1 000 END", "without spaces"),
        ("COALESCE(a, , 1)", "misplaced"),
        ("NOT a IS NULL + 1", "add parentheses"),
        ("t = 'x", "Close the quote"),
        ("a +", "ends too early"),
        ("end + 1", "double quotes"),
        ("+".join("a" * 300), "at most 500 tokens"),
        ("NOT " * 400 + "a", "nest at most"),
        ("a + 'x'", "Single quotes"),
        ("SQRT(a, 2)", "does not take 2"),
        ("(" * 50 + "a" + ")" * 50, "nest at most"),
    ],
)
def test_invalid_expressions_are_rejected(text, message):
    with pytest.raises(SpecError, match=message):
        evaluate_expression(text)


TOKENS = "a t 1 2.5 'x' ( ) ( ) , + - * / = < || :: INT NOT AND IS NULL IN LIKE BETWEEN TRUE"
TOKENS += " CASE WHEN THEN ELSE END IF( ROUND( LEFT( COALESCE( NULLIF( CAST( AS ' \" ²"


@settings(derandomize=True, max_examples=500, deadline=None, database=None)
@given(st.lists(st.sampled_from(TOKENS.split()), max_size=7).map(" ".join))
def test_any_text_compiles_or_raises_spec_error(text):
    with suppress(SpecError):
        to_polars(parse_expression(text), "number", lambda name, *_: pl.col(name))
