"""How far to probe along each axis, by that variable's own effect on the residuals."""

import numpy as np

from basso_torch.arrays import Array, Stateful

LINEAR = 1e-3  # A probe should change the residuals by at most this share of their size.
UNSEEN = 30.0  # A probe that changed nothing is so many times wider next time.
FIRST_FLOOR = 3e-8  # Near the root of float64's last digit.


class Widths(Stateful):
    """Arrays are (runs, d), in widths of the window."""

    def __init__(self, runs: int, dim: int) -> None:
        self.floor = np.zeros((runs, dim))  # A narrower probe is lost in the residuals' last digits.
        self.ceiling = np.zeros((runs, dim))  # A wider one may feel their curvature.
        self.largest = np.zeros(runs)  # The largest residual of this search.
        self.digit = np.zeros(runs)

    def reset(self, runs: Array) -> None:
        self.floor[runs] = FIRST_FLOOR
        self.ceiling[runs] = np.inf
        self.largest[runs] = 0

    def of(self, runs: Array, wanted: Array) -> Array:
        return np.maximum(np.minimum(wanted[:, None], self.ceiling[runs]), self.floor[runs])

    def learn(
        self, runs: Array, axes: Array, widths: Array, residuals: Array, rises: Array, usable: Array, noise: Array
    ) -> None:
        """Take in probes (runs, q) that changed the `residuals` (runs, m) by `rises` (runs, q, m).

        The `noise` (runs,) of a residual hides a probe as its last digit does.
        """
        rises = np.abs(np.where(usable[..., None], rises, 0.0))
        size = np.abs(residuals).max(1)
        self.largest[runs] = np.fmax(self.largest[runs], size)
        self.digit[runs] = digit = np.where(rises.any((1, 2)), _last_digit(rises), self.digit[runs])
        digit = np.maximum(digit, noise)
        # Rounding and curvature balance at the geometric mean of the digit and the signal (Gill et al. 1983).
        signal = np.maximum(size, np.minimum(1e14 * digit, self.largest[runs]))
        effects = rises.max(2) / widths
        floor = np.where(effects > 0, np.sqrt(digit * signal)[:, None] / effects, UNSEEN * widths)
        local, place = usable.nonzero()
        cells = runs[local], axes[usable]
        self.floor[cells] = floor[local, place].clip(1e-15, UNSEEN * widths[local, place])
        self.ceiling[cells] = np.nan_to_num(LINEAR * size[:, None] / effects, nan=np.inf)[local, place]


def _last_digit(rises: Array) -> Array:
    """Return the step, binary or decimal, in which the largest `rises` (runs, q, m) of each run are counted."""
    sample = np.sort(rises[:, :: -(-rises.shape[1] // 16), :: -(-rises.shape[2] // 64)].reshape(len(rises), -1))
    sample = np.where(sample > 0, sample, np.nan)
    mantissas, exponents = np.frexp(np.nan_to_num(sample))
    bits = (mantissas * 2.0**53).astype(np.int64)
    binary = np.sort(np.where(bits > 0, np.ldexp(bits & -bits, exponents - 53), np.nan))
    binary = binary[np.arange(len(rises)), (bits > 0).sum(1) // 2]
    decades = 10.0 ** (np.floor(np.log10(np.fmin.reduce(sample, 1)) + 1e-6)[:, None] - np.arange(3))
    counts = sample[:, None] / decades[..., None]
    whole = ~(np.abs(counts - counts.round()) > 1e-6).any(2)
    return np.nan_to_num(np.fmax(binary, (decades * whole).max(1)))
