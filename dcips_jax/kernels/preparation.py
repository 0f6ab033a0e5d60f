"""What a study does to each whole log, once, before its estimators see it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dcips_jax.backend import numerics
from dcips_jax.environments.own import as_draw
from dcips_jax.environments.simulator import Draw
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError
from dcips_jax.estimators import stale_weights, whole_log
from dcips_jax.estimators.missing_fields import call_with_stand_ins
from dcips_jax.estimators.whole_log import Log
from dcips_jax.fingerprints import Json, pin, traced_afresh, unique_id
from dcips_jax.kernels import log_forms


class Step(NamedTuple):
    function: Callable[[Log], Log]
    label: str  # What messages call it.
    saved_as: Json  # How a run folder names it.


@dataclasses.dataclass(frozen=True, eq=False)
class Preparation:
    """`resolve_preparation`, in `studies.spec.preparation`, makes one from whatever a user gives."""

    steps: tuple[Step, ...]
    trace_id: str = dataclasses.field(default_factory=unique_id)  # For `traced_afresh`.

    def __call__(self, drawn: Draw) -> Draw:
        """The log after every step. The predictions that built-in estimators read follow from its tables."""
        log = self._prepare(log_forms.as_users_see(drawn))
        prepared = jax.tree.map(lambda column: column.reshape(drawn.weights.shape), as_draw(log))

        drawn = drawn._replace(rewards=prepared.rewards, weights=prepared.weights, whole=log)
        if prepared.expected is not None:
            drawn = drawn._replace(expected=prepared.expected)
        if prepared.propensities is not None and drawn.propensities is not None:
            is_action = drawn.propensities > 0
            drawn = drawn._replace(propensities=jnp.where(is_action, prepared.propensities, 0))
        return drawn

    def _prepare(self, log: Log) -> Log:
        for step in self.steps:
            with traced_afresh(self.trace_id):
                result = call_with_stand_ins(step.function, log)

            shape = log.weights.shape
            log = whole_log.checked(result, f"What {step.label} returns")
            if log.weights.shape != shape:
                raise InputError(
                    f"{step.label} turns weights shaped {shape} into {log.weights.shape}; keep every round."
                )
            log = dataclasses.replace(log, rewards=_in_floats(log.rewards), weights=_in_floats(log.weights))
        return log

    def attach(self, sampler: Sampler, call_id: str | None = None) -> Sampler:
        """The sampler of the prepared logs. It knows the steps by what they compute; see `pin`."""
        blank = log_forms.blank_log(sampler.unprepared())
        return dataclasses.replace(sampler, preparation=pin(self, self, blank, call_id=call_id))

    def warn_of_stale_weights(self, sampler: Sampler) -> None:
        """Warn if the steps replace a policy of the log, and not its weights."""

        def check(drawn: Draw) -> None:
            given = log_forms.as_users_see(drawn)
            if stale_weights.are_stale(given, self._prepare(given)):
                stale_weights.warn_of("the log that prepare returns")

        with numerics.fixed_numerics():
            jax.eval_shape(check, log_forms.blank_log(sampler.unprepared()))


def _in_floats(column: jax.Array) -> jax.Array:
    return column.astype(jnp.result_type(column, jnp.float32))
