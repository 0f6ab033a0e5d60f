"""A comparison's `Plan`."""

import dataclasses
from statistics import NormalDist
from typing import Self

import numpy as np
import polars as pl

from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.engine.folder import KeptEstimates
from dcips_jax.environments import Ranking, Slate
from dcips_jax.environments.built_in import is_built_in
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError, check_integer, check_number, inform, warn
from dcips_jax.estimators import catalog
from dcips_jax.estimators.definition import Shown
from dcips_jax.fingerprints import Json
from dcips_jax.inference.student import CONFIDENCES, USUAL_CONFIDENCE, Z_95
from dcips_jax.kernels import log_forms, loops
from dcips_jax.kernels.compare import log_buffer
from dcips_jax.kernels.compare.kernel import CompareKernel, pin_function
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.kernels.measures import Measures, parse_measures
from dcips_jax.studies.compare.repetitions import check_frame, repetition_frame
from dcips_jax.studies.compare.tables import compare_tables
from dcips_jax.studies.montecarlo import revisions, samplers
from dcips_jax.studies.montecarlo.estimator_checks import check_own_estimator, gives_interval
from dcips_jax.studies.montecarlo.plan import Length, Plan, SettingTables
from dcips_jax.studies.montecarlo.reliability_notice import UnreliableRows
from dcips_jax.studies.montecarlo.sources import first_problem
from dcips_jax.studies.results.marks import notes_on_ips
from dcips_jax.studies.results.varied import without_repeats
from dcips_jax.studies.spec.estimators import resolve_estimators
from dcips_jax.studies.spec.saved_study import own_digest_name
from dcips_jax.studies.spec.settings import Setting
from dcips_jax.studies.spec.study import OPTIONS_OF_LOGS, Study

MAX_ROUNDS = 10**7  # An estimator sees a whole log at once.
_LONG_ROUNDS = 10**5  # A longer log may not fit in memory, so its size is checked before any setting runs.
_USED_OPTIONS = ("precision", "estimators", "lift", "measures", "confidence", "keep_estimates", *OPTIONS_OF_LOGS)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ComparePlan(Plan):
    """Its first estimator is IPS."""

    command = "compare"

    with_lift: bool
    measures: Measures
    confidence: float

    @classmethod
    def of(cls, study: Study) -> Self:
        study = study.with_scenario_names()
        given = study.options.get("estimators")
        if given is None:
            given = _default_estimators(study)
        estimators = _with_reference(resolve_estimators(given))

        with_lift = study.options.get("lift", False)
        if not isinstance(with_lift, bool):
            raise InputError(f"lift is {with_lift!r}; give true or false.")

        uses_model = with_lift or any(estimator.may_use_model for estimator in estimators)
        study.warn_of_unused("compare", _USED_OPTIONS, uses_model)

        for setting in study.settings:
            rounds = check_integer("rounds, for a comparison,", setting.environment.rounds, 2, MAX_ROUNDS)
            if rounds > _LONG_ROUNDS:
                loops.check_size(first_problem(study, setting).sampler(), whole=True)

        return cls(
            study=study,
            estimators=estimators,
            with_lift=with_lift,
            measures=Measures(parse_measures(study.options.get("measures"))),
            confidence=check_number("confidence", study.options.get("confidence", USUAL_CONFIDENCE), *CONFIDENCES),
            length=Length.of(study),
        )

    def kernel(self, sampler: Sampler, is_first: bool) -> CompareKernel:
        samplers.check_sampler(self.estimators, sampler)
        held_numbers = samplers.held_numbers([each.in_full_precision({}) for each in self._functions], sampler)
        functions = tuple(pin_function(each, sampler, self.study.call_id) for each in self._functions)

        with_interval = []
        for estimator in self.estimators:
            on_log = estimator.in_full_precision({})
            with_interval.append(estimator.is_made_of_means or gives_interval(on_log, sampler))
            if is_first:
                check_own_estimator(estimator, on_log, sampler)
            if is_first and estimator.is_own and with_interval[-1] and self.confidence != USUAL_CONFIDENCE:
                inform("own-interval", f"confidence does not reach {estimator.label}, which makes its own interval.")

        positions = sampler.shape().weights.shape[1]
        return CompareKernel(
            estimators=self.estimators,
            functions=functions,
            with_interval=np.array(with_interval),
            details=[each.detail_names(log_forms.blank_log(sampler)) for each in self._functions],
            with_lift=self.with_lift,
            measures=self.measures,
            z=self._z,
            rounds=sampler.rounds,
            positions=positions,
            held_numbers=held_numbers,
            fits_buffer=log_buffer.fits(sampler, positions),
        )

    def tabulate(self, state: Checkpoint, rounds: int) -> SettingTables:
        return compare_tables(self._labels, self.measures, self.confidence, state, rounds)

    def announce(self, table: pl.DataFrame, unreliable: UnreliableRows) -> None:
        failed_rows = table.filter(pl.col("failures") > 0)
        failed = ", ".join(failed_rows["estimator"].unique(maintain_order=True))
        if failed:
            warn("not-finite", f"{failed} gave NaN or inf on some logs, or an interval of NaN; see `failures`.")
        if any(table[name].has_nulls() for name in self.measures.column_names):
            warn("not-summed", "The run began without `measures`, so they are null; keep_estimates computes them.")
        if self.study.preparation is not None:
            inform("fitted-as-given", "An interval takes any model that `prepare` fitted as given.")
        unreliable.announce(self.length.cap, self.study.has_population, notes_on_ips(without_repeats(table)))

    def check_estimates_can_be_kept(self) -> None:
        study = self.study
        details = set()
        if own := [estimator for estimator in self.estimators if estimator.is_own]:
            sampler = samplers.sampler_for(study, self.estimators, first_problem(study, study.settings[0]))
            details = {name for each in own for name in each.detail_names(log_forms.blank_log(sampler))}

        rows = len(study.listing) * self.length.repetitions * len(self.estimators)
        check_frame(rows, details, labels={name for each in study.listing for name in each.labels})

    def join_kept(self, states: list[Checkpoint]) -> KeptEstimates:
        return KeptEstimates(repetitions=self.study.tidy([repetition_frame(self._labels, state) for state in states]))

    def saved_options(self) -> dict[str, Json]:
        options: dict[str, Json] = {"estimators": [[each.label, each.saved_as] for each in self.estimators]}
        if self.with_lift:
            options["lift"] = True
        if self.measures.names:
            options["measures"] = self.measures.names
        if self.confidence != USUAL_CONFIDENCE:
            options["confidence"] = self.confidence
        return options

    def definitions(self) -> dict[str, int]:
        names = [estimator.name for estimator in self.estimators]
        return revisions.definitions(names, self.with_lift, with_clusters=not self.study.has_independent_rounds)

    def digests(self, sampler: Sampler) -> list[tuple[str, str | None]]:
        digests = []
        for each in self._functions:
            name = each.name or own_digest_name(each.label)
            digests.append((name, pin_function(each, sampler).digest))
            digests += [(name, repr(detail)) for detail in each.detail_names(log_forms.blank_log(sampler))]
        return digests

    @property
    def _labels(self) -> list[str]:
        return [estimator.label for estimator in self.estimators]

    @property
    def _z(self) -> float:
        if self.confidence == USUAL_CONFIDENCE:
            return Z_95
        return NormalDist().inv_cdf((1 + self.confidence) / 2)

    @property
    def _functions(self) -> list[Estimator]:
        return [estimator for estimator in self.estimators if not estimator.is_made_of_means]


def _default_estimators(study: Study) -> list[Estimator]:
    """The estimators that suit every setting."""
    environments = study.environments
    also_shown = []
    if all(isinstance(environment, Ranking) for environment in environments):
        also_shown.append(Shown.FOR_RANKINGS)
    if all(isinstance(environment, Slate) for environment in environments):
        also_shown.append(Shown.FOR_SLATES)
    has_model = all(_has_model(study, first_problem(study, setting)) for setting in study.settings)
    names = catalog.defaults(*also_shown, has_model=has_model)
    return [Estimator.built_in(name) for name in names]


def _has_model(study: Study, setting: Setting) -> bool:
    if study.preparation is not None:
        return samplers.sampler_for(study, [], setting).shape().expected is not None

    sampler = setting.sampler()
    if sampler.flaws.model_quality is not None:
        return True
    return not is_built_in(setting.environment) and sampler.shape().expected is not None


def _with_reference(estimators: list[Estimator]) -> list[Estimator]:
    """Each estimator once. IPS comes first, whether or not it was given."""
    by_label = {"ips": Estimator.built_in("ips")}
    for estimator in estimators:
        if not by_label.setdefault(estimator.label, estimator).is_same_as(estimator):
            raise InputError(
                f"Two estimators are called {estimator.label!r}; pass a dict that gives each its own name."
            )
    return list(by_label.values())
