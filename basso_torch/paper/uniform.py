"""Proposal A."""

from torch import Tensor

from basso_torch.core.protocols import Draws


def uniform(draws: Draws) -> Tensor:
    """The paper's proposal A: a uniform point of the subregion.

    Args:
        draws: The drawn subregions, with their observations.

    Returns:
        A point for each, (subregions, d).

    Examples:
        >>> import basso_torch as bt
        >>> bt.minimize(sum, [(0, 1)] * 2, 20, variant=bt.Variant(bt.uniform), seed=0).nfev
        20
    """
    return draws.box.from_unit(draws.uniform(draws.x.shape[-1]))
