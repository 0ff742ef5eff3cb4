"""The size of a start is only a guess of its scale. Probes let the objective correct it: docs/algorithm.md, "Scales".

Each pass moves each group of variables by one and by two widths, until the objective bends along it. A run first sizes
the variables that it cannot widen by itself: those that start near 0 and, under noise, all. When it stalls, it sizes
those along which the objective does not bend, and then tries the whole of a finite box.
"""

from typing import NamedTuple

import numpy as np
import torch

from basso_torch.arrays import Array, Stateful, to_host
from basso_torch.core.region import USUAL
from basso_torch.core.runs import Runs

SOURCE = "scale"
GROUPS = 8  # More variables than this share their probes with those of about their size.
SMALL = 0.03  # A guess below this share of that for a start at 0 may be small by chance.
ALIKE = 4.0  # The ratio of sizes that count as the same.
PASSES = 12  # From 1e-15, five reach 1.
STRAIGHT = 30.0  # A vertex that is more widths away lies at the edge of the first region, or beyond it.
AIM = 10.0  # The next width puts it so many away.
FAINT = 30.0  # A group that bends the objective so many times less than another is too narrow.
LEAP = 1e3  # The most that a width grows in one pass. Three values say little of what lies further.
BRACKET = 10.0  # A search soon corrects a scale that is known to within this factor.
FURTHEST = 1e6  # The widest probe of an open side, over the larger of its guess and 1.
DIGITS = 1e-6  # Of a value. A bend that is less may be the rounding of a simulator in float32.
REPLICATES, NOISE_LEVELS = 6, 8.0  # Under noise. A second difference has 2.3 times the noise of a value.
FIRST_WAIT, MOST_FAR = 2, 16  # Sweeps without a gain before the whole box is first tried, and with how many points.


class Verdict(NamedTuple):
    """Arrays are (runs, groups), and widths are multiples of the unit."""

    open: Array  # It needs another probe,
    width: Array  # of this width. Otherwise this is its scale.


class Scales(Stateful):
    """Arrays are (runs, groups, passes, ...), unless noted. Widths are multiples of `unit`."""

    holds_rows = ("rows", "bases")

    def __init__(self, state: Runs) -> None:
        space = state.space
        self._state = state
        runs = space.runs
        confined = space.region is not None
        shape = runs, (1 + GROUPS) * confined, PASSES
        self.guessed = np.zeros((runs, space.dim * confined), bool)  # The user gave these variables no `sigma0`.
        self.group = np.full(self.guessed.shape, -1)  # Of each variable, or -1. The last is the others' measure.
        self.unit = np.ones(self.guessed.shape)  # The first step of each.
        self.stalled = np.zeros(runs, bool)  # It has stalled before,
        self.resized = np.zeros(runs, bool)  # and has sized its variables in this stall.
        self.widths = np.full(shape, np.nan)
        outputs = space.objectives + space.constraints
        self.distances = np.full((*shape, outputs), np.nan)  # To the vertex, in widths. NaN where nothing changed.
        self.bends = np.zeros((*shape, outputs))  # Second differences, for each variable of the group. inf: it failed.
        self.levels = np.zeros((runs, outputs))  # The sizes of the outputs at the start,
        self.noise = np.zeros((runs, outputs))  # and their standard deviations.
        self.passes = np.zeros(runs, np.int64)
        self.rows = np.full((runs, 2 * shape[1]), -1, np.int64)  # The points that are out,
        self.bases = np.full((runs, 1 + REPLICATES), -1, np.int64)  # and the one that they left, with its replicates.
        self.tried_at = np.zeros(runs, np.int64)  # When the whole box was last tried,
        self.tries = np.zeros(runs, np.int64)  # and how often it has been.
        if confined and space.guessed is not None:
            self.guessed = space.guessed.copy()
            small = self._guess < SMALL * (2 * USUAL * to_host(space.box.half_width)).clip(max=1)
            self._begin(np.arange(runs), small | space.noisy)

    def learn(self, runs: Array) -> tuple[Array, Array]:
        """Take in the probes that have come back. Return the runs whose spreads were wrong, and the right ones."""
        ledger = self._state.ledger
        rows = np.hstack([self.rows[runs], self.bases[runs]])
        waiting = (np.isnan(ledger.score[runs[:, None], rows.clip(0)]) & (rows >= 0)).any(1)
        runs = runs[(self.bases[runs, 0] >= 0) & ~waiting]
        spread = self._guess[runs]
        sizing = self._sizing(runs)
        if sizing.any():
            spread[sizing] = self._measure(runs[sizing])
        if not sizing.all():
            spread[~sizing] = self._compare(runs[~sizing])
        self.drop(runs)
        changed = (spread != self._guess[runs]).any(1)
        return runs[changed], spread[changed]

    def plan(self, runs: Array, held: Array | bool = False) -> None:
        """Queue the probes that are due. They leave the `held` variables (d,) as they are at the best point."""
        ledger = self._state.ledger
        space = self._state.space
        runs = runs[(ledger.best.row[runs] >= 0) & (self.bases[runs, 0] < 0)]
        since = np.maximum(ledger.turn[runs, ledger.best.row[runs]], self.tried_at[runs])
        stalled = ledger.told[runs] - since > FIRST_WAIT * 2.0 ** self.tries[runs] * (space.dim + 4)
        if len(first := runs[stalled & ~self.resized[runs] & ~self._sizing(runs)]):
            self.stalled[first] = self.resized[first] = True
            self._begin(first, not space.noisy)
        self.group[runs] = np.where(held, -1, self.group[runs])
        sizing = self._sizing(runs)
        if sizing.any():
            self._probe(runs[sizing])
        if (stalled & ~sizing).any():
            self._look_afar(runs[stalled & ~sizing], held)

    def drop(self, runs: Array) -> None:
        """Stop waiting for the probes that are out."""
        self.rows[runs] = self.bases[runs] = -1

    @property
    def _guess(self) -> Array:
        assert self._state.space.spread is not None
        return self._state.space.spread

    def _begin(self, runs: Array, doubted: Array | bool) -> None:
        """Size those of the `doubted` variables (runs, d) that have a guessed scale in a huge range."""
        space = self._state.space
        doubted = doubted & self.guessed[runs] & to_host(space.first_region.half_width < space.box.half_width)[runs]
        if space.logarithmic is not None:  # Its steps are factors already.
            doubted &= ~space.logarithmic
        for run, own in zip(runs[doubted.any(1)], doubted[doubted.any(1)], strict=True):
            self.group[run], self.unit[run] = _grouped(own, self._guess[run])
        if space.choices is not None:
            self.group[:, space.choices] = -1
        self.widths[runs] = np.nan
        self.passes[runs] = 0

    def _sizing(self, runs: Array) -> Array:
        return np.asarray(((self.group[runs] >= 0) & (self.group[runs] < GROUPS)).any(1))

    def _probe(self, runs: Array) -> None:
        state = self._state
        space = state.space
        verdict = self._verdict(runs)
        self.widths[runs, :, self.passes[runs]] = np.where(verdict.open, verdict.width, np.nan)
        self.bases[runs, 0] = state.ledger.best.row[runs]
        if not verdict.open.any():  # What was still in doubt is held now.
            return
        local, group = verdict.open.nonzero()
        run = runs[local]
        box = space.box[space.tensor(run)]
        base = state.ledger.at(run, self.bases[run, 0])
        step = space.tensor(self.unit[run] * (self.group[run] == group[:, None]) * verdict.width[local, group, None])
        if box.integer is not None:
            step = torch.where(box.integer, step.ceil(), step)
        # Away from 0, where many objectives have a pole or an edge, unless a bound is in the way.
        step = torch.where(base < 0, -step, step)
        step = torch.where((base + 2 * step > box.high) | (base + 2 * step < box.low), -step, step)
        points = torch.stack([box.snap(base + step), box.snap(base + 2 * step)], 1).flatten(0, 1)
        self.rows[run[:, None], 2 * group[:, None] + np.arange(2)] = self._queue(run.repeat(2), points).reshape(-1, 2)
        if space.noisy and len(first := runs[self.passes[runs] == 0]):
            run = first.repeat(REPLICATES)
            self.bases[first, 1:] = self._queue(run, state.ledger.at(run, self.bases[run, 0])).reshape(-1, REPLICATES)

    @np.errstate(all="ignore")
    def _measure(self, runs: Array) -> Array:
        """Note how the outputs bent. Return the spreads (runs, d), which change only once all groups are settled."""
        space = self._state.space
        groups = self.widths.shape[1]
        base = self._outputs(runs, self.bases[runs, :1])
        if space.noisy and len(first := runs[self.passes[runs] == 0]):
            replicates = np.ma.masked_invalid(self._outputs(first, self.bases[first, 1:]))
            self.noise[first] = replicates.std(1, ddof=1).filled(0.0)
        self.levels[runs] = np.abs(base[:, 0])
        rises = self._outputs(runs, self.rows[runs, : 2 * groups]) - base
        near = rises[:, ::2]
        far = rises[:, 1::2]
        floor = (16 * torch.finfo(space.box.low.dtype).eps * self.levels[runs] + NOISE_LEVELS * self.noise[runs])[
            :, None
        ]
        bend = np.abs(far - 2 * near)
        bend = np.where(np.isfinite(bend), bend * (bend > floor), np.inf)
        # The slopes of n variables partly cancel, and their curvatures add up.
        count = self._members(runs).sum(2, keepdims=True).clip(1)
        distance = np.abs(far) / (2 * np.maximum(bend, floor / (2 * STRAIGHT))) * count**0.5
        seen = np.maximum(np.abs(near), np.abs(far)) > floor
        self.distances[runs, :, self.passes[runs]] = np.where(seen, distance, np.nan)
        self.bends[runs, :, self.passes[runs]] = bend / count
        self.passes[runs] += 1

        verdict = self._verdict(runs)
        settled = ~np.any(verdict.open, axis=1, keepdims=True)
        factors = np.take_along_axis(verdict.width, self.group[runs].clip(0), 1)
        spread = np.where(
            settled & (self.group[runs] >= 0) & ((factors > 1) | ~self.stalled[runs, None]),
            factors * self.unit[runs],
            self._guess[runs],
        )
        self.group[runs[settled[:, 0]]] = -1
        return spread

    @np.errstate(all="ignore")
    def _verdict(self, runs: Array) -> Verdict:
        """Judge all probes so far anew, since one group's bend is the measure of another's."""
        widths = self.widths[runs]
        distances = self.distances[runs]
        bends = self.bends[runs]
        made = ~np.isnan(widths)
        seen = ~np.isnan(distances)
        failed = np.isinf(bends).any(-1)
        # A wider probe that passed its vertex may have gone far too far, so its bend is no measure.
        sound = ((widths <= 1)[..., None] | (distances > 2)) & (made & ~failed)[..., None]
        strongest = np.where(sound, bends, 0.0).max((1, 2))
        levels = self.levels[runs]
        strength = bends / strongest.clip(DIGITS * levels, np.maximum(levels, FAINT * self.noise[runs]))[:, None, None]
        strength = np.where(bends > 0, strength, np.nan)

        wide = (widths > 1) & (failed | (bends > FAINT * np.maximum(strongest, DIGITS * levels)[:, None, None]).any(-1))
        straight = (distances > STRAIGHT) | (bends == 0)
        growth = np.fmax(distances / AIM * straight, strength**-0.5 * (FAINT * strength < 1))
        growth = np.where(seen, growth, np.inf).min(-1)
        narrow = made & ~wide & ~failed & (growth > 1)
        # Equal bends make a bowl round.
        evened = widths * np.nan_to_num(np.fmax.reduce(strength, -1) ** -0.5).clip(1, FAINT**0.5)
        right = np.where(made & ~wide & ~narrow, evened, np.inf).min(-1)

        high = np.where(wide, widths, np.inf).min(-1)
        narrow &= widths < high[..., None]
        last = np.where(narrow, widths, 0.0).argmax(-1)[..., None]
        bent = np.where(narrow, np.fmax.reduce(np.where(straight, np.nan, strength), -1), np.nan)
        low, growth, last_bend = (np.take_along_axis(each, last, -1)[..., 0] for each in (widths, growth, bent))
        levelled = last_bend < 2 * np.fmax.reduce(np.where(widths < low[..., None], bent, np.nan), -1)
        # On a plateau, only the wider of two probes changes anything.
        blind = ~np.take_along_axis(seen.any(-1), last, -1)[..., 0] & ~failed.any(-1)
        between = np.sqrt(low * high)
        ceiling, resting = self._limits(runs)
        spent = (low >= ceiling) | (self.passes[runs, None] == PASSES)
        trusted = (np.arange(1 + GROUPS) == GROUPS) | self.stalled[runs, None] & (seen & ~straight)[:, :, 0].any(-1)
        cases = {
            "no variable": (~self._members(runs).any(2), False, 1.0),
            "first probe": (~made.any(-1), True, 1.0),
            "not in doubt": (trusted, False, 1.0),
            "found": (np.isfinite(right), False, right),
            "bracketed": (np.isfinite(high) & ((high <= BRACKET * low) | spent), False, np.where(blind, high, between)),
            "overshot": (np.isfinite(high), True, between),
            "faint at any width": (levelled, False, np.where(np.isnan(bent), np.inf, widths).min(-1)),
            "as wide as it may be": (spent, False, np.where(np.isnan(last_bend), resting, low)),
        }
        conditions, opens, results = zip(*cases.values(), strict=True)
        wider = np.minimum(low * growth.clip(3, LEAP), ceiling)
        return Verdict(np.select(conditions, opens, True), np.select(conditions, results, wider))

    def _limits(self, runs: Array) -> tuple[Array, Array]:
        """Return the widest probe of each group, and its width if no scale shows."""
        space = self._state.space
        unit = self.unit[runs]
        usual = 2 * USUAL * to_host(space.box.half_width)[runs]
        # Without noise a search soon travels on from the others' scale, or else from that of a start at 0.
        others = np.where(self.group[runs] == GROUPS, unit, 0.0).max(1, keepdims=True)
        resting = np.minimum(np.where(others > SMALL, others, 1.0), usual).clip(max=1)
        furthest = np.where(space.finite[runs], usual, FURTHEST * unit.clip(1))
        limits = np.stack([np.where(self.stalled[runs, None] | space.noisy, furthest, resting), resting]) / unit
        ceiling, resting = np.where(self._members(runs), limits[:, :, None], np.inf).min(-1).clip(1)
        return ceiling, np.where(self.stalled[runs, None], 1.0, resting)

    def _look_afar(self, runs: Array, held: Array | bool) -> None:
        """A finite box is the user's statement of where to look, so try uniform points in all of it."""
        state = self._state
        space = state.space
        self.tried_at[runs] = state.ledger.told[runs]
        self.tries[runs] += 1
        self.resized[runs] = False
        free = self.guessed[runs] & space.finite[runs] & np.logical_not(held)
        beyond = (free & to_host(space.first_region.half_width < space.box.half_width)[runs]).any(1)
        if not len(runs := runs[beyond]):
            return
        count = min(space.dim + 4, MOST_FAR)
        self.bases[runs, 0] = state.ledger.best.row[runs]
        run = runs.repeat(count)
        drawn = space.box[space.tensor(run)].from_unit(state.uniform(run, space.dim))
        points = torch.where(
            space.tensor(free[beyond].repeat(count, 0)), drawn, state.ledger.at(run, self.bases[run, 0])
        )
        self.rows[runs, :count] = self._queue(run, points).reshape(-1, count)

    def _compare(self, runs: Array) -> Array:
        """Return the spreads (runs, d): those of the whole box, where a point from afar is clearly the best."""
        ledger = self._state.ledger
        space = self._state.space
        best = ledger.best.row[runs]
        gain = ledger.score[runs, self.bases[runs, 0]] - ledger.score[runs, best]
        won = (self.rows[runs] == best[:, None]).any(1) & ((gain > 2 * self.noise[runs, 0]) | (not space.noisy))
        usual = 2 * USUAL * to_host(space.box.half_width)[runs]
        return np.where(won[:, None] & self.guessed[runs] & space.finite[runs], usual, self._guess[runs])

    def _members(self, runs: Array) -> Array:
        """Mark the variables of each group, (runs, groups, d)."""
        return np.asarray(self.group[runs, None] == np.arange(self.widths.shape[1])[:, None])

    def _outputs(self, runs: Array, rows: Array) -> Array:
        """Return the objectives and the constraints of `rows` (runs, q), as (runs, q, outputs)."""
        ledger = self._state.ledger
        values = ledger.value[runs[:, None], rows.clip(0)].reshape(*rows.shape, -1)
        return np.concatenate([values, ledger.outputs(runs[:, None], rows.clip(0))[..., 1:]], -1)

    def _queue(self, run: Array, points: torch.Tensor) -> Array:
        state = self._state
        return state.plan(
            run, points, lambda again: state.uniform_in(run[again], None), state.ledger.source_number(SOURCE)
        )


def _grouped(doubted: Array, guess: Array) -> tuple[Array, Array]:
    """Return the group and the first step of each variable (d,). Of many, those of one size have one step too."""
    group = np.full(len(doubted), GROUPS)
    unit = guess.copy()
    if doubted.sum() <= GROUPS:
        group[doubted] = np.arange(doubted.sum())
        return group, unit
    sizes, rank = np.unique(np.floor(np.log(guess[doubted]) / np.log(ALIKE)), return_inverse=True)
    largest = np.zeros(len(sizes))
    np.maximum.at(largest, rank, guess[doubted])
    group[doubted] = rank * min(len(sizes), GROUPS) // len(sizes)
    unit[doubted] = largest[rank]
    return group, unit
