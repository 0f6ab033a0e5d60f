"""A study's section on an environment, as its settings: the values that it lists are crossed, or varied in turn."""

import contextlib
import dataclasses
import functools
import itertools
import json
import math
import re
import typing
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import GenericAlias, UnionType
from typing import Any, NamedTuple

import jax
import msgspec
import numpy as np

from dcips_jax.backend import numerics
from dcips_jax.environments import KINDS, Environment, pytrees
from dcips_jax.environments.adapter import Adapter
from dcips_jax.environments.built_in import is_built_in
from dcips_jax.environments.streams import LOG_STREAM, Sampler
from dcips_jax.errors import InputError, check_choice
from dcips_jax.fingerprints import identify, traced_afresh
from dcips_jax.grids import parse_grid
from dcips_jax.studies.replay.environment import Replay

MAX_SETTINGS = 10_000
DEFAULT_KIND = "linear"
VARIED = "varied"  # The label that names the factor of [vary] for which a setting is listed.

# Such as 1,500 or 0,5. It is refused, and not read as a list.
_MAY_BE_ONE_NUMBER = re.compile(r"\s*-?\d+(,\d+|(,\d{3})+)\s*")

#: What tells a setting from the study's others: its scenario's name, and the value of each parameter that varies.
Labels = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Setting:
    """One environment of a study."""

    labels: Labels
    environment: Environment
    adapter: Adapter = dataclasses.field(default_factory=Adapter, compare=False)  # A study's settings share one.

    def sampler(self, seed: int = 0, stream: int = LOG_STREAM, whole: bool = False) -> Sampler:
        """The logs of one of a seed's streams. With `whole`, they are whole logs."""
        return self.adapter.sampler(self.environment, seed, stream, whole)

    @functools.cached_property
    def declared_values(self) -> tuple[float, float] | None:
        """What `true_values()` says now, in the precision of the sampler."""
        if is_built_in(self.environment):
            return self.environment.true_values()

        # A draw that names no dtype gives other numbers in float64, and so would describe another problem.
        with numerics.fixed_numerics(), traced_afresh(self.adapter.trace_id):
            declared = pytrees.copy_of(self.adapter.copy_of(self.environment)).true_values()
            return None if declared is None else (float(declared[0]), float(declared[1]))


class FileKind(NamedTuple):
    """How a kind of environment gets some of its fields from a file."""

    keys: Sequence[str]  # The study's keys that describe the file.
    read: Callable[[Path, dict[str, Any]], dict[str, Any]]  # From the study's folder and those keys to the fields.


def find_file_kind(kind: str) -> FileKind | None:
    """The readers of files are slow to import, and most studies need none."""
    if kind == "classification":
        from dcips_jax.studies.spec import labelled_table

        return FileKind(keys=labelled_table.KEYS, read=labelled_table.read)
    if kind == Replay.kind_name:
        from dcips_jax.studies.replay import log_file

        return FileKind(keys=log_file.KEYS, read=log_file.read)
    return None


def expand(section: Mapping[str, object], vary: Mapping[str, object], labels: Labels, folder: Path) -> list[Setting]:
    """Make a setting for each combination of the section's values. The files that it names are found from `folder`.

    Each setting is labelled by `labels`, and by the parameters that have several values. If there are factors to
    `vary`, each combination is a default, and gives way to the settings around it.
    """
    given = dict(section)
    environment_class = _class_of(given.pop("kind", DEFAULT_KIND))
    field_types = typing.get_type_hints(environment_class)

    levels = {}
    for name, value in _field_values(environment_class, given, folder).items():
        levels[name] = _levels(name, value, field_types[name])
    crossed = [name for name, values in levels.items() if len(values) > 1]

    factors = {}
    for name, value in vary.items():
        check_choice("parameter in [vary]:", name, [field.name for field in _given_fields(environment_class)])
        if name in crossed:
            raise InputError(f"{name} is in [vary], so its environment must give it one value, the default.")
        if field_types[name] is Any and isinstance(value, list | tuple) and value:
            factors[name] = list(value)  # Here a list can only be one of values.
        else:
            factors[name] = _levels(name, value, field_types[name])
    check_setting_count(math.prod(map(len, levels.values())) * max(sum(map(len, factors.values())), 1))

    settings = []
    for combination in itertools.product(*levels.values()):
        fields = dict(zip(levels, combination, strict=True))
        crossed_labels = {name: _as_label(fields[name]) for name in crossed}
        setting = Setting(labels=labels | crossed_labels, environment=environment_class(**fields))
        settings += _one_at_a_time(setting, fields, factors) if factors else [setting]
    return settings


def _one_at_a_time(default: Setting, fields: dict[str, Any], factors: dict[str, list[Any]]) -> list[Setting]:
    """A setting for each value of each factor. Those at the default, made of `fields`, share its environment."""
    settings = []
    for name, levels in factors.items():
        level_labels = list(map(_as_plain_label, levels))
        if len(set(level_labels)) < len(level_labels):
            raise InputError(f"{name} in [vary] lists a value twice, or two of one name: {level_labels}.")

        for level, label in zip(levels, level_labels, strict=True):
            environment = default.environment
            if not _is_default(level, name, default.environment, fields):
                environment = type(environment)(**(fields | {name: level}))

            labels = default.labels | {VARIED: name}
            for factor in factors:
                labels[factor] = label if factor == name else _as_plain_label(getattr(environment, factor))
            settings.append(Setting(labels=labels, environment=environment))
    return settings


def _is_default(level: object, name: str, environment: Environment, fields: dict[str, Any]) -> bool:
    """Whether it is what the environment was given, or what it made of that, as `actions` of None becomes 8.

    Numbers, text and arrays are compared by value. Any other object, such as a function, is only itself.
    """
    given = fields.get(name, getattr(type(environment), name, dataclasses.MISSING))
    defaults = (given, getattr(environment, name))
    if any(level is default for default in defaults):
        return True

    plain = in_plain_python(level)
    if not all(isinstance(leaf, int | float | str) for leaf in jax.tree.leaves(plain)):
        return False
    return any(plain == in_plain_python(default) for default in defaults)


def section_of(environment: Environment) -> dict[str, object]:
    """The section that describes this environment."""
    fields = {field.name: getattr(environment, field.name) for field in _given_fields(type(environment))}
    return {"kind": type(environment)} | fields


def _class_of(kind: object) -> type[Environment]:
    if isinstance(kind, type) and issubclass(kind, Environment):
        return kind
    try:
        return KINDS[check_choice("environment kind", kind, KINDS)]
    except InputError as error:
        remedy = "For one of your own, give the command --import FILE, or in Python give its class as the kind."
        raise InputError(f"{error.text} {remedy}") from None


def check_setting_count(count: int) -> None:
    if count > MAX_SETTINGS:
        raise InputError(f"The study has {count:,} settings and the limit is {MAX_SETTINGS:,}; split it.")


def _field_values(environment_class: type[Environment], given: Mapping[str, object], folder: Path) -> dict[str, object]:
    """What was given for the environment's fields, with the keys that describe a file replaced by its content."""
    kind = environment_class.kind_name
    fields = _given_fields(environment_class)
    file_kind = find_file_kind(kind)
    file_keys = file_kind.keys if file_kind else ()

    known = [field.name for field in fields]
    known.extend(file_keys)
    for key in given:
        check_choice(f"key in a {kind} environment:", key, known)

    values = {key: value for key, value in given.items() if key not in file_keys}
    about_file = {key: given[key] for key in file_keys if key in given}
    if file_kind and about_file:
        values |= file_kind.read(folder, about_file)

    for field in fields:
        if field.name not in values and _is_required(field):
            raise InputError(f"A {kind} environment needs {field.name}; add it.")
    return values


def _given_fields(environment_class: type[Environment]) -> list[dataclasses.Field]:
    return [field for field in dataclasses.fields(environment_class) if field.init]


def _is_required(field: dataclasses.Field) -> bool:
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING


def _levels(name: str, value: object, field_type: object) -> list[Any]:
    """The values that a parameter takes. `value` is one of the parameter's type, or else a list of them."""
    if field_type is Any:
        return [value]

    # An array is one value of a field of arrays, and a list of values for any other field.
    with contextlib.suppress(msgspec.ValidationError):
        return _converted(name, value, field_type)
    try:
        return _converted(name, in_plain_python(value), field_type)
    except msgspec.ValidationError as error:
        raise InputError(f"{name} is {value!r}: {error}. Give one value, or a list of values to cross.") from None


def _converted(name: str, value: object, field_type: object) -> list[Any]:
    value = _with_ranges_expanded(name, value, field_type)
    try:
        return [msgspec.convert(value, field_type, strict=False)]
    except msgspec.ValidationError:
        if not isinstance(value, list | tuple) or not value:
            raise

    levels = msgspec.convert(value, GenericAlias(list, field_type), strict=False)
    distinct = {repr(identify(level) if _holds_arrays(level) else level) for level in levels}
    if len(distinct) < len(levels):
        raise InputError(f"{name} lists a value twice: {value!r}. List each once.")
    return levels


def in_plain_python(value: object) -> object:
    """Any sequence or array as a list, any mapping as a dict, and NumPy's numbers as Python's, at any depth."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: in_plain_python(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [in_plain_python(item) for item in value]
    return value


def _holds_arrays(value: object) -> bool:
    return any(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves(value))


def _with_ranges_expanded(name: str, value: object, field_type: object) -> object:
    """A number's values, if any are written as a grid's are, such as "0.5:4:8". Whole numbers are rounded."""
    types = set(typing.get_args(field_type)) if _is_union(field_type) else {field_type}
    is_number = types - {type(None)} <= {int, float}

    entries = value if isinstance(value, list | tuple) else [value]
    if not is_number or not any(map(_is_grid_text, entries)):
        return value

    levels = []
    for entry in entries:
        if not _is_grid_text(entry):
            levels.append(entry)
            continue
        for item in str(entry).split(","):
            numbers = parse_grid(name, item, constants=False)
            if float not in types and ":" in item:
                numbers = numbers.round()
            levels += numbers.tolist()

    # As in a grid, a value that repeats is kept once. Rounding can make it so.
    return [level for index, level in enumerate(levels) if level not in levels[:index]]


def _is_union(field_type: object) -> bool:
    return typing.get_origin(field_type) in (typing.Union, UnionType)


def _is_grid_text(entry: object) -> bool:
    if not isinstance(entry, str) or _MAY_BE_ONE_NUMBER.fullmatch(entry):
        return False
    return ":" in entry or "," in entry


def _as_label(value: object) -> object:
    """A vector is labelled by its text, so that it fits in one column of a table. A long array has its checksum."""
    if isinstance(value, list | tuple) or _holds_arrays(value):
        return json.dumps(identify(value))
    return value


def _as_plain_label(value: object) -> object:
    """The same, but any other object, such as a function, has its name."""
    label = _as_label(value.item() if isinstance(value, np.generic) else value)
    if label is None or isinstance(label, int | float | str):
        return label
    name = identify(value)
    return name if isinstance(name, str) else json.dumps(name)
