"""An equality is often returned as |h(x)| − ε. Its kink lies just where a search has to stay, and h has none.

So a constraint that never falls far below 0 is modelled with the signs that make it smoothest.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, to_host_together
from basso_torch.auto.context.subset import RunSubset
from basso_torch.numerics.gp.isotropic import IsotropicGP
from basso_torch.numerics.gp.kriging import FAR, matern, squared_distances
from basso_torch.numerics.subproblem.constrained import Limits

THIN = 0.01  # Of its usual size: how far below 0 such a constraint has been at the most,
LATEST = 500  # among so many rows.
MOST_THIN = 8  # Constraints of a run. Each costs a pass over the points, on the host.
BEAM = 64  # Sequences of signs that are followed at once (Anderson and Mohan 1984).
SMOOTHER = 0.1  # Signs count if they leave at most this share of the variance that all positive ones need.


@dataclass(frozen=True)
class Bands:
    """Arrays are (runs, m)."""

    folded: Array
    depth: Array  # The lowest value, negated: half the band's width.

    def limits(self, subset: RunSubset, limits: Limits, model: IsotropicGP, units: Tensor) -> Limits:
        """Add the far side of each band. The model's own row is the side on which the centre lies."""
        folded = subset.tensor(self.folded[:, None])
        width = 2 * subset.tensor(self.depth[:, None]) / units[..., 1:]

        def exact(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            z, values, rows = limits.allowed(z)
            far = torch.where(folded, -model.mean(z)[..., 1:] - width, -1.0)
            normals = -model.derivatives(z)[0][:, 1:] * folded.mT
            return z, torch.cat([values, far], 2), torch.cat([rows, normals], 1)

        return replace(limits, exact=exact)


def unfolded(
    subset: RunSubset, z: Tensor, seen: Tensor, outputs: Tensor, lengthscale: Array
) -> tuple[Tensor, Bands | None]:
    """Return `outputs` (runs, n, 1 + m) at `z` (runs, n, k), with the values beyond each fold mirrored."""
    runs = subset.runs
    ledger = subset.state.ledger
    if not subset.state.space.constraints:
        return outputs, None
    latest = ledger.constraints[runs[:, None], (ledger.size[runs, None] - 1 - np.arange(LATEST)).clip(0)]
    depth = np.fmax(-np.fmin.reduce(latest, 1), 0)
    usual = subset.context.merit.usual[runs]
    thin = (depth < THIN * usual) & np.isfinite(usual)
    thin &= thin.sum(1, keepdims=True) <= MOST_THIN
    if not thin.any():
        return outputs, None
    r = squared_distances(z, z).sqrt_().mul_(subset.column(7**0.5 / lengthscale)[..., None]).clamp_max_(FAR)
    covariances, present, values = to_host_together([matern(r), seen, outputs])
    values = values.copy()
    folded = np.zeros_like(thin)
    for run, constraint in np.argwhere(thin):
        rows = np.flatnonzero((present[run] > 0) & np.isfinite(values[run, :, 1 + constraint]))
        prior = covariances[run][np.ix_(rows, rows)] + 1 + 1e-9 * np.eye(len(rows))
        if len(rows) > z.shape[2] + 2 and np.isfinite(prior).all():
            sizes = values[run, rows, 1 + constraint] + depth[run, constraint]
            signs = unfolding_signs(np.linalg.cholesky(prior), sizes)
            values[run, rows, 1 + constraint] = signs * sizes - depth[run, constraint]
            folded[run, constraint] = (signs < 0).any()
    return (subset.tensor(values), Bands(folded, depth)) if folded.any() else (outputs, None)


def unfolding_signs(factor: Array, sizes: Array) -> Array:
    """Return signs (n,), the first positive, for `sizes` (n,) whose prior covariance has the Cholesky `factor`."""
    count = len(sizes)
    signs = np.ones((1, count))  # The first sequence stays positive.
    surprises = np.zeros((1, count))
    surprises[:, 0] = sizes[0] / factor[0, 0]
    for place in range(1, count):
        signs = signs.repeat(2, 0)
        surprises = surprises.repeat(2, 0)
        signs[1::2, place] = -1
        expected = surprises[:, :place] @ factor[place, :place]
        surprises[:, place] = (signs[:, place] * sizes[place] - expected) / factor[place, place]
        kept = np.append(0, 1 + np.square(surprises[1:]).sum(1).argsort()[:BEAM])
        signs = signs[kept]
        surprises = surprises[kept]
    energies = np.square(surprises).sum(1)
    return signs[1] if count > 1 and energies[1] < SMOOTHER * energies[0] else signs[0]
