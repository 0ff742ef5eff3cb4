"""Proposal B."""

import torch
from torch import Tensor

from basso_torch.strategies.protocols import Draws

MAX_POINTS = 512  # A fit is cubic in its points, so a fuller subregion is modelled by its lowest ones.
_CANDIDATES = 128


def expected_improvement(draws: Draws) -> Tensor:
    """Propose the point that maximizes a Gaussian process's expected improvement on the subregion's best value."""
    from basso_torch.models.gp import PaddedGP, maximize_improvement

    x, y, seen = draws.box[:, None].to_unit(draws.x), draws.y, draws.seen
    if y.shape[1] > MAX_POINTS:
        lowest = y.masked_fill(~seen, torch.inf).topk(MAX_POINTS, largest=False).indices
        x, y, seen = x.take_along_dim(lowest[..., None], 1), y.gather(1, lowest), seen.gather(1, lowest)
    # In many dimensions no uniform point is near the data, so half of the candidates are drawn toward the best one.
    pull = torch.linspace(-1, 1, _CANDIDATES, dtype=x.dtype, device=x.device).clamp(0, 0.98)[:, None]
    candidates = torch.lerp(draws.uniform(_CANDIDATES, x.shape[-1]), draws.box.to_unit(draws.best)[:, None], pull)
    return draws.box.from_unit(maximize_improvement(PaddedGP(x, y, seen).fit(), candidates))
