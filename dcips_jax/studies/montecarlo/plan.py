"""A plan: all that the driver needs to know of one kind of Monte Carlo study."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self

import polars as pl

from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.engine.folder import KeptEstimates
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import check_number
from dcips_jax.fingerprints import Json
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.kernels.job import Kernel
from dcips_jax.studies.montecarlo.reliability import Jumps
from dcips_jax.studies.montecarlo.reliability_notice import UnreliableRows
from dcips_jax.studies.spec.study import Study

PRECISION_CAP = 10**7  # The most repetitions that a precision runs, unless `repetitions` says otherwise.
_LOGS_PER_PROBLEM = 100  # The cap with `problems`. More logs of the same problems hardly lower an error.
_FINEST_PRECISION = 1e-5
_COARSEST_PRECISION = 0.5


class Length(NamedTuple):
    """How long each setting runs."""

    repetitions: int  # With a precision, the most to run.
    precision: float | None

    @classmethod
    def of(cls, study: Study) -> Self:
        precision = study.options.get("precision")
        if precision is None:
            return cls(repetitions=study.repetitions(), precision=None)

        precision = check_number("precision", precision, _FINEST_PRECISION, _COARSEST_PRECISION)
        cap = min(_LOGS_PER_PROBLEM * study.most_problems, PRECISION_CAP) if study.has_problems else PRECISION_CAP
        return cls(repetitions=study.repetitions(cap), precision=precision)

    @property
    def cap(self) -> int | None:
        return None if self.precision is None else self.repetitions


class SettingTables(NamedTuple):
    """What one setting's sums give."""

    table: pl.DataFrame
    jumps: Jumps | None  # Those behind its column `reliable`.
    pairs: pl.DataFrame | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan(abc.ABC):
    """A study, with the options of a sweep or of a comparison read and checked."""

    command: ClassVar[str]

    study: Study
    estimators: list[Estimator]
    length: Length

    @abc.abstractmethod
    def kernel(self, sampler: Sampler, is_first: bool) -> Kernel:
        """The kernel for a setting's logs. A check that is needed only once is made if it `is_first` in the study."""

    @abc.abstractmethod
    def tabulate(self, state: Checkpoint, rounds: int) -> SettingTables:
        """Turn the sums of one setting, whose logs have so many rounds, into its tables."""

    @abc.abstractmethod
    def announce(self, table: pl.DataFrame, unreliable: UnreliableRows) -> None:
        """Give the notices about the whole table."""

    @abc.abstractmethod
    def check_estimates_can_be_kept(self) -> None:
        """Refuse, before anything runs, to keep too many."""

    @abc.abstractmethod
    def join_kept(self, states: list[Checkpoint]) -> KeptEstimates:
        """What has been kept in each setting's checkpoint, as a result holds it."""

    # A run folder knows its study again by these three.

    @abc.abstractmethod
    def saved_options(self) -> dict[str, Json]:
        """The options that fix the value of a repetition."""

    @abc.abstractmethod
    def definitions(self) -> dict[str, int]:
        """The revision of each of the package's own definitions that it sums."""

    @abc.abstractmethod
    def digests(self, sampler: Sampler) -> list[tuple[str, str | None]]:
        """For each estimator that runs as a function of whole arrays, a name and its digest on these logs."""
