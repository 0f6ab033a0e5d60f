"""`tuned`: `auto`, with a cap that falls as rewards get rarer, and constants that `dc.tune` found.

Where few rounds are rewarded, noise dwarfs the bias of a cap, so a lower cap pays. The constants are the
defaults in `parameters.py`, and come from the scenarios of `experiments/tuned_rule.py`.
"""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from dcips_jax.estimators.automatic import capped_and_imputed, with_guarded_interval
from dcips_jax.estimators.capping import starting_cap
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.procedures import Detailed, Procedure, Rounds


def tuned(log: Rounds, *, cap_factor: Array, balance_power: Array, boldness: Array, evidence: Array) -> Detailed:
    """`auto`, with the cap cap_factor * n^(1/4) * balance^balance_power, or 1 if that is less.

    Its baseline does not normalise the weights. `CapSplit.impute` explains that and the boldness, and
    `CapSplit.share_to_give_back` the evidence.
    """
    overview = log.overview

    # The balance is 1 if the mean reward is midway between the extremes, and 4 p (1 - p) for clicks at rate p.
    place = ratio(overview.mean_reward - overview.low, overview.high - overview.low, 0.5)
    balance = jnp.maximum(4 * place * (1 - place), 1e-12)

    cap = cap_factor * starting_cap(overview.rows) * balance**balance_power
    return capped_and_imputed(log, cap=jnp.maximum(cap, 1), boldness=boldness, evidence=evidence, normalises=False)


def procedure(*, cap_factor: Array, balance_power: Array, boldness: Array, evidence: Array) -> Procedure:
    statistic = Partial(tuned, cap_factor=cap_factor, balance_power=balance_power, boldness=boldness, evidence=evidence)
    return with_guarded_interval(statistic)
