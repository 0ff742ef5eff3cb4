"""The search on exact values: duties when they are due, and otherwise the move that the schedule chooses."""

import numpy as np

from basso_torch.state.arrays import Array
from basso_torch.state.runs import Runs
from basso_torch.strategies.zoom.cohort import Cohort
from basso_torch.strategies.zoom.moves import MOVES
from basso_torch.strategies.zoom.moves.move import Move
from basso_torch.strategies.zoom.noise.twins import Twins
from basso_torch.strategies.zoom.planner import Duty, Planner
from basso_torch.strategies.zoom.restarts.covariance import Covariance
from basso_torch.strategies.zoom.rounds import Rounds
from basso_torch.strategies.zoom.schedule import Schedule
from basso_torch.strategies.zoom.screening import Screening
from basso_torch.strategies.zoom.settings import Zoom
from basso_torch.strategies.zoom.unsaved import Unsaved, is_ours

# Gradients without progress that end a search. A local Gaussian process shows sooner that nothing is left.
PATIENCE, SHORT_PATIENCE = 3.0, 1.0


class ZoomSearch(Rounds):
    def __init__(self, state: Runs, settings: Zoom) -> None:
        super().__init__(state, settings)
        context, runs = self.context, state.space.runs
        self._moves: list[Move] = [kind(context) for kind in settings.moves or MOVES if kind.applies(context)]
        names = [move.name for move in self._moves]
        if not names or len(set(names)) < len(names):
            fault = "has two moves of one name" if names else "has no move that applies to this problem"
            raise ValueError(f"moves={settings.moves!r} {fault}; start from bt.MOVES, and list each move once.")
        self._twins: Twins | None = None
        self._screening: Screening | None = None
        self._duties = self._enlisted()
        self._planners = [*self._moves, *self._duties]
        self._serves = np.array([(move.serves_all, move.serves_few) for move in self._moves]).T
        self._unsaved, self._all_ours = Unsaved(self._moves), all(map(is_ours, self._moves))
        patience = SHORT_PATIENCE if context.local_gp_takes_all else PATIENCE
        self.schedule = Schedule(runs, len(self._moves), patience, context.gradient_cost)
        # Rows: where the move's path stood when its cycle began, and the iterate at the last progress.
        self.began_at, self.mark = np.zeros(runs, np.int64), np.full(runs, -1, np.int64)
        self.focused = np.zeros(runs, np.int64)  # The size of the focus with which the moves began.

    def _enlisted(self) -> list[Duty]:
        context, served = self.context, any(move.serves_few for move in self._moves)
        self._twins = Twins(context) if Twins.applies(context) else None
        self._screening = Screening(context) if Screening.applies(context) and served else None
        covariance = Covariance(context) if Covariance.applies(context) else None
        return [each for each in (self._scouts, self._twins, self._screening, covariance) if each]

    def noticed_noise(self) -> bool:
        return self._twins is not None and bool(self._twins.noisy.any())

    def check_saved(self) -> None:
        self._unsaved.check()

    def _reset(self, runs: Array) -> None:
        for duty in self._duties:
            duty.reset(self._cohort(runs))
        self._reset_moves(runs)

    def _reset_moves(self, runs: Array) -> None:
        cohort, first_turns = self._cohort(runs), np.empty((len(runs), len(self._moves)))
        for place, move in enumerate(self._moves):
            move.reset(cohort)
            first_turns[:, place] = move.first_turn(runs)
        self.schedule.reset(runs, first_turns)
        self.mark[runs], self.focused[runs] = self.context.iterate.row(runs), self.context.focus.found[runs]

    def _choose(self, runs: Array) -> Array:
        return self._unless_duties(runs, self.schedule.choose(runs, self._able(runs)))

    def _able(self, runs: Array) -> Array:
        serves = self._serves[self.focused[runs].clip(0, 1)]
        able = serves & ~self.schedule.retired[runs]
        return np.where(able.any(1, keepdims=True), able, serves)

    def _start(self, planner: Planner, cohort: Cohort) -> None:
        planner.start(cohort)
        if isinstance(planner, Move):
            self.began_at[cohort.runs] = planner.reached[cohort.runs]

    def _note(self, planner: Planner, runs: Array, rows: Array, values: Array) -> None:
        if isinstance(planner, Move):
            lowest = np.fmin(values, np.inf)
            best = np.arange(len(runs)), lowest.argmin(1)
            lower = lowest[best] < self.context.merit(runs, planner.reached[runs])
            planner.reached[runs[lower]] = rows[best][lower]

    def _review(self, runs: Array) -> Array:
        context, ledger, playing = self.context, self._state.ledger, self.playing[runs]
        for place in sorted(set(playing[playing < len(self._moves)].tolist())):
            move, own = self._moves[place], runs[playing == place]
            gain = context.merit(own, self.began_at[own]) - context.merit(own, move.reached[own])
            self.schedule.account(own, place, move.report(own, gain, context.in_gradients(own, self.cycle_cost[own])))
        if len(refocused := runs[self.focused[runs] != context.focus.found[runs]]):
            self._reset_moves(refocused)

        row, value = context.iterate.row(runs), context.iterate.value(runs)
        deficit = np.fmax(value - context.merit(runs, ledger.best.row[runs]), 0) * context.settings.giving_up
        gained = context.merit(runs, self.mark[runs]) - value
        progress, over = self.schedule.review(runs, value, gained, deficit, self._able(runs))
        self.mark[runs[progress]] = row[progress]
        if self._screening is not None and over.any():
            over[over] = ~self._screening.objects_to_ending(runs[over], leading=deficit[over] == 0)
        if context.window.narrowed[runs].any():
            over |= context.window.outgrown(runs, row) & (deficit == 0)
        if over.any():
            # A search that ends outside was not charged enough for it.
            context.merit.stiffen(runs[over & (ledger.infeasibility(runs, row) > 0)])
            self._scouts.remember_end(runs[over], row[over])
        return over | np.isinf(value)
