"""A linear model of each residual and constraint, which all share one record of how sure its gradients are.

A probe sets a column. A step corrects the gradients where they are least sure, as a Kalman filter would: with no
record, that is Broyden's (1965) update, and with it the secants of earlier steps are kept too.
"""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.numerics.subproblem.linearization import Linearization


class Jacobian(Stateful):
    def __init__(self, context: Context) -> None:
        space = context.space
        dim = context.dim
        self._ledger = context.runs.ledger
        self._space = space
        self.gradients = space.zeros(dim, space.constraints + space.residuals)  # The constraints come first.
        self.covariance = space.zeros(dim, dim)  # Of each output's gradient, in squared distances travelled.
        self.place = space.zeros(1, dim)  # Where the gradients hold.

    def reset(self, subset: RunSubset) -> None:
        for array in (self.gradients, self.covariance):
            subset.fill(array, 0.0)

    def probed(self, subset: RunSubset, base: Array, rows: Array, axes: Array, usable: Array) -> None:
        """Take in probes `rows` (runs, q), each of which differs from the row `base` along one of `axes`."""
        centre = subset.unit(base[:, None])
        self._travel(subset, centre)
        offsets = (subset.unit(rows) - centre).gather(2, subset.tensor(axes[..., None]))
        local, place = usable.nonzero()
        rises = self._outputs(subset.runs[local], rows[local, place]) - self._outputs(subset.runs, base)[local]
        run = subset.tensor(subset.runs[local])
        axis = subset.tensor(axes[local, place])
        gradients = subset.tensor(rises) / offsets[subset.tensor(local), subset.tensor(place)]
        self.gradients[run, axis] = gradients.nan_to_num_(0.0, 0.0, 0.0)
        self.covariance[run, axis] = self.covariance[run, :, axis] = self.covariance.new_zeros(1)

    def stepped(self, subset: RunSubset, start: Array, end: Array) -> None:
        """Take in the secant between two rows, which is the gradient halfway."""
        runs = subset.runs
        index = subset.index
        first, last = subset.unit(np.column_stack([start, end])).split(1, 1)
        self._travel(subset, first.lerp(last, 0.5))
        rises = subset.tensor(self._outputs(runs, end) - self._outputs(runs, start))
        step = last - first
        pull = step @ self.covariance[index]
        gain = (pull / (pull @ step.mT)).nan_to_num_(0.0, 0.0, 0.0).mT
        self.gradients[index] += gain * (rises[:, None] - step @ self.gradients[index]).nan_to_num_(0.0, 0.0, 0.0)
        self.covariance[index] -= gain * pull

    def model(self, subset: RunSubset, row: Array, known: Array) -> Linearization:
        """Return the Gauss-Newton model about `row`, in the variables that are marked `known` (runs, d)."""
        count = self._space.constraints
        outputs = self._outputs(subset.runs, row)
        roots = np.sqrt(2 * self._space.loss.weights(outputs[:, None, count:]))
        gradients = self.gradients[subset.index] * subset.tensor(known[..., None])
        weighted = gradients[..., count:] * subset.tensor(roots)
        gradient = subset.tensor(roots * outputs[:, None, count:]) @ weighted.mT
        values = subset.tensor(outputs[:, None, :count])
        return Linearization(values, torch.cat([gradient, gradients[..., :count].mT], 1), weighted @ weighted.mT)

    def _travel(self, subset: RunSubset, place: Tensor) -> None:
        distance = (place - self.place[subset.index]).square_().sum(2)
        self.covariance[subset.index] += torch.diag_embed(distance.expand(-1, place.shape[2]))
        self.place[subset.index] = place

    def _outputs(self, runs: Array, rows: Array) -> Array:
        ledger = self._ledger
        count = self._space.constraints
        if (
            missing := count + ledger.residuals.shape[2] - self.gradients.shape[2]
        ) > 0:  # They turned out to be complex.
            with torch.inference_mode(False):
                self.gradients = torch.nn.functional.pad(self.gradients, (0, missing))
        return np.concatenate([ledger.outputs(runs, rows)[:, 1:], ledger.residuals[runs, rows]], 1)
