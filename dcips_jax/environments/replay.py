"""A user's log as an environment: rounds drawn from it with replacement."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import threefry
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments import draws
from dcips_jax.environments.built_in import BuiltIn
from dcips_jax.environments.pytrees import static
from dcips_jax.environments.simulator import Draw, Population, Simulator
from dcips_jax.environments.streams import POPULATION_SIZE
from dcips_jax.errors import InputError, Notice

_LEAST_SIZE_RATIO = 10  # Of the recorded log to a replayed one.
_DOMINANT_SHARE = 0.1  # Of a second moment. One round should hold less.
_EXACT_IN_FLOAT32 = 2**24


class Recording(NamedTuple):
    """A log that is ready to be replayed. Run folders hold a checksum of its leaves, so keep them and their order."""

    rounds: Draw  # Each array is (rounds, positions). The rounds of a cluster are next to each other.
    values: AnyArray  # The whole log's IPS, its mean reward, and the number of rounds that were observed.
    edges: AnyArray | None = None  # With counts or sample weights: where each round's share of the 32-bit words ends.
    cluster_starts: AnyArray | None = None  # Each cluster's first round, and then the number of rounds.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ReplaySimulator(Simulator):
    """Rounds, or whole clusters, drawn from a recording with replacement."""

    recording: Recording

    def draw(self, key: Array, rounds: int, with_model: bool) -> Draw:
        recording = jax.tree.map(jnp.asarray, self.recording)  # A NumPy array cannot take a traced index.
        recorded_rounds = len(recording.rounds.rewards)
        key = draws.key_words(key)

        units = None
        if recording.cluster_starts is not None:
            index, units = _whole_clusters(key, rounds, recording.cluster_starts, recorded_rounds)
        elif recording.edges is not None:
            index = jnp.searchsorted(recording.edges[:-1], threefry.bits(key, (rounds,)), side="right")
        else:
            index = _choose(key, rounds, recorded_rounds)

        drawn = jax.tree.map(lambda column: column[index], recording.rounds)
        return drawn._replace(units=units)

    def has_exact_population(self) -> bool:
        return self.recording.edges is None and self.recording.rounds.weights.size <= POPULATION_SIZE

    def exact_population(self) -> Population:
        """The recorded rounds themselves, which are equally likely."""
        return Population.of_rounds(self.recording.rounds.rewards, self.recording.rounds.weights)

    def population(self, key: Array, size: int, part: Array | None = None) -> Population | None:
        if self.recording.rounds.weights.size > size:
            return None
        return super().population(key, size, part)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recorded(BuiltIn):
    """A real log that has been read. The public class, `Replay`, adds the reading, which is done further up."""

    # A study file converts each value to its field's type, and leaves it as it is only for `Any`.
    log_file: Any = None
    log_keys: Any = static(None, repr=False)  # How the file is read.
    log_content: str = dataclasses.field(default="", repr=False)  # A checksum of what was read.
    recording: Any = dataclasses.field(default=None, repr=False, compare=False, metadata={"recorded": False})

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.recording is None:
            raise InputError('A log environment needs its file: table = "FILE".')

    def make_simulator(self) -> ReplaySimulator:
        return ReplaySimulator(recording=self.recording)

    def true_values(self) -> tuple[float, float]:
        ips, mean_reward, _ = self.recording.values
        return float(ips), float(mean_reward)

    def rounds_are_independent(self) -> bool:
        return super().rounds_are_independent() and self.recording.cluster_starts is None


def _choose(key: Array, count: int, stop: int) -> Array:
    """Draws below `stop`. Each one's probability is right to one part in 2^32 / stop."""
    words = threefry.bits(key, (count,))
    return (words % np.uint32(stop)).astype(np.int32)


def _whole_clusters(key: Array, rounds: int, starts: Array, recorded_rounds: int) -> tuple[Array, Array]:
    """Lay random clusters end to end. For each round, give its index in the recording, and the number of its unit.

    The log opens at a random round of its first cluster, as a stretch of real traffic does. Every round is then
    exactly a random round of the recording, whatever the clusters' sizes.
    """
    opening_key, cluster_key = threefry.split(key, 2)
    opening = _choose(opening_key, 1, recorded_rounds)[0]
    opening_end = starts[jnp.searchsorted(starts, opening, side="right")]

    # Each unit is a stretch of the recording. One for every round is surely enough.
    clusters = _choose(cluster_key, rounds, len(starts) - 1)
    begins = starts[clusters].at[0].set(opening)
    ends = starts[clusters + 1].at[0].set(opening_end)

    # Where each unit ends in the new log. Floats cannot overflow, and are exact as far as that log reaches.
    sizes = (ends - begins).astype(np.float32)
    reached = jnp.minimum(jnp.cumsum(sizes), _EXACT_IN_FLOAT32).astype(np.int32)

    place = jnp.arange(rounds, dtype=np.int32)
    unit = jnp.searchsorted(reached, place, side="right")
    unit_start = jnp.where(unit > 0, reached[unit - 1], 0)
    return begins[unit] + place - unit_start, unit


def replay_notices(replay: Recorded) -> list[Notice]:
    """Say where the recorded log cannot stand for the population, at the number of rounds asked."""
    _, _, observed = replay.recording.values
    notices = []

    if replay.rounds > observed / _LEAST_SIZE_RATIO:
        text = (
            f"The log has {observed:,.0f} rounds, under ten times the {replay.rounds:,} asked. Its own noise then "
            "passes for the truth, which favours IPS and counts against estimators that rely on a mean weight of 1."
        )
        notices.append(Notice("short-replay", text))

    share = _dominant_share(replay.recording)
    if share is not None:
        text = (
            f"The log is too heavy-tailed or too sparse to replay well: one round holds {share:.0%} "
            "of its second moment. It probably lacks rarer, larger terms, so true variances are larger than shown."
        )
        notices.append(Notice("heavy-tailed-replay", text))
    return notices


def _dominant_share(recording: Recording) -> float | None:
    """The share that one round holds of the sum of (r w)^2, or else of w^2, if it is too large."""
    rewards = np.asarray(recording.rounds.rewards, float)
    weights = np.asarray(recording.rounds.weights, float)
    _, _, observed = recording.values

    mass = np.ones(len(rewards))
    if recording.edges is not None:
        mass = np.diff(np.asarray(recording.edges, float), prepend=0)

    square_terms = (rewards * weights).sum(1) ** 2
    square_weights = (weights**2).sum(1)
    for squares in (square_terms, square_weights):
        largest = squares.max() * mass.sum() / observed
        total = mass @ squares
        if largest > _DOMINANT_SHARE * total:
            return largest / total
    return None
