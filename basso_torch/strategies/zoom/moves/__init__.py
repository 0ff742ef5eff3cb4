"""The moves of zoom search. To add one, write its file and list it here; docs/extending.md shows how."""

from basso_torch.strategies.zoom.moves.axes import Axes
from basso_torch.strategies.zoom.moves.choices import Choices
from basso_torch.strategies.zoom.moves.corners import Corners
from basso_torch.strategies.zoom.moves.model import Model, SparseModel
from basso_torch.strategies.zoom.moves.move import Move
from basso_torch.strategies.zoom.moves.newton import Newton
from basso_torch.strategies.zoom.moves.quadratic import Quadratic
from basso_torch.strategies.zoom.moves.sqp import SQP
from basso_torch.strategies.zoom.moves.survey import Survey

# Of equal priorities, the first wins.
MOVES: list[type[Move]] = [Survey, Choices, SparseModel, Model, Corners, Quadratic, Axes, Newton, SQP]
