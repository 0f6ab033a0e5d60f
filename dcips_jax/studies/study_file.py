"""Study files: TOML to a list of settings, one for each combination of the listed values."""

import dataclasses
import itertools
import json
import math
import re
import tomllib
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from dcips_jax.environments import KINDS, Environment
from dcips_jax.errors import InputError, check_choice
from dcips_jax.studies import replaying
from dcips_jax.tables.files import open_file, reading
from dcips_jax.tables.numbers import NumberReader
from dcips_jax.tables.read import open_table
from dcips_jax.tables.source import ExpectedColumns
from dcips_jax.tables.text import TextFile

MAX_SETTINGS = 10_000
MAX_FILE_BYTES = 2**24
BUNDLED = Path(__file__).parent.parent / "gallery"

_LOG_ENDINGS = {".csv", ".tsv", ".jsonl", ".dsjson", ".vw", ".parquet", ".arrow", ".feather", ".xlsx", ".zst"}
_TOP_KEYS = (
    "seed",
    "repetitions",
    "precision",
    "generator",
    "estimator",
    "estimators",
    "measures",
    "lift",
    "grid",
    "environment",
    "scenario",
)


class FileKind(NamedTuple):
    """How a kind of environment gets some of its fields from a file."""

    keys: Sequence[str]  # The study's keys that describe the file.
    read: Callable[[Path, dict[str, Any]], dict[str, Any]]  # From the study's folder and those keys.


class Setting(NamedTuple):
    labels: dict[str, Any]  # What tells this setting from the study's others.
    environment: Environment


def read_study_file(path: Path) -> dict[str, Any]:
    """A TOML file, or the bundled study of that name."""
    if not path.exists() and (bundled := BUNDLED / f"{path}.toml").parent == BUNDLED and bundled.exists():
        path = bundled
    if path.suffix in _LOG_ENDINGS and path.exists():
        raise InputError(
            f"{path} is named like a log, and a study is a TOML file. To simulate logs like this one, give a file of "
            f'these three lines:\n[environment]\nkind = "log"\ntable = {json.dumps(str(path), ensure_ascii=False)}'
        )
    with reading(str(path)):
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than {MAX_FILE_BYTES:,} bytes, the limit for a study file.")
        text = "".join(chunk.content.decode() for chunk in TextFile(open_file(path)).chunks()).rstrip("\x1a\n")
    if not text.strip():
        raise InputError(f"{path} is empty; describe a study in it, or leave the file out for the default one.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " Use straight quotes and plain spaces." if re.search("[\u201c\u201d\u2018\u2019\xa0]", text) else ""
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.{hint}") from None


def read_settings(
    document: Mapping[str, Any], folder: Path, rounds: int | None
) -> tuple[list[Setting], dict[str, Any]]:
    """The settings, and the study's other options. `[environment]` gives defaults to every `[[scenario]]`."""
    homes = dict.fromkeys(typing.get_type_hints(KINDS["linear"]), "environment") | {"upper": "grid", "lower": "grid"}
    for key in (homes.keys() - _TOP_KEYS) & document.keys():
        raise InputError(f"{key} is at the top of the study; move it under [{homes[key]}].")
    options = _section(document, "the study", _TOP_KEYS)
    if "grid" in options:
        options["grid"] = _section(options["grid"], "[grid]")
    shared, scenarios = (
        _section(options.pop("environment", {}), "[environment]"),
        options.pop("scenario", None),
    )
    override = {} if rounds is None else {"rounds": rounds}
    if scenarios is None:
        return list(_expand(shared | override, {}, folder)), options
    if not isinstance(scenarios, list) or not scenarios:
        raise InputError("Write each scenario as a [[scenario]] section, with double brackets.")
    settings: list[Setting] = []
    names = set()
    for scenario in scenarios:
        table = _section(scenario, "[[scenario]]")
        name, held_out = table.pop("name", None), table.pop("held_out", False)
        if not isinstance(name, str) or name in names or not isinstance(held_out, bool):
            raise InputError(f"Scenario {name!r} needs a name of its own, and held_out must be true or false.")
        names.add(name)
        labels = {"scenario": name} | ({"held_out": held_out} if any("held_out" in x for x in scenarios) else {})
        try:
            settings += _expand(shared | table | override, labels, folder)
        except InputError as error:
            raise InputError(f"Scenario {name!r}: {error}") from None
        _check_count(len(settings))
    return settings, options


def _section(table: Any, where: str, known: Iterable[str] | None = None) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a section of key = value lines, not {table!r}.")
    if known is not None:
        for key in table:
            check_choice(f"key in {where}:", key, known)
    return dict(table)


def _check_count(settings: int) -> None:
    if settings > MAX_SETTINGS:
        raise InputError(f"The study has {settings:,} settings and the limit is {MAX_SETTINGS:,}; split it.")


def _expand(table: dict[str, Any], labels: dict[str, Any], folder: Path) -> Iterator[Setting]:
    kind = check_choice("environment kind", table.pop("kind", "linear"), KINDS)
    hints = typing.get_type_hints(KINDS[kind])
    fields = [field for field in dataclasses.fields(KINDS[kind]) if field.init]
    file_keys = list(FILE_KINDS[kind].keys) if kind in FILE_KINDS else []
    _section(table, f"a {kind} environment", [field.name for field in fields] + file_keys)
    if file := {key: table.pop(key) for key in file_keys if key in table}:
        table |= FILE_KINDS[kind].read(folder, file)
    for field in fields:
        if field.name not in table and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"A {kind} environment needs {field.name}; add it.")
    levels = {name: _levels(name, value, hints[name]) for name, value in table.items()}
    _check_count(math.prod(map(len, levels.values())))
    for combination in itertools.product(*levels.values()):
        values = dict(zip(levels, combination, strict=True))
        varied = {
            name: json.dumps(value) if isinstance(value, list | tuple) else value
            for name, value in values.items()
            if len(levels[name]) > 1
        }
        yield Setting(labels | varied, KINDS[kind](**values))


def _levels(name: str, value: Any, hint: Any) -> list[Any]:
    """One value of the parameter's type, or a list of them."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) and hint is not Any else value
    try:
        return [msgspec.convert(value, hint, strict=False)]
    except msgspec.ValidationError as error:
        problem = error
    if isinstance(value, list | tuple) and value:
        try:
            levels = msgspec.convert(value, list[hint], strict=False)
        except msgspec.ValidationError as error:
            problem = error
        else:
            if len(set(map(repr, levels))) < len(levels):
                raise InputError(f"{name} lists a value twice: {value!r}. List each once.")
            return levels
    raise InputError(f"{name} is {value!r}: {problem}. Give one value, or a list of values to cross.")


def _labelled_table(folder: Path, keys: dict[str, Any]) -> dict[str, np.ndarray]:
    file, label, columns = keys.get("table"), keys.get("label", "label"), keys.get("columns")
    if not isinstance(file, str) or not isinstance(label, str) or not isinstance(columns, list | None):
        raise InputError('Give labelled data as table = "FILE", label = "NAME" and, optionally, columns = ["NAME"].')
    source = open_table(folder / file, "The table", ExpectedColumns([[label]]))
    label = source.require([label], 'Name the column of labels with label = "NAME".')
    names = dict.fromkeys(
        source.require([str(name)], "Check the spelling.") for name in columns or source.columns if name
    )
    features = [name for name in names if name != label]
    if not features:
        raise InputError(f"{source.name} has no column but {label!r}; add the features.")
    rows = source.read_all([label, *features])
    try:
        numbers = NumberReader().read(rows, features)
    except InputError as error:
        raise InputError(f'{error} To use only some columns as features, list them: columns = ["NAME"].') from None
    return {"features": np.column_stack(list(numbers.values())), "labels": rows.keys(label).to_numpy()}


FILE_KINDS = {
    "classification": FileKind(("table", "label", "columns"), _labelled_table),
    "log": FileKind(replaying.KEYS, replaying.read),
}
