"""SplitMix64 (Steele, Lea and Flood 2014) on tensors. Its n-th output is a function of the key and n alone."""

import torch
from torch import Tensor

INCREMENT = 0x9E3779B97F4A7C15
MIXERS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))  # A shift and a multiplier.
LAST_SHIFT = 31


def random_bits(key: Tensor, position: Tensor) -> Tensor:
    """Return the output of each `key` at each `position`. All are int64, whose arithmetic wraps, and they broadcast."""
    # The idle `or` keeps torch's compiler from taking the product of an `arange` for an index, which must not wrap.
    bits = key + (position + 1).bitwise_or_(0) * _signed(INCREMENT)
    for shift, multiplier in MIXERS:
        bits.bitwise_xor_(_shifted(bits, shift)).mul_(_signed(multiplier))
    return bits.bitwise_xor_(_shifted(bits, LAST_SHIFT))


def uniform(key: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    """Return the first `count` numbers in [0, 1) of each `key` (...), as (..., count)."""
    digits = 53 if dtype == torch.float64 else 24
    bits = random_bits(key[..., None], torch.arange(count, device=key.device))
    return _shifted(bits, 64 - digits).to(dtype).mul_(2.0**-digits)


def _shifted(bits: Tensor, shift: int) -> Tensor:
    """Shift to the right as if unsigned."""
    return (bits >> shift).bitwise_and_((1 << 64 - shift) - 1)


def _signed(number: int) -> int:
    return number - 2**64 if number >= 2**63 else number
