"""BASSO as an Optuna sampler."""

import math
import threading
import warnings
import zlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from basso_torch.drivers.inputs.arguments import function, seed_from
from basso_torch.drivers.inputs.layout import point_at
from basso_torch.drivers.inputs.parameters import Choice, Integer, Parameter, Real
from basso_torch.drivers.optimizer import Optimizer
from basso_torch.drivers.running.matching import expect
from basso_torch.extras import require
from basso_torch.strategies.variants import Variant, resolve

if TYPE_CHECKING:
    import optuna
    from optuna.trial import FrozenTrial
else:
    optuna = require("optuna", "optuna")

_State, _kinds = optuna.trial.TrialState, optuna.distributions
_PROPOSAL = "basso:proposal"  # A running trial's point, in its system attributes, for samplers in other processes.
_LONGEST_PROPOSAL = 50  # Parameters. Some databases refuse longer attributes.


class BassoSampler(optuna.samplers.BaseSampler):
    """Searches the parameters that all completed trials share, each in the range that it last had.

    Optuna reveals the parameters only as a trial runs, so the first trial comes from `independent_sampler`, as do
    conditional parameters. The search is rebuilt from the study's trials when it is reopened or its space changes.

    Args:
        variant: As in `minimize`.
        seed: Repeats a study that runs one trial at a time.
        independent_sampler: Random by default.
        warn_independent_sampling: Whether to warn, once, of a parameter that is left to it.
        constraints_func: Maps a finished trial to its constraints, which hold where they are at most 0.
    """

    def __init__(
        self,
        variant: str | Variant = "auto",
        *,
        seed: int | None = None,
        independent_sampler: "optuna.samplers.BaseSampler | None" = None,
        warn_independent_sampling: bool = True,
        constraints_func: "Callable[[FrozenTrial], Sequence[float]] | None" = None,
    ) -> None:
        if constraints_func is not None:
            function("constraints_func", constraints_func)
        self._variant, self._seed = resolve(variant), seed_from("seed", seed)
        self._fallback, self._warn = independent_sampler, warn_independent_sampling
        self._constraints_func = constraints_func
        self._lock = threading.Lock()
        self._searches: dict[str, _StudySearch] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_searches": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_constraints_func": None} | state, _lock=threading.Lock())

    def reseed_rng(self) -> None:
        # Threads share one search, which never hands out a point twice.
        if self._fallback is not None:
            self._fallback.reseed_rng()

    def infer_relative_search_space(self, study: "optuna.Study", trial: "FrozenTrial") -> dict[str, Any]:
        _check_objectives(study)
        with self._lock:
            return self._search(study).shared_parameters(trial.number)

    def sample_relative(
        self, study: "optuna.Study", trial: "FrozenTrial", search_space: dict[str, Any]
    ) -> dict[str, Any]:
        _check_objectives(study)
        if not search_space:
            return {}
        with self._lock:
            found = self._search(study).suggest(study, trial, search_space)
        # Once every point of a lattice has been suggested, any will do.
        return found or {name: self.sample_independent(study, trial, name, kind) for name, kind in search_space.items()}

    def sample_independent(
        self, study: "optuna.Study", trial: "FrozenTrial", param_name: str, param_distribution: Any
    ) -> Any:
        _check_objectives(study)
        with self._lock:
            search = self._searches.get(study.study_name)
            if self._warn and search is not None and search.leaves_out(param_name, trial.number):
                self._warn = False
                warnings.warn(
                    f"BassoSampler leaves {param_name!r}, and any other parameter that it cannot search, to "
                    f"{type(self._fallback).__name__ if self._fallback else 'RandomSampler'}. "
                    "Pass warn_independent_sampling=False to silence this.",
                    stacklevel=2,
                )
        # Processes that share a seed must not share their first trials.
        seed = zlib.crc32(repr((self._seed, trial.number, param_name)).encode())
        sampler = self._fallback or optuna.samplers.RandomSampler(seed)
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: "optuna.Study", trial: "FrozenTrial") -> None:
        if self._fallback is not None:
            self._fallback.before_trial(study, trial)

    def after_trial(self, study: "optuna.Study", trial: "FrozenTrial", state: Any, values: Any) -> None:
        if self._constraints_func is not None:
            optuna.samplers._base._process_constraints_after_trial(self._constraints_func, study, trial, state)
        if self._fallback is not None:
            self._fallback.after_trial(study, trial, state, values)

    def _search(self, study: "optuna.Study") -> "_StudySearch":
        # The storage has all trials, where Hyperband's view of a study has those of one bracket.
        trials = study._storage.get_all_trials(study._study_id, deepcopy=False)
        search = self._searches.get(study.study_name)
        if search is None or not search.belongs_to(trials):
            search = self._searches[study.study_name] = _StudySearch(self._variant, self._seed)
        search.read(trials)
        return search


class _StudySearch:
    """The optimizer of one study, kept up to date with its trials."""

    def __init__(self, variant: Variant, seed: int) -> None:
        self._variant, self._seed = variant, seed
        self._identity: Any = None
        self._count, self._running = 0, list["FrozenTrial"]()
        self._finished: list[FrozenTrial] = []
        self._shared: dict[str, Any] | None = None
        self._first_informed: float = math.inf  # The first trial that began with the parameters known.
        self._limits: list[str] = []  # The names of the constraints.
        self._built_for: Any = None

    def belongs_to(self, trials: "list[FrozenTrial]") -> bool:
        """Whether this is the same study, and not a new one under the old name."""
        return len(trials) >= self._count and self._identity in (None, trials[0].datetime_start)

    def read(self, trials: "list[FrozenTrial]") -> None:
        unread = [trials[trial.number] for trial in self._running] + trials[self._count :]
        self._identity, self._count = trials[0].datetime_start, len(trials)
        self._running = [trial for trial in unread if not trial.state.is_finished()]
        for trial in (trial for trial in unread if trial.state.is_finished()):
            self._finished.append(trial)
            if trial.state == _State.COMPLETE:
                names = sorted(trial.distributions) if self._shared is None else self._shared
                self._shared = {name: trial.distributions[name] for name in names if name in trial.distributions}
                self._limits += [name for name in _constraints(trial) if name not in self._limits]

    def shared_parameters(self, number: int) -> dict[str, Any]:
        if self._shared is None:
            return {}
        self._first_informed = min(self._first_informed, number)
        return {name: kind for name, kind in self._shared.items() if self._can_search(kind)}

    def leaves_out(self, name: str, number: int) -> bool:
        shared = self._shared or {}
        return number >= self._first_informed and not (name in shared and self._can_search(shared[name]))

    def suggest(self, study: "optuna.Study", trial: "FrozenTrial", space: dict[str, Any]) -> dict[str, Any]:
        if self._built_for != (space, self._limits):
            self._rebuild(space, trial.number, study.direction.name == "MAXIMIZE")
        self._catch_up(trial.number)
        points = self._optimizer.ask(1)
        if not len(points[next(iter(space))]):
            return {}
        point = self._asked[trial.number] = point_at(points, 0)
        if len(point) <= _LONGEST_PROPOSAL:
            study._storage.set_trial_system_attr(trial._trial_id, _PROPOSAL, point)
        return {name: kind.to_external_repr(point[name]) for name, kind in space.items()}

    def _can_search(self, kind: Any) -> bool:
        ordered = not isinstance(kind, _kinds.CategoricalDistribution) or len(kind.choices) <= 2
        return not kind.single() and (ordered or self._variant.takes_choices)

    def _rebuild(self, space: dict[str, Any], number: int, maximize: bool) -> None:
        self._space, self._built_for = dict(space), (dict(space), list(self._limits))
        # A reopened study, or another process, must not replay the random numbers of the first.
        self._optimizer = Optimizer(
            {name: _parameter(kind) for name, kind in space.items()},
            self._variant,
            seed=self._seed + (number << 64),
            maximize=maximize,
            n_constraints=len(self._limits),
            constraint_tol=0.0,
        )
        self._optimizer._session.warned_of_noise = True  # The warning's advice is not open to a sampler's users.
        self._asked: dict[int, dict[str, Any]] = {}
        self._told = 0

    def _catch_up(self, number: int) -> None:
        known = [(trial, point) for trial in self._finished[self._told :] if (point := self._point(trial))]
        self._told = len(self._finished)
        if known:
            values = [trial.value if trial.state == _State.COMPLETE else None for trial, _ in known]
            limits = [[_constraints(trial).get(name) for name in self._limits] for trial, _ in known]
            self._optimizer.tell({name: [point[name] for _, point in known] for name in self._space}, values, limits)
        for trial in self._running:
            if trial.number != number and trial.number not in self._asked and (point := self._point(trial)):
                self._asked[trial.number] = point
                expect(self._optimizer._session, np.array([list(point.values())], float))

    def _point(self, trial: "FrozenTrial") -> dict[str, Any] | None:
        """Return a trial's point, if the space holds it. A trial that ended early is taken to have had our proposal."""
        point = self._asked.get(trial.number) or trial.system_attrs.get(_PROPOSAL, {})
        try:
            point = point | {
                name: self._space[name].to_internal_repr(trial.params[name])
                for name in self._space.keys() & trial.params
            }
            inside = all(kind._contains(point[name]) for name, kind in self._space.items())
        except (KeyError, ValueError):
            return None
        return {name: point[name] for name in self._space} if inside else None


def _parameter(kind: Any) -> Parameter:
    """Return the parameter whose values are Optuna's internal ones: for a category, its index."""
    if isinstance(kind, _kinds.CategoricalDistribution):
        return Choice(range(len(kind.choices)))
    return (Integer if isinstance(kind, _kinds.IntDistribution) else Real)(
        kind.low, kind.high, log=kind.log, step=kind.step
    )


def _constraints(trial: "FrozenTrial") -> dict[str, float]:
    """Read those of `constraints_func` and, from Optuna 5 on, of `set_constraint`."""
    if hasattr(trial, "constraints"):
        return trial.constraints
    return {str(place): value for place, value in enumerate(trial.system_attrs.get("constraints") or ())}


def _check_objectives(study: "optuna.Study") -> None:
    if len(study.directions) > 1:
        raise ValueError(f"The study has {len(study.directions)} objectives; BassoSampler needs exactly one.")
