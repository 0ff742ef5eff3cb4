"""An evaluation's number names its row, and a setting that was typed is exact."""

import numpy as np
import pandas as pd
import pytest

import basso_torch as bt

SPACE = {"dose": (0, 10), "heat": (200, 400)}
ROWS = pd.DataFrame({"dose": [1.5, 5.8, 7.0], "heat": [250.0, 300.4, 350.0]})


def told(**options):
    optimizer = bt.Optimizer(SPACE, seed=0, **options)
    optimizer.tell(ROWS, [3.0, 1.0, 2.0])
    return optimizer


@pytest.mark.parametrize("rows", [[1, 2, 3], [2]], ids=["sheet", "row"])
@pytest.mark.parametrize("changes", [{"dose": 8.5}, {"dose": 8.5, "y": 0.5}, {"heat": 300.0}], ids=str)
def test_a_setting_is_corrected_by_its_number(rows, changes, tmp_path):
    optimizer = told()
    optimizer.save(tmp_path / "run")
    sheet = optimizer.result().history.to_pandas()
    sheet.loc[2, list(changes)] = list(changes.values())
    optimizer.tell(sheet.loc[rows], replace=True)
    optimizer.save(tmp_path / "run")
    for result in (optimizer.result(), bt.Optimizer.load(tmp_path / "run").result()):
        assert result.nfev == 3 and result.x == sheet.loc[2, ["dose", "heat"]].to_dict()
        pd.testing.assert_frame_equal(result.history.to_pandas().drop(columns="best"), sheet.drop(columns="best"))
    assert len(optimizer.ask(3)["dose"]) == 3


def test_a_corrected_setting_outside_the_box_changes_nothing():
    optimizer = told()
    sheet = optimizer.result().history.to_pandas()
    with pytest.raises(ValueError, match=r"row 2.*dose"):
        optimizer.tell(sheet.replace(5.8, 58.0), replace=True)
    pd.testing.assert_frame_equal(optimizer.result().history.to_pandas(), sheet)


@pytest.mark.parametrize("form", [dict, pd.Series, lambda row: [row]], ids=["dict", "series", "list"])
def test_a_number_singles_out_a_replicate_in_any_form(form):
    optimizer = bt.Optimizer(SPACE, noisy=True)
    optimizer.tell([{"dose": 1.0, "heat": 300.0}] * 4, [1.0, 2.0, 3.0, 4.0])
    optimizer.withdraw(form({"dose": 1.0, "heat": 300.0, "evaluation": 3}))
    assert optimizer.result().history.withdrawn.tolist() == [False, False, True, False]


def test_a_typed_neighbour_is_another_setting():
    optimizer = told()
    optimizer.tell({"dose": 5.8, "heat": 300}, 9.0, replace=True)
    assert optimizer.result().history.y.tolist() == [3, 1, 2, 9]


def test_keep_bounds_a_run_that_is_only_told():
    optimizer, rng = bt.Optimizer([(0, 1)] * 2, keep=50), np.random.default_rng(0)
    for _ in range(40):
        optimizer.tell(x := rng.random((25, 2)), x.sum(1))
    assert optimizer._session.ledger.size[0] < 100 and optimizer.result().nfev == 1000


@pytest.mark.slow
def test_with_keep_a_noisy_front_is_that_of_its_table():
    rng = np.random.default_rng(0)

    def costs(x):
        return np.stack([np.square(x - end).sum(1) for end in (0, 1)], 1) + rng.normal(0, 0.02, (len(x), 2))

    result = bt.minimize(
        costs, [(0, 1)] * 2, 400, n_objectives=2, noisy=True, keep=100, vectorized=True, batch_size=40, seed=0
    )
    on_front = result.history.x[result.history.on_front()]
    assert len(result.x) > 10 and sorted(on_front.tolist()) == sorted(result.x.tolist())
