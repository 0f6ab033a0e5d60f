"""What a training sees of a study, and what is kept back to judge it."""

import dataclasses

from dcips_jax.environments import Tabular
from dcips_jax.errors import InputError
from dcips_jax.studies.spec.settings import Setting
from dcips_jax.studies.spec.study import Study

_JUDGED_ONE_IN = 5  # Of a `Tabular`'s problems.


def is_held_out(setting: Setting) -> bool:
    return setting.labels.get("held_out") is True


def trained_settings(study: Study) -> list[Setting]:
    settings = [setting for setting in study.settings if not is_held_out(setting)]
    if not settings:
        raise InputError("Every scenario is held out, so there is nothing to train on.")
    return settings


def trained_problems(study: Study, setting: Setting) -> int | None:
    """How many of the setting's problems are trained on. The last of a `Tabular`'s are kept back."""
    count = study.problem_count(setting)
    if count is None or count == 1 or not isinstance(setting.environment, Tabular):
        return count
    return count - max(count // _JUDGED_ONE_IN, 1)


def judged_part(study: Study, setting: Setting) -> Study:
    """A study of this setting alone. Its drawn problems are others than the training's."""
    options = {name: value for name, value in study.options.items() if name != "problems"}
    count = study.problem_count(setting)
    environment = setting.environment
    if count is not None and isinstance(environment, Tabular):
        first = 0 if is_held_out(setting) or count == 1 else trained_problems(study, setting)
        setting = dataclasses.replace(setting, environment=environment.held_problem(slice(first, count)))
    elif count is not None:
        options["problems"] = count
    return dataclasses.replace(study, settings=[setting], options=options)
