"""What a run folder keeps to know a study again, and the result of one that is finished."""

import collections
import functools
import math
import os
from pathlib import Path

import polars as pl

from dcips_jax.engine.folder import KeptEstimates, RunFolder, RunRecord, is_finished
from dcips_jax.engine.manifest import Manifest
from dcips_jax.environments.built_in import is_built_in
from dcips_jax.environments.own import OwnSimulator
from dcips_jax.environments.own_programs import own_digest
from dcips_jax.errors import warn
from dcips_jax.fingerprints import Digests, identify, joint_digest
from dcips_jax.kernels.job import Fixed
from dcips_jax.studies.montecarlo import revisions, samplers
from dcips_jax.studies.montecarlo.plan import Plan
from dcips_jax.studies.montecarlo.sources import Source, first_problem
from dcips_jax.studies.montecarlo.truth_checks import checked_truth
from dcips_jax.studies.results.result import Result
from dcips_jax.studies.spec import saved_study
from dcips_jax.studies.spec.settings import Setting


def record_of(plan: Plan, keeps: bool) -> RunRecord:
    return RunRecord(
        study=plan.study.describe(plan.command, **plan.saved_options(), **plan.study.saved_log_options()),
        repetitions=plan.length.repetitions,
        precision=plan.length.precision,
        definitions=plan.definitions(),
        code=functools.partial(_digests, plan),
        arrays=saved_study.long_arrays(plan.study.settings),
        recomputable=revisions.RECOMPUTABLE,
        keeps=keeps,
        best_truth=functools.partial(_best_truth, plan),
    )


def stored_result(folder: RunFolder, manifest: Manifest) -> Result:
    study = manifest["study"]
    table = folder.read_table("table")
    pairs = folder.read_table("pairs") if study["command"] == "compare" else None
    return Result(table=table, study=study, pairs=pairs, **_stored_estimates(folder, manifest, table)._asdict())


def _stored_estimates(folder: RunFolder, manifest: Manifest, table: pl.DataFrame) -> KeptEstimates:
    """Those behind the stored table. Without them, the table is still of use."""
    if not manifest.get("keep_estimates"):
        return KeptEstimates()

    kept = folder.read_kept(manifest["study"]["command"])
    if kept is not None and kept.count_estimates() == table["repetitions"].sum():
        return kept
    warn("not-kept", f"{folder.path} lacks the kept estimates of its table; `dcips resume {folder.path}` writes them.")
    return KeptEstimates()


def finished_by_earlier_definitions(out: str | os.PathLike[str], plan: Plan, record: RunRecord) -> Result | None:
    """The folder's result, with a warning, if it holds this very run from before one of its definitions changed.

    A run with code of the user's own never gets that, since its code may have changed too.
    """
    folder = RunFolder(Path(out))
    has_code = plan.study.preparation is not None or any(estimator.is_own for estimator in plan.estimators)
    if has_code or not all(map(is_built_in, plan.study.environments)) or not folder.has_manifest():
        return None

    manifest = folder.read_manifest()
    saved_run = (manifest["study"], manifest["repetitions"], manifest.get("precision"))
    if saved_run != (record.study, record.repetitions, record.precision):
        return None
    if record.keeps and not manifest.get("keep_estimates"):
        return None
    if not revisions.earlier_definitions(manifest) or not is_finished(folder, manifest):
        return None

    revisions.warn_of_earlier_definitions(folder, manifest)
    return stored_result(folder, manifest)


def _best_truth(plan: Plan, index: int) -> Fixed:
    setting = plan.study.settings[index]
    return checked_truth(setting, setting.sampler(), rounds=math.inf).as_fixed()


def _digests(plan: Plan) -> Digests:
    """Digest the user's own environments, any preparation, and the estimators that are functions of whole arrays."""
    by_name = collections.defaultdict(list)
    of_environments = {}
    for index, setting in enumerate(plan.study.settings):
        sampler = samplers.sampler_for(plan.study, plan.estimators, first_problem(plan.study, setting))
        if sampler.preparation is not None:
            by_name["prepare"].append(sampler.preparation.digest)
        if not is_built_in(setting.environment):
            of_environments[f"{type(setting.environment).__name__} (setting {index})"] = _own_digest(plan, setting)
        # An environment's own digest leaves out what it gives in whole logs.
        if sampler.whole and isinstance(sampler.simulator, OwnSimulator):
            by_name["sample_log"].append(own_digest(sampler))
        for name, digest in plan.digests(sampler):
            by_name[name].append(digest)

    joint = {name: joint_digest(digests) for name, digests in by_name.items()}
    return of_environments | joint


def _own_digest(plan: Plan, setting: Setting) -> str | None:
    """Of what an environment of the user's own draws, and of the true values that it declares."""
    if plan.study.problem_count(setting) is not None:
        return Source.of(plan.study, plan.estimators, setting).digest()
    return joint_digest([own_digest(setting.sampler()), repr(identify(setting.declared_values))])
