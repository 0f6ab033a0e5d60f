"""How well each estimator chooses among target policies that are judged on one log.

On a log, an estimator picks the candidate with its highest estimate. If several tie, it picks one at random, and the
log counts with the mean over those picks. Tied values share their mean rank.
"""

import collections
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, check_choice
from dcips_jax.fingerprints import Json
from dcips_jax.kernels.moments import standard_error
from dcips_jax.kernels.problems import GroupSums
from dcips_jax.studies.results.logs import Logs
from dcips_jax.studies.results.ranks import mean_ranks
from dcips_jax.studies.results.summaries import labels_of
from dcips_jax.studies.spec.saved_study import restore_labels
from dcips_jax.studies.spec.settings import Labels
from dcips_jax.studies.spec.study import tidy

_REWARD_ROUNDING = 1e-5  # Relative, between two programs that draw one reward in float32.

# So much of each candidate's logs is drawn again, to see that they are the same.
_CHECKED_ROUNDS = 2**17
_CHECKED_LOGS = 256


class _Candidate(NamedTuple):
    setting: int
    name: str
    rounds: int


def selection(
    repetitions: pl.DataFrame, study: Mapping[str, Json], logs: Logs, among: str | Sequence[str]
) -> pl.DataFrame:
    """A row for each estimator, in each set of settings that differ only in the columns `among`."""
    names = list(among) if isinstance(among, list | tuple) else [str(among)]
    for name in names:
        check_choice("column to choose among:", name, labels_of(study))

    by_scenario = repetitions.partition_by("scenario", as_dict=True)
    labels = []
    tables = []
    for shared, candidates in _sets_of_candidates(study, names):
        missing = [each.name for each in candidates if (each.name,) not in by_scenario]
        if missing:
            raise InputError(f"The run has no repetitions of {missing[0]!r} yet; finish it.")

        _check_same_logs(candidates, logs)
        labels.append(shared)
        tables.append(_measures([by_scenario[each.name,] for each in candidates]))
    return tidy(labels, tables)


def _sets_of_candidates(study: Mapping[str, Json], among: list[str]) -> list[tuple[Labels, list[_Candidate]]]:
    """Each set of two or more, with the labels that they share."""
    sets = collections.defaultdict(list)
    for index, setting in enumerate(study["settings"]):
        labels = restore_labels(setting)
        shared = {name: value for name, value in labels.items() if name not in (*among, "scenario", "held_out")}
        if "scenario" not in among and (given_name := _given_name(labels)):
            shared = {"scenario": given_name} | shared
        sets[tuple(shared.items())].append(_Candidate(index, labels["scenario"], setting["environment"]["rounds"]))

    found = [(dict(shared), candidates) for shared, candidates in sets.items() if len(candidates) > 1]
    if not found:
        raise InputError(
            f"No two settings differ only in {' and '.join(among)}, so there is nothing to choose among. Give `among` "
            'the column in which the candidates differ, such as "target_sharpness".'
        )
    return found


def _given_name(labels: Labels) -> str:
    """A scenario's name, less the parameters that have columns of their own."""
    name = f", {labels['scenario']}, "
    for key, value in labels.items():
        name = name.replace(f", {key}={value}, ", ", ")
    return name.removeprefix(", ").removesuffix(", ")


def _check_same_logs(candidates: list[_Candidate], logs: Logs) -> None:
    first, *others = candidates
    count = min(max(_CHECKED_ROUNDS // first.rounds, 1), _CHECKED_LOGS)
    expected = logs.outcomes(first.setting, count)

    for other in others:
        difference: str | None = "rounds"
        if other.rounds == first.rounds:
            difference = _difference(expected, logs.outcomes(other.setting, count))
        if difference is not None:
            raise InputError(
                f"The settings {first.name!r} and {other.name!r} differ in their logged {difference}, so their targets "
                "are not candidates on one log. Choose among parameters that change the target policy alone."
            )


def _difference(first: list[np.ndarray], second: list[np.ndarray]) -> str | None:
    """Name the actions if those differ, since the rewards then differ too."""
    rewards, *actions = first
    other_rewards, *other_actions = second
    if actions and other_actions and not np.array_equal(actions, other_actions):
        return "actions"

    tolerance = _REWARD_ROUNDING * rewards.std()
    if rewards.shape != other_rewards.shape or not np.allclose(rewards, other_rewards, _REWARD_ROUNDING, tolerance):
        return "rewards"
    return None


def _measures(by_candidate: list[pl.DataFrame]) -> pl.DataFrame:
    """From the logs that all the candidates have. A precision may have run some of them further."""
    names = by_candidate[0]["estimator"].unique(maintain_order=True)
    height = min(frame.height for frame in by_candidate)
    count = height // len(names)

    def stacked(column: str) -> np.ndarray:
        """Shaped (logs, estimators, candidates)."""
        return np.stack([frame[column][:height].to_numpy().reshape(count, -1) for frame in by_candidate], axis=-1)

    problems = stacked("problem")[:, 0, 0] if "problem" in by_candidate[0].columns else None
    columns = {"estimator": names}
    with np.errstate(invalid="ignore"):
        for name, term in _terms(stacked("estimate"), stacked("target_value")[:, :1]).items():
            columns[name] = pl.Series(term.mean(0))
            columns[f"{name}_se"] = pl.Series(_error(term, problems))
    return pl.DataFrame(columns).with_columns(candidates=len(by_candidate), repetitions=count)


def _terms(estimates: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
    """Each log's term of each measure, shaped (logs, estimators). It is NaN where an estimate has failed."""
    ranks = mean_ranks(estimates)
    true_ranks = mean_ranks(values)

    is_picked = ranks == ranks.max(-1, keepdims=True)
    chances = is_picked / is_picked.sum(-1, keepdims=True)
    is_best = true_ranks == true_ranks.max(-1, keepdims=True)
    shortfalls = np.where(is_best, 0, values.max(-1, keepdims=True) - values)

    terms = {
        "best_rate": (chances * is_best).sum(-1),
        "regret": (chances * shortfalls).sum(-1),
        "rank_correlation": _correlation(ranks, true_ranks),
    }
    has_failed = ~np.isfinite(estimates).all(-1)
    return {name: np.where(has_failed, np.nan, term) for name, term in terms.items()}


def _correlation(ranks: np.ndarray, true_ranks: np.ndarray) -> np.ndarray:
    """Spearman's. A log whose ranks all tie counts 0, as a random order does on average.

    It is NaN if the candidates have no true order on any log.
    """
    centred = ranks - ranks.mean(-1, keepdims=True)
    true_centred = true_ranks - true_ranks.mean(-1, keepdims=True)
    scale = np.sqrt((centred**2).sum(-1) * (true_centred**2).sum(-1))
    if_tied = 0.0 if true_centred.any() else np.nan
    return np.where(scale > 0, (centred * true_centred).sum(-1) / scale, if_tied)


def _error(term: np.ndarray, problems: np.ndarray | None) -> np.ndarray:
    if problems is None:
        return standard_error(term.var(0), len(term))

    groups = GroupSums.of_logs({"term": term}, problems)
    return groups.error(groups.terms["term"])
