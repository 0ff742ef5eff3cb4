"""Ask and tell."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from basso_torch.drivers.inputs.arguments import brief, listing_options, seed_from, whole_number
from basso_torch.drivers.inputs.constraints import Constraints
from basso_torch.drivers.inputs.domain import Domain, Points
from basso_torch.drivers.inputs.goal import Goal
from basso_torch.drivers.result import Result
from basso_torch.drivers.running.report import report
from basso_torch.drivers.running.revision import carry_over
from basso_torch.drivers.running.session import Session
from basso_torch.drivers.running.telling import NOT_GIVEN, tell
from basso_torch.drivers.storage.checkpoint import Checkpoint, PathLike
from basso_torch.strategies.variants import Variant, resolve

_ONLY_RUN = np.zeros(1, np.int64)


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
        maximize: bool | Sequence[bool] = False,
        n_objectives: int = 1,
        noisy: bool = False,
        n_constraints: int = 0,
        constraints: Any = None,
        constraint_tol: float = 1e-6,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        domain = Domain.parse(bounds, integrality, device, dtype)
        goal = Goal.parse(domain, maximize, noisy, n_constraints, constraint_tol, constraints, n_objectives)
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

    def tell(self, x: Any, y: Any = NOT_GIVEN, constraints: Any = NOT_GIVEN) -> None:
        """Record values: of any points in the box, asked or not, in any order. NaN, inf and None mark failures.

        Tables and dicts are followed by label. With `n_constraints=m`, `constraints` is (q, m). A table such as that of
        `history.to_pandas()` can be told alone.
        """
        tell(self._session, x, y, constraints)

    def revised(
        self,
        bounds: Any = None,
        *,
        fill: Mapping[Any, Any] | None = None,
        constraints: Any = NOT_GIVEN,
        integrality: Any = None,
    ) -> "Optimizer":
        """Return an optimizer for a changed problem, which has all evaluations of this one. This one stays as it is.

        Args:
            bounds: The new ranges, steps, options and parameters; by default the old ones.
            fill: For each new parameter, by name or by place, the value that it had so far.
            constraints: The new free constraints, or None for none; by default the old ones.
            integrality: As in `minimize`; by default as before, for plain bounds.
        """
        old, new = self._session, type(self).__new__(type(self))
        if fill is not None and not isinstance(fill, Mapping):
            raise TypeError(f"fill={brief(fill)} is not valid; pass a dict from new parameters to their values so far.")
        domain = old.domain.revised(bounds, integrality)
        known = old.goal.constraints if constraints is NOT_GIVEN else Constraints.parse(constraints, domain)
        if known is not None and constraints is NOT_GIVEN:
            known = known.carried_over(old.domain, domain)
        new._session = Session(domain, replace(old.goal, constraints=known), old.engine.variant, old.seeds)
        new._session.budget, new._checkpoint = old.budget, None
        carry_over(old, new._session, fill or {})
        return new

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
