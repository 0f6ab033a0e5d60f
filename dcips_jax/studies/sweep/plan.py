"""A sweep's `Plan`."""

import dataclasses
import math
from typing import Self

import polars as pl

from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.engine.folder import KeptEstimates
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError, warn
from dcips_jax.fingerprints import Json
from dcips_jax.kernels import moments
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.kernels.grid import Axes
from dcips_jax.kernels.measures import Measures, parse_measures
from dcips_jax.kernels.problems import MOST_GROUPS
from dcips_jax.kernels.sweep.cells import Cells, ClipCells, function_cells
from dcips_jax.kernels.sweep.kernel import SweepKernel
from dcips_jax.studies.montecarlo import revisions, samplers
from dcips_jax.studies.montecarlo.estimator_checks import check_own_estimator
from dcips_jax.studies.montecarlo.plan import Length, Plan, SettingTables
from dcips_jax.studies.montecarlo.reliability_notice import UnreliableRows
from dcips_jax.studies.spec.axes import parse_axes
from dcips_jax.studies.spec.estimators import resolve_estimator
from dcips_jax.studies.spec.saved_study import own_digest_name
from dcips_jax.studies.spec.study import OPTIONS_OF_LOGS, Study
from dcips_jax.studies.sweep.tables import kept_estimates, sweep_tables

MAX_KEPT_ESTIMATES = 2**27
MAX_GROUP_CELLS = 2**22  # Groups of problems x cells.
_USED_OPTIONS = ("estimator", "grid", "measures", "precision", "keep_estimates", *OPTIONS_OF_LOGS)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SweepPlan(Plan):
    command = "sweep"

    axes: Axes
    measures: Measures

    @classmethod
    def of(cls, study: Study) -> Self:
        estimator = resolve_estimator(study.options.get("estimator", Estimator.built_in("dcips")))
        axes = parse_axes(estimator, study.grid)
        measures = Measures(parse_measures(study.options.get("measures")))
        plan = cls(study=study, estimators=[estimator], axes=axes, measures=measures, length=Length.of(study))
        plan._check_table()
        study.warn_of_unused("sweep", _USED_OPTIONS, uses_model=estimator.may_use_model)
        return plan

    @property
    def estimator(self) -> Estimator:
        return self.estimators[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def cell_count(self) -> int:
        return math.prod(self.shape)

    def kernel(self, sampler: Sampler, is_first: bool) -> SweepKernel:
        samplers.check_sampler(self.estimators, sampler, held_at_once=not self.estimator.is_plain_dcips)

        cells: Cells
        if self.estimator.is_plain_dcips:
            cells = ClipCells(upper=self.axes["upper"], lower=self.axes["lower"])
            held_numbers = 1 if sampler.preparation is None else samplers.held_numbers([], sampler)
        else:
            cells = function_cells(self.estimator, self.axes, sampler, self.study.call_id)
            held_numbers = samplers.held_numbers([cells.row], sampler)
            if is_first:
                check_own_estimator(self.estimator, cells.in_middle_cell, sampler)

        return SweepKernel(
            cells=cells,
            measures=self.measures,
            rounds=sampler.rounds,
            cell_count=self.cell_count,
            held_numbers=held_numbers,
            has_problems=sampler.problems is not None,
        )

    def tabulate(self, state: Checkpoint, rounds: int) -> SettingTables:
        return sweep_tables(self.axes, self.measures, state)

    def announce(self, table: pl.DataFrame, unreliable: UnreliableRows) -> None:
        failed = table.height - table["mse"].is_finite().sum()
        if failed:
            warn("not-finite", f"the estimator gave NaN or inf on some logs, in {failed:,} of the cells.")
        has_population = self.study.has_population and self.estimator.name in ("ips", "cips", "dcips")
        unreliable.announce(self.length.cap, has_population)

    def saved_options(self) -> dict[str, Json]:
        grid = {name: values.tolist() for name, values in self.axes.items()}
        options: dict[str, Json]
        if self.estimator.is_plain_dcips:
            options = grid
        else:
            options = {"estimator": self.estimator.saved_as, "grid": grid, "parameters": list(grid)}
        if self.measures.names:
            options["measures"] = self.measures.names
        return options

    def definitions(self) -> dict[str, int]:
        if self.estimator.is_plain_dcips:
            return {}  # With both constants given, dcIPS has never changed.
        return revisions.definitions([self.estimator.name])

    def digests(self, sampler: Sampler) -> list[tuple[str, str | None]]:
        if self.estimator.is_plain_dcips or not self.estimator.has_function:
            return []
        pinned = function_cells(self.estimator, self.axes, sampler).estimator
        return [(self.estimator.name or own_digest_name(None), pinned.digest)]

    def check_estimates_can_be_kept(self) -> None:
        if self.length.precision:
            raise InputError("keep_estimates needs a known number of repetitions; give repetitions, not precision.")
        kept = len(self.study.listing) * self.length.repetitions * self.cell_count
        if kept > MAX_KEPT_ESTIMATES:
            raise InputError(
                f"keep_estimates would hold {kept:,} numbers and the limit is {MAX_KEPT_ESTIMATES:,}; use fewer "
                "repetitions or a smaller grid."
            )

    def join_kept(self, states: list[Checkpoint]) -> KeptEstimates:
        listed = [states[each.setting] for each in self.study.listing]
        estimates = kept_estimates(self.axes, listed, is_hard_clip=self.estimator.is_plain_dcips)
        return KeptEstimates(estimates=estimates if len(listed) > 1 else estimates[0])

    def _check_table(self) -> None:
        self.study.check_table_size(self.cell_count)
        self.measures.check_size(self.cell_count)

        groups = min(self.study.most_problems, MOST_GROUPS)
        if groups * self.cell_count > MAX_GROUP_CELLS:
            raise InputError(
                f"With so many problems, a grid may have {MAX_GROUP_CELLS // groups:,} cells, and this one has "
                f"{self.cell_count:,}; use a smaller grid."
            )

        taken = {*moments.COLUMNS, *self.measures.names}
        for setting in self.study.settings:
            taken.update(setting.labels)
        for name in self.axes:
            if name in taken:
                raise InputError(f"The table already has a column called {name}; rename that parameter.")
