"""Constraints that cost nothing to compute, and the way back inside them. They are SciPy's, so this is host code."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from basso_torch.state.arrays import Array

_SWEEPS = 12  # Of the active-set projection; on a simplex it ends in about log2(d).
_NEWTON_STEPS = 12
_DIFFERENCE = 1e-7  # In widths of the box.
_AIM = 0.1  # The share of the tolerance within which nonlinear constraints are left alone.


class Contradiction(ValueError):
    """No point of the box meets the linear constraints."""


@dataclass(frozen=True)
class Nonlinear:
    """`lower <= function(run, x) <= upper`, for x (d,). `jacobian` gives (rows, d), if the user has one."""

    function: Callable[[int, Array], Array]
    jacobian: Callable[[int, Array], Array] | None
    lower: Array
    upper: Array


class KnownConstraints:
    """Holds `lower <= matrix @ x <= upper`, with `matrix` (rows, d) and limits (runs, rows), and nonlinear ones.

    The box is `low` and `high`, (runs, d) in the dtype of the points. Arguments named `x` are float64, (points, d).
    """

    def __init__(
        self,
        low: Array,
        high: Array,
        integer: Array,
        linear: tuple[Array, Array, Array],
        nonlinear: Nonlinear | None,
        tolerance: float,
    ) -> None:
        self._dtype, self._integer, self._tolerance = low.dtype, integer, tolerance
        self._low, self._high = low.astype(float), high.astype(float)
        self._width = np.maximum(self._high - self._low, np.finfo(float).tiny)
        (self.matrix, self._lower, self._upper), self.nonlinear = linear, nonlinear
        self.interior = np.stack([self._deepest(run) for run in range(len(low))])

    @property
    def rows(self) -> int:
        """Count the inequalities, where an equality is two."""
        limits = [
            self._lower[0],
            self._upper[0],
            *(() if self.nonlinear is None else (self.nonlinear.lower, self.nonlinear.upper)),
        ]
        return int(np.isfinite(np.hstack(limits)).sum())

    def violation(self, run: Array, x: Array) -> Array:
        """Return the largest violation of each point, (points,)."""
        largest = self._linear_excess(run, x).max(1, initial=0.0)
        if self.nonlinear is not None:
            largest = np.maximum(largest, [self._nonlinear_excess(*each)[1] for each in zip(run, x, strict=True)])
        return largest

    def within_linear(self, run: Array, x: Array) -> Array:
        """Whether each point meets the linear constraints, as nearly as rounding allows."""
        return (self._linear_excess(run, x) <= 4 * np.finfo(self._dtype).eps * np.abs(x) @ np.abs(self.matrix).T).all(1)

    def inequalities(self, run: Array, x: Array) -> tuple[Array, Array]:
        """Linearize at `x`. Return g (points, m), which should be at most 0, and its slopes (points, m, d)."""
        values, slopes = x @ self.matrix.T, np.broadcast_to(self.matrix, (len(x), *self.matrix.shape))
        lower, upper = self._lower[run], self._upper[run]
        if (nonlinear := self.nonlinear) is not None:
            more = np.stack([nonlinear.function(*each) for each in zip(run, x, strict=True)])
            jacobians = np.stack([self._jacobian(*each) for each in zip(run, x, more, strict=True)])
            values, slopes = np.hstack([values, more]), np.concatenate([slopes, jacobians], 1)
            lower = np.hstack([lower, np.broadcast_to(nonlinear.lower, more.shape)])
            upper = np.hstack([upper, np.broadcast_to(nonlinear.upper, more.shape)])
        bounded = np.isfinite(np.hstack([upper[0], lower[0]]))
        g = np.hstack([values - upper, lower - values])[:, bounded]
        return np.nan_to_num(g, posinf=0.0, neginf=0.0), np.concatenate([slopes, -slopes], 1)[:, bounded]

    def restore(self, run: Array, x: Array) -> Array:
        """Return points near `x` that meet the linear constraints, and the nonlinear ones where Newton's method can."""
        x = self._inside_linear(run, x)
        if self.nonlinear is not None:
            x = np.stack([self._inside_nonlinear(*each) for each in zip(run, x, strict=True)])
        return x

    def _inside_linear(self, run: Array, x: Array) -> Array:
        x = x.copy()
        if not len(out := np.flatnonzero(~self.within_linear(run, x))):
            return x
        owner, limits = run[out], (self._lower[run[out]], self._upper[run[out]])
        moved = self._project(owner, x[out], self.matrix[None], x[out] @ self.matrix.T, *limits)
        for index in np.flatnonzero(~self.within_linear(owner, moved)):
            moved[index] = self._nearest(owner[index], x[out[index]])
        x[out] = moved
        return x

    def _inside_nonlinear(self, run: int, x: Array) -> Array:
        """Take Gauss-Newton steps, and halve those that do not lower the violation."""
        assert self.nonlinear is not None
        owner, (values, excess) = np.array([run]), self._nonlinear_excess(run, x)
        lower = np.hstack([self._lower[run], self.nonlinear.lower])
        upper = np.hstack([self._upper[run], self.nonlinear.upper])
        for _ in range(_NEWTON_STEPS):
            if not _AIM * self._tolerance < excess < np.inf:
                break
            slopes, now = np.vstack([self.matrix, self._jacobian(run, x, values)]), np.hstack([self.matrix @ x, values])
            step = self._project(owner, x[None], slopes[None], now[None], lower[None], upper[None]) - x
            for length in (1.0, 0.5, 0.125):
                trial = self._inside_linear(owner, self._snapped(owner, x + length * step))[0]
                if (there := self._nonlinear_excess(run, trial))[1] < excess:
                    x, (values, excess) = trial, there
                    break
            else:
                break
        return x

    def _project(self, run: Array, x: Array, slopes: Array, values: Array, lower: Array, upper: Array) -> Array:
        """Take the shortest steps onto the violated rows. Rows and bounds that a step crosses are held from then on."""
        start, free = x, np.ones(x.shape, bool)
        held, goal, diagonal = lower == upper, lower.copy(), np.arange(lower.shape[1])
        for sweep in range(_SWEEPS):
            now = values + (slopes @ (x - start)[..., None])[..., 0]
            crossed = ((now > upper) | (now < lower)) & ~held
            goal, held = np.where(crossed, np.clip(now, lower, upper), goal), held | crossed
            scaled = slopes * (self._width[run] * free)[:, None] * held[..., None]
            gram = scaled @ scaled.swapaxes(1, 2)
            gram[:, diagonal, diagonal] *= 1 + 1e-10  # Rows may depend on each other.
            gram[:, diagonal, diagonal] += gram[:, diagonal, diagonal] == 0
            pull = np.linalg.solve(gram, np.where(held, goal - now, 0.0)[..., None])
            wanted = x + np.nan_to_num((pull * scaled).sum(1)) * self._width[run]
            before, x = x, np.clip(wanted, self._low[run], self._high[run])
            free &= (x == wanted) & ~self._integer
            x = np.where(self._integer, x.round(), x)
            if sweep and (np.abs(x - before) <= 1e-9 * self._width[run]).all():
                break
        return self._snapped(run, x)

    def _nearest(self, run: int, x: Array) -> Array:
        """Return the allowed point that is nearest to `x` in the 1-norm, by a linear program. It never fails."""
        dim, now = len(x), self.matrix @ x
        steps = optimize.milp(
            np.tile(self._width[run].min() / self._width[run], 2).clip(1e-6),
            integrality=np.tile(self._integer, 2),
            bounds=optimize.Bounds(0, np.hstack([self._high[run] - x, x - self._low[run]])),
            constraints=(np.hstack([self.matrix, -self.matrix]), self._lower[run] - now, self._upper[run] - now),
            options={"node_limit": 100},
        ).x
        return self._polished(
            run, self.interior[run] if steps is None else x + steps[:dim] - steps[dim:], self.interior[run]
        )

    def _deepest(self, run: int) -> Array:
        """Return the point with the most room to every inequality and bound: the centre of the largest cube."""
        low, high, lower, upper = self._low[run], self._high[run], self._lower[run], self._upper[run]
        if not len(self.matrix):
            return self._snapped(np.array([run]), (low / 2 + high / 2)[None])[0]
        size = np.abs(self.matrix) @ (high - low)
        rows = np.vstack([self.matrix, np.eye(len(low))])
        room = np.hstack([size * (lower < upper), (high - low) * ~self._integer])[:, None]
        found = optimize.milp(
            np.append(np.zeros(len(low)), -1.0),
            integrality=np.append(self._integer, False),
            bounds=optimize.Bounds(np.append(low, 0), np.append(high, 0.5)),
            constraints=[
                (np.hstack([rows, room]), -np.inf, np.hstack([upper, high])),
                (np.hstack([rows, -room]), np.hstack([lower, low]), np.inf),
            ],
        )
        if found.x is None:
            raise Contradiction(run)
        return self._polished(run, found.x[:-1], None)

    def _polished(self, run: int, x: Array, otherwise: Array | None) -> Array:
        """Remove the slack that a linear program allows itself."""
        owner = np.array([run])
        point = self._snapped(owner, x[None])
        if not self.within_linear(owner, point)[0]:
            point = self._project(
                owner, point, self.matrix[None], point @ self.matrix.T, self._lower[owner], self._upper[owner]
            )
        return (
            point[0]
            if otherwise is None or self._linear_excess(owner, point).max() <= self._tolerance / 1e3
            else otherwise
        )

    def _snapped(self, run: Array, x: Array) -> Array:
        return np.clip(np.where(self._integer, x.round(), x).astype(self._dtype), self._low[run], self._high[run])

    def _linear_excess(self, run: Array, x: Array) -> Array:
        values = x @ self.matrix.T
        return np.maximum(values - self._upper[run], self._lower[run] - values)

    def _nonlinear_excess(self, run: int, x: Array) -> tuple[Array, float]:
        assert self.nonlinear is not None
        values = self.nonlinear.function(run, x)
        excess = np.maximum(values - self.nonlinear.upper, self.nonlinear.lower - values).max(initial=0.0)
        return values, np.inf if np.isnan(excess) else excess

    def _jacobian(self, run: int, x: Array, values: Array) -> Array:
        assert self.nonlinear is not None
        if self.nonlinear.jacobian is not None:
            return np.nan_to_num(self.nonlinear.jacobian(run, x), posinf=0.0, neginf=0.0)
        step = _DIFFERENCE * np.minimum(self._width[run], 10 * np.maximum(np.abs(x), 1))
        step = np.where(self._integer, 1.0, step)
        step = np.where(x + step > self._high[run], -step, step)
        rises = np.stack([self.nonlinear.function(run, point) for point in x + np.diag(step)], 1) - values[:, None]
        return np.nan_to_num(rises / step, posinf=0.0, neginf=0.0)
