"""The shipped specs, the commands that the manual shows, and its generated pages."""

import json
import re
import runpy
import shlex
import shutil
from pathlib import Path

import jsonschema
import numpy as np
import polars as pl
import pytest
from scipy.special import betainc, betaincinv
from typer.testing import CliRunner

import incomeabc
from incomeabc.cli import app
from incomeabc.spec.load import load_spec, parse_yaml

ROOT = Path(__file__).parent.parent
CONFIGS = sorted((ROOT / "configs").glob("*.yaml"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Their data are licensed, so the tests below generate files with the same layout.
LICENSED = {"eu_silc.yaml": "EU-SILC/Cross/EL/2016", "pareto_silc_wid.yaml": "silc"}
# These take many seconds even when shortened, so benchmarks/checks/ runs them.
SLOW_CONFIGS = [
    ROOT / f"configs/{name}.yaml"
    for name in (
        "povcalnet_abc_smc",
        "study_lorenz_gb",
        "study_lorenz_singh_maddala",
        "study_missing_rich",
        "study_own_country",
        "study_pareto_tail",
        "study_wealth",
        "tax_table",
    )
]
SLOW_PAGES = [
    ROOT / f"docs/{name}.md"
    for name in (
        "how-to/growth",
        "how-to/outside",
        "how-to/pooling",
        "how-to/studies",
        "how-to/tables",
        "methods/censored-wealth",
        "reference/results",
    )
]


def build_fast_overrides(path):
    """Return `--set` overrides that shorten the run of the spec at `path`."""
    spec = load_spec(path).spec
    if spec.study:
        fast_settings = {"J": 400, "J0": 100, "ess": 50, "particles": 100}
        changes = ["study.samples=2"]
        for name, fit in spec.study.fits.items():
            if fit.sampler.keys() & fast_settings.keys() or not fit.sampler:
                keys = fit.sampler.keys() & fast_settings.keys() or ["ess"]
                changes += [f"study.fits.{name}.sampler.{key}={fast_settings[key]}" for key in keys]
                changes += [f"study.fits.{name}.sampler.J0=100"] * ("J" in keys)
        return changes
    if spec.sampler.method == "abc-smc":
        return ["sampler.particles=100", "sampler.simulations=20000"]
    if spec.sampler.J:
        return ["sampler.J=600", "sampler.J0=100"]
    return ["sampler.ess=100"] if spec.model.misreporting != ("none",) else []


@pytest.mark.parametrize(
    "path",
    [p for p in CONFIGS if p.name not in LICENSED and p not in SLOW_CONFIGS],
    ids=lambda p: p.stem,
)
def test_every_spec_runs(path, tmp_path):
    spec = load_spec(path).spec
    if spec.study:
        study = incomeabc.study(path, tmp_path, jobs=1, set=build_fast_overrides(path), quiet=True)
        assert study.exit_status() == 0
        assert study.summary().filter(quantity="gini")["rmse"].max() < 0.15
    elif spec.simulate:
        frame = incomeabc.simulate(path)
        if output_match := re.search(r"--output (data_samples/\S+)", path.read_text()):
            # NumPy may change its random streams, so only the sample's shape is checked.
            stored = pl.read_csv(ROOT / output_match[1], infer_schema=False)
            assert (stored.columns, stored.height) == (frame.columns, frame.height)
        assert frame.height >= 1000
    else:
        run = incomeabc.fit(path, tmp_path, jobs=1, set=build_fast_overrides(path), quiet=True)
        assert run.exit_status() == 0
        assert run.summary().filter(quantity="gini")["estimate"].is_between(0.2, 0.8).all()


@pytest.mark.parametrize("path", SLOW_CONFIGS, ids=lambda p: p.stem)
def test_a_slow_spec_loads(path):
    spec = load_spec(path).spec
    assert spec.study or incomeabc.check(path).ok


@pytest.mark.parametrize("name", LICENSED)
def test_licensed_data_specs_run_on_synthetic_files(name, tmp_path):
    spec = load_spec(shutil.copy(ROOT / "configs" / name, tmp_path)).spec
    records = pl.read_csv(ROOT / "data_samples/synthetic_silc.csv.gz").filter(
        HB020="XA", HB010=2016
    )
    records = records.with_row_index("HB030").with_columns(HB020=pl.lit("EL"), HX040=2, HX050=1.5)
    directory = tmp_path / LICENSED[name]
    directory.mkdir(parents=True)
    records.drop("DB090").write_csv(directory / "UDB_cEL16H.csv")
    register = records.select("DB090", DB010="HB010", DB020="HB020", DB030="HB030")
    register.write_csv(directory / "UDB_cEL16D.csv")
    rows = [
        f"GR;{variable};{group};{year};{share}"
        for variable in ("sdiinc992j", "sptinc992j")
        for year in (2015, 2016)
        for group, share in (("p95p100", 0.2), ("p99p100", 0.08))
    ]
    (tmp_path / "wid").mkdir()
    (tmp_path / "wid/WID_data_GR.csv").write_text(
        "\n".join(["country;variable;percentile;year;value", *rows])
    )
    run = incomeabc.fit(
        spec, tmp_path / "run", set=build_fast_overrides(tmp_path / name), quiet=True
    )
    assert run.summary().filter(quantity="gini")["estimate"].item() == pytest.approx(0.3, abs=0.05)


def extract_commands(page):
    """Return the commands in `page`, except in batch scripts and tutorials (tested separately)."""
    if page.parent.name == "tutorials":
        return []
    blocks = re.findall(r"^```\w*\n(.*?)^```", page.read_text(), re.M | re.S)
    text = "".join(block for block in blocks if not block.startswith("#!"))
    lines = text.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("incomeabc ")]


@pytest.mark.parametrize("page", SLOW_PAGES, ids=lambda p: p.stem)
def test_slow_page_commands_use_valid_options(page):
    results = [
        CliRunner().invoke(app, [*arguments, "--help"]) for arguments in extract_commands(page)
    ]
    assert results and not [result.output for result in results if result.exit_code]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if extract_commands(p) and p not in SLOW_PAGES], ids=lambda p: p.stem
)
def test_documented_commands_succeed(page, tmp_path, monkeypatch):
    for directory in ("configs", "data_samples"):
        shutil.copytree(ROOT / directory, tmp_path / directory)
    (tmp_path / "tests/runs").mkdir(parents=True)
    for spec in (ROOT / "tests/runs").glob("stored_*.yaml"):
        shutil.copy(spec, tmp_path / "tests/runs")
    for name in ("survey.csv", "my_deciles.csv"):
        shutil.copy(ROOT / "data_samples/povcalnet_deciles.csv", tmp_path / name)
    monkeypatch.chdir(tmp_path)
    for arguments in extract_commands(page):
        if arguments[0] in ("fit", "study"):
            arguments += [
                "--jobs",
                "1",
                *(f"--set={change}" for change in build_fast_overrides(Path(arguments[1]))),
            ]
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, (arguments, result.output)
    if page.parent.name == "how-to" and page.stem in ("growth", "tables"):
        (code,) = re.findall(r"```python\n(.*?)```", page.read_text(), re.S)
        exec(code, {})  # it opens the page's runs


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_link_targets_exist(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_corrected_kobayashi_kakamu_ginis():
    page = (ROOT / "docs/methods/abc-smc.md").read_text()
    quoted = re.findall(r"0\.\d{4}", page.partition("misprints")[2])
    settings = [(2, 1, 2.5), (2.5, 2.3, 1.7), (2.1, 1.8, 2), (1.8, 3, 1.5), (1.5, 2.5, 1.8)]
    for (a, p, q), gini in zip(settings, quoted, strict=True):
        lorenz = betainc(p + 1 / a, q - 1 / a, betaincinv(p, q, (np.arange(10_000) + 0.5) / 10_000))
        assert f"{1 - 2 * lorenz.mean():.4f}" == gini


def test_generated_reference_is_up_to_date():
    for name, content in runpy.run_path(str(ROOT / "docs/build_reference.py"))[
        "generate_files"
    ]().items():
        assert (ROOT / "docs" / name).read_text() == content, "run python docs/build_reference.py"


def test_schema_accepts_documented_specs_and_rejects_misspelt_key():
    validator = jsonschema.Draft202012Validator(
        json.loads((ROOT / "docs/spec.schema.json").read_text())
    )
    for path in CONFIGS:
        validator.validate(parse_yaml(path.read_text(), path.name)[0])
    for page in PAGES:
        for block in re.findall(r"^```yaml\n(\w.*?)^```", page.read_text(), re.M | re.S):
            assert validator.is_valid(parse_yaml(block, page.name)[0]), block
    assert not validator.is_valid({"sampler": {"tua": 25}})
