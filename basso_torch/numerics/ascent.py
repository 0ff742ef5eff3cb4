"""Gradient ascent for many independent problems at once, inside bounds."""

from collections.abc import Callable

import torch
from torch import Tensor

# From points (..., k) and whether the gradient is wanted, to the values (...) and that gradient.
Objective = Callable[[Tensor, bool], tuple[Tensor, Tensor | None]]
Bound = Tensor | float


def differentiated(function: Callable[[Tensor], Tensor]) -> Objective:
    def objective(point: Tensor, wanted: bool) -> tuple[Tensor, Tensor | None]:
        with torch.set_grad_enabled(wanted):
            variable = point.detach().requires_grad_()
            value = function(variable)
            return value.detach(), torch.autograd.grad(value, variable, torch.ones_like(value))[0] if wanted else None

    return objective


def rprop(
    objective: Objective, start: Tensor, low: Bound, high: Bound, step: float, steps: int
) -> tuple[list[Tensor], list[Tensor]]:
    """Return the points that Rprop (Riedmiller and Braun 1993) visits, and the values of all but the last.

    It adapts a stride for each coordinate from the signs of the gradient. It needs no line search and never reads a
    value on the host, and a problem whose objective fails keeps its start without disturbing the others.
    """
    points = [start]
    values = []
    stride = torch.full_like(start, step)
    last_half_sign = torch.zeros_like(start)
    for _ in range(steps):
        value, gradient = objective(points[-1], True)
        assert gradient is not None
        values.append(value)
        sign = gradient.nan_to_num(0.0).sign_()
        # A stride grows by a fifth while its sign holds, and halves when that turns.
        stride.addcmul_(stride, last_half_sign.mul_(sign).clamp_max_(0.2))
        points.append(points[-1].addcmul(stride, sign).clamp_(low, high))  # type: ignore[arg-type]
        last_half_sign = sign.div_(2)
    return points, values


def climb(objective: Objective, start: Tensor, low: Bound, high: Bound, step: float, steps: int) -> Tensor:
    """Return the highest point of each path of `rprop`."""
    points, values = rprop(objective, start, low, high, step, steps)
    values.append(objective(points[-1], False)[0])
    best = torch.stack(values).nan_to_num_(-torch.inf).argmax(0)
    return torch.stack(points).take_along_dim(best[None, ..., None], 0)[0]
