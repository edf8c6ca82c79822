"""The least cost over one variable, from a scan and with no starting value."""

from collections.abc import Callable

import numpy as np


def refine_minimum(
    cost: Callable[[np.ndarray], np.ndarray], points: np.ndarray, costs: np.ndarray, halvings: int
) -> float:
    """From sorted `points` with their `costs`: halve the gaps beside the best one this many times,
    and then take the vertex of a parabola. A best point at an end stays there unless it is
    beaten."""
    for _ in range(halvings):
        best = int(np.argmin(costs))
        around = np.clip([best - 1, best, best + 1], 0, len(points) - 1)
        points, costs = points[around], costs[around]
        middles = (points[1:] + points[:-1]) / 2
        points, order = np.unique(np.append(points, middles), return_index=True)
        costs = np.append(costs, cost(middles))[order]
    best = int(np.argmin(costs))
    if best in (0, len(points) - 1):
        return float(points[best])
    (left, right), (rise_left, rise_right) = (
        x[[best - 1, best + 1]] - x[best] for x in (points, costs)
    )
    bend = rise_left * right - rise_right * left
    shift = (rise_left * right**2 - rise_right * left**2) / (2 * bend) if 0 < bend < np.inf else 0
    return float(points[best] + shift)
