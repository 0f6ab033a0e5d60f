"""Read a run folder as a result."""

import os
from pathlib import Path

from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.engine.folder import RunFolder, is_finished
from dcips_jax.engine.manifest import simulated_as
from dcips_jax.errors import InputError, warn
from dcips_jax.fingerprints import Json
from dcips_jax.grids import parse_axis
from dcips_jax.inference.student import USUAL_CONFIDENCE
from dcips_jax.kernels.measures import Measures
from dcips_jax.studies.compare.tables import compare_tables
from dcips_jax.studies.montecarlo.plan import SettingTables
from dcips_jax.studies.montecarlo.revisions import warn_of_earlier_definitions
from dcips_jax.studies.montecarlo.run_record import stored_result
from dcips_jax.studies.montecarlo.truth_checks import checked_truth
from dcips_jax.studies.results.result import Result
from dcips_jax.studies.spec import saved_study
from dcips_jax.studies.spec.study import tidy
from dcips_jax.studies.sweep.tables import sweep_tables


def load(folder: str | os.PathLike[str], *, unfinished: bool = False) -> Result:
    """Read the result that `sweep` or `compare` saved with `out=folder`. Nothing is simulated.

    Args:
        folder: The run folder.
        unfinished: If the run is not complete, give a table of the work that it has saved so far.

    Returns:
        The result, with its `table` and `study`, and the `pairs` of a comparison.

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

    finished = is_finished(run, manifest)
    if unfinished and not finished:
        return _from_checkpoints(run, manifest)

    result = stored_result(run, manifest)
    if not finished:
        warn(
            "unfinished",
            f"{folder} has a table of {result.table['repetitions'][0]:,} repetitions; its extension to "
            f"{manifest['repetitions']:,} is unfinished.",
        )
    return result


def _from_checkpoints(run: RunFolder, manifest: Json) -> Result:
    """The result so far, over the settings that have saved any work."""
    study = manifest["study"]
    labels = []
    by_setting = []
    for setting, index in zip(study["settings"], simulated_as(study), strict=True):
        state = run.read_checkpoint(index)
        if state is None:
            continue
        if "truth" not in state.fixed:  # Format 1 did not save it.
            rebuilt = saved_study.rebuild(setting, run)
            state.fixed.update(checked_truth(rebuilt, rebuilt.sampler()).as_fixed())

        labels.append(saved_study.restore_labels(setting))
        by_setting.append(_tabulate(manifest, state, setting["environment"]["rounds"]))

    tables = [each.table for each in by_setting]
    pairs = [each.pairs for each in by_setting if each.pairs is not None]
    if not tables:
        raise InputError(f"{run.path} has no saved work yet; `dcips resume {run.path}` runs it.")
    warn(
        "unfinished",
        f"{run.path} is unfinished: this is its work so far, on {len(tables)} of {len(study['settings'])} settings.",
    )
    return Result(table=tidy(labels, tables), study=study, pairs=tidy(labels, pairs) if pairs else None)


def _tabulate(manifest: Json, state: Checkpoint, rounds: int) -> SettingTables:
    options = saved_study.saved_options(manifest)
    measures = Measures(names=tuple(options.get("measures", ())))
    if manifest["study"]["command"] == "compare":
        confidence = options.get("confidence", USUAL_CONFIDENCE)
        return compare_tables(list(options["estimators"]), measures, confidence, state, rounds)

    axes = {name: parse_axis(name, values) for name, values in options["grid"].items()}
    return sweep_tables(axes, measures, state)
