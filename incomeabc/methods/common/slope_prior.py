"""The Gaussian-process prior on a distribution's log slope. Each method has its own constants."""

from typing import Literal

import numpy as np

from incomeabc.numerics.arrays import Floats


def compute_slope_covariance(
    logits: Floats,
    sd: Floats,
    level_loading: Floats,
    *,
    level_sd: float,
    length_scale: float,
    matern_order: Literal[0, 1],
) -> Floats:
    """Return the covariance of level_loading·level + sd·e at the `logits` of the ranks.

    The level is normal with `level_sd`. The process e has unit variance and a Matérn correlation
    of smoothness `matern_order` + 1/2.
    """
    distance = np.sqrt(2 * matern_order + 1) * np.abs(logits[:, None] - logits) / length_scale
    process = np.outer(sd, sd) * (1 + matern_order * distance) * np.exp(-distance)
    return level_sd**2 * np.outer(level_loading, level_loading) + process
