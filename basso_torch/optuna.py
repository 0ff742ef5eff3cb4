"""BASSO as an Optuna sampler."""

import math
import threading
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import Bounds

from basso_torch.drivers.inputs.arguments import seed_from
from basso_torch.drivers.optimizer import Optimizer
from basso_torch.extras import require
from basso_torch.strategies.variants import Variant, resolve

if TYPE_CHECKING:
    import optuna
else:
    optuna = require("optuna", "optuna")

_State = optuna.trial.TrialState
_Numeric = (optuna.distributions.FloatDistribution, optuna.distributions.IntDistribution)


class BassoSampler(optuna.samplers.BaseSampler):
    """Searches the float and integer parameters that all completed trials share.

    Optuna reveals the parameters only as a trial runs, so the first trial comes from `independent_sampler`, as do
    categorical and conditional parameters. The search is rebuilt from the study's trials when it is reopened.
    """

    def __init__(
        self,
        variant: str | Variant = "auto",
        *,
        seed: int | None = None,
        independent_sampler: "optuna.samplers.BaseSampler | None" = None,
        warn_independent_sampling: bool = True,
    ) -> None:
        self._variant, self._seed = resolve(variant), seed_from("seed", seed)
        self._fallback = independent_sampler or optuna.samplers.RandomSampler(seed=self._seed % 2**32)
        self._warn = warn_independent_sampling
        self._lock = threading.Lock()
        self._searches: dict[str, _StudySearch] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_searches": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def reseed_rng(self) -> None:
        # Threads share one search, which never hands out a point twice.
        self._fallback.reseed_rng()

    def infer_relative_search_space(self, study: "optuna.Study", trial: "optuna.trial.FrozenTrial") -> dict[str, Any]:
        if len(study.directions) > 1:
            raise ValueError(f"The study has {len(study.directions)} objectives; BassoSampler needs exactly one.")
        with self._lock:
            search = self._searches.get(study.study_name)
            if search is None or not search.belongs_to(study):
                search = self._searches[study.study_name] = _StudySearch(self._variant, self._seed)
            return search.shared_parameters(study)

    def sample_relative(
        self, study: "optuna.Study", trial: "optuna.trial.FrozenTrial", search_space: dict[str, Any]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock:
            return self._searches[study.study_name].suggest(study, trial.number, search_space)

    def sample_independent(
        self, study: "optuna.Study", trial: "optuna.trial.FrozenTrial", param_name: str, param_distribution: Any
    ) -> Any:
        with self._lock:
            search = self._searches.get(study.study_name)
            if self._warn and search is not None and trial.number >= search.first_informed and not search.spent:
                self._warn = False
                warnings.warn(
                    f"BassoSampler leaves {param_name!r}, and any other categorical or conditional parameter, to "
                    f"{type(self._fallback).__name__}. Pass warn_independent_sampling=False to silence this.",
                    stacklevel=2,
                )
        return self._fallback.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: "optuna.Study", trial: "optuna.trial.FrozenTrial") -> None:
        self._fallback.before_trial(study, trial)

    def after_trial(self, study: "optuna.Study", trial: "optuna.trial.FrozenTrial", state: Any, values: Any) -> None:
        self._fallback.after_trial(study, trial, state, values)


class _StudySearch:
    """The optimizer of one study, kept up to date with its finished trials."""

    def __init__(self, variant: Variant, seed: int) -> None:
        self._variant, self._seed = variant, seed
        self._intersection = optuna.search_space.IntersectionSearchSpace()
        self._space: dict[str, Any] = {}
        self._identity: Any = None
        self.first_informed: float = math.inf  # The first trial that began with the parameters known.
        self.spent = False  # Every point of a lattice has been suggested.

    def belongs_to(self, study: "optuna.Study") -> bool:
        """Whether this is the same study, and not a new one under the old name."""
        identity = study.get_trials(deepcopy=False)[0].datetime_start
        self._identity = self._identity or identity
        return bool(self._identity == identity)

    def shared_parameters(self, study: "optuna.Study") -> dict[str, Any]:
        shared = self._intersection.calculate(study)
        if self.first_informed == math.inf and study.get_trials(deepcopy=False, states=(_State.COMPLETE,)):
            self.first_informed = len(study.get_trials(deepcopy=False)) - 1
        return {name: kind for name, kind in shared.items() if isinstance(kind, _Numeric) and not kind.single()}

    def suggest(self, study: "optuna.Study", number: int, space: dict[str, Any]) -> dict[str, Any]:
        if space != self._space:
            self._restart(space, number)
        self._catch_up(study)
        points = self._optimizer.ask(1)
        self.spent = not len(points)
        if self.spent:
            return {}
        suggestion = {
            name: scale.decode(float(value))
            for (name, scale), value in zip(self._scales.items(), points[0], strict=True)
        }
        self._asked[number] = points[0], suggestion
        return suggestion

    def _restart(self, space: dict[str, Any], number: int) -> None:
        self._space, self._scales = space, {name: _Scale(kind) for name, kind in space.items()}
        low, high, integer = zip(
            *((scale.low, scale.high, scale.integer) for scale in self._scales.values()), strict=True
        )
        # A reopened study, or another process, must not replay the random numbers of the first.
        self._optimizer = Optimizer(
            Bounds(low, high), self._variant, seed=self._seed + (number << 64), integrality=integer
        )
        self._asked: dict[int, tuple[Any, dict[str, Any]]] = {}
        self._unseen, self._running = 0, list[int]()

    def _catch_up(self, study: "optuna.Study") -> None:
        trials, sign = study.get_trials(deepcopy=False), -1 if study.direction.name == "MAXIMIZE" else 1
        waiting = [trials[number] for number in (*self._running, *range(self._unseen, len(trials)))]
        self._unseen, self._running = len(trials), [trial.number for trial in waiting if not trial.state.is_finished()]
        x, y = [], []
        for trial in (trial for trial in waiting if trial.state.is_finished()):
            value = sign * trial.values[0] if trial.state == _State.COMPLETE else math.nan
            point, suggestion = self._asked.pop(trial.number, (None, {}))
            if point is None or any(trial.params.get(name, ours) != ours for name, ours in suggestion.items()):
                # An enqueued trial, or one from elsewhere. A point of ours that it displaced is never told.
                if any(trial.distributions.get(name) != kind for name, kind in self._space.items()):
                    continue
                point = np.array([scale.encode(trial.params[name]) for name, scale in self._scales.items()])
                if np.isnan(point).any():
                    continue
            x.append(point)
            y.append(value)
        self._optimizer.tell(x, y)


class _Scale:
    """Maps a parameter to the variable that is searched: its logarithm, the number of its step, or itself."""

    def __init__(self, kind: Any) -> None:
        self._kind, self._whole = kind, isinstance(kind, optuna.distributions.IntDistribution)
        self.integer = kind.step is not None and not kind.log
        if kind.log:
            margin = 0.5 * self._whole
            self.low, self.high = math.log(kind.low - margin), math.log(kind.high + margin)
        else:
            self.low, self.high = (
                (0, round((kind.high - kind.low) / kind.step)) if self.integer else (kind.low, kind.high)
            )

    def encode(self, value: float) -> float:
        """Return NaN for a value outside the range, as an enqueued trial may have."""
        kind = self._kind
        if not kind.low <= value <= kind.high:
            return math.nan
        variable = math.log(value) if kind.log else round((value - kind.low) / kind.step) if self.integer else value
        return min(max(variable, self.low), self.high)

    def decode(self, variable: float) -> float:
        """Stay in range to the last bit: Optuna silently replaces a value that does not."""
        kind = self._kind
        value = math.exp(variable) if kind.log else kind.low + round(variable) * kind.step if self.integer else variable
        return min(max(round(value) if self._whole else value, kind.low), kind.high)
