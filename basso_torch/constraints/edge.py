"""The edge of a region of which only yes or no is known, as a constraint with a gradient.

Seen from a point inside, Minkowski's gauge is 1 on the edge and grows in proportion along each ray.
"""

from collections.abc import Callable

import numpy as np

from basso_torch.arrays import Array

NEAR = 0.5  # An edge counts if it lies within this share of the ray's length.
OFFSET, BRACKET = 1e-3, 0.1  # Rays differ by this share of their length, and their crossings by at most that.
BISECTIONS = 18


def linearized_edge(allowed: Callable[[Array], bool], inside: Array, point: Array, widths: Array) -> Array:
    """Return the gauge less 1 at `point` (d,), and then its gradients along the variables whose `widths` are not 0.

    Where no edge is near, or it is not smooth, that is a row which always holds.
    """
    ray = (point - inside) * (widths > 0)
    no_edge = np.append(-1.0, np.zeros(len(point)))
    origin = point - ray

    def gauge(direction: Array, low: float, high: float) -> float:
        if not allowed(origin + low * direction) or allowed(origin + high * direction):
            return np.nan
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if allowed(origin + middle * direction) else (low, middle)
        return 1 / low

    here = gauge(ray, 1 - NEAR, 1 + NEAR)
    gradients = np.zeros(len(point))
    steps = OFFSET * widths * np.linalg.norm(ray[widths > 0] / widths[widths > 0])
    for axis in np.flatnonzero(steps):
        if np.isnan(here + gradients.sum()):
            break
        turned = ray + steps[axis] * (np.arange(len(point)) == axis)
        gradients[axis] = (gauge(turned, (1 - BRACKET) / here, (1 + BRACKET) / here) - here) / steps[axis]
    return no_edge if np.isnan(here + gradients.sum()) else np.append(min(here - 1, 0.0), gradients)
