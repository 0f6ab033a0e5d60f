"""The arguments of `evaluate` that need more than a glance: checked, and put in one form."""

from collections.abc import Iterator, Mapping, Sequence

from numpy.typing import ArrayLike

from dcips_jax.errors import InputError, Notice, check_integer, check_number, no_effect, option
from dcips_jax.estimators import catalog
from dcips_jax.estimators.definition import Given
from dcips_jax.estimators.parameters import EVALUATE_PARAMETERS, Form, Parameter
from dcips_jax.evaluation.bound import Range
from dcips_jax.grids import Grid, parse_constant, parse_grid
from dcips_jax.logs.schema.options import ReadOptions
from dcips_jax.logs.schema.roles import Role
from dcips_jax.logs.sources.obp import add_obp_columns

LARGEST_REWARD = 1e100
MOST_ROUNDS = 10**15
_MOST_CANDIDATES = 64


def check_parameters(values: Mapping[str, Grid | None]) -> Given:
    """The estimators' parameters, in the order in which they are declared. One that is None is left out."""
    known = {parameter.keyword: parameter for parameter in EVALUATE_PARAMETERS}
    for keyword in values:
        if keyword not in known:
            raise TypeError(f"evaluate() got an unexpected keyword argument {keyword!r}")

    given = {}
    for keyword, parameter in known.items():
        value = values.get(keyword)
        if value is not None:
            given[keyword] = _check_parameter(parameter, value)
    return given


def _check_parameter(parameter: Parameter, value: Grid) -> object:
    meaning = parameter.value
    if parameter.is_clip:
        return parse_constant(parameter.keyword, value)
    if meaning.form is Form.CAPS:
        caps = parse_grid(parameter.keyword, value)
        check_integer("The number of SLOPE candidates", len(caps), 1, _MOST_CANDIDATES)
        return caps.tolist()
    if meaning.form is Form.NAME:
        return value
    return check_number(parameter.keyword, value, meaning.low, meaning.high)


def unused_parameters(given: Given, names: Sequence[str]) -> Iterator[Notice]:
    """A notice for each given parameter that no estimator of the table takes."""
    for keyword in given:
        takers = [each for each in catalog.ESTIMATORS.values() if keyword in each.keywords]
        if any(each.name in names for each in takers):
            continue
        if takers[0].needs_model:
            sources = f"{option('predicted_column')} or {option('constant_model')}"
            yield no_effect(option(keyword), f"its estimator needs a reward model, from {sources}")
        else:
            yield no_effect(option(keyword), f"its estimator needs {option('estimators', takers[0].name)}")


def reward_range(bound: str | float | Sequence[float] | None) -> Range | None:
    """The range that `reward_bound` gives: from 0 to one number, or between two."""
    if bound is None:
        return None
    ends = _numbers(bound)
    if len(ends) == 1:
        ends = [0.0, *ends]
    if len(ends) != 2 or not -LARGEST_REWARD <= ends[0] <= ends[1] <= LARGEST_REWARD:
        raise InputError(f"reward_bound is {bound!r}; give the largest reward, or the smallest and the largest: -1,0.")
    return Range(low=ends[0], high=ends[1])


def _numbers(given: str | float | Sequence[float]) -> list[float]:
    """The list is empty if anything but numbers is given."""
    try:
        if isinstance(given, str):
            return [float(text) for text in given.split(",")]
        if isinstance(given, list | tuple):
            return [float(number) for number in given]
        return [check_number("reward_bound", given, -LARGEST_REWARD, LARGEST_REWARD)]
    except (TypeError, ValueError):
        return []


def as_one_table(
    log: object,
    weights: ArrayLike | None,
    action_dist: ArrayLike | None,
    predictions: ArrayLike | None,
    options: ReadOptions,
) -> tuple[object, ReadOptions, list[Notice]]:
    """Arrays that were given apart, as one table, with notices of the arguments that this leaves unused."""
    named = {role for role, name in dict(options.columns or {}).items() if name}
    notices = []
    if weights is not None:
        if named:
            notices.append(no_effect("columns", "the log is two arrays"))
        log = {"reward": log, "weight": weights}
        options = options._replace(columns={Role.WEIGHT: "weight"})

    if action_dist is not None or predictions is not None:
        log = add_obp_columns(log, action_dist, predictions)
        has_target = options.describes_target or bool(named & {Role.TARGET, Role.TARGET_ACTION, Role.WEIGHT})
        has_model = options.constant_model is not None or Role.PREDICTED in named
        if predictions is None and has_target:
            notices.append(no_effect("action_dist", "another target is given"))
        if predictions is not None and has_model:
            notices.append(no_effect("predictions", "another reward model is given"))
    return log, options, notices
