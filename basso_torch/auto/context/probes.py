"""Points that differ from a centre along one axis each."""

import torch
from torch import Tensor

from basso_torch.arrays import empty
from basso_torch.core.space import Box


def axis_probes(box: Box, centre: Tensor, axes: Tensor, offsets: Tensor, least: Tensor) -> Tensor:
    """Return points (runs, q, d), each `offsets` (runs, q) from `centre` (runs, d) along one of `axes` (runs, q).

    Offsets are in widths of the box, and are lengthened to `least` (runs, d). One that would leave goes the other way.
    """
    at = box.to_unit(centre).gather(1, axes)
    offsets = offsets.abs().maximum(least.gather(1, axes)).copysign_(offsets)
    unit = torch.where((at + offsets - 0.5).abs() > 0.5, at - offsets, at + offsets).clamp_(0, 1)
    return along_axes(centre, axes, box.along(axes).from_unit(unit))


def along_axes(centre: Tensor, axes: Tensor, values: Tensor) -> Tensor:
    """Return copies of `centre` (runs, d), the j-th with `values[:, j]` in coordinate `axes[:, j]`."""
    copies = empty(centre, (*axes.shape, centre.shape[1])).copy_(centre[:, None])
    return copies.scatter_(2, axes[..., None], values[..., None])


def offsets_of(box: Box, centre: Tensor, axes: Tensor, probes: Tensor) -> Tensor:
    """Return the offsets (runs, q) that `probes` really have, after rounding."""
    moved = box.along(axes).to_unit(probes.gather(2, axes[..., None])[..., 0])
    return moved - box.to_unit(centre).gather(1, axes)
