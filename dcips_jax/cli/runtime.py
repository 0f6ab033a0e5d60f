"""Process-wide concerns of a command: the compilation cache, signals, the streams and the progress bar."""

import contextlib
import io
import os
import re
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dcips_jax.engine.interrupts import never_lost

CACHE_BYTES = 2**28
_QUIET_SECONDS = 1.0  # Work that ends sooner shows no status line.


def enable_compilation_cache() -> None:
    """Keep compiled code in the user's own cache folder, unless JAX's own variable names another."""
    import jax
    import platformdirs

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("dcips-jax")
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
        except OSError:
            return
        # Whoever can write to the cache can run code as this user.
        shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
        if shared or not os.access(folder, os.W_OK):
            print(f"{folder} is not writable by you alone, so compiled code is not cached.", file=sys.stderr)
            return
        trim_cache(folder, CACHE_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    if folder_name := jax.config.values["jax_compilation_cache_dir"]:
        _drop_damaged_entries(Path(folder_name))


def trim_cache(folder: Path, limit: int) -> None:
    """Delete the entries that were used longest ago, beyond `limit` bytes."""
    with contextlib.suppress(OSError):  # Another process may be trimming too.
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        for status, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
            if (limit := limit - status.st_size) < 0:
                path.unlink()


def _drop_damaged_entries(folder: Path) -> None:
    """JAX warns of an entry that it cannot read and compiles again, but never replaces the entry."""
    show = warnings.showwarning

    def handle(message: Any, *details: Any, **named: Any) -> None:
        if (found := re.match(r"Error reading persistent compilation cache entry for '(\w+)'", str(message))) is None:
            return show(message, *details, **named)
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{found[1]}-*-cache"):
                path.unlink()
        return None

    warnings.filterwarnings("always", "Error reading persistent compilation cache entry")
    warnings.showwarning = handle


@contextlib.contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Batch schedulers send SIGTERM before they kill; it is treated as Ctrl-C, which saves a checkpoint."""
    asked = []

    def interrupt(*_: Any) -> None:
        asked.append(True)
        raise KeyboardInterrupt

    numbers = [signal.SIGTERM] + [signal.SIGINT] * (signal.getsignal(signal.SIGINT) is signal.default_int_handler)
    previous = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        with never_lost():
            yield
    except (KeyboardInterrupt, Exception):
        # An interrupt in the middle of an import or of compiled code comes out as some other error.
        if not asked:
            raise
        sys.exit(130)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def tolerate_narrow_encodings() -> None:
    """A terminal shows what it cannot encode as an escape. A file or a pipe gets UTF-8, and loses nothing."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            chosen = stream.isatty() or "PYTHONIOENCODING" in os.environ
            stream.reconfigure(encoding=stream.encoding if chosen else "utf-8", errors="backslashreplace")


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar with the time remaining, on stderr, if that is a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextlib.contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    """A spinner with a few words, on stderr, if that is a terminal and the work takes a while."""
    from rich.console import Console
    from rich.text import Text

    status, due = Console(stderr=True).status(""), time.monotonic() + _QUIET_SECONDS

    def say(words: str) -> None:
        if time.monotonic() > due and sys.stderr.isatty():
            status.update(Text(words))
            status.start()

    try:
        yield say
    finally:
        status.stop()
