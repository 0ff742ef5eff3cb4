"""Checkpoints of every released format, and of other revisions of the search."""

import gzip
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import basso_torch as bt
from basso_torch.auto.methods.lbfgs import curvature
from basso_torch.auto.search import ZoomSearch
from basso_torch.checkpoint import disk
from basso_torch.checkpoint.store import Contents, Store
from tests.helpers import CUBE, FIXTURES, assert_distinct, assert_same_history, bowl, run, stored

RESTARTS = "evaluations are kept, and the search restarts"
# Made by version 0.1.0 on `bowl`, with seed 7: the evaluations, and the points that were pending.
FORMAT_1 = {
    "auto": (60, 2),
    "Cc": (60, 2),
    "auto-early": (3, 0),
    "auto-late": (700, 0),
    "Aa": (30, 0),
    "Bd": (30, 0),
    "integers": (50, 0),
    "float32": (50, 0),
    "fixed": (40, 0),
    "rounded": (22, 2),
}


def fixture(name, folder):
    if (plain := FIXTURES / f"{name}.basso").exists():
        return shutil.copyfile(plain, folder / "run")
    (folder / "run").write_bytes(gzip.decompress((FIXTURES / f"{name}.basso.gz").read_bytes()))
    return folder / "run"


def raw_array(path, name, dtype):
    """Read a small array as docs/upgrading.md says, without the package."""
    with closing(sqlite3.connect(path)) as database:
        return np.frombuffer(database.execute("SELECT data FROM blocks WHERE name = ?", (name,)).fetchone()[0], dtype)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMAT_1)
def test_format_1_opens_whole_and_goes_on(name, tmp_path):
    path, (count, pending) = fixture(f"format-1-{name}", tmp_path), FORMAT_1[name]
    before, status = path.read_bytes(), raw_array(path, "runs.ledger.status", np.int8)
    with pytest.warns(UserWarning, match=f"All {count} {RESTARTS}") as caught:
        optimizer = bt.Optimizer.load(path)
    assert len(caught) == 1 and path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    old = optimizer.result()
    assert (old.nfev, old.seed, old.fun) == (count, 7, old.history.y.min())
    np.testing.assert_allclose(old.history.y, bowl(old.history.x), rtol=1e-14)
    np.testing.assert_array_equal(
        np.sort(old.history.y), np.sort(raw_array(path, "runs.ledger.value", float)[status == 3])
    )
    assert len(old.partition) == raw_array(path, "runs.partition.count", np.int64)[0]

    optimizer.budget = count + (5 if name == "Bd" else 40)
    if pending:
        points = raw_array(path, "runs.ledger.points", float).reshape(len(status), -1)[status == 2]
        offered = optimizer.ask(pending)
        assert set(points.ravel()) <= set(offered.ravel())
        optimizer.tell(offered, bowl(offered))
    while not optimizer.done:
        optimizer.tell(x := optimizer.ask(), bowl(x))
    optimizer.save(path)
    new = bt.Optimizer.load(path).result()  # With no second warning.
    np.testing.assert_array_equal(new.history.x[:count], old.history.x)
    assert new.nfev == optimizer.budget
    assert_distinct([*np.unique(old.history.x, axis=0), *new.history.x[count:]])


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["auto", "Cc"])
def test_a_batch_in_format_1_resumes(variant, tmp_path):
    path, calls = fixture(f"format-1-batch-{variant}", tmp_path), []
    options = {"seeds": [7, 8, 9], "variant": variant, "checkpoint": path}
    with pytest.warns(UserWarning, match=RESTARTS):
        old = bt.minimize_batch(calls.append, CUBE, [40, 25, 33], **options)
    assert [result.nfev for result in old] == [40, 25, 33] and not calls
    for before, after in zip(old, bt.minimize_batch(bowl, CUBE, 50, **options), strict=True):
        np.testing.assert_array_equal(after.history.x[: before.nfev], before.history.x)
        np.testing.assert_allclose(after.history.y, bowl(after.history.x))


def test_an_upgrade_that_is_cut_short_loses_nothing(tmp_path, monkeypatch):
    path = fixture("format-1-auto-late", tmp_path)
    before = path.read_bytes()

    def at_the_last_moment(scratch, target, sync):
        assert target.read_bytes() == before and stored(scratch) == 700
        raise KeyboardInterrupt

    monkeypatch.setattr(disk, "put_in_place", at_the_last_moment)
    with pytest.warns(UserWarning, match=RESTARTS), pytest.raises(KeyboardInterrupt):
        bt.Optimizer.load(path).save(path)
    assert path.read_bytes() == before


def one_more_array(monkeypatch):
    build = ZoomSearch.__init__
    monkeypatch.setattr(ZoomSearch, "__init__", lambda self, *a: build(self, *a) or setattr(self, "new", np.zeros(3)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        one_more_array,
        lambda monkeypatch: monkeypatch.setattr(curvature, "PAIRS", 60),
        lambda monkeypatch: monkeypatch.setattr(ZoomSearch, "revision", "another"),
    ],
)
def test_another_revision_of_the_search_goes_on_from_all_points(change, tmp_path, monkeypatch):
    options = {"bounds": CUBE * 25, "checkpoint": tmp_path / "run"}
    old = run(budget=400, **options)
    change(monkeypatch)
    with pytest.warns(UserWarning, match=RESTARTS):
        assert_same_history(run(budget=400, **options), old)
    new = run(budget=1500, target=1e-9, **options)
    np.testing.assert_array_equal(new.history.x[:400], old.history.x)
    assert new.fun < 1e-9


@pytest.mark.filterwarnings(f"ignore:.*{RESTARTS}")  # As it may in any later release.
@pytest.mark.parametrize("variant", ["auto", "Cc"])
def test_format_2_opens_whole_and_goes_on(variant, tmp_path):
    """Made by version 0.2.0: 30 evaluations of `simulate`, maximized, with two more pending."""

    def simulate(p):
        return p["layers"] - np.log(p["rate"]) ** 2 + (p["kind"] == "b"), (p["layers"] - 6.0)[:, None]

    optimizer = bt.Optimizer.load(fixture(f"format-2-{variant}", tmp_path))
    old = optimizer.result()
    values, constraints = simulate(old.history.x)
    np.testing.assert_allclose(old.history.y, values, rtol=1e-14)
    np.testing.assert_array_equal(old.history.constraints, constraints)
    assert (old.nfev, old.seed, old.fun) == (30, 7, values[constraints[:, 0] <= 0].max())
    optimizer.tell(x := optimizer.ask(5), *simulate(x))
    assert optimizer.result().nfev == 35


# Made by version 0.2.0 with seed 7: the evaluations, and what has to be passed again.
FORMAT_2 = {
    "fast": (60, {}),
    "Bd": (12, {}),
    "noisy": (60, {}),
    "linear": (30, {}),
    "nonlinear": (30, {"constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, 0.1)}),
    "float32": (30, {}),
    "sparse": (40, {}),
    "rounded": (22, {}),
    "switches": (30, {"variant": bt.variant("auto", axes=False)}),
    "objects": (20, {"bounds": {"a": (-1, 1), "f": bt.Choice([np.sin, np.cos, abs])}}),
}


@pytest.mark.filterwarnings("ignore:.*the search restarts")
@pytest.mark.parametrize("name", FORMAT_2)
def test_each_kind_of_run_in_format_2_keeps_its_evaluations(name, tmp_path):
    path, (count, code) = fixture(f"format-2-{name}", tmp_path), FORMAT_2[name]
    values = raw_array(path, "value", float)[raw_array(path, "status", np.int8) == 3]
    optimizer = bt.Optimizer.load(path, **code)
    old, optimizer.budget = optimizer.result(), None
    assert (
        old.nfev == count
        and sorted(old.history.y.tolist()) == sorted(values)
        and set(old.history.source) == {"unknown"}
    )
    optimizer.tell(optimizer.ask(2), [1e3, 1e3])
    optimizer.save(path)
    assert bt.Optimizer.load(path, **code).result().history.y.tolist() == [*old.history.y.tolist(), 1e3, 1e3]


def test_a_batch_in_format_2_resumes(tmp_path):
    with pytest.warns(UserWarning, match=RESTARTS):
        results = bt.minimize_batch(
            bowl, CUBE, 42, seeds=[7, 8, 9], checkpoint=fixture("format-2-batch-auto", tmp_path)
        )
    assert [
        (result.history.source == "unknown").sum() >= n for result, n in zip(results, (40, 25, 33), strict=True)
    ] == [True] * 3
    np.testing.assert_allclose(results[1].history.y, bowl(results[1].history.x))


@pytest.mark.filterwarnings("ignore:.*the search restarts")
def test_format_3_opens_whole_and_goes_on(tmp_path):
    """Made by version 0.3.0: two objectives and a conditional parameter, after the option "c" was dropped."""
    optimizer = bt.Optimizer.load(fixture("format-3-revised", tmp_path))
    history = optimizer.result().history
    np.testing.assert_array_equal(
        history.y, np.column_stack([history.x["a"], np.nan_to_num(history.x["b"]) - history.x["a"]])
    )
    assert len(history.y) == 16 and (history.outside == (history.x["kind"] == "c")).all() and history.outside.any()
    assert set(optimizer.ask(4)["kind"]) <= {"a", "b"}


@pytest.mark.filterwarnings("ignore:.*the search restarts")
def test_format_4_opens_whole_and_goes_on(tmp_path):
    """Made by version 0.4.0: a fit with `keep`, whose objective raised, and of which one point was withdrawn."""
    optimizer = bt.Optimizer.load(fixture("format-4-fit", tmp_path))
    result, history = optimizer.result(), optimizer.result().history
    worked = np.isfinite(history.y)
    np.testing.assert_array_equal(history.residuals[worked], np.sin(history.x[worked] - 0.3))
    assert (result.nfev, history.withdrawn.sum(), optimizer.patience) == (99, 1, 500) and len(history.y) <= 41
    assert set(history.error[~worked]) == {"RuntimeError: no mesh"} and (history.seconds > 0).all()
    optimizer.budget = None
    assert len(optimizer.ask(3)) == 3


@pytest.mark.filterwarnings(f"ignore:.*{RESTARTS}")
def test_format_5_opens_whole_and_goes_on(tmp_path):
    """Made by version 0.5.0: a fit with Jacobians, no bounds and `keep`, in rounds of 4."""
    optimizer = bt.Optimizer.load(fixture("format-5-descents", tmp_path))
    result = optimizer.result()
    # The last digit of sinh depends on the processor, and the file holds that of the one which made it.
    np.testing.assert_array_max_ulp(result.history.residuals, np.sinh(result.history.x - 30), 2)
    np.testing.assert_array_max_ulp(result.jac, np.diag(np.cosh(result.x - 30)), 2)
    assert result.nfev == 120 and len(result.history.y) <= 40
    assert result.x == pytest.approx([30, 30]) and result.x_error == pytest.approx([1, 1])
    optimizer.budget = None
    assert len(optimizer.ask(3)) == 3


def test_the_names_of_stored_arrays_are_those_of_the_released_format(tmp_path):
    """Renaming an attribute must not rename what a checkpoint stores."""
    (old := tmp_path / "old").write_bytes(gzip.decompress((FIXTURES / "format-4-fit.basso.gz").read_bytes()))
    run(budget=5, checkpoint=tmp_path / "new")
    released, written = (set(Store(path, ("points",)).read().arrays) for path in (old, tmp_path / "new"))
    assert {name for name in released if not name.startswith("outside.")} <= written


def _rewritten(path, change):
    store = Store(path, ("points",))
    contents = store.read()
    change(contents.header, arrays := dict(contents.arrays))
    Store(new := path.with_name("rewritten"), ("points",)).write(Contents(contents.header, arrays))
    return new


def test_a_file_from_before_an_option_and_a_column_opens_with_their_defaults(tmp_path):
    whole = run("fast", budget=20, checkpoint=tmp_path / "run")
    older = _rewritten(tmp_path / "run", lambda header, arrays: (header["goal"].pop("f_scale"), arrays.pop("seconds")))
    resumed = run("fast", budget=30, checkpoint=older).history
    np.testing.assert_array_equal(resumed.y[:20], whole.history.y)
    assert np.isnan(resumed.seconds[:20]).all() and (resumed.seconds[20:] > 0).all()


def test_a_file_with_an_option_of_a_later_version_is_refused(tmp_path):
    run("fast", budget=20, checkpoint=tmp_path / "run")
    later = _rewritten(tmp_path / "run", lambda header, arrays: header["goal"].update(shine=True))
    with pytest.raises(bt.CheckpointError, match="has the option shine, which this version lacks"):
        bt.Optimizer.load(later)
