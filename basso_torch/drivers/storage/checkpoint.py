"""Saving a session, opening it again, and keeping its file current during a run."""

import os
import threading
import time
from types import TracebackType
from typing import Any

import numpy as np

from basso_torch.drivers.inputs.arguments import brief, point_dtype, search_device
from basso_torch.drivers.inputs.domain import Domain
from basso_torch.drivers.running.session import Session
from basso_torch.drivers.storage.store import CheckpointError, Store
from basso_torch.strategies.variants import Variant, name_of, resolve
from basso_torch.version import __version__

PathLike = str | os.PathLike[str]
SAVE_INTERVAL = 1.0  # Seconds.


class Checkpoint:
    def __init__(self, path: PathLike) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint={brief(path)} is not a path; pass a file name such as 'run.basso'.")
        self._store = Store(path, append_only=("runs.ledger.points",))
        self.path = self._store.path

    def save(self, session: Session) -> None:
        domain = session.domain
        header = {
            "version": __version__,
            "variant": name_of(session.engine.variant),
            "seeds": session.seeds,
            "dtype": str(domain.dtype).removeprefix("torch."),
            "tensors": domain.tensor_device is not None,
        }
        given = {"low": domain.low, "high": domain.high, "integer": domain.integer, "budget": session.budget}
        with session.exclusive:
            self._store.write(header, given | session.engine.state(), settled=int(session.ledger.size.min()))

    def load(self, device: Any, variant: str | Variant | None) -> Session:
        """Open the file on its own terms. Only a variant of the user's own has to be passed again."""
        header, arrays = self._store.read()
        if variant is None and header["variant"] is None:
            raise CheckpointError(f"The checkpoint {self.path} was made with a custom Variant; pass it as variant=.")
        where = search_device(device)
        dtype, tensor_device = point_dtype(header["dtype"]), where if header["tensors"] else None
        domain = Domain(arrays["low"], arrays["high"], arrays["integer"], dtype, where, tensor_device)
        return self._restore(header, arrays, domain, resolve(variant or header["variant"]), arrays["budget"])

    def resume(self, fresh: Session, seeds_given: bool) -> Session:
        """Open the file in place of `fresh`, which says what the caller expects and sets the budget."""
        header, arrays = self._store.read()
        domain = fresh.domain
        self._expect("a number of runs of", len(header["seeds"]), len(fresh.seeds))
        self._expect("other bounds, with a number of variables of", arrays["low"].shape[1], domain.variables)
        saved, given = np.stack([arrays["low"], arrays["high"]], -1), np.stack([domain.low, domain.high], -1)
        for run, variable in np.argwhere((saved != given).any(-1))[:1]:
            self._expect(
                f"other bounds: variable {variable} in", saved[run, variable].tolist(), given[run, variable].tolist()
            )
        self._expect("integrality", arrays["integer"].tolist(), domain.integer.tolist())
        self._expect("dtype", point_dtype(header["dtype"]), domain.dtype)
        if seeds_given:
            self._expect("seed", header["seeds"], fresh.seeds)
        return self._restore(header, arrays, domain, fresh.engine.variant, fresh.budget)

    def _restore(
        self, header: dict[str, Any], arrays: dict[str, Any], domain: Domain, variant: Variant, budget: Any
    ) -> Session:
        self._expect("variant", header["variant"] or "custom", name_of(variant) or "custom")
        session = Session(domain, variant, header["seeds"], budget)
        if missing := session.engine.state().keys() - arrays.keys():
            raise CheckpointError(f"The checkpoint {self.path} lacks {min(missing)}; pass the variant that made it.")
        with session.exclusive:
            session.engine.restore(arrays)
        session.resumed = True
        return session

    def _expect(self, what: str, saved: Any, given: Any) -> None:
        if saved != given:
            raise CheckpointError(
                f"The checkpoint {self.path} was made for {what} {brief(saved)}, not {brief(given)}; "
                "pass what it was made for, or choose another path."
            )


class Autosave:
    """Keeps a checkpoint at most a second behind, with a thread for when the caller is inside a long evaluation."""

    def __init__(self, checkpoint: Checkpoint, session: Session) -> None:
        self._checkpoint, self._session = checkpoint, session
        self._saved_at, self._saved_told = 0.0, -1
        self._failure: OSError | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> "Autosave":
        self._save()  # A path that cannot be written fails now, before anything is paid for.
        self._thread.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._closing.set()
        self._thread.join()
        try:
            self._save()
        except OSError as failure:
            if error is None:
                raise
            if str(failure) != str(error):
                error.add_note(str(failure))

    def tick(self) -> None:
        if self._failure is not None:
            raise self._failure
        if time.monotonic() - self._saved_at >= SAVE_INTERVAL and self._session.ledger.told.sum() != self._saved_told:
            self._save()

    def _save(self) -> None:
        with self._session.exclusive:
            self._saved_at, self._saved_told = time.monotonic(), self._session.ledger.told.sum()
            self._checkpoint.save(self._session)

    def _watch(self) -> None:
        try:
            while not self._closing.wait(SAVE_INTERVAL / 4):
                self.tick()
        except OSError as failure:
            self._failure = failure
