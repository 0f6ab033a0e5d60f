"""Other rules for choosing (U, L) from one log, and `auto_estimate` taken apart, on the default suite.

Usage: python -m experiments.selection_rules [repetitions]
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
import polars as pl
from jax import Array, lax

import dcips_jax as dc

CAPS, FLOORS = 2.0 ** jnp.arange(0, 10, 0.5), jnp.linspace(0, 1, 11)


def cap(w: Array) -> float:
    return len(w) ** 0.25


def floor_where(gap: Callable[[Array], Array]) -> Array:
    """The floor in [0, 1] at which an increasing function crosses zero."""
    return lax.fori_loop(2, 16, lambda k, floor: floor - jnp.sign(gap(floor)) * 0.5**k, jnp.asarray(0.5))


def lost_mass(r: Array, w: Array) -> Array:
    """U = sqrt(n). The floor gives back 1 - mean(min(w, U)), priced at the large weights' mean reward."""
    capped = jnp.minimum(w, len(w) ** 0.5)
    goal = jnp.mean(r * capped) + (1 - capped.mean()) * jnp.average(r, weights=capped**2)
    return jnp.clip(goal, jnp.mean(r * capped), jnp.mean(r * jnp.maximum(capped, 1)))


def restored_weights(w: Array) -> Array:
    return jnp.clip(w, floor_where(lambda floor: jnp.clip(w, floor, cap(w)).mean() - 1), cap(w))


def mean_one(r: Array, w: Array) -> Array:
    """The floor that restores a mean weight of 1."""
    return jnp.mean(r * restored_weights(w))


def grid_moments(r: Array, w: Array) -> tuple[Array, Array]:
    """The estimate and its variance for each cap and floor."""
    capped, lifted = r * jnp.minimum(w, CAPS[:, None]), r * jnp.maximum(FLOORS[:, None] - w, 0)
    mean = capped.mean(1)[:, None] + lifted.mean(1)
    square = (capped**2).mean(1)[:, None] + 2 * capped @ lifted.T / len(r) + (lifted**2).mean(1)
    return mean, (square - mean**2) / len(r)


def plug_in(r: Array, w: Array) -> Array:
    """Least squared distance from IPS plus variance."""
    mean, variance = grid_moments(r, w)
    return mean.ravel()[((mean - dc.ips(r, w)) ** 2 + variance).argmin()]


def cross_validation(r: Array, w: Array) -> Array:
    """Over five folds, least squared distance between dcIPS on one fold and IPS on the rest."""
    folds = [x[: len(x) // 5 * 5].reshape(5, -1) for x in (r, w)]
    means, unclipped = jax.vmap(grid_moments)(*folds)[0], jax.vmap(dc.ips)(*folds)
    loss = ((means - ((unclipped.sum() - unclipped) / 4)[:, None, None]) ** 2).mean(0)
    return means.mean(0).ravel()[loss.argmin()]


def gradient(r: Array, w: Array) -> Array:
    """Rprop on (log U, log L) through the soft clip: squared distance from `auto_estimate` plus variance."""
    goal, optimizer = dc.auto_estimate(r, w), optax.rprop(0.2, max_step_size=1.0)

    def loss(point: Array) -> Array:
        terms = r * dc.soft_clip(w, *jnp.exp(point), temperature=0.05)
        return (terms.mean() - goal) ** 2 + terms.var() / len(r)

    def step(_: int, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        update, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return jnp.clip(carry[0] + update, 0, 14), state

    start = jnp.log(jnp.array([cap(w), 3.0]))
    return dc.dcips(r, w, *jnp.exp(lax.fori_loop(0, 25, step, (start, optimizer.init(start)))[0]))


def with_baseline(r: Array, q: Array) -> Array:
    centre = jnp.average(r, weights=q)
    return jnp.mean(q * r) + (1 - q.mean()) * (centre + jnp.sum(q**2 * (r - centre)) / jnp.sum((q - 1) ** 2))


RULES = {
    "select_constants": lambda r, w: dc.dcips(r, w, *dc.select_constants(r, w)),
    "lost mass": lost_mass,
    "mean weight 1": mean_one,
    "plug-in MSE": plug_in,
    "cross-validation": cross_validation,
    "gradient": gradient,
    "cap alone": lambda r, w: dc.cips(r, w, cap(w)),
    "baseline alone": with_baseline,
    "cap + baseline": lambda r, w: with_baseline(r, jnp.minimum(w, cap(w))),
    "cap + floor 1/U + baseline": lambda r, w: with_baseline(r, jnp.clip(w, 1 / cap(w), cap(w))),
    "auto_estimate": dc.auto_estimate,
}

if __name__ == "__main__":
    table = dc.compare(estimators=RULES, repetitions=int(sys.argv[1]) if len(sys.argv) > 1 else 1000).table
    ratio = pl.col("relative_mse")
    summary = table.group_by("estimator", maintain_order=True).agg(
        paper=ratio.filter(scenario="paper").first(),
        tuning=ratio.filter(~pl.col("held_out")).log().mean().exp(),
        held_out=ratio.filter("held_out").log().mean().exp(),
        worst=ratio.max(),
    )
    print(summary.write_csv(float_precision=3))
