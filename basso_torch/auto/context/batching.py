"""How many points a move should plan, to suit the caller and the other runs of a batch."""

import numpy as np

from basso_torch.arrays import Array, Stateful
from basso_torch.auto.context.design import design_order, usual_block

LINE_COST = 4  # A cycle of d probes also pays for its centre and its line.


class Batching(Stateful):
    """`Rounds` writes its arrays, which are (runs,)."""

    def __init__(self, runs: int, dim: int, in_step: bool) -> None:
        self.width = np.ones(runs, np.int64)  # How many points the caller has out at once.
        self.room = np.ones(runs, np.int64)  # How many of those are offered to the cycle that plans or learns now.
        self.alone = np.zeros(runs, bool)  # The search in subregions has the whole round, and restarts by itself.
        self.planned = np.zeros(runs, np.int64)  # Points that other cycles have put before it, in this round.
        self.spent = np.zeros(runs, np.int64)  # Points that rounds have held, in all searches.
        # Runs in a batch take their points together, so they are fast only while they stay in step. Where one block
        # holds a whole design, every cycle therefore takes a multiple of `stride` points.
        order = design_order(dim)
        self.stride = order + LINE_COST if in_step and usual_block(order) == order else 1

    def filled(self, runs: Array, count: Array | int) -> Array:
        """Round `count` up to the room and then whole batches of the caller's, or else to whole strides."""
        wide = self.width[runs] > 1
        first = np.where(wide, self.room[runs], self.stride)
        unit = np.where(wide, self.width[runs], self.stride)
        return first + -(-np.maximum(count - first, 0) // unit) * unit
