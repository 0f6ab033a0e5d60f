"""The one driver of sweeps and comparisons: it makes a plan's jobs, has the engine run them, and joins the tables."""

import collections
import dataclasses
from collections.abc import Hashable, Iterator

from dcips_jax.backend import hardware, pool
from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.engine.folder import KeptEstimates
from dcips_jax.engine.runner import Execution, open_runner
from dcips_jax.environments import stacks
from dcips_jax.environments.streams import Sampler
from dcips_jax.kernels import planting
from dcips_jax.kernels.calls import Calls
from dcips_jax.kernels.job import Job, Kernel
from dcips_jax.studies.montecarlo import precision, reliability, run_record, samplers
from dcips_jax.studies.montecarlo.families import find_families
from dcips_jax.studies.montecarlo.keeping import keeps_estimates
from dcips_jax.studies.montecarlo.plan import Plan, SettingTables
from dcips_jax.studies.montecarlo.reliability_notice import UnreliableRows
from dcips_jax.studies.montecarlo.sources import Source
from dcips_jax.studies.montecarlo.study_logs import StudyLogs
from dcips_jax.studies.montecarlo.truth_checks import warn_of_rough_truth
from dcips_jax.studies.results.result import Result
from dcips_jax.studies.spec.settings import Setting
from dcips_jax.theory.rare_rounds import rare_rounds
from dcips_jax.theory.values import Truth


def run_plan(plan: Plan, execution: Execution) -> Result:
    study = plan.study
    record = run_record.record_of(plan, keeps_estimates(plan, execution.out))
    logs = StudyLogs.of(study, record.study, execution.out)
    if execution.out is not None:
        finished = run_record.finished_by_earlier_definitions(execution.out, plan, record)
        if finished is not None:
            return dataclasses.replace(finished, _logs=logs)

    jobs = Jobs(plan, record.keeps, on_cluster=execution.scheduler is not None)
    lengths = [environment.rounds for environment in study.environments]
    unreliable = UnreliableRows(has_problems=study.has_problems)
    tables: dict[int, SettingTables] = {}
    with_kept: dict[int, Checkpoint] = {}
    with open_runner(record, lengths, execution, jobs.of_setting) as runner:
        for batch in jobs.batches():
            runs = [runner.resume(index, job, record.repetitions) for index, job in batch.items()]
            if plan.length.precision is None:
                runner.advance(runs)
            else:
                precision.advance_in_stages(plan, plan.length.precision, runner, runs)

            for run in runs:
                found = plan.tabulate(run.state, run.job.rounds)
                values = Truth.from_fixed(run.state.fixed)
                warn_of_rough_truth(study.settings[run.setting], values, found.table["mse"].to_numpy())
                unreliable.add(found.table, found.jumps)
                tables[run.setting] = _compact(found, first=tables.get(0, found))
                if record.keeps:
                    with_kept[run.setting] = run.state._replace(sums={})

        in_order = [tables[index] for index in sorted(tables)]
        joined = {"table": study.tidy([each.table for each in in_order])}
        if pairs := [each.pairs for each in in_order if each.pairs is not None]:
            joined["pairs"] = study.tidy(pairs)
        kept = plan.join_kept([with_kept[index] for index in sorted(with_kept)]) if record.keeps else KeptEstimates()
        if runner.folder:
            runner.folder.finish(joined, kept)

    plan.announce(joined["table"], unreliable)
    return Result(table=joined["table"], study=record.study, pairs=joined.get("pairs"), **kept._asdict(), _logs=logs)


class Jobs:
    """A plan's jobs. Settings whose environments differ only in the values of their parameters run in batches."""

    def __init__(self, plan: Plan, keeps: bool = False, on_cluster: bool = False) -> None:
        self._plan = plan
        self._keeps = keeps
        self._on_cluster = on_cluster
        self._shapes = list(pool.map_on_threads(self._shape_of, plan.study.settings))

        self._by_shape = collections.defaultdict(list)
        for index, shape in enumerate(self._shapes):
            self._by_shape[shape].append(index)
        self._in_order = [index for indices in self._by_shape.values() for index in indices]
        self._calls = {shape: Calls(is_staged=plan.length.precision is not None) for shape in self._by_shape}
        self._families = find_families(plan, self._in_order)

    def batches(self) -> Iterator[dict[int, Job]]:
        """Prepare the settings, a few ahead on other threads, and yield by index those that run in one call."""
        batch = {}
        for index, job in zip(self._in_order, pool.map_on_threads(self.of_setting, self._in_order), strict=True):
            batch[index] = job
            if len(batch) == job.slots or index == self._of_same_shape(index)[-1]:
                yield batch
                batch = {}

    def of_setting(self, index: int) -> Job:
        """The job of one setting, with its true values and all else that is fixed before its repetitions."""
        plan = self._plan
        setting = plan.study.settings[index]
        source = Source.of(plan.study, plan.estimators, setting)
        sampler = source.sampler
        if index == 0 and plan.study.preparation is not None:
            plan.study.preparation.warn_of_stale_weights(sampler)
        kernel = plan.kernel(sampler, is_first=index == 0)
        job = Job(
            kernel=kernel,
            samplers=[sampler],
            fixed=[{}],
            slots=self._count_slots(kernel, sampler, settings=len(self._of_same_shape(index))),
            keeps=self._keeps,
            calls=self._calls[self._shapes[index]],
        )

        # On a CPU that runs the study too, the pilot shares the study's compiled code.
        shares_code = hardware.on_cpu() and not self._on_cluster
        pilot = dataclasses.replace(job, slots=job.slots if shares_code else 1, calls=Calls())
        family = self._families.get(index)

        # The true value and the kernel each compile for seconds, so they do it side by side.
        truths, pilot_rows = pool.side_by_side(
            lambda: source.truths(plan.length.repetitions, family.integral(index) if family else None),
            lambda: pilot.first_rows(kernel.pilot_logs),
        )
        fixed = kernel.fixed(pilot_rows, truths.fixed)

        if plan.length.repetitions >= reliability.FEWEST_LOGS:
            rare = rare_rounds(sampler, truths.integral)
            with planting.warning_on_failure():
                fixed |= reliability.as_fixed(rare.rates, pilot.jumps(rare, fixed))
        return dataclasses.replace(job, fixed=[fixed])

    def _count_slots(self, kernel: Kernel, sampler: Sampler, settings: int) -> int:
        """A cluster's batches are as large as an accelerator takes. A worker divides one that is too large for it."""
        form = hardware.Form(is_cpu=False, budget=hardware.ACCELERATOR_BUDGET) if self._on_cluster else hardware.form()
        with hardware.in_form(form):
            return stacks.count_slots(sampler, settings, kernel.bytes_per_slot)

    def _shape_of(self, setting: Setting) -> Hashable:
        """Logs of one form are prepared by one program too. A setting of many problems runs alone."""
        if self._plan.study.problem_count(setting) is not None:
            return id(setting)
        return setting.sampler(whole=samplers.need_whole_logs(self._plan.study, self._plan.estimators)).form()

    def _of_same_shape(self, index: int) -> list[int]:
        return self._by_shape[self._shapes[index]]


def _compact(tables: SettingTables, first: SettingTables) -> SettingTables:
    """Save memory: drop the jumps, and share each column that is the same in the first setting, as a grid's is."""
    table = tables.table
    alike = [column for column in first.table if column.equals(table[column.name], check_dtypes=True)]
    return tables._replace(table=table.with_columns(alike), jumps=None)
