"""Stopping when done, requests under limits, noisy fronts and bookkeeping."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import basso_torch as bt
from basso_torch import plots
from tests.helpers import CUBE, OURS, bowl, run

DAY = {"a": (0, 1), "b": (0, 1), "humidity": (0, 1)}
GOALS = {"yield": True, "cost": False}


def of_the_day(p):
    return (p["a"] - 0.2 - 0.5 * p["humidity"]) ** 2 + (p["b"] - 0.8 + 0.4 * p["humidity"]) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("variant", OURS)
def test_a_bowl_stops_soon_by_itself(variant):
    result = run(variant, bounds=[(-1, 1)] * 10, budget=100_000, patience="auto")
    assert (result.stopped_by, result.success) == ("converged", True) and result.nfev <= 500 and result.fun < 1e-8


@pytest.mark.parametrize("variant", ["fast", "Ac"])
def test_patience_counts_from_the_last_gain_and_a_larger_one_goes_on(variant, tmp_path):
    options = {"budget": None, "tol": 0.05, "vectorized": False, "checkpoint": tmp_path / "run"}
    for patience in (20, 20, 70):
        mark, last = np.inf, 0
        for count, value in enumerate((result := run(variant, patience=patience, **options)).history.y, 1):
            mark, last = (value, count) if value < mark - 0.05 else (mark, last)
        assert (result.stopped_by, result.nfev) == ("converged", last + patience)
    optimizer = bt.Optimizer.load(tmp_path / "run")
    assert optimizer.done
    optimizer.patience = 80
    assert len(optimizer.ask(2)) == 2


def test_each_run_of_a_batch_stops_by_itself_and_scipy_honours_tol():
    flat = np.array([0, 1])[:, None]
    first, second = bt.minimize_batch(lambda x: bowl(x) * flat, CUBE, 2000, seeds=[0, 1], variant="fast", patience=40)
    assert first.nfev < 60 < second.nfev < 2000 and first.stopped_by == second.stopped_by == "converged"
    options = {"method": bt.scipy_method, "bounds": CUBE, "options": {"patience": 15, "seed": 0, "variant": "fast"}}
    loose, tight = (scipy.optimize.minimize(bowl, np.zeros(3), tol=tol, **options).nfev for tol in (100, 0))
    assert loose == 16 < tight


@pytest.mark.slow
def test_under_noise_a_lucky_value_neither_ends_nor_prolongs_a_run():
    def noisy(lucky):
        rng, count = np.random.default_rng(0), iter(range(10**6))
        return lambda x: bowl(x) + rng.normal() - 50 * (next(count) == lucky)

    for lucky in (-1, 3, 400):
        result = run("fast", noisy(lucky), budget=20_000, noisy=True, patience=400, vectorized=False)
        assert result.stopped_by == "converged" and result.nfev < 2000 and bowl(result.x) < 0.5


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
        ("Cc", {"fixed": {"a": 0}}, "fixed cannot be honoured"),
        ("Cc", {"among": np.zeros((2, 3))}, "among cannot be honoured"),
    ],
)
def test_bad_requests_are_refused(variant, request_, message):
    with pytest.raises(ValueError, match=message):
        bt.Optimizer(DAY, variant).ask(**request_)


@pytest.mark.parametrize(
    "options", [{"patience": 0}, {"patience": "soon"}, {"tol": -1}, {"patience": 5, "n_objectives": 2}], ids=str
)
def test_bad_patience_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        bt.Optimizer(CUBE, **options)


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


def test_pending_points_are_marked_when_they_are_offered_again(tmp_path):
    optimizer, asked = campaign()
    assert not optimizer.offered_again.any()
    for _ in range(2):
        optimizer.save(tmp_path / "run")
        optimizer = bt.Optimizer.load(tmp_path / "run")
    assert optimizer.pending["heat"].tolist() == asked.heat[3:].tolist()
    assert optimizer.ask(2)["heat"][0] == asked.heat[3] and optimizer.offered_again.tolist() == [True, False]


def test_withdrawn_and_kept_rows_stay_marked_and_are_never_the_result(tmp_path):
    optimizer, asked = campaign()
    optimizer.withdraw(asked.iloc[[1, 3]])
    odd = pd.DataFrame({"heat": [0.15, 1.2, 0.3], "kind": ["p", "p", "r"], "yield": 99, "cost": 0})
    with pytest.raises(ValueError, match=r'row 0.*outside="keep"'):
        optimizer.tell(odd[:2])
    optimizer.tell(odd, outside="keep")
    optimizer.save(tmp_path / "run")
    table = (result := bt.Optimizer.load(tmp_path / "run").result()).history.to_pandas()
    assert table.withdrawn.tolist() == [0, 1, 0, 1, 0, 0, 0] and table.outside.tolist() == [0] * 4 + [1] * 3
    assert result.fun[:, 0].tolist() == [7, 5] and result.nfev == 5 and len(optimizer.ask(9)["heat"]) == 4
    again = bt.Optimizer({"heat": bt.Real(0, 1, step=0.1), "kind": bt.Choice(["p", "q"])}, maximize=GOALS)
    again.tell(pd.read_csv(io.StringIO(table.to_csv())))
    pd.testing.assert_frame_equal(again.result().history.to_pandas(), table)
    with pytest.raises(ValueError, match=r"row 1.*neither pending nor told"):
        again.withdraw(asked[1:2])


def test_kept_rows_teach_the_model():
    x = np.random.default_rng(0).uniform(-1, 1, (25, 2))
    optimizer = bt.Optimizer([bt.Real(-1, 1, step=0.1)] * 2, seed=0)
    optimizer.tell(x, bowl(x), outside="keep")
    for _ in range(3):
        optimizer.tell(point := optimizer.ask(1), bowl(point))
    assert optimizer.result().x.tolist() == [0.3, 0.3]


def test_the_same_sheet_twice_warns_and_can_be_undone():
    optimizer, _ = campaign()
    sheet = optimizer.result().history.to_pandas()
    with pytest.warns(UserWarning, match="3 of these 3 rows were told before"):
        optimizer.tell(sheet)
    optimizer.tell(sheet, replace=True)
    assert optimizer.result().nfev == 3
