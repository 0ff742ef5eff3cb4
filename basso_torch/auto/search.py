"""The one search: routines when they are due, and beside them the moves that the schedule chooses."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import Array, Names, to_host
from basso_torch.auto import applicability
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.cycles.rounds import Rounds, without_autograd
from basso_torch.auto.cycles.trace import Trace
from basso_torch.auto.cycles.unsaved import Unsaved, is_ours
from basso_torch.auto.global_model.requests import requested
from basso_torch.auto.methods import CMAES, MOVES, SubregionSearch
from basso_torch.auto.move import Move
from basso_torch.auto.noise.check import NoiseCheck
from basso_torch.auto.noise.confirmed import Confirmed
from basso_torch.auto.noise.replicates import Replicates
from basso_torch.auto.parameters import CENTRAL, RESTARTS_ACROSS, WIDE
from basso_torch.auto.planner import DONE, Planner, Routine
from basso_torch.auto.restarts import Multistart
from basso_torch.auto.scheduler import Scheduler
from basso_torch.auto.screening import Screening
from basso_torch.auto.settings import Zoom
from basso_torch.core.minima import Minima
from basso_torch.core.protocols import Request, Standing
from basso_torch.core.runs import Runs

_Routine = TypeVar("_Routine", bound=Routine)


class ZoomSearch(Rounds):
    """The first lanes are the moves', and the others the routines'."""

    supports = ("keep", "sigma0", "fixed", "among")
    holds_rows: Names = ("began_at", "mark")

    def __init__(self, state: Runs, settings: Zoom) -> None:
        context = Context(state, settings)
        runs = state.space.runs
        kinds = [applicability.playing_for(kind, context) for kind in settings.moves or MOVES]
        listed = [kind(context) for kind in dict.fromkeys(kinds) if applicability.applies(kind, context)]
        names = [move.name for move in listed]
        if not names or len(set(names)) < len(names):
            fault = "has two moves of one name" if names else "has no move that applies to this problem"
            raise ValueError(f"moves={settings.moves!r} {fault}; start from bt.MOVES, and list each move once.")
        # CMA-ES can plan any number of points at any time, so it takes those that no other move does.
        moves = listed if any(isinstance(move, CMAES) for move in listed) else [*listed, CMAES(context)]
        served = state.space.noisy or any(applicability.role_of(type(move)).variables != "all" for move in listed)
        routines = [
            kind for kind in applicability.TABLE if issubclass(kind, Routine) and (kind is not Screening or served)
        ]
        self._routines = [kind(context) for kind in routines if applicability.applies(kind, context)]
        self._moves = [Confirmed(context, m) if state.space.noisy and not m.averages_noise else m for m in moves]
        super().__init__(context, [*self._moves, *self._routines], all(map(is_ours, moves)))
        self._roles = [applicability.role_of(type(each)) for each in (*moves, *self._routines)]
        self._limited = [(lane, role.plays) for lane, role in enumerate(self._roles[: len(moves)]) if role.plays]
        self._spare = [isinstance(move, CMAES) for move in moves].index(True)
        # A user's move is owed its turns, so beside one the round is always shared.
        self._subregions = next((move for move in moves if isinstance(move, SubregionSearch)), None)
        self._may_be_alone = self._subregions is not None and self.all_ours
        self._unsaved = Unsaved(moves)
        variables = np.array([role.variables for role in self._roles[: len(moves)]])
        self._serves = np.stack([variables != "focus", variables != "all"]) & [move in listed for move in moves]
        self._starts_blind = [role.span != "iterate" for role in self._roles[: len(moves)]]
        self._elastic = np.array([move.round == "elastic" for move in moves])
        self._first_lanes = np.argsort(self._elastic, kind="stable").tolist()
        self._transient = [lane for lane, role in enumerate(self._roles) if role.span != "run"]
        self._multistart = next(routine for routine in self._routines if isinstance(routine, Multistart))
        self.schedule = Scheduler(runs, len(moves), *applicability.patience(context), context.sweep_cost)
        self.cycles = Trace(state)
        self.begun = np.zeros(runs, bool)
        # Where each lane's path stood when its cycle began: a row or, under noise, the estimated level.
        self.began_at = np.zeros(self.stage.shape, np.int64)
        self.level = np.zeros(self.stage.shape)
        self.typical = np.zeros(self.stage.shape)  # The median value of each cycle's first round.
        self.mark = np.full(runs, -1, np.int64)  # The iterate at the last progress.
        self.focused = np.zeros(runs, np.int64)  # The size of the focus with which the moves began.

    def first_points(self, runs: Array) -> Tensor:
        """Start near the centre, which is closest to everywhere, but off it, where symmetries make saddles."""
        space = self._state.space
        unit = self._state.uniform(runs, space.dim)
        spread = CENTRAL if space.choices is None else space.tensor(np.where(space.choices, 1.0, CENTRAL))
        return space.box[space.tensor(runs)].from_unit(0.5 + spread * (unit - 0.5))

    def challenges_start(self, runs: Array) -> Array:
        """A start that is far from the centre may be poor, and one evaluation tells. Under noise it does not."""
        space = self._state.space
        if space.spread is not None or space.region is not None or space.noisy:
            return np.zeros(len(runs), bool)
        unit = space.box[space.tensor(runs)].to_unit(self._state.ledger.at(runs, np.zeros_like(runs)))
        return to_host(((self.context.window.ordered(unit) - 0.5).abs() > CENTRAL / 2).any(1))

    @without_autograd
    def begin(self, runs: Array) -> None:
        """Start from the incumbent if it is new to this window, and else leave the start to the multistart."""
        state = self._state
        context = self.context
        ledger = self._state.ledger
        if state.space.noisy:  # No value shows that a search has stalled, so a branching changes only the partition.
            runs = runs[~self.begun[runs]]
        if not len(runs):
            return
        first = ~self.begun[runs]
        best = ledger.best.row[runs]
        # A fresh optimizer that is told one more point each day must not repeat its random numbers.
        state.streams.position[runs] += first * (ledger.told[runs] - 1).clip(0) * 2**20
        resumed = first.copy()
        if state.space.region is None:
            resumed |= context.window.outgrown(runs, best)
        elif len(crossed := runs[~resumed & (state.iteration[runs] % RESTARTS_ACROSS == 0)]):
            incumbent = ledger.at(crossed, ledger.best.row[crossed].clip(0))
            reach = 3 * state.region.half_width[state.space.tensor(crossed)]
            state.grow(crossed, state.explored.reaching(crossed, incumbent, reach))
        ledger.recent.since[runs[first]] = 0
        context.iterate.set(runs, np.where(resumed, best, -1))
        # A region is fitted to the start already, so only a search without one narrows its window.
        # The size of our own first point says nothing.
        guessed = first & (ledger.source[runs, best] == ledger.source_number("start"))
        narrows = resumed & ~guessed & (state.space.region is None)
        context.window.place(runs, np.where(narrows, best.clip(0), -1))
        context.iterate.begin(runs, first, resumed)
        self._reset(runs)
        self.begun[runs] = True

    def position(self, runs: Array) -> Array:
        """Under noise the lowest value is only the luckiest."""
        return self.context.iterate.row(runs) if self._state.space.noisy else super().position(runs)

    @without_autograd
    def after_growth(self, runs: Array) -> None:
        context = self.context
        context.iterate.set(runs, self.position(runs))
        context.window.place(runs, np.full(len(runs), -1))
        context.iterate.begin(runs, np.zeros(len(runs), bool), np.ones(len(runs), bool))
        self._reset(runs)

    def start_over(self, runs: Array) -> None:
        self.begun[runs] = False

    def standing(self) -> Standing:
        replicates = self._routine(Replicates)
        return super().standing() if replicates is None else replicates.standing()

    @torch.inference_mode()
    def recommendation(self, run: int) -> Standing:
        replicates = self._routine(Replicates)
        return super().recommendation(run) if replicates is None else replicates.recommendation(run)

    def rows_in_use(self) -> Array:
        marks = super().rows_in_use()
        replicates = self._routine(Replicates)
        return marks if replicates is None else replicates.marked(marks.shape[1])

    @without_autograd
    def choose(self, count: int, request: Request) -> Tensor:
        return requested(self.context, count, request)

    def inherit(self, old: "ZoomSearch", new_rows: Array) -> None:
        self.cycles = old.cycles

    def trace(self, run: int) -> dict[str, Array]:
        return self.cycles.of(run)

    def shares(self, run: int) -> dict[str, Array] | None:
        move = self._subregions
        return move.shares.of(run) if move is not None and move.has_branched[run] else None

    def suspects(self, run: int) -> Array | None:
        focus = self.context.focus
        window = self.context.window
        found = window.variables[focus.variables[run, : focus.found[run]]]
        return np.sort(np.concatenate([found, window.choices])) if len(found) else None

    @without_autograd
    def local_minima(self) -> Minima | None:
        return None if self._subregions is None else self._subregions.local_minima()

    def noticed_noise(self) -> bool:
        return (check := self._routine(NoiseCheck)) is not None and bool(check.noisy.any())

    def residual_noise(self, run: int) -> float:
        return float(self.context.estimate.residual_noise[run])

    def check_saved(self) -> None:
        self._unsaved.check()

    def _routine(self, kind: type[_Routine]) -> _Routine | None:
        return next((routine for routine in self._routines if type(routine) is kind), None)

    def _reset(self, runs: Array) -> None:
        for routine in self._routines:
            routine.reset(RunSubset(self.context, runs))
        self._abandon(runs, self._transient)
        self._reset_moves(runs)

    def _reset_moves(self, runs: Array) -> None:
        subset = RunSubset(self.context, runs)
        first_turns = np.empty((len(runs), len(self._moves)))
        for lane, move in enumerate(self._moves):
            move.reset(subset)
            when = self._roles[lane].first_turn
            own = when is None or type(move).first_turn is not Move.first_turn
            first_turns[:, lane] = move.first_turn(runs) if own or when is None else when(self.context, runs)
            first_turns[:, lane] += applicability.delay(type(move), self.context)
        self._abandon(runs, [lane for lane in self._transient if lane < len(self._moves)])
        self.schedule.reset(runs, first_turns)
        self.mark[runs] = self.context.iterate.row(runs)
        self.focused[runs] = self.context.focus.found[runs]

    def _able(self, runs: Array) -> Array:
        """Mark the moves that may play, (runs, moves). If the table leaves none, all that serve do."""
        serves = self._serves[self.focused[runs].clip(0, 1)]
        if (alone := self.context.batching.alone[runs]).any():
            serves[alone] = [move is self._subregions for move in self._moves]
        able = serves & ~self.schedule.retired[runs]
        for lane, plays in self._limited:
            able[:, lane] &= plays(self.context, runs)
        return np.where(able.any(1, keepdims=True), able, serves)

    def _may_play(self, lane: int, runs: Array) -> Array:
        plays = self._roles[lane].plays
        return np.ones(len(runs), bool) if plays is None else np.asarray(plays(self.context, runs))

    def _fill(self, runs: Array, need: Array) -> None:
        context = self.context
        context.iterate.see(runs, self.slots[runs, 0, :0])
        if self._may_be_alone:
            context.batching.alone[runs] = applicability.alone(context, runs)
        for lane, routine in enumerate(self._routines, len(self._moves)):
            due = (need > 0) & (self.stage[runs, lane] == DONE) & self._may_play(lane, runs)
            if due.any() and (due := due & routine.due(runs)).any():
                need[due] -= self._begin_cycle(lane, runs[due], need[due])
        if (short := need > 0).any():
            need[short] = self._share_out(runs[short], need[short])
        if (short := need > 0).any():
            idle = short & (self.stage[runs, self._spare] == DONE)
            if idle.any():
                self._begin_cycle(self._spare, runs[idle], need[idle])
            if (short := short & ~idle).any():
                self._extend(self._spare, runs[short], need[short])

    def _share_out(self, runs: Array, need: Array) -> Array:
        """Start the moves whose turn it is, each with its share of `need`. Return what is still needed."""
        context = self.context
        schedule = self.schedule
        each = np.arange(len(runs))
        able = self._able(runs)
        idle = self.stage[runs, : len(self._moves)] == DONE
        if (blind := context.iterate.row(runs) < 0).any():
            able[blind] &= self._starts_blind
            able[blind & (self._state.ledger.told[runs] > 0), : self._spare] = False
        share, priority = schedule.standing(runs, able)
        first = priority.argmax(1)
        width = context.batching.width[runs, None]
        starting = np.arange(len(self._moves)) == first[:, None]
        idle &= able
        if width.max() > 1:
            # In a wide round the turn of several comes at once. A move that can take any number needs only a few.
            offered = share * width / share.sum(1, keepdims=True).clip(1)
            paid = priority + context.in_sweeps(runs, 1.0)[:, None] * offered / schedule.cost[runs] > 1 + share
            starting |= (width > 1) & (share > 0) & (paid | self._elastic & (offered >= WIDE))
        starting &= idle
        for lane in self._first_lanes if starting.any() else ():
            if (now := starting[:, lane] & (need > 0)).any():
                part = share[now, lane] / (share * starting)[now].sum(1)
                room = np.fmin(np.rint(need[now] * part), need[now]).astype(np.int64).clip(1)
                need[now] -= self._begin_cycle(lane, runs[now], room)
                starting[:, lane] = False
                idle[now, lane] = False
        # What is left goes to the next moves in line whose cycles fit.
        while need.max() > 0:
            fits = self._elastic | (schedule.cost[runs] <= context.in_sweeps(runs, 1.0)[:, None] * width)
            waiting = idle & fits & (priority > 0) & (need > 0)[:, None]
            if not waiting.any():
                break
            lanes = np.where(waiting, priority, -1).argmax(1)
            now = waiting[each, lanes] & (lanes == (lane := int(lanes[waiting.any(1)].min())))
            need[now] -= self._begin_cycle(lane, runs[now], need[now])
            idle[now, lane] = False
        return need

    def _start(self, lane: int, subset: RunSubset) -> None:
        planner = self._planners[lane]
        runs = subset.runs
        planner.start(subset)
        self.began_at[runs, lane] = self._path(planner, runs)
        self.level[runs, lane] = self.context.estimate.level[runs]

    def _path(self, planner: Planner, runs: Array) -> Array:
        return planner.reached[runs] if isinstance(planner, Move) else self.context.iterate.row(runs)

    def _note(self, lane: int, runs: Array, rows: Array, values: Array) -> None:
        if isinstance(move := self._planners[lane], Move):
            lowest = np.fmin(values, np.inf)
            best = np.arange(len(runs)), lowest.argmin(1)
            lower = lowest[best] < self.context.merit(runs, move.reached[runs])
            move.reached[runs[lower]] = rows[best][lower]
            if (first := self.cycle_cost[runs, lane] == 0).any():
                median = np.sort(values)[np.arange(len(runs)), np.isfinite(values).sum(1) // 2]
                self.typical[runs[first], lane] = median[first]

    def _account(self, lane: int, runs: Array) -> None:
        """Measure a cycle. Under noise only the estimate can show a gain, and no path is known to trail."""
        context = self.context
        planner = self._planners[lane]
        evaluations = self.cycle_cost[runs, lane]
        if context.space.noisy:
            began = self.level[runs, lane]
            reached = context.estimate.level[runs]
            value = reached
        else:
            began, reached = (
                context.merit(runs, row) for row in (self.began_at[runs, lane], self._path(planner, runs))
            )
            value = context.iterate.value(runs)
        gain = np.where(np.isfinite(began), np.fmax(began - reached, 0), 0.0)
        radius: Array | float = np.nan
        if isinstance(planner, Move):
            cost = context.in_sweeps(runs, evaluations)
            report = planner.report(runs, gain.copy(), cost.copy())
            self.schedule.account(
                runs,
                lane,
                gain,
                np.fmax(reached - value, 0),
                self.typical[runs, lane] - value,
                cost,
                report,
                context.in_sweeps(runs, context.batching.width[runs]),
            )
            radius = report.radius
        self.cycles.add(runs, planner.name, evaluations, gain, radius, value)

    def _review(self, runs: Array, ended: Array) -> Array:
        context = self.context
        ledger = self._state.ledger
        for lane in np.flatnonzero(ended.any(0)).tolist():
            self._account(lane, runs[ended[:, lane]])
        if len(refocused := runs[self.focused[runs] != context.focus.found[runs]]):
            self._reset_moves(refocused)

        row = context.iterate.row(runs)
        value = context.iterate.value(runs)
        deficit = np.fmax(value - context.merit(runs, ledger.best.row[runs]), 0) * context.settings.giving_up
        gained = context.merit(runs, self.mark[runs]) - value
        progress, over = self.schedule.review(runs, value, gained, deficit, self._able(runs))
        self.mark[runs[progress]] = row[progress]
        over &= ~context.batching.alone[runs]
        if context.space.noisy:
            return self._partition_is_due(runs)
        if over.any() and (screening := self._routine(Screening)) is not None:
            over[over] = ~screening.objects_to_ending(runs[over], leading=deficit[over] == 0)
        if context.window.narrowed[runs].any():
            over |= context.window.outgrown(runs, row) & (deficit == 0)
        if over.any():
            # A search that ends outside was not charged enough for it.
            context.merit.stiffen(runs[over & (ledger.infeasibility(runs, row) > 0)])
            self._multistart.remember_end(runs[over], row[over])
        return over | np.isinf(value)

    def _partition_is_due(self, runs: Array) -> Array:
        """The global model draws its candidates from subregions, so while it plays they are split in each sweep."""
        due = self.context.batching.spent[runs] > self.context.sweep_cost * (1 + self._state.iteration[runs])
        return due & (
            self.context.global_model.told[runs] + self.context.batching.width[runs] >= self._state.ledger.told[runs]
        )
