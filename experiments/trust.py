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
from dcips_jax.logs.checks.action_counts import ActionTally
from dcips_jax.studies.spec.study import resolve
from experiments.plain import choose

PLAIN_WIDTH = 3.92  # The width of a normal 95% interval, in standard errors.
CONTEXTS = 20
LARGER_FLAWS = ("2 digits", "30% noise", "; 2% unlogged", "10% unlogged")

rng = np.random.default_rng(0)


def clicks(rounds: int, rates: tuple[float, float], change: float, users: int = 0) -> pl.DataFrame:
    """A log of two actions that are equally likely, and that have these click rates.

    The target moves the probability `change` to the second action. Users, if any, differ in which action they like.
    """
    action = rng.integers(2, size=rounds)
    user = rng.integers(max(users, 1), size=rounds)
    tastes = rng.uniform(-0.9, 0.9, max(users, 1))

    side = 2 * action - 1
    rate = np.take(rates, action)
    if users:
        rate = rate * (1 + tastes[user] * side)

    clicked = rng.random(rounds) < rate
    return pl.DataFrame({"reward": clicked.astype(float), "w": 1 + 2 * change * side, "person": user})


def downsampled(log: pl.DataFrame) -> pl.DataFrame:
    """Every click and 1% of the other rounds, with their sample weights in the column "kept"."""
    sample_weight = pl.when(pl.col("reward") == 1).then(1.0).otherwise(100.0)
    log = log.with_columns(kept=sample_weight)
    return log.filter(rng.random(len(log)) * log["kept"] < 1)


def coverage(logs: int = 1000) -> None:
    """How often the lift's interval holds the true lift."""

    def sparse() -> pl.DataFrame:
        return clicks(10_000, rates=(0.01, 0.02), change=0.07)

    def of_users() -> pl.DataFrame:
        return clicks(4000, rates=(0.2, 0.3), change=0.2, users=50)

    def sampled() -> pl.DataFrame:
        return downsampled(clicks(50_000, rates=(0.01, 0.02), change=0.07))

    show_coverage("sparse clicks, close policies", sparse, logs, true_lift=0.0007)
    show_coverage("50 users", of_users, logs, true_lift=0.02, cluster="person")
    show_coverage("50 users, not named", of_users, logs, true_lift=0.02)
    show_coverage("downsampled", sampled, logs, true_lift=0.0007, sample_weight="kept")


def show_coverage(name: str, draw: Callable[[], pl.DataFrame], logs: int, true_lift: float, **columns: str) -> None:
    covered = []
    widths = []
    for _ in range(logs):
        log = draw()
        result = dc.evaluate(log, columns={"weight": "w", **columns}, upper=2, lower=2)
        low, high = result.lift["ci_low", "ci_high"].row(0)
        covered.append(low <= true_lift <= high)

        terms = (log["w"] - 1) * (log["reward"] - log["reward"].mean())
        plain_width = PLAIN_WIDTH * terms.std() / len(log) ** 0.5
        widths.append((high - low) / plain_width)

    line = f"{name}: covers {np.mean(covered):.1%}"
    if not columns:  # The plain interval knows nothing of clusters or sample weights.
        line += f", at {np.mean(widths):.2f}x the plain paired width"
    print(line)


def verdicts() -> None:
    """How often there is a verdict on policies that differ but have equal values."""
    show_false_verdicts(targets=1, segments=0, rate=0.3, logs=1000)
    show_false_verdicts(targets=1, segments=0, rate=0.01, logs=1000)
    show_false_verdicts(targets=5, segments=20, rate=0.3, logs=150)


def show_false_verdicts(targets: int, segments: int, rate: float, logs: int, rounds: int = 8000) -> None:
    names = [f"w{index}" for index in range(targets)]
    columns = {"weight": names, "segment": "group" if segments else None}

    decided = 0
    for _ in range(logs):
        log = {name: 1 + 0.5 * rng.choice([-1, 1], rounds) for name in names}
        log["reward"] = rng.random(rounds) < rate
        log["group"] = rng.integers(max(segments, 1), size=rounds)

        result = dc.evaluate(log, columns=columns, upper=2, lower=2)
        if (result.lift["verdict"] != "undecided").any():
            decided += 1

    print(f"{targets} targets, {segments} segments, rewards at {rate:.0%}: a verdict in {decided} of {logs} logs")


def alarms(logs: int = 500) -> None:
    """How often the check of the propensities fires on logs whose propensities are right."""
    for actions in (2, 10, 100, 1000):
        for sharpness in (0, 1, 3):
            fired = 0
            for rounds in rng.choice([100, 1000, 3000], logs):
                if raises_alarm(actions, sharpness, rounds):
                    fired += 1
            print(f"{actions} actions, sharpness {sharpness}: fired on {fired} of {logs} logs")


def raises_alarm(actions: int, sharpness: float, rounds: int) -> bool:
    """Draw one log from a random policy that depends on the context, and check it."""
    scores = sharpness * rng.standard_normal((CONTEXTS, actions))
    context = rng.integers(CONTEXTS, size=rounds)
    probabilities = special.softmax(scores, 1)[context]

    action = choose(rng, probabilities)
    propensities = probabilities[np.arange(rounds), action]

    tally = ActionTally()
    tally.add(pl.Series(action), None, propensities, 1.0, 1.0)
    return tally.contradiction(1) is not None


def silence(logs: int = 100) -> None:
    """How often `auto` misses the true value with no warning, under the larger flaws of the study "flaws"."""
    for setting in resolve("flaws").settings:
        scenario = setting.labels["scenario"]
        if scenario.endswith(LARGER_FLAWS):
            print(f"{scenario}: {silent_misses(setting.environment, logs)} of {logs}")


def silent_misses(environment: dc.Environment, logs: int) -> int:
    truth = dc.population_moments(environment, upper=1, lower=1).table["target_value"][0]
    drawn = dc.simulate(jax.random.key(0), environment, lambda rewards, weights: (rewards, weights), logs)

    misses = 0
    for rewards, weights in zip(*jax.device_get(drawn), strict=True):
        result = dc.evaluate(rewards, weights, upper=2, lower=2)
        low, high = result.table.filter(estimator="auto")["ci_low", "ci_high"].row(0)
        covered = low <= truth <= high
        warned = any(text.startswith(("Poor overlap", "The mean weight")) for text in result.warnings)
        if not covered and not warned:
            misses += 1
    return misses


EXPERIMENTS = {"coverage": coverage, "verdicts": verdicts, "alarms": alarms, "silence": silence}

if __name__ == "__main__":
    for name in sys.argv[1:] or EXPERIMENTS:
        EXPERIMENTS[name]()
