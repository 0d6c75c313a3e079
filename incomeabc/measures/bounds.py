"""Gastwirth's (1972) bounds on the Gini of any distribution consistent with a table."""

import numpy as np

from incomeabc.data.types import Groups
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.numerics.jit import kernel

_MAX_ITERATIONS = 300
_RELAXATION = 1.6  # over-relaxation, which converges in a fifth of the iterations


def compute_gini_lower_bound(groups: Groups) -> float:
    """Return the Gini of the piecewise linear Lorenz curve: no inequality within groups."""
    assert groups.income_share is not None
    lorenz = groups.income_share.cumsum()
    return float(1 - groups.population_share @ (2 * lorenz - groups.income_share))


def compute_gini_upper_bound(groups: Groups) -> float | None:
    """Return the Gini with groups' mass at their edges. None unless means are positive, sorted.

    Unknown thresholds are chosen to maximise the bound (Mehran 1975).
    """
    means, share = groups.means, groups.population_share
    below, above = means[:-1], means[1:]
    if means[0] <= 0 or np.count_nonzero(above < below) or means.size < 2:
        return None
    inner, unknown = (below + above) / 2, np.arange(below.size)
    if groups.upper is not None and groups.overall_mean:
        is_unknown = np.isnan(groups.upper)
        inner = np.where(is_unknown, inner, groups.upper).clip(below, above)
        unknown = unknown[is_unknown]
    edges = np.concatenate([[0.0], inner, [np.inf]])
    _maximize_gini_bound(edges, unknown, means, np.array(share, dtype=float))
    with np.errstate(divide="ignore"):
        spread = 1 / (1 / (means - edges[:-1]) + 1 / (edges[1:] - means))
    return compute_gini_lower_bound(groups) + float(share**2 @ spread / (share @ means))


@kernel
def _maximize_gini_bound(edges: Floats, unknown: Ints, means: Floats, share: Floats) -> None:
    """Update the `unknown` `edges` in place by coordinate ascent. The bound is concave in them."""
    for _ in range(_MAX_ITERATIONS):
        max_change = 0.0
        for k in unknown:
            # The edge at which the marginal effects on groups k and k + 1 cancel.
            gap, epsilon = means[k + 1] - means[k], 1e-9 * means[k + 1]
            inverse_below = 1 / max(means[k] - edges[k], epsilon)
            inverse_above = 1 / max(edges[k + 2] - means[k + 1], epsilon)
            rise = share[k] * (1 + gap * inverse_above) - share[k + 1]
            best = means[k] + rise / (share[k + 1] * inverse_below + share[k] * inverse_above)
            updated = edges[k + 1] + _RELAXATION * (best - edges[k + 1])
            updated = min(max(updated, means[k]), means[k + 1])
            max_change = max(max_change, abs(updated - edges[k + 1]) / means[k + 1])
            edges[k + 1] = updated
        if max_change < 1e-6:
            break
