"""Finding the few variables that matter, by group tests and a lasso: docs/algorithm.md, "Few variables"."""

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, to_host
from basso_torch.auto.context.batching import LINE_COST
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.focus import MOST_FOCUSED
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.context.vectors import TINY
from basso_torch.auto.planner import DONE, Routine
from basso_torch.numerics.lasso import solve_lasso

GROUPS = 16  # Of a test. With k variables that matter, a share exp(-k / 16) of the groups has none.
# Before that, a glance moves three groups of a 64th each, and then all variables. With 20 that matter, it misses 2%.
GLANCE, GLANCE_SHARE = 4, 64
QUIET = 0.01  # A group is quiet if it does less than this share of what the strongest does.
FEWEST_QUIET = 4  # By chance, a dense gradient has fewer than one such group.
FAINT = 3e-3  # A group or a variable that does less than this share waits for a later test.
BLOCK = 8  # Corners in a round.
TEST_WEIGHT = 0.01  # Of a test beside a corner, in the fit.
PROBES_EACH = 3.0  # A fit is trusted when it has this many probes for each variable that it names.
WIDTH = 1e-4  # Of the probes: narrow enough for the objective to be linear, and wide enough for float32.
WIDE = 0.1  # Of the probes that must get past noise or steps.
REPLICATES, EVIDENT = 6, 2.5  # Under noise, effects count from so many noise levels.
INTERVAL = 2.0  # Sweeps of the focus between checks of the other variables.
NEAR = 0.5  # A constraint counts if a step this long along its gradient would reach it.
TEST, CORNERS = range(2)  # The stages.


class Screening(Routine):
    """Owns the focus. A *check* is a test with one group: it tells whether the other variables have more to give.

    On a stepped objective, narrow probes are quiet wherever they cross no step. So a check has a wide probe too.
    """

    name = "screening"
    holds_rows = ("centre_row", "checked_row", "rows")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = context.space
        runs = context.space.runs
        self._focus = context.focus
        self._noisy = context.space.noisy
        self._most_probes = GROUPS * (1 + int(np.log(context.dim) + 1))
        self._width = WIDE if space.noisy else WIDTH
        self._first_groups = GROUPS if space.noisy or space.constrained else GLANCE
        self.known = np.zeros(runs, np.int64)
        self.cost = np.zeros(runs, np.int64)  # The probes of this search.
        self.groups = np.zeros(runs, np.int64)
        self.probes = np.zeros(runs, np.int64)
        self.centre_row = np.zeros(runs, np.int64)
        # In evaluations; the interval is inf for never.
        self.checked = np.zeros(runs)
        self.interval = np.zeros(runs)
        self.checked_row = np.zeros(runs, np.int64)
        self.dense = np.zeros(runs, bool)  # The last test found that many of the other variables matter.
        self.last_word = np.zeros(runs, bool)  # The search would have ended, but for one more check.
        self.rows = np.zeros((runs, self._most_probes), np.int64)
        self.rises = np.zeros((runs, self._most_probes))
        # Of the outputs, into one.
        self.mix = np.zeros((runs, 1 + space.constraints))
        self.noise = np.zeros(runs)
        self.group = space.zeros(context.dim).long()
        self.loud = space.zeros(context.dim).bool()

    def reset(self, subset: RunSubset) -> None:
        """A later search starts with the variables that are known, or with a test of its own."""
        runs = subset.runs
        self._focus.found[runs] = self.known[runs]
        self.dense[runs] = False
        self.cost[runs] = 0
        self.last_word[runs] = False
        self._wait(runs, self.known[runs] > 0)

    def due(self, runs: Array) -> Array:
        due = self._context.batching.spent[runs] >= self.checked[runs] + self.interval[runs]
        return due & (self._iterate.row(runs) >= 0)

    def objects_to_ending(self, runs: Array, leading: Array) -> Array:
        """A search that holds the incumbent may not end on a focus before the other variables have been checked."""
        objects = leading & (self._focus.found[runs] > 0) & ~self.last_word[runs]
        self.last_word[runs[objects]] = True
        self.interval[runs[objects]] = 0
        return objects

    def start(self, subset: RunSubset) -> None:
        runs = subset.runs
        self.centre_row[runs] = self._iterate.row(runs)
        self.groups[runs] = np.where(self._focus.found[runs], 1, self._first_groups)

    def plan(self, subset: RunSubset, stage: int) -> tuple[Tensor, Array]:
        runs = subset.runs
        index = subset.index
        dim = self._context.dim
        count = self.groups[runs] if stage == TEST else np.full(len(runs), BLOCK)
        if stage == TEST:
            draws, signs = (self._state.uniform(runs, 2, 1, dim) - 0.5).unbind(1)
            group = draws[:, 0].argsort() % subset.column(np.where(count == GLANCE, GLANCE_SHARE, count))
            self.group[index] = group.masked_fill_(subset.tensor(self._focus.marks(runs)), GROUPS)
            moved = group[:, None] == torch.arange(count.max(), device=signs.device)[:, None]
            moved[:, GLANCE - 1 : GLANCE] |= subset.column(count == GLANCE)[..., None]
        else:
            moved = self.loud[index][:, None]
            signs = self._codes(subset)
        point = subset.point(self.centre_row[runs])
        width = subset.resolution().clamp_min(self._width)
        centre = subset.box.to_unit(point)
        point = point[:, None]
        above, below = subset.box.from_unit(torch.stack([centre + width, centre - width]).clamp_(0, 1))[:, :, None]
        # At a bound, a test must go the way that is open.
        up = (signs > 0) if stage == CORNERS else ((signs > 0) | (below == point)) & (above != point)
        points = torch.where(moved, torch.where(up, above, below), point)
        if not self._noisy and (check := count == 1).any():
            wide = subset.from_unit((centre[:, None] + WIDE * (2.0 * up - 1)).clamp_(0, 1))
            if check.all():
                points = points.repeat(1, 2, 1)
            points[:, 1:2] = torch.where(
                subset.column(check)[..., None], wide.where(moved[:, :1], point), points[:, 1:2]
            )
            return points, count + check
        if not self._noisy:
            return points, count
        pairs = torch.stack([points, torch.where(moved, torch.where(up, below, above), point)], 2).flatten(1, 2)
        replicates = REPLICATES * (stage == TEST)
        return torch.cat([point.expand(-1, replicates, -1), pairs], 1), replicates + 2 * count

    def learn(self, subset: RunSubset, stage: int, rows: Array, values: Array) -> Array:
        runs = subset.runs
        ledger = self._state.ledger
        outputs = np.where(np.isfinite(values)[..., None], ledger.outputs(runs[:, None], rows), np.nan)
        centre = ledger.outputs(runs, self.centre_row[runs])[:, None]
        noise = np.zeros_like(outputs[:, :1])
        if self._noisy and stage == TEST:
            replicates = outputs[:, :REPLICATES]
            outputs = outputs[:, REPLICATES:]
            rows = rows[:, REPLICATES:]
            centre = replicates.mean(1, keepdims=True)
            noise = replicates.std(1, ddof=1, keepdims=True)
        rises = outputs - centre
        effects = np.abs(rises)
        if self._noisy:
            rows = rows[:, ::2]
            rises = (rises[:, ::2] - rises[:, 1::2]) / 2
            effects = np.maximum(np.hypot(effects[:, ::2], effects[:, 1::2]) / 2**0.5 - EVIDENT * noise, 0)
        if stage == CORNERS:
            self._keep(runs, rows, rises)
            return np.where(self._pick(subset), DONE, CORNERS)

        stages = np.full(len(runs), DONE)
        check = self.groups[runs] == 1
        test = self.groups[runs] == GROUPS
        if (glance := self.groups[runs] == GLANCE).any():
            stages[glance] = self._glance(runs[glance], effects[glance, :GLANCE, 0])
        if check.any() and not self._noisy:
            stepped = check & (effects[:, 0, 0] == 0) & (effects[:, 1, 0] > 0)
            if stepped.any():  # Unless it was the focus that moved, to keep an explicit constraint.
                moved = to_host(subset.point(rows[:, 1]) != subset.point(self.centre_row[runs]))
                stepped &= ~(moved & self._focus.marks(runs)).any(1)
            effects[check, 1] *= stepped[check, None] * WIDTH / WIDE
            self.dense[runs[stepped]] = True
        norms = np.sqrt(np.nansum(np.square(effects), 1)) / self._width
        norms[:, 1:] *= centre[:, 0, 1:] + NEAR * norms[:, 1:] > 0
        if check.any():
            stages[check] = self._check(runs[check], norms[check])
        if test.any():
            # Unequal weights, so that the gradients of two outputs do not cancel.
            weights = np.random.default_rng(0).uniform(1, 2, norms.shape[1])
            self.mix[runs[test]] = mix = np.where(norms > 0, weights / norms, 0.0)[test]
            self.noise[runs[test]] = np.linalg.norm(noise[test, 0] * mix, axis=1)
            self.probes[runs[test]] = 0
            self._keep(runs[test], rows[test], rises[test])
            stages[test] = self._test(subset.only(test), (effects[test] * mix[:, None]).sum(-1))
        return stages

    def _codes(self, subset: RunSubset) -> Tensor:
        """Return signs (runs, BLOCK, dim). Drawn freely, those of two loud variables would often be alike."""
        runs = subset.runs
        codes = 1 + self._state.uniform(runs, 2 ** (BLOCK - 1) - 1).argsort()
        own = codes.gather(1, self.loud[subset.index].cumsum(1) % codes.shape[1])
        bits = (own[:, None] >> torch.arange(BLOCK, device=own.device)[:, None]) & 1
        return (bits - 0.5) * (self._state.uniform(runs, 1, self._context.dim) - 0.5)

    def _glance(self, runs: Array, effects: Array) -> Array:
        """A whole test is worth its cost only if a small group is quiet, or if a probe has failed."""
        quiet = QUIET * effects[:, -1:] * (GROUPS / GLANCE_SHARE) ** 0.5
        dense = (effects[:, :-1] >= quiet).all(1)
        self._no_more(runs[dense])
        self.groups[runs] = GROUPS
        return np.where(dense, DONE, TEST)

    def _check(self, runs: Array, norms: Array) -> Array:
        """Weigh the other variables' gradients, of `norms` (runs, 1 + m), against the focus's recent gains."""
        context = self._context
        spent = self._context.batching.spent[runs] - self.checked[runs]
        gained = np.nan_to_num(self._merit(runs, self.checked_row[runs]) - self._iterate.value(runs), posinf=0.0)
        gradient = norms[:, 0] + (norms[:, 1:] * self._merit.weights[runs, :-1]).sum(1)
        # At a steep wall a few variables stand out, and then the next few. Screening must stay cheaper than a sweep.
        self.dense[runs] |= self.cost[runs] + self.probes[runs] > context.sweep_cost
        # For each evaluation: a sparse gradient takes a screening, and a dense one a sweep, for a step √d times longer.
        promise = (
            gradient * self._iterate.radius[runs] / np.where(self.dense[runs], context.dim**0.5, self._most_probes)
        )
        better = (gradient > 0) & ((promise * spent > gained) | self.last_word[runs] | self._noisy)
        interval = self.interval[runs]
        self._wait(runs, True)
        self.interval[runs] = np.where(gradient > 0, self.interval[runs], np.maximum(2 * interval, self.interval[runs]))
        self.groups[runs] = GROUPS
        self.last_word[runs[better]] = False
        self._give_up(runs[better & self.dense[runs]])
        return np.where(better & ~self.dense[runs], TEST, DONE)

    def _test(self, subset: RunSubset, effects: Array) -> Array:
        """Mark the loud groups by their `effects` (runs, GROUPS), and say whether corners should follow."""
        runs = subset.runs
        largest = np.nan_to_num(effects).max(1, keepdims=True)
        loud = np.column_stack([~(effects <= FAINT * largest), np.zeros(len(runs), bool)])
        self.loud[subset.index] = subset.tensor(loud).gather(1, self.group[subset.index])
        few = ((effects < QUIET * largest).sum(1) >= FEWEST_QUIET) & (largest[:, 0] > EVIDENT * self.noise[runs])
        self._no_more(runs[~few])
        return np.where(few, CORNERS, DONE)

    def _keep(self, runs: Array, rows: Array, rises: Array) -> None:
        cells = runs[:, None], self.probes[runs, None] + np.arange(rows.shape[1])
        self.rows[cells] = rows
        self.rises[cells] = (rises * self.mix[runs, None]).sum(-1)
        self.probes[runs] += rows.shape[1]
        self.cost[runs] += rows.shape[1]

    def _pick(self, subset: RunSubset) -> Array:
        """Fit the gradient by the lasso, nearly as basis pursuit. Return whether the screening is over."""
        runs = subset.runs
        probes = self.probes[subset.runs]
        rows = self.rows[runs, : probes.max()]
        rises = self.rises[runs, : probes.max()]
        usable = np.isfinite(rises) & (np.arange(rows.shape[1]) < probes[:, None])
        # Curvature adds the same to every corner, so corners are taken about their mean. It blurs the tests for good.
        corner = usable & (np.arange(rows.shape[1]) >= GROUPS)
        centring = np.eye(rows.shape[1]) * np.where(corner, 1.0, TEST_WEIGHT * usable)[:, None]
        centring -= corner[..., None] * corner[:, None] / corner.sum(1).clip(1)[:, None, None]
        rises = (centring @ np.where(usable, rises, 0.0)[..., None])[..., 0]
        steps = (subset.unit(rows) - subset.unit(self.centre_row[runs])[:, None]) * subset.tensor(usable)[..., None]
        columns = (steps / steps.abs().amax(1, keepdim=True)).nan_to_num_(0.0).mul_(self.loud[subset.index][:, None])
        columns = (subset.tensor(centring) @ columns).mT
        unit = np.abs(rises).max(1).clip(TINY)
        target = subset.tensor(rises / unit[:, None])
        gradient = torch.zeros_like(columns[..., 0])
        # The universal threshold (Donoho and Johnstone 1994) keeps out what noise alone would bring in.
        least = self.noise[runs] / unit * np.sqrt(np.log(self._context.dim) * probes)
        for penalty in (1e-1, 1e-2, 1e-3):
            gradient = solve_lasso(columns, target, subset.column(np.maximum(penalty, least)), gradient)
        sizes, order = map(to_host, gradient.abs().topk(MOST_FOCUSED + 1))
        large = (sizes > FAINT * sizes[:, :1]).sum(1)
        clear = large < (probes - GROUPS / 2) / (PROBES_EACH * (1 + self._noisy))
        clear &= (probes >= 3 * GROUPS) | (not self._noisy)
        for place in np.flatnonzero(done := clear | (probes + BLOCK > self._most_probes)):
            run = runs[place : place + 1]
            count = self.known[runs[place]] * (self._focus.found[runs[place]] > 0)
            # A gradient that fades has no clear end, and its strongest part has to do.
            new = order[place, : min(large[place] if clear[place] else probes[place] // 8, MOST_FOCUSED - count)]
            self._focus.variables[run, count : count + len(new)] = new
            self._focus.found[run] = self.known[run] = count + len(new)
            self._wait(run, True)
            self._no_more(run[: not len(new)])
        return done

    def _no_more(self, runs: Array) -> None:
        """No few of the other variables stand out. A focus stays until all of them together promise more."""
        self.dense[runs] = True
        self._wait(runs, True)
        self._give_up(runs[self._focus.found[runs] == 0])

    def _give_up(self, runs: Array) -> None:
        self._focus.found[runs] = 0
        self.interval[runs] = np.inf

    def _wait(self, runs: Array, waiting: Array | bool) -> None:
        context = self._context
        self.checked[runs] = context.batching.spent[runs]
        self.checked_row[runs] = self._iterate.row(runs)
        cost = (REPLICATES + 2 if self._noisy else 1) * context.batching.width[runs]
        self.interval[runs] = waiting * INTERVAL * (self._focus.found[runs] + LINE_COST) * cost
