"""An Optimizer beside a plain list of rows, through requests, rounded tells, corrections, exports and checkpoints.

`BASSO_EXAMPLES=2000 pytest tests/campaign/test_against_a_list.py` makes a long run, with new random steps.
"""

import io
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import basso_torch as bt

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The values keep rising|The objective looks noisy")]

CATALOGUE = np.random.default_rng(0).uniform(0, 4, (40, 3))
START = (1.0, 2.0, 3.0)
PATIENCE = 25
BOXES = {"box": [(0, 4)] * 3, "half open": [(0, None)] * 3, "none": None}


@dataclass
class Row:
    x: tuple
    y: float
    round: int
    withdrawn: bool = False


def objective(x):
    return float(np.abs(np.subtract(x, 1.3)).sum() + np.sin(5 * x[0]))


def gradient(x):
    return np.sign(np.subtract(x, 1.3)) + np.array([5 * np.cos(5 * x[0]), 0, 0])


class Campaign(RuleBasedStateMachine):
    @initialize(
        search=st.sampled_from(["fast", "fast", "auto", "jac"]),
        box=st.sampled_from(list(BOXES)),
        keep=st.sampled_from([None, 12]),
        patience=st.sampled_from([None, PATIENCE]),
        seed=st.integers(0, 99),
    )
    def create(self, search, box, keep, patience, seed):
        self.jac = search == "jac"
        self.keep, self.patience = keep, patience
        options = {"jac": self.jac, "keep": keep, "patience": patience, "seed": seed, "x0": START}
        self.optimizer = bt.Optimizer(BOXES[box], "auto" if self.jac else search, **options)
        self.folder = tempfile.TemporaryDirectory()
        self.rows, self.pending, self.offered = [], {}, set()
        self.rounds = self.cycles = 0
        self.started = False

    def teardown(self):
        if hasattr(self, "folder"):
            self.folder.cleanup()

    def derivatives(self, points):
        return {"jac": [gradient(x) for x in points]} if self.jac else {}

    def handed_out(self, points, count, exactly):
        assert len(points) == count or self.optimizer.done or (not exactly and len(points) < count)
        self.rounds += len(points) > 0
        for x in map(tuple, points):
            assert x not in self.pending
            assert self.keep or all(x != row.x or row.withdrawn for row in self.rows)
            self.pending[x] = self.rounds

    def held(self):
        return [int(number) for number in self.optimizer.result().history.evaluation]

    def export(self):
        text = self.optimizer.result().history.to_pandas().to_csv()
        return pd.read_csv(io.StringIO(text))

    @rule(count=st.integers(1, 12))
    def ask(self, count):
        again = self.optimizer._session.ledger.queued[0] and self.pending
        points = self.optimizer.ask(count)
        for x in map(tuple, points[self.optimizer.offered_again]):
            assert again and self.pending.pop(x)
        if len(points) and not self.started:
            assert START in map(tuple, points)
            self.started = True
        self.handed_out(points, count, exactly=True)

    @precondition(lambda self: not self.jac)
    @rule(count=st.integers(1, 5))
    def ask_fixed(self, count):
        points = self.optimizer.ask(count, fixed={1: 0.25})
        assert (points[:, 1] == 0.25).all()
        self.handed_out(points, count, exactly=True)

    @precondition(lambda self: not self.jac)
    @rule(count=st.integers(1, 5))
    def ask_among(self, count):
        points = self.optimizer.ask(count, among=CATALOGUE)
        assert not self.offered & set(map(tuple, points))
        self.handed_out(points, count, exactly=len(self.offered) + count <= len(CATALOGUE))
        self.offered |= set(map(tuple, points))

    @precondition(lambda self: self.pending)
    @rule(random=st.randoms(), share=st.sampled_from([0.5, 1.0]), rounded=st.booleans(), failing=st.booleans())
    def tell(self, random, share, rounded, failing):
        asked = random.sample(list(self.pending), max(1, int(share * len(self.pending))))
        # Points that are nearly equal could not be told apart once they are rounded.
        known = np.array([*self.pending, *(row.x for row in self.rows)])
        rounded = rounded and all((np.abs(known - x).max(1) < 0.01).sum() == 1 for x in asked)
        points = [tuple(np.round(x, 4)) for x in asked] if rounded else asked
        values = [np.nan if failing and place % 3 == 2 else objective(x) for place, x in enumerate(points)]
        self.optimizer.tell(points, values, **self.derivatives(points))
        self.rows += [Row(x, y, self.pending.pop(old)) for x, y, old in zip(points, values, asked, strict=True)]

    @precondition(lambda self: self.pending)
    @rule(random=st.randoms())
    def withdraw_pending(self, random):
        x = random.choice(list(self.pending))
        self.optimizer.withdraw([x])
        self.rows.append(Row(x, np.nan, self.pending.pop(x), withdrawn=True))
        self.offered.discard(x)

    @precondition(lambda self: self.rows)
    @rule(random=st.randoms(), decimals=st.sampled_from([None, 3, 6]), value=st.none() | st.floats(-9, 9, width=16))
    def correct(self, random, decimals, value):
        """A correction changes its own row or, if it is refused, nothing."""
        row = self.rows[random.choice(self.held()) - 1]
        x = row.x if decimals is None else tuple(np.round(row.x, decimals))
        known = [*self.pending, *(other.x for other in self.rows)]
        if row.withdrawn or known.count(row.x) > 1 or (x != row.x and (x in known or short(x))):
            return
        try:
            if value is None:
                self.optimizer.withdraw([x])
                row.withdrawn = True
                self.offered.discard(row.x)
            else:
                self.optimizer.tell([x], [value], replace=True, **self.derivatives([x]))
                row.y = row.y if np.isclose(row.y, value, rtol=1e-11, atol=0) else value
        except ValueError as error:
            assert "to its digits it could be" in str(error)
            assert (np.abs(np.subtract(known, x)).max(1) < 0.1).sum() > 1

    @precondition(lambda self: self.rows)
    @rule(random=st.randoms(), edit=st.sampled_from([None, "value", "mark"]))
    def tell_the_export_back(self, random, edit):
        table = self.export()
        place = random.randrange(len(table))
        row = self.rows[table.evaluation[place] - 1]
        if edit == "value":
            row.y = table.loc[place, "y"] = random.uniform(-9, 9)
        if (
            edit == "mark"
            and np.isfinite(row.y)
            and [*self.pending, *(other.x for other in self.rows)].count(row.x) == 1
        ):
            table["withdrawn"] = table.get("withdrawn", False)
            row.withdrawn = table.loc[place, "withdrawn"] = not row.withdrawn
            self.offered.discard(row.x)
        self.optimizer.tell(table, replace=True)

    @rule()
    def save_and_load(self):
        before = self.optimizer.result(), self.optimizer.done
        self.optimizer.save(path := Path(self.folder.name) / "run")
        self.optimizer = bt.Optimizer.load(path)
        after = self.optimizer.result()
        assert self.optimizer.done == before[1]
        assert (after.nit, after.stopped_by) == (before[0].nit, before[0].stopped_by)
        if self.pending and not self.optimizer.done:
            points = self.optimizer.ask(len(self.pending) + 1)
            for x in map(tuple, points[self.optimizer.offered_again]):
                del self.pending[x]
            self.started |= START in map(tuple, points)
            self.handed_out(points, len(points), exactly=True)

    @invariant()
    def they_agree(self):
        result = self.optimizer.result()
        history = result.history
        live = [row for row in self.rows if not row.withdrawn]
        assert (result.nfev, result.nfail) == (len(live), sum(np.isnan(row.y) for row in live))
        assert set(map(tuple, self.optimizer.pending)) == set(self.pending)
        if self.keep is None:
            assert history.evaluation.tolist() == list(range(1, len(self.rows) + 1))
            assert result.trace is None or len(result.trace) >= self.cycles
            self.cycles = len(result.trace or ())
        rows = [self.rows[number - 1] for number in history.evaluation]
        # A point that differs from a pending one only as a trip through text could make it is stored as that one.
        np.testing.assert_allclose(history.x.ravel(), np.ravel([row.x for row in rows]), rtol=1e-11)
        np.testing.assert_array_equal(history.y, [row.y for row in rows])
        assert history.round.tolist() == [row.round for row in rows]
        assert [row.withdrawn for row in rows] == list(
            [False] * len(rows) if history.withdrawn is None else history.withdrawn
        )

        # With `keep`, the next best may have been dropped before the best was corrected.
        lost = self.optimizer._session.ledger.dropped[0, 0]
        candidates = [row for row in (rows if lost else live) if np.isfinite(row.y) and not row.withdrawn]
        assert result.fun == min((row.y for row in candidates), default=np.inf)
        lowest = [row.x for row in candidates if row.y == result.fun]
        assert not candidates or np.isclose(result.x, lowest, rtol=1e-11, atol=0).all(1).any()
        if result.stopped_by == "converged":
            since = [row.y for row in live].index(result.fun) + 1
            assert self.patience and len(live) - since >= PATIENCE


def short(x):
    """A value of one or two digits is taken for a setting of its own beside another that was typed."""
    return any(float(f"{value:.2g}") == value for value in x)


EXAMPLES = int(os.environ.get("BASSO_EXAMPLES", 0))
TestCampaign = Campaign.TestCase
TestCampaign.settings = settings(
    max_examples=EXAMPLES or 25,
    stateful_step_count=40,
    deadline=None,
    derandomize=not EXAMPLES,
    database=None,
    phases=[Phase.generate],
)
