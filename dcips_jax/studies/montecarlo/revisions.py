"""The revisions of the definitions that a run sums, and what becomes of a folder that holds earlier ones."""

from collections.abc import Iterable

from dcips_jax.decision import lift
from dcips_jax.engine.folder import RunFolder, changed_definitions
from dcips_jax.engine.manifest import Manifest
from dcips_jax.errors import warn
from dcips_jax.estimators import catalog
from dcips_jax.studies.spec import saved_study

_CLUSTER_INTERVALS = "the intervals of clusters"
_CLUSTER_INTERVALS_REVISION = 2
_REVISED_ESTIMATORS = [name for name, estimator in catalog.ESTIMATORS.items() if estimator.revision > 1]

#: All that has ever been revised. A folder of an earlier revision goes on once its repetitions are computed again.
RECOMPUTABLE = ("lift", _CLUSTER_INTERVALS, *_REVISED_ESTIMATORS)


def definitions(names: Iterable[str | None], with_lift: bool = False, with_clusters: bool = False) -> dict[str, int]:
    """Today's revision of each built-in estimator, and of the lift and the intervals of clusters if they are used."""
    revisions = {name: catalog.ESTIMATORS[name].revision for name in names if name in catalog.ESTIMATORS}
    if with_lift:
        revisions["lift"] = lift.REVISION
    if with_clusters:
        revisions[_CLUSTER_INTERVALS] = _CLUSTER_INTERVALS_REVISION
    return revisions


def earlier_definitions(manifest: Manifest) -> list[str]:
    """The definitions that have changed since a folder summed them."""
    options = saved_study.saved_options(manifest)
    estimators = [options.get("estimator"), *options.get("estimators", {}).values()]
    # A self-tuning estimator, which has a grid, is known by its digest.
    names = [each["name"] for each in estimators if isinstance(each, dict) and "grid" not in each]

    has_clusters = any(map(saved_study.has_clusters, manifest["study"]["settings"]))
    with_clusters = has_clusters and "estimators" in options
    return changed_definitions(manifest, definitions(names, options.get("lift", False), with_clusters))


def warn_of_earlier_definitions(run: RunFolder, manifest: Manifest) -> None:
    changed = earlier_definitions(manifest)
    if changed:
        warn(
            "earlier-definition",
            f"{run.path} has results of an earlier definition of {' and '.join(changed)}. For today's, run it into a "
            f"new folder: dcips {manifest['study']['command']} {run.path} --out NEW",
        )
