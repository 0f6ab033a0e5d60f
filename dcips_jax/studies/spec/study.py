"""A study: which environments to simulate, how often, and what else the user asked for."""

import dataclasses
import functools
import importlib.util
import os
from collections.abc import Collection, Mapping, MutableSequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from dcips_jax.engine.folder import RunFolder
from dcips_jax.engine.manifest import SIMULATED_AS
from dcips_jax.engine.runner import MAX_REPETITIONS
from dcips_jax.environments import Environment, LinearBandit, Synthetic, Tabular
from dcips_jax.environments.adapter import Adapter
from dcips_jax.environments.base import check_has_problems, flaws_of, refuse_class
from dcips_jax.environments.linear import GENERATORS
from dcips_jax.environments.problems import MAX_PROBLEMS
from dcips_jax.environments.replay import Recorded, replay_notices
from dcips_jax.errors import InputError, check_choice, check_integer, no_effect, warn
from dcips_jax.fingerprints import Json, unique_id
from dcips_jax.grids import Grid
from dcips_jax.kernels.preparation import Preparation
from dcips_jax.studies.spec import saved_study
from dcips_jax.studies.spec.preparation import resolve_preparation
from dcips_jax.studies.spec.settings import VARIED, Labels, Setting
from dcips_jax.studies.spec.study_file import BUNDLED, read_settings, read_study_file
from dcips_jax.tables.write import jsonable

MAX_TABLE_ROWS = 2**24

StudySource = Environment | Mapping[str, Any] | str | os.PathLike[str] | None
Seed = int | jax.Array  # An integer, or a JAX key.

#: The options that say how logs are made. Every study that simulates logs reads them.
OPTIONS_OF_LOGS = ("repetitions", "generator", "prepare", "problems")

_CLIP_AXES = ("upper", "lower")
_MANIFEST = "run.json"
_MAX_SEED = 2**64 - 1

#: Parameters of an environment that only qualify another, and the one that each qualifies.
_QUALIFIERS = {"unlogged_reward": "unlogged_share", "user_repeat": "user_rounds"}


class Listed(NamedTuple):
    """A setting, at one of its places in a study's tables."""

    labels: Labels
    setting: int  # Its index in `Study.settings`.


@dataclasses.dataclass(frozen=True)
class Study:
    """A study's settings, seed and options, from whatever form the user gave it in. `resolve` makes one."""

    settings: list[Setting]  # Each is simulated once.
    listing: list[Listed]  # In the tables' order. It has the default of [vary] under each factor that lists its value.
    seed: int
    options: dict[str, Any]  # The other keys that were given, as they were given.
    call_id: str = dataclasses.field(default_factory=unique_id)  # Names this call, for `fingerprints.pin`.

    @property
    def environments(self) -> list[Environment]:
        return [setting.environment for setting in self.settings]

    @property
    def grid(self) -> dict[str, Grid]:
        """The values that were given for each of the estimator's parameters, not yet checked."""
        return self.options.get("grid", {})

    @property
    def has_independent_rounds(self) -> bool:
        return all(environment.rounds_are_independent() for environment in self.environments)

    @property
    def has_population(self) -> bool:
        """Whether the errors on every setting's logs follow from one population of rounds."""
        return self.has_independent_rounds and self.preparation is None and not self.has_problems

    def problem_count(self, setting: Setting) -> int | None:
        """How many problems the setting has, or None if it is just one."""
        if "problems" not in self.options:
            return setting.environment.held_problems()

        count = check_integer("problems", self.options["problems"], 1, MAX_PROBLEMS)
        check_has_problems(setting.environment, count)
        return count

    @functools.cached_property
    def most_problems(self) -> int:
        """Of any setting, or 0 if each is just one."""
        return max(self.problem_count(setting) or 0 for setting in self.settings)

    @property
    def has_problems(self) -> bool:
        return self.most_problems > 0

    @functools.cached_property
    def preparation(self) -> Preparation | None:
        return resolve_preparation(self.options.get("prepare"))

    def saved_log_options(self) -> dict[str, Json]:
        """Those of `OPTIONS_OF_LOGS` that fix the value of a repetition, and that no setting holds."""
        saved: dict[str, Json] = {}
        if self.preparation is not None:
            saved["prepare"] = [step.saved_as for step in self.preparation.steps]
        if "problems" in self.options:
            saved["problems"] = self.most_problems
        return saved

    def repetitions(self, default: int = 10_000) -> int:
        given = self.options.get("repetitions", default)
        return check_integer("repetitions", given, 1, MAX_REPETITIONS)

    def describe(self, command: str, **details: Json) -> dict[str, Json]:
        """Everything that fixes the value of repetition i, as JSON. The number of repetitions does not."""
        environments = [saved_study.describe(environment) for environment in self.environments]
        settings = [{"labels": each.labels, "environment": environments[each.setting]} for each in self.listing]
        described = {"command": command, "seed": self.seed, **details, "settings": settings}
        if len(self.listing) > len(self.settings):
            described[SIMULATED_AS] = [each.setting for each in self.listing]
        return jsonable(described)

    def tidy(self, tables: list[pl.DataFrame]) -> pl.DataFrame:
        """Join the settings' tables as they are listed, each led by its labels."""
        return tidy([each.labels for each in self.listing], [tables[each.setting] for each in self.listing])

    def with_scenario_names(self) -> Self:
        """This study, with a scenario name of its own for every setting."""
        factors = {each.labels.get(VARIED) for each in self.listing}

        def named(labels: Labels, setting: Setting) -> Labels:
            return _with_scenario_name(labels, factors, setting.environment.kind_name)

        settings = [dataclasses.replace(each, labels=named(each.labels, each)) for each in self.settings]
        listing = [each._replace(labels=named(each.labels, self.settings[each.setting])) for each in self.listing]
        return dataclasses.replace(self, settings=settings, listing=listing)

    def check_table_size(self, cells: int) -> None:
        rows = len(self.listing) * cells
        if rows > MAX_TABLE_ROWS:
            raise InputError(
                f"The table would have {rows:,} rows and the limit is {MAX_TABLE_ROWS:,}; use a smaller grid "
                "or fewer settings."
            )

    def warn_of_unused(self, command: str, used: Collection[str], uses_model: bool = False) -> None:
        """Say which keys and parameters have no effect on this command, and why. `used` names the options it reads."""
        reasons = {}
        for key in self.options:
            if key not in used:
                name = "[grid]" if key == "grid" else key
                reasons[name] = f"{command} does not read it"

        for qualifier, qualified in _QUALIFIERS.items():
            if self._any_environment_sets(qualifier) and not self._any_environment_sets(qualified):
                reasons[qualifier] = f"it only qualifies {qualified}"

        if self._any_environment_sets("model_quality") and not uses_model and "prepare" not in self.options:
            reasons["model_quality"] = "no estimator of this run uses a reward model"

        with_noise = [each for each in self.environments if isinstance(each, Synthetic | Tabular)]
        if any(each.reward_noise != 1 for each in with_noise) and all(each.reward == "binary" for each in with_noise):
            reasons["reward_noise"] = 'it only qualifies reward = "gaussian"'

        has_linear_bandit = any(isinstance(environment, LinearBandit) for environment in self.environments)
        if self.options.get("generator") == "fast" and not has_linear_bandit:
            reasons["generator"] = "only the linear bandit has a second generator"

        for name, reason in reasons.items():
            no_effect(name, reason).announce()

    def _any_environment_sets(self, name: str) -> bool:
        """Whether any environment has this option away from its default."""
        default = getattr(Environment, name)
        return any(getattr(flaws_of(environment), name) != default for environment in self.environments)


def resolve(source: StudySource, rounds: int | None = None, grid: object = None, **overrides: object) -> Study:
    """Read a study from any of its forms.

    An argument that is not None overrides the source, and whatever both leave out is the paper's setting. `upper`
    and `lower` are axes of the grid.
    """
    settings, options = _read(source, rounds)
    _check_dataclasses(settings)
    options = _override_options(options, grid, overrides)

    adapter = Adapter()
    resolved: list[Setting] = []
    listing = []
    indices: dict[int, int] = {}
    for setting in settings:
        identity = id(setting.environment if VARIED in setting.labels else setting)
        if identity not in indices:
            indices[identity] = len(resolved)
            environment = _override_environment(setting.environment, rounds, options)
            resolved.append(Setting(labels=setting.labels, environment=environment, adapter=adapter))
        listing.append(Listed(labels=setting.labels, setting=indices[identity]))
    _warn_of_weak_replays(resolved)

    seed = _check_seed(options.pop("seed", 0))
    return Study(settings=resolved, listing=listing, seed=seed, options=options)


def default_suite() -> dict[str, Any]:
    """The bundled suite of scenarios, less those whose data is not installed."""
    suite = read_study_file(BUNDLED / "suite.toml")
    if importlib.util.find_spec("sklearn") is None:
        warn(
            "datasets-missing",
            'The scenarios on real data are left out: they need the "datasets" extra, pip install ".[datasets]".',
        )
        suite["scenario"] = [scenario for scenario in suite["scenario"] if "dataset" not in scenario]
    return suite


def tidy(labels: list[Labels], tables: list[pl.DataFrame]) -> pl.DataFrame:
    """Make one table from one for each setting, led by the columns that tell the settings apart."""
    label_table = pl.DataFrame(labels, infer_schema_length=None, strict=False)
    table = pl.concat(tables, how="diagonal")
    if label_table.width == 0:
        return table

    heights = [setting_table.height for setting_table in tables]
    setting_of_row = np.repeat(np.arange(len(tables), dtype=np.uint32), heights)
    other_columns = _with_room_for(label_table.columns, table).drop(label_table.columns, strict=False)
    return label_table[setting_of_row].hstack(other_columns)


def _with_room_for(labels: list[str], table: pl.DataFrame) -> pl.DataFrame:
    """A parameter such as `variance` keeps its name, so a comparison's later column of that name gives way."""
    if "reliable" not in table.columns:
        return table
    later = table.columns[table.columns.index("reliable") + 1 :]
    return table.rename({name: f"measured_{name}" for name in later if name.removesuffix("_se") in labels})


def grid_table(axes: Mapping[str, np.ndarray], columns: Mapping[str, ArrayLike]) -> pl.DataFrame:
    """Make a table with a row for each cell of a grid, from columns that broadcast to the grid's shape."""
    shape = tuple(len(values) for values in axes.values())
    coordinates = np.meshgrid(*axes.values(), indexing="ij", sparse=True)
    axis_columns = dict(zip(axes, coordinates, strict=True))

    flat = {}
    for name, values in {**axis_columns, **columns}.items():
        flat[name] = np.broadcast_to(values, shape).ravel()
    return pl.DataFrame(flat)


def _read(source: StudySource, rounds: int | None) -> tuple[list[Setting], dict[str, Any]]:
    """The settings and the options that the source itself gives."""
    if source is None:
        return read_settings({}, Path(), rounds)
    if isinstance(source, Environment):
        return [Setting(labels={}, environment=source)], {}
    if isinstance(source, Mapping):
        return _read_mapping(source, rounds)
    if isinstance(source, str | os.PathLike):
        return _read_path(Path(source), rounds)

    refuse_class(source)
    raise InputError(f"The study is a {type(source).__name__}; give an environment, a dict or a TOML file.")


def _read_mapping(source: Mapping[str, Any], rounds: int | None) -> tuple[list[Setting], dict[str, Any]]:
    """Read environments by name, or a dict that is shaped like a study file."""
    for value in source.values():
        refuse_class(value)

    holds_only_environments = all(isinstance(value, Environment) for value in source.values())
    if not source or not holds_only_environments:
        return read_settings(source, Path(), rounds)

    settings = []
    for name, environment in source.items():
        settings.append(Setting(labels={"scenario": str(name)}, environment=environment))
    return settings, {}


def _read_path(path: Path, rounds: int | None) -> tuple[list[Setting], dict[str, Any]]:
    """Read a run folder, its manifest, or a study file."""
    if path.name == _MANIFEST or RunFolder(path).has_manifest():
        return saved_study.read_run(path.parent if path.name == _MANIFEST else path)

    document = read_study_file(path)
    try:
        return read_settings(document, path.parent, rounds)
    except InputError as error:
        raise InputError(f"{path}: {error.text}") from None


def _check_dataclasses(settings: list[Setting]) -> None:
    """Refuse an environment that can keep its parameters anywhere but in the fields of a dataclass."""
    classes: set[type] = set()
    for setting in settings:
        classes.update(type(setting.environment).__mro__)
    classes.discard(object)

    for kind in classes:
        if "__init__" in vars(kind) and "__dataclass_fields__" not in vars(kind):
            raise InputError(
                f"{kind.__name__} has its own __init__, so its instances cannot be told apart. Make its "
                "parameters the fields of a @dataclasses.dataclass(frozen=True, kw_only=True)."
            )


def _override_options(options: Mapping[str, Any], grid: object, overrides: Mapping[str, object]) -> dict[str, Any]:
    """Replace the source's options by those that were given as arguments. The grid is replaced axis by axis."""
    if grid is not None and not isinstance(grid, Mapping):
        raise InputError(f'grid is {grid!r}; give a dict from each parameter to its values: {{"alpha": [0.5, 1]}}.')

    given = {name: value for name, value in overrides.items() if value is not None}
    axes = dict(grid or {})
    for name in _CLIP_AXES:
        if name in given:
            axes[name] = given.pop(name)

    merged = dict(options)
    if axes:
        merged["grid"] = options.get("grid", {}) | axes
    return {name: _with_plain_containers(value) for name, value in (merged | given).items()}


def _with_plain_containers(value: object) -> object:
    """Another library's lists and dicts, such as OmegaConf's, as Python's own."""
    if isinstance(value, Mapping):
        return {key: _with_plain_containers(item) for key, item in value.items()}
    if isinstance(value, MutableSequence):
        return [_with_plain_containers(item) for item in value]
    return value


def _override_environment(environment: Environment, rounds: int | None, options: Mapping[str, Any]) -> Environment:
    changes: dict[str, Any] = {}
    if rounds is not None and rounds != environment.rounds:
        changes["rounds"] = rounds

    if "generator" in options:
        generator = check_choice("generator", options["generator"], GENERATORS)
        if isinstance(environment, LinearBandit):
            changes["generator"] = generator

    if not changes:
        return environment
    return dataclasses.replace(environment, **changes)


def _warn_of_weak_replays(settings: list[Setting]) -> None:
    """Say where a replayed log cannot stand for its population. What several settings share is said once."""
    notices = []
    for setting in settings:
        if isinstance(setting.environment, Recorded):
            notices += replay_notices(setting.environment)

    for notice in dict.fromkeys(notices):
        notice.announce()


def _check_seed(seed: object) -> int:
    """Return an integer or a JAX key as an integer. `jax.random.key(n)` is the seed n."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)

    if isinstance(seed, jax.Array | np.ndarray) and seed.shape == (2,) and seed.dtype == np.uint32:
        high_word, low_word = seed.tolist()
        seed = high_word * 2**32 + low_word

    return check_integer("seed", seed, 0, _MAX_SEED)


def _with_scenario_name(labels: Labels, factors: Collection[str | None], kind: str) -> Labels:
    """Its name is any that was given, and then each parameter that varies. With neither, it is the environment's kind.

    Of the `factors` of [vary], it has only the one for which it is listed.
    """
    entries = [str(labels["scenario"])] if "scenario" in labels else []
    for key, value in labels.items():
        is_at_default = key in factors and key != labels.get(VARIED)
        if key in ("scenario", "held_out", VARIED) or is_at_default:
            continue
        if f", {key}={value}, " not in f", {labels.get('scenario')}, ":  # A name from a run folder has it already.
            entries.append(f"{key}={value}")

    # Ranking has a parameter called `estimator`, and so has the table; the scenario's name carries it.
    others = {key: value for key, value in labels.items() if key not in ("scenario", "estimator")}
    return {"scenario": ", ".join(entries) or kind} | others
