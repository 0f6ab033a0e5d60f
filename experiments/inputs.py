"""The files that the benchmark reads.

Usage: python experiments/inputs.py NAME ...
"""

import json
import sys
from pathlib import Path

import numpy as np
import polars as pl

PART = 10**6


def bandit_rows(rows: int, seed: int = 0) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    logging, target = rng.beta(2, 1, rows), rng.random(rows) * 2 / 3
    return pl.DataFrame(
        {"reward": rng.random(rows) < target, "logging_propensity": logging, "target_propensity": target}
    )


def candidate_rows(rows: int, seed: int) -> pl.DataFrame:
    rng = np.random.default_rng([seed, 1])
    candidates = {f"new_{index}": rng.random(rows) * 2 / 3 for index in range(5)}
    return bandit_rows(rows, seed).with_columns(**candidates, country=rng.integers(20, size=rows))


def ragged_rows() -> pl.DataFrame:
    """Many lists of one row, and one long list."""
    short, long = 10_000, 9_000
    places = {"list_id": np.append(np.arange(1, short + 1), [0] * long), "position": [1] * short + [*range(long)]}
    return pl.DataFrame(places).with_columns(
        reward=pl.int_range(pl.len()) % 2, logging_propensity=0.5, target_propensity=0.5
    )


def write_events(path: Path, events: int, features: int) -> None:
    """Decision Service JSON with four actions. Each of them, and the context, has this many features."""
    rng = np.random.default_rng(0)

    def namespace() -> dict[str, dict[str, float]]:
        return {"f": {f"x{index}": round(rng.random(), 3) for index in range(features)}}

    def event() -> str:
        actions, cost = (rng.permutation(4) + 1).tolist(), -int(rng.random() < 0.3)
        label = {"_label_cost": cost, "_label_probability": 0.25, "_label_Action": actions[0]}
        context = namespace() | {"_multi": [namespace() for _ in actions]}
        return json.dumps(label | {"_labelIndex": actions[0] - 1, "a": actions, "c": context, "p": [0.25] * 4}) + "\n"

    lines = "".join(event() for _ in range(1000))
    with path.open("w") as file:
        file.writelines(lines for _ in range(events // 1000))


def write(path: Path) -> None:
    """The name says what to write: kind-size.format."""
    kind, _, size = path.stem.partition("-")
    if kind == "ragged":
        ragged_rows().write_csv(path)
    elif path.suffix == ".json":
        write_events(path, int(float(size)), {"events": 4, "wide": 40}[kind])
    else:
        make, rows = {"log": bandit_rows, "candidates": candidate_rows}[kind], int(float(size))
        parts = pl.concat(make(min(rows, PART), seed).lazy() for seed in range(max(rows // PART, 1)))
        (parts.sink_csv if path.suffix == ".csv" else parts.sink_parquet)(path)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        write(Path(name))
