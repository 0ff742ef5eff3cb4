"""What the moves of a search share: its window, its record, and how points are compared."""

from collections.abc import Callable, Mapping

import numpy as np
from torch import Tensor

from basso_torch.state.arrays import Array, Stateful, between, to_host, to_host_together
from basso_torch.state.runs import Runs
from basso_torch.state.space import Box
from basso_torch.strategies.zoom.design import design_order, usual_block
from basso_torch.strategies.zoom.settings import Zoom
from basso_torch.strategies.zoom.texture import Texture

FIRST_RADIUS = 0.2  # As CMA-ES's users set its first step.
ROUNDING = 1e-13  # A smaller relative gain is no progress.
MAX_WIDTH = 64  # Rounds are sized for callers who take up to so many points at once. The filler serves the rest.
SWEEP_EXTRA = 4  # A cycle of d probes also pays for its centre and its line.
COARSEST = 1e-3  # An integer variable with a finer grain than this is as good as continuous.
FEWEST_REPLICATES, MOST_REPLICATES = 5, 32  # Enough for a standard error, and for one that is hardly in doubt.
WEIGHT_GROWTH = 30.0  # In one step. A constraint that a model takes for flat has a multiplier without bound.
FULL_MODEL_DIM = 12  # Up to so many variables, a local model has the points for every term of a quadratic.
MODEL_DIM = 64  # The most variables that a local model takes: its step is cubic in about 8 d points.


class Context(Stateful):
    """Moves see only the `dim` variables that have an order. Choices keep the values that the record has."""

    def __init__(self, state: Runs, settings: Zoom) -> None:
        space, runs = state.space, state.space.runs
        self._state, self._settings = state, settings
        unordered = np.zeros(space.dim, bool) if space.choices is None else space.choices
        self._sides, self._choices = np.flatnonzero(~unordered), np.flatnonzero(unordered)
        self._ordered = None if space.choices is None else space.tensor(self._sides)
        self.dim, self.sweep = len(self._sides), space.dim + SWEEP_EXTRA
        integer = None if space.box.integer is None else self.ordered(space.box.integer)
        self._whole = self._box = Box(self.ordered(space.box.low), self.ordered(space.box.high), integer)
        self.low, self.high = self._whole.low.clone(), self._whole.high.clone()
        self.narrowed = np.zeros(runs, bool)  # The window is smaller than the box.
        fine = np.ones(self.dim, bool) if integer is None else to_host((self._box.grain < COARSEST).any(0) | ~integer)
        self._smooth_sides = np.flatnonzero(fine)
        self.texture = Texture(runs, differentiable=bool(fine.any()) or not settings.kinks)

        self.radius = np.zeros(runs)  # Of the search's first steps.
        self.scale = space.zeros(self.dim)  # Of the last steps along each side.
        self.curvature = space.zeros(self.dim)  # Along each side; 0 until measured.
        # The sides that seem to matter, and their number. They are all, unless a lasso has found them to be few.
        self.focus, self.focused = space.zeros(self.dim) == 0, np.full(runs, self.dim, np.int64)
        self.width = np.ones(runs, np.int64)  # How many points the caller has out at once.
        self.spent = np.zeros(runs, np.int64)  # Points that the moves have planned, in all searches.
        self.uneven = np.zeros(runs, bool)  # All curvatures are measured, and differ widely.
        self.polished = np.zeros(runs, bool)  # The record may be the floor of a ripple, which wide moves must avoid.
        self.modelled = np.zeros(runs, bool)  # A local model is at work.
        self.rippled = np.zeros(runs, bool)  # It has found ripples or plateaus, which mislead it.
        self.quick = np.zeros(runs, bool)  # One takes all variables that matter, so a restart is cheap.
        self.best = np.full(runs, -1, np.int64)  # The record, where values alone do not decide it.
        self.weights = np.zeros((runs, space.constraints + 1))  # Of violations in the merit; the known ones' is last.
        # Under noise: the point to recommend, in the unit cube, and whether a feasible one has been seen.
        self.favourite, self.favoured = space.zeros(self.dim), np.zeros(runs, bool)
        # Runs in a batch take their points together, so they are fast only while they stay in step. Where one block
        # holds a whole design, every cycle therefore takes a multiple of `beat` points, unless a model is at work.
        order = design_order(self.dim)
        self.beat = order + SWEEP_EXTRA if usual_block(order) == order and not self.models_all else 1
        self._unread: list[tuple[Tensor, Callable[[Array], None]]] = []
        self._plain = not (space.constrained or space.noisy)

    @property
    def box(self) -> Box:
        """The window of each run."""
        return self._box

    @property
    def whole(self) -> Box:
        return self._whole

    @property
    def settings(self) -> Zoom:
        return self._settings

    @property
    def choices(self) -> Array:
        return self._choices

    @property
    def sides(self) -> Array:
        """The place of each ordered variable among all."""
        return self._sides

    @property
    def smooth_sides(self) -> Array:
        """The sides along which a finite difference means something."""
        return self._smooth_sides

    @property
    def models_all(self) -> bool:
        """Whether one local model takes all variables."""
        return self._settings.models and 0 < self.dim <= MODEL_DIM

    @property
    def model_suffices(self) -> bool:
        """Whether that model makes a quasi-Newton method redundant."""
        return self.models_all and self.dim <= FULL_MODEL_DIM

    def trusts_model(self, runs: Array) -> Array:
        return self.modelled[runs] & ~self.rippled[runs]

    def read_later(self, tensor: Tensor, use: Callable[[Array], None]) -> None:
        """Hand a tensor to `use` on the host before the next round is planned. All such reads share one wait."""
        self._unread.append((tensor, use))

    def read_now(self) -> None:
        unread, self._unread = self._unread, []
        for (_, use), array in zip(unread, to_host_together([tensor for tensor, _ in unread]), strict=True):
            use(array)

    def ordered(self, points: Tensor) -> Tensor:
        return points if self._ordered is None else points.index_select(-1, self._ordered)

    def with_choices(self, runs: Array, points: Tensor) -> Tensor:
        """Complete `points` (runs, q, dim) with the choices of each run's record."""
        if self._ordered is None:
            return points
        whole = self._state.ledger.at(runs, self.record(runs).clip(0))[:, None].repeat(1, points.shape[1], 1)
        return whole.index_copy_(2, self._ordered, points)

    def set_window(self, runs: Array, low: Tensor, high: Tensor) -> None:
        index = self._state.space.tensor(runs)
        self.low, self.high = self.low.index_copy(0, index, low), self.high.index_copy(0, index, high)
        self._box = Box(self.low, self.high, self._whole.integer)

    def restore(self, saved: Mapping[str, Array]) -> None:
        super().restore(saved)
        self._box = Box(self.low, self.high, self._whole.integer)

    def filled(self, runs: Array, count: Array | int) -> Array:
        """Round `count` up to whole batches of the caller's, or else to whole beats."""
        unit = np.where(self.width[runs] > 1, self.width[runs], self.beat)
        return -(-count // unit) * unit

    def sweeps(self, runs: Array, evaluations: Array) -> Array:
        return evaluations / (self.focused[runs] + (self.sweep - self.dim))

    def room(self, runs: Array) -> Array:
        """Count the evaluations left before the last ones, which under noise replicate the recommendation."""
        budget = np.minimum(self._state.budget[runs], 1e15)
        last = np.minimum(between(budget // 50, FEWEST_REPLICATES, MOST_REPLICATES), budget // 4)
        return np.minimum(budget - self._state.ledger.size[runs] - last - self.width[runs] - 2, 1e9)

    def record(self, runs: Array) -> Array:
        """Return the record's row, or -1."""
        return (self._state.ledger.recent.row if self._plain else self.best)[runs]

    def record_value(self, runs: Array) -> Array:
        return self._state.ledger.recent.score[runs] if self._plain else self.value(runs, self.best[runs])

    def set_record(self, runs: Array, rows: Array) -> None:
        ledger, self.best[runs] = self._state.ledger, rows
        scores, excess = (
            np.where(rows < 0, np.inf, each) for each in (ledger.score[runs, rows], ledger.infeasibility(runs, rows))
        )
        ledger.recent.put(runs, rows, scores, excess)

    def value(self, runs: Array, rows: Array) -> Array:
        """Return the merit of `rows`, (runs,) or (runs, q): inf for a failure or row -1, and NaN while unknown.

        Under constraints it is the exact penalty function (Han 1977), with a weight for each constraint.
        """
        ledger, owner = self._state.ledger, runs if rows.ndim == 1 else runs[:, None]
        values = np.where(rows < 0, np.inf, ledger.score[owner, rows])
        if not self._state.space.constrained:
            return values
        penalty = (self._violations(owner, rows) * self.weights[owner]).sum(-1)
        return values + np.where(np.isnan(penalty), np.inf, penalty)

    def see(self, runs: Array, rows: Array) -> None:
        """Take in a round's `rows` (runs, q), if constraints make the record depend on the weights."""
        if not self._state.space.constrained:
            return
        if len(unweighed := np.flatnonzero((self.weights[runs] == 0).any(1))):
            self._weigh(runs[unweighed])
        if not self._state.space.noisy:
            rows = np.column_stack([self.best[runs], self._state.ledger.recent.row[runs], rows])
            values = np.nan_to_num(self.value(runs, rows), nan=np.inf, posinf=np.inf)
            best = rows[np.arange(len(runs)), values.argmin(1)]
            self.best[runs] = np.where(np.isinf(values.min(1)), -1, best)

    def reweigh(self, runs: Array, multipliers: Array) -> None:
        """Keep the weights above the `multipliers` (runs, m), and let them fall slowly (Powell 1978)."""
        weights, wanted = self.weights[runs, :-1], 2 * multipliers
        # A constraint that is slack now keeps its weight, for when it is met again.
        lowered = np.where(wanted > 1e-6 * weights, np.sqrt(weights * wanted), weights)
        self.weights[runs, :-1] = np.where(
            np.isfinite(wanted),
            between(lowered, wanted, np.inf).clip(max=np.where(weights > 0, WEIGHT_GROWTH * weights, 1e150)),
            weights,
        )

    def _violations(self, owner: Array, rows: Array) -> Array:
        ledger, tolerance = self._state.ledger, self._state.space.tolerance
        beyond = ledger.breach[owner, rows][..., None] - tolerance
        return np.maximum(np.concatenate([ledger.constraints[owner, rows], beyond], -1), 0)

    def _weigh(self, runs: Array) -> None:
        """Guess the weights not yet known: a typical violation costs more than the objective's typical variation."""
        ledger = self._state.ledger
        rows = (ledger.size[runs, None] - 1 - np.arange(2 * self.sweep)).clip(0)
        outputs = [
            ledger.score[runs[:, None], rows][..., None],
            ledger.constraints[runs[:, None], rows],
            ledger.breach[runs[:, None], rows][..., None],
        ]
        seen = np.concatenate(outputs, -1)
        seen = np.where(np.isfinite(seen) & np.isfinite(outputs[0]), seen, np.nan)
        spread = np.nan_to_num(np.fmax.reduce(seen, 1) - np.fmin.reduce(seen, 1))
        violated = np.fmax.reduce(seen[..., 1:], 1) > self._state.space.tolerance
        sizes = np.where(spread[:, 1:] > 0, spread[:, 1:], np.fmax.reduce(seen[..., 1:], 1))
        guess = np.where(violated, 10 * np.where(spread[:, :1] > 0, spread[:, :1], 1.0) / sizes, 0.0)
        several = np.isfinite(seen[:, 1:, 0]).any(1) & (ledger.told[runs] > 1)
        self.weights[runs] = np.where(
            self.weights[runs] > 0, self.weights[runs], between(guess, 0, 1e150) * several[:, None]
        )
