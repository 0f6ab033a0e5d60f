"""How often the checks of what a log means fire: on right logs, and on the faults that they look for.

Usage: python -m experiments.alarms [logs]

Every log is drawn here, and not by the package's simulator, with 300 to 30,000 rows and rewards of three kinds.
"""

import sys
from collections.abc import Callable

import numpy as np
import polars as pl
from scipy import special

import dcips_jax as dc
from dcips_jax.logs.options import ReadOptions
from dcips_jax.logs.reading import read_log
from tests.reference.plain import choose

SIZES = 300, 3000, 30_000
rng = np.random.default_rng(0)

Draw = Callable[[int], pl.DataFrame]


def rewards(logits: np.ndarray) -> np.ndarray:
    """Common clicks, rare clicks, or long-tailed sales."""
    kind = rng.integers(3)
    clicks = rng.random(len(logits)) < special.expit(logits - (1, 4, 2)[kind])
    return clicks * (rng.lognormal(0, 1.5, len(logits)) if kind == 2 else 1.0)


def bandit(effects: np.ndarray, scores: np.ndarray | None = None, action: np.ndarray | None = None) -> pl.DataFrame:
    """`effects` are each row's logits of reward by action, and `scores` the logging policy's. The target likes 0."""
    rows, actions = effects.shape
    logging = special.softmax(np.zeros(effects.shape) if scores is None else scores, 1)
    target = special.softmax(-np.linspace(0, 2, actions))
    action = choose(rng, logging) if action is None else action
    logged = np.arange(rows), action
    log = {"action": action, "reward": rewards(effects[logged]), "pscore": logging[logged]}
    return pl.DataFrame(log | {"target_propensity": target[action]})


def features(rows: int) -> pl.DataFrame:
    """Whole numbers with no telling name, on which both the rewards and the policy depend."""
    values = {"age": rng.integers(18, 90, rows), "visits": rng.poisson(30, rows), "spent": rng.geometric(0.01, rows)}
    scaled = np.column_stack([(column - column.mean()) / column.std() for column in values.values()])
    return bandit(scaled @ rng.normal(0, 0.7, (3, 3)), scaled @ rng.normal(0, 0.4, (3, 3))).with_columns(**values)


def timestamps(rows: int) -> pl.DataFrame:
    """The best action drifts, and each day has a shock of its own."""
    seconds = 1_700_000_000 + np.sort(rng.integers(rows // 3, size=rows)) * (60 * 86_400 * 3 // rows)
    day = (seconds - seconds[0]) // 86_400
    effects = np.outer(np.sin(day / 10), [1, -1]) + rng.normal(0, 0.3, (day.max() + 1, 2))[day]
    moment = pl.from_epoch(pl.Series(seconds))
    return bandit(effects).with_columns(timestamp=seconds, when=moment, logged_on=moment.dt.date().cast(pl.String))


def items(rows: int) -> pl.DataFrame:
    """The action is an item, with columns that describe it; the page that it was shown on is another."""
    page = rng.integers(100, size=rows)
    log = bandit(rng.normal(0, 1, (100, 50))[page], np.tile(rng.normal(0, 0.5, 50), (rows, 1)))
    shown = log["action"].to_numpy()
    prices = rng.integers(100, 9999, 50)
    return log.with_columns(item_id=shown + 1000, shown=pl.format("B0{}", "action"), cents=prices[shown], pageId=page)


def unnamed_items(rows: int) -> pl.DataFrame:
    """No column is known to be the action."""
    return items(rows).drop("action", "item_id")


def places(rows: int) -> pl.DataFrame:
    """The target picks an action by a code with no telling name. The rewards depend on the action alone."""
    place = rng.integers(60, size=rows)
    log = bandit(rng.normal(0, 1, (1, 5)).repeat(rows, 0)).with_columns(venue=place)
    is_picked = log["action"].to_numpy() == rng.integers(5, size=60)[place]
    return log.with_columns(target_propensity=0.02 + 0.9 * is_picked)


def codes(rows: int, interaction: float) -> pl.DataFrame:
    """Ten columns of codes with no telling name. Each shifts the rewards, and the first may favour an action."""
    values = {f"code_{name}_of": rng.integers(rng.choice([25, 200, 2000]), size=rows) for name in "abcdefghij"}
    shift = sum(rng.normal(0, 0.3, 2000)[column] for column in values.values())
    taste = rng.normal(0, interaction, (2000, 2))[values["code_a_of"]]
    return bandit(np.reshape(shift, (rows, 1)) + taste).with_columns(**values)


def outcomes(rows: int) -> pl.DataFrame:
    """Unique ids, a row number that starts again, and columns that are made from the reward."""
    log = bandit(rng.normal(0, 1, (1, 4)).repeat(rows, 0)).with_row_index("event_id")
    return log.with_columns(line=pl.col("event_id") % 100, cents=(100 * pl.col("reward")).cast(int))


def subjects(rows: int, keep_action: bool) -> pl.DataFrame:
    """Users with about 30 rows each, and at least 30 users."""
    users = max(rows // 30, 30)
    user = rng.integers(users, size=rows)
    action = rng.integers(2, size=users)[user] if keep_action else None
    return bandit(rng.normal(0, 1, (users, 2))[user], action=action).with_columns(subject=user)


def copies(rows: int, share: float) -> pl.DataFrame:
    log = bandit(np.zeros((rows, 2))).with_columns(event_id=pl.format("e{}", pl.int_range(rows)))
    return pl.concat([log, log.filter(rng.random(rows) < share)]).sample(fraction=1, shuffle=True, seed=rows)


def scored(rows: int, mean: float, spread: float, is_right: bool, digits: int = 12) -> pl.DataFrame:
    """Two actions. The scores' logits are normal, and the reward falls as the score rises, whatever the action."""
    logits = rng.normal(special.logit(mean), spread, rows)
    scores = special.expit(logits).clip(0.01, 0.99)
    treated = rng.random(rows) < scores
    column = np.where(treated | (not is_right), scores, 1 - scores).round(digits)
    reward = rng.random(rows) < special.expit(-2 * (logits - logits.mean()) / spread)
    return pl.DataFrame({"action": treated, "reward": reward, "pscore": column, "target_propensity": ~treated})


def right_scores(rows: int, digits: int = 12) -> pl.DataFrame:
    return scored(rows, rng.choice([0.03, 0.3, 0.5, 0.5]), rng.choice([0.02, 0.05, 0.16, 0.5, 2]), True, digits)


RIGHT: dict[str, Draw] = {
    "features": features,
    "timestamps": timestamps,
    "items": items,
    "items under other names": unnamed_items,
    "a code that the target uses": places,
    "codes that shift the reward": lambda rows: codes(rows, 0),
    "ids and outcomes": outcomes,
    "two actions": right_scores,
    "two actions, propensities of two digits": lambda rows: right_scores(rows, 2),
    "two actions, so even that the readings are hardest to tell": lambda rows: scored(rows, 0.5, 3 / rows**0.5, True),
}
WRONG: dict[str, Draw] = {
    "users with tastes": lambda rows: subjects(rows, keep_action=False),
    "users who keep their action": lambda rows: subjects(rows, keep_action=True),
    "a code that acts as such users do": lambda rows: codes(rows, 1),
    "every event twice": lambda rows: copies(rows, 1),
    "a tenth of the events twice": lambda rows: copies(rows, 0.1),
    "scores of 0.5 +- 0.04": lambda rows: scored(rows, 0.5, 0.16, False),
    "scores of 0.5 +- 0.12": lambda rows: scored(rows, 0.5, 0.5, False),
    "scores of 0.55 +- 0.12": lambda rows: scored(rows, 0.553, 0.5, False),
    "scores of 0.3 +- 0.1": lambda rows: scored(rows, 0.3, 0.5, False),
}


def alarms(log: pl.DataFrame) -> tuple[bool, bool]:
    """Whether the check of ids fires, and whether that of the chance of treatment does."""
    read = read_log(log, ReadOptions())
    return any(" repeat" in str(note) for note in read.notices), read.treatment.contradiction(1) is not None


def variance_ratio(log: pl.DataFrame) -> float:
    """The textbook's variance of the lift with users as clusters, over that with none."""
    weight, reward = pl.col("target_propensity") / pl.col("pscore"), pl.col("reward")
    term = (weight - 1) * (reward - reward.mean())
    terms = log.select("subject", term=term - term.mean())
    sums = terms.group_by("subject").sum()["term"]
    return float((sums**2).sum()) / max(float((terms["term"] ** 2).sum()), 1e-300)


def main(logs: int) -> None:
    for name, draw in RIGHT.items():
        ids, treatment = np.sum([alarms(draw(rows)) for rows in SIZES for _ in range(logs)], 0)
        print(f"Right, {name}: of {logs * len(SIZES):,} logs, ids fired on {ids} and treatment on {treatment}")
    for name, draw in WRONG.items():
        shares = []
        for rows in SIZES:
            drawn = [draw(rows) for _ in range(logs // 4)]
            missed = [log for log in drawn if not any(alarms(log))]
            share = f"{1 - len(missed) / len(drawn):.0%} at {rows:,} rows"
            if missed and name.startswith("users"):
                share += f" (a miss has {np.median(list(map(variance_ratio, missed))):.2f}x the variance)"
            if missed and name.startswith("scores"):
                verdicts = sum(dc.evaluate(log, upper=2, lower=2).lift["verdict"][0] != "undecided" for log in missed)
                share += f" ({verdicts / len(drawn):.0%} get a false verdict)"
            shares.append(share)
        print(f"Fired on {name}: {', '.join(shares)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
