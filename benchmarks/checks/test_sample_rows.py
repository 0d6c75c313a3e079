"""Errors of the sample's rows against repeated samples."""

import numpy as np
import pytest

from incomeabc.data.types import Microdata, Unit
from incomeabc.spec.root import Spec
from tests.methods.test_sample_rows import compute_sample_rows


def test_step_measure_errors_match_sd_over_samples():
    rng, samples, names = np.random.default_rng(4), 400, ("median", "p90_p10", "arpr")
    rows = []
    for _ in range(samples):
        records = Microdata(np.sort(rng.lognormal(9, 0.7, 2000)), rng.uniform(1, 4, 2000))
        rows.append(compute_sample_rows(Spec(), Unit({}, records)))
    for name in names:
        spread = np.std([row[name].estimate for row in rows])
        error = np.sqrt(np.mean([row[name].sd ** 2 for row in rows]))
        assert error / spread == pytest.approx(1, abs=3.5 / np.sqrt(2 * samples)), name
