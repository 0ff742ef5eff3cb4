import numpy as np
import pytest
import scipy.optimize
import torch

import basso_torch as bt
from basso_torch.drivers.optimizer import Optimizer
from basso_torch.strategies.zoom.design import design_order, design_table
from basso_torch.strategies.zoom.local.curvature import Curvature
from basso_torch.strategies.zoom.local.differences import last_digit
from basso_torch.strategies.zoom.subset import RunSubset
from benchmarks import objectives
from benchmarks.peers import run_peer
from tests.helpers import OURS, assert_distinct, assert_partition_is_sound, bowl, plain, run


@pytest.mark.parametrize("dim", [1, 4, 5, 20, 21, 100, 1000])
def test_designs_are_hadamard_matrices(dim):
    order = design_order(dim)
    table, rows, columns = design_table(order)
    design = np.where(table[rows[:, None] + columns], 1.0, -1.0)
    assert dim <= order <= 1.05 * dim + 7
    np.testing.assert_array_equal(design.T @ design, order * np.eye(order))


@pytest.mark.parametrize("count", [2, 105])
def test_the_newton_step_equals_the_bfgs_update_written_out(count):
    rng, dim = np.random.default_rng(0), 6
    engine = Optimizer([(0, 1)] * dim, "fast")._session.engine
    curvature = Curvature(engine.search.context)
    subset = RunSubset(engine.search.context, np.arange(1))
    root, scales, slope = rng.normal(size=(dim, dim)), rng.uniform(0.5, 2, dim), rng.normal(size=dim)
    hessian = root @ root.T + np.eye(dim)
    pairs = [(step, hessian @ step + rng.normal(size=dim) / 100) for step in rng.normal(size=(count, dim))]
    with np.errstate(divide="ignore"):
        for pair in pairs:
            curvature.learn(subset, torch.tensor(np.array([pair])))
    step, change = pairs[-1]
    inverse = np.diag(scales) * (step @ (step / scales)) / (step @ change)
    for step, change in pairs[-99:]:
        left = np.eye(dim) - np.outer(step, change) / (step @ change)
        inverse = left @ inverse @ left.T + np.outer(step, step) / (step @ change)
    found = curvature.step(subset, torch.tensor(slope)[None], torch.tensor(scales)[None])
    np.testing.assert_allclose(found[0], -inverse @ slope, rtol=1e-7)


def test_the_last_digit_of_values_shows_through_an_offset_and_float32():
    exact = np.random.default_rng(0).uniform(1, 2, 30)
    rounded = [(exact + 1000) - 1000, exact.astype(np.float32), np.r_[np.nan, np.zeros(29)]]
    np.testing.assert_array_equal(last_digit(np.array(rounded, float)), [np.spacing(1000.0), 2.0**-23, np.nan])


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [1, 20], ids=["a penalty", "a condition of a million"])
def test_follows_a_steep_oblique_valley_to_its_last_digits(stiff):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    turn[:, :stiff] *= np.geomspace(1000, 1, stiff)
    result = run("fast", lambda x: np.square((x - 0.3) @ turn).sum(-1) + 100, [(-1, 1)] * 20, 2000, target=100 + 1e-7)
    assert result.fun - 100 < 1e-6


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


@pytest.mark.slow
def test_ripples_that_average_out_along_a_line_do_not_trap_it():
    assert run("auto", *objectives.paper("ackley", 1000, 0, rotated=True), 25_000, target=0.01).fun <= 0.01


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
    np.testing.assert_allclose(changed.history.x[:40], usual.history.x[:40], atol=1e-6)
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


def test_told_points_of_a_quadratic_are_worth_as_much_as_its_own():
    left = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        root, centre, known = (
            rng.normal(size=(8, 8)) + 3 * np.eye(8),
            rng.uniform(-0.5, 0.5, 8),
            rng.uniform(-1, 1, (60, 8)),
        )
        optimizer = Optimizer([(-1, 1)] * 8, seed=seed, budget=72)
        optimizer.tell(known, y := np.square((known - centre) @ root).sum(1))
        while not optimizer.done:
            optimizer.tell(x := optimizer.ask(), np.square((x - centre) @ root).sum(1))
        left.append(optimizer.result().fun / y.min())
    assert max(left) < 0.01


@pytest.mark.slow
def test_the_model_learns_a_rotated_valley():
    objective, bounds = objectives.paper("rosenbrock", 6, 0, rotated=True)
    assert run("auto", objective, bounds, 450, target=1e-8).stopped_by == "target"


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "factor"), [(1e6, 1), (0, 1e-12), (0, 1e30)])
def test_the_model_ignores_offset_and_scale(offset, factor):
    result = run("auto", lambda x: bowl(x) * factor + offset, budget=60)
    assert bowl(result.x) < 1e-8


@pytest.mark.slow
def test_few_variables_among_a_thousand_are_found_and_named():
    problem, few = bt.problems.get("hartmann", 6, moved=True, seed=1), [3, 141, 592, 653, 897, 932]
    result = run("auto", lambda x: problem(x[:, few]), [(-1, 1)] * 1000, 400, target=problem.minimum + 1e-8)
    assert result.stopped_by == "target"
    assert result.importance[few].min() > 0 and result.importance[few].sum() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "dim", "budget"), [("auto", 5, 60), ("Aa", 5, 200), ("fast", 300, 900), ("Aa", 300, 300)]
)
def test_importance_follows_the_weights(variant, dim, budget):
    shares = run(variant, lambda x: np.square(x[:, [4, 1]] - 0.3) @ [10, 3], [(-1, 1)] * dim, budget).importance
    assert (
        shares.sum() == pytest.approx(1) and np.argsort(-shares)[:2].tolist() == [4, 1] and shares[[4, 1]].sum() > 0.97
    )


def test_importance_equals_sobols_total_indices_on_uniform_points():
    """Ishigami's function, whose third variable acts only together with the first."""
    optimizer, x = Optimizer([(-np.pi, np.pi)] * 4), np.random.default_rng(0).uniform(-np.pi, np.pi, (200, 4))
    assert optimizer.result().importance.tolist() == [0.25] * 4
    optimizer.tell(x, np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2)
    np.testing.assert_allclose(optimizer.result().importance, np.array([0.5576, 0.4424, 0.2437, 0]) / 1.2437, atol=0.08)


@pytest.mark.slow
def test_long_runs_learn_a_covariance_in_a_stepped_valley():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0] * np.geomspace(30, 3000, 6)
    options = {"seeds": range(8), "variant": "fast", "target": 0}
    results = bt.minimize_batch(lambda x: np.square(np.round((x - 0.3) @ turn)).sum(-1), [(-1, 1)] * 6, 8000, **options)
    assert sum(result.fun == 0 for result in results) >= 6  # Nine seeds in ten get there.


def test_the_model_handles_integers():
    centre = np.array([7, -3, 12, 0.37, -0.61])
    result = run(
        "auto",
        lambda x: np.square((x - centre) @ (np.eye(5) + 0.1)).sum(1),
        [(-20, 20)] * 5,
        250,
        integrality=[1, 1, 1, 0, 0],
        target=1e-8,
    )
    assert result.stopped_by == "target"


@pytest.mark.slow
def test_batches_of_16_take_a_third_of_the_rounds():
    objective, bounds = objectives.paper("branin", 10, 0, rotated=True)
    single, wide = (run("auto", objective, bounds, 3000, target=1e-6, batch_size=size) for size in (1, 16))
    assert wide.stopped_by == "target" and wide.nit <= single.nit / 3


@pytest.mark.slow
def test_very_wide_rounds_search_several_basins_at_once():
    shekel, bounds = objectives.from_botorch("Shekel")
    results = bt.minimize_batch(
        lambda x: shekel(x.reshape(-1, 4)).reshape(8, -1), bounds, 6400, seeds=range(8), batch_size=256
    )
    assert sum(result.fun < 0.01 for result in results) >= 7 and "subregions" in results[0].history.source


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
@pytest.mark.parametrize("edge", [1e10, 1e20])
def test_a_good_start_in_a_huge_box(variant, edge):
    t = np.linspace(0, 10, 40)

    def misfit(p):
        with np.errstate(all="ignore"):
            return np.square(p[0] * np.exp(-p[1] * t) + p[2] - 2.5 * np.exp(-1.3 * t) - 0.5).sum()

    assert run(variant, misfit, [(-edge, edge)] * 3, 2000, x0=[2, 1, 0], vectorized=False, target=1e-8).fun <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
def test_many_decades_without_a_logarithm(variant):
    heat = 8.314 * np.linspace(300, 400, 11)

    def misfit(p):
        return np.square(p[0] / 3e9 * np.exp((7e4 - p[1]) / heat) - 1).sum()

    result = run(variant, misfit, [(1e3, 1e15), (1e4, 2e5)], 2000, x0=[1e10, 7.5e4], vectorized=False, target=1e-8)
    assert result.fun <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
@pytest.mark.parametrize("x0", [None, [0, 0]])
def test_the_window_follows_an_optimum_that_is_far_from_the_start(variant, x0):
    result = run(variant, lambda x: np.square(x - [7e4, 0.3]).sum(1), [(-1e15, 1e15)] * 2, 1500, x0=x0, target=1e-8)
    assert result.stopped_by == "target"


def test_a_step_within_bounds_is_the_quadratics_minimum_there():
    """L-BFGS-B on the dense Hessian is the reference. Cutting the free step short would climb the valley's side."""
    rng, dim = np.random.default_rng(0), 12
    steep = rng.normal(size=(2, dim))
    hessian, slope = np.eye(dim) + 1e4 * steep.T @ steep, rng.normal(size=dim)
    context = Optimizer([(0, 1)] * dim, "fast")._session.engine.search.context
    curvature, subset, scales = Curvature(context), RunSubset(context, np.arange(1)), torch.ones(1, dim).double()
    with np.errstate(divide="ignore"):
        for step in rng.normal(size=(30, dim)):
            curvature.learn(subset, torch.tensor(np.array([[step, hessian @ step]])))
    model, g = curvature.matrix(subset, scales)[0].numpy(), torch.tensor(slope)[None]
    free = curvature.step(subset, g, scales)
    side = float(free.abs().max()) * 0.8
    found = curvature.bounded(subset, g, scales, free, torch.full_like(g, -side), torch.full_like(g, side))[0].numpy()

    def value(z):
        return slope @ z + z @ model @ z / 2, slope + model @ z

    best = scipy.optimize.minimize(value, 0 * slope, jac=True, bounds=[(-side, side)] * dim, tol=1e-15)
    assert value(found)[0] == pytest.approx(best.fun, rel=1e-6) and np.abs(found).max() <= side
    assert value(free[0].numpy().clip(-side, side))[0] > best.fun * 0.99


def test_a_line_that_only_rose_is_searched_nearer_before_another_gradient_is_paid_for():
    start = np.full(80, 0.3) + 1e-7
    variant = bt.variant("auto", moves=[bt.strategies.zoom.moves.Newton], sparse=False)
    result = run(variant, bounds=[(-1, 1)] * 80, x0=start, budget=100)
    assert result.fun < bowl(start) / 2
