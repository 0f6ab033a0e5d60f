"""What `self_tuning` returns: a pure function of a log, which a study can also call on its own form of one."""

import dataclasses
import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.environments import draws
from dcips_jax.environments.simulator import Draw
from dcips_jax.errors import InputError
from dcips_jax.estimators import functions, pure
from dcips_jax.estimators.definition import Given
from dcips_jax.estimators.functions import KEY
from dcips_jax.fingerprints import Json, SelfDescribing, identify
from dcips_jax.kernels import log_forms
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.kernels.grid import Axes, TracedGrid, with_most_traced
from dcips_jax.kernels.self_tuned.measuring import Measured, measure
from dcips_jax.kernels.self_tuned.rules import RULES, Trial


class SelfTuned(SelfDescribing):
    """An estimator that chooses its constants from each log. `dcips_jax.self_tuning` describes it."""

    def __init__(self, *, estimator: Estimator, axes: Axes, rule: str, reference: Estimator) -> None:
        self._estimator = estimator
        self._axes = axes
        self._rule = rule
        self._reference = reference
        self._needs_model = estimator.needs_model or reference.needs_model

        self.__name__ = f"{estimator.label} by {rule}"
        self.__signature__ = self._signature()
        if self._reads_log:
            functions.mark_as_of_log(self)

    def __repr__(self) -> str:
        return f"<{self.__name__}{self.__signature__}>"

    def __call__(self, *arguments: object, **named: object) -> dict[str, Array]:
        try:
            bound = self.__signature__.bind(*arguments, **named)
        except TypeError as error:
            raise TypeError(f"{self.__name__}{self.__signature__}: {error}") from None

        others = {name: value for name, value in named.items() if name not in self._log_arguments}
        given = dict(bound.arguments)
        log = pure.take_log(given, self.__name__, self._reads_log)
        drawn = log_forms.draw_of(pure.float_columns(log, self._needs_model))._replace(whole=log)
        if KEY in self._log_arguments:
            drawn = drawn._replace(key=draws.key_words(given[KEY]))

        return _on_draw(self, {}, drawn, others)

    def result(self, log: Draw, others: Given) -> dict[str, Array]:
        """Given the estimator's other parameters. Built-ins count the log's users and its short lists."""
        log = log_forms.widened(log)
        estimator = self._given(others) if others else self._estimator

        def choose(grid: TracedGrid) -> tuple[Array, Measured]:
            with jax.ensure_compile_time_eval():  # Code that holds a NumPy array is compiled anew for each study.
                grid = jax.tree.map(jnp.asarray, grid)
            return RULES[self._rule](Trial(log=log, estimator=estimator, grid=grid, reference=self._reference))

        cell, candidates = with_most_traced(self._axes, choose)
        chosen = jax.tree.map(lambda of_all: of_all[cell], candidates)

        # The candidate's own interval allows neither for its bias nor for the choice.
        reference = measure(self._reference, log, {})
        interval = {"low": jnp.minimum(chosen.low, reference.low), "high": jnp.maximum(chosen.high, reference.high)}
        return {"estimate": chosen.value, **interval, **chosen.details, **self._constants(cell)}

    def in_study(self, record: Estimator, others: Given) -> Estimator:
        """The record of this function, or of a partial that gives it `others`, with all that a study may know."""
        middle = {name: values[len(values) // 2].item() for name, values in self._axes.items()}
        constants = {name: value for name, value in others.items() if name != KEY}

        # Each study traces a user's code afresh, and then reuses that trace for all its settings of one shape.
        estimator = dataclasses.replace(self._estimator, trace_id=record.trace_id)
        fresh = SelfTuned(estimator=estimator, axes=self._axes, rule=self._rule, reference=self._reference)
        return dataclasses.replace(
            record,
            compute=functools.partial(_on_draw, fresh, others),
            needs_whole_log=self._estimator.needs_whole_log,
            may_use_model=self._estimator.may_use_model or self._needs_model,
            needs_model=self._needs_model,
            needs_full_lists=self._estimator.needs_full_lists and not self._estimator.is_made_of_means,
            candidate=self._given(constants).with_constants(middle),
        )

    def described(self) -> Json:
        return {
            "own" if self._estimator.is_own else "built_in": self._estimator.saved_as,
            "grid": identify({name: values.tolist() for name, values in self._axes.items()}),
            "rule": self._rule,
            "reference": self._reference.name,
        }

    def _given(self, others: Given) -> Estimator:
        for name in others:
            if name in self._axes:
                raise InputError(f"{self.__name__} chooses {name} itself; to fix it, give it one value in the grid.")
        return self._estimator.with_constants(others)

    @property
    def _reads_log(self) -> bool:
        return self._needs_model or self._estimator.needs_whole_log

    @property
    def _log_arguments(self) -> list[str]:
        names = ["log"] if self._reads_log else ["rewards", "weights"]
        if self._rule == "cross_validation" or self._estimator.signature.asks_for_key:
            names.append(KEY)
        return names

    def _signature(self) -> inspect.Signature:
        """The log, any key, and the estimator's parameters that are not in the grid."""
        listed = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in self._log_arguments]
        known = self._estimator.signature.known
        if known is None:
            return inspect.Signature([*listed, inspect.Parameter("others", inspect.Parameter.VAR_KEYWORD)])

        others = [name for name in known if name not in (*self._axes, KEY)]
        listed += [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=...) for name in others]
        return inspect.Signature(listed)

    def _constants(self, cell: Array) -> dict[str, Array]:
        """A detail is a number, so a name is reported by its place on its axis."""
        places = jnp.unravel_index(cell, [len(values) for values in self._axes.values()])

        constants = {}
        for (name, values), place in zip(self._axes.items(), places, strict=True):
            if np.issubdtype(values.dtype, np.str_):
                constants[f"{name}_index"] = place
            else:
                constants[name] = jnp.asarray(values.tolist())[place]
        return constants


def _on_draw(function: SelfTuned, others: Given, log: Draw, parameters: Given) -> dict[str, Array]:
    given = {**others, **parameters}
    if KEY in given:
        log = log._replace(key=draws.key_words(given.pop(KEY)))  # type: ignore[arg-type]
    if given:  # They may be anything, so they cannot pass through `jit`.
        return function.result(log, given)
    return _compiled(function, log)


@functools.partial(jax.jit, static_argnames="function", inline=True)
def _compiled(function: SelfTuned, log: Draw) -> dict[str, Array]:
    return function.result(log, {})
