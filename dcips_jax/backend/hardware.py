"""Loop forms and batch sizes for the back end in use. None of them changes a random draw.

A CPU wants small steps that stay in its cache. An accelerator pays a launch for every step, so it wants
few steps, each as large as its memory allows.
"""

from typing import Any

import jax
import jax.extend

ACCELERATOR_BUDGET = 2**30  # Bytes in the largest array of a step.
CPU_BUDGET = 2**26


def devices() -> tuple[Any, ...]:
    """The devices that work is spread over: all local ones, unless `jax.default_device` names one."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def on_cpu() -> bool:
    return devices()[0].platform == "cpu"


def budget() -> int:
    return CPU_BUDGET if on_cpu() else ACCELERATOR_BUDGET
