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
    """Moves read these parts. They change only `merit`, by their multipliers, and `global_model`, by asking it.

    Under noise, a move whose model averages the noise also tells the `estimate` what it has found.
    """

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
