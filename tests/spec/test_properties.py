"""For any input, the parsers return a value or raise `SpecError`."""

from contextlib import suppress

from hypothesis import given, settings
from hypothesis import strategies as st

from incomeabc.errors import SpecError
from incomeabc.spec.document import parse_yaml
from incomeabc.spec.load import load_spec
from incomeabc.spec.priors import parse_prior, serialize_prior
from incomeabc.spec.root import Spec
from incomeabc.spec.validation import find_section_keys

deterministic = settings(derandomize=True, max_examples=200, deadline=None, database=None)


def make_text_strategy(*pieces):
    return st.lists(st.sampled_from(pieces) | st.sampled_from("a1 é\0\x85\ufeff"), max_size=12).map(
        "".join
    )


yaml_text = make_text_strategy(
    *"[]{},'\"\\#|>!?%\t", ": ", "\n", "  ", "- ", "&a ", "*a", "<<: ", "---", "1e9"
)
numbers = st.sampled_from(["1", "0", "-1", "2.5", "1e999", "1e-320", "nan", "", "x"])
argument = st.tuples(st.sampled_from(["", "shape=", "rate=", "mean=", "scale=", "b="]), numbers)
densities = st.builds(
    lambda kind, arguments: f"{kind}({', '.join(map(''.join, arguments))})",
    st.sampled_from(["gamma", "beta", "uniform", "normal", "lognormal", "other"]),
    st.lists(argument, max_size=3),
)
words = st.sampled_from(["...", "a1", "auto", "gb2", "groups", "pip", "~x/", "utf-16", "\0", ""])
scalars = st.none() | st.booleans() | st.integers() | st.floats() | words | densities
names = st.sampled_from(["spike", "slab", "weight", "path", "on", "a"])
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner), max_leaves=4
)
KEYS = [
    (section, key)
    for section in find_section_keys(Spec, ())
    for key in find_section_keys(Spec, (section,))
]
KEYS += [(section,) for section in find_section_keys(Spec, ())] + [("priors", "a")]


@deterministic
@given(yaml_text)
def test_yaml(text):
    with suppress(SpecError):
        parse_yaml(text, "s")


@deterministic
@given(densities | values | make_text_strategy("gamma(", ")", "=", ",", "1"))
def test_priors(raw_prior):
    with suppress(SpecError):
        prior = parse_prior(raw_prior)
        assert parse_prior(serialize_prior(prior)) == prior


@settings(deterministic, max_examples=400)
@given(st.sampled_from(KEYS), values)
def test_any_value_at_any_key(key, value):
    raw_spec = {"data": {"path": "x.csv", "mean": "m"}}
    raw_spec[key[0]] = raw_spec.get(key[0], {}) | {key[1]: value} if key[1:] else value
    try:
        spec = load_spec(raw_spec).spec
    except SpecError:
        return
    assert load_spec(spec.model_dump(mode="json")).spec == spec


@deterministic
@given(
    st.sampled_from(KEYS).map(".".join) | make_text_strategy("data", ".", "0", "path"), yaml_text
)
def test_overrides(key, text):
    with suppress(SpecError):
        load_spec({"data": {"path": ["x.csv"], "income": "y"}}, [f"{key}={text}"])
