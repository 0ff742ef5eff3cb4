"""The methods of `auto`, each with all that only it uses. A new one is listed here and in `applicability.py`."""

from basso_torch.auto.methods.cma.move import CMAES
from basso_torch.auto.methods.coordinate import CoordinateSearch
from basso_torch.auto.methods.gauss_newton.averaging import AveragedFit
from basso_torch.auto.methods.gauss_newton.move import GaussNewton
from basso_torch.auto.methods.global_ei import GlobalEI
from basso_torch.auto.methods.hadamard.move import HadamardGradient
from basso_torch.auto.methods.lbfgs.move import LBFGS
from basso_torch.auto.methods.linear.move import LinearGP
from basso_torch.auto.methods.local_gp.move import LocalGP, SparseGP
from basso_torch.auto.methods.mirrored.noisy_gp import NoisyGP
from basso_torch.auto.methods.mirrored.spsa import SPSA
from basso_torch.auto.methods.options.move import OptionSearch
from basso_torch.auto.methods.quadratic.move import InterpolatingQuadratic
from basso_torch.auto.methods.subregions import SubregionSearch
from basso_torch.auto.move import Move

# Of equal priorities, the first wins.
MOVES: list[type[Move]] = [
    GaussNewton,
    AveragedFit,
    GlobalEI,
    OptionSearch,
    SparseGP,
    LinearGP,
    LocalGP,
    SubregionSearch,
    HadamardGradient,
    InterpolatingQuadratic,
    CoordinateSearch,
    LBFGS,
    NoisyGP,
    SPSA,
    CMAES,
]
