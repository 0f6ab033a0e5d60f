"""A user's log as an environment: rounds drawn from it with replacement."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import threefry
from dcips_jax.environments import draws
from dcips_jax.environments.base import Draw, Environment, Population
from dcips_jax.environments.pytrees import static
from dcips_jax.errors import InputError

_DOMINANT = 0.1


class Recording(NamedTuple):
    rounds: Draw  # Each array is (rounds, positions). The rounds of a cluster are next to each other.
    values: Any  # The whole log's IPS, its mean reward, and the number of rounds that were observed.
    edges: Any = None  # With counts or sample weights: where each round's share of the 32-bit words ends.
    cluster_starts: Any = None  # Each cluster's first round, and then the number of rounds.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Replay(Environment, kind="log"):
    """The whole log's IPS stands for the truth. Lists are drawn whole, and so are clusters."""

    log_file: Any = None
    log_keys: Any = static(None, repr=False)  # How the file is read.
    log_content: str = dataclasses.field(default="", repr=False)  # A checksum of what was read.
    recording: Any = dataclasses.field(default=None, repr=False, compare=False, metadata={"recorded": False})

    drawing_fields = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.recording is None:
            raise InputError('A log environment needs its file: table = "FILE".')

    def make_tables(self) -> Recording:
        return self.recording

    def true_values(self) -> tuple[float, float]:
        return float(self.recording.values[0]), float(self.recording.values[1])

    def rounds_are_independent(self) -> bool:
        return super().rounds_are_independent() and self._tables.cluster_starts is None

    def sample_details(self, key: Array, rounds: int) -> Draw:
        recording, key, units = jax.tree.map(jnp.asarray, self._tables), draws.key_words(key), None
        if recording.cluster_starts is not None:
            index, units = _whole_clusters(key, rounds, recording.cluster_starts, len(recording.rounds.rewards))
        elif recording.edges is not None:
            index = jnp.searchsorted(recording.edges[:-1], threefry.bits(key, (rounds,)), side="right")
        else:
            index = _choose(key, rounds, len(recording.rounds.rewards))
        return jax.tree.map(lambda column: column[index], recording.rounds)._replace(units=units)

    def sample_population(self, key: Array, size: int) -> Population | None:
        rewards, weights, *_ = self._tables.rounds
        if weights.size > size or self._tables.edges is not None:
            return None
        return Population(jnp.full(len(weights), 1 / len(weights)), rewards, weights, jnp.zeros_like(weights))


def _choose(key: Array, count: int, stop: int) -> Array:
    """Draws below `stop`, each chance right to one part in 2^32 / stop."""
    return (threefry.bits(key, (count,)) % np.uint32(stop)).astype(np.int32)


def _whole_clusters(key: Array, rounds: int, starts: Array, total: int) -> tuple[Array, Array]:
    """Rounds of clusters laid end to end, and the number of the cluster that each came in.

    The log opens at a random round of its first cluster, as a stretch of real traffic does. Every round is then
    exactly a random round of the source, whatever the clusters' sizes.
    """
    opening_key, cluster_key = threefry.split(key, 2)
    opening, cluster = _choose(opening_key, 1, total)[0], _choose(cluster_key, rounds, len(starts) - 1)
    begins = starts[cluster].at[0].set(opening)
    ends = starts[cluster + 1].at[0].set(starts[jnp.searchsorted(starts, opening, side="right")])
    # Floats cannot overflow, and are exact as far as the log reaches.
    reached = jnp.minimum(jnp.cumsum((ends - begins).astype(np.float32)), 2**24).astype(np.int32)
    place = jnp.arange(rounds, dtype=np.int32)
    unit = jnp.searchsorted(reached, place, side="right")
    return begins[unit] + place - jnp.where(unit > 0, reached[unit - 1], 0), unit


def cautions(replay: Replay) -> list[str]:
    """Where the source cannot stand for the population, at the size asked."""
    recording, notes = replay.recording, []
    rewards, weights = (np.asarray(column, float) for column in recording.rounds[:2])
    size = recording.values[2]
    if replay.rounds > size / 10:
        notes.append(
            f"The log has {size:,.0f} rounds, under ten times the {replay.rounds:,} asked. Its own noise then "
            "passes for the truth, which favours IPS and counts against estimators that rely on a mean weight of 1."
        )
    mass = np.ones(len(rewards)) if recording.edges is None else np.diff(recording.edges.astype(float), prepend=0)
    for squares in ((rewards * weights).sum(1) ** 2, (weights**2).sum(1)):
        single = squares * mass.sum() / size
        if single.max() > _DOMINANT * (mass @ squares):
            notes.append(
                "The log is too heavy-tailed or too sparse to replay well: one round holds "
                f"{single.max() / (mass @ squares):.0%} "
                "of its second moment. It probably lacks rarer, larger terms, so true variances are larger than shown."
            )
            break
    return notes
