"""Missing values, labels, and sheets as people keep them."""

import io

import numpy as np
import pandas as pd
import pytest

import basso_torch as bt
from tests.helpers import assert_distinct, bowl, run

BOX = pd.DataFrame({"low": [0, 0, 0], "high": [9, 9, 9]}, index=list("abc"))
NAMED = dict.fromkeys("abc", (0, 9))
SHEET = "a,b,c,yield\n4,5,6,1.5\n1,2.5,3,7\n"


def told(bounds, *tells):
    optimizer = bt.Optimizer(bounds)
    for x, y in tells:
        optimizer.tell(x, y)
    return optimizer.result().history.to_pandas().drop(columns=["best", "source"]).values.tolist()


@pytest.mark.parametrize(
    "y",
    [
        np.ma.masked_equal([3, -999, 2], -999),
        [3, np.ma.masked, 2],
        [3, pd.NA, 2],
        pd.Series([3, None, 2], dtype="Int64"),
        pd.Series([3, None, 2], dtype="Float64").to_frame(),
        pd.Series(pd.to_timedelta([3, None, 2], unit="s")).astype("timedelta64[s]"),
        [pd.Timedelta(seconds=3), pd.NaT, pd.Timedelta(seconds=2)],
        pd.Series(["3", "#DIV/0!", " 2"]),
        ["3", "", "2"],
    ],
)
def test_missing_values_are_failed_evaluations(y):
    (optimizer := bt.Optimizer([(0, 9)])).tell([1, 2, 3], y)
    assert (optimizer.result().fun, optimizer.result().nfail) == (2, 1)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_value_never_wins(vectorized):
    result = run("fast", lambda x: np.ma.masked_where(x[..., 0] < 0, 1 + bowl(x))[()], vectorized=vectorized)
    assert result.nfail > 0 and result.fun == pytest.approx(1)


@pytest.mark.parametrize("bounds", [BOX, BOX.T, NAMED])
@pytest.mark.parametrize(
    "text",
    [
        SHEET,
        "c,yield,a,b\n6,1.5,4,5\n3,7,1,2.5\n",
        ",a,b,c,yield,who\n0,4,5,6,1.5,me\n1,1,2.5,3,7,you\n",
        "\ufeff A ,B,c ,yield\n4,5,6,1.5\n,,,\n1,2.5,3,7\n,,,\n",
    ],
)
def test_sheets_are_followed_by_label(bounds, text):
    sheet = pd.read_csv(io.StringIO(text))
    assert told(bounds, (sheet, sheet["yield"][::-1])) == [[1.5, 4, 5, 6], [7, 1, 2.5, 3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Trial of May,,,\n" + SHEET, "row 0 holds the headings, below a title"),
        (SHEET.replace(",", ";"), "sep=';'"),
        (SHEET.replace("2.5", '"2,5"'), "row 1.*'2,5'.*decimal=','"),
        (SHEET.replace("2.5", ""), "row 1: variable 'b' = nan is missing"),
        (SHEET.replace(",7", ",broke"), "row 1 holds 'broke'"),
        (SHEET.replace("c,", "d,"), r"lacks the labels \['c'\], and has \['a', 'b', 'd', 'yield'\]"),
        (SHEET.replace("a,", "A,").replace("yield", " a"), "do not settle 'a'"),
    ],
)
@pytest.mark.parametrize("bounds", [BOX, NAMED])
def test_a_sheet_that_cannot_be_read_gets_its_cause(bounds, text, message):
    sheet = pd.read_csv(io.StringIO(text))
    with pytest.raises(ValueError, match=message):
        told(bounds, (sheet, sheet.iloc[:, -1]))


def test_without_labelled_bounds_the_first_table_sets_the_order(tmp_path):
    first, optimizer = pd.DataFrame({"Unnamed: 0": [0], "p": [4], "q": [5], "r": [6]}), bt.Optimizer(BOX.values)
    optimizer.tell(first, [1])
    optimizer.save(tmp_path / "run")
    optimizer = bt.Optimizer.load(tmp_path / "run")
    optimizer.tell(first[["r", "p", "q"]] + 1, [2])
    optimizer.tell(pd.Series({"q": 2, "r": 3, "p": 1}), 3)
    optimizer.tell(pd.DataFrame([[7, 8, 9]]), [4])
    assert optimizer.result().history.x.tolist() == [[4, 5, 6], [5, 6, 7], [1, 2, 3], [7, 8, 9]]


def test_a_history_with_its_columns_sorted_comes_back():
    result = run("Aa", bounds=[(-1, 1)] * 12, budget=5)
    table = result.history.to_pandas().sort_index(axis=1)
    assert told([(-1, 1)] * 12, (table, table.y)) == np.column_stack([result.history.y, result.history.x]).tolist()


def test_rows_that_cannot_be_paired_are_refused():
    with pytest.raises(ValueError, match=r"y has the rows \[5, 7\] and x has \[5, 6\]"):
        told(BOX, (pd.DataFrame(1, [5, 6], list("abc")), pd.Series([1, 2], [5, 7])))


@pytest.mark.parametrize(
    "summarize", [lambda f: f.agg(["min", "max"]), lambda f: f.agg(["max", "min"]).T, pd.DataFrame.describe]
)
def test_two_variables_get_the_box_that_the_labels_state(summarize):
    part = bt.Optimizer(summarize(pd.DataFrame({"pH": [2, 9], "heat": [80, 20]}))).result().partition
    assert (part.low.tolist(), part.high.tolist()) == ([[2, 20]], [[9, 80]])


def lab(day, variant, rounding):
    """Return the result of 30 days of one rounded experiment each. `day` gives the next day's optimizer."""
    optimizer = bt.Optimizer([(0, 1)] * 4, variant, seed=0)
    for _ in range(30):
        x = rounding(optimizer.ask(1))
        optimizer.tell(x, np.square(x - [0.31, 0.72, 0.18, 0.55]) @ [1, 2, 3, 4])
        optimizer = day(optimizer)
    assert_distinct(optimizer.result().history.x)
    return optimizer.result()


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["auto", "fast", "Cc"])
@pytest.mark.parametrize("rounding", [lambda x: x.round(2), lambda x: (x * 20).round() / 20])
def test_coarse_dials_settle_what_was_asked(variant, rounding, tmp_path):
    result = lab(
        lambda optimizer: optimizer.save(tmp_path / "run") or bt.Optimizer.load(tmp_path / "run"), variant, rounding
    )
    assert result.fun < {"auto": 0.005, "fast": 0.1, "Cc": 1}[variant]


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["auto", "fast", "Ab"])
@pytest.mark.parametrize("at_once", [1, 4])
def test_no_rounded_experiment_is_repeated_within_a_batch_or_after_it(variant, at_once):
    for seed in range(3):
        optimizer = bt.Optimizer([(0, 1)] * 3, variant, seed=seed, budget=48)
        while not optimizer.done:
            optimizer.tell(x := (optimizer.ask(at_once) * 20).round() / 20, bowl(x))
        assert_distinct(optimizer.result().history.x[at_once:])  # The first batch cannot know of the dials.


@pytest.mark.slow
def test_a_new_optimizer_each_day_is_about_as_good():
    def anew(optimizer):
        history, fresh = optimizer.result().history, bt.Optimizer([(0, 1)] * 4, seed=0)
        fresh.tell(history.x, history.y)
        return fresh

    assert lab(anew, "auto", lambda x: x.round(2)).fun < 0.002


def test_round_numbers_that_are_no_dial_do_not_hold_the_search():
    optimizer = bt.Optimizer([(0, 1)] * 2, seed=0, budget=40)
    optimizer.tell(grid := np.array([[0, 0], [0.5, 1], [1, 0.5]]), bowl(grid - 0.0123))
    while not optimizer.done:
        optimizer.tell(x := optimizer.ask(), bowl(x - 0.0123))
    assert optimizer.result().fun < 1e-9
