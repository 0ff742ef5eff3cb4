"""Array helpers shared by everything that holds run state."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
Names = tuple[str, ...]
_CPU, _INT32 = torch.device("cpu"), np.dtype(np.int32)
_LARGE = 2**20  # Numbers.


class Stateful:
    """Owns run state in public array attributes, so that saving it needs no further code."""

    # With `keep`, rows are dropped and the others renumbered. These name the arrays (runs, ...) that a class adds with
    # numbers of rows: those that it will read again, and those that only say how far it has read.
    holds_rows: Names = ()
    holds_cursors: Names = ()

    def names(self, kind: str) -> set[str]:
        return {name for each in type(self).__mro__ for name in vars(each).get(kind, ())}

    def holders(self) -> Iterator["Stateful"]:
        """Yield itself and all its parts."""
        yield self
        for part in self._parts().values():
            if isinstance(part, Stateful):
                yield from part.holders()

    def state(self) -> dict[str, Array | Tensor]:
        found: dict[str, Array | Tensor] = {}
        for name, value in self._parts().items():
            if isinstance(value, Stateful):
                found |= {f"{name}.{key}": array for key, array in value.state().items()}
            else:
                found[name] = value
        return found

    def restore(self, saved: Mapping[str, Array]) -> None:
        for name, value in self._parts().items():
            if isinstance(value, Stateful):
                value.restore(under(name, saved))
            elif isinstance(value, Tensor):
                setattr(self, name, upload(saved[name], value.device))
            else:
                setattr(self, name, saved[name])

    def _parts(self) -> dict[str, Any]:
        kinds = (np.ndarray, Tensor, Stateful)
        return {name: value for name, value in vars(self).items() if name[0] != "_" and isinstance(value, kinds)}


def under(part: str, state: Mapping[str, Array]) -> dict[str, Array]:
    """Return the arrays of one part of a state, by their names within it."""
    return {name.partition(".")[2]: array for name, array in state.items() if name.startswith(f"{part}.")}


def to_host(tensor: Tensor) -> Array:
    """Read a tensor. On a GPU this waits for the device."""
    return tensor.numpy(force=True)


def to_host_together(tensors: Sequence[Tensor]) -> list[Array]:
    """Read several tensors, as float64, in one wait."""
    if len(tensors) < 2:
        return [to_host(tensor.double()) for tensor in tensors]
    flat = to_host(torch.cat([tensor.double().flatten() for tensor in tensors]))
    ends = itertools.accumulate(tensor.numel() for tensor in tensors)
    return [flat[end - tensor.numel() : end].reshape(tensor.shape) for tensor, end in zip(tensors, ends, strict=True)]


@cache
def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


def handed_to(device: torch.device, array: Array) -> Tensor:
    """Send numbers to the user's device, in the widest dtype that it has."""
    if not has_float64(device) and array.dtype in (np.float64, np.complex128):
        with np.errstate(over="ignore"):
            array = array.astype(np.float32 if array.dtype == np.float64 else np.complex64)
    return upload(array, device)


def upload(array: Array, device: torch.device) -> Tensor:
    """Send an array to a device without waiting for it, which on CUDA takes pinned memory. The CPU shares it."""
    # On Windows, NumPy 1 makes 32-bit integers, which torch refuses as indices.
    tensor = torch.from_numpy(array.astype(np.int64) if array.dtype == _INT32 else array)
    if device == _CPU:
        return tensor
    return (tensor.pin_memory() if device.type == "cuda" else tensor).to(device, non_blocking=True)


def clip(values: Array, low: Array | float, high: Array | float) -> Array:
    """`np.clip`, without the checks that make it several times slower on a few numbers."""
    return np.minimum(np.maximum(values, low), high)


def capacity_for(needed: int, held: int, expected: int) -> int:
    """Return the next size of a buffer.

    Growing holds the old buffer and the new at once. So a buffer doubles only while it is small, and then goes
    straight to the `expected` size: the peak is at most an eighth above that, and a short run never pays for it.
    """
    doubled = max(needed, 2 * held)
    if needed > expected:
        return doubled if held < expected or not expected else max(needed, held + held // 4)
    return doubled if 8 * doubled <= expected else expected


def rank_in_run(run: Array) -> Array:
    """Number the entries of each run from 0, for `run` (points,) in ascending order."""
    return np.arange(len(run)) - run.searchsorted(run)


def widened(array: Array, size: int, fill: float) -> Array:
    """Return `array` (runs, n, ...) with at least `size` entries along its second axis."""
    if array.shape[1] >= size:
        return array
    wider = np.full((len(array), size, *array.shape[2:]), fill, array.dtype)
    wider[:, : array.shape[1]] = array
    return wider


def empty(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return `like.new_empty(shape)`. On Linux, NumPy's large arrays get huge pages, which are much sooner written."""
    if like.device != _CPU or math.prod(shape) < _LARGE:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(shape, np.float64 if like.dtype == torch.float64 else np.float32))


def widened_tensor(tensor: Tensor, size: int, used: int) -> Tensor:
    """Copy the first `used` entries of `tensor` (runs, n, d) to a buffer whose other entries are left unwritten."""
    with torch.inference_mode(False):
        wider = empty(tensor, (len(tensor), size, tensor.shape[2]))
    wider[:, :used] = tensor[:, :used]
    return wider


def synchronize(device: torch.device) -> None:
    """Wait for all streams of a GPU. Each thread has its own current one, so a read alone would wait only for that."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
