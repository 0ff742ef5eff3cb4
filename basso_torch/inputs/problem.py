"""Reading a whole problem, for every entry point: its box, its start and its goal."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds

from basso_torch.arrays import Array
from basso_torch.auto.settings import Zoom
from basso_torch.inputs.arguments import brief
from basso_torch.inputs.bounds import refuse
from basso_torch.inputs.domain import Domain, dtype_on
from basso_torch.inputs.goal import Goal
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.parameters import Buffer, Real
from basso_torch.inputs.points import read_points
from basso_torch.inputs.spread import started
from basso_torch.variants import Variant, resolve


def read_problem(given: Mapping[str, Any], runs: int | None = None) -> tuple[Domain, Goal, Variant]:
    """Read the arguments of an entry point, which are `given` by name."""
    variant = resolve(given["variant"])
    box = {name: given[name] for name in ("bounds", "x0", "sigma0", "integrality", "device", "dtype")}
    domain, spread = read_domain(**box, variant=variant, runs=runs)
    return domain, Goal.parse(given, domain, spread), variant


def read_domain(
    bounds: Any,
    x0: Any,
    sigma0: Any,
    integrality: Any,
    device: Any,
    dtype: Any,
    variant: Variant,
    runs: int | None = None,
) -> tuple[Domain, Array | None]:
    """Return the domain, and the first spread as in `Space`."""
    if bounds is None:
        domain = _like(x0, integrality, device, dtype, runs)
    else:
        domain = Domain.parse(bounds, integrality, device, dtype, runs)
    ours = isinstance(variant.proposal, Zoom)
    if not ours or x0 is None:
        fix = "pass x0, about which to search" if ours else "this variant needs a box, so choose variant='auto'"
        low = np.where(domain.open[0], -np.inf, domain.low)
        high = np.where(domain.open[1], np.inf, domain.high)
        refuse(
            low,
            high,
            domain.labels,
            domain.open[0] | domain.open[1],
            f"is not finite; give it two finite bounds, or {fix}",
        )
    return started(domain, read_starts(x0, domain)[:, 0] if ours and x0 is not None else None, sigma0)


def read_starts(x0: Any, domain: Domain) -> Array:
    """Return (runs, starts, variables), in the user's units. In a batch, rows are runs unless there are three axes."""
    runs = len(domain.low)
    stacked = domain.shape is None and getattr(x0, "ndim", 0) == 3
    if stacked and len(x0) != runs:
        raise ValueError(f"x0 has the shape {tuple(x0.shape)}; pass ({runs}, starts, {domain.variables}).")
    points = read_points("x0", x0.reshape(-1, x0.shape[2]) if stacked else x0, domain).points
    if not len(points) or not (runs == 1 or stacked or len(points) in (1, runs)):
        hint = f", one for each run, or an array ({runs}, starts, {domain.variables})" if runs > 1 else " or several"
        raise ValueError(f"x0 has {len(points)} rows; pass one point{hint}.")
    points = np.broadcast_to(points, (max(len(points), runs), domain.variables))
    run = np.arange(runs).repeat(len(points) // runs)
    if domain.layout is None:  # As in SciPy, integer variables are rounded.
        inside = (points >= domain.low[run]) & (points <= domain.high[run])
        points = np.where(domain.integer & inside, points.round().clip(*(end[run] for end in domain.usable)), points)
    domain.check_inside("x0", points, run)
    return points.reshape(runs, -1, domain.variables)


def _like(x0: Any, integrality: Any, device: Any, dtype: Any, runs: int | None) -> Domain:
    """Return a domain without bounds, whose points have the kind, the shape, the dtype and the device of `x0`."""
    if x0 is None:
        raise ValueError("bounds=None needs a start; pass x0, or a (low, high) pair for each variable.")
    parts = list(x0.values()) if isinstance(x0, Mapping) else [x0]
    tensors = [part for part in parts if torch.is_tensor(part)]
    weights = [part for part in tensors if part.is_floating_point()]
    if dtype is None and weights and all(part.dtype == torch.float32 for part in weights):
        dtype = torch.float32
    where = tensors[0].device if tensors else None
    dtype = dtype_on(where, dtype)
    if isinstance(x0, Mapping):
        low = -np.inf if where is None else torch.tensor(-np.inf).to(where)
        space: dict[str, Real | Buffer] = {}
        for name, part in x0.items():
            values = as_array(f"x0[{name!r}]", part)
            if weights and torch.is_tensor(part) and not part.is_floating_point():
                space[name] = Buffer(values, values, dtype=str(part.dtype).removeprefix("torch."))
            else:
                space[name] = Real(low, None, shape=values.shape)
        return Domain.parse(space, integrality, device, dtype, runs)
    shape = as_array("x0", x0).shape
    shape = shape[1:] if len(shape) > 1 and shape[0] == runs else shape
    if not (size := int(np.prod(shape))):
        raise ValueError(f"x0={brief(x0)} is empty; pass a start with a value for each variable.")
    flat = integrality if np.ndim(integrality) < 2 else np.ravel(integrality)
    domain = Domain.parse(
        Bounds(np.full(size, -np.inf), np.inf), flat, where if device is None else device, dtype, runs
    )
    return replace(domain, tensor_device=where, shape=shape if len(shape) > 1 else None)
