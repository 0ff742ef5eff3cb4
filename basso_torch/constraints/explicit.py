"""Constraints that cost nothing to compute, and the way back inside them. They are SciPy's, so this is host code.

Arguments named `x` hold variables, and those named `v` natural values. Both are float64, (points, d) or (d,).
"""

import warnings
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from basso_torch.arrays import Array
from basso_torch.constraints.edge import linearized_edge
from basso_torch.constraints.natural import NaturalUnits
from basso_torch.constraints.polytope import Polytope

_NEWTON_STEPS, _BISECTIONS = 12, 30
_STARTS = 50  # From which a point that meets the strict constraints is sought.
_SAMPLES = 24  # Of those, at which a constraint is tried for a gradient.
_CHECKS = 5  # Of those, at which a Jacobian is compared with the values,
_CLOSE = 0.2  # whose change it may miss by this share.
_EDGE_DIM = 30  # An edge takes some tens of calls for each variable.
_PUSHES = (1.3, 2.0, 4.0, 16.0)  # Factors on a point's distance from the middle of the allowed region.
_AIM = 0.1  # The share of the tolerance within which a nonlinear equality is left alone.
_INSIDE = 0.01  # Aim inside an inequality by this share of its violation, since the next step errs by less.


@dataclass(frozen=True)
class Nonlinear:
    """`lower <= function(run, x) <= upper`. `jacobian` gives (rows, d) in natural units, if the user has one."""

    function: Callable[[int, Array], Array]
    jacobian: Callable[[int, Array], Array] | None
    lower: Array
    upper: Array
    strict: Array  # Marks the rows that no evaluated point may break.


class ExplicitConstraints:
    def __init__(self, units: NaturalUnits, linear: Polytope, nonlinear: Nonlinear | None, tolerance: float) -> None:
        self._units = units
        self._linear = linear
        self._nonlinear = nonlinear
        self._tolerance = tolerance
        self.has_linear = len(linear.matrix) > 0
        self.interior = units.variables(linear.interior)
        self._anchors: dict[int, Array | None] = {}
        self._seen: dict[int, Array] = {}  # Points that met the strict rows, in case no search finds one.
        self._some_flat = False  # Some rows have no gradient,
        self._has_edge = False  # and their edge is modelled.
        if nonlinear is not None and (wrong := self._with_wrong_jacobian()).any():
            self._nonlinear = nonlinear = replace(nonlinear, jacobian=None)
            warnings.warn(
                f"constraints: the jac of the nonlinear rows {np.flatnonzero(wrong)[:5].tolist()} disagrees with their "
                "values, so differences are used in its place. Check its sign, its scale and its order.",
                stacklevel=2,
            )
        if nonlinear is not None and (flat := self._without_gradient()).any():
            # No step leads back inside such a row, so it is kept from the start, if a point is found that keeps it.
            self._nonlinear = replace(nonlinear, strict=nonlinear.strict | flat)
            self._anchors[0] = self._search_for_anchor(0)
            self._some_flat = self._anchors[0] is not None
            self._has_edge = self._some_flat and units.low.shape[1] <= _EDGE_DIM
            if self._anchors[0] is None:
                self._nonlinear = nonlinear
                self._anchors = {}

    @np.errstate(all="ignore")
    def _without_gradient(self) -> Array:
        """Mark the inequalities that a small step leaves as they are: where they are broken, or else everywhere."""
        assert self._nonlinear is not None
        starts, moved = self._short_steps(_SAMPLES)
        (values, excess), (others, _) = (
            np.stack([self._nonlinear_excess(0, point) for point in each], 1) for each in (starts, moved)
        )
        same = values == others
        return ((same & (excess > 0)).any(0) | same.all(0)) & (self._nonlinear.lower < self._nonlinear.upper)

    @np.errstate(all="ignore")
    def _with_wrong_jacobian(self) -> Array:
        """Mark the rows whose change over most short steps misses the mean of their slopes at its ends."""
        assert self._nonlinear is not None
        misses = np.zeros(len(self._nonlinear.lower))
        if self._nonlinear.jacobian is None:
            return misses > 0
        for start, end in zip(*self._short_steps(_CHECKS), strict=True):
            before = self._values(0, start)
            change = self._values(0, end) - before
            first, last = (self._jacobian(0, point, before) @ (end - start) for point in (start, end))
            # The values may have been rounded to float32.
            leeway = _CLOSE * np.abs(change) + np.abs(first - last) + 1e-6 * np.abs(before)
            misses += (np.abs(change - (first + last) / 2) > leeway) & (change != 0)
        return misses > _CHECKS / 2

    def _short_steps(self, count: int) -> tuple[Array, Array]:
        """Return the starts and the ends, (count, d), of steps in the real variables."""
        starts = self._starts(0)[:_SAMPLES]
        moved = np.where(self._units.integer, starts, starts + 1e-4 * (starts[::-1] - starts))
        return starts[:count], self._units.snapped(np.zeros(count, np.int64), moved[:count])

    @property
    def rows(self) -> int:
        """Count the inequalities, where an equality is two."""
        more = () if self._nonlinear is None else (self._nonlinear.lower, self._nonlinear.upper)
        return int(np.isfinite(np.hstack([self._linear.lower[0], self._linear.upper[0], *more])).sum()) + self._has_edge

    @np.errstate(all="ignore")
    def violation(self, run: Array, x: Array, as_given: bool = False) -> Array:
        """Return the largest violation of each point, (points,).

        Unless `as_given`, a linear row that varies by less than 1 is scaled up, lest the tolerance swallow it.
        """
        v = self._units.natural(x)
        excess = self._linear.excess(run, v)
        if not as_given and excess.any():
            reach = self._linear.reach(run, v)
            excess = excess / np.where(reach > 0, np.minimum(reach, 1.0), 1.0)
        largest = excess.max(1, initial=0.0)
        if self._nonlinear is not None:
            for place, (owner, point) in enumerate(zip(run, v, strict=True)):
                excess = self._nonlinear_excess(owner, point)[1]
                largest[place] = max(largest[place], excess.max(initial=0.0))
                if not largest[place]:
                    self._seen.setdefault(owner, point)
        return largest

    @np.errstate(all="ignore")
    def allows(self, run: Array, x: Array) -> Array:
        """Whether each point may be evaluated: it meets the linear constraints and the strict ones."""
        v = self._units.natural(x)
        allowed = self._linear.holds(run, v)
        if self._nonlinear is not None and self._nonlinear.strict.any():
            allowed[allowed] = [self._keeps(*each) for each in zip(run[allowed], v[allowed], strict=True)]
        return allowed

    def inequalities(self, run: Array, x: Array) -> tuple[Array, Array]:
        """Linearize at `x`. Return g (points, m), which should be at most 0, and its normals (points, m, d)."""
        linear = self._linear
        v = self._units.natural(x)
        values = v @ linear.matrix.T
        normals = np.broadcast_to(linear.matrix, (len(v), *linear.matrix.shape))
        lower = linear.lower[run]
        upper = linear.upper[run]
        if (nonlinear := self._nonlinear) is not None:
            more = np.stack([self._values(*each) for each in zip(run, v, strict=True)])
            jacobians = np.stack([self._jacobian(*each) for each in zip(run, v, more, strict=True)])
            values = np.hstack([values, more])
            normals = np.concatenate([normals, jacobians], 1)
            lower = np.hstack([lower, np.broadcast_to(nonlinear.lower, more.shape)])
            upper = np.hstack([upper, np.broadcast_to(nonlinear.upper, more.shape)])
        bounded = np.isfinite(np.hstack([upper[0], lower[0]]))
        g = np.hstack([values - upper, lower - values])[:, bounded]
        normals = np.concatenate([normals, -normals], 1)[:, bounded]
        if self._has_edge:
            edges = np.stack([self._edge(*each) for each in zip(run, v, strict=True)])
            g = np.hstack([g, edges[:, :1]])
            normals = np.concatenate([normals, edges[:, None, 1:]], 1)
        return np.nan_to_num(g, posinf=0.0, neginf=0.0), normals * self._units.stretch(v)[:, None]

    @np.errstate(all="ignore")
    def _edge(self, run: int, v: Array) -> Array:
        units = self._units
        owner = np.array([run])

        def allowed(point: Array) -> bool:
            return self._keeps(run, units.snapped(owner, point[None])[0])

        return linearized_edge(allowed, self._anchor(run), v, units.widths(owner, v[None])[0] * ~units.integer)

    @np.errstate(all="ignore")
    def restore(self, run: Array, x: Array) -> Array:
        """Return points near `x` that may be evaluated, and meet the other constraints where Newton's method can."""
        start = self._units.natural(x)
        v = self._linear.restore(run, start)
        if self._nonlinear is not None:
            v = np.stack([self._kept(owner, *self._newton(owner, point)) for owner, point in zip(run, v, strict=True)])
        return np.where(v == start, x, self._units.variables(v))

    def _newton(self, run: int, v: Array) -> tuple[Array, Array]:
        """Take Gauss-Newton steps, and halve those that do not lower the violation. Return the point and its excess."""
        linear = self._linear
        nonlinear = self._nonlinear
        units = self._units
        owner = np.array([run])
        assert nonlinear is not None
        values, excess = self._nonlinear_excess(run, v)
        room = nonlinear.upper - nonlinear.lower
        for _ in range(_NEWTON_STEPS):
            if (excess <= _AIM * self._tolerance * (room == 0)).all() or np.isinf(excess).any():
                break
            jacobian = self._jacobian(run, v, values)
            lower, upper = linear.aims(owner, v[None])
            margin = np.minimum(_INSIDE * excess + 4 * np.abs(jacobian) @ units.rounding(v[None])[0], room / 2)
            lower = np.append(lower, nonlinear.lower + margin)
            upper = np.append(upper, nonlinear.upper - margin)
            normals = np.vstack([linear.matrix, jacobian])
            now = np.append(linear.matrix @ v, np.nan_to_num(values))
            step = linear.project(owner, v[None], normals, now[None], lower[None], upper[None]) - v
            for length in (1.0, 0.5, 0.125):
                trial = linear.restore(owner, units.snapped(owner, v + length * step))[0]
                if (there := self._nonlinear_excess(run, trial))[1].max() < excess.max():
                    v = trial
                    values, excess = there
                    break
            else:
                break
        return v, excess

    def _kept(self, run: int, v: Array, excess: Array) -> Array:
        """Return `v` if it meets the strict rows, and else the nearest point on the way to an anchor that does."""
        assert self._nonlinear is not None
        if not excess[self._nonlinear.strict].any():
            self._seen.setdefault(run, v)
            return v
        owner = np.array([run])
        inside = self._on_a_face(run, v) if self._some_flat else self._anchor(run)
        for _ in range(_BISECTIONS):
            middle = self._units.snapped(owner, (v / 2 + inside / 2)[None])
            if self._linear.holds(owner, middle)[0] and self._keeps(run, middle[0]):
                inside = middle[0]
            else:
                v = middle[0]
        return inside

    def _on_a_face(self, run: int, v: Array) -> Array:
        """Return an allowed point near `v`. Lines to the anchor would miss a region such as that of few nonzero shares.

        It is `v` pushed out onto the bounds, or `v` with the anchor's values where the two differ least.
        """
        owner = np.array([run])
        anchor = self._anchor(run)
        middle = self._linear.interior[run]
        widths = self._units.widths(owner, v[None])[0]
        pushed = (self._units.snapped(owner, (middle + push * (v - middle))[None]) for push in _PUSHES)
        outward = (self._linear.restore(owner, point)[0] for point in pushed)
        found = next((point for point in outward if self._keeps(run, point)), anchor)
        rank = (np.abs(v - anchor) / widths).argsort().argsort()
        taken = bisect_left(range(len(v)), True, key=lambda count: self._keeps(run, np.where(rank < count, anchor, v)))
        mixed = np.where(rank < taken, anchor, v)
        nearer = np.linalg.norm((mixed - v) / widths) < np.linalg.norm((found - v) / widths)
        return mixed if nearer and self._linear.holds(owner, mixed[None])[0] else found

    def _anchor(self, run: int) -> Array:
        if run not in self._anchors:
            self._anchors[run] = self._search_for_anchor(run)
        anchor = self._seen.get(run) if self._anchors[run] is None else self._anchors[run]
        if anchor is None:
            raise ValueError(
                "constraints: no point was found that meets those with keep_feasible=True; pass one as x0."
            )
        return anchor

    @np.errstate(all="ignore")
    def _search_for_anchor(self, run: int) -> Array | None:
        """Try the middle, uniform points, and last those that chance never draws: the origin and two corners."""
        owner = np.array([run])
        low = self._units.near_low[run]
        high = self._units.near_high[run]
        special = self._units.snapped(owner.repeat(3), np.stack([np.zeros_like(low), low, high]))
        starts = np.vstack([self._linear.interior[run], self._starts(run)[1:], special])
        found = (self._newton(run, self._linear.restore(owner, start[None])[0])[0] for start in starts)
        return next((point for point in found if self._keeps(run, point)), None)

    def _starts(self, run: int) -> Array:
        units = self._units
        low, high = units.variables(np.stack([units.near_low[run], units.near_high[run]])) / 2
        starts = 2 * np.random.default_rng(0).uniform(low, high, (_STARTS, len(low)))
        return units.snapped(np.full(_STARTS, run), units.natural(starts))

    def _keeps(self, run: int, v: Array) -> bool:
        assert self._nonlinear is not None
        return not self._nonlinear_excess(run, v)[1][self._nonlinear.strict].any()

    def _values(self, run: int, v: Array) -> Array:
        assert self._nonlinear is not None
        return self._nonlinear.function(run, self._units.variables(v[None])[0])

    def _nonlinear_excess(self, run: int, v: Array) -> tuple[Array, Array]:
        """Return the rows' values, and by how much each is broken: inf for NaN, and 0 for an equality's last digits."""
        assert self._nonlinear is not None
        lower = self._nonlinear.lower
        upper = self._nonlinear.upper
        values = self._values(run, v)
        excess = np.where(values > upper, values - upper, np.where(values < lower, lower - values, 0.0))
        excess[(lower == upper) & (excess <= 4 * self._units.epsilon * np.abs(lower))] = 0
        return values, np.where(np.isnan(values), np.inf, excess)

    def _jacobian(self, run: int, v: Array, values: Array) -> Array:
        assert self._nonlinear is not None
        units = self._units
        owner = np.array([run])
        if self._nonlinear.jacobian is not None:
            return np.nan_to_num(self._nonlinear.jacobian(run, units.variables(v[None])[0]), posinf=0.0, neginf=0.0)
        step = units.epsilon**0.5 * 4 * np.minimum(units.widths(owner, v[None])[0], 10 * np.maximum(np.abs(v), 1))
        step = np.where(units.integer, np.ceil(step), np.maximum(step, 16 * units.rounding(v[None])[0]))
        moved = units.snapped(owner, np.where(v + step > units.high[run], v - step, v + step)[None])[0]
        points = np.where(np.eye(len(v), dtype=bool), moved, v)
        rises = np.stack([self._values(run, point) for point in points], 1) - values[:, None]
        return np.nan_to_num(rises / (moved - v), posinf=0.0, neginf=0.0)
