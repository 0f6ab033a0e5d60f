"""What a command sets up in its process: notices, signals, the streams, and the display of progress."""

import contextlib
import io
import logging
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from types import FrameType

from dcips_jax.engine.interrupts import never_lost

_INTERRUPTED_STATUS = 130  # What a shell reports after Ctrl-C.
_QUIET_SECONDS = 1.0  # Work that ends sooner shows no status line.


class _NoticePrinter(logging.Handler):
    """Looks up stderr at each notice, since a progress bar replaces it while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


@contextlib.contextmanager
def printing_notices() -> Iterator[None]:
    """Within this context, print the notices of every severity on stderr."""
    logger = logging.getLogger("dcips_jax")
    previous_handlers = logger.handlers
    previous_level = logger.level

    logger.handlers = [_NoticePrinter()]
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.handlers = previous_handlers
        logger.setLevel(previous_level)


@contextlib.contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Within this context, Ctrl-C and SIGTERM save a checkpoint and exit without a traceback.

    Batch schedulers send SIGTERM before they kill.
    """
    was_interrupted = False

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal was_interrupted
        was_interrupted = True
        raise KeyboardInterrupt

    # A background job ignores Ctrl-C, and should go on doing so.
    numbers = [signal.SIGTERM]
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        numbers.append(signal.SIGINT)

    previous_handlers = {}
    for number in numbers:
        previous_handlers[number] = signal.signal(number, interrupt)

    try:
        with never_lost():
            yield
    except (KeyboardInterrupt, Exception):
        # An interrupt in the middle of an import or of compiled code comes out as some other error.
        if not was_interrupted:
            raise
        sys.exit(_INTERRUPTED_STATUS)
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


def tolerate_narrow_encodings() -> None:
    """Let a terminal show what it cannot encode as an escape. A file or a pipe gets UTF-8, and loses nothing."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            keeps_its_encoding = stream.isatty() or "PYTHONIOENCODING" in os.environ
            encoding = stream.encoding if keeps_its_encoding else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Show a bar with the time remaining, if stderr is a terminal. Yield the function that moves it."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return

    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task(label, total=None)

        def update(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)

        yield update


@contextlib.contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    """Show a spinner, if stderr is a terminal and the work takes a while. Yield the function that sets its words."""
    from rich.console import Console
    from rich.text import Text

    status = Console(stderr=True).status("")
    quiet_until = time.monotonic() + _QUIET_SECONDS

    def say(words: str) -> None:
        if time.monotonic() > quiet_until and sys.stderr.isatty():
            status.update(Text(words))
            status.start()

    try:
        yield say
    finally:
        status.stop()
