"""Format 3: its stored names, its typed fields, and the guards on continuing and replaying."""

import json
import shutil
from pathlib import Path

import pytest

import incomeabc
from incomeabc.diagnostics.diagnostic import Diagnostic, Severity, make_diagnostic
from incomeabc.distributions.seeded import GroupedGpEnsemble
from incomeabc.measures.summary import MedianQuantity, format_median_notes, format_missing_note
from incomeabc.results.details import FitDetails
from incomeabc.results.posterior import POSTERIOR_ADAPTER
from incomeabc.storage.format_readers import upgrade_result
from incomeabc.storage.manifest import Manifest
from tests.storage.fixtures.snapshots import FIXTURE_DIRECTORY, SPECS
from tests.storage.test_released_formats import StoredRun, hash_files

STORED_NAMES_PATH = Path(__file__).with_name("format-3-names.json")


def list_stored_names():
    """Return the keys of each stored record, independently of the records' class names."""
    schemas = [
        FitDetails.model_json_schema(),
        Manifest.model_json_schema(),
        POSTERIOR_ADAPTER.json_schema(),
    ]
    records = [record for schema in schemas for record in (schema, *schema["$defs"].values())]
    return sorted(" ".join(sorted(r["properties"])) for r in records if "properties" in r)


def test_stored_names_are_unchanged():
    """A new optional key may be added to the file. Any other change needs a new format."""
    assert list_stored_names() == json.loads(STORED_NAMES_PATH.read_text())


@pytest.mark.parametrize("storage", ["folders", "packs"])
def test_diagnostics_and_roles_are_stored(storage, tmp_path):
    spec = {
        "data": {"income": "y", "filter": "y > 2"},
        "sampler": {"method": "direct"},
        "storage": storage,
    }
    incomeabc.fit(spec, tmp_path, data={"y": range(1, 60)}, quiet=True)
    (fit,) = incomeabc.load_run(tmp_path).fits
    (unit,) = json.loads((tmp_path / "manifest.json").read_text())["units"]
    stored = unit["diagnostics"][0]
    assert stored["code"] != "legacy.message" and stored["parameters"]
    assert json.loads(json.dumps(fit.result.diagnostics[0].to_json())) == stored
    assert all(isinstance(item, Diagnostic) for item in fit.result.diagnostics)
    assert fit.result.posterior.kind == "quantile_draws"
    assert fit.result.roles.keys() == fit.quantities.keys()
    assert [fit.result.roles[name] for name in ("gini", "sample_gini")] == ["measure", "sample"]


@pytest.mark.parametrize(
    ("release", "spec_name", "kind"),
    [
        ("a746564", "am_two_chains", "parameter_draws"),
        ("a746564", "qml_families", "asymptotic_parameters"),
        ("a746564", "pareto_qml", "spliced"),
        ("a746564", "lorenz_curves", "lorenz_estimate"),
        ("a746564", "censored_flexible", "quantile_draws"),
        ("ef0d817", "table_brackets", "seeded"),
        ("ef0d817", "censored_lognormal", "none"),
    ],
)
def test_old_result_gets_its_posterior_kind(release, spec_name, kind, tmp_path):
    run = incomeabc.load_run(StoredRun(release, spec_name, "folders").extract_to(tmp_path))
    assert run.fits[0].result.posterior.kind == kind


def test_old_result_gets_roles_and_codes(tmp_path):
    run = incomeabc.load_run(StoredRun("ef0d817", "pareto_grid", "folders").extract_to(tmp_path))
    result = run.fits[0].result
    roles = [result.get_role(name) for name in ("alpha", "gini", "observed_gini", "sample_gini")]
    assert roles == ["parameter", "measure", "observed", "sample"]
    warning, *_ = result.warnings
    assert (warning.code, warning.severity) == ("legacy.message", Severity.WARNING)
    _, truncation_note, *_, tail_note = result.notes
    assert truncation_note.code == "pareto.threshold_range_truncated"
    assert tail_note.quantities == ("sample_top1_share",)


@pytest.mark.parametrize(
    "note",
    [
        *(
            format_missing_note(name, share)
            for name in ("theil", "p90_p10", "palma")
            for share in (1.0, 0.5, 0.001)
        ),
        *format_median_notes([MedianQuantity("mean", 1.0), MedianQuantity("ge_0.5", 1.0)]),
        *(
            make_diagnostic(f"data.{kind}_incomes_{outcome}", count=2, weight_share=0.1)
            for kind in ("zero", "negative")
            for outcome in ("kept", "dropped")
        ),
        make_diagnostic("data.record_poverty_lines"),
        make_diagnostic("fit.no_poverty_line"),
    ],
    ids=lambda note: note.code,
)
def test_old_note_gets_current_code_and_quantities(note):
    (upgraded,) = upgrade_result({"notes": [str(note)], "details": {}})["diagnostics"]
    assert (upgraded["code"], upgraded["quantities"]) == (note.code, note.quantities)


@pytest.fixture
def continue_run(tmp_path, monkeypatch):
    """Return a function that repeats `fit` on a stored run, and asserts that no file changes."""

    def fit_again(release, spec_name):
        directory = StoredRun(release, spec_name, "folders").extract_to(tmp_path)
        shutil.copytree(FIXTURE_DIRECTORY / "data", tmp_path / release / "data")
        monkeypatch.chdir(tmp_path / release)
        spec = {key: value for key, value in SPECS[spec_name].items() if key != "edition"}
        file_hashes = hash_files(directory / "units")
        try:
            return incomeabc.fit({"name": spec_name, **spec}, directory, quiet=True)
        finally:
            assert hash_files(directory / "units") == file_hashes

    return fit_again


@pytest.mark.parametrize(
    ("release", "spec_name"),
    [
        ("ef0d817", "records_default"),
        ("ef0d817", "table_brackets"),
        ("ef0d817", "pareto_grid"),
        ("ef0d817", "censored_flexible"),
        ("a746564", "pareto_edition_1"),
    ],
)
def test_run_under_retired_default_is_not_continued(continue_run, release, spec_name):
    with pytest.raises(incomeabc.InputError, match=r"(?s)earlier default method.*--force"):
        continue_run(release, spec_name)


@pytest.mark.parametrize(
    ("release", "spec_name"),
    [
        ("ef0d817", "am_two_chains"),
        ("ef0d817", "lorenz_curves"),
        ("ef0d817", "pareto_gibbs"),
        ("ef0d817", "censored_lognormal"),
        ("ef0d817", "robust_qml"),
        ("ef0d817", "tempered_smc"),
        ("a746564", "table_brackets"),
        ("a746564", "records_subgroups"),
        ("a746564", "censored_flexible"),
        ("a746564", "pareto_outside"),
    ],
)
def test_run_with_unchanged_method_is_continued(continue_run, release, spec_name):
    """This also fails if a renamed field changes the fingerprint of a kind of data."""
    assert not continue_run(release, spec_name).missing


@pytest.mark.parametrize(
    "read",
    [
        lambda run: run.summary(["ge_2"]),
        lambda run: run.draws(),
        lambda run: incomeabc.pool(run).summary(),
    ],
    ids=["new measure", "draws", "pool"],
)
def test_changed_generator_is_detected(read, tmp_path, monkeypatch):
    directory = StoredRun("a746564", "table_brackets", "packs").extract_to(tmp_path)
    from_json = GroupedGpEnsemble.from_json

    def decode_with_wider_bottom(stored):
        hyperparameters = stored["hyperparameters"] | {"bottom_width": 0.85}
        return from_json(stored | {"hyperparameters": hyperparameters})

    monkeypatch.setattr(GroupedGpEnsemble, "from_json", decode_with_wider_bottom)
    run = incomeabc.load_run(directory)
    assert run.summary().height
    with pytest.raises(incomeabc.InputError, match=r"cannot regenerate the draws.*fit --force"):
        read(run)
