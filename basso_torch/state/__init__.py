"""What a run knows: its search space, its partition and its observations.

Shapes, here and in every layer above:

    runs        independent optimizations held in lock step; 1 for a single run
    d           variables that are searched (fixed ones are set aside at the edge)
    subregions  boxes of the partition, padded to the largest count among the runs
    rows        points of the ledger, padded likewise
    points      a flat list of points from any runs, with `run` (points,) naming the owner of each, in run order

Coordinates are tensors on the search device. Counters, indices and objective values steer the control flow, so they
are NumPy arrays on the host, where reading them does not wait for a GPU.
"""
