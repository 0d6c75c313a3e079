"""Write the reference pages on specs, commands, combinations and messages, and the schema.

python docs/build_reference.py
"""

import ast
import functools
import inspect
import itertools
import json
import math
import re
import typing
from pathlib import Path

import typer
from pydantic import BaseModel

from incomeabc.cli import app
from incomeabc.diagnostics.diagnostic import MessageFormatter, list_areas, load_templates
from incomeabc.methods.common.method import AnyName
from incomeabc.methods.registry import METHODS
from incomeabc.methods.routing import LIMITS, describe_choice
from incomeabc.models.families import FAMILIES
from incomeabc.models.misreporting import MISREPORTING_FORMS
from incomeabc.models.nonresponse import NONRESPONSE_FORMS
from incomeabc.spec.files import ReadOptions
from incomeabc.spec.priors import Density, Spike
from incomeabc.spec.root import Spec

DOCS = Path(__file__).parent
GENERATED_MARKER = "<!-- written by docs/build_reference.py -->"
LIST_OR_MAPPING = ("by", "sum", "levels", "within", "subgroups", "sources")
SPEC_PAGE_HEADER = f"""\
# Spec

{GENERATED_MARKER}

Every key of a spec. For completion and checks in an editor, save
[the JSON Schema](../spec.schema.json) and start a spec with

```yaml
# yaml-language-server: $schema=path/to/spec.schema.json
```

- A path is relative to the spec's folder, but `output` is relative to the working directory.
- `--set sampler.J=5000` overrides one key with a YAML value, and `null` restores its default.
- A *value* is a number, a column, or an [expression](data.md#expressions) of columns.
- `τ` and `Σ0` stand for `tau` and `Sigma0`; `smc`, `ml` and `qml-mh` for `abc-smc`, `qml` and
  `independence-mh`.
"""
FILE_KEYS = "It also takes the keys for [reading a file](#reading-a-file)."
PRIORS = """\
## Priors

| Written as | Meaning |
|---|---|
| `2.5` | The parameter is fixed |
| `gamma(shape=5, scale=2)` | Also with `rate=` or `mean=`. The second argument must be named |
| `beta(8, 5)`, `uniform(0, 1)` | |
| `normal(mean, sd)`, `lognormal(meanlog, sdlog)` | Up to 0.5% may lie outside the domain |
| `{spike: 0, weight: 0.5, slab: "beta(1, 5)"}` | A point mass with a density for the rest |

With a list of models, each takes the priors of its own parameters. `alpha` and `beta` stand for `a`
and `b` in the beta and gamma families. The Pareto tail has
[its own prior](../methods/pareto-tail.md).

## Parameters and their default priors

`around(m, s)` is a lognormal with median m and log standard deviation s. Defaults marked × are in
multiples of the data's median, so they suit any currency. `qml` uses no prior, and
`independence-mh` defaults to flat ones.

| Part | Parameters |
|---|---|
"""


def iter_annotation_types(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from iter_annotation_types(argument)


def extract_field_docstrings(section):
    (body,) = (node.body for node in ast.parse(inspect.getsource(section)).body)
    return {
        field.target.id: inspect.cleandoc(text.value.value)
        for field, text in itertools.pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


@functools.cache
def describe_fields(model):
    """Set each field's description to its docstring, in `model` and its nested sections."""
    for section in model.__mro__[: model.__mro__.index(BaseModel)]:
        for name, text in extract_field_docstrings(section).items():
            model.model_fields[name].description = model.model_fields[name].description or text
    for field in model.model_fields.values():
        for part in iter_annotation_types(field.annotation):
            if isinstance(part, type) and issubclass(part, BaseModel):
                describe_fields(part)
    model.model_rebuild(force=True)


def iter_section_tables(model, path, visited, title=None):
    """Yield the table of `model`, then those of its nested sections."""
    rows, subsections = [], []
    has_read_options = issubclass(model, ReadOptions) and model is not ReadOptions
    for name, field in model.model_fields.items():
        if has_read_options and name in ReadOptions.model_fields:
            continue
        parts = list(iter_annotation_types(field.annotation))
        nested = [p for p in parts if isinstance(p, type) and issubclass(p, BaseModel)]
        choices = [c for p in parts if typing.get_origin(p) is typing.Literal for c in p.__args__]
        text = " ".join((field.description or "").split())
        if choices and not nested and not all(f"`{choice}`" in text for choice in choices):
            text += f" Takes {', '.join(f'`{choice}`' for choice in choices)}."
        if nested and name != "priors":
            wildcard = ".<name>" if any(typing.get_origin(p) is dict for p in parts) else ""
            for section in nested:
                entry = f".{section.entry_name}" if hasattr(section, "entry_name") else wildcard
                subsections.append((section, f"{path}{name}{entry}."))
            _, first = subsections[-len(nested)]
            text += f" [See below](#{re.sub('[.<>]', '', first)})."
        rows.append(f"| `{name}` | {format_default(field)} | {text.strip().replace('|', 'or')} |")
    head = f"## {title or f'`{path[:-1]}`'}\n" + f"\n{FILE_KEYS}\n" * has_read_options
    yield "\n".join([head, "| Key | Default | Meaning |", "|---|---|---|", *rows, ""])
    for section, inner_path in subsections:
        if section not in visited:
            visited.add(section)
            yield from iter_section_tables(section, inner_path, visited)


def format_default(field):
    if field.is_required():
        return "required"
    value = (
        field.default[0]
        if isinstance(field.default, tuple) and len(field.default) == 1
        else field.default
    )
    if field.default_factory or value is None or value == () or isinstance(value, BaseModel):
        return ""
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def format_prior(prior):
    if isinstance(prior, Spike):
        return (
            f"{prior.spike:g} with probability {prior.weight:.2g}, else {format_prior(prior.slab)}"
        )
    if not isinstance(prior, Density):
        return "fixed" if math.isnan(prior) else f"fixed at {prior:g}"
    if prior.kind == "lognormal":
        return f"around({math.exp(prior.first):.3g}, {prior.second:g})"
    return f"{prior.kind}({prior.first:g}, {prior.second:g})"


def iter_parameter_rows():
    forms = [build(2) for build in MISREPORTING_FORMS.values()] + list(NONRESPONSE_FORMS.values())
    for part in (*FAMILIES.values(), *forms):
        suffixes = {"no": "", "amount": " ×", "log": " + log median"}
        entries = [
            f"`{p.name}` {format_prior(p.default)}{suffixes[p.currency]}" for p in part.parameters
        ]
        if entries:
            yield f"| `{part.name}` | {'; '.join(entries)} |\n"


def extend_schema(node, name=""):
    """Extend the schema `node` to what the loader accepts: a scalar for a list, and a number for a
    string.
    """
    if isinstance(node, list):
        return [extend_schema(item, name) for item in node]
    if not isinstance(node, dict):
        return node
    node = {
        key: extend_schema(value, name if key == "anyOf" else key) for key, value in node.items()
    }
    if node.get("type") == "string" and "enum" not in node and "const" not in node:
        return node | {"type": ["string", "number"]}
    alternatives = [node["items"]] if node.get("type") == "array" and "items" in node else []
    if node.get("type") == "object" and name in LIST_OR_MAPPING:
        alternatives = [{"type": ["array", "string"]}]
    outer = {
        key: node.pop(key) for key in ("description", "default") if alternatives and key in node
    }
    return outer | {"anyOf": [node, *alternatives]} if alternatives else node


def build_schema():
    relaxed = extend_schema(Spec.model_json_schema())
    sampler = relaxed["$defs"]["SamplerSpec"]["properties"]
    sampler |= {"τ": sampler["tau"], "Σ0": sampler["Sigma0"]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | relaxed


def format_names(names, wildcard_label=""):
    if isinstance(names, AnyName):
        return wildcard_label
    return ", ".join("left out" if name is None else f"`{name}`" for name in names)


def iter_combination_lines():
    keys = format_names(["data.kind", "distribution", "method", "likelihood"]).replace(",", " |")
    yield f"## Methods\n\n| What runs | {keys} | Mechanisms |"
    yield "|---" * 6 + "|"
    extra_key_rows = []
    for method in METHODS:
        name, capabilities = method.name[0].upper() + method.name[1:], method.capabilities
        mechanisms = capabilities.mechanisms
        cells = [
            name,
            format_names(capabilities.kinds),
            format_names(capabilities.distributions, "any family").replace("`gb2`", "left out"),
            format_names(capabilities.methods),
            format_names(capabilities.likelihoods),
            format_names(mechanisms, "any" if "flexible" in mechanisms else "any but `flexible`"),
        ]
        yield f"| {' | '.join(cells)} |"
        if accepted := ", ".join(describe_choice(key, True) for key in capabilities.accepts):
            extra_key_rows.append(f"| {name} | {accepted} |")
    yield "\n## Further keys\n\n| What runs | Also takes |\n|---|---|"
    yield from extra_key_rows
    yield "\n## Exceptions\n\n| With every method, this | Does not go with | Why |\n|---|---|---|"
    for limit in LIMITS:
        other = f"`{limit.other}` {format_names(limit.excluded)}".strip()
        yield f"| {describe_choice(limit.key, limit.choice)} | {other} | {limit.reason} |"


def format_template(text):
    """Return a message's template as a table cell, with each parameter's name in italics."""
    cell = ""
    for literal, name, format_spec, _ in MessageFormatter().parse(text):
        cell += literal
        if name:
            is_in_code_span = cell.count("`") % 2
            cell += name.upper() if is_in_code_span else f"*{name}*"
            cell += f" {format_spec[1:]}s" if format_spec.startswith("#") else ""
    return cell.replace("|", "\\|")


def iter_message_lines():
    for area in list_areas():
        yield f"### `{area}`\n\n| Code | Severity | Text |\n|---|---|---|"
        for code, (severity, text) in load_templates(area).items():
            yield f"| `{code}` | {severity} | {format_template(text)} |"
        yield ""


def render_marked_page(name, lines):
    """Return the page `name` with `lines` in place of the text between its two markers."""
    page = (DOCS / name).read_text(encoding="utf-8")
    start, end = GENERATED_MARKER, "<!-- end -->"
    tables = "\n".join(lines).rstrip()
    return f"{page.partition(start)[0]}{start}\n\n{tables}\n\n{end}{page.partition(end)[2]}"


def format_help_text(text):
    """Wrap the options and paths in `text` in backticks, so that Markdown renders them verbatim."""
    return re.sub(r"(?<!\S)(--[\w-]+|\S*<\w+>)", r"`\1`", text)


def render_command_section(title, usage, command):
    """The command's help, and a row for each of its arguments and options."""
    rows = []
    for parameter in command.params:
        names = [name for name in parameter.opts if name.startswith("-")]
        if not names:
            usage += f" {parameter.metavar}"
        flags = ", ".join(f"`{name} {parameter.metavar or ''}".strip() + "`" for name in names)
        text = parameter.help or ""
        if parameter.default not in (None, False):
            text += f" Default: `{parameter.default}`."
        cells = flags or f"`{parameter.metavar}`", format_help_text(text.strip())
        rows.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    table = ["| Argument | Meaning |", "|---|---|", *rows] if rows else []
    return "\n".join(
        [f"{title}\n", f"`{usage} [OPTIONS]`\n", f"{format_help_text(command.help)}\n", *table, ""]
    )


def render_commands_page():
    main = typer.main.get_command(app)
    subcommands = [
        render_command_section(f"## `{name}`", f"incomeabc {name}", command)
        for name, command in main.commands.items()
    ]
    head = render_command_section(f"# Commands\n\n{GENERATED_MARKER}", "incomeabc COMMAND", main)
    return "\n".join([head, f"{format_help_text(main.epilog)}\n", *subcommands])


def generate_files():
    describe_fields(Spec)
    describe_fields(ReadOptions)
    spec_tables = iter_section_tables(Spec, "", set(), "Top level")
    read_option_tables = iter_section_tables(ReadOptions, "", set(), "Reading a file")
    page = "\n".join([SPEC_PAGE_HEADER, *spec_tables, *read_option_tables, PRIORS]) + "".join(
        iter_parameter_rows()
    )
    marked_pages = {
        "reference/combinations.md": iter_combination_lines(),
        "reference/diagnostics.md": iter_message_lines(),
    }
    return {
        "reference/spec.md": page,
        **{name: render_marked_page(name, lines) for name, lines in marked_pages.items()},
        "reference/commands.md": render_commands_page(),
        "spec.schema.json": json.dumps(build_schema(), indent=1, ensure_ascii=False) + "\n",
    }


if __name__ == "__main__":
    for name, content in generate_files().items():
        (DOCS / name).write_text(content, encoding="utf-8")
