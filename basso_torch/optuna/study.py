"""The optimizer of one study, kept up to date with its trials."""

import math
from typing import Any

import numpy as np
import torch

from basso_torch.api.optimizer import Optimizer
from basso_torch.campaign.evaluations import Evaluations
from basso_torch.campaign.matching import expect
from basso_torch.campaign.telling import enter
from basso_torch.core.outcome import Outcome
from basso_torch.optuna.pruned import final_value
from basso_torch.optuna.space import StudySpace, parameter
from basso_torch.variants import Variant

_PROPOSAL = "basso:proposal"  # A running trial's point, in its system attributes, for samplers in other processes.
_LONGEST_PROPOSAL = 50  # Parameters. Some databases refuse longer attributes.


class StudySearch:
    def __init__(self, variant: Variant, seed: int) -> None:
        self._variant = variant
        self._seed = seed
        self._revealed = StudySpace(variant.takes_choices)
        self._identity: Any = None
        self._count = 0
        self._running = list[Any]()
        self._finished = list[Any]()
        self._limits: list[str] = []  # The names of the constraints.
        self._built_for: Any = None
        self._optimizer: Optimizer
        self._asked: dict[int, dict[str, Any]] = {}

    def belongs_to(self, trials: list[Any]) -> bool:
        """Whether this is the same study, and not a new one under the old name."""
        return len(trials) >= self._count and self._identity in (None, trials[0].datetime_start)

    def read(self, trials: list[Any]) -> None:
        unread = [trials[trial.number] for trial in self._running] + trials[self._count :]
        self._identity = trials[0].datetime_start
        self._count = len(trials)
        self._running = [trial for trial in unread if not trial.state.is_finished()]
        for trial in (trial for trial in unread if trial.state.is_finished()):
            self._finished.append(trial)
            if trial.state.name == "COMPLETE":
                self._revealed.see(trial)
                self._limits += [name for name in _constraints(trial) if name not in self._limits]

    def parameters(self) -> dict[str, Any]:
        return self._revealed.searched()

    def leaves_out(self, kind: Any) -> bool:
        return bool(self._revealed.kinds) and not (kind.single() or self._revealed.can_search(kind))

    def suggest(self, study: Any, trial: Any, space: dict[str, Any]) -> dict[str, Any]:
        problem = dict(space), self._revealed.conditions(space), list(self._limits)
        if self._built_for != problem:
            self._rebuild(problem, trial.number, [direction.name == "MAXIMIZE" for direction in study.directions])
        self._catch_up(trial.number)
        points = self._optimizer.ask(1)
        if not len(points[next(iter(space))]):
            return {}
        values = {name: column.tolist()[0] for name, column in points.items()}
        point = {name: value for name, value in values.items() if value is not None and not math.isnan(value)}
        self._asked[trial.number] = point
        if len(point) <= _LONGEST_PROPOSAL:
            study._storage.set_trial_system_attr(trial._trial_id, _PROPOSAL, point)
        return {name: space[name].to_external_repr(value) for name, value in point.items()}

    def _rebuild(self, problem: Any, number: int, maximize: list[bool]) -> None:
        """Revise the optimizer if only ranges have changed, and else make one that will be told every trial."""
        space, conditions, limits = problem
        before = self._built_for
        bounds = {name: parameter(kind, conditions.get(name)) for name, kind in space.items()}
        self._space = space
        self._built_for = problem
        if before and before[1:] == problem[1:] and _only_ranges_differ(before[0], space):
            self._optimizer = self._optimizer.revised(bounds)
            return
        # A reopened study, or another process, must not replay the random numbers of the first.
        options: dict[str, Any] = {"maximize": maximize, "n_objectives": len(maximize), "n_constraints": len(limits)}
        self._optimizer = Optimizer(
            bounds, self._variant, seed=self._seed + (number << 64), constraint_tol=0.0, **options
        )
        self._optimizer._session.warned_of_noise = True  # The warning's advice is not open to a sampler's users.
        self._asked = {}
        self._told = 0

    def _catch_up(self, number: int) -> None:
        session = self._optimizer._session
        known = [(trial, point) for trial in self._finished[self._told :] if (point := self._point(trial)) is not None]
        self._told = len(self._finished)
        failure = [None] * session.goal.n_objectives
        if known:
            values = np.array([self._values(trial, session.goal.sign) or failure for trial, _ in known], float)
            # To Optuna, a constraint that a completed trial did not report is kept.
            lacking = [0.0 if trial.state.name == "COMPLETE" else None for trial, _ in known]
            rows = (
                [_constraints(t).get(name, blank) for name in self._limits]
                for (t, _), blank in zip(known, lacking, strict=True)
            )
            outcome = Outcome.of(values if len(failure) > 1 else values[:, 0], np.array(list(rows), float))
            points = np.stack([point for _, point in known])
            everywhere = np.ones(len(known), bool)
            told = Evaluations(_active_only(points, session.domain), outcome, np.arange(len(known)), None, everywhere)
            with session.exclusive:
                enter(session, told, session.domain.layout)
        for trial in self._running:
            if (
                trial.number == number
                or trial.number in self._asked
                or not (trial.params or _PROPOSAL in trial.system_attrs)
            ):
                continue
            if (point := self._point(trial)) is not None and not session.domain.outside(point[None]).any():
                self._asked[trial.number] = dict(zip(self._space, point.tolist(), strict=True))
                expect(session, session.domain.inward(session.domain.encode(point[None]), np.zeros(1, np.int64)))

    def _values(self, trial: Any, sign: Any) -> list[float] | None:
        """Return a trial's values, or None for a failure. Only a study of one objective can prune."""
        if trial.state.name == "COMPLETE":
            return list(trial.values)
        if trial.state.name != "PRUNED" or not trial.intermediate_values:
            return None
        value = final_value(trial, [each for each in self._finished if each.state.name == "COMPLETE"], sign)
        return None if value is None else [value]

    def _point(self, trial: Any) -> Any:
        """Return a trial's values (variables,), or None. One that ended early is taken to have had our proposal."""
        point = dict(self._asked.get(trial.number) or trial.system_attrs.get(_PROPOSAL, {}))
        try:
            point |= {
                name: self._space[name].to_internal_repr(trial.params[name])
                for name in self._space.keys() & trial.params
            }
        except ValueError:
            return None
        flat = np.array([point.get(name, np.nan) for name in self._space], float)
        domain = self._optimizer._session.domain
        if not np.isnan(flat).any():
            return flat
        assert domain.layout is not None
        usual = domain.layout.unconditional().decode(torch.from_numpy(domain.layout.resting), None)
        filled = np.where(np.isnan(flat), list(usual.values()), flat)
        lacking = (np.isnan(flat) & domain.layout.active(domain.encode(filled[None]))[0]).any()
        # A parameter that a completed trial never asked for had no effect on it.
        return None if lacking and trial.state.name != "COMPLETE" else filled


def _active_only(points: Any, domain: Any) -> Any:
    return np.where(domain.layout.active(domain.encode(points)), points, np.nan)


def _only_ranges_differ(old: dict[str, Any], new: dict[str, Any]) -> bool:
    return old.keys() == new.keys() and all(
        old[name] == new[name] or not (hasattr(old[name], "choices") or hasattr(new[name], "choices")) for name in old
    )


def _constraints(trial: Any) -> dict[str, float]:
    """Read those of `constraints_func` and, from Optuna 5 on, of `set_constraint`."""
    if hasattr(trial, "constraints"):
        return trial.constraints
    return {str(place): value for place, value in enumerate(trial.system_attrs.get("constraints") or ())}
