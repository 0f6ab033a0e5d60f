"""How repetition i gets its log: from the seed and i alone, in blocks of a bounded size."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.environments import Model
from dcips_jax.estimators.arrays import as_columns
from dcips_jax.theory.values import as_key

# Saved runs resume on these draws. A change to them, or to BLOCK, needs a new run-folder format.
GENERATOR = "threefry2x32, folded by repetition and block"
BLOCK = 512


class Layout(NamedTuple):
    """Shapes of the compiled code. They ignore the chunk size, which therefore cannot move a result."""

    step_rounds: int  # Rounds drawn side by side.
    capacity: int  # Repetitions in one call.


def layout(rounds: int) -> Layout:
    """A CPU wants a step that stays in cache; an accelerator wants one that fills it."""
    step, call, most = (5000, 2**17, 1024) if jax.default_backend() == "cpu" else (2**20, 2**23, 2**14)
    side_by_side = min(max(step // rounds, 1), most)
    return Layout(step, side_by_side * max(min(call // rounds, most) // side_by_side, 1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Repetitions:
    model: Model
    words: np.ndarray
    rounds: int = dataclasses.field(metadata={"static": True})

    @property
    def blocks(self) -> int:
        return -(-self.rounds // BLOCK)

    @property
    def block_size(self) -> int:
        """Nearly equal blocks, rounded up to whole vectors."""
        return self.rounds if self.blocks == 1 else -(-self.rounds // (16 * self.blocks)) * 16

    def block(self, repetition: Array, block: Array) -> tuple[Array, Array]:
        """One block of one log, as (rounds, positions). Rounds past the log's end have reward zero."""
        key = jax.random.fold_in(jax.random.fold_in(as_key(self.words), repetition), block)
        rewards, weights = as_columns(*self.model.sample(key, self.block_size))
        if self.blocks * self.block_size > self.rounds:
            inside = block * self.block_size + jnp.arange(self.block_size) < self.rounds
            rewards = jnp.where(inside[:, None], rewards, 0)
        return rewards, weights

    def log(self, repetition: Array) -> tuple[Array, Array]:
        draw = jax.tree_util.Partial(self.block, repetition)
        indices = jnp.arange(self.blocks)
        blocks = jax.vmap(draw)(indices) if self.blocks <= 32 else lax.map(draw, indices, batch_size=16)
        rewards, weights = (array.reshape(-1, array.shape[-1])[: self.rounds] for array in blocks)
        return rewards, weights

    def block_sums(self, function: Callable[[Array, Array], Array], start: Array, stop: Array) -> Array:
        """For each repetition in [start, stop), the float64 sum of `function` over its blocks."""
        return self._collect(lambda i, j: function(*self.block(i, j)), self.blocks, self.block_size, start, stop)

    def map_logs(self, function: Callable[[Array, Array], Array], start: Array, stop: Array) -> Array:
        """For each repetition in [start, stop), `function` of its whole log."""
        return self._collect(lambda i, _: function(*self.log(i)), 1, self.rounds, start, stop)

    def _collect(
        self, function: Callable[[Array, Array], Array], pieces: int, size: int, start: Array, stop: Array
    ) -> Array:
        """Rows past `stop - start` stay zero. The loop's length is traced, so no count recompiles."""
        step_rounds, capacity = layout(self.rounds)
        lanes, total = min(max(step_rounds // size, 1), capacity * pieces), (stop - start) * pieces
        batched = jax.jit(jax.vmap(function))

        def advance(step: Array, table: Array) -> Array:
            index = step * lanes + jnp.arange(lanes)
            values = batched(start + index // pieces, index % pieces).astype(jnp.float64)
            return table.at[jnp.where(index < total, index // pieces, capacity)].add(values, mode="drop")

        shape = jax.eval_shape(batched, jnp.arange(lanes), jnp.arange(lanes)).shape[1:]
        return lax.fori_loop(0, -(-total // lanes), advance, jnp.zeros((capacity, *shape)))
