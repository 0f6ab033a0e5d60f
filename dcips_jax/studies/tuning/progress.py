"""How a long tuning shows its progress, unless its caller does."""

import sys
import time

from dcips_jax.engine.runner import Progress

_SECONDS_APART = 10.0


def printing_progress() -> Progress:
    """It prints a line on stderr now and then, so a short tuning prints nothing."""
    printed_at = time.monotonic()
    first: tuple[float, int] | None = None  # The time and the number of the first step, which waits for the compiler.

    def report(done: int, total: int) -> None:
        nonlocal printed_at, first
        now = time.monotonic()
        if first is None:
            first = (now, done)
        elif now - printed_at >= _SECONDS_APART and first[1] < done < total:
            seconds_left = (now - first[0]) / (done - first[1]) * (total - done)
            print(f"Tuning: step {done:,} of {total:,}, about {seconds_left:,.0f} s left.", file=sys.stderr, flush=True)
            printed_at = now

    return report
