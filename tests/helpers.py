import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np

import basso_torch as bt

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
ALL = list(bt.VARIANTS)
# One variant for each proposal, which between them have three of the rules; Ab has the fourth.
KINDS = ["auto", "fast", "Ab", "Bd", "Cc"]
# Each rule with the cheapest proposal, and each proposal once: for what a rule and a proposal meet separately.
PARTS = ["auto", "fast", "Aa", "Ab", "Ac", "Ad", "Bb", "Cc"]
OURS = ["auto", "fast"]
QUICK = ["auto", "fast", "Aa", "Cc"]
CUBE = [(-1.0, 1.0)] * 3


def bowl(x):
    """A bowl with its minimum of 0 off centre, for one point or many, as arrays or tensors."""
    return 50 * ((x - 0.3) ** 2).sum(-1)


def budget_for(variant, usual):
    """A Gaussian process costs many times more for each point."""
    return min(usual, 16) if variant.startswith("B") else min(usual, 120) if variant == "auto" else usual


def run(variant="auto", fun=bowl, bounds=CUBE, budget=100, **options):
    return bt.minimize(fun, bounds, budget, variant=variant, **{"seed": 0, "vectorized": True, **options})


@cache
def plain(variant, budget):
    """The run without any option, which many tests compare with. They share it, so none may change it."""
    return run(variant, budget=budget)


def assert_same_history(first, second):
    np.testing.assert_array_equal(first.history.x, second.history.x)
    np.testing.assert_array_equal(first.history.y, second.history.y)


def assert_distinct(points):
    assert len(np.unique(np.asarray(points), axis=0)) == len(points)


def assert_partition_is_sound(result, low, high, integer=False):
    """Subregions are disjoint and cover the box, and each point is in exactly one."""
    part, x = result.partition, np.asarray(result.history.x)
    lows, highs = np.asarray(part.low, float), np.asarray(part.high, float)
    overlap = ((lows[:, None] <= highs) & (lows <= highs[:, None])).all(-1)
    np.testing.assert_array_equal(overlap, np.eye(len(part), dtype=bool))
    assert (lows >= low).all() and (highs <= high).all()
    volume = ((highs - lows + integer) / (np.subtract(high, low) + integer)).prod(1).sum()
    np.testing.assert_allclose(volume, 1, rtol=1e-4 if x.dtype == np.float32 else 1e-11)
    inside = ((x[:, None] >= lows) & (x[:, None] <= highs)).all(-1)
    assert (inside.sum(1) == 1).all()
    np.testing.assert_array_equal(inside.argmax(1), part.of_history)
    assert (np.asarray(part.probability) >= 0).all()
    np.testing.assert_allclose(np.asarray(part.probability).sum(), 1)


def stored(path):
    return bt.Optimizer.load(path).result().nfev


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def python(*arguments, **options):
    """Run Python in a new process, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **{"cwd": ROOT, **options}
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
