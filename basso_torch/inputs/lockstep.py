"""Reading what a `BatchOptimizer` is given."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import upload
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.limits import check_size
from basso_torch.inputs.problem import read_domain, read_starts
from basso_torch.inputs.resources import bytes_of_round, free_memory
from basso_torch.subregions.folding import SPREAD
from basso_torch.subregions.quadratic.design import others_in
from basso_torch.variants import VARIANTS

_COPIES = 16  # Of a round's points and of the frames, at the peak of a round.


class Lockstep(NamedTuple):
    """Tensors are (runs, d)."""

    low: Tensor
    high: Tensor
    start: Tensor
    spread: Tensor
    local: bool  # The spread is the user's or the start's, and not the box's.


def read_lockstep(
    bounds: Any, x0: Any, sigma0: Any, device: Any, dtype: Any, runs: int, width: int, jac: bool
) -> Lockstep:
    check_size("runs", runs, "runs")
    tensors = [each for each in (bounds, x0) if isinstance(each, Tensor)]
    if device is None and tensors:
        device = tensors[0].device
    if dtype is None:
        dtype = next((each.dtype for each in tensors if each.is_floating_point()), None)
    domain, spread = read_domain(bounds, x0, sigma0, None, device, dtype, VARIANTS["auto"], runs)
    if domain.layout is not None or domain.shape is not None:
        name, given = ("x0", x0) if bounds is None else ("bounds", bounds)
        raise ValueError(
            f"{name}={brief(given)} does not describe vectors of real numbers, which are all that a BatchOptimizer "
            "takes; pass plain bounds or an x0 of shape (runs, d), or use minimize_batch."
        )
    dim = domain.variables
    needed: float = _COPIES * domain.dtype.itemsize * runs * dim * (width + (1 + others_in(dim, width)) * dim)
    if jac:
        needed = runs * bytes_of_round(width, dim, gradients=True)
    if needed > 1e7 and needed > (available := free_memory(domain.device)):
        raise MemoryError(
            f"runs={runs} with batch_size={width} in {dim} dimensions need about {needed / 1e9:,.1f} GB of memory, and "
            f"{domain.device} has {available / 1e9:.1f} GB free. Lower runs or batch_size."
        )
    low, high = domain.usable
    starts = (low / 2 + high / 2)[:, None] if x0 is None else read_starts(x0, domain)
    if starts.shape[1] > 1:
        raise ValueError(f"x0 has {starts.shape[1]} starts for each run; a BatchOptimizer takes one.")
    start = starts[:, 0].clip(low, high)
    spreads = 2 * SPREAD * domain.half_widths
    if spread is not None:
        spreads[:, domain.searched] = spread
    arrays = (np.ascontiguousarray(each, low.dtype) for each in (low, high, start, spreads))
    lows, highs, firsts, sigmas = (upload(each, domain.device) for each in arrays)
    return Lockstep(lows, highs, firsts, sigmas, spread is not None)


def check_tensor(
    name: str, value: Any, shapes: list[tuple[int, ...]], dtype: torch.dtype, device: torch.device
) -> None:
    """Look only at what the host knows of a tensor, so that nothing waits and a round still compiles."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} is a {type(value).__name__}; pass a tensor of shape {shapes[0]}.")
    if tuple(value.shape) not in shapes:
        raise ValueError(f"{name} has the shape {tuple(value.shape)}; pass {' or '.join(map(str, shapes))}.")
    if value.dtype != dtype:
        raise ValueError(f"{name} has the dtype {value.dtype}; pass {name}.to({dtype}).")
    if value.device != device:
        raise ValueError(f"{name} is on the device {value.device}, and the search on {device}; move either with .to().")
