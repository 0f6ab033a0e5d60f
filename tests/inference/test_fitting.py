"""Statistics that are written as functions of means."""

import jax.numpy as jnp
import pytest

from dcips_jax.inference.dense import DenseBlocks
from dcips_jax.inference.fitting import fit
from dcips_jax.inference.procedures import Procedure
from dcips_jax.inference.student import Quantiles


def value(statistic, log):
    blocks = DenseBlocks.of_bandit(*map(jnp.asarray, log))
    procedure = Procedure.of(lambda rounds: rounds.per_round(statistic(rounds)))
    return fit(blocks, [procedure], Quantiles())[0].value


@pytest.mark.parametrize(
    "statistic",
    [
        lambda log: log.mean((log.weights - log.mean(log.weights)) ** 2),
        lambda log: log.mean(jnp.where(log.weights > log.mean(log.weights).max(), 1.0, 0.0)),
    ],
    ids=["centred", "compared"],
)
def test_a_mean_inside_another_is_refused(statistic, log):
    with pytest.raises(ValueError, match=r"one log\.mean inside another"):
        value(statistic, log)


def test_the_expanded_product_is_the_variance(log):
    variance = value(lambda log: log.mean(log.weights**2) - log.mean(log.weights) ** 2, log)
    assert variance == pytest.approx(log[1].var(), rel=1e-5)
