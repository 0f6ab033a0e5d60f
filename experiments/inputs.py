"""Write the files that the benchmark reads. A file's name, kind-size.format, says what to write.

Usage: python experiments/inputs.py NAME ...
"""

import json
import sys
from pathlib import Path

import numpy as np
import polars as pl

CHUNK_ROWS = 10**6
DISTINCT_EVENTS = 1000  # A longer file repeats them.
EVENT_FEATURES = {"events": 4, "wide": 40}


def bandit_rows(rows: int, seed: int = 0) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    logging = rng.beta(2, 1, rows)
    target = rng.random(rows) * 2 / 3
    rewards = rng.random(rows) < target
    return pl.DataFrame({"reward": rewards, "logging_propensity": logging, "target_propensity": target})


def candidate_rows(rows: int, seed: int) -> pl.DataFrame:
    """A bandit's log with five more targets, and a column of 20 segments."""
    rng = np.random.default_rng([seed, 1])
    candidates = {f"new_{index}": rng.random(rows) * 2 / 3 for index in range(5)}
    countries = rng.integers(20, size=rows)
    return bandit_rows(rows, seed).with_columns(**candidates, country=countries)


def timed_rows(rows: int, seed: int) -> pl.DataFrame:
    """A bandit's log with timestamps over 30 days, and three covariates."""
    rng = np.random.default_rng([seed, 2])
    log = bandit_rows(rows, seed)
    covariates = {f"x{index}": rng.standard_normal(rows) for index in range(3)}
    seconds = 1_772_323_200 + rng.integers(30 * 86_400, size=rows)
    return log.with_columns(**covariates, at=pl.from_epoch(pl.Series(seconds)))


def zoned_rows(rows: int, seed: int) -> pl.DataFrame:
    """The same log without covariates. Its timestamps are text, with an offset from UTC."""
    log = timed_rows(rows, seed).drop("x0", "x1", "x2")
    return log.with_columns(pl.col("at").dt.strftime("%FT%T-08:00"))


def ragged_rows(short_lists: int = 10_000, long_rows: int = 9_000) -> pl.DataFrame:
    """Many lists of one row, and one long list."""
    short = pl.DataFrame({"list_id": range(1, short_lists + 1), "position": [1] * short_lists})
    long = pl.DataFrame({"list_id": [0] * long_rows, "position": range(long_rows)})
    return pl.concat([short, long]).with_columns(
        reward=pl.int_range(pl.len()) % 2,
        logging_propensity=0.5,
        target_propensity=0.5,
    )


def write_events(path: Path, events: int, features: int) -> None:
    """Write Decision Service JSON with four actions. Each action, and the context, has this many features."""
    rng = np.random.default_rng(0)

    def namespace() -> dict[str, dict[str, float]]:
        return {"f": {f"x{index}": round(rng.random(), 3) for index in range(features)}}

    def line() -> str:
        actions = (rng.permutation(4) + 1).tolist()
        cost = -1 if rng.random() < 0.3 else 0
        shared = namespace()
        of_actions = [namespace() for _ in actions]
        event = {
            "_label_cost": cost,
            "_label_probability": 0.25,
            "_label_Action": actions[0],
            "_labelIndex": actions[0] - 1,
            "a": actions,
            "c": shared | {"_multi": of_actions},
            "p": [0.25] * 4,
        }
        return json.dumps(event) + "\n"

    lines = "".join(line() for _ in range(DISTINCT_EVENTS))
    with path.open("w") as file:
        for _ in range(events // DISTINCT_EVENTS):
            file.write(lines)


def write_table(path: Path, kind: str, rows: int) -> None:
    draw = {"log": bandit_rows, "candidates": candidate_rows, "timed": timed_rows, "zoned": zoned_rows}[kind]
    chunks = max(rows // CHUNK_ROWS, 1)
    chunk_rows = min(rows, CHUNK_ROWS)
    table = pl.concat(draw(chunk_rows, seed).lazy() for seed in range(chunks))

    if path.suffix == ".csv":
        table.sink_csv(path)
    else:
        table.sink_parquet(path)


def write(path: Path) -> None:
    kind, _, size = path.stem.partition("-")
    if kind == "ragged":
        ragged_rows().write_csv(path)
    elif path.suffix == ".json":
        write_events(path, int(float(size)), EVENT_FEATURES[kind])
    else:
        write_table(path, kind, int(float(size)))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        write(Path(name))
