"""How many logs the accelerator's form simulates for each that is asked for, and how four devices share a sweep.

Usage: python experiments/simulated_logs.py

CPU devices stand in for accelerators. A callback counts every log that compiled code draws, wanted or not.
"""

import collections
import json
import logging
from collections.abc import Callable

import jax
import numpy as np
from distributed import Client, LocalCluster

import dcips_jax as dc
from dcips_jax.backend import hardware
from dcips_jax.environments.streams import Sampler

DEVICES = 4
LOGS = 2000
BY_DEVICE: collections.Counter[int] = collections.Counter()


def counting(block: Callable[..., object], by_device: collections.Counter[int]) -> Callable[..., object]:
    """`Sampler.block`, with its calls counted. A log of up to 512 rounds is one block."""

    def counted_block(sampler: Sampler, repetition: jax.Array, index: jax.Array) -> object:
        device = jax.default_device.value or jax.devices()[0]  # JAX traces again for each.

        def count(repetitions: np.ndarray, *_: object) -> np.ndarray:
            by_device[device.id] += np.size(repetitions)
            return repetitions

        # It is given the setting's parameters, or the compiler could count once for a whole batch.
        shape = jax.ShapeDtypeStruct((), np.uint32)
        arguments = (jax.numpy.asarray(repetition).astype(np.uint32), jax.tree.leaves(sampler))
        return block(sampler, jax.pure_callback(count, shape, *arguments, vmap_method="expand_dims"), index)

    return counted_block


def act_as_accelerators() -> None:
    hardware.on_cpu = lambda: False
    Sampler.block = counting(Sampler.block, BY_DEVICE)


def take_count() -> int:
    total = BY_DEVICE.total()
    BY_DEVICE.clear()
    return total


def sweep(settings: int, client: Client | None = None) -> None:
    study = {"environment": {"actions": 2, "target_sharpness": np.linspace(0.5, 2, settings).tolist()}}
    dc.sweep(study, upper=[2, 5], lower=[2, 5], repetitions=LOGS, scheduler=client)


def main() -> None:
    jax.config.update("jax_num_cpu_devices", DEVICES)
    logging.getLogger("dcips_jax").setLevel(logging.ERROR)
    figures = {}

    # The client is still a CPU. It draws one more log for each setting.
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster, set_as_default=False) as client:
        client.run(act_as_accelerators)
        for settings in (1, 16, 200):
            sweep(settings, client)
            figures[f"cluster, {settings}"] = sum(client.run(take_count).values()) / (settings * LOGS)

    act_as_accelerators()
    jax.clear_caches()
    for settings in (1, 16, 200):
        sweep(settings)
        figures[f"local, {settings}"] = take_count() / (settings * LOGS)

    dc.sweep()
    shares = [BY_DEVICE[device] / BY_DEVICE.total() for device in range(DEVICES)]
    figures |= {"default sweep": take_count() / 10_000, "least share": min(shares), "largest share": max(shares)}
    print(json.dumps(figures))


if __name__ == "__main__":
    from simulated_logs import main  # Workers must find these functions by name, to share one counter.

    main()
