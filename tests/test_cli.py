import os
import sys
from typing import NamedTuple

import pytest

from incomeabc import __version__, cli
from incomeabc.execution.executor import InlineExecutor
from incomeabc.runs import fitting
from tests.runs.deciles import DECILES, SPEC, write_spec


class CliResult(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A function that calls the CLI in a directory containing only `deciles.yaml` and its data."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(fitting, "_create_local_executor", lambda *_: InlineExecutor())
    (tmp_path / "deciles.csv").write_text(DECILES.read_text())
    sampler = SPEC["sampler"] | {"J": 600, "chains": 1}
    write_spec(tmp_path, data=SPEC["data"] | {"path": "deciles.csv"}, sampler=sampler)

    def run_command(line):
        monkeypatch.setattr(sys, "argv", ["incomeabc", *line.split()])
        with pytest.raises(SystemExit) as exc_info:
            cli.main()
        return CliResult(exc_info.value.code, *capsys.readouterr())

    return run_command


def test_results_go_to_stdout_and_messages_to_stderr(run, tmp_path):
    fitted = run("fit deciles.yaml --only country=Peru")
    assert fitted.status == 0
    assert "Peru" in fitted.out and "Iraq" not in fitted.out and "Poor chain" not in fitted.out
    assert "country=Peru: done" in fitted.err and "Poor chain" in fitted.err
    assert max(map(len, fitted.out.splitlines())) <= 100

    summary = run("summarize runs --layout tidy --format csv")
    assert summary.status == 0 and "missing 3 of 4 fits" in summary.err
    assert summary.out == (tmp_path / "runs/deciles/summary.csv").read_text()
    assert run("summarize runs --output table.csv").out == ""
    assert (tmp_path / "table.csv").read_text() == summary.out

    strict = run("fit deciles.yaml --only country=Peru --strict --quiet")
    assert (strict.status, strict.out) == (3, "")
    assert all(line.startswith("warning") for line in strict.err.splitlines())


def test_summarize_and_report_take_their_options(run, tmp_path):
    run("fit deciles.yaml --only country=Peru --only country=Iraq")
    options = "--quantity palma --level 0.8 --interval equal-tailed --digits 1"
    changed = run(f"summarize runs --change country=Iraq {options} --format markdown")
    assert changed.status == 0 and "80% equal-tailed" in changed.out and "Palma" in changed.out
    with_line = run("summarize runs --only country=Peru --poverty-line 100")
    assert "poverty line is 100" in with_line.out and "Iraq" not in with_line.out
    assert run("report runs --output deciles.csv").status == 2
    assert run("report runs --detail 0 --figures plots --figure-format svg").status == 0
    assert "Do not use" in (tmp_path / "report.html").read_text()
    assert [path.name for path in (tmp_path / "plots").iterdir()] == ["across-units.svg"]


def test_invalid_unit_fails_independently_and_can_be_corrected(run, tmp_path):
    (tmp_path / "deciles.csv").write_text(DECILES.read_text().replace("95.2616", "995.2616"))
    checked = run("check deciles.yaml")
    assert checked.status == 1 and "cannot be fitted: country=Iraq" in checked.err
    assert not (tmp_path / "runs").exists()
    failed = run("fit deciles.yaml --only country=Iraq --only country=Peru")
    assert failed.status == 1 and "failed: country=Iraq" in failed.err
    (tmp_path / "deciles.csv").write_text(DECILES.read_text())
    assert run("fit deciles.yaml --only country=Iraq").status == 0


def test_resume_accepts_moved_data_and_rejects_edited_data(run, tmp_path):
    peru = "fit deciles.yaml --only country=Peru"
    run(peru)
    (tmp_path / "deciles.csv").rename(tmp_path / "moved.csv")
    peru += " --set data.path=moved.csv"
    assert "0 of 1 fit to run" in run(peru).err
    (tmp_path / "moved.csv").write_text(DECILES.read_text().replace("28099", "28100"))
    rejected = run(peru)
    assert rejected.status == 2
    assert "moved.csv: its content has changed" in rejected.err
    assert "data of country=Peru: n: 28099.0 -> 28100.0" in rejected.err
    assert run(f"{peru} --force").status == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.yaml", "cannot read the spec"),
        ("fit deciles.yaml --set sampler.JO=5", "Did you mean"),
        ("fit deciles.yaml --set sampler.Sigma0=[1,2]", "sampler.Sigma0"),
        ("fit deciles.yaml --set data.n=size", "size"),
        ("fit deciles.yaml --shard 0/2", "from 1 to N"),
        ("fit deciles.yaml --jobs many", "--jobs"),
        ("fit deciles.yaml --out deciles.csv/run", "Nothing was run"),
        ("summarize .", "no run in or below"),
        ("summarize absent", "not a directory"),
    ],
)
def test_invalid_call_exits_with_2_and_writes_nothing(run, tmp_path, line, message):
    result = run(line)
    assert (result.status, result.out) == (2, "") and message in result.err
    assert {path.name for path in tmp_path.iterdir()} == {"deciles.csv", "deciles.yaml"}


def test_simulate_prints_csv_when_no_file_is_named(run, tmp_path):
    (tmp_path / "draw.yaml").write_text("priors: {a: 3, b: 10, p: 1, q: 1}")
    result = run("simulate draw.yaml --set simulate.n=20")
    assert result.status == 0 and len(result.out.splitlines()) == 21
    assert run("simulate draw.yaml --set simulate.n=20 --output x.csv").out == ""
    assert (tmp_path / "x.csv").read_text() == result.out
    assert run("simulate draw.yaml --output x.doc").status == 2


def test_init_writes_valid_spec_and_overwrites_only_with_force(run, tmp_path):
    original_text = (tmp_path / "deciles.yaml").read_text()
    rejected = run("init deciles.csv")
    assert rejected.status == 2 and "--force" in rejected.err
    assert run("init deciles.csv --output deciles.csv --force").status == 2
    assert (tmp_path / "deciles.yaml").read_text() == original_text
    assert (
        run("init deciles.csv --force").out
        == (tmp_path / "deciles.yaml").read_text()
        != original_text
    )
    assert run("init deciles.csv --output specs/new.yaml").status == 0
    assert "India Rural" in run("check specs/new.yaml --set sampler.method=abc-am").out


def test_version(run):
    assert run("--version") == (0, f"incomeabc {__version__}\n", "")
