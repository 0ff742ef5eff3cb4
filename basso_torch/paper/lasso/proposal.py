"""Proposal C."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from basso_torch.arrays import to_host, upload
from basso_torch.core.protocols import Draws
from basso_torch.paper.lasso.cross_validation import cross_validate
from basso_torch.paper.lasso.minimizer import minimize_quadratic
from basso_torch.paper.lasso.quadratic import QuadraticLasso, SparseQuadratic

Start = Literal["best", "centre", "uniform"]
CROSS_VALIDATE_ABOVE = 50
# The notes beside each observation: one term of the subregion's last fit, and its last validation of λ.
_TERM, _COEFFICIENT, _PENALTY, _VALIDATED_ON = range(4)


@dataclass(frozen=True)
class LassoQuadratic:
    """The paper's proposal C: the minimizer of a full quadratic, fitted to the subregion by the lasso.

    Args:
        start: Where the minimizer starts: "centre", "best" or "uniform". It decides every coordinate that the sparse
            model ignores.
        revalidate: Cross-validation costs fifty fits, so its λ is kept until the subregion's points have changed in
            number by more than this share. At 0, every fit is cross-validated.

    Raises:
        ValueError: `start` is not known, or `revalidate` is no share.

    Examples:
        >>> import basso_torch as bt
        >>> bt.minimize(sum, [(0, 1)] * 2, 10, variant=bt.Variant(bt.LassoQuadratic("best")), seed=0).nfev
        10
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
        # But for ties a fit has fewer terms than points, so a warm start is kept as one beside each observation.
        spare = (0, x.shape[1] - model.terms.shape[1])
        draws.notes[..., _TERM] = pad(model.terms, spare)
        draws.notes[..., _COEFFICIENT] = pad(model.coefficients, spare)

        low = draws.box.low.double()
        high = draws.box.high.double()
        if self.start == "best":
            start = draws.best.clamp(low, high)
        elif self.start == "centre":
            start = low / 2 + high / 2
        else:
            start = draws.box.from_unit(draws.uniform(x.shape[-1])).double()
        return minimize_quadratic(model, low, high, start)

    def _penalty(self, draws: Draws) -> Tensor:
        """Return λ, (subregions,)."""
        many = draws.count > CROSS_VALIDATE_ABOVE
        penalty = draws.notes[:, 0, _PENALTY].clone()
        if not many.any():
            return torch.ones_like(penalty)
        validated_on = to_host(draws.notes[:, 0, _VALIDATED_ON]).copy()
        due = many & (np.abs(draws.count - validated_on) > self.revalidate * validated_on)
        if due.any():
            index = upload(np.flatnonzero(due), penalty.device)
            penalty[index] = cross_validate(draws.x[index], draws.y[index], draws.seen[index])
            validated_on[due] = draws.count[due]
        draws.notes[..., _PENALTY] = penalty[:, None]
        draws.notes[..., _VALIDATED_ON] = upload(validated_on[:, None], penalty.device)
        return torch.where(upload(many, penalty.device), penalty, 1.0)


def _recall(draws: Draws) -> SparseQuadratic:
    """Return what is left of the subregion's last fit, as a warm start."""
    terms, coefficients = (draws.notes[..., note] * draws.seen for note in (_TERM, _COEFFICIENT))
    terms, order = terms.long().sort(dim=-1, stable=True)
    distinct = terms != pad(terms, (1, -1))
    return SparseQuadratic(terms * distinct, coefficients.gather(-1, order) * distinct, draws.y[:, 0])
