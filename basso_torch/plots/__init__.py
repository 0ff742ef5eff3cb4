"""Plots. Each draws on the axes that it is given, or on new ones, and returns them."""

from basso_torch.plots.panels import scaling
from basso_torch.plots.progress import convergence, profiles, trace
from basso_torch.plots.results import fit, front, importance, partition, slices
from basso_torch.plots.style import pyplot, styles

__all__ = [
    "convergence",
    "fit",
    "front",
    "importance",
    "partition",
    "profiles",
    "pyplot",
    "scaling",
    "slices",
    "styles",
    "trace",
]
