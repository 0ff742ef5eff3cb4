"""The parts that a search hands to its moves and routines."""

import numpy as np

from basso_torch.state.arrays import Array, Stateful
from basso_torch.state.merit import Merit
from basso_torch.state.reads import Reads
from basso_torch.state.runs import Runs
from basso_torch.strategies.zoom.batching import LINE_COST, Batching
from basso_torch.strategies.zoom.focus import Focus
from basso_torch.strategies.zoom.global_model import GlobalModel
from basso_torch.strategies.zoom.iterate import Iterate
from basso_torch.strategies.zoom.noise.estimate import Estimate
from basso_torch.strategies.zoom.settings import Zoom
from basso_torch.strategies.zoom.window import Window


class Context(Stateful):
    """Moves read these parts. They change only `merit`, by their multipliers, and `global_model`, by asking it.

    Under noise, a move whose model averages the noise also tells the `estimate` what it has found.
    """

    def __init__(self, state: Runs, settings: Zoom) -> None:
        self._state, self.settings, self.space, runs = state, settings, state.space, state.space.runs
        self.window = Window(state)
        self.dim, self.gradient_cost = self.window.dim, state.space.dim + LINE_COST
        self.merit = Merit(state.space, state.ledger)
        self.iterate = Iterate(state, self.merit, self.window)
        self.batching = Batching(runs, self.dim, in_step=not settings.models)
        self.focus = Focus(runs, self.dim)
        self.global_model, self.reads = GlobalModel(state, self.merit), Reads()
        self.estimate = Estimate(state, self.dim, self.batching)

    @property
    def runs(self) -> Runs:
        return self._state

    @property
    def atlas(self) -> GlobalModel:
        """The earlier name of `global_model`."""
        return self.global_model

    def in_gradients(self, runs: Array, evaluations: Array | float) -> Array:
        """Express a cost in gradients. One is k + 4 evaluations, with k variables searched, and at least two rounds."""
        gradient = self.focus.size(runs) + (self.gradient_cost - self.dim)
        return evaluations / np.maximum(gradient, 2 * self.batching.width[runs])
