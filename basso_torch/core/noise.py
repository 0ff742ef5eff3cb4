"""How large a difference between values at nearly the same point must be, to count as noise."""

import numpy as np
import torch

from basso_torch.arrays import Array
from basso_torch.core.runs import Runs

EVIDENT = 1e-3  # Noise is evident if it is this share of how far typical values lie above the best.
FIRST_VALUES = 60
_FINEST = 1e-7  # The share of those first values' spread below which a difference may be mere rounding.
_FINEST_SINGLE = 1e-4  # In float32 a last digit is so large that a rugged objective could pass for noise.


def evident_noise(state: Runs, runs: Array, original: Array) -> Array:
    """Return the least difference that is noise, near a point that has the `original` score."""
    ledger = state.ledger
    finest = _FINEST if state.space.box.low.dtype == torch.float64 else _FINEST_SINGLE
    spreads = np.array(
        [[_spread(ledger.score[run, :count]) for count in (ledger.size[run], FIRST_VALUES)] for run in runs]
    )
    return np.maximum(EVIDENT * spreads[:, 0], finest * np.maximum(spreads[:, 1], np.abs(original)))


def _spread(scores: Array) -> float:
    finite = scores[np.isfinite(scores)]
    return float(np.median(finite) - finite.min()) if len(finite) else np.inf
