"""Ask and tell."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from basso_torch.api.report import reports
from basso_torch.arrays import Array
from basso_torch.campaign.corrections import correct, withdraw
from basso_torch.campaign.matching import record_round, whole_round
from basso_torch.campaign.requests import ask_among, ask_fixed
from basso_torch.campaign.revision import best_start, carry_over
from basso_torch.campaign.telling import NOT_GIVEN, enter, read_outcome, read_told, warn_of_repeats
from basso_torch.checkpoint.contents import Checkpoint, PathLike
from basso_torch.inputs.arguments import brief, listing_options, one_of, seed_from, whole_number
from basso_torch.inputs.constraints import Constraints
from basso_torch.inputs.domain import Points
from basso_torch.inputs.problem import read_problem
from basso_torch.inputs.spread import started
from basso_torch.results.result import Result
from basso_torch.runtime.patience import Patience
from basso_torch.runtime.session import Session
from basso_torch.variants import Variant

_ONLY_RUN = np.zeros(1, np.int64)


class Optimizer:
    """One run, for callers who evaluate the points themselves: ask for points, and tell their values.

    You may ask ahead of telling, tell in any order, leave points untold, and tell points that were never asked for.
    The keywords that are not listed here are those of `minimize`.

    Args:
        bounds: The box or the named parameters, as in `minimize`. Points come in the same kind.
        variant: "auto", "fast", one of the paper's "Aa" to "Cd", or a `Variant`.
        budget: The most points that `ask` hands out. By default there is no limit.
        jac: True if each `tell` comes with gradients.

    Attributes:
        offered_again: Marks the points of the last `ask` that were pending before a `load`, and so may be running.

    Raises:
        ValueError: An argument is not valid, or the variant does not support it.
        MemoryError: The budget would not fit in memory.

    Examples:
        >>> import basso_torch as bt
        >>> optimizer = bt.Optimizer([(-1, 1)] * 2, budget=30, seed=0)
        >>> while not optimizer.done:
        ...     x = optimizer.ask()
        ...     optimizer.tell(x, ((x - 0.3) ** 2).sum(1))
        >>> optimizer.result().x.round(2)
        array([0.3, 0.3])
    """

    _checkpoint: Checkpoint | None = None
    offered_again: Array = np.zeros(0, bool)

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
        maximize: bool | Sequence[bool] | Mapping[str, bool] = False,
        n_objectives: int = 1,
        noisy: bool = False,
        n_constraints: int = 0,
        constraints: Any = None,
        constraint_tol: float = 1e-6,
        device: Any = None,
        dtype: Any = None,
        n_residuals: int | None = None,
        loss: str = "linear",
        f_scale: float = 1.0,
        sigma0: Any = None,
        keep: int | None = None,
        patience: int | str | None = None,
        tol: float | None = None,
        jac: bool | None = None,
        absolute_sigma: bool = False,
    ) -> None:
        given = dict(locals())
        if not (jac is None or isinstance(jac, bool | np.bool_)):
            raise ValueError(
                f"jac={brief(jac)} is not valid, since an Optimizer calls nothing; pass True, and tell(x, y, jac=...)."
            )
        domain, goal, variant = read_problem(given)
        stop = Patience.parse(patience, tol, goal.n_objectives)
        self._session = Session(domain, goal, variant, [seed_from("seed", seed)], keep, stop)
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
    def patience(self) -> int | str | None:
        """As in `minimize`. It can be changed at any time, and a run that had converged then goes on."""
        patience = self._session.progress.patience
        return None if patience is None else patience.evaluations

    @patience.setter
    def patience(self, patience: int | str | None) -> None:
        progress = self._session.progress
        tol = None if patience is None or progress.patience is None else progress.patience.tol
        progress.change(Patience.parse(patience, tol, self._session.goal.n_objectives))

    @property
    def done(self) -> bool:
        """Whether `ask` has nothing more to give: the budget or the box is used up, or the run has converged."""
        return not self._session.remaining()[0]

    @property
    def pending(self) -> Points:
        """The points that were asked for and not yet told, oldest first."""
        return self._session.points(np.array(0), self._session.pending_rows())

    def ask(self, n: int | None = None, *, fixed: Mapping[Any, Any] | None = None, among: Any = None) -> Points:
        """Hand out new points. They are pending until they are told or withdrawn.

        Args:
            n: How many; by default as many as suit the method. Fewer come only when the budget or the box runs out.
            fixed: Values that these points must have, by name or by index.
            among: A table, a list of dicts or an array. The best of its rows that are not yet told or pending come
                back as they were given.

        Returns:
            Points (q, d) or, with named parameters, a dict of arrays whose first axis is the point.

        Raises:
            ValueError: A value of `fixed` or a row of `among` is outside the box, or the variant supports neither.

        Examples:
            >>> import basso_torch as bt
            >>> optimizer = bt.Optimizer({"celsius": (40, 100), "humidity": (0, 1)}, seed=0)
            >>> optimizer.ask(2, fixed={"humidity": 0.25})["humidity"]
            array([0.25, 0.25])
        """
        session = self._session
        count = None if n is None else whole_number("n", n)
        with session.exclusive:
            most = int(min(count or 1, session.remaining()[0]))
            if most > 1 and session.ledger.size[0] + most > session.ledger.points.shape[1]:
                session.check_memory(session.ledger.size[0] + most, at_once=most)
            if most and (among is not None or fixed is not None):
                session.forget()
                session.progress.asking(_ONLY_RUN, most)
            if among is not None:
                points, rows = ask_among(session, most, among, fixed)
            elif fixed is not None:
                points, rows = ask_fixed(session, most, fixed)
            else:
                rows = session.ask(_ONLY_RUN[: min(most, 1)], count)[1].ravel()
                points = session.points(np.array(0), rows)
            session.engine.rounds += len(rows) > 0 and (among is not None or fixed is not None)
            self.offered_again = session.ledger.offers[0, rows] > 1
            return points

    def tell(
        self,
        x: Any,
        y: Any = NOT_GIVEN,
        constraints: Any = NOT_GIVEN,
        *,
        replace: bool = False,
        outside: str = "refuse",
        jac: Any = NOT_GIVEN,
    ) -> None:
        """Record the values of any points, asked or not, in any order.

        Args:
            x: One point or several, as arrays, tensors, dicts or a table. Labels are matched by name. A table such as
                that of `history.to_pandas()` can be told alone.
            y: The values (q,), or the residuals of a fit. NaN, inf and None mark failures.
            constraints: With `n_constraints=m`, their values (q, m).
            replace: Correct the earlier values of these points, in place of adding replicates.
            outside: "keep" takes rows that were run between steps or out of range. They are never the result.
            jac: The gradients or Jacobians, in the kind of the points, for an Optimizer with `jac=True`. With
                `n_constraints`, a pair: those, and the constraints' Jacobians (q, m, d).

        Raises:
            ValueError: A shape is wrong, a row is outside the box, or a correction fits several rows. Nothing is
                recorded then.

        Examples:
            >>> import basso_torch as bt
            >>> optimizer = bt.Optimizer([(0, 10)], seed=0)
            >>> optimizer.tell([[2], [5]], [0.4, 58])
            >>> optimizer.tell([[5]], [0.58], replace=True)
            >>> optimizer.result().history.y
            array([0.4 , 0.58])
        """
        one_of("replace", replace, (True, False))
        one_of("outside", outside, ("refuse", "keep"))
        session = self._session
        labels = dict(self._session.labels)
        repeats = 0
        with session.exclusive:
            try:
                if y is not NOT_GIVEN and not replace and (rows := whole_round(session, x)) is not None:
                    record_round(session, rows, read_outcome(session, y, constraints, len(rows), jac=jac))
                    return
                told, layout = read_told(session, x, y, constraints, outside == "keep", jac)
                if replace:
                    correct(session, told, layout, is_export=y is NOT_GIVEN)
                else:
                    repeats = enter(session, told, layout)
                    session.forget()
            except (ValueError, TypeError):
                session.labels |= labels  # A table that is refused teaches no labels.
                raise
        warn_of_repeats(repeats, told, x)
        self._session.warn_of_replicates()

    def withdraw(self, points: Any) -> None:
        """Take back pending or told points. Told ones stay in the history, marked, and count for nothing.

        Args:
            points: As `x` of `tell`. Each is matched to the digits that it is given with.

        Raises:
            ValueError: A point matches no row, or several. Nothing changes then.

        Examples:
            >>> import basso_torch as bt
            >>> optimizer = bt.Optimizer([(0, 10)], seed=0)
            >>> optimizer.tell([[2], [5]], [0.4, -99])
            >>> optimizer.withdraw([[5]])
            >>> optimizer.result().fun
            0.4
        """
        with self._session.exclusive:
            withdraw(self._session, points)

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
            constraints: The new explicit constraints, or None for none; by default the old ones.
            integrality: As in `minimize`; by default as before, for plain bounds.

        Returns:
            The new optimizer. Evaluations that its problem does not hold are marked in `history.outside`.

        Raises:
            ValueError: A new parameter has no value in `fill`, or the new problem is not valid.

        Examples:
            >>> import basso_torch as bt
            >>> optimizer = bt.Optimizer({"celsius": (40, 100)}, seed=0)
            >>> optimizer.tell({"celsius": [60, 80]}, [2, 1])
            >>> wider = optimizer.revised({"celsius": (40, 140), "rpm": (0, 900)}, fill={"rpm": 300})
            >>> wider.result().x
            {'celsius': 80.0, 'rpm': 300.0}
        """
        old = self._session
        new = type(self).__new__(type(self))
        if fill is not None and not isinstance(fill, Mapping):
            raise TypeError(f"fill={brief(fill)} is not valid; pass a dict from new parameters to their values so far.")
        domain = old.domain.revised(bounds, integrality)
        spread = None
        if domain.open.any():
            domain, spread = started(domain, best_start(old, domain, fill or {}), None)
        known = old.goal.constraints if constraints is NOT_GIVEN else Constraints.parse(constraints, domain)
        if known is not None and constraints is NOT_GIVEN:
            known = known.carried_over(old.domain, domain)
        new._session = old.like(domain, dataclasses.replace(old.goal, constraints=known, spread=spread))
        carry_over(old, new._session, fill or {})
        return new

    def result(self) -> Result:
        """Sum up the run so far. It can go on afterwards.

        Returns:
            As `minimize` does. Before the end, `stopped_by` is "running".

        Examples:
            >>> import basso_torch as bt
            >>> optimizer = bt.Optimizer([(0, 10)], seed=0)
            >>> optimizer.tell([[2], [5]], [3, 1])
            >>> optimizer.result().x, optimizer.result().stopped_by
            (array([5.]), 'running')
        """
        return reports(self._session, self._session.natural_endings())[0]

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, atomically. Saving to the same path again writes only what is new.

        Args:
            path: The file.

        Raises:
            OSError: The write failed. An earlier file is still whole.

        Examples:
            >>> import basso_torch as bt
            >>> optimizer = bt.Optimizer([(0, 10)], seed=0)
            >>> optimizer.tell([[2], [5]], [3, 1])
            >>> optimizer.save("run.basso")
            >>> bt.Optimizer.load("run.basso").result().nfev
            2
        """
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
        """Open a checkpoint of `save` or `minimize`. Points that were pending are offered again.

        A file holds no code, so whatever was code has to be passed again.

        Args:
            path: The file. It is not altered.
            device: Where the search goes on, whichever device wrote the file.
            variant: The run's `Variant`, if that was one of your own.
            bounds: The run's parameters, if a `Choice` holds objects.
            constraints: The run's constraints, if any is nonlinear.

        Returns:
            The optimizer, as it was saved.

        Raises:
            CheckpointError: The file is damaged, is no checkpoint, or has a newer format.
            ValueError: The file holds a batch of runs.

        Examples:
            >>> import basso_torch as bt
            >>> optimizer = bt.Optimizer([(0, 10)], seed=0)
            >>> optimizer.tell([[2], [5]], [3, 1])
            >>> optimizer.save("run.basso")
            >>> bt.Optimizer.load("run.basso").result().nfev
            2
        """
        optimizer = cls.__new__(cls)
        checkpoint = Checkpoint(path)
        optimizer._session = checkpoint.load(device, variant, bounds, constraints)
        optimizer._checkpoint = checkpoint
        if (runs := len(optimizer._session.seeds)) > 1:
            raise ValueError(f"path={str(path)!r} holds a batch of {runs} runs; resume it with minimize_batch.")
        return optimizer
