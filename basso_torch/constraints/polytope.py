"""Linear constraints, and the way back inside them. Arguments named `v` are natural values, (points, d)."""

from typing import Any

import numpy as np
from scipy import optimize

from basso_torch.arrays import Array
from basso_torch.constraints.natural import NaturalUnits

SECONDS = 3.0  # For the integer program that finds the first allowed point.
_NODES, _MOST_FAILURES = 100, 20  # For each later one, and how many may fail in a row before none is tried.
_SWEEPS = 12  # Of the active-set projection; on a simplex it ends in about log2(d).
_FEW_ROWS = 32  # So many are projected on all at once, and for all points together.
_ROUNDINGS = 2.0  # A row's value may be off by this many times the rounding of its terms.
_AS_GOOD_AS_REAL = 1e6  # An integer with so many values is left to rounding, since a program would lose its digits.


class Contradiction(ValueError):
    """No point of the box meets the linear constraints."""


class Polytope:
    """Holds `lower <= matrix @ v <= upper`, with `matrix` (rows, d) and limits (runs, rows).

    `strict` (rows,) marks rows that no arithmetic may find broken. `fixed` (runs, rows) is the size of the terms that
    were moved into the limits.
    """

    def __init__(
        self, units: NaturalUnits, matrix: Array, lower: Array, upper: Array, strict: Array, fixed: Array
    ) -> None:
        self._units = units
        self.matrix = matrix
        self.lower = lower
        self.upper = upper
        self._sizes = np.abs(matrix)
        self._strict = strict
        self._fixed = fixed
        self._failures = 0
        found: dict[bytes, Array] = {}
        keys = [row.tobytes() for row in np.hstack([units.near_low, units.near_high, lower, upper])]
        for run, key in enumerate(keys):
            if key not in found:
                found[key] = self._deepest(run)
        self.interior = np.stack([found[key] for key in keys])

    def excess(self, run: Array, v: Array) -> Array:
        """Return by how much each row is broken, (points, rows), or 0 where rounding explains it."""
        excess = self._excess(run, v)
        return np.where(excess <= self._rounding(run, v), 0.0, excess)

    def holds(self, run: Array, v: Array) -> Array:
        return np.count_nonzero(self.excess(run, v), 1) == 0

    def reach(self, run: Array, v: Array) -> Array:
        """Return how much each row varies around `v`, (points, rows)."""
        return self._units.widths(run, v) @ self._sizes.T

    def restore(self, run: Array, v: Array) -> Array:
        """Return allowed points near `v`."""
        if not len(out := np.flatnonzero(~self._safe(run, v))):
            return v
        v = v.copy()
        size = len(out) if len(self.matrix) <= _FEW_ROWS else 1
        for part in np.split(out, range(size, len(out), size)):
            v[part] = self._nearest(run[part], v[part])
        return v

    def project(self, run: Array, v: Array, normals: Array, values: Array, lower: Array, upper: Array) -> Array:
        """Take the shortest steps onto the violated rows. Rows and bounds that a step crosses are held from then on.

        `normals` are (rows, d), and the rows' `values` at `v` and their limits (points, rows).
        """
        units = self._units
        start = v
        free = np.ones(v.shape, bool)
        widths = self._units.widths(run, v)
        held = lower == upper
        goal = lower.copy()
        for sweep in range(_SWEEPS):
            now = values + (v - start) @ normals.T
            excess = np.maximum(now - upper, lower - now) * ~held
            crossed = excess > 0
            if len(normals) > _FEW_ROWS:  # More rows than variables may be crossed, so the furthest go first.
                distance = np.nan_to_num(excess / np.sqrt(np.square(widths) @ np.square(normals).T))
                crossed &= distance >= np.sort(distance)[:, -min(1 + v.shape[1] // 4, len(normals)), None]
            goal = np.where(crossed, np.clip(now, lower, upper), goal)
            held = held | crossed
            used = np.flatnonzero(held.any(0))
            scaled = normals[used] * (widths * free)[:, None] * held[:, used, None]
            sizes = np.abs(scaled).max(2, initial=0.0).clip(np.finfo(float).tiny)
            scaled /= sizes[..., None]
            gram = scaled @ scaled.swapaxes(1, 2) + 1e-12 * np.eye(len(used))  # Rows may depend on each other.
            wanted = np.where(scaled.any(2), np.where(held, goal - now, 0.0)[:, used] / sizes, 0.0)
            wanted = v + np.nan_to_num((np.linalg.solve(gram, wanted[..., None]) * scaled).sum(1)) * widths
            before = v
            v = np.clip(wanted, units.low[run], units.high[run])
            free &= (v == wanted) & ~units.integer
            v = np.where(units.integer, v.round(), v)
            if sweep and (np.abs(v - before) <= 1e-9 * widths).all():
                break
        return units.snapped(run, v)

    def aims(self, run: Array, v: Array) -> tuple[Array, Array]:
        """Return the limits, moved inward by more than rounding can undo."""
        margin = np.minimum(3 * self._rounding(run, v), (self.upper[run] - self.lower[run]) / 2)
        margin *= (self._sizes @ ~self._units.integer) > 0
        return self.lower[run] + margin, self.upper[run] - margin

    def _excess(self, run: Array, v: Array) -> Array:
        values = v @ self.matrix.T
        return np.maximum(values - self.upper[run], self.lower[run] - values)

    def _rounding(self, run: Array, v: Array) -> Array:
        return _ROUNDINGS * (self._units.rounding(v) @ self._sizes.T + self._units.epsilon * self._fixed[run])

    def _safe(self, run: Array, v: Array) -> Array:
        """Whether points can be left as they are. Only an equality has the benefit of rounding."""
        benefit = np.where(self.lower[run] == self.upper[run], 1.0, -1.0 * self._strict)
        return np.count_nonzero(self._excess(run, v) > benefit * self._rounding(run, v), 1) == 0

    def _projected(self, run: Array, v: Array) -> Array:
        """A long step leaves errors of its own size, so a second and a third follow it where they are needed."""
        v, out = v.copy(), np.arange(len(v))
        for _ in range(3):
            owner = run[out]
            now = v[out]
            v[out] = self.project(owner, now, self.matrix, now @ self.matrix.T, *self.aims(owner, now))
            if not len(out := out[~self._safe(owner, v[out])]):
                break
        return v

    def _nearest(self, run: Array, v: Array) -> Array:
        moved = self._projected(run, v)
        for place in np.flatnonzero(~self.holds(run, moved)):
            owner = run[place : place + 1]
            found = self._pulled_in(owner, moved[place : place + 1])
            if not self.holds(owner, found)[0] and self._failures < _MOST_FAILURES:
                found = self._by_program(owner, v[place])
                self._failures = 0 if self.holds(owner, found)[0] else self._failures + 1
            moved[place] = found[0] if self.holds(owner, found)[0] else self.interior[owner[0]]
        return moved

    def _pulled_in(self, run: Array, v: Array) -> Array:
        """Go toward the interior point until every inequality holds. Equalities and integers must be right already."""
        inner = np.where(self._units.integer, v, self.interior[run])
        outside = self._excess(run, v)
        inside = self._excess(run, inner)
        if not (broken := self.excess(run, v) > 0).any() or (inside[broken] >= 0).any():
            return v
        share = np.minimum((outside[broken] / (outside - inside)[broken]).max() * (1 + 1e-3), 1.0)
        return self._units.snapped(run, v + share * (inner - v))

    def _by_program(self, run: Array, v: Array) -> Array:
        """Return the allowed point that is nearest to `v` (d,) in the 1-norm, if a short program finds one."""
        low = self._units.near_low[run[0]]
        high = self._units.near_high[run[0]]
        unit, integer, rows, lower, upper = self._scaled(run[0], v)
        steps = optimize.milp(
            np.tile(unit / (high - low).clip(unit), 2).clip(1e-6),
            integrality=np.tile(integer, 2),
            bounds=optimize.Bounds(0, np.hstack([(high - v) / unit, (v - low) / unit]).clip(0)),
            constraints=(np.hstack([rows, -rows]), lower, upper),
            options={"node_limit": _NODES, "time_limit": SECONDS / 10},
        ).x
        return v[None] if steps is None else self._polished(run, v + unit * (steps[: len(v)] - steps[len(v) :]))

    def _deepest(self, run: int) -> Array:
        """Return a point with much room to every inequality and bound: the centre of the largest cube."""
        owner = np.array([run])
        low = self._units.near_low[run]
        high = self._units.near_high[run]
        if not len(self.matrix):
            return self._units.snapped(owner, (low / 2 + high / 2)[None])[0]
        unit, integer, rows, lower, upper = self._scaled(run, low)
        top = (high - low) / unit
        rows, room = (
            np.vstack([rows, np.eye(len(low))]),
            np.hstack([np.abs(rows) @ top * (self.lower[run] < self.upper[run]), top * ~integer]),
        )
        found = optimize.milp(
            np.append(np.zeros(len(low)), -1.0),
            integrality=np.append(integer, False),
            bounds=optimize.Bounds(0, np.append(top, 0.5)),
            constraints=[
                (np.column_stack([rows, room]), -np.inf, np.hstack([upper, top])),
                (np.column_stack([rows, -room]), np.hstack([lower, 0 * top]), np.inf),
            ],
            options={"time_limit": SECONDS, "mip_rel_gap": 0.5} if integer.any() else {},
        )
        if found.x is None and found.status == 1:
            raise ValueError(
                f"constraints: no whole numbers that meet the linear ones were found in {SECONDS:g} s, "
                "which is the limit; loosen them, or return them from the objective with n_constraints."
            )
        if found.x is None or not self.holds(owner, point := self._polished(owner, low + unit * found.x[:-1]))[0]:
            raise Contradiction(run)
        return point[0]

    def _scaled(self, run: int, origin: Array) -> tuple[Any, ...]:
        """Return the variables' units, their integrality, and the rows and limits in those, so that all are near 1."""
        width = self._units.near_high[run] - self._units.near_low[run]
        integer = self._units.integer & (width < _AS_GOOD_AS_REAL)
        unit = np.where(integer | (width == 0), 1.0, width)
        rows = self.matrix * unit
        now = self.matrix @ origin
        size = np.abs(rows).max(1)
        size = np.where(size > 0, size, 1.0)
        blur = self._rounding(np.array([run]), origin[None])[0]
        return (
            unit,
            integer,
            rows / size[:, None],
            (self.lower[run] - now - blur) / size,
            (self.upper[run] - now + blur) / size,
        )

    def _polished(self, run: Array, v: Array) -> Array:
        """Remove the slack that a linear program allows itself."""
        point = self._units.snapped(run, v[None])
        if self._safe(run, point)[0]:
            return point
        moved = self._projected(run, point)
        return moved if self.holds(run, moved)[0] else point
