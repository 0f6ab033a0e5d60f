"""The `dcips` command. JAX and other heavy libraries load only once a command runs."""

import gc
import os
import sys
from typing import NoReturn

from dcips_jax.cli.app import app
from dcips_jax.cli.runtime import printing_notices, stopping_on_signals, tolerate_narrow_encodings
from dcips_jax.errors import InputError

_BAD_INPUT_STATUS = 2


def main(arguments: list[str] | None = None) -> None:
    """Run the command with these arguments, or with those of the process. It always ends in `SystemExit`."""
    if arguments is None:
        arguments = _command_line()

    tolerate_narrow_encodings()
    try:
        with printing_notices(), stopping_on_signals():
            app(arguments, prog_name="dcips")
    except InputError as error:
        _fail(str(error))
    except OSError as error:
        place = os.fsdecode(error.filename) if error.filename else "the output"
        _fail(f"Cannot write {place}: {error.strerror}. Check the path and the free space.")


def run() -> None:
    """Run `main` in a process of its own, whose garbage collector is ours to tune."""
    # Importing JAX and tracing make millions of lasting objects, which the collector would visit again and again.
    gc.set_threshold(1_000_000, 20, 20)
    try:
        main()
    finally:
        gc.freeze()


def _command_line() -> list[str]:
    """Return the arguments. Left to find them on Windows, typer expands globs, and log[1].csv becomes log1.csv."""
    arguments = sys.argv[1:]
    if os.name == "nt":
        return [os.path.expanduser(argument) for argument in arguments]  # No shell has done so there.
    return arguments


def _fail(message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(_BAD_INPUT_STATUS)
