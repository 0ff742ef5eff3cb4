"""The moves of zoom search. To add one, write its file and list it here; docs/extending.md shows how."""

from basso_torch.strategies.zoom.moves.averaging import Averaging
from basso_torch.strategies.zoom.moves.axes import Axes
from basso_torch.strategies.zoom.moves.choices import Choices
from basso_torch.strategies.zoom.moves.corners import Corners
from basso_torch.strategies.zoom.moves.covariance import Covariance
from basso_torch.strategies.zoom.moves.model import Model
from basso_torch.strategies.zoom.moves.move import Move
from basso_torch.strategies.zoom.moves.newton import Newton
from basso_torch.strategies.zoom.moves.regression import Regression
from basso_torch.strategies.zoom.moves.replicates import Replicates
from basso_torch.strategies.zoom.moves.scouts import Scouts
from basso_torch.strategies.zoom.moves.sparse import Sparse
from basso_torch.strategies.zoom.moves.sqp import SQP
from basso_torch.strategies.zoom.moves.twins import Twins

# Of equal priorities, the first wins.
MOVES: list[type[Move]] = [
    Replicates,
    Twins,
    Scouts,
    Choices,
    Sparse,
    Model,
    Regression,
    Averaging,
    Corners,
    Axes,
    Newton,
    SQP,
    Covariance,
]
