"""Long runs of the published Gibbs sampler."""

import numpy as np
import pytest

from incomeabc.methods.pareto_tail.gibbs import run_gibbs, run_joint_moves
from incomeabc.methods.pareto_tail.grid import build_adaptive_grid
from incomeabc.methods.pareto_tail.posterior import TailOptions
from tests.models import test_pareto_posterior as fast_tests
from tests.models.test_pareto_posterior import (
    PRIOR,
    compute_mc_error,
    run_sampler,
    simulate_records,
)

exact = fast_tests.exact


@pytest.mark.parametrize(
    ("move", "size", "options"),
    [(run_gibbs, 3000, {}), (run_gibbs, 10_000, {"joint": False})],
    ids=["gibbs", "algorithm 2 alone"],
)
def test_draws_match_the_exact_grid_posterior(exact, move, size, options):
    fast_tests.test_draws_match_the_exact_grid_posterior(exact, move, size, options)


@pytest.mark.parametrize("continuous", [False, True])
def test_the_lognormal_steps_and_the_joint_move_agree(continuous):
    grid = build_adaptive_grid(simulate_records(400, None), TailOptions(True, continuous, PRIOR))
    first, second = (
        run_sampler(run_gibbs, grid, 3000, joint=False),
        run_sampler(run_joint_moves, grid, 30_000),
    )
    for name in ("alpha", "h", "log_beta", "mu", "log_sigma"):
        for power in (1, 2):
            gibbs_values, joint_values = (
                (draws[name] - second[name].mean()) ** power for draws in (first, second)
            )
            assert abs(gibbs_values.mean() - joint_values.mean()) < 4 * np.hypot(
                compute_mc_error(gibbs_values), compute_mc_error(joint_values)
            )
