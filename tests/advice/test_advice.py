"""Following the advice in a warning or an error leads to a successful fit."""

import re
from copy import deepcopy
from functools import cache
from itertools import count
from pathlib import Path

import pytest
import yaml

import incomeabc
from incomeabc.diagnostics.diagnostic import MESSAGE_DIRECTORY, Severity, load_templates
from tests.advice.error_cases import FIT_ERROR_CASES, INPUT_ERROR_CASES
from tests.advice.inputs import AUXILIARY_FILES, INPUT_BUILDERS
from tests.advice.warning_cases import FAST_CASES, SUSPECT_VALUE_CASES, WARNING_CASES


def make_parametrize_mark(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.fragments[0])


@cache
def build_input(file):
    if file not in INPUT_BUILDERS:
        return file.replace("|", "\n") + "\n", ""
    frame, keys = INPUT_BUILDERS[file]()
    return frame.write_csv(), keys


def apply_overrides(spec, keys):
    spec = deepcopy(spec)
    for dotted_key, value in yaml.safe_load(f"{{{keys}}}").items():
        *parents, last = dotted_key.split(".")
        section = spec
        for name in parents:
            section = section.setdefault(name, {})
        section[last] = value
        if value is None:
            del section[last]
    return spec


@pytest.fixture
def specs(case, tmp_path, monkeypatch):
    """The spec that triggers the message, followed by one spec per remedy."""
    monkeypatch.chdir(tmp_path)
    text, keys = build_input(case.file)
    for name, content in {"data.csv": text, **AUXILIARY_FILES}.items():
        Path(name).write_text(content)
    invalid_spec = apply_overrides(apply_overrides({"data": {"path": "data.csv"}}, keys), case.spec)
    return invalid_spec, *(apply_overrides(invalid_spec, remedy) for remedy in case.remedies)


_MESSAGE_CACHE = {}


def collect_fit_messages(spec):
    """Return a fit's errors and warnings, cached because many remedies give the same `spec`."""
    key = Path("data.csv").read_text(), yaml.safe_dump(spec)
    if key not in _MESSAGE_CACHE:
        _MESSAGE_CACHE[key] = _run_fit(spec)
    return _MESSAGE_CACHE[key]


def _run_fit(spec):
    run_directory = next(path for number in count() if not (path := Path(f"run-{number}")).exists())
    try:
        fits = incomeabc.fit(spec, run_directory, jobs=1, quiet=True).fits
    except incomeabc.InputError as error:
        return [str(error)], []
    warnings = [warning for fit in fits if fit.result for warning in fit.result.warnings]
    return [fit.reason for fit in fits if fit.reason], warnings


def collect_check_errors(spec):
    try:
        result = incomeabc.check(spec)
    except incomeabc.InputError as error:
        return [str(error)]
    return [] if result.ok else result.messages


def contains_message(case, messages):
    return any(all(fragment in message for fragment in case.fragments) for message in messages)


def assert_advice_removes_warning(case, specs):
    errors, warnings = collect_fit_messages(specs[0])
    assert contains_message(case, warnings), errors + warnings
    for corrected_spec in specs[1:]:
        errors, warnings = collect_fit_messages(corrected_spec)
        remaining = [
            warning
            for warning in warnings
            if not (case.allowed_warning and case.allowed_warning in warning)
        ]
        assert not errors + remaining, corrected_spec


@make_parametrize_mark(FAST_CASES)
def test_advice_removes_warning(case, specs):
    assert_advice_removes_warning(case, specs)


@make_parametrize_mark(SUSPECT_VALUE_CASES)
def test_suspect_value_fails_unit_unless_resolved_or_kept(case, specs):
    errors = collect_fit_messages(specs[0])[0]
    assert contains_message(case, errors) and "`data.suspect_values: keep`" in errors[0], errors
    keep_spec = apply_overrides(specs[0], "data.suspect_values: keep")
    assert_advice_removes_warning(case, [keep_spec, *specs[1:]])


@make_parametrize_mark(FIT_ERROR_CASES)
def test_advice_resolves_fit_error(case, specs):
    errors = collect_fit_messages(specs[0])[0]
    assert contains_message(case, errors), errors
    for corrected_spec in specs[1:]:
        assert not collect_fit_messages(corrected_spec)[0], corrected_spec


@make_parametrize_mark(INPUT_ERROR_CASES)
def test_advice_resolves_input_error(case, specs):
    errors = collect_check_errors(specs[0])
    assert contains_message(case, errors), errors
    for corrected_spec in specs[1:]:
        assert not collect_check_errors(corrected_spec), corrected_spec


KEY_PATTERN = r"`[a-z_{][^`]*`"
NON_FIT_AREAS = ("run", "pooling", "summary")  # their warnings are not on a fit
NON_FIT_FRAGMENTS = ("The common case",)  # of such warnings in other areas


def test_every_warning_that_names_a_key_has_a_case():
    cases = [*WARNING_CASES, *SUSPECT_VALUE_CASES, *FIT_ERROR_CASES, *INPUT_ERROR_CASES]
    known_fragments = [
        *NON_FIT_FRAGMENTS,
        *(fragment for case in cases for fragment in case.fragments),
    ]
    texts = [
        (code, template.text)
        for path in sorted(MESSAGE_DIRECTORY.glob("*.toml"))
        if path.stem not in NON_FIT_AREAS
        for code, template in load_templates(path.stem).items()
        if template.severity is Severity.WARNING and re.search(KEY_PATTERN, template.text)
    ]
    assert len(texts) > len(WARNING_CASES) / 2
    untested = [
        f"{name}: {text}" for name, text in texts if not any(k in text for k in known_fragments)
    ]
    assert not untested, "Add a case to warning_cases.py for:\n" + "\n".join(untested)
