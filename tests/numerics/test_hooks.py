import numpy as np
import pytest
from numba import types

from incomeabc.data.types import Groups
from incomeabc.models.compiled_model import SIMULATION_PRECISION
from incomeabc.models.likelihoods.posterior import Posterior
from incomeabc.models.likelihoods.simulator import build_abc_likelihood, build_numpy_simulator
from incomeabc.models.parametric import Model
from incomeabc.models.space import ParameterSpace
from incomeabc.numerics import cache
from incomeabc.numerics.hooks import FLOAT, FLOATS, Hook, evaluate_target
from incomeabc.numerics.jit import inner, kernel

SCALE = Hook(types.none, FLOAT, FLOATS)
call_scale = SCALE.call


@pytest.fixture
def disabled_cache(monkeypatch):
    monkeypatch.setattr(cache, "get_directories", tuple)


@pytest.mark.usefixtures("disabled_cache")
def test_hook_address_is_not_caller_specialization():
    @inner
    def scale(factor, values):
        # Long enough that callers do not inline it.
        for _ in range(2):
            for i in range(values.size):
                values[i] *= factor
            for i in range(values.size):
                values[i] = np.sqrt(values[i] * values[i])

    @kernel
    def scale_directly(first, second):
        scale(2.0, first)
        scale(2.0, second)

    @kernel
    def call_hook(address, factor, values):
        call_scale(address, (factor, values))

    direct, hooked = np.ones(3), np.ones(3)
    scale_directly(direct, direct)
    call_hook(SCALE.get_address(scale), 3.0, hooked)
    assert direct.tolist() == [16.0] * 3
    assert hooked.tolist() == [9.0] * 3


def test_hooked_kernel_error_propagates():
    @inner
    def reject_negative(factor, values):
        if factor < 0:
            raise ValueError("a negative factor")

    @kernel
    def call_hook(address, factor, values):
        call_scale(address, (factor, values))
        values[0] = 5.0

    values = np.ones(1)
    with pytest.raises(ValueError, match="a negative factor"):
        call_hook(SCALE.get_address(reject_negative), -1.0, values)
    assert values[0] == 1.0


def test_python_simulator_error_propagates(monkeypatch):
    def raise_memory_error(*arguments):
        raise MemoryError("no room for the sample")

    monkeypatch.setattr("incomeabc.models.likelihoods.simulator.draw_groups", raise_memory_error)
    model, data = Model("lognormal"), Groups(np.full(2, 0.5), np.array([0.3, 0.7]), 1.0)
    likelihood = build_abc_likelihood(
        data, build_numpy_simulator(model, data.ranks, 100), by_shares=False
    )
    posterior = Posterior(
        ParameterSpace(model, {"mu": 0.0, "sigma": 0.5}), SIMULATION_PRECISION, likelihood
    )
    with pytest.raises(MemoryError, match="no room") as caught:
        evaluate_target(posterior.target, np.empty((1, 0)))
    assert "in raise_memory_error" in caught.value.__notes__[0]
