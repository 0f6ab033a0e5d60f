"""A study: which environments to simulate, how often, and what else the user asked for."""

import dataclasses
import importlib.util
import logging
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl

from dcips_jax.backend.identity import new_occasion
from dcips_jax.engine.runner import MAX_REPETITIONS
from dcips_jax.environments import Environment, LinearBandit
from dcips_jax.environments.base import option, refuse_class
from dcips_jax.environments.linear import GENERATORS
from dcips_jax.environments.replay import Replay, cautions
from dcips_jax.environments.streams import pin_own
from dcips_jax.errors import InputError, check_choice, check_integer
from dcips_jax.grids import DEFAULT_GRID, parse_grids
from dcips_jax.studies import description
from dcips_jax.studies.study_file import BUNDLED, Setting, read_settings, read_study_file
from dcips_jax.tables.write import jsonable

MAX_TABLE_ROWS = 2**24

StudySource = Environment | Mapping[str, Any] | str | os.PathLike[str] | None
Seed = int | jax.Array  # An integer, or a JAX key.

_logger = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Study:
    settings: list[Setting]
    seed: int
    options: dict[str, Any]  # The other keys that were given, as they were given.
    occasion: str = dataclasses.field(default_factory=new_occasion)  # Names this call, for `identity.pin`.

    @property
    def grid(self) -> dict[str, Any]:
        return self.options.get("grid", {})

    def repetitions(self, default: int = 10_000) -> int:
        return check_integer("repetitions", self.options.get("repetitions", default), 1, MAX_REPETITIONS)

    def clip_grids(self) -> tuple[np.ndarray, np.ndarray]:
        for key in self.grid:
            check_choice("key in [grid]:", key, ("upper", "lower"))
        return parse_grids(self.grid.get("upper", DEFAULT_GRID), self.grid.get("lower", DEFAULT_GRID))

    def describe(self, command: str, **details: Any) -> dict[str, Any]:
        """Everything that fixes the value of repetition i, as JSON. The number of repetitions does not."""
        settings = [description.describe(setting) for setting in self.settings]
        return jsonable({"command": command, "seed": self.seed, **details, "settings": settings})

    def tidy(self, tables: list[pl.DataFrame]) -> pl.DataFrame:
        return tidy([setting.labels for setting in self.settings], tables)

    def with_scenario_names(self) -> "Study":
        return dataclasses.replace(self, settings=[_named(setting) for setting in self.settings])

    def check_table_size(self, cells: int) -> None:
        if (rows := len(self.settings) * cells) > MAX_TABLE_ROWS:
            raise InputError(
                f"The table would have {rows:,} rows and the limit is {MAX_TABLE_ROWS:,}; use a smaller grid "
                "or fewer settings."
            )

    def warn_of_unused(self, command: str, used: Collection[str], uses_model: bool = False) -> None:
        """Say which keys and parameters have no effect on this command, and why."""
        unused = {key: f"{command} does not read it" for key in self.options if key not in used}
        environments = [setting.environment for setting in self.settings]

        def is_set(name: str) -> bool:
            return any(option(environment, name) != getattr(Environment, name) for environment in environments)

        for name, needed in (("unlogged_reward", "unlogged_share"), ("user_repeat", "user_rounds")):
            if is_set(name) and not is_set(needed):
                unused[name] = f"it only qualifies {needed}"
        if is_set("model_quality") and not uses_model:
            unused["model_quality"] = "no estimator of this run uses a reward model"
        if self.options.get("generator") == "fast" and not any(isinstance(x, LinearBandit) for x in environments):
            unused["generator"] = "only the linear bandit has a second generator"
        for key, reason in unused.items():
            _logger.warning(f"Warning: {'[grid]' if key == 'grid' else key} has no effect: {reason}.")


def tidy(labels: list[dict[str, Any]], tables: list[pl.DataFrame]) -> pl.DataFrame:
    """One table from one for each setting, led by the columns that tell the settings apart."""
    leading, table = pl.DataFrame(labels, infer_schema_length=None, strict=False), pl.concat(tables)
    if not leading.width:
        return table
    rows = np.repeat(np.arange(len(tables), dtype=np.uint32), [len(part) for part in tables])
    return leading[rows].hstack(table.drop(leading.columns, strict=False))


def grid_table(axes: Mapping[str, np.ndarray], columns: Mapping[str, Any]) -> pl.DataFrame:
    """One row a cell, from arrays that broadcast to the grid's shape."""
    shape = tuple(map(len, axes.values()))
    cells = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij", sparse=True), strict=True))
    return pl.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in {**cells, **columns}.items()})


def resolve(source: StudySource, rounds: int | None = None, grid: Any = None, **overrides: Any) -> Study:
    """Arguments override the source, and whatever both leave out is the paper's setting."""
    settings, options = _read(source, rounds)
    _check_dataclasses(settings)
    if grid is not None and not isinstance(grid, Mapping):
        raise InputError(f'grid is {grid!r}; give a dict from each parameter to its values: {{"alpha": [0.5, 1]}}.')
    given = {name: value for name, value in overrides.items() if value is not None}
    if axes := {**(grid or {}), **{name: given.pop(name) for name in ("upper", "lower") if name in given}}:
        options["grid"] = options.get("grid", {}) | axes
    options |= given

    def override(environment: Environment) -> Environment:
        changes: dict[str, Any] = {} if rounds in (None, environment.rounds) else {"rounds": rounds}
        if "generator" in options:
            generator = check_choice("generator", options["generator"], GENERATORS)
            changes |= {"generator": generator} if isinstance(environment, LinearBandit) else {}
        return dataclasses.replace(environment, **changes) if changes else environment

    settings = [Setting(labels, pin_own(override(environment))) for labels, environment in settings]
    replays = (environment for _, environment in settings if isinstance(environment, Replay))
    for note in dict.fromkeys(note for replay in replays for note in cautions(replay)):
        _logger.warning(f"Warning: {note}")
    return Study(settings, _seed(options.pop("seed", 0)), options)


def default_suite() -> dict[str, Any]:
    suite = read_study_file(BUNDLED / "suite.toml")
    if importlib.util.find_spec("sklearn") is None:
        _logger.warning(
            'The scenarios on real data are left out: they need the "datasets" extra, pip install ".[datasets]".'
        )
        suite["scenario"] = [scenario for scenario in suite["scenario"] if "dataset" not in scenario]
    return suite


def _named(setting: Setting) -> Setting:
    """Give every setting a scenario name of its own."""
    labels = setting.labels
    varied = [f"{name}={value}" for name, value in labels.items() if name not in ("scenario", "held_out")]
    # A run folder's names have their values already.
    varied = [entry for entry in varied if entry not in labels.get("scenario", "").split(", ")]
    name = ", ".join([labels["scenario"], *varied] if "scenario" in labels else varied) or setting.environment.kind_name
    # Ranking has a parameter called `estimator`, and so has the table; the scenario's name carries it.
    others = {key: value for key, value in labels.items() if key not in ("scenario", "estimator")}
    return Setting({"scenario": name} | others, setting.environment)


def _read(source: StudySource, rounds: int | None) -> tuple[list[Setting], dict[str, Any]]:
    if isinstance(source, Environment):
        return [Setting({}, source)], {}
    for given in source.values() if isinstance(source, Mapping) else [source]:
        refuse_class(given)
    if isinstance(source, Mapping) and source and all(isinstance(x, Environment) for x in source.values()):
        return [Setting({"scenario": str(name)}, environment) for name, environment in source.items()], {}
    if source is None or isinstance(source, Mapping):
        return read_settings(source or {}, Path(), rounds)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The study is a {type(source).__name__}; give an environment, a dict or a TOML file.")
    path = Path(source)
    if (path / "run.json").exists() or path.name == "run.json":
        return description.read_run(path.parent if path.name == "run.json" else path)
    document = read_study_file(path)
    try:
        return read_settings(document, path.parent, rounds)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_dataclasses(settings: list[Setting]) -> None:
    for kind in {parent for _, environment in settings for parent in type(environment).__mro__[:-1]}:
        if "__init__" in vars(kind) and "__dataclass_fields__" not in vars(kind):
            raise InputError(
                f"{kind.__name__} has its own __init__, so its instances cannot be told apart. Make its "
                "parameters the fields of a @dataclasses.dataclass(frozen=True, kw_only=True)."
            )


def _seed(seed: Any) -> int:
    """An integer, or a JAX key: `jax.random.key(n)` is the seed n."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if isinstance(seed, jax.Array | np.ndarray) and seed.shape == (2,) and seed.dtype == np.uint32:
        seed = int(seed[0]) * 2**32 + int(seed[1])
    return check_integer("seed", seed, 0, 2**64 - 1)
