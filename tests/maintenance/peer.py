"""The cost of periodic inspection for a constant rate, straight from its definition."""

import numpy as np
from scipy import special


def tanh_sinh(count):
    grid, step = np.linspace(-3.2, 3.2, count, retstep=True)
    nodes = special.expit(np.pi * np.sinh(grid))
    return nodes, step * np.pi * np.cosh(grid) * nodes * nodes[::-1]


NODES, WEIGHTS = tanh_sinh(101)


def cycle(shape, rate, threshold, interval, level, max_age=np.inf):
    """The mean inspections, chance of failure and downtime, for the shape function `shape`."""
    total, start = np.zeros(3), 0.0
    times, spans = tanh_sinh(101 + 40 * int(shape(interval) ** 0.5))
    while (in_use := special.gammainc(shape(start), rate * level) if start else 1) > 1e-13:
        # Its quantiles spare the rule the density's pole.
        worn = special.gammaincinv(shape(start), in_use * NODES) / rate if start else 0 * NODES
        # NumPy's power of an array may round below that of the same single number.
        growth = np.maximum(shape(start + interval * np.append(times, 1)) - shape(start), 0)
        margins = rate * np.maximum(threshold - worn, 1e-300)
        failed = in_use * special.gammaincc(growth[:, None], margins) @ WEIGHTS
        total += in_use, failed[-1], interval * failed[:-1] @ spans
        start += interval
        if start >= max_age:
            break
    return total


def cost_rate(figures, interval, inspection, preventive, corrective, downtime):
    count, failure, down = figures
    cost = inspection * count + preventive + (corrective - preventive) * failure + downtime * down
    return cost / (interval * count)
