import resource
import sqlite3
from contextlib import closing
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
import torch
from scipy.optimize import NonlinearConstraint
from sklearn.linear_model import Ridge

import basso_torch as bt
from basso_torch.checkpoint import disk, store
from tests.helpers import CUBE, PARTS, assert_same_history, bowl, budget_for, plain, python, run, stored, wait_until


@pytest.mark.slow
@pytest.mark.parametrize("variant", PARTS)
def test_a_resumed_run_equals_an_unbroken_one(variant, tmp_path):
    budget, calls = budget_for(variant, 1200 if variant == "fast" else 120), []
    options = {"batch_size": 5 if variant[1] in "ad" else None, "dtype": "float32" if variant[1] == "b" else None}
    for stop in (1, budget // 3 + 1, budget - 2, budget, budget):
        resumed = run(
            variant, lambda x: calls.extend(x) or bowl(x), budget=stop, checkpoint=tmp_path / "run", **options
        )
    unbroken = run(variant, budget=budget, **options)
    assert_same_history(resumed, unbroken)
    assert len(calls) == budget and resumed.nit == unbroken.nit
    np.testing.assert_array_equal(resumed.partition.high, unbroken.partition.high)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@pytest.mark.slow
def test_a_drawn_seed_and_the_kind_of_points_are_kept(tmp_path):
    first = run(bounds=torch.tensor(CUBE), seed=None, budget=10, checkpoint=tmp_path / "run")
    assert run(bounds=torch.tensor(CUBE), seed=None, checkpoint=tmp_path / "run").seed == first.seed
    loaded = bt.Optimizer.load(tmp_path / "run")
    assert isinstance(loaded.result().x, torch.Tensor) and loaded.budget == 100 and loaded.done


def test_pending_points_are_offered_again_or_can_be_told(tmp_path):
    optimizer = bt.Optimizer(CUBE, seed=0, budget=6)
    points = optimizer.ask(6)
    optimizer.tell(points[[1, 4]], bowl(points[[1, 4]]))
    optimizer.save(tmp_path / "run")
    np.testing.assert_array_equal(bt.Optimizer.load(tmp_path / "run").ask(), points[[0, 2, 3, 5]])
    loaded = bt.Optimizer.load(tmp_path / "run")
    loaded.tell(points[0].astype(np.float32), 1.0)
    loaded.tell(points[2], 1.0)
    np.testing.assert_array_equal(loaded.ask(), points[[3, 5]])


def test_a_custom_variant_is_passed_again(tmp_path):
    mine = bt.Variant(bt.uniform, lambda regions: regions.volume)
    run(mine, checkpoint=tmp_path / "run", callback=lambda x: None)
    with pytest.raises(bt.CheckpointError, match="custom Variant"):
        bt.Optimizer.load(tmp_path / "run")
    assert bt.Optimizer.load(tmp_path / "run", variant=mine).result().nfev == 100


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    run(budget=12, checkpoint=(path := tmp_path_factory.mktemp("sound") / "run"))
    return path.read_bytes()


def edit(statement):
    def apply(path):
        with closing(sqlite3.connect(path)) as database:
            database.executescript(statement)

    return apply


def flip_a_point(path):
    content = bytearray(path.read_bytes())
    content[content.index(plain("auto", 14).history.x[7].tobytes())] ^= 1
    path.write_bytes(content)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-1]), {}, "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]), {}, "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:40]), {}, "truncated"),
        (lambda path: path.write_bytes(b""), {}, "empty"),
        (flip_a_point, {}, "points fails its checksum"),
        (lambda path: torch.save({"code": print}, path), {}, "not a basso_torch checkpoint"),
        (edit("PRAGMA application_id = 0"), {}, "not a basso_torch checkpoint"),
        (edit("PRAGMA user_version = 99"), {}, "format 99, newer.*upgrade"),
        (edit("DELETE FROM blocks WHERE name = 'low'"), {}, "damaged"),
        (
            None,
            {"bounds": [(-1, 1), (-1, 2), (-1, 1)]},
            r"other bounds: variable 1 in \[-1.0, 1.0\], not \[-1.0, 2.0\]",
        ),
        (None, {"bounds": CUBE * 2}, "number of variables of 3, not 6"),
        (None, {"variant": "Cc"}, "variant 'auto', not 'Cc'"),
        (None, {"seed": 4}, r"seed \[0\], not \[4\]"),
        (None, {"integrality": True}, "integrality"),
        (None, {"dtype": "float32"}, "dtype"),
    ],
)
def test_a_bad_checkpoint_is_refused_and_left_alone(damage, options, message, sound, tmp_path):
    (path := tmp_path / "run").write_bytes(sound)
    if damage:
        damage(path)
    before = path.read_bytes()
    with pytest.raises(bt.CheckpointError, match=message):
        run(fun=lambda x: 1 / 0, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_a_path_that_cannot_be_written_fails_before_any_evaluation(tmp_path):
    with pytest.raises(OSError, match=r"Could not write the checkpoint.*folder exists"):
        run(fun=lambda x: 1 / 0, checkpoint=tmp_path / "missing" / "run")


@pytest.mark.parametrize("in_place", [True, False])
def test_a_full_disk_leaves_the_earlier_file_whole(in_place, tmp_path):
    optimizer, path = bt.Optimizer([(-1, 1)] * 100, "Aa", seed=0), tmp_path / "run"
    optimizer.tell(x := optimizer.ask(5), bowl(x))
    optimizer.save(path)
    if not in_place:
        optimizer.save(tmp_path / "other")
    optimizer.tell(x := optimizer.ask(3000), bowl(x))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, limits[1]))
    try:
        with pytest.raises(OSError, match="earlier file there is still whole"):
            optimizer.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert bt.Optimizer.load(path).result().nfev == 5
    optimizer.save(path)
    assert_same_history(bt.Optimizer.load(path).result(), optimizer.result())


def test_saving_over_a_file_that_another_wrote_replaces_all_of_it(tmp_path):
    first, second = (bt.Optimizer([(-1, 1)] * 300, seed=seed) for seed in (0, 1))
    for optimizer in (first, second, first):
        optimizer.tell(x := optimizer.ask(500), bowl(x))
        optimizer.save(tmp_path / "run")
        assert_same_history(bt.Optimizer.load(tmp_path / "run").result(), optimizer.result())


@pytest.mark.slow
def test_a_save_reads_only_the_new_points(tmp_path, monkeypatch):
    optimizer, copied, real = bt.Optimizer([(-1, 1)] * 1000, "Aa", seed=0), [], store.to_host
    monkeypatch.setattr(store, "to_host", lambda tensor: copied[-1].append(tensor.numel()) or real(tensor))
    for turn in range(8):
        copied.append([])
        optimizer.tell(x := optimizer.ask(400), bowl(x))
        optimizer.save(tmp_path / "run")
        if turn == 4:
            optimizer = bt.Optimizer.load(tmp_path / "run")
    assert max(map(sum, copied)) < 500 * 1000


@pytest.mark.slow
def test_sigkill_at_random_moments():
    rows = [line.strip("| ").split(" | ") for line in python("-m", "benchmarks.kills", "--kills", 6).splitlines()[2:]]
    assert [row[:4] for row in rows] == [[kind, "2", "0", "0"] for kind in ("auto", "batch", "Cc")]


@pytest.mark.slow
def test_the_file_stays_current_inside_a_round_that_hangs(tmp_path):
    calls = iter(range(99))

    def hanging(x):
        if next(calls) == 14:
            wait_until(lambda: stored(tmp_path / "run") == 14)
        return bowl(x)

    run(fun=hanging, bounds=CUBE * 20, budget=20, vectorized=False, checkpoint=tmp_path / "run")


@pytest.mark.slow
def test_goes_on_in_a_new_process(tmp_path):
    run("Cc", budget=40, checkpoint=tmp_path / "run")
    python("-c", f"from tests.helpers import run; run('Cc', budget=90, checkpoint={str(tmp_path / 'run')!r})")
    assert_same_history(bt.Optimizer.load(tmp_path / "run").result(), run("Cc", budget=90))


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
