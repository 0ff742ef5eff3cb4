"""Plots. Each draws on the axes that it is given, or on new ones, and returns them."""

from basso_torch.plots.fits import fit
from basso_torch.plots.panels import scaling
from basso_torch.plots.progress import convergence, profiles, trace
from basso_torch.plots.results import front, importance, slices
from basso_torch.plots.style import pyplot, styles
from basso_torch.plots.subregions import partition, probabilities

__all__ = [
    "convergence",
    "fit",
    "front",
    "importance",
    "partition",
    "probabilities",
    "profiles",
    "pyplot",
    "scaling",
    "slices",
    "styles",
    "trace",
]
