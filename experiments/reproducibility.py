"""One seed, run every way there is: the largest relative gap in MSE from a plain run.

Usage: python -m experiments.reproducibility
"""

import io
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from distributed import Client, LocalCluster

import dcips_jax as dc

REPETITIONS = 3_000_000
COMMAND = [sys.executable, "-m", "dcips_jax", "sweep", "--repetitions", str(REPETITIONS), "--format", "csv"]


def command(*flags: str, **variables: str) -> pl.DataFrame:
    return pl.read_csv(io.BytesIO(subprocess.check_output([*COMMAND, *flags], env=os.environ | variables)))


def killed_twenty_times() -> pl.DataFrame:
    moments = random.Random(0)
    with tempfile.TemporaryDirectory() as folder:
        manifest = Path(folder, "run.json")
        for _ in range(20):
            started = time.time()
            with subprocess.Popen(
                [*COMMAND, "--out", folder], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            ) as process:
                while process.poll() is None and not (manifest.exists() and manifest.stat().st_mtime > started):
                    time.sleep(0.01)
                time.sleep(moments.uniform(0, 3))
                if process.poll() is not None:
                    sys.exit("The run ended before it could be killed; raise REPETITIONS.")
                process.kill()
        return command("--out", folder)


def interrupted_thirty_times() -> pl.DataFrame:
    """SIGTERM and Ctrl-C in turn, while the run imports, compiles or simulates. Each must stop it."""
    moments, variables = random.Random(0), os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    with tempfile.TemporaryDirectory() as folder:
        for number in [signal.SIGTERM, signal.SIGINT] * 15:
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            with subprocess.Popen([*COMMAND, "--out", folder], env=variables, **quiet) as process:
                time.sleep(moments.uniform(0.3, 4))
                if process.poll() is not None:
                    sys.exit("The run ended before it could be interrupted; raise REPETITIONS.")
                process.send_signal(number)
                if process.wait() not in (130, -number):
                    sys.exit(f"After {number.name} the run ended with code {process.returncode}.")
        return command("--out", folder)


def on_dask(kills: int) -> pl.DataFrame:
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:kills]

        def kill(done: int, total: int) -> None:
            if victims and done > total / 3:
                os.kill(victims.pop(), signal.SIGKILL)

        return dc.sweep(repetitions=REPETITIONS, scheduler=client, progress=kill).table


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would pass on "ignore".
    expected = command()["mse"]
    ways = {
        "chunks of 97": lambda: command("--chunk-size", "97"),
        "chunks of 100,000": lambda: command("--chunk-size", "100000"),
        "4 devices": lambda: command(JAX_NUM_CPU_DEVICES="4"),
        "20 kills": killed_twenty_times,
        "30 interrupts": interrupted_thirty_times,
        "Dask": lambda: on_dask(0),
        "Dask, a worker killed": lambda: on_dask(1),
    }
    for name, run in ways.items():
        start = time.perf_counter()
        print(
            f"{name}: {np.abs(run()['mse'] / expected - 1).max():.1e} ({time.perf_counter() - start:.0f} s)", flush=True
        )
