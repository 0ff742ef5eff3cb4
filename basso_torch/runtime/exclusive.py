"""Keeping the run state whole while it changes."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from basso_torch.modes import OwnModes


class Exclusive:
    """A re-entrant section that other threads, Ctrl-C, and the caller's inference mode and autocast do not disturb.

    An interrupt that arrives inside is held back until the section ends. Entering is cheap inside
    `watching_interrupts`, which installs the signal handler once.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._undo: list[list[Any]] = []  # For each level of nesting, the contexts that it entered.
        self._in_main_thread = False
        self._handler: Any = None
        self._held: tuple[Any, ...] | None = None

    @contextmanager
    def watching_interrupts(self) -> Iterator[None]:
        main = threading.current_thread() is threading.main_thread()
        if not main or self._handler is not None or not callable(handler := signal.getsignal(signal.SIGINT)):
            yield
            return
        self._handler = handler
        signal.signal(signal.SIGINT, self._on_interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, handler)
            self._handler = None

    def __enter__(self) -> None:
        main = threading.current_thread() is threading.main_thread()
        outermost_in_main = main and not self._in_main_thread
        if main:
            self._in_main_thread = True
        self._lock.acquire()
        contexts: list[Any] = [self.watching_interrupts()] if main and self._handler is None else []
        contexts.append(OwnModes())
        for context in contexts:
            context.__enter__()
        self._undo.append([outermost_in_main, *contexts])

    def __exit__(self, *_: object) -> None:
        outermost_in_main, *contexts = self._undo.pop()
        handler = self._handler
        for context in reversed(contexts):
            context.__exit__(None, None, None)
        self._lock.release()
        if outermost_in_main:
            self._in_main_thread = False
            held = self._held
            self._held = None
            if held is not None:
                handler(*held)

    def _on_interrupt(self, *interrupt: Any) -> None:
        if self._in_main_thread:
            self._held = interrupt
        else:
            self._handler(*interrupt)
