"""The local model on the few variables that matter, which a lasso picks: docs/algorithm.md, "Few variables"."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from basso_torch.models.lasso import solve_lasso
from basso_torch.state.arrays import Array, to_host
from basso_torch.state.runs import Runs
from basso_torch.state.space import Space
from basso_torch.strategies.zoom.context import Cohort, Context
from basso_torch.strategies.zoom.moves.model import REACH, ModelMove
from basso_torch.strategies.zoom.moves.move import (
    DONE,
    NOT_NOW,
    NOW,
    TINY,
    Move,
    Standing,
)
from basso_torch.tune import T

GROUPS = 16  # Of the first test. With k variables that matter, a share exp(-k / 16) of the groups has none.
QUIET = T("quiet", 0.01)  # A group or a variable is ignored if it does less than this share of what the strongest does.
FEWEST_QUIET = 4  # By chance, a dense slope has fewer than one such group.
BLOCK = T("sblock", 16)  # Corners in a round.
WIDTH = 1e-4  # Of the corners: narrow enough for the objective to be linear, and wide enough for float32.
MOST = 32  # Variables in the model.
FAINT = T("faint", 3e-3)
TEST, CORNERS, STEP = range(3)  # The stages.


class Sparse(ModelMove):
    """Tests groups of variables for a sparse slope, finds that by compressed sensing, and models its variables."""

    def __init__(self, state: Runs, context: Context, earlier: Sequence[Move]) -> None:
        super().__init__(state, context, earlier, MOST)
        space, runs = state.space, state.space.runs
        self._most_probes = GROUPS + BLOCK * int(np.log(context.dim) + 1)
        self.active = np.zeros((runs, MOST), np.int64)  # The variables, of which the first `found` are real.
        self.found, self.probes, self.centre_row, self.taken = (np.zeros(runs, np.int64) for _ in range(4))
        self.dense = np.zeros(runs, bool)  # The last test found that many variables matter.
        self.due = np.ones(runs, bool)  # The next cycle tests the slope.
        self.probe_rows, self.rows = np.zeros((runs, self._most_probes), np.int64), np.full((runs, 128), -1, np.int64)
        self.group, self.loud = space.zeros(context.dim).long(), space.zeros(context.dim).bool()

    @classmethod
    def applies(cls, space: Space, context: Context) -> bool:
        wanted = context.settings.models and context.settings.sparse and context.dim > 0 and not context.models_all
        return wanted and not (space.constrained or space.noisy)

    def reset(self, cohort: Cohort) -> None:
        runs = cohort.runs
        self.due[runs] = self.found[runs] == 0
        self.taken[runs] = 0
        self._restart_region(cohort)

    def claim(self, runs: Array, standing: Standing) -> Array:
        usual = self.usual_claim(runs)
        claim = np.where(self.due[runs] | (standing.plays[:, self.place] == 0), NOW, usual)
        return np.where(self.dense[runs] | (self.resting(runs) & ~self.due[runs]), NOT_NOW, claim)

    def persists(self, runs: Array, standing: Standing) -> Array:
        return ~self.dense[runs] & ~self.region.converged(runs) & (standing.deficit == 0)

    def suspects(self, run: int) -> Array | None:
        if self.dense[run] or not self.found[run]:
            return None
        return np.sort(
            np.concatenate([self._context.sides[self.active[run, : self.found[run]]], self._context.choices])
        )

    def start(self, cohort: Cohort, standing: Standing) -> None:
        runs, record = cohort.runs, self._context.record(cohort.runs)
        # Another move has changed the other variables, so the model's points no longer hold.
        if (left := (record != self.reached[runs]) & ~self.due[runs]).any():
            self._restart_region(cohort.only(left & self.region.converged(runs)))
            self.region.forget(runs[left])
            self.rows[runs[left]] = -1
        super().start(cohort, standing)
        self.centre_row[runs], self.probes[runs] = record, 0

    def first_stage(self, runs: Array) -> Array:
        return np.where(self.due[runs], TEST, STEP)

    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        if stage == STEP:
            return self._step(cohort)
        runs, index, dim = cohort.runs, cohort.index, self._context.dim
        signs = self._state.uniform(runs, BLOCK + 1, dim) - 0.5
        if stage == TEST:
            self.group[index] = signs[:, -1].argsort() % GROUPS
            moved = self.group[index][:, None] == torch.arange(GROUPS, device=signs.device)[:, None]
            signs = signs[:, :1]
        else:
            moved, signs = self.loud[index][:, None], signs[:, :-1]
        point = cohort.point(self.centre_row[runs])
        width = cohort.grain().mul_(T("gr", 1.0)).clamp_min_(WIDTH)
        centre = cohort.box.to_unit(point)
        ends = cohort.box.from_unit(torch.stack([centre + width, centre - width]).clamp_(0, 1))[:, :, None]
        # At a bound, a test must go the way that is open.
        up = (
            (signs > 0)
            if stage == CORNERS
            else ((signs > 0) | (ends[1] == point[:, None])) & (ends[0] != point[:, None])
        )
        points = torch.where(moved, torch.where(up, ends[0], ends[1]), point[:, None])
        return points, np.full(len(runs), points.shape[1])

    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> Array | int:
        runs = cohort.runs
        if stage == STEP:
            self.learn_step(runs, rows, values)
            self.rows[runs] = -1
            self.rows[runs, : rows.shape[1]] = np.where(np.isnan(values), -1, rows)
            self.taken[runs] += (~np.isnan(values)).sum(1)
            # Variables that were faint at the start may matter once the others are solved.
            self.due[runs] = self.region.converged(runs) | (self.taken[runs] > T("retest", 30) * self.found[runs])
            return DONE
        self.probe_rows[runs[:, None], self.probes[runs, None] + np.arange(rows.shape[1])] = rows
        self.probes[runs] += rows.shape[1]
        if stage == CORNERS:
            return np.where(self._pick(cohort), DONE, CORNERS)
        effects = np.abs(values - self._context.value(runs, self.centre_row[runs])[:, None])
        largest = np.where(np.isfinite(effects), effects, 0.0).max(1, keepdims=True)
        quiet = effects < QUIET * largest
        self.loud[cohort.index] = cohort.tensor(~(effects < FAINT * largest)).gather(1, self.group[cohort.index])
        self.dense[runs], self.due[runs] = quiet.sum(1) < FEWEST_QUIET, False
        self._context.modelled[runs], self._context.quick[runs] = False, ~self.dense[runs]
        self._focus(cohort)
        return np.where(self.dense[runs], DONE, CORNERS)

    def _pick(self, cohort: Cohort) -> Array:
        """Fit the slope by basis pursuit (Chen, Donoho and Saunders 1998). Return whether it is sparse enough to trust."""
        runs, probes, context = cohort.runs, self.probes[cohort.runs], self._context
        rows = self.probe_rows[runs, : probes.max()]
        rises = context.value(runs, rows) - context.value(runs, self.centre_row[runs])[:, None]
        usable = np.isfinite(rises) & (np.arange(rows.shape[1]) < probes[:, None])
        rises = np.where(usable, rises, 0.0)
        steps = (cohort.unit(rows) - cohort.unit(self.centre_row[runs])[:, None]) * cohort.tensor(usable)[..., None]
        columns = (steps / steps.abs().amax(1, keepdim=True)).nan_to_num_(0.0).mul_(self.loud[cohort.index][:, None]).mT
        target = cohort.tensor(rises / np.abs(rises).max(1, keepdims=True).clip(TINY))
        slope = torch.zeros_like(columns[..., 0])
        for penalty in (1e-1, 1e-2, 1e-3):
            slope = solve_lasso(columns, target, torch.full_like(target[:, :1], penalty), slope)
        sizes, order = (to_host(part) for part in slope.abs().topk(MOST + 1))
        large, corners = (sizes > FAINT * sizes[:, :1]).sum(1), probes - GROUPS
        clear, spent = large < (corners + T("extra", 8)) / T("third", 3.0), probes + BLOCK > self._most_probes
        for place in np.flatnonzero(done := clear | spent):
            self._add(runs[place], order[place, : large[place] if clear[place] else corners[place] // 8])
        if done.any():
            self._focus(cohort)
            self._restart_region(cohort.only(done & (self.taken[runs] == 0)))
        return done

    def _focus(self, cohort: Cohort) -> None:
        """Tell the other moves which variables to work on."""
        runs, context = cohort.runs, self._context
        few = ~self.dense[runs] & (self.found[runs] > 0)
        local, place = np.nonzero(np.arange(MOST) < self.found[runs, None])
        focus = np.repeat(~few[:, None], context.dim, 1)
        focus[local, self.active[runs[local], place]] = True
        context.focus[cohort.index], context.focused[runs] = cohort.tensor(focus), focus.sum(1)

    def _add(self, run: int, variables: Array) -> None:
        """Put `variables` beside those already modelled. With none new, the model stays as it is."""
        before = self.active[run, : self.found[run]]
        new = variables[~np.isin(variables, before)]
        if len(new):
            kept = np.concatenate([before[: MOST - min(len(new), MOST // 2)], new])[:MOST]
            self.active[run, : len(kept)], self.found[run], self.taken[run] = kept, len(kept), 0
        else:
            self.taken[run] = -self.taken[run] - 1
            self._context.modelled[run] = not self.region.converged(np.array([run]))[0]
        self.dense[run] = self.found[run] == 0

    def _restart_region(self, cohort: Cohort) -> None:
        if len(runs := cohort.runs):
            self.region.live[runs] = self.found[runs].clip(1)
            self.region.reset(cohort, REACH * self._context.radius[runs])
            self.region.forget(runs)
            self.rows[runs], self._context.modelled[runs] = -1, self.found[runs] > 0

    def _step(self, cohort: Cohort) -> tuple[Tensor, Array]:
        runs, record = cohort.runs, self.centre_row[cohort.runs]
        rows = self.rows[runs, : (self.rows[runs] >= 0).any(0).nonzero()[0].max(initial=-1) + 1]
        real = np.arange(MOST) < self.found[runs, None]
        active, unit = cohort.tensor(self.active[runs])[:, None], cohort.unit(np.column_stack([record, rows.clip(0)]))
        places = unit.take_along_dim(active, 2).masked_fill_(cohort.tensor(~real)[:, None], 0.5)
        box, grain = cohort.box, None
        if box.integer is not None:
            grain = (box.grain * box.integer).gather(1, active[:, 0]) * cohort.tensor(real)
        proposed, count = self.region.propose(cohort, record, places[:, 0], rows, places[:, 1:], None, grain)
        # Padding is written to a spare column.
        target = cohort.tensor(np.where(real, self.active[runs], self._context.dim))[:, None].expand_as(proposed)
        spread = unit.new_full((*proposed.shape[:2], self._context.dim + 1), torch.nan).scatter_(2, target, proposed)[
            ..., :-1
        ]
        return torch.where(
            spread.isnan(), cohort.point(record)[:, None], cohort.from_unit(spread.nan_to_num(0.5))
        ), count
