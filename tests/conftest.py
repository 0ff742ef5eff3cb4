import gc
import os

import torch

# The tests are many and small, so processes are a better use of the cores than threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)


def pytest_collection_finish():
    """The imports leave millions of objects, which every full collection would visit again."""
    gc.freeze()
    gc.set_threshold(20_000)
