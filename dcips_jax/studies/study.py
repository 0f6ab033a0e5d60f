"""A study: which environments to simulate, how often, and on which grid."""

import dataclasses
import functools
import hashlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl

from dcips_jax.environments import Environment
from dcips_jax.errors import InputError, check_integer
from dcips_jax.grids import DEFAULT_GRID, parse_grids
from dcips_jax.studies.study_file import Setting, read_settings, read_study_file
from dcips_jax.tables.write import jsonable

MAX_REPETITIONS = 2 * 10**9
MAX_TABLE_ROWS = 2**24

StudySource = Environment | Mapping[str, Any] | str | os.PathLike[str] | None


@dataclasses.dataclass(frozen=True)
class Study:
    settings: list[Setting]
    seed: int
    repetitions: int
    upper: np.ndarray
    lower: np.ndarray
    estimators: Any

    def describe(self, command: str, **details: Any) -> dict[str, Any]:
        """Everything that fixes the value of repetition i, as JSON. The number of repetitions does not."""
        settings = [{"labels": labels, "environment": _describe(environment)} for labels, environment in self.settings]
        return jsonable({"command": command, "seed": self.seed, **details, "settings": settings})

    def tidy(self, tables: list[pl.DataFrame]) -> pl.DataFrame:
        """One table from one for each setting, led by the columns that tell the settings apart."""
        labels = pl.DataFrame([setting.labels for setting in self.settings], infer_schema_length=None, strict=False)
        table = pl.concat(tables)
        if not labels.width:
            return table
        rows = np.repeat(np.arange(len(tables)), [len(part) for part in tables])
        return labels[rows].hstack(table.drop(labels.columns, strict=False))

    def grid_table(self, columns: Mapping[str, Any]) -> pl.DataFrame:
        """One row a cell, from arrays that broadcast to (upper, lower)."""
        shape = len(self.upper), len(self.lower)
        columns = {"upper": self.upper[:, None], "lower": self.lower, **columns}
        return pl.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})

    def check_grid_size(self) -> None:
        rows = len(self.settings) * self.upper.size * self.lower.size
        if rows > MAX_TABLE_ROWS:
            raise InputError(
                f"The table would have {rows:,} rows and the limit is {MAX_TABLE_ROWS:,}; use a smaller grid "
                "or fewer settings."
            )


def resolve(source: StudySource, rounds: int | None = None, **overrides: Any) -> Study:
    """Arguments override the source, and whatever both leave out is the paper's setting."""
    options: dict[str, Any] = {}
    if isinstance(source, Environment):
        settings = [Setting({}, source)]
    elif isinstance(source, Mapping) and source and all(isinstance(x, Environment) for x in source.values()):
        settings = [Setting({"scenario": str(name)}, environment) for name, environment in source.items()]
    elif isinstance(source, str | os.PathLike):
        path = Path(source)
        document = read_study_file(path)
        try:
            settings, options = read_settings(document, path.parent, rounds)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    elif source is None or isinstance(source, Mapping):
        settings, options = read_settings(source or {}, Path(), rounds)
    else:
        raise InputError(f"The study is a {type(source).__name__}; give an environment, a dict or a TOML file.")
    for kind in {parent for _, environment in settings for parent in type(environment).__mro__[:-1]}:
        if "__init__" in vars(kind) and "__dataclass_fields__" not in vars(kind):
            raise InputError(
                f"{kind.__name__} has its own __init__, so its instances cannot be told apart. Make its "
                "parameters the fields of a @dataclasses.dataclass(frozen=True, kw_only=True)."
            )
    if rounds is not None:
        settings = [Setting(labels, dataclasses.replace(given, rounds=rounds)) for labels, given in settings]
    options |= {name: value for name, value in overrides.items() if value is not None}
    return Study(
        settings,
        _seed(options.get("seed", 0)),
        check_integer("repetitions", options.get("repetitions", 10_000), 1, MAX_REPETITIONS),
        *parse_grids(options.get("upper", DEFAULT_GRID), options.get("lower", DEFAULT_GRID)),
        options.get("estimators"),
    )


def _seed(seed: Any) -> int:
    """An integer, or a JAX key: `jax.random.key(n)` is the seed n."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if isinstance(seed, jax.Array | np.ndarray) and seed.shape == (2,) and seed.dtype == np.uint32:
        seed = int(seed[0]) * 2**32 + int(seed[1])
    return check_integer("seed", seed, 0, 2**64 - 1)


def _describe(environment: Environment) -> dict[str, Any]:
    fields = {field.name: identify(getattr(environment, field.name)) for field in dataclasses.fields(environment)}
    return {"kind": environment._kind, **fields}


def identify(value: Any) -> Any:
    """JSON that tells a parameter, or an estimator, from others in any process."""
    if isinstance(value, functools.partial):
        return identify([value.func, value.args, value.keywords])
    if isinstance(value, Mapping):
        return {str(key): identify(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        return array.tolist() if array.size <= 100 else f"sha256:{hashlib.sha256(array.tobytes()).hexdigest()}"
    if isinstance(value, list | tuple):
        return [identify(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__qualname__", None) or re.sub(" at 0x[0-9a-fA-F]+", "", repr(value))
