import numpy as np
import pytest
import torch
from scipy import stats

import basso_torch as bt
from tests.helpers import CUBE, KINDS, PARTS, assert_partition_is_sound, assert_same_history, bowl, budget_for, run


def batch(variant, fun=bowl, bounds=CUBE, budget=100, seeds=(5, 0, 8), **options):
    return bt.minimize_batch(fun, bounds, budget, seeds=seeds, variant=variant, **options)


@pytest.mark.slow
@pytest.mark.parametrize("variant", PARTS)
def test_runs_in_a_batch_match_single_runs(variant):
    """Uniform proposals match to the bit. Padding changes the rounding of the others, which grows over a run."""
    bounds, shifts = np.array(CUBE) * np.array([1, 2, 3])[:, None, None], np.array([0, 0.5, -1])
    budget = {"a": 8, "f": 40, "A": 250, "B": 12, "C": 20}[variant[0]]
    results = batch(variant, lambda x: bowl(x + shifts[:, None, None]), bounds, budget)
    for result, seed, box, shift in zip(results, (5, 0, 8), bounds, shifts, strict=True):
        single = run(variant, lambda x, shift=shift: bowl(x + shift), box, budget, seed=seed)
        np.testing.assert_allclose(result.history.x, single.history.x, rtol=0, atol=0 if variant[0] == "A" else 1e-5)
        assert (result.seed, result.nit, len(result.partition)) == (seed, single.nit, len(single.partition))
        assert_partition_is_sound(result, *box.T)


def test_a_flat_side_of_a_quadratic_does_not_set_batched_runs_apart():
    variant, seeds = "Cc", (0, 4, 6, 7)
    problem = {"fun": lambda x: bowl(x + 0.5), "bounds": [(-2, 2)] * 3, "budget": 20}
    for seed, result in zip(seeds, batch(variant, seeds=seeds, **problem), strict=True):
        np.testing.assert_allclose(result.history.x, run(variant, seed=seed, **problem).history.x, rtol=0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "dim", "budget"), [("fast", 70, 600), ("auto", 4, 30), ("Cc", 4, 50)])
def test_long_runs_match_in_distribution(variant, dim, budget):
    problem = bt.problems.get("rosenbrock", dim, moved=True)
    together = [result.fun for result in batch(variant, problem, problem.bounds, budget, seeds=range(12))]
    alone = [run(variant, problem, problem.bounds, budget, seed=seed).fun for seed in range(12)]
    assert stats.ks_2samp(together, alone).pvalue > 0.5


@pytest.mark.slow
def test_fast_stays_in_step_through_restarts():
    problem, calls = bt.problems.get("ackley", 5, moved=True), []
    results = batch(
        "fast", lambda x: calls.append(x.shape) or np.round(problem(np.asarray(x)), 3), problem.bounds, 1500, range(12)
    )
    assert min(len(result.partition) for result in results) > 1
    assert len(calls) < 1.2 * results[0].nit
    assert {shape[0] for shape in calls} == {12}


@pytest.mark.slow
@pytest.mark.parametrize("variant", KINDS)
def test_runs_stop_and_fail_on_their_own(variant):
    def second_fails(x):
        assert len(x) == 4
        return bowl(x) * np.array([1, np.nan, 1, 1])[:, None]

    budget = budget_for(variant, 60) // 2
    results = batch(variant, second_fails, seeds=range(4), budget=[budget, budget, 5, budget], target=[1e9, -1, -1, -1])
    assert [result.stopped_by for result in results] == ["target", "budget", "budget", "budget"]
    assert [result.nfev for result in results] == [1, budget, 5, budget]
    assert [result.success for result in results] == [True, False, True, True]
    np.testing.assert_allclose(results[3].history.x, run(variant, seed=3, budget=budget).history.x, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("variant", KINDS)
def test_lattices_of_different_sizes_and_variables_fixed_in_one_run(variant):
    bounds = np.array([[(0, 1)] * 3, [(0, 2), (1, 1), (0, 1)], [(0, 9)] * 3])
    results = batch(variant, bounds=bounds, budget=12, integrality=True, x0=[0, 1, 0])
    assert [(result.nfev, result.stopped_by) for result in results] == [
        (8, "exhausted"),
        (6, "exhausted"),
        (12, "budget"),
    ]
    bounds = np.array([CUBE, [(0.5, 0.5), *CUBE[1:]]])
    assert (
        batch(variant, bounds=bounds, budget=budget_for(variant, 150), seeds=[0, 1])[1].history.x[:, 0] == 0.5
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("variant", KINDS)
def test_a_batch_resumes_from_its_checkpoint(variant, tmp_path):
    budget = budget_for(variant, 110)
    batch(variant, budget=budget // 2 + 1, checkpoint=tmp_path / "runs")
    for resumed, unbroken in zip(
        batch(variant, budget=budget, checkpoint=tmp_path / "runs"), batch(variant, budget=budget), strict=True
    ):
        assert_same_history(resumed, unbroken)
    with pytest.raises(ValueError, match="minimize_batch"):
        bt.Optimizer.load(tmp_path / "runs")


@pytest.mark.slow
def test_errors_and_callbacks_speak_of_all_runs():
    seen = []
    batch("auto", bounds=torch.tensor(CUBE), callback=lambda intermediate_result: seen.append(intermediate_result))
    assert seen[-1].x.shape == (3, 3) and seen[-1].nfev.tolist() == [100] * 3
    with pytest.raises(ValueError, match=r"shape \(1,\), but shape \(3, 1\)") as caught:
        batch("auto", lambda x: bowl(x)[0])
    assert len(caught.value.result) == 3
    with pytest.raises(ValueError, match="seeds=4"):
        batch("auto", seeds=4)
    with pytest.raises(ValueError, match="variable 2 of run 1"):
        batch("auto", bounds=[CUBE, [*CUBE[1:], (1, 0)], CUBE])
    with pytest.raises(MemoryError, match="10000 run"):
        batch("auto", budget=10**7, seeds=range(10_000))


def test_each_run_takes_its_spread_at_its_own_start():
    space, starts = {"rate": bt.Real(1e-6, 1e3, log=True), "other": (0, 9)}, [1e-3, 100.0]
    options = {"sigma0": 0.5, "variant": "fast", "budget": 6}

    def fun(p):
        return np.log(p["rate"]) ** 2 + p["other"]

    together = bt.minimize_batch(fun, space, seeds=[0, 1], x0={"rate": starts, "other": [4, 4]}, **options)
    for seed, start in enumerate(starts):
        alone = bt.minimize(fun, space, seed=seed, x0={"rate": start, "other": 4}, **options)
        np.testing.assert_allclose(together[seed].history.x["rate"], alone.history.x["rate"])


@pytest.mark.parametrize("bounds", [[(-1, 1)] * 3, torch.tensor([[-1.0] * 3, [1.0] * 3])], ids=["arrays", "tensors"])
def test_the_results_are_a_list_that_stacks(bounds):
    results = bt.minimize_batch(bowl, bounds, 20, seeds=range(4), variant="fast")
    assert isinstance(results, list) and type(results.x) is type(results.fun) is type(results[0].x)
    assert results.x.tolist() == [each.x.tolist() for each in results]
    assert results.fun.tolist() == [each.fun for each in results]


def test_named_parameters_stack_by_name_and_fronts_do_not_stack():
    space = {"w": bt.Real(-1, 1, shape=2), "n": bt.Integer(0, 5), "kind": bt.Choice(["a", "b"])}
    results = bt.minimize_batch(lambda p: bowl(p["w"]) + p["n"], space, 20, seeds=range(3), variant="fast")
    assert results.x["w"].shape == (3, 2)
    assert all(list(results.x[name]) == [each.x[name] for each in results] for name in ("n", "kind"))
    fronts = bt.minimize_batch(lambda x: (bowl(x), bowl(-x)), CUBE, 20, seeds=range(2), variant="fast", n_objectives=2)
    assert [len(x) for x in fronts.x] == [len(y) for y in fronts.fun] == [len(each.x) for each in fronts]


@pytest.mark.parametrize("sigma0", [[1e-3, 0.1], [[1e-3], [0.1]], [[1e-3] * 3, [0.1] * 3]], ids=str)
def test_each_run_may_have_its_own_sigma0(sigma0):
    results = bt.minimize_batch(bowl, CUBE, 128, seeds=range(2), x0=[0] * 3, sigma0=sigma0, batch_size=128)
    np.testing.assert_allclose([each.history.x.std() for each in results], [1e-3, 0.1], rtol=0.5)
    with pytest.raises(ValueError, match=r"sigma0.*one for each run"):
        bt.minimize_batch(bowl, CUBE, 128, seeds=range(4), x0=[0] * 3, sigma0=sigma0)
