"""Inputs that could give a wrong answer as a success."""

import io
import multiprocessing
import os
from functools import partial
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd
import pytest
import torch
from botorch import acquisition
from gpytorch import kernels, priors
from scipy.optimize import LinearConstraint, NonlinearConstraint
from sklearn.linear_model import Ridge

import basso_torch as bt
from basso_torch import plots
from basso_torch.drivers.storage import disk
from tests.helpers import CUBE, QUICK, bowl, run, stored


def ball(radius, **options):
    return NonlinearConstraint(lambda x: x @ x, -np.inf, radius**2, **options)


@pytest.mark.slow
def test_stored_points_are_judged_by_the_constraint_that_is_passed_now(tmp_path):
    options = {"fun": lambda x: np.square(x - 1).sum(-1), "bounds": [(-2, 2)] * 2, "checkpoint": tmp_path / "run"}
    run("fast", budget=50, constraints=ball(1), **options)
    with pytest.warns(UserWarning, match="judged anew"):
        result = run("fast", budget=120, constraints=ball(0.5), **options)
    assert result.success and result.fun == pytest.approx(0.8358, abs=1e-3) and not result.history.feasible[:50].all()


@pytest.mark.parametrize(
    "make", [Ridge, lambda a: lambda: a, lambda a: type("Plain", (), {"__init__": lambda s: setattr(s, "a", a)})()]
)
def test_reordered_objects_are_refused_on_resume(make, tmp_path):
    def resume(order):
        return bt.minimize(lambda p: 0, {"m": bt.Choice(list(map(make, order)))}, 2, checkpoint=tmp_path / "run")

    assert resume([1, 2, 3]).nfev == resume([1, 2, 3]).nfev == 2
    with pytest.raises(bt.CheckpointError, match=r"'m' with options.*revised"):
        resume([3, 2, 1])


@pytest.mark.slow
def test_constraints_get_the_objectives_points_and_the_callers_modes():
    def square(x):
        assert x.dtype == torch.float32 and torch.is_grad_enabled()
        return x @ x

    limit = NonlinearConstraint(square, -np.inf, 0.25, jac=partial(torch.autograd.functional.jacobian, square))
    result = run("auto", lambda x: x.sum(-1), torch.tensor(CUBE), 40, constraints=limit, dtype="float32")
    assert result.fun == pytest.approx(-0.866, abs=2e-3)
    with_numpy = {"type": "ineq", "fun": lambda x: 0.25 - np.sum(x.astype(float) ** 2)}
    assert run("fast", bounds=torch.tensor(CUBE), budget=20, constraints=with_numpy).success


@pytest.mark.parametrize("y", [[pd.Timedelta("2s")], pd.Series([pd.Timedelta("2s")]), np.array([2000], "m8[ms]")])
def test_durations_are_seconds(y):
    (optimizer := bt.Optimizer([(0, 1)])).tell([[0.5]], y)
    assert optimizer.result().fun == 2


@pytest.mark.parametrize(
    "space",
    [
        {"w": bt.Real(torch.tensor([-0.7, 0.1]), torch.tensor([0.3, 1.1]))},
        {"a": bt.Choice(["1", "2"]), "b": bt.Choice(["NA", "true", 0.1 + 0.2, (1, 2)]), "c": bt.Choice([None, 5])},
        dict.fromkeys(["g0", "y", "best", "source", "evaluation", "feasible"], (0.1, 0.3)),
    ],
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_export_comes_back_through_a_csv_file(space, dtype):
    options, rng = {"n_constraints": 1, "dtype": dtype}, np.random.default_rng(0)
    table = bt.minimize(
        lambda p: (rng.random(), rng.normal()), space, 30, variant="fast", seed=0, **options
    ).history.to_pandas()
    (optimizer := bt.Optimizer(space, **options)).tell(pd.read_csv(io.StringIO(table.to_csv())))
    pd.testing.assert_frame_equal(optimizer.result().history.to_pandas(), table, rtol=1e-12)


def proposal_after(x, y, bounds=((0, 1),), **parts):
    optimizer = bt.Optimizer(bounds, bt.Variant(bt.GaussianProcess(**parts)), seed=0)
    optimizer.tell(x, y)
    return optimizer.ask(1)[0]


def test_acquisitions_have_the_right_sign():
    x = np.linspace(0, 0.5, 6)
    assert proposal_after(x, x, acquisition=acquisition.PosteriorStandardDeviation) > 0.9
    mean = partial(acquisition.analytic.ScalarizedPosteriorMean, weights=torch.ones(1, dtype=torch.float64))
    assert proposal_after(x, np.square(x - 0.25), acquisition=mean) == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize(
    "parts",
    [{"acquisition": acquisition.qSimpleRegret}, {"kernel": kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=7))}],
)
@pytest.mark.filterwarnings("ignore")
def test_what_cannot_be_served_is_refused_before_any_evaluation(parts):
    with pytest.raises(ValueError, match=r"cannot be served|ard_num_dims=7"):
        run(bt.Variant(bt.GaussianProcess(**parts)), pytest.fail)


def test_kernels_number_variables_as_the_user_does_and_stay_in_their_priors():
    x = np.column_stack([np.ones(12), np.linspace(0, 1, 12), np.linspace(0, 7, 12) % 1])
    kernel = kernels.RBFKernel(active_dims=[1], lengthscale_prior=priors.UniformPrior(0.2, 0.3))
    point = proposal_after(
        x, np.square(x[:, 1] - 0.6), [(1, 1), (0, 1), (0, 1)], kernel=kernel, acquisition=acquisition.PosteriorMean
    )
    assert point[1] == pytest.approx(0.6, abs=0.05)


@pytest.mark.slow
def test_text_stays_text(tmp_path):
    space = {"cost_$_per_$": (0, 1), "price": bt.Choice(["$5-$10", "$_$"])}
    result = bt.minimize(lambda p: p["cost_$_per_$"] + len(p["price"]), space, 12, seed=0)
    ax = plots.convergence({"_base": result, "$_$": result})
    assert [text.get_text() for text in ax.get_legend().texts] == ["_base", "$_$"]
    for each in (ax, plots.importance(result), plots.partition(result), plots.slices(result)[0]):
        each.figure.savefig(io.BytesIO())
    plots.pyplot.close("all")
    assert (
        bt.sweep({"函" * 80: bowl}, 2, "Aa", seeds=1, budget=3, bounds=(0, 1), path=tmp_path).table().problem[0]
        == "函" * 80
    )


def test_checkpoints_go_where_the_user_pointed(tmp_path, monkeypatch):
    (link := tmp_path / "link").symlink_to(tmp_path / "target")
    run("fast", budget=5, checkpoint=link)
    assert link.is_symlink() and stored(tmp_path / "target") == 5
    assert disk.uri(PureWindowsPath(r"\\host\share\a b")) == "file:////host/share/a%20b"
    assert disk.uri(PureWindowsPath(r"C:\run")) == "file:///C:/run"

    def held(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(disk, "_PAUSES", (0,))
    bt.Optimizer(CUBE).save(link)
    assert stored(link) == 0


def dying(x):
    return os._exit(3) if x[0] > 0.2 else bowl(x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("as_map", [False, True])
def test_a_pool_whose_worker_dies_ends_the_run_with_the_cause(as_map, monkeypatch):
    monkeypatch.setattr("basso_torch.drivers.running.workers._GRACE_SECONDS", 0.2)  # A dead worker never answers.
    with (
        multiprocessing.get_context("fork").Pool(2) as pool,
        pytest.raises(RuntimeError, match="exit code 3") as caught,
    ):
        bt.minimize(dying, CUBE, 200, variant="fast", seed=0, workers=pool.map if as_map else pool)
    assert caught.value.result.nfev > 0


def test_an_argument_that_scipy_adds_is_accepted():
    assert bt.scipy_method(bowl, np.zeros(3), bounds=CUBE, maxfev=5, newcomer=None).nfev == 5


@pytest.mark.slow
@pytest.mark.parametrize("variant", QUICK)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_linear_constraint_holds_on_a_log_scale(variant, dtype):
    space, limit = dict.fromkeys(["kd", "kr"], bt.Real(5e-10, 1e-6, log=True)), LinearConstraint([-4, 1], ub=0)
    result = run(
        variant,
        lambda p: (np.log10(p["kd"]) + 8.5) ** 2 + (np.log10(p["kr"]) + 7) ** 2,
        space,
        40,
        constraints=limit,
        dtype=dtype,
    )
    assert (result.history.x["kr"] <= 4 * result.history.x["kd"] * (1 + 1e-6)).all() and result.success
    assert variant != "auto" or result.x["kr"] / result.x["kd"] == pytest.approx(4, rel=1e-3)
    (optimizer := bt.Optimizer(space, constraints=limit)).tell({"kd": 1e-9, "kr": 2.2e-8}, 0)
    assert not optimizer.result().success and optimizer.result().constr_violation == pytest.approx(1.8e-8)


def test_log_integers_meet_an_equality():
    space = {"a": bt.Integer(1, 1000, log=True), "b": bt.Integer(1, 1000, log=True)}
    x = run("fast", lambda p: p["a"] * 1.0, space, 30, constraints=LinearConstraint([1, 2], 301, 301)).history.x
    assert (x["a"] + 2 * x["b"] == 301).all() and len(set(x["a"])) == 30


def test_units_do_not_matter_and_rounding_is_allowed_for():
    result = run(
        "fast",
        lambda x: -x[:, :2].sum(1),
        [(0, 1), (0, 1), (1e15, 1e18)],
        40,
        constraints=LinearConstraint([1, 1, 0], ub=1),
    )
    assert result.fun == pytest.approx(-1)
    shares = run(
        "fast", bounds=[(0, 1000)] * 5, dtype="float32", constraints=LinearConstraint(np.ones(5), 1000, 1000)
    ).history
    assert shares.feasible.all() and np.abs(shares.x.sum(1, dtype=float) - 1000).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("variant", QUICK)
def test_keep_feasible_is_never_outside_by_one_bit(variant):
    result = run(
        variant,
        lambda x: np.sqrt(1 - x @ x) - x[0],
        budget=40,
        vectorized=False,
        constraints=ball(1, keep_feasible=True),
    )
    assert max(x @ x for x in result.history.x) <= 1 and result.nfail == 0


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
def test_each_option_is_judged_near_its_own_best_sizes():
    materials = {"steel": (7850, 250e6), "aluminium": (2700, 95e6), "titanium": (4500, 880e6), "wood": (600, 10e6)}

    def beam(p):
        density, strength = materials[p["material"]]
        return density * p["width"] * p["height"], 6e4 / (p["width"] * p["height"] ** 2) / strength - 1

    space = {"material": bt.Choice(list(materials)), "width": (0.01, 0.2), "height": (0.01, 0.3)}
    assert bt.minimize(beam, space, 400, n_constraints=1, seed=0, target=3.72).x["material"] == "titanium"
