"""Each move and routine passes the test that a user's must, and is worth something."""

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint

import basso_torch as bt
from basso_torch.auto import methods
from basso_torch.testing import check_move
from benchmarks import objectives
from tests.helpers import CUBE, assert_same_history, bowl, run

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0] * np.geomspace(1000, 1, 20)


class Jiggle(bt.Move):
    def plan(self, subset, stage):
        centre = subset.unit(self.reached[subset.runs])
        points = centre[:, None] + 0.01 * subset.normal(8, centre.shape[1])
        return subset.from_unit(points.clamp(0, 1)), np.full(len(subset.runs), 8)

    def learn(self, subset, stage, rows, values):
        return bt.DONE


class Counting(Jiggle):
    def __init__(self, context):
        super().__init__(context)
        self.turns = 0

    def learn(self, subset, stage, rows, values):
        self.turns += 1
        return bt.DONE


class OnTheHost(Jiggle):
    def plan(self, subset, stage):
        points, count = super().plan(subset, stage)
        return points + torch.zeros(points.shape), count


class Mixing(Jiggle):
    def plan(self, subset, stage):
        points, count = super().plan(subset, stage)
        return 0.9 * points + 0.1 * points.mean(0), count


class Undeclared(Jiggle):
    """Steps from the last point of its last round but one."""

    def __init__(self, context):
        super().__init__(context)
        self.last = np.zeros((context.space.runs, 2), int)

    def start(self, subset):
        self.reached[subset.runs] = self.last[subset.runs, 0]

    def learn(self, subset, stage, rows, values):
        self.last[subset.runs] = np.column_stack([self.last[subset.runs, 1], rows[:, -1]])
        return bt.DONE


class Declared(Undeclared):
    holds_rows = ("last",)


def fenced(x):
    return bowl(x), x.sum(-1)[..., None] - 0.1


PROBLEMS = {
    methods.GlobalEI: {"budget": 10},
    methods.OptionSearch: {
        "fun": lambda p: p["a"] + (p["b"] == "q"),
        "bounds": {"a": (0, 1), "b": bt.Choice(list("pqrs"))},
        "budget": 4,
    },
    methods.SparseGP: {
        "fun": lambda x: bowl(x[..., :2]),
        "bounds": CUBE * 22,
        "budget": 36,
        "beside": [methods.HadamardGradient],
    },
    methods.LinearGP: {"bounds": CUBE * 17, "budget": 30},
    methods.LocalGP: {"budget": 12},
    methods.HadamardGradient: {"budget": 30},
    methods.InterpolatingQuadratic: {"fun": lambda x: bowl(x) + x[..., 0] ** 4, "bounds": CUBE * 11, "budget": 24},
    methods.CoordinateSearch: {"budget": 30},
    methods.LBFGS: {"bounds": CUBE * 5, "budget": 40},
    methods.GaussNewton: {"fun": lambda x: np.sin(x - 0.3) + 0.1 * x**2, "n_residuals": 5, "budget": 20},
    methods.AveragedFit: {"fun": lambda x: np.sin(x - 0.3) + 0.1 * x**2, "n_residuals": 5, "noisy": True, "keep": None},
    methods.SubregionSearch: {"batch_size": 48, "budget": 240},
    methods.CMAES: {"batch_size": 48, "budget": 240},
    methods.NoisyGP: {"noisy": True, "budget": 60, "keep": None},
    methods.SPSA: {"noisy": True, "bounds": CUBE * 5, "budget": 100},
    Jiggle: {},
    Declared: {},
}


@pytest.mark.slow
@pytest.mark.parametrize("move", [*bt.MOVES, Jiggle, Declared], ids=lambda move: move.__name__)
def test_a_move_works_in_batches_on_devices_and_after_a_resume(move):
    check_move(move, **PROBLEMS[move])


@pytest.mark.slow
def test_the_quasi_newton_move_does_so_under_constraints_and_a_users_under_noise():
    check_move(methods.LBFGS, fenced, n_constraints=1, budget=20)
    check_move(Jiggle, noisy=True)


@pytest.mark.parametrize("move", [methods.InterpolatingQuadratic, methods.LocalGP, methods.CMAES, methods.GaussNewton])
def test_an_empty_subclass_plans_what_its_parent_does(move):
    options = {"bounds": [(-1, 1)] * 5} | PROBLEMS[move] | {"budget": 100}
    parent, child = (run(bt.variant("auto", moves=[kind]), **options) for kind in (move, type("MyOwn", (move,), {})))
    assert_same_history(parent, child)
    assert "my-own" in child.history.source


def test_a_users_move_alone_makes_progress_under_noise():
    rng, variant = np.random.default_rng(0), bt.variant("fast", moves=[Jiggle])
    result = run(variant, lambda x: bowl(x) + 0.1 * rng.normal(size=len(x)), budget=1500, noisy=True)
    assert bowl(result.x) < 1 and abs(result.fun - bowl(result.x)) < 0.2


@pytest.mark.parametrize(
    ("move", "fault"),
    [(Counting, "Counting.turns"), (OnTheHost, "same device"), (Mixing, "batch"), (Undeclared, "holds_rows")],
)
def test_that_test_catches_planted_faults(move, fault):
    with pytest.raises((AssertionError, RuntimeError, TypeError), match=fault):
        check_move(move)


def test_a_users_move_gets_turns_under_auto_and_may_use_autograd():
    class Differentiating(Jiggle):
        def learn(self, subset, stage, rows, values):
            assert torch.autograd.functional.jacobian(torch.sum, subset.unit(rows)).all()
            return bt.DONE

    source = run(bt.variant("auto", moves=[*bt.MOVES, Differentiating]), budget=40).history.source
    assert {"start", "survey", "model", "differentiating"} <= set(source)
    assert set(run("Aa", budget=300).history.source) == {"start", "proposal", "top-up"}


def test_unsaved_state_is_an_error_that_loses_no_evaluation(tmp_path):
    variant = bt.variant("fast", moves=[Counting])
    with pytest.raises(TypeError, match=r"Counting\.turns changes"):
        run(variant, budget=30, checkpoint=tmp_path / "run")
    assert bt.Optimizer.load(tmp_path / "run", variant=variant).result().nfev == 30


def test_switches_are_checked():
    with pytest.raises(TypeError, match="positional"):
        bt.Zoom(False)
    with pytest.raises(TypeError, match="axis=False is not a switch"):
        bt.variant("auto", axis=False)


def scaled(x):
    return np.square(x - 0.3) @ np.geomspace(1, 1e8, x.shape[-1])


def outliers(x):
    return bowl(x) + 1e9 * (np.sin(1e7 * x.sum(-1)) > 0.7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "switch", "task", "budget", "factor"),
    [
        ("fast", "axes", (scaled, CUBE * 20), 900, 1e6),
        ("fast", "newton", (lambda x: np.square((x - 0.3) @ TURN).sum(-1), [(-1, 1)] * 20), 1500, 100),
        ("auto", "models", objectives.paper("branin", 6, 1, rotated=True), 70, 10),
        ("auto", "sparse", objectives.hidden("Branin", 200, 1), 90, 100),
        ("auto", "quadratic", objectives.paper("hartmann", 102, 1, rotated=True), 1100, 3),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_an_ingredient_is_worth_a_factor(name, switch, task, budget, factor):
    def regret(variant):
        results = bt.minimize_batch(
            lambda x: np.stack([task[0](each) for each in x]),
            task[1],
            budget,
            seeds=range(9 if switch == "quadratic" else 3),  # Some runs on Hartmann end in another basin.
            variant=variant,
        )
        return np.median([result.fun for result in results])

    assert factor * regret(name) < regret(bt.variant(name, **{switch: False}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "move", "switch", "fun", "bounds", "budget", "seeds", "factor"),
    [
        ("fast", methods.HadamardGradient, "ranks", outliers, CUBE * 20, 500, 3, 5),
        (
            "auto",
            methods.LocalGP,
            "metric",
            lambda x: np.square((x - 0.3) @ TURN[:4, ::5]).sum(-1),
            [(-1, 1)] * 4,
            100,
            2,
            1e3,
        ),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_part_of_one_moves_search_is_worth_a_factor(name, move, switch, fun, bounds, budget, seeds, factor):
    variants = (bt.variant(name, moves=[move], **{switch: on}) for on in (True, False))
    ours, plain = (bt.minimize_batch(fun, bounds, budget, seeds=range(seeds), variant=each) for each in variants)
    assert factor * sum(result.fun for result in ours) < sum(result.fun for result in plain)


@pytest.mark.slow
def test_choosing_starts_and_giving_up_are_worth_a_factor():
    """Each run has twenty wells of its own."""
    rng, depths = np.random.default_rng(1), np.linspace(10, 1, 20)
    centres, widths = rng.uniform(-4, 4, (400, 1, 20, 2)), rng.uniform(0.15, 1.5, (400, 1, 20, 2))

    def wells(x):
        return 10 - (depths * np.exp(-(widths * np.square(x[:, :, None] - centres)).sum(-1))).max(-1)

    def regret(**switches):
        options = {
            "seeds": range(400),
            "variant": bt.variant("fast", moves=[methods.LBFGS], **switches),
            "target": 1e-3,
        }
        return sum(result.fun for result in bt.minimize_batch(wells, [(-5, 5)] * 2, 300, **options))

    assert 1.1 * regret() < min(regret(multistart=False), regret(giving_up=False))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "budget", "regret"),
    [
        ({"n_constraints": 1}, 150, 1e-4),
        ({"constraints": LinearConstraint(np.ones(300), ub=299)}, 150, 1e-4),
        ({"noisy": True}, 500, 0.3),
    ],
    ids=["returned", "free", "noisy"],
)
def test_few_variables_are_found_under_constraints_and_noise(options, budget, regret):
    rng = np.random.default_rng(0)

    def fun(x):
        value = bowl(x[:, [7, 70, 270]]) + 0.1 * rng.normal(size=len(x)) * ("noisy" in options)
        return (value, x[:, :1] - 2) if "n_constraints" in options else value

    result = run("auto", fun, CUBE * 100, budget, **options)
    assert bowl(result.x[[7, 70, 270]]) < regret and "screening" in result.history.source


@pytest.mark.slow
def test_steps_that_narrow_probes_cross_by_chance_are_not_taken_for_the_only_slopes():
    """All variables matter. A search that kept to the few whose probes met a step would gain a third at the most."""
    centre = np.random.default_rng(0).uniform(-0.7, 0.7, 80)

    def terraces(x):
        return np.square(np.round(200 * (x - centre))).sum(-1)

    results = bt.minimize_batch(terraces, [(-1, 1)] * 80, 500, seeds=range(3))
    assert any("sparse-model" in result.history.source for result in results)
    assert all(result.fun < 0.2 * result.history.y[0] for result in results)
