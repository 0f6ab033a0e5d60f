import numpy as np
import polars as pl

LIFT_NUMBERS = ["lift", "ci_low", "ci_high", "relative_lift"]


def click_log(rng, rounds, rates=(0.02, 0.06), change=0.05):
    action = rng.integers(2, size=rounds)
    reward = 1.0 * (rng.random(rounds) < np.take(rates, action))
    return pl.DataFrame({"reward": reward, "pscore": 0.5, "target_propensity": 0.5 + change * (2 * action - 1)})
