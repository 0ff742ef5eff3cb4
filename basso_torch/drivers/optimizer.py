"""Ask and tell."""

from typing import Any

import numpy as np

from basso_torch.drivers.inputs.arguments import listing_options, seed_from, whole_number
from basso_torch.drivers.inputs.domain import Domain, Points
from basso_torch.drivers.inputs.matching import record
from basso_torch.drivers.inputs.objective import values_from
from basso_torch.drivers.result import Result
from basso_torch.drivers.running.session import Session, check_memory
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
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        domain, variant = Domain.parse(bounds, integrality, device, dtype), resolve(variant)
        check_memory(domain, variant, 0)
        self._session = Session(domain, variant, [seed_from("seed", seed)], np.full(1, np.inf))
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
            check_memory(self._session.domain, self._session.engine.variant, whole_number("budget", budget))
        self._session.budget = np.full(1, np.inf if budget is None else float(budget))

    @property
    def done(self) -> bool:
        """Whether `ask` has nothing more to give: the budget or the box is used up."""
        return not self._session.remaining()[0]

    def ask(self, n: int | None = None) -> Points:
        """Return new points, (q, d): `n` of them, or as many as suit the method. Fewer come only at the end."""
        session, count = self._session, None if n is None else whole_number("n", n)
        with session.exclusive:
            if count is not None:
                check_memory(session.domain, session.engine.variant, min(count, session.remaining()[0]))
            runs, _, points = session.ask(_ONLY_RUN[: 0 if self.done else 1], count)
            return points[0] if len(runs) else session.points(_ONLY_RUN, _ONLY_RUN[:0])

    def tell(self, x: Any, y: Any) -> None:
        """Record values: of any points in the box, asked or not, in any order. NaN, inf and None mark failures."""
        points = self._session.domain.rows_of("x", x)
        values = values_from("y", y, (len(points),))
        if len(points):
            with self._session.exclusive:
                record(self._session, points, values)

    def result(self) -> Result:
        return self._session.result(0, self._session.natural_ending(0))

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, atomically. Saving to the same path again writes only what is new."""
        checkpoint = Checkpoint(path)
        if self._checkpoint is None or self._checkpoint.path != checkpoint.path:
            self._checkpoint = checkpoint
        self._checkpoint.save(self._session)

    @classmethod
    def load(cls, path: PathLike, *, device: Any = "cpu", variant: Variant | None = None) -> "Optimizer":
        """Open a checkpoint of `save` or `minimize`, on any device. Points that were pending are offered again."""
        optimizer, checkpoint = cls.__new__(cls), Checkpoint(path)
        optimizer._session, optimizer._checkpoint = checkpoint.load(device, variant), checkpoint
        if (runs := len(optimizer._session.seeds)) > 1:
            raise ValueError(f"path={str(path)!r} holds a batch of {runs} runs; resume it with minimize_batch.")
        return optimizer
