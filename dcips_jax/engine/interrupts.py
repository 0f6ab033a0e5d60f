"""Ctrl-C and SIGTERM that are never lost.

Python discards an exception that is raised inside a garbage collector's callback, and JAX installs one that
runs often while it compiles. A discarded `KeyboardInterrupt` is therefore raised again a moment later.
"""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_RETRY_SECONDS = 0.02


@contextlib.contextmanager
def never_lost() -> Iterator[None]:
    previous = sys.unraisablehook
    # SIGINT is ignored in a background job, where only SIGTERM can interrupt.
    number = signal.SIGINT if callable(signal.getsignal(signal.SIGINT)) else signal.SIGTERM

    def raise_again(discarded: Any) -> None:
        if discarded.exc_type is KeyboardInterrupt:
            threading.Timer(_RETRY_SECONDS, _thread.interrupt_main, [number]).start()
        else:
            previous(discarded)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    sys.unraisablehook = raise_again
    try:
        yield
    finally:
        sys.unraisablehook = previous
