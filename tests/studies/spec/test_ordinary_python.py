"""A study takes its values as people's programs hold them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mutable_study import Catalogue
from omegaconf import OmegaConf

import dcips_jax as dc
from dcips_jax.grids import parse_axis
from dcips_jax.studies.spec.study import resolve


def labels(**section):
    return [setting.labels for setting in resolve({"environment": section}).settings]


@pytest.mark.parametrize(
    "values",
    [
        list(np.linspace(1, 2, 3)),
        tuple(np.linspace(1, 2, 3, dtype=np.float32)),
        jnp.linspace(1, 2, 3),
        list(jnp.linspace(1, 2, 3)),
        OmegaConf.create([1, 1.5, 2]),
    ],
)
def test_any_list_of_numbers_gives_a_parameters_values(values):
    assert labels(target_sharpness=values) == labels(target_sharpness=[1, 1.5, 2])


def test_whole_numbers_and_vectors_do_too():
    assert labels(actions=list(np.arange(2, 4))) == labels(actions=range(2, 4)) == [{"actions": 2}, {"actions": 3}]
    assert labels(target_weights=list(np.eye(2))) == labels(target_weights=[[1, 0], [0, 1]])
    assert parse_axis("count", list(np.arange(3))).dtype.kind == "i"


def test_a_field_of_arrays_takes_one_or_several():
    first = np.full(2000, 0.5)
    second = np.where(np.arange(2000) == 1000, 0.6, first)  # Both print alike.
    assert labels(kind=Catalogue, rates=first) == [{}]
    assert len({each["rates"] for each in labels(kind=Catalogue, rates=[first, second])}) == 2


@pytest.mark.slow
def test_a_study_may_be_an_omegaconf():
    study = {
        "repetitions": 5,
        "environment": {"target_sharpness": [1, 2], "reward_weights": [0, 0.5, 0, 0.5, 0, 0, 0, 0]},
        "scenario": [{"name": "plain"}],
    }
    of_sweep = {"measures": ["mae"], "grid": {"upper": [2, "inf"], "lower": [1, 2]}}
    of_comparison = {"estimators": ["snips", {"name": "cips", "upper": 5}]}
    for command, options in ((dc.sweep, of_sweep), (dc.compare, of_comparison)):
        assert command(OmegaConf.create(study | options)).table.equals(command(study | options).table)


@dataclasses.dataclass(frozen=True, kw_only=True, slots=True)
class Slotted(dc.Environment, kind="slotted"):
    level: float = 2.0

    def sample(self, key, rounds):
        return jnp.full(rounds, self.level), jnp.ones(rounds)


def test_a_class_with_slots_keeps_its_fields_its_flaws_and_its_kind():
    def value(environment):
        return dc.simulate(jax.random.key(0), environment, dc.ips, 1)[0]

    found, slopes = jax.jit(jax.value_and_grad(value))(Slotted(level=3.0, rounds=7, unlogged_share=0.5))
    assert (found, slopes.level, slopes.rounds) == pytest.approx((1.5, 0.5, 7))

    table = dc.sweep({"environment": {"kind": "slotted", "level": [3, 4]}}, upper=2, lower=2, repetitions=2).table
    assert table["mean"].to_list() == [3, 4]
