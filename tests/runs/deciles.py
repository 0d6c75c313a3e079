"""A real `abc-am` batch on the PovcalNet deciles, short enough for tests."""

from pathlib import Path

import yaml

DECILES = Path(__file__).parents[2] / "data_samples" / "povcalnet_deciles.csv"
SPEC = {
    "name": "deciles",
    "data": {"path": str(DECILES), "by": "country", "mean": ["mean1", "...", "mean10"], "n": "n"},
    "sampler": {"method": "abc-am", "tau": 5, "M": 2, "J": 1000, "J0": 500, "chains": 2},
}


def write_spec(directory, **sections):
    path = directory / "deciles.yaml"
    path.write_text(yaml.safe_dump(SPEC | sections))
    return path
