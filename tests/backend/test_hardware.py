"""A device without float64, played by a second CPU device."""

import jax
import pytest

from dcips_jax.backend import hardware

WITHOUT_FLOAT64 = """
import jax, numpy as np
import dcips_jax as dc
from dcips_jax.backend import hardware, numerics

lacking = jax.devices()[1]
jax.config.update("jax_default_device", lacking)
hardware.has_float64 = lambda device: device != lacking
with numerics.fixed_numerics():
    assert jax.numpy.zeros(1).device != lacking
print(dc.evaluate([1, 0, 1, 1], [8, 1, 0.125, 1.5]).table["estimate"][0])

def switched_off(backend):
    raise RuntimeError("Unknown backend cpu")

jax.local_devices = switched_off
try:
    dc.sweep()
except dc.InputError as error:
    print(error)
"""


def test_the_probe_finds_float64_on_a_cpu():
    assert hardware.adds_in_float64(jax.devices()[0])


@pytest.mark.slow
def test_sums_move_to_the_cpu_or_are_refused(python):
    done = python("-c", WITHOUT_FLOAT64, JAX_NUM_CPU_DEVICES=2)
    estimate, refusal = done.stdout.splitlines()
    assert estimate == "2.40625"
    assert "Add cpu to JAX_PLATFORMS" in refusal
    assert done.stderr.count("has no float64") == 1
