"""The process on the points near a centre: one lengthscale in a given metric, picked among a few candidates.

z     (batch, n, k): points in the local metric, with the centre at 0
seen  (batch, n): false for padding
y     (batch, n, outputs): the objective less its value at the centre, then any constraints
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from basso_torch.numerics.gp.kriging import GP, Kriging, squared_distances

JITTER = 1e-13  # The least noise, as a share of the prior variance, that lets Cholesky's method work in float64.
_CACHED = 2**17  # Entries of the covariances that a CPU fits at once.


@dataclass(frozen=True)
class IsotropicGP(GP):
    compressed: Tensor  # (batch,): whether the objective is read as sign(y) log(1 + |y|).
    chosen: Tensor  # (batch,): the index of the likeliest hyperparameters, or -1 if none gave a model.

    linearizations: ClassVar[int] = 3  # In a step. Two lose a little on the benchmarks, and six gain nothing.

    @classmethod
    def fit(
        cls, z: Tensor, seen: Tensor, y: Tensor, lengthscales: Tensor, noises: Tensor, compress: bool = True
    ) -> "IsotropicGP":
        """Fit for each of some hyperparameters, (batch, trials), and keep the likeliest.

        The likelihood also chooses a reading of the objective: as it is, or compressed.
        """
        most = max(1, _CACHED // (lengthscales.shape[1] * z.shape[1] ** 2))
        if z.device.type == "cpu" and len(z) > most:
            chunks = zip(*(each.split(most) for each in (z, seen, y, lengthscales, noises)), strict=True)
            fits = [vars(cls.fit(a, b, c, d, e, compress)) for a, b, c, d, e in chunks]
            joined = {name: torch.cat([fit[name] for fit in fits]) for name in fits[0].keys() - {"unordered"}}
            return cls(unordered=None, **joined)
        present = seen.double()[..., None]
        stretch = (math.sqrt(7) / lengthscales)[..., None, None]
        z = z * present
        objective = y[..., :1] * present
        logs = objective.abs().log1p_()
        readings = torch.cat([objective, logs.copysign(objective) if compress else objective, y[..., 1:]], -1)
        r = squared_distances(z, z).sqrt_()[:, None] * stretch
        fit = Kriging.of(r, present[:, None], readings[:, None], noises[..., None])

        loss = fit.loss[:, :, 0, :2]
        others = fit.loss[:, :, 0, 2:]
        loss[..., 1] += logs.sum(1) if compress else torch.inf  # The compression's Jacobian.
        if y.shape[-1] > 1:  # Together, the constraints that vary weigh as much as the objective.
            varies = (fit.variance[:, :1, 0, 2:] > 1e-20).double()
            loss += (others * varies).sum(-1, keepdim=True) / varies.sum(-1, keepdim=True).clamp_min(1)
        lowest, best = loss.nan_to_num_(torch.inf, torch.inf).flatten(1).min(1)
        each = torch.arange(len(z), device=z.device)
        trial = best // 2
        reading = best % 2

        # The residuals, constants and variances are picked in one go.
        picked = torch.cat([fit.residual, fit.constant, fit.variance], 2)[each, trial]
        picked = torch.cat([picked.take_along_dim(reading[:, None, None], 2), picked[..., 2:]], -1)
        factor = fit.factor[each, trial]
        stretch = stretch[each, trial]
        usable = lowest < torch.inf
        weights = torch.linalg.solve_triangular(factor.mT, picked[:, :-2], upper=True)
        return cls(
            points=z * stretch,
            stretch=stretch,
            unordered=None,
            present=present,
            factor=factor,
            weights=torch.where(usable[:, None, None], weights, 0.0),
            constant=picked[:, -2:-1].nan_to_num_(0.0, 0.0, 0.0),
            variance=picked[:, -1:],
            compressed=reading == 1,
            chosen=torch.where(usable, trial, -1),
        )

    def expanded(self, compressed: Tensor) -> Tensor:
        """Undo the compression of objective values (batch,)."""
        return torch.where(self.compressed, compressed.abs().expm1_().copysign_(compressed), compressed)
