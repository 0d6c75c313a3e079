"""Silva's (2023) Table 2 for Spain, from the public files, at the paper's settings."""

import pytest

import incomeabc
from benchmarks.spain import FACTORS, TABLE_2, build_published_spec


@pytest.mark.usefixtures("reference_data")
def test_spain_2011_and_2016_match_the_published_table(tmp_path):
    """Uses 40% of the published chain length.

    Mixing is slow, so a mean may fall just outside the published interval.
    """
    excesses = []
    for fit in incomeabc.fit(build_published_spec(100_000), tmp_path, jobs=1, quiet=True).fits:
        published = TABLE_2[int(fit.key["wave"])]
        for (name, factor), (_, low, high) in zip(FACTORS.items(), published, strict=True):
            estimate = fit.quantities[name].estimate * factor
            excesses.append(max(low - estimate, estimate - high, 0) / (high - low))
    assert excesses.count(0) >= 12 and len(excesses) == 14
    assert max(excesses) < 0.25
