"""Logs with a time, from plain NumPy. The experiments and the tests use them."""

import numpy as np
import polars as pl
from numpy.random import Generator

from experiments.ab_logs import counted

#: The columns of a log from `daily`.
DAILY = {"target": "always_b", "count": "count", "time": "day"}


def daily(
    rng: Generator, days: int, effect: float = 0, shock: float = 0, rows: int = 2000, shares: np.ndarray | float = 0.5
) -> pl.DataFrame:
    """An A/B test with so many rows a day, and a click rate of about 10% that differs from day to day.

    On each day, b earns `effect` more than a, give or take a normal shock with this deviation. It gets the
    day's share of the rows.
    """
    base = 0.1 * rng.uniform(0.8, 1.2, days)
    rates = np.column_stack([base, base + effect + shock * rng.standard_normal(days)]).clip(0, 1)
    in_b = rng.binomial(rows, shares, days)
    sizes = np.column_stack([rows - in_b, in_b])
    log = counted(np.tile([False, True], days), sizes.ravel(), rng.binomial(sizes, rates).ravel(), (0.5, 0.5))

    of_b = np.broadcast_to(shares, days)
    propensities = np.column_stack([1 - of_b, of_b]).ravel()
    return log.with_columns(day=pl.col("group") // 2, pscore=propensities[log["group"]])


def returning_users(rng: Generator, users: int, days: int, effect: float = 0, shock: float = 0) -> pl.DataFrame:
    """Like `daily`, but each user stays in one arm, and has ten rows on every day."""
    in_b = np.repeat(rng.random(users) < 0.5, days)
    day = np.tile(np.arange(days), users)
    effects = effect + shock * rng.standard_normal(days)
    rates = np.repeat(0.1 * rng.gamma(6.25, 0.16, users), days) + in_b * effects[day]
    sizes = np.full(len(day), 10)
    log = counted(in_b, sizes, rng.binomial(sizes, rates.clip(0, 1)), (0.5, 0.5))
    return log.with_columns(day=pl.col("group") % days, user=pl.col("group") // days)


def learning(
    rng: Generator, rates: np.ndarray, target: np.ndarray, rule: str, exploration: float, days: int, rows: int
) -> tuple[pl.DataFrame, float]:
    """A log of a policy that learns the click rates each night, and the target's lift over its average in that log.

    The rule is "greedy" or "thompson". The share `exploration` of its probability is spread evenly.
    """
    actions = len(rates)
    views = np.zeros(actions, int)
    clicks = np.zeros(actions, int)
    tables = []
    logging_values = []
    for day in range(days):
        beliefs = rng.beta(1 + clicks, 1 + views - clicks, (2000, actions))
        if rule == "greedy" and day > 0:
            beliefs = beliefs.mean(0, keepdims=True)
        favoured = (beliefs == beliefs.max(1, keepdims=True)).mean(0)
        policy = (1 - exploration) * favoured + exploration / actions
        logging_values.append(policy @ rates)

        action = rng.choice(actions, rows, p=policy)
        clicked = rng.random(rows) < rates[action]
        views += np.bincount(action, minlength=actions)
        clicks += np.bincount(action[clicked], minlength=actions)
        columns = {"reward": clicked, "pscore": policy[action], "target_propensity": target[action], "day": day}
        tables.append(pl.DataFrame(columns))
    return pl.concat(tables), target @ rates - np.mean(logging_values)
