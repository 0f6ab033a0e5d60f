"""`tuned`: `auto`, with a cap that falls as rewards get rarer, and constants that `dc.tune` found.

Where few rounds are rewarded, noise dwarfs the bias of a cap, so a lower cap pays. `experiments/tuned_rule.py`
gives the constants.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dcips_jax.estimators.automatic import capped_and_priced, with_guarded_interval
from dcips_jax.estimators.capping import starting_cap
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.procedures import Detailed, Procedure, Rounds


class Rule(NamedTuple):
    """The cap is cap_factor * n^(1/4) * balance^balance_power, and at least 1.

    `CapSplit.price` explains the boldness, and `CapSplit.share_to_give_back` the evidence.
    """

    cap_factor: Array | float = 1.24
    balance_power: Array | float = 0.44
    boldness: Array | float = 0.94
    evidence: Array | float = 2.0


_FOUND = Rule()


def tuned(log: Rounds, rule: Rule = _FOUND) -> Detailed:
    summary = log.summary

    # The balance is 1 if the mean reward is midway between the extremes, and 4 p (1 - p) for clicks at rate p.
    place = ratio(summary.mean_reward - summary.low, summary.high - summary.low, 0.5)
    balance = jnp.maximum(4 * place * (1 - place), 1e-12)

    cap = rule.cap_factor * starting_cap(summary.rows) * balance**rule.balance_power
    return capped_and_priced(log, cap=jnp.maximum(cap, 1), boldness=rule.boldness, evidence=rule.evidence)


def procedure() -> Procedure:
    return with_guarded_interval(tuned)
