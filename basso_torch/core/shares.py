"""How the shares of the subregions moved over a run, in bounded memory."""

import numpy as np

from basso_torch.arrays import Array, Stateful, widened

MOMENTS = 96  # When a run has had so many, every other one is dropped, and they come half as often.
LARGEST = 256  # Subregions that are noted at a moment.
FIELDS = ("evaluation", "subregion", "share", "best")


class Shares(Stateful):
    def __init__(self, runs: int) -> None:
        self.rows = np.zeros((runs, 0, 0, len(FIELDS)))  # (runs, moments, subregions, fields). Padding is NaN.
        self.size = np.zeros(runs, np.int64)
        self.updates = np.zeros(runs, np.int64)
        self.stride = np.ones(runs, np.int64)

    def due(self, runs: Array) -> Array:
        """Count an update, and mark the runs that should `add` it."""
        due = self.updates[runs] % self.stride[runs] == 0
        self.updates[runs] += 1
        return np.asarray(due)

    def add(self, runs: Array, evaluations: Array, subregion: Array, share: Array, best: Array) -> None:
        """`evaluations` is (runs,), and the others are (runs, subregions), with a `share` of NaN for padding."""
        rows = np.stack(np.broadcast_arrays(evaluations[:, None], subregion, share, best), -1)
        if share.shape[1] > LARGEST:
            largest = np.sort(np.argsort(-share, kind="stable")[:, :LARGEST])
            rows = np.take_along_axis(rows, largest[..., None], 1)
        if len(full := runs[self.size[runs] == MOMENTS]):
            self.rows[full, : MOMENTS // 2] = self.rows[full, :MOMENTS:2]
            self.size[full] //= 2
            self.stride[full] *= 2
        self.rows = widened(self.rows, int(self.size[runs].max()) + 1, np.nan)
        if (missing := rows.shape[1] - self.rows.shape[2]) > 0:
            self.rows = np.pad(self.rows, ((0, 0), (0, 0), (0, missing), (0, 0)), constant_values=np.nan)
        self.rows[runs, self.size[runs]] = widened(rows, self.rows.shape[2], np.nan)
        self.size[runs] += 1

    def of(self, run: int) -> dict[str, Array]:
        """Return the columns of a table, with a row for each subregion at each moment."""
        rows = self.rows[run, : self.size[run]]
        moment, place = np.nonzero(~np.isnan(rows[..., FIELDS.index("share")]))
        columns = dict(zip(FIELDS, rows[moment, place].T, strict=True))
        return columns | {name: columns[name].astype(np.int64) for name in FIELDS[:2]} | {"moment": moment}
