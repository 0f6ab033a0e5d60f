"""`dataclasses.replace` gives a log another policy and leaves its weights. A built-in estimator says so."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator

import jax

from dcips_jax.backend import numerics
from dcips_jax.errors import warn
from dcips_jax.estimators import whole_log
from dcips_jax.estimators.whole_log import Log


@dataclasses.dataclass
class _Watch:
    given: Log | None = None  # To the user's estimator.
    is_stale: bool = False


_WATCH: contextvars.ContextVar[_Watch | None] = contextvars.ContextVar("watch", default=None)


@contextlib.contextmanager
def watching(label: str) -> Iterator[None]:
    """Trace a user's estimator within this. Traced arrays have no values, so they are told apart by identity."""
    watch = _Watch()
    token = _WATCH.set(watch)
    try:
        yield
    finally:
        _WATCH.reset(token)
    if watch.is_stale:
        warn_of(f"the log that {label} gives to a built-in estimator")


def note_given(log: Log) -> None:
    """Call this with the log that a user's estimator gets."""
    watch = _WATCH.get()
    if watch is not None and watch.given is None:
        watch.given = log


def check(log: Log, name: str) -> None:
    """Call this with the log that the built-in estimator of this name gets."""
    if not whole_log.has_policies(log):
        return

    if numerics.is_known(log):
        with jax.ensure_compile_time_eval():
            if not _weights_are_ratios(dataclasses.replace(log, contexts=None)):
                warn_of(f"the log given to {name}")
        return

    watch = _WATCH.get()
    if watch is not None and watch.given is not None:
        watch.is_stale |= are_stale(watch.given, log)


def are_stale(given: Log, changed: Log) -> bool:
    """Whether a traced log has the weights of the one that it was made from, and another policy."""
    if changed.weights is not given.weights or not whole_log.has_policies(given):
        return False
    has_its_target = changed.target_policy is given.target_policy
    has_its_logging = changed.logging_policy is given.logging_policy
    return not (has_its_target and has_its_logging)


_weights_are_ratios = jax.jit(whole_log.weights_are_ratios)


def warn_of(which_log: str) -> None:
    warn(
        "weights-not-ratio",
        f"the weights of {which_log} are not target_policy / logging_policy at its actions. dataclasses.replace leaves "
        "them as they were; to change a policy, use log.with_policies.",
    )
