"""`true_values`: the truth of one environment, outside any study."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from dcips_jax.backend import numerics, pool
from dcips_jax.environments import Environment
from dcips_jax.environments.base import check_environment
from dcips_jax.errors import InputError
from dcips_jax.studies.montecarlo.truth_checks import checked_truth
from dcips_jax.studies.spec.settings import Setting
from dcips_jax.theory.values import Truth


class TrueValues(NamedTuple):
    """The mean reward of each policy."""

    target: float
    logging: float


def true_values(environment: Environment) -> TrueValues:
    """The true values of an environment's two policies: those against which studies measure errors.

    They are exact if the environment declares them, as all do but the linear and the synthetic bandit. Otherwise they
    are integrated numerically, to four or five digits for those two, and three for an environment of your own. The
    target's value includes any action that is never logged. An environment of your own is checked as it is in a study.

    Args:
        environment: One environment, with no traced field. `dcips_moments` is differentiable in those.

    Returns:
        A pair of floats, with the fields `target` and `logging`.

    Example:
        >>> import dcips_jax as dc
        >>> truth = dc.true_values(dc.LinearBandit())
        >>> round(truth.target, 3), round(truth.logging, 3)
        (0.789, 0.67)
    """
    check_environment(environment, "true_values(environment)")
    if not numerics.is_known(environment):
        raise InputError("The environment has a traced field. Call true_values outside jit, vmap and grad.")

    # A thread of its own is outside any trace that the caller is in.
    with ThreadPoolExecutor(1) as thread:
        found = thread.submit(pool.with_this_threads_settings(_truth), environment).result()
    return TrueValues(target=float(found.target_value), logging=float(found.logging_value))


def _truth(environment: Environment) -> Truth:
    setting = Setting(labels={}, environment=environment)
    return checked_truth(setting, setting.sampler())
