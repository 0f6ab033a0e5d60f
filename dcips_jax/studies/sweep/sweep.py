"""The Monte Carlo sweep of an estimator over a grid of its parameters."""

import os
from collections.abc import Mapping, Sequence

from dcips_jax.engine.runner import Execution, Progress
from dcips_jax.grids import Grid
from dcips_jax.studies.montecarlo.driver import run_plan
from dcips_jax.studies.results.result import Result
from dcips_jax.studies.spec.estimators import Spelling
from dcips_jax.studies.spec.preparation import Steps
from dcips_jax.studies.spec.study import Seed, StudySource, resolve
from dcips_jax.studies.sweep.plan import SweepPlan


def sweep(
    study: StudySource = None,
    *,
    upper: Grid | None = None,
    lower: Grid | None = None,
    estimator: Spelling | None = None,
    grid: Mapping[str, Grid] | None = None,
    measures: str | bool | Sequence[str] | None = None,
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
    """Measure the mean, bias, variance and MSE of an estimator over simulated logs, for every cell of a grid.

    Args:
        study: An environment, a dict of named environments, a TOML file, a dict shaped like one, or a run
            folder. The other arguments override it. The default is the paper's setting.
        upper: The values of U: numbers, `"1,2,inf"`, or a log-spaced `"start:stop:count"`. The default is 1:100:64.
        lower: The values of L, likewise.
        estimator: A built-in's name or function, your own `function(rewards, weights, **parameters)`, one that
            `takes_log`, or a `functools.partial` of any of these functions. The default is dcIPS.
        grid: The values of each of its parameters. The table has a column for each.
        measures: Further columns: "mae", "overestimate", "misrank", quantiles of the error such as "q95", or "all".
        repetitions: How many logs to simulate for each setting. The default is 10,000.
        precision: Run each setting until every MSE is reliable and has this relative standard error, or up to
            `repetitions`, whose default is then 10 million.
        rounds: The length of each log.
        seed: An integer or a JAX key. Repetition i depends on the seed and i alone.
        generator: "fast" draws other logs from the same linear bandit, in less time.
        problems: Draw so many problems for each setting, from the seed. Log i is of problem i mod `problems`, and is
            judged against that one's true value. The standard errors count problems as the independent units.
        prepare: What to do to each whole log, once, before the estimators see it: a JAX function from a `Log` to a
            `Log`, such as `fit_rewards`, that function's name, or a list of them.
        keep_estimates: Also return every repetition's estimates, and save them in any run folder, which then goes on
            keeping them unless this is False.
        out: A run folder to save to, resume from, or extend.
        scheduler: A Dask scheduler's address, or a `distributed.Client`.
        chunk_size: Repetitions in one task. It does not change the result.
        progress: Called with the rounds simulated so far and their total.

    Returns:
        A result whose `table` has a row for each setting and cell, with a standard error beside each measure. Its
        column `reliable` is False where the logs are too few for those errors to be trusted.

    Example:
        >>> table = sweep(upper=[2, 5], lower="2,inf", repetitions=1000).table
        >>> table["bias"].round(2).to_list()
        [-0.16, -0.22, -0.03, -0.1]
    """
    execution = Execution(out=out, scheduler=scheduler, chunk_size=chunk_size, progress=progress)
    with execution.on_own_devices():
        resolved = resolve(
            study,
            rounds,
            grid,
            upper=upper,
            lower=lower,
            repetitions=repetitions,
            seed=seed,
            estimator=estimator,
            measures=measures,
            precision=precision,
            generator=generator,
            problems=problems,
            prepare=prepare,
            keep_estimates=keep_estimates,
        )
        return run_plan(SweepPlan.of(resolved), execution)
