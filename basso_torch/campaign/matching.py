"""Finding out which asked points the told ones are."""

from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from torch import Tensor

from basso_torch.arrays import Array, to_host
from basso_torch.campaign.evaluations import Evaluations
from basso_torch.core.columns import ASKED, PLANNED, TOLD, VOID
from basso_torch.core.outcome import Outcome
from basso_torch.inputs.points import count_points
from basso_torch.runtime.session import Session

# A told point is a rounded copy of a pending one if every coordinate is within this share of the box's width, or of
# its own size. That covers float32, and text with six digits or with a few decimals.
_OF_WIDTH, _OF_SIZE = 1e-3, 1e-5
# A round number may be further off: by up to half the largest of these steps, times a power of ten, that divides it.
_DIAL_STEPS = (1.0, 2.0, 2.5, 5.0)
_COARSEST = 0.125  # In widths of the box.
_WIDE = 32  # From so many points, a round is first compared as a whole, where it is.
_DENSE_PAIRS = 10**6  # So many are assigned exactly.
_NEIGHBOURS, _SKETCH = 8, 8  # Otherwise each point has so many candidates, which are found in so many dimensions.


def whole_round(session: Session, x: Any) -> Array | None:
    """Return the rows of `x` if it is exactly the oldest or the newest pending points, as they were handed out."""
    if not isinstance(x, np.ndarray | Tensor | dict) or (count := count_points(x)) < _WIDE:
        return None
    pending = np.flatnonzero(session.ledger.status[0] == ASKED)
    for rows in [pending[-count:], pending[:count]][: (len(pending) >= count) + (len(pending) > count)]:
        if _equal(x, session.points(np.array(0), rows)):
            return rows
    return None


def record_round(session: Session, rows: Array, outcome: Outcome) -> None:
    domain = session.domain
    state = session.engine.runs
    if state.rounding_grid.step.max(initial=-1) >= 0:
        some = to_host(session.ledger.at(np.array(0), rows[-_WIDE:]).double())
        state.rounding_grid.observe(np.where(domain.integer[domain.searched], np.nan, some), as_asked=True)
    session.record(0 * rows, rows, outcome)


def _equal(given: Any, asked: Any) -> bool:
    if type(given) is not type(asked):
        return False
    if isinstance(asked, dict):
        return given.keys() == asked.keys() and all(_equal(given[name], asked[name]) for name in asked)
    if isinstance(asked, Tensor):
        return given.device == asked.device and given.dtype == asked.dtype and torch.equal(given, asked)
    return asked.dtype == given.dtype != object and np.array_equal(given, asked)


def record(session: Session, told: Evaluations) -> int:
    """Tell a single run. Return how many rows that were not asked for repeat an earlier one, value and all.

    If a row is refused, nothing changes.
    """
    x = told.points
    outcome = told.outcome
    domain = session.domain
    ledger = session.ledger
    state = session.engine.runs
    run = np.zeros(len(x), np.int64)
    variables = domain.encode(x)
    points = domain.inward(np.nan_to_num(variables), run)
    known = ledger.find(run, points)
    rows = np.full(len(x), -1)
    if (known >= 0).any():
        first = np.unique(known, return_index=True)[1]
        open_ = first[(known[first] >= 0) & np.isin(ledger.status[0, known[first]], (PLANNED, ASKED))]
        rows[open_] = known[open_]

    # A point told before is a replicate, unless rounding is known to merge close points or replicates were asked for.
    others = np.flatnonzero(rows < 0)
    merging = (known < 0).any() or state.space.noisy or state.rounds_points()
    allowed = np.zeros(x.shape)
    allowed[others] = _allowed_gaps(session, x[others], variables[others])
    copies, originals, gaps = _rounded_copies(session, points, others[: len(x) * merging], rows, allowed)

    with np.errstate(over="ignore"):
        slack = np.maximum(2 * allowed * domain.half_widths, _OF_SIZE * np.abs(variables))
        near = ((variables >= domain.low - slack) & (variables <= domain.high + slack) & np.isfinite(variables)).all(1)
    asked = rows >= 0
    asked[copies] = True
    exempt = asked & near & ((variables == variables.round()) | ~domain.integer).all(1)
    domain.check_inside("x", x, run, exempt, told.labels)

    # A logarithm does not come back to the last bit, and a replicate has no gap at all.
    exact = gaps.max(1, initial=0.0) <= (0.0 if domain.layout is None else 8 * torch.finfo(domain.dtype).eps)
    rows[copies[exact]] = originals[exact]
    copies = copies[~exact]
    originals = originals[~exact]
    if len(copies):
        torch.maximum(state.rounding, state.space.tensor(gaps.max(0)), out=state.rounding)
        state.rounded[0] = True
        session.record(run[copies], originals, outcome[copies], VOID)
        ledger.spend(run[copies], originals)
    if len(others := np.flatnonzero(rows < 0)):
        rows[others] = session.engine.adopt(run[others], points[state.space.tensor(others)])
    if told.sources is not None:
        ledger.source[0, rows] = [ledger.source_number(name) for name in told.sources]
    if told.excused is not None:
        ledger.excused[0, rows] = told.excused
    if len(copies):
        for column in (ledger.source, ledger.round):
            column[0, rows[copies]] = column[0, originals]
        _excuse(session, rows[copies], originals, gaps[~exact])
    strangers = np.setdiff1d(others, copies)
    earlier = strangers[(known[strangers] >= 0) & (ledger.status[0, known[strangers]] == TOLD)]
    state.rounding_grid.observe(
        np.where(domain.integer, np.nan, variables)[:, domain.searched], as_asked=not len(others)
    )
    session.record(run, rows, outcome)
    state.answer_queued_repeats()
    if len(strangers):
        session.compare_replicates(ledger.find(run, points)[strangers], rows[strangers])
    return _repeats(session, known[earlier], rows[earlier])


def expect(session: Session, points: Tensor, source: str = "told") -> Array:
    """Mark `points` (q, d) as being evaluated, so that they are not asked for. Return their rows."""
    ledger = session.ledger
    run = np.zeros(len(points), np.int64)
    with session.exclusive:
        rows = ledger.find(run, points)
        status = np.where(rows < 0, VOID, ledger.status[0, rows]) if ledger.size[0] else np.full(len(rows), VOID)
        new = (status == VOID) | ((status != PLANNED) & session.goal.noisy)
        if new.any():
            rows[new] = session.engine.adopt(run[new], points[session.domain.space.tensor(np.flatnonzero(new))])
            ledger.source[0, rows[new]] = ledger.source_number(source)
        asked = rows[new | (status == PLANNED)]
        ledger.calls += 1
        ledger.status[0, asked] = ASKED
        ledger.offers[0, asked] = 1
        ledger.round[0, asked] = ledger.calls[0]
        ledger.queued -= (status == PLANNED).sum()
        ledger.pending += len(asked)
    return rows


def _repeats(session: Session, firsts: Array, rows: Array) -> int:
    """Count the `rows` that have the value of the first row of their point. Outcomes of 0 or 1 agree by chance."""
    before = session.ledger.score[0, firsts]
    again = session.ledger.score[0, rows]
    same = np.isfinite(again) & np.isclose(before, again, rtol=1e-9, atol=0)
    return int(same.sum()) if not session.goal.noisy or len(np.unique(again[same])) > 2 else 0


def _excuse(session: Session, copies: Array, originals: Array, gaps: Array) -> None:
    """A copy that lost only its last digits is as feasible as the point that was asked for."""
    ledger = session.ledger
    space = session.engine.runs.space
    if space.explicit is not None:
        region = space.first_region
        size = to_host(torch.maximum(region.half_low.abs(), region.half_high.abs()) / region.half_width)
        fine = copies[(gaps <= _OF_SIZE * size).all(1) & (ledger.explicit_violation[0, originals] <= space.tolerance)]
        explicit = space.explicit.violation(0 * fine, to_host(ledger.at(0 * fine, fine).double())) if len(fine) else 0.0
        ledger.excused[0, fine] = np.nan_to_num(explicit, posinf=0.0)


@np.errstate(all="ignore")
def _allowed_gaps(session: Session, x: Array, variables: Array) -> Array:
    """Return how far each coordinate of `x` may be from the one that it was rounded from, in first widths."""
    domain = session.domain
    half_width = domain.half_widths[0]
    size = np.abs([domain.low, domain.high] if domain.region is None else domain.region)[:, 0].max(0) / 2
    allowed = np.broadcast_to(np.nan_to_num(_OF_SIZE * size / half_width).clip(_OF_WIDTH, 0.05), x.shape)
    if domain.region is not None:  # A point may lie far beyond the first region.
        allowed = np.fmax(allowed, _OF_SIZE * np.abs(variables) / (2 * half_width))
    if (session.ledger.pending + session.ledger.queued)[0]:
        # The width of the box, in the user's units about each value.
        width = 2 * half_width * np.where(variables == x, 1.0, np.abs(x))
        for decade in range(3):
            for step in (10.0 ** (np.floor(np.log10(2 * _COARSEST * width)) - decade) * each for each in _DIAL_STEPS):
                fits = (np.abs(x / step - np.round(x / step)) < 1e-9) & (step <= 2 * _COARSEST * width)
                allowed = np.where(fits, np.maximum(allowed, 0.51 * step / width), allowed)
    return np.where(domain.integer, 0.0, allowed)


def _rounded_copies(
    session: Session, points: Tensor, among: Array, taken: Array, allowed: Array
) -> tuple[Array, Array, Array]:
    """Pair `points[among]` with pending rows. Returns both sides of the pairs, and their gaps, (pairs, d)."""
    space = session.domain.space
    ledger = session.ledger
    # After a resume, points that were out are planned again.
    out = np.isin(ledger.status[0, : ledger.size[0] * (len(among) > 0)], (PLANNED, ASKED) if session.resumed else ASKED)
    if not len(pending := np.setdiff1d(np.flatnonzero(out), taken)):
        return pending, pending, np.zeros((0, space.dim))
    allowed = allowed[among][:, session.domain.searched]
    told = space.first_region.to_unit(points[space.tensor(among)])
    asked = space.first_region.to_unit(ledger.at(np.array(0), pending))
    # A pair that is far apart is no pair, so how far must not sway the others.
    far = max(np.linalg.norm(allowed, axis=1).max(), _OF_WIDTH)
    if len(told) * len(asked) <= _DENSE_PAIRS:
        distance = to_host(torch.cdist(told - asked[:1], asked - asked[:1]))
        left, right = linear_sum_assignment(np.minimum(distance, far) ** 2)
    else:
        left, right = _nearest_pairs(to_host(told), to_host(asked))
    gaps = to_host((told[space.tensor(left)] - asked[space.tensor(right)]).abs_())
    close = (gaps <= allowed[left]).all(1)
    return among[left[close]], pending[right[close]], gaps[close]


def _nearest_pairs(told: Array, asked: Array) -> tuple[Array, Array]:
    """Pair points greedily, the closest first. A random projection keeps the search for neighbours quick."""
    sketch = np.random.default_rng(0).normal(size=(told.shape[1], _SKETCH))
    distance, nearest = KDTree(asked @ sketch).query(told @ sketch, range(1, min(_NEIGHBOURS, len(asked)) + 1), eps=1)
    pairs: dict[int, int] = {}
    taken = set()
    for left, place in zip(*np.unravel_index(distance.argsort(None, kind="stable"), distance.shape), strict=True):
        if left not in pairs and (right := nearest[left, place]) not in taken:
            pairs[left] = right
            taken.add(right)
    return np.array(list(pairs)), np.array(list(pairs.values()))
