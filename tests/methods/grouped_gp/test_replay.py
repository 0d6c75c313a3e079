import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from incomeabc import load_run
from incomeabc.data.types import Brackets
from incomeabc.distributions.seeded import GENERATOR_VERSION, GroupedGpEnsemble
from incomeabc.errors import InputError
from incomeabc.measures.catalogue import parse_measure, select_measures
from incomeabc.models.grouped_gp.discrepancy import DiscrepancyHyperparameters
from incomeabc.models.grouped_gp.grid import GridLayout
from incomeabc.results.distribution import replay_outputs
from incomeabc.storage.pack_rows import decode_result, encode_result
from tests.methods.grouped_gp.tables import BOUNDS, SinghMaddala, TableFit

REFERENCE = SinghMaddala(2.8, 1.4)
COUNTS = Brackets(np.diff(REFERENCE.cdf(BOUNDS)) * 5000, BOUNDS)


@pytest.mark.parametrize(
    ("table", "sections"),
    [
        (REFERENCE.to_groups(), {"measures": {"extra": ["ge_2", "deciles"]}}),
        (REFERENCE.to_groups(n=3000), {"priors": {"p": 1.0, "q": "uniform(0.5, 4)"}}),
        (
            replace(REFERENCE.to_groups(), overall_mean=None),
            {"model": {"distribution": "lognormal"}},
        ),
        (REFERENCE.to_groups(50), {"model": {"b_unit": 1000}}),
        (COUNTS, {"sampler": {"J": 101}}),
    ],
)
def test_replay_reproduces_chain(table, sections):
    fit = TableFit(table, line=25.0, seed=4, **sections)
    stored = json.loads(json.dumps(encode_result(fit.result), allow_nan=False, sort_keys=True))
    (output,) = replay_outputs(decode_result(stored), "the table")
    assert output.chains[0].equals(fit.draws)


@pytest.mark.parametrize("name", ["brackets", "quintiles"])
def test_replay_matches_draws_stored_by_first_release(name):
    """Packs store no draws, so the draws generated from a stored seed must never change."""
    (fit,) = load_run(Path(__file__).parent / "format-1" / name).fits
    (stored,) = fit.read_chains()
    replayed = fit.load_distribution().ensemble.compute_measures(
        select_measures(has_line=True), 25.0
    )
    for measure, draws in replayed.items():
        np.testing.assert_allclose(draws, stored[measure], rtol=1e-7, err_msg=measure)


def read_pinned_cases(version):
    """Return stored fits, each with its first draws. Add a file for each new generator version."""
    return json.loads(Path(__file__).with_name(f"generator-{version}.json").read_text())


@pytest.mark.parametrize("version", range(1, GENERATOR_VERSION + 1))
def test_generator_version_reproduces_its_pinned_draws(version):
    for case, pinned in read_pinned_cases(version).items():
        ensemble = GroupedGpEnsemble.from_json(pinned["stored"])
        actual = ensemble.compute_measures(list(map(parse_measure, pinned["draws"])), None)
        for name, expected in pinned["draws"].items():
            np.testing.assert_allclose(actual[name], expected, rtol=1e-5, err_msg=f"{case}: {name}")


def test_stored_form_round_trips():
    for pinned in read_pinned_cases(GENERATOR_VERSION).values():
        assert GroupedGpEnsemble.from_json(pinned["stored"]).to_json() == pinned["stored"]


def test_unknown_generator_version_is_rejected():
    stored = TableFit(COUNTS).result.posterior.ensemble | {"generator_version": 99}
    with pytest.raises(InputError, match=r"generator version 99.*Upgrade incomeabc"):
        GroupedGpEnsemble.from_json(stored)


def change_defaults(monkeypatch):
    """Change the default of every hyperparameter and of every field of the grid's layout."""

    def change_value(value):
        if isinstance(value, GridLayout):
            return GridLayout()
        return not value if isinstance(value, bool) else 2 * value + 1

    for record in (GridLayout, DiscrepancyHyperparameters):
        monkeypatch.setattr(record.__new__, "__defaults__", tuple(map(change_value, record())))


def test_changed_defaults_leave_new_intervals_of_stored_run_unchanged(monkeypatch):
    def compute_new_measure():
        (fit,) = load_run(Path(__file__).parent / "format-1" / "brackets").fits
        return fit.load_distribution().measure("top0.1_share", interval=True)

    expected = compute_new_measure()
    change_defaults(monkeypatch)
    assert compute_new_measure() == expected


def test_every_hyperparameter_is_stored(monkeypatch):
    stored = TableFit(COUNTS).result.posterior.ensemble
    expected = GroupedGpEnsemble.from_json(stored)
    change_defaults(monkeypatch)
    actual = GroupedGpEnsemble.from_json(stored)
    assert actual.hyperparameters == expected.hyperparameters != DiscrepancyHyperparameters()
