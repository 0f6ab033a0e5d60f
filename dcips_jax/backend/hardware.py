"""The devices in use. Loop forms and batch sizes follow from them, and no random draw does.

A CPU wants small steps that stay in its cache. An accelerator pays a launch for every step, so it wants
few steps, each as large as its memory allows.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from dcips_jax.errors import InputError, warn

# Bytes in the largest array of a step.
ACCELERATOR_BUDGET = 2**30  # Where its memory is not known.
CPU_BUDGET = 2**26

CALLS_IN_FLIGHT = 2  # On an accelerator. They keep it busy while the host adds up.
_USABLE_SHARE = 0.8  # Of its memory. The rest is for tables, results and the gaps between arrays.
_ARRAYS_PER_CALL = 8  # A call may need so many times its largest array. A comparison has needed five.


class Form(NamedTuple):
    """How work is laid out."""

    is_cpu: bool
    budget: int


_FORM = jax.make_user_context()  # JAX traces apart under each of its values.


def devices() -> tuple[jax.Device, ...]:
    """The devices that work is spread over: JAX's default ones, or the CPU if those lack float64."""
    if has_float64(_default_devices()[0]):
        return _default_devices()
    try:
        return tuple(jax.local_devices(backend="cpu"))
    except RuntimeError:
        raise InputError(
            f"Sums are taken in float64, which {_default_devices()[0].device_kind} lacks, and JAX's CPU back end is "
            "switched off. Add cpu to JAX_PLATFORMS."
        ) from None


def device_for_sums() -> jax.Device | str | None:
    """The value for `jax.default_device` while sums are taken: its present one, unless that lacks float64."""
    default = _default_devices()[0]
    if has_float64(default):
        return jax.default_device.value
    cpu = devices()[0]
    _warn_of_cpu(default)
    return cpu


def is_cpu(device: jax.Device) -> bool:
    return device.platform == "cpu"


def on_cpu() -> bool:
    """Whether work takes the CPU's form."""
    if _FORM.value is not None:
        return _FORM.value.is_cpu
    return is_cpu(devices()[0])


def budget() -> int:
    """The bytes that the largest array of a step may take. It is a power of two."""
    if _FORM.value is not None:
        return _FORM.value.budget
    if on_cpu():
        return CPU_BUDGET
    return 2 ** ((bytes_per_call() // _ARRAYS_PER_CALL).bit_length() - 1)


def form() -> Form:
    return Form(is_cpu=on_cpu(), budget=budget())


def bytes_per_call() -> int:
    """What one call may hold on an accelerator."""
    limit = memory_limit(devices()[0])
    if limit is None:
        return _ARRAYS_PER_CALL * ACCELERATOR_BUDGET
    return int(_USABLE_SHARE * limit) // CALLS_IN_FLIGHT


@functools.cache
def memory_limit(device: jax.Device) -> int | None:
    """The bytes of the device's memory that JAX may use, if it says."""
    return (device.memory_stats() or {}).get("bytes_limit") or None


def in_form(form: Form) -> contextlib.AbstractContextManager[None]:
    """Within this, the thread lays work out in this form, whatever its device."""
    return _FORM(form)


def in_cpu_form() -> contextlib.AbstractContextManager[None]:
    """On a CPU it changes nothing, so that earlier traces still serve."""
    return contextlib.nullcontext() if on_cpu() else in_form(Form(is_cpu=True, budget=CPU_BUDGET))


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Within this, the thread works on the CPU, so that JAX reserves no memory on a card."""
    device = jax.default_device.value
    if not is_cpu(_default_devices()[0]):  # `on_cpu` would try a sum on the card.
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            device = jax.local_devices(backend="cpu")[0]
    with jax.default_device(device):
        yield


def has_float64(device: jax.Device) -> bool:
    return is_cpu(device) or adds_in_float64(device)


@functools.cache
def adds_in_float64(device: jax.Device) -> bool:
    """Try a sum that float32 would round to 1. Apple's back end raises an error."""
    try:
        with jax.enable_x64(), jax.ensure_compile_time_eval():
            total = jax.device_put(np.float64(1), device) + 2.0**-40
            return float(total) > 1
    except (RuntimeError, TypeError):
        return False


def _default_devices() -> tuple[jax.Device, ...]:
    """All local devices, unless `jax.default_device` names one."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


@functools.cache
def _warn_of_cpu(device: jax.Device) -> None:
    warn("no-float64", f"{device.device_kind} has no float64, in which sums are taken, so the CPU does the work.")
