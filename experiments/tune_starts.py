"""How well `tune` does from starts of the wrong scale, against a fine grid on logs that NumPy draws.

Run `python -m experiments.tune_starts`.
"""

import logging
from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
import polars as pl

import dcips_jax as dc
from tests.reference import plain

ROUNDS = 2_000_000  # That stand for the population.
FACTORS = 10.0 ** np.arange(-3, 3.1, 0.75)
#: Each maps weights and a parameter to the weights that it uses, in NumPy or JAX.
RULES: dict[str, Callable[[ModuleType, np.ndarray, float], np.ndarray]] = {
    "shrinkage": lambda xp, w, p: p * w / (w**2 + p),
    "tanh": lambda xp, w, p: p * xp.tanh(w / p),
    "cap": lambda xp, w, p: xp.minimum(w, p),
    "logarithm": lambda xp, w, p: xp.log1p(p * w) / p,
    "power": lambda xp, w, p: w**p,
}


def measure(rule: str, bandit: dc.LinearBandit) -> list[dict[str, object]]:
    """For each start, the status and the MSE over the grid's best."""
    truth = dc.population_moments(bandit, upper=1, lower=1).table["target_value"][0]
    rewards, weights = plain.linear_log(np.random.default_rng(0), bandit, ROUNDS)

    def mse(parameter: float) -> float:
        with np.errstate(all="ignore"):
            terms = rewards * RULES[rule](np, weights, parameter)
            return np.nan_to_num((terms.mean() - truth) ** 2 + terms.var() / bandit.rounds, nan=np.inf)

    sizes = np.geomspace(1e-5, 1e6, 111)
    coarse = min([*sizes, *-sizes], key=mse)
    best = min(coarse * np.geomspace(0.78, 1.28, 101), key=mse)

    def estimator(rewards: np.ndarray, weights: np.ndarray, parameter: float) -> np.ndarray:
        return (rewards * RULES[rule](jnp, weights, parameter)).mean()

    rows = []
    for seed, factor in enumerate(FACTORS):
        result = dc.tune(bandit, estimator=estimator, start={"parameter": factor * best}, seed=seed)
        found, status = result.parameters["parameter"], result.table["status"][0]
        rows.append(
            {"rule": rule, "best": best, "found": found, "status": status, "excess": mse(found) / mse(best) - 1}
        )
    return rows


if __name__ == "__main__":
    logging.disable()
    table = pl.DataFrame([row for rule in RULES for row in measure(rule, dc.LinearBandit())])
    with pl.Config(tbl_rows=-1):
        print(table)
    excess = table["excess"]
    print(f"{(excess <= 0.02).sum()} of {len(table)} are within 2%, and the worst is {excess.max():.1%} off.")
    print(f"{((excess > 0.05) & (table['status'] == 'ok')).sum()} say ok and are over 5% off.")
