"""Ask and tell."""

from typing import Any

import numpy as np

from basso_torch.drivers.inputs.arguments import brief, listing_options, seed_from, whole_number
from basso_torch.drivers.inputs.domain import Domain, Points
from basso_torch.drivers.inputs.goal import Goal
from basso_torch.drivers.inputs.objective import constraints_from, values_from
from basso_torch.drivers.inputs.points import read_points
from basso_torch.drivers.inputs.tables import columns_of, in_order_of, is_table
from basso_torch.drivers.result import Result
from basso_torch.drivers.running.matching import record
from basso_torch.drivers.running.report import report
from basso_torch.drivers.running.session import Session
from basso_torch.drivers.storage.checkpoint import Checkpoint, PathLike
from basso_torch.strategies.variants import Variant, resolve

_ONLY_RUN = np.zeros(1, np.int64)
_NOT_GIVEN: Any = object()


class Optimizer:
    """One run, for callers who evaluate the points themselves. The arguments are those of `minimize`."""

    @listing_options
    def __init__(
        self,
        bounds: Any,
        variant: str | Variant = "auto",
        *,
        budget: float | None = None,
        seed: int | np.random.Generator | None = None,
        x0: Any = None,
        integrality: Any = None,
        maximize: bool = False,
        noisy: bool = False,
        n_constraints: int = 0,
        constraints: Any = None,
        constraint_tol: float = 1e-6,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        domain = Domain.parse(bounds, integrality, device, dtype)
        goal = Goal.parse(domain, maximize, noisy, n_constraints, constraint_tol, constraints)
        self._session = Session(domain, goal, resolve(variant), [seed_from("seed", seed)])
        self._checkpoint: Checkpoint | None = None
        self.budget = budget
        if x0 is not None:
            self._session.start_at(x0)

    @property
    def budget(self) -> float | None:
        """The most points that are told or pending before `ask` returns none. It can be changed at any time."""
        budget = self._session.budget[0]
        return None if np.isinf(budget) else int(budget)

    @budget.setter
    def budget(self, budget: float | None) -> None:
        if budget is not None:
            self._session.check_memory(whole_number("budget", budget))
        self._session.budget = np.full(1, np.inf if budget is None else float(budget))

    @property
    def done(self) -> bool:
        """Whether `ask` has nothing more to give: the budget or the box is used up."""
        return not self._session.remaining()[0]

    def ask(self, n: int | None = None) -> Points:
        """Return new points, (q, d): `n` of them, or as many as suit the method. Fewer come only at the end."""
        session, count = self._session, None if n is None else whole_number("n", n)
        with session.exclusive:
            if count is not None and count > 1:
                session.check_memory(session.ledger.size[0] + min(count, session.remaining()[0]))
            rows = session.ask(_ONLY_RUN[: 0 if self.done else 1], count)[1]
            return session.points(np.array(0), rows.ravel())

    def tell(self, x: Any, y: Any, constraints: Any = _NOT_GIVEN) -> None:
        """Record values: of any points in the box, asked or not, in any order. NaN, inf and None mark failures.

        Tables and dicts are followed by label. With `n_constraints=m`, `constraints` is (q, m).
        """
        session, labels, count = self._session, dict(self._session.labels), self._session.goal.n_constraints
        sheet = read_points("x", x, session.domain, labels["x"])
        labels["x"], shape = sheet.labels, sheet.points.shape[:1]
        values, limits = values_from("y", in_order_of("y", y, sheet.rows), shape), None
        if count and shape[0]:
            if constraints is _NOT_GIVEN and np.isfinite(values).any():
                raise ValueError(f"constraints is missing; with n_constraints={count}, call tell(x, y, constraints=g).")
            given = None if constraints is _NOT_GIVEN else in_order_of("constraints", constraints, sheet.rows)
            if is_table(given):
                given, labels["constraints"] = columns_of("constraints", given, count, labels["constraints"], "g")
            limits = constraints_from("constraints", given, shape, count)
        elif constraints is not _NOT_GIVEN and constraints is not None and np.size(constraints):
            raise ValueError(
                f"constraints={brief(constraints)} was not expected; make the Optimizer with n_constraints."
            )
        filled = np.flatnonzero(~(np.isnan(sheet.points).all(1) & np.isnan(values)))  # Sheets have empty rows.
        if len(filled):
            with session.exclusive:
                rows = filled if sheet.rows is None else sheet.rows[filled]
                record(session, sheet.points[filled], values[filled], None if limits is None else limits[filled], rows)
                session.labels = labels
            session.warn_of_replicates()

    def result(self) -> Result:
        return report(self._session, 0, self._session.natural_ending(0))

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, atomically. Saving to the same path again writes only what is new."""
        checkpoint = Checkpoint(path)
        if self._checkpoint is None or self._checkpoint.path != checkpoint.path:
            self._checkpoint = checkpoint
        with self._session.exclusive:
            self._checkpoint.save(self._session)

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        device: Any = "cpu",
        variant: Variant | None = None,
        bounds: Any = None,
        constraints: Any = None,
    ) -> "Optimizer":
        """Open a checkpoint of `save` or `minimize`, on any device. Points that were pending are offered again.

        A file holds no code. Pass again a `variant` of your own, `constraints` if any is nonlinear, and `bounds` if a
        `Choice` holds objects.
        """
        optimizer, checkpoint = cls.__new__(cls), Checkpoint(path)
        optimizer._session, optimizer._checkpoint = checkpoint.load(device, variant, bounds, constraints), checkpoint
        if (runs := len(optimizer._session.seeds)) > 1:
            raise ValueError(f"path={str(path)!r} holds a batch of {runs} runs; resume it with minimize_batch.")
        return optimizer
