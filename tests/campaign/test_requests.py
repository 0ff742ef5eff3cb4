"""Stopping when done, requests under limits, noisy fronts and bookkeeping."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import basso_torch as bt
from basso_torch import plots
from tests.helpers import CUBE, bowl, run

DAY = {"a": (0, 1), "b": (0, 1), "humidity": (0, 1)}
GOALS = {"yield": True, "cost": False}


def of_the_day(p):
    return (p["a"] - 0.2 - 0.5 * p["humidity"]) ** 2 + (p["b"] - 0.8 + 0.4 * p["humidity"]) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("way", ["fixed", "revised"])
def test_days_learn_from_each_other(way):
    optimizer, regrets = bt.Optimizer(DAY, seed=0), []
    for day in range(33):
        humidity = 0.5 + 0.4 * np.sin(day / 4)
        if way == "revised":
            optimizer = optimizer.revised(DAY | {"humidity": (humidity, humidity)})
        point = optimizer.ask(1, fixed={"humidity": humidity} if way == "fixed" else None)
        optimizer.tell(point, of_the_day(point) + point["humidity"])
        regrets += of_the_day(point).tolist()
        assert point["humidity"] == humidity
    assert max(regrets[30:]) < 0.01


@pytest.mark.parametrize("options", [{}, {"noisy": True}, {"n_objectives": 2}, {"n_residuals": 2}], ids=str)
def test_fixed_values_come_back_exactly_and_constraints_hold(options):
    space = {"rate": bt.Real(1e-3, 1, log=True), "a": (0, 1), "b": (0, 1), "kind": bt.Choice(["p", "q"])}
    whole = scipy.optimize.LinearConstraint([1, 1, 1, 0], 1, 1)
    optimizer = bt.Optimizer(space, constraints=whole, seed=0, budget=11, **options)
    for _ in range(3):
        p = optimizer.ask(4, fixed={"rate": 0.3, "kind": "q"})
        assert set(p["rate"]) == {0.3} and set(p["kind"]) == {"q"} and p["a"] + p["b"] == pytest.approx(0.7)
        optimizer.tell(p, p["a"] if options.get("noisy", not options) else (p["a"], p["b"]))
    assert optimizer.done and len(optimizer.pending["a"]) == 0 and optimizer.result().history.feasible.all()


def test_a_catalogue_is_searched_far_sooner_than_by_chance():
    table = pd.DataFrame(np.random.default_rng(0).random((5000, 6)), columns=list("abcdef")).rename("m{}".format)
    values = (np.sin(3 * table) + 4 * (table - 0.4) ** 2).sum(axis=1) + table.a * table.b
    optimizer, seen = bt.Optimizer(dict.fromkeys(table, (0, 1)), seed=0), []
    table["smiles"] = "C"
    while not set(seen) & set(values.nsmallest(10).index):
        rows = optimizer.ask(2, among=table)
        pd.testing.assert_frame_equal(rows, table.loc[rows.index], check_exact=True)
        optimizer.tell(rows, values[rows.index])
        seen += list(rows.index)
    assert len(set(seen)) == len(seen) < 5000 / 11 / 5


@pytest.mark.parametrize("kind", [np.array, lambda rows: [{"a": a, "b": b} for a, b in rows]], ids=["array", "dicts"])
def test_no_row_comes_twice_even_after_a_resume(kind, tmp_path):
    rows, optimizer = (
        kind([(0, 0), (0, 1), (1, 0), (0, 1), (0.5, 0.5)]),
        bt.Optimizer({"a": (0, 1), "b": (0, 1)}, noisy=True),
    )
    first = optimizer.ask(3, among=rows)
    optimizer.tell(first[:1], [1.0])
    optimizer.save(tmp_path / "run")
    optimizer = bt.Optimizer.load(tmp_path / "run")
    rest = optimizer.ask(9, among=rows)
    assert type(rest) is type(rows) and len(rest) == 1 and len(optimizer.ask(9, among=rows)) == 0
    assert len(pd.DataFrame([*first, *rest]).drop_duplicates()) == 4


@pytest.mark.parametrize(
    ("variant", "request_", "message"),
    [
        ("auto", {"fixed": {"wind": 1}}, "fixed names 'wind'.*humidity"),
        ("auto", {"fixed": {"humidity": 2}}, r"fixed\['humidity'\]=2"),
        ("auto", {"among": pd.DataFrame({"a": [0, 7], "b": 0, "humidity": 0}, ["ok", "benzene"])}, "row benzene.*'a'"),
        ("Cc", {"fixed": {"a": 0}}, "fixed is not supported"),
        ("Cc", {"among": np.zeros((2, 3))}, "among is not supported"),
    ],
)
def test_bad_requests_are_refused(variant, request_, message):
    with pytest.raises(ValueError, match=message):
        bt.Optimizer(DAY, variant).ask(**request_)


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "budget"), [("auto", 50), ("fast", 300)])
def test_a_noisy_front_holds_estimates(variant, budget):
    rng = np.random.default_rng(0)

    def truth(x):
        return np.column_stack([bowl(x), bowl(-x)]) / 10

    result = run(
        variant, lambda x: truth(x) + 0.3 * rng.normal(size=(len(x), 2)), CUBE[:2], budget, noisy=True, n_objectives=2
    )
    errors = result.fun - truth(result.x)
    assert (
        len(errors) > 5
        and abs(errors.mean()) < 0.1
        and errors.std() < 0.2
        and (abs(errors) < 3 * result.fun_error).mean() > 0.9
    )
    np.testing.assert_array_equal(result.to_pandas()[["y0", "y1"]], result.fun)


def campaign():
    optimizer = bt.Optimizer(
        {"heat": bt.Real(0, 1, step=0.1), "kind": bt.Choice(["p", "q"])}, maximize=GOALS, seed=0, budget=9
    )
    asked = pd.DataFrame(optimizer.ask(4))
    optimizer.tell(asked[:3], pd.DataFrame({"cost": [1, 2, 3], "yield": [5, 600, 7]}))
    return optimizer, asked


def test_named_objectives_and_a_typo(tmp_path):
    optimizer, asked = campaign()
    assert optimizer.result().to_pandas()["yield"].tolist() == [5, 600]
    optimizer.save(tmp_path / "run")
    optimizer.tell(asked.iloc[1], {"cost": 2, "yield": 6}, replace=True)
    optimizer.save(tmp_path / "run")
    result = bt.Optimizer.load(tmp_path / "run").result()
    assert result.to_pandas()[["yield", "cost"]].values.tolist() == [[5, 1], [6, 2], [7, 3]] and result.nfev == 3
    assert plots.front(result).get_xlabel() == "yield" and result.hypervolume({"cost": 4, "yield": 0}) == 18
    pd.testing.assert_frame_equal(pd.DataFrame(optimizer.pending), asked[3:].reset_index(drop=True))
    plots.pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("way", ["rounded", "keep", "rebuilt", "corrected"])
def test_a_catalogue_row_is_never_offered_twice(way):
    catalogue = np.random.default_rng(0).random((60, 2))
    options = {"bounds": [(0, 1)] * 2, "seed": 0, "keep": 4 if way == "keep" else None}
    optimizer, offered = bt.Optimizer(**options), np.zeros((0, 2))
    for _ in range(8):
        if way == "rebuilt":
            (optimizer := bt.Optimizer(**options)).tell(offered.round(4), bowl(offered))
        rows = optimizer.ask(3, among=catalogue)
        optimizer.tell(rows if way == "keep" else rows.round(4), bowl(rows))
        if way == "corrected":
            optimizer.tell(rows[0].round(4), bowl(rows[0]) + 0.01, replace=True)
        offered = np.vstack([offered, rows])
    assert len(np.unique(offered, axis=0)) == 24


def test_fixed_gives_as_many_as_asked():
    optimizer = bt.Optimizer([(0, 1)] * 2, seed=0, keep=50)
    for _ in range(3):
        x = optimizer.ask(128, fixed={1: 0.25})
        assert len(np.unique(x, axis=0)) == 128
        optimizer.tell(x, bowl(x))
    assert optimizer.result().history.round.max() == 3 and optimizer._session.ledger.size[0] < 200


def test_a_float32_catalogue_with_empty_rows_and_a_fixed_value():
    catalogue = pd.DataFrame({"a": [0.2, 0.4, 0.6, None], "b": [0.1, 0.3, 0.1, None]}, dtype="float32")
    optimizer = bt.Optimizer({"a": (0, 1), "b": (0, 1)}, seed=0)
    assert sorted(optimizer.ask(4, among=catalogue, fixed={"b": 0.1}).index) == [0, 2]
    assert optimizer.ask(4, among=catalogue).index.tolist() == [1]
