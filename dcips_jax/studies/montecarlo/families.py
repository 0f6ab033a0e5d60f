"""A study's built-in settings, grouped into the families whose true values are integrated at once."""

import collections
import threading
from collections.abc import Sequence

from dcips_jax.environments.built_in import is_built_in
from dcips_jax.environments.stacks import MOST_SLOTS
from dcips_jax.fingerprints import pin_by_form
from dcips_jax.studies.montecarlo.plan import Plan
from dcips_jax.studies.montecarlo.truth_checks import refuse_if_not_finite
from dcips_jax.theory.families import Member, integrate_family
from dcips_jax.theory.integral import rounds_of_study
from dcips_jax.theory.pieces import Integral

# So many settings of one form take the largest samples in less time than a family's program compiles. Their true values
# are then the same at any number of repetitions, and are those of `true_values`.
_FEW_SETTINGS = 4


class Family:
    """Settings, known by their indices, which may differ in their parameters, their flaws and the length of a log."""

    def __init__(self, plan: Plan, indices: Sequence[int]) -> None:
        self._plan = plan
        self._indices = indices
        self._integrals: dict[int, Integral] = {}
        self._lock = threading.Lock()

    def integral(self, index: int) -> Integral:
        """The first thread to ask for one finds them all."""
        with self._lock:
            if index not in self._integrals:
                integrals = integrate_family([self._member(each) for each in self._indices])
                self._integrals = dict(zip(self._indices, integrals, strict=True))
            integral = self._integrals.pop(index)

        refuse_if_not_finite(self._plan.study.settings[index], integral.replicates)
        return integral

    def _member(self, index: int) -> Member:
        setting = self._plan.study.settings[index]
        return Member(
            simulator=setting.sampler().simulator,
            rounds=rounds_of_study(self._plan.length.repetitions, setting.environment.rounds),
            is_declared=setting.declared_values is not None,
        )


def find_families(plan: Plan, in_order: Sequence[int]) -> dict[int, Family]:
    """Each setting's family. A class of the user's own has none, nor has a setting of many problems or of few alike."""
    by_form = collections.defaultdict(list)
    for index in in_order:
        setting = plan.study.settings[index]
        if is_built_in(setting.environment) and plan.study.problem_count(setting) is None:
            by_form[pin_by_form(setting.sampler().simulator).key].append(index)

    families: dict[int, Family] = {}
    for alike in by_form.values():
        if len(alike) <= _FEW_SETTINGS:
            continue
        for start in range(0, len(alike), MOST_SLOTS):
            indices = alike[start : start + MOST_SLOTS]
            families |= dict.fromkeys(indices, Family(plan, indices))
    return families
