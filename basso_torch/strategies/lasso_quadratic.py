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
from basso_torch.state.arrays import to_host
from basso_torch.strategies.protocols import Draws

Start = Literal["best", "centre", "uniform"]
CROSS_VALIDATE_ABOVE = 50


@dataclass(frozen=True)
class LassoQuadratic:
    """Propose the minimizer of a full quadratic, fitted to the subregion by the lasso.

    `start` is where the minimizer starts. It decides every coordinate that the sparse model ignores.
    Cross-validation costs fifty fits, so its λ is kept until the subregion's points have changed in number by more
    than the share `revalidate`. At 0, every fit is cross-validated.
    """

    start: Start = "centre"
    revalidate: float = 0.1

    def __post_init__(self) -> None:
        if self.start not in get_args(Start):
            raise ValueError(f"start={self.start!r} is not known; choose one of {get_args(Start)}.")
        if not 0 <= self.revalidate < 1:
            raise ValueError(f"revalidate={self.revalidate!r} is not a share; pass a number from 0 up to 1.")

    @torch.inference_mode()
    def __call__(self, draws: Draws) -> Tensor:
        x = draws.x
        model = QuadraticLasso(x, draws.y, draws.seen).fit(self._penalty(draws), _recall(draws))
        # A fit has fewer terms than points, so it can be kept as one term beside each observation.
        draws.notes[..., :2] = 0
        draws.notes[:, : model.terms.shape[1], :2] = torch.stack([model.terms, model.coefficients], -1)

        low, high = draws.box.low.double(), draws.box.high.double()
        if self.start == "best":
            start = draws.best.clamp(low, high)
        elif self.start == "centre":
            start = low / 2 + high / 2
        else:
            start = draws.box.from_unit(draws.uniform(x.shape[-1])).double()
        return minimize_quadratic(model, low, high, start)

    def _penalty(self, draws: Draws) -> Tensor:
        """Return λ, (subregions,). The last two notes hold the λ last validated, and on how many points."""
        many, penalty = draws.count > CROSS_VALIDATE_ABOVE, draws.notes[:, 0, 2].clone()
        if not many.any():
            return torch.ones_like(penalty)
        validated_on = to_host(draws.notes[:, 0, 3]).copy()
        due = many & (np.abs(draws.count - validated_on) > self.revalidate * validated_on)
        if due.any():
            index = torch.from_numpy(np.flatnonzero(due)).to(penalty.device)
            penalty[index] = cross_validate(draws.x[index], draws.y[index], draws.seen[index])
            validated_on[due] = draws.count[due]
        draws.notes[..., 2], draws.notes[..., 3] = penalty[:, None], torch.from_numpy(validated_on[:, None]).to(penalty)
        return torch.where(torch.from_numpy(many).to(penalty.device), penalty, 1.0)


def _recall(draws: Draws) -> SparseQuadratic:
    """Return what is left of the subregion's last fit, as a warm start."""
    terms, coefficients = (draws.notes[..., :2] * draws.seen[..., None]).unbind(-1)
    terms, order = terms.long().sort(dim=-1, stable=True)
    distinct = terms != pad(terms, (1, -1))
    return SparseQuadratic(terms * distinct, coefficients.gather(-1, order) * distinct, draws.y[:, 0])
