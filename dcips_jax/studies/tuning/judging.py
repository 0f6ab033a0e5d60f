"""Judge a tuning's answer by a comparison, whose logs and problems the tuning never saw."""

from collections.abc import Mapping

from dcips_jax.errors import warn, without_notices
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.studies.compare.compare import compare
from dcips_jax.studies.montecarlo import reliability
from dcips_jax.studies.results import marks
from dcips_jax.studies.results.result import Result
from dcips_jax.studies.spec.study import Study

_JUDGING_LOGS = 2000


def judge(study: Study, estimators: Mapping[str, Estimator]) -> Result:
    """The comparison has a scenario for each setting. The estimator that is called "tuned" is the answer."""
    scenarios = {}
    for number, setting in enumerate(study.settings, start=1):
        scenarios[f"setting {number}"] = setting.adapter.copy_of(setting.environment)

    logs = study.repetitions(default=_JUDGING_LOGS)
    problems = min(study.most_problems, logs) if "problems" in study.options else None  # The others would get no log.
    with without_notices("unreliable"), without_notices("not-finite"):  # They speak of a table that is not shown.
        comparison = compare(
            scenarios,
            estimators=estimators,
            repetitions=logs,
            seed=study.seed,
            problems=problems,
            prepare=study.options.get("prepare"),
        )

    judged = comparison.table.filter(estimator="tuned")
    notes = marks.notes_on_ips(comparison.table)
    count = len(reliability.unreliable_rows(judged))
    if count:
        notes.insert(0, f"The tuned MSE is unreliable in {count:,} of {judged.height:,} settings: {marks.MEANING}.")
    if notes:
        warn("unreliable", " ".join(notes))
    return comparison
