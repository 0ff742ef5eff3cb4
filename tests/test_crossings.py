"""Inputs at which two features meet, and which once gave a wrong answer or lost progress."""

import io
import tracemalloc
import unicodedata

import moocore
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import basso_torch as bt
from basso_torch.state.front import hypervolume
from tests.helpers import CUBE, OURS, bowl, run

KERNELS = {"kind": bt.Choice(list("abc")), "g": bt.Real(0, 1, when={"kind": ["a", "b"]})}


def rivals(x):
    return bowl(x), bowl(-x)


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["fast", "Ab"])
def test_true_allows_a_point(variant):
    allowed = {"type": "ineq", "fun": lambda x: x[0] >= 1, "name": "SciPy ignores this key"}
    result = run(variant, lambda x: np.square(x).sum(1), [(-3, 3)] * 2, 90, constraints=allowed)
    assert result.history.x[:, 0].min() >= 1
    assert variant == "Ab" or result.x == pytest.approx([1, 0], abs=1e-2)


@pytest.mark.parametrize(
    "options",
    [
        {"fun": lambda x: (bowl(x), x[:, 0] > 0), "n_constraints": 1},
        {"fun": lambda x: (bowl(x), [0.5, x[0] > 0]), "n_constraints": 2, "vectorized": False},
        {"constraints": {"type": "eq", "fun": lambda x: x[0] > 0}},
        {"constraints": NonlinearConstraint(lambda x: x[0] > 0, 0, np.inf)},
    ],
)
def test_a_yes_or_no_of_unclear_meaning_is_refused(options):
    with pytest.raises(ValueError, match="True"):
        run(**options)


def test_a_yes_or_no_beside_a_blank_is_refused():
    sheet = pd.read_csv(io.StringIO("a,y,g0\n0.5,1,True\n0.2,2,\n"))
    with pytest.raises(ValueError, match="True or False"):
        bt.Optimizer({"a": (0, 1)}, n_constraints=1).tell(sheet)


@pytest.mark.slow
@pytest.mark.parametrize("low", [0, -1], ids=["zero is a bound", "zero is inside"])
def test_a_count_that_no_uniform_point_meets_is_kept(low):
    """The best two of five variables leave the squares of the other three."""
    wanted, few = np.array([0.1, 0.7, 0.2, 0.9, 0.1]), {"type": "ineq", "fun": lambda x: 2 - np.count_nonzero(x)}
    result = run("fast", lambda x: np.square(x - wanted).sum(1), [(low, 1)] * 5, 400, constraints=few, target=0.061)
    assert np.count_nonzero(result.history.x, axis=1).max() == 2 and result.stopped_by == "target"


@pytest.mark.slow
def test_a_constraint_that_counts_is_kept():
    wanted, few = np.array([0.4, 0.3, 0.15, 0.1, 0.05]), NonlinearConstraint(lambda x: (x > 0).sum(), 0, 3)
    constraints = [LinearConstraint(np.ones(5), 1, 1), few]
    result = run(
        "auto", lambda x: np.square(x - wanted).sum(1), [(0, 1)] * 5, 300, constraints=constraints, target=0.0201
    )
    assert (result.history.x > 0).sum(1).max() == 3 and result.stopped_by == "target"


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["fast", "Aa"])
def test_a_forbidden_pair_is_never_evaluated(variant):
    def forbidden(p):
        return p["mode"] == "u" and p.get("g", 0) > 0.3

    def objective(p):
        assert not forbidden(p)
        return -p.get("g", 0) - (p["mode"] == "u")

    constraint = {"type": "ineq", "fun": lambda p: 1.0 - 2 * forbidden(p)}
    space = KERNELS | {"mode": bt.Choice(["u", "v"])}
    assert run(variant, objective, space, 30, vectorized=False, constraints=constraint).nfev == 30


@pytest.mark.parametrize("kind", ["n_objectives", "n_residuals", "n_constraints"])
@pytest.mark.parametrize("form", [pd.DataFrame, dict, lambda d: pd.DataFrame(d).to_dict("records")])
def test_labelled_outputs_are_followed_by_label(kind, form):
    optimizer = bt.Optimizer(CUBE, **{kind: 2})
    for given in ({"cost": [1, 2], "mass": [3, 4]}, {"mass": [7, 8], "cost": [5, 6]}):
        x = optimizer.ask(2)
        optimizer.tell(x, *[[0, 0]] * (kind == "n_constraints"), form(given))
    history = optimizer.result().history
    found = {"n_objectives": history.y, "n_residuals": history.residuals, "n_constraints": history.constraints}[kind]
    assert found.tolist() == [[1, 3], [2, 4], [5, 7], [6, 8]]


@pytest.mark.parametrize("kind", ["n_objectives", "n_residuals", "n_constraints"])
@pytest.mark.parametrize(
    "form", [tuple, list, np.column_stack, lambda c: list(np.column_stack(c)), lambda c: np.column_stack(c).tolist()]
)
def test_a_square_batch_is_never_transposed(kind, form):
    def fun(x):
        return (x[:, 0], form(rivals(x))) if kind == "n_constraints" else form(rivals(x))

    history = run("fast", fun, budget=8, batch_size=2, **{kind: 2}).history
    found = {"n_objectives": history.y, "n_residuals": history.residuals, "n_constraints": history.constraints}[kind]
    np.testing.assert_array_equal(found, np.column_stack(rivals(history.x)))


def test_a_square_tell_follows_precedent_or_is_refused():
    optimizer = bt.Optimizer(CUBE, n_objectives=2)
    optimizer.tell(x := optimizer.ask(2), rivals(x))
    with pytest.raises(ValueError, match="rows or columns"):
        optimizer.tell(x := optimizer.ask(2), list(rivals(x)))
    for count in (3, 2):
        optimizer.tell(x := optimizer.ask(count), list(rivals(x)))
    history = optimizer.result().history
    np.testing.assert_array_equal(history.y, np.column_stack(rivals(history.x)))


def test_a_row_keeps_the_values_that_it_was_run_with(tmp_path):
    optimizer = bt.Optimizer(KERNELS)
    optimizer.tell([{"kind": "a", "g": 0.25}, {"kind": "b", "g": 0.5}, {"kind": "c"}], [1, 2, 3])
    table = optimizer.result().history.to_pandas()
    for kind in (bt.Choice(list("bc")), KERNELS["kind"]):
        optimizer.revised({"kind": kind, "g": bt.Real(0, 1, when={"kind": "b"})}).save(tmp_path / "run")
        restored = bt.Optimizer.load(tmp_path / "run").revised(KERNELS)
        pd.testing.assert_frame_equal(restored.result().history.to_pandas(), table)
    for changed in ({"g": (0, 1)}, {"g": bt.Real(0, 1, when={"kind": list("abc")})}, {"h": KERNELS["g"]}):
        with pytest.raises(ValueError, match="fill lacks"):
            optimizer.revised(KERNELS | changed)
    assert optimizer.revised(KERNELS | {"g": (0, 1)}, fill={"g": 1}).result().history.x["g"].tolist() == [0.25, 0.5, 1]


@pytest.mark.filterwarnings("ignore:The model explains")
def test_none_as_an_option_is_not_inactive():
    space = {"kind": bt.Choice(["a", "b"]), "penalty": bt.Choice([None, "l1"], when={"kind": "a"}), "x": (0, 1)}
    rows = [{"kind": "a", "penalty": p, "x": x} for p in (None, "l1") for x in (0, 0.5, 1)]
    (optimizer := bt.Optimizer(space)).tell([*rows, {"kind": "b", "x": 0}], [0, 0, 0, 5, 5, 5, 9])
    assert optimizer.result().predict(rows[1])[0] == pytest.approx(0, abs=0.5)
    revised = optimizer.revised(space | {"penalty": bt.Choice([None, "l1"])}, fill={"penalty": "l1"})
    assert revised.result().history.x["penalty"].tolist() == [None] * 3 + ["l1"] * 4


@pytest.mark.parametrize("rounded", [np.float32, np.vectorize(lambda v: float(f"{v:.6g}"))], ids=["float32", "text"])
def test_a_rounded_copy_of_a_feasible_point_is_feasible(rounded, tmp_path):
    optimizer = bt.Optimizer([(0, 100)] * 3, "fast", constraints=LinearConstraint(np.ones(3), 100, 100), seed=0)
    for _ in range(8):
        optimizer.tell(x := rounded(optimizer.ask(3)), bowl(x / 100))
    optimizer.tell([10, 10, 80.001], 0)
    optimizer.save(tmp_path / "run")
    history = bt.Optimizer.load(tmp_path / "run").revised().result().history
    assert history.feasible.tolist() == [True] * 24 + [False] and (history.source == "told").sum() == 1


@pytest.mark.parametrize(
    ("made", "opened", "message"),
    [
        ({"fun": lambda x: (bowl(x), x[:, 0]), "n_constraints": 1}, {}, "'g0'.*n_constraints"),
        ({"fun": lambda x: x, "n_objectives": 3}, {"n_objectives": 2}, "'y2'.*n_objectives"),
        ({"constraints": NonlinearConstraint(lambda x: x @ x, 9, 9)}, {}, "'feasible'.*constraints="),
    ],
)
def test_surplus_columns_are_refused(made, opened, message):
    with pytest.raises(ValueError, match=message):
        bt.Optimizer(CUBE, **opened).tell(
            run("Aa" if "n_objectives" not in made else "fast", budget=5, **made).history.to_pandas()
        )


@pytest.mark.parametrize("variant", OURS)
def test_noise_is_noticed_in_float32(variant):
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="noisy=True"):
        run(variant, lambda x: bowl(x) + rng.normal(size=len(x)), budget=90, dtype="float32")


def test_a_first_batch_is_spread_out_and_a_model_plans_the_second():
    problem = bt.problems.get("hartmann", 6)
    results = bt.minimize_batch(problem, problem.bounds.numpy().T, 40, seeds=range(16), batch_size=8)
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


@pytest.mark.slow
def test_outliers_in_a_small_noisy_run():
    rng = np.random.default_rng(0)

    def fun(x):
        return bowl(x) / 50 + 0.05 * rng.normal(size=x.shape[:2]) + 20 * (rng.random(x.shape[:2]) < 0.05)

    results = bt.minimize_batch(fun, [(-1, 1)] * 4, 100, seeds=range(10), noisy=True)
    assert sum(bowl(result.x) / 50 < 0.03 for result in results) >= 9


def test_a_rounded_bound_and_accents():
    space = {"angle": (0, np.pi), "solvant à chaud": bt.Choice(["éthanol", "eau"])}
    text = unicodedata.normalize("NFD", "angle,solvant à chaud,y\n3.141592654,éthanol,1\n")
    (optimizer := bt.Optimizer(space)).tell(pd.read_csv(io.StringIO(text)))
    assert optimizer.result().x == {"angle": np.pi, "solvant à chaud": "éthanol"}
    with pytest.raises(ValueError, match="row 0"):
        optimizer.tell({"angle": 3.1417, "solvant à chaud": "eau"}, 0)


def test_a_whole_table_is_read_and_explained_as_any_sheet():
    optimizer = bt.Optimizer({"n": bt.Choice([1, 2]), "x": (0, 1)})
    for text, advice in (("n;x;y\n1;0;2\n", "sep=';'"), ("Monday,,\nn,x,y\n1,0,2\n", "header=")):
        with pytest.raises(ValueError, match=advice):
            optimizer.tell(pd.read_csv(io.StringIO(text)))
    optimizer.tell(pd.read_csv(io.StringIO("N,X,Y,Outside\n1,0,2,0\n3,1,1,1\n,,,\n")))
    assert optimizer.result().fun == 2 and list(map(repr, optimizer.result().history.x["n"].tolist())) == ["1", "3"]


def test_a_hypervolume_that_would_take_too_long_is_estimated(monkeypatch):
    points = np.random.default_rng(0).dirichlet(np.ones(8), 400)
    (optimizer := bt.Optimizer([(0, 1)] * 8, n_objectives=8)).tell(points, points)
    with pytest.warns(UserWarning, match="an estimate"):
        assert 0.9 < optimizer.result().hypervolume([1] * 8) < 1
    monkeypatch.setattr("basso_torch.state.front._EXACT_WORK", 1)
    volume, error = hypervolume(points[:30] * np.arange(1, 9), np.arange(1.0, 9))
    assert (
        abs(volume - moocore.hypervolume(points[:30] * np.arange(1, 9), ref=np.arange(1, 9))) < 4 * error < 0.1 * volume
    )


@pytest.mark.slow
def test_a_large_tell_takes_little_memory_and_a_huge_predict_is_refused():
    x, optimizer = np.random.default_rng(0).random((6000, 1000)), bt.Optimizer([(0, 1)] * 1000, "fast")
    tracemalloc.start()
    optimizer.tell(x, x[:, 0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * x.nbytes
    with pytest.raises(MemoryError, match="GB"):
        run(budget=9).predict(np.broadcast_to(np.zeros(3), (10**10, 3)))


def test_nested_conditions_equal_a_plain_loop():
    rng, space = np.random.default_rng(0), {"p0": bt.Integer(0, 2)}
    for place in range(1, 40):
        parents = {f"p{each}": [0, int(rng.integers(1, 3))] for each in rng.integers(place, size=2)}
        space[f"p{place}"] = bt.Integer(0, 2, when=parents)

    def objective(p):
        for name, kind in space.items():
            assert (name in p) == all(p.get(parent) in values for parent, values in (kind.when or {}).items())
        return -len(p)

    assert run("Aa", objective, space, 60, vectorized=False).fun < -5
