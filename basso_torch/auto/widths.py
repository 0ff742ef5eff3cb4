"""The widths of finite differences, for every method that takes them: docs/algorithm.md, "Finite differences"."""

import numpy as np

from basso_torch.arrays import Array, Stateful

# A probe that changed nothing is so many times wider next time. So are all after a failure, which may mean roughness,
WIDENING = 30.0
LEVELS = 4  # until they have had so many widths, and begin again.
_SAMPLED = 16, 64  # Probes and outputs, in which the last digit is sought.


class Widths(Stateful):
    """Arrays are (runs, d) or (runs,), and lengths are in widths of the window."""

    def __init__(self, runs: int, dim: int, first: float, widest: float) -> None:
        """`first` is the width before anything is known."""
        self._first = first
        self._widest = widest
        self.floor = np.zeros((runs, dim))  # A narrower probe is lost in the outputs' last digits.
        self.digit = np.zeros(runs)

    def reset(self, runs: Array) -> None:
        self.floor[runs] = self._first

    def of(self, runs: Array, wanted: Array | float, failures: Array) -> Array:
        """Return the `wanted` widths, as far as rounding and the method's `failures` allow them."""
        level = failures[:, None] % LEVELS
        widened = np.maximum(wanted, self._first * (level > 0)) * WIDENING**level
        return np.minimum(np.maximum(widened, self.floor[runs]), self._widest)

    def measure(self, runs: Array, rises: Array) -> Array:
        """Return the last digit of outputs that probes changed by `rises` (runs, q, m)."""
        digit = last_digit(rises)
        self.digit[runs] = np.where(np.isnan(digit), self.digit[runs], digit)
        return self.digit[runs]

    def balance(self, runs: Array, axes: Array, widths: Array, usable: Array, error: Array, curvature: Array) -> None:
        """Take in probes (runs, q) of outputs with an `error` (runs,), and a `curvature` that is 0 if none was seen.

        The errors of rounding and of truncation are equal at the root of their ratio (Gill et al. 1983).
        """
        floor = np.where(curvature > 0, np.sqrt(error[:, None] / curvature), np.inf)
        floor = np.minimum(np.maximum(floor, 1e-15), WIDENING * widths)
        self.floor[runs[usable.nonzero()[0]], axes[usable]] = floor[usable]


def last_digit(rises: Array) -> Array:
    """Return the step, binary or decimal, in which `rises` (runs, q, m) are counted, or NaN if all are 0 or not finite.

    It shows the digits that were lost before a value reached us: to float32, to text, or to an offset.
    """
    probes, outputs = (-(-size // most) for size, most in zip(rises.shape[1:], _SAMPLED, strict=True))
    sample = np.abs(rises[:, ::probes, ::outputs]).reshape(len(rises), -1)
    sample = np.where((sample > 0) & (sample < np.inf), sample, np.nan)
    mantissas, exponents = np.frexp(np.nan_to_num(sample))
    bits = (mantissas * 2.0**53).astype(np.int64)
    binary = np.sort(np.where(bits > 0, np.ldexp(bits & -bits, exponents - 53), np.nan))
    # Half of them are odd multiples of the digit. The very least could be of an output that is itself tiny.
    binary = binary[np.arange(len(rises)), (bits > 0).sum(1) // 4]
    decades = 10.0 ** (np.floor(np.log10(np.fmin.reduce(sample, 1)) + 1e-6)[:, None] - np.arange(3))
    counts = sample[:, None] / decades[..., None]
    whole = ~(np.abs(counts - counts.round()) > 1e-6).any(2)
    return np.fmax(binary, (decades * whole).max(1))
