"""Black-box global optimization in 2 to 1000 dimensions, on PyTorch."""

from basso_torch import problems, theory
from basso_torch.drivers.inputs.choice import Choice
from basso_torch.drivers.inputs.parameters import Integer, Real
from basso_torch.drivers.minimize import minimize, minimize_batch
from basso_torch.drivers.optimizer import Optimizer
from basso_torch.drivers.result import Result
from basso_torch.drivers.storage.store import CheckpointError
from basso_torch.scipy_adapter import scipy_method
from basso_torch.state.regions import RegionStats
from basso_torch.strategies import branching, rules
from basso_torch.strategies.gaussian_process import GaussianProcess, expected_improvement
from basso_torch.strategies.lasso_quadratic import LassoQuadratic
from basso_torch.strategies.protocols import Cuts, Draws
from basso_torch.strategies.uniform import uniform
from basso_torch.strategies.variants import PAPER_VARIANTS, VARIANTS, Variant, variant
from basso_torch.strategies.zoom.moves import MOVES
from basso_torch.strategies.zoom.moves.move import Move
from basso_torch.strategies.zoom.settings import Zoom
from basso_torch.sweeps.folder import load_sweep
from basso_torch.sweeps.grid import sweep
from basso_torch.sweeps.summary import sweep_table
from basso_torch.version import __version__

__all__ = [
    "MOVES",
    "PAPER_VARIANTS",
    "VARIANTS",
    "CheckpointError",
    "Choice",
    "Cuts",
    "Draws",
    "GaussianProcess",
    "Integer",
    "LassoQuadratic",
    "Move",
    "Optimizer",
    "Real",
    "RegionStats",
    "Result",
    "Variant",
    "Zoom",
    "__version__",
    "branching",
    "expected_improvement",
    "load_sweep",
    "minimize",
    "minimize_batch",
    "problems",
    "rules",
    "scipy_method",
    "sweep",
    "sweep_table",
    "theory",
    "uniform",
    "variant",
]
