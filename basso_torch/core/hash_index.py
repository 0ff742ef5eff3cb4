"""Which row holds a point, by its fingerprint: an open-addressing table that takes a whole round at once."""

import numpy as np

from basso_torch.arrays import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing (Knuth 1973) spreads fingerprints over the slots.
_SLOTS_EACH = 3  # At the least, so that nearly all lookups end at their first or second slot.


class HashIndex:
    def __init__(self) -> None:
        self._keys = np.zeros(1024, np.int64)
        self._rows = np.full(1024, -1, np.int32)
        self._count = 0

    def find(self, keys: Array) -> Array:
        """Return the row of each key, or -1."""
        return self._probe(keys, None)

    def claim(self, keys: Array, rows: Array) -> Array:
        """Enter the keys that are new under `rows`, and return the row that held each key first."""
        self.reserve(self._count + len(keys))
        self._count += len(keys)
        return self._probe(keys, rows)

    def move(self, old: Array, new: Array, keys: Array) -> None:
        """Put those of the `keys` that are under the rows `old` under the rows `new`."""
        slots = np.flatnonzero(np.isin(self._keys, keys) & np.isin(self._rows, old))
        order = keys.argsort()
        self._rows[slots] = new[order[keys.searchsorted(self._keys[slots], sorter=order)]]

    def reserve(self, count: int) -> None:
        """Make room for so many keys in all. Sizes are powers of 2, so growth is rare."""
        if _SLOTS_EACH * count <= len(self._keys):
            return
        held = np.flatnonzero(self._rows >= 0)
        keys = self._keys[held]
        rows = self._rows[held]
        size = 1 << int(_SLOTS_EACH * count).bit_length()
        self._keys = np.zeros(size, np.int64)
        self._rows = np.full(size, -1, np.int32)
        self._count = len(keys)
        self._probe(keys, rows)

    def _probe(self, keys: Array, rows: Array | None) -> Array:
        size = len(self._keys)
        slots = (keys.view(np.uint64) * _GOLDEN >> np.uint64(65 - size.bit_length())).view(np.int64)
        found = np.empty(len(keys), np.int64)
        places = np.arange(len(keys))
        while len(places):
            if rows is not None:
                free = (self._rows[slots] < 0).nonzero()[0][::-1]  # Of several for one slot, the first is written last.
                self._keys[slots[free]] = keys[free]
                self._rows[slots[free]] = rows[places[free]]
            found[places] = held = self._rows[slots]
            going = ((held >= 0) & (self._keys[slots] != keys)).nonzero()[0]
            if not len(going):
                break
            keys = keys[going]
            places = places[going]
            slots = (slots[going] + 1) % size
        return found
