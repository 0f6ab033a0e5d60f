"""A run folder back to a result."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from dcips_jax.engine.folder import RunFolder, changed_definitions, is_finished
from dcips_jax.errors import InputError
from dcips_jax.estimators import catalog
from dcips_jax.grids import parse_axis
from dcips_jax.studies import description
from dcips_jax.studies.compare_tables import setting_tables
from dcips_jax.studies.measures import Measures
from dcips_jax.studies.results import Result
from dcips_jax.studies.study import tidy
from dcips_jax.studies.sweep import setting_table
from dcips_jax.theory.values import truth

_logger = logging.getLogger(__name__)


def load(folder: str | os.PathLike[str], *, unfinished: bool = False) -> Result:
    """The result that `sweep` or `compare` saved with `out=folder`. Nothing is simulated.

    With `unfinished=True`, a run that is not complete gives a table of the work that it has saved so far.
    """
    run = RunFolder(Path(folder))
    manifest = run.read_manifest()
    study = manifest["study"]
    options = description.saved_options(manifest)
    saved = [options.get("estimator"), *options.get("estimators", {}).values()]
    if changed := changed_definitions(manifest, catalog.revisions(saved, study.get("lift", False))):
        _logger.warning(
            f"Warning: {folder} has results of an earlier definition of {' and '.join(changed)}. For today's, run "
            f"it into a new folder: dcips {study['command']} {folder} --out NEW"
        )
    finished = is_finished(run, manifest)
    if unfinished and not finished:
        return _from_checkpoints(run, study)
    table = run.read_table("table")
    if not finished:
        _logger.warning(
            f"{folder} has a table of {table['repetitions'][0]:,} repetitions; its extension to "
            f"{manifest['repetitions']:,} is unfinished."
        )
    return Result(table, study, pairs=run.read_table("pairs") if study["command"] == "compare" else None)


def _from_checkpoints(run: RunFolder, study: dict[str, Any]) -> Result:
    labels, tables, pairs = [], [], []
    for index, setting in enumerate(study["settings"]):
        if (state := run.read_checkpoint(index)) is None:
            continue
        if "truth" not in state.fixed:  # Format 1 did not save it.
            state.fixed["truth"] = np.array(truth(description.rebuild(setting, run).environment))
        labels.append(description.restore_labels(setting))
        if study["command"] == "compare":
            table, paired = setting_tables(
                [name for name, _ in study["estimators"]], state, setting["environment"]["rounds"]
            )
            pairs.append(paired)
        else:
            grid = study["grid"] if "grid" in study else {"upper": study["upper"], "lower": study["lower"]}
            axes = {name: parse_axis(name, values) for name, values in grid.items()}
            table = setting_table(axes, Measures(tuple(study.get("measures", ()))), state)
        tables.append(table)
    if not tables:
        raise InputError(f"{run.path} has no saved work yet; `dcips resume {run.path}` runs it.")
    _logger.warning(
        f"{run.path} is unfinished: this is its work so far, on {len(tables)} of {len(study['settings'])} settings."
    )
    return Result(tidy(labels, tables), study, pairs=tidy(labels, pairs) if pairs else None)
