"""The devices in use. Loop forms and batch sizes follow from them, and no random draw does.

A CPU wants small steps that stay in its cache. An accelerator pays a launch for every step, so it wants
few steps, each as large as its memory allows.
"""

import functools

import jax
import numpy as np

from dcips_jax.errors import InputError, warn

# Bytes in the largest array of a step.
ACCELERATOR_BUDGET = 2**30
CPU_BUDGET = 2**26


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


def on_cpu() -> bool:
    return devices()[0].platform == "cpu"


def budget() -> int:
    return CPU_BUDGET if on_cpu() else ACCELERATOR_BUDGET


def has_float64(device: jax.Device) -> bool:
    return device.platform == "cpu" or adds_in_float64(device)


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
