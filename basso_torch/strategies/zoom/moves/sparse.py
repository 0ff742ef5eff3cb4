"""The local model on the few variables that matter, which a lasso picks: docs/algorithm.md, "Few variables"."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from basso_torch.models.lasso import solve_lasso
from basso_torch.state.arrays import Array, to_host
from basso_torch.state.runs import Runs
from basso_torch.state.space import Space
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.context import Context
from basso_torch.strategies.zoom.moves.model import REACH, ModelMove
from basso_torch.strategies.zoom.moves.move import DONE, LEAST_SHARE, NOT_NOW, NOW, TINY, Move, Standing
from basso_torch.strategies.zoom.trust_region import DESIGN, Feed

GROUPS = 16  # Of a test. With k variables that matter, a share exp(-k / 16) of the groups has none.
QUIET = 0.01  # A group is quiet if it does less than this share of what the strongest does.
FEWEST_QUIET = 4  # By chance, a dense slope has fewer than one such group.
FAINT = 3e-3  # A group or a variable that does less than this share waits for a later test.
SETTLED = 1e-3  # That test comes when a sweep gains only this share of what the model has gained.
BLOCK = 8  # Corners in a round.
TEST_WEIGHT = 0.01  # Of a test beside a corner, in the fit.
PROBES_EACH = 3.0  # A fit is trusted when it has this many probes for each variable that it names.
WIDTH = 1e-4  # Of the corners: narrow enough for the objective to be linear, and wide enough for float32.
MOST = 32  # Variables in the model.
TEST, CORNERS, STEP = range(3)  # The stages.


class Sparse(ModelMove):
    """Tests groups of variables for a sparse slope, finds that by compressed sensing, and models its variables."""

    def __init__(self, state: Runs, context: Context, earlier: Sequence[Move]) -> None:
        super().__init__(state, context, earlier, MOST)
        space, runs = state.space, state.space.runs
        self._most_probes = GROUPS * (1 + int(np.log(context.dim) + 1))
        self.active = np.zeros((runs, MOST), np.int64)  # The variables, of which the first `found` are real.
        self.found, self.probes, self.centre_row, self.began_at = (np.zeros(runs, np.int64) for _ in range(4))
        self.dense = np.zeros(runs, bool)  # The last test found that many of the other variables matter,
        self.complete = np.zeros(runs, bool)  # or that none does.
        self.due = np.ones(runs, bool)  # The next cycle is a test.
        self.probe_rows, self.rows = np.zeros((runs, self._most_probes), np.int64), np.full((runs, 128), -1, np.int64)
        self.group, self.loud = space.zeros(context.dim).long(), space.zeros(context.dim).bool()

    @classmethod
    def applies(cls, space: Space, context: Context) -> bool:
        wanted = context.settings.models and context.settings.sparse and context.dim > 0 and not context.models_all
        return wanted and not (space.constrained or space.noisy)

    def reset(self, cohort: Cohort) -> None:
        """A later search starts with the variables that are known, or with a test of its own."""
        runs = cohort.runs
        self.due[runs], self.dense[runs], self.complete[runs] = self.found[runs] == 0, False, False
        self._restart_region(cohort)

    def claim(self, runs: Array, standing: Standing) -> Array:
        settled = standing.rate[:, self.place] < SETTLED * (
            self._context.value(runs, self.began_at[runs]) - standing.value
        )
        testable = ~(self.complete[runs] | self.dense[runs]) & (self.began_at[runs] >= 0) & (standing.deficit == 0)
        self.due[runs] |= testable & (settled | self.region.converged(runs))
        claim = np.where(standing.plays[:, self.place] == 0, NOW, LEAST_SHARE * self._bonus)
        return np.where(self.due[runs], NOW, np.where(self.dense[runs] | self.resting(runs), NOT_NOW, claim))

    def persists(self, runs: Array, standing: Standing) -> Array:
        return self._context.modelled[runs] & (standing.deficit == 0)

    def suspects(self, run: int) -> Array | None:
        if not self.found[run]:
            return None
        found = self._context.sides[self.active[run, : self.found[run]]]
        return np.sort(np.concatenate([found, self._context.choices]))

    def start(self, cohort: Cohort, standing: Standing) -> None:
        runs, record = cohort.runs, self._context.record(cohort.runs)
        # Another move has gained. Only a change of choices takes the record out of the model's subspace.
        if (left := (record != self.reached[runs]) & ~self.due[runs]).any():
            self._restart_region(cohort.only(left & self.region.converged(runs)))
            if len(self._context.choices):
                self.region.points.forget(runs[left])
                self.rows[runs[left]] = -1
        super().start(cohort, standing)
        self.centre_row[runs], self.probes[runs] = record, 0

    def first_stage(self, runs: Array) -> Array:
        return np.where(self.due[runs], TEST, STEP)

    def plan(self, cohort: Cohort, stage: int) -> tuple[Tensor, Array]:
        if stage == STEP:
            return self._step(cohort)
        runs, index, dim = cohort.runs, cohort.index, self._context.dim
        if stage == TEST:
            luck, signs = (self._state.uniform(runs, 2, 1, dim) - 0.5).unbind(1)
            self.group[index] = (luck[:, 0].argsort() % GROUPS).masked_fill_(
                cohort.tensor(self._modelled(runs)), GROUPS
            )
            moved = self.group[index][:, None] == torch.arange(GROUPS, device=signs.device)[:, None]
        else:
            moved, signs = self.loud[index][:, None], self._state.uniform(runs, BLOCK, dim) - 0.5
        point, width = cohort.point(self.centre_row[runs]), cohort.grain().clamp_min(WIDTH)
        centre, point = cohort.box.to_unit(point), point[:, None]
        above, below = cohort.box.from_unit(torch.stack([centre + width, centre - width]).clamp_(0, 1))[:, :, None]
        # At a bound, a test must go the way that is open.
        up = (signs > 0) if stage == CORNERS else ((signs > 0) | (below == point)) & (above != point)
        points = torch.where(moved, torch.where(up, above, below), point)
        return points, np.full(len(runs), points.shape[1])

    def learn(self, cohort: Cohort, stage: int, rows: Array, values: Array) -> Array | int:
        runs = cohort.runs
        if stage == STEP:
            self.learn_step(runs, rows, values)
            self.rows[runs] = -1
            self.rows[runs, : rows.shape[1]] = np.where(np.isnan(values), -1, rows)
            new = runs[(self.began_at[runs] < 0) & (self.region.kind[runs] != DESIGN)]
            self.began_at[new] = self.centre_row[new]
            return DONE
        self.probe_rows[runs[:, None], self.probes[runs, None] + np.arange(rows.shape[1])] = rows
        self.probes[runs] += rows.shape[1]
        if stage == CORNERS:
            return np.where(self._pick(cohort), DONE, CORNERS)
        effects = np.abs(values - self._context.value(runs, self.centre_row[runs])[:, None])
        largest = np.where(np.isfinite(effects), effects, 0.0).max(1, keepdims=True)
        loud = np.column_stack([~(effects < FAINT * largest), np.zeros(len(runs), bool)])
        self.loud[cohort.index] = cohort.tensor(loud).gather(1, self.group[cohort.index])
        self.complete[runs], self.due[runs] = (effects == 0).all(1) & (self.found[runs] > 0), False
        self.dense[runs] = ((effects < QUIET * largest).sum(1) < FEWEST_QUIET) & ~self.complete[runs]
        self._focus(cohort)
        return np.where(self.dense[runs] | self.complete[runs], DONE, CORNERS)

    def _pick(self, cohort: Cohort) -> Array:
        """Fit the slope by the lasso, nearly as basis pursuit. Return whether the fit is sparse enough to trust."""
        runs, probes, context = cohort.runs, self.probes[cohort.runs], self._context
        rows = self.probe_rows[runs, : probes.max()]
        rises = context.value(runs, rows) - context.value(runs, self.centre_row[runs])[:, None]
        usable = np.isfinite(rises) & (np.arange(rows.shape[1]) < probes[:, None])
        # Curvature adds the same to every corner, so corners are taken about their mean. It blurs the tests for good.
        corner = usable & (np.arange(rows.shape[1]) >= GROUPS)
        centring = np.eye(rows.shape[1]) * np.where(corner, 1.0, TEST_WEIGHT * usable)[:, None]
        centring -= corner[..., None] * corner[:, None] / corner.sum(1).clip(1)[:, None, None]
        rises = (centring @ np.where(usable, rises, 0.0)[..., None])[..., 0]
        steps = (cohort.unit(rows) - cohort.unit(self.centre_row[runs])[:, None]) * cohort.tensor(usable)[..., None]
        columns = (steps / steps.abs().amax(1, keepdim=True)).nan_to_num_(0.0).mul_(self.loud[cohort.index][:, None])
        columns = (cohort.tensor(centring) @ columns).mT
        target = cohort.tensor(rises / np.abs(rises).max(1, keepdims=True).clip(TINY))
        slope = torch.zeros_like(columns[..., 0])
        for penalty in (1e-1, 1e-2, 1e-3):
            slope = solve_lasso(columns, target, torch.full_like(target[:, :1], penalty), slope)
        sizes, order = map(to_host, slope.abs().topk(MOST + 1))
        large = (sizes > FAINT * sizes[:, :1]).sum(1)
        clear, spent = large < (probes - GROUPS / 2) / PROBES_EACH, probes + BLOCK > self._most_probes
        for place in np.flatnonzero(done := clear | spent):
            run, count = runs[place], self.found[runs[place]]
            # A slope that fades has no clear end, and its strongest part has to do.
            new = order[place, : min(large[place] if clear[place] else probes[place] // 8, MOST - count)]
            self.active[run, count : count + len(new)] = new
            self.found[run], self.dense[run] = count + len(new), not len(new)
        self._restart_region(cohort.only(done & ~self.dense[runs]))
        self._focus(cohort)
        return done

    def _modelled(self, runs: Array) -> Array:
        """Mark the model's variables, (runs, d)."""
        local, place = np.nonzero(np.arange(MOST) < self.found[runs, None])
        marks = np.zeros((len(runs), self._context.dim), bool)
        marks[local, self.active[runs[local], place]] = True
        return marks

    def _focus(self, cohort: Cohort) -> None:
        """Tell the other moves which variables to work on."""
        runs, context = cohort.runs, self._context
        few = context.quick[runs] = ~self.dense[runs] & (self.found[runs] > 0)
        focus = self._modelled(runs) | ~few[:, None]
        context.focus[cohort.index], context.focused[runs] = cohort.tensor(focus), focus.sum(1)
        context.modelled[runs] = few & ~self.region.converged(runs)

    def _restart_region(self, cohort: Cohort) -> None:
        if len(runs := cohort.runs):
            self.region.live[runs] = self.found[runs].clip(1)
            self.region.reset(cohort, REACH * self._context.radius[runs])
            self.rows[runs], self.began_at[runs] = -1, -1
            self._focus(cohort)

    def _step(self, cohort: Cohort) -> tuple[Tensor, Array]:
        runs, record = cohort.runs, self.centre_row[cohort.runs]
        rows = self.rows[runs, : np.nonzero(self.rows[runs] >= 0)[1].max(initial=-1) + 1]
        real = np.arange(MOST) < self.found[runs, None]
        active, unit = cohort.tensor(self.active[runs])[:, None], cohort.unit(np.column_stack([record, rows.clip(0)]))
        places = unit.take_along_dim(active, 2).masked_fill_(cohort.tensor(~real)[:, None], 0.5)
        box, grain = cohort.box, None
        if box.integer is not None:
            grain = (box.grain * box.integer).gather(1, active[:, 0]) * cohort.tensor(real)
        proposed, count = self.region.propose(cohort, Feed(record, places[:, 0], rows, places[:, 1:], grain=grain))
        # Padding is written to a spare column.
        target = cohort.tensor(np.where(real, self.active[runs], self._context.dim))[:, None].expand_as(proposed)
        blank = unit.new_full((*proposed.shape[:2], self._context.dim + 1), torch.nan)
        spread = blank.scatter_(2, target, proposed)[..., :-1]
        moved = cohort.from_unit(spread.nan_to_num(0.5))
        return torch.where(spread.isnan(), cohort.point(record)[:, None], moved), count
