"""Gradient ascent for many independent problems at once, inside bounds."""

from collections.abc import Callable

import torch
from torch import Tensor


def ascend(
    objective: Callable[[Tensor], Tensor],
    start: Tensor,
    low: Tensor | float,
    high: Tensor | float,
    step: float,
    steps: int,
) -> tuple[Tensor, Tensor]:
    """Return the best points (..., k) that Rprop finds from `start`, and their values (...).

    Rprop adapts a step for each coordinate from the signs of its slopes. It needs no line search and never reads a
    value on the host, and a problem whose objective fails keeps its start without disturbing the others.
    """

    def with_slope(point: Tensor, wanted: bool) -> tuple[Tensor, Tensor | None]:
        with torch.set_grad_enabled(wanted):
            variable = point.detach().requires_grad_()
            value = objective(variable)
            return value.detach(), torch.autograd.grad(value.sum(), variable)[0] if wanted else None

    return climb(with_slope, start, low, high, step, steps)


def climb(
    objective: Callable[[Tensor, bool], tuple[Tensor, Tensor | None]],
    start: Tensor,
    low: Tensor | float,
    high: Tensor | float,
    step: float,
    steps: int,
) -> tuple[Tensor, Tensor]:
    """`ascend`, for an objective that returns its own slope when that is wanted."""
    point, stride, last_sign = start, torch.full_like(start, step), torch.zeros_like(start)
    best, highest = start, torch.full_like(start[..., 0], -torch.inf)
    for remaining in reversed(range(steps + 1)):
        value, slope = objective(point, remaining > 0)
        better = value > highest
        best, highest = torch.where(better[..., None], point, best), torch.where(better, value, highest)
        if slope is None:
            break
        sign = slope.nan_to_num(0.0).sign()
        agreement = sign * last_sign
        stride = torch.where(agreement < 0, stride / 2, torch.where(agreement > 0, stride * 1.2, stride))
        point, last_sign = (point + stride * sign).clamp(low, high), sign  # type: ignore[arg-type]
    return best, highest
