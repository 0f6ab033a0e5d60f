"""Rules for choosing (U, L) from one log that are not in the package, and `auto_estimate` taken apart, on the suite.

Usage: python -m experiments.selection_rules [repetitions]

Each rule takes rewards r and weights w, both of shape (rounds,), and returns its estimate.
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
import polars as pl
from jax import Array, lax

import dcips_jax as dc

DEFAULT_REPETITIONS = 1000

BISECTIONS = 14
GRADIENT_STEPS = 25
LARGEST_LOG_CONSTANT = 14


def starting_cap(weights: Array) -> float:
    return len(weights) ** 0.25


def floor_where(gap: Callable[[Array], Array]) -> Array:
    """The floor in [0, 1] at which an increasing function crosses zero."""

    def bisect(power: Array, floor: Array) -> Array:
        return floor - jnp.sign(gap(floor)) * 0.5**power

    # From the middle, the steps are 1/4, 1/8 and so on.
    return lax.fori_loop(2, 2 + BISECTIONS, bisect, jnp.asarray(0.5))


def selected(rewards: Array, weights: Array) -> Array:
    """The constants of `select_constants`."""
    upper, lower = dc.select_constants(rewards, weights)
    return dc.dcips(rewards, weights, upper, lower)


def lost_mass(rewards: Array, weights: Array) -> Array:
    """U = sqrt(n). The floor gives back 1 - mean(min(w, U)), imputed at the large weights' mean reward."""
    capped = jnp.minimum(weights, len(weights) ** 0.5)
    without_floor = jnp.mean(rewards * capped)
    with_highest_floor = jnp.mean(rewards * jnp.maximum(capped, 1))

    baseline = jnp.average(rewards, weights=capped**2)
    goal = without_floor + (1 - capped.mean()) * baseline
    return jnp.clip(goal, without_floor, with_highest_floor)


def mean_one(rewards: Array, weights: Array) -> Array:
    """The floor that restores a mean weight of 1."""
    cap = starting_cap(weights)

    def excess_weight(floor: Array) -> Array:
        return jnp.clip(weights, floor, cap).mean() - 1

    floor = floor_where(excess_weight)
    return jnp.mean(rewards * jnp.clip(weights, floor, cap))


def gradient(rewards: Array, weights: Array) -> Array:
    """Rprop on (log U, log L) through the soft clip: squared distance from `auto_estimate` plus variance."""
    goal = dc.auto_estimate(rewards, weights)
    optimizer = optax.rprop(0.2, max_step_size=1.0)

    def loss(point: Array) -> Array:
        upper, lower = jnp.exp(point)
        terms = rewards * dc.soft_clip(weights, upper, lower, temperature=0.05)
        return (terms.mean() - goal) ** 2 + terms.var() / len(rewards)

    def step(_: int, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        point, state = carry
        update, state = optimizer.update(jax.grad(loss)(point), state)
        return jnp.clip(point + update, 0, LARGEST_LOG_CONSTANT), state

    start = jnp.log(jnp.array([starting_cap(weights), 3.0]))
    end, _ = lax.fori_loop(0, GRADIENT_STEPS, step, (start, optimizer.init(start)))
    upper, lower = jnp.exp(end)
    return dc.dcips(rewards, weights, upper, lower)


def cap_alone(rewards: Array, weights: Array) -> Array:
    return dc.cips(rewards, weights, starting_cap(weights))


def with_baseline(rewards: Array, weights: Array) -> Array:
    """mean(w r) + (1 - mean(w)) b, where b = c + mean(u^2 (r - c)) / (Var(u) + (1 - mean(w))^2).

    Here c is the SNIPS estimate, and u = w / mean(w).
    """
    centre = jnp.average(rewards, weights=weights)
    missing = 1 - weights.mean()
    normalised = weights / weights.mean()
    baseline = centre + jnp.mean(normalised**2 * (rewards - centre)) / (normalised.var() + missing**2)
    return jnp.mean(weights * rewards) + missing * baseline


def cap_and_baseline(rewards: Array, weights: Array) -> Array:
    return with_baseline(rewards, jnp.minimum(weights, starting_cap(weights)))


def cap_floor_and_baseline(rewards: Array, weights: Array) -> Array:
    cap = starting_cap(weights)
    return with_baseline(rewards, jnp.clip(weights, 1 / cap, cap))


RULES = {
    "select_constants": selected,
    "lost mass": lost_mass,
    "mean weight 1": mean_one,
    "gradient": gradient,
    "cap alone": cap_alone,
    "baseline alone": with_baseline,
    "cap + baseline": cap_and_baseline,
    "cap + floor 1/U + baseline": cap_floor_and_baseline,
    "auto_estimate": dc.auto_estimate,
}


def geometric_mean(values: pl.Expr) -> pl.Expr:
    return values.log().mean().exp()


def main() -> None:
    repetitions = int(sys.argv[1]) if len(sys.argv) > 1 else DEFAULT_REPETITIONS
    table = dc.compare(estimators=RULES, repetitions=repetitions).table

    # IPS is unreliable in half of the scenarios, so it cannot be the reference.
    reference = table.filter("reliable", estimator="auto_estimate").select("scenario", auto_mse="mse")
    table = table.join(reference, on="scenario", maintain_order="left")
    table = table.with_columns(relative_mse=pl.col("mse") / pl.col("auto_mse"))

    relative_mse = pl.col("relative_mse")
    held_out = pl.col("held_out")
    by_rule = table.group_by("estimator", maintain_order=True).agg(
        paper=relative_mse.filter(scenario="paper").first(),
        tuning=geometric_mean(relative_mse.filter(~held_out)),
        held_out=geometric_mean(relative_mse.filter(held_out)),
        worst=relative_mse.max(),
        unreliable=(~pl.col("reliable")).sum(),
    )
    print(by_rule.write_csv(float_precision=3))


if __name__ == "__main__":
    main()
