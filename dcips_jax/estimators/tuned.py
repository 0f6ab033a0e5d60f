"""`tuned`: `auto`, with a cap that falls as rewards get rarer, and constants that `dc.tune` found.

Where few rounds are rewarded, noise dwarfs the bias of a cap, so a lower cap pays. `experiments/tuned_rule.py`
gives the constants.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dcips_jax.estimators.auto import split_at, starting_cap, uncapped, union_interval, with_unseen
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.fitting import Procedure, Rounds
from dcips_jax.inference.tuning import Tuning


class Rule(NamedTuple):
    cap_factor: Any = 1.24  # The cap is this, times n^(1/4), times the rewards' balance to
    balance_power: Any = 0.44  # this power.
    boldness: Any = 0.94  # How far the baseline goes from the self-normalised estimate to the one of least variance.
    evidence: Any = 2.0  # The squared t statistic beyond which the tail starts to be given back.


def tuned(rule: Rule, log: Rounds, tuning: Tuning) -> tuple[Array, dict[str, Array]]:
    # The balance is 1 if the mean reward is midway between the extremes, and 4 p (1 - p) for clicks at rate p.
    scale = log.scale
    place = ratio(scale.mean_reward - scale.low, scale.high - scale.low, 0.5)
    balance = jnp.maximum(4 * place * (1 - place), 1e-12)

    capped = split_at(log, jnp.maximum(rule.cap_factor * starting_cap(scale.rows) * balance**rule.balance_power, 1))
    share = capped.share_to_give_back(capped.price(0.0, rule.boldness).baseline, rule.evidence)
    return with_unseen(log, capped.in_rewards(capped.price(share, rule.boldness)))


TUNED = Procedure(lambda _: [functools.partial(tuned, Rule()), uncapped], union_interval, several=True, skewness=True)
