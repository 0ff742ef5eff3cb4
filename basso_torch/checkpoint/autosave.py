"""Keeping a checkpoint current during a run."""

import threading
import time
from types import TracebackType

from basso_torch.auto.cycles.unsaved import UnsavedState
from basso_torch.checkpoint.contents import Checkpoint, snapshot
from basso_torch.checkpoint.store import Locked
from basso_torch.runtime.session import Session

SAVE_INTERVAL = 1.0  # Seconds from the end of one save to the start of the next.
SCRATCH_INTERVAL = 20.0  # The same for a scratch checkpoint.
_BUSY_SHARE = 0.05  # The most processor time that saving may take from the run.


class Autosave:
    """Saves on a thread of its own. The run waits only while its state is copied, and never for the disk."""

    def __init__(self, checkpoint: Checkpoint, session: Session) -> None:
        self._checkpoint = checkpoint
        self._session = session
        self._failure: Exception | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, args=(session.ledger.told.sum(),), daemon=True)

    def __enter__(self) -> "Autosave":
        if not self._checkpoint.scratch:  # A path that cannot be written fails now, before anything is paid for.
            self._checkpoint.claim(self._session)
        self._thread.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._closing.set()
        self._thread.join()
        if self._checkpoint.scratch and not isinstance(error, KeyboardInterrupt):
            return
        try:
            self._checkpoint.save(self._session)
        except (OSError, UnsavedState) as failure:
            if error is None:
                raise
            if str(failure) != str(error):
                error.add_note(str(failure))

    def check(self) -> None:
        """Raise in the caller's thread what stopped the saving."""
        if self._failure is not None:
            raise self._failure

    def _watch(self, saved: int) -> None:
        pause = least = SCRATCH_INTERVAL if self._checkpoint.scratch else SAVE_INTERVAL
        while not self._closing.wait(pause):
            pause = SAVE_INTERVAL / 4
            if (told := self._session.ledger.told.sum()) == saved:
                continue
            start = time.thread_time()
            try:
                self._checkpoint.store.write(snapshot(self._session), insist=False)
            except Locked:
                continue
            except Exception as failure:
                self._failure = failure
                return
            saved = told
            pause = max(least, SAVE_INTERVAL * (time.thread_time() - start) / _BUSY_SHARE)
