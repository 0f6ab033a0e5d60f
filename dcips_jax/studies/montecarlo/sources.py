"""Where a setting's logs come from, in one problem or in many, and the true values that they are judged against."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple, Self

import jax

from dcips_jax.backend import pool
from dcips_jax.engine import saved_truth
from dcips_jax.environments import problems, streams
from dcips_jax.environments.own_programs import own_code
from dcips_jax.environments.streams import LOG_STREAM, Sampler
from dcips_jax.fingerprints import array_checksum, identify, joint_digest, traced_afresh
from dcips_jax.kernels import problems as problem_sums
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.kernels.job import Fixed
from dcips_jax.studies.montecarlo import samplers
from dcips_jax.studies.montecarlo.truth_checks import checked_integral, refuse_if_not_finite, seems_sound
from dcips_jax.studies.spec.settings import Setting
from dcips_jax.studies.spec.study import Study
from dcips_jax.theory.integral import rounds_of_study, truth
from dcips_jax.theory.pieces import Integral
from dcips_jax.theory.problems import ProblemIntegral, integrate_problem, pooled_tail

_CHECKED_PROBLEMS = 3  # Of a user's class. So many get each of the checks that are slow.


class Problem(NamedTuple):
    setting: Setting
    sampler: Sampler  # Of this problem alone, with no preparation.


class Truths(NamedTuple):
    fixed: Fixed  # The entries that hold the true values.
    integral: Integral  # For the rare rounds.


@dataclasses.dataclass(frozen=True)
class Source:
    setting: Setting
    sampler: Sampler  # Of the logs that the estimators see.
    problems: list[Problem]  # Empty unless the study has many.

    @classmethod
    def of(cls, study: Study, estimators: Collection[Estimator], setting: Setting) -> Self:
        source = cls.of_logs(study, setting, samplers.need_whole_logs(study, estimators))
        return dataclasses.replace(source, sampler=samplers.with_keys_for(estimators, source.sampler))

    @classmethod
    def of_logs(cls, study: Study, setting: Setting, whole: bool) -> Self:
        count = study.problem_count(setting)
        if count is None:
            return cls(setting, samplers.prepared(study, setting.sampler(study.seed, LOG_STREAM, whole)), problems=[])
        return cls.of_problems(study, setting, range(count), whole, LOG_STREAM)

    @classmethod
    def of_problems(cls, study: Study, setting: Setting, numbers: range, whole: bool, stream: int) -> Self:
        """Its logs take the problems of these numbers in turn."""
        drawn = _draw_problems(setting, numbers, study.seed, stream, whole)
        sampler = problems.joined([problem.sampler for problem in drawn])
        assert sampler.problems is not None
        if len(numbers) > 1 and not sampler.problems.differing:
            name = type(setting.environment).__name__
            text = f"all the problems of {name} are the same. Does draw_problem use its key, and the draws its result?"
            setting.adapter.warn_once(setting.environment, "same-problems", text)

        sampler = setting.adapter.in_stream(sampler, study.seed, stream)
        return cls(setting, samplers.prepared(study, sampler), problems=drawn)

    def truths(self, repetitions: int, integral: Integral | None = None) -> Truths:
        """The true values for a study of so many logs, once a user's own draws have been checked.

        `integral` is the setting's, if it has been found with those of its family.
        """
        if self.problems:
            return self._truths_of_problems()

        declared = self.setting.declared_values
        if integral is None:
            integral = checked_integral(self.setting, self.sampler, rounds_of_study(repetitions, self.sampler.rounds))
        fixed = truth(integral, self.sampler.flaws, declared).as_fixed()
        if integral.pieces is not None:
            fixed |= saved_truth.as_fixed(integral.pieces, is_declared=declared is not None)
        return Truths(fixed=fixed, integral=integral)

    def digest(self) -> str | None:
        """Of what its problems draw, and of the true values that they declare."""
        assert self.sampler.problems is not None
        arrays = jax.tree.leaves((self.sampler.problem, self.sampler.problems))
        declared = [problem.setting.declared_values for problem in self.problems]
        content = repr([*map(array_checksum, arrays), *identify(declared)])
        return joint_digest([content, *own_code(self.sampler).values()])

    def _truths_of_problems(self) -> Truths:
        """A user's first problem is checked as a lone one is, and so are some whose small samples look wrong."""
        first = self.problems[0]
        is_summed = False
        if first.sampler.simulator.has_own_draws():
            is_summed = checked_integral(first.setting, first.sampler, rounds=1).is_summed

        declared = [problem.setting.declared_values for problem in self.problems]

        def integrate(index: int) -> ProblemIntegral:
            problem = self.problems[index]
            found = integrate_problem(problem.sampler, index, declared[index] is not None, is_summed)
            refuse_if_not_finite(problem.setting, found.for_values.replicates)
            return found

        integrals = list(pool.map_on_threads(integrate, range(len(self.problems))))
        if first.sampler.simulator.has_own_draws():
            self._check_doubtful(integrals)

        values = []
        for problem, integral, own_values in zip(self.problems, integrals, declared, strict=True):
            values.append(truth(integral.for_values, problem.sampler.flaws, own_values))
        return Truths(fixed=problem_sums.as_fixed(values), integral=pooled_tail(integrals))

    def _check_doubtful(self, integrals: list[ProblemIntegral]) -> None:
        doubtful = []
        for problem, integral in zip(self.problems[1:], integrals[1:], strict=True):
            if not seems_sound(integral.for_values.replicates, problem.setting.declared_values):
                doubtful.append(problem)

        for problem in doubtful[:_CHECKED_PROBLEMS]:
            checked_integral(problem.setting, problem.sampler, rounds=1)


def first_problem(study: Study, setting: Setting) -> Setting:
    """The setting itself or, if it has many problems, the first. That has the shapes of them all."""
    if study.problem_count(setting) is None:
        return setting
    (problem,) = _draw_problems(setting, range(1), study.seed, LOG_STREAM, whole=False)
    return problem.setting


def _draw_problems(setting: Setting, numbers: range, seed: int, stream: int, whole: bool) -> list[Problem]:
    adapter = setting.adapter
    key = streams.stream_key(seed, stream)
    drawn: list[Problem] = []
    with traced_afresh(adapter.trace_id):
        for environment in problems.problems_of(adapter.copy_of(setting.environment), numbers, key):
            sampler = adapter.adapted(environment, whole, is_checked=len(drawn) < _CHECKED_PROBLEMS)
            if drawn:
                sampler = problems.with_program_of(drawn[0].sampler, sampler, len(numbers))
            labels = setting.labels | {"problem": numbers[len(drawn)]}
            drawn.append(Problem(Setting(labels=labels, environment=environment, adapter=adapter), sampler))
    return drawn
