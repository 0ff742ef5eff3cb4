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
