"""Proposal C."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from basso_torch.models.cross_validation import cross_validate
from basso_torch.models.quadratic import QuadraticLasso, SparseQuadratic
from basso_torch.models.trust_region import minimize_quadratic
from basso_torch.strategies.protocols import Draws

Start = Literal["best", "centre", "uniform"]
CROSS_VALIDATE_ABOVE = 50


@dataclass(frozen=True)
class LassoQuadratic:
    """Propose the minimizer of a full quadratic, fitted to the subregion by the lasso.

    `start` is where the minimizer starts. It decides every coordinate that the sparse model ignores.
    """

    start: Start = "best"

    def __post_init__(self) -> None:
        if self.start not in get_args(Start):
            raise ValueError(f"start={self.start!r} is not known; choose one of {get_args(Start)}.")

    @torch.inference_mode()
    def __call__(self, draws: Draws) -> Tensor:
        x, y, seen = draws.x, draws.y, draws.seen
        penalty = torch.ones_like(y[:, 0])
        if len(full := np.flatnonzero(draws.count > CROSS_VALIDATE_ABOVE)):
            index = torch.from_numpy(full).to(y.device)
            penalty[index] = cross_validate(x[index], y[index], seen[index])
        model = QuadraticLasso(x, y, seen).fit(penalty, _recall(draws))
        # A fit has fewer terms than points, so it can be kept as one term beside each observation.
        draws.notes.copy_(
            pad(torch.stack([model.terms, model.coefficients], -1), (0, 0, 0, y.shape[1] - model.terms.shape[1]))
        )

        low, high = draws.box.low.double(), draws.box.high.double()
        if self.start == "best":
            start = draws.best.clamp(low, high)
        elif self.start == "centre":
            start = low / 2 + high / 2
        else:
            start = draws.box.from_unit(draws.uniform(x.shape[-1])).double()
        return minimize_quadratic(model[draws.owner], low, high, start)


def _recall(draws: Draws) -> SparseQuadratic:
    """Return what is left of the subregion's last fit, as a warm start."""
    terms, coefficients = (draws.notes * draws.seen[..., None]).unbind(-1)
    terms, order = terms.long().sort(dim=-1, stable=True)
    distinct = terms != pad(terms, (1, -1))
    return SparseQuadratic(terms * distinct, coefficients.gather(-1, order) * distinct, draws.y[:, 0])
