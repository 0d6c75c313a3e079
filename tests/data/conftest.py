import dataclasses

import numpy as np
import pytest

from incomeabc.data.load import load_dataset
from incomeabc.spec.load import load_spec


@pytest.fixture
def load(tmp_path):
    """A function that loads a path, or file content, under the given `data` keys."""

    def load_content(content, sections=None, **keys):
        path = content
        if isinstance(content, str | bytes):
            path = tmp_path / "table.csv"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_dataset(load_spec({"data": {"path": path, **keys}, **(sections or {})}).spec)

    return load_content


@pytest.fixture
def unit(load):
    """Like `load`, but returns the file's only unit."""

    def load_unit(content, **keys):
        (only_unit,) = load(content, **keys).units
        return only_unit

    return load_unit


@pytest.fixture
def bits():
    """A function that converts units to values that are equal only for bit-identical data."""

    def to_comparable(value):
        if isinstance(value, np.ndarray):
            return value.dtype.str, value.shape, value.tobytes()
        if hasattr(value, "units"):
            return [to_comparable(unit) for unit in value.units]
        if hasattr(value, "error"):
            assert value.error is None
            return value.key, to_comparable(value.data), value.values
        if dataclasses.is_dataclass(value):
            return {name: to_comparable(item) for name, item in vars(value).items()}
        return value

    return to_comparable


@pytest.fixture
def gini():
    """A function for the trapezoidal Gini of records or groups in ascending order."""

    def compute_gini(income, weight):
        lorenz = np.append(0, np.cumsum(income * weight)) / (income @ weight)
        return 1 - (lorenz[1:] + lorenz[:-1]) @ weight / weight.sum()

    return compute_gini
