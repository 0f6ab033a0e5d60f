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

_RETRY_SECONDS = 0.02


@contextlib.contextmanager
def never_lost() -> Iterator[None]:
    """Within this context, interrupt the main thread again whenever a `KeyboardInterrupt` is discarded."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    # SIGINT is ignored in a background job, where only SIGTERM can interrupt.
    handles_sigint = callable(signal.getsignal(signal.SIGINT))
    signal_number = signal.SIGINT if handles_sigint else signal.SIGTERM
    previous_hook = sys.unraisablehook

    def raise_again(discarded: "sys.UnraisableHookArgs") -> None:
        if discarded.exc_type is KeyboardInterrupt:
            timer = threading.Timer(_RETRY_SECONDS, _thread.interrupt_main, [signal_number])
            timer.start()
        else:
            previous_hook(discarded)

    sys.unraisablehook = raise_again
    try:
        yield
    finally:
        sys.unraisablehook = previous_hook
