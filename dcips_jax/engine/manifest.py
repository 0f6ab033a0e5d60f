"""What `run.json` must hold. Readers take it as plain JSON, once it has been checked against these records."""

from collections.abc import Mapping
from typing import Annotated, Literal

import msgspec

from dcips_jax.fingerprints import Json

#: The content of `run.json`.
Manifest = dict[str, Json]

SIMULATED_AS = "simulated_as"  # A study has this key only if it lists a setting more than once.

_Count = Annotated[int, msgspec.Meta(ge=1)]
_Axis = Annotated[list[Json], msgspec.Meta(min_length=1)]


class _Environment(msgspec.Struct):
    kind: str
    rounds: _Count


class _Replay(msgspec.Struct):
    log_file: str | None
    log_keys: dict[str, Json]


class _Setting(msgspec.Struct):
    labels: dict[str, Json]
    environment: _Environment


class _Study(msgspec.Struct, kw_only=True):
    command: Literal["sweep", "compare"]
    seed: int
    settings: Annotated[list[_Setting], msgspec.Meta(min_length=1)]
    simulated_as: list[Annotated[int, msgspec.Meta(ge=0)]] = []
    measures: list[str] = []
    problems: _Count | None = None
    prepare: list[dict[str, Json]] = []


class _ClipSweep(msgspec.Struct):
    upper: _Axis
    lower: _Axis


class _OtherSweep(msgspec.Struct):
    estimator: Json
    grid: dict[str, _Axis]


class _Comparison(msgspec.Struct):
    estimators: Annotated[list[tuple[str, Json]], msgspec.Meta(min_length=1)]
    confidence: float | None = None


class _Format1(msgspec.Struct):
    repetitions: _Count
    device: str
    versions: dict[str, str]
    study: _Study


class _Format2(_Format1):
    finished: bool
    precision: float | None
    definitions: dict[str, int]
    code: dict[str, str | None] | None  # A release wrote null while it had yet to verify the saved sums.
    keep_estimates: bool = False


def simulated_as(study: Mapping[str, Json]) -> list[int]:
    """For each setting that a study's JSON lists, the number of its simulation, which is that of its checkpoint."""
    return study.get(SIMULATED_AS) or list(range(len(study["settings"])))


def check_manifest(manifest: Manifest) -> None:
    """Raise `msgspec.ValidationError`, which names the key, if one is missing or of the wrong type."""
    msgspec.convert(manifest, _Format1 if manifest["format"] == 1 else _Format2)

    study = manifest["study"]
    if len(simulated_as(study)) != len(study["settings"]):
        raise msgspec.ValidationError(f"`{SIMULATED_AS}` must have an entry for each setting")
    if study["command"] == "compare":
        msgspec.convert(study, _Comparison)
    elif "estimator" in study or "grid" in study:
        msgspec.convert(study, _OtherSweep)
    else:
        msgspec.convert(study, _ClipSweep)

    for setting in study["settings"]:
        if "log_content" in setting["environment"]:
            msgspec.convert(setting["environment"], _Replay)
