"""The size of each call on an accelerator.

A call there simulates its whole capacity side by side, so it is compiled for about as many logs as are wanted of it.
Where that is too much for the device's memory, the calls are halved.
"""

import collections
import contextlib
import dataclasses
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

from dcips_jax.backend import batching, compiling, hardware
from dcips_jax.errors import InputError, inform
from dcips_jax.fingerprints import unique_id

# A capacity keeps so many binary digits, so that nearby sizes share their compiled code. Four add less than an eighth.
_DIGITS = 4
_STAGED_DIGITS = 1  # The stages of a precision have any size, and each would otherwise compile.
_MOST_LONE_HALVINGS = 4  # Of the budget, once a call is down to one log.

# By device. A worker of a cluster may have more threads than its card has room for.
_IN_FLIGHT: dict[jax.Device, threading.Semaphore] = collections.defaultdict(
    lambda: threading.Semaphore(hardware.CALLS_IN_FLIGHT)
)


class CallSize(NamedTuple):
    logs: int  # Those that are wanted.
    capacity: int
    budget: int

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        """One log is tried whatever it needs, since it may fit while no other call runs."""
        allowance = hardware.bytes_per_call() if self.logs > 1 else None
        form = hardware.Form(is_cpu=False, budget=self.budget)
        with _IN_FLIGHT[hardware.devices()[0]], hardware.in_form(form), compiling.allowing(allowance):
            yield


@dataclasses.dataclass(eq=False)
class Calls:
    """Sizes the calls of a study's settings of one shape, and remembers what did not fit."""

    is_staged: bool = False  # Whether the study runs to a precision.
    _most_capacity: int = sys.maxsize  # This and the next are half of those of the least call that did not fit.
    _most_budget: int = sys.maxsize
    _lone_halvings: int = 0
    _name: str = dataclasses.field(default_factory=unique_id)

    def __reduce__(self) -> tuple[Callable[[str, bool], "Calls"], tuple[str, bool]]:
        """A cluster's worker has one of its own for all the batches that it is sent."""
        return _of_worker, (self._name, self.is_staged)

    def next_size(self, logs_left: int, capacity: int) -> CallSize:
        """Of the first of the equal calls that take so many logs, for a kernel of this capacity."""
        capacity = min(capacity, self._most_capacity)
        budget = min(hardware.budget(), self._most_budget)

        logs = batching.even_size(logs_left, capacity)
        digits = _STAGED_DIGITS if self.is_staged else _DIGITS
        unit = 2 ** max(logs.bit_length() - digits, 0)
        return CallSize(logs=logs, capacity=min(unit * batching.divide_up(logs, unit), capacity), budget=budget)

    def halve(self, failed: CallSize, error: Exception) -> None:
        """Calls in flight may fail together, and then halve once."""
        if self._most_budget < failed.budget:
            return

        if failed.capacity == 1:
            self._lone_halvings += 1
        if self._lone_halvings > _MOST_LONE_HALVINGS:
            raise InputError(
                "Even one log does not fit in the device's memory. Use fewer rounds or a smaller grid, free the card, "
                "or set JAX_PLATFORMS=cpu."
            ) from error

        self._most_capacity = batching.divide_up(failed.capacity, 2)
        self._most_budget = max(failed.budget // 2, 1)
        inform("halving", "A call is too large for the device's memory, so it is halved.")


@functools.lru_cache(maxsize=16)
def _of_worker(name: str, is_staged: bool) -> Calls:
    return Calls(is_staged=is_staged, _name=name)


def is_out_of_memory(error: Exception) -> bool:
    """JAX raises XLA's status as one of several types."""
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
