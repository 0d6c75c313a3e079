import pytest
import yaml

from incomeabc.errors import SpecError
from incomeabc.spec.document import parse_yaml


def test_codes_stay_text_and_numbers_are_numbers():
    text = "[NO, NA, on, y, 01, 1:30, 2018-01-01, '5', 1e-3, .5, 250_000, -2, true, ~]"
    expected = ["NO", "NA", "on", "y", "01", "1:30", "2018-01-01", "5"]
    assert parse_yaml(text, "s").value == [*expected, 0.001, 0.5, 250000, -2, True, None]


def test_aliases_and_merges_agree_with_pyyaml():
    text = "a: &base {x: 1, z: [2, 3]}\nb:\n  x: 5\n  <<: *base\nc: *base\nd: >\n  two\n  lines\n"
    document = parse_yaml(text, "s")
    assert document.value == yaml.safe_load(text)
    assert document.lines["b", "x"] == 3


def build_nested_aliases():
    levels = [f"k{n}: &k{n} [{', '.join([f'*k{n - 1}'] * 9)}]" for n in range(1, 12)]
    return "\n".join(["k0: &k0 x", *levels])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (build_nested_aliases(), "at most 50,000 values"),
        ("[" * 500, "at most 20 levels"),
        ("a: &a [*a]", "no finished &a"),
        ("a: !!python/name:os.getcwd", "tags are not used"),
        ("a: 1\n---\nb: 2", "one YAML document"),
        ("[a]: 1", "plain name"),
    ],
    ids=["aliases", "nesting", "cycle", "tag", "documents", "key"],
)
def test_unsupported_yaml_is_rejected(text, message):
    with pytest.raises(SpecError, match=message):
        parse_yaml(text, "s")
