"""Read a study file, which is TOML, as a list of settings and the study's other options."""

import json
import re
import tomllib
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dcips_jax.environments import KINDS, Environment
from dcips_jax.errors import InputError, check_choice
from dcips_jax.studies.spec.settings import DEFAULT_KIND, Labels, Setting, check_setting_count, expand, section_of
from dcips_jax.tables.files import open_file, reading
from dcips_jax.tables.formats import has_table_ending
from dcips_jax.tables.text import TextFile

MAX_FILE_BYTES = 2**24
BUNDLED = Path(__file__).parents[2] / "gallery"

_TOP_KEYS = (
    "seed",
    "repetitions",
    "precision",
    "generator",
    "estimator",
    "estimators",
    "measures",
    "lift",
    "confidence",
    "prepare",
    "problems",
    "keep_estimates",
    "grid",
    "environment",
    "vary",
    "scenario",
)
_END_OF_FILE_MARK = "\x1a"  # Some Windows tools end a file with it.
_CURLY_QUOTE_OR_HARD_SPACE = re.compile("[\u201c\u201d\u2018\u2019\xa0]")


def read_study_file(path: Path) -> dict[str, Any]:
    """Read a TOML file, or the bundled study of that name."""
    if not path.exists():
        path = _bundled_study(path) or path
    _refuse_log(path)

    text = _read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty; describe a study in it, or leave the file out for the default one.")

    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        message = f"{path} is not valid TOML: {error}. Correct that line."
        if _CURLY_QUOTE_OR_HARD_SPACE.search(text):
            message += " Use straight quotes and plain spaces."
        raise InputError(message) from None


def read_settings(
    document: Mapping[str, Any], folder: Path, rounds: int | None
) -> tuple[list[Setting], dict[str, Any]]:
    """The settings of a study file's content, and its other options.

    `[environment]` gives defaults to every `[[scenario]]`, around which `[vary]` changes one factor at a time. `rounds`
    overrides them all. The files that they name are found from `folder`.
    """
    _check_top_keys(document)
    options = dict(document)
    if "grid" in options:
        options["grid"] = _section(options["grid"], "[grid]")

    given = options.pop("environment", {})
    defaults = section_of(given) if isinstance(given, Environment) else _section(given, "[environment]")
    scenarios = options.pop("scenario", None)
    overrides = {} if rounds is None else {"rounds": rounds}
    vary = _section(options.pop("vary", {}), "[vary]")
    vary = {name: values for name, values in vary.items() if name not in overrides}
    if scenarios is None:
        return expand(defaults | overrides, vary, labels={}, folder=folder), options

    settings = []
    for labels, section in _labelled_scenarios(scenarios):
        try:
            settings += expand(defaults | section | overrides, vary, labels, folder)
        except InputError as error:
            raise InputError(f"Scenario {labels['scenario']!r}: {error.text}") from None
        check_setting_count(len(settings))
    return settings, options


def _bundled_study(name: Path) -> Path | None:
    path = BUNDLED / f"{name}.toml"
    if path.parent == BUNDLED and path.exists():
        return path
    return None


def _refuse_log(path: Path) -> None:
    is_packed_study = path.stem.lower().endswith(".toml")  # Such as study.toml.gz.
    if has_table_ending(path) and not is_packed_study and path.exists():
        quoted = json.dumps(str(path), ensure_ascii=False)
        raise InputError(
            f"{path} is named like a log, and a study is a TOML file. To simulate logs like this one, give a file of "
            f'these three lines:\n[environment]\nkind = "log"\ntable = {quoted}'
        )


def _read_text(path: Path) -> str:
    with reading(str(path)):
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than {MAX_FILE_BYTES:,} bytes, the limit for a study file.")
        chunks = TextFile(open_file(path)).chunks()
        text = "".join(chunk.content.decode() for chunk in chunks)
    return text.rstrip(_END_OF_FILE_MARK + "\n")


def _check_top_keys(document: Mapping[str, Any]) -> None:
    """Refuse a key that belongs in a section, by naming that section, and then any that is unknown."""
    parameters = typing.get_type_hints(KINDS[DEFAULT_KIND])
    home_of = dict.fromkeys(parameters, "environment")
    home_of |= {"upper": "grid", "lower": "grid"}

    for key in document:
        if key in home_of and key not in _TOP_KEYS:
            raise InputError(f"{key} is at the top of the study; move it under [{home_of[key]}].")
    for key in document:
        check_choice("key in the study:", key, _TOP_KEYS)


def _section(given: object, heading: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"{heading} must be a section of key = value lines, not {given!r}.")
    return dict(given)


def _labelled_scenarios(scenarios: object) -> list[tuple[Labels, dict[str, Any]]]:
    """Each scenario's labels, and the rest of its section, which describes its environment."""
    if not isinstance(scenarios, Sequence) or isinstance(scenarios, str) or not scenarios:
        raise InputError("Write each scenario as a [[scenario]] section, with double brackets.")
    sections = [_section(scenario, "[[scenario]]") for scenario in scenarios]
    has_held_out_column = any("held_out" in section for section in sections)

    labelled = []
    names = set()
    for section in sections:
        name = section.pop("name", None)
        held_out = section.pop("held_out", False)
        if not isinstance(name, str) or name in names or not isinstance(held_out, bool):
            raise InputError(f"Scenario {name!r} needs a name of its own, and held_out must be true or false.")
        names.add(name)

        labels: Labels = {"scenario": name}
        if has_held_out_column:
            labels["held_out"] = held_out
        labelled.append((labels, section))
    return labelled
