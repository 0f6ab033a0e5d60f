"""A user's class as a `Simulator`."""

import contextlib
import dataclasses
import enum
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

import jax
from jax import Array

from dcips_jax.backend import numerics
from dcips_jax.backend.arrays import PyTree
from dcips_jax.environments import nesting, pytrees
from dcips_jax.environments.base import Environment, defining_class, own_log
from dcips_jax.environments.built_in import BuiltIn, draws_by_simulator, simulator_of
from dcips_jax.environments.gradients import with_unknown_slope
from dcips_jax.environments.parameters import Split
from dcips_jax.environments.simulator import Draw, Expected, Population, Simulator, blunted, key_of_part
from dcips_jax.errors import InputError
from dcips_jax.estimators import whole_log
from dcips_jax.estimators.arrays import as_log
from dcips_jax.estimators.whole_log import Log
from dcips_jax.fingerprints import Pinned, traced_afresh, unique_id


class Method(enum.Enum):
    """The method by which a class draws."""

    SAMPLE = enum.auto()
    SAMPLE_LOG = enum.auto()
    SAMPLE_DETAILS = enum.auto()  # A subclass of a built-in inherits this one.


class Template(NamedTuple):
    """An environment with places for its parameters."""

    environment: Environment
    method: Method
    outlines: Mapping[str, nesting.Outline]  # Of the attributes that hold parameters, by name.
    trace_id: str | None  # For `traced_afresh`. None in the pure functions, which leave globals to JAX.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class OwnSimulator(Simulator):
    """Compiled code takes the parameters as arguments, and all else in the environment as a constant."""

    template: Pinned  # Of a `Template`.
    parameters: dict[str, object]  # By their paths in the environment.

    @classmethod
    def as_it_is(cls, environment: Environment, whole: bool) -> Self:
        """The environment itself, with no parameters, and like no other."""
        method = _drawing_method(environment, whole)
        template = Template(environment=environment, method=method, outlines={}, trace_id=None)
        return cls(template=Pinned(template, key=unique_id()), parameters={})

    def with_parameters(self, split: Split) -> Self:
        """With the parameters of this split of its environment. It is like no other until it is pinned."""
        template = self.template.value._replace(outlines=split.outlines)
        return dataclasses.replace(self, template=Pinned(template, key=unique_id()), parameters=split.parameters)

    def with_trace_id(self, trace_id: str) -> Self:
        """The same program, traced as a study traces it."""
        template = dataclasses.replace(self.template, value=self.template.value._replace(trace_id=trace_id))
        return dataclasses.replace(self, template=template)

    @property
    def method(self) -> Method:
        return self.template.value.method

    @contextlib.contextmanager
    def opened(self) -> Iterator[Environment]:
        """Within this, call the user's code on the environment that it gives."""
        environment, _, outlines, trace_id = self.template.value
        if trace_id is None:
            yield environment
            return

        # Each trace has a copy of its own, since a cached property may keep a tracer.
        attributes = pytrees.attributes_of(environment)
        for name, outline in outlines.items():
            attributes[name] = nesting.put_together(outline, self.parameters)
        with traced_afresh(trace_id):
            yield pytrees.rebuild(type(environment), attributes, self.parameters)

    def sample(self, key: Array, rounds: int, model_quality: float | None, whole: bool, features: PyTree) -> Draw:
        with self.opened() as environment:
            if self.method is Method.SAMPLE_DETAILS:
                drawn = environment.sample_details(key, rounds)
                return drawn._replace(whole=environment.whole_log_of(key, drawn) if whole else None)

            if self.method is Method.SAMPLE:
                log = Log(*as_log(*environment.sample(key, rounds), ranks=(1, 2)))
            else:
                log = own_log(environment, key, rounds)

        _check_length(environment, log, rounds)
        if self.template.value.trace_id is None:  # A study takes no gradient through draws.
            log = _without_invalid_gradients(log)
        if log.predicted_rewards is None:
            log = blunted(dataclasses.replace(log, predicted_rewards=log.expected_rewards), model_quality)
        return as_draw(log)._replace(whole=log if whole else None)

    def population(self, key: Array, size: int, part: Array | None = None) -> Population | None:
        if self.method is not Method.SAMPLE_DETAILS:
            return None
        with self.opened() as environment:
            return environment.sample_population(key_of_part(key, part), size)

    def values(self, key: Array, contexts: int, part: Array | None = None) -> Array | None:
        with self.opened() as environment:
            if self.method is not Method.SAMPLE_DETAILS or not draws_by_simulator(environment):
                return None
            return simulator_of(environment).values(key, contexts, part)

    def sums_over_actions(self) -> bool:
        environment = self.template.value.environment
        if self.method is not Method.SAMPLE_DETAILS or not isinstance(environment, BuiltIn):
            return False
        return simulator_of(environment).sums_over_actions()

    def has_own_draws(self) -> bool:
        return self.method is not Method.SAMPLE_DETAILS

    def tables(self, key: Array, rounds: int) -> Log | None:
        if self.method is not Method.SAMPLE_LOG:
            return None
        with self.opened() as environment:
            log = own_log(environment, key, rounds)
        _check_length(environment, log, rounds)
        return dataclasses.replace(log, contexts=None, predicted_rewards=None)

    def action_count(self) -> int | None:
        if self.method is not Method.SAMPLE_DETAILS:
            return None
        with self.opened() as environment:
            return environment.action_count()


def _drawing_method(environment: Environment, whole: bool) -> Method:
    """Of `sample` and `sample_log`, a subclass's replaces its parent's.

    Beside a `sample`, a `sample_log` may be a mere helper. It is taken for one if it gives no `Log`, unless `whole`
    logs are needed.
    """
    of_sample = defining_class(environment, "sample")
    of_log = defining_class(environment, "sample_log")
    if of_sample is Environment:
        return Method.SAMPLE_DETAILS if of_log is Environment else Method.SAMPLE_LOG

    parents = type(environment).__mro__
    if parents.index(of_sample) < parents.index(of_log):
        return Method.SAMPLE
    if whole:
        return Method.SAMPLE_LOG

    try:
        shapes = jax.eval_shape(lambda: environment.sample_log(jax.random.key(0), environment.rounds))
    except Exception:  # A helper may take other arguments, or not be written for JAX.
        return Method.SAMPLE
    return Method.SAMPLE_LOG if isinstance(shapes, Log) else Method.SAMPLE


def _check_length(environment: Environment, log: Log, rounds: int) -> None:
    if len(log.weights) != rounds:
        raise InputError(
            f"{type(environment).__name__}.sample was asked for {rounds:,} rounds and returned {len(log.weights):,}. "
            "Use its argument `rounds`, and not self.rounds, for the first axis."
        )


def _without_invalid_gradients(log: Log) -> Log:
    """The logging policy moves which action is logged. The expected rewards move which click is won."""
    if numerics.is_known(log.logging_policy, log.expected_rewards):
        return log

    rewards, weights = as_log(log.rewards, log.weights, ranks=(1, 2))
    are_clicks = ((rewards == 0) | (rewards == 1)).all()
    rewards = with_unknown_slope(rewards, log.expected_rewards, where=are_clicks)
    return dataclasses.replace(
        log,
        rewards=with_unknown_slope(rewards, log.logging_policy),
        weights=with_unknown_slope(weights, log.logging_policy),
    )


def as_draw(log: Log) -> Draw:
    """A user's log, with the propensities and the predictions that its tables hold for the logged actions."""
    drawn = Draw(rewards=log.rewards, weights=log.weights)
    if log.actions is None:
        return drawn

    if log.logging_policy is not None:
        drawn = drawn._replace(propensities=whole_log.of_logged_actions(log, "logging_policy"))
    if log.predicted_rewards is not None and log.target_policy is not None:
        logged = whole_log.of_logged_actions(log, "predicted_rewards")
        target = whole_log.predicted_for_target(log)
        drawn = drawn._replace(expected=Expected(logged=logged, target=target, uniform=None))
    return drawn
