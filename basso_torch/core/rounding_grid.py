"""The steps in which a user's apparatus sets each variable, as guessed from the points that were told."""

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array, Stateful, to_host
from basso_torch.core.space import Space

_UNIT = 10.0**6  # Steps are whole numbers of millionths, so that their greatest common divisor is exact.
_FINE = -1.0
_FEWEST_SETTINGS = 10  # A guess that leaves a variable fewer than this is taken for chance, and divided by ten.


class RoundingGrid(Stateful):
    """Proposals that would round to a point already told are avoided. They are not rounded: the guess may be wrong."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.step = np.zeros(space.dim)  # In millionths; 0 while unknown, and negative once a value had more digits.

    @property
    def coarse(self) -> bool:
        return self.step.max() > 0

    def observe(self, points: Array, as_asked: bool) -> None:
        """Take in told `points` (q, d). Round numbers that were asked for, such as a start, suggest no dial."""
        with np.errstate(over="ignore", invalid="ignore"):
            counts = np.round(points * _UNIT)
            whole = ((counts / _UNIT == points) & (np.abs(counts) < 2**52)).all(0) & (self.step >= 0)
        divisor = np.gcd.reduce(np.where(whole, np.vstack([counts, self.step]), 0).astype(np.int64))
        self.step = np.where(whole, divisor * ((self.step > 0) | (not as_asked)), _FINE).astype(float)

    def rounded(self, points: Tensor) -> Tensor:
        """Return `points` (points, d) of the one run as the user would set them."""
        box = self._space.box
        values = to_host(points.double())
        widest = 2 * to_host(self._space.first_region.half_width)[0] * (_UNIT / _FEWEST_SETTINGS)
        step = np.where(self.step > 0, self.step, 1.0)
        step = np.where(step > widest, np.gcd(step.astype(np.int64), _power_of_ten_below(widest)), step)
        return box.snap(
            self._space.tensor(np.where(self.step > 0, np.round(values * _UNIT / step) * step / _UNIT, values))
        )


def _power_of_ten_below(values: Array) -> Array:
    return 10 ** np.log10(values).clip(0, 15).astype(np.int64)
