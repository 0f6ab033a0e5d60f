"""Compare estimators on the same simulated logs."""

import dataclasses
import functools
import importlib.util
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array

from dcips_jax.engine.folder import Checkpoint
from dcips_jax.engine.repetitions import Repetitions
from dcips_jax.engine.runner import Progress, open_runner
from dcips_jax.environments import Ranking, Slate
from dcips_jax.errors import InputError, check_choice, check_integer
from dcips_jax.estimators.catalog import GENERAL, MODEL_FREE, Log, Tuning
from dcips_jax.estimators.overlap import poor_overlap
from dcips_jax.studies.results import Result
from dcips_jax.studies.study import Study, StudySource, identify, resolve
from dcips_jax.studies.study_file import BUNDLED, Setting, read_study_file
from dcips_jax.theory.values import Truth, stream_key, truth

MAX_ROUNDS = 10**7  # An estimator sees a whole log at once.

OwnEstimator = Callable[[Array, Array], Any]
Estimators = Sequence[str | OwnEstimator] | Mapping[str, str | OwnEstimator]


def compare(
    study: StudySource = None,
    *,
    estimators: Estimators | None = None,
    repetitions: int | None = None,
    rounds: int | None = None,
    seed: Any = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Bias, MSE, and the coverage and width of 95% intervals, for each scenario and estimator.

    Args:
        study: As for `sweep`, whose logs these are. The default is the bundled suite of 30 scenarios.
        estimators: Built-in names and your own functions, in a list or in a dict that names them. Your
            function takes one log's `(rewards, weights)`, works under `jit` and `vmap`, and returns an
            estimate or `(estimate, low, high)`. IPS is always included, as the reference.

    The other arguments are those of `sweep`.

    >>> from dcips_jax import LinearBandit, cips
    >>> mine = {"cap at 5": lambda rewards, weights: cips(rewards, weights, 5)}
    >>> table = compare(LinearBandit(), estimators=mine, repetitions=2000).table
    >>> table.select("estimator", pl.col("bias").round(2).abs()).rows()
    [('ips', 0.0), ('cap at 5', 0.1)]
    """
    plan = resolve(
        _suite() if study is None else study,
        rounds,
        repetitions=repetitions,
        seed=seed,
        estimators=estimators,
    )
    plan = dataclasses.replace(plan, settings=[_named(setting) for setting in plan.settings])
    for _, environment in plan.settings:
        check_integer("rounds, for a comparison,", environment.rounds, 2, MAX_ROUNDS)
    chosen = _choose(plan)
    description = plan.describe("compare", estimators=identify(list(chosen.items())))
    tables, pairs = [], []
    with open_runner(plan, description, out, scheduler, chunk_size, progress) as runner:
        for index, (_, environment) in enumerate(plan.settings):
            values = truth(environment)
            logs = Repetitions(environment._model, stream_key(plan.seed, 0), environment.rounds)
            make_job = functools.partial(CompareJob, tuple(chosen.values()), logs)
            state = runner.run(index, make_job, functools.partial(np.array, values.target_value))
            table, paired = _summarise(list(chosen), state, values, environment.rounds)
            tables.append(table)
            pairs.append(paired)
        frames = {"table": plan.tidy(tables), "pairs": plan.tidy(pairs)}
        if runner.folder:
            runner.folder.write_tables(frames)
    if failed := frames["table"].filter(pl.col("failures") > 0)["estimator"].unique(maintain_order=True).to_list():
        logging.getLogger(__name__).warning(f"{', '.join(failed)} gave NaN or inf on some logs; see `failures`.")
    return Result(frames["table"], description, pairs=frames["pairs"])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CompareJob:
    estimators: tuple[str | OwnEstimator, ...] = dataclasses.field(metadata={"static": True})
    logs: Repetitions
    target_value: np.ndarray

    def sums(self, start: Array, stop: Array) -> dict[str, Array]:
        table = self.logs.map_logs(self._estimate, start, stop)
        live = jnp.arange(len(table))[:, None] < stop - start
        value, low, high, warned = jnp.moveaxis(table, -1, 0)
        error, width = jnp.where(live, value - self.target_value, 0), high - low
        # An interval that is one point covers a truth that differs from it only by rounding.
        slack = 1e-6 * jnp.abs(self.target_value)
        covered = live & (low - slack <= self.target_value) & (self.target_value <= high + slack)
        columns = {
            "error": error,
            "square": error**2,
            "covered": covered,
            "width": width,
            "width_square": width**2,
            "warned": warned,
            "failures": ~jnp.isfinite(error),
        }
        return {name: column.sum(0) for name, column in columns.items()} | {"crossed": (error**2).T @ error**2}

    def _estimate(self, rewards: Array, weights: Array) -> Array:
        log = Log(rewards.astype(jnp.float64), weights.astype(jnp.float64))
        warned = poor_overlap(log.weights)
        rows = [MODEL_FREE[x](log, Tuning())[:3] if isinstance(x, str) else _call_own(x, log) for x in self.estimators]
        return jnp.array([[*row, warned] for row in rows])


def _call_own(estimator: OwnEstimator, log: Log) -> Any:
    result = estimator(*(array[:, 0] if array.shape[1] == 1 else array for array in log[:2]))
    row = tuple(result) if isinstance(result, tuple | list) else (result, jnp.nan, jnp.nan)
    if len(row) != 3 or any(item is None or jnp.ndim(item) for item in row):
        raise InputError(f"{estimator!r} must return one number, or a tuple (estimate, low, high).")
    return row


def _suite() -> dict[str, Any]:
    suite = read_study_file(BUNDLED / "suite.toml")
    if importlib.util.find_spec("sklearn") is None:
        logging.getLogger(__name__).warning(
            'The scenarios on real data are left out: they need the "datasets" extra, pip install ".[datasets]".'
        )
        suite["scenario"] = [scenario for scenario in suite["scenario"] if "dataset" not in scenario]
    return suite


def _named(setting: Setting) -> Setting:
    """Give every setting a scenario name of its own."""
    labels = setting.labels
    varied = [f"{name}={value}" for name, value in labels.items() if name not in ("scenario", "held_out")]
    name = ", ".join([labels["scenario"], *varied] if "scenario" in labels else varied) or setting.environment._kind
    # Ranking has a parameter called `estimator`, and so has the table; the scenario's name carries it.
    others = {key: value for key, value in labels.items() if key not in ("scenario", "estimator")}
    return Setting({"scenario": name} | others, setting.environment)


def _choose(plan: Study) -> dict[str, str | OwnEstimator]:
    given = plan.estimators
    if given is None:
        given = list(GENERAL)
        for kind, name in ((Ranking, "snips_pooled"), (Slate, "snips_slate")):
            given += [name] * all(isinstance(environment, kind) for _, environment in plan.settings)
    if isinstance(given, str):
        given = [name.strip() for name in given.split(",")]
    if not isinstance(given, Mapping | list | tuple):
        raise InputError(f"estimators is {given!r}; give a list of names, such as ['snips', 'auto'].")
    named = given.items() if isinstance(given, Mapping) else [(getattr(x, "__name__", str(x)), x) for x in given]
    chosen: dict[str, str | OwnEstimator] = {"ips": "ips"}
    for name, estimator in named:
        if not callable(estimator):
            check_choice("estimator", estimator, MODEL_FREE)
        if chosen.setdefault(name, estimator) != estimator:
            raise InputError(f"Two estimators are called {name!r}; pass a dict that gives each its own name.")
    return chosen


def _summarise(names: list[str], state: Checkpoint, values: Truth, rounds: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    mean = {name: total / state.done for name, total in state.sums.items()}
    bias, mse = mean["error"], mean["square"]

    def error(variance: np.ndarray, truth_slope: Any = 0) -> np.ndarray:
        return np.sqrt(
            np.maximum(variance, 0) / (state.done - 1 or np.nan) + (truth_slope * values.target_value_se) ** 2
        )

    with np.errstate(all="ignore"):
        covariance = mean["crossed"] - np.outer(mse, mse)
        variance, relative = np.diag(covariance), mse / mse[0]
        coverage = np.where(np.isnan(mean["width"]), np.nan, mean["covered"])
        table = {
            "estimator": names,
            "bias": bias,
            "bias_se": error(mse - bias**2, 1),
            "mse": mse,
            "mse_se": error(variance, 2 * bias),
            "relative_mse": relative,
            "relative_mse_se": error(variance - 2 * relative * covariance[0] + relative**2 * variance[0]) / mse[0],
            "coverage": coverage,
            "coverage_se": error(coverage * (1 - coverage)),
            "width": mean["width"],
            "width_se": error(mean["width_square"] - mean["width"] ** 2),
            "failures": state.sums["failures"],
            "overlap_warning_rate": mean["warned"],
            "effective_sample_size": values.effective_share * rounds,
            "target_value": values.target_value,
            "repetitions": state.done,
        }
        i, j = np.nonzero(~np.eye(len(names), dtype=bool))
        pairs = {
            "estimator": pl.Series(names).gather(i),
            "versus": pl.Series(names).gather(j),
            "mse_difference": mse[i] - mse[j],
            "mse_difference_se": error(variance[i] + variance[j] - 2 * covariance[i, j], 2 * (bias[i] - bias[j])),
        }
    return pl.DataFrame(table), pl.DataFrame(pairs)
