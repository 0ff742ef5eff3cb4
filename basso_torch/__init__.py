"""Black-box global optimization in 2 to 1000 dimensions, on PyTorch."""

from basso_torch import problems, theory
from basso_torch.api.batch_optimizer import BatchOptimizer
from basso_torch.api.minimize import minimize, minimize_batch
from basso_torch.api.optimizer import Optimizer
from basso_torch.auto.context.context import Context
from basso_torch.auto.context.subset import RunSubset
from basso_torch.auto.methods import MOVES
from basso_torch.auto.move import Move
from basso_torch.auto.planner import DONE
from basso_torch.auto.scheduler import Report
from basso_torch.auto.settings import Zoom
from basso_torch.checkpoint.store import CheckpointError
from basso_torch.core.protocols import Cuts, Draws
from basso_torch.core.regions import RegionStats
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.parameters import Integer, Real
from basso_torch.paper import branching, rules
from basso_torch.paper.gp.proposal import GaussianProcess, expected_improvement
from basso_torch.paper.lasso.proposal import LassoQuadratic
from basso_torch.paper.uniform import uniform
from basso_torch.results.result import Result
from basso_torch.scipy_adapter import scipy_method
from basso_torch.sweeps.folder import load_sweep
from basso_torch.sweeps.grid import sweep
from basso_torch.sweeps.table import sweep_table
from basso_torch.variants import PAPER_VARIANTS, VARIANTS, Variant, variant
from basso_torch.version import __version__

__all__ = [
    "DONE",
    "MOVES",
    "PAPER_VARIANTS",
    "VARIANTS",
    "BatchOptimizer",
    "CheckpointError",
    "Choice",
    "Context",
    "Cuts",
    "Draws",
    "GaussianProcess",
    "Integer",
    "LassoQuadratic",
    "Move",
    "Optimizer",
    "Real",
    "RegionStats",
    "Report",
    "Result",
    "RunSubset",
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
