"""Read a run folder as a result."""

import dataclasses
import os
from pathlib import Path
from typing import Any, NamedTuple

from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.engine.folder import RunFolder, is_finished
from dcips_jax.engine.manifest import Manifest, simulated_as
from dcips_jax.errors import InputError, warn
from dcips_jax.fingerprints import Json
from dcips_jax.grids import parse_axis
from dcips_jax.inference.student import USUAL_CONFIDENCE
from dcips_jax.kernels.measures import Measures
from dcips_jax.studies.compare.repetitions import repetition_frame
from dcips_jax.studies.compare.tables import compare_tables
from dcips_jax.studies.montecarlo.revisions import warn_of_earlier_definitions
from dcips_jax.studies.montecarlo.run_record import stored_result
from dcips_jax.studies.montecarlo.study_logs import StudyLogs
from dcips_jax.studies.montecarlo.truth_checks import checked_truth
from dcips_jax.studies.results.result import Result
from dcips_jax.studies.spec import saved_study
from dcips_jax.studies.spec.settings import Labels
from dcips_jax.studies.spec.study import tidy
from dcips_jax.studies.sweep.tables import kept_estimates, sweep_tables


class _Saved(NamedTuple):
    """A setting that has saved some work."""

    labels: Labels
    rounds: int
    state: Checkpoint


def load(folder: str | os.PathLike[str], *, unfinished: bool = False) -> Result:
    """Read the result that `sweep` or `compare` saved with `out=folder`. Nothing is simulated.

    Args:
        folder: The run folder.
        unfinished: If the run is not complete, give a table of the work that it has saved so far.

    Returns:
        The result, with its `table` and `study`, the `pairs` of a comparison, and any estimates that it kept.

    Example:
        >>> import tempfile
        >>> from dcips_jax import sweep
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     saved = sweep(upper=[2, 5], lower="2,inf", repetitions=100, out=folder)
        ...     load(folder).table.equals(saved.table)
        True
    """
    run = RunFolder(Path(folder))
    manifest = run.read_manifest()
    warn_of_earlier_definitions(run, manifest)

    if is_finished(run, manifest):
        result = stored_result(run, manifest)
    elif unfinished:
        result = _from_checkpoints(run, manifest)
    else:
        result = stored_result(run, manifest)
        warn(
            "unfinished",
            f"{folder} has a table of {result.table['repetitions'][0]:,} repetitions; its extension to "
            f"{manifest['repetitions']:,} is unfinished.",
        )
    return dataclasses.replace(result, _logs=StudyLogs(described=manifest["study"], folder=run.path.resolve()))


def _from_checkpoints(run: RunFolder, manifest: Manifest) -> Result:
    """The result so far, over the settings that have saved any work."""
    study = manifest["study"]
    saved = []
    for setting, index in zip(study["settings"], simulated_as(study), strict=True):
        state = run.read_checkpoint(index)
        if state is None:
            continue
        if "truth" not in state.fixed:  # Format 1 did not save it.
            rebuilt = saved_study.rebuild(setting, run)
            state.fixed.update(checked_truth(rebuilt, rebuilt.sampler()).as_fixed())
        saved.append(_Saved(saved_study.restore_labels(setting), setting["environment"]["rounds"], state))

    if not saved:
        raise InputError(f"{run.path} has no saved work yet; `dcips resume {run.path}` runs it.")
    warn(
        "unfinished",
        f"{run.path} is unfinished: this is its work so far, on {len(saved)} of {len(study['settings'])} settings.",
    )

    options = saved_study.saved_options(manifest)
    if study["command"] == "compare":
        return _comparison_so_far(study, options, saved)
    return _sweep_so_far(study, options, saved)


def _comparison_so_far(study: Json, options: dict[str, Any], saved: list[_Saved]) -> Result:
    names = list(options["estimators"])
    measures = Measures(names=tuple(options.get("measures", ())))
    confidence = options.get("confidence", USUAL_CONFIDENCE)
    by_setting = [compare_tables(names, measures, confidence, each.state, each.rounds) for each in saved]

    labels = [each.labels for each in saved]
    table = tidy(labels, [each.table for each in by_setting])
    pairs = tidy(labels, [each.pairs for each in by_setting if each.pairs is not None])
    repetitions = None
    if all(each.state.kept for each in saved):
        repetitions = tidy(labels, [repetition_frame(names, each.state) for each in saved])
    return Result(table=table, study=study, pairs=pairs, repetitions=repetitions)


def _sweep_so_far(study: Json, options: dict[str, Any], saved: list[_Saved]) -> Result:
    axes = {name: parse_axis(name, values) for name, values in options["grid"].items()}
    measures = Measures(names=tuple(options.get("measures", ())))
    table = tidy([each.labels for each in saved], [sweep_tables(axes, measures, each.state).table for each in saved])
    if not all(each.state.kept for each in saved):
        return Result(table=table, study=study)

    estimates = kept_estimates(axes, [each.state for each in saved], is_hard_clip="estimator" not in study)
    return Result(table=table, study=study, estimates=estimates if len(study["settings"]) > 1 else estimates[0])
