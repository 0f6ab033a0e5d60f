"""An environment's true values, and how much of its population is drawn for them.

A lone built-in takes the largest sample, of about 8 million weights. That of a user's class starts small, and doubles
until the study's errors need no more, or it is as large. `families` does the like for a study of many built-ins.
"""

import functools

import numpy as np

from dcips_jax.backend import hardware, numerics
from dcips_jax.environments import streams, summing
from dcips_jax.environments.flaws import Flaws, flawed_value
from dcips_jax.environments.simulator import Simulator
from dcips_jax.fingerprints import Pinned, pin_by_content, pin_by_form
from dcips_jax.theory import families, integration
from dcips_jax.theory.pieces import Integral, Pieces, least_pieces, of_first, with_doubled_means
from dcips_jax.theory.values import REPLICATES, VALUE_ROUNDING, Truth

#: What a study without repetitions asks for: as if it simulated so many rounds.
USUAL_ROUNDS = REPLICATES * streams.POPULATION_SIZE

_FEWEST_LOGS = 1000
_DOUBTFUL = 3  # Standard errors between the drawn rounds and the sum. More are then drawn.


def rounds_of_study(repetitions: int, rounds: int) -> int:
    """What to ask of `integrate`. Even a few logs need a true value whose error is small beside that of one."""
    return max(repetitions, _FEWEST_LOGS) * rounds


def integrate(simulator: Simulator, rounds: float = USUAL_ROUNDS, is_declared: bool = False) -> Integral:
    """Integrate as finely as a study of so many rounds in all needs. With `inf`, it goes as far as it ever does.

    If the true values are declared, the study needs only the tail.
    """
    if not simulator.has_own_draws():
        (integral,) = families.integrate_family([families.Member(simulator)])
        return integral

    actions = _summed_actions(pin_by_form(simulator))
    summed = Pieces(simulator=pin_by_content(simulator), device=hardware.devices()[0], actions=actions)
    are_tables_wrong = False
    if summed.actions and _has_ratios(of_first(summed, 1)):
        integral = _least_sample(summed, rounds)
        if _tables_agree(summed, integral):
            while not is_declared and _needs_more(summed, integral, rounds):
                integral = with_doubled_means(summed, integral)
            return integral._replace(is_summed=True)
        are_tables_wrong = True

    drawn = summed._replace(actions=0)
    integral = _least_sample(drawn, rounds)
    while not is_declared and _needs_more(drawn, integral, rounds):
        assert integral.pieces is not None
        integral = of_first(drawn, 2 * integral.pieces)
    return integral._replace(are_tables_wrong=are_tables_wrong)


def truth(integral: Integral, flaws: Flaws, declared: tuple[float, float] | None) -> Truth:
    """The target's value E[r w] and the logging policy's E[r], each summed over positions, unless they are declared."""
    means = integral.replicates.means
    if declared is not None:
        target = float(declared[0])
        logging = float(declared[1])
        target_error = 0.0
        logging_error = 0.0
    else:
        (target, target_error), (logging, logging_error) = integration.policy_values(means, integral.values)

    worst_square_weight = float(means.square_weight.max(1).mean())
    return Truth(
        target_value=flawed_value(flaws, target, logging),
        target_value_se=target_error,
        logging_value=logging,
        logging_value_se=logging_error,
        effective_share=1 / max(worst_square_weight, 1),
    )


@functools.lru_cache(maxsize=16)
def _summed_actions(simulator: Pinned) -> int:
    with numerics.fixed_numerics():
        return summing.summed_actions(simulator.value)


def _least_sample(pieces: Pieces, rounds: float) -> Integral:
    """What it takes to show the study's rare rounds, and to check the class."""
    return of_first(pieces, least_pieces(rounds, pieces.drawn_weights))


def _needs_more(pieces: Pieces, integral: Integral, rounds: float) -> bool:
    """Whether the target's value has a larger error than a study of so many rounds gives to an estimator's bias."""
    assert integral.evidence is not None
    assert integral.pieces is not None
    if integral.pieces * pieces.drawn_weights >= streams.POPULATION_SIZE:
        return False

    means = integral.replicates.means
    with np.errstate(all="ignore"):  # Draws that are not finite are refused later.
        value, error = integration.target_value(means)
        deviation = float(np.sqrt(integral.evidence.reward_variance.mean()))
        needed = integration.study_error(means, deviation, rounds)
    return error > max(needed, VALUE_ROUNDING * abs(value))


def _has_ratios(integral: Integral) -> bool:
    assert integral.evidence is not None
    return bool(integral.evidence.has_ratios.min() == 1)


def _tables_agree(pieces: Pieces, integral: Integral) -> bool:
    """Whether the draws bear out the sum. A doubt may be chance or rare rounds, and more draws settle it."""
    assert integral.pieces is not None
    if integral.pieces * pieces.drawn_weights >= streams.POPULATION_SIZE:
        return _discrepancy(pieces, integral) <= summing.CERTAIN
    if _discrepancy(pieces, integral) <= _DOUBTFUL:
        return True
    return _tables_agree(pieces, of_first(pieces, 2 * integral.pieces))


def _discrepancy(pieces: Pieces, integral: Integral) -> float:
    """In standard errors. Those allow for rounding, and for a few clicks that none of the rounds drew."""
    assert integral.evidence is not None
    assert integral.pieces is not None
    summed = integral.evidence.summed
    one_click = summing.CHECKED_WEIGHT / (REPLICATES * integral.pieces * pieces.drawn_weights)

    with np.errstate(invalid="ignore"):
        gap, error = integration.mean_and_error(integral.evidence.drawn - summed)
        return float(np.max(np.abs(gap) / (error + one_click + VALUE_ROUNDING * np.abs(summed.mean(0)))))
