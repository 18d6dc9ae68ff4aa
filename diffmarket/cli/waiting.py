"""A word to the person who is waiting for the compiler."""

import sys
import threading
import time
from contextlib import suppress
from typing import Any

import jax

_PATIENCE = 1.0  # seconds
_EVENTS = "/jax/core/compile/"
MESSAGE = "Compiling. Later runs of a study of the same shape will start sooner."


class Announcer:
    """Says once that the command is compiling, when that has taken a second in all."""

    def __init__(self) -> None:
        self._lock, self._said = threading.Lock(), False
        self._depth, self._spent, self._since = 0, 0.0, 0.0
        self._timer: threading.Timer | None = None

    def listen(self) -> None:
        """JAX reports the start of each trace, lowering and compilation, and then its duration."""
        jax.monitoring.register_scalar_listener(self.started)
        jax.monitoring.register_event_duration_secs_listener(self.ended)

    def started(self, event: str, *_: Any, **__: Any) -> None:
        with self._lock:
            self._depth += event.startswith(_EVENTS)
            if self._depth and self._timer is None and not self._said:
                self._since = time.monotonic()
                self._timer = threading.Timer(_PATIENCE - self._spent, self._say)
                self._timer.daemon = True
                self._timer.start()

    def ended(self, event: str, *_: Any, **__: Any) -> None:
        with self._lock:
            self._depth = max(self._depth - event.startswith(_EVENTS), 0)
            if not self._depth and self._timer is not None:
                self._timer.cancel()
                self._timer, self._spent = None, self._spent + time.monotonic() - self._since

    def _say(self) -> None:
        with self._lock, suppress(OSError):
            said, self._said = self._said, True
            if not said:
                print(MESSAGE, file=sys.stderr, flush=True)
