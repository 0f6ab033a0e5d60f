"""Describe settings in the JSON of a run folder, and rebuild them from it."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dcips_jax.engine.folder import RunFolder
from dcips_jax.engine.manifest import simulated_as
from dcips_jax.environments import KINDS, Environment
from dcips_jax.environments.base import options_of
from dcips_jax.errors import InputError
from dcips_jax.fingerprints import Digests, Json, as_numpy, identify
from dcips_jax.studies.spec import imported_code
from dcips_jax.studies.spec.estimators import Missing
from dcips_jax.studies.spec.settings import Labels, Setting, find_file_kind

_SAVED_OPTIONS = ("seed", "measures", "lift", "confidence", "grid", "prepare", "problems")
_INFINITIES = ("inf", "-inf")  # JSON has no such numbers, so they are saved as text.


def describe(environment: Environment) -> dict[str, Json]:
    """An environment as its kind and its fields."""
    fields = {name: identify(value) for name, value in _recorded_fields(environment).items()}
    return {"kind": environment.kind_name} | fields


def long_arrays(settings: Sequence[Setting]) -> dict[str, np.ndarray]:
    """The arrays that `describe` names by checksum, under those names."""
    # Settings often share an array, whose checksum is then computed once.
    distinct = {}
    for setting in settings:
        for value in _recorded_fields(setting.environment).values():
            if hasattr(value, "__array__"):
                distinct[id(value)] = value

    arrays = {}
    for value in distinct.values():
        name = identify(value)
        array = as_numpy(value)
        if _is_checksum(name) and array.dtype != object:
            arrays[name] = array
    return arrays


def read_run(path: Path) -> tuple[list[Setting], dict[str, Any]]:
    """The settings and the options of the study that a run folder holds."""
    folder = RunFolder(path)
    manifest = folder.read_manifest()
    study = manifest["study"]

    settings = []
    rebuilt: dict[int, Setting] = {}
    for described, number in zip(study["settings"], simulated_as(study), strict=True):
        if number not in rebuilt:
            rebuilt[number] = rebuild(described, folder)
        settings.append(dataclasses.replace(rebuilt[number], labels=restore_labels(described)))
    return settings, saved_options(manifest)


def saved_options(manifest: dict[str, Json]) -> dict[str, Any]:
    """The options of a folder's study. An estimator of the user's own is `Missing`, unless it has been imported."""
    study = manifest["study"]

    options = {key: study[key] for key in _SAVED_OPTIONS if key in study}
    options["repetitions"] = manifest["repetitions"]
    if manifest.get("precision"):
        options["precision"] = manifest["precision"]

    # A sweep of dcIPS saves its two axes in place of a grid.
    if "upper" in study:
        options["grid"] = {"upper": study["upper"], "lower": study["lower"]}

    code = manifest.get("code")
    if "estimator" in study:
        options["estimator"] = _saved_estimator(study["estimator"], code)
    if "estimators" in study:
        options["estimators"] = {label: _saved_estimator(each, code, label) for label, each in study["estimators"]}
    return options


def rebuild(described: dict[str, Json], folder: RunFolder) -> Setting:
    """The setting that a study's JSON lists as this."""
    saved = described["environment"]
    fields: dict[str, Any] = {name: _restore_field(value, folder) for name, value in saved.items()}

    kind = fields.pop("kind")
    if kind not in KINDS:
        raise InputError(
            f"{folder.path} was made with your own environment, {kind}. Give the command --import FILE. From "
            "Python, repeat the original call, with this folder as out and as many repetitions as you want."
        )

    # A folder does not hold the log that it replays, so that is read again.
    if "log_file" in fields:
        if fields["log_file"] is None:
            raise InputError(f"{folder.path} replays a data frame; give the original study, with this folder as out.")
        keys = saved["log_keys"] | {"table": fields["log_file"]}
        file_kind = find_file_kind(kind)
        assert file_kind is not None
        fields |= file_kind.read(Path(), keys)

    try:
        environment = KINDS[kind](**fields)
    except TypeError as error:
        raise InputError(f"The environment in {folder.path / 'run.json'} cannot be rebuilt: {error}.") from None
    return Setting(labels=restore_labels(described), environment=environment)


def has_clusters(described: dict[str, Json]) -> bool:
    """Whether a saved setting says that its rounds come from returning users, or from a log's clusters."""
    environment = described["environment"]
    log_keys = environment.get("log_keys") or {}
    columns = log_keys.get("columns") or {}
    return bool(environment.get("user_rounds") or log_keys.get("cluster_column") or columns.get("cluster"))


def restore_labels(described: dict[str, Json]) -> Labels:
    """A saved setting's labels, with infinities as numbers again. A scenario that is called "inf" keeps its name."""
    labels = described["labels"]
    return {name: value if name == "scenario" else _restore_infinity(value) for name, value in labels.items()}


def _recorded_fields(environment: Environment) -> dict[str, Any]:
    """The values of the fields that a run folder records.

    Format 1 knew no flaws and no generator, so those are left out while they are at their defaults.
    """
    options = options_of(type(environment))
    recorded = {}
    for field in dataclasses.fields(environment):
        if not field.metadata.get("recorded", True):
            continue

        value = getattr(environment, field.name)
        is_optional = field.name in options or field.metadata.get("optional")
        if is_optional and value == field.default:
            continue
        recorded[field.name] = value
    return recorded


def own_digest_name(label: str | None) -> str:
    """The name of the digest of a user's function: that of a comparison by its label, or a sweep's only one."""
    return "estimator" if label is None else f"estimator {label!r}"


def _saved_estimator(saved_as: Json, code: Digests | None, label: str | None = None) -> object:
    """A built-in as a table of its name and constants. A user's function may have the same name, but has a digest."""
    has_digest = own_digest_name(label) in (code or {})
    is_ours = code is not None and not has_digest  # Folders with no digests at all had no built-in with constants.
    match saved_as:
        case str() if not has_digest:
            return _as_table(saved_as)
        case [str(), [], dict(constants)] if constants and is_ours:
            return _as_table(saved_as)
        case {"built_in": built_in, **arguments}:
            return _as_table(built_in) | arguments

    alike = imported_code.functions_saved_as(saved_as)
    if label in alike:
        return alike[label]
    if alike:
        return next(iter(alike.values()))

    # A study file can make an imported function self-tuning.
    match saved_as:
        case {"own": str() | [str(), [], dict()] as own, **arguments}:
            table = _as_table(own)
            for name in imported_code.functions_saved_as(table["name"]):
                return table | arguments | {"name": name}
    return Missing(saved_as)


def _as_table(saved_as: Json) -> dict[str, Json]:
    """The name and the constants of a function, or of a partial of one."""
    if isinstance(saved_as, str):
        return {"name": saved_as}
    name, _, constants = saved_as
    return {"name": name} | {keyword: _restore_infinity(value) for keyword, value in constants.items()}


def _restore_field(value: Json, folder: RunFolder) -> object:
    if isinstance(value, list):
        return tuple(_restore_field(item, folder) for item in value)

    if _is_checksum(value):
        array = folder.read_array(value)
        if array is None:
            raise InputError(f"{folder.path} does not hold its study's data; give the original study with --out.")
        return array

    return _restore_infinity(value)


def _restore_infinity(value: Json) -> Json:
    return float(value) if value in _INFINITIES else value


def _is_checksum(value: Json) -> bool:
    return isinstance(value, str) and value.startswith("sha256:")
