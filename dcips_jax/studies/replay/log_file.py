"""`kind = "log"` in a study: read a log as `evaluate` reads it, and give it the form that a `Replay` draws from."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from dcips_jax.environments.replay import Recording
from dcips_jax.environments.simulator import Draw, Expected
from dcips_jax.errors import Audience, InputError, Notice, no_effect
from dcips_jax.fingerprints import checksum, identify
from dcips_jax.logs.reading import CheckedLog, read_log
from dcips_jax.logs.schema.options import ReadOptions
from dcips_jax.logs.schema.roles import NAMED_ROLES, Role
from dcips_jax.logs.sources.sharded_source import is_paths
from dcips_jax.logs.storage import spool
from dcips_jax.logs.storage.spool import Arrays
from dcips_jax.logs.targets.discovery import is_uniform

MAX_CELLS = 2 * 10**7  # Rounds times positions.

OPTION_KEYS = tuple(name for name in ReadOptions._fields if name != "reward_range")
KEYS = ("table", *OPTION_KEYS, *(role.option_name for role in NAMED_ROLES))

# The roles that shape a replay. A log with a column of any other gets a notice.
_REPLAYED_ROLES = frozenset(
    {
        Role.REWARD,
        Role.LOGGING,
        Role.TARGET,
        Role.TARGET_ACTION,
        Role.WEIGHT,
        Role.ACTION,
        Role.POSITION,
        Role.LIST,
        Role.PREDICTED,
        Role.PREDICTED_TARGET,
        Role.CLUSTER,
        Role.COUNT,
        Role.SAMPLE_WEIGHT,
    }
)
_LARGEST_TERM = 1e35  # Sums of such terms stay within float32.
_LARGEST_WORD = 2**32 - 1


def read(folder: Path, keys: dict[str, Any], audience: Audience = Audience.STUDY) -> dict[str, Any]:
    """The fields of a `Replay`, from a study's `KEYS`. Relative paths start at `folder`."""
    if "table" not in keys:
        raise InputError('A log environment needs its file: table = "FILE".')
    keys = dict(keys)
    table = _located(folder, keys.pop("table"))
    target = keys.get("target")
    if isinstance(target, str | os.PathLike) and not is_uniform(str(target)):
        keys["target"] = _located(folder, target)

    options = _read_options(keys)
    try:
        log = read_log(table, options)
    except InputError as error:
        raise InputError(error.worded(audience)) from None
    if len(log.metrics) > 1 or len(log.targets) > 1 or log.segments:
        raise InputError("A log environment has one reward, one target and no segments; give each a [[scenario]].")
    for notice in _notices(log):
        notice.announce(audience)

    recording = _record(log)
    content = b"".join(np.ascontiguousarray(array).tobytes() for array in jax.tree.leaves(recording))
    return {
        "log_file": table if is_paths(table) else None,
        "log_keys": identify(keys),
        "log_content": checksum(content),
        "recording": recording,
    }


def _located(folder: Path, table: object) -> object:
    """A table with its paths made absolute. One that is given as data stays as it is."""
    if not is_paths(table):
        return table
    if isinstance(table, str | os.PathLike):
        return str((folder / table).absolute())
    return [_located(folder, entry) for entry in table]


def _read_options(keys: dict[str, Any]) -> ReadOptions:
    columns = keys.get("columns", {})
    if not isinstance(columns, Mapping):
        raise InputError('Give a log\'s columns by role: columns = { reward = "NAME" }, or reward_column = "NAME".')

    columns = dict(columns)
    for role in NAMED_ROLES:
        if role.option_name in keys:
            columns[role.value] = keys[role.option_name]

    given = {key: keys[key] for key in OPTION_KEYS if key in keys}
    return ReadOptions(**given)._replace(columns=columns)


def _notices(log: CheckedLog) -> Iterator[Notice]:
    yield from (notice for notice in log.notices if notice.code != "overlooked-time")  # A replay has no periods.

    # Only an evaluation finds the design effect that clusters would need.
    if log.clusters is None:
        contradiction = log.contradiction(rounds_per_cluster=1)
        if contradiction is not None:
            yield contradiction

    for role in NAMED_ROLES:
        if role in log.roles and role not in _REPLAYED_ROLES:
            yield no_effect(f"Column {log.roles[role]!r}", f"a replay does not use {role.option()}")


class _PaddedLog:
    """Lays the rows of a log out as (rounds, positions). Without lists, each row is a round of one position."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays = arrays
        self.rows = len(arrays[Role.REWARD, 0])
        self.round_of_row = arrays.get(Role.LIST, np.arange(self.rows))
        self._position_of_row = arrays.get(Role.POSITION, np.zeros_like(self.round_of_row))
        self.rounds = int(self.round_of_row.max()) + 1
        self.positions = int(self._position_of_row.max()) + 1

    def padded(self, values: np.ndarray | bool, padding: float = 0, dtype: DTypeLike = np.float32) -> np.ndarray:
        """The rows' values, shaped (rounds, positions), with `padding` where a list lacks a position."""
        table = np.full((self.rounds, self.positions), padding, dtype)
        table[self.round_of_row, self._position_of_row] = values
        return table

    def by_round(self, role: Role) -> np.ndarray:
        """The values of a role that belongs to a whole list, shaped (rounds,). They are 1 if the log lacks it."""
        if role not in self.arrays:
            return np.ones(self.rounds)
        values = np.ones(self.rounds, self.arrays[role].dtype)
        values[self.round_of_row] = self.arrays[role]
        return values


def _record(checked: CheckedLog) -> Recording:
    _check_cells(checked.spool.count())
    chunks = checked.spool.read(checked.spool.keys())
    log = _PaddedLog(spool.join(list(chunks)))
    _check_cells(log.rounds * log.positions)

    rounds = _as_draw(log)
    mass = log.by_round(Role.COUNT) * log.by_round(Role.SAMPLE_WEIGHT)
    values = _values_of_whole_log(log, mass)
    if Role.CLUSTER in log.arrays:
        return _record_clusters(log, rounds, values)

    edges = None
    if _varies(mass):
        # A random 32-bit word then falls between a round's edges in proportion to its mass.
        cumulative_share = mass.cumsum() / mass.sum()
        edges = (cumulative_share * _LARGEST_WORD).astype(np.uint32)
    return Recording(rounds=rounds, values=values, edges=edges)


def _as_draw(log: _PaddedLog) -> Draw:
    rewards = log.arrays[Role.REWARD, 0]
    weights = log.arrays[Role.WEIGHT, 0]
    if np.abs(rewards * np.maximum(weights, 1)).max() > _LARGEST_TERM:
        raise InputError("The log's weighted rewards are too large for float32; rescale the rewards.")

    def padded(values: np.ndarray | bool, padding: float = 0, dtype: type = np.float32) -> Array:
        return cast(Array, log.padded(values, padding, dtype))  # It stays on the host until a study draws from it.

    model = None
    if Role.PREDICTED in log.arrays:
        model = Expected(
            logged=padded(log.arrays[Role.PREDICTED]),
            target=padded(log.arrays[Role.PREDICTED_TARGET]),
            uniform=None,
        )

    present = None
    if log.rows != log.rounds * log.positions:
        present = padded(True, padding=False, dtype=bool)
    return Draw(rewards=padded(rewards), weights=padded(weights, padding=1), expected=model, present=present)


def _values_of_whole_log(log: _PaddedLog, mass: np.ndarray) -> np.ndarray:
    """The log's IPS, its mean reward, and the number of rounds that were observed. `mass` is shaped (rounds,)."""
    rewards = log.arrays[Role.REWARD, 0]
    weights = log.arrays[Role.WEIGHT, 0]
    mass_of_rows = mass[log.round_of_row]

    ips = mass_of_rows @ (rewards * weights) / mass.sum()
    mean_reward = mass_of_rows @ rewards / mass.sum()
    return np.array([ips, mean_reward, log.by_round(Role.COUNT).sum()])


def _record_clusters(log: _PaddedLog, rounds: Draw, values: np.ndarray) -> Recording:
    """Put the rounds of each cluster side by side, and repeat each as often as its count says."""
    if _varies(log.by_round(Role.SAMPLE_WEIGHT)):
        raise InputError(
            "A downsampled log lacks some of each cluster's rounds, so its clusters cannot be replayed whole."
        )
    counts = log.by_round(Role.COUNT)
    _check_cells(counts.sum() * log.positions)

    clusters = log.by_round(Role.CLUSTER)
    order = np.argsort(clusters, kind="stable")
    order = order.repeat(counts[order].astype(int))

    _, first_rounds = np.unique(clusters[order], return_index=True)
    return Recording(
        rounds=jax.tree.map(lambda array: array[order], rounds),
        values=values,
        cluster_starts=np.append(first_rounds, len(order)).astype(np.int32),
    )


def _varies(values: np.ndarray) -> bool:
    return bool(values.min() != values.max())


def _check_cells(cells: float) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"The log has {cells:,.0f} rounds x positions and the limit for replay is {MAX_CELLS:,}; use a sample of "
            "it."
        )
