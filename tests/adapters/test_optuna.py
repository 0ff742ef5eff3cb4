import math
import pickle

import numpy as np
import optuna
import pytest

from basso_torch.optuna import BassoSampler
from tests.helpers import assert_distinct

pytestmark = pytest.mark.slow

optuna.logging.set_verbosity(optuna.logging.ERROR)


class Fallback(optuna.samplers.RandomSampler):
    def __init__(self):
        super().__init__(seed=0)
        self.trials = set()

    def sample_independent(self, study, trial, *rest):
        self.trials.add(trial.number)
        return super().sample_independent(study, trial, *rest)


def bowl(trial, dim=4):
    return sum((trial.suggest_float(f"x{i}", -5, 5) - math.sin(i + 1) * 3) ** 2 for i in range(dim))


def study_of(objective, trials, sampler=None, **options):
    study = optuna.create_study(sampler=sampler or BassoSampler(seed=0), **options)
    study.optimize(objective, trials)
    return study


@pytest.mark.parametrize("variant", ["auto", "Cc"])
def test_every_kind_of_number_is_ours_even_at_the_bounds(variant):
    def objective(trial):
        return (
            -trial.suggest_float("top", 0.1, 0.3)
            + math.log(trial.suggest_float("rate", 1e-5, 0.3, log=True) / 1e-3) ** 2
            - math.log(trial.suggest_float("log top", 3e-7, 0.7, log=True))
            - trial.suggest_float("stepped", 0.1, 0.7, step=0.1)
            + abs(trial.suggest_int("even", -10, 20, step=2) - 6)
            - math.log(trial.suggest_int("size", 1, 1000, log=True))
            + trial.suggest_int("single", 4, 4)
        )

    study = study_of(
        objective,
        200 if variant == "auto" else 60,
        BassoSampler(variant, seed=0, independent_sampler=(fallback := Fallback())),
    )
    assert fallback.trials == {0}
    if variant == "auto":
        best = {"top": 0.3, "rate": 1e-3, "log top": 0.7, "stepped": 0.7, "even": 6, "size": 1000, "single": 4}
        assert study.best_params == pytest.approx(best, rel=1e-2)


def test_beats_tpe_on_a_bowl_of_20_parameters():
    ours, tpe = (
        study_of(lambda t: bowl(t, 20), 120, sampler) for sampler in (None, optuna.samplers.TPESampler(seed=0))
    )
    assert ours.best_value < tpe.best_value / 100


def test_maximizing_and_a_seed():
    lowest, highest = study_of(bowl, 80), study_of(lambda trial: -bowl(trial), 80, direction="maximize")
    assert [trial.params for trial in lowest.trials] == [trial.params for trial in highest.trials]
    assert highest.best_value > -1e-3


def test_failed_pruned_and_enqueued_trials():
    def objective(trial):
        if trial.suggest_float("x0", -5, 5) < 0:
            raise optuna.TrialPruned
        if trial.number % 11 == 10:
            raise ZeroDivisionError
        return bowl(trial)

    study = optuna.create_study(sampler=BassoSampler(seed=0))
    for hint in (
        {"x0": 2.5, "x1": 2.7, "x2": 0.4, "x3": -2.2},
        {"x0": 1.0},
        {"x0": 4.0, "x1": 0.0, "x2": 0.0, "x3": 0.0},
    ):
        study.enqueue_trial(hint)
        study.optimize(objective, 70, catch=ZeroDivisionError)
    assert study.trials[70].params["x0"] == 1.0
    assert study.best_value < study.trials[0].value / 100


def test_threads_get_distinct_points():
    study = optuna.create_study(sampler=BassoSampler(seed=0))
    study.optimize(bowl, 100, n_jobs=4)
    assert_distinct([list(trial.params.values()) for trial in study.trials])
    assert study.best_value < 1e-3


def test_a_reopened_study_goes_on_from_its_trials(tmp_path):
    storage = optuna.storages.RDBStorage(f"sqlite:///{tmp_path}/study.db")
    first = study_of(bowl, 25, storage=storage, study_name="kept")
    earlier, sampler = first.best_value, pickle.loads(pickle.dumps(first.sampler))
    again = optuna.load_study(study_name="kept", storage=storage, sampler=sampler)
    again.optimize(bowl, 45)
    assert_distinct([list(trial.params.values()) for trial in again.trials])
    assert sampler._searches["kept"]._optimizer.result().nfev == 69
    assert again.best_value < earlier / 10
    storage.engine.dispose()


def mixed(trial):
    return bowl(trial, 2) + {"a": 3, "b": 2, "c": 0, "d": 4}[trial.suggest_categorical("kind", "abcd")]


def test_conditional_parameters_are_searched_from_their_second_trial_on():
    def objective(trial):
        if trial.suggest_categorical("kind", list("abc")) == "c":
            return 1.0
        shared = (trial.suggest_float("rate", -1, 1) - 0.3) ** 2
        return shared + ((trial.suggest_float("extra", 0, 1) - 0.9) ** 2 if trial.params["kind"] == "a" else 0.2)

    study = study_of(objective, 50, BassoSampler(seed=0, independent_sampler=(fallback := Fallback())))
    assert study.best_value < 1e-4 and len(fallback.trials) <= 8


def test_a_range_that_floats_cannot_count_is_left_to_the_fallback():
    with pytest.warns(UserWarning, match="'seed'.*RandomSampler") as caught:
        study = study_of(lambda trial: bowl(trial, 2) + 0 * trial.suggest_int("seed", 0, 2**63 - 1), 30)
    assert len(caught) == 1 and study.best_value < 0.01


def test_hyperband():
    def objective(trial):
        value = bowl(trial, 2)
        for step in range(9):
            trial.report(value + 1 / (step + 1), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    assert study_of(objective, 60, pruner=optuna.pruners.HyperbandPruner(1, 9)).best_value < 0.01


def test_a_changed_range_is_searched_with_the_old_trials():
    def objective(trial, high):
        return sum((trial.suggest_float(name, 0, high) - 3) ** 2 for name in "abc")

    study = study_of(lambda trial: objective(trial, 1), 20)
    study.optimize(lambda trial: objective(trial, 5), 60)
    assert study.best_value < 1e-4
    assert study.sampler._searches[study.study_name]._optimizer.result().nfev == 79


@pytest.mark.parametrize("anew", [False, True])
def test_many_samplers_with_one_seed_on_one_storage(anew):
    storage = optuna.storages.InMemoryStorage()
    name = optuna.create_study(storage=storage).study_name
    for turn in range(60 if anew else 12):
        if anew or not turn:
            studies = [
                optuna.load_study(study_name=name, storage=storage, sampler=BassoSampler(seed=0))
                for _ in range(1 if anew else 8)
            ]
        trials = [study.ask() for study in studies]
        for study, trial, value in zip(studies, trials, list(map(mixed, trials)), strict=True):
            study.tell(trial, value)
    points = [tuple(sorted(trial.params.items())) for trial in studies[0].trials]
    assert len(set(points)) == len(points) and {point[0][1] for point in points} == set("abcd")
    assert studies[0].best_value < 0.01


def test_constraints_func():
    study = study_of(
        lambda trial: bowl(trial, 2), 50, BassoSampler(seed=0, constraints_func=lambda trial: [trial.params["x0"] - 1])
    )
    assert study.best_params["x0"] <= 1 and study.best_value == pytest.approx((3 * math.sin(1) - 1) ** 2, abs=1e-3)


def test_a_used_up_lattice_and_several_objectives():
    study = study_of(lambda trial: trial.suggest_int("n", 0, 5), 9)
    assert sorted(trial.value for trial in study.trials[:6]) == list(np.arange(6))
    study = study_of(
        lambda t: (x := t.suggest_float("x", 0, 3), -((x - 1) ** 2)), 20, directions=["minimize", "maximize"]
    )
    assert len(study.best_trials) >= 12 and max(trial.params["x"] for trial in study.best_trials) < 1.1


@pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="needs Optuna 5")
def test_trials_without_constraint_values_are_feasible():
    def objective(trial):
        x = trial.suggest_float("x", -1, 1)
        if x < 0:
            trial.set_constraint("left", -x - 0.5)
        return (x - 0.3) ** 2

    assert study_of(objective, 40).best_value < 1e-9


def test_a_constraint_that_says_yes_or_no_is_refused():
    study = optuna.create_study(sampler=BassoSampler(constraints_func=lambda trial: [trial.params["x"] >= 1]))
    with pytest.raises(ValueError, match=r"constraints_func.*True or False"):
        study.optimize(lambda trial: trial.suggest_float("x", -3, 3) ** 2, 1)
    assert study.trials[0].value is not None


@pytest.mark.parametrize("sign", [1, -1])
def test_pruned_trials_teach_the_search_and_are_never_its_best(sign):
    def training(trial):
        final = bowl(trial)
        for step in range(9):
            trial.report(sign * (final + 9 - step), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return sign * (final + 1)

    sampler = BassoSampler(seed=0)
    options = {"direction": "minimize" if sign > 0 else "maximize", "pruner": optuna.pruners.SuccessiveHalvingPruner()}
    study = study_of(training, 40, sampler, **options)
    assert sum(trial.state.name == "PRUNED" for trial in study.trials) > 10
    result = sampler._searches[study.study_name]._optimizer.result()
    assert result.nfail == 0 and result.fun in [trial.value for trial in study.trials]
    assert sign * study.best_value < 1.1
