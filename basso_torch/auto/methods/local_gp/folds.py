"""Undoing an absolute value: the signs under which some sizes are the smoothest function of their points.

An equality is often written as |h(x)| − ε ≤ 0. Its kink lies just where a search has to stay, and h has none.
"""

import numpy as np
from numpy.typing import NDArray

BEAM = 64  # Sequences of signs that are followed at once (Anderson and Mohan 1984).
SMOOTHER = 0.1  # Signs count if they leave at most this share of the variance that all positive ones need.


def unfolding_signs(factor: NDArray[np.float64], sizes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return signs (n,), the first positive, for `sizes` (n,) whose prior covariance has the Cholesky `factor`."""
    count = len(sizes)
    # The first sequence stays positive.
    signs = np.ones((1, count))
    surprises = np.zeros((1, count))
    surprises[:, 0] = sizes[0] / factor[0, 0]
    for place in range(1, count):
        signs = np.repeat(signs, 2, 0)
        surprises = np.repeat(surprises, 2, 0)
        signs[1::2, place] = -1
        expected = surprises[:, :place] @ factor[place, :place]
        surprises[:, place] = (signs[:, place] * sizes[place] - expected) / factor[place, place]
        kept = np.append(0, 1 + np.square(surprises[1:]).sum(1).argsort()[:BEAM])
        signs = signs[kept]
        surprises = surprises[kept]
    energies = np.square(surprises).sum(1)
    return signs[1] if count > 1 and energies[1] < SMOOTHER * energies[0] else signs[0]
