"""BASSO as an Optuna sampler."""

import math
import threading
import warnings
import zlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from basso_torch.extras import require
from basso_torch.inputs.arguments import function, seed_from
from basso_torch.inputs.numbers import refuse_booleans
from basso_torch.optuna.study import StudySearch
from basso_torch.variants import Variant, resolve

if TYPE_CHECKING:
    import optuna
    from optuna.trial import FrozenTrial
else:
    optuna = require("optuna", "optuna")


class BassoSampler(optuna.samplers.BaseSampler):
    """Searches all parameters that completed trials have had, conditional ones too, each in its latest range.

    Optuna reveals a parameter only as a trial runs, so its first value comes from `independent_sampler`. A study may
    have several directions. The search goes on from the study's trials when it is reopened or its space changes.

    Args:
        variant: As in `minimize`.
        seed: Repeats a study that runs one trial at a time.
        independent_sampler: Random by default.
        warn_independent_sampling: Whether to warn, once, of a parameter that is left to it.
        constraints_func: Maps a finished trial to its constraints, which hold where they are at most 0.

    Raises:
        ValueError: The variant is not known, or the seed is not valid.

    Examples:
        >>> import optuna
        >>> from basso_torch.optuna import BassoSampler
        >>> study = optuna.create_study(sampler=BassoSampler(seed=0))
        >>> study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 2) ** 2, n_trials=20)
        >>> round(study.best_params["x"], 1)
        2.0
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
        self._variant = resolve(variant)
        self._seed = seed_from("seed", seed)
        self._fallback = independent_sampler
        self._warn = warn_independent_sampling
        self._constraints_func = constraints_func
        self._lock = threading.Lock()
        self._searches: dict[str, StudySearch] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_searches": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_constraints_func": None} | state, _lock=threading.Lock())

    def reseed_rng(self) -> None:
        # Threads share one search, which never hands out a point twice.
        if self._fallback is not None:
            self._fallback.reseed_rng()

    def infer_relative_search_space(self, study: "optuna.Study", trial: "FrozenTrial") -> dict[str, Any]:
        with self._lock:
            return self._search(study).parameters()

    def sample_relative(
        self, study: "optuna.Study", trial: "FrozenTrial", search_space: dict[str, Any]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock:
            found = self._search(study).suggest(study, trial, search_space)
        # Any value will do for what the search takes to be inactive, or once it has suggested a whole lattice.
        others = {name: kind for name, kind in search_space.items() if name not in found}
        return found | {name: self.sample_independent(study, trial, name, kind) for name, kind in others.items()}

    def sample_independent(
        self, study: "optuna.Study", trial: "FrozenTrial", param_name: str, param_distribution: Any
    ) -> Any:
        with self._lock:
            search = self._searches.get(study.study_name)
            if self._warn and search is not None and search.leaves_out(param_distribution):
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
        if self._constraints_func is not None and state.name in ("COMPLETE", "PRUNED"):
            self._store_constraints(self._constraints_func, study, trial)
        if self._fallback is not None:
            self._fallback.after_trial(study, trial, state, values)

    def _store_constraints(self, constraints_func: Any, study: "optuna.Study", trial: "FrozenTrial") -> None:
        """They go where Optuna's own samplers put them, and None does if they cannot be had."""
        found = None
        try:
            values = tuple(constraints_func(trial))
            refuse_booleans("The values of constraints_func", values)
            if any(map(math.isnan, values)):
                raise ValueError(f"constraints_func returned {values}, which holds NaN; return numbers.")
            found = values
        finally:
            study._storage.set_trial_system_attr(trial._trial_id, "constraints", found)

    def _search(self, study: "optuna.Study") -> StudySearch:
        # The storage has all trials, where Hyperband's view of a study has those of one bracket.
        trials = study._storage.get_all_trials(study._study_id, deepcopy=False)
        search = self._searches.get(study.study_name)
        if search is None or not search.belongs_to(trials):
            search = self._searches[study.study_name] = StudySearch(self._variant, self._seed)
        search.read(trials)
        return search
