"""One random stream for each run.

The generator is SplitMix64, whose n-th output is a function of the key and n alone. All runs therefore draw in one
array operation, and a run's numbers depend neither on the device nor on its batch mates. Only keys are sent to a
device, which makes the numbers itself.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, rank_in_run, upload
from basso_torch.numerics import splitmix

_INCREMENT = np.uint64(splitmix.INCREMENT)
_MIXERS = [(np.uint64(shift), np.uint64(multiplier)) for shift, multiplier in splitmix.MIXERS]
_FEW = 4096  # On the CPU, NumPy makes so few numbers sooner than torch.


def random_bits(key: Array, position: Array) -> Array:
    bits = key + (position + 1).astype(np.uint64) * _INCREMENT
    for shift, multiplier in _MIXERS:
        bits ^= bits >> shift
        bits *= multiplier
    bits ^= bits >> np.uint64(splitmix.LAST_SHIFT)
    return bits


class Streams(Stateful):
    def __init__(self, keys: Array) -> None:
        self.key = keys  # (runs,) uint64
        self.position = np.zeros(len(keys), np.int64)

    @classmethod
    def from_seeds(cls, seeds: Sequence[int]) -> "Streams":
        return cls(np.concatenate([np.random.SeedSequence(seed).generate_state(1, np.uint64) for seed in seeds]))

    def fork(self, run: Array) -> Array:
        """Return a fresh key for each entry of `run` (points,)."""
        keys = random_bits(self.key[run], self.position[run] + rank_in_run(run))
        self.position += np.bincount(run, minlength=len(self.key))
        return keys

    def uniform(self, run: Array, *shape: int) -> Array:
        """Return numbers in [0, 1) of shape (points, *shape)."""
        bits = random_bits(self.fork(run)[:, None], np.arange(math.prod(shape)))
        bits >>= np.uint64(11)
        return (bits.view(np.int64) * 2.0**-53).reshape(len(run), *shape)

    def uniform_on(self, device: torch.device, run: Array, *shape: int) -> Tensor:
        """Return the numbers of `uniform`, bit for bit, on a device."""
        if device.type == "cpu" and len(run) * math.prod(shape) <= _FEW:
            return torch.from_numpy(self.uniform(run, *shape))
        keys = upload(self.fork(run).view(np.int64), device)
        return splitmix.uniform(keys, math.prod(shape), torch.float64).view(len(run), *shape)
