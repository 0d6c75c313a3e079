import pickle
import re
from pathlib import Path

import pytest

from incomeabc.errors import InputError, SpecError
from incomeabc.spec.load import load_spec

SPEC = """\
seed: 1
output: runs/spain
data:
  path: silc/h.csv
  join:
    - {path: silc/d.csv, left_on: HB030, right_on: DB030}
  by: {country: HB020, wave: HB010}
  filter: HY020 / HX240 >= 1
  income: HY020 / HX240
  groups: 100
model:
  distribution: gb2
priors:
  a: gamma(shape=1, scale=1)
  q: 1e-3
sampler:
  method: abc-am
  τ: 25
  J: 250000
"""


@pytest.fixture
def spec_file(tmp_path):
    def write_spec(old="", new=""):
        assert old in SPEC
        path = tmp_path / "spain.yaml"
        path.write_text(SPEC.replace(old, new, 1), encoding="utf-8")
        return path

    return write_spec


def test_name_and_paths_come_from_the_file(spec_file, tmp_path):
    loaded = load_spec(spec_file())
    assert loaded.path == tmp_path / "spain.yaml"
    assert loaded.spec.name == "spain"
    assert loaded.spec.data.path == (tmp_path / "silc/h.csv",)
    assert loaded.spec.data.join[0].path == (tmp_path / "silc/d.csv",)
    assert loaded.spec.output == Path("runs/spain")
    assert (loaded.spec.data.kind, loaded.spec.priors["q"]) == ("micro", 0.001)


def test_dumped_spec_round_trips_in_any_working_directory(spec_file, monkeypatch):
    spec = load_spec(spec_file()).spec
    monkeypatch.chdir("/")
    assert load_spec(spec.model_dump(mode="json")).spec == spec
    assert load_spec(spec).spec == spec
    assert load_spec(spec, ["seed=2"]).spec == spec.model_copy(update={"seed": 2})


@pytest.mark.parametrize(
    ("old", "new", "line", "key", "message"),
    [
        ("  groups:", "  grups:", 10, "data.grups", "Did you mean 'groups'?"),
        ("  groups: 100", "groups: 100", 10, "groups", "belongs under `data`"),
        ("  J: 250000", "  seed: 2", 19, "sampler.seed", "top level"),
        ("  J: 250000", "  J: 1\n  J: 2", 20, "sampler.J", "also on line 19"),
        ("  J: 250000", "  tau: 3", 19, "sampler.tau", "given twice"),
        ("250000", "250,000", 19, "sampler.J", "no separators"),
        ("250000", "true", 19, "sampler.J", "expected a number"),
        ("250000", "1e12", 19, "sampler.J", "at most"),
        ("τ: 25", "τ: wide", 18, "sampler.tau", "'auto'"),
        ("gb2", "[gb2, dagun]", 12, "model.distribution.1", "Did you mean 'dagum'?"),
        ("shape=1, scale=1", "1, 1", 14, "priors.a", "names its second argument"),
        ("1e-3", "{spike: 0, slap: 1}", 15, "priors.q", "Did you mean 'slab'?"),
        ("right_on", "rigth_on", 6, "data.join.0.rigth_on", "Did you mean 'right_on'?"),
        (", right_on: DB030", "", 6, "data.join.0", "as many columns"),
        ("groups: 100", "groups: [0.5, 0.2]", 10, "data.groups", "must rise"),
        ("groups: 100", "groups: 1000000000", 10, "data.groups", "10,000"),
        ("groups: 100", "count: n", 10, "data.count", "not `kind: micro`"),
        ("  path: silc/h.csv\n", "", 3, "data.path", "required"),
        ("silc/h.csv", '"silc\\new.csv"', 4, "data.path", "forward slashes"),
        ("silc/h.csv", '"silc\\data.csv"', 4, "", "forward slashes"),
        ("  groups", "\tgroups", 10, "", "not tabs"),
        ("HB010}", "HB010", 7, "", "not valid YAML"),
    ],
)
def test_error_reports_file_line_key_and_suggestion(spec_file, old, new, line, key, message):
    path = spec_file(old, new)
    with pytest.raises(SpecError) as caught:
        load_spec(path)
    assert (caught.value.location, caught.value.key) == (f"{path}:{line}", key)
    assert message in caught.value.message


def test_overrides_replace_add_and_remove(spec_file):
    overrides = ["sampler.tau=1e2", "data.filter=null", "priors.p=2", "data.join.0.path=x.csv"]
    spec = load_spec(spec_file(), [*overrides, "name=2018", "measures.poverty_line=8000"]).spec
    assert (spec.sampler.tau, spec.data.filter, spec.priors["p"]) == (100, None, 2)
    assert (spec.data.join[0].path[0].name, spec.name) == ("x.csv", "2018")
    assert spec.measures.poverty_line == 8000


@pytest.mark.parametrize(
    "override",
    [
        "sampler.J=x",
        "sampler.jay=null",
        "samplr.J=1",
        "seed",
        "seed.x=1",
        "data.join.3.on=a",
        "a=[",
    ],
)
def test_invalid_override_error_is_located_at_set_option(spec_file, override):
    with pytest.raises(SpecError) as caught:
        load_spec(spec_file(), [override])
    assert caught.value.location == "--set"


def test_a_mapping_is_not_changed_by_overrides():
    raw_spec = {"sampler": {"chains": 2}}
    assert load_spec(raw_spec, ["sampler.chains=3"]).spec.sampler.chains == 3
    assert raw_spec == {"sampler": {"chains": 2}}


@pytest.mark.parametrize(
    ("key", "location"),
    [("sampler.tau", ":18"), ("sampler.J0", ":16"), ("seed", "--set"), ("time_limit", ".yaml")],
)
def test_errors_after_loading_get_source_location(spec_file, key, location):
    loaded = load_spec(spec_file(), ["seed=3"])
    with pytest.raises(SpecError) as caught, loaded.locate_errors():
        raise SpecError("wrong", key)
    assert pickle.loads(pickle.dumps(caught.value)).location.endswith(location)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_spec_saved_on_windows_is_the_same_spec(spec_file, encoding):
    path = spec_file()
    expected = load_spec(path).spec
    windows = SPEC.replace("\n", "\r\n").replace("silc/", "silc\\").replace("runs/", "runs\\")
    path.write_bytes(windows.encode(encoding))
    assert load_spec(path).spec == expected


def test_missing_empty_or_oversized_spec_is_rejected(tmp_path):
    path = tmp_path / "spec.yaml"
    with pytest.raises(InputError, match="cannot read the spec"):
        load_spec(path)
    for text, message in [("", "is a YAML mapping"), ("#" * 2_000_000, "at most 1,000,000 bytes")]:
        path.write_text(text)
        with pytest.raises(SpecError, match=message):
            load_spec(path)


def test_ellipsis_expands_to_numbered_columns():
    data = load_spec({"data": {"path": "x", "mean": ["m08x", "...", "m11x"]}}).spec.data
    assert (data.kind, data.mean) == ("groups", ("m08x", "m09x", "m10x", "m11x"))
    with pytest.raises(SpecError, match="between two numbered columns"):
        load_spec({"data": {"path": "x", "mean": ["a1", "...", "b9"]}})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_example_specs_load_with_windows_encodings_and_paths(project, tmp_path, encoding):
    originals = sorted((project / "configs").glob("*.yaml"))
    assert originals
    for original in originals:
        text, copy = original.read_text(encoding="utf-8"), tmp_path / original.name
        copy.write_text(text, encoding="utf-8")
        expected = load_spec(copy).spec
        text = re.sub(r"path: [\w./]+", lambda path: path[0].replace("/", "\\"), text)
        copy.write_text(text, encoding=encoding, newline="\r\n")
        assert load_spec(copy).spec == expected


def test_removed_key_is_reported_with_its_replacement():
    with pytest.raises(SpecError, match=r"edition.* was removed\. The changelog lists the keys"):
        load_spec({"edition": 1})
