"""Problems that change, and parameters that depend on others."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import basso_torch as bt
from tests.helpers import CUBE, OURS, bowl, run

SPACE = {"a": bt.Real(0, 1), "n": bt.Integer(0, 5), "kind": bt.Choice(["p", "q"])}
NESTED = {
    "kernel": bt.Choice(["linear", "poly", "rbf"]),
    "degree": bt.Integer(2, 4, when={"kernel": "poly"}),
    "shift": bt.Choice([None, 1], when={"degree": [3, 4]}),
}


def score(p):
    return (p["a"] - 1.4) ** 2 + np.abs(p.get("n", 2) - 2) + (p["kind"] == "q") - (p["kind"] == "r") + p.get("c", 0)


def played(optimizer, count, fun=score):
    for _ in range(count):
        optimizer.tell(x := optimizer.ask(1), fun(x))
    return optimizer


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "fill", "best"),
    [
        ({"a": (0, 2)}, None, 0),
        ({"a": (0, 0.4)}, None, 1),
        ({"a": bt.Real(0, 2, step=0.5)}, None, 0.01),
        ({"n": bt.Integer(4, 4)}, None, 2.16),
        ({"kind": bt.Choice(["r", "q", "p"])}, None, -0.84),
        ({"kind": bt.Choice(["q"])}, None, 1.16),
        ({"c": (-1, 1)}, {"c": 0}, -0.84),
    ],
)
def test_every_evaluation_stays_and_only_those_inside_can_win(changes, fill, best, tmp_path):
    old = played(bt.Optimizer(SPACE, seed=0), 15)
    before = old.result().history.to_pandas()
    old.revised(SPACE | changes, fill=fill).save(tmp_path / "run")
    result = played(bt.Optimizer.load(tmp_path / "run"), 25).result()
    table = result.history.to_pandas()
    pd.testing.assert_frame_equal(table[:15][["y", *SPACE, "source"]], before[["y", *SPACE, "source"]])
    pd.testing.assert_frame_equal(old.result().history.to_pandas(), before)
    assert result.nfev == 40 and result.fun == pytest.approx(best, abs=0.01) and table.best.iloc[-1] == result.fun
    (again := bt.Optimizer(SPACE | changes)).tell(pd.read_csv(io.StringIO(table.to_csv())))
    pd.testing.assert_frame_equal(again.result().history.to_pandas(), table)


def test_points_come_back_when_a_range_does_and_count_against_the_budget():
    old = played(bt.Optimizer(CUBE, "fast", seed=0, budget=30), 25, bowl)
    narrow = old.revised([(-1, -0.9)] * 3)
    assert not narrow.result().success and len(narrow.ask(10)) == 5
    assert narrow.revised(CUBE).result().fun == old.result().fun
    assert old.revised(constraints=LinearConstraint([1, 1, 1], ub=0.3)).result().x.sum() <= 0.3
    assert (old.revised([*CUBE, (0, 5)], fill={3: 2}).result().history.x[:, 3] == 2).all()


def test_a_dropped_parameter_leaves_the_history_and_a_new_one_needs_its_past():
    old = played(bt.Optimizer(SPACE, seed=0), 5)
    assert list(old.revised({"kind": SPACE["kind"], "a": SPACE["a"]}).result().x) == ["kind", "a"]
    with pytest.raises(ValueError, match=r"fill lacks \['c'\]"):
        old.revised(SPACE | {"c": (0, 1)})
    with pytest.raises(ValueError, match=r"fill names \['z'\]"):
        old.revised(SPACE, fill={"z": 1})


@pytest.mark.parametrize("variant", [*OURS, "Aa"])
def test_points_that_differ_only_in_inactive_parameters_are_one(variant):
    seen = []
    result = bt.minimize(lambda p: seen.append(p) or -len(p), NESTED, 50, variant=variant, seed=0)
    expected = [{"kernel": "linear"}, {"kernel": "rbf"}, {"kernel": "poly", "degree": 2}]
    expected += [{"kernel": "poly", "degree": degree, "shift": shift} for degree in (3, 4) for shift in (None, 1)]
    assert sorted(map(str, seen)) == sorted(map(str, expected)) and result.stopped_by == "exhausted"
    assert np.isnan(result.history.x["degree"]).sum() == 2 and result.x in expected[3:]
    (optimizer := bt.Optimizer(NESTED)).tell([*expected[1:], {"kernel": "linear", "degree": 4}], np.zeros(7))
    assert not len(optimizer.ask()["kernel"])


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"a": bt.Choice([1, 2], when={"b": 1}), "b": bt.Choice([1, 2], when={"a": 1})}, "cycle"),
        ({"a": bt.Real(0, 1, when={"z": 1})}, "'z'.*name one of"),
        ({"a": bt.Real(0, 1, when={"b": 3}), "b": bt.Choice([1, 2])}, "values of Choice"),
        ({"a": bt.Real(0, 1, when={"b": 1}), "b": (0, 1)}, "depends on 'b'"),
    ],
)
def test_bad_conditions_are_refused_before_any_evaluation(space, message):
    with pytest.raises(ValueError, match=message):
        bt.minimize(pytest.fail, space, 5)


def test_a_value_that_was_run_close_to_a_new_step_is_kept_as_it_is():
    old = bt.Optimizer({"a": (0, 1)})
    old.tell({"a": [0.999955451854437, 0.5]}, [1.0, 2.0])
    result = old.revised({"a": bt.Real(0, 1, step=0.5)}).result()
    assert result.history.x["a"].tolist() == [0.999955451854437, 0.5] and result.fun == 2
    (thirds := bt.Optimizer({"a": bt.Real(0, 1, step=1 / 3)})).tell({"a": [0.3333, float(np.float32(2 / 3))]}, [1, 2])
    assert thirds.result().history.x["a"] == pytest.approx([1 / 3, 2 / 3], abs=1e-15)


KERNELS = {"kind": bt.Choice(list("abc")), "g": bt.Real(0, 1, when={"kind": ["a", "b"]})}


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
