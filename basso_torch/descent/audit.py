"""Whether the derivatives agree with the values: docs/algorithm.md, "Checking the derivatives".

Every step compares the two for free, but a long one may miss for honest reasons. So steps only raise a suspicion, and
three probes on a short line settle it.
"""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Stateful, to_host, to_host_together
from basso_torch.core.noise import evident_noise
from basso_torch.core.protocols import Doubt
from basso_torch.core.runs import Runs
from basso_torch.subregions.descent.state import Descents, Told

LABEL = "gradient-check"
MEASURABLE = 1e-6  # A smaller share of a value may be the rounding of float32.
CLOSE = 0.1  # The share of the expected change by which the true one may miss it.
MISSES = 4  # So many steps that miss are suspect, if they are most of all.
BLANK = 8  # Points without a derivative. It is missing if there are so many more for each point that has one.
FIRST_CHECK, CHECK_GROWTH = 8, 8  # Probes may come after so many evaluations, and then ever more rarely.
# From the best point, in widths of the first region. They keep away from it, since it may be flat or on a kink.
LINE = 0.01 + np.array([0.0, 2e-4, 7e-4])
ALIKE = 0.2  # A wrong derivative misses at the same rate on both parts of the line, to within this share.
ERRATIC = 3.0  # Noise misses by so many times more than the derivatives expect.


def slopes(state: Descents, x: Tensor, told: Told) -> tuple[Tensor, ...]:
    """Return each output before a step and after it, and its derivatives along the step: (runs, subregions, 1 + m)."""
    step = (x - state.x)[..., None, :]
    return state.outputs, told.outputs, (state.jacobian * step).sum(-1), (told.jacobian * step).sum(-1)


class Audit(Stateful):
    """Arrays are (runs,), unless they say otherwise."""

    holds_rows = ("probes",)

    def __init__(self, state: Runs, moving: Tensor) -> None:
        space = state.space
        runs = space.runs
        self._state = state
        self._moving = moving
        self.valued = np.zeros(runs, np.int64)
        self.blank = np.zeros(runs, np.int64)  # Those of these points that had no derivative.
        self.steps = np.zeros((runs, 1 + space.constraints), np.int64)  # Since the last check, for each output,
        self.misses = np.zeros_like(self.steps)  # and those that missed.
        self.next_check = np.full(runs, FIRST_CHECK, np.int64)
        self.probes = np.full((runs, len(LINE)), -1, np.int64)
        self.jacobians = space.zeros(len(LINE), max(space.residuals, 1) + space.constraints, space.dim)
        self.silent = np.zeros((runs, space.dim), bool)  # If the probes move only variables without a derivative.
        self.wrong = np.full(runs, -1, np.int64)  # The output whose derivative is,
        self.factor = np.zeros(runs)  # and its true change over the expected one.
        self.noisy = np.zeros(runs, bool)

    def compare(self, stepped: Array, *evidence: Array) -> None:
        """Count the steps (runs, subregions) whose changes miss the mean of the slopes at their ends."""
        before, after, first, last = (each[..., : self.steps.shape[1]] for each in evidence)
        expected = (first + last) / 2
        size = np.maximum(np.abs(after - before), np.abs(expected))
        judged = stepped[..., None] & np.isfinite(size) & (size > MEASURABLE * np.abs(before))
        self.steps += judged.sum(1)
        self.misses += (judged & (np.abs(after - before - expected) > 2 * CLOSE * size)).sum(1)

    def receive(self, run: Array, rows: Array, jacobian: Tensor) -> None:
        """Count the first points that lack a derivative, and read the probes."""
        ledger = self._state.ledger
        tensor = self._state.space.tensor
        # Once some points have had one, a descent goes around those that have none.
        if (early := self.valued[run] - self.blank[run] < BLANK).any():
            early &= (ledger.source[run, rows] != ledger.source_number("told")) & np.isfinite(ledger.score[run, rows])
            blank = to_host((jacobian.isnan().any(1) & self._moving[tensor(run)]).any(1))
            self.valued += np.bincount(run[early], minlength=len(self.valued))
            self.blank += np.bincount(run[early & blank], minlength=len(self.valued))
        told, place = np.nonzero(rows[:, None] == self.probes[run])
        if len(told):
            self.jacobians = self.jacobians.index_put((tensor(run[told]), tensor(place)), jacobian[tensor(told)])
            runs = np.unique(run[told])
            if len(ready := runs[~np.isnan(ledger.score[runs[:, None], self.probes[runs]]).any(1)]):
                self._judge(ready)

    def plan(self, runs: Array) -> bool:
        """Probe where a variable has no derivative, and after that where most steps miss. Return if any run does."""
        state = self._state
        ledger = state.ledger
        due = (ledger.told[runs] >= self.next_check[runs]) & (ledger.best.row[runs] >= 0) & (self.probes[runs, 0] < 0)
        if not len(runs := runs[due & (self.wrong[runs] < 0) & ~self.noisy[runs]]):
            return False
        flat = (state.best_jacobian.at(runs, ledger.best.row[runs]) == 0).all(1) & self._moving[
            state.space.tensor(runs)
        ]
        self.silent[runs] = to_host(flat) & ~self.silent[runs].any(1, keepdims=True)
        silent = self.silent[runs].any(1)
        suspect = ((self.misses[runs] >= MISSES) & (2 * self.misses[runs] > self.steps[runs])).any(1)
        growth = np.where(suspect | to_host(flat.any(1)), CHECK_GROWTH, 2)
        self.next_check[runs[~silent]] = (ledger.told[runs] * growth)[~silent]
        if len(probing := runs[silent | suspect]):
            self._probe(probing)
        self.steps[runs[~silent]] = self.misses[runs[~silent]] = 0
        return len(probing) > 0

    def doubt(self, runs: Array) -> Doubt | None:
        """Return the first that there is among `runs`."""
        if (self.blank[runs] >= BLANK * (1 + self.valued[runs] - self.blank[runs])).any():
            return Doubt("missing")
        for run in runs[self.wrong[runs] >= 0]:
            if self.silent[run].any() and np.isinf(self.factor[run]):
                return Doubt("cut", variables=np.flatnonzero(self.silent[run]))
            return Doubt("wrong", int(self.wrong[run]), float(self.factor[run]))
        return None

    def stranded(self, run: int) -> bool:
        """Whether the best point was asked for and came without a derivative, so that no descent could leave it."""
        state = self._state
        best = state.ledger.best.row[run]
        if state.best_jacobian.row[run] != best or state.ledger.source[run, best] == state.ledger.source_number("told"):
            return False
        return bool(best >= 0) and bool((state.best_jacobian.jacobian[run].isnan() & self._moving[run]).any())

    def _probe(self, runs: Array) -> None:
        """The line has a random direction, so it shows a fault in any variable. It points away from near bounds."""
        state = self._state
        space = state.space
        index = space.tensor(runs)
        best = state.ledger.at(runs, state.ledger.best.row[runs])
        moved = space.tensor(self.silent[runs] | ~self.silent[runs].any(1, keepdims=True)) & self._moving[index]
        inward = torch.where(space.box[index].to_unit(best) < 0.5, 2.0, -2.0) * space.first_region.half_width[index]
        direction = state.uniform(runs, space.dim) * inward * moved
        points = space.box[index][:, None].snap(best[:, None] + space.tensor(LINE[:, None]) * direction[:, None])
        run = runs.repeat(len(LINE))
        rows = state.ledger.next_rows(run)
        source = state.ledger.source_number(LABEL)
        answers = state.plan(run, points.flatten(0, 1), lambda again: state.uniform_in(run[again], None), source)
        whole = (answers == rows).reshape(len(runs), -1).all(1, keepdims=True)
        self.probes[runs] = np.where(whole, rows.reshape(len(runs), -1), -1)

    def _judge(self, runs: Array) -> None:
        """Arrays are (runs, 2, outputs), for the two parts of the line."""
        space = self._state.space
        ledger = self._state.ledger
        cells = runs[:, None], self.probes[runs]
        jacobians = torch.where(self._moving[:, None, None], self.jacobians, 0.0)[space.tensor(runs)]
        steps = ledger.at(*cells).double().diff(dim=1)[:, :, None]
        first, last = to_host_together([(jacobians[:, :-1] * steps).sum(-1), (jacobians[:, 1:] * steps).sum(-1)])
        outputs = ledger.outputs(*cells)
        evident = evident_noise(self._state, runs, outputs[:, 0, 0])
        jumps = np.abs(np.diff(outputs[..., 0]))
        if count := space.residuals:
            # Residuals count as one output, in the direction in which they miss most.
            residuals = ledger.residuals[cells][..., :count]
            missed = np.diff(residuals, axis=1)[:, :1] - (first + last)[:, :1, :count] / 2
            outputs = np.concatenate([residuals, outputs[..., 1:]], -1)
            missed /= np.linalg.norm(missed, axis=-1, keepdims=True)
            outputs, first, last = (
                np.concatenate([(each[..., :count] * missed).sum(-1, keepdims=True), each[..., count:]], -1)
                for each in (outputs, first, last)
            )
        change = np.diff(outputs, axis=1)
        expected = (first + last) / 2
        miss = change - expected
        leeway = CLOSE * np.abs(expected) + np.abs(first - last) + MEASURABLE * np.abs(outputs[:, 1:])
        rates = miss / np.diff(LINE)[:, None]
        alike = np.abs(rates[:, 0] - rates[:, 1]) < ALIKE * np.abs(rates).max(1)
        wrong = alike & ((np.abs(miss) > leeway) & (change != 0)).all(1)
        erratic = (np.abs(miss) > ERRATIC * (np.abs(first) + np.abs(last)))[..., 0] & (jumps > evident[:, None] / 10)
        self.wrong[runs] = np.where(wrong.any(1), wrong.argmax(1), -1)
        self.factor[runs] = np.take_along_axis(change[:, 1] / expected[:, 1], self.wrong[runs, None], 1)[:, 0]
        self.noisy[runs] = ~wrong.any(1) & erratic.all(1) & (jumps.max(1) > evident)
        unclear = runs[(np.abs(miss) > leeway).any((1, 2))]
        self.next_check[unclear] = np.minimum(self.next_check[unclear], 1.5 * ledger.told[unclear])
        self.probes[runs] = -1
