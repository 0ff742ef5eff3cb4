"""The parts that a search hands to its moves and duties."""

from basso_torch.state.arrays import Array, Stateful
from basso_torch.state.merit import Merit
from basso_torch.state.reads import Reads
from basso_torch.state.runs import Runs
from basso_torch.strategies.zoom.atlas import Atlas
from basso_torch.strategies.zoom.batching import LINE_COST, Batching
from basso_torch.strategies.zoom.focus import Focus
from basso_torch.strategies.zoom.iterate import Iterate
from basso_torch.strategies.zoom.settings import QUADRATIC_DIMS, Zoom
from basso_torch.strategies.zoom.window import Window

LOCAL_GP_DIM = 12  # Up to so many variables, a local Gaussian process has the points for every term of a quadratic.
# Evaluations in which a local Gaussian process plays alone: where it holds all variables, and at least if not.
LEAD, OPENING = 200, 120
OPENING_GRADIENTS = 3.0  # Before so many, no other move has both a slope and a curvature.
CONSTRAINED_QUADRATIC_DIM = 20  # Up to so many, the local process follows steep constraints better than a quadratic.
SURVEY_DIM = 20  # Up to so many, some tens of points say something about the whole box.
SCREENING_DIM = 64  # Up to so many, a whole gradient costs less than finding a sparse one.


class Context(Stateful):
    """Moves read these parts. They change only `merit`, by their multipliers, and `atlas`, by asking it."""

    def __init__(self, state: Runs, settings: Zoom) -> None:
        self._state, self.settings, self.space, runs = state, settings, state.space, state.space.runs
        self.window = Window(state)
        self.dim, self.gradient_cost = self.window.dim, state.space.dim + LINE_COST
        self.merit = Merit(state.space, state.ledger)
        self.iterate = Iterate(state, self.merit)
        self.batching = Batching(runs, self.dim, in_step=not settings.models)
        self.focus = Focus(runs, self.dim)
        self.atlas, self.reads = Atlas(state, self.merit), Reads()

    @property
    def runs(self) -> Runs:
        return self._state

    @property
    def local_gp_takes_all(self) -> bool:
        return self.settings.models and 0 < self.dim <= LOCAL_GP_DIM

    @property
    def opening(self) -> float:
        """The evaluations in which a local Gaussian process has a search to itself."""
        return (
            max(OPENING, OPENING_GRADIENTS * self.gradient_cost) if LOCAL_GP_DIM < self.dim <= SCREENING_DIM else LEAD
        )

    @property
    def surveys(self) -> bool:
        """Whether a model of the whole box proposes points of its own."""
        return self.settings.models and self.settings.survey and self.space.dim <= SURVEY_DIM

    @property
    def has_quadratic(self) -> bool:
        """Whether a full quadratic is kept. Constraints show it much of the curvature, so there it pays sooner."""
        fewest = CONSTRAINED_QUADRATIC_DIM if self.space.constrained else QUADRATIC_DIMS[0]
        return self.settings.models and self.settings.quadratic and fewest < self.dim <= QUADRATIC_DIMS[1]

    @property
    def quadratic_leads(self) -> bool:
        """Whether it follows the constraints, which it does better than any other narrow move."""
        return self.has_quadratic and self.space.constrained

    @property
    def has_local_gp(self) -> bool:
        return self.settings.models and 0 < self.dim <= SCREENING_DIM and not self.quadratic_leads

    def local_gp_plays(self, runs: Array) -> Array:
        """With more variables than it can hold the points for, it only opens a run."""
        return self.has_local_gp & (self.local_gp_takes_all | (self.batching.spent[runs] < self.opening))

    @property
    def screens(self) -> bool:
        """Whether the search looks for a few variables that matter."""
        return self.settings.models and self.settings.sparse and self.dim > SCREENING_DIM and self.space.objectives == 1

    def in_gradients(self, runs: Array, evaluations: Array) -> Array:
        """Express a cost in gradients of the variables that are searched."""
        return evaluations / (self.focus.size(runs) + (self.gradient_cost - self.dim))
