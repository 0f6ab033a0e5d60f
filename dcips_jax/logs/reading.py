"""Read a file or a frame into checked rewards and weights. No row is dropped in silence."""

import dataclasses
from collections.abc import Callable

from dcips_jax.errors import InputError, Notice
from dcips_jax.logs.checks.action_counts import ActionTally
from dcips_jax.logs.checks.policy_differences import Differences
from dcips_jax.logs.checks.treatment import TreatmentTally
from dcips_jax.logs.chunk_reader import ChunkReader
from dcips_jax.logs.layout.layout import find_layout
from dcips_jax.logs.lists import ListCollector, Lists
from dcips_jax.logs.schema.options import ReadOptions
from dcips_jax.logs.schema.roles import Role
from dcips_jax.logs.storage.codes import Codes
from dcips_jax.logs.storage.periods import Periods, add_periods
from dcips_jax.logs.storage.spool import Spool


@dataclasses.dataclass(frozen=True, kw_only=True)
class CheckedLog:
    """A log that has been read and checked, and what was learnt on the way."""

    spool: Spool  # It has a reward for each metric, a weight for each target, and the arrays of other roles.
    rows: int
    metrics: list[str]
    targets: list[str]
    roles: dict[str, str | list[str]]  # The column or columns of each named role that is in use.
    lists: Lists | None
    cluster_codes: Codes | None  # If the log has a cluster column.
    segments: list[str]  # Their names, in the order of their codes.
    periods: Periods | None  # If the log has a time column.
    actions: ActionTally | None  # None where the actions cannot be checked against the propensities.
    has_full_support: list[bool]  # By target: whether the log proves that it has every action that the target takes.
    summarised_metrics: list[str]  # Those whose rewards look like totals or averages of their rows' rounds.
    treatment: TreatmentTally
    differences: Differences
    notices: list[Notice]

    @property
    def clusters(self) -> int | None:
        """How many there are, if the log has a cluster column."""
        return None if self.cluster_codes is None else self.cluster_codes.count

    @property
    def has_model(self) -> bool:
        """Whether it has a reward model's columns. A constant model has none."""
        return Role.PREDICTED in self.roles

    @property
    def structure(self) -> str:
        """The structure of the log's lists, or "bandit" if it has none."""
        return self.lists.structure if self.lists else "bandit"

    def contradiction(self, rounds_per_cluster: float) -> Notice | None:
        """A notice, if the logged actions contradict their propensities.

        `rounds_per_cluster` is the most by which dependence between rows may raise the variance of a sum over them.
        Users who keep their action raise it by the number of rounds in a typical cluster, so callers give that.
        """
        if self.actions is None:
            return None
        return self.treatment.contradiction(rounds_per_cluster) or self.actions.contradiction(rounds_per_cluster)


def read_log(log: object, options: ReadOptions, progress: Callable[[int], None] | None = None) -> CheckedLog:
    """Read and check a whole log. `progress` is called after each chunk with the number of rows read so far."""
    layout = find_layout(log, options)
    reader = ChunkReader(layout, options)
    collector = ListCollector(layout, options) if Role.LIST in layout.roles else None
    spool = Spool()

    for chunk in layout.source.read(layout.columns()):
        checked = reader.read(chunk)
        if checked is not None:
            if collector is None:
                spool.append(checked.arrays)
            else:
                collector.add(checked)
        if progress is not None:
            progress(reader.rows)

    if reader.rows == 0:
        reasons = [notice.text for notice in reader.event_notices()]
        raise InputError(" ".join([f"{layout.source.name} has no round to evaluate.", *reasons]))

    lists = None
    if collector is not None:
        lists, arrays = collector.finish()
        spool.append(arrays)
    spool.flush()
    periods = None if reader.times is None else add_periods(spool, reader.times)

    return CheckedLog(
        spool=spool,
        rows=reader.rows,
        metrics=layout.metrics,
        targets=[target.label for target in layout.targets],
        roles=layout.reported_roles(),
        lists=lists,
        cluster_codes=reader.codes.get(Role.CLUSTER),
        segments=reader.codes[Role.SEGMENT].names() if Role.SEGMENT in reader.codes else [],
        periods=periods,
        actions=reader.actions if options.has_action_probabilities else None,
        has_full_support=[reader.support.has_full_support(target) for target in range(len(layout.targets))],
        summarised_metrics=reader.misreadings.summarised_rewards.metrics,
        treatment=reader.treatment,
        differences=reader.differences,
        notices=[*layout.source.notices, *layout.notices, *reader.notices()],
    )
