"""An estimator as every study sees it, whether it is a built-in or a user's own, and however it was spelt."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.backend import numerics
from dcips_jax.backend.arrays import PyTree
from dcips_jax.environments.draws import as_key
from dcips_jax.environments.simulator import Draw
from dcips_jax.errors import InputError
from dcips_jax.estimators import catalog, estimating, functions, pure
from dcips_jax.estimators.definition import Given
from dcips_jax.estimators.functions import KEY, NO_INTERVAL, Signature
from dcips_jax.estimators.parameters import Parameter
from dcips_jax.fingerprints import Json, identify, traced_afresh, unique_id
from dcips_jax.inference.intervals import Estimate
from dcips_jax.kernels import log_forms

#: An estimator whose parameters are all given, so that it needs only a log.
OnLog = Callable[[Draw], Estimate]

#: A built-in's name and its constants, in a form that compiled code can be looked up by.
BuiltInCall = tuple[str, tuple[tuple[str, object], ...]]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Estimator:
    """`resolve_estimator`, in `studies.spec.estimators`, makes one from whatever a user gives."""

    label: str  # What tables and messages call it.
    spelling: object  # The name or the function that was given.
    compute: Callable[[Draw, Given], PyTree]  # Of a log and further parameters. A built-in gives (value, low, high).
    signature: Signature  # Of those parameters.
    needs_whole_log: bool
    may_use_model: bool

    # The defaults are those of a user's own function.
    name: str | None = None  # In the catalogue.
    constants: Given = dataclasses.field(default_factory=dict)  # The parameters that a built-in has been given.
    is_plain: bool = False  # Whether it is a built-in as it stands, and no partial of one.
    needs_model: bool = False
    needs_full_lists: bool = False
    has_function: bool = True  # Of whole arrays. A sweep prefers that form, and a run folder keeps its digest.
    is_made_of_means: bool = False  # A comparison prefers that form, which has an interval.
    candidate: "Estimator | None" = None  # If it is self-tuning, one of those that it chooses among.
    trace_id: str = dataclasses.field(default_factory=unique_id)  # For `traced_afresh`.

    @classmethod
    def built_in(cls, name: str, constants: Given | None = None) -> Self:
        """A constant of None is given too: it asks for the default, which may be a choice from the log."""
        definition = catalog.ESTIMATORS[name]
        checked = pure.checked_values(definition, constants or {})

        required = []
        if not definition.is_made_of_means:  # A statistic chooses from the log whatever it is not given.
            required = [keyword for keyword in definition.required_by_function if keyword not in checked]
        return cls(
            label=name,
            spelling=name if constants is None else functools.partial(pure.FUNCTIONS[name], **constants),
            compute=functools.partial(_built_in_result, name, checked),
            signature=Signature(required=required, known=definition.keywords),
            needs_whole_log=definition.needs_whole_log,
            may_use_model=definition.needs_model,
            name=name,
            constants=dict.fromkeys(constants or {}) | checked,
            is_plain=constants is None,
            needs_model=definition.needs_model,
            needs_full_lists=definition.needs_full_lists,
            has_function=definition.function is not None,
            is_made_of_means=definition.is_made_of_means,
        )

    @classmethod
    def own(cls, function: Callable[..., PyTree], label: str) -> Self:
        functions.check_arguments(function)
        return cls(
            label=label,
            spelling=function,
            compute=functools.partial(_own_result, function, label),
            signature=functions.parameters_of(function),
            needs_whole_log=functions.is_of_log(function),
            may_use_model=functions.is_of_log(function),
        )

    @property
    def is_own(self) -> bool:
        return self.name is None

    @property
    def is_plain_dcips(self) -> bool:
        """Whether it is dcIPS with both constants free. `sweep` and `tune` have a quicker way for that."""
        return self.name == "dcips" and self.is_plain

    @property
    def parameters(self) -> dict[str, Parameter]:
        """What each keyword of a built-in means. Nothing is known of a user's own."""
        if self.name is None:
            return {}
        return {parameter.keyword: parameter for parameter in catalog.ESTIMATORS[self.name].parameters}

    @property
    def saved_as(self) -> Json:
        """How a run folder names it."""
        return identify(self.spelling)

    @property
    def call(self) -> BuiltInCall:
        assert self.name is not None
        given = [(keyword, value) for keyword, value in self.constants.items() if value is not None]
        return self.name, tuple(sorted(given))

    def is_same_as(self, other: Self) -> bool:
        if self.is_own or other.is_own:
            return self.spelling == other.spelling
        return self.call == other.call

    def with_constants(self, constants: Given) -> Self:
        """This estimator, with these parameters given."""
        if self.name is not None:
            return self.built_in(self.name, {**self.constants, **constants})
        assert callable(self.spelling)
        spelling = functools.partial(self.spelling, **constants)
        return dataclasses.replace(
            self,
            spelling=spelling,
            compute=functools.partial(_with_constants, self.compute, constants),
            signature=functions.parameters_of(spelling),
        )

    def estimate(self, log: Draw, parameters: Given) -> Estimate:
        """Its value on one log, and any interval that its function returns."""
        return functions.as_estimate(self.traced_result(log, parameters), self.label)

    def outputs(self, log: Draw) -> list[Array | float]:
        """Its value, the ends of its interval, and then its details, from the log in float64."""
        result = self.traced_result(log_forms.widened(log), {})
        found = functions.as_estimate(result, self.label)
        return [found.value, found.low, found.high, *functions.details_of(result, self.label).values()]

    def detail_names(self, blank: Draw) -> list[str]:
        """Those of the details that a user's function returns, on logs of these shapes."""
        if not self.is_own:
            return []

        def details(log: Draw) -> dict[str, Array]:
            return functions.details_of(self.traced_result(log_forms.widened(log), {}), self.label)

        with numerics.fixed_numerics():
            return list(jax.eval_shape(details, blank))

    def traced_result(self, log: Draw, parameters: Given) -> PyTree:
        """Whatever it returns, from a user's code as that is today."""
        with traced_afresh(self.trace_id) if self.is_own else contextlib.nullcontext():
            return self.compute(log, parameters)

    def result(self, log: Draw) -> PyTree:
        """What `simulate` gives: a built-in's value, or whatever a user's function returns."""
        result = self.compute(log, {})
        return result if self.is_own else jnp.asarray(result[0])

    def in_full_precision(self, parameters: Given) -> OnLog:
        """Give it its parameters, and have it see each log in float64."""
        return lambda log: self.estimate(log_forms.widened(log), parameters)

    def check_suited(self, shapes: Callable[[], Draw], kind: str) -> None:
        """Refuse an environment whose logs lack what it needs. `shapes` traces one, if that is necessary."""
        name = self.name or self.label
        if self.needs_model and shapes().expected is None:
            raise InputError(
                f"{name} needs a reward model, and this {kind} environment has none. Fit one with prepare = "
                '"fit_rewards", or set model_quality, from 0 to 1. Either serves a built-in bandit or an item-position '
                "ranking. In a class of your own, have sample_log give actions, target_policy and predicted_rewards."
            )
        if self.needs_full_lists and shapes().present is not None:
            raise InputError(f"{name} needs lists of one length, and this log's differ; leave it out.")


def _with_constants(compute: Callable[[Draw, Given], PyTree], constants: Given, log: Draw, others: Given) -> PyTree:
    return compute(log, {**constants, **others})


def _built_in_result(name: str, constants: Given, log: Draw, parameters: Given) -> PyTree:
    definition = catalog.ESTIMATORS[name]
    given = pure.checked_values(definition, {**constants, **parameters})
    if definition.is_function_of(given):
        found = definition.call_function(log_forms.as_users_see(log), given)
        return found.value, found.low, found.high

    for keyword, value in given.items():
        if not isinstance(value, str | tuple):
            given[keyword] = log_forms.widened(jnp.asarray(value))
    return estimating.value(log_forms.blocks_of(log), name, given), NO_INTERVAL, NO_INTERVAL


def _own_result(function: Callable[..., PyTree], label: str, log: Draw, parameters: Given) -> PyTree:
    """It gets the log's key only once a call has failed for want of one, so a key from anywhere else is kept."""
    try:
        return functions.result_of(function, log_forms.as_users_see(log), **parameters)
    except TypeError as error:
        # The signature is consulted only now, since a decorator may supply what it seems to require.
        signature = functions.parameters_of(function)
        for keyword in signature.required:
            if keyword not in parameters and repr(keyword) in str(error):
                raise InputError(f"{label} needs {keyword}; give it, as with functools.partial.") from error
        lacks_key = signature.asks_for_key and KEY not in parameters and repr(KEY) in str(error)
        if not lacks_key:
            raise

    assert log.key is not None
    return _own_result(function, label, log, {**parameters, KEY: as_key(log.key)})
