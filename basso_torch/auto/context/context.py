"""The parts that a search hands to its moves and routines."""

import numpy as np

from basso_torch.arrays import Array, Stateful
from basso_torch.auto.context.batching import LINE_COST, Batching
from basso_torch.auto.context.focus import Focus
from basso_torch.auto.context.iterate import Iterate
from basso_torch.auto.context.merit import Merit
from basso_torch.auto.context.reads import Reads
from basso_torch.auto.context.window import Window
from basso_torch.auto.global_model.model import GlobalModel
from basso_torch.auto.noise.estimate import Estimate
from basso_torch.auto.settings import Zoom
from basso_torch.core.runs import Runs


class Context(Stateful):
    """What a move may read of the problem and of the search. Its `__init__` and its `applies` get one.

    Attributes:
        dim: The number of ordered variables, which a move's points have. Options are left out.
        space: The problem. It has the number of `runs`, of returned `constraints` and of `residuals`, and `noisy`.
            `space.zeros(*shape)` makes a tensor (runs, *shape) on the search's device.
        merit: `merit(runs, rows)` returns the values by which rows are compared, with any penalty for constraints.
        iterate: `iterate.row(runs)` and `iterate.value(runs)` give the best point of the current search.
        batching: `batching.width[runs]` is how many points the caller takes at once, and `batching.room[runs]` how
            many of those are offered to the move.

    Examples:
        >>> import basso_torch as bt
        >>> class InThePlane(bt.Move):
        ...     @classmethod
        ...     def applies(cls, context):
        ...         return context.dim == 2 and not context.space.noisy
    """

    # Built-in moves also change `merit`, by their multipliers, and tell the `estimate` what they find under noise.

    def __init__(self, state: Runs, settings: Zoom) -> None:
        self._state = state
        self.settings = settings
        self.space = state.space
        runs = state.space.runs
        self.window = Window(state)
        self.dim = self.window.dim
        self.sweep_cost = state.space.dim + LINE_COST
        self.merit = Merit(state.space, state.ledger)
        self.iterate = Iterate(state, self.merit, self.window)
        self.batching = Batching(runs, self.dim, in_step=not settings.models)
        self.focus = Focus(runs, self.dim)
        self.global_model = GlobalModel(state, self.merit)
        self.reads = Reads()
        self.estimate = Estimate(state, self.dim, self.batching)

    @property
    def runs(self) -> Runs:
        return self._state

    def in_sweeps(self, runs: Array, evaluations: Array | float) -> Array:
        """Express a cost in sweeps. One is k + 4 evaluations, with k variables searched, and at least two rounds."""
        sweep = self.focus.size(runs) + (self.sweep_cost - self.dim)
        return evaluations / np.maximum(sweep, 2 * self.batching.width[runs])
