"""Environments: a key in, one log of rewards and importance weights out."""

from dcips_jax.environments.base import KINDS, Environment, Population
from dcips_jax.environments.classification import Classification
from dcips_jax.environments.linear import LinearBandit
from dcips_jax.environments.ranking import Ranking
from dcips_jax.environments.recommender import Recommender
from dcips_jax.environments.replay import Replay
from dcips_jax.environments.slate import Slate

__all__ = [
    "KINDS",
    "Classification",
    "Environment",
    "LinearBandit",
    "Population",
    "Ranking",
    "Recommender",
    "Replay",
    "Slate",
]
