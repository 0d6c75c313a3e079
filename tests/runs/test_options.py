import joblib
import pytest

from incomeabc.data.types import Dataset, Unit
from incomeabc.errors import InputError
from incomeabc.execution.cpus import count_available_cpus
from incomeabc.execution.options import RunOptions

KEYS = [("AT", "2005"), ("AT", "2016"), ("ES", "2016"), ("NO", "2016")]
DATA = Dataset(("country", "wave"), tuple(Unit({"country": c, "wave": w}, None) for c, w in KEYS))


@pytest.mark.parametrize(
    ("options", "chosen"),
    [
        ({"only": ["country=AT", "country=NO", "wave=2016"]}, [1, 3]),
        ({"only": {"country": ["AT", "ES"], "wave": 2016}}, [1, 2]),
        ({"only": "wave=2016", "shard": "2/2"}, [2]),
        ({"shard": "9/9"}, []),
    ],
)
def test_selection(options, chosen):
    assert RunOptions(**options).select_units(DATA) == [DATA.units[index] for index in chosen]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shard": "0/3"}, "from 1 to N"),
        ({"shard": "4/3"}, "from 1 to N"),
        ({"shard": "/3"}, "from 1 to N"),
        ({"jobs": 0}, "at least 1"),
        ({"scheduler": ""}, "empty"),
        ({"only": ["ES"]}, "COLUMN=VALUE"),
        ({"only": ["contry=ES"]}, "Did you mean 'country'"),
        ({"only": ["country=es"]}, "Did you mean 'ES'"),
        ({"only": ["country=ES", "wave=2005"]}, "together"),
    ],
)
def test_invalid_option_raises_input_error(options, message):
    with pytest.raises(InputError, match=message):
        RunOptions(**options).select_units(DATA)


@pytest.mark.parametrize(
    ("per_task", "on_node", "jobs"), [("3", "8", 3), ("", "8", 8), ("64", "", 16), ("x", "", 16)]
)
def test_default_jobs_respects_slurm_allocation(monkeypatch, per_task, on_node, jobs):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 16)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", per_task)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", on_node)
    assert count_available_cpus() == jobs
