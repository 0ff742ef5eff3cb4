import gc
import importlib
import os

import torch

# The tests are many and small, so processes are a better use of the cores than threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)


def pytest_collectstart(collector):
    """A `-W error` on the command line overrides the filter for GPyTorch's imports, so those are made quietly first."""
    if collector.config.getoption("pythonwarnings"):
        importlib.import_module("basso_torch.paper.gp.model")


def pytest_collection_finish():
    """The imports leave millions of objects, which every full collection would visit again."""
    gc.freeze()
    gc.set_threshold(20_000)
