"""Spain 2011 and 2016 at Silva's (2023) published settings, beside the paper's Table 2.

    python benchmarks/spain.py [--seed 1] [--iterations 250000]

It reads public files from the directory INCOMEABC_REFERENCE_DATA.
"""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from reference_data import get_reference_directory

import incomeabc

WAVES = (2008, 2011, 2014, 2016, 2018, 2019)
# Each parameter's factor in Table 2, and its mean and interval there.
FACTORS = {"a": 1, "b": 1e-3, "p": 1, "q": 1, "p_bar": 1, "delta": 1, "t": 100}
TABLE_2 = {
    2011: [
        (2.5284, 2.1636, 2.9317),
        (14.8681, 13.9019, 15.8051),
        (1.0773, 0.8016, 1.3675),
        (1.2021, 0.9435, 1.4661),
        (0.8243, 0.7939, 0.856),
        (0.2938, 0.2314, 0.3629),
        (99.9946, 99.983, 100),
    ],
    2016: [
        (2.5723, 2.2547, 2.9011),
        (17.8008, 16.8279, 18.7658),
        (0.8678, 0.7037, 1.0366),
        (1.4029, 1.1189, 1.6883),
        (0.82, 0.7653, 0.8743),
        (0.1248, 0.0639, 0.191),
        (99.9909, 99.9731, 100),
    ],
}


def build_spain_data_spec(waves: Sequence[int]) -> dict[str, Any]:
    """Return the `data` section for households' equivalised incomes, as defined in the paper."""
    directory = get_reference_directory() / "silc"
    households, registers = (
        [str(directory / f"esudb{wave % 100:02}{part}.csv.gz") for wave in waves] for part in "hd"
    )
    return {
        "path": households,
        "join": {"path": registers, "left_on": ["HB010", "HB030"], "right_on": ["DB010", "DB030"]},
        "by": {"wave": "HB010"},
        "filter": "HY020 / HX240 >= 1",
        "income": "HY020 / HX240",
        "weight": "DB090",
    }


def build_published_spec(iterations: int, seed: int = 1) -> dict[str, Any]:
    """The shipped spec for EU-SILC, with a fifth of the chain as warm-up as in the paper."""
    spec = yaml.safe_load((Path(__file__).parent.parent / "configs/eu_silc.yaml").read_text())
    spec["sampler"] |= {"J": iterations, "J0": iterations // 5}
    data = build_spain_data_spec(list(TABLE_2)) | {"groups": spec["data"]["groups"]}
    return spec | {"data": data, "seed": seed}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--iterations", type=int, default=250_000)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        spec = build_published_spec(args.iterations, args.seed)
        fits = incomeabc.fit(spec, directory, jobs=1, quiet=True).fits
    inside_count = 0
    for fit in fits:
        wave = int(fit.key["wave"])
        estimates = [fit.quantities[name].estimate * factor for name, factor in FACTORS.items()]
        published = [f"{mean:.3f} [{low:.3f}; {high:.3f}]" for mean, low, high in TABLE_2[wave]]
        print(f"| {wave} | {' | '.join(f'{value:.3f}' for value in estimates)} |")
        print(f"| Table 2 | {' | '.join(published)} |")
        inside_count += sum(
            low <= value <= high
            for value, (_, low, high) in zip(estimates, TABLE_2[wave], strict=True)
        )
    print(
        f"{inside_count} of {len(fits) * len(FACTORS)} estimates lie inside the published "
        "intervals."
    )


if __name__ == "__main__":
    main()
