"""Whether a run keeps every repetition's estimates."""

import os
from pathlib import Path

from dcips_jax.engine.folder import RunFolder
from dcips_jax.errors import InputError, warn
from dcips_jax.studies.montecarlo.plan import Plan


def keeps_estimates(plan: Plan, out: str | os.PathLike[str] | None) -> bool:
    """If the study does not say, a folder that has kept them goes on doing so, for as long as it can."""
    asked = plan.study.options.get("keep_estimates")
    if isinstance(asked, str | list | dict):
        raise InputError(f"keep_estimates is {asked!r}; give true or false.")
    if asked:
        plan.check_estimates_can_be_kept()
    if asked is not None or out is None:
        return bool(asked)

    folder = RunFolder(Path(out))
    if not folder.has_manifest() or not folder.read_manifest().get("keep_estimates"):
        return False

    try:
        plan.check_estimates_can_be_kept()
    except InputError as error:
        warn("no-longer-kept", f"{out} keeps no further estimates, and `load` will give none. {error.text}")
        return False
    return True
