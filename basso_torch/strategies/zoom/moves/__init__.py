"""The moves of zoom search. To add one, write its file, and list it here and in `table.py`."""

from basso_torch.strategies.zoom.moves.averaging import Averaging
from basso_torch.strategies.zoom.moves.axes import Axes
from basso_torch.strategies.zoom.moves.choices import Choices
from basso_torch.strategies.zoom.moves.corners import Corners
from basso_torch.strategies.zoom.moves.gauss_newton import GaussNewton
from basso_torch.strategies.zoom.moves.model import Model, SparseModel
from basso_torch.strategies.zoom.moves.move import Move
from basso_torch.strategies.zoom.moves.newton import Newton
from basso_torch.strategies.zoom.moves.pairs import Pairs
from basso_torch.strategies.zoom.moves.population import Population
from basso_torch.strategies.zoom.moves.quadratic import Quadratic
from basso_torch.strategies.zoom.moves.regression import Regression
from basso_torch.strategies.zoom.moves.subregions import Subregions
from basso_torch.strategies.zoom.moves.survey import Survey

SQP = Newton  # Its name under constraints, for older programs.

# Of equal priorities, the first wins.
MOVES: list[type[Move]] = [
    GaussNewton,
    Survey,
    Choices,
    SparseModel,
    Model,
    Pairs,
    Corners,
    Quadratic,
    Axes,
    Newton,
    Regression,
    Averaging,
    Subregions,
    Population,
]
