"""The message catalogue agrees with the calls that create diagnostics, by static analysis."""

import ast
from fnmatch import filter as filter_by_glob
from pathlib import Path

import pytest

import incomeabc
from incomeabc.diagnostics.diagnostic import (
    MessageFormatter,
    list_areas,
    load_templates,
    make_diagnostic,
)

PACKAGE_DIRECTORY = Path(incomeabc.__file__).parent
TEMPLATE_PARAMETERS = {
    code: {name for _, name, _, _ in MessageFormatter().parse(template.text)} - {None, "quantities"}
    for area in list_areas()
    for code, template in load_templates(area).items()
}


@pytest.fixture(scope="module")
def modules():
    return {
        path.relative_to(PACKAGE_DIRECTORY): ast.parse(path.read_bytes())
        for path in PACKAGE_DIRECTORY.rglob("*.py")
        if path.name != "format_readers.py"  # assigns codes to stored text, and renders none
    }


def iter_nodes(tree, node_type):
    return (node for node in ast.walk(tree) if isinstance(node, node_type))


def get_callee_name(call):
    return getattr(call.func, "id", None) or getattr(call.func, "attr", None)


def get_keyword_names(call):
    return {keyword.arg for keyword in call.keywords} - {None, "quantities"}


def resolve_code_globs(expression, *scopes):
    """Return a glob for each value of `expression`. `*` stands for text known only at run time."""
    match expression:
        case ast.Constant(str(code)):
            return [code]
        case ast.JoinedStr(parts):
            return ["".join(part.value if type(part) is ast.Constant else "*" for part in parts)]
        case ast.IfExp(_, first, second):
            return resolve_code_globs(first, *scopes) + resolve_code_globs(second, *scopes)
        case ast.Name(name):
            assignments = [
                node
                for scope in scopes
                for node in scope
                if isinstance(node, ast.Assign)
                and ast.unparse(node.targets[0]) == name
                and node.lineno <= expression.lineno
            ]
            if assignments:
                return resolve_code_globs(max(assignments, key=lambda node: node.lineno).value)
    return ["*"]


def is_forwarding_call(call, function):
    """Return whether `call` passes a parameter of `function` to `make_diagnostic` as the code."""
    parameters = [argument.arg for argument in iter_nodes(function.args, ast.arg)]
    return get_callee_name(call) == "make_diagnostic" and ast.unparse(call.args[0]) in parameters


def find_factories(modules):
    """Map `make_diagnostic` and its wrappers to each definition's code index and added keywords."""
    factories = {"make_diagnostic": [(0, set())]}
    for module in modules.values():
        for function in iter_nodes(module, ast.FunctionDef):
            names = [arg.arg for arg in iter_nodes(function.args, ast.arg) if arg.arg != "self"]
            for call in iter_nodes(function, ast.Call):
                if is_forwarding_call(call, function):
                    definition = names.index(call.args[0].id), get_keyword_names(call)
                    factories.setdefault(function.name, []).append(definition)
    return factories


def is_valid_call(call, code_glob, added_keywords):
    given = get_keyword_names(call) | added_keywords
    has_unpacking = any(keyword.arg is None for keyword in call.keywords)
    expected_sets = map(TEMPLATE_PARAMETERS.get, filter_by_glob(TEMPLATE_PARAMETERS, code_glob))
    return any(
        given <= expected if has_unpacking else given == expected for expected in expected_sets
    )


def test_calls_name_a_code_and_pass_exactly_its_parameters(modules):
    factories, is_valid_by_call = find_factories(modules), {}
    for path, module in modules.items():
        calls = [
            node for node in iter_nodes(module, ast.Call) if get_callee_name(node) in factories
        ]
        functions = list(iter_nodes(module, ast.FunctionDef))
        for call in calls:
            enclosing = [f for f in functions if f.lineno <= call.lineno <= f.end_lineno]
            if any(is_forwarding_call(call, function) for function in enclosing):
                continue  # checked at the wrapper's calls
            scopes = module.body, *map(ast.walk, enclosing)
            definitions = factories[get_callee_name(call)]
            for code_glob in resolve_code_globs(call.args[definitions[0][0]], *map(list, scopes)):
                is_valid_by_call[f"{path}:{call.lineno} {code_glob}"] = any(
                    is_valid_call(call, code_glob, keywords) for _, keywords in definitions
                )
    assert len(is_valid_by_call) > 100
    assert [call for call, is_valid in is_valid_by_call.items() if not is_valid] == []


def test_every_code_is_used(modules):
    area_prefixes = tuple(f"{area}." for area in list_areas())
    used_codes = {
        code
        for module in modules.values()
        for node in iter_nodes(module, ast.Constant | ast.JoinedStr)
        for code_glob in resolve_code_globs(node)
        if code_glob.startswith(area_prefixes) and not code_glob.endswith(".*")
        for code in filter_by_glob(TEMPLATE_PARAMETERS, code_glob)
    }
    assert TEMPLATE_PARAMETERS.keys() - used_codes == set()


def test_float_parameters_are_no_more_precise_than_the_text():
    note = make_diagnostic("data.negative_incomes_kept", count=1, weight_share=0.00123456)
    assert "0.12%" in note
    assert note.parameters["weight_share"] == pytest.approx(0.0012, rel=1e-12)
