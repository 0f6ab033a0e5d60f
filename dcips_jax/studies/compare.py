"""Compare estimators on the same simulated logs."""

import dataclasses
import functools
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from jax import Array

from dcips_jax.backend import pool
from dcips_jax.backend.identity import Digests, Pinned, identify, joint_digest
from dcips_jax.engine import repetitions as batches
from dcips_jax.engine.devices import run_range
from dcips_jax.engine.folder import RunFolder, RunRecord, changed_definitions, is_finished
from dcips_jax.engine.runner import Execution, Progress, open_runner
from dcips_jax.environments import Ranking, Slate
from dcips_jax.environments.base import is_built_in, option
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError, check_choice, check_integer
from dcips_jax.estimators import catalog
from dcips_jax.studies import applying, description
from dcips_jax.studies.compare_job import CompareJob, pin_function
from dcips_jax.studies.compare_tables import setting_tables
from dcips_jax.studies.interval_order import check_interval_order
from dcips_jax.studies.loading import load
from dcips_jax.studies.results import Result
from dcips_jax.studies.study import Study, StudySource, default_suite, resolve
from dcips_jax.studies.truth_checks import checked_truth, warn_of_rough_truth
from dcips_jax.theory.values import Truth

MAX_ROUNDS = 10**7  # An estimator sees a whole log at once.

OwnEstimator = Callable[[Array, Array], Any]
Estimators = Sequence[str | OwnEstimator] | Mapping[str, str | OwnEstimator]

_logger = logging.getLogger(__name__)


def compare(
    study: StudySource = None,
    *,
    estimators: Estimators | None = None,
    lift: bool | None = None,
    repetitions: int | None = None,
    rounds: int | None = None,
    seed: Any = None,
    generator: str | None = None,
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
        lift: Also report the coverage and width of `evaluate`'s interval for the lift, and its verdicts.

    The other arguments are those of `sweep`.

    >>> from dcips_jax import LinearBandit, cips
    >>> mine = {"cap at 5": lambda rewards, weights: cips(rewards, weights, 5)}
    >>> table = compare(LinearBandit(), estimators=mine, repetitions=2000).table
    >>> table.select("estimator", pl.col("bias").round(2).abs()).rows()
    [('ips', 0.0), ('cap at 5', 0.1)]
    """
    options = {"repetitions": repetitions, "estimators": estimators, "lift": lift, "generator": generator}
    plan = resolve(default_suite() if study is None else study, rounds, seed=seed, **options).with_scenario_names()
    chosen, with_lift = _choose(plan), plan.options.get("lift", False)
    if not isinstance(with_lift, bool):
        raise InputError(f"lift is {with_lift!r}; give true or false.")
    plan.warn_of_unused("compare", options, any(map(applying.needs_model, chosen.values())))
    for _, environment in plan.settings:
        check_integer("rounds, for a comparison,", environment.rounds, 2, MAX_ROUNDS)
        if environment.rounds > 10**5:
            batches.check_size(Sampler.of(environment, plan.seed), whole=True)

    details = {"estimators": identify(list(chosen.items()))} | ({"lift": True} if with_lift else {})
    described, arrays = plan.describe("compare", **details), description.long_arrays(plan.settings)
    code = functools.partial(_code, plan, chosen)
    request = RunRecord(
        described, plan.repetitions(), None, catalog.revisions(chosen.values(), with_lift), code, arrays
    )
    has_own_code = any(map(callable, chosen.values())) or not all(is_built_in(x) for _, x in plan.settings)
    if out is not None and not has_own_code and _is_finished_by_earlier_definitions(RunFolder(Path(out)), request):
        return load(out)

    def make_job(index: int) -> CompareJob:
        setting = plan.settings[index]
        job = _job(Sampler.of(setting.environment, plan.seed), chosen, with_lift, plan.occasion)
        if index == 0:
            for estimator in filter(callable, chosen.values()):
                check_interval_order(estimator, applying.in_full_precision(estimator, {}), job.logs)
        job = dataclasses.replace(job, truth=checked_truth(setting, job.logs.environment))
        if job.tiled and scheduler is None:
            run_range(job, 0, 1)  # Compiles while earlier settings run.
        return job

    tables, lengths = [], [environment.rounds for _, environment in plan.settings]
    with open_runner(request, lengths, Execution(out, scheduler, chunk_size, progress), make_job) as runner:
        for index, job in enumerate(pool.map_on_threads(make_job, range(len(lengths)))):
            job, state = runner.resume(index, job)
            state = runner.advance(index, job, state, request.repetitions)
            table, pairs = setting_tables(list(chosen), state, job.rounds)
            warn_of_rough_truth(plan.settings[index], job.truth, table["mse"].to_numpy())
            tables.append((table, pairs))
        table, pairs = (plan.tidy(list(parts)) for parts in zip(*tables, strict=True))
        if runner.claim:
            runner.claim.finish({"table": table, "pairs": pairs})
    if failed := table.filter(pl.col("failures") > 0)["estimator"].unique(maintain_order=True).to_list():
        _logger.warning(f"{', '.join(failed)} gave NaN or inf on some logs, or an interval of NaN; see `failures`.")
    return Result(table, described, pairs=pairs)


def _job(logs: Sampler, chosen: Mapping[str, Any], with_lift: bool, occasion: str) -> CompareJob:
    batches.check_size(logs, whole=True)
    applying.check_suited(list(chosen.values()), logs)
    estimators: list[str | Pinned] = []
    with_interval = []
    for estimator in chosen.values():
        if isinstance(estimator, str) and estimator in catalog.ESTIMATORS:
            estimators.append(estimator)
            with_interval.append(True)
        else:
            estimators.append(pin_function(estimator, logs, occasion))
            with_interval.append(applying.gives_interval(applying.in_full_precision(estimator, {}), logs))
    return CompareJob(
        logs=logs,
        estimators=tuple(estimators),
        with_interval=np.array(with_interval),
        with_lift=with_lift,
        truth=Truth(0, 0, 0, 0, 0),
        positions=logs.shape().weights.shape[1],
    )


def _code(plan: Study, chosen: Mapping[str, Any]) -> Digests:
    digests = description.own_environments(plan.settings)
    for name, estimator in chosen.items():
        if callable(estimator) or estimator not in catalog.ESTIMATORS:
            every = (Sampler.of(environment, 0) for _, environment in plan.settings)
            label = f"estimator {name!r}" if callable(estimator) else estimator
            digests[label] = joint_digest(pin_function(estimator, logs).digest for logs in every)
    return digests


def _is_finished_by_earlier_definitions(folder: RunFolder, request: RunRecord) -> bool:
    """Such a folder cannot be extended, but the command that made it still gets its table, with a warning."""
    if not (folder.path / "run.json").exists():
        return False
    manifest = folder.read_manifest()
    same = (manifest["study"], manifest["repetitions"]) == (request.study, request.repetitions)
    return same and bool(changed_definitions(manifest, request.definitions)) and is_finished(folder, manifest)


def _choose(plan: Study) -> dict[str, str | OwnEstimator]:
    given, environments = plan.options.get("estimators"), [environment for _, environment in plan.settings]
    if given is None:
        given = list(catalog.GENERAL)
        for kind, name in ((Ranking, "snips_pooled"), (Slate, "snips_slate")):
            given += [name] * all(isinstance(environment, kind) for environment in environments)
        if all(option(environment, "model_quality") is not None for environment in environments):
            given += catalog.WITH_MODEL
    if isinstance(given, str):
        given = [name.strip() for name in given.split(",")]
    if not isinstance(given, Mapping | list | tuple):
        raise InputError(f"estimators is {given!r}; give a list of names, such as ['snips', 'auto'].")
    if not isinstance(given, Mapping):
        given = [x for entry in given for x in (catalog.FIELD if entry == "all" else [entry])]
    named = given.items() if isinstance(given, Mapping) else [(getattr(x, "__name__", str(x)), x) for x in given]
    chosen: dict[str, str | OwnEstimator] = {"ips": "ips"}
    for name, estimator in named:
        applying.check_given(estimator)
        if not callable(estimator):
            check_choice("estimator", estimator, catalog.names())
        if chosen.setdefault(name, estimator) != estimator:
            raise InputError(f"Two estimators are called {name!r}; pass a dict that gives each its own name.")
    return chosen
