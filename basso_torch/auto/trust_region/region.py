"""The radius and the ratio test (Nocedal and Wright 2006, algorithm 4.1)."""

import numpy as np

from basso_torch.arrays import Array, Stateful, clip
from basso_torch.auto.parameters import FAIR_SHRINK, GOOD, GROW, POOR, RATIO_MEMORY, SHRINK, SHRINK_INSIDE


class TrustRegion(Stateful):
    def __init__(self, runs: int) -> None:
        self.radius = np.ones(runs)  # In the method's lengths.
        self.hits = np.zeros(runs)  # The recent step ratio, between 0 and 1.

    def reset(self, runs: Array, radius: Array) -> None:
        self.radius[runs] = radius
        self.hits[runs] = 0.5

    def judge(self, runs: Array, ratio: Array, length: Array, pace: Array | float) -> Array:
        """Return the factor on the radius after steps of `length` radii. A `ratio` of NaN says nothing.

        A `pace` under 1 slows the shrinking.
        """
        judged = ~np.isnan(ratio)
        good = clip(GROW * length, 1 / GROW, GROW)
        fair = clip(GROW * length, FAIR_SHRINK, 1.0)
        poor = np.where(length > 0.5, SHRINK, SHRINK_INSIDE)
        factor = np.select([~judged, ratio > GOOD, ratio > POOR * (pace == 1)], [1.0, good, fair], poor)
        self.hits[runs] += RATIO_MEMORY * judged * (clip(np.nan_to_num(ratio), 0.0, 1.0) - self.hits[runs])
        return np.where(factor < 1, factor**pace, factor)

    def resize(self, runs: Array, factor: Array | float, least: Array | float) -> None:
        self.radius[runs] = np.maximum(self.radius[runs] * factor, least)
