"""Array helpers shared by everything that holds run state."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]


class Stateful:
    """Owns run state in public array attributes, so that saving it needs no further code."""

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
                value.restore({key.partition(".")[2]: a for key, a in saved.items() if key.startswith(f"{name}.")})
            elif isinstance(value, Tensor):
                setattr(self, name, torch.from_numpy(saved[name]).to(value.device))
            else:
                setattr(self, name, saved[name])

    def _parts(self) -> dict[str, Any]:
        kinds = (np.ndarray, Tensor, Stateful)
        return {name: value for name, value in vars(self).items() if name[0] != "_" and isinstance(value, kinds)}


def to_host(tensor: Tensor) -> Array:
    """Read a tensor. On a GPU this waits for the device."""
    return tensor.numpy(force=True)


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


def widened_tensor(tensor: Tensor, size: int, used: int) -> Tensor:
    """Copy the first `used` entries of `tensor` (runs, n, d) to a buffer whose other entries are left unwritten."""
    with torch.inference_mode(False):
        wider = tensor.new_empty((len(tensor), size, tensor.shape[2]))
    wider[:, :used] = tensor[:, :used]
    return wider
