"""An engine with the user's side of it: domain, seeds and budget. Every entry point drives one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from basso_torch.drivers.inputs.arguments import memory_of
from basso_torch.drivers.inputs.domain import Domain, Points
from basso_torch.drivers.result import ENDINGS, History, Result, Subregions
from basso_torch.drivers.running.exclusive import Exclusive
from basso_torch.engine import Engine
from basso_torch.state.arrays import Array
from basso_torch.strategies.lasso_quadratic import LassoQuadratic
from basso_torch.strategies.variants import Variant
from basso_torch.strategies.zoom.settings import Zoom

_SHARE_ABOVE = 2**20  # Bytes. A finished run hands over larger buffers instead of copying them.


class Session:
    def __init__(self, domain: Domain, variant: Variant, seeds: Sequence[int], budget: Array) -> None:
        """`budget` is (runs,), with inf for none."""
        self.domain, self.seeds, self.budget = domain, list(seeds), budget
        self.resumed = False
        self.exclusive = Exclusive()
        with self.exclusive:
            self.engine = Engine(domain.space, variant, seeds)
        self.ledger = self.engine.runs.ledger

    def start_at(self, x0: Any) -> None:
        """Queue `x0`, (variables,) or (runs, variables), as the first point of each run."""
        domain, runs = self.domain, np.arange(len(self.seeds))
        points = domain.rows_of("x0", x0)
        if len(points) not in (1, len(runs)):
            raise ValueError(f"x0 has {len(points)} rows; pass one point{', or one for each run' * (len(runs) > 1)}.")
        points = np.broadcast_to(points, (len(runs), domain.variables))
        # As in SciPy, integer variables are rounded.
        inside = (points >= domain.low) & (points <= domain.high)
        points = np.where(domain.integer & inside, points.round().clip(*domain.usable), points)
        domain.check_inside("x0", points, runs)
        with self.exclusive:
            self.engine.start(runs, domain.inward(points, runs))
            self.engine.rounds += 1

    def remaining(self) -> Array:
        """Count the points that each run may still ask for; inf without a budget."""
        ledger = self.ledger
        left = np.maximum(self.budget - (ledger.told + ledger.pending), 0)
        return np.where(self.engine.runs.exhausted, np.minimum(left, ledger.queued), left)

    def ask(self, runs: Array, count: int | None) -> tuple[Array, Array, Points]:
        """Hand out equally many points for `runs`, but for those whose box turns out to be used up.

        Returns the runs served, their rows (runs, q), and the points (runs, q, variables). Planning ignores the
        budget, so that a run is the start of any run with a larger one.
        """
        with self.exclusive:
            self.engine.fill(runs, count)
            runs = runs[self.ledger.queued[runs] > 0]
            rows = np.zeros((0, 0), np.int64)
            if len(runs):
                available = min(np.minimum(self.ledger.queued, self.remaining())[runs].min(), count or np.inf)
                rows = self.ledger.hand_out(runs, int(available))
            return runs, rows, self.points(runs[:, None], rows)

    def tell(self, runs: Array, rows: Array, values: Array) -> None:
        """Record `values` for `rows`, both (runs, q)."""
        with self.exclusive:
            self.ledger.tell(runs.repeat(rows.shape[1]), rows.ravel(), values.ravel())

    def points(self, run: Array, rows: Array) -> Points:
        return self.domain.outward(self.ledger.at(run, rows), run)

    def natural_ending(self, run: int) -> str:
        ledger = self.ledger
        if self.engine.runs.exhausted[run] and not ledger.queued[run] + ledger.pending[run]:
            return "exhausted"
        return "budget" if ledger.told[run] >= self.budget[run] else "running"

    def result(self, run: int, ending: str, final: bool = False) -> Result:
        """Report on one run. With `final`, the state will not be used again."""
        with self.exclusive:
            state, ledger, domain = self.engine.runs, self.ledger, self.domain
            state.locate_new(np.array([run]))
            rows, boxes = ledger.history(run), state.partition.whole(run)

            def handed_over(points: torch.Tensor) -> Points:
                shared = final and len(self.seeds) == 1 and points.numel() * points.element_size() > _SHARE_ABOVE
                return domain.outward(points if shared else points.clone(), run)

            def beside_points(array: Array) -> Points:
                return array if domain.tensor_device is None else torch.from_numpy(array).to(domain.tensor_device)

            in_order = np.array_equal(rows, np.arange(len(rows)))
            x = handed_over(ledger.points[run, : len(rows)]) if in_order else self.points(np.array(run), rows)
            status, success, message = ENDINGS[ending]
            found = ledger.best.row[run] >= 0
            if found:
                best = self.points(np.array(run), np.array(ledger.best.row[run]))
            else:
                best = beside_points(np.full(domain.variables, np.nan, domain.usable[0].dtype))
                message += (
                    f" No finite value: all {len(rows)} evaluations failed." if len(rows) else " No evaluations yet."
                )
            return Result(
                message=message,
                success=bool(success and found),
                status=status,
                stopped_by=ending,
                fun=float(ledger.best.score[run]),
                x=best,
                nfev=len(rows),
                nfail=int(np.isinf(ledger.score[run, rows]).sum()),
                nit=int(self.engine.rounds[run]),
                seed=self.seeds[run],
                history=History(x, beside_points(ledger.value[run, rows])),
                partition=Subregions(
                    handed_over(boxes.low),
                    handed_over(boxes.high),
                    beside_points(state.partition.probability[run, : len(boxes.low)].copy()),
                    beside_points(ledger.subregion[run, rows]),
                    int(state.iteration[run]),
                ),
            )


def bytes_needed(variant: Variant, runs: int, dim: int, budget: float, dtype: torch.dtype = torch.float64) -> float:
    """Estimate the peak memory of a session."""
    point = dim * dtype.itemsize + 250  # The bookkeeping of a row, mostly its entry in the table of fingerprints.
    if isinstance(variant.proposal, Zoom):
        return runs * ((budget + dim) * point + 32 * dim * (dim + 100))  # A gradient is d points at once.
    scan = 4 * dim**2 * isinstance(variant.proposal, LassoQuadratic)
    return runs * 2.5 * budget * point + scan  # Two bounds for each subregion, and top-up points.


def check_memory(domain: Domain, variant: Variant, budget: float) -> None:
    runs, dim = len(domain.low), len(domain.searched)
    needed, available = bytes_needed(variant, runs, dim, budget, domain.dtype), memory_of(domain.device)
    if needed > available:
        raise MemoryError(
            f"{runs} run(s) with budget={budget:.0f} in {dim} dimensions need about {needed / 1e9:,.1f} GB of memory, "
            f"and {domain.device} has {available / 1e9:.1f} GB. Lower the budget, the dimension or the number of runs."
        )
