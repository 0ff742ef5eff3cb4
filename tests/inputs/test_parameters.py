"""Named parameters, and maximizing."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import basso_torch as bt
from tests.helpers import CUBE, OURS, assert_same_history, bowl, run

SPACE = {
    "rate": bt.Real(1e-6, 1, log=True),
    "dial": bt.Real(0, 1, step=0.05),
    "layers": bt.Integer(1, 9),
    "activation": bt.Choice(["relu", "tanh", None, (1, 2)]),
    "gain": (0, 5),
    "weights": bt.Real(-1, 1, shape=(2, 2)),
}


def accuracy(p):
    misses = (
        (np.log10(p["rate"]) + 3) ** 2,
        9 * (p["dial"] - 0.35) ** 2,
        (p["layers"] - 7) ** 2 / 9,
        (p["gain"] - 1) ** 2,
    )
    return 1 - sum(misses) - np.square(p["weights"] - 0.2).sum((-1, -2)) - (p["activation"] != "tanh")


def frame_of(points):
    return pd.DataFrame({name: list(values) if values.ndim > 1 else values for name, values in points.items()})


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "budget"), [("auto", 300), ("fast", 1200)])
def test_a_mixed_space_is_solved_in_the_users_own_terms(variant, budget):
    seen = []
    result = bt.minimize(
        lambda p: seen.append(p) or accuracy(p), SPACE, budget, maximize=True, seed=0, variant=variant, target=0.9999
    )
    assert result.stopped_by == "target" and result.fun == accuracy(result.x) == result.history.y.max()
    assert (result.x["dial"], result.x["layers"], result.x["activation"]) == (0.35, 7, "tanh")
    assert [type(value) for value in result.x.values()] == [float, float, int, str, float, np.ndarray]
    assert {point["dial"] for point in seen} <= {step / 20 for step in range(21)}
    table = result.history.to_pandas()
    assert table.columns.tolist() == [
        "y",
        "best",
        *list(SPACE)[:5],
        *(f"weights[{i},{j}]" for i in (0, 1) for j in (0, 1)),
        "source",
    ]
    assert table.rate.tolist() == [point["rate"] for point in seen] and table.best.iloc[-1] == result.fun
    shares = pickle.loads(pickle.dumps(result)).importance
    assert shares["weights"].shape == (2, 2) and sum(map(np.sum, shares.values())) == pytest.approx(1)
    assert "'activation': tanh" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize("form", [dict, frame_of, lambda points: frame_of(points).to_dict("records")])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_ask_and_tell_equal_a_vectorized_run_in_any_form(form, dtype, tmp_path):
    optimizer = bt.Optimizer(SPACE, "fast", seed=0, maximize=True, budget=60, dtype=dtype)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell(form(dict(reversed(points.items()))), accuracy(points))
        optimizer.save(tmp_path / "run")
        optimizer = bt.Optimizer.load(tmp_path / "run")
    expected = run("fast", accuracy, SPACE, 60, maximize=True, dtype=dtype).history.to_pandas()
    pd.testing.assert_frame_equal(optimizer.result().history.to_pandas(), expected)
    (again := bt.Optimizer(SPACE, maximize=True, dtype=dtype)).tell(expected.sort_index(axis=1), expected.y)
    assert again.result().fun == expected.y.max()


@pytest.mark.parametrize("variant", OURS)
def test_choices_have_no_order(variant):
    """The best option is found as soon wherever it is in the list, though its neighbours are the worst."""
    for best in (0, 11, 19):
        space = {"kind": bt.Choice(range(20)), "x": (-1, 1)}
        result = run(
            variant,
            lambda p, b=best: p["x"] ** 2 + np.where(p["kind"] == b, 0, 9 - abs(p["kind"] - b) / 3),
            space,
            130,
            target=0.5,
        )
        assert result.x["kind"] == best


@pytest.mark.parametrize("variant", [*OURS, "Ac"])
def test_choices_alone_are_exhausted(variant):
    space = {"a": bt.Choice(list("xyz")), "b": bt.Choice([True, False], shape=2)}
    result = run(variant, lambda p: (p["a"] != "z") + p["b"].sum(-1), space)
    assert (result.nfev, result.stopped_by, result.fun) == (12, "exhausted", 0)


def test_parameters_in_a_list_give_arrays():
    bounds = [bt.Real(1e-3, 1e3, log=True), bt.Integer(1, 1000, log=True), (0, 1), bt.Integer(-4, 8, step=3, shape=2)]
    x = bt.Optimizer(bounds, "Aa", seed=0).ask(2000)
    assert np.median(x[:, 0]) == pytest.approx(1, rel=0.4) and np.median(x[:, 1]) == pytest.approx(22, rel=0.3)
    assert x[:, 1].min() == 1 and not (x[:, 1] % 1).any() and set(x[:, 3:].ravel()) == {-4, -1, 2, 5, 8}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_logarithms_reach_their_bounds_and_never_pass_them(dtype):
    space = {"a": bt.Real(3e-7, 0.7, log=True), "b": bt.Real(0.1, 0.3, log=True), "n": bt.Integer(2, 500, log=True)}
    table = (
        run("fast", lambda p: p["b"] - p["a"] - p["n"] / 500, space, 200, dtype=dtype)
        .history.to_pandas()
        .drop(columns="source")
        .astype(float)
    )
    assert 0.7 - 1e-6 < table.a.max() <= 0.7 and 0.1 <= table.b.min() < 0.1 + 1e-6 and table.n.max() == 500


def test_the_weights_of_a_torch_module():
    torch.manual_seed(0)
    net, inputs = torch.nn.Linear(6, 2), torch.randn(30, 6)
    space = {name: bt.Real(weight - 1, weight + 1) for name, weight in net.named_parameters()}
    result = bt.minimize(
        lambda p: torch.func.functional_call(net, p, inputs).square().mean(),
        space,
        600,
        dtype=torch.float32,
        seed=0,
        variant="fast",
    )
    net.load_state_dict(result.x)
    assert net(inputs).square().mean().item() == pytest.approx(result.fun) and result.fun < 1e-4


def test_shapes_change_nothing_and_work_in_batches():
    space = {"a": bt.Real(-1, 1, shape=(30, 30)), "b": bt.Real(-1, 1, shape=100)}

    def flat(p):
        return np.concatenate([p["a"].reshape(*p["b"].shape[:-1], -1), p["b"]], -1)

    named = bt.minimize_batch(lambda p: bowl(flat(p)), space, 300, seeds=[0, 1])[1]
    plain = bt.minimize_batch(bowl, [(-1, 1)] * 1000, 300, seeds=[0, 1])[1]
    np.testing.assert_array_equal(flat(named.history.x), plain.history.x)


@pytest.mark.parametrize("variant", ["auto", "Cc"])
def test_maximizing_mirrors_minimizing(variant):
    seen, lowest = [], run(variant, budget=30)
    highest = run(
        variant,
        lambda x: -bowl(x),
        budget=30,
        maximize=True,
        callback=lambda intermediate_result: seen.append(intermediate_result.fun),
    )
    np.testing.assert_array_equal(highest.history.best_so_far(), -lowest.history.best_so_far())
    assert highest.fun == seen[-1] == -lowest.fun


def test_a_parameter_may_be_called_y():
    table = run("fast", lambda p: p["x"] + p["y"], {"x": (0, 1), "y": (0, 1)}, 5).history.to_pandas()
    assert table.columns.tolist() == ["y_", "best", "x", "y", "source"]


def test_checkpoints_know_the_names_and_ask_for_objects(tmp_path):
    space, options = (
        {"f": bt.Choice([np.sin, np.cos]), "x": (0, 3)},
        {"vectorized": False, "checkpoint": tmp_path / "run"},
    )
    first = run("fast", lambda p: p["f"](p["x"]), space, 20, **options)
    with pytest.raises(bt.CheckpointError, match=r"object sin.*bounds="):
        bt.Optimizer.load(tmp_path / "run")
    assert bt.Optimizer.load(tmp_path / "run", bounds=space).result().x == first.x
    for changes, message in (
        ({"bounds": {"g": space["f"], "x": (0, 3)}}, "parameters named"),
        ({"bounds": space | {"x": (0, 4)}}, "'x' with high"),
        ({"maximize": True}, "maximize False, not True"),
    ):
        with pytest.raises(bt.CheckpointError, match=message):
            run("fast", **{"bounds": space, **options, **changes})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bt.Real(0, 1, log=True), r"Real\(0, 1, log=True\) has log=True but reaches down to 0"),
        (lambda: bt.Real(2, 1), "low > high"),
        (lambda: bt.Real(0, np.nan), "not finite"),
        (lambda: bt.Real(0, 1, step=0), "no valid step"),
        (lambda: bt.Real(1, 2, step=0.1, log=True), "both log and step"),
        (lambda: bt.Real(0, 1, shape=(2, 0)), "shape=0"),
        (lambda: bt.Integer(0.2, 0.8), "holds no integer"),
        (lambda: bt.Choice([]), "is empty"),
        (lambda: bt.Choice(["a", "a"]), "'a' twice"),
        (lambda: bt.Choice("abc"), "pass a list"),
        (lambda: bt.Optimizer({}), "at least one name"),
        (lambda: bt.Optimizer({"kind": ["a", "b"]}), r"bounds\['kind'\].*bt.Choice"),
        (lambda: bt.Optimizer({"gain": (5, 0)}), r"bounds\['gain'\].*low > high"),
        (lambda: bt.Optimizer([bt.Choice([1, 2])]), "pass a dict"),
        (lambda: bt.Optimizer(SPACE, integrality=True), "use bt.Integer"),
        (lambda: bt.Optimizer(SPACE, "Cc"), "Choice of over two options"),
        (lambda: bt.Optimizer(CUBE, maximize="yes"), "maximize='yes'"),
    ],
)
def test_bad_spaces_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": 0.0}, r"variable 'rate' = 0.0 is not a value of Real\(1e-06"),
        ({"dial": 0.33}, "variable 'dial' = 0.33 is not a value"),
        ({"layers": 2.5}, "variable 'layers' = 2.5"),
        ({"activation": "gelu"}, r"x\['activation'\] is 'gelu', which is not in Choice"),
        ({"weights": np.zeros(4)}, r"x\['weights'\] has shape \(4,\); pass \(2, 2\)"),
        ({"weights": [[0, 0], [0, 7]]}, r"'weights\[1,1\]' = 7.0"),
    ],
)
def test_bad_points_are_named(changes, message):
    point = {"rate": 0.1, "dial": 0.3, "layers": 2, "activation": " ReLU", "gain": 1, "weights": np.zeros((2, 2))}
    assert bt.Optimizer(SPACE, x0=point).ask(1)["activation"] == ["relu"]
    with pytest.raises(ValueError, match=message):
        bt.Optimizer(SPACE).tell(point | changes, 1.0)


def test_ordinary_python_as_bounds():
    for bounds in (zip([-1] * 3, [1] * 3, strict=True), dict(enumerate(CUBE)).values(), (pair for pair in CUBE)):
        assert_same_history(run("fast", bounds=bounds, budget=9), run("fast", budget=9))


@pytest.mark.slow
def test_each_option_is_judged_near_its_own_best_sizes():
    materials = {"steel": (7850, 250e6), "aluminium": (2700, 95e6), "titanium": (4500, 880e6), "wood": (600, 10e6)}

    def beam(p):
        density, strength = materials[p["material"]]
        return density * p["width"] * p["height"], 6e4 / (p["width"] * p["height"] ** 2) / strength - 1

    space = {"material": bt.Choice(list(materials)), "width": (0.01, 0.2), "height": (0.01, 0.3)}
    assert bt.minimize(beam, space, 400, n_constraints=1, seed=0, target=3.72).x["material"] == "titanium"
