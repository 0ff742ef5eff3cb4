"""All of space is folded smoothly into the box, so that a local model needs to know nothing of bounds.

Space is mirrored a margin beyond each bound, and a parabola joins the two sides, as in pycma's box transformation. A
minimum on a bound is then an ordinary smooth one. An open side is never folded.
"""

from typing import NamedTuple

import torch
from torch import Tensor

SPREAD = 0.1  # The first spread, in the search's coordinates. By default, these are then widths of the box.
MARGIN = 0.03  # A wider one bends the objective far from the bounds, and a narrower one is a kink to the pairs.
FAR = 1e15  # It stands for an open side. Sums of its squares are still float32.


class Folding(NamedTuple):
    """Away from the bounds, a point is origin + scale * u. Each field is (runs, 1, d)."""

    origin: Tensor
    scale: Tensor
    low: Tensor  # The bounds, in u.
    high: Tensor


def folding(low: Tensor, high: Tensor, origin: Tensor, spread: Tensor) -> Folding:
    """Return the coordinates in which `spread` about `origin` is SPREAD about 0. All are (runs, d)."""
    largest = torch.finfo(spread.dtype).max
    scale = (spread.minimum(high / 2 - low / 2) / SPREAD).clamp_max(largest)
    # Halves, since a difference could overflow. A fixed variable has the scale 0, and needs no bounds.
    below = ((low / 2 - origin / 2) / scale * 2).nan_to_num(-FAR).clamp_min(-FAR)
    above = ((high / 2 - origin / 2) / scale * 2).nan_to_num(FAR).clamp_max(FAR)
    return Folding(origin[:, None], scale[:, None], below[:, None], above[:, None])


def scaled(box: Folding, points: Tensor) -> Tensor:
    """Return u for `points` (runs, n, d) of the box, without any folding."""
    return ((points / 2 - box.origin / 2) / box.scale * 2).nan_to_num(0.0).clamp(box.low, box.high)


def unscaled(box: Folding, u: Tensor) -> Tensor:
    """Invert `scaled`."""
    return box.origin.addcmul(box.scale, u)


def mirrored(box: Folding, u: Tensor) -> Tensor:
    """Return the image of `u` (runs, n, d) between the mirrors. One that lies there already keeps all its digits."""
    low = box.low - MARGIN
    high = box.high + MARGIN
    period = 2 * (high - low)
    u = (u - (low + high) / 2).div_(period).round_().mul_(-period).add_(u)
    return u.lerp_(u.clamp(low, high), 2.0)


def to_points(box: Folding, u: Tensor) -> Tensor:
    """Return the points (runs, n, d) for `u`. Rounding may leave them a last digit outside the box."""
    u = mirrored(box, u)
    bent = u.clamp(box.low + MARGIN, box.high - MARGIN).sub_(u)
    return u.addcmul_(bent, bent.abs(), value=1 / (4 * MARGIN)).mul_(box.scale).add_(box.origin)


def from_points(box: Folding, points: Tensor) -> Tensor:
    """Invert `to_points`, for points (runs, n, d) of the box."""
    u = scaled(box, points)
    near_low = box.low - MARGIN + (4 * MARGIN * (u - box.low)).sqrt()
    near_high = box.high + MARGIN - (4 * MARGIN * (box.high - u)).sqrt()
    return torch.where(u < box.low + MARGIN, near_low, torch.where(u > box.high - MARGIN, near_high, u))


def nearest_image(box: Folding, u: Tensor, near: Tensor) -> Tensor:
    """Return the image of `u` that is nearest to `near`. Both are (runs, n, d)."""
    period = 2 * (box.high - box.low + 2 * MARGIN)
    images = torch.stack([u, 2 * (box.low - MARGIN) - u, 2 * (box.high + MARGIN) - u])
    images = images + period * ((near - images) / period).round()
    return images.gather(0, (images - near).abs().argmin(0, keepdim=True))[0]
