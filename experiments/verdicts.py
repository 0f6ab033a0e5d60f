"""The lift's power, width and coverage beside the textbook's, on logs that our simulator did not make.

Usage: python -m experiments.verdicts [ab] [users] [predictions] [shocks] [looks] [learning] [overfitting]
"""

import functools
import sys
from collections.abc import Callable

import numpy as np
import polars as pl
from numpy.random import Generator

import dcips_jax as dc
from experiments import ab_logs, timed_logs
from experiments.ab_logs import Trial

FOR_POWER = 2.8  # The textbook finds an effect of this many standard errors four times in five.
BY_USER = ab_logs.ARMS | {"cluster": "group"}


def evaluate(log: object, columns: dict[str, object], sequential: int | None = None) -> dc.Evaluation:
    """The constants are fixed only to save time. The lift does not depend on them."""
    return dc.evaluate(log, columns=columns, sequential=sequential, upper=2, lower=2)


def last_lift(log: object, columns: dict[str, object], sequential: int | None = None) -> dict:
    return evaluate(log, columns, sequential).lift.row(-1, named=True)


def race(name: str, draw: Callable[[], Trial], columns: dict[str, object], truth: float, logs: int) -> None:
    """Print how often we and the textbook give a verdict and cover the truth, and our median width over its."""
    outcomes = []
    for _ in range(logs):
        trial = draw()
        ours = last_lift(trial.log, columns)
        verdicts = [ours["verdict"] != "undecided", trial.low > 0 or trial.high < 0]
        covers = [ours["ci_low"] <= truth <= ours["ci_high"], trial.low <= truth <= trial.high]
        outcomes.append([*verdicts, *covers, (ours["ci_high"] - ours["ci_low"]) / (trial.high - trial.low)])

    decided, its_decided, covered, its_covered, _ = np.mean(outcomes, 0)
    width = np.median(outcomes, 0)[-1]
    print(
        f"{name}: a verdict in {decided:.0%} against {its_decided:.0%}, covers {covered:.0%} against "
        f"{its_covered:.0%}, {width:.2f}x as wide",
        flush=True,
    )


def ab(rng: Generator, logs: int = 400, rate: float = 0.03) -> None:
    """Arm b against arm a, with an effect that Welch's test finds about four times in five."""
    for share, decimals in ((0.5, 16), (0.1, 16), (1 / 3, 2)):
        for rows in (10**4, 10**6, 10**8):
            effect = FOR_POWER * np.sqrt(rate * (1 - rate) / (rows * share * (1 - share)))
            draw = functools.partial(ab_logs.by_row, rng, rows, share, rate, effect, decimals)
            race(f"{rows:.0e} rows, {share:.0%} in b, {decimals} decimals", draw, ab_logs.ARMS, effect, logs)

    # One target against the logging policy, which has three arms. The other two are alike, so they count as a.
    for rows in (10**4, 10**6, 10**8):
        effect = FOR_POWER * np.sqrt(rate * (1 - rate) / (rows * 2 / 9))

        def thirds(rows: int = rows, effect: float = effect) -> Trial:
            log, low, high = ab_logs.by_row(rng, rows, 1 / 3, rate, effect)
            return Trial(log.with_columns(pscore=0.33).drop("action"), low * 2 / 3, high * 2 / 3)

        columns = {"target": "always_b", "count": "count"}
        race(f"{rows:.0e} rows, thirds stored as 0.33", thirds, columns, effect * 2 / 3, logs)


def users(rng: Generator, logs: int = 300, rate: float = 0.03) -> None:
    """The same for a split by user, and then with no effect where some users are large."""
    for share in (0.5, 0.1):
        for count, each in ((50, 200), (50, 2 * 10**6), (200, 50), (1000, 100)):
            spread = np.sqrt((0.4 * rate) ** 2 + rate * (1 - rate) / each)
            for effect in (FOR_POWER * spread / np.sqrt(count * share * (1 - share)), 0):
                draw = functools.partial(ab_logs.by_user, rng, np.full(count, each), share, rate, effect)
                race(
                    f"{count} users of {each} rows, {share:.0%} in b, effect {effect:.3f}", draw, BY_USER, effect, logs
                )

    for largest in (0.5, 0.3, 0.1):
        sizes = np.append(int(4000 * largest / (1 - largest)), np.full(200, 20))
        race(
            f"One user holds {largest:.0%}",
            functools.partial(ab_logs.by_user, rng, sizes, 0.5, 0.3, 0),
            BY_USER,
            0,
            logs,
        )

    def unequal() -> Trial:
        return ab_logs.by_user(rng, np.ceil(rng.lognormal(3, 1.5, 200)).astype(int), 0.5, 0.3, 0)

    race("200 users of lognormal sizes", unequal, BY_USER, 0, logs)


def predictions(rng: Generator, logs: int = 400, rows: int = 4000) -> None:
    """Against AIPW with the true model, for predictions that explain 90% of the rewards' variance, or none of it."""
    ways = {
        "neither": {},
        "three covariates": {"covariate": ["x0", "x1", "x2"]},
        "a model": {"predicted": "q", "predicted_target": "q_target"},
    }
    for explained, share in ((0.9, 0.5), (0.9, 0.1), (0, 0.5)):
        effect = 3.3 * np.sqrt((1 - explained) / (rows * share * (1 - share)))
        draw = functools.partial(ab_logs.predictable, rng, rows, explained, effect, share)
        for name, columns in ways.items():
            race(f"R^2 {explained}, {share:.0%} in b, {name}", draw, columns, (1 - share) * effect, logs)


def shocks(rng: Generator, logs: int = 400) -> None:
    """How often there is a verdict, with the time and without it. A day's effect has a standard error of 0.013."""

    def show(name: str, draw: Callable[[], pl.DataFrame], columns: dict[str, object]) -> None:
        decided = []
        for _ in range(logs):
            log = draw()
            decided.append(
                [last_lift(log, each)["verdict"] != "undecided" for each in (columns, columns | {"time": None})]
            )
        print(
            "{}: a verdict in {:.1%} with the time, and {:.1%} without".format(name, *np.mean(decided, 0)), flush=True
        )

    for days in (3, 7, 14, 28):
        for effect, shock in ((0, 0.013), (0, 0.026), (FOR_POWER * 0.0137 / days**0.5, 0)):
            draw = functools.partial(timed_logs.daily, rng, days, effect, shock)
            show(f"{days} days, effect {effect:.4f}, shocks {shock}", draw, timed_logs.DAILY)

    draw = functools.partial(timed_logs.returning_users, rng, 200, 14, shock=0.026)
    show("200 users who return on 14 days, shocks 0.026", draw, timed_logs.DAILY | {"cluster": "user"})


def looks(rng: Generator, logs: int = 200, days: int = 30) -> None:
    """How often any of 30 daily looks gives a verdict, and how wide the last interval is."""
    columns = timed_logs.DAILY | {"time": None}
    for effect in (0, FOR_POWER * 0.0137 / days**0.5):
        outcomes = []
        for _ in range(logs):
            log = timed_logs.daily(rng, days, effect)
            so_far = [log.filter(pl.col("day") <= day) for day in range(days)]
            running = [last_lift(rows, columns, sequential=2000 * days) for rows in so_far]
            fixed = last_lift(log, columns)

            widths = [row["ci_high"] - row["ci_low"] for row in (running[-1], fixed)]
            is_ever_decided = any(row["verdict"] != "undecided" for row in running)
            is_ever_significant = any(map(is_significant, so_far))
            outcomes.append(
                [is_ever_decided, is_ever_significant, fixed["verdict"] != "undecided", widths[0] / widths[1]]
            )
        text = (
            "Effect {:.4f}: a verdict in {:.1%} with sequential, {:.1%} by Welch, {:.1%} at one look; {:.2f}x as wide"
        )
        print(text.format(effect, *np.mean(outcomes, 0)), flush=True)


def is_significant(log: pl.DataFrame) -> bool:
    """Welch's verdict on a counted log of clicks."""
    arms = log.group_by("action").agg(rows=pl.sum("count"), clicks=pl.col("count").dot("reward"))
    means = (arms["clicks"] / arms["rows"]).to_numpy()
    low, high = ab_logs.welch(means, means * (1 - means), arms["rows"].to_numpy())
    return low > 0 or high < 0


def learning(rng: Generator, logs: int = 200) -> None:
    """Logs of a policy that learns. Unless the rates are alike, the target beats its first day and not its last."""
    target = np.array([0.1, 0.8, 0.1])
    apart = np.array([0.1, 0.16, 0.06])
    alike = np.full(3, 0.1)
    cases = [
        (apart, "greedy", 0.1, 3),
        (apart, "thompson", 0.1, 20),
        (apart, "thompson", 0, 20),
        (alike, "greedy", 0.1, 20),
        (alike, "thompson", 0, 20),
    ]
    for rates, rule, exploration, days in cases:
        outcomes = []
        for _ in range(logs):
            log, truth = timed_logs.learning(rng, rates, target, rule, exploration, days, rows=60_000 // days)
            plain = last_lift(log, {})
            (timed,) = evaluate(log, {"time": "day"}).diagnostics["comparisons"]
            is_latest_worse = timed["latest"] is not None and timed["latest"]["verdict"] == "worse"
            covers = plain["ci_low"] <= truth <= plain["ci_high"]
            outcomes.append([covers, plain["verdict"] == "better", timed["verdict"] == "better", is_latest_worse])
        text = (
            "{}, {}, exploring {}, {} days: covers the lift over the average policy in {:.0%}; better in {:.0%}; "
            "with the time, better in {:.0%} and worse than the latest in {:.0%}"
        )
        print(text.format(rates, rule, exploration, days, *np.mean(outcomes, 0)), flush=True)


def overfitting(rng: Generator, logs: int = 300, rows: int = 2000, contexts: int = 20, actions: int = 4) -> None:
    """No action is better than another. The target takes each context's best action in the log that judges it."""
    better = 0
    for _ in range(logs):
        context = rng.integers(contexts, size=rows)
        action = rng.integers(actions, size=rows)
        rewards = rng.random(rows) < 0.3
        cell = context * actions + action
        means = np.bincount(cell, rewards, contexts * actions) / np.bincount(cell, minlength=contexts * actions).clip(1)
        best = means.reshape(contexts, actions).argmax(1)
        log = {"reward": rewards, "w": actions * (action == best[context])}
        better += last_lift(log, {"weight": "w"})["verdict"] == "better"
    print(f"A target that was fitted on the same log is called better in {better / logs:.0%}")


EXPERIMENTS = {each.__name__: each for each in (ab, users, predictions, shocks, looks, learning, overfitting)}

if __name__ == "__main__":
    for name in sys.argv[1:] or EXPERIMENTS:
        EXPERIMENTS[name](np.random.default_rng(0))
