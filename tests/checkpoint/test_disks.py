"""Checkpoints on slow, shared and lockless disks."""

import errno
import fcntl
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing

import pytest

import basso_torch as bt
from basso_torch.checkpoint import autosave, store
from tests.helpers import CUBE, ROOT, assert_same_history, bowl, run, stored, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def eager(monkeypatch):
    monkeypatch.setattr(autosave, "SAVE_INTERVAL", 0.01)


def test_evaluations_go_on_while_a_save_is_stuck(tmp_path, monkeypatch):
    stuck, released, calls, commit = threading.Event(), threading.Event(), iter(range(999)), store.Store._commit

    def slow_commit(*arguments):
        if threading.current_thread() is not threading.main_thread():
            stuck.set()
            assert released.wait(60)
        commit(*arguments)

    def objective(x):
        if (call := next(calls)) == 5:
            assert stuck.wait(60)
        if call == 80:
            released.set()
        return bowl(x)

    monkeypatch.setattr(store.Store, "_commit", slow_commit)
    result = run("auto", objective, vectorized=False, checkpoint=tmp_path / "run")
    assert_same_history(bt.Optimizer.load(tmp_path / "run").result(), result)


def test_every_load_of_a_live_run_is_one_save(tmp_path):
    script = """
import sys, time
from basso_torch.checkpoint import autosave
from tests.helpers import bowl, run
autosave.SAVE_INTERVAL = 1e-4
run("Aa", lambda x: time.sleep(0.002) or bowl(x), [(-1, 1)] * 1000, 10**4,
    vectorized=False, checkpoint=sys.argv[1])
"""
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "run"], cwd=ROOT) as child:
        try:
            wait_until((tmp_path / "run").exists)
            counts = []
            while len(set(counts)) < 25:
                assert child.poll() is None
                history = bt.Optimizer.load(tmp_path / "run").result().history
                assert (history.y == bowl(history.x)).all()
                counts.append(len(history.y))
        finally:
            child.kill()
    assert counts == sorted(counts)


def test_loading_leaves_the_journal_of_a_killed_writer_alone(tmp_path):
    result = run("Aa", bounds=CUBE * 100, checkpoint=(path := tmp_path / "run"))
    script = """
import os, sqlite3, sys
database = sqlite3.connect(sys.argv[1])
database.execute("PRAGMA cache_size = 1")
database.execute("UPDATE blocks SET data = zeroblob(length(data))")
os._exit(0)
"""
    subprocess.run([sys.executable, "-c", script, path], check=True)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert_same_history(bt.Optimizer.load(path).result(), result)
    assert len(before) == 2 and before == {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert run("Aa", bounds=CUBE * 100, budget=110, checkpoint=path).nfev == stored(path) == 110


@pytest.mark.parametrize("let_go", [True, False])
def test_a_viewers_lock_does_not_end_the_run(let_go, tmp_path, monkeypatch):
    path, calls, refusals, write = tmp_path / "run", iter(range(999)), [], store.Store.write

    def counting(*arguments, **options):
        try:
            write(*arguments, **options)
        except store.Locked as refusal:
            refusals.append(refusal)
            raise

    monkeypatch.setattr(store.Store, "write", counting)
    monkeypatch.setattr(store, "LOCK_PATIENCE", 0.1)
    run(budget=5, checkpoint=path)
    with closing(sqlite3.connect(path)) as viewer:
        viewer.execute("BEGIN")
        viewer.execute("SELECT * FROM header").fetchall()

        def objective(x):
            if next(calls) == 10:
                wait_until(lambda: refusals)
                if let_go:
                    viewer.rollback()
                    wait_until(lambda: stored(path) == 15)
            return bowl(x)

        assert run(fun=objective, budget=30, vectorized=False, checkpoint=path).nfev == stored(path) == 30


def test_a_locked_file_is_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "LOCK_PATIENCE", 0.1)
    run(budget=5, checkpoint=tmp_path / "run")
    with closing(sqlite3.connect(tmp_path / "run")) as editor:
        editor.execute("BEGIN EXCLUSIVE")
        with pytest.raises(bt.CheckpointError, match="locked by another program; close that, and try again"):
            bt.Optimizer.load(tmp_path / "run")


def test_a_disk_without_locks(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def connect(path, options, patience, real=store._connect):
        assert options in ("nolock=1", "immutable=1")  # In any other mode, SQLite would need a lock.
        return real(path, options, patience)

    monkeypatch.setattr(fcntl, "lockf", no_locks)
    monkeypatch.setattr(store, "_connect", connect)
    for budget in (20, 40):
        run(budget=budget, checkpoint=tmp_path / "run")
    assert_same_history(bt.Optimizer.load(tmp_path / "run").result(), run(budget=40))
