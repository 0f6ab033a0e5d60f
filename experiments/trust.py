"""How often `evaluate` is wrong: the lift's coverage, false verdicts, false alarms, and silent misses.

Usage: python -m experiments.trust [coverage] [verdicts] [alarms] [silence]
"""

import sys
from collections.abc import Callable

import jax
import numpy as np
import polars as pl
from scipy import special

import dcips_jax as dc
from dcips_jax.logs.tallies import ActionTally
from dcips_jax.studies.study import resolve
from tests.reference.plain import choose

rng = np.random.default_rng(0)


def clicks(rows: int, rates: tuple[float, float], change: float, users: int = 0) -> pl.DataFrame:
    """Two actions, logged evenly. The target moves `change` to the second. Users differ in which they like."""
    action, user = rng.integers(2, size=rows), rng.integers(max(users, 1), size=rows)
    taste = rng.uniform(-0.9, 0.9, max(users, 1))[user] * bool(users)
    reward = rng.random(rows) < np.take(rates, action) * (1 + taste * (2 * action - 1))
    return pl.DataFrame({"reward": 1.0 * reward, "w": 1 + 2 * change * (2 * action - 1), "person": user})


def downsampled(log: pl.DataFrame) -> pl.DataFrame:
    log = log.with_columns(kept=100 - 99 * pl.col("reward"))
    return log.filter(rng.random(len(log)) * log["kept"] < 1)


def coverage(logs: int = 1000) -> None:
    sparse, dense = (0.01, 0.02), (0.2, 0.3)
    cases: dict[str, tuple[Callable[[], pl.DataFrame], float, dict[str, str]]] = {
        "sparse clicks, close policies": (lambda: clicks(10_000, sparse, 0.07), 0.0007, {}),
        "50 users": (lambda: clicks(4000, dense, 0.2, 50), 0.02, {"cluster": "person"}),
        "50 users, not named": (lambda: clicks(4000, dense, 0.2, 50), 0.02, {}),
        "downsampled": (lambda: downsampled(clicks(50_000, sparse, 0.07)), 0.0007, {"sample_weight": "kept"}),
    }
    for name, (draw, truth, columns) in cases.items():
        rows = []
        for log in (draw() for _ in range(logs)):
            row = dc.evaluate(log, columns={"weight": "w", **columns}, upper=2, lower=2).lift.row(0, named=True)
            plain = 3.92 * ((log["w"] - 1) * (log["reward"] - log["reward"].mean())).std() / len(log) ** 0.5
            rows.append((row["ci_low"] <= truth <= row["ci_high"], (row["ci_high"] - row["ci_low"]) / plain))
        covered, width = np.mean(rows, 0)
        print(f"{name}: covers {covered:.1%}" + f", at {width:.2f}x the plain paired width" * (not columns))


def verdicts() -> None:
    """Policies that differ and have equal values."""
    for targets, segments, rate, logs in (1, 0, 0.3, 1000), (1, 0, 0.01, 1000), (5, 20, 0.3, 150):
        decided = 0
        for _ in range(logs):
            weights = {f"w{index}": 1 + 0.5 * rng.choice([-1, 1], 8000) for index in range(targets)}
            log = {"reward": rng.random(8000) < rate, "group": rng.integers(max(segments, 1), size=8000), **weights}
            columns = {"weight": list(weights), "segment": "group" if segments else None}
            decided += (dc.evaluate(log, columns=columns, upper=2, lower=2).lift["verdict"] != "undecided").any()
        print(f"{targets} targets, {segments} segments, rewards at {rate:.0%}: a verdict in {decided} of {logs} logs")


def alarms(logs: int = 500) -> None:
    """The check of the propensities, on right logs whose logging policy depends on one of 20 contexts."""
    for actions in 2, 10, 100, 1000:
        for sharpness in 0, 1, 3:
            fired = 0
            for rows in rng.choice([100, 1000, 3000], logs):
                chances = special.softmax(sharpness * rng.standard_normal((20, actions)), 1)[
                    rng.integers(20, size=rows)
                ]
                action, tally = choose(rng, chances), ActionTally()
                tally.add(pl.Series(action), None, chances[np.arange(rows), action], 1.0, 1.0)
                fired += tally.contradiction(1) is not None
            print(f"{actions} actions, sharpness {sharpness}: fired on {fired} of {logs} logs")


def silence(logs: int = 100) -> None:
    """On the flawed study's larger flaws, how often `auto` misses the truth with no warning."""
    for labels, environment in resolve("flaws").settings:
        if labels["scenario"].endswith(("2 digits", "30% noise", "; 2% unlogged", "10% unlogged")):
            truth = dc.population_moments(environment, upper=1, lower=1).table["target_value"][0]
            drawn, silent = dc.simulate(jax.random.key(0), environment, lambda *log: log, logs), 0
            for rewards, weights in zip(*jax.device_get(drawn), strict=True):
                result = dc.evaluate(rewards, weights, upper=2, lower=2)
                low, high = result.table.filter(estimator="auto").select("ci_low", "ci_high").row(0)
                warned = any(text.startswith(("Poor overlap", "The mean weight")) for text in result.warnings)
                silent += not (warned or low <= truth <= high)
            print(f"{labels['scenario']}: {silent} of {logs}")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("coverage", "verdicts", "alarms", "silence"):
        {"coverage": coverage, "verdicts": verdicts, "alarms": alarms, "silence": silence}[name]()
