from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import basso_torch as bt
from tests.helpers import CUBE, OURS, assert_distinct, assert_same_history, bowl, run


def on_a_ball(x):
    """The lowest sum within 0.1 of (0.6, 0.6, 0.6), a two-thousandth of the box. The second constraint is slack."""
    return x.sum(-1), np.stack([np.square(x - 0.6).sum(-1) - 0.01, x[..., 0] - 0.9], -1)


LOWEST = 1.8 - 0.1 * 3**0.5


def ball(variant="auto", fun=on_a_ball, budget=70, **options):
    return run(variant, fun, budget=budget, **{"n_constraints": 2, **options})


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "units"), [("fast", (1, 1)), ("fast", (1e8, 1e-3)), ("auto", (1e-2, 1e9))])
def test_a_tiny_feasible_set_from_outside_in_any_units(variant, units):
    result = ball(
        variant, lambda x: (x.sum(-1), on_a_ball(x)[1] * units), 80 if variant == "auto" else 200, x0=[-0.9, 0, -0.9]
    )
    assert result.success and result.fun == pytest.approx(LOWEST, abs=1e-3) and result.constr_violation <= 1e-6
    history = result.history
    np.testing.assert_array_equal(history.constraints, on_a_ball(history.x)[1] * units)
    assert result.fun == history.y[history.constraints.max(1) <= 1e-6].min() == history.best_so_far()[-1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_constraints_that_contradict_each_other_do_not_drive_up_their_weights(seed):
    optimizer = bt.Optimizer(CUBE * 2, "fast", seed=seed, n_constraints=3)
    for _ in range(40):
        x = np.atleast_2d(optimizer.ask())
        optimizer.tell(x, x[:, 5], 0.1 + np.square(x[:, None, :3] - np.eye(3)).sum(-1))
    assert 0 < optimizer._session.engine.search.context.merit.weights.max() < 1e6


@pytest.mark.slow
def test_hundreds_of_constraints_some_stepped_or_missing():
    angles = np.linspace(0, 2 * np.pi, 300, endpoint=False)

    def polygon(x):
        g = x @ [np.cos(angles), np.sin(angles)] - 0.5
        g[:, 7], g[:, 9] = np.where(x[:, 0] > 0.2, np.nan, g[:, 7]), np.floor(10 * x[:, 1]) - 3
        return x[:, 0], g

    result = run("auto", polygon, CUBE[:2], 50, n_constraints=300, x0=[0.9, 0.9])
    assert result.fun == pytest.approx(-0.5, abs=1e-5) and not result.history.feasible[0]


def test_slopes_of_many_constraints_at_high_dimension():
    rng, dim = np.random.default_rng(0), 80
    normals, optimum = rng.normal(size=(10, dim)), rng.uniform(-0.5, 0.5, dim)

    def held(x):
        rises = (x - optimum) @ normals.T
        return np.square(x - optimum).sum(-1) - rises.sum(-1), rises + np.square(x - optimum).mean(-1, keepdims=True)

    assert run("auto", held, [(-1, 1)] * dim, 1200, n_constraints=10, target=1e-4).stopped_by == "target"


@pytest.mark.slow
@pytest.mark.parametrize("variant", [*OURS, "Ac", "Cc"])
def test_with_no_feasible_point_the_least_violating_one_is_no_success(variant):
    result = run(variant, lambda x: (x[:, 0], 1 + bowl(x)), budget=40, n_constraints=1, target=5)
    assert (result.success, result.stopped_by) == (False, "budget") and "No feasible point" in result.message
    assert result.constr_violation == result.history.constraints.min() == 1 + bowl(result.x)


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["Aa", "Ac", "Bc", "Cc"])
def test_the_papers_variants_rank_by_feasibility_first(variant):
    """They see what they would see of a penalty that lifts every infeasible point above the feasible ones."""
    result = run(variant, lambda x: (x[:, 0], 0.5 - x[:, 0]), budget=20 if variant == "Bc" else 150, n_constraints=1)
    assert 0.5 - 1e-6 <= result.fun < 0.7 and np.median(result.history.x[10:, 0]) > 0


@pytest.mark.slow
def test_every_entry_point_makes_the_same_run(tmp_path):
    expected, optimizer = ball(budget=30), bt.Optimizer(CUBE, seed=0, n_constraints=2, budget=30)
    while not optimizer.done:
        y, g = on_a_ball(x := optimizer.ask())
        optimizer.tell(x, y, constraints=g)
        optimizer.save(tmp_path / "told")
        optimizer = bt.Optimizer.load(tmp_path / "told")
    ball(budget=13, checkpoint=tmp_path / "run")
    with ThreadPoolExecutor(2) as pool:
        others = [
            optimizer.result(),
            ball(budget=30, checkpoint=tmp_path / "run"),
            ball(budget=30, vectorized=False, workers=pool.map),
            bt.minimize_batch(on_a_ball, CUBE, 30, seeds=[0], n_constraints=2)[0],
            ball(fun=lambda x: map_to_tensors(on_a_ball(x.numpy())), budget=30, bounds=torch.tensor(CUBE)),
        ]
        assert ball(vectorized=False, workers=pool, budget=150, target=LOWEST + 0.01).fun == pytest.approx(
            LOWEST, abs=0.01
        )
    for other in others:
        assert_same_history(other, expected)
        np.testing.assert_array_equal(other.history.constraints, expected.history.constraints)


def map_to_tensors(parts):
    return tuple(torch.tensor(part, requires_grad=True) * 1 for part in parts)


def test_target_callback_and_bar_respect_feasibility(capsys):
    seen = []
    result = ball(target=1.7, progress=True, callback=lambda intermediate_result: seen.append(intermediate_result))
    assert result.stopped_by == "target" and result.history.y[0] < result.fun <= 1.7
    assert seen[0].constr_violation > 0 and seen[-1].fun == result.fun
    assert f"best={result.fun:.6g}" in capsys.readouterr().err
    assert result.history.to_pandas().columns.tolist() == [
        "y",
        "best",
        "x0",
        "x1",
        "x2",
        "feasible",
        "g0",
        "g1",
        "source",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
def test_a_portfolio_matches_slsqp_and_never_leaves_the_simplex(variant):
    rng = np.random.default_rng(1)
    factors, returns = rng.normal(size=(40, 5)) * 0.1, rng.normal(0.08, 0.03, 40)
    covariance = factors @ factors.T + np.diag(rng.uniform(0.01, 0.09, 40))

    def sharpe(w):
        return w @ returns / np.sqrt((w @ covariance * w).sum(-1))

    options = {"bounds": [(0, 1)] * 40, "constraints": LinearConstraint(np.ones(40), 1, 1)}
    expected = -optimize.minimize(lambda w: -sharpe(w), np.full(40, 1 / 40), tol=1e-12, **options).fun
    result = run(variant, sharpe, budget=1500, maximize=True, target=0.999 * expected, **options)
    assert result.stopped_by == "target"
    np.testing.assert_allclose(result.history.x.sum(1), 1, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("variant", [*OURS, "Ac", "Cc"])
@pytest.mark.parametrize("seed", range(2))
def test_no_evaluation_is_outside_linear_constraints(variant, seed):
    rng = np.random.default_rng(seed)
    matrix, inside = rng.normal(size=(5, 6)), np.append(rng.uniform(-2, 2, 4), [1, 0.5])
    lower, upper = matrix @ inside - [0, 0.01, np.inf, 1, np.inf], matrix @ inside + [0, 0.01, 0.1, np.inf, 2]
    options = {
        "integrality": [0, 0, 0, 0, seed > 0, 0],
        "constraints": LinearConstraint(sparse.csr_array(matrix), lower, upper),
    }
    with pytest.warns(UserWarning, match="x0=.* breaks the constraints"):
        result = run(variant, bounds=[*[(-3, 3)] * 5, (0.5, 0.5)], budget=40, x0=[3, 3, 3, 3, 3, 0.5], **options)
    values = result.history.x @ matrix.T
    assert result.nfev == 40 and (values >= lower - 1e-9).all() and (values <= upper + 1e-9).all()
    assert_distinct(result.history.x)


def test_a_constrained_lattice_is_exhausted():
    result = run("fast", bounds=[(0, 3)] * 3, integrality=True, constraints=LinearConstraint([1, 1, 1], 3, 3))
    assert (result.nfev, result.stopped_by, result.x.tolist()) == (10, "exhausted", [1, 1, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variant", "constraints"),
    [
        ("auto", NonlinearConstraint(lambda x: x @ x, 0.5, 0.5)),
        ("fast", NonlinearConstraint(lambda x: x @ x, 0, 0.5, jac=lambda x: 2 * x)),
        ("fast", {"type": "eq", "fun": lambda x, size: x @ x - size, "args": (0.5,)}),
        ("auto", [{"type": "ineq", "fun": lambda x: 0.5 - x @ x}, LinearConstraint([1, 0, 0], ub=0.5)]),
    ],
)
def test_nonlinear_constraints_are_kept_on_the_way(variant, constraints):
    lowest, (budget, seeds) = -3 * 0.5**0.5, (50, 1) if variant == "auto" else (150, 5)
    options = {"seeds": range(seeds), "variant": variant, "constraints": constraints, "target": lowest + 1e-4}
    results = bt.minimize_batch(lambda x: x @ [1, 2, 2], CUBE, budget, **options)
    assert np.median([result.fun for result in results]) == pytest.approx(lowest, abs=1e-4)
    assert all(result.success and result.history.feasible.all() for result in results)


@pytest.mark.slow
def test_constraints_on_named_parameters_are_in_their_own_units():
    space = {"rate": bt.Real(1e-3, 10, log=True), "dial": bt.Real(1, 3, step=0.25), "gain": (0, 5)}
    constraints = [
        LinearConstraint([[0, 1, 1], [1, 0, 0]], ub=[4, 2]),
        {"type": "ineq", "fun": lambda p: 2 - p["gain"]},
    ]
    options = {"constraints": constraints, "maximize": True, "target": 8 - 1e-4}
    result = run("auto", lambda p: p["rate"] + p["dial"] + 2 * p["gain"], space, 80, **options)
    assert result.x == pytest.approx({"rate": 2, "dial": 2, "gain": 2}, abs=1e-3)


@pytest.mark.slow
def test_a_checkpoint_keeps_linear_constraints_and_asks_for_the_others(tmp_path):
    linear, curved = LinearConstraint([1, 1, 1], 1, 1), NonlinearConstraint(lambda x: x @ x, 0, 2)
    run(budget=9, constraints=linear, checkpoint=tmp_path / "linear")
    (optimizer := bt.Optimizer.load(tmp_path / "linear")).budget = None
    np.testing.assert_allclose(optimizer.ask(5).sum(1), 1)
    with pytest.raises(bt.CheckpointError, match="linear constraints"):
        run(checkpoint=tmp_path / "linear")
    run(budget=9, constraints=[linear, curved], checkpoint=tmp_path / "both")
    with pytest.raises(bt.CheckpointError, match="constraints="):
        bt.Optimizer.load(tmp_path / "both")
    assert bt.Optimizer.load(tmp_path / "both", constraints=[linear, curved]).result().nfev == 9


def test_told_points_are_judged_and_their_constraints_follow_labels():
    optimizer = bt.Optimizer(CUBE, n_constraints=2, constraints=LinearConstraint([1, 0, 0], ub=0))
    optimizer.tell([[0.5, 0, 0], [-0.5, 0, 0]], [1, 2], pd.DataFrame({"mass": [-1, -2], "heat": [-3, -4]}))
    optimizer.tell([[-0.7, 0, 0]], [0], pd.DataFrame({"heat": [5], "mass": [-6]}))
    assert optimizer.result().fun == 2 and optimizer.result().history.constraints[-1].tolist() == [-6, 5]
    with pytest.raises(ValueError, match=r"constraints is missing.*constraints=g"):
        optimizer.tell([0, 0, 0], 1)
    with pytest.raises(ValueError, match=r"constraints=.*n_constraints"):
        bt.Optimizer(CUBE).tell([0, 0, 0], 1, [0.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": [LinearConstraint([1, 1, 0], lb=1), LinearConstraint([1, 1, 0], ub=0)]}, "contradict"),
        ({"constraints": LinearConstraint([1, 1, 1], lb=4)}, "contradict each other or the bounds"),
        ({"constraints": LinearConstraint([2, 2, 0], 1, 1), "integrality": True}, "contradict"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, r"constraints\[0\].A.*3 columns"),
        ({"constraints": lambda x: x}, "is not a constraint.*n_constraints"),
        ({"constraints": {"type": "le", "fun": sum}}, "'eq', 'ineq'"),
        ({"n_constraints": -1}, "n_constraints=-1"),
        ({"constraint_tol": -1}, "constraint_tol=-1"),
        ({"n_constraints": 2, "fun": bowl}, r"return \(value, constraints\)"),
        ({"n_constraints": 3, "fun": on_a_ball}, r"shape \(1, 2\), but shape \(1, 3\)"),
        ({"fun": on_a_ball}, "pass n_constraints"),
    ],
)
def test_bad_constraints_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**{"fun": lambda x: 1 / 0, **options})


@pytest.mark.slow
def test_an_endless_slack_holds():
    result = run(
        "auto",
        lambda x: (bowl(x), np.full(len(x), -np.inf)),
        budget=40,
        n_constraints=1,
        constraints={"type": "ineq", "fun": lambda x: np.inf},
    )
    assert result.success and result.fun < 1e-4


def test_a_returned_equality():
    result = run(
        "auto",
        lambda x: (x @ [1, 2, 3], abs(np.square(x).sum(1) - 1) - 1e-4),
        [(-2, 2)] * 3,
        200,
        n_constraints=1,
        maximize=True,
        target=3.74,
    )
    assert result.stopped_by == "target"


@pytest.mark.slow
def test_an_equality_written_with_abs():
    """The curve has two minima. Which one a search reaches first is chance."""

    def fun(x):
        a, b, c = np.moveaxis(x, -1, 0)
        miss = a * (1 + b**2) + c**4 - 4 - 3 * 2**0.5
        return (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4, np.abs(miss)[..., None] - 1e-3

    results = bt.minimize_batch(fun, [(-10, 10)] * 3, 100, seeds=range(8), n_constraints=1)
    found = np.array([result.fun for result in results])
    assert all(result.success for result in results) and (found < 0.0326).sum() >= 2 and (found < 2.2).sum() >= 6


def test_a_returned_equality_as_two_inequalities():
    result = run(
        "auto",
        lambda x: (x @ [1, 2, 3], (np.square(x).sum(1, keepdims=True) - 1) * [1, -1] - 1e-4),
        [(-2, 2)] * 3,
        200,
        n_constraints=2,
        maximize=True,
        target=3.74,
    )
    assert result.stopped_by == "target"
