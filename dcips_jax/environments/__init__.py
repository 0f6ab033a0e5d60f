"""Environments: a key in, one log of rewards and importance weights out.

A new built-in environment takes one file, as `built_in.py` explains, and one line here.
"""

from dcips_jax.environments.base import KINDS as KINDS
from dcips_jax.environments.base import Environment as Environment
from dcips_jax.environments.classification import Classification as Classification
from dcips_jax.environments.given_tables import Tabular as Tabular
from dcips_jax.environments.linear import LinearBandit as LinearBandit
from dcips_jax.environments.ranking import Ranking as Ranking
from dcips_jax.environments.recommender import Recommender as Recommender
from dcips_jax.environments.simulator import Population as Population
from dcips_jax.environments.slate import Slate as Slate
from dcips_jax.environments.synthetic import Synthetic as Synthetic
