import io

import numpy as np
import pandas as pd
import pytest

import basso_torch as bt
from tests.helpers import bowl

GOALS = {"yield": True, "cost": False}


def campaign():
    optimizer = bt.Optimizer(
        {"heat": bt.Real(0, 1, step=0.1), "kind": bt.Choice(["p", "q"])}, maximize=GOALS, seed=0, budget=9
    )
    asked = pd.DataFrame(optimizer.ask(4))
    optimizer.tell(asked[:3], pd.DataFrame({"cost": [1, 2, 3], "yield": [5, 600, 7]}))
    return optimizer, asked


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


def told(bounds, points, values, **options):
    optimizer = bt.Optimizer(bounds, "fast", seed=0, **options)
    optimizer.tell(np.reshape(points, (len(values), -1)), values)
    return optimizer


def through_csv(optimizer, **options):
    return pd.read_csv(io.StringIO(optimizer.result().history.to_pandas().to_csv(**options)))


@pytest.mark.parametrize(
    ("bounds", "old", "new"),
    [((0, 1e5), 200, 140), ((0, 1000), 0.52, 0.5), ((0, 1), 1.4e-4, 1e-4), ((1000, 1002), 1001.3, 1001)],
)
def test_a_correction_leaves_a_neighbour_alone(bounds, old, new):
    optimizer = told([bounds], [old], [1.0])
    optimizer.tell([[new]], [2.0], replace=True)
    assert optimizer.result().history.y.tolist() == [1, 2]
    optimizer.withdraw([[old]])
    with pytest.raises(ValueError, match="withdrawn already"):
        optimizer.withdraw([[old]])
    assert optimizer.result().x == [new]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("written", ["%.3g", "%.6g", "%r"])
def test_a_correction_finds_its_row_to_the_digits_that_were_given(written, dtype):
    space = {"rate": bt.Real(1e-6, 1, log=True), "mass": (0, 1e5), "kind": bt.Choice(["p", "q"])}
    optimizer = bt.Optimizer(space, "Aa", seed=0, dtype=dtype)
    asked = pd.DataFrame(optimizer.ask(30))
    optimizer.tell(asked, np.arange(30.0))
    row = asked.iloc[7]
    typed = {name: float(written % float(row[name])) for name in ("rate", "mass")} | {"kind": row["kind"]}
    typed["mass"] = typed["mass"] if written != "%.3g" else round(float(row["mass"]))
    optimizer.tell(typed, -1.0, replace=True)
    assert optimizer.result().history.y.tolist() == [*range(7), -1, *range(8, 30)]


def test_an_ambiguous_correction_names_the_candidates_and_changes_nothing():
    optimizer = told([(0, 1)], [0.12341, 0.12344, 0.5], [1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match=r"row 1.*evaluation 1 at \[0.12341\], evaluation 2"):
        optimizer.tell([[0.5], [0.1234]], [0, 0], replace=True)
    with pytest.raises(ValueError, match="outside its bounds"):
        optimizer.tell([[0.5], [7.0]], [0, 0], replace=True)
    assert optimizer.result().history.y.tolist() == [1, 2, 3]
    sheet = through_csv(optimizer, float_format="%.4f").assign(y=[1, 5, 3])  # Its numbers settle it.
    optimizer.tell(sheet, replace=True)
    assert optimizer.result().history.y.tolist() == [1, 5, 3]


@pytest.mark.parametrize("dropped", [[], ["evaluation"], ["withdrawn"], ["evaluation", "withdrawn"]], ids=str)
def test_a_withdrawn_value_does_not_come_back(dropped):
    optimizer = told([(0, 1)], [0.2, 0.7], [-99.0, 2.0])
    optimizer.withdraw([[0.2]])
    optimizer.tell([[0.2]], [3.0])
    before = optimizer.result().history.to_pandas()
    optimizer.tell(through_csv(optimizer).drop(columns=dropped), replace=True)
    pd.testing.assert_frame_equal(optimizer.result().history.to_pandas(), before)
    assert optimizer.result().fun == 2


def test_marks_in_a_replacing_sheet_count_and_an_unknown_one_is_refused():
    optimizer = told([(0, 1)], [0.2, 0.7], [1.0, 2.0])
    for marks, best in ((["x", ""], 2), (["no", "no"], 1)):
        optimizer.tell(through_csv(optimizer).assign(withdrawn=marks), replace=True)
        assert optimizer.result().fun == best and optimizer.result().history.evaluation.tolist() == [1, 2]
    with pytest.raises(ValueError, match=r"row 0.*'withdrawn'.*'VRAI'"):
        optimizer.tell(through_csv(optimizer).assign(withdrawn=["VRAI", "FAUX"]), replace=True)


def test_a_numbered_row_changes_one_replicate():
    optimizer = told([(0, 1)], [0.5] * 3, [1.0, 2.0, 3.0], noisy=True)
    table = optimizer.result().history.to_pandas()
    optimizer.tell(table.loc[[2]].assign(y=5.0), replace=True)
    optimizer.withdraw(table.loc[[3]])
    history = optimizer.result().history
    assert history.y.tolist() == [1, 5, 3] and history.withdrawn.tolist() == [False, False, True]


@pytest.mark.parametrize(("variant", "keep"), [("fast", None), ("fast", 30), ("Ac", None)])
def test_only_the_corrected_rows_change(variant, keep):
    optimizer = bt.Optimizer([(-1, 1)] * 3, variant, seed=0, keep=keep)
    for _ in range(20):
        optimizer.tell(x := optimizer.ask(5), bowl(x))
    before = optimizer.result()
    optimizer.tell(before.history.x[-1], 99.0, replace=True)
    optimizer.withdraw(before.history.x[-2])
    after = optimizer.result()
    rows = np.isin(after.history.evaluation, before.history.evaluation)
    for name in ("evaluation", "round", "source", "x"):
        np.testing.assert_array_equal(getattr(after.history, name)[rows], getattr(before.history, name))
    assert len(after.trace or ()) == len(before.trace or ()) and after.nit == before.nit
    assert len(after.partition) == len(before.partition)
    assert len(optimizer.ask(5)) == 5


def test_an_unasked_start_outlasts_a_correction():
    optimizer = told([(0, 1)], [0.9], [1.0], x0=[0.25])
    optimizer.withdraw([[0.9]])
    assert optimizer.ask(1).tolist() == [[0.25]]


@pytest.mark.parametrize("variant", ["auto", "fast", "Aa", "Cc"])
def test_a_withdrawn_point_of_a_used_up_lattice_is_asked_again(variant):
    optimizer = bt.Optimizer([(0, 1)] * 2, variant, seed=0, integrality=True)
    optimizer.tell(x := optimizer.ask(9), bowl(x))
    optimizer.withdraw(x[1])
    np.testing.assert_array_equal(again := optimizer.ask(9), x[[1]])
    optimizer.tell(again, [0])
    optimizer.withdraw(x)
    assert len(optimizer.ask(9)) == 4


def test_a_row_that_keep_has_dropped_is_not_counted_twice():
    x = np.random.default_rng(0).random((50, 2))
    optimizer = told([(0, 1)] * 2, x, np.arange(50.0), keep=5)
    optimizer.ask(1)
    with pytest.raises(ValueError, match="keep=5 has dropped"):
        optimizer.tell(x[20], -1.0, replace=True)


@pytest.mark.parametrize("options", [{}, {"n_objectives": 2}, {"n_residuals": 3}, {"n_constraints": 2}], ids=str)
def test_no_rows_are_no_error(options):
    optimizer = bt.Optimizer([(0, 1)] * 2, seed=0, **options)
    for replace in (False, True):
        optimizer.tell([], [], replace=replace)
        optimizer.tell(np.zeros((0, 2)), np.zeros(0), replace=replace)
        optimizer.tell(optimizer.result().history.to_pandas(), replace=replace)
    optimizer.withdraw([])
    assert optimizer.result().nfev == 0 and len(optimizer.ask(2, among=np.zeros((0, 2)))) == 0
