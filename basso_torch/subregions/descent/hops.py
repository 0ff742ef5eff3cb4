"""The sizes of hops and walks, which follow how often descents fall back into the minimum that they left."""

import torch
from torch import Tensor

from basso_torch.numerics.linear_algebra import norm
from basso_torch.subregions.branching import ANYWHERE, HOP, KINDS, REACH, Starts, scatter
from basso_torch.subregions.descent.state import Descents

RETURNED = 0.15  # A descent this near to its parent, as a share of its hop, is falling back into it.
SAME_VALUE = 1e-6  # One that has converged to within this share of the parent's value is at a symmetric copy of it.
RETURNING = 0.2  # The share of the descents that should do so.
GAIN = 0.3  # The change of a size's logarithm, for one descent that misses that share by 1.
ZOOMS = (0.03, 1.5)  # Their range.
WIDENING = 1.3  # Of the reach of uniform starts, each time that descents end.


def first_zooms(local: bool, like: Tensor) -> Tensor:
    """After a start with a spread, uniform starts lie near it at first, and go further each time."""
    uniform = torch.arange(len(KINDS), device=like.device) == ANYWHERE
    return like.new_ones(*like.shape, len(KINDS)).masked_fill(uniform, scatter(local) / REACH if local else 1.0)


def has_returned(state: Descents) -> Tensor:
    return (state.value >= state.parent_value) & (norm(state.x - state.parent)[..., 0] < RETURNED * state.hop)


def adapted(state: Descents, ended: Tensor) -> Tensor:
    """Return the zooms after the descents that have `ended`, by the rule of Robbins and Monro (1951)."""
    copy = (state.value - state.parent_value).abs() <= SAME_VALUE * state.parent_value.abs()
    counted = ended & (state.parent_value < torch.inf) & (state.value < torch.inf)
    kinds = (state.kind[..., None] == torch.arange(len(KINDS), device=ended.device)) & counted[..., None]
    returned = (kinds & (has_returned(state) | copy)[..., None]).sum(1, keepdim=True)
    count = kinds.sum(1, keepdim=True).to(state.zooms.dtype)
    zooms = (state.zooms * (GAIN * (returned - RETURNING * count) / count.clamp_min(1).sqrt()).exp()).clamp(*ZOOMS)
    widened = torch.where(ended.any(1)[:, None, None], (WIDENING * state.zooms).clamp_max(1), state.zooms)
    return torch.where(torch.arange(len(KINDS), device=ended.device) == ANYWHERE, widened, zooms)


def zoomed(starts: Starts, zooms: Tensor) -> Starts:
    """Move the starts nearer to their parents, or further."""
    uniform = starts.parent_value == torch.inf
    zoom = zooms.gather(-1, starts.kind.masked_fill(uniform, ANYWHERE)[..., None])[..., 0]
    zoom = torch.where(uniform | (starts.kind >= HOP), zoom, 1.0)
    size = torch.where(uniform, starts.size, starts.size * zoom)
    return starts._replace(x=starts.parent.lerp(starts.x, zoom[..., None]), size=size)
