"""The coordinates z of descents, and the limits on a step in them. Vectors are (n, d)."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import to_host
from basso_torch.core.runs import Runs
from basso_torch.descent.lanes import Lanes
from basso_torch.numerics.qp import solve_program


class Frame:
    """z is a point over the widths of the first region. It has no offset, which would cost a small value its digits."""

    def __init__(self, state: Runs) -> None:
        space = state.space
        self._space = space
        self.measure()
        whole = np.zeros(space.dim, bool) if space.box.integer is None else to_host(space.box.integer)
        self.held = whole if space.logarithms is None else whole | space.logarithms  # A descent leaves these alone.
        self._moving = space.tensor(~self.held)

    def measure(self) -> None:
        """Take the lengths of the first region as it is now."""
        space = self._space
        self.half_width = space.first_region.half_width
        self.low = space.box.low / 2 / self.half_width
        self.high = space.box.high / 2 / self.half_width

    def to_z(self, lanes: Lanes, points: Tensor) -> Tensor:
        return points / 2 / lanes.of_runs(self.half_width)

    def to_points(self, lanes: Lanes, z: Tensor) -> Tensor:
        box = self._space.box
        box = box if self._space.runs == 1 else box[self._space.tensor(lanes.run)]
        return box.snap((z * lanes.of_runs(self.half_width)).mul_(2))

    def jacobian(self, lanes: Lanes, by_points: Tensor) -> Tensor:
        """Convert derivatives (n, outputs, d) by the variables to those by z."""
        by_z = (by_points * lanes.of_runs(self.half_width)[:, None]).mul_(2)
        return torch.where(self._moving, by_z, 0.0) if self.held.any() else by_z

    def inside(self, lanes: Lanes, z: Tensor) -> Tensor:
        return z.clamp(lanes.of_runs(self.low), lanes.of_runs(self.high))

    def free(self, lanes: Lanes, z: Tensor, gradient: Tensor) -> Tensor:
        """Mark the variables that no bound holds against their gradient (Bertsekas 1982)."""
        room = torch.where(gradient > 0, z - lanes.of_runs(self.low), lanes.of_runs(self.high) - z)
        return (room > 0) & self._moving

    def constrained_step(self, lanes: Lanes, z: Tensor, gradient: Tensor, hessian: Tensor, reach: Tensor) -> Tensor:
        """Minimize a quadratic within the linear constraints and the box, and within `reach` (n, 1) on each axis."""
        space = self._space
        assert space.explicit is not None
        values, normals = map(
            space.tensor, space.explicit.inequalities(lanes.run, to_host(self.to_points(lanes, z).double()))
        )
        normals = normals * (2 * lanes.of_runs(self.half_width) * reach)[:, None]
        low = ((lanes.of_runs(self.low) - z) / reach).clamp_(-1, 0) * self._moving
        high = ((lanes.of_runs(self.high) - z) / reach).clamp_(0, 1) * self._moving
        step = solve_program(hessian * reach[..., None], gradient, normals, (-values).clamp_min_(0), low, high)[0]
        return step * reach
