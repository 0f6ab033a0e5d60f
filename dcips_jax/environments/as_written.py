"""What a user's class draws with its own plain values, against which every setting's shared program is tried.

A traced value can change what a class does without any error: `isinstance` sees another type, a rebuilt object is not
the one that it was, and JAX adds truth values otherwise than Python. Only drawing both ways can show that.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from dcips_jax.backend import compiling, internals, pool
from dcips_jax.backend.arrays import PyTree
from dcips_jax.environments import streams
from dcips_jax.environments.base import Environment
from dcips_jax.environments.flaws import Flaws
from dcips_jax.environments.parameters import Split
from dcips_jax.environments.simulator import Draw, Simulator
from dcips_jax.environments.streams import Sampler
from dcips_jax.fingerprints import Pinned, array_checksum, as_numpy, unique_id

WITH_MODEL = Flaws(model_quality=0.5)  # So that the draws read the expected rewards.

_ROUNDS = 4096
_ROUNDING = 1e-4  # Relative, between two ways to compute one number in float32.
_SMALL = 1e-6  # Relative to the largest number of an array.


class AsWritten(NamedTuple):
    sampler: Sampler  # It has the environment as it is.
    function: Pinned  # Of `values` and a key. Settings that differ only in those values share its compiled code.
    values: list[jax.typing.ArrayLike]
    structure: PyTreeDef

    @classmethod
    def trace(cls, sampler: Sampler, environment: Environment) -> Self:
        """This also fills the cached properties of the sampler's environment, but for those that JAX makes."""
        draw = functools.partial(_draw, sampler.simulator, whole=sampler.whole)
        program, shapes = jax.make_jaxpr(draw, return_shape=True)(sampler.key)
        for name, leaves in Split.of(environment).by_attribute.items():
            if any(map(internals.is_traced, leaves.values())):
                object.__delattr__(environment, name)

        structure = jax.tree.structure(shapes)
        opened = internals.opened(program)
        if opened is None:
            return cls(sampler=sampler, function=Pinned(draw, key=unique_id()), values=[], structure=structure)

        function = Pinned(opened.run, key=(opened.text, *map(_checksum_or_id, opened.inner_values)))
        return cls(sampler=sampler, function=function, values=opened.values, structure=structure)

    def is_drawn_by(self, simulator: Simulator) -> bool:
        key = self.sampler.key
        drawn, expected = pool.side_by_side(
            lambda: _draw_compiled(simulator, key, whole=self.sampler.whole),
            lambda: jax.tree.leaves(_call(self.function, self.values, key)),
        )
        found, structure = jax.tree.flatten(drawn)
        return structure == self.structure and all(map(_agree, map(as_numpy, expected), map(as_numpy, found)))


def _checksum_or_id(value: jax.typing.ArrayLike) -> str:
    return unique_id() if isinstance(value, jax.Ref) else array_checksum(value)


def _draw(simulator: Simulator, key: Array, whole: bool) -> Draw:
    """All that a study reads of the draws. Unless its logs are whole, that is what the true values are summed from."""
    with_tables = whole or simulator.has_own_draws()
    drawn = streams.draw_rounds(simulator, WITH_MODEL, key, _ROUNDS, whole=with_tables)
    if whole or drawn.whole is None:
        return drawn
    return drawn._replace(whole=dataclasses.replace(drawn.whole, contexts=None, predicted_rewards=None))


_draw_compiled = compiling.jit(_draw, static=("whole",), own_code=True, options=(compiling.NO_OPTIMISATION,))


@functools.partial(compiling.jit, own_code=True, options=(compiling.NO_OPTIMISATION,))
def _call(function: Pinned, values: list[Array], key: Array) -> PyTree:
    return function.value(*values, key)


def _agree(expected: np.ndarray, found: np.ndarray) -> bool:
    if expected.shape != found.shape:
        return False
    largest = np.abs(expected.astype(float)).max(where=np.isfinite(expected), initial=0)
    return np.allclose(found, expected, rtol=_ROUNDING, atol=_SMALL * largest, equal_nan=True)
