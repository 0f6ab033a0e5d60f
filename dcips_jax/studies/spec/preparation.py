"""Every spelling of `prepare`, turned into one record."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dcips_jax.errors import InputError, check_choice
from dcips_jax.estimators.whole_log import Log
from dcips_jax.fingerprints import Json, identify
from dcips_jax.kernels.preparation import Preparation, Step
from dcips_jax.models.propensities import fit_propensities
from dcips_jax.models.rewards import fit_rewards
from dcips_jax.studies.spec import imported_code

#: A function of a log, a name, or a name with constants, such as `{"name": "fit_rewards", "folds": 5}`.
StepSpelling = str | Callable[[Log], Log] | Mapping[str, Any]
Steps = StepSpelling | Sequence[StepSpelling]

_BUILT_IN: dict[str, Callable[..., Log]] = {"fit_rewards": fit_rewards, "fit_propensities": fit_propensities}
_OWN = "own"  # The key under which a run folder names a user's function.


def resolve_preparation(given: object) -> Preparation | None:
    """From one step, a list of them, or text such as "fit_propensities,fit_rewards". An empty list asks for none."""
    if given is None:
        return None
    if isinstance(given, str):
        given = [name.strip() for name in given.split(",")]

    listed = given if isinstance(given, list | tuple) else [given]
    if not listed:
        return None
    return Preparation(tuple(map(_step, listed)))


def _step(given: object) -> Step:
    if isinstance(given, str):
        return _of_table({"name": given})
    if isinstance(given, Mapping):
        return _of_table(given)
    if callable(given):
        return _of_function(given)
    raise InputError(f"prepare has {given!r}; give a function from a Log to a Log, or a name such as 'fit_rewards'.")


def _of_table(table: Mapping[str, Any]) -> Step:
    constants = dict(table)
    if _OWN in constants:
        function = _imported_as(constants.pop(_OWN))
    elif "name" in constants:
        functions: dict[str, Callable[..., Any]] = {**_BUILT_IN, **imported_code.functions()}
        function = functions[check_choice("step to prepare a log:", constants.pop("name"), functions)]
    else:
        raise InputError(f'The step {constants} has no name; write it as in {{ name = "fit_rewards", folds = 5 }}.')
    return _of_function(functools.partial(function, **constants) if constants else function)


def _imported_as(saved_as: Json) -> Callable[..., Any]:
    alike = imported_code.functions_saved_as(saved_as)
    if alike:
        return next(iter(alike.values()))
    raise InputError(
        f"This run prepares its logs by your own {saved_as}, which a folder cannot hold. Give the command --import "
        "FILE. From Python, give the folder as both study and out, and pass `prepare` again."
    )


def _of_function(given: Callable[..., Log]) -> Step:
    function = given
    constants = {}
    if isinstance(given, functools.partial) and not given.args:
        function = given.func
        constants = given.keywords

    for name, built_in in _BUILT_IN.items():
        if function is built_in:
            _, *keywords = inspect.signature(built_in).parameters
            for keyword in constants:
                check_choice(f"parameter of {name}:", keyword, keywords)
            return Step(function=given, label=name, saved_as={"name": name, **identify(constants)})
    label = getattr(function, "__name__", "prepare")
    return Step(function=given, label=label, saved_as={_OWN: identify(function), **identify(constants)})
