"""Settings to the JSON of a run folder, and back."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dcips_jax.backend.identity import Digests, as_numpy, identify
from dcips_jax.engine.folder import RunFolder
from dcips_jax.environments import KINDS, Environment
from dcips_jax.environments.base import is_built_in, owns_option
from dcips_jax.environments.streams import digest
from dcips_jax.errors import InputError
from dcips_jax.studies.study_file import FILE_KINDS, Setting

_SAVED_OPTIONS = ("seed", "estimator", "measures", "lift", "grid")


@dataclasses.dataclass(frozen=True)
class Missing:
    """Stands for a user's own function, which a folder names but cannot hold."""

    name: Any


def describe(setting: Setting) -> dict[str, Any]:
    environment = setting.environment
    values = {name: identify(getattr(environment, name)) for name in _recorded_fields(environment)}
    return {"labels": setting.labels, "environment": {"kind": environment.kind_name, **values}}


def _recorded_fields(environment: Environment) -> list[str]:
    """Format 1 knew no flaws and no generator, so those are left out while they are at their defaults."""

    def is_recorded(field: dataclasses.Field) -> bool:
        optional = owns_option(environment, field.name) or field.metadata.get("optional")
        return field.metadata.get("recorded", True) and not (
            optional and getattr(environment, field.name) == field.default
        )

    return [field.name for field in dataclasses.fields(environment) if is_recorded(field)]


def long_arrays(settings: Sequence[Setting]) -> dict[str, np.ndarray]:
    """The arrays that `describe` names by checksum."""
    values = (getattr(environment, name) for _, environment in settings for name in _recorded_fields(environment))
    arrays = {id(value): value for value in values if hasattr(value, "__array__")}.values()
    named = ((identify(array), as_numpy(array)) for array in arrays)
    return {name: array for name, array in named if str(name).startswith("sha256:") and array.dtype != object}


def own_environments(settings: Sequence[Setting]) -> Digests:
    """A digest of each environment of the user's own."""
    return {
        f"{type(environment).__name__} (setting {index})": digest(environment)
        for index, (_, environment) in enumerate(settings)
        if not is_built_in(environment)
    }


def read_run(path: Path) -> tuple[list[Setting], dict[str, Any]]:
    """The settings and options of the study that a run folder holds."""
    folder = RunFolder(path)
    manifest = folder.read_manifest()
    return [rebuild(setting, folder) for setting in manifest["study"]["settings"]], saved_options(manifest)


def saved_options(manifest: dict[str, Any]) -> dict[str, Any]:
    """A folder's study options. An estimator of the user's own is `Missing`."""
    study = manifest["study"]
    options = {key: study[key] for key in _SAVED_OPTIONS if key in study} | {"repetitions": manifest["repetitions"]}
    if manifest.get("precision"):
        options["precision"] = manifest["precision"]
    if "upper" in study:
        options["grid"] = {"upper": study["upper"], "lower": study["lower"]}
    own = manifest.get("code") or {}
    if "estimator" in own:
        options["estimator"] = Missing(study["estimator"])
    if "estimators" in study:
        options["estimators"] = {
            name: what if isinstance(what, str) and f"estimator {name!r}" not in own else Missing(what)
            for name, what in study["estimators"]
        }
    return options


def rebuild(setting: dict[str, Any], folder: RunFolder) -> Setting:
    def restore(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(restore, value))
        if isinstance(value, str) and value.startswith("sha256:"):
            if (array := folder.read_array(value)) is None:
                raise InputError(f"{folder.path} does not hold its study's data; give the original study with --out.")
            return array
        return float(value) if value in ("inf", "-inf") else value

    fields = {name: restore(value) for name, value in setting["environment"].items()}
    kind = fields.pop("kind")
    if kind not in KINDS:
        raise InputError(
            f"{folder.path} was made with your own environment, {kind}. From Python, pass that environment as the "
            "study, and this folder as out."
        )
    if "log_file" in fields:
        if fields["log_file"] is None:
            raise InputError(f"{folder.path} replays a data frame; give the original study, with this folder as out.")
        fields |= FILE_KINDS[kind].read(Path(), setting["environment"]["log_keys"] | {"table": fields["log_file"]})
    return Setting(restore_labels(setting), KINDS[kind](**fields))


def restore_labels(setting: dict[str, Any]) -> dict[str, Any]:
    """JSON spells infinity as text, and so may a scenario's name."""
    return {
        name: float(value) if value in ("inf", "-inf") and name != "scenario" else value
        for name, value in setting["labels"].items()
    }
