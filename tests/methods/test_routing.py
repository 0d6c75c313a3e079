"""The method that a spec selects, and whether the advice resolves a compatibility error."""

import copy
import itertools
import re
import subprocess
import sys

import pytest

import incomeabc
from incomeabc.errors import SpecError
from incomeabc.methods import registry, routing
from incomeabc.methods.common.method import DISTRIBUTION, NONRESPONSE, get_choices
from incomeabc.methods.registry import require_method
from incomeabc.spec.root import Spec
from tests.censored_surveys import load_survey, make_bracket_keys
from tests.runs.deciles import SPEC

DATA = {
    "micro": {"income": "y"},
    "groups": {"mean": "m"},
    "brackets": {"count": "c", "upper": "u"},
    "censored": {"components": make_bracket_keys("a")},
}
SPIKE = {"spike": 1, "weight": 0.5, "slab": "uniform(0.5, 2)"}
EXTERNAL_SPEC = {"mean": {"value": 10, "sd": 1}}


def make_spec(kind, keys):
    sections = {"data": {"path": "unread.csv", **DATA[kind]}}
    for dotted_key, value in copy.deepcopy(keys).items():
        section, _, key = dotted_key.partition(".")
        if value is not None:
            sections[section] = sections.get(section, {}) | ({key: value} if key else value)
    return Spec(**sections)


def find_methods(kind, keys):
    return [
        require_method(model) for model in registry.split_models(make_spec(kind, keys)).values()
    ]


@pytest.mark.parametrize(
    ("kind", "keys", "expected"),
    [
        ("groups", {}, "GROUPED_GP"),
        ("brackets", {"priors.p": 1}, "GROUPED_GP"),
        ("groups", {"outside": EXTERNAL_SPEC}, "TEMPERED_SMC"),
        ("groups", {"model.misreporting": "lpu"}, "ANCHORED"),
        ("groups", {"sampler.method": "qml"}, "FAMILY_LIKELIHOOD"),
        ("groups", {"sampler.likelihood": "gaussian", "model.misreporting": "lpu"}, "TEMPERED_SMC"),
        ("micro", {}, "DESIGN_BASED"),
        ("micro", {"data.groups": 10}, "TEMPERED_SMC"),
        ("micro", {"priors.p": SPIKE}, "TEMPERED_SMC"),
        ("micro", {"sampler.likelihood": "robust"}, "GROUPED_GP"),
        ("micro", {"model.distribution": "world-bank"}, "LORENZ_CURVE"),
        ("micro", {"model.distribution": "bulk-pareto", "sampler.method": "gibbs"}, "PARETO_GIBBS"),
        ("censored", {}, "FLEXIBLE_MARGINS"),
    ],
)
def test_routing(kind, keys, expected):
    assert find_methods(kind, keys) == [getattr(registry, expected)]


@pytest.mark.parametrize(
    ("kind", "keys", "expected_key"),
    [
        ("groups", {"model.distribution": "bulk-pareto"}, "model.distribution"),
        ("groups", {"sampler.likelihood": "micro"}, "sampler.likelihood"),
        ("groups", {"priors.p": SPIKE}, "priors.p"),
        ("micro", {"sampler.method": "gibbs"}, "sampler.method"),
        ("micro", {"sampler.method": "abc-am", "outside": EXTERNAL_SPEC}, "outside"),
        ("micro", {"sampler.method": "independence-mh", "priors.p": SPIKE}, "priors.p"),
        (
            "groups",
            {"model.distribution": "world-bank", "model.misreporting": ["none", "lpu"]},
            "model.misreporting",
        ),
    ],
)
def test_compatibility_error_names_key(kind, keys, expected_key):
    with pytest.raises(SpecError) as exc_info:
        find_methods(kind, keys)
    assert exc_info.value.key == expected_key


def iter_advised_edits(message):
    """Parse `message` and yield each spec edit that it advises."""
    for remedy in message.rpartition(". ")[2].rstrip(".").split("; or "):
        keys = re.findall(r"`(.+?)`", remedy)
        if remedy.lower().startswith("remove"):
            yield dict.fromkeys(keys)
        else:
            yield from ({keys[0]: name} for name in re.split(", | or ", remedy.split(" to ")[1]))


@pytest.mark.parametrize("kind", DATA)
def test_every_advised_edit_gives_valid_spec(kind):
    choices = {
        "model.distribution": [None, "bulk-pareto", "world-bank"],
        "model.misreporting": [None, "lpu"],
        "sampler.method": [None, "abc-am", "independence-mh", "gibbs"],
        "sampler.likelihood": [None, "robust", "multinomial"],
        "outside": [None, EXTERNAL_SPEC],
        "priors.p": [None, SPIKE],
    }
    edit_count = 0
    for values in itertools.product(*choices.values()):
        keys = dict(zip(choices, values, strict=True))
        try:
            require_method(make_spec(kind, keys))
        except SpecError as error:
            assert keys[error.key] is not None, error
            for edit in iter_advised_edits(error.message):
                require_method(make_spec(kind, keys | edit))
                edit_count += 1
    assert edit_count > 200


def test_unlisted_names_route_as_families_and_mechanisms():
    request = get_choices(make_spec("micro", {"sampler.method": "qml"}))
    request |= {DISTRIBUTION: "from-a-plugin", NONRESPONSE: "likewise"}
    assert routing.find_method(registry.METHODS, request) is registry.FAMILY_LIKELIHOOD


def test_check_names_the_method():
    checked = incomeabc.check(
        {"data": SPEC["data"], "model": {"distribution": ["gb2", "world-bank"]}}
    )
    assert "robust" in checked.methods["gb2"] and "Lorenz" in checked.methods["world-bank"]
    assert b"robust method" in checked.render()


def test_accepted_but_unapplied_key_warns(tmp_path):
    columns = {"a_lower": range(1, 41), "a_upper": range(2, 42)}
    _, unit = load_survey(
        tmp_path, columns, DATA["censored"], outside=EXTERNAL_SPEC, sampler={"method": "gibbs"}
    )
    assert any("`outside` is not applied" in warning for warning in unit.warnings)


def test_direct_method_is_checked_and_fitted_without_numba(tmp_path):
    script = """if True:
        import sys, incomeabc
        spec = {"data": {"income": "y"}, "sampler": {"method": "direct"}}
        columns = {"y": [float(income) for income in range(1, 101)]}
        assert incomeabc.check(spec, data=columns).ok
        assert not incomeabc.fit(spec, sys.argv[1], data=columns, jobs=1, quiet=True).failed
        assert "numba" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script, tmp_path / "run"], check=True)
