"""Evaluate target policies on one log."""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from numpy.typing import ArrayLike

from dcips_jax.backend import numerics
from dcips_jax.errors import Audience, InputError, check_integer, check_number
from dcips_jax.estimators.parameters import EVALUATE_PARAMETERS
from dcips_jax.evaluation import arguments
from dcips_jax.evaluation.costs import check_costs
from dcips_jax.evaluation.estimates import choose_names
from dcips_jax.evaluation.report import Question, report
from dcips_jax.evaluation.result import Evaluation
from dcips_jax.evaluation.risk import Risk
from dcips_jax.grids import Grid
from dcips_jax.inference.student import CONFIDENCES
from dcips_jax.logs.reading import read_log
from dcips_jax.logs.schema.options import ReadOptions


def evaluate(
    log: object,
    weights: ArrayLike | None = None,
    *,
    upper: float | str | None = None,
    lower: float | str | None = None,
    target: object = None,
    always: str | int | Sequence[str | int] | None = None,
    actions: int | None = None,
    columns: Mapping[str, object] | None = None,
    structure: str | None = None,
    list_propensities: str | None = None,
    densities: bool = False,
    log_probabilities: bool = False,
    propensity: float | str | None = None,
    propensity_of: str | int | None = None,
    target_propensity_of: str | int | None = None,
    action_dist: ArrayLike | None = None,
    predictions: ArrayLike | None = None,
    constant_model: float | None = None,
    lower_is_better: str | Sequence[str] | bool | None = None,
    confidence: float = 0.95,
    sequential: int | None = None,
    reward_bound: str | float | Sequence[float] | None = None,
    estimators: str | Iterable[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    progress: Callable[[str], None] | None = None,
    **parameters: Grid | None,
) -> Evaluation:
    """Say whether a target policy is better than the one that made a log, and estimate its reward, in float64.

    Args:
        log: A file, a folder, a glob or a list of them; a polars or pandas frame; a dict of columns; obp's
            `bandit_feedback`; or an array of rewards.
        weights: With an array of rewards, the weight of each.
        upper: The cap U. By default it is chosen from the log.
        lower: L, for a floor of 1 / L. By default it is chosen from the log.
        target: In place of a column of target propensities: "uniform", a table of action and probability, a dict
            from action to probability, a file from `vw -p`, or a list of these.
        always: An action that a target takes in every round, such as the arm to ship. A list gives a target for each.
        actions: How many actions a uniform target has.
        columns: Column names by role, such as `{"reward": "sale", "cluster": "user"}`. Each `--ROLE-column` flag of
            `dcips evaluate` is a role. Rewards, targets, target actions and weights may be lists of names.
        structure: For a log with a list column: "ranking", "whole-list" or "slate".
        list_propensities: "whole" if each row of a list repeats the whole list's propensity, or "each".
        densities: The propensities are densities of a continuous action.
        log_probabilities: The propensities are natural logarithms.
        propensity: In place of a logging column, each action's propensity in an even split, such as 1 / 3. With
            `propensity_of`, it is that action's, and the other action has the rest.
        propensity_of: In a log of two actions, the one whose probability the logging column holds in every row, as a
            propensity score holds that of treatment.
        target_propensity_of: The same for each target column.
        action_dist: obp's target policy, shaped (rounds, actions, positions).
        predictions: obp's reward model, of the same shape.
        constant_model: A reward model that predicts this number for every action.
        lower_is_better: The reward columns that are costs, or True for all. It turns their verdicts, and their lifts
            keep their sign.
        confidence: The level of the intervals, the verdicts and the bound.
        sequential: For a log that is looked at again as it grows. The intervals and verdicts then hold over all the
            looks together, and are tightest near this many rounds. Give the same number at every look.
        reward_bound: Rewards lie in [0, reward_bound], or in a pair (low, high). This adds a `lower_bound`.
        estimators: Names of further estimators for the table, or "all".
        decimal: The decimal mark, for a file that leaves it in doubt.
        encoding: The code page, likewise.
        progress: Called with a few words on what is being done.
        **parameters: Those of the other estimators, such as `slope_candidates` and `switch_threshold`. The
            signature lists them all, and `dcips evaluate --help` gives their defaults.

    Returns:
        The lifts with their verdicts, every estimator's estimate, and diagnostics.

    Raises:
        InputError: If the log or an argument cannot be used. No row is dropped in silence.

    Example:
        >>> table = evaluate([1, 0, 1, 1], [8, 1, 0.125, 1.5], upper=2, lower=2).table
        >>> [table.filter(estimator=name)["estimate"].item() for name in ("ips", "cips", "dcips")]
        [2.40625, 0.90625, 1.0]
    """
    given = arguments.check_parameters({"upper": upper, "lower": lower, **parameters})
    confidence = check_number("confidence", confidence, *CONFIDENCES)
    if sequential is not None:
        sequential = check_integer("sequential", sequential, 1, arguments.MOST_ROUNDS)
    reward_range = arguments.reward_range(reward_bound)
    if constant_model is not None:
        largest = arguments.LARGEST_REWARD
        constant_model = check_number("constant_model", constant_model, -largest, largest)

    options = ReadOptions(
        columns=columns,
        target=target,
        actions=actions,
        structure=structure,
        list_propensities=list_propensities,
        densities=bool(densities),
        log_probabilities=bool(log_probabilities),
        constant_model=constant_model,
        reward_range=reward_range,
        decimal=decimal,
        encoding=encoding,
        propensity_of=propensity_of,
        target_propensity_of=target_propensity_of,
        propensity=propensity,
        always=always,
    )
    table, options, notices = arguments.as_one_table(log, weights, action_dist, predictions, options)

    def say(words: str) -> None:
        if progress:
            progress(words)

    with _errors_also_in_python():
        checked = read_log(table, options, lambda rows: say(f"Read {rows:,} rows"))
    names, of_unavailable = choose_names(checked, estimators)
    notices += [*checked.notices, *of_unavailable, *arguments.unused_parameters(given, names)]

    question = Question(
        log=checked,
        names=names,
        given=given,
        risk=Risk.of(checked, confidence, sequential),
        costs=check_costs(lower_is_better, checked.metrics),
        reward_range=reward_range,
    )
    with numerics.fixed_numerics():
        return report(question, notices, say)


@contextlib.contextmanager
def _errors_also_in_python() -> Iterator[None]:
    """An error's message names the command's flags. Its traceback then ends with the same in keywords."""
    try:
        yield
    except InputError as error:
        if error.worded(Audience.PYTHON) != str(error):
            error.add_note(f"In Python: {error.worded(Audience.PYTHON)}")
        raise


def _with_parameters_spelt_out(signature: inspect.Signature) -> inspect.Signature:
    """So that `help` and a notebook's completion show each keyword that `**parameters` stands for."""
    *listed, variadic = signature.parameters.values()
    for parameter in EVALUATE_PARAMETERS:
        if parameter.keyword not in signature.parameters:
            listed.append(inspect.Parameter(parameter.keyword, variadic.KEYWORD_ONLY, default=None))
    return signature.replace(parameters=listed)


evaluate.__signature__ = _with_parameters_spelt_out(inspect.signature(evaluate))  # type: ignore[attr-defined]
