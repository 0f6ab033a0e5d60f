"""Every spelling of an estimator, turned into one record. Nothing behind this asks again what was given."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

from dcips_jax.errors import InputError, check_choice, inform
from dcips_jax.estimators import catalog, pure
from dcips_jax.fingerprints import Json
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.kernels.self_tuned.function import SelfTuned
from dcips_jax.studies.spec import imported_code
from dcips_jax.studies.spec.self_tuned import DEFAULT_RULE, self_tuned

#: A name, a function or a partial of one, or a built-in with constants, such as `{"name": "cips", "upper": 5}`. With a
#: `grid`, such a table has the arguments of `self_tuning`.
Spelling = str | Callable[..., Any] | Mapping[str, Any] | Estimator


@dataclasses.dataclass(frozen=True)
class Missing:
    """Stands for a user's own function, which a run folder names but cannot hold."""

    saved_as: Json


def resolve_estimator(given: object) -> Estimator:
    if isinstance(given, Estimator):
        return given
    if isinstance(given, str):
        return _of_name(given)
    if callable(given):
        return _of_function(given)
    if isinstance(given, Mapping):
        return _of_table(given)

    if isinstance(given, Missing):
        raise InputError(
            f"This run has an estimator of your own, {given.saved_as}, which a folder cannot hold. Give the command "
            "--import FILE. From Python, give the folder as both study and out, and pass your function again."
        )
    raise InputError(f"The estimator is {given!r}; give one name, or a function of (rewards, weights, ...).")


def resolve_estimators(given: object) -> list[Estimator]:
    """Those of a list, of text such as "snips,auto", or of a dict that gives each its label."""
    if isinstance(given, str | list | tuple):
        return [resolve_estimator(each) for each in catalog.expand(given)]
    if not isinstance(given, Mapping):
        raise InputError(f"estimators is {given!r}; give a list of names, such as ['snips', 'auto'].")
    return [dataclasses.replace(resolve_estimator(each), label=label) for label, each in given.items()]


def _of_name(name: str) -> Estimator:
    """A function that the command has imported takes the place of a built-in one."""
    imported = imported_code.functions()
    if name not in imported:
        return Estimator.built_in(_check_name(name, [*imported, *catalog.ESTIMATORS]))

    if name in catalog.ESTIMATORS:
        inform("imported-name", f"{name} is your imported function, and not the built-in estimator.")
    return dataclasses.replace(_of_function(imported[name]), label=name)


def _of_table(table: Mapping[str, Any]) -> Estimator:
    constants = dict(table)
    if "name" not in constants:
        raise InputError(f'The estimator {constants} has no name; write it as in {{ name = "cips", upper = 5 }}.')

    if "grid" in constants or "rule" in constants:
        return _of_function(_self_tuned_of_table(constants))

    function = pure.FUNCTIONS[_check_name(constants.pop("name"), list(catalog.ESTIMATORS))]
    return _of_function(functools.partial(function, **constants) if constants else function)


def _self_tuned_of_table(table: dict[str, Any]) -> SelfTuned:
    """Its name may also be that of an imported function."""
    grid = table.pop("grid", None)
    rule = table.pop("rule", DEFAULT_RULE)
    reference = table.pop("reference", None)
    estimator = resolve_estimator(table.pop("name"))
    if table:
        estimator = estimator.with_constants(table)
    return self_tuned(estimator, grid, rule, reference)


def _of_function(given: Callable[..., Any]) -> Estimator:
    function = given
    constants = None
    if isinstance(given, functools.partial) and not given.args:
        function = given.func
        constants = given.keywords

    for name, definition in catalog.ESTIMATORS.items():
        if function is pure.FUNCTIONS[name] or function is definition.function:  # Such as `dc.ips`.
            return dataclasses.replace(Estimator.built_in(name, constants), label=_label(given), spelling=given)

    record = Estimator.own(given, _label(given))
    if isinstance(function, SelfTuned):
        return function.in_study(record, constants or {})
    return record


def _label(function: object) -> str:
    """A partial is named by its function and its keywords, such as "cab(cab_threshold=2)"."""
    if isinstance(function, functools.partial) and not hasattr(function, "__name__"):
        given = [*map(repr, function.args), *(f"{name}={value}" for name, value in function.keywords.items())]
        return f"{_label(function.func)}({', '.join(given)})"
    return getattr(function, "__name__", str(function))


def _check_name(name: object, choices: list[str]) -> str:
    try:
        return check_choice("estimator", name, dict.fromkeys(choices))
    except InputError as error:
        remedy = (
            "For a function of your own, or a functools.partial of it, give the command --import FILE and its name "
            "alone, or in Python give the function itself."
        )
        raise InputError(f"{error.text} {remedy}") from None
