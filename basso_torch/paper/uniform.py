"""Proposal A."""

from torch import Tensor

from basso_torch.core.protocols import Draws


def uniform(draws: Draws) -> Tensor:
    """Propose a uniform point of the subregion."""
    return draws.box.from_unit(draws.uniform(draws.x.shape[-1]))
