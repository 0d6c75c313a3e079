"""`init` may prompt, but a spec that it selects automatically yields the correct Gini."""

from collections import Counter

import numpy as np
import polars as pl
import pytest

import incomeabc
from benchmarks.checks.layouts import (
    LAYOUTS,
    LayoutCase,
    compute_gini,
    generate_case,
    is_within_tolerance,
)
from incomeabc.autodetect.search import find_candidates
from incomeabc.runs.project_files import is_undecided


def test_candidates_include_correct_spec_for_every_layout(tmp_path):
    resolved_counts = Counter()
    for seed in range(2 * len(LAYOUTS)):
        expected = generate_case(seed)
        expected.frame.write_csv(tmp_path / "t.csv")
        detection = find_candidates(tmp_path / "t.csv", {})
        resolved_counts[detection.is_unambiguous] += 1
        # Checks the only candidate if resolved; otherwise one of the candidates must be correct.
        assert any(
            is_within_tolerance(outcome.preview, expected) for outcome in detection.trials
        ), (
            seed,
            expected.layout,
        )
    # Without this, prompting for every layout would pass.
    assert resolved_counts[True] > 1.5 * resolved_counts[False]


@pytest.mark.parametrize(
    "layout", ["weighted_records", "long cuts", "wide means", "brackets: lower, count, total"]
)
def test_gini_is_correct_after_at_most_one_prompt(tmp_path, layout):
    for repeat in range(3):
        expected = generate_case(list(LAYOUTS).index(layout) + repeat * len(LAYOUTS))
        data, spec = tmp_path / "t.csv", tmp_path / "t.yaml"
        expected.frame.write_csv(data)
        if is_undecided(incomeabc.init(data, spec, force=True).read_bytes()):
            with pytest.raises(incomeabc.InputError, match="remove the #"):
                incomeabc.fit(spec, out=tmp_path / "none")
            matches = [
                is_within_tolerance(outcome.preview, expected)
                for outcome in find_candidates(data, {}).trials
            ]
            incomeabc.init(data, spec, force=True, reading=1 + matches.index(True))
        assert is_fit_accurate(spec, tmp_path / f"run{repeat}", expected)


def is_fit_accurate(spec, out, expected):
    """Return whether the Gini and median match `expected`.

    Four thresholds do not identify the Gini, so an interval that covers it suffices.
    """
    table = incomeabc.fit(spec, out=out, jobs=1).summary(["gini", "median"])
    ginis = table.filter(quantity="gini")["estimate", "lower", "upper"].rows()
    medians = table.filter(quantity="median")["estimate"].to_numpy()
    return (
        ginis
        and all(
            abs(estimate - expected.gini) < 0.03 or low < expected.gini < high
            for estimate, low, high in ginis
        )
        and np.allclose(medians, expected.median, rtol=0.05)
    )


QUINTILES = ["q1", "q2", "q3", "q4", "q5"]


@pytest.mark.parametrize(
    "incorrect_keys",
    [{"mean": QUINTILES[:4]}, {"upper": QUINTILES[:4]}, {"mean": ["c1", "c2", "c3", "c4"]}],
    ids=["the top group dropped", "means as thresholds", "thresholds as means"],
)
def test_accuracy_check_rejects_incorrect_spec(tmp_path, incorrect_keys):
    groups = np.sort(np.random.default_rng(0).lognormal(10, 0.8, 20_000)).reshape(5, -1)
    cuts = {f"c{k}": groups[k, 0] for k in range(1, 5)}
    frame = pl.DataFrame(dict(zip(QUINTILES, groups.mean(axis=1), strict=True)) | cuts)
    frame.write_csv(tmp_path / "t.csv")
    expected = LayoutCase("", frame, compute_gini(groups.ravel()), None, np.median(groups))
    data = {"path": tmp_path / "t.csv"}
    assert is_fit_accurate({"data": data | {"mean": QUINTILES}}, tmp_path / "right", expected)
    assert not is_fit_accurate({"data": data | incorrect_keys}, tmp_path / "wrong", expected)
