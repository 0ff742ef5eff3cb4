"""The part of a huge box in which a search works, so that its lengths come from the start and not from the bounds."""

import torch
from torch import Tensor

from basso_torch.state.arrays import Array, to_host
from basso_torch.strategies.zoom.cohort import Cohort

HUGE = 1e4  # A side is huge if it is this many times longer than its variable is large.
REACH = 10.0  # The window then reaches this many times the variable's size each way.


def frame_start(cohort: Cohort, rows: Array) -> None:
    """Put the windows around `rows`, or over the whole box where a row is -1."""
    context, whole = cohort.context, cohort.context.whole[cohort.index]
    if (rows < 0).all() and not context.narrowed[cohort.runs].any():
        return
    low, high = _around(cohort, rows.clip(0))
    low, high = (torch.where(cohort.column(rows < 0), *ends) for ends in ((whole.low, low), (whole.high, high)))
    narrowed = to_host(((low > whole.low) | (high < whole.high)).any(-1))
    if (narrowed | context.narrowed[cohort.runs]).any():
        context.narrowed[cohort.runs] = narrowed
        context.set_window(cohort.runs, low, high)


def outgrown(cohort: Cohort, rows: Array) -> Array:
    """Whether `rows` lie on an edge of the window that is no bound, or are so small that the window is now huge."""
    box, whole, point = cohort.box, cohort.context.whole[cohort.index], cohort.point(rows.clip(0))
    low, high = _around(cohort, rows.clip(0))
    pressed = ((point <= box.low) & (box.low > whole.low)) | ((point >= box.high) & (box.high < whole.high))
    return to_host((pressed | (box.half_width > HUGE / REACH * (high.double() - low))).any(-1)) & (rows >= 0)


def can_be_huge(whole_low: Tensor, whole_high: Tensor) -> bool:
    smallest = torch.zeros_like(whole_low).clamp(whole_low, whole_high)
    return bool((whole_high.double() - whole_low > HUGE * _size(smallest, whole_low, whole_high)).any())


def _around(cohort: Cohort, rows: Array) -> tuple[Tensor, Tensor]:
    whole, point = cohort.context.whole[cohort.index], cohort.point(rows)
    size = _size(point, whole.low, whole.high)
    huge = whole.half_width > HUGE / 2 * size
    low, high = (whole.snap(point + side * REACH * size) for side in (-1, 1))
    return torch.where(huge, low, whole.low), torch.where(huge, high, whole.high)


def _size(point: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """A variable that may be 0 could be near it by chance, so it counts as at least 1."""
    return torch.where((low > 0) | (high < 0), point.abs(), point.abs().clamp_min(1)).double()
