"""Run one seed in every way there is, and print the largest relative gap in MSE from a plain run.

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
INTERRUPTED = 130  # The command's exit code once it has handled a signal.


def command(*flags: str, **variables: str) -> pl.DataFrame:
    """Run the sweep to its end, with these further flags and environment variables."""
    output = subprocess.check_output([*COMMAND, *flags], env=os.environ | variables)
    return pl.read_csv(io.BytesIO(output))


def start(folder: str, **variables: str) -> subprocess.Popen[bytes]:
    """Start or resume the sweep in the background."""
    return subprocess.Popen(
        [*COMMAND, "--out", folder],
        env=os.environ | variables,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def wait_for_manifest(process: subprocess.Popen[bytes], folder: str, since: float) -> None:
    """Wait until the run has written its manifest, or has ended."""
    manifest = Path(folder, "run.json")
    while process.poll() is None:
        if manifest.exists() and manifest.stat().st_mtime > since:
            return
        time.sleep(0.01)


def killed_twenty_times() -> pl.DataFrame:
    delays = random.Random(0)
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(20):
            started = time.time()
            with start(folder) as process:
                wait_for_manifest(process, folder, since=started)
                time.sleep(delays.uniform(0, 3))
                if process.poll() is not None:
                    sys.exit("The run ended before it could be killed; raise REPETITIONS.")
                process.kill()

        return command("--out", folder)


def interrupted_thirty_times() -> pl.DataFrame:
    """Send SIGTERM and Ctrl-C in turn, while the run imports, compiles or simulates. Each must stop it."""
    delays = random.Random(0)
    with tempfile.TemporaryDirectory() as folder:
        for interrupt in [signal.SIGTERM, signal.SIGINT] * 15:
            with start(folder, JAX_ENABLE_COMPILATION_CACHE="false") as process:
                time.sleep(delays.uniform(0.3, 4))
                if process.poll() is not None:
                    sys.exit("The run ended before it could be interrupted; raise REPETITIONS.")

                process.send_signal(interrupt)
                if process.wait() not in (INTERRUPTED, -interrupt):
                    sys.exit(f"After {interrupt.name} the run ended with code {process.returncode}.")

        return command("--out", folder)


def on_dask(kills: int) -> pl.DataFrame:
    """Run on two local workers, and kill this many of them once a third of the work is done."""
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        workers = list(client.run(os.getpid).values())
        victims = workers[:kills]

        def kill(done: int, total: int) -> None:
            if victims and done > total / 3:
                os.kill(victims.pop(), signal.SIGKILL)

        return dc.sweep(repetitions=REPETITIONS, scheduler=client, progress=kill).table


def main() -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job's children would ignore Ctrl-C.
    expected = command()["mse"]
    ways = {
        "chunks of 97": lambda: command("--chunk-size", "97"),
        "chunks of 100,000": lambda: command("--chunk-size", "100000"),
        "4 devices": lambda: command(JAX_NUM_CPU_DEVICES="4"),
        "20 kills": killed_twenty_times,
        "30 interrupts": interrupted_thirty_times,
        "Dask": lambda: on_dask(kills=0),
        "Dask, a worker killed": lambda: on_dask(kills=1),
    }
    for name, run in ways.items():
        started = time.perf_counter()
        gap = np.abs(run()["mse"] / expected - 1).max()
        seconds = time.perf_counter() - started
        print(f"{name}: {gap:.1e} ({seconds:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
