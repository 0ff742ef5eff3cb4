import numpy as np
import pytest
import torch

import basso_torch as bt
from basso_torch.api.optimizer import Optimizer
from benchmarks import objectives
from benchmarks.peers import run_peer
from tests.helpers import assert_distinct, assert_partition_is_sound, bowl, plain, run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "budget"),
    [
        (objectives.paper("ackley", 30, 11, rotated=True), 1500),
        (objectives.paper("rosenbrock", 10, 11, rotated=True), 1500),
        (objectives.paper("branin", 100, 11), 80),
        (objectives.stepped(30, 11), 600),
        (objectives.chaotic(30, 11), 1500),
        (objectives.kinked(20, 11), 2000),
    ],
    ids=["rippled", "valley", "budget below d", "stepped", "chaotic", "kinked"],
)
def test_beats_cma_es(task, budget):
    objective, bounds = task
    theirs = [run_peer("CMA-ES", objective, bounds, budget, bounds.mean(1), seed).min() for seed in range(3)]
    options = {"x0": bounds.mean(1), "target": np.median(theirs) / 2}
    ours = [run("fast", objective, bounds, budget, seed=seed, **options).fun for seed in range(3)]
    assert np.median(ours) < np.median(theirs)


@pytest.mark.parametrize("dim", [1, 2, 7, 300])
def test_solves_a_bowl_in_few_gradients(dim):
    assert run("fast", bounds=[(-1, 1)] * dim, budget=12 * (dim + 8)).fun < 1e-9


def test_the_start_does_not_give_away_a_centred_optimum():
    problem = bt.problems.get("ackley", 50)
    assert run("auto", problem, problem.bounds, 1).fun > 3


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "factor"), [(1e6, 1), (0, 1e-12), (0, 1e30), (-5, 2.0**-20)])
def test_offset_and_scale_of_the_values_do_not_matter(offset, factor):
    objective, bounds = objectives.paper("rosenbrock", 6, 0, rotated=True)
    usual, changed = (
        run("fast", objective, bounds, 40),
        run("fast", lambda x: objective(x) * factor + offset, bounds, 1500),
    )
    # Finite differences are as wide as the last digit calls for, so only the points up to the first are equal.
    equal = np.cumsum(usual.history.source == "newton") == 0
    assert equal.sum() >= 25
    np.testing.assert_allclose(changed.history.x[:40][equal], usual.history.x[equal], atol=1e-6)
    assert objective(changed.x) < max(1e-9, 3e3 * np.spacing(abs(offset)) / factor)


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "budget"), [("fast", 1500), ("auto", 100)])
def test_scaling_variables_by_powers_of_two_changes_no_bit(variant, budget):
    objective, bounds = objectives.paper("ackley", 12, 0)
    scale = 2.0 ** np.arange(-30, 30, 5)
    scaled = run(variant, lambda x: objective(x / scale), bounds * scale[:, None], budget)
    np.testing.assert_array_equal(scaled.history.x / scale, run(variant, objective, bounds, budget).history.x)


@pytest.mark.parametrize(("dim", "budget"), [(3, 14), (70, 130)])
def test_auto_makes_the_same_points_for_scaled_and_shifted_values(dim, budget):
    objective, bounds = objectives.paper("rosenbrock", dim, 0, rotated=True)
    usual, changed = (
        run("auto", fun, bounds, budget).history.x for fun in (objective, lambda x: objective(x) * 2.0**-50 + 1e-12)
    )
    np.testing.assert_allclose(changed, usual, atol=1e-3)


@pytest.mark.slow
def test_variables_of_very_different_units():
    result = run("auto", lambda x: bowl((x - [1e-9, 0]) / [9e-9, 1e9]), [(1e-9, 1e-8), (0, 1e9)], 200, target=1e-13)
    assert result.fun < 1e-12


@pytest.mark.slow
def test_integer_binary_and_mixed_variables():
    rng = np.random.default_rng(0)
    bits, weights = rng.integers(0, 2, 1000), rng.uniform(1, 2, 1000)
    found = run("fast", lambda x: np.abs(x - bits) @ weights, [(0, 1)] * 1000, 20_000, integrality=True, target=0)
    assert found.fun == 0  # Seeds need from 5,000 to 15,000 evaluations.
    centre = rng.integers(-40, 40, 20) + np.tile([0, 0.37], 10)
    mixed = run(
        "fast", lambda x: np.square(x - centre).sum(-1), [(-50, 50)] * 20, 1500, integrality=np.tile([1, 0], 10)
    )
    assert mixed.fun < 1e-8


def test_goes_on_from_points_that_it_never_asked_for():
    def needle(x):
        return np.minimum(1e-2 * bowl(x + 1), 1e3 * bowl(x - 0.5) - 50)

    optimizer = Optimizer([(-1, 1)] * 8, "fast", seed=0)
    for _ in range(6):
        optimizer.tell(x := optimizer.ask(), needle(x))
    optimizer.tell(hint := np.full(8, 0.805), needle(hint))
    for _ in range(90):
        optimizer.tell(x := optimizer.ask(), needle(x))
    assert needle(hint) > -41
    assert optimizer.result().fun < -49.99


@pytest.mark.slow
def test_restarts_are_spread_by_the_partition_and_find_another_basin():
    objective, bounds = objectives.from_botorch("Shekel")
    results = bt.minimize_batch(objective, bounds, 2000, seeds=range(60), variant="fast")
    assert np.mean([result.fun < 1e-3 for result in results]) >= 0.7
    assert np.median([len(result.partition) for result in results]) > 4
    assert_partition_is_sound(results[0], 0, 10)


@pytest.mark.parametrize("size", [1, 5, 16, 200])
def test_any_batch_size_converges(size):
    objective, bounds = objectives.paper("ackley", 40, 0, rotated=True)
    sizes = []
    result = run("fast", lambda x: sizes.append(len(x)) or objective(x), bounds, 12_000, batch_size=size, target=1)
    assert set(sizes) == {size}
    assert result.stopped_by == "target"
    assert result.nfev < (2000 if size <= 16 else 12_000)
    assert_distinct(result.history.x)


@pytest.mark.slow
def test_a_run_is_the_start_of_any_longer_one():
    np.testing.assert_array_equal(plain("auto", 100).history.x, run(budget=300).history.x[:100])


@pytest.mark.slow
def test_few_variables_among_a_thousand_are_found_and_named():
    problem, few = bt.problems.get("hartmann", 6, moved=True, seed=1), [3, 141, 592, 653, 897, 932]
    result = run("auto", lambda x: problem(x[:, few]), [(-1, 1)] * 1000, 400, target=problem.minimum + 1e-8)
    assert result.stopped_by == "target"
    assert result.importance[few].min() > 0 and result.importance[few].sum() == pytest.approx(1)


@pytest.mark.slow
def test_batches_of_16_take_a_third_of_the_rounds():
    objective, bounds = objectives.paper("branin", 10, 0, rotated=True)
    single, wide = (
        [run("auto", objective, bounds, 3000, target=1e-6, batch_size=size, seed=seed) for seed in range(5)]
        for size in (1, 16)
    )
    assert {result.stopped_by for result in wide} == {"target"}
    assert np.median([result.nit for result in wide]) <= np.median([result.nit for result in single]) / 3


def test_a_first_batch_is_spread_out_and_a_model_plans_the_second():
    problem = bt.problems.get("hartmann", 6)
    results = bt.minimize_batch(problem, problem.bounds.numpy().T, 40, seeds=range(64), batch_size=8)
    assert all(
        set(r.history.source[8:16]) <= {"survey", "model"} and r.history.x[:8].std(0).mean() > 0.3 for r in results
    )
    assert np.median([result.fun for result in results]) - problem.minimum < 0.4


@pytest.mark.slow
def test_random_failures_cost_only_their_own_evaluations():
    turn, rng = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0], np.random.default_rng(1)

    def median(share):
        def fun(x):
            values = np.square((x - 0.3) @ turn) @ np.geomspace(1, 30, 20)
            return np.where(rng.random(values.shape) < share, np.nan, values)

        results = bt.minimize_batch(fun, [(-1, 1)] * 20, round(600 / (1 - share)), seeds=range(21), variant="fast")
        return np.median([result.fun for result in results])

    assert median(0.1) < 30 * median(0)


@pytest.mark.parametrize("options", [{}, {"sigma0": 0.1}, {"noisy": True}, {"x0": [0, 0.05, 0]}])
def test_a_start_meets_the_centre_unless_it_is_local_noisy_or_central(options):
    history = run(budget=3, **{"x0": [0.9, -0.9, 0.9]} | options).history
    assert history.source[0] == "x0" and (history.source[1] == "start") == (not options)
    assert options or np.abs(history.x[1]).max() <= 0.1


@pytest.mark.slow
def test_steep_walls_are_not_screened_again_and_again():
    bounds = torch.tensor([[-2.5], [2.5]]).repeat(1, 114)
    for result in bt.minimize_batch(objectives.lennard_jones, bounds, 400, seeds=range(3)):
        assert np.sum(result.history.source == "screening") <= 114 + 4
