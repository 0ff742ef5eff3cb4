"""Finding out which asked points the told ones are."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from basso_torch.drivers.running.session import Session
from basso_torch.state.arrays import Array, to_host
from basso_torch.state.ledger import ASKED, PLANNED, VOID

# A told point is a rounded copy of a pending one if every coordinate is within this share of the box's width, or of
# its own size. That covers float32, and text with six digits or with a few decimals.
_OF_WIDTH, _OF_SIZE = 1e-3, 1e-5


def record(session: Session, x: Array, y: Array) -> None:
    """Tell a single run `x` (q, variables) and `y` (q,). If a row is refused, nothing changes."""
    domain, ledger, state = session.domain, session.ledger, session.engine.runs
    run = np.zeros(len(x), np.int64)
    points = domain.inward(np.nan_to_num(x), run)
    known = ledger.find(run, points)
    rows = np.full(len(x), -1)
    if (known >= 0).any():
        first = np.unique(known, return_index=True)[1]
        open_ = first[(known[first] >= 0) & np.isin(ledger.status[0, known[first]], (PLANNED, ASKED))]
        rows[open_] = known[open_]

    others = np.flatnonzero(rows < 0)
    # A point told before is a replicate, unless rounding is known to merge close points.
    merging = len(others) and ((known < 0).any() or bool(to_host(state.rounding.any())))
    copies, originals, gap = (
        _rounded_copies(session, points, others, rows) if merging else (others[:0], others[:0], None)
    )

    with np.errstate(over="ignore"):
        slack = np.maximum(_OF_WIDTH * domain.high - _OF_WIDTH * domain.low, _OF_SIZE * np.abs(x))
        near = ((x >= domain.low - slack) & (x <= domain.high + slack) & np.isfinite(x)).all(1)
    asked = rows >= 0
    asked[copies] = True
    domain.check_inside("x", x, run, exempt=asked & near & ((x == x.round()) | ~domain.integer).all(1))

    if gap is not None:
        torch.maximum(state.rounding, gap, out=state.rounding)
        ledger.tell(run[copies], originals, y[copies], VOID)
    if len(others):
        rows[others] = session.engine.adopt(run[others], points[state.space.tensor(others)])
    ledger.tell(run, rows, y)


def _rounded_copies(session: Session, points: Tensor, among: Array, taken: Array) -> tuple[Array, Array, Tensor | None]:
    """Pair `points[among]` with pending rows. Returns both sides of the pairs, and their largest gaps, (1, d)."""
    space, ledger = session.domain.space, session.ledger
    # After a resume, points that were out are planned again.
    pending = np.setdiff1d(
        np.flatnonzero(np.isin(ledger.status[0], (PLANNED, ASKED) if session.resumed else ASKED)), taken
    )
    if not len(pending):
        return pending, pending, None
    told, asked = space.box.to_unit(points[space.tensor(among)]), space.box.to_unit(ledger.at(np.array(0), pending))
    # A pair that is far apart is no pair, so how far must not sway the others.
    distance = torch.cdist(told - asked[:1], asked - asked[:1]).clamp_max_(_OF_WIDTH * space.dim**0.5)
    left, right = linear_sum_assignment(to_host(distance.square_()))
    gap = (told[space.tensor(left)] - asked[space.tensor(right)]).abs_()
    size = torch.maximum(space.box.low.abs(), space.box.high.abs()) / 2
    allowed = (_OF_SIZE * size / space.box.half_width).clamp(_OF_WIDTH, 0.05)
    close = to_host((gap <= (allowed if space.box.integer is None else allowed * ~space.box.integer)).all(1))
    if not close.any():
        return pending[:0], pending[:0], None
    return among[left[close]], pending[right[close]], gap[space.tensor(np.flatnonzero(close))].amax(0, keepdim=True)
