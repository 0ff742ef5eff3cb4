"""Ask, tell, fail, save and load in any order, beside a twin that is never saved."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import basso_torch as bt
from tests.helpers import ALL, assert_partition_is_sound, bowl

pytestmark = pytest.mark.slow

LOW, HIGH = np.array([0.0, -2.0, 0.0]), np.array([3.0, 2.0, 4.0])


class AskAndTell(RuleBasedStateMachine):
    @initialize(
        variant=st.sampled_from(["auto", "fast"] * 3 + ALL[1:5] + ALL[8:]),
        integer=st.sampled_from([(0, 0, 0), (1, 0, 1), (1, 1, 1)]),
        seed=st.integers(0, 99),
    )
    def create(self, variant, integer, seed):
        self.optimizer, self.twin = (
            bt.Optimizer(np.stack([LOW, HIGH], 1), variant, seed=seed, integrality=integer) for _ in range(2)
        )
        self.integer, self.folder = np.array(integer, bool), tempfile.TemporaryDirectory()
        self.pending, self.told, self.values = [], [], []

    def teardown(self):
        if hasattr(self, "folder"):
            self.folder.cleanup()

    def record(self, points, values):
        for optimizer in (self.optimizer, self.twin):
            optimizer.tell(points, values)
        self.told += points
        self.values += values
        self.pending = [point for point in self.pending if point not in points]

    @rule(count=st.none() | st.integers(1, 30))
    def ask(self, count):
        points = self.optimizer.ask(count)
        np.testing.assert_array_equal(points, self.twin.ask(count))
        assert len(points) == (count or max(len(points), 1)) or self.optimizer.done
        assert ((points >= LOW) & (points <= HIGH)).all() and not (points[:, self.integer] % 1).any()
        for point in map(tuple, points):
            assert point not in self.pending + self.told
            self.pending.append(point)

    @precondition(lambda self: self.pending)
    @rule(
        random=st.randoms(),
        share=st.sampled_from([0.3, 1.0, 1.0]),
        failure=st.sampled_from([None, None, np.nan, np.inf, 1e20]),
    )
    def tell(self, random, share, failure):
        points = random.sample(self.pending, max(1, int(share * len(self.pending))))
        self.record(
            points, [bowl(np.array(p)) if failure is None or index % 2 else failure for index, p in enumerate(points)]
        )

    @rule(point=st.tuples(st.integers(0, 3), st.integers(-2, 2), st.integers(0, 4)))
    def tell_unasked(self, point):
        # A whole number within half a unit of a pending point would be taken for its rounded copy.
        if all(other == point or np.abs(np.subtract(other, point)).max() > 0.6 for other in self.pending):
            self.record([point], [dict(zip(self.told, self.values, strict=True)).get(point, bowl(np.array(point)))])

    @rule()
    def save_and_load(self):
        self.optimizer.save(path := Path(self.folder.name) / "run")
        self.optimizer = bt.Optimizer.load(path)
        if self.pending:
            assert list(map(tuple, self.optimizer.ask(len(self.pending)))) == self.pending

    @invariant()
    def the_result_is_what_was_told(self):
        result = self.optimizer.result()
        assert list(map(tuple, result.history.x)) == self.told
        np.testing.assert_array_equal(result.history.y, self.values)
        assert result.fun == min(filter(np.isfinite, self.values), default=np.inf)
        assert_partition_is_sound(result, LOW, HIGH, self.integer)


def test_a_used_up_box_opens_with_every_pending_point_in_its_place(tmp_path):
    for seed in range(10):
        optimizer = bt.Optimizer([(0, 3)] * 2, "Aa", seed=seed, integrality=True)
        optimizer.tell(x := optimizer.ask(6), bowl(x))
        pending = optimizer.ask(40)
        optimizer.save(tmp_path / "run")
        optimizer = bt.Optimizer.load(tmp_path / "run")
        optimizer.tell(pending, bowl(pending))
        assert optimizer.done and optimizer.result().nfev == 16


TestAskAndTell = AskAndTell.TestCase
TestAskAndTell.settings = settings(
    max_examples=20, stateful_step_count=40, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)
