"""`kind = "log"` in a study: a log read as `evaluate` reads it, as a `Replay`."""

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dcips_jax.backend.identity import checksum, identify
from dcips_jax.environments.base import Draw, Expected
from dcips_jax.environments.replay import Recording
from dcips_jax.errors import InputError
from dcips_jax.logs import spool
from dcips_jax.logs.columns import NAMES
from dcips_jax.logs.options import ReadOptions
from dcips_jax.logs.reading import CheckedLog, read_log
from dcips_jax.logs.roles import Role
from dcips_jax.logs.sharded import is_paths

MAX_CELLS = 2 * 10**7
_OPTIONS = [name for name in ReadOptions._fields if name != "reward_range"]
_COLUMN_KEYS = {f"{role}_column": role for role in NAMES}
KEYS = ("table", *_OPTIONS, *_COLUMN_KEYS)


def read(folder: Path, keys: dict[str, Any]) -> dict[str, Any]:
    if "table" not in keys:
        raise InputError('A log environment needs its file: table = "FILE".')
    table, keys = _located(folder, keys["table"]), {key: value for key, value in keys.items() if key != "table"}
    if isinstance(keys.get("target"), str | os.PathLike) and str(keys["target"]).casefold() != "uniform":
        keys["target"] = _located(folder, keys["target"])
    if not isinstance(keys.get("columns", {}), Mapping):
        raise InputError('Give a log\'s columns by role: columns = { reward = "NAME" }, or reward_column = "NAME".')
    columns = {**keys.get("columns", {}), **{role: keys[key] for key, role in _COLUMN_KEYS.items() if key in keys}}

    options = ReadOptions(**{key: keys[key] for key in _OPTIONS if key in keys})._replace(columns=columns)
    try:
        log = read_log(table, options)
    except InputError as error:
        raise InputError(_with_keys_for_flags(str(error))) from None
    if len(log.metrics) * len(log.targets) > 1 or log.segments:
        raise InputError("A log environment has one reward, one target and no segments; give each a [[scenario]].")
    contradiction = None if log.clusters else log.contradiction(1)
    for note in filter(None, [*log.notices, contradiction]):
        logging.getLogger(__name__).warning(f"Warning: {_with_keys_for_flags(str(note))}")
    recording = _record(log)
    content = checksum(b"".join(np.ascontiguousarray(leaf).tobytes() for leaf in jax.tree.leaves(recording)))
    return {
        "log_file": table if is_paths(table) else None,
        "log_keys": identify(keys),
        "log_content": content,
        "recording": recording,
    }


def _with_keys_for_flags(message: str) -> str:
    """The reader's advice names the flags of `evaluate`, which a study has as keys."""
    for key in (*_OPTIONS, *_COLUMN_KEYS):
        message = re.sub(rf"(?<!\S)--{key.replace('_', '-')}(?![\w-])", f"the study key {key}", message)
    return message


def _located(folder: Path, table: Any) -> Any:
    if not is_paths(table):
        return table
    return (
        [_located(folder, part) for part in table]
        if isinstance(table, list | tuple)
        else str((folder / table).absolute())
    )


def _check_cells(cells: float) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"The log has {cells:,.0f} rounds x positions and the limit for replay is "
            f"{MAX_CELLS:,}; use a sample of it."
        )


def _record(log: CheckedLog) -> Recording:
    _check_cells(log.spool.count())
    rows = spool.join(list(log.spool.read(list(log.spool.pieces[0].columns))))
    index = rows.get("list", np.arange(len(rows[Role.WEIGHT, 0])))
    place = rows.get("position", np.zeros_like(index))
    shape = int(index.max()) + 1, int(place.max()) + 1
    _check_cells(shape[0] * shape[1])

    def spread(values: Any, padding: float = 0, kind: Any = np.float32) -> np.ndarray:
        table = np.full(shape, padding, kind)
        table[index, place] = values
        return table

    def of_round(name: str) -> np.ndarray:
        values = np.ones(shape[0], rows[name].dtype if name in rows else float)
        values[index] = rows.get(name, 1)
        return values

    if np.abs(rows[Role.REWARD, 0] * np.maximum(rows[Role.WEIGHT, 0], 1)).max() > 1e35:
        raise InputError("The log's weighted rewards are too large for float32; rescale the rewards.")
    model = Expected(spread(rows["predicted"]), spread(rows["predicted_target"]), None) if "predicted" in rows else None
    present = None if len(index) == shape[0] * shape[1] else spread(True, False, bool)
    rounds = Draw(spread(rows[Role.REWARD, 0]), spread(rows[Role.WEIGHT, 0], 1), expected=model, present=present)
    mass = of_round("count") * of_round("sample_weight")
    values = np.array(
        [mass[index] @ (rows[Role.REWARD, 0] * factor) / mass.sum() for factor in (rows[Role.WEIGHT, 0], 1)]
    )
    values = np.append(values, of_round("count").sum())

    if Role.CLUSTER not in rows:
        edges = (mass.cumsum() / mass.sum() * (2**32 - 1)).astype(np.uint32)
        return Recording(rounds, values, edges if np.ptp(mass) else None)
    if np.ptp(of_round("sample_weight")):
        raise InputError(
            "A downsampled log lacks some of each cluster's rounds, so its clusters cannot be replayed whole."
        )
    _check_cells(of_round("count").sum() * shape[1])
    order = np.argsort(of_round(Role.CLUSTER), kind="stable")
    order = order.repeat(of_round("count")[order].astype(int))
    starts = np.append(np.unique(of_round(Role.CLUSTER)[order], return_index=True)[1], len(order)).astype(np.int32)
    return Recording(jax.tree.map(lambda column: column[order], rounds), values, None, starts)
