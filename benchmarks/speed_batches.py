"""Sections of `speed.py`: batches of surveys, and very many small tables."""

import numpy as np
import yaml
from reference_data import HAS_REFERENCE_DATA
from speed_samplers import AUTO, BENCHMARK, SHORT, SIMULATE
from timing import NEEDS_REFERENCE_DATA, SpeedRow

import incomeabc

# Silva (2023): n from Table 1, and a, b/1000, p, q, p_bar, delta and t (%) from Table 2.
WAVES = """\
AT 2005 5146 4.4926 17.4491 0.7689 0.6995 0.6481 0.1394 99.9212
AT 2007 6805 4.2329 17.497 0.8706 0.7848 0.6917 0.1654 99.9987
AT 2011 6182 4.4908 22.5277 0.6266 0.7225 0.6646 0.1145 99.9475
AT 2016 5992 4.1521 23.2533 0.7947 0.76 0.6726 0.2252 99.9989
DE 2005 13078 4.1816 15.6159 0.8099 0.7151 0.5401 0.2318 99.9992
DE 2007 14047 5.1701 17.1657 0.5078 0.4937 0.7639 0.2838 99.999
DE 2011 13473 4.2773 18.1032 0.6265 0.5993 0.7678 0.3997 99.9995
DE 2016 13260 4.3893 20.3698 0.5862 0.5884 0.773 0.3453 99.9995
FR 2005 9745 2.9131 13.4956 1.6066 1.1055 0.6539 0.1383 99.9923
FR 2007 10485 3.9296 15.6607 0.9887 0.8818 0.8525 0.1446 99.9892
FR 2011 11348 4.4173 17.8792 0.8398 0.6043 0.5919 0.0779 99.9853
FR 2016 11446 5.4397 18.4294 0.9048 0.5048 0.5747 0.2963 99.9996
ES 2005 12865 1.6968 11.0949 2.2101 2.3738 0.7627 0.2002 99.9714
ES 2007 12234 1.6921 12.7219 2.2679 2.5442 0.7057 0.1481 99.9733
ES 2011 12993 2.5284 14.8681 1.0773 1.2021 0.8243 0.2938 99.9946
ES 2016 14168 2.5723 17.8008 0.8678 1.4029 0.82 0.1248 99.9909
IT 2005 21874 3.4764 14.038 0.7882 0.7659 0.6818 0.2253 99.9889
IT 2007 20809 2.9708 14.818 0.9931 0.972 0.6871 0.2037 99.9596
IT 2011 19234 4.1234 17.1416 0.5719 0.6735 0.6788 0.1961 99.9985
IT 2016 20966 3.3105 19.1832 0.7476 0.9856 0.5769 0.1915 99.9738"""


def _write_waves(count, path):
    names, units = ("a", "b", "p", "q", "p_bar", "delta", "t"), []
    for country, wave, n, *values in map(str.split, WAVES.splitlines()[:count]):
        parameters = dict(
            zip(names, np.array(values, float) * [1, 1e3, 1, 1, 1, 1, 0.01], strict=True)
        )
        units.append(
            {"key": {"country": country, "wave": wave}, "n": int(n), "parameters": parameters}
        )
    source = yaml.safe_load(SIMULATE.read_text())
    incomeabc.simulate(source | {"simulate": {"units": units}}, path)


def run_batches(bench):
    """Batches"""
    count, path = bench.select_size(20, 2), bench.scratch / "waves.parquet"
    _write_waves(count, path)
    data = [f"data.path={path}", "data.by=[country, wave]"]
    bench.run_fit_command(BENCHMARK, *SHORT)  # compile first, so that no long run is repeated

    def run_fit(overrides, jobs):
        cost, directory = bench.run_fit_command(BENCHMARK, *data, *overrides, jobs=jobs)
        converged = sum(fit.result.converged for fit in incomeabc.load_run(directory).fits)
        return cost.seconds, f"{cost.seconds:.0f} s; {converged} converge"

    published = run_fit(bench.select_size([], SHORT), jobs=2)[1]
    yield SpeedRow(f"{count} country-waves, `abc-am` at the published settings", published)
    (parallel, measured), (serial, _) = run_fit(AUTO, jobs=2), run_fit(AUTO, jobs=1)
    yield SpeedRow(
        "The same with `auto`", measured, f"One worker: {serial / parallel:.2f} times as long"
    )


def run_scale(bench):
    """Very many tables"""
    if not HAS_REFERENCE_DATA:
        yield NEEDS_REFERENCE_DATA
        return
    from scale import TARGETS, collect_metrics, write_tracts

    bench.run_fit_command(write_tracts(2, bench.scratch))
    counts = bench.select_size((10_000, 100_000), (10, 30))
    small, large = (collect_metrics(count, 2, bench.scratch) for count in counts)
    for name, limit in TARGETS.items():
        target = f". Target: {limit:,}" if limit else ""
        digits = 1 if large[name] < 100 else 0
        yield SpeedRow(
            f"{counts[1]:,} tables: {name}",
            f"{large[name]:,.{digits}f}",
            f"{counts[0]:,} tables: {small[name]:,.{digits}f}{target}",
        )
