"""The local model under noise: its diagonal is learned, and its minimizer is the centre of the next probes."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, clip, to_host
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.methods.mirrored.base import INSIDE, Mirrored
from basso_torch.auto.planner import DONE
from basso_torch.numerics.gp.isotropic import IsotropicGP
from basso_torch.numerics.gp.step import Region, minimize_mean
from basso_torch.numerics.subproblem.constrained import constrained_step

WINDOW = 256  # The latest points, which the model takes,
FARTHEST = 4.0  # unless they are this many trust radii away. Their noise may be quite another.
METRIC_RATE = 0.15  # Far less than without noise, since the Hessian is far less sure.
# Each round tries these factors on its last lengthscale and noise.
_LENGTHSCALES, _NOISES = 1.7 ** np.array([0, 1, -1, 0, 0, 1, -1]), 5.0 ** np.array([0, 0, 0, 1, -1, -1, 1])


class NoisyGP(Mirrored):
    name = "regression"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.lengthscale = np.ones(context.space.runs)
        self.noise = np.ones(context.space.runs)
        self.multipliers = context.space.zeros(1, context.space.constraints)

    def reset(self, subset: RunSubset) -> None:
        super().reset(subset)
        self.lengthscale[subset.runs] = 3.0
        self.noise[subset.runs] = 1e-3

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        dim = self._context.dim
        centre = self.centre[subset.index]
        pairs = self.pairs(runs, max(dim, 2))
        steps = subset.orthogonal(int(pairs.max()), dim) @ self.frame(subset).mT
        return self.mirrored(subset, centre, steps, pairs)

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> int:
        runs = subset.runs
        index = subset.index
        space = self._state.space
        frame = self.frame(subset)
        self.observe(subset, rows, values, np.ones(len(runs)))
        region = Region(self.centre[index][:, None], frame, torch.linalg.inv_ex(frame).inverse)
        model, units, trials = self._fit(subset, region)
        if space.constrained:
            # Aim inside by the noise of the constraints, or else by a sliver of their variation.
            margins = (subset.tensor(np.sqrt(self.scatter[runs])) / units[:, 1:] / 2).clamp_min_(INSIDE)[:, None]
            inside = replace(model, constant=model.constant + torch.nn.functional.pad(margins, (1, 0)))
            limits = region.limits(None if space.explicit is None else subset.explicit_constraints)
            step = constrained_step(
                inside, limits, 0 * margins, 10 + 0 * margins, self.multipliers[index], limits.radius < 0
            )
            self.multipliers[index] = step.multipliers  # type: ignore[assignment]
        else:
            step = minimize_mean(model, region)
        chosen = to_host(model.chosen)
        self.lengthscale[runs], self.noise[runs] = trials[:, np.arange(len(runs)), chosen]
        assert step.curvatures is not None and step.axes is not None
        self.stretch(subset, step.curvatures, step.axes, METRIC_RATE / 2)
        self.advance(subset, rows, values, region.to_cube(step.z)[:, 0])
        return DONE

    def _fit(self, subset: RunSubset, region: Region) -> tuple[IsotropicGP, Tensor, Array]:
        """Return the model, the units of its outputs (runs, 1 + m), and the hyperparameters tried (2, runs, trials)."""
        runs = subset.runs
        ledger = self._state.ledger
        context = self._context
        rows = ledger.size[runs, None] - 1 - np.arange(min(WINDOW, ledger.size[runs].max()))
        owner = runs[:, None]
        usable = np.isfinite(context.merit(runs, rows.clip(-1)))
        rows = rows.clip(0)
        if len(context.window.choices):
            usable &= subset.same_choices(context.iterate.row(runs), rows)
        z = region.to_local(subset.unit(rows))
        seen = subset.tensor(usable) & (z.norm(dim=-1) < FARTHEST)
        outputs = subset.tensor(ledger.outputs(owner, rows))
        outputs = outputs.masked_fill(~seen[..., None], torch.nan)
        outputs[..., 0] -= outputs[..., 0].nan_to_num(torch.inf).amin(1, keepdim=True)
        units = outputs.abs().nanquantile(0.5, 1, interpolation="lower").nan_to_num_(1.0).clamp_min_(1e-150)
        trials = np.stack(
            [
                clip(self.lengthscale[owner] * _LENGTHSCALES, 1.0, 30.0),
                clip(self.noise[owner] * _NOISES, 1e-11, 10.0),
            ]
        )
        y = (outputs / units[:, None]).nan_to_num_(0.0).clamp_(-1e100, 1e100)
        return IsotropicGP.fit(z, seen, y, subset.tensor(trials[0]), subset.tensor(trials[1])), units, trials
