"""The default method on a run of tables that is large enough to be packed."""

import subprocess
import sys

import pytest

import incomeabc
from incomeabc.data import load
from incomeabc.results import deferred
from incomeabc.results import fit as records
from incomeabc.runs import fitting
from tests.runs.tracts import assert_same_tracts, write_tracts

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def loaded_tracts(monkeypatch):
    """The tracts whose data have been read."""
    tracts, build = [], load._build_unit

    def build_and_record(rows, *rest):
        tracts.append(int(rows.key["tract"]))
        return build(rows, *rest)

    monkeypatch.setattr(load, "_build_unit", build_and_record)
    return tracts


def test_shards_match_directory_storage_and_load_only_assigned_units(
    tmp_path, run_directory, tracts, loaded_tracts, monkeypatch
):
    spec = write_tracts(tmp_path)
    for shard in ("2/2", "1/2", "1/1"):
        run = incomeabc.fit(spec, run_directory, shard=shard, quiet=True)
    assert loaded_tracts == [*range(24), *range(0, 24, 2)]
    assert_same_tracts(run_directory, tracts)
    for module in (records, deferred):  # simulates a run too large for memory
        monkeypatch.setattr(module, "MAX_CACHED_FITS", 10)
    options = {"quantities": ["ge_2", "gini", "a"], "level": 0.9}
    assert run.summary(**options).equals(tracts.summary(**options))
    assert sum("quantities" in vars(fit.result) for fit in run.fits) <= 10
    for layout in ("tidy", None):
        outputs = (
            incomeabc.summarize(directory, layout=layout)
            for directory in (run_directory, tracts.folder)
        )
        assert len(set(outputs)) == 1
    assert repr(incomeabc.pool(run)) == repr(incomeabc.pool(tracts))


def test_packed_fit_rows_match_directory_storage(tmp_path, run_directory, tracts):
    packed = incomeabc.fit(
        write_tracts(tmp_path), run_directory, only={"tract": 0}, quiet=True
    ).fits[0]
    assert repr(packed.quantities) == repr(tracts.fits[0].quantities)
    assert isinstance(packed.quantities["gini"].ess, int)


def test_a_stored_summary_loads_neither_the_spec_nor_the_compiler(tracts):
    code = "import sys, incomeabc; incomeabc.summarize(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, tracts.folder], text=True).split()
    assert not {"incomeabc.spec.root", "numba", "scipy.special"}.intersection(loaded)


def test_resume_detects_input_changes(tmp_path, run_directory):
    spec = write_tracts(tmp_path, 2, storage="packs")
    incomeabc.fit(spec, run_directory, quiet=True)
    first = tmp_path / "tracts-1.csv"
    header, *rows = first.read_text().splitlines()
    (tmp_path / "tracts-2.csv").write_text("\n".join([header, *(f"7{row}" for row in rows)]))
    assert len(incomeabc.fit(spec, run_directory, quiet=True).fits) == 4
    with pytest.raises(incomeabc.InputError, match="data of tract=0"):
        incomeabc.fit(spec, run_directory, set=["data.n=500"])
    first.write_text("\n".join([header, *rows]) + "0")
    with pytest.raises(incomeabc.InputError, match="data of tract=1"):
        incomeabc.fit(spec, run_directory)


def test_resume_detects_input_modified_during_startup(tmp_path, run_directory, monkeypatch):
    spec, read = write_tracts(tmp_path, 2, storage="packs"), fitting.load_unit_data
    incomeabc.fit(spec, run_directory, only={"tract": 0}, quiet=True)
    path = tmp_path / "tracts-1.csv"
    edited = path.read_text().rstrip() + "0"

    def read_after_edit(*args, **kwargs):
        path.write_text(edited)
        return read(*args, **kwargs)

    monkeypatch.setattr(fitting, "load_unit_data", read_after_edit)
    run = incomeabc.fit(spec, run_directory, quiet=True)
    assert run.fits[1].population == sum(int(row.split(",")[2]) for row in edited.split()[-5:])
