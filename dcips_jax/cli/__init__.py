"""The `dcips` command. JAX and other heavy libraries load only once a command runs."""

import gc
import logging
import os
import sys

from dcips_jax.cli.app import app
from dcips_jax.cli.runtime import stopping_on_signals, tolerate_narrow_encodings
from dcips_jax.errors import InputError


class _Notes(logging.Handler):
    """Looks up stderr at each note, since a progress bar replaces it while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


def _command_line() -> list[str]:
    """Left to find them on Windows, typer expands the arguments as globs, and log[1].csv becomes log1.csv."""
    if os.name == "nt":
        return [os.path.expanduser(argument) for argument in sys.argv[1:]]  # No shell has done so there.
    return sys.argv[1:]


def main(arguments: list[str] | None = None) -> None:
    logger = logging.getLogger("dcips_jax")
    logger.handlers, logger.level = [_Notes()], logging.INFO
    tolerate_narrow_encodings()
    try:
        with stopping_on_signals():
            app(_command_line() if arguments is None else arguments, prog_name="dcips")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        place = os.fsdecode(error.filename) if error.filename else "the output"
        print(
            f"Error: Cannot write {place}: {error.strerror}. Check the path and the free space.",
            file=sys.stderr,
        )
        sys.exit(2)


def run() -> None:
    """`main`, in a process of its own."""
    # Importing JAX and tracing make millions of lasting objects, which the collector would visit again and again.
    gc.set_threshold(100_000, 20, 20)
    try:
        main()
    finally:
        gc.freeze()
