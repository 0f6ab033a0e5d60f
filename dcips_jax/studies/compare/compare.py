"""Compare estimators on the same simulated logs."""

import os
from collections.abc import Mapping, Sequence

from dcips_jax.engine.runner import Execution, Progress
from dcips_jax.studies.compare.plan import ComparePlan
from dcips_jax.studies.montecarlo.driver import run_plan
from dcips_jax.studies.results.result import Result
from dcips_jax.studies.spec.estimators import Spelling
from dcips_jax.studies.spec.preparation import Steps
from dcips_jax.studies.spec.study import Seed, StudySource, default_suite, resolve


def compare(
    study: StudySource = None,
    *,
    estimators: Sequence[Spelling] | Mapping[str, Spelling] | None = None,
    lift: bool | None = None,
    measures: str | bool | Sequence[str] | None = None,
    confidence: float | None = None,
    repetitions: int | None = None,
    precision: float | None = None,
    rounds: int | None = None,
    seed: Seed | None = None,
    generator: str | None = None,
    problems: int | None = None,
    prepare: Steps | None = None,
    keep_estimates: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: object = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Measure each estimator's bias, variance and MSE, and the coverage and width of its interval, on the same logs.

    The arguments that are not described here are those of `sweep`.

    Args:
        study: As for `sweep`, whose logs these are. The default is the bundled suite of 30 scenarios.
        estimators: Each as for `sweep`, in a list or in a dict that labels them. Your own function works under `jit`
            and `vmap`, and returns an estimate, `(estimate, low, high)`, or a dict of those keys and any details. IPS
            is always included, as the reference.
        lift: Also report the coverage and width of `evaluate`'s interval for the lift, and how often it gives each
            verdict.
        confidence: The level of the built-in estimators' intervals, and of the lift's. The default is 0.95.

    Returns:
        A result whose `table` has a row for each scenario and estimator. Its `pairs` has the paired difference in
        MSE of every two estimators. In both, `reliable` is False where the logs are too few for the errors to be
        trusted. A `relative_mse` needs the row of IPS to be reliable too. With `keep_estimates`, its `repetitions`
        has a row for each log and estimator.

    Example:
        >>> from dcips_jax import LinearBandit, cips
        >>> mine = {"cap at 5": lambda rewards, weights: cips(rewards, weights, 5)}
        >>> table = compare(LinearBandit(), estimators=mine, repetitions=2000).table
        >>> table["estimator"].to_list(), table["bias"].round(2).abs().to_list()
        (['ips', 'cap at 5'], [0.0, 0.1])
    """
    execution = Execution(out=out, scheduler=scheduler, chunk_size=chunk_size, progress=progress)
    with execution.on_own_devices():
        resolved = resolve(
            default_suite() if study is None else study,
            rounds,
            seed=seed,
            repetitions=repetitions,
            precision=precision,
            estimators=estimators,
            lift=lift,
            measures=measures,
            confidence=confidence,
            generator=generator,
            problems=problems,
            prepare=prepare,
            keep_estimates=keep_estimates,
        )
        return run_plan(ComparePlan.of(resolved), execution)
