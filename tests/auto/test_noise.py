from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import basso_torch as bt
from benchmarks import objectives
from tests.helpers import CUBE, OURS, assert_distinct, assert_same_history, bowl, run


def blurred(truth=bowl, absolute=1.0, relative=0.0, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: (y := truth(x)) + (absolute + relative * y) * rng.normal(size=np.shape(y))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "budget", "noise"), [("auto", 80, (0.01, 0.2)), ("fast", 300, (1.0, 0.0)), ("fast", 300, (0.01, 0.2))]
)
def test_the_error_is_honest_and_the_recommendation_good(variant, budget, noise):
    results = bt.minimize_batch(
        blurred(bowl, *noise),
        CUBE,
        budget,
        seeds=range(100),
        noisy=True,
        variant=variant,
    )
    truth, estimate, error = np.array([(bowl(result.x), result.fun, result.fun_error) for result in results]).T
    assert (np.abs(estimate - truth) <= 2 * error).sum() >= 85
    assert np.median(truth) < 0.2 and np.median(error) < 1.5 * np.median(noise[0] + noise[1] * truth)
    assert {result.nfev for result in results} == {budget}


@pytest.mark.parametrize("dim", [30, 100])
def test_many_variables(dim):
    assert bowl(run("auto", blurred(absolute=3.0), [(-1, 1)] * dim, 60 * dim, noisy=True).x) < 0.01 * bowl(
        np.zeros(dim)
    )


def test_a_lucky_draw_does_not_reach_the_target():
    result = run("fast", blurred(), budget=400, noisy=True, target=-1.5)
    assert result.stopped_by == "budget" and result.history.y.min() < -1.5
    result = run("fast", blurred(), budget=None, noisy=True, target=1.0)
    assert result.stopped_by == "target" and result.fun <= 1 and bowl(result.x) < 2


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
@pytest.mark.parametrize("blur", [0.0, 0.02])
def test_with_constraints_of_both_kinds(variant, blur):
    value, limit = blurred(), blurred(lambda x: x[..., 0], blur, seed=1)
    options = {"noisy": True, "n_constraints": 1, "constraints": LinearConstraint([0, 1, 0], ub=0.1)}
    result = run(variant, lambda x: (value(x), limit(x)), budget=300, **options)
    assert result.success and result.history.x[:, 1].max() <= 0.1 + 1e-12
    assert result.x[0] <= blur and bowl(result.x) < 6.5 + 2.5


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
def test_integers_choices_failures_and_maximizing(variant):
    rng, space = np.random.default_rng(0), {"a": (-1, 1), "n": bt.Integer(0, 9), "kind": bt.Choice(list("pqr"))}

    def score(p):
        truth = 10 * (p["kind"] == "q") - 30 * (p["a"] - 0.3) ** 2 - 2 * (p["n"] - 6) ** 2
        return truth + rng.normal() if p["a"] > -0.3 else None

    result = run(variant, score, space, 400, noisy=True, maximize=True, vectorized=False)
    assert (result.x["kind"], result.x["n"]) == ("q", 6) and result.fun == pytest.approx(10, abs=2)


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
def test_workers_and_checkpoints(variant, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        result = run(variant, blurred(), budget=200, noisy=True, workers=pool)
    assert bowl(result.x) < 2 and result.fun_error < 2
    unbroken, objective, rounds = run(variant, blurred(), noisy=True), blurred(), iter(range(99))
    run(variant, objective, noisy=True, checkpoint=tmp_path / "run", callback=lambda x: next(rounds) == 6)
    resumed = run(variant, objective, noisy=True, checkpoint=tmp_path / "run")
    assert_same_history(resumed, unbroken)
    assert resumed.fun == unbroken.fun == bt.Optimizer.load(tmp_path / "run").result().fun


def test_told_points_alone_give_an_estimate():
    points, optimizer = np.random.default_rng(0).uniform(0, 0.6, (200, 2)), bt.Optimizer(CUBE[:2], noisy=True)
    optimizer.tell(points, blurred()(points))
    result = optimizer.result()
    assert result.history.y.min() < -1.5 < result.fun and abs(result.fun - bowl(result.x)) < 2 * result.fun_error < 3


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
def test_noise_without_the_flag_is_named_once(variant):
    with pytest.warns(UserWarning, match="noisy=True") as caught:
        result = run(variant, blurred(), budget=150 if variant == "auto" else 1500)
    assert len(caught) == 1
    assert_distinct(result.history.x)


def test_replicates_that_disagree_are_named():
    with pytest.warns(UserWarning, match="replicates.*noisy=True"):
        bt.Optimizer(CUBE).tell(np.zeros((4, 3)), [1, 2, 3, 4])


@pytest.mark.slow
@pytest.mark.parametrize("build", [objectives.chaotic, objectives.stepped, objectives.penalized, objectives.kinked])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_rugged_objective_is_not_taken_for_noise(build, dtype, recwarn):
    run("fast", *build(5, 0), 1000, dtype=dtype)
    assert not recwarn


def test_the_papers_variants_refuse_it():
    with pytest.raises(ValueError, match=r"noisy=True.*'auto' or 'fast'"):
        run("Cc", noisy=True)


@pytest.mark.parametrize("variant", OURS)
def test_noise_is_noticed_in_float32(variant):
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="noisy=True"):
        run(variant, lambda x: bowl(x) + rng.normal(size=len(x)), budget=90, dtype="float32")


@pytest.mark.slow
def test_outliers_in_a_small_noisy_run():
    rng = np.random.default_rng(0)

    def fun(x):
        return bowl(x) / 50 + 0.05 * rng.normal(size=x.shape[:2]) + 20 * (rng.random(x.shape[:2]) < 0.05)

    results = bt.minimize_batch(fun, [(-1, 1)] * 4, 100, seeds=range(10), noisy=True)
    assert sum(bowl(result.x) / 50 < 0.03 for result in results) >= 9
